import numpy as np
import pytest

import skymetrology
from sim.rehearsal import varied


@pytest.mark.parametrize(("azimuth", "elevation"), [(0.0, 90.0), (70.0, 85.0), (200.0, 110.0)])
def test_a_pass_sweeps_the_band_off_both_rims(azimuth, elevation, tmp_path):
    field = {
        "rows": 2,
        "modules_per_row": 3,
        "axis_azimuth_deg": azimuth,
        "elevation_deg": elevation,
    }
    changes = {
        "trough.layout": None,
        "trough.field": field,
        "trough.faults": None,
        "flight.home_m": [-60, -60, 0],
    }
    plan = skymetrology.plan(
        varied("trough-shape", tmp_path, changes | {"trough.passes.oblique_photos": 0})
    )
    shots = [shot for sortie in plan.sorties for _, shot in sortie.photos]
    for index, group in enumerate(plan.prediction["group"].values):
        lenses = plan.field.to_object(
            index, np.array([shot.position for shot in shots if shot.group == group])
        )
        needed = 2.887 + 30 * 0.035 / 2.93  # the rim, and half the band's width there
        assert lenses[:, 0].min() < -needed and lenses[:, 0].max() > needed
    assert plan.summary["combined_deviation"] and plan.summary["coverage"] > 0.8


def test_a_survey_flies_high_and_the_plan_names_glint_free_times(tmp_path):
    plan = skymetrology.plan(
        varied("trough-shape", tmp_path, {"trough.passes.kind": "survey"}), tmp_path / "plan"
    )
    assert (
        min(shot.position[2] for _, shot in plan.sorties[0].photos) > 100
        and plan.summary["combined_deviation"]
    )
    # In February the sun stands far along a north-south axis at noon, and crosses its normal plane
    # near the horizon.
    assert any(window[:5] < "13:20" < window[-5:] for window in plan.summary["glint_free_times"])


def test_a_survey_takes_its_turn_from_the_band_and_so_needs_no_rows_beside_it(tmp_path):
    def predicted(rows):
        field = {
            "trough.field": {"rows": rows, "modules_per_row": 2},
            "trough.layout": None,
            "trough.faults": None,
        }
        changes = field | {"trough.passes.kind": "survey", "flight.home_m": [-70, 0, 0]}
        return skymetrology.plan(varied("trough-shape", tmp_path / str(rows), changes)).summary

    alone, among_others = predicted(1), predicted(4)
    turns = [one["uncertainty_budget_mrad"]["the module's turn"] for one in (alone, among_others)]
    assert (
        turns == [0.4, 0.4]
        and alone["sdx_uncertainty_mrad"] == among_others["sdx_uncertainty_mrad"] < 1
    )


def test_later_sorties_wait_for_daylight_and_for_the_sun_to_leave_the_focus(tmp_path):
    changes = {
        "trough.layout": None,
        "trough.field": {"rows": 12, "modules_per_row": 4},
        "trough.faults": None,
    }
    flight = {
        "flight.home_m": [0, -60, 0],
        "flight.battery_minutes": 10.0,
        "flight.turnaround_minutes": 30.0,
    }
    plan = skymetrology.plan(varied("trough-shape", tmp_path, changes | flight))
    east, north, up = plan.campaign.site.build().sun([time for time, _ in plan.photos]).T
    assert plan.summary["days"] > 1 and plan.summary["warnings"] == []
    assert up.min() > np.sin(np.radians(5)) and np.abs(east / up).min() > np.tan(np.radians(4))
    assert np.abs(north).min() > 12 / np.hypot(12, 30)  # or the end of a stretch would glint
    assert len(set(plan.tables["modules.csv"]["time"])) == len(plan.sorties)


def test_a_lens_that_is_held_carries_its_error_into_the_prediction(tmp_path):
    refined, held = (
        skymetrology.plan(
            varied("trough-shape", tmp_path / str(free), {"camera.self_calibrate": free})
        ).summary
        for free in (True, False)
    )
    assert held["sdx_uncertainty_mrad"] > 1.5 * refined["sdx_uncertainty_mrad"]
    assert min(refined["uncertainty_budget_mrad"].values()) > 0
