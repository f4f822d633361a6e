"""The picture of a plan's routes, from above and from the side.

A sortie is one flight on one battery, from a take-off point that is called its home. A group is a
set of mirrors that are measured together.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import MaxNLocator

from skymetrology.drone.plan import FlightPlan, Sortie, sortie_names
from skymetrology.files.layouts.fence import Fence, fence_of
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Field
from skymetrology.reports.page import Picture
from skymetrology.reports.pictures import literal, new_figure, picture

# There are so many distinct colours. More routes would also hide the field.
MOST_ROUTES = 10
# The names of more groups would hide each other.
MOST_LABELS = 20


def route_map(plan: FlightPlan, groups: Sequence[str | None]) -> Picture:
    """Draw the routes on a map of the field, and below it their heights over time.

    ``groups`` names each mirror's group, or is None where it is not measured. A mirror is coloured
    by the first sortie that measures it. Of many routes, only some are drawn.
    """
    count = len(plan.sorties)
    is_few = count <= MOST_ROUTES
    figure = new_figure(7.5 if is_few else 10.0)
    above, side = figure.subplots(2, 1, height_ratios=(3 if is_few else 5, 1))
    drawn = np.linspace(0, count - 1, min(count, MOST_ROUTES)).round().astype(int)
    colours = colormaps["tab10"](np.arange(len(drawn)))

    first_sorties: dict[str, int] = {}
    for index in reversed(range(count)):
        first_sorties |= dict.fromkeys(plan.sorties[index].groups, index)
    is_measured = np.array([bool(name) for name in groups])
    measured = plan.field.select(np.flatnonzero(is_measured))
    # A measured mirror's turn is the index of the first sortie that measures it.
    turns = np.array([first_sorties[name] for name in groups if name])
    if is_few:
        _draw_mirrors(above, measured, colours[turns], alpha=0.55)
        caption = "Mirrors have the colour of their sortie, and lines are routes."
    else:
        _shade_by_turn(figure, above, measured, turns, count)
        caption = (
            f"Mirrors are shaded by their turn. Lines are {len(drawn)} of the {count} routes;"
            " routes.kml has all."
        )

    names = sortie_names(count)
    for index, colour in zip(drawn, colours, strict=True):
        sortie = plan.sorties[index]
        label = names[index] + _drone_suffix(plan, sortie)
        above.plot(*sortie.route[:, :2].T, color=colour, lw=1.2, label=label)
        _draw_heights(side, sortie, colour)
    if is_few and len(first_sorties) <= MOST_LABELS:
        for name, index in first_sorties.items():
            _label_group(above, plan, name, colours[index])
    _draw_limits(above, plan)
    _draw_homes(above, plan)
    if not is_measured.all():
        _draw_unmeasured(above, plan.field.select(np.flatnonzero(~is_measured)))
        caption += " Light grey mirrors are only kept clear of."
    if plan.campaign.obstacles:
        caption += " Dotted circles mark the clearance."

    above.set(xlabel="east [m]", ylabel="north [m]")
    above.set_aspect("equal", "datalim")
    ceiling = plan.campaign.required_flight.ceiling_m
    side.axhline(ceiling, color="firebrick", ls="--", lw=1, label="ceiling")
    side.set(xlabel="minutes after take-off", ylabel="above home [m]", ylim=(0, 1.1 * ceiling))
    for axes in (above, side):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return picture(figure, caption)


def _drone_suffix(plan: FlightPlan, sortie: Sortie) -> str:
    """Return the end of a label that names the sortie's drone, if there are several."""
    return f", drone {sortie.drone}" if plan.campaign.required_flight.drones > 1 else ""


def _draw_heights(axes: Axes, sortie: Sortie, colour: Array) -> None:
    """Draw a sortie's height above home over the minutes since its take-off."""
    elapsed = [waypoint.time - sortie.take_off for waypoint in sortie.waypoints]
    minutes = [time.total_seconds() / 60 for time in elapsed]
    axes.plot(minutes, sortie.route[:, 2] - sortie.route[0, 2], color=colour, lw=1)


def _shade_by_turn(figure: Figure, axes: Axes, field: Field, turns: Array, sorties: int) -> None:
    """Draw mirrors in a shade for the index of the sortie that measures each, with a scale."""
    shades = LinearSegmentedColormap.from_list("order", ["#d9bf77", "#46586e"])
    scale = ScalarMappable(Normalize(1, sorties), shades)
    _draw_mirrors(axes, field, scale.to_rgba(turns + 1), alpha=1.0)
    bar = axes.inset_axes((1.04, 0.0, 0.025, 0.5))
    ticks = MaxNLocator(integer=True)
    figure.colorbar(scale, bar, label="sortie that measures the mirror", ticks=ticks)


def _draw_unmeasured(axes: Axes, field: Field) -> None:
    """Draw mirrors in grey without widening the map, or a whole plant would dwarf the routes."""
    shown = axes.dataLim.frozen()
    _draw_mirrors(axes, field, np.array([(0.82, 0.82, 0.82)]), alpha=1.0)
    axes.dataLim.set(shown)


def _draw_mirrors(axes: Axes, field: Field, colours: Array, alpha: float) -> None:
    """Draw mirrors to scale, as if laid level. Their edges keep them visible in a whole plant."""
    axes.add_collection(PolyCollection(list(field.footprints), color=colours, lw=0.8, alpha=alpha))


def _draw_limits(axes: Axes, plan: FlightPlan) -> None:
    """Draw each obstacle with its clearance and its name, and the fence."""
    clearance = plan.campaign.required_flight.clearance_m
    for obstacle in plan.campaign.obstacles:
        axes.add_patch(Circle(obstacle.centre_m, obstacle.radius_m, color="0.35"))
        axes.add_patch(Circle(obstacle.centre_m, obstacle.radius_m + clearance, fill=False, ls=":"))
        east, north = obstacle.centre_m
        edge = (east - obstacle.radius_m - clearance, north)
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
    fence = fence_of(plan.campaign)
    if fence:
        _draw_fence(axes, fence)


def _draw_fence(axes: Axes, fence: Fence) -> None:
    """Draw the boundary and the no-fly zones. A zone may lie far off, so it widens no map."""
    if fence.boundary:
        axes.plot(*fence.boundary.outline.exterior.xy, color="firebrick", lw=1, label="fence")
    for number, zone in enumerate(fence.no_fly_zones):
        label = None if number else "no-fly zone"
        corners = np.array(zone.outline.exterior.coords)
        axes.add_artist(
            Polygon(corners, fill=False, hatch="///", color="firebrick", lw=1, label=label)
        )


def _draw_homes(axes: Axes, plan: FlightPlan) -> None:
    """Mark the homes and, if there are several, give each its number and its drone."""
    flight = plan.campaign.required_flight
    axes.plot(*np.array(flight.homes)[:, :2].T, "k^", ms=9, mec="white", label="home")
    if not flight.more_homes_m:
        return
    drones = {sortie.home: _drone_suffix(plan, sortie) for sortie in plan.sorties}
    box = {"facecolor": "white", "alpha": 0.85, "lw": 0, "pad": 1}
    for number, home in enumerate(flight.homes, 1):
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
    """Write a group's name just north of the places from which it is photographed."""
    places = [shot.position for _, shot in plan.photos if shot.group == name]
    east, north, _ = max(places, key=lambda place: place[1])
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
