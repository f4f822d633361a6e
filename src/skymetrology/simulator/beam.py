"""Rehearsing a beam check: each heliostat's rays traced onto the target, and a fixed camera that drifts."""

from dataclasses import replace
from datetime import timedelta

import cv2
import numpy as np
import xarray as xr

from skymetrology.drone.plan import Plan
from skymetrology.files.campaign import BeamCampaign
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.output import Output
from skymetrology.files.photos.images import SRGB_TO_LINEAR, encoded
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.files.results import result_dataset, variable
from skymetrology.findings.beam import BeamPlan, frame_coordinates, normal_variables
from skymetrology.numeric import Array, dot, unit
from skymetrology.optics.reflection import reflect
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.plant.frames import heliostat_to_site, normal_from_slopes, rotated
from skymetrology.plant.ortho import homography, mapped
from skymetrology.plant.target import Target
from skymetrology.progress import in_parallel
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.heliostat import Faulty, faulty_heliostats

RAYS, DNI, REFLECTANCE = 300_000, 900.0, 0.92
PICTURE, TARGET_SHARE = (
    np.array([900, 900]),
    0.55,
)  # pixels, and how much of them the target's longer side takes
DRIFT_PX, ZOOM, SKEW_PX = (
    15.0,
    0.03,
    12.0,
)  # standard deviations; the last is each corner's, by the perspective
PEAK, NOISE = 0.85, 0.004  # of white


def simulate(plan: Plan[BeamPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, sheet = (
        plan.campaign,
        {name: list(values) for name, values in plan.tables["run-sheet.csv"].items()},
    )
    assert isinstance(campaign, BeamCampaign)
    random, options, field = (
        np.random.default_rng([seed, 0]),
        campaign.beam,
        read_heliostats(campaign, oriented=False),
    )
    field = field.select(np.flatnonzero(np.isin(field.ids, sheet["heliostat"])))
    commanded = heliostat_to_site(
        *np.radians([sheet["normal_azimuth_deg"], sheet["normal_elevation_deg"]])
    )
    parts = faulty_heliostats(campaign, replace(field, object_to_site=commanded), random)
    mirrors = {name: (part, index) for part in parts for index, name in enumerate(part.field.ids)}
    late = timedelta(seconds=random.normal(0, options.time_uncertainty_s))
    suns = campaign.site.build().sun([time + late for time in sheet["time"]])
    targets = {
        one.name: Target(one.build().corners + random.normal(0, options.target_uncertainty_m, 3))
        for one in options.targets
    }
    views = {name: _view(target, random) for name, target in targets.items()}
    names = [f"{PHOTO_PREFIX}{number:04}" for number in range(1, len(field) + 1)]

    def take(n: int) -> tuple[Array, Array, Array]:
        own, target = np.random.default_rng([seed, 1, n]), targets[sheet["target"][n]]
        places, powers, normal = _traced(*mirrors[field.ids[n]], suns[n], target, own)
        corners = (views[sheet["target"][n]] - PICTURE / 2) * own.normal(1, ZOOM) + own.normal(
            PICTURE / 2, DRIFT_PX
        )
        output.write(
            f"frames/{names[n]}.png",
            _photo(target, corners, places, powers / options.ambient_w_m2, own),
        )
        return target.to_site(np.average(places, 0, powers)), normal, corners

    centroids, normals, corners = map(
        np.array, zip(*in_parallel(take, range(len(field)), "Rendering frames"), strict=True)
    )
    files = [f"frames/{name}.png" for name in names]
    output.write_csv("frames.csv", sheet | {"file": files})
    firsts = {name: sheet["target"].index(name) for name in sheet["target"]}
    described = [
        {
            "name": one.name,
            "corners_m": one.corners_m,
            "reference": files[n],
            "corners_px": corners[n].round(1).tolist(),
        }
        for one in options.targets
        if (n := firsts.get(one.name)) is not None
    ]
    changes = {"beam.frames": "frames.csv", "beam.targets": described, "beam.response": None}
    write_simulated(campaign, output, changes, hidden=("heliostat.faults",))
    variables = {
        "centroid": variable("frame enu", centroids, "m", "of the beam, in the site frame")
    }
    about = frame_coordinates(
        list(zip(names, sheet["target"], field.ids, sheet["time"], strict=True))
    )
    return result_dataset(
        "beam", variables | normal_variables(normals, commanded[:, :, 2]), about, {"seed": seed}
    )


def _view(target: Target, random: np.random.Generator) -> Array:
    scale = TARGET_SHARE * PICTURE.min() / 2 / target.half_size.max()
    return np.asarray(random.normal(PICTURE / 2 + scale * target.outline * (1, -1), SKEW_PX))


def _traced(
    part: Faulty, index: int, sun: Array, target: Target, random: np.random.Generator
) -> tuple[Array, ...]:
    """Where rays meet the target, their watts, and the mirror's mean normal."""
    mirror, axes = part.field.own_mirror(index), part.field.object_to_site[index]
    facets, shares = random.integers(len(mirror), size=RAYS), random.random((RAYS, 2))
    xy = mirror.centres[facets, :2] + (2 * shares - 1) * mirror.half_sizes[facets]
    column, row = (shares * (part.nodes.count - 1)).round().astype(int).T
    normals = rotated(
        axes,
        normal_from_slopes(mirror.slopes(xy, facets) + part.errors[index, facets, row, column, :2]),
    )
    disc = np.sqrt(random.random(RAYS)) * np.exp(2j * np.pi * random.random(RAYS)) * SUN_HALF_ANGLE
    across = unit(np.cross(sun, (0.0, 0.0, 1.0)))
    suns = unit(sun + np.outer(disc.real, across) + np.outer(disc.imag, np.cross(sun, across)))
    places = target.hits(
        part.field.to_site(index, mirror.surface(xy, facets)), reflect(suns, normals)
    )
    tilt = part.nodes.facet_means(part.errors[index])[:, :2] + mirror.tilts
    mean = rotated(axes, unit(normal_from_slopes(tilt).mean(0)))
    return places, DNI * REFLECTANCE * mirror.areas.sum() / RAYS * dot(suns, normals), mean


def _photo(
    target: Target, corners: Array, places: Array, areas: Array, random: np.random.Generator
) -> bytes:
    """``areas`` are the rays' powers, as the square metres on which as much daylight falls."""
    columns, rows = np.meshgrid(*map(np.arange, PICTURE))
    xy = mapped(homography(corners, target.outline), columns, rows)
    pixels = mapped(homography(target.outline, corners), *places.T)
    beam = np.histogram2d(
        pixels[:, 1], pixels[:, 0], [np.arange(n + 1) - 0.5 for n in PICTURE[::-1]], weights=areas
    )[0]
    across, down = np.gradient(xy, axis=1), np.gradient(xy, axis=0)
    beam = cv2.GaussianBlur(beam, (0, 0), 3.0) / np.abs(
        across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]
    )
    daylight = (
        1
        + xy @ random.normal(0, 0.03, 2) / target.half_size.max()
        - 0.1 * (columns / PICTURE[0] - 0.5) ** 2
    )
    light = cv2.GaussianBlur(_paint(xy / target.half_size) * (daylight + beam), (0, 0), 0.8)
    light = random.normal(PEAK * light / light.max(), NOISE * np.sqrt(light / light.max()))
    return encoded(
        ".png", np.interp(light, SRGB_TO_LINEAR, np.arange(256)).round().astype(np.uint8)
    )


def _paint(shares: Array) -> Array:
    """White panels with seams and a dark angle in each corner, on a grey wall. ``shares`` are of the half size."""
    out = np.abs(shares)
    angles = (out.min(-1) > 0.8) & (out.max(-1) > 0.94) & (out.max(-1) < 1)
    seams = (np.abs(shares * 3.5 % 1 - 0.5) < 0.015).any(-1)
    return np.select([angles, out.max(-1) > 1.15, seams], [0.12, 0.35, 0.7], 0.85)
