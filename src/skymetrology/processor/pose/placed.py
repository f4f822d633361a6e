"""A block's one adjustment by its outlines: its poses, what it says of the shared unknowns, and its outliers."""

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

SLIPPED = 0.55  # of the flight's usual `weaker` share
POOR_FIT = "its outlines fit too poorly to place it"
MISPLACED = 20.0  # standard deviations; `OUTLIER` is enough for a miss of a quarter of a mirror


@dataclass(frozen=True)
class PlacedBlock:
    """The adjusted poses of one block, for the stages that follow."""

    photos: list[int]  # those of the given registrations that it kept
    objects: Array  # indices into the whole field
    recorded: Poses  # as the drone and the layout have them
    poses: Poses
    by_shared: Array  # (unknown, shared): how the solution would follow other values of the shared unknowns
    covariance: Array | None  # of all its unknowns, where a later stage needs that
    variances: Variances  # of the positions and the layout, as learnt
    outlined: Array  # (photo, object): whether the one holds the other's outline
    facets: Array  # as in `Block`
    edge_support: Array  # (object,): see `edge_support`
    seat: float  # metres by which the facets sit off the design
    residual_px: float

    def given(self, shared: SharedEstimate) -> "PlacedBlock":
        """Return the block as it follows from the whole flight's shared unknowns, without adjusting it again.

        Let the block's own solution have the shared part s with the covariance S, and let G be `by_shared`. Given the
        value t, the solution moves by G·(t − s), and its covariance loses G·S·Gᵀ. The covariance T of t adds G·T·Gᵀ.
        """
        poses = self.poses.moved(self.by_shared @ (shared.mean - self.poses.shared))
        if self.covariance is None:
            return replace(self, poses=poses)
        change = shared.covariance - self.covariance[-COUNT:, -COUNT:]
        return replace(
            self,
            poses=poses,
            covariance=self.covariance + self.by_shared @ change @ self.by_shared.T,
        )


@dataclass(frozen=True)
class Fitted:
    """One photo in its block's adjustment."""

    photo: int
    residual_px: float  # root mean square, with each sample's counted up to `FIT_PX`
    view: View
    field: Field


class Move(NamedTuple):
    """An object's place by its outlines less that in the layout, in metres."""

    east: float
    north: float
    up: float
    deviations: float  # that distance, in standard deviations of both together


@dataclass(frozen=True)
class BlockReport:
    """What the whole flight needs to know of one block. Photos are numbered as its registrations were given."""

    evidence: Evidence
    shift: Array  # GNSS frame less layout
    shift_sigma: Array
    outliers: dict[int, str]  # the photos that cannot be right, and why
    scatters: list[Scatter]
    shown: list[Fitted]  # its best, its middle and its worst photo
    residuals_px: Array  # of each photo that it kept; NaN for one without outlines
    moves: dict[int, Move]  # by index into the whole field


def slipped(shares: Sequence[float]) -> dict[int, str]:
    """Return the photos whose outlines fit much worse than the others' in one direction, with that reason.

    ``shares`` is each one's `Registration.weaker`, which is zero at night.
    """
    usual = np.median([share for share in shares if share] or 0.0)
    return {number: POOR_FIT for number, share in enumerate(shares) if 0 < share < SLIPPED * usual}


def misplaced(misses: Array, sigma: Array, mirror_size: float) -> dict[int, str]:
    """Return where outlines and GNSS disagree so much that one of them is plainly wrong, and by how much."""
    limit = np.where(length(misses) > mirror_size / 4, OUTLIER, MISPLACED)
    return {
        int(
            number
        ): f"the outlines put it {length(misses[number]):.2f} m from its recorded position"
        for number in np.flatnonzero(length(misses / sigma) > limit)
    }


def place_block(
    registrations: Sequence[Registration],
    stated_uncertainties: StatedUncertainties,
    shift: Array,
    with_covariance: bool = False,
) -> tuple[BlockReport, PlacedBlock]:
    """Adjust photos and objects together, with the shared unknowns so loose that no wrong claim can bend them.

    ``shift`` is the GNSS frame less the layout, roughly, in metres east, north and up.
    """
    loose = SharedEstimate.about(shift, loose_sigmas(stated_uncertainties))
    whole = block_of(registrations, stated_uncertainties, loose)
    kept = list(range(len(registrations)))
    if not len(whole.outlines.lines):
        return _without_outlines(whole, kept, loose)
    block, solution = whole.adjusted()
    outliers = _outliers(whole, block, solution)
    if 0 < len(outliers) < len(kept):
        kept = [number for number in kept if number not in outliers]
        rest = block_of([registrations[number] for number in kept], stated_uncertainties, loose)
        if not len(rest.outlines.lines):
            report, placed = _without_outlines(rest, kept, loose)
            return replace(report, outliers=outliers), placed
        block, solution = rest.adjusted()

    poses, covariance = solution.poses, solution.covariance
    of_shared = covariance[-COUNT:, -COUNT:]
    residuals = _residuals_by_photo(block, poses)
    report = BlockReport(
        evidence=Evidence.between(loose, poses.shared, of_shared),
        shift=poses.shared[FRAME_SHIFT],
        shift_sigma=np.sqrt(np.diag(of_shared))[FRAME_SHIFT],
        outliers=outliers,
        scatters=[*block.outlines.scatters(poses), *solution.priors.scatters()],
        shown=_shown(block, poses, kept, residuals) if len(outliers) < len(registrations) else [],
        residuals_px=residuals,
        moves=_moves(block, solution),
    )
    placed = PlacedBlock(
        photos=kept,
        objects=block.objects,
        recorded=block.priors.poses,
        poses=poses,
        by_shared=_by_shared(covariance),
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
    block: Block, photos: list[int], loose: SharedEstimate
) -> tuple[BlockReport, PlacedBlock]:
    """At night there is nothing to adjust yet, and the photos stay as they were placed singly."""
    unknown = np.full(len(photos), np.nan)
    report = BlockReport(
        evidence=NO_EVIDENCE,
        shift=loose.mean[FRAME_SHIFT],
        shift_sigma=loose.sigma[FRAME_SHIFT],
        outliers={},
        scatters=[],
        shown=[],
        residuals_px=unknown,
        moves={},
    )
    placed = PlacedBlock(
        photos=photos,
        objects=block.objects,
        recorded=block.priors.poses,
        poses=block.start,
        by_shared=np.eye(block.start.size, COUNT, COUNT - block.start.size),
        covariance=None,
        variances=Variances(),
        outlined=block.outlined,
        facets=block.facets,
        edge_support=np.full(len(block.objects), np.nan),
        seat=np.nan,
        residual_px=np.nan,
    )
    return report, placed


def _by_shared(covariance: Array) -> Array:
    """Regress all unknowns on the shared ones. Their units differ by orders of magnitude, so they are scaled first."""
    scale = np.sqrt(np.diag(covariance)[-COUNT:])
    correlation = covariance[-COUNT:, -COUNT:] / np.outer(scale, scale)
    return np.asarray(np.linalg.solve(correlation, covariance[-COUNT:] / scale[:, None]).T / scale)


def _outliers(whole: Block, block: Block, solution: Solution) -> dict[int, str]:
    """Return the photos that lie far from their recorded positions, and those of whose outlines most have slipped."""
    poses, priors = solution.poses, solution.priors
    variances = np.column_stack(
        [poses.position_variances(solution.covariance, axis) for axis in np.eye(3)]
    )
    sigma = np.hypot(priors.position_sigma, np.sqrt(variances.clip(0)))
    far = misplaced(priors.position_misses(poses), sigma, poses.objects.mirror.size.min())
    poor = np.flatnonzero(2 * block.outlined.sum(1) < whole.outlined.sum(1))
    return far | dict.fromkeys(poor.tolist(), POOR_FIT)


def _moves(block: Block, solution: Solution) -> dict[int, Move]:
    """Return how far each outlined object stands from its listed place, against the others.

    The layout's error is taken from the median, since one typo would inflate the variance that was learnt. An object
    that is seen worse than most has a larger error of its own.
    """
    poses, priors = solution.poses, solution.priors
    outlined = np.flatnonzero(block.outlined.any(0))
    if not len(outlined):
        return {}
    shifts = (poses.objects.pivots - priors.poses.objects.pivots)[outlined]
    shifts -= np.median(shifts, 0)
    stated = priors.sigma[len(poses.positions) + outlined, :3]
    of_layout = np.maximum(stated, [robust_spread(along_axis) for along_axis in shifts.T])
    columns = poses.object_columns(outlined)[:, :3]
    variances = solution.covariance[columns, columns]
    beyond_usual = np.maximum(variances - np.median(variances, 0), 0)
    deviations = length(shifts / np.sqrt(of_layout**2 + beyond_usual))
    figures = np.column_stack([shifts, deviations]).tolist()
    return {
        index: Move(*row)
        for index, row in zip(block.objects[outlined].tolist(), figures, strict=True)
    }


def _residuals_by_photo(block: Block, poses: Poses) -> Array:
    lines, photos = block.outlines.lines, len(poses.positions)
    squares = np.minimum(lines.residuals(poses) ** 2, FIT_PX**2)
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.sqrt(
                np.bincount(lines.photos, squares, photos) / np.bincount(lines.photos, None, photos)
            )
        )


def _shown(block: Block, poses: Poses, photos: Sequence[int], residuals: Array) -> list[Fitted]:
    """Return the block's best, middle and worst photo, for the report."""
    order = np.argsort(residuals)[: np.isfinite(residuals).sum()].tolist()
    chosen = dict.fromkeys([order[0], order[len(order) // 2], order[-1]]) if order else {}
    fitted = []
    for number in chosen:
        field = poses.objects_in(number).select(np.flatnonzero(block.outlined[number]))
        fitted.append(Fitted(photos[number], float(residuals[number]), poses.view(number), field))
    return fitted
