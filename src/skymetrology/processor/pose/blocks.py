"""A block: photos that were placed singly, joined for one adjustment with the objects they show.

An *object* is a heliostat or a trough module, whose mirror consists of *facets*. Its *listed* pose
is the one in the user's layout. Its *outline* is its facets' borders, which run in two
*directions*, and a *sample* is one point of it in one photo. The *shared* unknowns, such as the
lens, are common to all photos.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, by_label, length, robust_spread
from skymetrology.plant.frames import rotated_back
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import Solution, adjust
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.line_errors import LineErrors
from skymetrology.processor.pose.lines import NO_LINES, Lines
from skymetrology.processor.pose.matching import sharpness
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Priors
from skymetrology.processor.pose.row_bias import bias_of_blur
from skymetrology.processor.pose.shared import (
    IS_LENS,
    SharedEstimate,
    StatedUncertainties,
    lens_changes,
)

# A block's samples are thinned to at most this many. More would add time but no accuracy, since
# only the errors that they share are left by then.
MOST_SAMPLES = 160_000
# This many steps of the adjustment bring the outlines within 0.1 px of where they end.
ROUGH_STEPS = 3
# In a block, a sample within this many pixels of its line is an inlier.
UNSLIPPED_PX = 0.7
# A mirror's outline in a photo has slipped onto other edges if its inlier ratio, in either
# direction, is below this share of the whole block's.
UNSLIPPED_SHARE = 0.6
# An object that its photos put further than this many metres from its listed place starts where
# they put it. A single photo places a mirror several times as well.
FAR_FROM_LISTED = 0.15
# That takes this many photos, so that their median survives one wrong fit.
LEAST_WITNESSES = 3
# A drive's turn of fewer radians than this is rounding.
STANDING_STILL = 1e-9
# A facet is missing if its inlier ratio is below this share of its mirror's best facet's.
MISSING_SHARE = 0.35
# With fewer samples around it than this, a facet is never called missing.
LEAST_TRIED = 100


@dataclass(frozen=True)
class Block:
    """Photos that are adjusted together, and the objects that they show."""

    objects: Array  # (object,): indices into the whole field
    priors: Priors
    start: Poses  # from the photos' single fits
    outlines: LineErrors
    facets: Array  # (object, facet, 2): how many samples around it were tried, and how many fit

    @property
    def missing(self) -> Array:
        """Whether each facet (object, facet) is missing, since the photos show no outline of it."""
        tried, inliers = self.facets[..., 0], self.facets[..., 1]
        inlier_ratios = inliers / np.maximum(tried, 1)
        of_best_facet = inlier_ratios.max(axis=1, keepdims=True)
        return np.asarray((tried >= LEAST_TRIED) & (inlier_ratios < MISSING_SHARE * of_best_facet))

    def adjusted(self) -> tuple["Block", Solution]:
        """Adjust the block. Return it without the outlines that have slipped, and the solution.

        A single photo's fit can bend its mirrors to the edges of clouds or shadows. Among the other
        photos it cannot, so a rough adjustment exposes those outlines.
        """
        rough = adjust(self.start, self.priors, [self.outlines.add], ROUGH_STEPS).poses
        block = self.keeping(~self._slipped(rough))
        return block, adjust(rough, self.priors, [block.outlines.add], learn=True)

    def _slipped(self, poses: Poses) -> Array:
        """Return whether each outline (photo, object) fits these poses much worse than usual."""
        lines = self.outlines.lines
        shape = len(self.start.positions), len(self.objects), 2  # photo, object and direction
        bins = np.ravel_multi_index((lines.photos, lines.objects, lines.direction), shape)
        weights = sharpness(lines.sigmas)
        is_inlier = np.abs(lines.residuals(poses)) < UNSLIPPED_PX
        bin_count = np.prod(shape)
        of_inliers = np.bincount(bins, np.where(is_inlier, weights, 0.0), bin_count).reshape(shape)
        of_all = np.bincount(bins, weights, bin_count).reshape(shape)
        least_inlier_ratio = UNSLIPPED_SHARE * of_inliers.sum() / of_all.sum()
        return np.asarray((of_inliers < least_inlier_ratio * of_all).any(axis=2))

    def keeping(self, outlined: Array) -> "Block":
        """Return the block with only the outlines for which ``outlined`` (photo, object) holds."""
        lines = self.outlines.lines
        is_kept = outlined[lines.photos, lines.objects]
        if is_kept.all():
            return self
        return replace(self, outlines=replace(self.outlines, lines=lines[is_kept]))

    @cached_property
    def outlined(self) -> Array:
        """Whether the block has samples of each object's outline in each photo (photo, object)."""
        lines = self.outlines.lines
        outlined = np.zeros((len(self.start.positions), len(self.objects)), bool)
        outlined[lines.photos, lines.objects] = True
        return outlined

    def residual_px(self, poses: Poses) -> float:
        """Return the robust standard deviation of the outlines' residuals under these poses."""
        return robust_spread(self.outlines.lines.residuals(poses))


def block_of(
    registrations: Sequence[Registration], stated: StatedUncertainties, shared: SharedEstimate
) -> Block:
    """Join single photos' fits into a block, with ``shared`` as the shared unknowns' prior.

    The block numbers its photos as they are given, and its objects in the order of the field.
    """
    sighted = np.concatenate([photo.objects for photo in registrations])
    objects, first_sightings = np.unique(sighted, return_index=True)
    listed = Field.joined([photo.listed for photo in registrations]).select(first_sightings)
    # For each photo, the block's numbers of its objects.
    numbers_by_photo = [np.searchsorted(objects, photo.objects) for photo in registrations]

    views = [photo.fix.placed_like(photo.view, photo.listed) for photo in registrations]
    lenses = [lens_changes(photo.view.camera, photo.fix.view.camera) for photo in registrations]
    # A lens that is solved for starts at the median of what the single fits found.
    start_shared = np.where(IS_LENS & ~shared.held, np.median(lenses, axis=0), shared.mean)
    start = Poses.of(views, _where_seen(listed, registrations, numbers_by_photo), start_shared)
    start = replace(start, drive_turns=_drive_turns(listed, registrations, numbers_by_photo))

    facets = np.zeros((len(listed), len(listed.mirror), 2))
    for photo, numbers in zip(registrations, numbers_by_photo, strict=True):
        np.add.at(facets, numbers, photo.facets)
    lines = _joined_lines(registrations, numbers_by_photo)
    is_video = registrations[0].fix.is_frame
    blur_bias_px = bias_of_blur(lines, listed.mirror) if is_video else 0.0
    return Block(
        objects=objects,
        priors=Priors.of([photo.fix for photo in registrations], listed, stated, shared),
        start=start,
        outlines=LineErrors(lines, start, float(np.hypot(stated.row_bias_px, blur_bias_px))),
        facets=facets,
    )


def _joined_lines(
    registrations: Sequence[Registration], numbers_by_photo: Sequence[Array]
) -> Lines:
    """Return the photos' samples with the block's numbers, thinned to `MOST_SAMPLES`."""
    step = sum(len(photo.lines) for photo in registrations) // MOST_SAMPLES + 1
    parts = []
    for number, photo in enumerate(registrations):
        # Each photo starts at another sample, so that together they still cover the outline.
        thinned = photo.lines[number % step :: step]
        parts.append(thinned.renumbered(number, numbers_by_photo[number]))
    return Lines.joined(NO_LINES, *parts)


def _drive_turns(
    listed: Field, registrations: Sequence[Registration], numbers_by_photo: Sequence[Array]
) -> Array | None:
    """Return the radians (photo, object) by which the drives have turned the objects about their y.

    The turns count from ``listed``. Where a photo does not show an object, the nearest photo in
    time that does stands in for it. The result is None if all objects stand still.
    """
    turns = np.full((len(registrations), len(listed)), np.nan)
    for number, (photo, objects) in enumerate(zip(registrations, numbers_by_photo, strict=True)):
        normals = rotated_back(listed.object_to_site[objects], photo.listed.normals)
        turns[number, objects] = np.arctan2(normals[:, 0], normals[:, 2])
    if not (np.abs(turns) > STANDING_STILL).any():
        return None
    times = np.array([photo.fix.time for photo in registrations])
    for of_object in turns.T:
        is_shown = np.isfinite(of_object)
        nearest = np.abs(times[~is_shown, None] - times[is_shown]).argmin(axis=1)
        of_object[~is_shown] = of_object[is_shown][nearest]
    return turns


def _where_seen(
    listed: Field, registrations: Sequence[Registration], numbers_by_photo: Sequence[Array]
) -> Field:
    """Move each object that most of its photos put far from its listed place to where they put it.

    If the adjustment started from the listed place, that object's outlines would count as slipped.
    """
    objects_by_photo = []
    shifts_by_photo = []
    for photo, numbers in zip(registrations, numbers_by_photo, strict=True):
        objects_by_photo.append(numbers[photo.outlined])
        shifts_by_photo.append((photo.field.pivots - photo.listed.pivots)[photo.outlined])
    objects = np.concatenate(objects_by_photo)
    shifts = np.concatenate(shifts_by_photo)

    pivots = listed.pivots.copy()
    for sightings in by_label(objects):
        shift = np.median(shifts[sightings], axis=0)
        if len(sightings) >= LEAST_WITNESSES and length(shift) > FAR_FROM_LISTED:
            pivots[objects[sightings[0]]] += shift
    return replace(listed, pivots=pivots)
