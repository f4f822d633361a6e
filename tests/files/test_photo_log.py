"""Other programs' position tables, and what the user hears of them."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pytest import approx

from sim.rehearsal import varied
from sim.studies.position_tables import changes_for, differences, tables
from skymetrology import InputError
from skymetrology.api import reading
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.photos.positions import recorded_position

SITE = {"site.latitude_deg": 37.0946, "site.longitude_deg": -2.3566, "site.height_m": 546.0}
PLACE, UTM = "37.094780197,-2.356487526", "EPSG:32630"  # 10 m east and 20 m north
ROW = f"{PLACE},596.000"
PLAIN_GNSS = {
    "GpsLatitude": 37.09477,
    "GpsLongitude": -2.356474,
    "AbsoluteAltitude": 599,
    "RelativeAltitude": 47.5,
}
RTK = {
    "GpsLatitude": 37.094780197,
    "GpsLongitude": -2.356487526,
    "AbsoluteAltitude": 596,
    "RtkFlag": 50,
}
GIMBAL = {"GimbalYawDegree": 90, "GimbalPitchDegree": -60, "GimbalRollDegree": 0}
FLOWN = [
    Photo(
        Path(f"DJI_000{n}.JPG"),
        f"DJI_000{n}.JPG",
        time=datetime(2026, 4, 21, 7, 30, tzinfo=UTC) + timedelta(seconds=3 * n * n),
        latitude_deg=37.0947801 + n * 1.23457e-4,
        longitude_deg=-2.3564875 - n * 0.76543e-4,
        height_m=596.123 + n,
        **{
            "position_uncertainty_m": 0.01,
            "height_uncertainty_m": 0.02,
            "yaw_deg": yaw,
            "pitch_deg": pitch,
        },
        roll_deg=0.0,
    )
    for n, (yaw, pitch) in enumerate(
        [(-1.8, -46.4), (130, -33), (-100, -70), (45, -90), (179, -20)], 1
    )
]


def write_photo(path, tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    xmp = " ".join(f'drone-dji:{key}="{value}"' for key, value in tags.items())
    Image.new("RGB", (8, 8)).save(path, xmp=f"{xmp} {path}".encode())


def campaign_with(folder, text, changes=None, name="log.csv"):
    (folder / name).write_text(text, "utf-8")
    return varied(
        "heliostat",
        folder,
        SITE | {"photos.folder": "photos", "photos.log": name} | (changes or {}),
    )


def logged(folder, text, tags=PLAIN_GNSS, **section):
    """The one photo with the log applied, its position and its uncertainty."""
    write_photo(folder / "photos/a.jpg", tags)
    changes = {"photos.position_uncertainty_m": 0.05, "tables": [{"file": "log.csv"} | section]}
    campaign = campaign_with(folder, text, changes)
    with reading(campaign):
        (photo,), _ = campaign_photos(campaign)
    return photo, *recorded_position(photo, campaign)


@pytest.mark.filterwarnings("ignore:.*no header|.*horizon level")
@pytest.mark.parametrize("name", tables(FLOWN, UTM))
def test_each_programs_table_gives_the_poses_that_were_flown(tmp_path, name):
    for one in FLOWN:
        tags = {"UTCAtExposure": f"{one.time + timedelta(seconds=18):%Y-%m-%dT%H:%M:%S}"}
        if "emlid" in name:  # its tables hold no angles
            tags |= dict(zip(GIMBAL, (one.yaw_deg, one.pitch_deg, one.roll_deg), strict=True))
        write_photo(tmp_path / "photos" / one.name, tags)
    campaign = campaign_with(
        tmp_path, tables(FLOWN, UTM)[name], changes_for(name, FLOWN, UTM), name
    )
    assert differences(FLOWN, campaign) == approx([0, 0, 0], abs=2e-4)


def test_a_rolled_camera_keeps_its_attitude_in_both_conventions(tmp_path):
    flown = [replace(FLOWN[1], roll_deg=25.0)]
    write_photo(tmp_path / "photos" / flown[0].name, {})
    for name in ("metashape.txt", "metashape-utm.txt"):
        assert (
            differences(flown, campaign_with(tmp_path, tables(flown, UTM)[name], name=name))[1]
            < 1e-5
        )
        (tmp_path / "campaign.toml").unlink()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "section"),
    [
        (f"image,latitude,longitude,altitude\na.jpg,{ROW}", {}),
        (
            (
                "Photo,Lat (°N),Lng,H_ell [ft],Alt"
                f" MSL\nC:\\Users\\me\\DCIM\\A.JPG,{PLACE},{596 / 0.3048},546"
            ),
            {},
        ),
        (f"file,lat,lon,Relative altitude\nfile:///media/card%201/a.jpg,{PLACE},50", {}),
        (
            f"file,lat,lon,altitude (m AMSL)\n//nas/flights/a,{PLACE},546.5",
            {"geoid_height_m": 49.5},
        ),
        (
            f"Bild,B,L,Kote\na.jpg,{PLACE},596000",
            {
                "columns": {
                    "file": "Bild",
                    "latitude_deg": "B",
                    "longitude_deg": 3,
                    "height_m": "Kote [mm]",
                }
            },
        ),
        (
            f"596,a.jpg,{PLACE}",
            {"columns": {"height_m": 1, "file": 2, "latitude_deg": 3, "longitude_deg": 4}},
        ),
        (f"#imagename,coordinate1,coordinate2,z\na.jpg,{ROW}", {}),
        ("file,east_m,north_m,up_m\na.jpg,10,20,50", {}),
        (
            "SourceFile,GPSLatitude,GPSLongitude,GPSLongitudeRef,GPSAltitude\na.jpg,37.094780197,2.356487526,W,596",
            {},
        ),
        (
            "#Label,X/Longitude,Y/Latitude,Z/Altitude,X_est,Y_est,Z_est\na,,,,-2.356487526,37.094780197,596",
            {},
        ),
    ],
)
def test_a_position_is_found_under_any_usual_heading_or_by_hand(tmp_path, text, section):
    assert logged(tmp_path, text, **section)[1] == approx((10, 20, 50), abs=1e-3)


@pytest.mark.parametrize(
    "columns", ["accuracy_xy,accuracy_z\n{},0.01,0.03", "Std Horz [mm],Std Vert [cm]\n{},10,3"]
)
def test_the_logs_accuracies_count(tmp_path, columns):
    assert logged(tmp_path, "file,lat,lon,alt," + columns.format(f"a.jpg,{ROW}"))[2] == approx(
        (0.01, 0.01, 0.03)
    )


def test_a_rounded_copy_of_a_photos_position_leaves_its_digits_and_its_fix(tmp_path):
    text = "SourceFile,GPSLatitude,GPSLongitude,GPSAltitude\n"
    text += "a.jpg,37 deg 5' 41.21\" N,2 deg 21' 23.36\" W,596 m Above Sea Level"
    _, position, sigma = logged(tmp_path, text, RTK)
    assert position == approx((10, 20, 50), abs=1e-3) and sigma == approx((0.02, 0.02, 0.04))


@pytest.mark.parametrize("tags", [RTK | GIMBAL, RTK])
def test_a_pitch_from_straight_down_is_recognised(tmp_path, tags):
    with pytest.warns(UserWarning, match="pitch from straight down"):
        photo = logged(tmp_path, "filename roll pitch yaw\na.jpg 0 30 90", tags)[0]
    assert (photo.yaw_deg, photo.pitch_deg, photo.roll_deg) == (90, -60, 0)


@pytest.mark.filterwarnings("error")
def test_angles_of_zero_are_unknown_unless_the_campaign_names_their_convention(tmp_path):
    assert (
        logged(tmp_path, "EPSG:4326\na.jpg -2.356487526 37.094780197 596 0 0 0", RTK | GIMBAL)[
            0
        ].pitch_deg
        == -60
    )
    (tmp_path / "campaign.toml").unlink()
    assert logged(tmp_path, "file,yaw,pitch\na.jpg,0,0", RTK, angles="nadir")[0].pitch_deg == -90


@pytest.mark.parametrize(
    ("text", "tags", "message"),
    [
        (
            f"file,lat,lon,alt\na.jpg,{PLACE},546",
            RTK,
            "differs from the photo's RTK height, typically by -50.0 m",
        ),
        (f"file,lat,lon,alt\na.jpg,{PLACE},546", PLAIN_GNSS, "take-off point 48 m below"),
        (
            "file,lat,lon,alt\na.jpg,37.094790197,-2.356487526,596",
            RTK,
            "1.1 m beside the photo's own",
        ),
        ("file,yaw_deg,pitch_deg\na.jpg,270,-60", RTK | GIMBAL, "° from the photo's own"),
        (f"file,lat,lon,alt,pos_sigma3d\na.jpg,{ROW},0.1", PLAIN_GNSS, "'pos_sigma3d' went unused"),
        (f"file,lat,lon\na.jpg,{PLACE}", PLAIN_GNSS, "no heights"),
        (
            f"file,lat,lon,alt\na.jpg,{ROW}\nb.jpg,{ROW}",
            PLAIN_GNSS,
            "no photo was found for 1 row: b.jpg",
        ),
        (
            "file,time\na.jpg,2026-04-21 07:30:00",
            {"UTCAtExposure": "2026-04-21T07:30:18"} | RTK,
            "-2.00 h from",
        ),
    ],
)
def test_what_disagrees_or_may_be_missing_is_warned_of(tmp_path, text, tags, message):
    with pytest.warns(UserWarning, match=f"log.csv: .*{message}"):
        logged(tmp_path, text, tags)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"file,lat,lon,Hoehe\na.jpg,{ROW}", "'Hoehe' is not known as that"),
        (f"file,lat,lon,Orthometric height\na.jpg,{ROW}", "above sea level.*geoid_height_m"),
        ("EPSG:4326+5773\na.jpg -2.356487526 37.094780197 546", "above sea level"),
        (f"file,lat,Laenge,alt\na.jpg,{ROW}", "no column longitude_deg"),
        (f"Bild,Breite,Laenge,Hoehe\na.jpg,{ROW}", "no header found"),
        ("file,x,y,z\na.jpg,557186,4105580,596", "no known system.*EPSG:32630"),
        ("file,yaw,pitch\na.jpg,90,0", "from the horizon or from straight down"),
        (f"a.jpg,{ROW},1.5,2.5,40", "no photo tells what its three angles are"),
        (f"file,lat,lon,alt\nb.jpg,{ROW}", "none of its names"),
        ("file,remark\na.jpg,sharp", "nor any other that tells of a photo"),
    ],
)
def test_what_cannot_be_told_is_refused_with_its_remedy(tmp_path, text, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        logged(tmp_path, text)


def test_another_systems_folders_tell_photos_of_one_name_apart(tmp_path):
    for name in ("100/a.jpg", "101/a.jpg", "101/b.jpg"):
        write_photo(tmp_path / "photos" / name, RTK)
    text = "file,yaw_deg\nE:\\DCIM\\101\\a.jpg,2\nE:\\DCIM\\100\\a.jpg,1\nE:\\DCIM\\100\\b.jpg,3"
    with pytest.warns(UserWarning, match="no row for 1 photo: 101/b.jpg|no photo was found"):
        assert [photo.yaw_deg for photo in campaign_photos(campaign_with(tmp_path, text))[0]] == [
            1,
            2,
            None,
        ]


def test_coarse_digits_limit_the_accuracy(tmp_path):
    for one in FLOWN:
        write_photo(tmp_path / "photos" / one.name, {})
    rows = (
        f"{one.name},{one.latitude_deg:.5f},{one.longitude_deg:.5f},{one.height_m},0.01\n"
        for one in FLOWN
    )
    with pytest.warns(UserWarning, match="rounded to 1.1 m"):
        photos = campaign_photos(
            campaign_with(tmp_path, "file,lat,lon,alt,accuracy\n" + "".join(rows))
        )[0]
    assert photos[0].position_uncertainty_m == approx(1.11 / np.sqrt(12), abs=1e-3)


def test_inspect_says_how_the_log_was_read(tmp_path, cli):
    write_photo(tmp_path / "photos/a.jpg", PLAIN_GNSS | GIMBAL)
    campaign = campaign_with(
        tmp_path, f"image,lat,lon,alt HAE,hacc,pilot\na.jpg,{ROW},0.01,Jo", {"flight": None}
    )
    code, out, _ = cli("inspect", campaign.path)
    assert code == 0 and "Not used: pilot" in out and "heliostats.csv: 12 rows" in out
    assert "alt HAE height_m m above the ellipsoid" in " ".join(out.split())
    assert json.loads(cli("inspect", campaign.path, "--json")[1])[0]["height_m"] == 596
