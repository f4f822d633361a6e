"""Plot a reflex's size against distance, ray traced and in closed form.

    python -m sim.studies.reflex_size [-o DIR]

A reflex is an LED's image in a mirror. It grows without bound at twice the focal length.
"""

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

FOCAL_LENGTH = 150.0  # metres, of the mirror
LED_RADIUS = 0.025  # metres
PIXEL = 0.005  # metres on the mirror
DISTANCES = np.array([50, 100, 150, 200, 250, 280, 290, 295, 305, 310, 320, 350, 400])


def mirror_at_night():
    """Return the scene of one upright mirror that faces south, and the night's light."""
    mirror = heliostat_mirror(np.zeros((1, 2)), (3.0, 3.0), np.inf, FOCAL_LENGTH, 0.0)
    field = Field(("mirror",), mirror, np.array([[0.0, 0, 5]]), heliostat_to_site([np.pi], [0.0]))
    no_faults = facet_nodes(mirror, 1.0).bent(np.zeros((1, 2)))
    sun = np.array([0.0, 0, -1])
    light = light_at(sun, *landscape(SimulationSection(), sun, np.random.default_rng(0)))
    return build_scene(field, no_faults[None], 0.0), light


def traced_diameter(scene, light, distance):
    """Return the metres across the reflex of a red LED at the lens, from its traced light."""
    focal_px = distance / PIXEL
    camera = Camera(width=600, height=600, fx=focal_px, fy=focal_px, cx=299.5, cy=299.5)
    view = View(camera, np.array([0.0, -distance, 5]), camera_to_site(0, 0))
    led = np.array([[0, 0, 0, LED_RADIUS, 0, 1, 0, 0]])
    red = radiance_image(scene, light, view, led)[..., 0]
    area_px = red[red > 0.01].sum() / REFLECTANCE
    return 2 * PIXEL * np.sqrt(area_px / np.pi)


def formula_diameter(distance):
    """Return the same diameter in closed form."""
    return 2 * reflex_radius(distance, FOCAL_LENGTH, LED_RADIUS)


if __name__ == "__main__":
    folder = output_folder(__doc__)
    scene, light = mirror_at_night()
    traced = [traced_diameter(scene, light, distance) for distance in DISTANCES]
    for distance, diameter in zip(DISTANCES, traced, strict=True):
        print(f"{distance} m: traced {diameter:.4f} m, formula {formula_diameter(distance):.4f} m")
    figure = new_figure(4, 7)
    axes = figure.subplots()
    along = np.linspace(20, 420, 400)
    axes.semilogy(along, formula_diameter(along), label="r / |1 − d/2f|")
    axes.semilogy(DISTANCES, traced, "o", label="ray traced")
    axes.set(xlabel="distance [m]", ylabel="reflex diameter on the mirror [m]", ylim=(0.02, 3))
    axes.legend()
    save(figure, folder / "reflex-size.png")
