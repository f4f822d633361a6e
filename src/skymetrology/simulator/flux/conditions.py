"""The true flux on a simulated receiver, and how a real night and day depart from the ideal.

A *group* is a set of heliostats whose light comes from about one direction. By night, a lamp at
each group's place *scans* the receiver, and then lights the *shield*, the white wall behind the
tubes, for one frame. By day, radiometers on the receiver measure the flux. DNI is the direct normal
irradiance.
"""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from skymetrology.files.sections.flux import FluxSection
from skymetrology.numeric import Array

# The standard deviation of the ambient light's relative change over the panel's height.
DAYLIGHT_SLOPE = 0.05
# A shield's error is cut off at so many standard deviations.
_WIDEST_SHIELD_ERROR = 2
# A focus's peak lies between these multiples of the campaign's `peak_w_m2`.
PEAK_RANGE = (0.4, 1.3)
# The standard deviation of a focus's centre, as a share of the panel's width and height.
CENTRE_SCATTER = 0.1
# A focus's σ is about these shares of the panel's width and height, times a factor in this range.
SIZE_SHARES = (1, 0.33)
SIZE_RANGE = (0.9, 1.3)
# A focus is the mean of so many Gaussian lobes.
LOBES = 4
# The scatter of the lobes' centres and the range of their sizes, as shares of the focus's size.
LOBE_SCATTER = 0.3
LOBE_SIZES = (0.7, 1.2)


@dataclass(frozen=True)
class Spot:
    """The focus of one group of heliostats. They aim a little apart, so it has several lobes."""

    peak: float  # W/m², if all lobes lay on each other
    centres: Array  # (lobe, xz), in metres on the receiver's plane
    sizes: Array  # (lobe, xz): each Gaussian's σ, in metres

    @classmethod
    def drawn(
        cls,
        usual_peak: float,
        panel_size: Array,
        random: np.random.Generator,
        lobe_random: np.random.Generator,
    ) -> "Spot":
        """Draw a focus on a panel of this width and height."""
        peak = usual_peak * random.uniform(*PEAK_RANGE)
        centre = random.normal(0, CENTRE_SCATTER, 2) * panel_size
        size = random.uniform(*SIZE_RANGE, 2) * panel_size * SIZE_SHARES
        centres = centre + size * lobe_random.normal(0, LOBE_SCATTER, (LOBES, 2))
        return cls(peak, centres, size * lobe_random.uniform(*LOBE_SIZES, (LOBES, 2)))

    def at(self, x: Array | float, z: Array | float) -> Array:
        """Return the flux in W/m² at these places of the receiver's plane, under the usual DNI."""
        flux = np.zeros(np.broadcast(x, z).shape)
        for centre, size in zip(self.centres, self.sizes, strict=True):
            across, up = (x - centre[0]) / size[0], (z - centre[1]) / size[1]
            flux += np.exp(-(across**2 + up**2) / 2)
        return self.peak * flux / len(self.centres)


@dataclass(frozen=True)
class Conditions:
    """How a real night and day differ from those that the method assumes.

    The dictionaries hold a value for each group of heliostats, by its name.
    """

    # The change of the lamp's logarithm from the start of a group's scan to its shield frame.
    lamp_drifts: dict[str, float]
    shields: dict[str, float]  # the shield's brightness over a Lambertian one's
    responses: dict[str, float]  # the radiometers' reading of light from there, over the truth
    camera_drift: float  # the change of the gain's logarithm in an hour
    daylight_slope: float  # the change of the ambient light's logarithm up the panel

    @classmethod
    def drawn(cls, options: FluxSection, random: np.random.Generator) -> "Conditions":
        """Draw the conditions from the sizes in ``[flux.faults]``."""
        faults, groups = options.faults, options.groups
        names = [group.name for group in groups]
        in_sigmas = random.normal(size=len(names)).clip(-_WIDEST_SHIELD_ERROR, _WIDEST_SHIELD_ERROR)
        stated_shields = np.array([group.shield_factor for group in groups])
        shields = stated_shields * (1 + faults.shield_error * in_sigmas)

        # Radiometers are calibrated square on, and read oblique light a little too high or too low.
        # The receiver's normal is y, so the obliquity is 1 minus the cosine of incidence.
        obliquities = [
            0.0 if group.direction is None else 1 - group.direction[1] for group in groups
        ]
        responses = 1 + random.normal(0, faults.cosine_error) * np.array(obliquities)
        lamp_drifts = random.normal(0, faults.lamp_drift, len(names))
        return cls(
            lamp_drifts=dict(zip(names, lamp_drifts, strict=True)),
            shields=dict(zip(names, shields, strict=True)),
            responses=dict(zip(names, responses, strict=True)),
            camera_drift=random.normal(0, faults.camera_drift),
            daylight_slope=random.normal(0, DAYLIGHT_SLOPE),
        )

    def gain(self, since_start: timedelta) -> float:
        """Return the camera's gain so long after the start of the night's or the day's work."""
        return float(np.exp(self.camera_drift * since_start / timedelta(hours=1)))
