"""Finding the mirrors in one photo, and joining many such photos in one adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from skymetrology.numeric import Array, dot, length, runs
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import FRAME_SHIFT, Poses, Priors, adjust
from skymetrology.processor.pose.edges import WINDOW, measure_edges
from skymetrology.processor.pose.lines import NO_LINES, Lines, joined
from skymetrology.processor.pose.outline import Outline, outline_of, project_outline
from skymetrology.processor.pose.priors import Fix, Survey
from skymetrology.processor.pose.search import best_view, doubled, edge_evidence, shrunk

SAMPLE_SPACING_PX = 5.0  # as long as one sample's window, so that each pixel of an edge counts once
USABLE_SIGMA_PX = 1.0
FIT_PX = 1.0  # a sample within this of its line confirms the pose
CONFIRMED_SHARE = 0.3  # of an object's edge samples; chance reaches about a tenth on rough ground
LEAST_SAMPLES = 12


@dataclass(frozen=True)
class Registration:
    """One photo placed on its own. This is all that the joint adjustment needs of it."""

    fix: Fix
    objects: Array  # indices into the whole field
    view: View
    field: Field  # those objects, as this photo places them
    lines: Lines  # empty if no outline was visible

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
    rough = outline_of(field.mirror, pixel, 3 * SAMPLE_SPACING_PX, with_gaps=False)
    expected = project_outline(rough, field, fix.view, margin=0)
    if len(expected.points) < LEAST_SAMPLES:
        return None
    factor = search_factor(field, fix.view)
    points, evidence = field.to_site(expected.objects, expected.points), edge_evidence(shrunk(image, factor))
    view = best_view(fix.view, points, doubled(expected.normals), evidence, factor, position_sigma(fix, survey))
    poses = _starting_at(priors, [view])

    fine = outline_of(field.mirror, pixel, SAMPLE_SPACING_PX, with_gaps=True)
    for outline, reach in ((rough, 2 * factor), (rough, factor // 2 + 1), (fine, 1), (fine, 0)):
        lines, tried = _measure(image, outline, poses, reach)
        if len(lines) < LEAST_SAMPLES:
            return None
        poses = adjust(poses, [priors.add, lines.add], iterations=5 if reach > 1 else 2).poses

    fitting = lines.is_edge & (np.abs(lines.residuals(poses)) < FIT_PX)
    confirmed = np.bincount(lines.objects[fitting], minlength=len(objects))
    found = confirmed >= np.maximum(CONFIRMED_SHARE * tried, LEAST_SAMPLES)
    if confirmed[found].sum() < max(CONFIRMED_SHARE * tried.sum(), 1):
        return None
    return Registration(fix, objects, poses.view(0), poses.objects, lines.where(found[lines.objects]))


def _measure(image: Array, outline: Outline, poses: Poses, reach: int) -> tuple[Lines, Array]:
    """The usable samples, and how many edge samples of each object lay in the photo."""
    seen = project_outline(outline, poses.objects, poses.view(0), margin=reach + WINDOW + 3)
    offsets, sigmas = measure_edges(image, seen.pixels, seen.normals, seen.gap_px, reach)
    distances, is_edge = dot(seen.normals, seen.pixels) + offsets, seen.gap_px == 0
    lines = Lines(
        np.zeros_like(seen.objects), seen.objects, seen.points, seen.normals, distances, sigmas, is_edge, seen.line
    )
    return lines.where(sigmas < USABLE_SIGMA_PX), np.bincount(seen.objects[is_edge], minlength=len(poses.objects))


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
