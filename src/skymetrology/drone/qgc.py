"""QGroundControl's `.plan` file."""

import json
import math
from functools import lru_cache
from pathlib import Path
from typing import Any

from skymetrology.drone.mavlink import NO_POSITION, Item, Mission
from skymetrology.errors import InputError
from skymetrology.files.text import read_text

_PX4, _QUADROTOR, _RELATIVE = 12, 2, 1


def plan_text(mission: Mission) -> str:
    content = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "skymetrology",
        "mission": {
            "version": 2,
            "firmwareType": _PX4,
            "vehicleType": _QUADROTOR,
            "cruiseSpeed": mission.speed,
            "hoverSpeed": mission.speed,
            "globalPlanAltitudeMode": _RELATIVE,
            "plannedHomePosition": mission.home,
            "items": [{**_entry(item), "doJumpId": number} for number, item in enumerate(mission.items, 1)],
        },
        "geoFence": {
            "version": 2,
            "circles": [],
            "polygons": [{"version": 1, "inclusion": inside, "polygon": ring} for inside, ring in mission.fence],
        },
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(content, allow_nan=False).replace('{"type"', '\n{"type"') + "\n"  # an item on each line


@lru_cache  # two of a photo's three items are always the same
def _entry(item: Item) -> dict[str, Any]:
    entry = {
        "type": "SimpleItem",
        "autoContinue": True,
        "command": int(item.command),
        "frame": item.frame,
        "params": [None if math.isnan(value) else value for value in (*item.parameters, *item.place)],
    }
    altitude = {"Altitude": item.place[2], "AltitudeMode": _RELATIVE, "AMSLAltAboveTerrain": None}
    return entry if item.frame == NO_POSITION else entry | altitude


def read_plan(path: Path) -> Mission:
    """Read and check a plan of simple items. The link itself would send any nonsense."""
    try:
        content = json.loads(read_text(path))
        mission, polygons = content["mission"], content.get("geoFence", {}).get("polygons", ())
        fence = tuple((bool(one["inclusion"]), [[float(x), float(y)] for x, y in one["polygon"]]) for one in polygons)
        if content.get("geoFence", {}).get("circles"):
            raise InputError(f"{path}: circular fences are not supported. Upload it with QGroundControl.")
        items = tuple(_item(entry, f"{path}, item {number}") for number, entry in enumerate(mission["items"], 1))
        latitude, longitude, height = map(float, mission["plannedHomePosition"])
        speed = float(mission.get("hoverSpeed", 5))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not a QGroundControl plan ({error!r}). Name a sortie-NN.plan.") from None
    if not items:
        raise InputError(f"{path}: the plan has no items. Uploading it would only erase the vehicle's mission.")
    return Mission((latitude, longitude, height), items, speed, fence)


def _item(entry: dict[str, Any], where: str) -> Item:
    if entry["type"] != "SimpleItem":
        raise InputError(f"{where}: surveys and other complex items are not supported. Use QGroundControl for them.")
    *parameters, x, y, z = (math.nan if value is None else float(value) for value in entry["params"])
    if len(parameters) != 4:
        raise InputError(f"{where}: an item needs 7 parameters. Plan again.")
    if entry["frame"] == NO_POSITION:
        x, y, z = (value if math.isfinite(value) else 0.0 for value in (x, y, z))
    elif not (abs(x) <= 90 and abs(y) <= 180 and math.isfinite(z)):
        raise InputError(f"{where}: latitude {x}, longitude {y}, height {z} is no place on Earth. Plan again.")
    return Item(int(entry["command"]), int(entry["frame"]), tuple(parameters), (x, y, z))
