"""Flux on a tube receiver, from its own reflection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, listing
from skymetrology.files.calibrations import calibration_content, read_calibration
from skymetrology.files.campaign import FluxCampaign, needed, panel_campaigns
from skymetrology.files.frames import Frame, FrameReader, read_frames, with_role
from skymetrology.files.output import to_json
from skymetrology.files.results import result_dataset, summary_of, variable
from skymetrology.numeric import Array, finite_mean, robust_spread
from skymetrology.optics.tube_backs import tube_back_share
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.artefacts import KINDS, RIM, TUBE, cell_means
from skymetrology.processor.flux.calibrate import Calibration, Scan
from skymetrology.processor.flux.rectify import Panel

LAMP_UNCERTAINTY = 0.004  # of a group's lamp strength and DNI scaling together
LOCAL_UNCERTAINTY = 0.2  # of a group's level where the "local" evaluation discards it; published levels differ by this
TRACED_SECTIONS = 12


def process(campaign: FluxCampaign, workers: int | None) -> xr.Dataset:
    if campaign.flux.panels:
        return _unrolled({name: process(one, workers) for name, one in panel_campaigns(campaign).items()})
    options, receiver = campaign.flux, needed(campaign, campaign.receiver, "[receiver]").build()
    table = needed(campaign, options.frames, "[flux] frames")
    frames = read_frames(table, campaign.site.timezone)
    reader = FrameReader(needed(campaign, campaign.camera, "[camera]"), with_role(frames, "dark"))
    scan, operation = Scan(campaign, receiver, table, frames, reader, workers), with_role(frames, "operation")
    calibration = _earlier(campaign, receiver, operation) if options.calibration else scan.calibrate()

    by_group = np.array(list(calibration.flux.values()), float)
    shares = _shares(campaign, list(calibration.flux), by_group)
    later = _operation(calibration, receiver, reader, operation, shares, scan)
    time = calibration.time
    if options.calibration:
        by_group, time = shares * later[0], operation[0].time
    flux, rows = by_group.sum(0), by_group.shape[1]
    level = LOCAL_UNCERTAINTY if options.evaluation == "local" else LAMP_UNCERTAINTY
    scale = float(np.hypot(calibration.k_uncertainty, options.radiometer_uncertainty))
    sigma = np.sqrt((scale**2 + _cell_noise(flux) ** 2) * flux**2 + level**2 * (by_group**2).sum(0))
    gaps = np.array(calibration.gaps_m, float)
    backs = _tube_back_shares(campaign, receiver, list(calibration.flux), np.array(calibration.borders_m), gaps)
    artefacts = _artefacts(calibration, rows, receiver)
    variables = {
        "flux": variable("z x", flux, "W/m2", "concentrated flux incident on the receiver plane"),
        "flux_uncertainty": variable("z x", sigma, "W/m2", "of flux"),
        "group_flux": variable("group z x", by_group, "W/m2", "each group's part of flux"),
        "reflectance": variable("group z x", np.array(list(calibration.reflectance.values()), float), "1", "relative"),
        "tube_back_flux": variable("z x", np.tensordot(backs, by_group, 1), "W/m2", "absorbed on the tube backs"),
        "gap_width": variable(
            "z x", 1e3 * np.pad(gaps, ((0, 0), (0, 1)), constant_values=np.nan), "mm", "to the tube on the right"
        ),
        "artefact": variable(
            "z x",
            artefacts.max((1, 3)),
            "1",
            "the cell's worst: " + ", ".join(f"{n} {kind}" for n, kind in enumerate(KINDS)),
        ),
        "artefact_share": variable("z x", (artefacts > RIM).mean((1, 3)), "1", "of the cell"),
        "cell_area": variable(
            "x", np.full(receiver.tubes, receiver.pitch * receiver.height / rows), "m2", "on the plane"
        ),
    }
    coordinates: dict[str, Any] = {
        "x": variable("x", receiver.x, "m", "tube"),
        "z": variable("z", receiver.z(rows), "m", "row"),
        "group": list(calibration.flux),
    }
    if operation:
        variables["operation_flux"] = variable("frame z x", later, "W/m2", "flux in each operation frame")
        coordinates["frame"] = [frame.path.name for frame in operation]
    summary = _figures(variables, coordinates, scale) | {
        "time": time,
        "evaluation": options.evaluation,
        "k_w_m2_s_per_count": calibration.k,
        "k_by_radiometer": calibration.k_by_radiometer,
        "tube_back_share": dict(zip(calibration.flux, backs, strict=True)),
        "overexposed_share": scan.overexposed,
        "gaps_as_seen": not reader.camera.position_m,
        "warnings": scan.warnings,
        "skipped_photos": scan.skipped,
    }
    result = result_dataset("flux", variables, coordinates, summary)
    return result.assign_attrs(calibration=to_json(calibration_content("flux", calibration), compact=True))


def _earlier(campaign: FluxCampaign, receiver: Receiver, operation: list[Frame]) -> Calibration:
    path, camera = (
        needed(campaign, campaign.flux.calibration, "[flux] calibration"),
        needed(campaign, campaign.camera, "[camera]"),
    )
    calibration = read_calibration(path, "flux", Calibration)
    if (
        calibration.size_px != (camera.width_px, camera.height_px)
        or len(calibration.borders_m[0]) != receiver.tubes + 1
    ):
        raise InputError(f"{path}: it is of another camera or another number of tubes. Name this panel's calibration.")
    if not operation:
        raise InputError(f"{campaign.flux.frames}: there is no operation frame to evaluate with {path.name}. Add one.")
    return calibration


def _artefacts(calibration: Calibration, rows: int, receiver: Receiver) -> Array:
    digits = np.frombuffer("".join(calibration.artefacts).encode(), np.int8) - ord("0")
    return np.asarray(digits.reshape(rows, len(calibration.artefacts) // rows, receiver.tubes, -1))


def _shares(campaign: FluxCampaign, names: list[str], by_group: Array) -> Array:
    """Each group's share of the flux in each cell of an operation frame."""
    given = {group.name: group.share for group in campaign.flux.groups if group.share is not None}
    if given and (set(given) != set(names) or abs(sum(given.values()) - 1) > 0.01):
        raise InputError(
            f"{campaign.path}: [[flux.groups]] share must be given for exactly {listing(names)}, and add up to 1."
        )
    shares = (
        np.array([given[name] for name in names])[:, None, None] + 0 * by_group if given else np.maximum(by_group, 0)
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(shares / shares.sum(0))


def _operation(
    calibration: Calibration,
    receiver: Receiver,
    reader: FrameReader,
    frames: Sequence[Frame],
    shares: Array,
    scan: Scan,
) -> Array:
    """E = K g / Σ x A. That is exact here, because the shares x are of the flux and not of the grey value."""
    panel = Panel(receiver, np.array(calibration.corners_px), np.array(calibration.borders_m))
    mask, window = _artefacts(calibration, len(panel.borders), receiver) == TUBE, panel.window
    pattern = np.broadcast_to(np.array(calibration.pattern, float)[:, None], mask.shape)
    reflectance, maps = (shares * np.array(list(calibration.reflectance.values()), float)).sum(0), []
    for frame in frames:
        light = reader.read(frame, window)
        drifted = panel.matched(light, window, pattern, mask)
        maps.append(
            calibration.k
            * (cell_means(drifted.resample(light, window), mask) - np.array(calibration.ambient, float))
            / reflectance
        )
        if lost := int((np.isnan(maps[-1]) & np.isfinite(reflectance)).sum()):
            scan.warnings.append(
                f"{frame.path.name} is saturated in {lost} cells, which are not measured. Expose shorter."
            )
    return np.array(maps)


def _cell_noise(flux: Array) -> float:
    """Relative. A flux spot is smooth from tube to tube, so what a third difference leaves is error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        rough = np.diff(np.log(flux), min(3, flux.shape[1] - 1), axis=1) / np.sqrt(20)
    return float(np.nan_to_num(robust_spread(rough[np.isfinite(rough)])))


def _tube_back_shares(
    campaign: FluxCampaign, receiver: Receiver, names: list[str], borders: Array, gaps: Array
) -> Array:
    """By group: the given share, or else the traced one, or else NaN."""
    design, groups = (
        needed(campaign, campaign.receiver, "[receiver]"),
        {group.name: group for group in campaign.flux.groups},
    )
    spare = receiver.pitch - 2 * receiver.radius
    sections = gaps[np.linspace(0, len(gaps) - 1, TRACED_SECTIONS).astype(int)]
    # A gap that the camera cannot see is narrow: the unseen ones share what the panel's width leaves.
    unseen = (spare * gaps.shape[1] - np.nansum(sections, 1, keepdims=True)) / np.maximum(
        np.isnan(sections).sum(1, keepdims=True), 1
    )
    x = np.pad(
        np.cumsum(np.where(np.isnan(sections), np.clip(unseen, 0, spare), sections) + 2 * receiver.radius, 1),
        ((0, 0), (1, 0)),
    )
    # The camera cannot see depth. Tubes bend as much that way as sideways.
    bending = np.sqrt(2) * float(np.std(borders - borders.mean(0)))
    centres = np.stack([x, np.random.default_rng(0).normal(0, bending, x.shape)], -1)
    shares = np.full(len(names), np.nan)
    for number, group in enumerate(map(groups.get, names)):
        if group and group.tube_back_share is not None:
            shares[number] = group.tube_back_share
        elif group and group.azimuth_deg is not None and receiver.shield_distance:
            reflectances = design.tube_reflectance, design.shield_reflectance
            shares[number] = tube_back_share(
                centres, receiver.radius, receiver.shield_distance, np.radians(group.azimuth_deg), *reflectances
            )
    return shares


def _figures(variables: Any, coordinates: Any, scale_uncertainty: float) -> dict[str, Any]:
    flux, area = variables["flux"].values, variables["cell_area"].values
    power, x, z = np.nan_to_num(flux) * area, coordinates["x"].values, coordinates["z"].values
    backs = variables["tube_back_flux"].values * area
    return {
        "measured_share": float(np.isfinite(flux).mean()),
        "power_w": float(power.sum()),
        "power_uncertainty_w": float(power.sum() * np.hypot(scale_uncertainty, LAMP_UNCERTAINTY)),
        "mean_flux_w_m2": float(finite_mean(flux)),
        "peak_flux_w_m2": float(np.fmax.reduce(flux.ravel())),
        "centroid_m": {"x": float(power.sum(0) @ x / power.sum()), "z": float(power.sum(1) @ z / power.sum())},
        "tube_back_power_w": float(np.nansum(backs)) if np.isfinite(backs).any() else None,
    }


def _unrolled(panels: dict[str, xr.Dataset]) -> xr.Dataset:
    """The panels side by side, on the first one's rows, with x running on from panel to panel."""
    parts, edge, first = [], 0.0, next(iter(panels.values()))
    for name, result in panels.items():
        x, pitch = result["x"].values, float(np.diff(result["x"])[0])
        part = result.drop_dims("frame", errors="ignore").assign_coords(
            x=x - x[0] + pitch / 2 + edge, panel=("x", [name] * len(x))
        )
        part["cell_area"] = part["cell_area"] * float(np.diff(first["z"])[0] / np.diff(result["z"])[0])
        parts.append(part.reindex(z=first["z"], method="nearest", tolerance=float(np.diff(result["z"])[0])))
        edge += len(x) * pitch
    joined = xr.concat(parts, "x", join="outer", data_vars="minimal", coords="minimal", compat="override")
    joined = joined.assign_coords(x=variable("x", joined["x"].values - edge / 2, "m", "along the unrolled receiver"))
    own = {name: summary_of(result) for name, result in panels.items()}
    scale = max(one["power_uncertainty_w"] / one["power_w"] for one in own.values())
    summary = own[next(iter(own))] | _figures(joined, joined, scale) | {"panels": own}
    summary["warnings"] = [f"{name}: {text}" for name, one in own.items() for text in one["warnings"]]
    for key in ("skipped_photos", "k_by_radiometer", "overexposed_share", "tube_back_share"):
        summary[key] = {f"{name}: {inner}": value for name, one in own.items() for inner, value in one[key].items()}
    return result_dataset(
        "flux", {str(name): data.variable for name, data in joined.data_vars.items()}, joined.coords, summary
    )
