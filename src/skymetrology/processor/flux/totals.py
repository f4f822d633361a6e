"""Sum up a flux map, and join the panels of a large receiver into one result.

A *panel* is one flat wall of tubes. A map's cells are one tube wide, and its x and z run to the
right and up.
"""

from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.results import checks_of, result_dataset, variable
from skymetrology.findings.flux import Centroid, FluxResult, PanelResult, Totals
from skymetrology.numeric import finite_mean

# Panels that were measured further apart than this get a note, since the flux may have changed.
SAME_MOMENT = timedelta(minutes=1)


def totals(maps: xr.Dataset, power_uncertainty: float) -> Totals:
    """Return the power, peak and centroid of a result's measured cells.

    ``power_uncertainty`` is in watts. The maps alone do not give it, as their errors correlate.
    """
    flux = maps["flux"].values
    cell_area = maps["cell_area"].values
    is_measured = np.isfinite(flux)
    cell_power = np.nan_to_num(flux) * cell_area
    power = cell_power.sum()
    if not power > 0:
        raise JobError("No cell shows any flux. Check the frames' roles and exposures.")
    centroid_x = cell_power.sum(0) @ maps["x"].values / power
    centroid_z = cell_power.sum(1) @ maps["z"].values / power
    back_power = maps["tube_back_flux"].values * cell_area
    return Totals(
        measured_share=float(is_measured.mean()),
        power_w=float(power),
        power_uncertainty_w=power_uncertainty,
        mean_flux_w_m2=float(finite_mean(flux)),
        peak_flux_w_m2=float(np.nanmax(flux)),
        centroid_m=Centroid(x=centroid_x, z=centroid_z),
        tube_back_power_w=float(back_power[is_measured].sum()),
    )


def join_panels(campaign_path: Path, results: dict[str, xr.Dataset]) -> xr.Dataset:
    """Return one result from the panels' results, which are given by name from left to right.

    The panels' errors are taken as fully correlated, so their uncertainties of power add up.
    """
    maps = _side_by_side(campaign_path, results)
    panels = {name: PanelResult.of(result) for name, result in results.items()}
    checks = []
    skipped = {}
    for name, result in results.items():
        checks += [check.within(name) for check in checks_of(result)]
        for file, reason in panels[name].skipped_photos.items():
            skipped[f"{name}: {file}"] = reason
    checks += _panel_checks(campaign_path, panels)

    power_uncertainty = sum(panel.totals.power_uncertainty_w for panel in panels.values())
    is_local = any(panel.evaluation == "local" for panel in panels.values())
    findings = FluxResult(
        totals=totals(maps, power_uncertainty),
        time=next(iter(panels.values())).time,
        evaluation="local" if is_local else "exact",
        gaps_as_seen=any(panel.gaps_as_seen for panel in panels.values()),
        skipped_photos=skipped,
        panels=panels,
    )
    variables = {str(name): data.variable for name, data in maps.items()}
    return result_dataset("flux", variables, maps.coords, findings.summary(), checks)


def _side_by_side(campaign_path: Path, results: dict[str, xr.Dataset]) -> xr.Dataset:
    """Return the panels' maps unrolled into one plane, with x counted from its middle."""
    z = next(iter(results.values()))["z"]
    parts = []
    width_so_far = 0.0
    for name, result in results.items():
        if len(result["z"]) != len(z) or not np.allclose(result["z"], z):
            raise InputError(
                f"{campaign_path}: panel '{name}' differs from the first in height_m or rows. Make"
                " them the same."
            )
        x = result["x"].values
        pitch = float(x[1] - x[0])
        from_left_edge = x - x[0] + pitch / 2 + width_so_far
        part = result.drop_dims("frame", errors="ignore")
        parts.append(part.assign_coords(z=z, x=from_left_edge, panel=("x", [name] * len(x))))
        width_so_far += len(x) * pitch

    joined = xr.concat(
        parts, "x", join="outer", data_vars="minimal", coords="minimal", compat="override"
    )
    from_middle = joined["x"].values - width_so_far / 2
    return joined.assign_coords(x=variable("x", from_middle, "m", "along the unrolled receiver"))


def _panel_checks(campaign_path: Path, panels: dict[str, PanelResult]) -> list[Check]:
    """Check that the panels are distinct measurements of one moment."""
    checks = []
    powers = [panel.totals.power_w for panel in panels.values()]
    repeated = tuple(
        name for name, panel in panels.items() if powers.count(panel.totals.power_w) > 1
    )
    if repeated:
        message = (
            f"{campaign_path.name}: the panels {listing(repeated)} have the very same power, so"
            " they rest on the same frames. Give each of [[flux.panels]] its own campaign."
        )
        checks.append(Check("panels-distinct", "doubt", message, repeated))
    else:
        checks.append(Check("panels-distinct", "passed", "Each panel has its own measurement."))

    times = [panel.time for panel in panels.values()]
    span = max(times) - min(times)
    if span > SAME_MOMENT:
        message = f"The panels were measured up to {span} apart; each shows its own moment."
        seconds = span.total_seconds()
        limit = SAME_MOMENT.seconds
        checks.append(Check("panel-times", "note", message, value=seconds, limit=limit, unit="s"))
    return checks
