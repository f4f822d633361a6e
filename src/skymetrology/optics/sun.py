"""Where the sun is."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

import numpy as np

from skymetrology.numeric import Array, unit

SUN_HALF_ANGLE = 4.65e-3
AIR_C, HORIZON_REFRACTION_DEG = (
    12.0,
    0.5667,
)  # with the standard atmosphere's pressure, for the refraction
CLOCK_LAG_S = (
    67.0  # of the Earth's rotation behind uniform time; a minute more moves the sun by 0.01 mrad
)
TABLE_STEP, TABLE_ROWS = 60, 720  # seconds between a table's rows, and half a day of them


def sun_direction(
    times: Sequence[datetime], latitude_deg: float, longitude_deg: float, height: float
) -> Array:
    """Unit vectors (time, enu) toward the apparent sun, by NREL's solar position algorithm.

    Reda and Andreas (2004), doi:10.1016/j.solener.2003.12.003.
    ``times`` must carry a zone. At night the up component is negative.
    """
    seconds, pressure_hpa = (
        np.array([time.timestamp() for time in times]),
        1013.25 * (1 - height / 44331.5) ** 5.2559,
    )
    sun = _spa().solar_position(
        seconds,
        latitude_deg,
        longitude_deg,
        height,
        pressure_hpa,
        AIR_C,
        CLOCK_LAG_S,
        HORIZON_REFRACTION_DEG,
    )
    azimuth, elevation = np.radians(sun[4]), np.radians(sun[2])
    return np.stack(
        [
            np.sin(azimuth) * np.cos(elevation),
            np.cos(azimuth) * np.cos(elevation),
            np.sin(elevation),
        ],
        -1,
    )


@cache
def _spa() -> ModuleType:
    """pvlib's module of the algorithm. It needs no other, and is loaded alone since the package is slow to import."""
    package = find_spec("pvlib")
    module = package and PathFinder.find_spec("pvlib.spa", package.submodule_search_locations)
    assert module and module.loader
    module.loader.exec_module(spa := module_from_spec(module))
    return spa


def interpolated_sun_direction(
    seconds: Array, latitude_deg: float, longitude_deg: float, height: float
) -> Array:
    """As `sun_direction`, from tables that are kept: far faster where a few times are asked for again and again.

    ``seconds`` (time,) count from the start of 1970 in UTC.
    It differs by under 0.01 mrad, except in the minute in which refraction sets in below the horizon.
    """
    steps, share = np.divmod(seconds / TABLE_STEP, 1)
    tables, rows = np.array(np.divmod(steps, TABLE_ROWS), int)
    ends = np.empty((len(seconds), 2, 3))
    for table in set(tables.tolist()):
        ends[tables == table] = _table(table, latitude_deg, longitude_deg, height)[
            rows[tables == table, None] + (0, 1)
        ]
    return unit(ends[:, 0] + share[:, None] * (ends[:, 1] - ends[:, 0]))


@lru_cache(maxsize=512)
def _table(number: int, latitude_deg: float, longitude_deg: float, height: float) -> Array:
    steps = range(number * TABLE_ROWS, (number + 1) * TABLE_ROWS + 1)
    times = [datetime.fromtimestamp(step * TABLE_STEP, UTC) for step in steps]
    return sun_direction(times, latitude_deg, longitude_deg, height)
