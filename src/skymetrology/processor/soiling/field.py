"""Map every mirror in view, and gather the maps into the variables of the whole field.

A map gives the cleanliness in each cell of a mirror's grid. A cell that is too uncertain has only
an upper bound. A loop is a chain of trough collectors, whose mirrors are called modules. A spot is
a place on a mirror that the crew has measured with a reflectometer.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from skymetrology.files.results.stack import Stack
from skymetrology.findings.soiling import SpotCheck
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.processor.soiling.calibrate import spot_cells
from skymetrology.processor.soiling.checks.cells import CellCounts
from skymetrology.processor.soiling.inputs import Inputs
from skymetrology.processor.soiling.loops import Modules, loop_variables
from skymetrology.processor.soiling.maps import Mapper, Maps
from skymetrology.processor.soiling.means import mirror_variables
from skymetrology.processor.soiling.placed import PlacedFlight
from skymetrology.processor.soiling.preparation import Preparation
from skymetrology.processor.stages import current_job

# This is the reason for a mirror without a mean, if its task did not fail.
UNSEEN = "no photo shows it sunlit, and at a usable angle to the sun"


@dataclass(frozen=True)
class MappedField:
    """The outcome of the maps stage for the whole field."""

    variables: dict[str, xr.Variable]  # of the result, for mirrors and loops
    counts: CellCounts
    not_measured: dict[str, str]  # the reason, by the mirror's id
    is_typical: Array  # (module,): False for one that was cleaned all over for the calibration


def map_field(inputs: Inputs, flight: PlacedFlight, mapper: Mapper) -> MappedField:
    """Run the maps stage: one task for each mirror that the flight's photos show."""
    field = inputs.mirrors.parked
    grids = inputs.grids
    shape = grids.common.facet.shape
    panel_count = len(inputs.mirrors.panel_names)
    cell_area = float(grids.cell_size.prod())

    def variables_of(maps: Maps, index: int) -> dict[str, xr.Variable]:
        cells = index * grids.size + np.arange(grids.size)
        is_washed = np.isin(cells, inputs.cleaned.touched).reshape(shape)
        return mirror_variables(maps, grids.of(index), panel_count, is_washed, cell_area)

    tasks = []
    for index in flight.photos_of:
        photos = flight.showing([index])
        tasks.append((photos, [flight.skies[photo] for photo in photos], index))
    # A mirror that gets no map keeps the variables of a blank one.
    stack = Stack(variables_of(Maps.blank(shape), 0), len(field), current_job().scratch)
    outcomes = flight.batch.in_blocks(mapper, tasks, "Solving for the dust")

    counts = CellCounts()
    failures = {}
    for outcome, index in zip(outcomes, flight.photos_of, strict=True):
        if isinstance(outcome, str):  # the task failed, and this is the reason
            failures[index] = outcome
            continue
        stack.put([index], variables_of(outcome, index))
        counts.add(field.ids[index], outcome)

    variables = stack.variables()
    is_typical = ~_is_cleaned_whole(inputs)
    variables |= _loop_variables(inputs, variables, is_typical)
    without_mean = np.flatnonzero(np.isnan(variables["cleanliness_mean"].values)).tolist()
    not_measured = {field.ids[index]: failures.get(index, UNSEEN) for index in without_mean}
    return MappedField(variables, counts, not_measured, is_typical)


def _is_cleaned_whole(inputs: Inputs) -> Array:
    """Return which mirrors were cleaned all over, and so say nothing of the field."""
    grids = inputs.grids
    is_cleaned = np.zeros(len(inputs.mirrors.parked), bool)
    for index in inputs.strips:
        glass = index * grids.size + np.flatnonzero(grids.of(index).facet >= 0)
        is_cleaned[index] = np.isin(glass, inputs.cleaned.touched).all()
    return is_cleaned


def _loop_variables(
    inputs: Inputs, variables: dict[str, xr.Variable], is_typical: Array
) -> dict[str, xr.Variable]:
    """Return the loops' means, from the variables of their typical modules."""
    modules = Modules(
        loops=np.where(is_typical, inputs.mirrors.loops, ""),
        places=inputs.mirrors.parked.pivots[:, :2],
        means=variables["cleanliness_mean"].values,
        sigmas=variables["cleanliness_mean_uncertainty"].values,
        seen_shares=variables["measured_share"].values + variables["bounded_share"].values,
    )
    return loop_variables(modules)


def spot_comparison(prepared: Preparation, maps: xr.Variable) -> SpotCheck | None:
    """Compare the reflectometer's spots with the photos, if the campaign has spots.

    The photos' value of a spot is that of a calibration without it. A stored calibration has no
    such values, and then those of the cleanliness ``maps`` (module, y, x) are taken.
    """
    if not prepared.spots:
        return None
    grids = prepared.inputs.grids
    ids = prepared.inputs.mirrors.parked.ids
    left_out = prepared.calibrations.left_out
    spots = [spot for spot, _ in left_out] or prepared.spots

    on_map = np.zeros(len(spots))
    for number, spot in enumerate(spots):
        cells = spot_cells(spot, grids) % grids.size
        on_map[number] = finite_mean(maps[spot.index].values.flat[cells])
    by_photos = np.array([value for _, value in left_out]) if left_out else on_map
    by_reflectometer = np.array([spot.cleanliness for spot in spots])

    errors = by_photos - by_reflectometer
    compared = by_reflectometer[np.isfinite(by_photos)]
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = finite_mean((compared - finite_mean(compared)) ** 2)
        r_squared = 1 - finite_mean(errors**2) / variance
    return SpotCheck(
        left_out_one_at_a_time=bool(left_out),
        rmsd=rms(errors),
        bias=float(finite_mean(errors)),
        r2=float(r_squared),
        module=[ids[spot.index] for spot in spots],
        xy_m=[spot.xy.tolist() for spot in spots],
        reflectometer=by_reflectometer.tolist(),
        photos=by_photos.tolist(),
        map=on_map.tolist(),
    )
