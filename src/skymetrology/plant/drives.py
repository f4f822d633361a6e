"""The elevation of tracking troughs, as the sun sets it."""

from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.plant.frames import UP
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles, module_to_site


def sun_elevations(field: Field, sun: Array) -> Array:
    """Return the elevation (module,) in radians at which each module faces the sun across its axis.

    ``sun`` is the unit direction to the sun in the site frame, for all modules (3,) or for each
    (module, 3).
    """
    level = np.cross(field.object_to_site[:, :, 1], UP)
    return np.asarray(np.arctan2(sun[..., 2], dot(level, sun)))


def at_elevations(field: Field, elevations: Array | float) -> Field:
    """Return the field with its modules turned about their axes to these elevations, in radians."""
    azimuths, _ = module_angles(field.object_to_site)
    return replace(field, object_to_site=module_to_site(azimuths, elevations))


def facing_sun(field: Field, sun: Array) -> Field:
    """Return the field as it stands when every module tracks the sun without error."""
    return at_elevations(field, sun_elevations(field, sun))
