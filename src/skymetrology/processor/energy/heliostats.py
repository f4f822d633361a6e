"""Give a heliostat field's optical error as NREL's System Advisor Model (SAM) takes it.

SAM's tower model has one slope error for each axis of the mirror's normal, and sets every other
optical error to zero. So that number must hold the tracking too. It is given for each *stage*: as
measured, and after each remedy in turn. Angles here are in mrad, per axis.

The remedies are new offsets for the two drives, the whole fitted tracking model, and *canting*,
which sets the tilt of each facet within its heliostat. A *flight* is a result of the heliostat
method, which sees each heliostat at one orientation.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skymetrology.checks import Check
from skymetrology.files.results import result_dataset, variable
from skymetrology.findings.energy import (
    AS_MEASURED,
    HELIOSTAT_REMEDIES,
    HeliostatEnergy,
    stage_after,
)
from skymetrology.numeric import finite_mean, rms
from skymetrology.processor.energy.sources import Source, newest_rows

# The columns of the tables here: the pointing error as measured, with new offsets and with the
# whole tracking model; and the slope error as measured and with the facets canted anew.
POINTING = ["pointing", "after_offset", "after_model"]
SHAPE = ["slope", "after_canting"]
# Results give a pointing error as the root sum of squares of both axes. This makes it one axis's.
PER_AXIS = np.sqrt(0.5)


def heliostat_energy(sources: Sequence[Source]) -> xr.Dataset:
    """Return the optical error (heliostat, stage) from flights, tracking models and soiling.

    A tracking model covers the whole year, so its pointing error goes before a flight's.
    """
    ids = list(dict.fromkeys(name for source in sources for name in source.ids))
    flown = newest_rows(sources, "heliostat", _flight_figures)
    flown = flown.reindex(index=ids, columns=[*POINTING, *SHAPE])
    modelled = newest_rows(sources, "tracking", _model_figures).reindex(index=ids, columns=POINTING)
    dirt = newest_rows(sources, "soiling", _dirt_figures)
    cleanliness = dirt.reindex(index=ids, columns=["cleanliness"])["cleanliness"].to_numpy(float)
    errors = modelled.combine_first(flown).loc[ids]

    # Offsets and the model mend only the pointing, and canting only the slopes.
    stages = [AS_MEASURED, *map(stage_after, HELIOSTAT_REMEDIES)]
    pointing = errors[["pointing", "after_offset", "after_model", "after_model"]].to_numpy(float)
    slope = errors[["slope", "slope", "slope", "after_canting"]].to_numpy(float)
    field_pointing = np.array([rms(at_stage) for at_stage in pointing.T])
    field_slope = np.array([rms(at_stage) for at_stage in slope.T])
    field_error = np.hypot(field_pointing, field_slope)

    is_measured = np.isfinite(pointing[:, 0]) | np.isfinite(cleanliness)
    sam_factors = {
        stage: {"helio_optical_error_mrad": error}
        for stage, error in zip(stages, field_error, strict=True)
    }
    findings = HeliostatEnergy(
        plant="heliostat",
        sources=[source.name for source in sources],
        heliostats=len(ids),
        measured=int(is_measured.sum()),
        optical_error_before_mrad=field_error[0],
        optical_error_after_mrad=field_error[-1],
        pointing_error_mrad=field_pointing[0],
        slope_error_mrad=field_slope[0],
        cleanliness=float(finite_mean(cleanliness)),
        sam_factors=sam_factors,
    )
    optical_error = np.hypot(pointing, slope)
    over_field = "RMS over the heliostats"
    variables = {
        "pointing_error": variable("heliostat stage", pointing, "mrad", "of the normal, per axis"),
        "slope_error": variable("heliostat stage", slope, "mrad", "per axis, canting included"),
        "optical_error": variable("heliostat stage", optical_error, "mrad", "both together"),
        "cleanliness": variable("heliostat", cleanliness, "1", "at the reflectometer's angle"),
        "field_pointing_error": variable("stage", field_pointing, "mrad", over_field),
        "field_slope_error": variable("stage", field_slope, "mrad", over_field),
    }
    coordinates = {"heliostat": ids, "stage": stages}
    checks = _coverage_notes(sources, flown, modelled)
    return result_dataset("energy", variables, coordinates, findings.summary(), checks)


def _flight_figures(source: Source) -> dict[str, Any]:
    """Return the columns `POINTING` and `SHAPE` from a result of the heliostat method.

    A correction is only as good as its measurement, so the measurement's uncertainty remains.
    """
    result = source.result
    corrected = PER_AXIS * source.values("normal_uncertainty")
    slope = source.values("slope_rms").astype(float)
    canting_variance = finite_mean(result["canting"].values ** 2, (1, 2))
    variance_within_facets = np.maximum(slope**2 - canting_variance, 0)
    remaining_canting_variance = finite_mean(result["canting_uncertainty"].values ** 2, (1, 2))
    slope_after_canting = np.sqrt(variance_within_facets + remaining_canting_variance)
    return {
        "pointing": PER_AXIS * source.values("tracking_offset"),
        "after_offset": corrected,
        "after_model": corrected,
        "slope": slope,
        "after_canting": np.minimum(slope_after_canting, slope),
    }


def _model_figures(source: Source) -> dict[str, Any]:
    """Return the columns `POINTING` from a tracking model."""
    return {
        "pointing": PER_AXIS * source.values("error_before"),
        "after_offset": PER_AXIS * source.values("error_with_offsets"),
        "after_model": PER_AXIS * source.values("error_after"),
    }


def _dirt_figures(source: Source) -> dict[str, Any]:
    """Return the column of each heliostat's cleanliness from a soiling result."""
    return {"cleanliness": source.values("cleanliness_mean")}


def _coverage_notes(
    sources: Sequence[Source], flown: pd.DataFrame, modelled: pd.DataFrame
) -> Iterator[Check]:
    """Say what the field's figures assume about what was not measured."""
    with_shape = int(flown["slope"].notna().sum())
    if not with_shape:
        message = (
            "SAM's optical error needs the mirrors' slopes. Add a result of the heliostat method."
        )
        yield Check("shape-unknown", "note", message)
    elif with_shape < len(flown):
        message = (
            f"The shape of {with_shape:,} of the {len(flown):,} heliostats is known, and stands for"
            " the rest. A heliostat that is stuck counts in SAM as unavailable, and not as an"
            " optical error."
        )
        yield Check("shape-extrapolated", "note", message, value=with_shape / len(flown))
    unmodelled = int((flown["pointing"].notna() & modelled["pointing"].isna()).sum())
    if unmodelled:
        message = (
            f"The tracking of {unmodelled:,} heliostats is known at one orientation only, so their"
            " error after the corrections is the least that it can be. Add a result of"
            " fit-tracking for the whole year."
        )
        yield Check("tracking-at-one-orientation", "note", message)
    for source in sources:
        if source.kind == "tracking" and not source.summary.get("is_yearly"):
            message = (
                f"The errors of {source.name} are not those of a year. Fit it again with"
                " --campaign."
            )
            yield Check("errors-yearly", "note", message, (source.name,))
