"""Finding the mirrors in one photo, and joining many such photos in one adjustment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from skymetrology.numeric import Array, dot, length, runs
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import FRAME_SHIFT, HELD, Poses, Priors, adjust
from skymetrology.processor.pose.edges import WINDOW, measure_edges
from skymetrology.processor.pose.lines import NO_LINES, Lines, joined
from skymetrology.processor.pose.outline import Outline, outline_of, project_outline
from skymetrology.processor.pose.priors import Fix, Survey
from skymetrology.processor.pose.search import doubled, edge_evidence, likely_views, shrunk

SAMPLE_SPACING_PX = 5.0  # as long as one sample's window, so that each pixel of an edge counts once
USABLE_SIGMA_PX = 1.0
FIT_PX = 1.0  # a sample within this of its line confirms the pose
CONFIRMED_SHARE = 0.25  # of an object's samples; chance reaches about a tenth on rough ground
CONVINCING_SHARE = 0.65  # a fit this good ends the search
CONVINCING_WEAKER, UNSLIPPED_WEAKER = 0.55, 0.65  # the same for the weaker direction; the second spares the nudges
IN_VIEW_SHARE = 0.6  # of the samples expected; a view that pushes most of them out of the photo fits too easily
NUDGES = (1, -1, 2, -2, 3, -3)  # pixels of the small image, across the objects' y axis
SLIPPED = 0.55  # of the usual `weaker` share
TRIES = 5
MISPLACED = 20.0  # standard deviations
LEAST_SAMPLES = 12


@dataclass(frozen=True)
class Registration:
    """One photo placed on its own. This is all that the joint adjustment needs of it."""

    fix: Fix
    objects: Array  # indices into the whole field
    view: View
    field: Field  # those objects, as this photo places them
    lines: Lines  # empty if no outline was visible
    confirmed: float = 0.0  # the share of the outline's samples that fit
    weaker: float = 0.0  # the same for the lines of one direction; those of the other fit wherever it slides along them

    @property
    def outlined(self) -> Array:
        """Which of the objects were found by their outline."""
        return np.isin(np.arange(len(self.objects)), self.lines.objects)


def search_factor(field: Field, view: View) -> int:
    """How far to shrink a photo for the first search: a mirror should stay about 20 pixels wide."""
    width_px = field.mirror.size.min() * view.camera.fx / np.median(length(field.origins - view.position))
    return int(np.clip(width_px / 20, 2, view.camera.fx / 300))


def position_sigma(fix: Fix, survey: Survey) -> float:
    return float(np.hypot(fix.sigma.max(), survey.origin_sigma))


def register(image: Array, fix: Fix, survey: Survey, objects: Array) -> Registration | None:
    """Search coarsely, then measure and adjust in turn with a shrinking reach. None if no outline is found."""
    priors = survey.priors([fix], objects)
    field = priors.poses.objects
    pixel = float(np.median(length(field.origins - fix.view.position))) / fix.view.camera.fx
    pixel = float(1.1 ** np.round(np.log(pixel) / np.log(1.1)))  # in steps, so that photos share their outlines
    rough = outline_of(field.mirror, pixel, 3 * SAMPLE_SPACING_PX)
    expected = project_outline(rough, field, fix.view, margin=0)
    edge = expected.is_rim
    if edge.sum() < LEAST_SAMPLES:
        return None
    factor = search_factor(field, fix.view)
    points, evidence = (
        field.to_site(expected.objects[edge], expected.points[edge]),
        edge_evidence(shrunk(image, factor)),
    )
    views = likely_views(
        fix.view, points, doubled(expected.normals[edge]), evidence, factor, position_sigma(fix, survey)
    )
    fine = outline_of(field.mirror, pixel, SAMPLE_SPACING_PX)
    least = IN_VIEW_SHARE * 3 * len(expected.points)

    def best_of(views: Iterator[View], best: Registration | None, good_enough: float) -> Registration | None:
        while not (best and best.confirmed > CONVINCING_SHARE and best.weaker > good_enough):
            if (view := next(views, None)) is None:
                break
            poses, lines, share, weaker = _refine(image, priors, view, (rough, fine), factor, least)
            if share > CONFIRMED_SHARE and len(lines) and (not best or share + weaker > best.confirmed + best.weaker):
                best = Registration(fix, objects, poses.view(0), poses.objects, lines, share, weaker)
        return best

    # A shadow's or the band's edge can pass for a rim. The gaps give that away, and the true fit then lies near by.
    if not (first := best_of(islice(views, TRIES), None, CONVINCING_WEAKER)):
        return None
    turn = field.object_to_site[0, :, 1] * factor / fix.view.camera.fx
    nudged = (replace(first.view, camera_to_site=rotation(n * turn) @ first.view.camera_to_site) for n in NUDGES)
    return best_of(nudged, first, UNSLIPPED_WEAKER)


def _refine(
    image: Array, priors: Priors, view: View, outlines: tuple[Outline, Outline], factor: int, least: float
) -> tuple[Poses, Lines, float, float]:
    """The poses, the samples of the objects that were found, and the two shares of a `Registration`.

    The first share is of at least ``least`` samples.
    """
    poses, (rough, fine) = _starting_at(priors, [view]), outlines
    # With a long reach a wrong edge may be taken, and a free perspective would bend to it. So hold that at first.
    stiff = Priors(poses, np.minimum(priors.sigma, _stiff_sigma(len(poses.objects))))
    for outline, reach, prior in (
        (rough, factor + 2, stiff),
        (rough, factor // 2 + 1, priors),
        (fine, 1, priors),
        (fine, 0, priors),
    ):
        lines, tried = _measure(image, outline, poses, reach)
        if len(lines) < LEAST_SAMPLES:
            return poses, NO_LINES, 0.0, 0.0
        poses = adjust(poses, [prior.add, lines.add], iterations=4 if reach > 1 else 2).poses
    fitting = np.abs(lines.residuals(poses)) < FIT_PX
    confirmed = _counts(lines.where(fitting), len(tried))
    found = confirmed.sum(1) >= np.maximum(CONFIRMED_SHARE * tried.sum(1), LEAST_SAMPLES)
    weaker = float((confirmed[found].sum(0) / np.maximum(tried[found].sum(0), 1)).min())
    return poses, lines.where(found[lines.objects]), float(confirmed[found].sum() / max(tried.sum(), least)), weaker


def _counts(lines: Lines, objects: int) -> Array:
    """Samples by (object, direction)."""
    return np.bincount(2 * lines.objects + lines.line % 2, minlength=2 * objects).reshape(-1, 2)


def _stiff_sigma(objects: int) -> Array:
    camera, each = [0.05] * 3 + [np.inf] * 3, [np.inf] * 3 + [0.003] * 3
    return np.array(camera + each * objects + [0.02] * 3 + [np.inf] + [HELD] * 5)


def _measure(image: Array, outline: Outline, poses: Poses, reach: int) -> tuple[Lines, Array]:
    """The usable samples, and the `_counts` of all that lay in the photo."""
    seen = project_outline(outline, poses.objects, poses.view(0), margin=reach + WINDOW + 3)
    offsets, sigmas = measure_edges(image, seen.pixels, seen.normals, seen.gap_px, reach)
    distances, is_edge = dot(seen.normals, seen.pixels) + offsets, seen.gap_px == 0
    lines = Lines(
        np.zeros_like(seen.objects), seen.objects, seen.points, seen.normals, distances, sigmas, is_edge, seen.line
    )
    return lines.where(sigmas < USABLE_SIGMA_PX), _counts(lines, len(poses.objects))


def _starting_at(priors: Priors, views: Sequence[View]) -> Poses:
    positions = np.array([view.position for view in views])
    shared = priors.poses.shared.copy()
    if (priors.sigma[-len(shared) :][FRAME_SHIFT] > priors.sigma[:3]).all():
        shared[FRAME_SHIFT] = np.median(priors.poses.positions - positions, axis=0)
    attitudes = np.array([view.camera_to_site for view in views])
    return replace(priors.poses, positions=positions, camera_to_site=attitudes, shared=shared)


@dataclass(frozen=True)
class Block:
    """Photos that are adjusted together, and the objects that they show."""

    objects: Array  # indices into the whole field
    priors: Priors
    start: Poses
    lines: Lines


def block_of(registrations: Sequence[Registration], survey: Survey) -> Block:
    objects = np.unique(np.concatenate([one.objects for one in registrations]))
    priors = survey.priors([one.fix for one in registrations], objects)
    parts = [one.lines.renumbered(n, np.searchsorted(objects, one.objects)) for n, one in enumerate(registrations)]
    return Block(objects, priors, _starting_at(priors, [one.view for one in registrations]), joined([NO_LINES, *parts]))


def linked_photos(objects_by_photo: Sequence[Array]) -> list[Array]:
    """The sets of photos that are tied together by the objects they share."""
    count = len(objects_by_photo)
    photos = np.repeat(np.arange(count), [len(objects) for objects in objects_by_photo])
    objects = count + np.concatenate(objects_by_photo)
    graph = coo_array((np.ones(len(photos)), (photos, objects)), shape=(objects.max() + 1,) * 2)
    return runs(connected_components(graph, directed=False)[1][:count])


def slipped(registrations: Sequence[Registration]) -> dict[int, str]:
    """The photos whose outlines fit much worse than the others' in one direction, and why they are not trusted."""
    shares = np.array([one.weaker for one in registrations])
    poor = np.flatnonzero(shares < SLIPPED * np.median(shares)).tolist()
    return dict.fromkeys(poor, "its outlines fit too poorly to place it")


def misplaced(block: Block, poses: Poses) -> dict[int, str]:
    """The photos whose outlines and GNSS position disagree so much that one of them is plainly wrong, and why."""
    miss = poses.positions + poses.shared[FRAME_SHIFT] - block.priors.poses.positions
    sigma = block.priors.sigma[poses.photo_columns(np.arange(len(miss)))[:, :3]]
    return {
        int(photo): f"the outlines put it {length(miss[photo]):.2f} m from its recorded position"
        for photo in np.flatnonzero(length(miss / sigma) > MISPLACED)
    }
