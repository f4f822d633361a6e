"""The last checks of a trough result: whether it bears its campaign out, and what it cannot tell.

Every check works from the figures of modules and panels, since a plant's maps are on disk.

The campaign is the user's description of the plant and the flight, and the layout is its table of
the modules. The band is the absorber tube's image in the mirror, and a sweep is one passage of it
over a module.
"""

from collections.abc import Iterator, Sequence
from functools import partial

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

# A tracking deviation that is less sure than this earns a note. That is as large as the slope
# errors of a typical mirror.
LOOSE_TRACKING_MRAD = 2.0
# A module of which a smaller share was measured earns a note. Gaps, supports and the tube's ends
# cost up to a tenth.
THIN_SHARE = 0.8
# If a larger share of the swept mirror gave no slopes, the collector is doubted. Glare and clouds
# cost less.
LOST_SHARE = 0.5
# The ends of a module whose axis were so far askew would miss its neighbours' by 0.1 m.
ASKEW_MRAD = 15.0


def examine(
    result: xr.Dataset, campaign: FlightCampaign, of_elevations: Sequence[Check]
) -> list[Check]:
    """Return the checks of the campaign's [trough] section and layout, and the plant's defects.

    ``of_elevations`` are the checks of how the modules stood, which take their place among the
    others. Defects are named only if the collector's dimensions are not in doubt.
    """
    design = campaign.required_trough
    trough = design.build()
    findings = TroughResult.of(result)
    band_found = _band_found_checks(result, findings)
    of_collector = [
        supports_check(trough),
        outline_size_check(findings.trust),
        *panel_edge_checks(result),
        *band_found,
        *focal_length_checks(result, trough),
        *given_offset_checks(result, trough, design.evaluation.absorber_offset_m),
    ]
    # Where the band was mostly lost, the edges that remain are false, and its width means nothing.
    of_band = []
    if verdict_of(band_found) == "good":
        of_band = band_width_checks(result, trough, campaign.camera.fx_px)
    of_layout = [*of_elevations, *_axis_checks(result, layout_name(campaign))]
    checks = [*of_collector, *of_band, *of_layout, *_limitation_notes(result, findings)]

    of_diameter = [check for check in of_band if check.code == "absorber-diameter"]
    # A nested `recording` shares the job's list, so this holds the checks that were made while the
    # input files were read.
    with recording() as of_readers:
        of_length = [check for check in of_readers if check.code == "module-length"]
    if verdict_of([*of_collector, *of_diameter, *of_length]) != "good":
        message = (
            "No defects of panels and tubes are named while the collector's dimensions are in"
            " doubt."
        )
        return [*checks, Check("defects-withheld", "note", message)]
    tolerance = design.evaluation.absorber_tolerance_m
    return [*checks, *missing_panels(result), *shape_defects(result, tolerance)]


def layout_name(campaign: FlightCampaign) -> str:
    """Return the name of the table or section in which the modules are listed, for a message."""
    layout = campaign.required_trough.layout
    return layout.name if layout else "[trough.field]"


def _band_found_checks(result: xr.Dataset, findings: TroughResult) -> list[Check]:
    """Doubt the collector if much of the swept mirror gave no slopes.

    On a collector that is not the campaign's, the absorber's image is not where it is looked for.
    """
    without_band = [
        name for name, reason in findings.not_measured.items() if reason == BAND_NOT_FOUND
    ]
    swept_modules = findings.measured + len(without_band)
    if not swept_modules:
        return []
    share = float(result["measured_share"].values.sum() / swept_modules)
    answer = partial(Check, "band-found", value=100 * share, limit=100 * (1 - LOST_SHARE), unit="%")
    shown = (
        f"The absorber's image gave slopes on {100 * share:.0f} % of the modules that it should"
        " have swept"
    )
    if share >= 1 - LOST_SHARE:
        return [answer("passed", f"{shown}.")]
    message = (
        f"{shown}. Check [trough] absorber_diameter_m, focal_length_m and the panels' sizes, and"
        " the layout's elevation_deg. If they are right, the passes were too short or the photos"
        " are badly exposed."
    )
    return [answer("doubt", message, tuple(without_band))]


def _axis_checks(result: xr.Dataset, layout: str) -> list[Check]:
    """Check the layout's axis_azimuth_deg against the bearings that the outlines show."""
    angles_mrad = np.abs(result["axis_deviation"].values)
    if not np.isfinite(angles_mrad).any():
        return []
    largest, limit = np.degrees([np.nanmax(angles_mrad) / 1e3, ASKEW_MRAD / 1e3])
    answer = partial(Check, "axis-azimuth", value=largest, limit=limit, unit="deg")
    askew = tuple(result["module"].values[angles_mrad > ASKEW_MRAD])
    if not askew:
        return [answer("passed", "The modules' axes run as listed.")]
    message = (
        f"{layout}: the axes of {listing(askew)} run up to {largest:.1f}° from axis_azimuth_deg."
        " The bearings that were found have been used. Give them from true north, not from a map's"
        " or a compass's."
    )
    return [answer("doubt", message, askew)]


def _limitation_notes(result: xr.Dataset, findings: TroughResult) -> Iterator[Check]:
    """Yield notes on what the photos could not tell."""
    ids = result["module"].values
    if findings.combined_deviation:
        message = (
            f"The tube of {listing(findings.combined_deviation)} was not located, which takes a"
            " tube that does not glow, and oblique photos from near by. Their maps show the"
            " combined deviation of mirror and absorber, not the mirror's shape alone."
        )
        yield Check("combined-deviation", "note", message, tuple(findings.combined_deviation))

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
        yield Check("thin-coverage", "note", message, thin, value=least, limit=limit, unit="%")

    sigmas = result["tracking_deviation_uncertainty"].values
    loose = tuple(ids[sigmas > LOOSE_TRACKING_MRAD])
    if loose:
        is_tracking = "pointing_error" in result
        if is_tracking:
            remedy = "Calibrate the camera, or fly both before and after noon."
        else:
            remedy = "Turn the camera by 180° on every other pass, or fly a detail pass."
        message = (
            f"The photos have too little parallax to find the tracking of {listing(loose)} within "
            f"{LOOSE_TRACKING_MRAD:g} mrad. {remedy}"
        )
        yield Check(
            "loose-tracking",
            "note",
            message,
            subjects=loose,
            value=np.nanmax(sigmas),
            limit=LOOSE_TRACKING_MRAD,
            unit="mrad",
        )
