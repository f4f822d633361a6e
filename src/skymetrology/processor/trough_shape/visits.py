"""Each passage of the band over a module: when it was, how the module was meant to stand, and its slopes.

The modules of one collector share their drive and their light. So their sweeps are judged together.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, by_label
from skymetrology.plant.drives import DEFOCUSED, DRIVE_STEP, Drives
from skymetrology.processor.trough_shape.cell_slopes import SweptCells, SweptEdges, swept_cells
from skymetrology.processor.trough_shape.drive_steps import Excess, Step

SAME_VISIT = 10.0  # seconds between the sweeps of two modules; the next pass comes later
STEADY = 3 * DRIVE_STEP  # a drive that moves further against the sun is not tracking
MOSTLY = 0.5  # of a sweep's cells, for the whole to count as lit
LEAST_BLOOM_CELLS = 50  # with two lit edges, to show the bloom


@dataclass(frozen=True)
class Visit:
    """How a tracking module was meant to stand while it was measured. Radians."""

    time: float  # seconds since 1970
    commanded: float  # its elevation by the log, or else by the sun
    commanded_sigma: float
    sun: float  # the elevation at which it would have faced the sun
    is_logged: bool
    is_tracking: bool  # false if the log shows it defocused, or on its way there

    @classmethod
    def during(cls, drives: Drives, module: int, times: Array) -> "Visit":
        """Average over these times. The log's error averages out as the sun moves on by whole steps."""
        modules = np.array([module])
        commanded = drives.commanded(modules, times)
        sun = drives.sun_elevations(modules, times)
        steps = min(1 + np.ptp(sun) / DRIVE_STEP, len(times))
        leads = commanded.elevations - drives.offset - sun
        is_steady = np.ptp(leads) < STEADY and commanded.sigmas.max() < STEADY
        return cls(
            time=float(times.mean()),
            commanded=float(commanded.elevations.mean()),
            commanded_sigma=float(commanded.sigmas.mean() / np.sqrt(steps)),
            sun=float(sun.mean()),
            is_logged=bool(commanded.is_logged.all()),
            is_tracking=bool(is_steady and np.abs(leads).max() <= DEFOCUSED),
        )


@dataclass(frozen=True)
class PlacedSweep:
    """One sweep of one module, seen from the adjusted poses."""

    module: int  # in the whole field
    edges: SweptEdges
    visit: Visit | None  # None for a parked module

    @property
    def is_lit(self) -> bool:
        return bool(self.edges.is_lit.sum() > MOSTLY * np.isfinite(self.edges.middles).sum())


@dataclass(frozen=True)
class VisitedCells:
    """One module's slopes in one sweep."""

    cells: SweptCells
    visit: Visit | None
    step_variance: float  # across the map, from a step of the drive that could not be placed


def visited_cells(
    sweeps: Sequence[PlacedSweep], drives: Drives | None
) -> Mapping[int, list[VisitedCells]]:
    """Return each module's slopes in each of its sweeps, corrected for the drives' steps and the bloom."""
    groups = list(_by_collector_and_pass(sweeps, drives))
    usual = {is_lit: _usual_excess(groups, is_lit) for is_lit in (False, True)}
    by_module: dict[int, list[VisitedCells]] = {}
    for group in groups:
        edges, variance = [sweep.edges for sweep in group], 0.0
        if drives:
            step = _step_during(group, drives, usual)
            edges = [of_module.turned(step.rises(of_module.times)) for of_module in edges]
            variance = step.slope_variance()
        bloom = _bloom(edges, usual[True].mean)
        for sweep, of_module in zip(group, edges, strict=True):
            cells = swept_cells(of_module, bloom)
            by_module.setdefault(sweep.module, []).append(
                VisitedCells(cells, sweep.visit, variance)
            )
    return by_module


def _by_collector_and_pass(
    sweeps: Sequence[PlacedSweep], drives: Drives | None
) -> Iterator[list[PlacedSweep]]:
    """Yield the sweeps that one drive had a part in at one time. Parked modules stand alone."""
    if not drives:
        yield from ([sweep] for sweep in sweeps)
        return
    collectors = drives.of_module[[sweep.module for sweep in sweeps]]
    times = np.array([sweep.visit.time for sweep in sweeps if sweep.visit])
    labels = visit_labels(collectors, times)
    for numbers in by_label(labels):
        yield [sweeps[number] for number in numbers.tolist()]


def visit_labels(collectors: Array, times: Array) -> Array:
    """Return a number for each visit, which those of one collector in one pass share."""
    order = np.lexsort((times, collectors))
    begins = (np.diff(collectors[order]) != 0) | (np.diff(times[order]) > SAME_VISIT)
    labels = np.zeros(len(order), int)
    labels[order[1:]] = np.cumsum(begins)
    return labels


def _usual_excess(groups: Sequence[Sequence[PlacedSweep]], is_lit: bool) -> Excess:
    medians = []
    for group in groups:
        alike = [sweep.edges for sweep in group if sweep.is_lit == is_lit]
        excesses = np.concatenate([[], *(edges.excesses[edges.has_two_edges] for edges in alike)])
        if len(excesses) >= LEAST_BLOOM_CELLS:
            medians.append(float(np.median(excesses)))
    return Excess.of(medians)


def _step_during(
    group: Sequence[PlacedSweep], drives: Drives, usual: Mapping[bool, Excess]
) -> Step:
    times = np.concatenate([sweep.edges.times[np.isfinite(sweep.edges.middles)] for sweep in group])
    start, end = np.quantile(times, [0.005, 0.995])  # a few false dips lie far out
    expected = Step.expected(drives, group[0].module, start, end)
    is_lit = bool(np.mean([sweep.is_lit for sweep in group]) > MOSTLY)
    return expected.given([sweep.edges for sweep in group if sweep.is_lit == is_lit], usual[is_lit])


def _bloom(sweeps: Sequence[SweptEdges], usual: float) -> float:
    """Return the excess of the lit band where both its edges glow, or else the usual one.

    A band that is too narrow has no bloom. Its glow dims toward the tube's flanks, which the outer
    cells do not use.
    """
    excesses = np.concatenate(
        [sweep.excesses[sweep.has_two_edges & sweep.is_lit] for sweep in sweeps]
    )
    excess = float(np.median(excesses)) if len(excesses) >= LEAST_BLOOM_CELLS else usual
    return max(excess, 0.0)
