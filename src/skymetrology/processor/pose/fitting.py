"""Fitting the outlines to one photo from a rough view, and how convincing the fit is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import adjust
from skymetrology.processor.pose.edges import WINDOW, measure_edges
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.line_errors import LineErrors
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.matching import (
    FIT_PX,
    Match,
    by_line,
    by_mirror,
    by_sample,
    support,
)
from skymetrology.processor.pose.outline import Outline, Projected, outline_of, project_outline
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Priors
from skymetrology.processor.pose.shared import (
    FRAME_SHIFT,
    USUAL,
    SharedEstimate,
    StatedUncertainties,
    lens_changes,
    sigmas,
)

SAMPLE_SPACING_PX = 5.0  # as long as one sample's window, so that each pixel of an edge counts once
ENOUGH_IN_PHOTO, ENOUGH_ON_OBJECT = 2500, 150  # more samples than these add time, not accuracy
MOST_IN_PHOTO = 6000  # a survey's frame shows so many mirrors that each needs fewer
USABLE_SIGMA_PX = 1.0
CONFIRMED_SHARE = 0.25  # of an object's samples; chance reaches about a tenth on rough ground
IN_VIEW_SHARE = (
    0.6  # of the samples expected; a view that pushes most of them out of the photo fits too easily
)
OVER_CHANCE = (
    2.0  # a fit must have this many times the support that it would have beside the outline
)
BESIDE_PX, CHANCE_SAMPLES = 3, 150
LEAST_SAMPLES = 12
FOLLOWING_PX = 4  # by which a frame may lie from where the one before it suggests
SKY_RIM_SHARE = 0.5  # if fewer rims mirror the sky, those that mirror the ground must serve too


class MirrorsNotFoundError(UnusablePhotoError):
    """The layout puts these objects into the picture, but none of their outlines is there."""

    def __init__(self, reason: str, objects: Array) -> None:
        super().__init__(reason)
        self.objects = objects


@dataclass(frozen=True)
class Registration:
    """One photo placed on its own. This is all that the joint adjustment needs of it."""

    fix: Fix
    objects: Array  # indices into the whole field
    listed: Field  # those objects, as the layout has them
    view: View
    field: Field  # and as this photo places them
    lines: Lines  # empty if no outline was visible
    facets: Array  # (object, facet, 2): the samples around each that were tried, and those that fit
    confirmed: float = 0.0  # the share of the outline's samples that fit
    weaker: float = 0.0  # the same for the lines of one direction; those of the other fit wherever it slides along them
    support: float = (
        0.0  # like `confirmed`, but a sample counts the more the sharper and nearer its edge is
    )

    @property
    def outlined(self) -> Array:
        """Which of the objects were found by their outline."""
        return np.isin(np.arange(len(self.objects)), self.lines.objects)

    @property
    def clarity(self) -> Array:
        """For each object, from 0 to 1, how much of its outline is a sharp edge. The ground's texture gives little."""
        sharp = np.bincount(
            self.lines.objects, support(np.zeros(1), self.lines.sigmas), len(self.objects)
        )
        tried = self.facets[..., 0].sum(1) / 2  # each sample is counted for two facets
        return np.asarray(sharp / np.maximum(tried, 1))

    def of_objects(self, wanted: Array) -> "Registration":
        """Return this registration with only those of its objects that are among the ``wanted`` ones."""
        is_kept = np.isin(self.objects, wanted)
        if is_kept.all():
            return self
        kept = np.flatnonzero(is_kept)
        new_numbers = np.cumsum(is_kept) - 1
        return replace(
            self,
            objects=self.objects[kept],
            listed=self.listed.select(kept),
            field=self.field.select(kept),
            lines=self.lines[is_kept[self.lines.objects]].renumbered(0, new_numbers),
            facets=self.facets[kept],
        )

    def carried_to(self, fix: Fix) -> View | None:
        """This view, moved and turned as the drone recorded on its way to that fix."""
        turn = fix.view.camera_to_site @ self.fix.view.camera_to_site.T
        position = self.view.position + fix.view.position - self.fix.view.position
        return (
            View(self.view.camera, position, turn @ self.view.camera_to_site)
            if len(self.lines)
            else None
        )


class _Step(NamedTuple):
    outline: Outline
    match: Match
    reach: int  # pixels
    priors: Priors
    iterations: int


def search_factor(field: Field, view: View) -> int:
    """How far to shrink a photo for the first search: a mirror should stay about 20 pixels wide."""
    width_px = (
        field.mirror.size.min() * view.camera.fx / np.median(length(field.origins - view.position))
    )
    return max(1, int(np.clip(width_px / 20, 2, view.camera.fx / 300)))


@dataclass(frozen=True)
class Fitter:
    image: Array
    search: Search
    objects: Array
    listed: Field
    stated_uncertainties: StatedUncertainties

    @cached_property
    def factor(self) -> int:
        return search_factor(self.listed, self.search.view)

    @cached_property
    def expected(self) -> Projected:
        """A rough outline, where the recorded pose puts it."""
        return self._telling(
            project_outline(self._outlines[0], self.listed, self.search.view, margin=0)
        )

    def fit(self, view: View, first: Match = by_sample) -> Registration | None:
        """Match and adjust in turn, with a shrinking reach."""
        (rough, fine), free, poses = self._outlines, self._priors, self._poses(view)
        far, near = (
            (self.factor + 2, self.factor + 2) if first is by_sample else (3 * self.factor, 3)
        )
        coarse = (
            _Step(rough, first, far, _stiffened(free, poses), 3),
            _Step(rough, by_line, near, free, 3),
        )
        return self._fitted(
            poses, (*coarse, _Step(fine, by_sample, 1, free, 1), _Step(fine, by_sample, 0, free, 2))
        )

    def follow(self, view: View) -> Registration | None:
        """From a view that is right to a pixel or two."""
        (rough, fine), free = self._outlines, self._priors
        steps = _Step(rough, by_mirror, FOLLOWING_PX, free, 3), _Step(fine, by_sample, 0, free, 1)
        return self._fitted(self._poses(view), steps)

    def _poses(self, view: View) -> Poses:
        shared = self._priors.shared.mean + lens_changes(view.camera, self.search.view.camera)
        return Poses.of([self.search.fix.placed_like(view, self.listed)], self.listed, shared)

    def _fitted(self, poses: Poses, steps: Sequence[_Step]) -> Registration | None:
        for outline, match, reach, priors, iterations in steps:
            margin = max(reach, BESIDE_PX) + WINDOW + 3
            seen = self._telling(project_outline(outline, poses.objects, poses.view(0), margin))
            measured = match(self.image, seen, reach)
            usable = measured.sigmas < USABLE_SIGMA_PX
            if len(lines := measured[usable]) < LEAST_SAMPLES:
                return None
            poses = adjust(poses, priors, [LineErrors(lines, poses).add], iterations).poses

        residuals = measured.residuals(poses)
        fits, supported = (
            usable & (np.abs(residuals) < FIT_PX),
            float(support(residuals, measured.sigmas).mean()),
        )
        tried, confirmed = (
            _by_direction(one, len(self.listed)) for one in (measured, measured[fits])
        )
        found = confirmed.sum(1) >= np.maximum(CONFIRMED_SHARE * tried.sum(1), LEAST_SAMPLES)
        share = float(
            confirmed[found].sum() / max(tried.sum(), IN_VIEW_SHARE * self._expected_count)
        )
        if share <= CONFIRMED_SHARE or supported < OVER_CHANCE * self._chance(seen):
            return None
        weaker = float((confirmed[found].sum(0) / np.maximum(tried[found].sum(0), 1)).min())
        facets = np.zeros((len(self.listed), len(self.listed.mirror), 2), np.int32)
        votes = np.column_stack([np.ones_like(fits), fits])
        np.add.at(facets, (measured.objects[:, None], seen.facets), votes[:, None])
        return Registration(
            fix=self.search.fix,
            objects=self.objects,
            listed=self.listed,
            view=poses.view(0),
            field=poses.objects,
            lines=lines[found[lines.objects]],
            facets=facets * found[:, None, None],
            confirmed=share,
            weaker=weaker,
            support=supported,
        )

    def _chance(self, seen: Projected) -> float:
        """The support a little beside the outline. It is large where mirrors show a busy scene."""
        some = seen[:: len(seen.lines) // CHANCE_SAMPLES + 1]
        aside = BESIDE_PX * (-1) ** np.arange(len(some.lines))[:, None] * some.lines.normals
        found = measure_edges(
            self.image, some.lines.pixels + aside, some.lines.normals, some.gap_px, 0
        )
        return float(support(*found).mean())

    @cached_property
    def _outlines(self) -> tuple[Outline, Outline]:
        """A rough one, and one with up to three times the samples."""
        field, view = self.listed, self.search.view
        pixel = float(np.median(length(field.origins - view.position))) / view.camera.fx
        pixel = float(
            1.1 ** np.round(np.log(pixel) / np.log(1.1))
        )  # in steps, so that photos share their outlines
        most = 3 * len(outline_of(field.mirror, pixel, 3 * SAMPLE_SPACING_PX).points)
        wanted = min(max(ENOUGH_IN_PHOTO, ENOUGH_ON_OBJECT * len(field)), MOST_IN_PHOTO)
        spacing = SAMPLE_SPACING_PX * max(1, round(most * len(field) / wanted))
        return outline_of(field.mirror, pixel, 3 * spacing), outline_of(
            field.mirror, pixel, spacing
        )

    @cached_property
    def _expected_count(self) -> float:
        rough, fine = self._outlines
        return len(self.expected.lines) * len(fine.points) / len(rough.points)

    @cached_property
    def _priors(self) -> Priors:
        """No tighter than an ordinary crew's, since a single photo cannot tell which claim is wrong."""
        sigma = np.maximum(sigmas(self.stated_uncertainties), USUAL)
        sigma[FRAME_SHIFT] = self.search.slack
        stated_uncertainties = replace(
            self.stated_uncertainties,
            pivot=max(self.stated_uncertainties.pivot, StatedUncertainties.pivot),
        )
        return Priors.of(
            [self.search.fix],
            self.listed,
            stated_uncertainties,
            SharedEstimate.about(self.search.shift, sigma),
        )

    def _telling(self, seen: Projected) -> Projected:
        has_sky = seen.mirrors_ground.sum() <= (1 - SKY_RIM_SHARE) * seen.is_rim.sum()
        return seen[~seen.mirrors_ground] if has_sky else seen


def _stiffened(priors: Priors, poses: Poses) -> Priors:
    """With a long reach a wrong edge may be taken, and a free perspective would bend to it."""
    sigma = priors.sigma.copy()
    sigma[0, :3], sigma[1:, 3:] = 0.05, 0.003
    recorded = replace(poses, positions=poses.positions + poses.shared[FRAME_SHIFT])
    return replace(priors, poses=recorded, sigma=sigma, shared=priors.shared.holding_all())


def _by_direction(lines: Lines, objects: int) -> Array:
    """Samples by (object, direction)."""
    return np.bincount(2 * lines.objects + lines.line % 2, minlength=2 * objects).reshape(-1, 2)
