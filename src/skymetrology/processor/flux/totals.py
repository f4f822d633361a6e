"""The figures of a whole flux map, and the panels of a large receiver joined into one."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.results import checks_of, result_dataset, variable
from skymetrology.findings.flux import Centroid, FluxResult, PanelResult, Totals
from skymetrology.numeric import finite_mean

SAME_MOMENT = timedelta(minutes=1)


def totals(maps: xr.Dataset, power_uncertainty: float) -> Totals:
    flux, area = maps["flux"].values, maps["cell_area"].values
    power, backs = np.nan_to_num(flux) * area, maps["tube_back_flux"].values * area
    if not power.sum() > 0:
        raise JobError("No cell shows any flux. Check the frames' roles and exposures.")
    x, z = (
        power.sum(0) @ maps["x"].values / power.sum(),
        power.sum(1) @ maps["z"].values / power.sum(),
    )
    return Totals(
        measured_share=float(np.isfinite(flux).mean()),
        power_w=float(power.sum()),
        power_uncertainty_w=power_uncertainty,
        mean_flux_w_m2=float(finite_mean(flux)),
        peak_flux_w_m2=float(np.nanmax(flux)),
        centroid_m=Centroid(x=x, z=z),
        tube_back_power_w=float(backs[np.isfinite(flux)].sum()),
    )


def unrolled(path: Path, panels: dict[str, xr.Dataset]) -> xr.Dataset:
    """The panels side by side, with x running on from one to the next. Their errors are taken as shared."""
    parts, edge, z = [], 0.0, next(iter(panels.values()))["z"]
    for name, result in panels.items():
        if len(result["z"]) != len(z) or not np.allclose(result["z"], z):
            raise InputError(
                f"{path}: panel '{name}' differs from the first in height_m or rows. Make them the"
                " same."
            )
        x, pitch = result["x"].values, float(np.diff(result["x"])[0])
        part = result.drop_dims("frame", errors="ignore")
        parts.append(
            part.assign_coords(z=z, x=x - x[0] + pitch / 2 + edge, panel=("x", [name] * len(x)))
        )
        edge += len(x) * pitch
    joined = xr.concat(
        parts, "x", join="outer", data_vars="minimal", coords="minimal", compat="override"
    )
    joined = joined.assign_coords(
        x=variable("x", joined["x"].values - edge / 2, "m", "along the unrolled receiver")
    )

    own = {name: PanelResult.of(result) for name, result in panels.items()}
    times = [one.time for one in own.values()]
    checks = [check.within(name) for name, result in panels.items() for check in checks_of(result)]
    checks += _panel_checks(path, own)
    findings = FluxResult(
        totals=totals(joined, sum(one.totals.power_uncertainty_w for one in own.values())),
        time=times[0],
        evaluation="local" if any(one.evaluation == "local" for one in own.values()) else "exact",
        gaps_as_seen=any(one.gaps_as_seen for one in own.values()),
        skipped_photos={
            f"{name}: {file}": why for name in own for file, why in own[name].skipped_photos.items()
        },
        panels=own,
    )
    variables = {str(name): data.variable for name, data in joined.items()}
    return result_dataset("flux", variables, joined.coords, findings.summary(), checks)


def _panel_checks(path: Path, panels: dict[str, PanelResult]) -> list[Check]:
    """Check that the panels are distinct measurements of one moment."""
    checks = []
    powers = [panel.totals.power_w for panel in panels.values()]
    repeated = tuple(
        name for name, power in zip(panels, powers, strict=True) if powers.count(power) > 1
    )
    if repeated:
        message = (
            f"{path.name}: the panels {listing(repeated)} have the very same power, so they rest on"
            " the same frames. Give each of [[flux.panels]] its own campaign."
        )
        checks.append(Check("panels-distinct", "doubt", message, repeated))
    else:
        checks.append(Check("panels-distinct", "passed", "Each panel has its own measurement."))
    times = [panel.time for panel in panels.values()]
    apart = max(times) - min(times)
    if apart > SAME_MOMENT:
        message = f"The panels were measured up to {apart} apart; each shows its own moment."
        checks.append(
            Check(
                "panel-times", "note", message, (), apart.total_seconds(), SAME_MOMENT.seconds, "s"
            )
        )
    return checks
