"""The checklist with which a flight's briefing opens: what the pilot does, in that order.

A sortie is one flight on one battery, from a take-off point that is called its home. A failsafe is
the aircraft's automatic return there.
"""

from collections.abc import Sequence

import numpy as np

from skymetrology.drone.plan import FlightPlan, Sortie
from skymetrology.errors import counted
from skymetrology.optics.beams import POSITION_MARGIN
from skymetrology.plant.site import EARTH_RADIUS
from skymetrology.reports.page import Checklist
from skymetrology.reports.plans.autopilots import autopilot_rows, loading_row
from skymetrology.reports.plans.captures import capture_rows, exposure_text

# Metres per second. More wind shakes the mirrors.
WIND_LIMIT = 6
# Metres of the layout's shift against GNSS: about the margin that patterns have for tracking
# errors.
HARMLESS_SHIFT = 0.3
# What a larger shift does to each method that needs its pictures in the right place.
SPOILT_BY_SHIFT = {
    "heliostat": "a meander misses the meeting point",
    "trough-shape": "a pass misses one rim",
}


def checklist(plan: FlightPlan, printed: Sequence[Sortie], camera: str, if_late: str) -> Checklist:
    """Return the pilot's steps, for the campaign's aircraft alone.

    ``printed`` are the sorties that stand on the same paper. ``camera`` and ``if_late`` are the
    method's advice on the camera and on a late start.
    """
    flight = plan.campaign.required_flight
    charges = counted(len(plan.sorties), "charge")
    endurance = f"{flight.battery_minutes:g} minutes"
    reserve = f"{100 * flight.battery_reserve:.0f} % left on landing"
    tolerance = f"{plan.flight.start_tolerance_minutes:g} minutes"
    rows = {
        "Missions": loading_row(plan),
        "Batteries": f"{charges}, each good for {endurance}, with {reserve}.",
        **capture_rows(plan),
        "Camera": f"Fixed focus, no dewarping. {camera}",
        "Exposure": exposure_text(plan),
        "Failsafe": _failsafe(plan),
        **autopilot_rows(plan),
        "Home": _homes(plan, printed),
        **_frame_check(plan),
        **_several_drones(plan),
        "Sunlight": " ".join(plan.cleared.mirrors_assumed),
        "Wind": f"Below {WIND_LIMIT} m/s; more shakes the mirrors, and the times assume none.",
        "Take-off": f"Within {tolerance} of its time; otherwise plan again. {if_late}".strip(),
    }
    return Checklist(rows)


def _homes(plan: FlightPlan, printed: Sequence[Sortie]) -> str:
    """Say where the printed sorties take off, in latitude and longitude."""
    homes = plan.campaign.required_flight.homes
    site = plan.campaign.site.build()
    places = [
        f"{latitude:.6f}, {longitude:.6f}"
        for latitude, longitude, _ in site.to_geodetic(np.array(homes))
    ]
    if len(homes) == 1:
        return f"{places[0]}. Take off from there: every height is relative to home."
    used = sorted({sortie.home for sortie in printed})
    listed = " ".join(f"Home {number}: {places[number - 1]}." for number in used)
    return (
        f"{listed} Take off from the sortie's own, and restart the aircraft there: every height is"
        " relative to it."
    )


def _several_drones(plan: FlightPlan) -> dict[str, str]:
    """Return the row on flying several drones at once, or none for a single one."""
    if plan.flight.drones == 1:
        return {}
    text = (
        "Their routes and ways home lie apart, or else their times. So a late sortie, or one flown"
        " by hand, concerns every pilot: stay in radio contact. Keep each drone's pictures in a"
        " folder of their own, and process them with that drone's [camera]."
    )
    if "orientations.csv" in plan.tables:
        text += (
            " The drones take off together, in rounds. No heliostat may move until the last pilot"
            " has reported the landing, and nobody takes off until the operator reports that all"
            " groups of the round stand."
        )
    return {"Drones": text}


def _frame_check(plan: FlightPlan) -> dict[str, str]:
    """Return the row on checking home's position, or none if the layout is placed well enough.

    Processing finds a shift between the layout and GNSS too, but the flight is over by then.
    """
    shift = plan.campaign.site.origin_uncertainty_m
    spoilt = SPOILT_BY_SHIFT.get(plan.campaign.method)
    allowed = HARMLESS_SHIFT if spoilt else POSITION_MARGIN
    if shift < allowed:
        return {}
    fix = " with an RTK fix" if spoilt else ""
    harm = f"{spoilt}, and " if spoilt else ""
    return {
        "Check home": (
            "Stand the drone on the spot that home_m names in the layout, and read its"
            f" position{fix}. If that is more than {allowed:g} m"
            f" ({np.degrees(allowed / EARTH_RADIUS):.6f}°) from its place above, correct [site]"
            " latitude_deg and longitude_deg by the difference, and plan again. A drawing, or a"
            " layout in map coordinates, does not move with them: shift it by as much. The layout"
            " may lie"
            f" {shift:g} m off. Then {harm}the route may be that much nearer to beams and"
            " obstacles."
        )
    }


def _failsafe(plan: FlightPlan) -> str:
    """Say which return height to set, and which way home was checked."""
    heights = {sortie.return_height for sortie in plan.sorties}
    height = (
        f"{min(heights):g} m above home"
        if len(heights) == 1
        else "the sortie's own, from the table of sorties"
    )
    return (
        f"Set the return height to {height}. A higher one is not safer: it may lead through a beam."
        " The way home was checked from every point of the route: straight up to that height,"
        " level to above home, and down."
    )
