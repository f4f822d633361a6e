"""What the measured faults and dirt cost over a year, and what each remedy would bring back."""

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
    """Join the results of one plant, and weigh them over the typical year in the file ``weather``."""
    if sam_case and not runs_sam:
        raise InputError(
            f"{sam_case}: a case is of no use if SAM is not run. Omit one of the two options."
        )
    with recording() as checks:
        result = _weighed(read_sources(results), weather, sam_case, runs_sam)
    return with_checks(result, checks)


def _weighed(
    sources: Sequence[Source], weather: Path | None, sam_case: Path | None, runs_sam: bool
) -> xr.Dataset:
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
