"""Litchi's limits on a leg and on a mission, measured in the written files with pyproj."""

import io

import numpy as np
import pandas as pd
import pyproj

import skymetrology
from sim.rehearsal import varied
from skymetrology.drone.litchi import litchi_parts
from skymetrology.drone.stops import Stop
from skymetrology.files.sections.common import FlightSection

EARTH = pyproj.Geod(ellps="WGS84")


def legs_of(table):
    level = EARTH.line_lengths(table["longitude"], table["latitude"])
    return np.hypot(level, np.diff(table["altitude(m)"]))


def test_a_long_way_to_the_field_gets_waypoints_on_the_line_that_was_checked(tmp_path):
    changes = {"flight.home_m": [-2100.0, -10.0, 0.0], "flight.aircraft": "dji-mavic-3e"}
    plan = skymetrology.plan(varied("trough-survey", tmp_path, changes), tmp_path / "plan")
    table = pd.read_csv(tmp_path / "plan" / "sortie-01.litchi.csv")
    airborne = plan.sorties[0].route[1:-1]
    assert len(table) == len(airborne) + 2 and legs_of(table).max() <= 1999
    assert abs(legs_of(table).sum() - np.linalg.norm(np.diff(airborne, axis=0), axis=1).sum()) < 1
    assert (
        (table["actiontype3"] == 2).sum() == (table["actiontype1"] == 3).sum() > 0
    )  # every video starts and stops


def test_a_mission_of_over_30_km_is_cut_into_parts_and_a_long_run_keeps_its_trigger():
    flight = FlightSection(start="2027-02-17T11:00:00", home_m=(0, 0, 0), capture="moving")
    corners = [
        Stop(37 + 0.045 * (number % 2), -3.0, 100.0, 15.0, 0.0, -90.0, None) for number in range(9)
    ]
    corners[2] = corners[2]._replace(hover=1.0, spacing=2.5)
    corners[3] = corners[3]._replace(ends_run=True)
    parts = [pd.read_csv(io.StringIO(part)) for part in litchi_parts(corners, flight)]
    assert len(parts) == 2 and parts[0]["latitude"].iloc[-1] == parts[1]["latitude"].iloc[0]
    assert all(legs_of(part).max() <= 1999 and legs_of(part).sum() <= 30_000 for part in parts)
    triggered = legs_of(parts[0])[parts[0]["photo_distinterval"][:-1] == 2.5]
    assert abs(triggered.sum() - EARTH.line_length([-3, -3], [37, 37.045])) < 1
