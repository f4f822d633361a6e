"""Holding a vehicle's own settings for an automatic return against what its sortie was checked for."""

from typing import Any, NamedTuple

from mavsdk.plugins.param.param import Param, ParamError

from skymetrology.checks import Check
from skymetrology.drone.mavlink import Mission

HEIGHT_TOLERANCE = 0.5  # metres; return heights are planned in whole ones


class Parameter(NamedTuple):
    name: str
    is_integer: bool
    per_metre: int = 1  # of a height


# Each firmware has one of its autopilot's names. ArduPilot Copter 4.7 went over to metres.
PX4_HEIGHTS = (Parameter("RTL_RETURN_ALT", is_integer=False),)
ARDUPILOT_HEIGHTS = (
    Parameter("RTL_ALT", is_integer=True, per_metre=100),
    Parameter("RTL_ALT_M", is_integer=False),
)
# Unless this is 0, the vehicle returns lower near home.
PX4_CONE = Parameter("RTL_CONE_ANG", is_integer=True)
ARDUPILOT_CONE = Parameter("RTL_CONE_SLOPE", is_integer=False)


def return_check(system: Any, mission: Mission, url: str) -> Check:
    """Ask whether the vehicle would return as the safety gate assumed. No parameter is changed."""
    if mission.return_height is None:
        message = (
            f"{url}: the file names no return height, as happens when another program saves it. "
            "Compare the vehicle's with the briefing yourself."
        )
        return Check("return-height", "note", message, (url,))

    parameters = Param(system)
    planned = mission.return_height
    heights = ARDUPILOT_HEIGHTS if mission.is_ardupilot else PX4_HEIGHTS
    for height in heights:
        value = _read(parameters, height)
        if value is not None:
            break
    else:
        settings = " or ".join(_setting(height, planned) for height in heights)
        message = (
            f"{url}: the vehicle did not give its return height. Make sure of {settings} before you"
            " fly."
        )
        return Check("return-height", "note", message, (url,))

    metres, faults = value / height.per_metre, []
    if not abs(metres - planned) <= HEIGHT_TOLERANCE:
        faults.append(f"It would return at {metres:g} m: set {_setting(height, planned)}.")
    cone = ARDUPILOT_CONE if mission.is_ardupilot else PX4_CONE
    if _read(parameters, cone) != 0:
        faults.append(f"It may return lower near home: set {cone.name} = 0.")
    if not faults:
        message = f"{url}: the vehicle returns at the planned {planned:g} m."
        return Check("return-height", "passed", message, (url,), metres, planned, "m")
    message = (
        f"{url}: do not fly yet. The way home was checked only at {planned:g} m. {' '.join(faults)}"
    )
    return Check("return-height", "doubt", message, (url,), metres, planned, "m")


def _setting(height: Parameter, metres: float) -> str:
    return f"{height.name} = {metres * height.per_metre:g}"


def _read(parameters: Any, parameter: Parameter) -> float | None:
    """Return a parameter's value, or None if the vehicle has none of that name or does not answer."""
    read = parameters.get_param_int if parameter.is_integer else parameters.get_param_float
    try:
        return float(read(parameter.name))
    except ParamError:
        return None
