"""The parts of a plan's report that every airborne method has.

It opens with what the crew takes to the field on two pages: the checklist, the sorties, the control
room's part and the route. The rest is for the screen.

A sortie is one flight on one battery, from a take-off point that is called its home. A group is a
set of mirrors that are measured together. A shift is one drone's stay at one home on one day.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime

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
from skymetrology.reports.plans.times import clock_text, minute_text, offset_text

# The most groups that are named in a sortie's row, which is to fit one line.
MOST_NAMED = 8
# The most sorties on paper: about a long day's.
MOST_PRINTED = 16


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
    """Return a flight plan's page: the parts that all flights share, round those of the method.

    - ``headlines`` are pairs of a figure and its meaning.
    - ``groups`` names each mirror's group, or is None where it is not measured.
    - ``camera``, ``operator`` and ``if_late`` are the method's advice on the camera, for the
      plant's operator, and on a late start.
    - ``conditions`` comes first on the screen, and ``predictions`` last.
    - ``measures`` says by a sortie's name what it measures, where its groups' names would not.
    """
    flown = plan.flight
    aloft = duration_text(flown.flight_minutes)
    days = f", on {flown.days} days" if flown.days > 1 else ""
    flying = [
        (counted(len(plan.sorties), "sortie"), f"{aloft} in the air{days}"),
        (str(flown.photos), _pictures(plan)),
    ]

    # Those that fly first are printed. They are not the first by number, which goes home by home.
    by_time = sorted(range(len(plan.sorties)), key=lambda number: plan.sorties[number].take_off)
    printed = sorted(by_time[:MOST_PRINTED])
    first_sorties = _sorties(plan, [flown.sorties[number] for number in printed], measures)
    steps = checklist(plan, [plan.sorties[number] for number in printed], camera, if_late)
    has_more = len(printed) < len(plan.sorties)
    more = (
        f"These are the first of {len(plan.sorties)}. sorties.csv lists all, with their homes and"
        " return heights."
    )
    operator_title = (
        "On the ground" if plan.campaign.method == "soiling" else "For the control room"
    )
    on_paper = [
        Section(f"Checklist for {aircraft_name(plan)}", [steps]),
        Section("Sorties", [first_sorties, more] if has_more else [first_sorties]),
        Section(operator_title, [operator]),
        Section("Route", [route_map(plan, groups)]),
    ]
    on_screen = [conditions, *captures_section(plan), *_days(plan)]
    if has_more:
        on_screen.append(Section("All sorties", [_sorties(plan, flown.sorties, measures)]))
    on_screen += [_safety_limits(plan), *predictions]
    return Report(
        title,
        plan.campaign.path.name,
        [*headlines, *flying],
        [*on_paper, *on_screen],
        printed_sections=len(on_paper),
    )


def _pictures(plan: FlightPlan) -> str:
    """Return the words for the pictures that the plan counts, by its way of capturing."""
    return {"stops": "photos", "moving": "photos used", "video": "frames used"}[plan.flight.capture]


def _measured(groups: Sequence[str]) -> str:
    """Return the names of a sortie's groups, or their number if they are many."""
    return ", ".join(groups) if len(groups) <= MOST_NAMED else f"{len(groups)} groups"


def _days(plan: FlightPlan) -> list[Section]:
    """Return the section on who flies what, when and from where, or none for a single shift."""
    shifts = plan.flight.shifts
    if len(shifts) == 1:
        return []
    columns: Columns = {
        "day": [f"{date.fromisoformat(shift.day):%a %Y-%m-%d}" for shift in shifts],
        **_crew_columns(plan, shifts),
        "first take-off": [clock_text(shift.start) for shift in shifts],
        "last landing": [clock_text(shift.end) for shift in shifts],
        "sorties": [_first_to_last(shift.sorties) for shift in shifts],
        "in the air": [duration_text(shift.flight_minutes) for shift in shifts],
    }
    return [Section("Days", [Table(columns), "These are the local clocks' times."])]


def _first_to_last(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"


def _crew_columns(plan: FlightPlan, rows: Sequence[Shift | SortieEntry]) -> dict[str, list[int]]:
    """Return the columns of each row's drone and home, where the campaign has several."""
    flight = plan.campaign.required_flight
    columns = {}
    if flight.drones > 1:
        columns["drone"] = [row.drone for row in rows]
    if flight.more_homes_m:
        columns["home"] = [row.home for row in rows]
    return columns


def _sorties(
    plan: FlightPlan, sorties: Sequence[SortieEntry], measures: Mapping[str, str] | None
) -> Table:
    """Return the table of these sorties, with what the pilot must know of each."""
    names = [sortie.file.removesuffix(".plan") for sortie in sorties]
    # All times keep the offset of the first take-off.
    offset = offset_text(datetime.fromisoformat(sorties[0].start))
    if not measures:
        measures = {
            name: _measured(sortie.groups) for name, sortie in zip(names, sorties, strict=True)
        }
    columns: Columns = {
        "sortie": names,
        **_crew_columns(plan, sorties),
        f"take-off [UTC{offset}]": [minute_text(sortie.start) for sortie in sorties],
        "minutes": [sortie.minutes for sortie in sorties],
        _pictures(plan): [sortie.photos for sortie in sorties],
        "return height [m]": [sortie.return_height_m for sortie in sorties],
        "measures": [measures[name] for name in names],
    }
    return Table(columns, decimals=1, decimals_of={"return height [m]": 0})


def _limit_rows(plan: FlightPlan) -> Iterator[tuple[str, str, str]]:
    """Yield for each limit its name, how near the plan comes to it, and the limit itself."""
    flight, flown = plan.campaign.required_flight, plan.flight
    ceiling = f"at most {flight.ceiling_m:g} m"
    yield "height above home", f"{flown.highest_above_home_m} m", ceiling
    for name, distance in flown.closest_approach_m.items():
        yield f"distance from {name}", f"{distance} m", f"at least {flight.clearance_m:g} m"
    to_fence = flown.closest_to_fence_m
    if to_fence is not None:
        yield "distance from the fence", f"{to_fence} m", f"at least {FENCE_MARGIN:g} m"
    apart = flown.closest_between_drones_m
    if apart is not None:
        yield "level distance between drones", f"{apart} m", f"at least {flight.separation_m:g} m"
    highest = max(sortie.return_height for sortie in plan.sorties)
    yield "failsafe's return height", f"{highest:g} m", ceiling
    longest = max(sortie.minutes for sortie in flown.sorties)
    usable = flight.battery_minutes * (1 - flight.battery_reserve)
    yield "longest sortie", f"{longest} min", f"at most {usable:g} min"


def _safety_limits(plan: FlightPlan) -> Section:
    """Return the section on the limits that were checked, and on those that could not be."""
    flight, flown = plan.campaign.required_flight, plan.flight
    rows = list(_limit_rows(plan))
    hazards = {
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
    absent = [name for name, given in hazards.items() if not given]
    if absent:
        text += f" Not in the campaign, and so not checked: {', '.join(absent)}."
    return Section("Safety limits", [Table.of(("check", "planned", "limit"), rows), text])
