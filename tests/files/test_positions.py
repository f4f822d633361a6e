"""From a logged antenna to the lens."""

import numpy as np
import pytest
from PIL import Image
from pytest import approx

from sim.rehearsal import varied
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.metadata import read_metadata
from skymetrology.files.photos.positions import recorded_position

ARM_HEADING_EAST = (0.2, -0.1, -0.3)


def logged_photo(folder, columns, tags=None):
    """Return a photo whose log puts the antenna 50 m above the origin, its lever arm and sigma."""
    changes = {
        "camera.lever_arm_m": [0.2, 0.1, 0.3],
        "photos.folder": "photos",
        "photos.log": "log.csv",
    }
    campaign = varied("heliostat", folder, changes)
    site = campaign.site
    row = {
        "file": "a.jpg",
        "lat": site.latitude_deg,
        "lon": site.longitude_deg,
        "height_m": site.height_m + 50,
    }
    row |= {"position_uncertainty_m": 0.01} | columns
    (folder / "log.csv").write_text(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    (folder / "photos").mkdir()
    xmp = " ".join(f'drone-dji:{key}="{value}"' for key, value in (tags or {}).items())
    Image.new("RGB", (8, 8)).save(folder / "photos/a.jpg", xmp=xmp.encode())
    (photo,), _ = campaign_photos(campaign)
    position, sigma = recorded_position(photo, campaign)
    return photo, position - (0, 0, 50), sigma


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("attitude", "arm"),
    [
        ((90, 0, 0), ARM_HEADING_EAST),
        ((0, -30, 0), (0.1, 0.0232, -0.3598)),
        ((0, 0, 30), (-0.0634, 0.2, -0.3098)),
    ],
)
@pytest.mark.parametrize("source", ["photo", "log"])
def test_the_lever_arm_turns_with_the_aircraft_and_not_with_the_gimbal(
    tmp_path, attitude, arm, source
):
    angles = dict(zip(("Yaw", "Pitch", "Roll"), attitude, strict=True))
    columns = {
        f"aircraft_{name.lower()}_deg": angle for name, angle in angles.items() if source == "log"
    }
    tags = {
        f"Flight{name}Degree": angle if source == "photo" else 7 for name, angle in angles.items()
    }
    _, found, sigma = logged_photo(
        tmp_path, columns | {"yaw_deg": 200, "pitch_deg": -90, "roll_deg": 180}, tags
    )
    assert found == approx(arm, abs=1e-4) and sigma == approx((0.01, 0.01, 0.02))


@pytest.mark.parametrize(
    "gimbal",
    [
        (90, -90, 0),
        (-90, -90, 180),
        (-90, -89.9, -180),
        (90, -40, 0),
        (-90, -140, 180),
        (90, -30, 90),
    ],
)
def test_without_the_aircrafts_attitude_the_nose_follows_the_view_and_the_user_is_told(
    tmp_path, gimbal
):
    with pytest.warns(UserWarning, match="For 1 photo the aircraft's attitude.*aircraft_yaw_deg"):
        _, arm, sigma = logged_photo(
            tmp_path, dict(zip(("yaw_deg", "pitch_deg", "roll_deg"), gimbal, strict=True))
        )
    assert arm == approx(ARM_HEADING_EAST, abs=1e-4) and sigma == approx(
        (0.039, 0.039, 0.042), abs=1e-3
    )


def test_without_any_heading_the_level_part_of_the_arm_becomes_uncertainty(tmp_path):
    with pytest.warns(UserWarning, match="attitude is not fully known"):
        _, arm, sigma = logged_photo(tmp_path, {})
    assert arm == approx((0, 0, -0.3), abs=1e-4) and np.hypot(*sigma[:2]) > np.hypot(0.2, 0.1)


@pytest.mark.filterwarnings("ignore:.*attitude")
def test_a_photo_log_leaves_the_velocity(tmp_path):
    photo = logged_photo(tmp_path, {}, {"FlightXSpeed": 1, "FlightYSpeed": 2, "FlightZSpeed": 3})[0]
    assert photo.velocity_m_s == (2, 1, -3)


def test_a_real_photo_gives_the_aircrafts_attitude(reference):
    photo = read_metadata(reference / "real/photos/M3E_juelich.jpeg", "")
    assert (photo.aircraft_yaw_deg, photo.aircraft_pitch_deg, photo.aircraft_roll_deg) == (
        -179.4,
        0.6,
        -7.5,
    )
