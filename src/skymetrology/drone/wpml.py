"""DJI's mission format WPML: a zipped `.kmz` with two XML documents.

`template.kml` is what the pilot's app lets one edit, and `waylines.wpml` is what the aircraft
flies. Both list every waypoint as a Placemark.

A Placemark has some sixty elements, and a plant has very many waypoints. So its XML is laid out
once, as a form with blanks such as ``{height}``, and only filled in for each waypoint.

A sortie is one battery's flight. A run is a straight leg along which the camera films, or takes
photos at an even spacing, without the aircraft stopping.
"""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any, Literal, get_args

from skymetrology.drone.plan import CORNER_HOLD, SLOWEST_DJI, Sortie
from skymetrology.drone.stops import Stop
from skymetrology.files.sections.aircraft import DJI_CODES, DjiCodes
from skymetrology.files.sections.common import FlightSection

_NAMESPACES = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:wpml="http://www.dji.com/wpmz/1.0.3"'
# The shortest hover in seconds, since DJI requires one above 0.
_SHORTEST_HOVER = 0.1
_STOP_AT_POINT = "toPointAndStopWithDiscontinuityCurvature"
# What the camera does at a waypoint: take a photo, begin a run, end a run, or nothing.
_CameraTask = Literal["photo", "run", "end", "corner"]


def suits_dji(sorties: Sequence[Sortie]) -> bool:
    """Return whether a DJI aircraft can fly these sorties, given its lowest speed.

    A slow leg between two stops may be flown faster. But a slow run would then lose pictures or
    blur them.
    """
    return all(run.speed >= SLOWEST_DJI for sortie in sorties for run in sortie.runs)


def kmz(sortie: Sortie, stops: Sequence[Stop], flight: FlightSection) -> bytes:
    """Return the content of a sortie's `.kmz` file.

    Heights are relative to the take-off point, since the two documents disagree on what an absolute
    height is.
    """
    speed = max(flight.speed_m_s, SLOWEST_DJI)
    blanks = _blanks(stops)
    take_off_ms = round(1e3 * sortie.take_off.timestamp())
    times = _elements(createTime=take_off_ms, updateTime=take_off_ms)
    settings = _settings(stops[0].height, sortie.return_height, speed, DJI_CODES[flight.dji_model])
    documents = {
        "template.kml": _document(times + settings, _template(stops[0], blanks, speed, flight)),
        "waylines.wpml": _document(settings, _wayline(sortie, blanks, speed, flight)),
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, document in documents.items():
            # A ZipInfo has a fixed date, so that the same plan always gives the same bytes.
            entry = zipfile.ZipInfo(f"wpmz/{name}")
            archive.writestr(entry, document, zipfile.ZIP_DEFLATED, compresslevel=1)
    return file.getvalue()


def _template(
    first: Stop, blanks: list[dict[str, str]], speed: float, flight: FlightSection
) -> str:
    """Return the content of the Folder element in `template.kml`."""
    coordinates = {
        "coordinateMode": "WGS84",
        "heightMode": "relativeToStartPoint",
        "positioningType": "GPS",
    }
    head = _elements(
        templateType="waypoint",
        templateId=0,
        waylineCoordinateSysParam=coordinates,
        autoFlightSpeed=speed,
        globalHeight=first.height,
        caliFlightEnable=0,
        gimbalPitchMode="manual",
        globalWaypointHeadingParam=_heading(_whole_degrees(first.yaw)),
        globalWaypointTurnMode=_STOP_AT_POINT,
        globalUseStraightLine=1,
    )
    # Every waypoint overrides the global values above.
    heights = _elements(
        ellipsoidHeight="{height}",
        height="{height}",
        useGlobalHeight=0,
        useGlobalSpeed=0,
        useGlobalHeadingParam=0,
        useGlobalTurnParam=0,
    )
    payload = {"payloadPositionIndex": 0, "imageFormat": DJI_CODES[flight.dji_model].lens}
    return head + _placemarks(blanks, flight, heights) + _elements(payloadParam=payload)


def _wayline(
    sortie: Sortie, blanks: list[dict[str, str]], speed: float, flight: FlightSection
) -> str:
    """Return the content of the Folder element in `waylines.wpml`."""
    head = _elements(
        templateId=0,
        executeHeightMode="relativeToStartPoint",
        waylineId=0,
        distance=round(sortie.length, 1),
        duration=round(sortie.seconds),
        autoFlightSpeed=speed,
    )
    return head + _placemarks(blanks, flight, _elements(executeHeight="{height}"))


def _document(head: str, folder: str) -> str:
    """Return an XML document with these elements at its head, and these in its one Folder."""
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<kml {_NAMESPACES}>\n'
        f"<Document>\n{head}<Folder>\n{folder}</Folder>\n</Document>\n</kml>\n"
    )


def _elements(**children: Any) -> str:
    """Return a WPML element for each keyword. A dictionary gives nested elements.

    The values are numbers, DJI's keywords or finished XML, so nothing is escaped.
    """
    return "".join(
        f"<wpml:{name}>{_elements(**value) if isinstance(value, dict) else value}</wpml:{name}>\n"
        for name, value in children.items()
    )


def _settings(take_off_height: float, return_height: float, speed: float, codes: DjiCodes) -> str:
    """Return the missionConfig element, which both documents carry.

    The mission ends with a landing. If the link is lost the aircraft flies on, since the route ends
    at home within the battery's time.
    """
    settings = {
        "flyToWaylineMode": "safely",
        "finishAction": "autoLand",
        "exitOnRCLost": "goContinue",
        "executeRCLostAction": "hover",
        "takeOffSecurityHeight": take_off_height,
        "globalTransitionalSpeed": speed,
        "globalRTHHeight": return_height,
        "droneInfo": {"droneEnumValue": codes.drone, "droneSubEnumValue": codes.variant},
        "payloadInfo": {
            "payloadEnumValue": codes.payload,
            "payloadSubEnumValue": 0,
            "payloadPositionIndex": 0,
        },
    }
    return _elements(missionConfig=settings)


def _blanks(stops: Sequence[Stop]) -> list[dict[str, str]]:
    """Return for each stop the values that fill the blanks of its Placemark, by name."""
    blanks = []
    next_stops = [*stops[1:], stops[-1]]
    for index, (stop, next_stop) in enumerate(zip(stops, next_stops, strict=True)):
        values = {
            "index": str(index),
            "place": f"{stop.longitude:.7f},{stop.latitude:.7f}",
            "height": str(stop.height),
            "speed": str(max(next_stop.speed, SLOWEST_DJI)),  # for the leg that leaves the waypoint
            "yaw": str(_whole_degrees(stop.yaw)),
            "pitch": f"{stop.pitch:.1f}",
            "hover": str(max(stop.hover or 0, _SHORTEST_HOVER)),
            "task": _camera_task(stop),
            "spacing": str(stop.spacing),
            "next": str(index + 1),
            "spare": str(len(stops) + index),  # an unused id, for a second action group
        }
        blanks.append(values)
    return blanks


def _camera_task(stop: Stop) -> _CameraTask:
    if stop.is_photo:
        return "photo"
    if stop.spacing:
        return "run"
    return "end" if stop.ends_run else "corner"


def _placemarks(blanks: list[dict[str, str]], flight: FlightSection, heights: str) -> str:
    """Return the Placemarks of all waypoints, filled in from their ``blanks``.

    ``heights`` holds the elements in which the two documents differ.
    """
    head = "<Placemark>\n<Point><coordinates>{place}</coordinates></Point>\n"
    head += _elements(index="{index}") + heights
    head += _elements(
        waypointSpeed="{speed}",
        waypointHeadingParam=_heading("{yaw}"),
        waypointTurnParam={"waypointTurnMode": _STOP_AT_POINT, "waypointTurnDampingDist": 0},
        useStraightLine=1,
    )
    # Split at the braces, a form is a list in which fixed text and the names of blanks alternate.
    forms = {
        task: re.split("[{}]", f"{head}{_action_groups(task, flight)}</Placemark>\n")
        for task in get_args(_CameraTask)
    }
    pieces: list[str] = []
    for values in blanks:
        form = forms[values["task"]]
        # This is values.get(piece, piece): a blank's name gives its value, and other text stays.
        pieces += map(values.get, form, form)
    return "".join(pieces)


def _whole_degrees(yaw: float) -> int:
    """Return a yaw in whole degrees from −180 to 179, the range that DJI takes."""
    return (round(yaw) + 180) % 360 - 180


def _heading(angle: int | str) -> dict[str, Any]:
    """Return the parameters that turn the aircraft to this heading on its way to a waypoint."""
    return {
        "waypointHeadingMode": "smoothTransition",
        "waypointHeadingAngle": angle,
        "waypointPoiPoint": "0.000000,0.000000,0.000000",
        "waypointHeadingAngleEnable": 1,
        "waypointHeadingPathMode": "followBadArc",  # DJI's name for the shorter way round
        "waypointHeadingPoiIndex": 0,
    }


def _action_groups(task: _CameraTask, flight: FlightSection) -> str:
    """Return the actions of a waypoint with this task, with blanks for the waypoint's values."""
    gimbal = {
        "gimbalHeadingYawBase": "north",
        "gimbalRotateMode": "absoluteAngle",
        "gimbalPitchRotateEnable": 1,
        "gimbalPitchRotateAngle": "{pitch}",
        "gimbalRollRotateEnable": 0,
        "gimbalRollRotateAngle": 0,
        "gimbalYawRotateEnable": 0,
        "gimbalYawRotateAngle": 0,
        "gimbalRotateTimeEnable": 0,
        "gimbalRotateTime": 0,
        "payloadPositionIndex": 0,
    }
    lens = DJI_CODES[flight.dji_model].lens
    picture = {
        "fileSuffix": "wp{index}",
        "payloadPositionIndex": 0,
        "useGlobalPayloadLensIndex": 0,
        "payloadLensIndex": lens,
    }
    capture = ("startRecord" if flight.is_video else "takePhoto", picture)

    actions: list[tuple[str, object]] = []
    if task in ("photo", "run"):
        hold_seconds = flight.hold_after_photo if task == "photo" else CORNER_HOLD
        actions = [
            ("gimbalRotate", gimbal),
            ("hover", {"hoverTime": "{hover}"}),
            capture,
            ("hover", {"hoverTime": hold_seconds}),
        ]
    elif task == "end" and flight.is_video:
        actions = [("stopRecord", {"payloadPositionIndex": 0, "payloadLensIndex": lens})]

    groups = _action_group("{index}", "{index}", {"actionTriggerType": "reachPoint"}, actions)
    if task == "run" and not flight.is_video:
        trigger = {"actionTriggerType": "multipleDistance", "actionTriggerParam": "{spacing}"}
        groups += _action_group("{spare}", "{next}", trigger, [capture])
    return groups


def _action_group(
    group_id: str, last_index: str, trigger: dict[str, str], actions: Sequence[tuple[str, object]]
) -> str:
    """Return an actionGroup that is in force from this waypoint to the one at ``last_index``.

    Each action is a function's name and its parameters. Without actions, the text is empty.
    """
    if not actions:
        return ""
    content = _elements(
        actionGroupId=group_id,
        actionGroupStartIndex="{index}",
        actionGroupEndIndex=last_index,
        actionGroupMode="sequence",
        actionTrigger=trigger,
    )
    for number, (function, parameters) in enumerate(actions):
        action = {
            "actionId": number,
            "actionActuatorFunc": function,
            "actionActuatorFuncParam": parameters,
        }
        content += _elements(action=action)
    return _elements(actionGroup=content)
