import numpy as np
import pytest

import skymetrology
from sim.rehearsal import varied
from sim.studies.flux_scenes import SMALL
from skymetrology import InputError

PLACES = {"in line": [1.4, 40.0, -18.0], "aside": [16.0, 35.0, -12.0]}


def test_the_run_sheet_lights_the_whole_panel_and_takes_every_group_off(tmp_path):
    plan = skymetrology.plan(varied("flux", tmp_path, {"flux.candidates": None}), tmp_path / "plan")
    sheet = {key: np.array(values) for key, values in plan.tables["run-sheet.csv"].items()}
    x, z = np.meshgrid(np.linspace(-0.302, 0.302, 9), np.linspace(-1.116, 1.116, 31))
    for group in ("west", "middle", "far", "east"):
        scan = (sheet["role"] == "scan") & (sheet["group"] == group)
        aim_x, aim_z = (sheet[key][scan].astype(float) for key in ("aim_x_m", "aim_z_m"))
        assert np.hypot(x[..., None] - aim_x, z[..., None] - aim_z).min(-1).max() < 0.4
        assert np.hypot(np.diff(aim_x), np.diff(aim_z)).max() <= 0.4
        assert ((sheet["role"] == "shield") & (sheet["group"] == group)).sum() == 1
    assert sheet["group"][sheet["role"] == "defocus"].tolist() == ["middle", "far", "east", "west"]
    assert sheet["shift_m"][sheet["role"] == "shift"].tolist() == [-0.2, 0.0, 0.2, 0.4, 0.6]
    assert (
        "all groups on; after this frame, take middle off"
        in (tmp_path / "plan/report.html").read_text()
    )


def test_prediction_and_trial_frames_both_rank_the_place_in_line_with_a_group_last(tmp_path):
    overexposed = {}
    for name, place in PLACES.items():
        skymetrology.simulate(
            varied("flux", tmp_path / name, SMALL | {"camera.position_m": place}),
            tmp_path / name / "trial",
        )
    for source, candidates in {
        "prediction": [{"name": name, "position_m": place} for name, place in PLACES.items()],
        "trial frames": [
            {"name": name, "frames": f"../{name}/trial/frames.csv"} for name in PLACES
        ],
    }.items():
        ranking = skymetrology.plan(
            varied("flux", tmp_path / source, SMALL | {"flux.candidates": candidates})
        ).summary
        assert [(one["name"], one["from"]) for one in ranking["candidates"]] == [
            ("aside", source),
            ("in line", source),
        ]
        overexposed[source] = [one["overexposed_share"] for one in ranking["candidates"]]
    assert all(
        aside < 0.5 * in_line and 0.005 < in_line < 0.1 for aside, in_line in overexposed.values()
    ), overexposed


def test_a_candidate_without_a_place_or_frames_is_named(tmp_path):
    with pytest.raises(InputError, match="candidate 'roof' needs frames"):
        skymetrology.plan(varied("flux", tmp_path, {"flux.candidates": [{"name": "roof"}]}))
