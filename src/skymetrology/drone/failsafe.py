"""Comparing a vehicle's settings for an automatic return with what its sortie was checked for.

On a lost link or a low battery, the autopilot climbs to its return height and flies straight home.
The planner has checked that way at one height only, and a mission cannot set that height.
"""

from typing import Any, NamedTuple

from mavsdk.plugins.param.param import Param, ParamError

from skymetrology.checks import Check
from skymetrology.drone.mavlink import Mission

# Return heights are planned in whole metres, so one within half a metre is the planned one.
HEIGHT_TOLERANCE = 0.5


class Parameter(NamedTuple):
    """A setting of an autopilot. MAVSDK reads integers and floats by different calls."""

    name: str
    is_integer: bool
    per_metre: int = 1  # for a height, the parameter's units in a metre


# The names of the return height. A firmware knows one of those listed for its autopilot: ArduPilot
# Copter 4.7 went over from centimetres to metres, under a new name.
PX4_HEIGHTS = (Parameter("RTL_RETURN_ALT", is_integer=False),)
ARDUPILOT_HEIGHTS = (
    Parameter("RTL_ALT", is_integer=True, per_metre=100),
    Parameter("RTL_ALT_M", is_integer=False),
)
# Unless this is 0, the vehicle returns lower near home.
PX4_CONE = Parameter("RTL_CONE_ANG", is_integer=True)
ARDUPILOT_CONE = Parameter("RTL_CONE_SLOPE", is_integer=False)


def return_check(system: Any, mission: Mission, url: str) -> Check:
    """Check that the vehicle would return as the planner assumed. No setting is changed.

    ``system`` is MAVSDK's handle of the vehicle, and ``url`` names the link in the messages.
    """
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

    metres = value / height.per_metre
    faults = []
    if not abs(metres - planned) <= HEIGHT_TOLERANCE:
        faults.append(f"It would return at {metres:g} m: set {_setting(height, planned)}.")
    cone = ARDUPILOT_CONE if mission.is_ardupilot else PX4_CONE
    if _read(parameters, cone) != 0:
        faults.append(f"It may return lower near home: set {cone.name} = 0.")
    if faults:
        remedies = " ".join(faults)
        message = (
            f"{url}: do not fly yet. The way home was checked only at {planned:g} m. {remedies}"
        )
    else:
        message = f"{url}: the vehicle returns at the planned {planned:g} m."
    return Check(
        code="return-height",
        outcome="doubt" if faults else "passed",
        message=message,
        subjects=(url,),
        value=metres,
        limit=planned,
        unit="m",
    )


def _setting(height: Parameter, metres: float) -> str:
    """Return "NAME = value" for this height in metres, in the parameter's unit."""
    return f"{height.name} = {metres * height.per_metre:g}"


def _read(parameters: Any, parameter: Parameter) -> float | None:
    """Return a parameter's value, or None if the vehicle lacks it or does not answer."""
    read = parameters.get_param_int if parameter.is_integer else parameters.get_param_float
    try:
        return float(read(parameter.name))
    except ParamError:
        return None
