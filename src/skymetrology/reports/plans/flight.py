"""The parts of a plan's report that every airborne method has.

It opens with what the crew takes to the field on two pages: the checklist, the sorties, the control
room's part and the route. The rest is for the screen.
"""

from collections.abc import Mapping, Sequence
from datetime import date

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import counted
from skymetrology.files.layouts.fence import FENCE_MARGIN
from skymetrology.files.output import Columns
from skymetrology.findings.flight import Shift, SortieEntry
from skymetrology.reports.page import Report, Section, Table
from skymetrology.reports.plans.autopilots import aircraft_name
from skymetrology.reports.plans.captures import captures_section, duration_text
from skymetrology.reports.plans.checklist import checklist
from skymetrology.reports.plans.route_map import route_map

MOST_NAMED = 8  # groups in a sortie's row, which is to fit one line
MOST_PRINTED = 16  # sorties, about a long day's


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
    if_late: str = "",
    measures: Mapping[str, str] | None = None,
) -> Report:
    """Every flight plan's page, round the method's own parts.

    ``groups`` has each mirror's, if any. ``camera``, ``operator`` and ``if_late`` are advice for the
    briefing. ``measures`` says by a sortie's name what it measures, where its groups would not.
    """
    flown, aloft = plan.flight, duration_text(plan.flight.flight_minutes)
    days = f", on {flown.days} days" if flown.days > 1 else ""
    flying = [(counted(len(plan.sorties), "sortie"), f"{aloft} in the air{days}")]
    flying.append((str(flown.photos), _pictures(plan)))

    # The first to fly, since the sorties are numbered home by home.
    by_time = sorted(range(len(plan.sorties)), key=lambda number: plan.sorties[number].take_off)
    printed = sorted(by_time[:MOST_PRINTED])
    first_sorties = _sorties(plan, [flown.sorties[number] for number in printed], measures)
    steps = checklist(plan, [plan.sorties[number] for number in printed], camera, if_late)
    has_more = len(printed) < len(plan.sorties)
    more = (
        f"These are the first of {len(plan.sorties)}. sorties.csv lists all, with their homes and"
        " return heights."
    )
    on_paper = [
        Section(f"Checklist for {aircraft_name(plan)}", [steps]),
        Section("Sorties", [first_sorties, more] if has_more else [first_sorties]),
        Section(
            "On the ground" if plan.campaign.method == "soiling" else "For the control room",
            [operator],
        ),
        Section("Route", [route_map(plan, groups)]),
    ]
    on_screen = [
        conditions,
        *captures_section(plan),
        *_days(plan),
        *([Section("All sorties", [_sorties(plan, flown.sorties, measures)])] if has_more else []),
        _safety_limits(plan),
        *predictions,
    ]
    sections = [*on_paper, *on_screen]
    return Report(
        title,
        plan.campaign.path.name,
        [*headlines, *flying],
        sections,
        printed_sections=len(on_paper),
    )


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
        "sorties": [
            " to ".join(dict.fromkeys(shift.sorties[:1] + shift.sorties[-1:])) for shift in shifts
        ],
        "in the air": [duration_text(shift.flight_minutes) for shift in shifts],
    }
    return [Section("Days", [Table(columns), "These are the local clocks' times."])]


def _crew_columns(plan: FlightPlan, rows: Sequence[Shift | SortieEntry]) -> dict[str, list[int]]:
    flight = plan.campaign.required_flight
    drones = {"drone": [row.drone for row in rows]} if flight.drones > 1 else {}
    return drones | ({"home": [row.home for row in rows]} if flight.more_homes_m else {})


def _sorties(
    plan: FlightPlan, sorties: Sequence[SortieEntry], measures: Mapping[str, str] | None
) -> Table:
    names = [sortie.file.removesuffix(".plan") for sortie in sorties]
    offset = sorties[0].start[19:]  # all keep that of the first take-off
    columns: Columns = {
        "sortie": names,
        **_crew_columns(plan, sorties),
        f"take-off [UTC{offset}]": [sortie.start[:16].replace("T", " ") for sortie in sorties],
        "minutes": [sortie.minutes for sortie in sorties],
        _pictures(plan): [sortie.photos for sortie in sorties],
        "return height [m]": [sortie.return_height_m for sortie in sorties],
        "measures": (
            [measures[name] for name in names]
            if measures
            else [_measured(one.groups) for one in sorties]
        ),
    }
    return Table(columns, 1, decimals_of={"return height [m]": 0})


def _safety_limits(plan: FlightPlan) -> Section:
    flight, flown = plan.campaign.required_flight, plan.flight
    rows = [
        ("height above home", f"{flown.highest_above_home_m} m", f"at most {flight.ceiling_m:g} m")
    ]
    rows += [
        (f"distance from {name}", f"{distance} m", f"at least {flight.clearance_m:g} m")
        for name, distance in flown.closest_approach_m.items()
    ]
    if flown.closest_to_fence_m is not None:
        rows.append(
            (
                "distance from the fence",
                f"{flown.closest_to_fence_m} m",
                f"at least {FENCE_MARGIN:g} m",
            )
        )
    if (apart := flown.closest_between_drones_m) is not None:
        rows.append(
            ("level distance between drones", f"{apart} m", f"at least {flight.separation_m:g} m")
        )
    highest = max(sortie.return_height for sortie in plan.sorties)
    rows.append(("failsafe's return height", f"{highest:g} m", f"at most {flight.ceiling_m:g} m"))
    usable = flight.battery_minutes * (1 - flight.battery_reserve)
    rows.append(
        (
            "longest sortie",
            f"{max(s.minutes for s in flown.sorties)} min",
            f"at most {usable:g} min",
        )
    )
    unchecked = {
        "a fence": flight.fence,
        "terrain": flight.terrain,
        "obstacles": plan.campaign.obstacles,
    }
    mirrors = counted(len(plan.field), "mirror")
    text = f"Every leg was checked, take-off and landing included, against the layout's {mirrors}."
    text += (
        f" Reflected sunlight stays under {flight.max_suns:g} suns on the route and on a failsafe's"
        " way home, if the mirrors stand as the briefing says and each sortie starts within"
        f" {flown.start_tolerance_minutes:g} minutes of its time."
    )
    if "orientations.csv" in plan.tables:
        text += " The measured heliostats also keep that limit on the obstacles and the ground."
    if absent := [name for name, given in unchecked.items() if not given]:
        text += f" Not in the campaign, and so not checked: {', '.join(absent)}."
    return Section("Safety limits", [Table.of(("check", "planned", "limit"), rows), text])
