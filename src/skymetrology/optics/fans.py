"""An upper estimate of the sunlight that rows of troughs throw into the air.

Estimates are in "suns", which are multiples of the direct normal irradiance. Places are in metres.
The mirror is taken as perfect and the tube as absent. A row's *fan* is the wedge in which its light
spreads out beyond the focal line.

In the cross-section, a narrow strip of mirror with the radius of curvature R focuses at
ρ = R/2 · cos i, where i is the angle of incidence. At a distance g beyond that focus (the caustic),
it gives ρ/g suns. R is greatest at the rim, and no caustic lies further from the focal line than
the greatest ρ, wherever the sun is. So a row gives at most ρ/(d − ρ) at the distance d from its
focal line, and that only within its fan.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN

# Suns on the focal line: the aperture over the tube's diameter.
IN_FOCUS = 80.0
# The least value of a divisor that is zero when the sun stands along the axis, or square to it.
_LEAST_DIVISOR = 1e-3
# Stands in for an infinite distance, which code compiled with fast maths must not meet.
_NO_LIGHT = 1e9


class _Shape(NamedTuple):
    """The cross-section of every row's fan."""

    caustic: float  # metres: the greatest ρ
    cos_half_fan: float
    sin_half_fan: float
    axis_to_focus: float  # metres from the rotation axis to the fan's apex


@dataclass(frozen=True)
class Fans:
    """The light of rows of troughs. Each stands as listed or tracks the sun, whichever is worse.

    A plant at work also defocuses and stows collectors without notice. Then a row may stand
    ``at_any_elevation``, so its fan is taken to go all round.
    """

    centres: Array  # (row, 3): a point on each rotation axis, in the site frame
    to_site: Array  # (row, 3, 3): each row's axes as listed, with y along it
    stretches: Array  # (row, stretch, 2): the first and last y of each unbroken length of mirrors
    strays: Array  # (row,): metres by which its modules lie off the axis
    focal_length: float
    half_aperture: float
    axis_to_focus: float  # metres from the rotation axis to the focal line
    at_any_elevation: bool = False

    @property
    def _rim_slope(self) -> float:
        """The mirror's slope angle at its rim, in radians. It is half of the fan's half angle."""
        return math.atan(self.half_aperture / (2 * self.focal_length))

    @property
    def _caustic(self) -> float:
        """The greatest ρ in metres: half of the parabola's radius of curvature at the rim."""
        return self.focal_length / math.cos(self._rim_slope) ** 3

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """Return a quick bound (1, point) on `suns`, for endless rows that shine all round."""
        margins = POSITION_MARGIN + spread + self.strays + abs(self.axis_to_focus)
        points = np.ascontiguousarray(points, float)
        return _all_round(points, self.centres, self.to_site, margins, self._caustic)[None]

    def suns(self, points: Array, sun: Array, spread: float, enough: float = math.inf) -> Array:
        """Return the most light (moment, point) near the ``points`` (point, 3), in suns.

        It holds within `POSITION_MARGIN` plus ``spread`` metres of each point. ``sun`` (moment, 3)
        holds unit vectors toward the sun. ``enough`` is unused; `beams.Beams.suns` takes it too.
        """
        margins = POSITION_MARGIN + spread + self.strays
        if self.at_any_elevation:
            # The half angle is 180°, about the rotation axis, and the margin covers the focus.
            shape = _Shape(self._caustic, cos_half_fan=-1.0, sin_half_fan=0.0, axis_to_focus=0.0)
            margins = margins + abs(self.axis_to_focus)
        else:
            half_fan = 2 * self._rim_slope
            shape = _Shape(
                self._caustic, math.cos(half_fan), math.sin(half_fan), self.axis_to_focus
            )
        points_in_rows = (points - self.centres[:, None]) @ self.to_site
        sun_in_rows = sun @ self.to_site
        return _summed_fans(points_in_rows, sun_in_rows, margins, self.stretches, shape)


@compiled
def _all_round(
    points: Array, centres: Array, to_site: Array, margins: Array, caustic: float
) -> Array:
    """Return the suns (point,) from all rows, by each point's distance from their axes alone."""
    total = np.zeros(len(points))
    for index, row in np.ndindex(len(points), len(centres)):
        along = 0.0
        distance_squared = 0.0
        for axis in range(3):
            offset = points[index, axis] - centres[row, axis]
            along += offset * to_site[row, axis, 1]
            distance_squared += offset**2
        from_axis = math.sqrt(max(distance_squared - along**2, 0.0))
        total[index] += _strength(from_axis - float(margins[row]), caustic)
    return total


@compiled
def _summed_fans(
    points: Array, suns: Array, margins: Array, stretches: Array, shape: _Shape
) -> Array:
    """Return the suns (moment, point) from all rows.

    ``points`` (row, point, 3) and ``suns`` (row, moment, 3) are in each row's frame.
    """
    total = np.zeros((suns.shape[1], points.shape[1]))
    for row, moment in np.ndindex(suns.shape[:2]):
        sun = suns[row, moment]
        across = max(math.sqrt(sun[0] ** 2 + sun[2] ** 2), _LEAST_DIVISOR)
        to_sun = sun[0] / across, sun[2] / across
        mirrored = -to_sun[0], to_sun[1]
        slant = sun[1] / across
        mirrors = stretches[row]
        margin = float(margins[row])
        # A row that stands as listed faces its z axis, and its fan goes where a flat mirror would
        # send the sun. A row that tracks faces the sun, and its fan goes back toward the sun.
        for index in range(points.shape[1]):
            point = points[row, index]
            as_listed = _fan(
                point, (0.0, 1.0), mirrored, slant, mirrors, margin=margin, shape=shape
            )
            tracking = _fan(point, to_sun, to_sun, slant, mirrors, margin=margin, shape=shape)
            total[moment, index] += max(as_listed, tracking)
    return total


@compiled_inner
def _strength(distance: float, caustic: float) -> float:
    """Return the suns ρ/(d − ρ) at the distance d from the focal line, at most `IN_FOCUS`."""
    return caustic / max(distance - caustic, caustic / IN_FOCUS)


@compiled_inner
def _fan(
    point: Array,
    facing: tuple[float, float],
    middle: tuple[float, float],
    slant: float,
    stretches: Array,
    margin: float,
    shape: _Shape,
) -> float:
    """Return the most suns that one row gives within ``margin`` of a point in the row's frame.

    The row's optical axis ``facing`` and the fan's ``middle`` are unit vectors (x, z). ``slant`` is
    the sun's way along the axis for each metre across it, which reflected light keeps.
    """
    x = point[0] - shape.axis_to_focus * facing[0]
    z = point[2] - shape.axis_to_focus * facing[1]
    distance = math.sqrt(x * x + z * z)
    apex_radius = shape.caustic + margin
    # The metres by which errors of direction may move the light. Slanting light goes further.
    widening = (distance + apex_radius) * DIRECTION_MARGIN * (1 + slant**2)

    # How far the point lies outside the fan's nearer edge.
    aside = abs(x * middle[1] - z * middle[0])
    ahead = x * middle[0] + z * middle[1]
    outside = aside * shape.cos_half_fan - ahead * shape.sin_half_fan
    if shape.cos_half_fan > 0 and outside > apex_radius + widening:
        return 0.0

    # The light must have left a stretch that has mirrors. If it arrives beyond that stretch's end,
    # it has come a long way across the axis, however near the point is to the focal line.
    source_y = point[1] + distance * slant
    reach = margin + apex_radius * abs(slant) + widening
    least_way = _NO_LIGHT
    for number in range(len(stretches)):
        start = float(stretches[number, 0])
        end = float(stretches[number, 1])
        if start - reach < source_y < end + reach:
            beyond = max(start - point[1], point[1] - end) - margin - widening
            least_way = min(least_way, beyond / max(abs(slant), _LEAST_DIVISOR))
    if least_way < _NO_LIGHT:
        return _strength(max(distance - margin, least_way), shape.caustic)
    return 0.0
