import numpy as np
import xarray as xr
from pytest import approx

from skymetrology.files.results import result_dataset, with_checks
from skymetrology.plant.frames import direction
from skymetrology.processor.heliostat.outcome_checks import (
    drive_defects,
    facet_defects,
    limitation_notes,
)
from skymetrology.reports.results.heliostat_actions import (
    caught_share,
    flight_actions,
    model_actions,
)

IDS = ["sound", "off", "stuck", "canted", "lacking", "covered"]


def field():
    """Return a result without checks, in which each heliostat has the fault of its name."""
    offsets = np.array([0.3, 5.0, np.nan, 0.3, 0.3, 0.3])
    canting = np.full((6, 4, 2), 0.1)
    canting[2], canting[3, 1], canting[4, 2] = np.nan, 3.0, np.nan
    missing = np.zeros((6, 4), "i1")
    missing[4, 2] = 1
    by_heliostat = {
        "tracking_offset": offsets,
        "elevation_offset": offsets,
        "azimuth_offset": 0 * offsets,
        "normal_uncertainty": 0 * offsets + 0.1,
        "slope_rms": [0.6, 0.6, np.nan, 1.7, 0.6, 0.6],
        "outline_tilt": [np.nan, np.nan, 80.0, np.nan, np.nan, np.nan],
        "reflexes": [90, 20, 0, 90, 60, 60],
        "coverage_grade": [
            "good",
            "insufficient",
            "insufficient",
            "good",
            "insufficient",
            "insufficient",
        ],
    }
    variables = {name: ("heliostat", values) for name, values in by_heliostat.items()} | {
        "canting": (("heliostat", "facet", "xy"), canting),
        "facet_missing": (("heliostat", "facet"), missing),
        "normal": (("heliostat", "enu"), direction(np.pi, 0.8 + offsets / 1e3)),
        "commanded_normal": (("heliostat", "enu"), direction(np.pi, np.full(6, 0.8))),
    }
    return result_dataset("heliostat", variables, {"heliostat": IDS}, {}, [])


def test_the_caught_share_is_that_of_random_rays():
    rays = np.random.default_rng(0).normal((2 * 3.0, 0), np.hypot(2.73, 2 * 1.5), (200_000, 2))
    assert caught_share(3.0, 1.5) == approx((np.hypot(*rays.T) < 10).mean(), abs=0.003)


def test_a_flights_actions_are_ranked_by_the_light_that_they_bring():
    result = field()
    actions = flight_actions(
        with_checks(result, [*drive_defects(result, 2.0), *facet_defects(result, 1.5)])
    )
    assert [action.what for action in actions] == [
        "Check the drives of 1 heliostat",
        "Correct the offsets of 1 heliostat",
        "Replace 1 facet",
        "Cant the facets of 1 heliostat",
    ]
    assert "off: add" in actions[1].detail and "-5.0 to its elevation" in actions[1].detail
    assert actions[2].worth == "~4.2 % light"  # a quarter of one heliostat in six


def test_nothing_is_recommended_for_what_a_doubted_input_may_explain():
    assert flight_actions(field()) == []


def test_only_a_heliostat_that_is_off_is_told_to_correct_its_tracking():
    notes = [
        check for check in limitation_notes(field(), 0, 2.0) if check.code == "reflex-coverage"
    ]
    told = {
        name: "Correct the tracking" in check.message for check in notes for name in check.subjects
    }
    assert told == {"off": True, "covered": False}


def test_a_models_actions_follow_its_verdicts():
    by_heliostat = {
        "verdict": ["good", "new offsets", "mechanic", "measure again"],
        "error_before": [1.0, 4.0, 9.0, 5.0],
        "error_with_offsets": [0.5, 0.6, 6.0, 4.5],
        "error_after": [0.2, 0.2, 0.3, 4.0],
    }
    variables = {name: ("heliostat", values) for name, values in by_heliostat.items()}
    variables["next_orientation"] = (("heliostat", "angle"), np.tile([120.0, 20.0], (4, 1)))
    actions = model_actions(xr.Dataset(variables, {"heliostat": list("ABCD")}))
    assert [action.detail.split(",")[0] for action in actions] == [
        "Begin with C",
        "Begin with B",
        "Begin with D",
    ]
