"""Reference flights whose campaigns are silently wrong by ordinary amounts, and real photos."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import skymetrology
from sim.rehearsal import change_campaign, rehearse
from sim.studies import real_outlines
from sim.studies.honesty import STUDIES
from skymetrology.files.results import summary_of
from skymetrology.numeric import length, rms
from skymetrology.processor.pose import registration
from skymetrology.processor.pose.search import ATTITUDE_RANGE
from skymetrology.threads import single_threaded

LENS = {
    "camera.fx_px": 2407.2,
    "camera.fy_px": 2407.2,
    "camera.cx_px": 1377.6,
    "camera.cy_px": 901.3,
}
SIZES = {"trough.panel_spans_m": [[0.04, 1.62], [1.64, 2.88]], "trough.panel_length_m": 1.695}


def changed(flight, folder, changes):
    for path in flight.glob("*.*"):
        shutil.copyfile(path, folder / path.name)
    return change_campaign(
        folder / "campaign.toml", {"photos.folder": str(flight / "photos")} | changes
    )


def error_and_stated(result, truth):
    if "normal" in truth:
        own = result.sel(heliostat=truth["heliostat"])
        return (
            1e3 * length(own["normal"].values - truth["normal"]),
            own["normal_uncertainty"].values,
        )
    own = result.sel(module=truth["module"]).sel(y=truth["y"], x=truth["x"], method="nearest")
    error = own["sdx"].values - truth["sdx"]
    assert np.isfinite(error).sum() > 0.88 * np.isfinite(truth["sdx"]).sum()
    return error[np.isfinite(error)], own["sdx_uncertainty"].values[np.isfinite(error)]


@pytest.mark.parametrize(
    ("name", "changes", "bound", "warning"),
    [
        ("heliostat", LENS, 0.10, None),
        ("heliostat", {"site.height_m": 134.15}, 0.35, "its tie is not what"),
        ("trough-shape", LENS, 0.26, None),
        ("trough-shape", SIZES, 0.35, "from the campaign's dimensions"),
        (
            "trough-shape",
            {"site.height_m": 499.0},
            0.26,
            "above sea level; the ellipsoid's is +47.0 m",
        ),
    ],
)
@pytest.mark.slow
def test_an_ordinary_mistake_is_found_and_costs_little(
    reference, tmp_path, name, changes, bound, warning
):
    flight = reference / "flights" / name
    result = skymetrology.process(changed(flight, tmp_path, changes))
    error, stated = error_and_stated(result, np.load(flight / "truth.npz"))
    assert np.isfinite(error).all() and rms(error) <= min(bound, 1.6 * rms(stated))
    doubts = [
        check["message"] for check in summary_of(result)["quality"]["checks"] if not check["passed"]
    ]
    assert warning in doubts[0] if warning else not doubts


def test_the_untied_moving_flight_passes_its_score(reference, score, tmp_path):
    flight = reference / "flights/heliostat-field"
    result = skymetrology.process(skymetrology.load_campaign(flight), tmp_path)
    score(flight, tmp_path)
    summary, report = summary_of(result), (tmp_path / "report.html").read_text()
    assert (
        summary["photos_used"] == 66
        and summary["quality"]["verdict"] == "good"
        and result["facet_missing"].sum() == 1
    )
    assert (
        "How well the photos fit" in report
        and "The worst fit" in report
        and report.count("data:image/jpeg") == 3
    )


@pytest.mark.parametrize("method", STUDIES)
@pytest.mark.slow
def test_a_rehearsal_with_every_ordinary_fault_lies_within_its_uncertainty(method, tmp_path):
    changes, name = STUDIES[method]
    result, truth, figures = rehearse(method, tmp_path, changes, seed=2)
    assert (
        figures[name]["rms"]
        < 2 * figures[name]["stated_uncertainty"]
        < (0.6 if name == "normal" else 2.0)
    )
    shifts = [
        (row["found"], row["found_sigma"]) for row in summary_of(result)["shared_unknowns"][:3]
    ]
    for (found, sigma), true in zip(
        shifts, summary_of(truth)["faults"]["frame_shift_m"], strict=True
    ):
        assert abs(found - true) < 3 * sigma < 0.5


def test_a_run_that_measures_nothing_writes_its_files_and_names_the_cause(reference, tmp_path):
    changed(reference / "flights/trough-shape", tmp_path, {"camera.width_px": 2800})
    command = [
        sys.executable,
        "-m",
        "skymetrology",
        "process",
        tmp_path / "campaign.toml",
        "-o",
        tmp_path / "out",
    ]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (
        run.returncode == 1
        and "but [camera] describes 2800" in run.stderr
        and "Traceback" not in run.stderr
    )
    assert json.loads((tmp_path / "out/summary.json").read_text())["measured"] == 0
    assert (tmp_path / "out/result.nc").exists() and (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize("name", ["M3E_juelich", "juelich_aerial", "nsttf_ufacet_frame"])
def test_real_outlines_lock_on_the_right_mirrors_or_not_at_all(reference, name):
    scene = dict(real_outlines.scenes(reference))[name]
    with single_threaded():
        near = [scene.verdict(scene.start(seed, 0.02)) for seed in range(20)]
        others = [scene.verdict(scene.start(seed, 1.5)) for seed in range(4)]
        others += [
            scene.verdict(scene.start(2, 0.02, 6.0, exactly=True)),
            scene.verdict(scene.start(0, 0.02), True),
        ]
        ratios = scene.scatter_over_stated()
    assert near.count("right") >= 18 and "wrong" not in near + others
    assert min(ratios) > 1 / 1.5 and max(ratios) < 1.5


def test_the_wider_search_runs_although_the_narrow_one_found_nothing(reference, monkeypatch):
    scene = dict(real_outlines.scenes(reference))["juelich_aerial"]
    ranges, search = [], registration._searched

    def blind_when_narrow(fitter, attitude_range=ATTITUDE_RANGE):
        ranges.append(attitude_range)
        return search(fitter, attitude_range) if attitude_range > ATTITUDE_RANGE else None

    monkeypatch.setattr(registration, "_searched", blind_when_narrow)
    assert (
        scene.verdict(scene.start(2, 0.02, 8.0, exactly=True)) == "right"
        and max(ranges) == 2 * ATTITUDE_RANGE
    )
