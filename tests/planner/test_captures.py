"""Planning without stops, and the comparison of the ways of capturing."""

from dataclasses import replace

import numpy as np
import pytest

import skymetrology
from sim.rehearsal import varied
from skymetrology.errors import InputError, JobError
from skymetrology.planner import trough_shape
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.sorties import captures
from skymetrology.planner.trough_shape import scheduling

MAVIC = {"camera": None, "flight.aircraft": "dji-mavic-3e", "flight.capture": "video"}


def troughs(folder, changes=(), rows=3, modules=4):
    field = {
        "trough.layout": None,
        "trough.field": {"rows": rows, "modules_per_row": modules},
        "trough.faults": None,
    }
    return varied(
        "trough-shape", folder, MAVIC | field | {"flight.home_m": [0.0, -90.0, 0.0]} | dict(changes)
    )


def widest_gap(plan):
    """Measure between pictures across any module's aperture, within 6.5 m along the axis."""
    places, gaps = np.array([shot.position for _, shot in plan.photos]), []
    for east, north, _ in plan.field.pivots:
        own = np.sort(places[np.abs(places[:, 1] - north) < 6.5, 0] - east)
        assert own.min() < -3.3 and own.max() > 3.3
        gaps.append(np.diff(own)[(own[1:] > -3.3) & (own[:-1] < 3.3)].max())
    return max(gaps)


@pytest.mark.parametrize(
    ("changes", "speed"),
    [
        ({}, 5.15),
        ({"camera.frame_rate_hz": 15}, 2.57),
        ({"flight.exposure_s": 0.002}, 2.78),
        ({"flight.speed_m_s": 2}, 2),
    ],
)
def test_the_speed_keeps_the_sampling_the_blur_and_the_limit(tmp_path, changes, speed):
    lens = {
        "width_px": 3840,
        "height_px": 2160,
        "fx_px": 2700,
        "fy_px": 2700,
        "cx_px": 1920,
        "cy_px": 1080,
    }
    plan = skymetrology.plan(
        troughs(tmp_path, {"camera": lens, "trough.passes.photos": 44} | changes)
    )
    assert plan.sorties[0].runs[0].speed == pytest.approx(speed, rel=0.02)
    assert widest_gap(plan) < 7.5 / 43


def test_a_frame_has_its_time_and_velocity(tmp_path):
    plan = skymetrology.plan(troughs(tmp_path))
    assert (plan.campaign.camera.width_px, plan.campaign.camera.height_px) == (3840, 2160)
    seconds = np.array([(time - plan.photos[0][0]).total_seconds() for time, _ in plan.photos])
    places, velocities = (
        np.array([getattr(shot, key) for _, shot in plan.photos])
        for key in ("position", "velocity")
    )
    near, steps = np.diff(seconds) < 0.2, np.diff(seconds)[:, None]
    assert steps.min() > 0.033 and near.mean() > 0.7
    assert (
        np.abs(np.diff(places, axis=0) / steps - (velocities[1:] + velocities[:-1]) / 2)[near].max()
        < 0.02
    )
    assert not plan.summary["combined_deviation"]


@pytest.mark.parametrize("modules", [1, 4])
def test_successive_passes_turn_the_camera_round_and_overlap(tmp_path, modules):
    plan = skymetrology.plan(troughs(tmp_path, modules=modules))
    first, second, *_ = plan.sorties[0].runs
    assert np.cos(first.aim.yaw - second.aim.yaw) == pytest.approx(-1)
    assert (first.end - first.aim.position) @ (second.end - second.aim.position) < 0
    assert 30 * 2160 / 2700 - abs(first.end[1] - second.end[1]) > 11


def test_a_camera_that_always_turned_with_the_flight_would_measure_worse(tmp_path, monkeypatch):
    campaign = troughs(tmp_path, modules=8)
    mixed = skymetrology.plan(campaign).summary["uncertainty_budget_mrad"]["the module's turn"]
    monkeypatch.setattr(scheduling, "FACES_BACKWARD", (False, True))
    assert (
        skymetrology.plan(campaign).summary["uncertainty_budget_mrad"]["the module's turn"]
        > 1.1 * mixed
    )


def test_a_detail_pass_lays_the_long_side_across_the_rows_and_a_survey_along_them(tmp_path):
    detail, survey = (
        skymetrology.plan(troughs(tmp_path / kind, {"trough.passes.kind": kind}))
        for kind in ("detail", "survey")
    )
    assert [abs(np.sin(plan.photos[0][1].yaw)) for plan in (detail, survey)] == pytest.approx(
        [0, 1]
    )
    assert max(shot.position[0] for _, shot in detail.photos) > 17 + 30 * np.tan(np.radians(28))


def test_a_dji_aircraft_repeats_a_pass_that_it_cannot_fly_slowly_enough(tmp_path):
    plan = skymetrology.plan(troughs(tmp_path, {"flight.capture": "moving"}))
    assert {run.speed for run in plan.sorties[0].runs} == {1.0} and widest_gap(plan) < 0.22
    assert (
        plan.prediction["edge_spacing"].min() > 0.22 / 2
    )  # since the triggers will not keep their phases


def test_a_pass_breaks_at_an_obstacle_and_the_gate_refuses_one_that_does_not(tmp_path):
    changes = {"trough.field.row_spacing_m": 70.0}
    free = skymetrology.plan(troughs(tmp_path, changes, rows=2))
    mast = {"name": "mast", "centre_m": [0.0, 12.0], "radius_m": 1.0, "height_m": 50.0}
    plan = skymetrology.plan(troughs(tmp_path / "mast", changes | {"obstacles": [mast]}, rows=2))
    assert (free.summary["passes"], plan.summary["passes"]) == (4, 6)
    assert plan.summary["closest_approach_m"]["mast"] >= 10 and widest_gap(plan) < 0.27
    with pytest.raises(JobError, match="of mast"):
        cleared(replace(free, campaign=plan.campaign))


def test_long_passes_are_shared_among_batteries(tmp_path):
    plan = skymetrology.plan(troughs(tmp_path, {"flight.battery_minutes": 2.5}, rows=8))
    assert len(plan.sorties) > 1 and widest_gap(plan) < 0.27


def test_leaning_collectors_are_filmed_along_their_optical_axis(tmp_path):
    plan = skymetrology.plan(troughs(tmp_path, {"trough.field.elevation_deg": 60.0}, rows=1))
    assert np.degrees([shot.pitch for _, shot in plan.photos]) == pytest.approx(-60)
    east = np.array([shot.position[0] for _, shot in plan.photos])
    assert np.median(east) == pytest.approx(30.1 / np.tan(np.radians(60)), abs=0.5)


def test_a_zigzag_covers_the_heliostats_and_video_is_promised_about_the_accuracy_of_stops(tmp_path):
    stops, video = (
        skymetrology.plan(varied("heliostat", tmp_path / way, {"flight.capture": way}))
        for way in ("stops", "video")
    )
    assert video.summary["coverage"] == {"good": 12}
    assert video.summary["flight_minutes"] < stops.summary["flight_minutes"]
    assert video.summary["normal_uncertainty_mrad"] == pytest.approx(
        stops.summary["normal_uncertainty_mrad"], rel=0.1
    )


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("soiling", {}, "does not suit soiling"),
        ("heliostat", {"heliostat.pattern.kind": "spiral"}, "only a meander"),
        ("trough-shape", {"trough.ground.camera_m": [40.0, 0.0, 2.0]}, "nothing flies"),
        ("trough-shape", {"flight.exposure_s": 0.1}, r"Shorten \[flight\] exposure_s"),
    ],
)
def test_what_cannot_be_filmed_is_refused(tmp_path, method, changes, message):
    with pytest.raises(InputError, match=message):
        skymetrology.plan(varied(method, tmp_path, changes | {"flight.capture": "video"}))


def test_a_stills_camera_is_noticed_in_a_video_plan(tmp_path):
    lens = {
        "width_px": 5280,
        "height_px": 3956,
        "fx_px": 3713,
        "fy_px": 3713,
        "cx_px": 2640,
        "cy_px": 1978,
    }
    plan = skymetrology.plan(troughs(tmp_path / "stills", {"camera": lens}))
    assert "must describe the video" in plan.summary["warnings"][0]


def test_the_briefing_compares_the_ways_as_they_would_be_planned(tmp_path):
    plan = skymetrology.plan(troughs(tmp_path), tmp_path / "plan")
    stops = skymetrology.plan(troughs(tmp_path / "stops", {"flight.capture": "stops"})).summary
    row = plan.summary["captures"][0]
    assert (row["flight_minutes"], row["uncertainty_mrad"]) == (
        stops["flight_minutes"],
        stops["sdx_uncertainty_mrad"],
    )
    page = (tmp_path / "plan/report.html").read_text()
    assert all(
        text in page for text in ("video (this plan)", "5280 × 3956 px", "stabilisation off", " GB")
    )


def test_a_sample_foretells_the_hours_of_a_larger_field(tmp_path, monkeypatch):
    plan = skymetrology.plan(troughs(tmp_path, rows=6, modules=10))
    exact = captures.with_captures(plan, trough_shape.plan).summary["captures"]
    monkeypatch.setattr(captures, "MOST_SAMPLED", 12)
    for scaled, own in zip(
        captures.with_captures(plan, trough_shape.plan).summary["captures"], exact, strict=True
    ):
        assert scaled["is_estimate"] == (scaled["capture"] != "video") and not own["is_estimate"]
        for key in ("flight_minutes", "uncertainty_mrad", "storage_gb"):
            assert scaled[key] == pytest.approx(own[key], rel=1 / 3)
