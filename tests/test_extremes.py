"""Absurd numbers, in any key or column, are refused by name. The keys come from the schema."""

import math

import pytest

import skymetrology
from sim.rehearsal import varied
from sim.studies.extremes import (
    ABSURD,
    TINY,
    all_numbers,
    changed_campaigns,
    changed_tables,
    outcome_of,
)
from skymetrology import InputError
from skymetrology.api import reading
from skymetrology.examples import write_example
from skymetrology.files.inputs import read_tables
from skymetrology.methods import EXAMPLES, METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


UNLIMITED = ("focal_length_m", "facet_focal_length_m")  # inf stands for a flat mirror


def test_every_number_of_a_campaign_has_both_bounds():
    numbers = all_numbers()
    assert len(numbers) > 300
    assert [str(one) for one in numbers if not math.isfinite(one.low)] == []
    assert [
        str(one) for one in numbers if not math.isfinite(one.high) and one.key not in UNLIMITED
    ] == []


@pytest.mark.parametrize("example", METHODS)
def test_an_absurd_value_of_any_key_is_refused_by_that_keys_name(tmp_path, example):
    def absurd_values(number):
        candidates = (*ABSURD[:2], *([] if number.is_whole else [math.nan, TINY]))
        return [value for value in candidates if not number.low <= value <= number.high]

    tried = 0
    for number, value in changed_campaigns(example, tmp_path, absurd_values):
        message = outcome_of(lambda campaign: None, tmp_path)
        assert number.key in message and not message.startswith("BROKE"), (
            str(number),
            value,
            message,
        )
        tried += 1
    assert tried > 20


@pytest.mark.parametrize("example", [name for name in EXAMPLES if not name.endswith("plant")])
def test_an_absurd_value_in_any_column_is_refused_with_its_file_and_column(tmp_path, example):
    def read(campaign):
        with reading(campaign):
            read_tables(campaign)

    write_example(example, tmp_path)
    if example == "soiling":
        (tmp_path / "weather.csv").write_text("time,dni_w_m2,dhi_w_m2\n2027-06-15T10:00Z,850,70\n")
    for file, heading in changed_tables(tmp_path):
        message = outcome_of(read, tmp_path)
        assert file in message and heading in message, (file, heading, message)


@pytest.mark.parametrize(
    ("example", "changes", "message"),
    [
        (
            "heliostat",
            {"flight.home_m": [0, 0, 1e9]},
            r"\[flight\] home_m \(entry 3\) must be at most 1000, .*unit\.$",
        ),
        (
            "heliostat",
            {"heliostat.focal_length_m": -1},
            r"\[heliostat\] focal_length_m must be at least 0.5, .*unit\.$",
        ),
        (
            "beam",
            {"beam.targets": [{"corners_m": [[0, 0, 9]] * 4}]},
            r"\[beam.targets\] \(entry 1\) name is missing. Add it\.$",
        ),
        ("beam", {"beam.targets": []}, r"\[beam.targets\] needs at least 1 in its list"),
    ],
)
def test_a_message_gives_the_true_cause_and_no_other(tmp_path, example, changes, message):
    with pytest.raises(InputError, match=message) as refusal:
        varied(example, tmp_path, changes)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("key", ["heliostat.aim_m", "operation.aim_m"])
def test_an_aim_point_on_a_heliostat_is_refused(tmp_path, key):
    field = {
        "rows": 1,
        "columns": 1,
        "row_spacing_m": 9,
        "column_spacing_m": 9,
        "centre_m": [0, 55, 2],
    }
    changes = {
        "heliostat.layout": None,
        "heliostat.field": field,
        "heliostat.focal_length_m": "slant_range",
    }
    with pytest.raises(InputError, match=r"aim_m lies 0.0 m from the pivot of heliostat A01"):
        skymetrology.plan(varied("heliostat", tmp_path, changes | {key: [0, 55, 2]}))


def test_a_home_at_the_sites_own_height_is_named(tmp_path):
    with pytest.raises(InputError, match=r"543 m below \[flight\] home_m. The third number"):
        skymetrology.plan(varied("trough-survey", tmp_path, {"flight.home_m": [-35, -10, 546]}))
