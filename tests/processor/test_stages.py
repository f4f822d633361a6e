"""The stages of a video survey: what each depends on, and what a damaged or split video costs."""

import json
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from sim.rehearsal import change_campaign
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.results import checks_of, summary_of
from skymetrology.files.results.chunks import pack_map, rounded, unpack_map
from skymetrology.numeric import rms
from skymetrology.processor import fingerprints, runs
from skymetrology.processor.trough_shape.cell_maps import cell_map, shared_spectrum
from skymetrology.processor.trough_shape.cell_slopes import CellSlopes
from skymetrology.processor.trough_shape.dips import cells_of


def writable_copy(source, folder):
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def processed(reference, tmp_path_factory):
    """The reference video, and the folder of its result without map files."""
    folder = tmp_path_factory.mktemp("video")
    flight = writable_copy(reference / "flights/trough-video", folder / "trough-video")
    skymetrology.process(
        skymetrology.load_campaign(flight), folder / "result", workers=1, maps=False
    )
    return flight, folder / "result"


@pytest.fixture
def again(processed, tmp_path):
    """A copy of both, to be changed."""
    return [Path(shutil.copytree(folder, tmp_path / folder.name)) for folder in processed]


def stages_that_worked(result):
    stages = json.loads((result / "stages.json").read_text())["stages"]
    return [name for name, stage in stages.items() if stage["reused"] < stage["tasks"]]


def test_the_reference_video_passes_its_score_and_states_its_assumption(processed, score):
    score(*processed)
    result = xr.load_dataset(processed[1] / "result.nc")
    summary = summary_of(result)
    assert summary["quality"]["verdict"] == "good" and any(
        "RTK fix" in text for text in summary["warnings"]
    )
    assert [check.outcome for check in checks_of(result) if check.code == "rtk-assumed"] == ["note"]
    assert stages_that_worked(processed[1]) == ["frames", "poses", "edges", "maps", "figures"]
    (coverage,) = (check for check in checks_of(result) if check.code == "mirrors-measured")
    assert (
        coverage.outcome == "passed" and len(summary["not_measured"]) == 4
    )  # a row that was never flown over
    assert result["panel_missing"].sum() == result["panel_missing"].sel(module="B-2", panel=9) == 1
    assert "The worst fit" in (processed[1] / "report.html").read_text()


def test_the_poses_can_be_looked_at(processed):
    poses = pd.read_csv(processed[1] / "poses.csv")
    assert len(poses) > 10 and poses["file"].str.contains("#").all()
    assert poses["pitch_deg"].to_numpy() == approx(-90, abs=3) and poses[
        "up_m"
    ].to_numpy() == approx(3.3 + 60, abs=1)
    assert (poses["residual_px"] < 0.6).all() and poses["correction_up_m"].abs().max() < 0.2


@pytest.mark.parametrize(
    ("changes", "repeated"),
    [
        ({}, []),
        ({"trough.evaluation.incidence_deg": 30.0}, ["figures"]),
        ({"trough.evaluation.map_cell_m": 0.1}, ["maps", "figures"]),
        ({"trough.evaluation.absorber_offset_m": [0.0, -0.002]}, ["edges", "maps", "figures"]),
    ],
)
def test_a_changed_key_repeats_only_the_stages_after_it_and_evicts_what_it_replaced(
    again, changes, repeated
):
    flight, result = again
    (notes := result / "observations" / ("0" * 64)).write_text("not ours, whatever its name")
    entries = set(result.glob("observations/*"))
    skymetrology.process(change_campaign(flight / "campaign.toml", changes), result, maps=False)
    assert stages_that_worked(result) == repeated
    now = set(result.glob("observations/*"))
    assert len(now) == len(entries) and len(now - entries) == len(repeated) and notes in now


@pytest.mark.parametrize(
    "module", ["measuring", "pose_tasks", "trough_shape.shapes", "heliostat.groups"]
)
def test_no_saved_work_depends_on_the_reports_or_on_the_checks_of_results(module):
    files = {
        path.as_posix() for path in fingerprints.source_files(f"skymetrology.processor.{module}")
    }
    assert any(name.endswith("plant/camera.py") for name in files)
    assert not [
        name
        for name in files
        if "/reports/" in name or name.endswith(("_checks.py", "examination.py"))
    ]


def test_maps_are_exported_later_as_they_would_have_been_written(again, cli):
    flight, result = again
    assert not (result / "maps").exists()
    assert cli("export-maps", result, "A-2", "-o", result.parent / "some")[0] == 0
    assert cli("export-maps", result, "B-1", "-o", result.parent / "some")[0] == 0
    assert cli("process", flight, "-o", result)[0] == 0
    for name in ("A-2-sdx.csv", "B-1.ply"):
        assert (result.parent / "some/maps" / name).read_bytes() == (
            result / "maps" / name
        ).read_bytes()
    assert len(list(result.parent.glob("some/maps/*.ply"))) == 2
    code, _, error = cli("export-maps", result, "D-1", "-o", result.parent / "some")
    assert code == 2 and "no map of D-1" in error


def test_a_run_says_what_it_expects_and_stops_if_the_disk_is_too_small(again, cli, monkeypatch):
    flight, result = again
    assert "of disk" in cli("process", flight, "-o", result, "--no-maps")[2]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(30e6))
    code, _, error = cli("process", flight, "-o", result)
    assert code == 1 and "30 MB are free" in error and "--no-maps" in error


@pytest.mark.slow
def test_sweeps_that_span_two_runs_are_measured_once_and_whole(processed, monkeypatch):
    monkeypatch.setattr(runs, "RUN_FRAMES", 70)
    cut = skymetrology.process(skymetrology.load_campaign(processed[0]))
    whole = xr.load_dataset(processed[1] / "result.nc")
    assert cut["measured_share"].values == approx(whole["measured_share"].values, abs=0.01)
    assert rms((cut["sdx"] - whole["sdx"]).values) < 0.15


@pytest.mark.slow
def test_a_damaged_frame_costs_only_the_frames_up_to_the_next_keyframe(again):
    flight, _ = again
    with next(flight.glob("video/*.MP4")).open("r+b") as file:
        file.seek(2_000_000)
        file.write(bytes(4096))
    result = skymetrology.process(skymetrology.load_campaign(flight))
    summary = summary_of(result)
    assert 0 < len(summary["skipped_photos"]) <= 30 and all(
        "damaged" in why for why in summary["skipped_photos"].values()
    )
    assert "video-damaged" in [check.code for check in checks_of(result)]
    assert not any("was not found on it" in why for why in summary["not_measured"].values())


@pytest.mark.slow
def test_a_layout_that_is_one_row_off_is_doubted_by_the_row_that_is_not_there(again):
    flight, _ = again
    layout = pd.read_csv(flight / "modules.csv")
    layout.assign(east_m=layout["east_m"] - 17.2).to_csv(flight / "modules.csv", index=False)
    checks = checks_of(skymetrology.process(skymetrology.load_campaign(flight)))
    (identity,) = (check for check in checks if check.code == "mirror-identity")
    assert identity.outcome == "doubt" and identity.subjects == ("A-1", "A-2", "A-3", "A-4")


@pytest.mark.slow
def test_passes_in_opposite_directions_of_a_4k_survey_agree(reference, score, tmp_path):
    build = [
        sys.executable,
        reference / "flights/trough-plant/build.py",
        tmp_path / "plant",
        "--rows=3",
    ]
    subprocess.run(build, check=True)
    result = skymetrology.process(
        skymetrology.load_campaign(tmp_path / "plant"), tmp_path / "out", workers=1, maps=False
    )
    score(tmp_path / "plant", tmp_path / "out")
    assert summary_of(result)["quality"]["verdict"] == "good"


def test_cells_give_a_reversed_panel_and_no_other_despite_a_wrong_turn_and_false_dips():
    trough = read_troughs(
        skymetrology.load_campaign(Path(__file__).parents[2] / "missions/trough-shape")
    ).trough
    cells, random = cells_of(trough), np.random.default_rng(0)
    x = cells.points[..., 0]
    true = 2e-3 * np.sin(3 * x) + 0.012
    true += (
        (cells.facet == 5)
        * trough.reversed_height(5).deriv()(x)
        / (1 + (x / 2 / trough.focal_length) ** 2)
    )
    seen = true + random.normal(0, 3e-4, x.shape) + (random.random(x.shape) < 0.03) * 0.02
    seen[cells.facet == 9] = random.uniform(
        -0.03, 0.03, (cells.facet == 9).sum()
    )  # the ground, through a hole
    slopes = CellSlopes(1e3 * seen, np.ones(x.shape), np.zeros(x.shape), 0.0)
    fitted = cell_map(slopes, trough, cells, shared_spectrum([slopes], trough))
    assert fitted.reversed_panels == [5] and np.isnan(fitted.deviation[cells.facet == 9]).all()
    assert rms(fitted.deviation - true) < 2e-4 and np.isfinite(fitted.deviation).mean() > 0.9


def test_a_packed_map_comes_back_as_it_was_and_rounding_shrinks_it():
    values = np.random.default_rng(0).normal(0, 2, (50, 40)).astype("f4")
    values[3] = np.nan
    np.testing.assert_array_equal(unpack_map(pack_map(values), values.shape, values.dtype), values)
    coarse = rounded(values, 1 / 32)
    assert (
        np.nanmax(np.abs(coarse - values)) <= 1 / 64
        and len(pack_map(coarse)) < len(pack_map(values)) / 2
    )
