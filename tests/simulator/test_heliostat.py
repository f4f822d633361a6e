from datetime import datetime

import numpy as np
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError
from skymetrology.files.sections.common import SimulationSection
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site
from skymetrology.plant.heliostat import heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.simulator.camera.sensor import radiance_image
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.scene import build_scene
from skymetrology.simulator.world.surface import facet_nodes

FEW_PHOTOS = {
    "heliostat.pattern.kind": "spiral",
    "heliostat.pattern.count": 2,
    "heliostat.pattern.tie_legs": "never",
    "flight.start": datetime(2027, 3, 15, 10),
}


@pytest.mark.parametrize("focal_length", [np.inf, 50.0])
def test_a_rendered_reflex_has_the_closed_forms_place_and_size(focal_length):
    mirror = heliostat_mirror(np.zeros((1, 2)), (2.0, 2.0), np.inf, focal_length, 0.0)
    field = Field(("a",), mirror, np.array([[0.0, 0, 5]]), heliostat_to_site([np.pi], [0.0]))
    errors = facet_nodes(mirror, 0.5).bent(np.array([[0.001, 0.0]]))[None]
    view = View(
        Camera(200, 200, 5000, 5000, 99.5, 99.5), np.array([0.0, -50, 5]), camera_to_site(0, 0)
    )
    night = np.array([0.0, 0, -1])
    light = light_at(night, *landscape(SimulationSection(), night, np.random.default_rng(0)))
    led = np.array([[0.3, 0, 0, 0.1, 0, 1, 0, 0]])
    red = radiance_image(build_scene(field, errors, 0.0), light, view, led)[..., 0] / 0.94
    red[red < 0.01] = 0
    magnification = 1 / (1 - 50 / (2 * focal_length))
    assert (red.sum(0) @ np.arange(200) / red.sum() - 99.5) / 100 == approx(
        (0.15 + 0.05) * magnification, abs=3e-4
    )
    assert np.sqrt(red.sum() / np.pi) / 100 == approx(0.05 * magnification, rel=0.01)


def test_the_same_seed_gives_the_same_files(tmp_path):
    campaign = varied("heliostat", tmp_path, FEW_PHOTOS)

    def files(name, seed):
        skymetrology.simulate(campaign, tmp_path / name, seed=seed)
        return {
            path.relative_to(tmp_path / name).as_posix(): path.read_bytes()
            for path in (tmp_path / name).rglob("*.*")
        }

    first, again, other = files("a", 5), files("b", 5), files("b", 6)
    assert first == again
    assert first["photos/SIM_0001.JPG"] != other["photos/SIM_0001.JPG"]
    assert (
        any(name.startswith("ortho/") for name in first) and b"stuck" not in first["campaign.toml"]
    )
    photo = skymetrology.inspect(tmp_path / "a/photos")[0]
    assert (photo["rtk"], photo["problems"], photo["time"][:15]) == ("fixed", [], "2027-03-15T09:0")


def test_a_measured_slope_map_becomes_the_mirror(tmp_path):
    whole = FEW_PHOTOS | {"simulation.missing_facets": 0}
    first = skymetrology.simulate(varied("heliostat", tmp_path, whole), tmp_path / "a")
    campaign = varied(
        "heliostat", tmp_path / "b", whole | {"heliostat.faults.slope_map": "../a/truth.nc"}
    )
    second = skymetrology.simulate(campaign, tmp_path / "b/flight", seed=1)
    xr.testing.assert_allclose(first["canting"], second["canting"], atol=0.02)
    assert float(np.abs(first["slope_x"] - second["slope_x"]).mean()) < 0.03


def test_a_real_campaign_is_never_overwritten(tmp_path):
    real = varied("heliostat", tmp_path / "real")
    for campaign in (real, varied("heliostat", tmp_path / "other")):
        with pytest.raises(InputError, match="Choose another folder"):
            skymetrology.simulate(campaign, tmp_path / "real")
