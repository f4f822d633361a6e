"""Exact outline samples of a small field, for testing the adjustment without photos."""

from dataclasses import replace

import numpy as np

from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, heliostat_to_site
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.outline import outline_of, project_outline

CAMERA = Camera(2000, 1500, 1800, 1810, 990, 760, (-0.1, 0.02, 3e-4, -2e-4, -0.01), readout=0.03)
MIRROR = heliostat_mirror(facet_grid(2, 2, (1.5, 1.2)), (1.48, 1.18), 60, np.inf, 0.2)
PIVOTS = np.pad(facet_grid(3, 3, (8, 8)), ((0, 0), (0, 1)))
FIELD = Field(tuple("abcdefghi"), MIRROR, PIVOTS, heliostat_to_site([np.pi] * 9, 0.9))


def views(camera=CAMERA):
    """Two legs in opposite directions."""
    places = [
        (east, north, up, way)
        for north, up, way in ((-30, 25, 1), (-12, 38, -1))
        for east in range(-20, 21, 8)
    ]
    return [
        View(
            camera,
            np.array(at, float),
            camera_to_site(*azimuth_elevation(-np.array(at))),
            np.array([5.0 * way, 0, 0]),
        )
        for *at, way in places
    ]


def registration(view, random, shift=(0, 0, 0), lag=0.0, noise_px=0.1, position_sigma=0.01):
    """What a photo from this true view gives, when its campaign has `CAMERA` and `FIELD`."""
    lines = project_outline(outline_of(MIRROR, 0.02, 15), FIELD, view, 0).lines
    pixels = lines.pixels + random.normal(0, noise_px, lines.pixels.shape)
    recorded = view.position + shift - lag * view.velocity + random.normal(0, position_sigma, 3)
    fix = Fix(replace(view, camera=CAMERA, position=recorded), np.full(3, 0.01))
    lines, everyone = (
        replace(lines, pixels=pixels, sigmas=np.full(len(lines), 0.1)),
        np.arange(len(FIELD)),
    )
    return Registration(
        fix, everyone, FIELD, view, FIELD, lines, np.zeros((len(FIELD), len(MIRROR), 2)), 1.0, 1.0
    )
