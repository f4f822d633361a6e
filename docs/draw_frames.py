"""Draw the manual's pictures of the frames and signs into docs/images.

Run it with `python docs/draw_frames.py`. Axes, panel names, facet numbers and the signs of SDX and
FDX come from the product's functions, so a drawing cannot disagree with the code unnoticed.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle
from numpy.typing import ArrayLike

from skymetrology.optics.trough import focus_deviation, slope_deviation
from skymetrology.plant.frames import camera_to_site, direction, heliostat_to_site
from skymetrology.plant.heliostat import facet_grid
from skymetrology.plant.receiver import Receiver
from skymetrology.plant.trough import Trough, module_to_site

IMAGES = Path(__file__).with_name("images")
INK, GREY, GLASS = "#1d2430", "#7b8594", "#d5e6f5"
X_COLOUR, Y_COLOUR, Z_COLOUR = "#c0392b", "#1e8449", "#1f5fa8"
MARK = "#b35c00"  # for the quantity that a drawing explains

# A module of about a EuroTrough's size, in metres.
FOCAL_LENGTH, HALF_APERTURE = 1.71, 2.88
TROUGH = Trough(
    focal_length=FOCAL_LENGTH,
    spans=((0.05, 1.62), (1.66, HALF_APERTURE)),
    panel_length=1.7,
    panel_gap=0.04,
    panels_along=7,
    axis_to_vertex=0.6,
    tube_radius=0.035,
    glass_radius=0.06,
    supports=(-6.0, 6.0),
    support_width=0.06,
)
ORIGIN = np.zeros(2)

# Columns of a vector in the site frame that a view shows to the right and upward.
FROM_SOUTH, FROM_EAST, FROM_ABOVE = [0, 2], [1, 2], [0, 1]


def panels(*titles: str, width: float = 9.0, height: float = 4.0) -> tuple[Figure, list[Axes]]:
    """Return a figure with one blank drawing area for each title, side by side."""
    figure = Figure(figsize=(width, height), layout="constrained")
    areas = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for area, title in zip(areas, titles, strict=True):
        area.set_title(title, fontsize=11, color=INK)
        area.set_aspect("equal", anchor="N")
        area.set_axis_off()
    return figure, areas


def label(area: Axes, place: ArrayLike, text: str, colour: str = INK, side: str = "center") -> None:
    """Write text at a place. ``side`` is the side of the text that touches the place."""
    x, y = np.asarray(place)
    area.text(x, y, text, color=colour, ha=side, va="center", fontsize=10)


def line(area: Axes, *points: ArrayLike, colour: str = GREY, style: str = "-") -> None:
    """Join points by a thin line."""
    area.plot(*np.transpose(points), color=colour, linestyle=style, linewidth=1.1)


def arrow(area: Axes, start: ArrayLike, end: ArrayLike, colour: str, style: str = "-|>") -> None:
    """Draw a straight arrow."""
    shape = {"arrowstyle": style, "color": colour, "lw": 1.6, "shrinkA": 0, "shrinkB": 0}
    area.annotate("", tuple(end), tuple(start), arrowprops=shape, annotation_clip=False)


def axis(area: Axes, start: ArrayLike, vector: ArrayLike, name: str, colour: str) -> None:
    """Draw an axis as an arrow, with its name just beyond the tip."""
    tip = np.add(start, vector)
    arrow(area, start, tip, colour)
    along = np.asarray(vector) / np.linalg.norm(vector)
    side = "center"
    if abs(along[0]) > 0.5:
        side = "left" if along[0] > 0 else "right"
    label(area, tip + 0.25 * along, name, colour, side)


def at_angle(radius: float, degrees: ArrayLike) -> np.ndarray:
    """Return the points at a radius and at angles counted anticlockwise from the right."""
    angles = np.radians(degrees)
    return radius * np.stack([np.cos(angles), np.sin(angles)], -1)


def angle_of(vector: np.ndarray) -> float:
    """Return a vector's angle in degrees, counted anticlockwise from the right."""
    return float(np.degrees(np.arctan2(vector[1], vector[0])))


def arc(area: Axes, radius: float, start: float, end: float, colour: str = MARK) -> None:
    """Draw a curved arrow about the origin, between two angles in degrees."""
    points = at_angle(radius, np.linspace(start, end, 30))
    area.plot(*points[:-1].T, color=colour, linewidth=1.6)
    arrow(area, points[-3], points[-1], colour)


def section_axes(elevation_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and z axes of a module whose y axis points north, as seen from the south."""
    to_site = module_to_site(0.0, np.radians(elevation_deg))
    return to_site[FROM_SOUTH, 0], to_site[FROM_SOUTH, 2]


def trough_section(area: Axes, elevation_deg: float, lift: float = 0.0, style: str = "-") -> None:
    """Draw a trough's mirror and tube, with the vertex ``lift`` from the origin along z."""
    x_axis, z_axis = section_axes(elevation_deg)
    x = np.linspace(-HALF_APERTURE, HALF_APERTURE, 60)
    z = lift + x**2 / (4 * FOCAL_LENGTH)
    mirror = np.outer(x, x_axis) + np.outer(z, z_axis)
    colour = INK if style == "-" else GREY
    area.plot(*mirror.T, color=colour, linestyle=style, linewidth=2)
    focus = (lift + FOCAL_LENGTH) * z_axis
    area.add_patch(Circle(focus, 0.09, color=colour, zorder=3))


def draw_site() -> Figure:
    """Draw the site frame, the azimuth, and the two kinds of height."""
    figure, (above, side) = panels("From above", "From the side")
    axis(above, ORIGIN, (3, 0), "east", X_COLOUR)
    axis(above, ORIGIN, (0, 3), "north (true)", Y_COLOUR)
    bearing = direction(np.radians(60), 0.0)[FROM_ABOVE]
    arrow(above, ORIGIN, 3 * bearing, INK)
    arc(above, 1.7, 90, angle_of(bearing))
    label(above, (0.8, 2.0), "azimuth 60°", MARK, "left")
    above.plot(0, 0, "o", color=INK)
    label(above, (0, -0.55), "origin: [site] latitude_deg\nand longitude_deg")
    above.set(xlim=(-1.7, 4), ylim=(-1.1, 3.6))

    for height, name in ((0, "WGS 84 ellipsoid"), (0.8, "sea level"), (2.6, "ground")):
        line(side, (-2.6, height), (3.4, height), style="-" if name == "ground" else "--")
        label(side, (-2.6, height + 0.2), name, GREY, "left")
    axis(side, (0, 2.6), (0, 1.3), "up", Z_COLOUR)
    side.plot(0, 2.6, "o", color=INK)
    label(side, (0.15, 2.85), "origin", side="left")
    arrow(side, ORIGIN, (0, 2.55), MARK)
    label(side, (0.15, 1.7), "[site] height_m", MARK, "left")
    arrow(side, (1.2, 0), (1.2, 0.8), INK)
    label(side, (1.35, 0.4), "geoid_height_m", side="left")
    side.set(xlim=(-2.7, 3.5), ylim=(-0.6, 4.5))
    return figure


def draw_camera() -> Figure:
    """Draw the camera frame and the pixel coordinates."""
    figure, (picture, side) = panels("The picture", "From the camera's right side", height=3.3)
    picture.add_patch(Rectangle((-3, -2), 6, 4, facecolor=GLASS, edgecolor=INK))
    picture.add_patch(Rectangle((-3, 1.6), 0.4, 0.4, facecolor="white", edgecolor=INK))
    picture.plot(-2.8, 1.8, ".", color=MARK)
    label(picture, (-2.45, 1.7), "pixel (0, 0)", MARK, "left")
    axis(picture, ORIGIN, (1.6, 0), "x: right", X_COLOUR)
    axis(picture, ORIGIN, (0, -1.3), "y: down", Y_COLOUR)
    picture.plot(0, 0, "o", color=Z_COLOUR)
    label(picture, (0, 0.55), "principal point\n(cx_px, cy_px)", Z_COLOUR)
    picture.set(xlim=(-3.2, 3.4), ylim=(-2.2, 2.2))

    side.add_patch(Rectangle((-2.2, -0.7), 1.5, 1.4, facecolor=GLASS, edgecolor=INK))
    side.add_patch(Rectangle((-0.7, -0.4), 0.7, 0.8, facecolor=GLASS, edgecolor=INK))
    axis(side, ORIGIN, (1.9, 0), "z: forward", Z_COLOUR)
    axis(side, ORIGIN, (0, -1.5), "y: down", Y_COLOUR)
    label(side, (0.15, 0.7), "origin: the lens", side="left")
    side.set(xlim=(-2.5, 4.1), ylim=(-2.2, 2.2))
    return figure


def draw_gimbal() -> Figure:
    """Draw the gimbal's yaw, pitch and roll."""
    titles = "Yaw, from above", "Pitch, from the side", "Roll, from behind the camera"
    figure, (yaw, pitch, roll) = panels(*titles, height=3.2)
    view = camera_to_site(np.radians(60), 0.0)[FROM_ABOVE, 2]
    axis(yaw, ORIGIN, (0, 2.6), "true north: 0°", GREY)
    axis(yaw, ORIGIN, 2.8 * view, "view", Z_COLOUR)
    arc(yaw, 1.6, 90, angle_of(view))
    label(yaw, (0.7, 1.95), "yaw +60°", MARK, "left")
    yaw.set(xlim=(-1.3, 3.7), ylim=(-1.0, 3.3))

    view = camera_to_site(0.0, np.radians(-50))[FROM_EAST, 2]
    line(pitch, ORIGIN, (3.2, 0), style="--")
    label(pitch, (2.2, 0.3), "horizon: 0°", GREY)
    axis(pitch, ORIGIN, (0, -2.7), "straight down: −90°", GREY)
    axis(pitch, ORIGIN, 2.8 * view, "view", Z_COLOUR)
    arc(pitch, 1.5, 0, angle_of(view))
    label(pitch, (1.55, -0.8), "pitch −50°", MARK, "left")
    pitch.set(xlim=(-1.6, 3.4), ylim=(-3.4, 0.9))

    right, down, _ = camera_to_site(0.0, 0.0, np.radians(25))[FROM_SOUTH].T
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (1.3, 0.9)
    roll.add_patch(Polygon(corners @ [right, down], facecolor=GLASS, edgecolor=INK))
    line(roll, (-1.7, 0), (3.1, 0), style="--")
    label(roll, (2.4, 0.3), "horizon", GREY)
    axis(roll, ORIGIN, 2.6 * right, "x", X_COLOUR)
    axis(roll, ORIGIN, 1.6 * down, "y", Y_COLOUR)
    arc(roll, 1.8, 0, angle_of(right))
    label(roll, (1.9, -0.4), "roll +25°", MARK, "left")
    roll.set(xlim=(-1.8, 3.2), ylim=(-2.3, 2.0))
    return figure


def draw_trough_loop() -> Figure:
    """Draw how modules make up a collector, and collectors a loop."""
    figure, (area,) = panels("One loop of four collectors, from above", height=2.9)
    for start in (0.0, 14.0):
        for row in (0.0, 2.6):
            for number in range(12):
                left = start + number + (0.5 if number >= 6 else 0)
                area.add_patch(Rectangle((left, row), 0.9, 0.7, facecolor=GLASS, edgecolor=INK))
            area.plot(start + 6.2, row + 0.35, "s", color=MARK, markersize=5)
    pipe = (-1, 2.95), (27.2, 2.95), (27.2, 0.35), (-1, 0.35)
    area.plot(*np.transpose(pipe), color=X_COLOUR, linewidth=1, zorder=0)
    label(area, (-1.2, 2.95), "cold oil in", X_COLOUR, "right")
    label(area, (-1.2, 0.35), "hot oil out", X_COLOUR, "right")
    arrow(area, (0, 3.9), (12.4, 3.9), INK, "<|-|>")
    label(area, (6.2, 4.5), "a collector: the modules that one drive turns")
    for x, name, colour in ((2.45, "a module", INK), (6.2, "the drive", MARK)):
        line(area, (x, -0.05), (x, -0.8))
        label(area, (x, -1.25), name, colour)
    area.set(xlim=(-5, 28), ylim=(-2, 5.2))
    return figure


def draw_trough_module() -> Figure:
    """Draw a trough module's frame, with the names and numbers of its panels."""
    titles = "Looking along +y", "From above: each panel's name (and number)"
    figure, (section, above) = panels(*titles, height=5.2)
    trough_section(section, 90)
    axis(section, ORIGIN, (2.2, 0), "x", X_COLOUR)
    axis(section, ORIGIN, (0, 2.9), "z", Z_COLOUR)
    label(section, (0.25, FOCAL_LENGTH), "tube, on the\nfocal line", side="left")
    arrow(section, (-0.4, 0.03), (-0.4, FOCAL_LENGTH), MARK, "<|-|>")
    label(section, (-0.55, 1.3), "focal_length_m", MARK, "right")
    label(section, (0.15, -0.3), "origin: the vertex", side="left")
    arrow(section, (0, -1.0), ORIGIN, MARK)
    label(section, (-0.15, -0.5), "axis_to_vertex_m", MARK, "right")
    section.plot(0, -1.0, "o", color=INK)
    label(section, (0, -1.55), "rotation axis:\nthe point that the layout lists")
    section.set(xlim=(-3.1, 3.1), ylim=(-2.6, 3.9))

    # The module is drawn twice as wide as it is, to make room for the names.
    stretch = np.array([2.0, 1.0])
    centres = TROUGH.mirror.centres[:, :2] * stretch
    half_sizes = TROUGH.mirror.half_sizes * stretch
    for number, name in enumerate(TROUGH.panel_names):
        corner = centres[number] - half_sizes[number]
        width, length = 2 * half_sizes[number]
        above.add_patch(Rectangle(corner, width, length, facecolor=GLASS, edgecolor=GREY))
        label(above, centres[number], f"{name}\n({number})")
    axis(above, (0, 6.1), (0, 1.0), "", Y_COLOUR)
    label(above, (0, 7.5), "y, at the bearing axis_azimuth_deg", Y_COLOUR)
    axis(above, (5.8, 0), (1.1, 0), "x", X_COLOUR)
    above.set(xlim=(-6.2, 7.6), ylim=(-6.4, 8.0))
    return figure


def draw_trough_elevation() -> Figure:
    """Draw a trough's elevation in the morning, at noon and in the afternoon."""
    elevations = {"Morning: 40°": 40, "Noon: 90°": 90, "Afternoon: 140°": 140}
    figure, areas = panels(*elevations, height=3.1)
    for area, elevation in zip(areas, elevations.values(), strict=True):
        _, z_axis = section_axes(elevation)
        trough_section(area, elevation)
        line(area, (-3.6, 0), (3.6, 0), style="--")
        axis(area, ORIGIN, 3.6 * z_axis, "z", Z_COLOUR)
        arc(area, 1.0, 0, angle_of(z_axis))
        label(area, (3.8, -0.45), "east: 0°", GREY, "right")
        label(area, (-3.8, -0.45), "west: 180°", GREY, "left")
        area.set(xlim=(-3.9, 3.9), ylim=(-1.8, 4.2))
    figure.supxlabel("A row whose y axis points north, seen from the south", fontsize=10)
    return figure


def draw_sdx() -> Figure:
    """Draw where sunlight goes from a mirror that is too flat, and from one that is too steep."""
    figure, areas = panels("", "", height=3.6)
    x = 2.2
    point = np.array([x, x**2 / (4 * FOCAL_LENGTH)])
    design_tilt = np.arctan(x / (2 * FOCAL_LENGTH))
    for area, fault, change in zip(areas, ("flat", "steep"), (-0.13, 0.13), strict=True):
        tilt = design_tilt + change
        sdx = slope_deviation(np.tan(tilt), x, FOCAL_LENGTH)
        fdx = focus_deviation(sdx, x, FOCAL_LENGTH)
        signs = ["> 0" if value > 0 else "< 0" for value in (sdx, fdx)]
        area.set_title(f"Too {fault}: SDX {signs[0]} and FDX {signs[1]}", fontsize=11, color=INK)
        trough_section(area, 90, style="--")
        tangent = np.array([np.cos(tilt), np.sin(tilt)])
        reflected = np.array([-np.sin(2 * tilt), np.cos(2 * tilt)])
        for side in ((1, 1), (-1, 1)):
            patch = np.array([point - 0.7 * tangent, point + 0.7 * tangent]) * side
            area.plot(*patch.T, color=INK, linewidth=3)
        arrow(area, (x, 3.0), point, MARK)
        label(area, (x, 3.2), "sunlight", MARK)
        arrow(area, point, point + 3.3 * reflected, MARK)
        focus = np.array([0, FOCAL_LENGTH])
        nearest = point + ((focus - point) @ reflected) * reflected
        arrow(area, focus, nearest, Z_COLOUR)
        label(area, (focus + nearest) / 2 + (-0.15, 0), "FDX", Z_COLOUR, "right")
        label(area, (-0.7, FOCAL_LENGTH), "focal line", GREY, "right")
        line(area, (-0.65, FOCAL_LENGTH), focus, style=":")
        label(area, (0, -0.3), "dashed: the design; solid: the glass", GREY)
        area.set(xlim=(-3.1, 3.1), ylim=(-0.6, 3.5))
    return figure


def draw_tube_offset() -> Figure:
    """Draw the signs of the tube's offset from the focal line."""
    figure, (area,) = panels("Looking along +y", width=6.0, height=3.6)
    trough_section(area, 90, style="--")
    axis(area, ORIGIN, (1.5, 0), "x", X_COLOUR)
    axis(area, ORIGIN, (0, 0.8), "z", Z_COLOUR)
    corner, tube = (1.1, FOCAL_LENGTH), (1.1, FOCAL_LENGTH + 0.9)
    arrow(area, (0, FOCAL_LENGTH), corner, MARK)
    arrow(area, corner, tube, MARK)
    area.add_patch(Circle(tube, 0.2, fill=False, edgecolor=INK, linewidth=2))
    label(area, (-0.2, FOCAL_LENGTH), "focal line", GREY, "right")
    label(area, (0.8, tube[1]), "the tube", side="right")
    label(area, (0.95, FOCAL_LENGTH - 0.25), "absorber_dx > 0", MARK)
    label(area, (1.25, FOCAL_LENGTH + 0.4), "absorber_dz > 0", MARK, "left")
    area.set(xlim=(-3.1, 3.1), ylim=(-0.3, 3.0))
    return figure


def draw_correction() -> Figure:
    """Draw a collector's tracking deviation, and the correction that takes it away."""
    figure, (area,) = panels("A row whose y axis points north, from the south", width=7, height=4.4)
    commanded, true = 80.0, 100.0
    trough_section(area, commanded, style="--")
    trough_section(area, true)
    _, commanded_axis = section_axes(commanded)
    _, true_axis = section_axes(true)
    line(area, ORIGIN, 4.6 * commanded_axis, style="--")
    line(area, ORIGIN, 4.6 * true_axis, colour=INK)
    label(area, 4.7 * commanded_axis + (0, 0.15), "commanded elevation", GREY, "left")
    label(area, 4.7 * true_axis + (0, 0.15), "true elevation", side="right")
    arc(area, 2.8, angle_of(commanded_axis), angle_of(true_axis))
    label(area, (0.65, 2.75), "tracking_deviation > 0", MARK, "left")
    arc(area, 3.8, angle_of(true_axis), angle_of(commanded_axis), Z_COLOUR)
    label(area, (0.85, 3.7), "correction_deg < 0,\ntoward the east", Z_COLOUR, "left")
    label(area, (-3.6, 0), "west", GREY)
    label(area, (3.6, 0), "east", GREY)
    area.set(xlim=(-4.2, 4.2), ylim=(-0.3, 5.1))
    return figure


def draw_twist() -> Figure:
    """Draw how one collector's tracking deviations divide into offset, twist and misalignment."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    area = figure.subplots()
    places = np.arange(12) - 5.5
    at_drive, twist = 1.0, 3.0
    fitted = at_drive + twist * np.abs(places) / 6
    # These misalignments have neither a mean nor a trend, so the line is the true best fit.
    misalignments = np.array([-2, -3, 10, -3, -2, 0, 0, 2, -2, -2, 2, 0]) / 10
    deviations = fitted + misalignments
    offset = deviations.mean()
    area.plot(places, deviations, "o", color=INK)
    line(area, (-6, at_drive + twist), (0, at_drive), (6, at_drive + twist), colour=Z_COLOUR)
    line(area, (0, at_drive), (6.3, at_drive), colour=Z_COLOUR, style=":")
    arrow(area, (6.2, at_drive), (6.2, at_drive + twist), Z_COLOUR)
    label(area, (6.35, 2.9), "twist > 0:\nthe ends minus\nthe drive", Z_COLOUR, "left")
    line(area, (-6.4, offset), (6, offset), colour=MARK, style="--")
    arrow(area, (-6.2, 0), (-6.2, offset), MARK)
    label(area, (-6.05, 0.9), "offset > 0:\nthe mean of all modules", MARK, "left")
    arrow(area, (places[2], fitted[2]), (places[2], deviations[2] - 0.05), Y_COLOUR)
    label(area, (places[2] + 0.15, 3.35), "misalignment of one module", Y_COLOUR, "left")
    area.set_xticks([-6, 0, 6], ["−y end", "drive", "+y end"])
    area.set(xlim=(-6.6, 8.2), ylim=(0, 4.5), ylabel="tracking deviation [mrad]")
    area.spines[["top", "right"]].set_visible(False)
    return figure


def draw_heliostat() -> Figure:
    """Draw a heliostat's frame and the numbers of its facets."""
    figure, (front, side) = panels("From the front, with the facets' numbers", "From the side")
    pitch = np.array([1.3, 1.6])
    for number, centre in enumerate(facet_grid(4, 2, tuple(pitch))):
        size = pitch - 0.1
        front.add_patch(Rectangle(centre - size / 2, *size, facecolor=GLASS, edgecolor=GREY))
        label(front, centre, str(number))
    axis(front, ORIGIN, (3.1, 0), "x", X_COLOUR)
    axis(front, ORIGIN, (0, 2.1), "y", Y_COLOUR)
    front.set(xlim=(-2.8, 3.6), ylim=(-2.4, 2.8))

    _, y_axis, normal = heliostat_to_site(0.0, np.radians(35))[FROM_EAST].T
    pivot = -1.0 * normal
    side.plot(*np.transpose([-1.5 * y_axis, 1.5 * y_axis]), color=INK, linewidth=3)
    side.plot([pivot[0]] * 2, [pivot[1], -2.3], color=GREY, linewidth=5)
    side.plot(*pivot, "o", color=INK)
    label(side, pivot - (0.2, 0.45), "pivot: the point\nthat the layout lists", side="right")
    arrow(side, pivot, ORIGIN, MARK)
    label(side, (-0.65, -0.1), "pivot_to_mirror_m", MARK, "right")
    axis(side, ORIGIN, 2.3 * normal, "z: the normal", Z_COLOUR)
    axis(side, 1.5 * y_axis, 0.7 * y_axis, "y", Y_COLOUR)
    line(side, ORIGIN, (2.6, 0), style="--")
    arc(side, 1.3, 0, angle_of(normal))
    label(side, (1.4, 0.4), "elevation", MARK, "left")
    side.set(xlim=(-3.3, 3.9), ylim=(-2.5, 3.0))
    return figure


def draw_leds() -> Figure:
    """Draw where the example's three LEDs sit, and how their offsets are counted."""
    titles = "From behind the camera, looking along its view", "From the camera's right side"
    figure, (behind, side) = panels(*titles, height=3.7)
    offsets = {"red": (0.0, -0.3, 0.0), "green": (-0.3, 0.0, 0.0), "blue": (0.3, 0.0, 0.0)}
    colours = {"red": X_COLOUR, "green": Y_COLOUR, "blue": Z_COLOUR}
    scale = 8.0  # units of the drawing in a metre
    for name, (right, down, forward) in offsets.items():
        place = scale * np.array([right, -down])
        line(behind, ORIGIN, place)
        behind.add_patch(Circle(place, 0.25, color=colours[name], zorder=3))
        label(behind, np.add(place, (0, 0.75)), f"{name}\n{[right, down, forward]}", colours[name])
    behind.add_patch(Circle(ORIGIN, 0.35, facecolor=GLASS, edgecolor=INK, zorder=3))
    label(behind, (-0.4, -0.45), "lens", side="right")
    axis(behind, (0, -0.35), (0, -0.9), "+ down", INK)
    axis(behind, (0.5, -0.6), (0.9, 0), "+ right", INK)
    behind.set(xlim=(-3.8, 3.8), ylim=(-1.9, 3.8))

    side.add_patch(Rectangle((-1.7, -0.5), 1.2, 1.0, facecolor=GLASS, edgecolor=INK))
    side.add_patch(Rectangle((-0.5, -0.3), 0.5, 0.6, facecolor=GLASS, edgecolor=INK))
    line(side, (-1.0, 0.5), (-1.0, 2.4), (-0.2, 2.4))
    side.add_patch(Rectangle((-0.25, 2.15), 0.25, 0.5, color=X_COLOUR))
    label(side, (-1.15, 1.5), "a rigid bracket\nthat turns with\nthe camera", side="right")
    arrow(side, (0.3, 0), (0.3, 2.4), MARK)
    label(side, (0.45, 1.3), "0.3 m up from the\nlens's middle, so\ndown = −0.3", MARK, "left")
    axis(side, ORIGIN, (1.6, 0), "+ forward", INK)
    side.set(xlim=(-3.8, 3.8), ylim=(-1.9, 3.8))
    return figure


def draw_receiver() -> Figure:
    """Draw the frames of a receiver panel and of a beam target."""
    titles = "Receiver panel, from the field", "The same, from above", "Target, from the field"
    figure, (front, above, target) = panels(*titles, height=3.6)
    receiver = Receiver(width=3.2, height=4.0, tubes=8, radius=0.17, shield_distance=0.6)
    shield = {"facecolor": "white", "edgecolor": GREY}
    front.add_patch(Rectangle((-2, -2.3), 4, 4.6, **shield))
    for x in receiver.x:
        corner = (x - receiver.radius, -receiver.height / 2)
        front.add_patch(Rectangle(corner, 2 * receiver.radius, receiver.height, color="#c4c9d1"))
        above.add_patch(Circle((x, 0), receiver.radius, color="#c4c9d1"))
    axis(front, ORIGIN, (2.4, 0), "x", X_COLOUR)
    axis(front, ORIGIN, (0, 2.7), "z", Z_COLOUR)

    above.add_patch(Rectangle((-2, receiver.shield_distance), 4, 0.15, **shield))
    label(above, (0, 1.05), "shield", GREY)
    axis(above, ORIGIN, (2.4, 0), "x", X_COLOUR)
    axis(above, ORIGIN, (0, -1.6), "y, toward the field", Y_COLOUR)

    target.add_patch(Rectangle((-2, -2), 4, 4, **shield))
    axis(target, ORIGIN, (2.4, 0), "x", X_COLOUR)
    axis(target, ORIGIN, (0, 2.5), "y", Y_COLOUR)
    for number, corner in enumerate([(-1, 1), (1, 1), (-1, -1), (1, -1)], start=1):
        label(target, 1.7 * np.array(corner), str(number), MARK)
    label(target, (0, -2.35), "1 to 4: the order of corners_m", MARK)
    for area in (front, above, target):
        area.set(xlim=(-2.5, 3.0), ylim=(-2.7, 3.2))
    return figure


DRAWINGS: dict[str, Callable[[], Figure]] = {
    "frame-site": draw_site,
    "frame-camera": draw_camera,
    "frame-gimbal": draw_gimbal,
    "frame-trough-module": draw_trough_module,
    "frame-trough-elevation": draw_trough_elevation,
    "frame-heliostat": draw_heliostat,
    "frame-receiver": draw_receiver,
    "sign-sdx": draw_sdx,
    "sign-tube-offset": draw_tube_offset,
    "sign-correction": draw_correction,
    "sign-twist": draw_twist,
    "trough-loop": draw_trough_loop,
    "leds": draw_leds,
}

if __name__ == "__main__":
    for name, draw in DRAWINGS.items():
        draw().savefig(IMAGES / f"{name}.png", dpi=100, bbox_inches="tight")
