"""Visits: when the band passed over a module, how the module was meant to stand, and its slopes.

The modules of one collector share their drive and their light, so their sweeps are judged together.
A band's excess is by how much it is wider than the tube, as a slope in radians. Its course in time
shows a step of the drive. Its mean on a glowing tube is the bloom of the picture.

The band is the absorber tube's image in the mirror, and a sweep is one passage of it over a module.
A dip is the time during which the band covers one cell of the mirror. It is lit if the tube glows,
and dark otherwise. Bloom is the spreading of bright light in the camera, which widens a glowing
tube's image. A drive follows the sun in steps, and the log is the plant's record of its angles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.plant.drives import DEFOCUSED, DRIVE_STEP, Drives
from skymetrology.processor.trough_shape.cell_slopes import SweptCells, SweptEdges, swept_cells
from skymetrology.processor.trough_shape.drive_steps import BandExcess, DriveStep

# Sweeps of one collector within so many seconds are of one visit. The next pass comes later.
SAME_VISIT = 10.0
# A drive that moves by more radians than this against the sun during a visit is not tracking.
STEADY = 3 * DRIVE_STEP
# A sweep counts as lit if this share of its cells is, and a visit if this share of its sweeps is.
MOSTLY = 0.5
# It takes so many cells with two edges for their median to show the band's excess.
LEAST_BLOOM_CELLS = 50
# A sweep's duration is taken without this share of the earliest and of the latest ends of its dips,
# since false ones lie far out.
STRAY_ENDS = 0.005


@dataclass(frozen=True)
class Visit:
    """How a tracking module was meant to stand while it was measured. Angles are in radians."""

    time: float  # seconds since 1970
    commanded: float  # its elevation by the log, or else by the sun
    commanded_sigma: float
    sun: float  # the elevation at which it would have faced the sun
    is_logged: bool  # whether the drive log covers the whole visit
    is_tracking: bool  # false if the log shows it defocused, or on its way there

    @classmethod
    def during(cls, drives: Drives, module: int, times: Array) -> "Visit":
        """Return the mean over these times (seconds since 1970), for a module of the field."""
        modules = np.array([module])
        commanded = drives.commanded(modules, times)
        sun = drives.sun_elevations(modules, times)
        # The command's error averages out only as the sun moves on by whole steps of the drive.
        independent_count = min(1 + np.ptp(sun) / DRIVE_STEP, len(times))
        ahead_of_sun = commanded.elevations - drives.offset - sun
        is_steady = np.ptp(ahead_of_sun) < STEADY and commanded.sigmas.max() < STEADY
        return cls(
            time=float(times.mean()),
            commanded=float(commanded.elevations.mean()),
            commanded_sigma=float(commanded.sigmas.mean() / np.sqrt(independent_count)),
            sun=float(sun.mean()),
            is_logged=bool(commanded.is_logged.all()),
            is_tracking=bool(is_steady and np.abs(ahead_of_sun).max() <= DEFOCUSED),
        )


@dataclass(frozen=True)
class PlacedSweep:
    """One sweep of one module, seen from the adjusted poses."""

    module: int  # in the whole field
    edges: SweptEdges
    visit: Visit | None  # None for a parked module

    @property
    def is_lit(self) -> bool:
        """Whether the tube glowed in most of the cells that have a dip."""
        return bool(self.edges.is_lit.sum() > MOSTLY * np.isfinite(self.edges.middles).sum())


@dataclass(frozen=True)
class VisitedCells:
    """One module's slopes in one sweep."""

    cells: SweptCells
    visit: Visit | None  # None for a parked module
    step_variance: float  # radians² across the map, from a step of the drive at an unsure moment


def visited_cells(
    sweeps: Sequence[PlacedSweep], drives: Drives | None
) -> Mapping[int, list[VisitedCells]]:
    """Return each module's slopes in each of its sweeps, corrected for drives' steps and bloom."""
    groups = _by_collector_and_pass(sweeps, drives)
    usual_dark = _usual_excess(groups, is_lit=False)
    usual_lit = _usual_excess(groups, is_lit=True)
    by_module: dict[int, list[VisitedCells]] = {}
    for group in groups:
        group_edges = [sweep.edges for sweep in group]
        step_variance = 0.0
        if drives:
            step = _step_during(group, drives, usual_dark, usual_lit)
            group_edges = [edges.turned(step.rises(edges.times)) for edges in group_edges]
            step_variance = step.slope_variance()
        bloom = _bloom(group_edges, usual_lit.mean)
        for sweep, edges in zip(group, group_edges, strict=True):
            visited = VisitedCells(swept_cells(edges, bloom), sweep.visit, step_variance)
            by_module.setdefault(sweep.module, []).append(visited)
    return by_module


def visit_labels(collectors: Array, times: Array) -> Array:
    """Return a label for each visit, which the visits of one collector in one pass share."""
    order = np.lexsort((times, collectors))
    begins_group = (np.diff(collectors[order]) != 0) | (np.diff(times[order]) > SAME_VISIT)
    labels = np.zeros(len(order), int)
    labels[order[1:]] = np.cumsum(begins_group)
    return labels


def _by_collector_and_pass(
    sweeps: Sequence[PlacedSweep], drives: Drives | None
) -> list[list[PlacedSweep]]:
    """Group the sweeps that share a drive and a pass. Those of parked modules stand alone."""
    if not drives:
        return [[sweep] for sweep in sweeps]
    collectors = drives.of_module[[sweep.module for sweep in sweeps]]
    times = np.array([sweep.visit.time for sweep in sweeps if sweep.visit])
    groups = []
    for members in by_label(visit_labels(collectors, times)):
        groups.append([sweeps[member] for member in members.tolist()])
    return groups


def _usual_excess(groups: Sequence[Sequence[PlacedSweep]], is_lit: bool) -> BandExcess:
    """Return the usual excess of the lit bands, or of the dark ones, over all groups of sweeps."""
    medians = []
    for group in groups:
        alike = [sweep.edges for sweep in group if sweep.is_lit == is_lit]
        by_sweep = [edges.excesses[edges.has_two_edges] for edges in alike]
        excesses = np.concatenate([np.zeros(0), *by_sweep])
        if len(excesses) >= LEAST_BLOOM_CELLS:
            medians.append(float(np.median(excesses)))
    return BandExcess.of(medians)


def _step_during(
    group: Sequence[PlacedSweep], drives: Drives, usual_dark: BandExcess, usual_lit: BandExcess
) -> DriveStep:
    """Return the posterior of a step of the drive during one collector's sweeps."""
    times = np.concatenate([sweep.edges.times[np.isfinite(sweep.edges.middles)] for sweep in group])
    start, end = np.quantile(times, [STRAY_ENDS, 1 - STRAY_ENDS])
    prior = DriveStep.expected(drives, group[0].module, start, end)
    is_lit = bool(np.mean([sweep.is_lit for sweep in group]) > MOSTLY)
    alike = [sweep.edges for sweep in group if sweep.is_lit == is_lit]
    return prior.given(alike, usual_lit if is_lit else usual_dark)


def _bloom(sweeps: Sequence[SweptEdges], usual: float) -> float:
    """Return the excess of the lit band where both its edges glow, or else the usual one.

    A band that is too narrow has no bloom. Its glow dims toward the tube's flanks, which the outer
    cells do not use.
    """
    by_sweep = [sweep.excesses[sweep.has_two_edges & sweep.is_lit] for sweep in sweeps]
    excesses = np.concatenate(by_sweep)
    excess = float(np.median(excesses)) if len(excesses) >= LEAST_BLOOM_CELLS else usual
    return max(excess, 0.0)
