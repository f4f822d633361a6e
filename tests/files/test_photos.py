import json
import os
import shutil
import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology.errors import InputError, JobError, UnusablePhotoError
from skymetrology.files.photos import listing as photo_folders
from skymetrology.files.photos.images import read_image
from skymetrology.files.photos.listing import find_photos, read_photos


def write_photo(path, xmp=b"", size=(64, 48), **options):
    """Noise that differs from one path to the next."""
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.random.default_rng(list(os.fsencode(path.name))).integers(
        0, 255, (*size[::-1], 3), np.uint8
    )
    Image.fromarray(pixels).save(path, xmp=xmp, **options)
    return pixels


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_real_photos_give_exiftools_values(reference, cli):
    code, out, _ = cli("inspect", reference / "real/photos", "--json")
    found = {photo["file"]: photo for photo in json.loads(out)}
    expected = json.loads((reference / "real/photos/expected.json").read_text())
    assert code == 0 and found.keys() == expected.keys()
    for name, values in expected.items():
        assert {key: found[name][key] for key in values} == approx(values, abs=1e-7)
    juelich = found["M3E_juelich.jpeg"]
    assert juelich["time"].startswith("2024-07-09T13:16:31") and juelich["camera"] is None
    assert "cropped" in juelich["problems"][0]
    thermal = {name for name, photo in found.items() if "thermal" in str(photo["problems"])}
    assert thermal == {"DJI_0002_R.JPG", "DJI_H20T.jpg", "DJI_XTS.jpg"}


def test_misspelt_and_malformed_xmp_is_read(tmp_path):
    xmp = (
        b'<x drone-dji:GpsLatitude="-33.5"'
        b' drone-dji:GpsLongtitude="+151.25"<drone-dji:RtkFlag>34</drone-dji:RtkFlag>'
    )
    write_photo(tmp_path / "a.jpg", xmp)
    (photo,) = skymetrology.inspect(tmp_path)
    assert (photo["latitude_deg"], photo["longitude_deg"], photo["rtk"], photo["yaw_deg"]) == (
        -33.5,
        151.25,
        "float",
        None,
    )


def test_damaged_files_are_named(tmp_path):
    write_photo(tmp_path / "cut.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "cut.jpg").read_bytes()[:-500])
    (tmp_path / "text.jpg").write_text("no picture")
    cut, text = skymetrology.inspect(tmp_path)
    assert "cut off" in cut["problems"][0] and "damaged" in text["problems"][0]


def test_the_log_overrides_the_photo_and_missing_photos_are_named(tmp_path):
    for number in (1, 3):
        write_photo(
            tmp_path / "photos" / f"DJI_000{number}.JPG",
            b'drone-dji:GimbalYawDegree="10" drone-dji:GimbalPitchDegree="-5"',
        )
    (tmp_path / "log.csv").write_text(
        "file,yaw_deg,pitch_deg\nphotos\\DJI_0001.JPG,20,\nDJI_0009.JPG,0,0\n"
    )
    photos, skipped = read_photos(tmp_path / "photos", tmp_path / "log.csv", None)
    assert [(photo.yaw_deg, photo.pitch_deg) for photo in photos] == [(20, -5), (10, -5)]
    assert sorted(skipped) == ["DJI_0002.JPG", "DJI_0009.JPG"]


def test_subfolders_are_searched_and_litter_is_not(tmp_path):
    touch(tmp_path, "a.JPG", "day 2/Süd.jpeg", "odd.jpg/b.tif", "._a.JPG", "Thumbs.db", "a.MRK")
    touch(
        tmp_path, ".Trashes/c.jpg", "__MACOSX/a.JPG", "@eaDir/a.JPG/thumb.jpg", "$RECYCLE.BIN/d.jpg"
    )
    assert list(find_photos(tmp_path)) == ["a.JPG", "day 2/Süd.jpeg", "odd.jpg/b.tif"]


def test_of_a_raw_and_jpeg_pair_one_is_used(tmp_path):
    touch(tmp_path, "a.JPG", "a.DNG", "b.dng", "c.jpg")
    assert list(find_photos(tmp_path)) == ["a.JPG", "b.dng", "c.jpg"]
    assert list(find_photos(tmp_path, prefer_raw=True)) == ["a.DNG", "b.dng", "c.jpg"]


@pytest.mark.parametrize(
    "rows", ["Süd.DNG,20", "SU\u0308D.jpg,20", "Süd.JPG,20\nSüd.DNG,30", "copy/Süd (1).JPG,20"]
)
def test_a_log_row_finds_the_file_that_is_used(tmp_path, rows):
    write_photo(tmp_path / "Süd.JPG")
    touch(tmp_path, "Süd.DNG", "copy/Süd (1).JPG")
    shutil.copy(tmp_path / "Süd.JPG", tmp_path / "copy/Süd (1).JPG")
    (tmp_path / "log.csv").write_text(f"file,yaw_deg\n{rows}\n", "utf-8")
    (photo,), skipped = read_photos(tmp_path, tmp_path / "log.csv", None)
    assert (photo.name, photo.yaw_deg) == ("Süd.JPG", 20)
    assert skipped == {"copy/Süd (1).JPG": "a duplicate of Süd.JPG"}


def test_a_bare_name_that_fits_two_photos_is_refused(tmp_path):
    write_photo(tmp_path / "one/a.jpg")
    write_photo(tmp_path / "two/a.jpg", quality=50)
    (tmp_path / "log.csv").write_text("file,yaw_deg\na.jpg,20\n")
    with pytest.raises(InputError, match=r"could be one/a\.jpg or two/a\.jpg"):
        read_photos(tmp_path, tmp_path / "log.csv", None)


def test_thermal_pictures_and_duplicates_are_named_and_left_out(tmp_path):
    write_photo(tmp_path / "a_V.JPG", b'drone-dji:ImageSource="WideCamera"')
    write_photo(tmp_path / "a_T.JPG", b'drone-dji:ImageSource="InfraredCamera"')
    write_photo(tmp_path / "flir.jpg", extra=b"\xff\xe1\x00\x07FLIR\0")
    shutil.copy(tmp_path / "a_V.JPG", tmp_path / "a_V - Copy.JPG")
    photos, skipped = read_photos(tmp_path, None, None)
    assert [photo.name for photo in photos] == ["a_V.JPG"]
    assert "thermal" in skipped["a_T.JPG"] and "thermal" in skipped["flir.jpg"]
    problems = {photo["file"]: str(photo["problems"]) for photo in skymetrology.inspect(tmp_path)}
    assert "thermal" in problems["a_T.JPG"] and "duplicate" in problems["a_V - Copy.JPG"]
    assert "duplicate" not in problems["a_V.JPG"]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("orientation", [2, 3, 4, 5, 6, 7, 8])
def test_a_rotation_flag_leaves_the_pixels_as_the_sensor_saw_them(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    write_photo(tmp_path / f"flagged/a{suffix}", exif=exif)
    write_photo(tmp_path / f"plain/a{suffix}")
    (photo,), _ = read_photos(tmp_path / "flagged", None, None)
    assert photo.size == (64, 48)
    assert np.array_equal(read_image(photo.path), read_image(tmp_path / f"plain/a{suffix}"))


@pytest.mark.parametrize(
    ("size", "tags", "reason"),
    [
        ((32, 24), {}, r"it is 32 × 24 px, but \[camera\] describes 64 × 48"),
        ((64, 48), {"DewarpFlag": 1}, "already undistorted"),
        ((64, 48), {"GpsLatitude": 10}, "from another site"),
        ((64, 48), {"GpsLatitude": -2, "GpsLongitude": 37}, "latitude and longitude are swapped"),
    ],
)
def test_photos_that_do_not_fit_the_campaign_are_refused_with_the_reason(
    tmp_path, size, tags, reason
):
    changes = {"site.latitude_deg": 37, "site.longitude_deg": -2, "photos.folder": "photos"}
    camera = {"width_px": 64, "height_px": 48, "fx_px": 60, "fy_px": 60, "cx_px": 32, "cy_px": 24}
    campaign = varied(
        "heliostat", tmp_path, changes | {"camera": camera | {"distortion": [-0.1, 0, 0, 0, 0]}}
    )
    campaign.heliostat.layout.write_text(
        "id,east_m,north_m,up_m,azimuth,elevation\nA,0,50,2,180,45\n"
    )
    pose = {
        "GpsLatitude": 37,
        "GpsLongitude": -2,
        "AbsoluteAltitude": 550,
        "GimbalYawDegree": 0,
        "GimbalPitchDegree": 0,
    }
    xmp = " ".join(f'drone-dji:{key}="{value}"' for key, value in (pose | tags).items())
    write_photo(tmp_path / "photos/a.jpg", xmp.encode(), size)
    with pytest.raises(JobError, match=reason):
        skymetrology.process(campaign)


@pytest.mark.parametrize("side", [13_000, 30_000])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    write_photo(tmp_path / "a.png")
    png = (tmp_path / "a.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + png[24:29]
    (tmp_path / "a.png").write_bytes(
        png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    )
    with pytest.raises(UnusablePhotoError, match="limit of 160 megapixels"):
        read_image(tmp_path / "a.png")
    assert "limit of 160 megapixels" in skymetrology.inspect(tmp_path)[0]["problems"][0]


def test_too_deep_and_too_full_folders_are_refused(tmp_path, monkeypatch):
    touch(tmp_path, "deep/" + "d/" * 21 + "a.jpg", "full/a.jpg", "full/b.jpg", "full/c.jpg")
    with pytest.raises(InputError, match="nested more than 20 deep"):
        find_photos(tmp_path / "deep")
    monkeypatch.setattr(photo_folders, "MOST_FILES", 2)
    with pytest.raises(InputError, match="limit of 2 files"):
        find_photos(tmp_path / "full")
