from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology.errors import InputError
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.readings.corrections import read_corrections
from skymetrology.files.sections.operating import OperatingSection
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.drives import facing_sun, sun_elevations
from skymetrology.plant.frames import camera_to_site, direction
from skymetrology.simulator.camera.sensor import bloomed, radiance_image
from skymetrology.simulator.flight import NO_LEDS
from skymetrology.simulator.tracer.shading import REFLECTANCE
from skymetrology.simulator.world.drives import stepping_drives, twist_shares
from skymetrology.simulator.world.glow import ANGLES, PLACES, neighbours_along, tube_glow
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.trough_plant import faulty_troughs

ZENITH = np.array([0.0, 0.0, 1.0])
DEGREES = np.degrees(ANGLES)
TINY = {  # too coarse to measure, but quick
    "camera": {
        "width_px": 160,
        "height_px": 120,
        "fx_px": 300.0,
        "fy_px": 300.0,
        "cx_px": 80.0,
        "cy_px": 60.0,
    },
    "trough.panels_along": 3,
    "trough.supports_y_m": [-2.65, 2.65],
    "trough.passes.photos": 10,
    "trough.evaluation.map_cell_m": 0.2,
}


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    return varied("trough-operating", tmp_path_factory.mktemp("operating"))


@pytest.fixture(scope="module")
def layout(campaign):
    return read_troughs(campaign)


def glow_of(layout, sun=ZENITH, pointing_error=0.0):
    field, neighbours = facing_sun(layout.field, sun), neighbours_along(layout.collectors)
    return tube_glow(layout.trough, field, neighbours, np.full(len(field), pointing_error), sun)


def test_a_focused_tube_is_lit_to_about_110_degrees_from_the_vertexs_side(layout):
    around = glow_of(layout)[0, PLACES // 2]
    assert around.max() == approx(1) and around == approx(around[::-1])
    assert around[np.abs(DEGREES) < 60].min() > 0.7
    assert 100 < np.abs(DEGREES[around > 0.05]).max() < 125
    assert around[np.abs(DEGREES) > 150].max() < 0.005


def test_a_collector_that_stands_too_high_lights_the_side_toward_minus_x(layout):
    around = glow_of(layout, pointing_error=8e-3)[0, PLACES // 2]
    assert np.interp(-100, DEGREES, around) > 5 * np.interp(100, DEGREES, around)
    assert glow_of(layout, pointing_error=np.radians(5)).max() < 1e-6


def test_a_sun_in_the_south_leaves_the_southern_end_of_a_collector_dark(layout):
    glow = glow_of(layout, sun=direction(np.pi, np.radians(45)))[:, :, len(ANGLES) // 2]
    southern, second = np.argsort(layout.collectors.from_drive[:4])[:2]
    from_end = np.linspace(0, 12.2, PLACES)
    assert glow[southern, from_end < 1.7].max() == 0  # the vertex's light travels f · tan 45°
    assert glow[second, from_end < 1.2].min() > 0.5  # its neighbour lights it
    assert glow[second, PLACES // 2] == approx(
        np.sqrt(0.5) * glow_of(layout)[0, PLACES // 2, len(ANGLES) // 2]
    )


def test_the_mirror_shows_the_glow_of_the_tubes_side_that_it_faces(campaign, layout):
    perfect = dict.fromkeys(
        ("tracking_mrad", "panel_tilt_mrad", "panel_curvature_mrad_m", "waviness_mrad"), 0.0
    )
    perfect |= dict.fromkeys(("absorber_offset_m", "absorber_sag_m", "dust"), 0.0)
    design = campaign.trough.model_copy(
        update={"faults": campaign.trough.faults.model_copy(update=perfect)}
    )
    field = layout.field.select(np.array([0]))
    scene = faulty_troughs(design, campaign.path, field, np.random.default_rng(0), 0.0).scene()
    glow = np.tile(4 + ANGLES, (1, PLACES, 1)).astype(np.float32)
    scene = scene._replace(absorber=scene.absorber._replace(glow=glow))
    black = np.zeros((2, 2, 3), np.float32)
    along_the_tube = np.array([0.0, 1.0, 0.0])  # so that it adds no light of its own
    light = Light(
        along_the_tube, np.ones(3), np.zeros(3), black, 1.0, black, np.zeros(2, np.float32)
    )
    camera = Camera(16, 16, 1e5, 1e5, 7.5, 7.5, (0.0,) * 5, 0.0)
    for x in (-2.4, -0.8, 1.2):
        view = View(
            camera, field.to_site(0, np.array([x, 0.3, 40.0])), camera_to_site(0.0, -np.pi / 2)
        )
        seen = radiance_image(scene, light, view, NO_LEDS)[..., 0].mean() / REFLECTANCE
        assert seen == approx(4 + 2 * np.arctan(x / (2 * 1.71)), abs=0.02)


def test_bloom_moves_a_saturated_edge_outward_and_keeps_the_light():
    image = np.full((4, 60, 3), 0.1, np.float32)
    image[:, 20:40] = 6.0
    spread = bloomed(image, 0.3)
    assert spread.sum() == approx(image.sum(), rel=1e-5)
    assert spread[0, 19, 0] > 0.6 and spread[0, 5, 0] == approx(0.1)
    assert bloomed(image / 6, 0.3) == approx(image / 6)


def test_drives_step_about_the_sun_and_not_together(campaign, layout):
    start = datetime(2027, 3, 15, 10, tzinfo=UTC)
    suns = campaign.site.build().sun([start + timedelta(seconds=second) for second in range(600)])
    options = OperatingSection(defocused=("C",))
    drives = stepping_drives(layout, options, [suns[0], suns[-1]], np.random.default_rng(0))
    read = np.degrees([drives.encoders(sun) for sun in suns])
    behind = np.degrees([sun_elevations(drives.leaders, sun) for sun in suns]) - read
    steps = np.diff(read, axis=0)
    assert steps[steps != 0] == approx(0.1, abs=0.016)
    assert (steps != 0).all(1).sum() < 3
    assert behind.mean(0) == approx([0, 0, 5], abs=0.005)
    assert behind.std(0) == approx(0.1 / np.sqrt(12), rel=0.2)


def test_twist_grows_from_the_drive_as_under_an_even_torque(layout):
    assert twist_shares(layout)[:4] == approx([15 / 16, 7 / 16, 7 / 16, 15 / 16], abs=0.01)


def test_only_recommended_corrections_are_applied(tmp_path):
    path = tmp_path / "collectors.csv"
    path.write_text("collector,correction_deg,recommended\nC,-0.2,True\nA,0.01,False\nB,,False\n")
    assert read_corrections(path, ("A", "B", "C", "D")) == approx(np.radians([0, 0, -0.2, 0]))
    with pytest.raises(InputError, match="no collector C"):
        read_corrections(path, ("A", "B"))
    path.write_text("collector,correction_deg,recommended\nA,0.1,perhaps\n")
    with pytest.raises(InputError, match="'perhaps' for A"):
        read_corrections(path, ("A",))
    path.write_text("collector,correction_deg,recommended\nA,0.1,\n")
    with pytest.raises(InputError, match="recommended is blank"):
        read_corrections(path, ("A",))


@pytest.mark.slow
def test_the_log_and_the_truth_agree_and_a_second_flight_finds_the_same_plant_corrected(tmp_path):
    first = skymetrology.simulate(
        varied("trough-operating", tmp_path / "first", TINY), tmp_path / "before", seed=3
    )
    written = skymetrology.load_campaign(tmp_path / "before")
    assert written.is_tracking and "offset_mrad" not in written.path.read_text()
    assert "elevation_deg" not in pd.read_csv(written.trough.layout)
    log = pd.read_csv(written.trough.drive_log)
    assert list(log) == ["time", "collector", "elevation_deg"]
    assert log["elevation_deg"].values == approx(log["elevation_deg"].round(2).values, abs=1e-9)
    logged = log.groupby("collector")["elevation_deg"].mean().values
    assert logged == approx(first["drive_elevation"].values, abs=0.3)
    assert (
        np.abs(first["pointing_error"] - first["tracking_deviation"]).max()
        < np.radians(0.058) * 1e3
    )
    offsets = first["collector_offset"].values
    assert first["tracking_deviation"].groupby("module_collector").mean().values == approx(offsets)

    table = pd.DataFrame(
        {"collector": first["collector"], "correction_deg": -np.degrees(offsets / 1e3)}
    )
    table.to_csv(tmp_path / "collectors.csv", index=False)
    again = {
        "trough.simulation.plant_seed": 3,
        "trough.simulation.corrections": str(tmp_path / "collectors.csv"),
        "flight.start": datetime(2027, 3, 16, 14, 30),
    }
    second = skymetrology.simulate(
        varied("trough-operating", tmp_path / "second", TINY | again), tmp_path / "after"
    )
    np.testing.assert_array_equal(second["sdx"], first["sdx"])
    assert second["drive_offset"].values == approx(first["drive_offset"].values - offsets)
    cosines = [np.cos(np.radians(one["drive_elevation"].values)) for one in (first, second)]
    twisted = first["unbalance_twist"].values * (cosines[1] - cosines[0])
    assert second["collector_offset"].values == approx(twisted * 11 / 16, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"trough.simulation.stowed": ["Z"]}, "stowed names Z"),
        ({"trough.simulation.cloud_photos": [5000, 6000]}, "cloud_photos starts at 5,000"),
        ({"trough.simulation.cloud_photos": [9, 2]}, "ends before it starts"),
        ({"trough.tracking": False}, "tracking = true"),
    ],
)
def test_a_rehearsal_that_cannot_be_built_says_why(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        skymetrology.simulate(
            varied("trough-operating", tmp_path, TINY | changes), tmp_path / "flight"
        )
