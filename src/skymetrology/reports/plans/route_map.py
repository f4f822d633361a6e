"""The picture of a plan's routes, from above and from the side."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import MaxNLocator

from skymetrology.drone.plan import FlightPlan, sortie_names
from skymetrology.files.layouts.fence import Fence, fence_of
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field
from skymetrology.reports.page import Picture
from skymetrology.reports.pictures import literal, new_figure, picture

MOST_ROUTES = 10  # as many as there are distinct colours; more would also hide the field
MOST_LABELS = 20


def route_map(plan: FlightPlan, groups: Sequence[str | None]) -> Picture:
    """``groups`` has each mirror's, if any. A mirror is coloured by the first sortie that measures it."""
    flight, count = plan.campaign.required_flight, len(plan.sorties)
    figure = new_figure(7.5 if count <= MOST_ROUTES else 10.0)
    above, side = figure.subplots(2, 1, height_ratios=(3 if count <= MOST_ROUTES else 5, 1))
    first = {name: index for index in reversed(range(count)) for name in plan.sorties[index].groups}
    measured, turns = (
        np.array([bool(name) for name in groups]),
        np.array([first[name] for name in groups if name]),
    )
    part = plan.field.select(np.flatnonzero(measured))
    drawn = np.linspace(0, count - 1, min(count, MOST_ROUTES)).round().astype(int)
    colours = colormaps["tab10"](np.arange(len(drawn)))
    if count <= MOST_ROUTES:
        _draw_mirrors(above, part, colours[turns], alpha=0.55)
        caption = "Mirrors have the colour of their sortie, and lines are routes."
    else:
        scale = ScalarMappable(
            Normalize(1, count), LinearSegmentedColormap.from_list("order", ["#d9bf77", "#46586e"])
        )
        _draw_mirrors(above, part, scale.to_rgba(turns + 1), alpha=1.0)
        bar = above.inset_axes((1.04, 0.0, 0.025, 0.5))
        figure.colorbar(
            scale, bar, label="sortie that measures the mirror", ticks=MaxNLocator(integer=True)
        )
        caption = (
            f"Mirrors are shaded by their turn. Lines are {len(drawn)} of the {count} routes;"
            " routes.kml has all."
        )
    names = sortie_names(count)
    for index, colour in zip(drawn, colours, strict=True):
        sortie = plan.sorties[index]
        label = names[index] + f", drone {sortie.drone}" * (flight.drones > 1)
        above.plot(*sortie.route[:, :2].T, color=colour, lw=1.2, label=label)
        minutes = [
            (waypoint.time - sortie.waypoints[0].time).total_seconds() / 60
            for waypoint in sortie.waypoints
        ]
        side.plot(minutes, sortie.route[:, 2] - sortie.route[0, 2], color=colour, lw=1)
    if count <= MOST_ROUTES and len(first) <= MOST_LABELS:
        for name, index in first.items():
            _label_group(above, plan, name, colours[index])
    _draw_limits(above, plan)
    _draw_homes(above, plan)
    if not measured.all():
        shown = above.dataLim.frozen()  # the rest of a plant would dwarf the routes
        _draw_mirrors(
            above, plan.field.select(np.flatnonzero(~measured)), np.array([(0.82,) * 3]), alpha=1.0
        )
        above.dataLim.set(shown)
        caption += " Light grey mirrors are only kept clear of."
    above.set(xlabel="east [m]", ylabel="north [m]")
    above.set_aspect("equal", "datalim")
    side.axhline(flight.ceiling_m, color="firebrick", ls="--", lw=1, label="ceiling")
    side.set(
        xlabel="minutes after take-off", ylabel="above home [m]", ylim=(0, 1.1 * flight.ceiling_m)
    )
    for axes in (above, side):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return picture(
        figure, caption + " Dotted circles mark the clearance." * bool(plan.campaign.obstacles)
    )


def _draw_mirrors(axes: Axes, field: Field, colours: Array, alpha: float) -> None:
    """To scale, as if laid level. The edge's width keeps them visible on the map of a whole plant."""
    axes.add_collection(PolyCollection(list(field.footprints), color=colours, lw=0.8, alpha=alpha))


def _draw_limits(axes: Axes, plan: FlightPlan) -> None:
    flight = plan.campaign.required_flight
    for obstacle in plan.campaign.obstacles:
        axes.add_patch(Circle(obstacle.centre_m, obstacle.radius_m, color="0.35"))
        axes.add_patch(
            Circle(obstacle.centre_m, obstacle.radius_m + flight.clearance_m, fill=False, ls=":")
        )
        edge = (obstacle.centre_m[0] - obstacle.radius_m - flight.clearance_m, obstacle.centre_m[1])
        box = {"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 1}
        text = literal(f"{obstacle.name}, {obstacle.height_m:g} m")
        axes.annotate(
            text,
            edge,
            (-4, 0),
            textcoords="offset points",
            ha="right",
            va="center",
            size=9,
            bbox=box,
        )
    if fence := fence_of(plan.campaign):
        _draw_fence(axes, fence)


def _draw_fence(axes: Axes, fence: Fence) -> None:
    """Draw the boundary and the no-fly zones. A zone does not widen the map, since it may lie far off."""
    if fence.boundary:
        axes.plot(*fence.boundary.outline.exterior.xy, color="firebrick", lw=1, label="fence")
    for number, zone in enumerate(fence.no_fly_zones):
        label = None if number else "no-fly zone"
        corners = np.array(zone.outline.exterior.coords)
        axes.add_artist(
            Polygon(corners, fill=False, hatch="///", color="firebrick", lw=1, label=label)
        )


def _draw_homes(axes: Axes, plan: FlightPlan) -> None:
    flight = plan.campaign.required_flight
    axes.plot(*np.array(flight.homes)[:, :2].T, "k^", ms=9, mec="white", label="home")
    drones = {
        sortie.home: f", drone {sortie.drone}" * (flight.drones > 1) for sortie in plan.sorties
    }
    box = {"facecolor": "white", "alpha": 0.85, "lw": 0, "pad": 1}
    for number, home in enumerate(flight.homes if flight.more_homes_m else (), 1):
        text = f"home {number}{drones.get(number, ', not used')}"
        axes.annotate(
            text,
            home[:2],
            (0, -8),
            textcoords="offset points",
            ha="center",
            va="top",
            size=9,
            bbox=box,
        )


def _label_group(axes: Axes, plan: FlightPlan, name: str, colour: Array) -> None:
    """Name the place where its photos are taken."""
    east, north, _ = max(
        (shot.position for _, shot in plan.photos if shot.group == name), key=lambda place: place[1]
    )
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": colour}
    axes.annotate(
        literal(name),
        (east, north),
        (0, 7),
        textcoords="offset points",
        ha="center",
        size=8,
        bbox=box,
    )
