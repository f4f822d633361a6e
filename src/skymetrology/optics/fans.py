"""An upper estimate of the sunlight that rows of troughs throw into the air, in multiples of DNI.

Across its axis, a strip of mirror with the radius of curvature R focuses at ρ = R/2 · cos i. At a distance g beyond
that caustic, it gives ρ/g suns. R is greatest at the rim, and no caustic lies further from the focal line than the
greatest ρ, wherever the sun is. So a row gives at most ρ/(d − ρ) at the distance d from its focal line, and that only
within its fan. The mirror is taken as perfect and the tube as absent.
"""

import math
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN

IN_FOCUS = 80.0  # suns on the focal line: the aperture over the tube's diameter


@dataclass(frozen=True)
class Fans:
    """Each row stands as listed or follows the sun, whichever is worse.

    A plant at work also defocuses and stows collectors without notice. Then a row may stand at any
    elevation, so its fan is taken to go all round.
    """

    centres: Array  # (row, 3), on the rotation axes
    to_site: Array  # (row, 3, 3), as listed
    stretches: Array  # (row, stretch, 2): from where to where along the axis it has mirrors
    strays: Array  # (row,): how far modules lie off the axis
    focal_length: float
    half_aperture: float
    axis_to_focus: float
    at_any_elevation: bool = False

    @property
    def _rim(self) -> float:
        """The mirror's slope angle there."""
        return math.atan(self.half_aperture / (2 * self.focal_length))

    @property
    def _caustic(self) -> float:
        return self.focal_length / math.cos(self._rim) ** 3

    def roughly(self, points: Array, sun: Array, spread: float) -> Array:
        """As `suns`, as if every row were endless and shone all round."""
        margins = POSITION_MARGIN + spread + self.strays + abs(self.axis_to_focus)
        return _all_round(
            np.ascontiguousarray(points, float), self.centres, self.to_site, margins, self._caustic
        )[None]

    def suns(self, points: Array, sun: Array, spread: float, enough: float = math.inf) -> Array:
        """(moment, point), within `POSITION_MARGIN` plus ``spread`` of each point."""
        margins = POSITION_MARGIN + spread + self.strays
        if self.at_any_elevation:
            shape = (self._caustic, -1.0, 0.0, 0.0)  # a half fan of 180°, about the rotation axis
            margins = margins + abs(self.axis_to_focus)
        else:
            shape = (
                self._caustic,
                math.cos(2 * self._rim),
                math.sin(2 * self._rim),
                self.axis_to_focus,
            )
        local, suns = (points - self.centres[:, None]) @ self.to_site, sun @ self.to_site
        return _summed_fans(local, suns, margins, self.stretches, shape)


@compiled
def _all_round(
    points: Array, centres: Array, to_site: Array, margins: Array, caustic: float
) -> Array:
    total = np.zeros(len(points))
    for index, row in np.ndindex(len(points), len(centres)):
        along, squared = 0.0, 0.0
        for axis in range(3):
            offset = points[index, axis] - centres[row, axis]
            along, squared = along + offset * to_site[row, axis, 1], squared + offset**2
        total[index] += _strength(
            math.sqrt(max(squared - along**2, 0.0)) - float(margins[row]), caustic
        )
    return total


@compiled
def _summed_fans(
    points: Array, suns: Array, margins: Array, stretches: Array, shape: tuple[float, ...]
) -> Array:
    """``points`` (row, point, 3) and ``suns`` (row, moment, 3) are in each row's frame."""
    total = np.zeros((suns.shape[1], points.shape[1]))
    for row, moment in np.ndindex(suns.shape[:2]):
        sun = suns[row, moment]
        across = max(math.sqrt(sun[0] ** 2 + sun[2] ** 2), 1e-3)
        x, z, slant, own = sun[0] / across, sun[2] / across, sun[1] / across, stretches[row]
        for index in range(points.shape[1]):
            point, margin = points[row, index], float(margins[row])
            as_listed = _fan(point, (0.0, 1.0), (-x, z), slant, own, margin, shape)
            total[moment, index] += max(
                as_listed, _fan(point, (x, z), (x, z), slant, own, margin, shape)
            )
    return total


@compiled_inner
def _strength(distance: float, caustic: float) -> float:
    return caustic / max(distance - caustic, caustic / IN_FOCUS)


@compiled_inner
def _fan(
    point: Array,
    facing: tuple[float, float],
    middle: tuple[float, float],
    slant: float,
    stretches: Array,
    margin: float,
    shape: tuple[float, ...],
) -> float:
    """Of one row. ``facing`` and the fan's ``middle`` are directions (x, z). Light keeps the sun's ``slant``, its way
    along the axis for each metre across."""
    caustic, cos_half_fan, sin_half_fan, axis_to_focus = shape
    x, z = point[0] - axis_to_focus * facing[0], point[2] - axis_to_focus * facing[1]
    distance, near = math.sqrt(x * x + z * z), caustic + margin
    astray = (distance + near) * DIRECTION_MARGIN * (1 + slant**2)
    beside_fan = (
        abs(x * middle[1] - z * middle[0]) * cos_half_fan
        - (x * middle[0] + z * middle[1]) * sin_half_fan
    )
    if cos_half_fan > 0 and beside_fan > near + astray:
        return 0.0
    # Light that arrives beyond a stretch's end has come a long way, however near the point is to the focal line.
    source, reach, least_way = point[1] + distance * slant, margin + near * abs(slant) + astray, 1e9
    for number in range(len(stretches)):
        start, end = float(stretches[number, 0]), float(stretches[number, 1])
        if start - reach < source < end + reach:
            beyond = max(start - point[1], point[1] - end) - margin - astray
            least_way = min(least_way, beyond / max(abs(slant), 1e-3))
    return _strength(max(distance - margin, least_way), caustic) if least_way < 1e9 else 0.0
