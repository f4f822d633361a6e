"""What a briefing says of the way of capturing: the camera's settings, and the other ways.

The ways are a stop for each photo, photos on the move, and video. A sortie is one flight on one
battery, and a run is a straight leg along which the camera takes pictures without stopping.
"""

import math

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.sections.aircraft import SHORTEST_MECHANICAL_EXPOSURE
from skymetrology.findings.flight import CaptureCost, CaptureRefused
from skymetrology.reports.page import Section, Table

# Longer flying times read better in hours, and larger sizes without a decimal.
MANY_MINUTES = 180
MANY_GIGABYTES = 10
# Assumed: a tube that reflects 4 % of 30 suns is so many times as bright as the sand round it.
GLOW_FACTOR = 4
_WAYS = {"stops": "a stop for each photo", "moving": "photos on the move", "video": "video"}


def duration_text(minutes: float) -> str:
    """Return a flying time in minutes or, if it is long, in hours."""
    return f"{minutes:.0f} min" if minutes < MANY_MINUTES else f"{minutes / 60:.1f} h"


def capture_rows(plan: FlightPlan) -> dict[str, str]:
    """Return the checklist's rows on storage, and on the video or the trigger if one is used."""
    flown, camera = plan.flight, plan.campaign.camera
    most = max(sortie.storage_gb for sortie in flown.sorties)
    each = f", and up to {_size_text(most)} for one sortie" if len(plan.sorties) > 1 else ""
    rows = {"Storage": f"About {_size_text(flown.storage_gb)}{each}."}
    if flown.capture == "video":
        if plan.campaign.required_flight.is_dji:
            telemetry = (
                "Choose the wide lens, and switch subtitles on. The mission starts and stops the"
                " recording."
            )
        else:
            telemetry = (
                "The autopilot must start and stop the recording, which a trigger wire cannot. Keep"
                " its log."
            )
        rows["Video"] = (
            f"Before the take-off, set the camera to video of {camera.width_px} ×"
            f" {camera.height_px} px at {camera.frame_rate_hz:g} frames a second, in normal colours"
            " (no HLG or D-Log), without zoom, and with electronic stabilisation off. If you"
            f" calibrate it, do so in this mode. {telemetry}"
        )
    elif flown.capture == "moving":
        spacing = min(run.spacing for sortie in plan.sorties for run in sortie.runs)
        rows["Trigger"] = (
            f"The mission fires the camera by distance, as often as every {spacing:.2f} m. Try that"
            " over open ground and count the photos: a slow card drops some, and an app may raise"
            " so short a distance."
        )
    return rows


def exposure_text(plan: FlightPlan) -> str:
    """Say between which ends the exposure must lie.

    A longer one blurs, and a shorter one may make the camera change to its rolling shutter.
    """
    campaign, flight = plan.campaign, plan.campaign.required_flight
    longest = flight.exposure_s
    shortest = None if flight.is_video else SHORTEST_MECHANICAL_EXPOSURE.get(flight.aircraft)
    if shortest is None:
        if flight.is_video:
            short_end = "Any shorter one will do, since a video's shutter always rolls."
        else:
            short_end = "Go no shorter than a mechanical shutter can, if the camera has one."
        text = f"Manual: {_fraction(longest)} at the longest, or the pictures blur. {short_end}"
    elif longest < shortest:
        text = (
            f"Manual: {_fraction(longest)} or shorter. Under {_fraction(shortest)} this camera uses"
            " its rolling electronic shutter, so give its [camera] readout_s."
        )
    else:
        text = (
            f"Manual, from {_fraction(longest)} to {_fraction(shortest)}. A longer one blurs, and a"
            " shorter one uses the rolling electronic shutter."
        )
    if not (campaign.method == "trough-shape" and campaign.is_tracking):
        return text
    # The tube of a tracking trough glows, and so does its image in the mirror, the band. That asks
    # for a shorter exposure, as far as the mechanical shutter can follow.
    shutter_limit = min(shortest or 0.0, longest)
    for_the_band = max(longest / GLOW_FACTOR, shutter_limit)
    return (
        f"{text} The tubes glow, so start at {_fraction(for_the_band)}, and set aperture and ISO"
        f" until the meter shows −{math.log2(GLOW_FACTOR):g} EV. If the bright band in the mirrors"
        " is still pure white, go darker."
    )


def _fraction(seconds: float) -> str:
    """Return an exposure time as a camera shows it, such as "1/500 s"."""
    return f"1/{1 / seconds:.0f} s" if seconds < 1 else f"{seconds:g} s"


def captures_section(plan: FlightPlan) -> list[Section]:
    """Return the section that compares the ways of capturing, or none if they were not compared."""
    ways = [way for way in plan.captures if isinstance(way, CaptureCost)]
    if not ways:
        return []
    rows = [_cells(way, is_planned=way.capture == plan.flight.capture) for way in ways]
    text = (
        "[flight] capture chooses between a stop for each photo, photos on the move, and video. The"
        " uncertainties are predictions; those on the move assume how much compression and rounded"
        " positions cost, so rehearse a part."
    )
    if any(way.is_estimate for way in ways):
        text += (
            " Figures with ≈ are scaled from a part of the field, and may be a third off. Plan that"
            " way to be sure."
        )
    problems = [
        f"With {_WAYS[way.capture]} there is no plan. {way.problem}"
        for way in plan.captures
        if isinstance(way, CaptureRefused)
    ]
    table = Table({heading: [row[heading] for row in rows] for heading in rows[0]})
    return [Section("Time against accuracy", [table, text, *problems])]


def _cells(way: CaptureCost, is_planned: bool) -> dict[str, str]:
    """Return the comparison's row for one way of capturing, by heading."""
    about = "≈ " if way.is_estimate else ""
    return {
        "capture": f"{way.capture} (this plan)" if is_planned else way.capture,
        "in the air": about + duration_text(way.flight_minutes),
        "sorties": f"{about}{way.sorties}",
        "uncertainty": f"{about}{way.uncertainty_mrad:.2f} mrad",
        "storage": about + _size_text(way.storage_gb),
        "picture": "{} × {} px".format(*way.picture_px),
    }


def _size_text(gigabytes: float) -> str:
    """Return a size of storage, which is never shown as zero."""
    if gigabytes >= MANY_GIGABYTES:
        return f"{gigabytes:.0f} GB"
    return f"{max(gigabytes, 0.1):.1f} GB"
