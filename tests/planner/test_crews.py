"""Several homes and several drones."""

import csv
import json
import re
import zipfile
from dataclasses import replace
from datetime import timedelta
from itertools import combinations

import numpy as np
import pytest
import shapely

import skymetrology
from sim.rehearsal import change_campaign, varied
from sim.studies.fly_missions import flown, misses
from skymetrology import InputError, JobError
from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.files.layouts.heliostats import heliostat_columns, read_parked
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.positions import recorded_position
from skymetrology.findings.base import Findings
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.sorties.retake import retake_plan
from skymetrology.planner.sorties.schedule import Task, empty_schedule
from skymetrology.plant.frames import heliostat_to_site
from skymetrology.simulator.camera.jpeg import jpeg
from skymetrology.simulator.flight import exposures_of

HOMES = np.array([(-60.0, 0.0, 0.0), (360.0, 0.0, 7.0)])


def troughs(folder, changes=None, second_row=300):
    """Two modules, each near a home. The second home lies 7 m higher."""
    keys = {
        "flight.home_m": HOMES[0].tolist(),
        "flight.more_homes_m": [HOMES[1].tolist()],
        "trough.faults": None,
    }
    campaign = varied(
        "trough-shape", folder, keys | {"trough.passes.kind": "survey"} | (changes or {})
    )
    rows = [
        "id,east_m,north_m,up_m,axis_azimuth_deg,elevation_deg",
        "A,0,0,3,0,90",
        f"B,{second_row},0,3,0,90",
    ]
    campaign.trough.layout.write_text("\n".join(rows))
    return campaign


@pytest.fixture(scope="module")
def two_homes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("homes")
    return (
        skymetrology.plan(troughs(folder, {"trough.passes.height_m": 40.0}), folder / "plan"),
        folder / "plan",
    )


def test_one_drone_moves_from_home_to_home(two_homes):
    plan, folder = two_homes
    first, second = plan.sorties
    assert np.array([first.route[0], second.route[-1]]) == pytest.approx(HOMES)
    assert second.take_off - first.landing >= timedelta(minutes=20)
    assert [(shift["drone"], shift["home"]) for shift in plan.summary["shifts"]] == [(1, 1), (1, 2)]
    assert "Home 2" in (folder / "report.html").read_text()


def test_every_format_counts_heights_from_the_sorties_own_home(two_homes):
    plan, folder = two_homes
    mission = json.loads((folder / "sortie-02.plan").read_text())["mission"]
    rows = [
        line.split("\t") for line in (folder / "sortie-02.waypoints").read_text().splitlines()[2:]
    ]
    waylines = zipfile.ZipFile(folder / "sortie-02.kmz").read("wpmz/waylines.wpml").decode()
    litchi = csv.DictReader((folder / "sortie-02.litchi.csv").read_text().splitlines())
    for heights in (
        [item["params"][6] for item in mission["items"] if item["frame"] == 3],
        [row[10] for row in rows],
        re.findall(r"executeHeight>([\d.]+)", waylines),
        [row["altitude(m)"] for row in litchi],
    ):
        assert max(map(float, heights)) == pytest.approx(
            plan.sorties[0].route[:, 2].max() - 7, abs=0.05
        )
    assert mission["plannedHomePosition"][2] == pytest.approx(
        plan.campaign.site.height_m + 7, abs=0.02
    )


@pytest.mark.parametrize("ardupilot", [False, True])
def test_the_stand_in_flies_from_the_second_home(two_homes, ardupilot):
    plan, folder = two_homes
    found = misses(flown(folder / "sortie-02.plan", ardupilot), plan.sorties[1], plan.campaign)
    assert found["place_m"] < 0.1 and found["route_m"] < 0.2


def test_a_retake_starts_from_the_photos_own_home(two_homes):
    plan = two_homes[0]
    findings = [*[{"problem": None}] * (len(plan.photos) - 1), {"problem": "missing"}]
    (sortie,) = cleared(retake_plan(plan, findings, start := plan.sorties[0].take_off)).sorties
    assert sortie.route[0] == pytest.approx(HOMES[1]) and sortie.take_off == start


def test_photos_without_rtk_get_the_height_of_their_own_home(tmp_path):
    changes = {
        "simulation.gnss_error_m": 0.1,
        "simulation.fault_factor": 0.0,
        "trough.passes.height_m": 40.0,
    }
    campaign = troughs(tmp_path, changes | {"flight.drones": 2, "photos": {"folder": "photos"}})
    first, *_, last = exposures_of(skymetrology.plan(campaign), np.random.default_rng(0))
    (tmp_path / "photos").mkdir()
    for exposure in (first, last):
        content = jpeg(np.zeros((48, 64, 3), np.uint8), exposure, campaign.site.build())
        (tmp_path / f"photos/{exposure.number:04}.jpg").write_bytes(content)
    photos = campaign_photos(campaign)[0]
    assert [photo.relative_height_m for photo in photos] == pytest.approx([43, 36], abs=0.3)
    assert [recorded_position(photo, campaign)[0][2] for photo in photos] == pytest.approx(
        [43, 43], abs=0.3
    )


def test_drones_fly_at_once_where_they_are_apart_and_else_in_turn(tmp_path):
    apart = skymetrology.plan(troughs(tmp_path / "a", {"flight.drones": 2}))
    first, second = apart.sorties
    assert (first.drone, second.drone) == (1, 2) and first.take_off == second.take_off
    assert (
        apart.tables["modules.csv"]["drone"] == [1, 2]
        and apart.summary["closest_between_drones_m"] > 250
    )

    wary = change_campaign(apart.campaign.path, {"flight.separation_m": 300.0})
    first, second = skymetrology.plan(wary).sorties
    assert second.take_off - first.landing >= timedelta(minutes=20)
    with pytest.raises(JobError, match=r"sortie-02 is not safe.*within 2\d\d m of sortie-01"):
        cleared(replace(apart, campaign=wary))
    with pytest.raises(JobError, match="drone 1 has not landed"):
        cleared(replace(apart, sorties=tuple(replace(sortie, drone=1) for sortie in apart.sorties)))


def test_the_ways_home_are_kept_apart_too(tmp_path):
    """The first route bends round the second drone's place, but its way home leads over it."""

    def sortie(campaign, home, places):
        schedule = empty_schedule(campaign).moved_to(home)
        return schedule.extended(
            Task([Shot(np.array(place, float), 0.0, -1.0, "G") for place in places])
        ).sorties[0]

    campaign = troughs(tmp_path, {"flight.drones": 2})
    bent = sortie(campaign, 1, [(-60, 200, 40), (300, 200, 40), (-60, 200, 40)])
    other = replace(sortie(campaign, 2, [(120, 100, 40)]), drone=2)
    assert shapely.LineString(bent.route).distance(shapely.LineString(other.route)) > 90
    with pytest.raises(JobError, match="within 0 m of sortie-01"):
        cleared(FlightPlan(campaign, {}, None, Findings(), None, (bent, other)))


def heliostats(folder, changes=None):
    """The example's field, divided between two drones."""
    keys = {
        "flight.home_m": [-70.0, 60.0, 0.0],
        "flight.more_homes_m": [[70.0, 60.0, 0.0]],
        "flight.drones": 2,
    }
    keys |= {
        "heliostat.pattern.step_m": 2.0,
        "heliostat.pattern.tie_legs": "never",
        "heliostat.stow_deg": [0, -90],
    }
    return varied("heliostat", folder, keys | (changes or {}))


def test_heliostats_slew_only_with_every_drone_on_the_ground(tmp_path):
    campaign = heliostats(
        tmp_path,
        {"flight.battery_minutes": 5.0, "flight.speed_m_s": 3.0, "flight.separation_m": 10.0},
    )
    rows = [
        f"H{n},{east},{north},2"
        for n, (east, north) in enumerate([(-150, 60), (-150, -130), (150, 60), (150, -130)])
    ]
    campaign.heliostat.layout.write_text("\n".join(["id,east_m,north_m,up_m", *rows]))
    plan = skymetrology.plan(change_campaign(campaign.path, {"heliostat.faults": None}))
    assert len({sortie.take_off for sortie in plan.sorties}) < len(plan.sorties) > 2
    for one, other in combinations(sorted(plan.sorties, key=lambda sortie: sortie.take_off), 2):
        assert one.take_off == other.take_off or other.take_off - one.landing >= timedelta(
            minutes=10
        )
    first, second = (
        next(sortie for sortie in plan.sorties if sortie.drone == drone) for drone in (1, 2)
    )
    late = replace(
        second,
        waypoints=tuple(one._replace(time=one.time + timedelta(0, 60)) for one in second.waypoints),
    )
    with pytest.raises(JobError, match="may slew for another drone"):
        cleared(replace(plan, sorties=(first, late)))


@pytest.mark.parametrize("order", [1, -1])
def test_a_drone_keeps_out_of_the_light_of_anothers_group(tmp_path, order):
    campaign = heliostats(tmp_path, {"flight.start": "2027-06-21T14:00:00", "obstacles": None})
    empty, field = empty_schedule(campaign), read_parked(campaign)[0]
    spot, sun = np.array([25.0, 60.0, 45.0]), empty.site.sun([empty.start])[0]
    east, north, up = (
        sun + (spot - field.pivots) / np.linalg.norm(spot - field.pivots, axis=1)[:, None]
    ).T
    group = replace(
        field,
        object_to_site=heliostat_to_site(
            np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))
        ),
    )
    tasks = {
        1: Task([Shot(np.array([-60.0, 60, 30]), 0.0, -1.0, "G01")], group),
        2: Task([Shot(spot, 0.0, -1.0, "X")]),
    }
    table = {**heliostat_columns(group), "group": ["G01"] * len(group)}
    plan = FlightPlan(campaign, {"orientations.csv": table}, None, Findings(), field, ())

    schedule = empty
    for home in (1, 2)[::order]:
        schedule = schedule.moved_to(home).extended(tasks[home])
    first, second = cleared(replace(plan, sorties=schedule.sorties)).sorties
    assert second.take_off > first.landing
    at_once = [
        replace(empty.moved_to(n).extended(task).sorties[0], drone=n) for n, task in tasks.items()
    ]
    with pytest.raises(JobError, match=r"sortie-02 is not safe.*suns from the measured heliostats"):
        cleared(replace(plan, sorties=tuple(at_once)))


def test_a_home_beyond_a_tall_mast_keeps_the_return_under_the_ceiling(tmp_path):
    mast = {"name": "mast", "centre_m": [150.0, 0.0], "radius_m": 1.0, "height_m": 150.0}
    campaign = troughs(tmp_path, {"obstacles": [mast], "flight.return_may_cross": []})
    assert max(sortie.return_height for sortie in skymetrology.plan(campaign).sorties) <= 120
    with pytest.raises(JobError, match=r"above the ceiling; add a home"):
        skymetrology.plan(change_campaign(campaign.path, {"flight.more_homes_m": None}))


def test_each_drone_needs_a_home_and_soiling_one_camera(tmp_path):
    with pytest.raises(InputError, match="needs a home of its own"):
        troughs(tmp_path / "a", {"flight.drones": 3})
    with pytest.raises(InputError, match="one camera only"):
        varied(
            "soiling",
            tmp_path / "b",
            {"flight.drones": 2, "flight.more_homes_m": [[90.0, 0.0, 0.0]]},
        )
