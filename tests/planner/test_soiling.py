from dataclasses import replace
from datetime import UTC, datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.readings.soiling import read_mirrors
from skymetrology.findings.soiling import SoilingPlan
from skymetrology.planner.soiling import targets
from skymetrology.planner.soiling.checks import resolution_check, soiling_checks
from skymetrology.planner.soiling.coverage import tried_places
from skymetrology.plant.drives import DriveRecord, facing_sun
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles


def test_every_calibration_position_sees_a_fifth_of_the_mirror_and_the_spiral_does_not(tmp_path):
    """The example is the published case: 15 December 2023, 12:00 UTC, at 37.09° N, 2.36° W."""
    summary = skymetrology.plan(varied("soiling", tmp_path / "sphere"), tmp_path / "plan").summary
    spiral = skymetrology.plan(
        varied("soiling", tmp_path / "spiral", {"soiling.route.calibration": "spiral"})
    ).summary
    assert len(summary["calibration_shares"]) == 16 and min(summary["calibration_shares"]) >= 0.2
    assert sum(share >= 0.2 for share in spiral["calibration_shares"]) < 8
    assert summary["measured_share_if_late"]["120"] < summary["measured_share_if_late"]["0"]
    assert (tmp_path / "plan/sortie-01.plan").exists()


def test_a_meander_that_outlasts_the_shift_goes_on_with_a_new_calibration(tmp_path):
    changes = {
        "flight.working_hours": [time(13), time(13, 15)],
        "flight.working_days": ["Mon", "Fri"],
    }
    changes |= {"flight.battery_minutes": 6.5, "soiling.route.step_m": 5.0}
    plan = skymetrology.plan(varied("soiling", tmp_path, changes))
    assert [shift["day"] for shift in plan.summary["shifts"]] == ["2023-12-15", "2023-12-18"]
    assert all(sortie.groups == ["calibration", "measurement"] for sortie in plan.sorties)
    assert plan.summary["unsafe_points"] == 0 and plan.summary["measured_share"] > 0.8


@pytest.mark.parametrize(
    ("centre", "top", "is_clear"),
    [
        ((-8.5, -10.0), 30.0, False),  # toward the sun
        ((-8.5, -10.0), 12.0, True),  # the sun is 45° high, so this shadow ends 3 m short
        ((1.5, 5.0), 30.0, False),  # before the lens
        ((1.5, 30.0), 90.0, True),  # behind the lens
    ],
)
def test_a_cell_that_an_obstacle_shades_or_hides_is_not_clear(tmp_path, centre, top, is_clear):
    mast = {"name": "mast", "centre_m": centre, "radius_m": 0.3, "height_m": top}
    mirrors = replace(read_mirrors(varied("soiling", tmp_path, {"obstacles": [mast]})), trough=None)
    mirror, xy = mirrors.parked.mirror, np.array([(-1.0, 0.0), (1.4, 0.0), (2.4, 0.0)])
    field, facets = (
        Field(("A",), mirror, np.zeros((1, 3)), np.eye(3)[None]),
        mirror.nearest_facet(xy),
    )
    lens, sun = np.array([1.5, 10.0, 20.0]), np.array([-0.5, -0.5, np.sqrt(0.5)])
    standing = replace(mirrors, parked=field).standing(0, sun)
    clear = standing.clear(mirror.surface(xy, facets), facets, lens, 0.01)
    assert clear.tolist() == [True, is_clear, True]


def test_the_plan_suggests_spots_that_its_calibration_can_measure(tmp_path):
    plan = skymetrology.plan(varied("soiling", tmp_path), tmp_path / "plan")
    spots = pd.read_csv(tmp_path / "plan/suggested-spots.csv")
    assert len(spots) == 8 and set(spots["module"]) == {"A-2"} and spots["reflectance"].isna().all()
    assert (spots["y_m"].abs() > 1.2).all()  # the strip ends at 0.85
    assert pdist(spots[["x_m", "y_m"]][:4]).min() > 2
    assert min(spot.views for spot in plan.findings.suggested_spots) >= 4
    assert plan.prediction["module_collector"].size == plan.prediction["module_loop"].size == 2


def test_a_plan_that_measures_57_percent_is_doubtful():
    findings = SoilingPlan(
        modules=2,
        calibration_module="A",
        calibration_shares=[],
        measured_share=0.57,
        measured_share_if_late={},
        unsafe_points=0,
        best_start=None,
        share_by_start={},
        sun=[0.0, -0.6, 0.8],
    )
    prediction = xr.Dataset({"measured_share": ("module", [0.7, 0.44])}, {"module": ["A", "B"]})
    (check,) = soiling_checks(
        findings, prediction, datetime(2024, 3, 20, 12, tzinfo=UTC), timedelta(0)
    )
    assert (check.outcome, check.subjects) == ("doubt", ("B",))
    assert "57 %" in check.message and "step_m" in check.message


def test_a_camera_too_coarse_to_place_its_photos_is_doubted_with_the_distance_that_would_do():
    assert resolution_check(100.0, 3700.0).outcome == "passed"
    check = resolution_check(100.0, 1060.0)
    assert check.outcome == "doubt" and "distance_m to 74 or less" in check.message


def test_a_sample_crosses_every_collector_of_the_plant_and_favours_no_place(tmp_path):
    campaign = varied("soiling-plant", tmp_path)
    mirrors = read_mirrors(campaign)
    everyone = np.arange(len(mirrors.parked))
    sampled, lines = targets.sample(
        mirrors.parked, everyone, mirrors.loops, campaign.soiling.route, np.zeros(3)
    )
    assert np.unique(mirrors.loops[sampled], return_counts=True)[1].tolist() == [4] * 156
    assert len(set(mirrors.collectors.of_module[sampled])) == 624
    places = np.bincount(sampled % 12)
    assert len(places) == 12 and places.max() < 2 * places.min()
    to_nearest_photo, _ = KDTree(np.concatenate(lines)).query(mirrors.parked.pivots[sampled])
    assert to_nearest_photo.max() < campaign.soiling.route.step_m


def test_a_sample_needs_loops(tmp_path):
    with pytest.raises(skymetrology.InputError, match="no loop is known for A-1"):
        skymetrology.plan(varied("soiling", tmp_path, {"soiling.route.kind": "sample"}))


@pytest.mark.slow
def test_the_plant_is_sampled_in_four_hours_of_flight(tmp_path):
    summary = skymetrology.plan(varied("soiling-plant", tmp_path)).summary
    assert summary["sampled_loops"] == 156 and summary["flight_minutes"] < 240
    assert summary["quality"]["verdict"] == "good"


def test_one_mirror_is_turned_without_the_rest_of_the_field(tmp_path, monkeypatch):
    mirrors, turned = read_mirrors(varied("soiling-plant", tmp_path)), []

    def counting(field, sun):
        turned.append(len(field))
        return facing_sun(field, sun)

    monkeypatch.setattr("skymetrology.plant.sightlines.facing_sun", counting)
    standing = mirrors.standing(4000, np.array([0.0, -0.6, 0.8]))
    assert standing.clear(*tried_places(standing), np.array([0.0, 20.0, 30.0]), 0.03).any()
    assert sum(turned) == 9


def test_troughs_stand_as_their_drive_log_says(tmp_path):
    start = datetime(2023, 12, 15, 12, 0, tzinfo=UTC)
    campaign = varied("soiling", tmp_path, {"soiling.tracking": True})
    mirrors = read_mirrors(campaign, as_flown=True)
    record = DriveRecord(
        start.timestamp() + np.array([-60.0, 60.0]), np.radians([85.0, 85.0]), False, 0.0
    )
    logged = replace(
        mirrors, drives=replace(mirrors.drives, records=(record,) * len(mirrors.collectors))
    )
    (sun,) = campaign.site.build().sun([start])
    elevations = [
        module_angles(one.standing(1, sun, start).object_to_site)[1] for one in (mirrors, logged)
    ]
    assert np.degrees(elevations) == pytest.approx(
        [np.degrees(np.arctan2(sun[2], sun[0])), 85.0], abs=0.01
    )
