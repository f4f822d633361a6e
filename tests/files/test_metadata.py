"""Other makers' tags and containers, and tags that cannot all be true.

The photos are made from the specifications.
"""

import io
import json
import struct
import warnings

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational
from pytest import approx
from scipy.spatial.transform import Rotation

import skymetrology
from sim.rehearsal import varied
from skymetrology.checks import recording
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.photos.images import read_image
from skymetrology.files.photos.listing import campaign_photos, read_photos
from skymetrology.files.photos.metadata import read_metadata
from skymetrology.files.photos.plausibility import numbering_gaps
from skymetrology.plant.frames import from_nadir

CAMERA = {
    "width_px": 64,
    "height_px": 48,
    "fx_px": 45,
    "fy_px": 45,
    "cx_px": 32,
    "cy_px": 24,
}  # 24 mm on film
RTK = {
    "GpsLatitude": "+37.100000000",
    "GpsLongitude": "-2.350000000",
    "AbsoluteAltitude": "+596.000",
    "RtkFlag": 50,
}


def dji(**tags):
    return " ".join(f'drone-dji:{name}="{value}"' for name, value in tags.items())


def exif_of(gps=None, **tags):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base[name]: value for name, value in tags.items()}
    if gps:
        exif[ExifTags.IFD.GPSInfo] = gps
    return exif


def gps_of(seconds=(0, 10_000), height=596.0):
    """37.1° north and these seconds, 2.35° west."""
    return {
        1: "N",
        2: (37, 6, IFDRational(*seconds)),
        3: "W",
        4: (2, 21, IFDRational(0, 10_000)),
        6: height,
    }


def photo(path, xmp="", gps=None, **tags):
    path.parent.mkdir(exist_ok=True)
    pixels = np.random.default_rng(list(path.name.encode())).integers(0, 255, (48, 64, 3), np.uint8)
    Image.fromarray(pixels).save(path, xmp=xmp.encode(), exif=exif_of(gps, **tags))
    return read_metadata(path, path.name)


def angles(one):
    return one.yaw_deg, one.pitch_deg, one.roll_deg


def in_campaign(folder, **camera):
    campaign = varied("heliostat", folder, {"photos.folder": "photos", "camera": CAMERA | camera})
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        photos, skipped = campaign_photos(campaign)
    return [one.name for one in photos], skipped, " ".join(str(one.message) for one in told)


def skydio(name, yaw, pitch, roll, form):
    values = {"Roll": roll, "Pitch": pitch, "Yaw": yaw}
    attributes = " ".join(f'drone-skydio:{axis}="{value}"' for axis, value in values.items())
    elements = "\n".join(
        f"<drone-skydio:{axis}>{value}</drone-skydio:{axis}>" for axis, value in values.items()
    )
    return {
        "attributes": f"<drone-skydio:{name} {attributes}/>",
        "elements": (
            f'<drone-skydio:{name} rdf:parseType="Resource">\n{elements}\n</drone-skydio:{name}>'
        ),
        "description": (
            f"<drone-skydio:{name}><rdf:Description {attributes}/></drone-skydio:{name}>"
        ),
    }[form]


@pytest.mark.parametrize(
    "xmp",
    [
        (
            'drone:GimbalYawDegree="90" drone:GimbalPitchDegree="-45" drone:GimbalRollDegree="0"'
            ' Camera:Pitch="7"'
        ),
        'Camera:Yaw="90" Camera:Pitch="45.0" Camera:Roll="0"',
        "".join(
            f"<drone-parrot:Camera{axis}Degree>{value}</drone-parrot:Camera{axis}Degree>"
            for axis, value in (("Yaw", 90), ("Pitch", -45), ("Roll", 0))
        ),
        *(
            skydio("CameraOrientationFLU", -90, 45, 1, form)
            + skydio("VehicleOrientationNED", 80, 5, 2, form)
            + skydio("CameraOrientationNED", 90, -45, 0, form)
            for form in ("attributes", "elements", "description")
        ),
    ],
)
def test_every_makers_angles_become_the_gimbals(tmp_path, xmp):
    one = photo(tmp_path / "a.jpg", xmp)
    assert angles(one) == (90, -45, 0) and one.aircraft_yaw_deg == (80 if "skydio" in xmp else None)


@pytest.mark.parametrize(
    "given",
    [(146.8, 38.0, -0.04), (10, 0, 3), (200, -5, -2), (30, 100, 20), (90, 0, 0), (30, 0.1, 0.2)],
)
def test_angles_from_nadir_give_the_same_rotation(given):
    downward = Rotation.from_euler("ZYX", given, degrees=True) * Rotation.from_euler(
        "Y", -90, degrees=True
    )
    gimbal = Rotation.from_euler("ZYX", from_nadir(np.array([given]))[0], degrees=True)
    assert gimbal.as_matrix() == approx(downward.as_matrix())


def test_a_pitch_from_nadir_that_looks_backward_is_not_believed(tmp_path):
    assert photo(tmp_path / "a.jpg", 'Camera:Yaw="90" Camera:Pitch="-90"').pitch_deg is None
    assert "should count from nadir" in str(skymetrology.inspect(tmp_path)[0]["problems"])


@pytest.mark.parametrize(("accuracy", "above"), [("3/2", 12.5), ("1/50", None)])
def test_the_height_above_ground_serves_only_an_uncorrected_position(tmp_path, accuracy, above):
    one = photo(
        tmp_path / "a.jpg",
        f'Camera:GPSXYAccuracy="{accuracy}" Camera:AboveGroundAltitude="25/2"',
        gps_of(),
    )
    assert (one.position_uncertainty_m, one.relative_height_m) == (1.5 if above else 0.02, above)


@pytest.mark.parametrize("signature", [b"IIU\0", b"IIRO", b"IIRS", b"MMOR", b"II*\0"])
def test_raw_files_give_their_tags_whatever_their_signature(tmp_path, signature):
    exif = exif_of(gps_of(), DateTimeOriginal="2026:04:21 09:30:00", ExposureTime=0.004)
    exif.endian = "<" if signature.startswith(b"II") else ">"
    exif.update({256: 64, 257: 48} if signature != b"IIU\0" else {0x17: 400})
    (tmp_path / "a.orf").write_bytes(signature + exif.tobytes()[10:])
    one = read_metadata(tmp_path / "a.orf", "a.orf")
    assert (one.latitude_deg, one.exposure_s, one.time.minute, one.size) == (
        approx(37.1),
        0.004,
        30,
        None,
    )
    assert one.gain == (4 if signature == b"IIU\0" else 1)
    with pytest.raises(UnusablePhotoError, match="only soiling reads"):
        read_image(tmp_path / "a.orf")


def test_a_panasonic_file_takes_the_tags_of_its_preview(tmp_path):
    photo(
        tmp_path / "a.jpg",
        gps=gps_of(),
        DateTimeOriginal="2026:04:21 09:30:00",
        SubsecTimeOriginal="05",
    )
    jpeg = (tmp_path / "a.jpg").read_bytes()
    (tmp_path / "a.rw2").write_bytes(
        b"IIU\0" + struct.pack("<IHHHIII", 8, 1, 0x2E, 7, len(jpeg), 26, 0) + jpeg
    )
    one = read_metadata(tmp_path / "a.rw2", "a.rw2")
    assert (one.height_m, one.time.microsecond) == (596, 50_000)


@pytest.mark.parametrize(("kind", "bigtiff"), [("u2", False), ("f4", False), ("u2", True)])
def test_xmp_at_the_end_of_a_large_tiff_is_found(tmp_path, kind, bigtiff):
    options = {
        "extratags": [(700, "B", 8, bytes(8), True)],
        "photometric": "rgb",
        "bigtiff": bigtiff,
    }
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((500, 600, 3), kind), **options)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        assert file.pages.first.tags[700].overwrite(dji(**RTK).encode()).valueoffset > 1 << 20
    one = read_metadata(tmp_path / "a.tif", "a.tif")
    assert (one.size, one.latitude_deg) == ((600, 500), 37.1)


def test_xmp_on_a_later_page_is_found(tmp_path):
    packet = f"<x:xmpmeta {dji(**RTK)}></x:xmpmeta>".encode()
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((48, 64), "u2"))
    tifffile.imwrite(
        tmp_path / "a.tif",
        np.zeros((6, 8), "u2"),
        append=True,
        extratags=[(700, "B", 0, packet, True)],
    )
    assert read_metadata(tmp_path / "a.tif", "a.tif").height_m == 596


@pytest.mark.parametrize(
    "content", [b"", b"II*\0", b"IIRO\xff\xff\0\0" + bytes(50), b"IIU\0\xff\xff\0\0"]
)
@pytest.mark.parametrize("name", ["a.tif", "a.rw2"])
def test_a_header_without_tags_is_called_damaged(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UnusablePhotoError, match="damaged"):
        read_metadata(tmp_path / name, name)


def test_inspect_names_a_broken_header_though_the_pixels_decode(tmp_path):
    Image.new("RGB", (64, 48)).save(picture := io.BytesIO(), "PNG", exif=b"Exif\0\0broken header")
    (tmp_path / "a.png").write_bytes(picture.getvalue())
    assert "header cannot be read" in str(skymetrology.inspect(tmp_path)[0]["problems"])


@pytest.mark.parametrize(
    ("gps", "north", "height", "doubt"),
    [
        (gps_of((1, 100), 596.01), 0, 596, None),  # within EXIF's last digit
        (gps_of((101, 10_000), 595.9), 0.0101, 595.9, "0.31 m across"),
        (gps_of(height=593.25), 0, 593.25, "2.75 m in height"),
        (gps_of(height=546.0), 0, 596, "different levels"),
    ],
)
def test_exif_and_xmp_are_compared(tmp_path, gps, north, height, doubt):
    one = photo(tmp_path / "a.jpg", dji(**RTK, RelativeAltitude=47.5, RtkStdLat=0.01), gps)
    assert (one.latitude_deg, one.height_m) == approx(
        (37.1 + north / 3600, height), rel=0, abs=1e-9
    )
    assert (one.rtk, one.relative_height_m) == (("fixed", 47.5) if height == 596 else (None, None))
    assert [doubt in each.text for each in one.doubts] == [True] * bool(doubt)


def test_a_disagreement_is_told_once_unless_a_log_settles_it(tmp_path):
    for name in "ab":
        photo(tmp_path / f"{name}.jpg", dji(**RTK), gps_of((500, 10_000)))
    with pytest.warns(
        UserWarning, match=r"a\.jpg: its positions in EXIF and XMP disagree.*b\.jpg"
    ) as told:
        read_photos(tmp_path, None, None)
    (tmp_path / "log.csv").write_text(
        "file,lat,lon,height_m\na.jpg,37.100015,-2.35,596\nb.jpg,37.100015,-2.35,596\n"
    )
    with warnings.catch_warnings(record=True) as later:
        read_photos(tmp_path, tmp_path / "log.csv", None)
    assert len(told) == 1 and not any("XMP" in str(one.message) for one in later)


@pytest.mark.parametrize(
    ("pitch", "headings", "expected"),
    [
        (0, (60, 120, 1), (None, None, None)),
        (0, (60,), (None, None, None)),
        (-45, (60, 120), (None, -45, 0)),
        (0, (359, 2), (0, 0, 0)),
        (-90, (60, 62), (0, -90, 0)),
    ],
)
def test_zeros_are_not_gimbal_angles_while_the_aircraft_turns(tmp_path, pitch, headings, expected):
    for heading in headings:
        tags = dji(
            GimbalYawDegree=0, GimbalPitchDegree=pitch, GimbalRollDegree=0, FlightYawDegree=heading
        )
        photo(tmp_path / f"to{heading}.jpg", tags)
    for one in skymetrology.inspect(tmp_path):
        assert (one["yaw_deg"], one["pitch_deg"], one["roll_deg"]) == expected
        assert ("exactly 0" in str(one["problems"])) == (expected[0] is None)


@pytest.mark.parametrize(
    ("xmp", "tags", "reason"),
    [
        ("", {"DigitalZoomRatio": 2.0, "FocalLengthIn35mmFilm": 24}, "digital zoom of 2×"),
        ("", {"DigitalZoomRatio": 1.1}, "digital zoom of 1.1×"),
        ("", {"FocalLengthIn35mmFilm": 162}, "162 mm"),
        ("", {"FocalLengthIn35mmFilm": 26}, "26 mm"),
        ("", {"FocalLength": 14.0}, "14 mm"),
        ("", {"ExifImageWidth": 80, "ExifImageHeight": 60}, "cropped or resized from 80 × 60"),
        ('crs:HasCrop="True" crs:AlreadyApplied="True"', {}, "cropped by an editor"),
    ],
)
def test_a_photo_of_another_zoom_or_crop_is_left_out(tmp_path, xmp, tags, reason):
    for name in "bc":
        photo(
            tmp_path / f"photos/{name}.jpg",
            FocalLength=12.3,
            FocalLengthIn35mmFilm=24,
            DigitalZoomRatio=0.0,
        )
    photo(tmp_path / "photos/a.jpg", xmp, **tags)
    used, skipped, told = in_campaign(tmp_path)
    assert used == ["b.jpg", "c.jpg"] and reason in skipped["a.jpg"] and not told
    problems = str(skymetrology.inspect(tmp_path / "photos/a.jpg")[0]["problems"])
    assert (reason in problems) == ("mm" not in reason)


@pytest.mark.parametrize(
    ("tags", "focal", "doubt"),
    [
        ({"DigitalZoomRatio": 2.0, "FocalLengthIn35mmFilm": 24}, 90, ""),
        ({"FocalLengthIn35mmFilm": 24}, 58, "makes it 31 mm"),
        ({"ExifImageWidth": 128, "ExifImageHeight": 96}, 45, "must describe them as they are now"),
    ],
)
def test_a_camera_that_may_describe_all_of_them_keeps_them(tmp_path, tags, focal, doubt):
    photo(tmp_path / "photos/a.jpg", **tags)
    used, _, told = in_campaign(tmp_path, fx_px=focal, fy_px=focal)
    assert used == ["a.jpg"] and doubt in told and bool(told) == bool(doubt)


def test_the_summary_and_the_report_keep_the_warnings(tmp_path, cli):
    campaign = varied("heliostat", tmp_path, {"photos.folder": "photos", "camera": CAMERA})
    campaign.heliostat.layout.write_text(
        "id,east_m,north_m,up_m,azimuth,elevation\nA,0,50,2,180,45\n"
    )
    photo(tmp_path / "photos/a.jpg", dji(**RTK), gps_of((500, 10_000)))
    cli("process", campaign.path, "-o", tmp_path / "out")
    (warning,) = json.loads((tmp_path / "out/summary.json").read_text())["photo_warnings"]
    assert (
        "XMP disagree by 1.54 m" in warning
        and "XMP disagree" in (tmp_path / "out/report.html").read_text()
    )


@pytest.mark.parametrize(
    ("shutters", "camera", "speed", "odd", "outcome"),
    [
        (["Electronic", "Electronic"], {"readout_s": 0.0}, 5.0, ("0.jpg", "1.jpg"), "doubt"),
        (["Electronic", "Electronic"], {"readout_s": 0.0}, 0.1, ("0.jpg", "1.jpg"), "note"),
        (["Mechanical", "Electronic"], {"readout_s": 0.0}, 5.0, ("1.jpg",), "doubt"),
        (["Mechanical", "Mechanical"], {"readout_s": 0.02}, 5.0, ("0.jpg", "1.jpg"), "doubt"),
        (["Mechanical", "Mechanical"], {"readout_s": 0.0}, 5.0, None, None),
        (["Electronic", "Electronic"], {}, 5.0, None, None),
    ],
)
def test_the_shutter_that_a_photo_states_is_held_against_the_readout(
    tmp_path, shutters, camera, speed, odd, outcome
):
    motion = {"FlightXSpeed": speed, "FlightYSpeed": 0, "FlightZSpeed": 0}
    for n, shutter in enumerate(shutters):
        photo(tmp_path / f"photos/{n}.jpg", dji(**RTK, **motion, ShutterType=shutter))
    with recording() as checks:
        in_campaign(tmp_path, **camera)
    told = [(check.subjects, check.outcome) for check in checks if check.code == "shutter-type"]
    assert told == [(odd, outcome)] * bool(odd)


def test_a_height_of_unknown_datum_is_told(tmp_path):
    photo(tmp_path / "photos/a.jpg", gps=gps_of())
    assert "from sea level" in in_campaign(tmp_path)[2]


@pytest.mark.parametrize(
    ("names", "missing"),
    [
        ("DJI_20260421093004_0001_V.JPG DJI_20260421093016_0003_V.JPG", ["DJI_*_0002_V.JPG"]),
        (
            (
                "a/DJI_20260421093004_0007.JPG a/DJI_20260421100000_0001.JPG"
                " a/DJI_20260421100009_0003.JPG"
            ),
            ["a/DJI_*_0002.JPG"],
        ),
        ("P1000123.RW2 P1000125.RW2 0001.jpg 0003.jpg", ["0002.jpg", "P1000124.RW2"]),
        ("DJI_0001.JPG DJI_0002.MP4 DJI_0003.JPG", []),
        ("20260421_093004_120.jpg 20260421_093005_125.jpg IMG_093004.jpg IMG_093008.jpg", []),
    ],
)
def test_gaps_in_the_numbering(names, missing):
    assert numbering_gaps(names.split()) == missing


def test_the_sample_panasonic_file_gives_exiftools_values(reference):
    one = read_metadata(reference / "cases/panasonic-raw/Panasonic.rw2", "")
    assert (one.time.isoformat(), one.exposure_s, one.lens.focal_35_mm) == (
        "2008-08-06T15:21:56",
        0.004,
        24,
    )
    assert "cut off" in skymetrology.inspect(one.path)[0]["problems"][0]
