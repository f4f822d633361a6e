"""A block: photos that were placed singly, joined for one adjustment with the objects that they show."""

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
from skymetrology.processor.pose.matching import support
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Priors
from skymetrology.processor.pose.shared import (
    IS_LENS,
    SharedEstimate,
    StatedUncertainties,
    lens_changes,
)

MOST_SAMPLES = 160_000  # of a block; beyond, the errors that they share are all that is left
ROUGH_STEPS = 3  # bring the outlines within a tenth of a pixel of where they end
UNSLIPPED_PX, UNSLIPPED_SHARE = (
    0.7,
    0.6,
)  # of the usual share of a mirror's samples must lie this near their lines
FAR_FROM_LISTED = 0.15  # metres; a single photo places a mirror several times as well
STANDING_STILL = 1e-9  # radians; a smaller turn is rounding
LEAST_WITNESSES = 3  # photos
MISSING_SHARE = 0.35  # of the share of its outline that the same mirror's best facet shows
LEAST_TRIED = 100  # samples around a facet, to call it missing


@dataclass(frozen=True)
class Block:
    """Photos that are adjusted together, and the objects that they show."""

    objects: Array  # indices into the whole field
    priors: Priors
    start: Poses
    outlines: LineErrors
    facets: Array  # (object, facet, 2): the samples around each that were tried, and those that fit

    @property
    def missing(self) -> Array:
        """(object, facet): whether its outline is not there."""
        return _missing(self.facets)

    def adjusted(self) -> tuple["Block", Solution]:
        """Adjust the block. Return it without the outlines that have slipped, and the solution.

        A single photo's fit can bend its mirrors to the edges of clouds or shadows. Among the other photos it cannot.
        """
        rough, lines = (
            adjust(self.start, self.priors, [self.outlines.add], ROUGH_STEPS).poses,
            self.outlines.lines,
        )
        shape, weights = (
            (len(self.start.positions), len(self.objects), 2),
            support(np.zeros(1), lines.sigmas),
        )
        place = np.ravel_multi_index((lines.photos, lines.objects, lines.line % 2), shape)
        fits = np.abs(lines.residuals(rough)) < UNSLIPPED_PX
        fitting, total = (
            np.bincount(place, w, np.prod(shape)).reshape(shape) for w in (weights * fits, weights)
        )
        slipped = (fitting < UNSLIPPED_SHARE * fitting.sum() / total.sum() * total).any(2)
        block = self.keeping(~slipped)
        return block, adjust(rough, self.priors, [block.outlines.add], learn=True)

    def keeping(self, outlined: Array) -> "Block":
        """Return the block with only those outlines for which ``outlined`` (photo, object) is true."""
        lines = self.outlines.lines
        kept = outlined[lines.photos, lines.objects]
        return (
            self
            if kept.all()
            else replace(self, outlines=replace(self.outlines, lines=lines[kept]))
        )

    @cached_property
    def outlined(self) -> Array:
        """(photo, object): whether the one holds the other's outline."""
        lines, outlined = (
            self.outlines.lines,
            np.zeros((len(self.start.positions), len(self.objects)), bool),
        )
        outlined[lines.photos, lines.objects] = True
        return outlined

    def residual_px(self, poses: Poses) -> float:
        return robust_spread(self.outlines.lines.residuals(poses))


def block_of(
    registrations: Sequence[Registration],
    stated_uncertainties: StatedUncertainties,
    shared: SharedEstimate,
) -> Block:
    objects, first = np.unique(
        np.concatenate([one.objects for one in registrations]), return_index=True
    )
    everyone = Field.joined([one.listed for one in registrations])
    field, fixes = everyone.select(first), [one.fix for one in registrations]
    places = [np.searchsorted(objects, one.objects) for one in registrations]
    step = sum(len(one.lines) for one in registrations) // MOST_SAMPLES + 1
    thinned = (one.lines[n % step :: step] for n, one in enumerate(registrations))
    lines = Lines.joined(NO_LINES, *(own.renumbered(n, places[n]) for n, own in enumerate(thinned)))
    views = [one.fix.placed_like(one.view, one.listed) for one in registrations]
    lens = np.median(
        [lens_changes(one.view.camera, one.fix.view.camera) for one in registrations], 0
    )
    start = Poses.of(
        views,
        _where_seen(field, registrations, places),
        np.where(IS_LENS & ~shared.held, lens, shared.mean),
    )
    start = replace(start, drive_turns=_drive_turns(field, registrations, places))
    counts = np.zeros((len(field), len(field.mirror), 2))
    np.add.at(counts, np.concatenate(places), np.concatenate([one.facets for one in registrations]))
    outlines = LineErrors(lines, start, stated_uncertainties.row_bias_px)
    return Block(
        objects, Priors.of(fixes, field, stated_uncertainties, shared), start, outlines, counts
    )


def _drive_turns(
    listed: Field, registrations: Sequence[Registration], places: Sequence[Array]
) -> Array | None:
    """Return how far each object is listed turned about its y in each photo; None if all stand still.

    Where a photo does not show an object, the nearest photo in time that does stands in for it.
    """
    turns = np.full((len(registrations), len(listed)), np.nan)
    for number, (photo, objects) in enumerate(zip(registrations, places, strict=True)):
        normals = rotated_back(listed.object_to_site[objects], photo.listed.normals)
        turns[number, objects] = np.arctan2(normals[:, 0], normals[:, 2])
    if not (np.abs(turns) > STANDING_STILL).any():
        return None
    times = np.array([photo.fix.time for photo in registrations])
    for of_object in turns.T:
        is_shown = np.isfinite(of_object)
        nearest = np.abs(times[~is_shown, None] - times[is_shown]).argmin(1)
        of_object[~is_shown] = of_object[is_shown][nearest]
    return turns


def _where_seen(
    listed: Field, registrations: Sequence[Registration], places: Sequence[Array]
) -> Field:
    """Move each object that most of its photos put far from its listed place to where they put it.

    From the listed place, its outlines would count as slipped. ``places`` number each registration's objects.
    """
    objects = np.concatenate(
        [numbers[photo.outlined] for photo, numbers in zip(registrations, places, strict=True)]
    )
    shifts = np.concatenate(
        [(photo.field.pivots - photo.listed.pivots)[photo.outlined] for photo in registrations]
    )
    pivots = listed.pivots.copy()
    for sightings in by_label(objects):
        usual = np.median(shifts[sightings], 0)
        if len(sightings) >= LEAST_WITNESSES and length(usual) > FAR_FROM_LISTED:
            pivots[objects[sightings[0]]] += usual
    return replace(listed, pivots=pivots)


def _missing(counts: Array) -> Array:
    tried, confirmed = np.moveaxis(counts, -1, 0)
    shares = confirmed / np.maximum(tried, 1)
    return np.asarray(
        (tried >= LEAST_TRIED) & (shares < MISSING_SHARE * shares.max(1, keepdims=True))
    )
