"""Whether a finished trough shape result bears its campaign out, and what it cannot tell.

Every check works from the figures of modules and panels, since a plant's maps are on disk.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from skymetrology.checks import Check, recording, verdict_of
from skymetrology.errors import listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.findings.trough_shape import BAND_NOT_FOUND, TroughResult
from skymetrology.processor.trough_shape.defects import missing_panels, shape_defects
from skymetrology.processor.trough_shape.dimensions import (
    band_width_checks,
    focal_length_checks,
    given_offset_checks,
    outline_size_check,
    panel_edge_checks,
    supports_check,
)

LOOSE_TRACKING_MRAD = 2.0  # as large as the slope errors of a typical mirror
THIN_SHARE = 0.8  # of a module's mirror; gaps, supports and the tube's ends cost up to a tenth
LOST_SHARE = (
    0.5  # of the mirror that was swept; glare and clouds cost less, and a wrong collector more
)
ASKEW_MRAD = 15.0  # of a module's axis; its ends would miss its neighbours' by 0.1 m


def examine(
    result: xr.Dataset, campaign: FlightCampaign, of_elevations: Sequence[Check]
) -> list[Check]:
    """Return the checks of the campaign's [trough] section and of its layout, and the plant's defects.

    ``of_elevations`` are the checks of how the modules stood, which take their place among the others.
    """
    design = campaign.required_trough
    trough, findings = design.build(), TroughResult.of(result)
    layout = layout_name(campaign)
    band_found = _band_found(result, findings)
    of_collector = [
        supports_check(trough),
        outline_size_check(findings.trust),
        *panel_edge_checks(result),
        *band_found,
        *focal_length_checks(result, trough),
        *given_offset_checks(result, trough, design.evaluation.absorber_offset_m),
    ]
    # Where the band was mostly lost, the edges that remain are false ones, and their distance means nothing.
    of_band = (
        band_width_checks(result, trough, campaign.camera.fx_px)
        if verdict_of(band_found) == "good"
        else []
    )
    of_layout = [*of_elevations, *_axes(result, layout)]
    checks = [*of_collector, *of_band, *of_layout, *_limitations(result, findings)]

    diameter = [check for check in of_band if check.code == "absorber-diameter"]
    with recording() as of_readers:
        spacing = [check for check in of_readers if check.code == "module-length"]
    if verdict_of([*of_collector, *diameter, *spacing]) == "good":
        return [
            *checks,
            *missing_panels(result),
            *shape_defects(result, design.evaluation.absorber_tolerance_m),
        ]
    message = (
        "No defects of panels and tubes are named while the collector's dimensions are in doubt."
    )
    return [*checks, Check("defects-withheld", "note", message)]


def layout_name(campaign: FlightCampaign) -> str:
    """Return where the modules are listed, for a message."""
    layout = campaign.required_trough.layout
    return layout.name if layout else "[trough.field]"


def _band_found(result: xr.Dataset, findings: TroughResult) -> list[Check]:
    """On a collector that is not the campaign's, the absorber's image is not where it is looked for."""
    shares = result["measured_share"].values
    without_band = [
        name for name, reason in findings.not_measured.items() if reason == BAND_NOT_FOUND
    ]
    swept = findings.measured + len(without_band)
    if not swept:
        return []
    found = float(shares.sum() / swept)
    figures = 100 * found, 100 * (1 - LOST_SHARE), "%"
    shown = (
        f"The absorber's image gave slopes on {100 * found:.0f} % of the modules that it should"
        " have swept"
    )
    if found >= 1 - LOST_SHARE:
        return [Check("band-found", "passed", f"{shown}.", (), *figures)]
    message = (
        f"{shown}. Check [trough] absorber_diameter_m, focal_length_m and the panels' sizes, and"
        " the layout's elevation_deg. If they are right, the passes were too short or the photos"
        " are badly exposed."
    )
    return [Check("band-found", "doubt", message, tuple(without_band), *figures)]


def _axes(result: xr.Dataset, layout: str) -> list[Check]:
    angles = np.abs(result["axis_deviation"].values)
    if not np.isfinite(angles).any():
        return []
    largest, limit = np.degrees([np.nanmax(angles) / 1e3, ASKEW_MRAD / 1e3])
    askew = tuple(result["module"].values[angles > ASKEW_MRAD])
    if not askew:
        return [
            Check(
                "axis-azimuth",
                "passed",
                "The modules' axes run as listed.",
                (),
                largest,
                limit,
                "deg",
            )
        ]
    message = (
        f"{layout}: the axes of {listing(askew)} run up to {largest:.1f}° from axis_azimuth_deg."
        " The bearings that were found have been used. Give them from true north, not from a map's"
        " or a compass's."
    )
    return [Check("axis-azimuth", "doubt", message, askew, largest, limit, "deg")]


def _limitations(result: xr.Dataset, findings: TroughResult) -> list[Check]:
    """Return notes on what the photos could not tell."""
    ids, notes = result["module"].values, []
    if findings.combined_deviation:
        message = (
            f"The tube of {listing(findings.combined_deviation)} was not located, which takes a"
            " tube that does not glow, and oblique photos from near by. Their maps show the"
            " combined deviation of mirror and absorber, not the mirror's shape alone."
        )
        notes.append(
            Check("combined-deviation", "note", message, tuple(findings.combined_deviation))
        )

    shares = result["measured_share"].values
    is_thin = (shares > 0) & (shares < THIN_SHARE)
    if is_thin.any():
        thin = tuple(ids[is_thin])
        least = 100 * shares[is_thin].min()
        limit = 100 * THIN_SHARE
        message = (
            f"Less than {limit:.0f} % of {listing(thin)} was measured; the figures hold only for"
            " that."
        )
        notes.append(Check("thin-coverage", "note", message, thin, least, limit, "%"))

    sigmas = result["tracking_deviation_uncertainty"].values
    loose = tuple(ids[sigmas > LOOSE_TRACKING_MRAD])
    if loose:
        remedy = "Turn the camera by 180° on every other pass, or fly a detail pass."
        if "pointing_error" in result:
            remedy = "Calibrate the camera, or fly both before and after noon."
        message = (
            f"The photos have too little parallax to find the tracking of {listing(loose)} within "
            f"{LOOSE_TRACKING_MRAD:g} mrad. {remedy}"
        )
        notes.append(
            Check(
                "loose-tracking",
                "note",
                message,
                loose,
                np.nanmax(sigmas),
                LOOSE_TRACKING_MRAD,
                "mrad",
            )
        )
    return notes
