"""A parabolic trough module: its panels, its absorber, and what those hide."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from skymetrology.numeric import Array, length
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.frames import UP, direction
from skymetrology.plant.mirror import Mirror

SLEEVE_LENGTH = 0.2  # of the bright shield around the tube at each support


@dataclass(frozen=True)
class Trough:
    focal_length: float
    spans: tuple[
        tuple[float, float], ...
    ]  # of the panels, from the vertex outward; the same on both sides
    panel_length: float
    panel_gap: float
    panels_along: int
    axis_to_vertex: float
    tube_radius: float
    glass_radius: float
    supports: tuple[float, ...]  # y, rising
    support_width: float

    @cached_property
    def mirror(self) -> Mirror:
        """Panels count row by row from −y, and from −x within a row."""
        spans = np.array(self.spans)
        spans = np.vstack([-spans[::-1, ::-1], spans])
        along = (np.arange(self.panels_along) - (self.panels_along - 1) / 2) * (
            self.panel_length + self.panel_gap
        )
        x, y = (axis.ravel() for axis in np.meshgrid(spans.mean(1), along))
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
        """Such as '3 -x2': the third row from −y, and the second panel from the vertex toward −x."""
        count = len(self.spans)
        across = [f"-x{count - n}" for n in range(count)] + [f"+x{n + 1}" for n in range(count)]
        return [f"{row + 1} {name}" for row in range(self.panels_along) for name in across]

    def panel_at(self, xy: Array) -> Array:
        """The nearest panel's number."""
        centres, across = self.mirror.centres, 2 * len(self.spans)
        edges = centres[: across - 1, 0] + self.mirror.half_sizes[: across - 1, 0]
        row = np.round((xy[..., 1] - centres[0, 1]) / (self.panel_length + self.panel_gap))
        return np.asarray(
            row.clip(0, self.panels_along - 1).astype(int) * across
            + np.searchsorted(edges, xy[..., 0])
        )

    def reversed_height(self, panel: int) -> Polynomial:
        """The height error over x of a panel turned end for end on its mounts, with its more curved side outward."""
        return self._reversed_heights[panel % len(self._reversed_heights)]

    @cached_property
    def _reversed_heights(self) -> list[Polynomial]:
        return [self._reversed(panel) for panel in range(2 * len(self.spans))]

    def _reversed(self, panel: int) -> Polynomial:
        x = (
            self.mirror.centres[panel, 0]
            + np.linspace(-1, 1, 21) * self.mirror.half_sizes[panel, 0]
        )
        curve = x + 1j * x**2 / (4 * self.focal_length)
        chord = curve[-1] - curve[0]
        flipped = curve[-1] - ((curve - curve[0]) / chord).conj() * chord
        return Polynomial.fit(
            flipped.real, flipped.imag - flipped.real**2 / (4 * self.focal_length), 6
        )

    def tube_basis(self, y: Array) -> Array:
        """The tube's shape as weights (..., term): 1 at each support in turn, then 1 in the middle of each span.

        The tube is welded through, so a span bows like a beam that is clamped at both ends.
        """
        supports = np.array(self.supports)
        hats = np.stack([np.interp(y, supports, one) for one in np.eye(len(supports))], -1)
        return np.concatenate([hats, (4 * hats[..., :-1] * hats[..., 1:]) ** 2], -1)

    def tube_crossing(self, points: Array, camera: Array) -> Array:
        """The y at which the camera's ray passes the focal line, after the mirror at ``points``."""
        sight = points - camera
        onward = sight[..., 1] / length(sight[..., ::2])
        return np.asarray(
            points[..., 1] + onward * focus_distance(points[..., 0], self.focal_length)
        )

    def from_support(self, y: Array) -> Array:
        return np.asarray(np.abs(y[..., None] - self.supports).min(-1))

    def behind_tube(self, points: Array, rays: Array, radius: float) -> Array:
        """Whether rays that leave ``points`` pass within ``radius`` of the focal line, between its ends."""
        across, up, flat = (
            -points[..., 0],
            self.focal_length - points[..., 2],
            length(rays[..., ::2]),
        )
        along = (across * rays[..., 0] + up * rays[..., 2]) / flat**2
        y = points[..., 1] + along * rays[..., 1]
        near = np.abs(across * rays[..., 2] - up * rays[..., 0]) / flat < radius
        is_between = (y > self.supports[0] - SLEEVE_LENGTH) & (
            y < self.supports[-1] + SLEEVE_LENGTH
        )
        return np.asarray(near & (along > 0) & is_between)

    def behind_support(self, points: Array, rays: Array, margin: float) -> Array:
        """Whether rays that leave ``points`` meet a support, widened by ``margin``."""
        half = self.support_width / 2 + margin
        with np.errstate(divide="ignore", invalid="ignore"):
            walls = np.sort((np.array([-half, half]) - points[..., :1]) / rays[..., :1], -1)
            levels = np.sort(
                (np.array([0, self.focal_length]) - points[..., 2:]) / rays[..., 2:], -1
            )
            near = np.maximum(np.maximum(walls[..., 0], levels[..., 0]), 0)
            far = np.minimum(walls[..., 1], levels[..., 1])
            middle, reach = (
                points[..., 1] + rays[..., 1] * (near + far) / 2,
                np.abs(rays[..., 1]) * (far - near) / 2,
            )
            return np.asarray((near < far) & (self.from_support(middle) < half + reach))

    def meets_itself(self, points: Array, rays: Array, margin: float) -> Array:
        """Whether rays that leave the mirror meet it again, or the same row's next module."""
        with np.errstate(divide="ignore", invalid="ignore"):
            x = 4 * self.focal_length * rays[..., 2] / rays[..., 0] - points[..., 0]
            return np.asarray(
                (np.abs(x) < self.spans[-1][1] + margin) & ((x - points[..., 0]) * rays[..., 0] > 0)
            )

    def obstructed(self, points: Array, rays: Array, margin: float) -> Array:
        """Whether the glass envelope or a support lies within ``margin`` of rays that leave ``points``."""
        return self.behind_tube(points, rays, self.glass_radius + margin) | self.behind_support(
            points, rays, margin
        )


def module_to_site(axis_azimuth: ArrayLike, elevation: ArrayLike) -> Array:
    """A module's axes: y along the compass bearing, and z at ``elevation`` above y × up."""
    axis_azimuth, elevation = np.broadcast_arrays(axis_azimuth, elevation)
    y = direction(axis_azimuth, 0.0)
    z = np.cos(elevation)[..., None] * np.cross(y, UP) + np.sin(elevation)[..., None] * UP
    return np.stack([np.cross(y, z), y, z], -1)


def module_angles(to_site: Array) -> tuple[Array, Array]:
    """The inverse of `module_to_site`. The elevation runs from −π/2 to 3π/2."""
    y, z = to_site[..., 1], to_site[..., 2]
    from_zenith = np.arctan2((z * np.cross(y, UP)).sum(-1), z[..., 2])
    return np.arctan2(y[..., 0], y[..., 1]) % (2 * np.pi), np.pi / 2 - from_zenith
