"""Working hours and days."""

from datetime import datetime, time
from zoneinfo import ZoneInfo

import pytest

import skymetrology
from sim.rehearsal import varied
from skymetrology.errors import InputError
from skymetrology.planner.sorties.shifts import Shifts

MADRID = ZoneInfo("Europe/Madrid")
WEEKDAYS = {"flight.working_days": ["Mon", "Tue", "Wed", "Thu", "Fri"]}


@pytest.mark.parametrize(
    ("hours", "wanted", "earliest"),
    [
        ((8, 17), "2027-03-26T16:40+01:00", "2027-03-26T16:40+01:00"),
        (
            (8, 17),
            "2027-03-26T16:41+01:00",
            "2027-03-29T08:00+02:00",
        ),  # the clocks change that weekend
        (
            (21, 5),
            "2027-03-20T03:00+01:00",
            "2027-03-20T03:00+01:00",
        ),  # Friday's shift, on Saturday
        ((21, 5), "2027-03-20T21:00+01:00", "2027-03-22T21:00+01:00"),
    ],
)
def test_a_whole_battery_must_fit_in_the_shift(tmp_path, hours, wanted, earliest):
    flight = varied(
        "heliostat", tmp_path, WEEKDAYS | {"flight.working_hours": list(map(time, hours))}
    ).flight
    assert Shifts(flight, MADRID).earliest(
        datetime.fromisoformat(wanted)
    ) == datetime.fromisoformat(earliest)


@pytest.mark.parametrize(("method", "battery"), [("trough-shape", 3.5), ("heliostat", 6.0)])
def test_sorties_rest_over_the_weekend(tmp_path, method, battery):
    changes = {
        "flight.start": "2027-02-19T11:00:00",
        "flight.working_hours": [time(11), time(11, 20)],
    }
    plan = skymetrology.plan(
        varied(method, tmp_path, changes | WEEKDAYS | {"flight.battery_minutes": battery})
    )
    assert {sortie.waypoints[0].time.day for sortie in plan.sorties} >= {19, 22}
    for sortie in plan.sorties:
        first, last = sortie.waypoints[0].time, sortie.waypoints[-1].time
        assert first.weekday() < 5 and time(11) <= first.time() < last.time() <= time(11, 20)
    assert not any("the sorties wait" in warning for warning in plan.summary["warnings"])


@pytest.mark.parametrize(
    ("method", "hours", "message"),
    [
        ("heliostat", [time(12), time(17)], "starts on 2027-03-15 at 12:00"),
        ("heliostat", [time(10), time(10, 15)], "too short for one battery"),
        ("heliostat", [8, 17], "local times without a UTC offset"),
    ],
)
def test_hours_that_cannot_be_kept_are_refused(tmp_path, method, hours, message):
    with pytest.raises(InputError, match=message):
        skymetrology.plan(varied(method, tmp_path, {"flight.working_hours": hours}))
