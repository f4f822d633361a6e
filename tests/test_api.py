import numpy as np
import pytest

import skymetrology
from skymetrology import InputError, load_campaign
from skymetrology.examples import write_example


@pytest.fixture
def troughs(tmp_path):
    write_example("trough-shape", tmp_path)
    return tmp_path


def test_a_verb_takes_a_folder_or_a_file_for_its_campaign(tmp_path):
    write_example("beam", tmp_path)
    expected = skymetrology.plan(load_campaign(tmp_path)).summary
    assert skymetrology.plan(str(tmp_path)).summary == expected
    assert skymetrology.plan(tmp_path / "campaign.toml").summary == expected


@pytest.mark.parametrize("verb", [skymetrology.plan, skymetrology.process])
def test_a_verb_refuses_what_is_no_campaign(tmp_path, verb):
    with pytest.raises(InputError, match=r"campaign\.toml"):
        verb(tmp_path)
    with pytest.raises(InputError, match="dict is no campaign"):
        verb({"method": "beam"})


def test_changes_vary_the_campaign_and_leave_its_file_alone(troughs):
    before = (troughs / "campaign.toml").read_bytes()
    changes = {
        "trough.passes.photos": np.int64(30),
        "trough.layout": "other.csv",
        "trough.field": None,
    }
    design = load_campaign(troughs, changes).trough
    assert (design.passes.photos, design.layout, design.field) == (30, troughs / "other.csv", None)
    assert (troughs / "campaign.toml").read_bytes() == before


def test_a_changed_preset_brings_its_own_dimensions(troughs):
    assert load_campaign(troughs, {"trough.preset": "EuroTrough"}).trough.glass_diameter_m == 0.125
    assert load_campaign(troughs, {"trough.preset": "LS-3"}).trough.glass_diameter_m is None


def test_removing_a_key_does_not_add_its_section(troughs):
    assert load_campaign(troughs, {"trough.ground.step_deg": None}).trough.ground is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trough.passes.heigth_m": 20}, "Did you mean height_m"),
        ({"trough.passes.heigth_m": None}, "not a known key"),
        ({"trough.passes.height_m": -1}, "at least 1"),
        ({"site.latitude_deg.north": 3}, "latitude_deg is no section"),
    ],
)
def test_a_wrong_change_is_refused_and_named(troughs, changes, message):
    with pytest.raises(InputError, match=message) as raised:
        load_campaign(troughs, changes)
    assert f"changes to {next(iter(changes))}" in str(raised.value)
