"""The energy report of a heliostat field, which gives its optical error for NREL's model SAM.

A *remedy* is one kind of repair. The result gives each error at several *stages*: first as
measured, and then after each remedy on top of those before. SAM is the System Advisor Model, with
which operators work out a plant's yield.
"""

import math

import numpy as np
import xarray as xr

from skymetrology.errors import counted
from skymetrology.files.output import Columns
from skymetrology.findings.energy import (
    HELIOSTAT_REMEDIES,
    HeliostatEnergy,
)
from skymetrology.reports.page import Action, Report, Section, Table, number_text
from skymetrology.reports.results.energy.shared import FILES, factor_columns, sources_section

# A remedy that lowers the optical error by less is below the last digit shown, and is left out.
LEAST_ERROR_GAIN_MRAD = 0.01
_HELIOSTAT_FACTORS = (
    "SAM's tower model takes one error of the mirror's normal for each axis,"
    " helio_optical_error_mrad, for tracking and shape together. These figures are root mean"
    " squares over the field. Ripples that the maps do not resolve, wind and backlash are not in"
    " them."
)


def report(result: xr.Dataset) -> Report:
    """Return the report on a heliostat field's optical error, before and after the remedies."""
    findings = HeliostatEnergy.of(result)
    figures = [
        (findings.optical_error_before_mrad, "SAM's optical error, as measured"),
        (findings.optical_error_after_mrad, "after the corrections"),
        (findings.pointing_error_mrad, "from tracking, per axis"),
        (findings.slope_error_mrad, "from shape and canting, per axis"),
    ]
    headlines = [
        (f"{number_text(value)} mrad", meaning)
        for value, meaning in figures
        if math.isfinite(value)
    ]
    stages = {
        "stage": result["stage"].values,
        "tracking [mrad]": result["field_pointing_error"].values,
        "shape [mrad]": result["field_slope_error"].values,
        **factor_columns(findings),
    }
    blocks: list[str | Table] = [_HELIOSTAT_FACTORS, Table(stages)]
    if math.isfinite(findings.cleanliness):
        headlines.append((f"{100 * findings.cleanliness:.1f} %", "cleanliness"))
        blocks.append(
            "SAM has no factor for a heliostat's dirt. Multiply the clean reflectance by"
            f" {findings.cleanliness:.3f}, and give that as helio_reflectance."
        )
    actions = [
        Action(
            what=HELIOSTAT_REMEDIES[remedy].action,
            worth=f"−{gain:.2f} mrad",
            who=f"the {HELIOSTAT_REMEDIES[remedy].who}",
            detail=f"The result's {HELIOSTAT_REMEDIES[remedy].table} says what to do.",
        )
        for remedy, gain in _error_gains(findings).items()
    ]
    subtitle = f"{findings.measured} of {counted(findings.heliostats, 'heliostat')} were measured"
    sections = [Section("Optical error for SAM", blocks), sources_section(findings)]
    return Report("What it is worth", subtitle, headlines, sections, actions=actions, files=FILES)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return `remedies.csv`, ranked, and `losses.csv` with each heliostat's errors."""
    gains = _error_gains(HeliostatEnergy.of(result))
    remedies = {
        "rank": range(1, len(gains) + 1),
        "remedy": list(gains),
        "action": [HELIOSTAT_REMEDIES[remedy].action for remedy in gains],
        "who": [HELIOSTAT_REMEDIES[remedy].who for remedy in gains],
        "optical_error_drop_mrad": np.round(list(gains.values()), 3),
    }
    losses = {
        "id": result["heliostat"].values,
        "pointing_error_mrad": result["pointing_error"].values[:, 0].round(3),
        "slope_error_mrad": result["slope_error"].values[:, 0].round(3),
        "optical_error_before_mrad": result["optical_error"].values[:, 0].round(3),
        "optical_error_after_mrad": result["optical_error"].values[:, -1].round(3),
        "cleanliness": result["cleanliness"].values.round(4),
    }
    return {"remedies.csv": remedies, "losses.csv": losses}


def _error_gains(findings: HeliostatEnergy) -> dict[str, float]:
    """Return by how many mrad each remedy lowers the optical error, with the largest first."""
    errors = factor_columns(findings)["helio_optical_error_mrad"]
    gains = zip(HELIOSTAT_REMEDIES, (errors[:-1] - errors[1:]).tolist(), strict=True)
    worthwhile = [(remedy, gain) for remedy, gain in gains if gain >= LEAST_ERROR_GAIN_MRAD]
    return dict(sorted(worthwhile, key=lambda pair: -pair[1]))
