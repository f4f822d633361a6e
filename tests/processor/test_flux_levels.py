"""A real night leaves each group's level uncertain, and the radiometers measure it by day."""

import shutil

import numpy as np
import pytest
from pytest import approx

import skymetrology
from sim.rehearsal import change_campaign, varied
from sim.studies.flux_honesty import PANEL, end_log_after_the_shifts, table_rows, write_rows
from sim.studies.flux_scenes import errors
from skymetrology.files.results import checks_of, summary_of
from skymetrology.simulator.flux import IDLE_W_M2

GROUPS = ("west", "middle", "far", "east")


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    campaign = varied("flux", folder, PANEL | {"flux.faults.scan_gradient": 0.15})
    return folder / "flight", skymetrology.simulate(campaign, folder / "flight", seed=1)


@pytest.fixture
def flight(night, tmp_path):
    return shutil.copytree(night[0], tmp_path / "flight")


def processed(flight, changes=None):
    return skymetrology.process(change_campaign(flight / "campaign.toml", changes or {}), workers=1)


def level_errors(result, truth):
    return (result["group_flux"] / truth["group_flux"]).median(("z", "x")).values - 1


def remarks(result):
    return {check.code: check for check in checks_of(result) if check.outcome != "passed"}


def test_the_day_mends_the_nights_levels_and_an_uneven_scan(flight, night):
    truth, result = night[1], processed(flight)
    summary = summary_of(result)
    assert np.abs(level_errors(result, truth)).max() < 0.03 and errors(result, truth)["rms"] < 0.02
    assert (
        summary["k_gradient"] == approx(0.15, abs=0.04)
        and remarks(result)["k-gradient"].outcome == "note"
    )
    assert summary["quality"]["verdict"] == "good"

    end_log_after_the_shifts(flight)
    by_night = processed(flight)
    assert np.abs(level_errors(by_night, truth)).max() > 0.1
    assert summary_of(by_night)["power_uncertainty_w"] > 5 * summary["power_uncertainty_w"]


@pytest.mark.parametrize(("name", "factor"), [("east", 4.5), ("west", 0.28), ("middle", 4.5)])
def test_a_group_as_far_off_as_the_published_ones_is_named_and_mended(flight, night, name, factor):
    groups = [{"name": one, "shield_factor": factor if one == name else 1.0} for one in GROUPS]
    result = processed(flight, {"flux.groups": groups})
    assert remarks(result)["group-far"].subjects == (name,)
    assert np.abs(level_errors(result, night[1])).max() < 0.03


def test_radiometers_that_are_shaded_from_one_group_do_not_overrule_the_night(flight, night):
    series = [row for row in table_rows(flight / "frames.csv") if row["role"] == "defocus"]
    log = table_rows(flight / "radiometers.csv")
    times = [row["time"] for row in log]
    first, last = times.index(series[0]["time"]), times.index(series[-1]["time"])
    shaded = {
        name: 0.75 * (float(value) - IDLE_W_M2)
        for name, value in log[last].items()
        if name != "time"
    }
    for row in log[first - 9 : last + 10]:  # while the last group is on
        row.update({name: float(row[name]) - lost for name, lost in shaded.items()})
    write_rows(flight / "radiometers.csv", log)

    result = processed(flight)
    far = remarks(result)["group-far"]
    assert far.outcome == "doubt" and far.subjects == (series[-1]["group"],)
    assert np.abs(level_errors(result, night[1])).max() < 0.5
