"""A reflex's size against distance, ray traced and in closed form, on a mirror of 150 m focal length."""

import numpy as np

from sim.studies.study import output_folder, save
from skymetrology.files.sections.common import SimulationSection
from skymetrology.optics.reflection import reflex_radius
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site
from skymetrology.plant.heliostat import heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.reports.pictures import new_figure
from skymetrology.simulator.camera.sensor import radiance_image
from skymetrology.simulator.tracer.shading import REFLECTANCE
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.scene import build_scene
from skymetrology.simulator.world.surface import facet_nodes

FOCAL_LENGTH, LED_RADIUS, PIXEL = 150.0, 0.025, 0.005

if __name__ == "__main__":
    folder = output_folder(__doc__)
    mirror = heliostat_mirror(np.zeros((1, 2)), (3.0, 3.0), np.inf, FOCAL_LENGTH, 0.0)
    field = Field(("mirror",), mirror, np.array([[0.0, 0, 5]]), heliostat_to_site([np.pi], [0.0]))
    scene = build_scene(field, facet_nodes(mirror, 1.0).bent(np.zeros((1, 2)))[None], 0.0)
    night = np.array([0.0, 0, -1])
    light = light_at(night, *landscape(SimulationSection(), night, np.random.default_rng(0)))
    distances, traced = (
        np.array([50, 100, 150, 200, 250, 280, 290, 295, 305, 310, 320, 350, 400]),
        [],
    )
    for distance in distances:
        camera = Camera(600, 600, distance / PIXEL, distance / PIXEL, 299.5, 299.5)
        view = View(camera, np.array([0.0, -distance, 5]), camera_to_site(0, 0))
        red = radiance_image(scene, light, view, np.array([[0, 0, 0, LED_RADIUS, 0, 1, 0, 0]]))[
            ..., 0
        ]
        traced.append(2 * PIXEL * np.sqrt(red[red > 0.01].sum() / REFLECTANCE / np.pi))
        print(
            f"{distance} m: traced {traced[-1]:.4f} m, formula "
            f"{2 * reflex_radius(distance, FOCAL_LENGTH, LED_RADIUS):.4f} m"
        )
    figure, along = new_figure(4, 7), np.linspace(20, 420, 400)
    axes = figure.subplots()
    axes.semilogy(along, 2 * reflex_radius(along, FOCAL_LENGTH, LED_RADIUS), label="r / |1 − d/2f|")
    axes.semilogy(distances, traced, "o", label="ray traced")
    axes.set(xlabel="distance [m]", ylabel="reflex diameter on the mirror [m]", ylim=(0.02, 3))
    axes.legend()
    save(figure, folder / "reflex-size.png")
