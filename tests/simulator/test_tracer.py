import numba
import numpy as np
import pytest
from pytest import approx
from scipy.ndimage import map_coordinates

from skymetrology.files.sections.common import SimulationSection
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site
from skymetrology.plant.heliostat import heliostat_mirror, regular_field
from skymetrology.plant.mirror import Field
from skymetrology.simulator.camera.sensor import exposed, radiance_image
from skymetrology.simulator.flight import NO_LEDS
from skymetrology.simulator.tracer.lanes import LANES, gather, lane_numbers
from skymetrology.simulator.tracer.shading import REFLECTANCE
from skymetrology.simulator.tracer.vectors import value_at, vector_at
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.scene import build_scene
from skymetrology.simulator.world.surface import facet_nodes

MIRROR = heliostat_mirror(np.zeros((1, 2)), (2.0, 2.0), np.inf, np.inf, 0.0)
NO_ERRORS = np.zeros((1, *facet_nodes(MIRROR, 1.0).xy.shape[:3], 3))


def plain_light(sun, sunlight, sky, phase=(0.0, 0.0)):
    """An even sky over black ground, and no light in the shade."""
    even, black = np.full((2, 2, 3), sky, np.float32), np.zeros((2, 2, 3), np.float32)
    return Light(
        np.array(sun, float), np.full(3, sunlight), np.zeros(3), even, 1.0, black, np.float32(phase)
    )


@numba.njit
def looked_up(vectors, values, columns, rows, places):
    column, row = gather(columns, lane_numbers()), gather(rows, lane_numbers())
    found = (
        *vector_at(vectors, column, row),
        value_at(values, column, row),
        gather(values, gather(places, lane_numbers())),
    )
    table = np.empty((5, LANES))
    for number, lanes in enumerate(found):
        for lane in range(LANES):
            table[number, lane] = lanes[lane]
    return table


def test_tables_are_interpolated_to_their_corners_and_never_left():
    random = np.random.default_rng(0)
    layers, (rows, columns) = (
        random.random((4, 5, 7), np.float32),
        random.random((2, LANES), np.float32) * np.float32([[4], [6]]),
    )
    rows[:4], columns[:4] = (0, 0, 4, 4), (0, 6, 0, 6)
    places = np.float32([np.nan, -np.inf, np.inf, -1, 35, 1e12, *range(25, 35)])
    found = looked_up(np.dstack(layers[:3]).copy(), layers[3], columns, rows, places)
    assert found[:4] == approx(
        np.array([map_coordinates(one, [rows, columns], order=1) for one in layers]), abs=1e-6
    )
    assert found[4].tolist() == layers[3].ravel()[[0, 0, 34, 0, 34, 34, *range(25, 35)]].tolist()


@pytest.mark.parametrize(
    ("depth", "sun_deg"), [(0.01, 20.0), (0.1, 40.1), (0.1, 70.0), (1.0, 43.0), (1.0, 75.0)]
)
def test_dust_is_as_bright_as_single_scattering_makes_it(depth, sun_deg):
    """A level mirror seen from 40° south of its normal, with the sun in the east."""
    tilt, incidence = np.radians([40.0, sun_deg])
    sun, leaving = (
        np.array([np.sin(incidence), 0, np.cos(incidence)]),
        np.array([0, np.sin(tilt), np.cos(tilt)]),
    )
    arriving, angles = leaving * (1, 1, -1), np.linspace(0, np.pi, 20001)
    field = Field(("a",), MIRROR, np.array([[0.0, 0, 2]]), np.eye(3)[None])
    scene = build_scene(field, NO_ERRORS, 0.0, dust=np.full(NO_ERRORS.shape[:4], depth))
    view = View(
        Camera(5, 5, 1e5, 1e5, 2, 2),
        field.pivots[0] - 30 * arriving,
        camera_to_site(0, tilt - np.pi / 2),
    )
    seen = radiance_image(scene, plain_light(sun, 1.0, 0.01, np.exp(-angles)), view, NO_LEDS)

    mu_sun, mu_camera = sun[2], leaving[2]
    tau_sun, tau_camera = np.exp(-depth / mu_sun), np.exp(-depth / mu_camera)
    forward = REFLECTANCE * (tau_sun**2 - tau_camera**2) * mu_sun / (mu_sun - mu_camera)
    both = tau_sun * tau_camera
    backward = (1 + REFLECTANCE**2 * both) * (1 - both) * mu_sun / (mu_sun + mu_camera)
    dust = np.pi * (
        np.exp(-np.arccos(sun @ leaving)) * forward + np.exp(-np.arccos(sun @ arriving)) * backward
    )
    sky = 0.01 * REFLECTANCE * (0.5 + 0.5 * tau_camera**2)
    assert seen[2, 2] == approx(dust + sky, rel=3e-4)


@pytest.mark.parametrize(
    ("yaw", "pitch", "away"),
    [(0.3, -0.5, 0.0), (2.2, -0.15, 0.0), (4.7, -1.5, 0.0), (0.3, -0.5, 1e5)],
)
def test_every_mirror_of_a_field_is_found_from_any_side_and_at_any_place(yaw, pitch, away):
    """Level mirrors at one height show the sky wherever plain geometry says that a ray hits one."""
    pivots = np.column_stack([regular_field(12, 12, 3.7, 4.3, True) + away, np.full(144, 2.0)])
    field = Field(
        tuple(map(str, range(144))),
        MIRROR,
        pivots,
        heliostat_to_site(np.arange(144.0), np.full(144, np.pi / 2)),
    )
    turn = camera_to_site(yaw, pitch)
    view = View(
        Camera(161, 119, 300, 300, 80, 59), np.array([away, away, 2]) - 45 * turn[:, 2], turn
    )
    scene = build_scene(field, NO_ERRORS.repeat(144, 0), 0.0)
    seen = (
        radiance_image(scene, plain_light((0, 0, -1), 0.0, 1.0), view, NO_LEDS)[..., 0]
        / REFLECTANCE
    )

    def expected(shift):
        rays = (
            view.camera.rays(np.stack(np.meshgrid(np.arange(161.0), np.arange(119.0)), -1) + shift)
            @ turn.T
        )
        points = view.position + rays * (2 - view.position[2]) / rays[..., 2:]
        on = [np.abs(field.to_object(index, points)[..., :2]).max(-1) < 1 for index in range(144)]
        return np.where(rays[..., 2] < 0, np.any(on, 0), 1 / REFLECTANCE)

    share = np.mean([expected(np.array(shift) / 3 - 1 / 3) for shift in np.ndindex(3, 3)], 0)
    assert np.abs(seen - share).mean() < 0.02 and seen.mean() == approx(share.mean(), rel=0.01)


def test_the_sun_has_its_size():
    scene = build_scene(
        Field(("a",), MIRROR, np.array([[0.0, -9, 2]]), np.eye(3)[None]), NO_ERRORS, 0.0
    )
    turn = camera_to_site(0.0, 0.7)
    view = View(Camera(120, 120, 1e4, 1e4, 59.5, 59.5), np.array([0.0, 0, 9]), turn)
    seen = radiance_image(scene, plain_light(turn[:, 2], 1.0, 0.0), view, NO_LEDS)[..., 0]
    assert np.sqrt((seen > 0).sum() / np.pi) / 1e4 == approx(SUN_HALF_ANGLE, rel=0.005)


def test_noise_is_normal_independent_and_as_large_as_asked():
    options = SimulationSection(noise=0.01, vignetting=0.0)
    image = exposed(
        np.full((300, 301, 3), 0.24, np.float32), options, np.random.default_rng(0), smeared=False
    )
    noise = (image.ravel() - 0.24) / (0.01 * np.sqrt(0.24 + 0.01))
    assert (noise.mean(), noise.std(), np.mean(noise**4) / 3) == approx((0, 1, 1), abs=0.015)
    assert max(abs(np.mean(noise[lag:] * noise[:-lag])) for lag in (1, 2, 3, 4, 903)) < 0.01
