"""The parts of a plan's report that every airborne method has: the route, the sorties, the checks and the briefing."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.drone.wpml import suits_dji
from skymetrology.errors import counted, listing
from skymetrology.files.layouts.fence import FENCE_MARGIN
from skymetrology.files.output import Columns
from skymetrology.findings.flight import Shift, SortieEntry
from skymetrology.optics.beams import POSITION_MARGIN
from skymetrology.plant.site import EARTH_RADIUS
from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.plans.autopilots import autopilot_rows
from skymetrology.reports.plans.captures import capture_rows, captures_section, duration_text
from skymetrology.reports.plans.route_map import route_map

WIND_LIMIT = 6  # m/s
HARMLESS_SHIFT = 0.3  # metres; about the margin that patterns have for tracking errors
SPOILT_BY_SHIFT = {"heliostat": "a meander misses the meeting point", "trough-shape": "a pass misses one rim"}
MOST_NAMED = 30  # groups in a sortie's row; a pass over a plant has hundreds


def plan_report(
    plan: FlightPlan,
    title: str,
    headlines: Sequence[tuple[str, str]],
    *,
    groups: Sequence[str | None],
    camera: str,
    operator: str,
    conditions: Section,
    predictions: Sequence[Section],
) -> Report:
    """Every flight plan's page, round the method's own parts.

    ``groups`` has each mirror's, if any; ``camera`` and ``operator`` are advice for the briefing.
    """
    flown, aloft = plan.flight, duration_text(plan.flight.flight_minutes)
    days = f", on {flown.days} days" if flown.days > 1 else ""
    flying = [(counted(len(plan.sorties), "sortie"), f"{aloft} in the air{days}")]
    flying.append((str(flown.photos), _pictures(plan)))
    sections = [
        Section("Route", [route_map(plan, groups)]),
        *captures_section(plan),
        *_days(plan),
        _sorties(plan),
        _briefing(plan, camera, operator),
        conditions,
        _safety_limits(plan),
        *predictions,
    ]
    return Report(title, plan.campaign.path.name, [*headlines, *flying], sections)


def _pictures(plan: FlightPlan) -> str:
    return {"stops": "photos", "moving": "photos used", "video": "frames used"}[plan.flight.capture]


def _measured(groups: Sequence[str]) -> str:
    return ", ".join(groups) if len(groups) <= MOST_NAMED else f"{len(groups)} groups"


def _days(plan: FlightPlan) -> list[Section]:
    """Who flies what, when and from where; nothing if that is one drone, one home and one day."""
    shifts = plan.flight.shifts
    if len(shifts) == 1:
        return []
    columns: Columns = {
        "day": [f"{date.fromisoformat(shift.day):%a %Y-%m-%d}" for shift in shifts],
        **_crew_columns(plan, shifts),
        "first take-off": [shift.start[11:16] for shift in shifts],
        "last landing": [shift.end[11:16] for shift in shifts],
        "sorties": [" to ".join(dict.fromkeys(shift.sorties[:1] + shift.sorties[-1:])) for shift in shifts],
        "in the air": [duration_text(shift.flight_minutes) for shift in shifts],
    }
    return [Section("Days", [Table(columns), "These are the local clocks' times."])]


def _crew_columns(plan: FlightPlan, rows: Sequence[Shift | SortieEntry]) -> dict[str, list[int]]:
    flight = plan.campaign.required_flight
    drones = {"drone": [row.drone for row in rows]} if flight.drones > 1 else {}
    return drones | ({"home": [row.home for row in rows]} if flight.more_homes_m else {})


def _sorties(plan: FlightPlan) -> Section:
    sorties = plan.flight.sorties
    columns: Columns = {
        "sortie": [sortie.file.removesuffix(".plan") for sortie in sorties],
        **_crew_columns(plan, sorties),
        "take-off": [sortie.start[:16].replace("T", " ") + " UTC" + sortie.start[19:] for sortie in sorties],
        "minutes": [sortie.minutes for sortie in sorties],
        "length [m]": [sortie.length_m for sortie in sorties],
        _pictures(plan): [sortie.photos for sortie in sorties],
        "return height [m]": [sortie.return_height_m for sortie in sorties],
        "measures": [_measured(sortie.groups) for sortie in sorties],
    }
    kmz = ", .kmz (DJI Pilot 2)" * suits_dji(plan.sorties)
    files = (
        f"Each sortie comes as .plan (QGroundControl, and the upload command), .waypoints (Mission Planner){kmz} and "
        ".litchi.csv. All fly the same route; routes.kml and routes.geojson show it on a map."
    )
    return Section("Sorties", [Table(columns, 1), files])


def _safety_limits(plan: FlightPlan) -> Section:
    flight, flown = plan.campaign.required_flight, plan.flight
    rows = [("height above home", f"{flown.highest_above_home_m} m", f"at most {flight.ceiling_m:g} m")]
    rows += [
        (f"distance from {name}", f"{distance} m", f"at least {flight.clearance_m:g} m")
        for name, distance in flown.closest_approach_m.items()
    ]
    if flown.closest_to_fence_m is not None:
        rows.append(("distance from the fence", f"{flown.closest_to_fence_m} m", f"at least {FENCE_MARGIN:g} m"))
    if (apart := flown.closest_between_drones_m) is not None:
        rows.append(("level distance between drones", f"{apart} m", f"at least {flight.separation_m:g} m"))
    highest = max(sortie.return_height for sortie in plan.sorties)
    rows.append(("failsafe's return height", f"{highest:g} m", f"at most {flight.ceiling_m:g} m"))
    usable = flight.battery_minutes * (1 - flight.battery_reserve)
    rows.append(("longest sortie", f"{max(s.minutes for s in flown.sorties)} min", f"at most {usable:g} min"))
    unchecked = {"a fence": flight.fence, "terrain": flight.terrain, "obstacles": plan.campaign.obstacles}
    mirrors = counted(len(plan.field), "mirror")
    text = f"Every leg was checked, take-off and landing included, against the layout's {mirrors}."
    text += (
        f" Reflected sunlight stays under {flight.max_suns:g} suns on the route and on a failsafe's way home, if the "
        f"mirrors stand as the briefing says and each sortie starts within {flown.start_tolerance_minutes:g} "
        "minutes of its time."
    )
    if "orientations.csv" in plan.tables:
        text += " The measured heliostats also keep that limit on the obstacles and the ground."
    if absent := [name for name, given in unchecked.items() if not given]:
        text += f" Not in the campaign, and so not checked: {', '.join(absent)}."
    return Section("Safety limits", [Table.of(("check", "planned", "limit"), rows), text])


def _briefing(plan: FlightPlan, camera: str, operator: str) -> Section:
    """What the pilot takes to the field on paper."""
    flight = plan.campaign.required_flight
    reserve = f"{100 * flight.battery_reserve:.0f} % left on landing"
    rows = {
        **_homes(plan),
        **_frame_check(plan),
        **_several_drones(plan),
        "Batteries": (
            f"{counted(len(plan.sorties), 'charge')}, each good for {flight.battery_minutes:g} minutes, with {reserve}."
        ),
        "Take-off": f"Within {plan.flight.start_tolerance_minutes:g} minutes of its time; otherwise plan again.",
        "Wind": f"Below {WIND_LIMIT} m/s; more shakes the mirrors, and the times assume none.",
        "Camera": f"Manual exposure of 1/{1 / flight.exposure_s:.0f} s or shorter, fixed focus, no dewarping. {camera}",
        **capture_rows(plan),
        "Plant operator": operator,
        "Sunlight": " ".join(plan.cleared.mirrors_assumed),
        "Failsafe": _failsafe(plan),
        **autopilot_rows(plan),
    }
    return Section("Briefing", [Table({"topic": list(rows), "what to do": list(rows.values())}, scrolls=False)])


def _homes(plan: FlightPlan) -> dict[str, str]:
    homes, site = plan.campaign.required_flight.homes, plan.campaign.site.build()
    places = ["{:.6f}, {:.6f}".format(*place) for place in site.to_geodetic(np.array(homes))]
    if len(homes) == 1:
        return {"Home": f"{places[0]}. Take off from there: every height is relative to home."}
    rows = {"Homes": "Take off from the sortie's own, and restart the aircraft there: every height is relative to it."}
    for number, place in enumerate(places, 1):
        own = [sortie for sortie in plan.sorties if sortie.home == number]
        drones = listing(map(str, sorted({sortie.drone for sortie in own})))
        use = f"{counted(len(own), 'sortie')} of drone {drones}" if own else "Not used: no mirror is nearest to it"
        rows[f"Home {number}"] = f"{place}. {use}."
    return rows


def _several_drones(plan: FlightPlan) -> dict[str, str]:
    if plan.flight.drones == 1:
        return {}
    text = (
        "Their routes and ways home lie apart, or else their times. So a late sortie, or one flown by hand, concerns "
        "every pilot: stay in radio contact. Keep each drone's pictures in a folder of their own, and process them "
        "with that drone's [camera]."
    )
    if "orientations.csv" in plan.tables:
        text += (
            " The drones take off together, in rounds. No heliostat may move until the last pilot has reported the "
            "landing, and nobody takes off until the operator reports that all groups of the round stand."
        )
    return {"Drones": text}


def _frame_check(plan: FlightPlan) -> dict[str, str]:
    """Processing finds a shift between the layout and GNSS, but the flight is over by then."""
    shift, spoilt = plan.campaign.site.origin_uncertainty_m, SPOILT_BY_SHIFT.get(plan.campaign.method)
    allowed = HARMLESS_SHIFT if spoilt else POSITION_MARGIN
    if shift < allowed:
        return {}
    return {
        "Check home first": (
            f"The layout may lie {shift:g} m off the drone's GNSS frame. Then {f'{spoilt}, and ' if spoilt else ''}the "
            "route may be that much nearer to beams and obstacles. Stand the drone on the spot that home_m names in "
            f"the layout, and read its position{' with an RTK fix' if spoilt else ''}. If that is more than "
            f"{allowed:g} m ({np.degrees(allowed / EARTH_RADIUS):.6f}°) from its place above, correct [site] "
            "latitude_deg and longitude_deg by the difference, and plan again."
        )
    }


def _failsafe(plan: FlightPlan) -> str:
    heights = {sortie.return_height for sortie in plan.sorties}
    height = f"{min(heights):g} m above home" if len(heights) == 1 else "the sortie's own, from the table above"
    return (
        f"Set the return height to {height}. A higher one is not safer: it may lead through a beam. The way home was "
        "checked from every point of the route: straight up to that height, level to above home, and down."
    )
