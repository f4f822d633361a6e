"""Rendering a flight's photos or videos of a scene, and writing them as a drone would.

An *exposure* is one photo or frame, with its true and its recorded pose. An *ortho-image* is a
picture resampled onto one mirror's surface, so that each pixel is one cell of the mirror. An
*object* is a heliostat or a trough module.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.output import Output, file_names
from skymetrology.files.photos.images import encoded
from skymetrology.files.photos.metadata import PHOTO_PREFIX
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field, Grid
from skymetrology.plant.ortho import ortho_image, ortho_pixels
from skymetrology.progress import in_parallel
from skymetrology.simulator import streams
from skymetrology.simulator.camera.jpeg import jpeg
from skymetrology.simulator.camera.mp4 import planes, subtitles, write_video
from skymetrology.simulator.camera.sensor import bloomed, developed, exposed, radiance_image
from skymetrology.simulator.filming import film
from skymetrology.simulator.navigation import LEAST_STATED_ERROR, Exposure, fly
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.scene import Scene, swayed, swaying

# So many objects, those nearest to a photo's middle, get an ortho-image. Those of all objects would
# be a million files for a plant.
ORTHO_OBJECTS = 2
# In a video, one frame in so many gets ortho-images.
ORTHO_FRAMES = 30
# The ortho-images' cell size is judged from at most so many pictures.
_MOST_SAMPLED_PICTURES = 1000
# The `Drone.leds` of a drone that carries none.
NO_LEDS = np.zeros((0, 8))


def exposures_of(plan: FlightPlan, random: np.random.Generator) -> list[Exposure]:
    """Draw the true and the recorded pose of every photo or frame that the plan asks for."""
    campaign = plan.campaign
    capture = campaign.required_flight.capture
    if capture != "stops" and campaign.simulation.capture_speed_m_s:
        raise InputError(
            f'{campaign.path}: with [flight] capture = "{capture}" the plan sets the speed. Remove'
            " [simulation] capture_speed_m_s."
        )
    if capture != "video" and campaign.simulation.all_frames:
        raise InputError(
            f'{campaign.path}: [simulation] all_frames needs [flight] capture = "video". Remove it.'
        )
    if capture == "video":
        return film(plan, random)
    homes = [float(sortie.route[0, 2]) for sortie in plan.sorties for _ in sortie.photos]
    exposures = fly(campaign, plan.photos, random)
    return [replace(exposure, home_up=up) for exposure, up in zip(exposures, homes, strict=True)]


def photograph(
    campaign: FlightCampaign,
    exposures: Sequence[Exposure],
    truth_of: Callable[[Exposure], Field] | None,
    scene_of: Callable[[Exposure], Scene],
    output: Output,
    seed: int,
    leds: Array = NO_LEDS,
    *,
    sunshine: Array | None = None,
    bloom: float = 0.0,
) -> dict[str, Any]:
    """Render and write every photo or video, and return the campaign keys that lead to them.

    ``scene_of`` gives each exposure's scene, to which the wind's sway is added here. If
    ``truth_of`` gives each exposure's true field, ortho-images are written with the true poses.

    ``leds`` is as `Drone.leds`. ``sunshine`` (picture,) is the share of the direct light that each
    picture gets, by default all. For ``bloom``, see `sensor.bloomed`.
    """
    options = campaign.simulation
    site = campaign.site.build()
    suns = site.sun([exposure.time for exposure in exposures])
    direct_light = np.ones(len(exposures)) if sunshine is None else sunshine
    midway_sun = suns[len(suns) // 2]
    sky, ground = landscape(options, midway_sun, np.random.default_rng([seed, streams.LANDSCAPE]))
    write_orthos = _ortho_writer(exposures, truth_of, output) if truth_of else None

    def rendered(exposure: Exposure) -> Array:
        random = np.random.default_rng([seed, streams.PICTURE, exposure.number])
        faults = exposure.faults
        if exposure.clip:
            seconds = (exposure.time - exposures[0].time).total_seconds()
            scene = swaying(scene_of(exposure), faults.sway, seconds, [seed, streams.VIDEO_SWAY])
        else:
            scene = swayed(scene_of(exposure), faults.sway, random)
        index = exposure.number - 1
        light = light_at(suns[index], sky, ground, direct_light[index])
        image = bloomed(radiance_image(scene, light, exposure.view, leds), bloom)
        image = exposed(image, options, random, smeared=exposure.number in options.blurred_photos)
        pixels = developed(image, faults.contrast, faults.sharpening)
        if write_orthos and (not exposure.clip or index % ORTHO_FRAMES == 0):
            write_orthos(pixels, exposure)
        return pixels

    def write_photo(exposure: Exposure) -> None:
        name = f"photos/{PHOTO_PREFIX}{exposure.number:04}.JPG"
        output.write(name, jpeg(rendered(exposure), exposure, site))

    def video_frame(exposure: Exposure) -> tuple[Exposure, Array]:
        return exposure, planes(rendered(exposure))

    keys: dict[str, Any] = {"photos": {"folder": "photos"}}
    if exposures[0].clip:
        _write_videos(campaign, in_parallel(video_frame, exposures, "Rendering frames"), output)
        # Subtitles state neither an uncertainty nor a time zone.
        keys["photos.position_uncertainty_m"] = max(options.gnss_error_m, LEAST_STATED_ERROR)
        keys["site.timezone"] = campaign.site.timezone or "UTC"
    else:
        list(in_parallel(write_photo, exposures, "Rendering photos"))
    return keys


def _write_videos(
    campaign: FlightCampaign, frames: Iterable[tuple[Exposure, Array]], output: Output
) -> None:
    """Write an MP4 file and its subtitles for each clip. The frames come clip by clip."""
    for clip, clip_frames in groupby(frames, lambda frame: frame[0].clip):
        assert clip
        stem = f"photos/{PHOTO_PREFIX}{clip.number:04}"
        with output.file(f"{stem}.MP4") as path:
            write_video(path, clip, clip_frames)
        output.write(f"{stem}.SRT", "".join(subtitles(campaign, clip)))


def _ortho_writer(
    exposures: Sequence[Exposure], truth_of: Callable[[Exposure], Field], output: Output
) -> Callable[[Array, Exposure], None]:
    """Return a function that writes the ortho-images of one picture, given its pixels."""
    first_truth = truth_of(exposures[0])
    grid = _ortho_grid(exposures, first_truth)
    names = file_names(first_truth.ids)

    def write(pixels: Array, exposure: Exposure) -> None:
        for index, png in _orthos(pixels, exposure, truth_of(exposure), grid).items():
            output.write(f"ortho/{PHOTO_PREFIX}{exposure.number:04}-{names[index]}.png", png)

    return write


def _ortho_grid(exposures: Sequence[Exposure], truth: Field) -> Grid:
    """Return one grid for all ortho-images, so that they can be compared.

    A cell is a typical pixel on the nearest mirror, but there are no more cells than a photo has
    pixels.
    """
    origins = truth.origins
    camera = exposures[0].view.camera
    sampled = exposures[:: len(exposures) // _MOST_SAMPLED_PICTURES + 1]
    distance = np.median([length(origins - exposure.view.position).min() for exposure in sampled])
    finest_cell = np.sqrt(truth.mirror.size.prod() / (camera.width * camera.height))
    return truth.mirror.grid(float(max(distance / camera.fx, finest_cell)))


def _orthos(pixels: Array, exposure: Exposure, truth: Field, grid: Grid) -> dict[int, bytes]:
    """Return the PNG ortho-images of the objects nearest to the picture's middle, by index."""
    view = exposure.view
    centres = view.project(truth.origins)
    is_in_picture = view.camera.contains(centres)
    off_middle = np.where(is_in_picture, length(centres - (view.camera.cx, view.camera.cy)), np.nan)
    images = {}
    for index in np.argsort(off_middle)[: min(ORTHO_OBJECTS, is_in_picture.sum())]:
        alone = truth.select(np.array([index]))
        object_grid = grid
        if truth.makes:  # its design may differ, so it gets a grid with the same cell size
            object_grid = alone.mirror.grid(float(np.ptp(grid.x) / (len(grid.x) - 1)))
        ortho = ortho_image(pixels, ortho_pixels(view, alone, 0, object_grid))
        images[index] = encoded(".png", ortho[::-1, :, ::-1])  # with y up, and in OpenCV's BGR
    return images
