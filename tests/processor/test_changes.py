"""`compare AFTER BEFORE` between two measurements."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from sim.stand_ins.made_results import made_layout, made_result
from skymetrology.files.output import Output
from skymetrology.files.results import (
    footprints,
    result_dataset,
    summary_of,
    with_summary,
    write_result,
)
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.processor.changes import find_changes

MARCH, APRIL = "2027-03-01T11:00:00+01:00", "2027-04-02T12:30:00+02:00"
OFFSETS = np.array([[7.0], [-5.0], [0.3], [0.0]]) + np.zeros(4)


def outcomes(comparison):
    columns = (comparison[f"change_{name}"].values.tolist() for name in ("id", "figure", "outcome"))
    return set(zip(*columns, strict=True))


def codes(comparison):
    return {
        check["code"]
        for check in summary_of(comparison)["quality"]["checks"]
        if check["outcome"] != "passed"
    }


@pytest.fixture(scope="module")
def before():
    return made_result(
        OFFSETS,
        sdx=lambda module, grid: np.where((module == 9) & (grid.facet == 3), 9.0, 1.0),
        tube=lambda module: (12.0, 0.0) if module == 10 else (0.0, 0.0),
        time=MARCH,
    )


@pytest.fixture(scope="module")
def after():
    """Two offsets, a panel and a tube were mended, and one drive has slipped."""
    return made_result(
        np.array([[0.2], [-0.2], [0.0], [4.0]]) + np.zeros(4), sdx=lambda *_: 1.0, time=APRIL
    )


def test_a_repair_shows_as_better_and_as_no_warning(before, after, cli, tmp_path):
    for name, result in (("before", before), ("after", after)):
        write_result(Output(tmp_path / name), "result.nc", result)
    code, out, _ = cli("compare", tmp_path / "after", tmp_path / "before", "-o", tmp_path / "out")
    assert code == 0 and "Before: 2027-03-01 11:00+01:00. After: 2027-04-02 12:30+02:00." in out
    assert "Offsets between collectors: from 4.27 to 1.74 mrad. That is better" in out

    comparison = xr.load_dataset(tmp_path / "out/comparison.nc")
    assert summary_of(comparison)["warnings"] == []
    assert outcomes(comparison) == {
        ("1A", "offset", "better"),
        ("1B", "offset", "better"),
        ("1D", "offset", "worse"),
        ("1C-2 panel 1 +x2", "slope deviation", "better"),
        ("1C-3", "tube offset", "better"),
    }
    assert comparison["changed"].values.tolist() == [1] * 8 + [0, 1, 1, 0] + [1] * 4
    intercept = summary_of(comparison)["changes"]["overall"][0]
    gained = (after["intercept"] - before["intercept"]).mean().item()
    assert intercept["after"] - intercept["before"] == approx(100 * gained)
    assert (
        len(
            list(csv.DictReader((tmp_path / "out/changes.csv").read_text("utf-8-sig").splitlines()))
        )
        == 5
    )
    page = (tmp_path / "out/comparison.html").read_text("utf-8")
    assert "by collector" in page and 'href="changes.csv"' in page and "verdict good" in page


def test_against_a_truth_there_are_differences_and_no_changes(before, after):
    comparison = skymetrology.compare(after, with_summary(before, {"seed": 0}))
    assert "changes" not in summary_of(comparison) and "difference-significant" in codes(comparison)


def test_the_wrong_order_and_another_sun_are_pointed_out(before):
    summary = summary_of(before)
    oblique = {
        "evaluation": summary["evaluation"] | {"incidence_deg": 60.0},
        "first_photo_time": APRIL,
    }
    unchanged = with_summary(before.assign(intercept=before["intercept"] - 0.05), oblique)
    comparison = skymetrology.compare(before, unchanged)
    assert codes(comparison) == {"compared-backward", "compared-suns"}
    assert comparison["after"].values == approx(comparison["before"].values, abs=0.02)


def test_only_what_both_results_measured_is_compared(before):
    half_seen = OFFSETS.copy()
    half_seen[0], half_seen[1, :3] = np.nan, np.nan
    comparison = skymetrology.compare(made_result(half_seen), made_result(OFFSETS))
    intercept = summary_of(comparison)["changes"]["overall"][0]
    assert intercept["after"] == intercept["before"] and not outcomes(comparison)
    assert comparison["changed"].count() == 9


def test_a_correction_that_went_into_the_set_point_shows_against_the_sun():
    earlier = made_result(OFFSETS, more={"pointing_error": ("module", OFFSETS.ravel())})
    later = made_result(OFFSETS, more={"pointing_error": ("module", np.zeros(16))})
    assert outcomes(skymetrology.compare(later, earlier)) == {
        ("1A", "offset", "better"),
        ("1B", "offset", "better"),
    }


def test_a_result_of_the_first_release_is_compared_with_itself(tmp_path):
    sample = Path(__file__).parents[1] / "formats/result-1.nc"
    changes = summary_of(skymetrology.compare(sample, sample, tmp_path))["changes"]
    assert changes["overall"][0]["after"] == changes["overall"][0]["before"]
    assert not any(tally["better"] or tally["worse"] for tally in changes["tallies"])


def heliostats(offsets, time=MARCH):
    count = len(offsets)
    variables = {
        "azimuth_offset": ("heliostat", offsets),
        "tracking_offset": ("heliostat", np.abs(offsets)),
        "normal_uncertainty": ("heliostat", np.full(count, 0.2)),
        "position": (("heliostat", "enu"), np.outer(np.arange(count), (8.0, 0, 0))),
    }
    coordinates = {
        "heliostat": [f"H{number}" for number in range(count)],
        "x": [-1.5, 1.5],
        "y": [-1.0, 1.0],
    }
    return result_dataset("heliostat", variables, coordinates, {"first_photo_time": time}, [])


def test_chance_names_hardly_a_heliostat_of_an_unchanged_plant():
    random = np.random.default_rng(0)
    offsets = random.normal(0, 3, 5000)
    named = []
    for _ in range(10):
        first, second = (
            heliostats(offsets + random.normal(0, 0.2, len(offsets))) for _ in range(2)
        )
        (tally,) = find_changes(first, second).changes.tallies
        named.append(tally.better + tally.worse)
    assert np.mean(named) < 0.6


def test_corrected_heliostats_are_better(tmp_path):
    later, earlier = (
        heliostats(np.array([0.1, 2.1, 3.0]), APRIL),
        heliostats(np.array([4.0, 2.0, 0.5])),
    )
    comparison = skymetrology.compare(later, earlier, tmp_path)
    assert outcomes(comparison) == {
        ("H0", "tracking offset", "better"),
        ("H2", "tracking offset", "worse"),
    }
    assert "H1: from 2.0 to 2.1 mrad, within the uncertainty" in (
        tmp_path / "comparison.html"
    ).read_text("utf-8")


def test_two_beam_results_have_differences_and_no_changes():
    beams = heliostats(np.array([1.0, 2.0])).rename(heliostat="frame")
    assert find_changes(beams, beams) is None


def test_a_washed_loop_is_better_and_one_that_was_left_is_worse(tmp_path):
    field, collectors = made_layout(12, 1)

    def soiling(of_loops, time):
        means = np.repeat(of_loops, 4)
        variables = {
            "cleanliness": (("module", "y", "x"), means[:, None, None] + np.zeros((2, 2))),
            "cleanliness_mean": ("module", means),
            "footprint": footprints(field),
        }
        coordinates = {
            "module": list(field.ids),
            "x": [-1, 1],
            "y": [-1, 1],
            **collector_coordinates(collectors),
        }
        return result_dataset(
            "soiling", variables, coordinates, {"time": time, "cleanliness_uncertainty": 0.005}, []
        )

    comparison = skymetrology.compare(
        soiling([0.99, 0.90, 0.945], APRIL), soiling([0.9, 0.95, 0.95], MARCH), tmp_path
    )
    of_loops = {(name, outcome) for name, _, outcome in outcomes(comparison) if "-" not in name}
    assert of_loops == {("1", "better"), ("2", "worse")}
    assert comparison["soiling_rate"].values[4] == approx(0.05 / 32, rel=0.01)
