import json

import pytest

from skymetrology import InputError
from skymetrology.drone.qgc import MOST_BYTES, MOST_ITEMS, read_plan

ITEM = {
    "type": "SimpleItem",
    "command": 16,
    "frame": 3,
    "params": [0, 0, 0, None, 37.0, -2.0, 30.0],
}


def plan_json(items=(ITEM,), corners=((37, -2),) * 3, home=(37, -2, 500)):
    fence = {"polygons": [{"inclusion": True, "polygon": corners}]}
    return json.dumps({"mission": {"items": items, "plannedHomePosition": home}, "geoFence": fence})


def test_a_plan_at_the_limits_is_read(tmp_path):
    (path := tmp_path / "long.plan").write_text(plan_json([ITEM] * MOST_ITEMS, [(37, -2)] * 1000))
    mission = read_plan(path)
    assert len(mission.items) == MOST_ITEMS and len(mission.fence[0][1]) == 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            lambda: plan_json([ITEM] * (MOST_ITEMS + 1)),
            "20001 items, more than the limit of 20000. Lower",
        ),
        (lambda: plan_json() + " " * MOST_BYTES, "larger than the limit of 20 MB. Check"),
        (lambda: "[" * 100_000, "nested more than 32 deep.*Name a"),
        (lambda: '["]]]]",' * 100_000, "not a QGroundControl plan.*Name a"),
        (
            lambda: plan_json(corners=[(37, -2)] * 1001),
            "1001 corners, more than the limit of 1000. Redraw",
        ),
        (lambda: plan_json(corners=[(95, -2)] * 3), "fence: latitude 95"),
        (lambda: plan_json(home=(37, 200, 0)), "home: latitude 37.0, longitude 200"),
        (lambda: plan_json([ITEM | {"params": [10**400] * 7}]), "not a QGroundControl plan"),
    ],
)
def test_an_absurd_plan_is_refused_with_cause_and_remedy(tmp_path, text, message):
    (path := tmp_path / "odd.plan").write_text(text())
    with pytest.raises(InputError, match=f"odd.plan.*{message}"):
        read_plan(path)
