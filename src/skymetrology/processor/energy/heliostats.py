"""SAM's optical error of a heliostat field, before and after the corrections.

SAM's tower model takes one slope error for each axis of the mirror's normal, and sets every other
optical error to zero. So it must hold the tracking too. Angles here are in mrad, per axis.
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

POINTING = ["pointing", "after_offset", "after_model"]
SHAPE = ["slope", "after_canting"]
PER_AXIS = np.sqrt(0.5)  # results give a pointing error as the root sum of squares of both axes


def heliostat_energy(sources: Sequence[Source]) -> xr.Dataset:
    """Join heliostat results, tracking models and soiling results. A model's pointing goes before a flight's."""
    ids = list(dict.fromkeys(name for source in sources for name in source.ids))
    flown = newest_rows(sources, "heliostat", _flight_figures).reindex(
        index=ids, columns=[*POINTING, *SHAPE]
    )
    modelled = newest_rows(sources, "tracking", _model_figures).reindex(index=ids, columns=POINTING)
    dirt = newest_rows(sources, "soiling", _dirt_figures).reindex(
        index=ids, columns=["cleanliness"]
    )
    errors = modelled.combine_first(flown).loc[ids]

    stages = [AS_MEASURED, *map(stage_after, HELIOSTAT_REMEDIES)]
    pointing = errors[["pointing", "after_offset", "after_model", "after_model"]].to_numpy(float)
    slope = errors[["slope", "slope", "slope", "after_canting"]].to_numpy(float)
    field_pointing, field_slope = (
        np.array([rms(stage) for stage in part.T]) for part in (pointing, slope)
    )
    field_error = np.hypot(field_pointing, field_slope)
    cleanliness = dirt["cleanliness"].to_numpy(float)

    findings = HeliostatEnergy(
        plant="heliostat",
        sources=[source.name for source in sources],
        heliostats=len(ids),
        measured=int((np.isfinite(pointing[:, 0]) | np.isfinite(cleanliness)).sum()),
        optical_error_before_mrad=field_error[0],
        optical_error_after_mrad=field_error[-1],
        pointing_error_mrad=field_pointing[0],
        slope_error_mrad=field_slope[0],
        cleanliness=float(finite_mean(cleanliness)),
        sam_factors={
            stage: {"helio_optical_error_mrad": error}
            for stage, error in zip(stages, field_error, strict=True)
        },
    )
    variables = {
        "pointing_error": variable("heliostat stage", pointing, "mrad", "of the normal, per axis"),
        "slope_error": variable("heliostat stage", slope, "mrad", "per axis, canting included"),
        "optical_error": variable(
            "heliostat stage", np.hypot(pointing, slope), "mrad", "both together"
        ),
        "cleanliness": variable("heliostat", cleanliness, "1", "at the reflectometer's angle"),
        "field_pointing_error": variable(
            "stage", field_pointing, "mrad", "RMS over the heliostats"
        ),
        "field_slope_error": variable("stage", field_slope, "mrad", "RMS over the heliostats"),
    }
    checks = _notes(sources, flown, modelled)
    return result_dataset(
        "energy", variables, {"heliostat": ids, "stage": stages}, findings.summary(), checks
    )


def _flight_figures(source: Source) -> dict[str, Any]:
    """A correction leaves the error of the measurement that it was taken from."""
    result = source.result
    corrected = PER_AXIS * source.values("normal_uncertainty")
    slope = source.values("slope_rms").astype(float)
    canting_variance = finite_mean(result["canting"].values ** 2, (1, 2))
    within_facets = np.maximum(slope**2 - canting_variance, 0)
    left_of_canting = finite_mean(result["canting_uncertainty"].values ** 2, (1, 2))
    return {
        "pointing": PER_AXIS * source.values("tracking_offset"),
        "after_offset": corrected,
        "after_model": corrected,
        "slope": slope,
        "after_canting": np.minimum(np.sqrt(within_facets + left_of_canting), slope),
    }


def _model_figures(source: Source) -> dict[str, Any]:
    names = ("error_before", "error_with_offsets", "error_after")
    return {
        column: PER_AXIS * source.values(name) for column, name in zip(POINTING, names, strict=True)
    }


def _dirt_figures(source: Source) -> dict[str, Any]:
    return {"cleanliness": source.values("cleanliness_mean")}


def _notes(
    sources: Sequence[Source], flown: pd.DataFrame, modelled: pd.DataFrame
) -> Iterator[Check]:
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
        yield Check("shape-extrapolated", "note", message, (), with_shape / len(flown))
    if unmodelled := int((flown["pointing"].notna() & modelled["pointing"].isna()).sum()):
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
