"""DJI's WPML: a `.kmz` with an editable template and the waylines that the aircraft flies."""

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
_SHORTEST_HOVER = 0.1  # seconds; it must be above 0
_STOP_AT_POINT = "toPointAndStopWithDiscontinuityCurvature"
_Work = Literal["photo", "run", "end", "corner"]  # at a waypoint; a run begins or ends there


def suits_dji(sorties: Sequence[Sortie]) -> bool:
    """A slow leg between two stops may be flown faster, but a slow run would then lose pictures or blur them."""
    return all(run.speed >= SLOWEST_DJI for sortie in sorties for run in sortie.runs)


def kmz(sortie: Sortie, stops: Sequence[Stop], flight: FlightSection) -> bytes:
    """Heights are relative to the take-off point: the two files disagree on what an absolute height is."""
    moment = round(1e3 * sortie.waypoints[0].time.timestamp())
    blanks, speed = _blanks(stops), max(flight.speed_m_s, SLOWEST_DJI)
    coordinates = {
        "coordinateMode": "WGS84",
        "heightMode": "relativeToStartPoint",
        "positioningType": "GPS",
    }
    own = dict.fromkeys(
        ("useGlobalHeight", "useGlobalSpeed", "useGlobalHeadingParam", "useGlobalTurnParam"), 0
    )
    editable = _elements(
        templateType="waypoint",
        templateId=0,
        waylineCoordinateSysParam=coordinates,
        autoFlightSpeed=speed,
        globalHeight=stops[0].height,
        caliFlightEnable=0,
        gimbalPitchMode="manual",
        globalWaypointHeadingParam=_heading(_whole_degrees(stops[0].yaw)),
        globalWaypointTurnMode=_STOP_AT_POINT,
        globalUseStraightLine=1,
    )
    editable += _placemarks(
        blanks, flight, _elements(ellipsoidHeight="{height}", height="{height}", **own)
    )
    editable += _elements(
        payloadParam={"payloadPositionIndex": 0, "imageFormat": DJI_CODES[flight.dji_model].lens}
    )
    flown = _elements(
        templateId=0,
        executeHeightMode="relativeToStartPoint",
        waylineId=0,
        distance=round(sortie.length, 1),
        duration=round(sortie.seconds),
        autoFlightSpeed=speed,
    )
    flown += _placemarks(blanks, flight, _elements(executeHeight="{height}"))
    settings, file = (
        _settings(stops[0].height, sortie.return_height, speed, DJI_CODES[flight.dji_model]),
        io.BytesIO(),
    )
    documents = {
        "template.kml": _document(
            _elements(createTime=moment, updateTime=moment) + settings, editable
        ),
        "waylines.wpml": _document(settings, flown),
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, document in documents.items():
            archive.writestr(
                zipfile.ZipInfo(f"wpmz/{name}"), document, zipfile.ZIP_DEFLATED, compresslevel=1
            )
    return file.getvalue()


def _document(head: str, folder: str) -> str:
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<kml {_NAMESPACES}>\n'
        f"<Document>\n{head}<Folder>\n{folder}</Folder>\n</Document>\n</kml>\n"
    )


def _elements(**children: Any) -> str:
    """Values are numbers and DJI's keywords, so nothing needs escaping."""
    return "".join(
        f"<wpml:{name}>{_elements(**value) if isinstance(value, dict) else value}</wpml:{name}>\n"
        for name, value in children.items()
    )


def _settings(take_off_height: float, return_height: float, speed: float, codes: DjiCodes) -> str:
    """The mission lands. If the link is lost it flies on, since the route ends at home within the battery's time."""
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
    """All that differs from one waypoint to the next."""
    return [
        {
            "index": str(index),
            "place": f"{stop.longitude:.7f},{stop.latitude:.7f}",
            "height": str(stop.height),
            "speed": str(max(onward.speed, SLOWEST_DJI)),
            "yaw": str(_whole_degrees(stop.yaw)),
            "pitch": f"{stop.pitch:.1f}",
            "hover": str(max(stop.hover or 0, _SHORTEST_HOVER)),
            "work": (
                "photo"
                if stop.is_photo
                else "run"
                if stop.spacing
                else "end"
                if stop.ends_run
                else "corner"
            ),
            "spacing": str(stop.spacing),
            "next": str(index + 1),
            "spare": str(len(stops) + index),  # the id of a second action group
        }
        for index, (stop, onward) in enumerate(zip(stops, [*stops[1:], stops[-1]], strict=True))
    ]


def _placemarks(blanks: list[dict[str, str]], flight: FlightSection, heights: str) -> str:
    """A waypoint has some sixty elements, so they are laid out once and only filled in for each."""
    head = (
        "<Placemark>\n<Point><coordinates>{place}</coordinates></Point>\n"
        + _elements(index="{index}")
        + heights
    )
    head += _elements(
        waypointSpeed="{speed}",
        waypointHeadingParam=_heading("{yaw}"),
        waypointTurnParam={"waypointTurnMode": _STOP_AT_POINT, "waypointTurnDampingDist": 0},
        useStraightLine=1,
    )
    forms = {
        work: re.split("[{}]", f"{head}{_action_groups(work, flight)}</Placemark>\n")
        for work in get_args(_Work)
    }
    pieces: list[str] = []
    for values in blanks:
        form = forms[values["work"]]
        pieces += map(
            values.get, form, form
        )  # a blank's name gives its value, and other text stays
    return "".join(pieces)


def _whole_degrees(yaw: float) -> int:
    return (round(yaw) + 180) % 360 - 180


def _heading(angle: int | str) -> dict[str, Any]:
    return {
        "waypointHeadingMode": "smoothTransition",
        "waypointHeadingAngle": angle,
        "waypointPoiPoint": "0.000000,0.000000,0.000000",
        "waypointHeadingAngleEnable": 1,
        "waypointHeadingPathMode": "followBadArc",  # DJI's name for the shorter way round
        "waypointHeadingPoiIndex": 0,
    }


def _action_groups(work: _Work, flight: FlightSection) -> str:
    """With blanks for the waypoint's values."""
    gimbal: dict[str, Any] = {
        "gimbalHeadingYawBase": "north",
        "gimbalRotateMode": "absoluteAngle",
        "gimbalPitchRotateEnable": 1,
        "gimbalPitchRotateAngle": "{pitch}",
    }
    gimbal |= {
        f"gimbal{axis}Rotate{part}": 0 for axis in ("Roll", "Yaw") for part in ("Enable", "Angle")
    }
    gimbal |= {"gimbalRotateTimeEnable": 0, "gimbalRotateTime": 0, "payloadPositionIndex": 0}
    lens = DJI_CODES[flight.dji_model].lens
    file = {"fileSuffix": "wp{index}", "payloadPositionIndex": 0, "useGlobalPayloadLensIndex": 0}
    take = ("startRecord" if flight.is_video else "takePhoto", file | {"payloadLensIndex": lens})
    start = [("gimbalRotate", gimbal), ("hover", {"hoverTime": "{hover}"}), take]
    stop = [("stopRecord", {"payloadPositionIndex": 0, "payloadLensIndex": lens})] * flight.is_video
    actions = {
        "photo": [*start, ("hover", {"hoverTime": flight.hold_after_photo})],
        "run": [*start, ("hover", {"hoverTime": CORNER_HOLD})],
        "end": stop,
        "corner": [],
    }
    groups = _group("{index}", "{index}", {"actionTriggerType": "reachPoint"}, actions[work])
    if work == "run" and not flight.is_video:
        trigger = {"actionTriggerType": "multipleDistance", "actionTriggerParam": "{spacing}"}
        groups += _group("{spare}", "{next}", trigger, [take])
    return groups


def _group(
    name: str, last: str, trigger: dict[str, str], actions: Sequence[tuple[str, object]]
) -> str:
    head = _elements(
        actionGroupId=name,
        actionGroupStartIndex="{index}",
        actionGroupEndIndex=last,
        actionGroupMode="sequence",
        actionTrigger=trigger,
    )
    steps = "".join(
        _elements(
            action={
                "actionId": number,
                "actionActuatorFunc": function,
                "actionActuatorFuncParam": parameters,
            }
        )
        for number, (function, parameters) in enumerate(actions)
    )
    return _elements(actionGroup=head + steps) if actions else ""
