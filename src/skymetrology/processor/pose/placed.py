"""Placing one block: its adjusted poses, its evidence on the shared unknowns, and its outliers.

A *block* is a part of the field with the photos that show it. Its *objects* are heliostats or
trough modules, and the *layout* is the user's table of them. A *registration* is one photo's own
fit to the mirrors' outlines. The *shared unknowns*, such as the lens, are common to all photos of a
flight. An outline has *slipped* if it was fitted to other edges than its mirror's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, length, robust_spread
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import Solution
from skymetrology.processor.pose.blocks import Block, block_of
from skymetrology.processor.pose.consensus import NO_EVIDENCE, Evidence
from skymetrology.processor.pose.edge_support import edge_support
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.matching import FIT_PX
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import OUTLIER, Scatter, Variances
from skymetrology.processor.pose.shared import (
    COUNT,
    FRAME_SHIFT,
    SharedEstimate,
    StatedUncertainties,
    loose_sigmas,
)

# A photo's outlines have slipped if the inlier ratio of its weakest direction is below this share
# of the median over all photos.
SLIPPED = 0.55
# A position that misses by more sigmas than this is plainly wrong. For a miss of over a quarter of
# a mirror, which may be a fit to the wrong edges, `OUTLIER` sigmas are enough.
MISPLACED = 20.0

POOR_FIT = "its outlines fit too poorly to place it"


@dataclass(frozen=True)
class PlacedBlock:
    """The adjusted poses of one block, for the stages that follow."""

    photos: list[int]  # the numbers of the given registrations that it kept
    objects: Array  # (object,): indices into the whole field
    recorded: Poses  # as the drone and the layout have them
    poses: Poses  # as adjusted
    by_shared: Array  # (unknown, shared): the solution's derivatives by the shared unknowns
    covariance: Array | None  # (unknown, unknown); None unless a later stage needs it
    variances: Variances  # of the positions and the layout, as estimated
    outlined: Array  # (photo, object): whether the photo holds samples of the object's outline
    facets: Array  # (object, facet, 2): how many samples around it were tried, and how many fit
    edge_support: Array  # (object,): how well its faintest long border shows, against its clearest
    seat: float  # metres: the sigma by which the facets sit off the design
    residual_px: float  # the robust standard deviation of the outlines' residuals

    def given(self, shared: SharedEstimate) -> "PlacedBlock":
        """Return the block under the whole flight's shared unknowns, without adjusting it again.

        Let the block's solution have the shared part s with the covariance S, and let G be
        `by_shared`. Given the value t, the solution moves by G·(t − s), and its covariance loses
        G·S·Gᵀ. The covariance T of t then adds G·T·Gᵀ.
        """
        poses = self.poses.moved(self.by_shared @ (shared.mean - self.poses.shared))
        if self.covariance is None:
            return replace(self, poses=poses)
        change = shared.covariance - self.covariance[-COUNT:, -COUNT:]
        covariance = self.covariance + self.by_shared @ change @ self.by_shared.T
        return replace(self, poses=poses, covariance=covariance)


@dataclass(frozen=True)
class Fitted:
    """One photo as its block's adjustment placed it, for drawing its outlines in the report."""

    photo: int  # its number among the given registrations
    residual_px: float  # root mean square, with each sample's residual capped at `FIT_PX`
    view: View
    field: Field  # the objects that it outlines


class Move(NamedTuple):
    """An object's place by its outlines less its place in the layout, in metres."""

    east: float
    north: float
    up: float
    deviations: float  # that distance, in sigmas of the outlines and the layout together


@dataclass(frozen=True)
class BlockReport:
    """What the whole flight needs to know of one block.

    Photos are numbered as the block's registrations were given.
    """

    evidence: Evidence
    shift: Array  # (3,): the GNSS frame less the layout, in metres east, north and up
    shift_sigma: Array  # (3,)
    outliers: dict[int, str]  # the photos that cannot be right, and why
    scatters: list[Scatter]  # empty if the block has no outlines
    shown: list[Fitted]  # its best, its median and its worst photo
    residuals_px: Array  # (kept photo,): as in `Fitted`; NaN for a photo without outlines
    moves: dict[int, Move]  # by index into the whole field


def slipped(inlier_ratios: Sequence[float]) -> dict[int, str]:
    """Return the photos whose outlines fit much worse than the others', each with that reason.

    ``inlier_ratios`` are the photos' `Registration.weakest_direction_inlier_ratio`. That is zero
    for a photo without outlines, as at night, which is not judged.
    """
    with_outlines = [ratio for ratio in inlier_ratios if ratio]
    if not with_outlines:
        return {}
    least = SLIPPED * np.median(with_outlines)
    return {number: POOR_FIT for number, ratio in enumerate(inlier_ratios) if 0 < ratio < least}


def misplaced(residuals: Array, sigma: Array, mirror_size: float) -> dict[int, str]:
    """Return the positions on which outlines and GNSS plainly disagree, each with that reason.

    ``residuals`` (position, 3), their ``sigma`` and ``mirror_size`` are in metres.
    """
    distances = length(residuals)
    limits = np.where(distances > mirror_size / 4, OUTLIER, MISPLACED)
    numbers = np.flatnonzero(length(residuals / sigma) > limits).tolist()
    return {
        number: f"the outlines put it {distances[number]:.2f} m from its recorded position"
        for number in numbers
    }


def place_block(
    registrations: Sequence[Registration],
    stated: StatedUncertainties,
    shift: Array,
    with_covariance: bool = False,
) -> tuple[BlockReport, PlacedBlock]:
    """Adjust a block's photos and objects together, and once more if some photos are outliers.

    The shared unknowns get priors so loose that no wrong value in the campaign can bend the block.
    `consensus` applies the stated ones later, for the whole flight.

    Args:
        registrations: The block's photos, each placed singly.
        stated: The campaign's uncertainties.
        shift: (3,) The GNSS frame less the layout, roughly, in metres east, north and up.
        with_covariance: Whether to keep the covariance of all unknowns, which is large.

    Returns:
        The small report for the whole flight, and the poses in the layout's frame.
    """
    loose_prior = SharedEstimate.about(shift, loose_sigmas(stated))
    whole = block_of(registrations, stated, loose_prior)
    kept = list(range(len(registrations)))
    if not len(whole.outlines.lines):
        return _without_outlines(whole, kept, loose_prior)
    block, solution = whole.adjusted()
    outliers = _outliers(whole, block, solution)
    has_good_photos = len(outliers) < len(registrations)
    if outliers and has_good_photos:
        kept = [number for number in kept if number not in outliers]
        rest = block_of([registrations[number] for number in kept], stated, loose_prior)
        if not len(rest.outlines.lines):
            report, placed = _without_outlines(rest, kept, loose_prior)
            return replace(report, outliers=outliers), placed
        block, solution = rest.adjusted()

    poses, covariance = solution.poses, solution.covariance
    shared_covariance = covariance[-COUNT:, -COUNT:]
    residuals = _residuals_by_photo(block, poses)
    report = BlockReport(
        evidence=Evidence.between(loose_prior, poses.shared, shared_covariance),
        shift=poses.shared[FRAME_SHIFT],
        shift_sigma=np.sqrt(np.diag(shared_covariance))[FRAME_SHIFT],
        outliers=outliers,
        scatters=[*block.outlines.scatters(poses), *solution.priors.scatters()],
        shown=_best_median_and_worst(block, poses, kept, residuals) if has_good_photos else [],
        residuals_px=residuals,
        moves=_moves(block, solution),
    )
    placed = PlacedBlock(
        photos=kept,
        objects=block.objects,
        recorded=block.priors.poses,
        poses=poses,
        by_shared=_regression_on_shared(covariance),
        covariance=covariance if with_covariance else None,
        variances=solution.priors.variances,
        outlined=block.outlined,
        facets=block.facets,
        edge_support=edge_support(block.outlines.lines, poses),
        seat=block.outlines.seat(poses),
        residual_px=block.residual_px(poses),
    )
    return report, placed


def _without_outlines(
    block: Block, photos: list[int], prior: SharedEstimate
) -> tuple[BlockReport, PlacedBlock]:
    """Return a block that has nothing to adjust, as at night, with its photos as placed singly."""
    report = BlockReport(
        evidence=NO_EVIDENCE,
        shift=prior.mean[FRAME_SHIFT],
        shift_sigma=prior.sigma[FRAME_SHIFT],
        outliers={},
        scatters=[],
        shown=[],
        residuals_px=np.full(len(photos), np.nan),
        moves={},
    )
    by_shared = np.zeros((block.start.size, COUNT))
    by_shared[-COUNT:] = np.eye(COUNT)
    placed = PlacedBlock(
        photos=photos,
        objects=block.objects,
        recorded=block.priors.poses,
        poses=block.start,
        by_shared=by_shared,
        covariance=None,
        variances=Variances(),
        outlined=block.outlined,
        facets=block.facets,
        edge_support=np.full(len(block.objects), np.nan),
        seat=np.nan,
        residual_px=np.nan,
    )
    return report, placed


def _regression_on_shared(covariance: Array) -> Array:
    """Return cov(all, shared)·cov(shared)⁻¹, which says how all unknowns follow the shared ones.

    The shared unknowns' sigmas differ by orders of magnitude, so each is divided by its sigma
    before the equations are solved.
    """
    sigma = np.sqrt(np.diag(covariance)[-COUNT:])
    correlation = covariance[-COUNT:, -COUNT:] / np.outer(sigma, sigma)
    per_sigma = np.linalg.solve(correlation, covariance[-COUNT:] / sigma[:, None])
    return np.asarray(per_sigma.T / sigma)


def _outliers(whole: Block, unslipped: Block, solution: Solution) -> dict[int, str]:
    """Return the photos that lie far from their recorded position, or lost most of their outlines.

    ``whole`` is the block before its slipped outlines were removed, and ``unslipped`` after.
    """
    poses, priors = solution.poses, solution.priors
    by_axis = [poses.position_variances(solution.covariance, axis) for axis in np.eye(3)]
    adjusted_sigma = np.sqrt(np.column_stack(by_axis).clip(0))
    sigma = np.hypot(priors.position_sigma, adjusted_sigma)
    far = misplaced(priors.position_residuals(poses), sigma, poses.objects.mirror.size.min())
    lost_most = unslipped.outlined.sum(axis=1) < whole.outlined.sum(axis=1) / 2
    return far | dict.fromkeys(np.flatnonzero(lost_most).tolist(), POOR_FIT)


def _moves(block: Block, solution: Solution) -> dict[int, Move]:
    """Return how far each outlined object stands from its listed place, against the others.

    The layout's sigma is taken from the median shift, since one typo would inflate the estimated
    variance. An object that is seen worse than most has that much more variance.
    """
    poses, priors = solution.poses, solution.priors
    outlined = np.flatnonzero(block.outlined.any(axis=0))
    if not len(outlined):
        return {}
    shifts = (poses.objects.pivots - priors.poses.objects.pivots)[outlined]
    shifts -= np.median(shifts, axis=0)
    stated_sigma = priors.sigma[len(poses.positions) + outlined, :3]
    layout_sigma = np.maximum(stated_sigma, [robust_spread(along_axis) for along_axis in shifts.T])
    columns = poses.object_columns(outlined)[:, :3]
    variances = solution.covariance[columns, columns]
    beyond_usual = np.maximum(variances - np.median(variances, axis=0), 0)
    deviations = length(shifts / np.sqrt(layout_sigma**2 + beyond_usual))
    rows = np.column_stack([shifts, deviations]).tolist()
    indices = block.objects[outlined].tolist()
    return {index: Move(*row) for index, row in zip(indices, rows, strict=True)}


def _residuals_by_photo(block: Block, poses: Poses) -> Array:
    """Return each photo's `Fitted.residual_px`, or NaN if it has no samples."""
    lines = block.outlines.lines
    photo_count = len(poses.positions)
    squares = np.minimum(lines.residuals(poses) ** 2, FIT_PX**2)
    sums = np.bincount(lines.photos, squares, minlength=photo_count)
    counts = np.bincount(lines.photos, minlength=photo_count)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(sums / counts))


def _best_median_and_worst(
    block: Block, poses: Poses, photos: Sequence[int], residuals: Array
) -> list[Fitted]:
    """Return the photos with the least, the median and the largest residual, each only once."""
    with_outlines = np.isfinite(residuals).sum()
    order = np.argsort(residuals)[:with_outlines].tolist()  # NaN sorts last
    if not order:
        return []
    middle = len(order) // 2
    best, median, worst = order[0], order[middle], order[-1]
    fitted = []
    for number in dict.fromkeys([best, median, worst]):
        field = poses.objects_in(number).select(np.flatnonzero(block.outlined[number]))
        fitted.append(Fitted(photos[number], float(residuals[number]), poses.view(number), field))
    return fitted
