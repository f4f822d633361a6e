"""Work out what the measured faults and dirt cost over a year, and what each remedy brings back.

SAM is NREL's System Advisor Model, with which operators and lenders predict a plant's electricity.
"""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from skymetrology.checks import Check, record, recording
from skymetrology.errors import InputError
from skymetrology.files.readings.typical_year import read_typical_year
from skymetrology.files.results import with_checks
from skymetrology.files.sam_case import read_sam_case
from skymetrology.processor.energy.heliostats import heliostat_energy
from skymetrology.processor.energy.sources import Source, read_sources
from skymetrology.processor.energy.troughs import trough_energy


def evaluate(
    results: Sequence[xr.Dataset | Path],
    weather: Path | None,
    sam_case: Path | None,
    runs_sam: bool,
) -> xr.Dataset:
    """Join the results of one plant, and return what its faults cost and SAM's inputs for them.

    For troughs, the gains are shares of the direct sunlight of the typical year in ``weather``.
    With ``runs_sam`` they are also turned into MWh of electricity, for the plant in ``sam_case`` or
    else SAM's default one. For heliostats, the result is SAM's optical error in mrad, and needs no
    file.
    """
    if sam_case and not runs_sam:
        raise InputError(
            f"{sam_case}: a case is of no use if SAM is not run. Omit one of the two options."
        )
    with recording() as checks:
        result = _plant_energy(read_sources(results), weather, sam_case, runs_sam)
    return with_checks(result, checks)


def _plant_energy(
    sources: Sequence[Source], weather: Path | None, sam_case: Path | None, runs_sam: bool
) -> xr.Dataset:
    """Read the files that this kind of plant needs, and evaluate it as heliostats or troughs."""
    if sources[0].is_of_heliostats:
        for path in filter(None, (weather, sam_case)):
            message = (
                f"{path.name} was not used. SAM's optical error of heliostats does not depend"
                " on it."
            )
            record(Check("energy-input-unused", "note", message, (path.name,)))
        return heliostat_energy(sources)
    if weather is None:
        raise InputError(
            "Troughs need a typical year. Name a TMY3, EPW or NSRDB file with --weather."
        )
    year = read_typical_year(weather)
    case = read_sam_case(sam_case) if sam_case else None
    return trough_energy(sources, year, case, runs_sam)
