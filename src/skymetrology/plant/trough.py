"""A parabolic trough module: its panels, its absorber tube, and what those hide.

In the module's frame, y runs along the axis, z from the vertex to the focus, and x = y × z. The
origin is the vertex, half way along, and the mirror is z = x²/4f. Lengths are in metres.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from skymetrology.numeric import Array, length
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.frames import UP, direction
from skymetrology.plant.mirror import Mirror

# The length of the bright shield around the tube at each support.
SLEEVE_LENGTH = 0.2
# A reversed panel's height error is a polynomial of this degree, fitted at so many points.
_REVERSED_DEGREE = 6
_REVERSED_POINTS = 21


@dataclass(frozen=True)
class Trough:
    """The design of a trough module."""

    focal_length: float
    # From which x to which x each panel reaches, from the vertex outward. Both sides are alike.
    spans: tuple[tuple[float, float], ...]
    panel_length: float  # along y
    panel_gap: float  # between two rows of panels, along y
    panels_along: int  # the number of those rows
    axis_to_vertex: float  # from the rotation axis to the vertex, along z
    tube_radius: float
    glass_radius: float  # of the envelope around the tube
    supports: tuple[float, ...]  # the y of the posts that carry the tube, rising
    support_width: float

    @cached_property
    def mirror(self) -> Mirror:
        """The panels as a `Mirror`. They count row by row from −y, and from −x within a row."""
        one_side = np.array(self.spans)
        spans = np.vstack([-one_side[::-1, ::-1], one_side])
        row_pitch = self.panel_length + self.panel_gap
        row_middles = (np.arange(self.panels_along) - (self.panels_along - 1) / 2) * row_pitch
        x, y = (axis.ravel() for axis in np.meshgrid(spans.mean(1), row_middles))
        half_width = np.tile(np.diff(spans).ravel() / 2, self.panels_along)
        return Mirror(
            centres=np.column_stack([x, y, x**2 / (4 * self.focal_length)]),
            half_sizes=np.column_stack([half_width, np.full(len(x), self.panel_length / 2)]),
            tilts=np.column_stack([x / (2 * self.focal_length), np.zeros(len(x))]),
            curvature=np.array([1 / (2 * self.focal_length), 0.0]),
            pivot_offset=self.axis_to_vertex,
        )

    @property
    def panel_names(self) -> list[str]:
        """The panels' names for people, in the order of their numbers.

        '3 -x2' is in the third row from −y, and the second panel from the vertex toward −x.
        """
        count = len(self.spans)
        across = [f"-x{count - n}" for n in range(count)] + [f"+x{n + 1}" for n in range(count)]
        return [f"{row + 1} {name}" for row in range(self.panels_along) for name in across]

    def panel_at(self, xy: Array) -> Array:
        """Return the number of the panel at each place (..., xy), or of one beside it."""
        centres = self.mirror.centres
        per_row = 2 * len(self.spans)
        upper_edges = centres[: per_row - 1, 0] + self.mirror.half_sizes[: per_row - 1, 0]
        column = np.searchsorted(upper_edges, xy[..., 0])
        row = np.round((xy[..., 1] - centres[0, 1]) / (self.panel_length + self.panel_gap))
        return np.asarray(row.clip(0, self.panels_along - 1).astype(int) * per_row + column)

    def reversed_height(self, panel: int) -> Polynomial:
        """Return the height error, as a function of x, of a panel that was mounted reversed.

        Such a panel is turned end for end on its mounts, so that its more curved side lies outward.
        """
        return self._reversed_heights[panel % len(self._reversed_heights)]

    @cached_property
    def _reversed_heights(self) -> list[Polynomial]:
        """The `reversed_height` of each panel in a row. All rows are alike."""
        return [self._reversed(panel) for panel in range(2 * len(self.spans))]

    def _reversed(self, panel: int) -> Polynomial:
        """Fit the height error of one reversed panel.

        The panel's curve is taken as complex numbers x + iz. Divided by its chord, it runs from 0
        to 1, and w → 1 − conj(w) swaps its ends while it keeps the side to which it bulges.
        """
        steps = np.linspace(-1, 1, _REVERSED_POINTS)
        x = self.mirror.centres[panel, 0] + steps * self.mirror.half_sizes[panel, 0]
        curve = x + 1j * x**2 / (4 * self.focal_length)
        chord = curve[-1] - curve[0]
        flipped = curve[-1] - ((curve - curve[0]) / chord).conj() * chord
        height_errors = flipped.imag - flipped.real**2 / (4 * self.focal_length)
        return Polynomial.fit(flipped.real, height_errors, _REVERSED_DEGREE)

    def tube_basis(self, y: Array) -> Array:
        """Return the basis functions (..., term) of the tube's offset, at the places ``y``.

        The first terms are 1 at one support each, and fall linearly to 0 at its neighbours. The
        others are 1 in the middle of one span each. Here, a span is the tube between two supports.
        The tube is welded through, so a span bows like a beam that is clamped at both ends: as
        (4u(1 − u))², at the share u of its length.
        """
        supports = np.array(self.supports)
        hats = np.stack([np.interp(y, supports, peak) for peak in np.eye(len(supports))], -1)
        # Within a span, the hats of its two supports are 1 − u and u.
        bows = (4 * hats[..., :-1] * hats[..., 1:]) ** 2
        return np.concatenate([hats, bows], -1)

    def tube_crossing(self, points: Array, camera: Array) -> Array:
        """Return the y at which the camera's rays pass the focal line, reflected at ``points``.

        The mirror is straight along y. So a ray advances as far along y, for each metre that it
        goes in the cross-section, after the reflection as before it.
        """
        sight = points - camera
        slant = sight[..., 1] / length(sight[..., ::2])
        return np.asarray(
            points[..., 1] + slant * focus_distance(points[..., 0], self.focal_length)
        )

    def from_support(self, y: Array) -> Array:
        """Return the distance along the axis from each ``y`` to the nearest support."""
        return np.asarray(np.abs(y[..., None] - self.supports).min(-1))

    def behind_tube(self, points: Array, rays: Array, radius: float) -> Array:
        """Return whether rays from ``points`` pass within ``radius`` of the tube's design axis.

        Points and rays are (..., 3). The tube ends a sleeve's length beyond the outer supports.
        """
        to_focus_x = -points[..., 0]
        to_focus_z = self.focal_length - points[..., 2]
        in_section = length(rays[..., ::2])
        to_closest = (to_focus_x * rays[..., 0] + to_focus_z * rays[..., 2]) / in_section**2
        miss = np.abs(to_focus_x * rays[..., 2] - to_focus_z * rays[..., 0]) / in_section
        y = points[..., 1] + to_closest * rays[..., 1]
        start, end = self.supports[0] - SLEEVE_LENGTH, self.supports[-1] + SLEEVE_LENGTH
        return np.asarray((miss < radius) & (to_closest > 0) & (y > start) & (y < end))

    def behind_support(self, points: Array, rays: Array, margin: float) -> Array:
        """Return whether rays from ``points`` meet a support that is widened by ``margin``."""
        half_width = self.support_width / 2 + margin
        with np.errstate(divide="ignore", invalid="ignore"):
            # Each ray is within the supports' cross-section from `enter` to `leave`.
            to_sides = (np.array([-half_width, half_width]) - points[..., :1]) / rays[..., :1]
            to_ends = (np.array([0, self.focal_length]) - points[..., 2:]) / rays[..., 2:]
            to_sides = np.sort(to_sides, -1)
            to_ends = np.sort(to_ends, -1)
            enter = np.maximum(np.maximum(to_sides[..., 0], to_ends[..., 0]), 0)
            leave = np.minimum(to_sides[..., 1], to_ends[..., 1])

            # It meets one if the stretch of y that it covers meanwhile overlaps a support's.
            middle_y = points[..., 1] + rays[..., 1] * (enter + leave) / 2
            half_stretch = np.abs(rays[..., 1]) * (leave - enter) / 2
            overlaps = self.from_support(middle_y) < half_width + half_stretch
            return np.asarray((enter < leave) & overlaps)

    def meets_itself(self, points: Array, rays: Array, margin: float) -> Array:
        """Return whether rays that leave the mirror meet it again, or the row's next module.

        A line of slope m cuts the parabola at two x whose sum is 4 f m. The mirror is taken as
        endless along y, and as wider by ``margin``.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            second_x = 4 * self.focal_length * rays[..., 2] / rays[..., 0] - points[..., 0]
            is_on_mirror = np.abs(second_x) < self.spans[-1][1] + margin
            is_ahead = (second_x - points[..., 0]) * rays[..., 0] > 0
            return np.asarray(is_on_mirror & is_ahead)

    def obstructed(self, points: Array, rays: Array, margin: float) -> Array:
        """Return whether rays from ``points`` pass within ``margin`` of glass or a support."""
        behind_glass = self.behind_tube(points, rays, self.glass_radius + margin)
        return behind_glass | self.behind_support(points, rays, margin)


def module_to_site(axis_azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """Return a module's axes as the columns of matrices (..., 3, 3), for angles in radians.

    y lies along the compass bearing ``axis_azimuth``. The ``elevation`` of z counts from the level
    direction y × up, which is to the right of someone who looks along y.
    """
    axis_azimuth, elevation = np.broadcast_arrays(axis_azimuth, elevation)
    y = direction(axis_azimuth, 0.0)
    z = np.cos(elevation)[..., None] * np.cross(y, UP) + np.sin(elevation)[..., None] * UP
    return np.stack([np.cross(y, z), y, z], -1)


def module_angles(to_site: Array) -> tuple[Array, Array]:
    """Return the axis's azimuth and the elevation of modules. It inverts `module_to_site`.

    The azimuth runs from 0 to 2π, and the elevation from −π/2 to 3π/2.
    """
    y, z = to_site[..., 1], to_site[..., 2]
    from_zenith = np.arctan2((z * np.cross(y, UP)).sum(-1), z[..., 2])
    return np.arctan2(y[..., 0], y[..., 1]) % (2 * np.pi), np.pi / 2 - from_zenith
