"""The direction of the sun, as seen from a place on Earth."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

import numpy as np

from skymetrology.numeric import Array, unit

# The angular radius of the sun's disc, in radians.
SUN_HALF_ANGLE = 4.65e-3
# The air's temperature in °C, and the refraction at the horizon. With the standard atmosphere's
# pressure, they set how far the air lifts the sun.
AIR_C = 12.0
HORIZON_REFRACTION_DEG = 0.5667
# ΔT, by which the Earth's rotation lags uniform time. A minute more moves the sun by 0.01 mrad.
CLOCK_LAG_S = 67.0
# A table of the sun has a row every so many seconds, and covers half a day.
TABLE_STEP = 60
TABLE_ROWS = 720


def sun_direction(
    times: Sequence[datetime], latitude_deg: float, longitude_deg: float, height: float
) -> Array:
    """Return unit vectors (time, enu) toward the apparent sun, by NREL's solar position algorithm.

    ``times`` must carry a zone, and ``height`` is in metres. Refraction is included. At night the
    up component is negative.

    Reda and Andreas (2004), doi:10.1016/j.solener.2003.12.003.
    """
    # This is the barometric formula of the standard atmosphere.
    standard_pressure_hpa = 1013.25 * (1 - height / 44331.5) ** 5.2559
    position = _spa().solar_position(
        unixtime=np.array([time.timestamp() for time in times]),
        lat=latitude_deg,
        lon=longitude_deg,
        elev=height,
        pressure=standard_pressure_hpa,
        temp=AIR_C,
        delta_t=CLOCK_LAG_S,
        atmos_refract=HORIZON_REFRACTION_DEG,
    )
    # The rows are the apparent and the true zenith angle, the apparent and the true elevation, the
    # azimuth, and the equation of time.
    apparent_elevation = np.radians(position[2])
    azimuth = np.radians(position[4])
    level = np.cos(apparent_elevation)
    east = np.sin(azimuth) * level
    north = np.cos(azimuth) * level
    return np.stack([east, north, np.sin(apparent_elevation)], -1)


@cache
def _spa() -> ModuleType:
    """Return pvlib's solar position module, without importing the rest of pvlib, which is slow."""
    package = find_spec("pvlib")
    spec = package and PathFinder.find_spec("pvlib.spa", package.submodule_search_locations)
    assert spec and spec.loader
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def interpolated_sun_direction(
    seconds: Array, latitude_deg: float, longitude_deg: float, height: float
) -> Array:
    """Return unit vectors (time, enu) toward the sun, interpolated in tables of `sun_direction`.

    The tables are kept, so this is far faster where a few times are asked for again and again.
    ``seconds`` (time,) count from the start of 1970 in UTC. The result differs by under 0.01 mrad,
    except in the minute in which refraction sets in below the horizon.
    """
    steps, share_of_step = np.divmod(seconds / TABLE_STEP, 1)
    table_numbers, rows = np.array(np.divmod(steps, TABLE_ROWS), int)
    neighbours = np.empty((len(seconds), 2, 3))
    for number in set(table_numbers.tolist()):
        table = _table(number, latitude_deg, longitude_deg, height)
        in_table = table_numbers == number
        neighbours[in_table] = table[rows[in_table, None] + (0, 1)]
    before, after = neighbours[:, 0], neighbours[:, 1]
    return unit(before + share_of_step[:, None] * (after - before))


@lru_cache(maxsize=512)
def _table(number: int, latitude_deg: float, longitude_deg: float, height: float) -> Array:
    """Return the sun's directions in the half day of this ``number`` since 1970, with both ends."""
    steps = range(number * TABLE_ROWS, (number + 1) * TABLE_ROWS + 1)
    times = [datetime.fromtimestamp(step * TABLE_STEP, UTC) for step in steps]
    return sun_direction(times, latitude_deg, longitude_deg, height)
