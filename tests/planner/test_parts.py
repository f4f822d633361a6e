"""Measuring a part of a layout, and keeping clear of all of it."""

import numpy as np
import pandas as pd
import pytest
from drone.routes import flown_points

import skymetrology
from sim.rehearsal import IDEAL, SURVEYED, change_campaign, varied
from skymetrology import InputError
from skymetrology.files.layouts.selection import selected
from skymetrology.files.results import summary_of

IDS = ("A-1", "A-2", "A-10", "a-1", "B[1]", "007", "7", "C*", "C1", "row 1")
ROWS = {
    "trough.layout": None,
    "trough.field": {"rows": 4, "modules_per_row": 2, "row_spacing_m": 17.0},
}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, IDS),
        ({"measure": ["A-?", "007"]}, ("A-1", "A-2", "007")),
        ({"measure": ["B[*", "C*"]}, ("B[1]", "C*")),
        ({"measure": ["A*"], "skip": ["*1"]}, ("A-2", "A-10")),
        ({"skip": ["*-*", "?"]}, ("B[1]", "007", "C*", "C1", "row 1")),
        ({"measure_table": "left.csv", "measure": ["C1"]}, ("007", "C1", "row 1")),
    ],
)
def test_ids_patterns_and_tables_choose_the_mirrors(tmp_path, keys, expected):
    campaign = varied(
        "trough-shape", tmp_path, {f"flight.{key}": value for key, value in keys.items()}
    )
    (tmp_path / "left.csv").write_text("id\n007\nrow 1\n")
    assert tuple(IDS[index] for index in selected(campaign, IDS)) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"flight.measure": ["A-1", "Z*"]},
            r"\[flight\] measure names Z\*, which the layout lacks",
        ),
        ({"flight.skip": ["A-3"]}, r"\[flight\] skip names A-3"),
        ({"flight.skip": ["*"]}, "no mirror is left"),
    ],
)
def test_a_choice_that_finds_nothing_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        selected(varied("trough-shape", tmp_path, changes), IDS)


@pytest.mark.parametrize(
    ("method", "section"), [("trough-shape", "trough"), ("heliostat", "heliostat")]
)
def test_the_route_avoids_a_mirror_that_it_does_not_measure(tmp_path, method, section):
    campaign = varied(method, tmp_path, {"flight.home_m": [-90.0, -60.0, 0.0]})
    alone = skymetrology.plan(campaign, tmp_path / "alone")
    (name,) = alone.tables.keys() - {"control-room.csv"}
    route = flown_points(tmp_path / "alone/sortie-01.plan", campaign.site)
    in_the_way = route[np.abs(np.hypot(*(route[:, :2] - (-90, -60)).T) - 35).argmin()]
    layout = pd.read_csv(tmp_path / "alone" / name)
    extra = layout[:1].assign(
        id="other", east_m=in_the_way[0], north_m=in_the_way[1], up_m=in_the_way[2]
    )
    pd.concat([layout, extra]).to_csv(tmp_path / "all.csv", index=False)
    changes = {f"{section}.layout": "all.csv", f"{section}.field": None, "flight.skip": ["other"]}
    plan = skymetrology.plan(change_campaign(campaign.path, changes), tmp_path / "plan")
    for path in tmp_path.glob("plan/*.plan"):
        assert np.linalg.norm(flown_points(path, campaign.site) - in_the_way, axis=1).min() > 10 + 2
    assert plan.prediction.sizes == alone.prediction.sizes
    table = pd.read_csv(tmp_path / "plan" / name)  # may serve as the layout, so it is whole
    assert table["id"][table["group"].isna()].tolist() == ["other"]


@pytest.mark.slow
def test_a_soiling_meander_covers_only_the_part(tmp_path):
    whole = skymetrology.plan(varied("soiling", tmp_path, ROWS))
    part = skymetrology.plan(
        change_campaign(tmp_path / "campaign.toml", {"flight.measure": ["D-*"]}), tmp_path / "plan"
    )
    assert (
        part.prediction["module"].values.tolist() == ["D-1", "D-2"]
        and part.summary["calibration_module"] == "A-2"
    )
    assert part.summary["photos"] < whole.summary["photos"] / 2
    assert part.summary["measured_share"] > 0.9 * whole.summary["measured_share"]


def test_some_heliostats_are_measured_among_stowed_ones(tmp_path):
    changes = IDEAL | SURVEYED | {"flight.measure": ["A0?"]}
    truth = skymetrology.simulate(varied("heliostat", tmp_path, changes), tmp_path / "flight")
    result = skymetrology.process(skymetrology.load_campaign(tmp_path / "flight"))
    assert {name[0] for name in result["heliostat"].values} == {"A"} and not summary_of(result)[
        "not_measured"
    ]
    assert summary_of(skymetrology.compare(result, truth))["figures"]["normal"]["rms"] < 0.1
    with pytest.raises(InputError, match=r"no normal_azimuth_deg .* B01"):
        skymetrology.process(
            change_campaign(tmp_path / "flight/campaign.toml", {"flight.measure": ["A0?", "B01"]})
        )
