"""QGroundControl's `.plan` file."""

import json
import math
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.drone.mavlink import NO_POSITION, FenceArea, Item, Mission
from skymetrology.errors import InputError
from skymetrology.files.layouts.fence import LARGEST_RADIUS, MOST_FENCE_CORNERS
from skymetrology.files.text import read_text

MOST_ITEMS = 20_000  # even doubled in ArduPilot's dialect, they fit MAVLink's 16-bit count
MOST_BYTES = 20_000_000  # room for that many items, indented as QGroundControl saves them
DEEPEST_NESTING = 32  # a plan has about 6 levels
RETURN_HEIGHT_KEY = "skymetrologyReturnHeight"  # for `upload`; ground stations pass over it
_PX4, _ARDUPILOT, _QUADROTOR, _RELATIVE = 12, 3, 2, 1


def plan_text(mission: Mission) -> str:
    content = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "skymetrology",
        RETURN_HEIGHT_KEY: mission.return_height,
        "mission": {
            "version": 2,
            "firmwareType": _ARDUPILOT if mission.is_ardupilot else _PX4,
            "vehicleType": _QUADROTOR,
            "cruiseSpeed": mission.speed,
            "hoverSpeed": mission.speed,
            "globalPlanAltitudeMode": _RELATIVE,
            "plannedHomePosition": mission.home,
            "items": "ITEMS",
        },
        "geoFence": _geo_fence(mission.fence),
        "rallyPoints": {"version": 2, "points": []},
    }
    items = (
        f'\n{{"doJumpId": {number}, {_members(item)}}}'
        for number, item in enumerate(mission.items, 1)
    )
    return json.dumps(content, allow_nan=False).replace('"ITEMS"', f"[{','.join(items)}]") + "\n"


def _geo_fence(areas: tuple[FenceArea, ...]) -> dict[str, Any]:
    circles, polygons = [], []
    for area in areas:
        entry = {"version": 1, "inclusion": area.is_kept_in}
        if area.radius:
            circles.append(entry | {"circle": {"center": area.places[0], "radius": area.radius}})
        else:
            polygons.append(entry | {"polygon": area.places})
    return {"version": 2, "circles": circles, "polygons": polygons}


@lru_cache  # two of a photo's three items are always the same
def _members(item: Item) -> str:
    """An item's JSON. It is spelt out because a plant has half a million, for which the encoder is too slow."""
    parameters = ", ".join(
        ["null" if math.isnan(value) else str(value) for value in item.parameters + item.place]
    )
    text = (
        f'"type": "SimpleItem", "autoContinue": true, "command": {item.command:d}, "frame":'
        f" {item.frame}, "
    )
    if item.frame != NO_POSITION:
        text += (
            f'"Altitude": {item.place[2]}, "AltitudeMode": {_RELATIVE}, "AMSLAltAboveTerrain":'
            " null, "
        )
    return f'{text}"params": [{parameters}]'


def read_plan(path: Path) -> Mission:
    """Read and check a plan of simple items. The link itself would send any nonsense."""
    text = read_text(path, MOST_BYTES)
    if _nesting(text) > DEEPEST_NESTING:
        raise InputError(
            f"{path}: nested more than {DEEPEST_NESTING} deep, which no plan is. Name a"
            " sortie-NN.plan."
        )
    try:
        content = json.loads(text)
        mission = content["mission"]
        if (count := len(mission["items"])) > MOST_ITEMS:
            raise InputError(
                f"{path}: {count} items, more than the limit of {MOST_ITEMS}. "
                "Lower [flight] max_mission_items, and plan again."
            )
        items = tuple(
            _item(entry, f"{path}, item {number}")
            for number, entry in enumerate(mission["items"], 1)
        )
        fence = _fence(content.get("geoFence", {}), path)
        home = _place(f"{path}, home", *map(float, mission["plannedHomePosition"]))
        speed = float(mission.get("hoverSpeed", 5))
        return_height = (
            float(content[RETURN_HEIGHT_KEY])
            if content.get(RETURN_HEIGHT_KEY) is not None
            else None
        )
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(
            f"{path}: not a QGroundControl plan ({error!r:.100}). Name a sortie-NN.plan."
        ) from None
    if not items:
        raise InputError(
            f"{path}: the plan has no items. Uploading it would only erase the vehicle's mission."
        )
    return Mission(
        home, items, speed, fence, mission.get("firmwareType") == _ARDUPILOT, return_height
    )


def _nesting(text: str) -> int:
    """Brackets within strings count too, but no plan has many of those."""
    signs = np.frombuffer(text.encode(), np.uint8)
    steps = ((signs == ord("[")) | (signs == ord("{"))).astype(np.int8) - (
        (signs == ord("]")) | (signs == ord("}"))
    )
    return int(steps[steps != 0].cumsum().max(initial=0))


def _fence(entry: dict[str, Any], path: Path) -> tuple[FenceArea, ...]:
    def on_earth(place: Any) -> list[float]:
        latitude, longitude = map(float, place)
        return [*_place(f"{path}, fence", latitude, longitude, 0)[:2]]

    polygons, circles = entry.get("polygons", ()), entry.get("circles", ())
    count = len(circles) + sum(len(one["polygon"]) for one in polygons)
    if count > MOST_FENCE_CORNERS:
        raise InputError(
            f"{path}: a fence of {count} corners, more than the limit of {MOST_FENCE_CORNERS}."
            " Redraw it."
        )
    areas = [
        FenceArea(bool(one["inclusion"]), list(map(on_earth, one["polygon"]))) for one in polygons
    ]
    for one in circles:
        radius = float(one["circle"]["radius"])
        if not 0 < radius <= LARGEST_RADIUS:
            raise InputError(
                f"{path}: a circle of its fence has a radius of {radius:g} m. Redraw it."
            )
        areas.append(FenceArea(bool(one["inclusion"]), [on_earth(one["circle"]["center"])], radius))
    return tuple(areas)


def _item(entry: dict[str, Any], where: str) -> Item:
    if entry["type"] != "SimpleItem":
        raise InputError(
            f"{where}: surveys and other complex items are not supported. Use QGroundControl for"
            " them."
        )
    if len(entry["params"]) != 7:
        raise InputError(f"{where}: an item needs 7 parameters. Plan again.")
    *parameters, x, y, z = (
        math.nan if value is None else float(value) for value in entry["params"]
    )
    if entry["frame"] == NO_POSITION:
        place = tuple(value if math.isfinite(value) else 0.0 for value in (x, y, z))
    else:
        place = _place(where, x, y, z)
    return Item(int(entry["command"]), int(entry["frame"]), tuple(parameters), place)


def _place(where: str, latitude: float, longitude: float, height: float) -> tuple[float, ...]:
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and math.isfinite(height)):
        raise InputError(
            f"{where}: latitude {latitude}, longitude {longitude}, height {height} is no place on"
            " Earth. Plan again."
        )
    return latitude, longitude, height
