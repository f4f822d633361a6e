"""How a year's direct sunlight meets a trough that tracks about a level axis.

θ is the angle of incidence on the aperture, and DNI the direct normal irradiance. The *cleanliness*
is a dusty mirror's reflectance over a clean one's; `dust_layer.cleanliness` gives it from the
dust's optical depth and an ``exponent``.
"""

import numpy as np

from skymetrology.numeric import Array
from skymetrology.optics.dust_layer import cleanliness

# The angles of incidence at which a year is evaluated, in radians. Intercept and cleanliness are so
# smooth in the angle that these steps leave under 0.01 % of error.
INCIDENCES = np.radians(np.arange(0.0, 81.0, 5.0))
# The dust's angle of incidence is averaged over so many strips of half the aperture.
STRIPS = 8


def light_by_incidence(suns: Array, dni: Array, axis_azimuth: float) -> Array:
    """Return the light on the aperture, DNI · cos θ, that arrives at each of the `INCIDENCES`.

    ``suns`` (moment, enu) are unit vectors, and ``dni`` is each moment's direct light. The axis
    points to the compass bearing ``axis_azimuth``, and sin θ = |sun · axis|. A moment's light is
    shared between the two nearest angles, so that a weighted sum over the angles interpolates
    linearly between them.
    """
    axis = np.array([np.sin(axis_azimuth), np.cos(axis_azimuth), 0.0])
    incidence = np.arcsin(np.minimum(np.abs(suns @ axis), 1))
    on_aperture = dni * np.cos(incidence)
    shares = [np.interp(incidence, INCIDENCES, hat) for hat in np.eye(len(INCIDENCES))]
    return np.asarray(np.array(shares) @ on_aperture)


def cleanliness_by_incidence(depth: Array, rim_angle: float, exponent: float) -> Array:
    """Return the cleanliness (..., incidence) of a trough under dust of this optical depth.

    The mirror at x leans by atan(x/2f), for the focal length f. At the rim, that lean is half of
    the ``rim_angle``, under which the focus sees the rim from the optical axis. Light meets it at
    an angle i with cos i = cos θ · cos(lean), and its way through the dust grows with i.
    """
    slopes = np.tan(rim_angle / 2) * (np.arange(STRIPS) + 0.5) / STRIPS
    on_mirror = np.arccos(np.cos(INCIDENCES)[:, None] * np.cos(np.arctan(slopes)))
    return np.asarray(cleanliness(depth[..., None, None], on_mirror, exponent).mean(-1))
