"""The parts of a report that every airborne method has: the route, the sorties, and the photos' fate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from skymetrology.drone.plan import FlightPlan, sortie_name
from skymetrology.errors import counted, listing
from skymetrology.files.airspace import FENCE_MARGIN, read_fence
from skymetrology.files.campaign import needed
from skymetrology.reports.page import Picture, Section, Table
from skymetrology.reports.pictures import literal, new_figure, picture

MOST_IN_LEGEND, MOST_LABELS = 10, 20
WIND_LIMIT = 6  # m/s


def plan_headlines(plan: FlightPlan) -> list[tuple[str, str]]:
    summary = plan.summary
    return [
        (counted(len(plan.sorties), "sortie"), f"{summary['flight_minutes']:.0f} min in the air"),
        (str(summary["photos"]), "photos"),
    ]


def route_map(plan: FlightPlan, groups: Sequence[str]) -> Picture:
    """From above and from the side. Each mirror has the colour of the first sortie that measures it."""
    flight = needed(plan.campaign, plan.campaign.flight, "[flight]")
    figure = new_figure(7.5)
    above, side = figure.subplots(2, 1, height_ratios=(3, 1))
    colours = [colormaps["tab10"](index % 10) for index in range(len(plan.sorties))]
    by_group = {
        shot.group: c for s, c in reversed(list(zip(plan.sorties, colours, strict=True))) for _, shot in s.photos
    }
    size = np.clip(4000 / len(plan.field), 1, 40)
    above.scatter(*plan.field.pivots[:, :2].T, size, [by_group.get(name, "0.7") for name in groups], marker="s", lw=0)
    for index, (sortie, colour) in enumerate(zip(plan.sorties, colours, strict=True)):
        label = sortie_name(index) if len(plan.sorties) <= MOST_IN_LEGEND else None
        above.plot(*sortie.route[:, :2].T, color=colour, lw=1, label=label)
        minutes = [(waypoint.time - sortie.waypoints[0].time).total_seconds() / 60 for waypoint in sortie.waypoints]
        side.plot(minutes, sortie.route[:, 2] - flight.home_m[2], color=colour, lw=1)
    _label_groups(above, plan, by_group)
    for obstacle in plan.campaign.obstacles:
        above.add_patch(Circle(obstacle.centre_m, obstacle.radius_m, color="0.35"))
        above.add_patch(Circle(obstacle.centre_m, obstacle.radius_m + flight.clearance_m, fill=False, ls=":"))
        edge = (obstacle.centre_m[0] + obstacle.radius_m + flight.clearance_m, obstacle.centre_m[1])
        above.annotate(literal(f" {obstacle.name}, {obstacle.height_m:g} m"), edge, va="center", fontsize=9)
    if flight.fence:
        fence = read_fence(flight.fence, plan.campaign.site.build())
        for number, ring in enumerate((fence.exterior, *fence.interiors)):
            above.plot(*ring.xy, color="firebrick", lw=1, label=None if number else "fence")
    above.plot(*flight.home_m[:2], "k^", ms=9, label="home")
    above.set(xlabel="east [m]", ylabel="north [m]")
    above.set_aspect("equal", "datalim")
    above.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    side.axhline(flight.ceiling_m, color="firebrick", ls="--", lw=1, label="ceiling")
    side.set(xlabel="minutes after take-off", ylabel="above home [m]", ylim=(0, 1.1 * flight.ceiling_m))
    side.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    caption = "Small squares are mirrors, in the colour of their sortie, and lines are routes."
    return picture(figure, caption + " Dotted circles mark the clearance." * bool(plan.campaign.obstacles))


def _label_groups(axes: Axes, plan: FlightPlan, colours: Mapping[str, Any]) -> None:
    """Name the place where each group's photos are taken."""
    for name, colour in colours.items() if len(colours) <= MOST_LABELS else ():
        east, north, _ = max((shot.position for _, shot in plan.photos if shot.group == name), key=lambda p: p[1])
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colour}
        axes.annotate(literal(name), (east, north), (0, 7), textcoords="offset points", ha="center", size=8, bbox=box)


def sorties_section(plan: FlightPlan) -> Section:
    sorties = plan.summary["sorties"]
    columns = {
        "sortie": [sortie["file"].removesuffix(".plan") for sortie in sorties],
        "take-off": [sortie["start"][:16].replace("T", " ") + " UTC" + sortie["start"][19:] for sortie in sorties],
        "minutes": [sortie["minutes"] for sortie in sorties],
        "length [m]": [sortie["length_m"] for sortie in sorties],
        "photos": [sortie["photos"] for sortie in sorties],
        "measures": [", ".join(sortie["groups"]) for sortie in sorties],
    }
    files = (
        "Each sortie comes as .plan (QGroundControl, and the upload command), .waypoints (Mission Planner), .kmz (DJI "
        "Pilot 2) and .litchi.csv. All fly the same route; routes.kml and routes.geojson show it on a map."
    )
    return Section("Sorties", [Table(columns, 1), files])


def checks_section(plan: FlightPlan) -> Section:
    flight, summary = needed(plan.campaign, plan.campaign.flight, "[flight]"), plan.summary
    rows = [("height above home", f"{summary['highest_above_home_m']} m", f"at most {flight.ceiling_m:g} m")]
    rows += [
        (f"distance from {name}", f"{distance} m", f"at least {flight.clearance_m:g} m")
        for name, distance in summary["closest_approach_m"].items()
    ]
    if summary["closest_to_fence_m"] is not None:
        rows.append(("distance from the fence", f"{summary['closest_to_fence_m']} m", f"at least {FENCE_MARGIN:g} m"))
    usable = flight.battery_minutes * (1 - flight.battery_reserve)
    rows.append(("longest sortie", f"{max(s['minutes'] for s in summary['sorties'])} min", f"at most {usable:g} min"))
    unchecked = {
        "a fence": flight.fence,
        "terrain": flight.terrain,
        "beams of a field in operation": plan.campaign.operation,
    }
    text = "Every leg was checked, take-off and landing included."
    if plan.beams:
        text += (
            f" The measured mirrors throw less than {flight.max_suns:g} suns on the route, the obstacles and the "
            f"ground if each sortie starts within {summary['start_tolerance_minutes']:g} minutes of its time."
        )
    if plan.campaign.operation:
        text += f" The operating field's beams stay under {flight.max_suns:g} suns on the route."
    if absent := [name for name, given in unchecked.items() if not given]:
        text += f" Not in the campaign, and so not checked: {', '.join(absent)}."
    return Section(
        "Checks", [Table(dict(zip(("check", "planned", "limit"), zip(*rows, strict=True), strict=True))), text]
    )


def briefing_section(plan: FlightPlan, camera: str, operator: str) -> Section:
    """What the pilot takes to the field on paper."""
    flight, site = needed(plan.campaign, plan.campaign.flight, "[flight]"), plan.campaign.site.build()
    latitude, longitude, _ = site.to_geodetic(np.array(flight.home_m))
    reserve = f"{100 * flight.battery_reserve:.0f} % left on landing"
    rows = {
        "Home": f"{latitude:.6f}, {longitude:.6f}. Take off from there: every height is relative to home.",
        "Batteries": f"{len(plan.sorties)}, each good for {flight.battery_minutes:g} minutes, with {reserve}.",
        "Take-off": f"Within {plan.summary['start_tolerance_minutes']:g} minutes of its time; otherwise plan again.",
        "Wind": f"Below {WIND_LIMIT} m/s; more shakes the mirrors, and the times assume none.",
        "Camera": f"Manual exposure of 1/{1 / flight.exposure_s:.0f} s or shorter, fixed focus, no dewarping. {camera}",
        "Plant operator": operator,
        "Failsafe": _failsafe(plan),
        "ArduPilot": "Set WP_YAW_BEHAVIOR to 0, so that the nose stays on the mirrors between photos.",
        "Litchi": (
            "Set the heading to Custom, the path to straight lines and the finish action to None. Start each lettered "
            "part in the air where the one before ends. Litchi needs 0.6 m between waypoints, so in all formats closer "
            "photos are taken in interleaved order."
        ),
    }
    return Section("Briefing", [Table({"topic": list(rows), "what to do": list(rows.values())})])


def _failsafe(plan: FlightPlan) -> str:
    flight = needed(plan.campaign, plan.campaign.flight, "[flight]")
    tops = [plan.field.pivots[:, 2].max() + plan.field.mirror.radius, *(o.height_m for o in plan.campaign.obstacles)]
    height = math.ceil(max(tops) + flight.clearance_m - flight.home_m[2])
    advice = (
        f"Clearing mirrors and obstacles takes {height} m above home, which is over the ceiling: take over by hand."
        if height > flight.ceiling_m
        else f"Set its height to at least {height} m to clear mirrors and obstacles, or take over by hand."
    )
    return f"An automatic return flies a line that was not checked for sunlight, terrain or the fence. {advice}"


def not_measured(reasons: Mapping[str, str], noun: str) -> list[str]:
    """One line for each reason, or a single line where there are many."""
    names: dict[str, list[str]] = {}
    for name, why in reasons.items():
        names.setdefault(why, []).append(name)
    if len(names) > 5:
        return [f"{counted(len(reasons), noun)} were not measured: {listing(reasons)}. summary.json gives each reason."]
    return [f"{listing(ids)} {'was' if len(ids) == 1 else 'were'} not measured: {why}." for why, ids in names.items()]


def photos_attention(summary: Mapping[str, Any]) -> list[str]:
    skipped, weak = len(summary["skipped_photos"]), len(summary["down_weighted_photos"])
    parts = [f"{counted(skipped, 'photo')} left out"] * bool(skipped) + [
        f"{counted(weak, 'photo')} down-weighted"
    ] * bool(weak)
    return [" and ".join(parts) + "; see Photos below."] if parts else []


def photos_section(summary: Mapping[str, Any]) -> Section:
    rows = [(name, "left out", why) for name, why in summary["skipped_photos"].items()]
    rows += [(name, "down-weighted", why) for name, why in summary["down_weighted_photos"].items()]
    text = f"{counted(summary['photos_used'], 'photo')} used."
    if summary.get("outline_residual_px"):
        text += f" The mirrors' outlines fit the adjusted poses to {summary['outline_residual_px']:.2f} px per sample."
    table = [Table(dict(zip(("photo", "what was done", "why"), zip(*rows, strict=True), strict=True)))] if rows else []
    return Section("Photos", [text, *table])


def flown_on(summary: Mapping[str, Any]) -> str:
    return f"Photos from {summary['first_photo_time'].replace('T', ' ')}" if summary["first_photo_time"] else ""
