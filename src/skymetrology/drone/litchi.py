"""Litchi's waypoint CSV."""

from collections.abc import Sequence

from skymetrology.drone.stops import Stop

MOST_WAYPOINTS, ACTIONS = 99, 15
_STAY, _PHOTO, _TILT, _NO_ACTION = 0, 1, 5, "-1,0"
_HEADER = [
    *(
        "latitude",
        "longitude",
        "altitude(m)",
        "heading(deg)",
        "curvesize(m)",
        "rotationdir",
        "gimbalmode",
        "gimbalpitchangle",
    ),
    *(f"action{part}{number}" for number in range(1, ACTIONS + 1) for part in ("type", "param")),
    *("altitudemode", "speed(m/s)", "poi_latitude", "poi_longitude", "poi_altitude(m)", "poi_altitudemode"),
    *("photo_timeinterval", "photo_distinterval"),
]


def litchi_parts(stops: Sequence[Stop], settle: float, hold: float) -> list[str]:
    """One text per part. Each later part starts, without a photo, where the one before it ends."""
    first_yaw = next((stop.yaw for stop in stops if stop.yaw is not None), 0.0)
    waits = f"{_STAY},{round(1e3 * settle)},{_PHOTO},0,{_STAY},{round(1e3 * hold)}"
    parts = []
    for start in range(0, len(stops) - 1, MOST_WAYPOINTS - 1):
        rows = [",".join(_HEADER)]
        for number, stop in enumerate(stops[start : start + MOST_WAYPOINTS], start):
            actions = [f"{_TILT},{round(stop.pitch)},{waits}"] if stop.pitch is not None and number > start else []
            actions += [_NO_ACTION] * (ACTIONS - 4 * len(actions))
            yaw, onward = first_yaw if stop.yaw is None else stop.yaw, stops[min(number + 1, len(stops) - 1)].speed
            rows.append(
                f"{stop.latitude:.7f},{stop.longitude:.7f},{stop.height},{yaw},0.2,0,0,0,"
                f"{','.join(actions)},0,{onward},0,0,0,0,-1,-1"
            )
        parts.append("\n".join(rows) + "\n")
    return parts
