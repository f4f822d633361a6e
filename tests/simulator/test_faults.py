from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError
from skymetrology.drone.plan import Shot
from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.results import summary_of
from skymetrology.numeric import rms
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site, rotation, rotation_vector
from skymetrology.plant.heliostat import heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.simulator.camera.sensor import developed, radiance_image
from skymetrology.simulator.faults import CONTRAST_RANGE, SHARPENING_RANGE, flight_faults
from skymetrology.simulator.flight import NO_LEDS
from skymetrology.simulator.navigation import fly
from skymetrology.simulator.tracer.shading import REFLECTANCE, WHITE_ALBEDO
from skymetrology.simulator.world.as_built import MAST_RADIUS, as_drawn
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.scene import build_scene, swayed

MIRROR = heliostat_mirror(np.zeros((1, 2)), (2.0, 2.0), np.inf, np.inf, 0.0)
UPRIGHT = Field(("a",), MIRROR, np.array([[0.0, 0, 5]]), heliostat_to_site([np.pi], [0.0]))
LEVEL = Field(("a",), MIRROR, np.array([[0.0, 0, 2]]), np.eye(3)[None])
FLAT = np.zeros((1, 1, 5, 5, 3))
ABOVE = View(
    Camera(300, 300, 5000, 5000, 149.5, 149.5),
    np.array([0.0, 0, 52]),
    camera_to_site(0, -np.pi / 2),
)
START = datetime(2027, 3, 15, 10, tzinfo=UTC)
SHORT = {
    "heliostat.pattern": {"kind": "spiral", "count": 3, "distance_m": 75.0, "tie_legs": "never"}
}


def rendered(field, view, sky=1.0, shade=0.0, leds=NO_LEDS, **changes):
    """Under an even sky and over black ground."""
    tables = (
        np.full((2, 2, 3), sky, np.float32),
        1.0,
        np.zeros((2, 2, 3), np.float32),
        np.zeros(2, np.float32),
    )
    light = Light(np.array([0.0, 0, -1]), np.zeros(3), np.full(3, shade), *tables)
    scene = build_scene(field, FLAT, 0.0, built=replace(as_drawn(field), **changes))
    return radiance_image(scene, light, view, leds)[..., 0] / REFLECTANCE


def centroid(image):
    return (
        np.array([image.sum(axis) @ np.arange(image.shape[1 - axis]) for axis in (0, 1)])
        / image.sum()
    )


def along_a_line(count, step, seconds):
    return [
        (START + timedelta(seconds=n * seconds), Shot(np.array([n * step, 0, 50]), 0, -1, ""))
        for n in range(count)
    ]


def test_each_row_is_rendered_from_its_own_pose():
    camera = Camera(300, 300, 5000, 5000, 150, 140, (-0.1, 0, 0, 0, 0), readout=0.03)
    view = View(
        camera,
        np.array([0.9, 0.8, 52]),
        ABOVE.camera_to_site,
        np.array([6.0, -4, 1]),
        np.array([0.1, 0.2, 0]),
    )
    small = {"trim": 0.9, "seats": np.array([[[0.2, -0.3, 0.0]]])}
    point = np.array([0.2, -0.3, 2])
    assert centroid(rendered(LEVEL, view, **small)) == approx(view.project(point), abs=0.05)
    assert np.abs(view.project(point) - replace(view, spin=np.zeros(3)).project(point)).max() > 5


def test_the_leds_move_and_turn_with_the_camera():
    camera, led = Camera(200, 200, 5000, 5000, 99.5, 99.5, readout=0.03), np.array([0.3, 1.2, 0])
    view = View(
        camera,
        np.array([0, -50, 5.0]),
        camera_to_site(0, 0),
        np.array([8.0, 0, 0]),
        np.array([0, 1.0, 0]),
    )
    pixel = centroid(rendered(UPRIGHT, view, sky=0.0, leds=np.array([[*led, 0.1, 0, 1, 0, 0]])))
    lens, ray = view.rays(pixel)
    offset = rotation(camera.row_times(pixel) * view.spin) @ view.camera_to_site @ led
    assert (lens + ray * 100 / ray[1])[::2] == approx(
        (lens + offset)[::2], abs=0.002
    )  # a flat mirror unfolds the way


def test_scale_trim_and_seat_move_a_facets_edges():
    image = rendered(LEVEL, ABOVE, scale=0.02, trim=0.005, seats=np.array([[[0.03, -0.01, 0.5]]]))
    pixels_per_m = 5000 / 49.5
    assert np.sqrt(image.sum()) / pixels_per_m == approx(2.03, abs=0.001)
    assert (centroid(image) - 149.5) / pixels_per_m == approx([0.03, 0.01], abs=0.001)


def test_a_missing_facet_shows_the_foundation_and_a_dropping_or_a_mast_hides_the_mirror():
    slab = (
        rendered(LEVEL, ABOVE, shade=1.0, missing=np.array([[True]]), foundation=0.8)
        * REFLECTANCE
        / WHITE_ALBEDO
    )
    assert np.sqrt(slab.sum()) * 51.98 / 5000 == approx(1.6, abs=0.01)
    hidden = rendered(LEVEL, ABOVE) - rendered(
        LEVEL, ABOVE, droppings=np.array([[[0.5, 0.2, 0.1]]])
    )
    assert (hidden.sum(), *centroid(hidden)) == approx((np.pi * 100, 199.5, 129.5), rel=0.01)
    view = View(ABOVE.camera, np.array([0, -30, 42.0]), camera_to_site(0, -np.arctan(4 / 3)))
    hidden = rendered(LEVEL, view) - rendered(
        LEVEL, view, masts=np.array([[0, -6.0, 20, MAST_RADIUS]])
    )
    assert hidden[150].sum() == approx(2 * MAST_RADIUS * 5000 / 40, rel=0.02)


def test_wind_turns_a_heliostat_about_two_axes():
    many = LEVEL.select(np.zeros(500, int))
    scene = swayed(build_scene(many, FLAT.repeat(500, 0), 0.0), 3e-4, np.random.default_rng(0))
    assert rotation_vector(scene.object_to_site.astype(float)).std(0) == approx(
        [3e-4, 3e-4, 0], abs=3e-5
    )


@pytest.mark.parametrize("end", [0, 1])
def test_the_cameras_look_moves_an_edge_by_a_tenth_to_three_tenths_of_a_pixel(end):
    x = np.arange(21) - 10.0 + np.linspace(-0.5, 0.5, 40)[:, None]
    linear = np.repeat((0.03 + 0.2 * ndtr(x / 0.7))[..., None], 3, -1).astype(np.float32)
    seen = SRGB_TO_LINEAR[developed(linear, CONTRAST_RANGE[end], SHARPENING_RANGE[end])[..., 0]]
    shift = ((seen - seen[:, :1]) / (seen[:, -1:] - seen[:, :1]) - ndtr(x / 0.7)).sum(1).mean()
    assert 0.1 < abs(shift) < 0.3


@pytest.mark.parametrize("factor", [0.0, 1.0, 3.0])
def test_the_faults_are_as_large_as_the_campaign_claims_times_the_factor(tmp_path, factor):
    campaign = varied(
        "heliostat", tmp_path, {"simulation.fault_factor": factor, "camera.readout_s": 0.02}
    )
    drawn = [flight_faults(campaign, np.random.default_rng(seed)) for seed in range(400)]
    lens = np.array([one.camera.parameters for one in drawn]) - campaign.camera.build().parameters
    expected = [7.2, 7.2, 5, 5, 0.005, 0.005, 1e-4, 1e-4, 0, 0.002]
    assert np.sqrt((lens**2).mean(0)) == approx(factor * np.array(expected), rel=0.15)
    assert rms(np.array([one.frame_shift for one in drawn])) == approx(2.0 * factor, rel=0.1)
    assert rms(np.array([one.time_lag for one in drawn])) == approx(0.12 * factor, rel=0.1)


def test_a_drifted_lens_still_fills_its_picture(tmp_path):
    campaign = varied("heliostat", tmp_path, {"camera": None, "flight.aircraft": "dji-mavic-3e"})
    for seed in range(100):
        camera = flight_faults(campaign, np.random.default_rng(seed)).camera
        assert np.isfinite(camera.project(camera.rays(np.zeros(2)))).all()


def test_half_of_the_rtk_error_drifts_over_a_minute(tmp_path):
    flown = fly(
        varied("heliostat", tmp_path, {"simulation": {}}),
        along_a_line(6000, 0, 20),
        np.random.default_rng(0),
    )
    errors = np.array(
        [(one.recorded_position - one.view.position) / one.stated_error for one in flown]
    )
    errors -= errors.mean(0)
    covariances = [np.mean(errors[lag:] * errors[: len(errors) - lag]) for lag in (0, 3, 30)]
    assert covariances == approx([1.1, 0.5 / np.e, 0], abs=0.12) and covariances[1] > 0.14


@pytest.mark.parametrize(("step", "speed"), [(20.0, 5.0), (1.0, 0.5)])
def test_on_the_move_positions_lag_and_the_cameras_interval_limits_the_speed(tmp_path, step, speed):
    options = {"capture_speed_m_s": 5.0, "hover_error_m": 0.0, "gnss_error_m": 0.0}
    flown = fly(
        varied("heliostat", tmp_path, {"simulation": options}),
        along_a_line(5, step, 9),
        np.random.default_rng(1),
    )
    third, faults = flown[2], flown[2].faults
    assert (third.time - START).total_seconds() == approx(2 * step / speed)
    assert third.view.velocity == approx([speed, 0, 0]) and not third.view.spin.any()
    assert third.recorded_position - faults.frame_shift == approx(
        [2 * step - speed * faults.time_lag, 0, 50]
    )


def test_a_following_gimbal_turns_toward_the_next_photos_angles(tmp_path):
    options = {
        "capture_speed_m_s": 5.0,
        "gimbal_follows": True,
        "gimbal_error_deg": 0.0,
        "compass_error_deg": 0.0,
    }
    photos = [
        (t, s._replace(yaw=0.02 * n, pitch=0.01 * n - 1))
        for n, (t, s) in enumerate(along_a_line(3, 10, 9))
    ]
    _, middle, last = fly(
        varied("heliostat", tmp_path, {"simulation": options}), photos, np.random.default_rng(0)
    )
    assert rotation(2 * middle.view.spin) @ middle.view.camera_to_site == approx(
        last.view.camera_to_site, abs=3e-4
    )
    with pytest.raises(InputError, match="Give capture_speed_m_s too"):
        varied("heliostat", tmp_path / "other", {"simulation.gimbal_follows": True})


def test_the_photos_carry_what_the_truth_records_and_the_campaign_says_nothing(tmp_path):
    changes = SHORT | {"simulation": {"capture_speed_m_s": 3.0, "height_error_m": 47.0}}
    truth = skymetrology.simulate(
        varied("heliostat", tmp_path, changes), tmp_path / "flight", seed=2
    )
    faults, campaign = summary_of(truth)["faults"], skymetrology.load_campaign(tmp_path / "flight")
    photos = campaign_photos(campaign)[0]
    assert np.array([photo.velocity_m_s for photo in photos]) == approx(
        truth["camera_velocity"].values, abs=0.051
    )
    places = [(photo.latitude_deg, photo.longitude_deg, photo.height_m) for photo in photos]
    recorded = campaign.site.build().from_geodetic(np.array(places))
    assert recorded == approx(truth["recorded_position"].values, abs=0.001)
    late = truth["camera_position"].values - faults["time_lag_s"] * truth["camera_velocity"].values
    assert (
        recorded - faults["frame_shift_m"] == approx(late, abs=0.08)
        and faults["frame_shift_m"][2] > 40
    )
    assert (
        0.015 < faults["readout_s"] < 0.035
        and faults["lens"]["fx"] != campaign.camera.fx_px == 2400
    )
    assert "readout_s" not in campaign.camera.model_fields_set and len(faults["mast_tops_m"]) == 1

    (gone,) = faults["missing_facets"]
    assert truth["canting"].sel(heliostat=gone["id"], facet=gone["facet"]).isnull().all()
    assert truth["canting"].isnull().sum() == 2 and truth["normal"].notnull().all()
    assert float(truth["slope_x"].sel(heliostat=gone["id"]).isnull().mean()) == approx(
        0.25, abs=0.05
    )


def test_every_fault_can_be_switched_off(tmp_path):
    changes = SHORT | {"simulation": {"fault_factor": 0.0, "clutter": False, "missing_facets": 0}}
    campaign = varied("heliostat", tmp_path, changes)
    truth = skymetrology.simulate(campaign, tmp_path / "flight")
    faults = summary_of(truth)["faults"]
    assert list(faults.pop("lens").values()) == campaign.camera.build().parameters[:-1].tolist()
    assert not any(np.any(value) for value in faults.values())
    assert not truth["pivot_error"].any() and not truth["seat_error"].any()
    assert (truth["recorded_position"] == truth["camera_position"]).all()


def test_more_missing_facets_than_the_mirrors_can_spare_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"missing_facets is more than the 36 .* Reduce it"):
        skymetrology.simulate(
            varied("heliostat", tmp_path, {"simulation.missing_facets": 37}), tmp_path / "flight"
        )
