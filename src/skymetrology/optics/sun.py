"""Where the sun is."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from skymetrology.numeric import Array

SUN_HALF_ANGLE = 4.65e-3


def sun_direction(times: Sequence[datetime], latitude_deg: float, longitude_deg: float, height: float) -> Array:
    """Unit vectors (time, enu) toward the apparent sun, by NREL's solar position algorithm.

    ``times`` must carry a zone. At night the up component is negative.
    """
    import pandas as pd
    from pvlib.solarposition import get_solarposition

    index = pd.DatetimeIndex([time.astimezone(UTC) for time in times])
    sun = get_solarposition(index, latitude_deg, longitude_deg, altitude=height)
    azimuth, elevation = np.radians(sun["azimuth"].to_numpy()), np.radians(sun["apparent_elevation"].to_numpy())
    return np.stack([np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation), np.sin(elevation)], -1)
