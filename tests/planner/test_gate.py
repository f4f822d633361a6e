"""The gate: no planner gets a route past it, and what passes it is safe by a plain ray trace."""

import ast
import shutil
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skymetrology
from sim.rehearsal import change_campaign, varied
from sim.studies.safety_sites import judged, outcome
from skymetrology import JobError, api
from skymetrology.drone.plan import FlightPlan, Sortie, Waypoint
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.findings.base import Findings
from skymetrology.methods import METHODS
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.sorties import retake
from skymetrology.planner.sorties.schedule import empty_schedule

FLOWN = [name for name, method in METHODS.items() if method.schema() is FlightCampaign]
QUICK = {"heliostat.pattern.step_m": 2.0, "heliostat.pattern.tie_legs": "never"}


def handmade(campaign, places, return_height=100):
    """A plan that no schedule has checked."""
    home, start = np.array(campaign.flight.home_m), empty_schedule(campaign).start
    route = home + np.array([(0, 0, 0), (0, 0, 12), *(places - home), (0, 0, 12), (0, 0, 0)])
    waypoints = tuple(
        Waypoint(place, start + timedelta(seconds=n), 5.0) for n, place in enumerate(route)
    )
    return FlightPlan(campaign, {}, None, Findings(), None, (Sortie(waypoints, return_height),))


def parked_heliostats(folder, changes=None):
    """Six of 37 m² that face south and focus at 40 m. At noon their beams pass (0, −26, 34)."""
    design = {
        "layout": "field.csv",
        "facet_columns": 5,
        "facet_rows": 5,
        "facet_width_m": 1.2,
        "facet_height_m": 1.2,
    }
    keys = {
        "trough": None,
        "heliostat": design | {"focal_length_m": 40.0, "facet_focal_length_m": 40.0},
    }
    keys |= {
        "soiling.cleaned": [{"module": "H2"}],
        "flight.start": "2024-03-20T12:00:00Z",
        "flight.home_m": [-45, 0, 0],
    }
    campaign = varied("soiling", folder, keys | (changes or {}))
    rows = [f"H{n},{10 * (n // 2 - 1)},{12 * (n % 2)},4,180,50" for n in range(6)]
    (folder / "field.csv").write_text(
        "\n".join(["id,east_m,north_m,up_m,normal_azimuth_deg,normal_elevation_deg", *rows])
    )
    return campaign


@pytest.mark.parametrize("method", FLOWN)
def test_no_planner_gets_an_unsafe_route_written_or_returned(tmp_path, monkeypatch, method):
    mast = {"name": "the mast", "centre_m": [-90.0, 0.0], "radius_m": 1.0, "height_m": 60.0}
    campaign = varied(method, tmp_path, {"obstacles": [mast]})
    careless = (
        METHODS[method].steps()._replace(plan=lambda campaign: handmade(campaign, [(-90, 0, 50)]))
    )
    monkeypatch.setattr(METHODS[method], "steps", lambda: careless)
    for verb in (
        skymetrology.plan,
        skymetrology.simulate,
        lambda campaign, _: skymetrology.plan(campaign),
    ):
        with pytest.raises(JobError, match=r"sortie-01 is not safe.*the mast"):
            verb(campaign, tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_nor_does_a_retake(tmp_path, monkeypatch):
    campaign = varied("heliostat", tmp_path, QUICK)
    monkeypatch.setattr(retake, "review", lambda plan: [])
    monkeypatch.setattr(retake, "retake_plan", lambda *_: handmade(campaign, [(0, 0, 40)]))
    with pytest.raises(JobError, match=r"retake-01 is not safe.*tower"):
        api.review_flight(campaign, tmp_path / "out", None)
    assert not list(tmp_path.glob("out/*"))


def test_nothing_else_makes_mission_files():
    """Whatever writes missions next must pass the gate, and get a test like the two above."""
    writers, callers = (
        {
            "mission_files",
            "plan_text",
            "waypoints_text",
            "kmz",
            "litchi_parts",
        },
        set(),
    )
    for path in Path(skymetrology.__file__).parent.rglob("*.py"):
        for top in ast.parse(path.read_text()).body:
            called = (node.func for node in ast.walk(top) if isinstance(node, ast.Call))
            used = {getattr(function, "id", getattr(function, "attr", None)) for function in called}
            callers |= {f"{path.stem}.{getattr(top, 'name', '')}"} if used & writers else set()
    assert callers == {"api._write_plan", "api.review_flight", "export.mission_files"}


@pytest.mark.parametrize(
    ("places", "height", "message"),
    [
        ([(0, -26, 34)], 20, r"crosses sunlight of up to \d+ suns from the parked heliostats"),
        (
            [(-45, -80, 34), (40, -80, 34), (40, -50, 34), (40, -80, 34), (-45, -80, 34)],
            20,
            "way home, it crosses",
        ),
        (
            [(-45, -40, 12), (0, -40, 12), (-45, -40, 12)],
            60,
            "way home, it crosses",
        ),  # in the climb
        (
            [(-45, 50, 12), (45, 50, 12), (45, 0, 12), (45, 50, 12), (-45, 50, 12)],
            12,
            "too low, and needs 19 m",
        ),
    ],
)
def test_the_gate_knows_parked_heliostats_and_the_ways_home(tmp_path, places, height, message):
    with pytest.raises(JobError, match=message):
        cleared(handmade(parked_heliostats(tmp_path), places, height))


def test_the_gate_knows_a_troughs_light(tmp_path):
    changes = {
        "trough.focal_length_m": 8.0,
        "flight.clearance_m": 2.0,
    }  # its focal line lies outside the clearance
    with pytest.raises(JobError, match="suns from the troughs"):
        cleared(handmade(varied("trough-shape", tmp_path, changes), [(0, 0, 14)]))


def test_the_gate_takes_the_commands_from_the_operators_table(tmp_path):
    plan = skymetrology.plan(varied("heliostat", tmp_path, QUICK))
    time, shot = plan.photos[0]
    to_drone = shot.position - plan.field.pivots
    east, north, up = (
        plan.campaign.site.build().sun([time])
        + to_drone / np.linalg.norm(to_drone, axis=1)[:, None]
    ).T
    azimuth, elevation = np.degrees(
        [np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))]
    )
    table = {
        **plan.tables["orientations.csv"],
        "normal_azimuth_deg": azimuth,
        "normal_elevation_deg": elevation,
    }
    with pytest.raises(JobError, match="suns from the measured heliostats"):
        cleared(replace(plan, tables={"orientations.csv": table}))


def test_the_drone_waits_on_the_ground_while_groups_slew(tmp_path):
    changes = QUICK | {
        "flight.battery_minutes": 3.5,
        "flight.turnaround_minutes": 1.0,
        "flight.slew_minutes": 7.0,
    }
    plan = skymetrology.plan(
        varied("heliostat", tmp_path, changes | {"heliostat.pattern.distance_m": 45.0})
    )
    first, second = next(
        pair for pair in pairwise(plan.sorties) if pair[0].groups != pair[1].groups
    )
    assert second.waypoints[0].time - first.waypoints[-1].time >= timedelta(minutes=7)
    early = tuple(one._replace(time=one.time - timedelta(minutes=5)) for one in second.waypoints)
    with pytest.raises(JobError, match="may still slew"):
        cleared(replace(plan, sorties=(first, replace(second, waypoints=early))))


@pytest.mark.parametrize(
    ("home", "is_swept"), [([0.0, 125.0, 0.0], True), ([25.0, 20.0, 0.0], False)]
)
def test_the_crew_is_warned_of_beams_that_may_sweep_over_home(tmp_path, home, is_swept):
    changes = {
        "flight.home_m": home,
        "flight.start": "2027-06-21T14:00:00",
        "heliostat.facet_focal_length_m": 70.0,
    }
    changes |= {} if is_swept else {"flight.start": "2027-12-21T13:00:00"}
    warnings = skymetrology.plan(varied("heliostat", tmp_path, QUICK | changes)).summary["warnings"]
    assert any("may sweep over home" in warning for warning in warnings) == is_swept


def test_a_return_clears_a_mast_that_the_route_goes_round_and_says_if_that_is_above_the_ceiling(
    tmp_path,
):
    direct = skymetrology.plan(varied("heliostat", tmp_path / "a", QUICK)).sorties[0].route
    mast = {
        "name": "mast",
        "centre_m": direct[1:3, :2].mean(0).tolist(),
        "radius_m": 1.0,
        "height_m": 150.0,
    }
    plan = skymetrology.plan(
        varied("heliostat", tmp_path / "b", QUICK | {"obstacles": [mast]}), tmp_path / "plan"
    )
    assert plan.sorties[0].return_height >= 160 and judged(plan)["room"] >= 0
    assert "must climb above the ceiling" in (tmp_path / "plan/report.html").read_text()


@pytest.mark.parametrize(
    ("stow", "text"), [(None, "idle heliostats is unknown"), ([0, -90], "are stowed face down")]
)
def test_the_briefing_says_how_idle_heliostats_are_taken_to_stand(tmp_path, stow, text):
    skymetrology.plan(
        varied("heliostat", tmp_path, QUICK | {"heliostat.stow_deg": stow}), tmp_path / "plan"
    )
    assert text in (tmp_path / "plan/report.html").read_text()


def test_angles_in_a_layout_hold_unless_they_were_an_earlier_plans_commands(tmp_path):
    skymetrology.plan(varied("heliostat", tmp_path, QUICK), tmp_path / "plan")
    changes = {"heliostat.layout": "plan/orientations.csv", "flight.measure": ["A*"]}
    campaign = change_campaign(tmp_path / "campaign.toml", changes)
    assert not read_parked(campaign)[1].any()
    table = pd.read_csv(campaign.heliostat.layout).drop(columns=["group", "time"])
    table.to_csv(campaign.heliostat.layout, index=False)
    others = ~table["id"].str.startswith("A")
    assert (read_parked(campaign)[1] == others).all()
    told = pd.DataFrame(skymetrology.plan(campaign).tables["orientations.csv"])
    assert told["normal_azimuth_deg"][others].to_numpy() == pytest.approx(
        table["normal_azimuth_deg"][others]
    )


@pytest.mark.parametrize("seed", [7, 18, 29, 32, 33])
def test_random_sites_of_every_flown_method_are_safe_by_a_ray_trace(seed):
    found = outcome(seed)
    assert 0 < max(found["route"], found["return"]) <= 3 and found["room"] >= 0


def test_the_ray_trace_finds_the_danger_when_the_planner_is_told_to_ignore_it(tmp_path):
    assert (
        judged(skymetrology.plan(parked_heliostats(tmp_path, {"flight.max_suns": 1000.0})))["route"]
        > 9
    )


@pytest.mark.parametrize(("focal_length", "elevation", "hour"), [(40, 45, 12), (25, 70, 10)])
def test_the_soiling_case_keeps_out_of_the_beams(
    reference, tmp_path, focal_length, elevation, hour
):
    shutil.copytree(
        reference / "cases/soiling-through-beams", tmp_path / "case", copy_function=shutil.copyfile
    )
    changes = {
        f"heliostat.{key}": float(focal_length)
        for key in ("focal_length_m", "facet_focal_length_m")
    }
    campaign = change_campaign(
        tmp_path / "case/campaign.toml", changes | {"flight.start": f"2024-03-20T{hour}:00:00Z"}
    )
    layout = campaign.heliostat.layout
    pd.read_csv(layout).assign(normal_elevation_deg=elevation).to_csv(layout, index=False)
    found = judged(skymetrology.plan(campaign))
    assert max(found["route"], found["return"]) <= 3 and found["room"] >= 0
