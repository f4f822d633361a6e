"""Fitting the mirrors' outlines to one photo from a rough view, and judging the fit.

An *object* is a heliostat or a trough module, and the *layout* is the user's table of them. An
*outline* is the borders of an object's mirror facets, and a *sample* is one point of it. A *rim* is
a border with no facet opposite. A sample's *support* is a score from 0 to 1, which is high if it
meets a sharp edge just where the fit puts it. An edge's *plateaus* are the even levels on its two
sides. The *first search* is the coarse one of `search`, on a shrunk picture.
"""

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
from skymetrology.processor.pose.edges import EdgeScale, measure_edges
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.line_errors import LineErrors
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.matching import (
    FIT_PX,
    Match,
    by_line,
    by_mirror,
    by_sample,
    sharpness,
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
    prior_sigmas,
)

# Samples lie at least this many pixels apart. That is the length of edge that each one averages,
# so every pixel counts once.
SAMPLE_SPACING_PX = 5.0
# The first steps of a fit use a rough outline, whose samples lie this many times as far apart.
ROUGH_THINNING = 3
# More samples than these in a photo, and on each object, add time but no accuracy.
ENOUGH_IN_PHOTO = 2500
ENOUGH_ON_OBJECT = 150
# A survey's frame shows so many mirrors that each needs fewer samples, and gets about this total.
MOST_IN_PHOTO = 6000
# A pixel's size on the mirrors is rounded to a power of this, so that photos share their outlines.
PIXEL_SIZE_STEP = 1.1
# A sample whose sigma is this many pixels or more has found no edge, and is left out.
USABLE_SIGMA_PX = 1.0
# The inlier ratio that an object, and the whole fit, must reach. On rough ground, chance gives
# about a tenth.
CONFIRMED_SHARE = 0.25
# The inlier ratio is taken of at least this share of the samples that the recorded pose expects. A
# view that pushed most of them out of the photo would fit too easily.
IN_VIEW_SHARE = 0.6
# A fit must have this many times the support that chance gives it.
OVER_CHANCE = 2.0
# What chance gives is measured on about this many samples, on the plateaus beside the outline.
CHANCE_SAMPLES = 150
# Fewer samples than this fix no pose, and confirm no object.
LEAST_SAMPLES = 12
# A video's frame may lie this many pixels from where the one before it suggests.
FOLLOWING_PX = 4
# Rims that mirror the ground are left out, as long as this share of the rims mirror the sky.
SKY_RIM_SHARE = 0.5
# Beyond its reach and its window, a sample keeps this many pixels from the photo's border, since
# its profile has a width too.
BORDER_PX = 3
# The photo is shrunk for the first search until a mirror is about this many pixels wide, but no
# further than to this focal length in pixels.
SEARCH_MIRROR_PX = 20
SEARCH_FOCAL_PX = 300
# In a fit's first step, the camera's position is held to this many metres, and each object's turn
# to this many radians.
STIFF_POSITION = 0.05
STIFF_TURN = 0.003


class MirrorsNotFoundError(UnusablePhotoError):
    """The layout puts these objects into the picture, but none of their outlines is there."""

    def __init__(self, reason: str, objects: Array) -> None:
        super().__init__(reason)
        self.objects = objects


@dataclass(frozen=True)
class Registration:
    """One photo that was placed singly. It holds all that a block's adjustment needs of it."""

    fix: Fix  # the pose as recorded
    objects: Array  # (object,): those that were looked for, as indices into the whole field
    listed: Field  # those objects as the layout has them
    view: View  # the pose as fitted, in the layout's frame
    field: Field  # those objects as this photo places them
    lines: Lines  # the measured samples; empty if no outline was visible
    facets: Array  # (object, facet, 2): how many samples around it were tried, and how many fit
    inlier_ratio: float = 0.0  # the share of the outline's samples that fit
    # The lower of the inlier ratios of the lines along x and of those along y. Lines still fit when
    # an outline slides along them, so only the lines across them expose such a slip.
    weakest_direction_inlier_ratio: float = 0.0
    support: float = 0.0  # the samples' mean `matching.support`, which is a soft inlier ratio
    edge_scale: EdgeScale = EdgeScale()  # noqa: RUF009 (it is a tuple)

    @property
    def outlined(self) -> Array:
        """Whether each object was found by its outline."""
        return np.isin(np.arange(len(self.objects)), self.lines.objects)

    @property
    def clarity(self) -> Array:
        """How much of each object's outline is a sharp edge, from 0 to 1."""
        scores = sharpness(self.lines.sigmas)
        sharp_samples = np.bincount(self.lines.objects, scores, minlength=len(self.objects))
        tried_samples = self.facets[..., 0].sum(axis=1) / 2  # each is counted for two facets
        return np.asarray(sharp_samples / np.maximum(tried_samples, 1))

    def of_objects(self, wanted: Array) -> "Registration":
        """Return the registration with only those of its objects that are among ``wanted``."""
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
        """Return the fitted view, moved and turned as the drone recorded on its way to ``fix``.

        The result is None if this photo showed no outline.
        """
        if not len(self.lines):
            return None
        turn = fix.view.camera_to_site @ self.fix.view.camera_to_site.T
        position = self.view.position + fix.view.position - self.fix.view.position
        return View(self.view.camera, position, turn @ self.view.camera_to_site)


class _Step(NamedTuple):
    """One round of a fit: match an outline's samples to edges, and then adjust the poses."""

    outline: Outline
    match: Match
    reach: int  # pixels within which edges are looked for
    priors: Priors
    iterations: int  # of the adjustment


def search_factor(field: Field, view: View) -> int:
    """Return the factor by which to shrink a photo of these objects for the first search."""
    mirror_px = field.mirror.size.min() * view.camera.fx / _median_distance(field, view)
    factor = np.clip(mirror_px / SEARCH_MIRROR_PX, 2, view.camera.fx / SEARCH_FOCAL_PX)
    return max(1, int(factor))


@dataclass(frozen=True)
class Fitter:
    """Fits the outlines of some objects to one picture, from any number of starting views."""

    image: Array  # (row, column, 3): 8-bit sRGB
    edge_scale: EdgeScale
    search: Search
    objects: Array  # (object,): indices into the whole field
    listed: Field  # those objects as the layout has them
    stated_uncertainties: StatedUncertainties

    @cached_property
    def factor(self) -> int:
        """The factor by which the picture is shrunk for the first search."""
        return search_factor(self.listed, self.search.view)

    @cached_property
    def expected(self) -> Projected:
        """The samples of the rough outline, where the recorded pose puts them."""
        rough, _ = self._outlines
        return _reliable(project_outline(rough, self.listed, self.search.view, margin=0))

    def fit(self, view: View, first_match: Match = by_sample) -> Registration | None:
        """Fit from a view that the first search gave, in steps that look ever nearer for edges.

        That view is right to about one pixel of the shrunk picture. A ``first_match`` that votes is
        safer than `by_sample`, and so reaches further. Return None if the fit does not convince.
        """
        rough, fine = self._outlines
        priors = self._priors
        poses = self._start(view)
        if first_match is by_sample:
            first_reach, second_reach = self.factor + 2, self.factor + 2
        else:
            first_reach, second_reach = 3 * self.factor, 3
        stiff_priors = _stiffened(priors, poses)
        steps = [
            _Step(rough, first_match, reach=first_reach, priors=stiff_priors, iterations=3),
            _Step(rough, by_line, reach=second_reach, priors=priors, iterations=3),
            _Step(fine, by_sample, reach=1, priors=priors, iterations=1),
            _Step(fine, by_sample, reach=0, priors=priors, iterations=2),
        ]
        return self._run(poses, steps)

    def follow(self, view: View) -> Registration | None:
        """Fit from a view that is right to a pixel or two, as a video's previous frame gives it."""
        rough, fine = self._outlines
        steps = [
            _Step(rough, by_mirror, reach=FOLLOWING_PX, priors=self._priors, iterations=3),
            _Step(fine, by_sample, reach=0, priors=self._priors, iterations=1),
        ]
        return self._run(self._start(view), steps)

    def _start(self, view: View) -> Poses:
        """Return poses with the camera and its lens as in ``view``, and the objects as listed."""
        shared = self._priors.shared.mean + lens_changes(view.camera, self.search.view.camera)
        return Poses.of([self.search.fix.placed_like(view, self.listed)], self.listed, shared)

    def _run(self, poses: Poses, steps: Sequence[_Step]) -> Registration | None:
        """Take the steps in turn, and judge the fit by the samples of the last."""
        scale = self.edge_scale
        for step in steps:
            margin = max(step.reach, scale.plateau_px) + scale.window_px + BORDER_PX
            in_view = project_outline(step.outline, poses.objects, poses.view(0), margin)
            expected = _reliable(in_view)
            measured = step.match(self.image, scale, expected, step.reach)
            usable = measured[measured.sigmas < USABLE_SIGMA_PX]
            if len(usable) < LEAST_SAMPLES:
                return None
            terms = [LineErrors(usable, poses).add]
            poses = adjust(poses, step.priors, terms, step.iterations).poses
        return self._judged(poses, expected, measured)

    def _judged(self, poses: Poses, expected: Projected, measured: Lines) -> Registration | None:
        """Return the registration if its inliers and its support are well beyond chance."""
        residuals = measured.residuals(poses)
        is_usable = measured.sigmas < USABLE_SIGMA_PX
        is_inlier = is_usable & (np.abs(residuals) < FIT_PX)
        tried = _count_by_direction(measured, len(self.listed))
        inliers = _count_by_direction(measured[is_inlier], len(self.listed))
        needed = np.maximum(CONFIRMED_SHARE * tried.sum(axis=1), LEAST_SAMPLES)
        is_found = inliers.sum(axis=1) >= needed

        sample_count = max(tried.sum(), IN_VIEW_SHARE * self._expected_count)
        inlier_ratio = float(inliers[is_found].sum() / sample_count)
        if inlier_ratio <= CONFIRMED_SHARE:
            return None
        mean_support = float(support(residuals, measured.sigmas).mean())
        if mean_support < OVER_CHANCE * self._chance_support(expected):
            return None

        tried_by_direction = np.maximum(tried[is_found].sum(axis=0), 1)
        ratios_by_direction = inliers[is_found].sum(axis=0) / tried_by_direction
        facets = np.zeros((len(self.listed), len(self.listed.mirror), 2), np.int32)
        # Each sample counts twice: for the two facets beside its gap, or twice for its edge's one.
        tried_and_fits = np.column_stack([np.ones_like(is_inlier), is_inlier])
        np.add.at(facets, (measured.objects[:, None], expected.facets), tried_and_fits[:, None])
        facets[~is_found] = 0
        return Registration(
            fix=self.search.fix,
            objects=self.objects,
            listed=self.listed,
            view=poses.view(0),
            field=poses.objects,
            lines=measured[is_usable & is_found[measured.objects]],
            facets=facets,
            inlier_ratio=inlier_ratio,
            weakest_direction_inlier_ratio=float(ratios_by_direction.min()),
            support=mean_support,
            edge_scale=self.edge_scale,
        )

    def _chance_support(self, expected: Projected) -> float:
        """Return the mean support a little beside the outline. It is large in a busy scene."""
        thinned = expected[:: len(expected.lines) // CHANCE_SAMPLES + 1]
        lines = thinned.lines
        alternating_sides = (-1) ** np.arange(len(lines))
        beside_px = self.edge_scale.plateau_px * alternating_sides
        beside = lines.pixels + beside_px[:, None] * lines.normals
        offsets, sigmas = measure_edges(
            self.image, self.edge_scale, beside, lines.normals, gap_px=thinned.gap_px, reach=0
        )
        return float(support(offsets, sigmas).mean())

    @cached_property
    def _outlines(self) -> tuple[Outline, Outline]:
        """The rough outline and the fine one, which has about as many samples as are wanted."""
        mirror, view = self.listed.mirror, self.search.view
        exact_size = _median_distance(self.listed, view) / view.camera.fx
        power = np.round(np.log(exact_size) / np.log(PIXEL_SIZE_STEP))
        pixel_size = float(PIXEL_SIZE_STEP**power)

        def outline(spacing_px: float) -> Outline:
            return outline_of(mirror, pixel_size, spacing_px, self.edge_scale.widening_px)

        densest_rough = outline(ROUGH_THINNING * SAMPLE_SPACING_PX)
        possible = ROUGH_THINNING * len(densest_rough.points) * len(self.listed)
        wanted = min(max(ENOUGH_IN_PHOTO, ENOUGH_ON_OBJECT * len(self.listed)), MOST_IN_PHOTO)
        spacing_px = SAMPLE_SPACING_PX * max(1, round(possible / wanted))
        return outline(ROUGH_THINNING * spacing_px), outline(spacing_px)

    @cached_property
    def _expected_count(self) -> float:
        """About how many samples of the fine outline the recorded pose puts into the picture."""
        rough, fine = self._outlines
        return len(self.expected.lines) * len(fine.points) / len(rough.points)

    @cached_property
    def _priors(self) -> Priors:
        """The priors of a fit, which are no tighter than an ordinary crew's.

        A single photo cannot tell which of the campaign's values is wrong, so it must not rely on
        any of them.
        """
        stated = self.stated_uncertainties
        shared_sigma = np.maximum(prior_sigmas(stated), USUAL)
        shared_sigma[FRAME_SHIFT] = self.search.slack
        shared = SharedEstimate.about(self.search.shift, shared_sigma)
        loosened = replace(stated, pivot=max(stated.pivot, StatedUncertainties.pivot))
        return Priors.of([self.search.fix], self.listed, loosened, shared)


def _median_distance(field: Field, view: View) -> float:
    return float(np.median(length(field.origins - view.position)))


def _reliable(samples: Projected) -> Projected:
    """Leave out the rims that mirror the ground, unless too few others are left."""
    has_enough_sky = samples.mirrors_ground.sum() <= (1 - SKY_RIM_SHARE) * samples.is_rim.sum()
    return samples[~samples.mirrors_ground] if has_enough_sky else samples


def _stiffened(priors: Priors, poses: Poses) -> Priors:
    """Return priors that hold the perspective of ``poses``, and let the camera turn.

    With a long reach a wrong edge may be taken, and a free perspective would bend to it.
    """
    sigma = priors.sigma.copy()
    # The first row is the camera's, and the others are the objects'. Each has a shift and a turn.
    sigma[0, :3] = STIFF_POSITION
    sigma[1:, 3:] = STIFF_TURN
    in_gnss_frame = replace(poses, positions=poses.positions + poses.shared[FRAME_SHIFT])
    return replace(priors, poses=in_gnss_frame, sigma=sigma, shared=priors.shared.holding_all())


def _count_by_direction(lines: Lines, object_count: int) -> Array:
    """Return the number of samples (object, direction)."""
    bins = 2 * lines.objects + lines.direction
    return np.bincount(bins, minlength=2 * object_count).reshape(-1, 2)
