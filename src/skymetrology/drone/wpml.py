"""DJI's WPML: a `.kmz` with an editable template and the waylines that the aircraft flies."""

import io
import zipfile
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from skymetrology.drone.plan import Sortie
from skymetrology.drone.stops import Stop
from skymetrology.files.sections.common import FlightSection

_NAMESPACES = {"xmlns": "http://www.opengis.net/kml/2.2", "xmlns:wpml": "http://www.dji.com/wpmz/1.0.3"}
_DRONE_AND_PAYLOAD = {"M3E": (77, 66), "M30": (67, 52), "M300": (60, 42), "M350": (89, 42)}
_STOP_AT_POINT = "toPointAndStopWithDiscontinuityCurvature"


def kmz(sortie: Sortie, stops: Sequence[Stop], flight: FlightSection) -> bytes:
    """Heights are relative to the take-off point: the two files disagree on what an absolute height is."""
    template, waylines = _document(), _document()
    moment = round(1e3 * sortie.waypoints[0].time.timestamp())
    _add(template[0], createTime=moment, updateTime=moment)
    first_yaw = next((stop.yaw for stop in stops if stop.yaw is not None), 0.0)
    editable, flown = (_configured(document[0], stops, flight) for document in (template, waylines))
    coordinates = {"coordinateMode": "WGS84", "heightMode": "relativeToStartPoint", "positioningType": "GPS"}
    _add(
        editable,
        templateType="waypoint",
        templateId=0,
        waylineCoordinateSysParam=coordinates,
        autoFlightSpeed=flight.speed_m_s,
    )
    _add(editable, globalHeight=stops[0].height, caliFlightEnable=0, gimbalPitchMode="manual")
    _add(
        editable,
        globalWaypointHeadingParam=_heading(first_yaw),
        globalWaypointTurnMode=_STOP_AT_POINT,
        globalUseStraightLine=1,
    )
    _add(flown, templateId=0, executeHeightMode="relativeToStartPoint", waylineId=0, distance=round(sortie.length, 1))
    _add(flown, duration=round(sortie.seconds), autoFlightSpeed=flight.speed_m_s)
    for index, stop in enumerate(stops):
        motion = {
            "waypointSpeed": stops[min(index + 1, len(stops) - 1)].speed,
            "waypointHeadingParam": _heading(first_yaw if stop.yaw is None else stop.yaw),
            "waypointTurnParam": {"waypointTurnMode": _STOP_AT_POINT, "waypointTurnDampingDist": 0},
            "useStraightLine": 1,
        }
        own = dict.fromkeys(("useGlobalHeight", "useGlobalSpeed", "useGlobalHeadingParam", "useGlobalTurnParam"), 0)
        heights = ({"ellipsoidHeight": stop.height, "height": stop.height, **own}, {"executeHeight": stop.height})
        for folder, height in zip((editable, flown), heights, strict=True):
            mark = SubElement(folder, "Placemark")
            SubElement(SubElement(mark, "Point"), "coordinates").text = f"{stop.longitude:.7f},{stop.latitude:.7f}"
            _add(mark, index=index, **height, **motion)
            if stop.pitch is not None:
                _photo_actions(mark, index, stop.pitch, flight)
    _add(editable, payloadParam={"payloadPositionIndex": 0})
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, document in (("template.kml", template), ("waylines.wpml", waylines)):
            indent(document)
            archive.writestr(
                zipfile.ZipInfo(f"wpmz/{name}"), tostring(document, "UTF-8", xml_declaration=True), zipfile.ZIP_DEFLATED
            )
    return file.getvalue()


def _document() -> Element:
    root = Element("kml", _NAMESPACES)
    SubElement(root, "Document")
    return root


def _add(parent: Element, **children: Any) -> Element:
    for name, value in children.items():
        child = SubElement(parent, f"wpml:{name}")
        if isinstance(value, dict):
            _add(child, **value)
        else:
            child.text = str(value)
    return child


def _configured(document: Element, stops: Sequence[Stop], flight: FlightSection) -> Element:
    """Add the mission's settings, and return its folder. It lands, and flies on if the link is lost: going home is
    unchecked."""
    drone, payload = _DRONE_AND_PAYLOAD[flight.dji_model]
    settings = {
        "flyToWaylineMode": "safely",
        "finishAction": "autoLand",
        "exitOnRCLost": "goContinue",
        "executeRCLostAction": "hover",
    }
    numbers = {
        "takeOffSecurityHeight": max(stops[0].height, 1.5),
        "globalTransitionalSpeed": flight.speed_m_s,
        "droneInfo": {"droneEnumValue": drone, "droneSubEnumValue": 0},
        "payloadInfo": {"payloadEnumValue": payload, "payloadSubEnumValue": 0, "payloadPositionIndex": 0},
    }
    _add(document, missionConfig={**settings, **numbers})
    return SubElement(document, "Folder")


def _heading(yaw: float) -> dict[str, Any]:
    return {
        "waypointHeadingMode": "smoothTransition",
        "waypointHeadingAngle": (round(yaw) + 180) % 360 - 180,
        "waypointPoiPoint": "0.000000,0.000000,0.000000",
        "waypointHeadingAngleEnable": 1,
        "waypointHeadingPathMode": "followBadArc",  # DJI's name for the shorter way round
        "waypointHeadingPoiIndex": 0,
    }


def _photo_actions(mark: Element, index: int, pitch: float, flight: FlightSection) -> None:
    head = {
        "actionGroupId": index,
        "actionGroupStartIndex": index,
        "actionGroupEndIndex": index,
        "actionGroupMode": "sequence",
    }
    group = _add(mark, actionGroup={**head, "actionTrigger": {"actionTriggerType": "reachPoint"}})
    gimbal: dict[str, Any] = {
        "gimbalRotateMode": "absoluteAngle",
        "gimbalPitchRotateEnable": 1,
        "gimbalPitchRotateAngle": pitch,
    }
    gimbal |= {f"gimbal{axis}Rotate{part}": 0 for axis in ("Roll", "Yaw") for part in ("Enable", "Angle")}
    actions = [
        ("gimbalRotate", gimbal | {"gimbalRotateTimeEnable": 0, "gimbalRotateTime": 0, "payloadPositionIndex": 0}),
        *[("hover", {"hoverTime": flight.settle_s})] * (flight.settle_s > 0),
        ("takePhoto", {"fileSuffix": f"wp{index}", "payloadPositionIndex": 0, "useGlobalPayloadLensIndex": 0}),
        ("hover", {"hoverTime": flight.hold_after_photo}),
    ]
    for number, (function, parameters) in enumerate(actions):
        _add(group, action={"actionId": number, "actionActuatorFunc": function, "actionActuatorFuncParam": parameters})
