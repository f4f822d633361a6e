import json
import shutil

import cv2
import numpy as np
import pytest

import skymetrology
from sim.studies.marker_network import against_opencsp, rehearsed
from skymetrology.files.points.markers import Bar
from skymetrology.files.results import summary_of
from skymetrology.files.sections.common import CameraSection
from skymetrology.findings.markers import BarEntry, MarkerResult
from skymetrology.numeric import rms
from skymetrology.processor.markers.detection import rays_in
from skymetrology.processor.markers.examination import network_checks
from skymetrology.processor.markers.network import UNMATCHED
from skymetrology.reports.marker_sheets import pages_of

SHORT_MODULE = {"trough.panels_along": 2, "trough.supports_y_m": [-1.7, 1.7]}


def bar_entry(left_out_mm):
    return BarEntry(
        from_id=0,
        to_id=4,
        length_m=2.0,
        misfit_mm=0.1,
        misfit_left_out_mm=left_out_mm,
        problem=None,
    )


@pytest.fixture
def laboratory(reference):
    return reference / "real/markers"


def test_real_photos_agree_with_opencsp(laboratory):
    result = skymetrology.locate_markers(
        laboratory / "photos", laboratory / "camera.toml", bars=laboratory / "bars.csv"
    )
    apart, summary = against_opencsp(result), summary_of(result)
    assert len(apart) >= 140
    assert rms(apart) < 2.5
    assert (summary["dictionary"], summary["lens"]) == ("4X4_1000", summary["given_lens"])
    assert [check["code"] for check in summary["quality"]["checks"] if not check["passed"]] == [
        "held-lens"
    ]


def test_bad_photos_and_a_wrong_bar_are_named_and_spoil_nothing(laboratory, cli, tmp_path):
    photos = shutil.copytree(
        laboratory / "photos", tmp_path / "photos", copy_function=shutil.copyfile
    )
    photos.chmod(0o755)
    (photos / "broken.jpg").write_bytes(b"\xff\xd8 cut short")
    cv2.imwrite(str(photos / "wall.jpg"), np.full((1152, 1728), 128, np.uint8))
    (tmp_path / "camera.toml").write_text(
        (laboratory / "camera.toml").read_text().replace("= false", "= true")
    )
    (tmp_path / "bars.csv").write_text(
        (laboratory / "bars.csv").read_text().replace("3.421", "3.521")
    )
    files = (
        "--camera",
        tmp_path / "camera.toml",
        "--bars",
        tmp_path / "bars.csv",
        "-o",
        tmp_path / "out",
    )
    assert cli("locate-markers", photos, *files)[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["skipped_photos"].keys() == {"broken.jpg", "wall.jpg"}
    assert [(bar["from_id"], bar["to_id"]) for bar in summary["bars"] if bar["problem"]] == [
        (172, 168)
    ]
    assert [check["code"] for check in summary["quality"]["checks"] if not check["passed"]] == [
        "bar-used"
    ]
    assert rms(np.array([bar["misfit_left_out_mm"] for bar in summary["bars"][1:]])) < 2


@pytest.mark.slow
def test_a_rehearsed_module_goes_from_photos_to_slope_maps(tmp_path):
    errors, stated, result, figures = rehearsed(tmp_path, SHORT_MODULE, seed=0)
    assert len(errors) == 8 * 16
    assert np.sqrt(3) * rms(errors) < 0.3e-3
    assert 0.5 < rms(errors) / rms(stated) < 1.6
    assert result["measured_share"].item() > 0.5
    assert figures["sdx"]["rms"] < min(1.0, 1.6 * figures["sdx"]["stated_uncertainty"])

    flight = tmp_path / "rehearsal"
    unscaled = summary_of(skymetrology.locate_markers(flight / "photos", flight / "camera.toml"))
    assert not unscaled["is_scaled"]
    assert unscaled["warnings"][0].startswith("The scale is unknown")


@pytest.mark.parametrize(
    ("changes", "marker_width", "code"),
    [
        ({}, 0.15, None),
        ({"lens": [1040.0]}, 0.15, "focal-length"),
        ({"residual_px": 1.5}, 0.15, "ray-residuals"),
        ({"bars": [bar_entry(0.5), bar_entry(8.0)]}, 0.15, "bars-agree"),
        ({}, 15.0, "marker-scale"),  # the bars are in centimetres
        (
            {"lens_is_held": True, "held_lens_error_mm": 90.0, "bars": [bar_entry(80.0)] * 2},
            15.0,
            "marker-scale",
        ),
    ],
)
def test_the_network_contradicts_a_wrong_lens_bar_or_unit(changes, marker_width, code):
    sound = {
        "lens_is_held": False,
        "given_lens": [1000.0],
        "lens": [1004.0],
        "residual_px": 0.1,
        "photos_used": 20,
    }
    sound |= {
        "point_uncertainty_mm": 0.1,
        "bars": [bar_entry(0.5)] * 2,
        "skipped_photos": {},
        "points_left_out": {},
    }
    camera = CameraSection(
        width_px=1000, height_px=800, fx_px=1000, fy_px=1000, cx_px=500, cy_px=400
    )
    bars = [Bar((0, 4), 2.0, 0.001), Bar((8, 12), 2.0, 0.001)]
    checks = network_checks(
        MarkerResult.model_construct(**sound | changes), camera, bars, marker_width
    )
    assert [check.code for check in checks if not check.passed] == ([code] if code else [])


def test_the_sheets_are_read_back_at_their_true_size():
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    def read(page):
        page.set_dpi(5 * 25.4)  # five pixels to the millimetre
        (canvas := FigureCanvasAgg(page)).draw()
        grey = np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., 0])
        grey = cv2.GaussianBlur(np.pad(grey, 1500, constant_values=255), (0, 0), 1)
        height, width = grey.shape
        lens = CameraSection(
            width_px=width, height_px=height, fx_px=5000, fy_px=5000, cx_px=2000, cy_px=2000
        )
        return rays_in(grey, 0, lens.build(), "5X5_1000")

    _, coded, dots = pages_of("5X5_1000", 2, 7)
    corners, targets = read(coded), read(dots)
    pixels = corners.pixels[corners.ids != UNMATCHED]
    assert corners.ids[:4].tolist() == [4, 5, 6, 7]
    assert (pixels - pixels[0]) / 5 == pytest.approx(
        150 * np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), abs=0.25
    )
    assert np.sqrt(targets.ellipses[:, 0, 0]) / 5 == pytest.approx([20] * 7, abs=0.1)


@pytest.mark.parametrize(("blur_px", "noise"), [(0.8, 1.0), (2.5, 1.0), (0.8, 10.0)])
def test_round_targets_are_found_in_a_blurred_and_in_a_noisy_photo(blur_px, noise):
    centres = np.array([(x + 0.3, y + 0.6) for x in range(200, 1400, 200) for y in (200, 400)])
    pixels = np.indices((1600, 600)).T
    from_nearest = np.min([np.hypot(*(pixels - centre).T).T for centre in centres], axis=0)
    discs = 200 - 160 * np.clip(16.5 - from_nearest, 0, 1)
    grey = np.random.default_rng(0).normal(cv2.GaussianBlur(discs, (0, 0), blur_px), noise)
    lens = CameraSection(width_px=1600, height_px=600, fx_px=2000, fy_px=2000, cx_px=800, cy_px=300)

    found = rays_in(grey.clip(0, 255).round().astype(np.uint8), 0, lens.build(), "5X5_1000")
    assert len(found) == len(centres)
    errors = np.linalg.norm(found.pixels[:, None] - centres, axis=2).min(axis=0)
    assert rms(errors) < 0.15


def test_a_bar_needs_two_points(cli, tmp_path):
    (tmp_path / "camera.toml").write_text(
        "width_px = 64\nheight_px = 48\nfx_px = 50\nfy_px = 50\ncx_px = 32\ncy_px = 24"
    )
    (tmp_path / "bars.csv").write_text("from_id,to_id,length_m\nleft,4,1.5\n")
    files = (
        "--camera",
        tmp_path / "camera.toml",
        "--bars",
        tmp_path / "bars.csv",
        "-o",
        tmp_path / "out",
    )
    code, _, error = cli("locate-markers", tmp_path, *files)
    assert (code, "does not join two points" in error) == (2, True)
