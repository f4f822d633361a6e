import tomllib

import av
import cv2
import numpy as np
import pytest
import tifffile
from pytest import approx
from scipy.special import ndtr

from skymetrology import JobError
from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.processor.camera_calibration import mtf50


def write_srgb(path, linear):
    cv2.imwrite(
        str(path),
        np.dstack([np.interp(linear, SRGB_TO_LINEAR, np.arange(256)).round().astype("u1")] * 3),
    )


def board_pictures(count, stretch=1.0, focal_px=600.0, seed=0):
    """Yield pictures of a board with 9 × 6 inner corners, through a lens without distortion."""
    squares = np.pad(np.indices((7, 10)).sum(0) % 2, 1, constant_values=1)
    printed = np.kron(30 + 190 * squares, np.ones((60, 60))).astype(np.uint8)
    to_metres = np.array([[stretch, 0, -360 * stretch], [0, 1, -270], [0, 0, 2000]]) / 2000
    doubled_lens = np.array([[2 * focal_px, 0, 639.5], [0, 2 * focal_px, 479.5], [0, 0, 1]])
    random = np.random.default_rng(seed)
    for _ in range(count):
        turn = cv2.Rodrigues(random.uniform(-1, 1, 3) * (0.6, 0.6, 0.3))[0]
        place = np.array([*random.uniform(-0.05, 0.05, 2), 0.6 * focal_px / 600])
        homography = doubled_lens @ np.column_stack([turn[:, :2], place]) @ to_metres
        doubled = cv2.warpPerspective(printed, homography, (1280, 960), borderValue=220)
        yield cv2.GaussianBlur(
            cv2.resize(doubled, (640, 480), interpolation=cv2.INTER_AREA), (0, 0), 0.7
        )


def calibrated(cli, source, pictures=()):
    """Return the focal lengths that the command prints, and its warnings."""
    for number, picture in enumerate(pictures):
        cv2.imwrite(str(source / f"{number:02}.png"), picture)
    code, out, warnings = cli("calibrate-camera", source, "--board", "9x6")
    assert code == 0
    camera = tomllib.loads(out)["camera"]
    return (camera["fx_px"], camera["fy_px"]), warnings


@pytest.mark.parametrize("stretch", [1.0, 1.03, 0.99])
def test_a_stretched_print_is_found_and_allowed_for(tmp_path, cli, stretch):
    focal_lengths, warnings = calibrated(cli, tmp_path, board_pictures(8, stretch))
    assert focal_lengths == approx((600, 600), abs=1.5)
    assert (
        (f"squares are {abs(stretch - 1):.1%}" in warnings)
        == ("stretched" in warnings)
        == (stretch != 1)
    )


@pytest.mark.parametrize("oddity", ["size", "zoom", "no board"])
def test_one_odd_photo_is_left_out_by_name(tmp_path, cli, oddity):
    pictures = list(board_pictures(8))
    pictures[5] = {
        "size": cv2.resize(pictures[5], (800, 600)),
        "zoom": next(board_pictures(1, focal_px=1000.0, seed=3)),
        "no board": np.full_like(pictures[5], 128),
    }[oddity]
    focal_lengths, warnings = calibrated(cli, tmp_path, pictures)
    assert focal_lengths == approx((600, 600), abs=1.5)
    assert "05.png was left out" in warnings and warnings.count("left out") == 1


def test_a_video_gives_one_view_of_each_pose_at_which_the_camera_rested(tmp_path, cli, monkeypatch):
    """On the way to each pose, the rolling shutter skews the frames."""
    monkeypatch.setattr("skymetrology.processor.checkerboards.MOST_STRETCHES", 8)
    with av.open(str(tmp_path / "a.mp4"), "w") as file:
        stream = file.add_stream(
            "libx264", 30, {"qp": "12", "preset": "ultrafast"}, width=640, height=480
        )
        for picture in board_pictures(8):
            for skew in (0.06, 0.03, 0.0, 0.0):
                skewed = cv2.warpAffine(
                    picture, np.array([[1, skew, 0], [0, 1, 0.0]]), (640, 480), borderValue=220
                )
                file.mux(stream.encode(av.VideoFrame.from_ndarray(skewed, "gray")))
        file.mux(stream.encode())
    for source in (tmp_path, tmp_path / "a.mp4"):
        assert calibrated(cli, source)[0] == approx((600, 600), abs=1.5)


def test_real_checkerboard_photos_give_the_published_camera(reference, cli):
    code, out, _ = cli("calibrate-camera", reference / "real/checkerboard", "--board", "18x23")
    camera = tomllib.loads(out)["camera"]
    assert code == 0
    assert (camera["fx_px"], camera["fy_px"]) == approx((2709.98, 2704.13), rel=0.005)
    assert (camera["cx_px"], camera["cy_px"]) == approx((853.7, 628.0), abs=8)


def test_a_gaussian_edge_has_the_closed_forms_mtf50(tmp_path):
    y, x = np.indices((120, 120))
    across = (x - 60) * np.cos(0.1) - (y - 60) * np.sin(0.1)
    write_srgb(tmp_path / "edge.png", 0.1 + 0.5 * ndtr(across / 1.2))
    assert mtf50(tmp_path / "edge.png") == approx(np.sqrt(np.log(2) / 2) / np.pi / 1.2, rel=0.03)
    write_srgb(tmp_path / "upright.png", 0.1 + 0.5 * ndtr(x - 60))
    with pytest.raises(JobError, match="slanted by 2°"):
        mtf50(tmp_path / "upright.png")


def test_the_flat_field_is_the_lenses_vignetting(tmp_path, cli):
    y, x = np.indices((300, 400))
    vignetting, random = (
        1 / (1 + ((x - 200) ** 2 + (y - 150) ** 2) / 500**2) ** 2,
        np.random.default_rng(0),
    )
    (tmp_path / "wall").mkdir()
    for number in range(3):
        write_srgb(
            tmp_path / f"wall/{number}.jpg",
            (0.3 + 0.1 * number) * vignetting * random.normal(1, 0.02, x.shape),
        )
    assert cli("calibrate-camera", tmp_path / "wall", "--flat-field", tmp_path / "flat.tif")[0] == 0
    assert (
        np.abs(cv2.resize(tifffile.imread(tmp_path / "flat.tif"), (400, 300)) - vignetting).max()
        < 0.02
    )
