import json

import numpy as np
from PIL import Image
from pytest import approx

import skymetrology
from skymetrology.files.photos import read_photos


def write_photo(path, xmp=b""):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (64, 64, 3), np.uint8)).save(path, xmp=xmp)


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


def test_misspelt_and_malformed_xmp_is_read(tmp_path):
    xmp = b'<x drone-dji:GpsLatitude="-33.5" drone-dji:GpsLongtitude="+151.25"<drone-dji:RtkFlag>34</drone-dji:RtkFlag>'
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
    (tmp_path / "log.csv").write_text("file,yaw_deg,pitch_deg\nphotos\\DJI_0001.JPG,20,\nDJI_0009.JPG,0,0\n")
    photos, skipped = read_photos(tmp_path / "photos", tmp_path / "log.csv", None)
    assert [(photo.yaw_deg, photo.pitch_deg) for photo in photos] == [(20, -5), (10, -5)]
    assert sorted(skipped) == ["DJI_0002.JPG", "DJI_0009.JPG"]
