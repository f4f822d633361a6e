"""The report and the tables of `energy`: what the measured faults cost over a year.

SAM is NREL's System Advisor Model, with which operators work out a plant's yield. It takes the
faults as a few factors, and PySAM is its Python interface.
"""

import math
from typing import Any

import xarray as xr

from skymetrology.files.output import Columns
from skymetrology.findings.energy import AS_MEASURED, SAM_COLLECTOR_TYPES, EnergyResult
from skymetrology.reports.page import Report
from skymetrology.reports.results.energy import heliostats, troughs
from skymetrology.reports.results.energy.shared import FILES, factor_columns

__all__ = ["FILES", "report", "sam_inputs", "tables"]


def report(result: xr.Dataset) -> Report:
    """Return the report of an energy result, for troughs or for heliostats."""
    if EnergyResult.of(result).plant == "heliostat":
        return heliostats.report(result)
    return troughs.report(result)


def tables(result: xr.Dataset) -> dict[str, Columns]:
    """Return the CSV tables by file name: the remedies, the losses and SAM's factors."""
    findings = EnergyResult.of(result)
    of_plant = (
        heliostats.tables(result) if findings.plant == "heliostat" else troughs.tables(result)
    )
    factors = {name: values.round(5) for name, values in factor_columns(findings).items()}
    return of_plant | {"sam-factors.csv": {"stage": list(findings.sam_factors), **factors}}


def sam_inputs(result: xr.Dataset) -> dict[str, Any]:
    """Return the measured factors in the form in which PySAM takes them."""
    findings = EnergyResult.of(result)
    as_measured = findings.sam_factors[AS_MEASURED]
    known = {name: round(value, 5) for name, value in as_measured.items() if math.isfinite(value)}
    if findings.plant == "heliostat":
        return known
    return {name: [value] * SAM_COLLECTOR_TYPES for name, value in known.items()}
