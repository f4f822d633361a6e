"""Rehearsing a beam check, in which heliostats send the sun onto a white target one by one.

Each heliostat's rays are traced onto the target, and a camera on the ground photographs the spot.
That camera drifts from frame to frame, as a real one does.

The *run sheet* is the plan's table, with a row for each heliostat: its time, its target and its
commanded angles. A beam's *centroid* is the centre of its light on the target.
"""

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
from skymetrology.simulator.heliostat import FaultyHeliostats, faulty_heliostats

# So many rays are traced from each heliostat.
RAYS = 300_000
# The direct normal irradiance in W/m², and the mirrors' reflectance.
DNI = 900.0
REFLECTANCE = 0.92
# The rays' spots are blurred by so many pixels, so that their noise does not show.
RAY_BLUR_PX = 3.0

# The frames' width and height, and the share of them that the target's longer side takes.
PICTURE_PX = np.array([900, 900])
TARGET_SHARE = 0.55
# The standard deviation by which perspective moves each corner of a target.
SKEW_PX = 12.0
# The standard deviations of each frame's shift and of its scale.
DRIFT_PX = 15.0
ZOOM = 0.03
# The standard deviation of the lens's blur.
BLUR_PX = 0.8
# The brightest pixel and its noise, as shares of white.
PEAK = 0.85
NOISE = 0.004
# The standard deviation of the daylight's relative change from the target's middle to its edge.
DAYLIGHT_SLOPE = 0.03
# The daylight also falls toward the frame's sides, by this times (share of the width)².
DAYLIGHT_CURVATURE = 0.1

# The albedos of the target's panels, of the seams between them, of its corner marks and of the
# wall.
PANEL_ALBEDO = 0.85
SEAM_ALBEDO = 0.7
MARK_ALBEDO = 0.12
WALL_ALBEDO = 0.35
# As shares of the target's half size: where a mark's legs begin along an edge, where they begin
# across it, and where the wall begins.
MARK_START = 0.8
MARK_INNER_EDGE = 0.94
WALL_START = 1.15
# The panels in half of the target's side, and half a seam's width as a share of a panel's.
PANELS_PER_HALF = 3.5
SEAM_HALF_WIDTH = 0.015

# The plant and each frame draw from separate streams of random numbers.
_PLANT_STREAM = 0
_FRAME_STREAM = 1


def simulate(plan: Plan[BeamPlan], output: Output, seed: int) -> xr.Dataset:
    """Write a frame for each row of the run sheet and the campaign, and return the truth.

    The truth is each beam's centroid (frame, enu) in metres, and each mirror's mean normal.
    """
    campaign = plan.campaign
    assert isinstance(campaign, BeamCampaign)
    options = campaign.beam
    sheet = {name: list(values) for name, values in plan.tables["run-sheet.csv"].items()}
    field = read_heliostats(campaign, oriented=False)
    field = field.select(np.flatnonzero(np.isin(field.ids, sheet["heliostat"])))
    commanded = heliostat_to_site(
        *np.radians([sheet["normal_azimuth_deg"], sheet["normal_elevation_deg"]])
    )

    random = np.random.default_rng([seed, _PLANT_STREAM])
    parts = faulty_heliostats(campaign, replace(field, object_to_site=commanded), random)
    mirrors = {name: (part, index) for part in parts for index, name in enumerate(part.field.ids)}
    clock_error = timedelta(seconds=random.normal(0, options.time_uncertainty_s))
    suns = campaign.site.build().sun([time + clock_error for time in sheet["time"]])
    targets = {
        listed.name: Target(
            listed.build().corners + random.normal(0, options.target_uncertainty_m, 3)
        )
        for listed in options.targets
    }
    usual_corners = {name: _corners_in_picture(target, random) for name, target in targets.items()}
    names = [f"{PHOTO_PREFIX}{number:04}" for number in range(1, len(field) + 1)]
    files = [f"frames/{name}.png" for name in names]

    def write_frame(frame: int) -> tuple[Array, Array, Array]:
        """Return the frame's true centroid and normal, and the pixels of the target's corners."""
        frame_random = np.random.default_rng([seed, _FRAME_STREAM, frame])
        target_name = sheet["target"][frame]
        target = targets[target_name]
        part, index = mirrors[field.ids[frame]]
        places, powers = _traced(part, index, suns[frame], target, frame_random)
        zoom = frame_random.normal(1, ZOOM)
        middle = frame_random.normal(PICTURE_PX / 2, DRIFT_PX)
        corners = (usual_corners[target_name] - PICTURE_PX / 2) * zoom + middle
        png = _photo(target, corners, places, powers / options.ambient_w_m2, frame_random)
        output.write(files[frame], png)
        centroid = target.to_site(np.average(places, axis=0, weights=powers))
        return centroid, _mean_normal(part, index), corners

    by_frame = in_parallel(write_frame, range(len(field)), "Rendering frames")
    centroids, normals, corners = map(np.array, zip(*by_frame, strict=True))
    output.write_csv("frames.csv", sheet | {"file": files})

    # Each target's first frame is its reference, in which a user would mark the corners.
    described_targets = []
    for listed in options.targets:
        if listed.name in sheet["target"]:
            first = sheet["target"].index(listed.name)
            description = {
                "name": listed.name,
                "corners_m": listed.corners_m,
                "reference": files[first],
                "corners_px": corners[first].round(1).tolist(),
            }
            described_targets.append(description)
    changes = {
        "beam.frames": "frames.csv",
        "beam.targets": described_targets,
        "beam.response": None,
    }
    write_simulated(campaign, output, changes, hidden=("heliostat.faults",))

    centroid = variable("frame enu", centroids, "m", "of the beam, in the site frame")
    variables = {"centroid": centroid} | normal_variables(normals, commanded[:, :, 2])
    frames = list(zip(names, sheet["target"], field.ids, sheet["time"], strict=True))
    return result_dataset("beam", variables, frame_coordinates(frames), {"seed": seed})


def _corners_in_picture(target: Target, random: np.random.Generator) -> Array:
    """Draw the pixels (4, 2) at which a camera in the field sees the target's corners."""
    pixels_per_metre = TARGET_SHARE * PICTURE_PX.min() / 2 / target.half_size.max()
    square_on = PICTURE_PX / 2 + pixels_per_metre * target.outline * (1, -1)
    return np.asarray(random.normal(square_on, SKEW_PX))


def _traced(
    part: FaultyHeliostats, index: int, sun: Array, target: Target, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return where rays from one heliostat meet the target (ray, xy), and each ray's watts."""
    mirror = part.field.mirror_of(index)

    # Each ray leaves a random place of a random facet, with the slope error of the nearest node.
    facets = random.integers(len(mirror), size=RAYS)
    shares = random.random((RAYS, 2))
    xy = mirror.centres[facets, :2] + (2 * shares - 1) * mirror.half_sizes[facets]
    column, row = (shares * (part.nodes.count - 1)).round().astype(int).T
    slopes = mirror.slopes(xy, facets) + part.errors[index, facets, row, column, :2]
    normals = rotated(part.field.object_to_site[index], normal_from_slopes(slopes))
    starts = part.field.to_site(index, mirror.surface(xy, facets))

    # Each ray comes from a random place of the sun's disc, which is drawn as a complex number. The
    # square root spreads the places evenly over the disc's area.
    on_disc = (
        np.sqrt(random.random(RAYS)) * np.exp(2j * np.pi * random.random(RAYS)) * SUN_HALF_ANGLE
    )
    across = unit(np.cross(sun, (0.0, 0.0, 1.0)))
    to_sun = unit(
        sun + np.outer(on_disc.real, across) + np.outer(on_disc.imag, np.cross(sun, across))
    )

    powers = DNI * REFLECTANCE * mirror.areas.sum() / RAYS * dot(to_sun, normals)
    return target.hits(starts, reflect(to_sun, normals)), powers


def _mean_normal(part: FaultyHeliostats, index: int) -> Array:
    """Return the unit mean of one heliostat's true facet normals, in the site frame."""
    tilts = part.nodes.facet_means(part.errors[index])[:, :2] + part.field.mirror_of(index).tilts
    return rotated(part.field.object_to_site[index], unit(normal_from_slopes(tilts).mean(0)))


def _photo(
    target: Target, corners: Array, places: Array, areas: Array, random: np.random.Generator
) -> bytes:
    """Return the PNG file of the target with a beam on it, in sRGB grey.

    ``corners`` are the pixels of the target's corners, and the rays meet it at ``places`` (ray,
    xy). ``areas`` are the rays' powers over the daylight's irradiance, and so in square metres.
    """
    columns, rows = np.meshgrid(np.arange(PICTURE_PX[0]), np.arange(PICTURE_PX[1]))
    xy = mapped(homography(corners, target.outline), columns, rows)

    # The beam over the daylight is the rays' areas in each pixel, over that pixel's area.
    ray_pixels = mapped(homography(target.outline, corners), *places.T)
    edges = [np.arange(count + 1) - 0.5 for count in PICTURE_PX[::-1]]
    in_pixels, _, _ = np.histogram2d(ray_pixels[:, 1], ray_pixels[:, 0], edges, weights=areas)
    across = np.gradient(xy, axis=1)
    down = np.gradient(xy, axis=0)
    pixel_areas = np.abs(across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0])
    beam = cv2.GaussianBlur(in_pixels, (0, 0), RAY_BLUR_PX) / pixel_areas

    slope = xy @ random.normal(0, DAYLIGHT_SLOPE, 2) / target.half_size.max()
    daylight = 1 + slope - DAYLIGHT_CURVATURE * (columns / PICTURE_PX[0] - 0.5) ** 2
    light = cv2.GaussianBlur(_albedo(xy / target.half_size) * (daylight + beam), (0, 0), BLUR_PX)
    light = random.normal(PEAK * light / light.max(), NOISE * np.sqrt(light / light.max()))
    levels = np.interp(light, SRGB_TO_LINEAR, np.arange(256))
    return encoded(".png", levels.round().astype(np.uint8))


def _albedo(shares: Array) -> Array:
    """Return the albedo at places (..., xy), given as shares of the target's half size.

    The target is of white panels with seams, has a dark L in each corner, and hangs on a grey wall.
    """
    nearer = np.abs(shares).min(-1)
    further = np.abs(shares).max(-1)
    on_mark = (nearer > MARK_START) & (further > MARK_INNER_EDGE) & (further < 1)
    on_wall = further > WALL_START
    on_seam = (np.abs(shares * PANELS_PER_HALF % 1 - 0.5) < SEAM_HALF_WIDTH).any(-1)
    return np.select(
        [on_mark, on_wall, on_seam], [MARK_ALBEDO, WALL_ALBEDO, SEAM_ALBEDO], PANEL_ALBEDO
    )
