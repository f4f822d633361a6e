"""Writing and reading QGroundControl's `.plan` file, which is JSON."""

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

# Even doubled in ArduPilot's dialect, this many items fit MAVLink's 16-bit count.
MOST_ITEMS = 20_000
# This is room for that many items, indented as QGroundControl saves them.
MOST_BYTES = 20_000_000
# A plan has about 6 levels. A file nested far deeper could exhaust the JSON parser's stack.
DEEPEST_NESTING = 32
# Our addition to the format, which `upload` reads. Ground stations ignore it.
RETURN_HEIGHT_KEY = "skymetrologyReturnHeight"
# The speed in m/s of a plan that states none.
DEFAULT_SPEED = 5

# The format's codes for the two firmwares, the kind of vehicle, and heights above home.
_PX4 = 12
_ARDUPILOT = 3
_QUADROTOR = 2
_RELATIVE = 1


def plan_text(mission: Mission) -> str:
    """Return the text of a mission's `.plan` file, with one item on each line."""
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
            "items": "ITEMS",  # replaced below
        },
        "geoFence": _geo_fence(mission.fence),
        "rallyPoints": {"version": 2, "points": []},
    }
    items = (
        f'\n{{"doJumpId": {number}, {_json_members(item)}}}'
        for number, item in enumerate(mission.items, 1)
    )
    return json.dumps(content, allow_nan=False).replace('"ITEMS"', f"[{','.join(items)}]") + "\n"


def _geo_fence(areas: tuple[FenceArea, ...]) -> dict[str, Any]:
    """Return the plan's "geoFence" object."""
    circles, polygons = [], []
    for area in areas:
        entry = {"version": 1, "inclusion": area.is_kept_in}
        if area.radius:
            circles.append(entry | {"circle": {"center": area.places[0], "radius": area.radius}})
        else:
            polygons.append(entry | {"polygon": area.places})
    return {"version": 2, "circles": circles, "polygons": polygons}


@lru_cache  # two of a photo's three items are always the same
def _json_members(item: Item) -> str:
    """Return the members of an item's JSON object, without the braces.

    They are spelt out because a plant has half a million items, for which the encoder is too slow.
    """
    values = item.parameters + item.place
    parameters = ", ".join(["null" if math.isnan(value) else str(value) for value in values])
    text = '"type": "SimpleItem", "autoContinue": true, '
    text += f'"command": {item.command:d}, "frame": {item.frame}, '
    if item.frame != NO_POSITION:
        text += f'"Altitude": {item.place[2]}, "AltitudeMode": {_RELATIVE}, '
        text += '"AMSLAltAboveTerrain": null, '
    return f'{text}"params": [{parameters}]'


def read_plan(path: Path) -> Mission:
    """Read a `.plan` file of simple items, and raise `InputError` if it is not sound.

    The checks are here because MAVSDK would send any nonsense to the vehicle.
    """
    text = read_text(path, MOST_BYTES)
    if _nesting(text) > DEEPEST_NESTING:
        raise InputError(
            f"{path}: nested more than {DEEPEST_NESTING} deep, which no plan is. Name a"
            " sortie-NN.plan."
        )
    try:
        mission = _mission(json.loads(text), path)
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
    if not mission.items:
        raise InputError(
            f"{path}: the plan has no items. Uploading it would only erase the vehicle's mission."
        )
    return mission


def _mission(content: Any, path: Path) -> Mission:
    """Return the mission in a plan's parsed JSON. A wrong structure raises a built-in error."""
    mission = content["mission"]
    count = len(mission["items"])
    if count > MOST_ITEMS:
        raise InputError(
            f"{path}: {count} items, more than the limit of {MOST_ITEMS}. "
            "Lower [flight] max_mission_items, and plan again."
        )
    items = tuple(
        _item(entry, f"{path}, item {number}") for number, entry in enumerate(mission["items"], 1)
    )
    fence = _fence(content.get("geoFence", {}), path)
    home = _place(f"{path}, home", *map(float, mission["plannedHomePosition"]))
    return_height = content.get(RETURN_HEIGHT_KEY)
    return Mission(
        home=home,
        items=items,
        speed=float(mission.get("hoverSpeed", DEFAULT_SPEED)),
        fence=fence,
        is_ardupilot=mission.get("firmwareType") == _ARDUPILOT,
        return_height=None if return_height is None else float(return_height),
    )


def _nesting(text: str) -> int:
    """Return how deeply the brackets in a text are nested.

    Brackets within strings count too, but no plan has many of those.
    """
    characters = np.frombuffer(text.encode(), np.uint8)
    opens = (characters == ord("[")) | (characters == ord("{"))
    closes = (characters == ord("]")) | (characters == ord("}"))
    steps = opens.astype(np.int8) - closes
    return int(steps[steps != 0].cumsum().max(initial=0))


def _fence(entry: dict[str, Any], path: Path) -> tuple[FenceArea, ...]:
    """Return the areas of a plan's "geoFence" object, the polygons before the circles."""

    def checked_place(place: Any) -> list[float]:
        latitude, longitude = map(float, place)
        return [*_place(f"{path}, fence", latitude, longitude, 0)[:2]]

    polygons = entry.get("polygons", ())
    circles = entry.get("circles", ())
    count = len(circles) + sum(len(polygon["polygon"]) for polygon in polygons)
    if count > MOST_FENCE_CORNERS:
        raise InputError(
            f"{path}: a fence of {count} corners, more than the limit of {MOST_FENCE_CORNERS}."
            " Redraw it."
        )
    areas = []
    for polygon in polygons:
        is_kept_in = bool(polygon["inclusion"])
        areas.append(FenceArea(is_kept_in, list(map(checked_place, polygon["polygon"]))))
    for circle in circles:
        radius = float(circle["circle"]["radius"])
        if not 0 < radius <= LARGEST_RADIUS:
            raise InputError(
                f"{path}: a circle of its fence has a radius of {radius:g} m. Redraw it."
            )
        is_kept_in = bool(circle["inclusion"])
        areas.append(FenceArea(is_kept_in, [checked_place(circle["circle"]["center"])], radius))
    return tuple(areas)


def _item(entry: dict[str, Any], where: str) -> Item:
    """Return the item of one JSON entry. ``where`` names the file and the item in messages."""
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
    """Return latitude, longitude and height, or raise `InputError` if they are impossible."""
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and math.isfinite(height)):
        raise InputError(
            f"{where}: latitude {latitude}, longitude {longitude}, height {height} is no place on"
            " Earth. Plan again."
        )
    return latitude, longitude, height
