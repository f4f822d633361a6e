"""Where the sun is."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from skymetrology.numeric import Array, unit

SUN_HALF_ANGLE = 4.65e-3
TABLE_STEP, TABLE_ROWS = 60, 720  # seconds between a table's rows, and half a day of them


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


def interpolated_sun_direction(
    times: Sequence[datetime], latitude_deg: float, longitude_deg: float, height: float
) -> Array:
    """As `sun_direction`, from tables that are kept: far faster where a few times are asked for again and again.

    It differs by under 0.01 mrad, except in the minute in which refraction sets in below the horizon.
    """
    steps, share = np.divmod([time.timestamp() / TABLE_STEP for time in times], 1)
    tables, rows = np.array(np.divmod(steps, TABLE_ROWS), int)
    ends = np.empty((len(times), 2, 3))
    for table in set(tables.tolist()):
        ends[tables == table] = _table(table, latitude_deg, longitude_deg, height)[rows[tables == table, None] + (0, 1)]
    return unit(ends[:, 0] + share[:, None] * (ends[:, 1] - ends[:, 0]))


@lru_cache(maxsize=512)
def _table(number: int, latitude_deg: float, longitude_deg: float, height: float) -> Array:
    steps = range(number * TABLE_ROWS, (number + 1) * TABLE_ROWS + 1)
    times = [datetime.fromtimestamp(step * TABLE_STEP, UTC) for step in steps]
    return sun_direction(times, latitude_deg, longitude_deg, height)
