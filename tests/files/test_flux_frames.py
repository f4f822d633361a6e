from datetime import UTC, datetime

import cv2
import numpy as np
import pytest
from pytest import approx

from skymetrology import InputError
from skymetrology.files.readings.flux_frames import WHOLE, Frame, FrameReader, read_frames
from skymetrology.files.sections.flux import FluxCameraSection

HEADER = "file,role,group,time,exposure_s,shift_m\n"


def frame(path, counts, kind=np.uint16):
    cv2.imwrite(str(path), np.array(counts, kind))
    return Frame(path, "scan", "a", datetime(2027, 1, 1, tzinfo=UTC), 0.5, np.nan)


def reader(dark=(), **keys):
    return FrameReader(FluxCameraSection(width_px=3, height_px=1, **keys), dark)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize(
    ("kind", "highest", "white"),
    [
        (np.uint8, 255, None),
        (np.uint16, 4095, 4095),
        (np.uint16, 65520, None),
        (np.uint16, 65535, None),
    ],
)
def test_every_depth_gives_counts_per_second_and_knows_its_saturation(
    tmp_path, suffix, kind, highest, white
):
    one = frame(tmp_path / f"a.{suffix}", [[10, highest // 2, highest]], kind)
    assert reader(black_level=4, white_level=white).read(one).tolist() == [
        [12, 2 * (highest // 2 - 4), np.inf]
    ]


@pytest.mark.parametrize(
    ("kind", "highest", "white", "message"),
    [
        (np.uint16, 4095, None, "stop at 4095"),
        (np.uint8, 255, 4095, "8 bits"),
        (np.uint16, 50000, 4095, "16 bits"),
    ],
)
def test_a_white_level_that_would_hide_saturation_stops_even_a_scan(
    tmp_path, kind, highest, white, message
):
    with pytest.raises(InputError, match=f"a.png.*{message}.*white_level"):
        reader(white_level=white).brightest(
            [frame(tmp_path / "a.png", [[1, 2, highest]], kind)], WHOLE, {}
        )


def test_frames_that_clip_below_the_given_white_level_are_refused(tmp_path):
    wide = FrameReader(FluxCameraSection(width_px=30, height_px=1, white_level=65535))
    assert wide.read(frame(tmp_path / "chance.png", [[4095] + [7] * 29])).max() == 2 * 4095
    with pytest.raises(InputError, match="stop at 4095"):
        wide.read(frame(tmp_path / "clipped.png", [[4095] * 29 + [7]]))


def test_dark_frames_replace_the_black_level(tmp_path):
    dark = [frame(tmp_path / f"dark{n}.png", [[n, 10 + n, 20 + n]]) for n in (0, 2)]
    assert reader(dark, black_level=7).read(frame(tmp_path / "a.png", [[51, 51, 51]])).tolist() == [
        [100, 80, 60]
    ]


def test_a_flat_field_takes_out_the_vignetting(tmp_path):
    fall = np.tile(np.linspace(1, 0.7, 400), (300, 1))
    flat, lit = (frame(tmp_path / f"{level}.png", 10 + level * fall) for level in (3000, 2000))
    camera = FluxCameraSection(width_px=400, height_px=300, black_level=10).model_copy(
        update={"flat_field": flat.path}
    )
    light = FrameReader(camera).read(lit)[150, 40:-40]
    assert light == approx(light.mean(), rel=0.005)


def test_a_scan_keeps_each_pixels_maximum_and_names_a_damaged_frame(tmp_path):
    frames = [
        frame(tmp_path / f"{n}.png", [row])
        for n, row in enumerate([(1, 9, 2), (50, 50, 50), (7, 3, 2)])
    ]
    frames[1].path.write_bytes(b"not a picture")
    skipped = {}
    assert reader().brightest(frames, WHOLE, skipped).tolist() == [[14, 18, 4]]
    assert list(skipped) == ["1.png"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a.png,skan,1,2027-01-01T10:00Z,1,", "a.png has the unknown role 'skan'"),
        ("a.png,scan,,2027-01-01T10:00Z,1,", "a.png has no group"),
        ("a.png,shift,1,2027-01-01T10:00Z,1,", "a.png has no shift_m"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    (tmp_path / "frames.csv").write_text(HEADER + row)
    with pytest.raises(InputError, match=message):
        read_frames(tmp_path / "frames.csv", None)
