"""Finding the mirrors in one photo."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from skymetrology.numeric import Array, dot, length
from skymetrology.plant.camera import View
from skymetrology.plant.frames import rotation
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import HELD, Poses, Priors, adjust
from skymetrology.processor.pose.edges import WINDOW, measure_edges
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.outline import Outline, outline_of, project_outline
from skymetrology.processor.pose.priors import Fix, Survey
from skymetrology.processor.pose.search import doubled, edge_evidence, likely_views, shrunk

SAMPLE_SPACING_PX = 5.0  # as long as one sample's window, so that each pixel of an edge counts once
ENOUGH_IN_PHOTO, ENOUGH_ON_OBJECT = 2500, 150  # more samples than these add time, not accuracy
USABLE_SIGMA_PX = 1.0
FIT_PX = 1.0  # a sample within this of its line confirms the pose
CONFIRMED_SHARE = 0.25  # of an object's samples; chance reaches about a tenth on rough ground
CONVINCING_SHARE = 0.65  # a fit this good ends the search
CONVINCING_WEAKER, UNSLIPPED_WEAKER = 0.55, 0.65  # the same for the weaker direction; the second spares the nudges
IN_VIEW_SHARE = 0.6  # of the samples expected; a view that pushes most of them out of the photo fits too easily
NUDGES = (1, -1, 2, -2, 3, -3)  # pixels of the small image, across the objects' y axis
TRIES = 5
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
    rough, fine = _outlines(field, fix.view)
    expected = project_outline(rough, field, fix.view, margin=0)
    if (rim := expected.is_rim).sum() < LEAST_SAMPLES:
        return None
    factor = search_factor(field, fix.view)
    fitter = _Fitter(image, fix, objects, priors, rough, fine, factor, IN_VIEW_SHARE * 3 * len(expected.points))
    points, evidence = field.to_site(expected.objects[rim], expected.points[rim]), edge_evidence(shrunk(image, factor))
    views = likely_views(
        fix.view, points, doubled(expected.normals[rim]), evidence, factor, position_sigma(fix, survey)
    )
    if not (first := fitter.best_of(islice(views, TRIES), None, CONVINCING_WEAKER)):
        return None
    # A shadow's or the band's edge can pass for a rim. The gaps give that away, and the true fit then lies near by.
    turn = field.object_to_site[0, :, 1] * factor / fix.view.camera.fx
    nudged = (replace(first.view, camera_to_site=rotation(n * turn) @ first.view.camera_to_site) for n in NUDGES)
    return fitter.best_of(nudged, first, UNSLIPPED_WEAKER)


def _outlines(field: Field, view: View) -> tuple[Outline, Outline]:
    """A rough one, and one with three times the samples."""
    pixel = float(np.median(length(field.origins - view.position))) / view.camera.fx
    pixel = float(1.1 ** np.round(np.log(pixel) / np.log(1.1)))  # in steps, so that photos share their outlines
    most = 3 * len(outline_of(field.mirror, pixel, 3 * SAMPLE_SPACING_PX).points)
    spacing = SAMPLE_SPACING_PX * max(1, round(most / max(ENOUGH_IN_PHOTO / len(field), ENOUGH_ON_OBJECT)))
    return outline_of(field.mirror, pixel, 3 * spacing), outline_of(field.mirror, pixel, spacing)


@dataclass(frozen=True)
class _Fitter:
    """Fits the outlines to one photo, from any view that the search suggests."""

    image: Array
    fix: Fix
    objects: Array
    priors: Priors
    rough: Outline
    fine: Outline
    factor: int  # of the search
    least_tried: float  # the confirmed share is of at least this many samples

    def best_of(self, views: Iterator[View], best: Registration | None, good_enough: float) -> Registration | None:
        while not (best and best.confirmed > CONVINCING_SHARE and best.weaker > good_enough):
            if (view := next(views, None)) is None:
                break
            if (fit := self._fit(view)) and (not best or fit.confirmed + fit.weaker > best.confirmed + best.weaker):
                best = fit
        return best

    def _fit(self, view: View) -> Registration | None:
        poses, free = self.priors.start([view]), self.priors
        # With a long reach a wrong edge may be taken, and a free perspective would bend to it. So hold that at first.
        stiff = Priors(poses, np.minimum(free.sigma, _stiff_sigma(len(poses.objects))))
        for outline, reach, priors in (
            (self.rough, self.factor + 2, stiff),
            (self.rough, self.factor // 2 + 1, free),
            (self.fine, 1, free),
            (self.fine, 0, free),
        ):
            lines, tried = _measure(self.image, outline, poses, reach)
            if len(lines) < LEAST_SAMPLES:
                return None
            poses = adjust(poses, [priors.add, lines.add], iterations=4 if reach > 1 else 2).poses
        confirmed = _counts(lines.where(np.abs(lines.residuals(poses)) < FIT_PX), len(tried))
        found = confirmed.sum(1) >= np.maximum(CONFIRMED_SHARE * tried.sum(1), LEAST_SAMPLES)
        share = float(confirmed[found].sum() / max(tried.sum(), self.least_tried))
        if share <= CONFIRMED_SHARE:
            return None
        weaker = float((confirmed[found].sum(0) / np.maximum(tried[found].sum(0), 1)).min())
        lines = lines.where(found[lines.objects])
        return Registration(self.fix, self.objects, poses.view(0), poses.objects, lines, share, weaker)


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
