"""Run the physical trough model of NREL's System Advisor Model (SAM), through PySAM.

A *case* is a user's plant, as SAM exports it. SAM describes a collector's optics by *factors* on
its light, of which the measured ones replace the case's.
"""

from collections.abc import Mapping
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, JobError, counted, listing
from skymetrology.files.readings.typical_year import CALENDAR_YEAR, HOURS, TypicalYear
from skymetrology.files.sam_case import SamCase
from skymetrology.findings.energy import (
    AS_MEASURED,
    SAM_CASE_DEFAULT,
    SAM_COLLECTOR_TYPES,
    Electricity,
    stage_after,
)
from skymetrology.progress import in_parallel

# PySAM's name for the default plant without a financial model.
DEFAULTS = "PhysicalTroughNone"
# With this input, SAM sizes the plant and runs no year.
DESIGN_ONLY = {"sim_type": 2}
# The default plant is run with at least the mirrors of a 50 MW plant, and its output scaled down.
# SAM's solver gives up on a plant of a fifth of that.
LEAST_APERTURE_M2 = 500_000.0
# A case's mirror area may differ by this share from the results', which count no gaps.
APERTURE_TOLERANCE = 0.1
# SAM's factors for tracking, geometry, the clean mirror's reflectance, dirt, and all other losses.
SAM_FACTORS = ("TrackingError", "GeomEffects", "Rho_mirror_clean", "Dirt_mirror", "Error")
# The typical year's series, by SAM's names for them.
WEATHER_SERIES = {
    "dn": "dni",
    "tdry": "temp_air",
    "tdew": "temp_dew",
    "wspd": "wind_speed",
    "pres": "pressure",
}
# A case's inputs that start like these are ignored, since the weather and the span of time are
# set here.
NOT_FROM_A_CASE = ("file_name", "solar_resource", "time_start", "time_stop", "sim_type")
# Inputs with this word in their name are ignored too. They are for the external solver AMPL, and
# could make SAM run a program or write files.
EXTERNAL_SOLVER = "ampl"
# SAM's solver now and then fails at one hour of a year. The year is then run again with these
# shares of the light, and scaled back, which leaves an error of under 0.1 % of the output.
NUDGES = (1.0, 0.9995, 1.001)
# A message quotes at most this many characters from the end of SAM's log.
LONGEST_REASON = 300


class _SolverError(Exception):
    """SAM gave up. The message is the reason that it gave."""


def electricity(
    factors: Mapping[str, Mapping[str, float]],
    year: TypicalYear,
    case: SamCase | None,
    *,
    aperture: float,
    axis_azimuth_deg: float,
) -> Electricity | None:
    """Return the plant's yearly output as measured, after the repairs, and after washing too.

    ``factors`` holds SAM's factors for each stage: the plant as measured, and after each remedy and
    all before it. Mending the panels is the last repair, and washing follows it. The plant is the
    user's ``case``, or else SAM's default one with this ``aperture`` in m² and this axis.

    If SAM gives up on a year, a check says why, and the result is None. So it is if SAM or some of
    the weather is missing, except that with a ``case`` this raises `JobError`.
    """
    obstacle = _obstacle(year)
    if obstacle:
        if case:
            raise JobError(f"{case.path} cannot be run. {obstacle}")
        record(Check("sam-not-run", "note", f"The electricity was not worked out. {obstacle}"))
        return None

    weather = {"solar_resource_data": _weather_data(year)}
    plant = _case_inputs(case) if case else _default_inputs(aperture, axis_azimuth_deg, weather)
    inputs = weather | plant
    built_aperture = _designed_aperture(inputs, case)
    # SAM sizes a field by its optics, and would give a plant with better mirrors fewer loops. So
    # the area is fixed, which the value 1 selects. SAM rounds the area up to whole loops, so it is
    # given 1 m² short.
    inputs |= {"use_solar_mult_or_aperture_area": 1, "specified_total_aperture": built_aperture - 1}

    stages = (AS_MEASURED, stage_after("panels"), stage_after("washing"))
    try:
        as_measured, repaired, washed = _run_years(inputs, [factors[stage] for stage in stages])
    except _SolverError as error:
        message = (
            f"The electricity was not worked out, since SAM gave up ({error}). Try the factors in"
            " SAM itself."
        )
        record(Check("sam-not-run", "doubt" if case else "note", message))
        return None

    if case:
        record(_aperture_check(case, built_aperture, aperture))
    else:
        message = (
            f"The electricity is that of {SAM_CASE_DEFAULT}, scaled to {aperture:,.0f} m² of"
            " mirrors. For your own receivers, storage and turbine, name your case with"
            " --sam-case."
        )
        record(Check("sam-default-plant", "note", message))
    scale = 1.0 if case else aperture / built_aperture
    unchanged = _model(inputs)
    return Electricity(
        case=case.path.name if case else SAM_CASE_DEFAULT,
        sam_version=version("nrel-pysam"),
        aperture_m2=scale * built_aperture,
        case_factors={name: unchanged.value(name)[0] for name in SAM_FACTORS},
        as_measured_mwh=scale * as_measured,
        after_repairs_mwh=scale * repaired,
        after_remedies_mwh=scale * washed,
    )


def _run_years(inputs: dict[str, Any], factor_sets: list[Mapping[str, float]]) -> list[float]:
    """Return the year's net MWh with each set of factors. Equal sets are run only once."""
    changes = [_factor_inputs(factors) for factors in factor_sets]
    distinct = [change for number, change in enumerate(changes) if change not in changes[:number]]

    def run(change: dict[str, list[float]]) -> float:
        return _net_mwh(inputs | change)

    outputs = list(in_parallel(run, distinct, "Running SAM's years"))
    return [outputs[distinct.index(change)] for change in changes]


def _obstacle(year: TypicalYear) -> str | None:
    """Return why SAM cannot be run with this year, or None if it can."""
    if not find_spec("PySAM"):
        return "It takes SAM. Install that with: pip install 'skymetrology[sam]'"
    lacking = [name for name in WEATHER_SERIES.values() if name not in year.series]
    if lacking:
        return f"SAM needs the weather's {listing(lacking)}. Download {year.name} again with those."
    return None


def _model(inputs: Mapping[str, Any]) -> Any:
    """Return SAM's default plant with these inputs."""
    from PySAM import TroughPhysical

    model = TroughPhysical.default(DEFAULTS)
    for name, value in inputs.items():
        model.value(name, value)
    return model


def _default_inputs(
    aperture: float, axis_azimuth_deg: float, weather: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the inputs that give SAM's default plant this mirror area, in m², and this axis.

    SAM keeps the field in proportion to the turbine's power, so that is what is scaled.
    """
    scale = max(aperture, LEAST_APERTURE_M2) / _designed_aperture(weather, None)
    from_north = (axis_azimuth_deg + 90) % 180 - 90
    return {"P_ref": scale * _model({}).value("P_ref"), "azimuth": from_north}


def _case_inputs(case: SamCase) -> dict[str, Any]:
    """Return those of a case's inputs that the model takes, and note what it lacks or adds."""
    model = _model({})
    groups = model.export()
    groups.pop("Outputs", None)
    # PySAM holds the inputs as attributes of their groups, beside a few methods.
    known = set()
    for group in groups:
        known |= {name for name in dir(getattr(model, group)) if not name.startswith("_")}
    known -= {"assign", "export", "replace"}

    inputs = {}
    unused = []
    for name, value in case.inputs.items():
        if name.startswith(NOT_FROM_A_CASE) or EXTERNAL_SOLVER in name.split("_"):
            continue
        if name not in known:
            unused.append(name)
            continue
        try:
            model.value(name, value)
        except Exception as error:  # PySAM raises no narrower kind
            raise InputError(
                f"{case.path}: SAM refuses its {name} ({error}). Export the case again."
            ) from None
        inputs[name] = value

    with_default = [name for group in groups.values() for name in group]
    lacking = [
        name for name in with_default if name not in inputs and not name.startswith(NOT_FROM_A_CASE)
    ]
    if lacking:
        message = (
            f"{case.path.name} lacks {counted(len(lacking), 'input')} of this SAM release, which"
            f" keep their defaults: {listing(lacking)}. Export it from the same release if they"
            " matter."
        )
        record(Check("sam-case-defaults", "note", message, tuple(lacking)))
    if unused:
        message = f"SAM's trough model does not take {listing(unused)} of {case.path.name}."
        record(Check("sam-case-unused", "note", message, tuple(unused)))
    return inputs


def _weather_data(year: TypicalYear) -> dict[str, Any]:
    """Return a typical year as SAM takes it from memory, so that both use the very same hours."""
    middles = pd.date_range(f"{CALENDAR_YEAR}-01-01 00:30", periods=HOURS, freq="h")
    time_parts = ("year", "month", "day", "hour", "minute")
    times = {part: getattr(middles, part).tolist() for part in time_parts}
    series = {key: year.series[name].tolist() for key, name in WEATHER_SERIES.items()}
    return {
        "lat": year.latitude_deg,
        "lon": year.longitude_deg,
        "elev": year.height_m,
        "tz": year.utc_offset_h,
        **times,
        **series,
        "df": [0.0] * HOURS,  # SAM asks for diffuse light, of which a trough uses none
    }


def _factor_inputs(factors: Mapping[str, float]) -> dict[str, list[float]]:
    """Return the measured factors for all collector types. The case keeps those that are NaN."""
    return {
        name: [value] * SAM_COLLECTOR_TYPES for name, value in factors.items() if np.isfinite(value)
    }


def _designed_aperture(inputs: Mapping[str, Any], case: SamCase | None) -> float:
    """Return the m² of mirrors that SAM builds for these inputs. Messages name the ``case``."""
    try:
        model = _executed({**inputs, **DESIGN_ONLY})
    except _SolverError as error:
        if case:
            raise InputError(
                f"{case.path}: SAM cannot build it ({error}). Check that it runs in SAM."
            ) from None
        raise JobError(
            f"SAM cannot build its default plant ({error}). Name a case, or add --no-sam."
        ) from None
    return float(model.Outputs.total_aperture)


def _net_mwh(inputs: Mapping[str, Any]) -> float:
    """Return the net electricity of a year. If the solver gives up, try the `NUDGES` in turn."""
    general_factors = _model(inputs).value("Error")
    for nudge in NUDGES:
        try:
            model = _executed({**inputs, "Error": [nudge * factor for factor in general_factors]})
        except _SolverError as error:
            failure = error
        else:
            return float(model.Outputs.annual_energy / 1e3 / nudge)
    raise failure


def _executed(inputs: Mapping[str, Any]) -> Any:
    """Return the model after its run, or raise `_SolverError`.

    The caller must hold the model while it reads the outputs, since PySAM frees them with it.
    """
    model = _model(inputs)
    try:
        model.execute(0)
    except Exception as error:  # PySAM raises no narrower kind
        log = " ".join(str(error).split())
        _, _, reason = log.rpartition("exec fail(trough_physical): ")
        raise _SolverError(reason[-LONGEST_REASON:]) from None
    return model


def _aperture_check(case: SamCase, of_case: float, of_results: float) -> Check:
    """Compare the mirror area of a case with that of the results, both in m²."""
    ratio = of_results / of_case
    message = (
        f"{case.path.name} has {of_case:,.0f} m² of mirrors, and the results list"
        f" {of_results:,.0f} m²."
    )
    if ratio > 1 + APERTURE_TOLERANCE:
        message += " Check that the case is this plant's."
        return Check("sam-case-size", "doubt", message, value=ratio)
    if ratio < 1 - APERTURE_TOLERANCE:
        message += (
            " The electricity is that of the whole case, with all its mirrors like those that were"
            " measured."
        )
        return Check("sam-case-size", "note", message, value=ratio)
    return Check("sam-case-size", "passed", message, value=ratio)
