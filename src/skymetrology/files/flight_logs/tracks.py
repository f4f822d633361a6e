"""An autopilot's record of a whole flight, and the part of it that a video shows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skymetrology.files.flight_logs.entries import NO_OFFSET, Offset
from skymetrology.files.videos.telemetry import LONGEST_GAP, Series, Telemetry
from skymetrology.numeric import Array

VIDEO_START = 2500  # MAV_CMD_VIDEO_START_CAPTURE
ROUNDING = np.array([1e-7, 1e-7, 0.01])


@dataclass(frozen=True)
class Track:
    """Times are UTC in seconds, and heights above sea level."""

    times: Array
    places: Array  # (time, 3): latitude, longitude and height
    geoid: float | None
    homes: Array  # (home, 4): when it was set, and its place
    angles: Mapping[str, Series]
    video_starts: Array  # when the camera was told to record
    antenna_offset: Offset = NO_OFFSET  # from the places, if they are not the antenna's

    def part(self, start: float, duration: float, timing: float) -> Telemetry | None:
        """Timed from ``start``, which is uncertain by ``timing``."""

        def during(times: Array, values: Array) -> Series:
            own = (times > start - LONGEST_GAP) & (times < start + duration + LONGEST_GAP)
            rising, rows = np.unique(times[own], return_index=True)
            return rising - start, values[own][rows]

        fixed = np.isfinite(self.places).all(1) & self.places[:, :2].any(1)
        times, places = during(self.times[fixed], self.places[fixed])
        if not len(times):
            return None
        heights, home = {"height_m": self.geoid or 0.0}, None
        if len(self.homes):
            _, *place, height = self.homes[
                max(int((self.homes[:, 0] <= start).sum()) - 1, 0)
            ].tolist()
            heights["relative_height_m"], home = -height, tuple(place)
        constants = {
            "position_from_log": True,
            "ellipsoidal": self.geoid is not None,
            "home_deg": home,
            "antenna_offset_m": self.antenna_offset,
        }
        angles = {key: during(*series) for key, series in self.angles.items()}
        return Telemetry(
            times, places, heights, ROUNDING, timing, series=angles, constants=constants
        )
