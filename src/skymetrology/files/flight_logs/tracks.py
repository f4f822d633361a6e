"""An autopilot's record of a whole flight, and the part of it that a video shows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skymetrology.files.flight_logs.entries import NO_OFFSET, Offset
from skymetrology.files.videos.telemetry import LONGEST_GAP, Series, Telemetry
from skymetrology.numeric import Array

VIDEO_START = 2500  # MAV_CMD_VIDEO_START_CAPTURE
# The last digit of an autopilot's latitude and longitude in degrees, and of its height in metres.
ROUNDING = np.array([1e-7, 1e-7, 0.01])


@dataclass(frozen=True)
class Track:
    """An aircraft's path and angles. Times are UTC in seconds, and heights are above sea level."""

    times: Array  # (time,)
    places: Array  # (time, 3): latitude and longitude in degrees, and height in metres
    geoid: float | None  # metres by which sea level lies above the ellipsoid
    homes: Array  # (home, 4): when each take-off point was set, and its place
    angles: Mapping[str, Series]  # times and degrees, by the field of `Photo`
    video_starts: Array  # when the camera was told to record
    antenna_offset: Offset = NO_OFFSET  # from the places, if they are not the antenna's

    def part(self, start: float, duration: float, timing: float) -> Telemetry | None:
        """Return a video's telemetry, timed from its ``start``, or None if it is not covered.

        ``duration`` is the video's, and ``timing`` is the uncertainty of its start. Both are in
        seconds.
        """

        def during(times: Array, values: Array) -> Series:
            is_during = (times > start - LONGEST_GAP) & (times < start + duration + LONGEST_GAP)
            rising, rows = np.unique(times[is_during], return_index=True)
            return rising - start, values[is_during][rows]

        has_fix = np.isfinite(self.places).all(1) & self.places[:, :2].any(1)
        times, places = during(self.times[has_fix], self.places[has_fix])
        if not len(times):
            return None
        # What to add to the places' heights to get each field of `Photo`.
        heights = {"height_m": self.geoid or 0.0}
        home = None
        if len(self.homes):
            # The home that was set last before the video, or else the first.
            set_before = int((self.homes[:, 0] <= start).sum())
            _, latitude, longitude, home_height = self.homes[max(set_before - 1, 0)].tolist()
            heights["relative_height_m"] = -home_height
            home = (latitude, longitude)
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
