"""Taking a flight's photos or videos of a scene."""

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
from skymetrology.simulator.camera.jpeg import jpeg
from skymetrology.simulator.camera.mp4 import planes, subtitles, write_video
from skymetrology.simulator.camera.sensor import bloomed, developed, exposed, radiance_image
from skymetrology.simulator.filming import film
from skymetrology.simulator.navigation import LEAST_STATED_ERROR, Exposure, fly
from skymetrology.simulator.world.light import landscape, light_at
from skymetrology.simulator.world.scene import Scene, swayed, swaying

ORTHO_OBJECTS = (
    2  # per photo, those nearest to its middle; all would make a million files for a plant
)
ORTHO_FRAMES = 30  # of a video, one in so many frames gets them
NO_LEDS = np.zeros((0, 8))


def exposures_of(plan: FlightPlan, random: np.random.Generator) -> list[Exposure]:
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
    return [
        replace(one, home_up=up)
        for one, up in zip(fly(campaign, plan.photos, random), homes, strict=True)
    ]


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
    """Write every photo or video and, given ``truth_of``, ortho-images with the true poses.

    ``sunshine`` is the share of the direct light that each picture gets, by default all. For
    ``bloom``, see `sensor.bloomed`. Returns the campaign's keys that lead to them.
    """
    site = campaign.site.build()
    suns = site.sun([exposure.time for exposure in exposures])
    direct = np.ones(len(exposures)) if sunshine is None else sunshine
    sky, ground = landscape(
        campaign.simulation, suns[len(suns) // 2], np.random.default_rng([seed, 2])
    )
    truth = truth_of(exposures[0]) if truth_of else None
    grid, names = (_ortho_grid(exposures, truth), file_names(truth.ids)) if truth else (None, [])

    def rendered(exposure: Exposure) -> Array:
        random, faults = np.random.default_rng([seed, 3, exposure.number]), exposure.faults
        if exposure.clip:
            seconds = (exposure.time - exposures[0].time).total_seconds()
            scene = swaying(scene_of(exposure), faults.sway, seconds, [seed, 6])
        else:
            scene = swayed(scene_of(exposure), faults.sway, random)
        light = light_at(suns[exposure.number - 1], sky, ground, direct[exposure.number - 1])
        radiance = bloomed(radiance_image(scene, light, exposure.view, leds), bloom)
        smeared = exposure.number in campaign.simulation.blurred_photos
        pixels = developed(
            exposed(radiance, campaign.simulation, random, smeared),
            faults.contrast,
            faults.sharpening,
        )
        if truth_of and grid and not (exposure.clip and (exposure.number - 1) % ORTHO_FRAMES):
            for index, png in _orthos(pixels, exposure, truth_of(exposure), grid).items():
                output.write(f"ortho/{PHOTO_PREFIX}{exposure.number:04}-{names[index]}.png", png)
        return pixels

    def take(exposure: Exposure) -> None:
        output.write(
            f"photos/{PHOTO_PREFIX}{exposure.number:04}.JPG",
            jpeg(rendered(exposure), exposure, site),
        )

    keys: dict[str, Any] = {"photos": {"folder": "photos"}}
    if exposures[0].clip:
        frames = in_parallel(
            lambda one: (one, planes(rendered(one))), exposures, "Rendering frames"
        )
        _write_videos(campaign, frames, output)
        keys["photos.position_uncertainty_m"] = max(
            campaign.simulation.gnss_error_m, LEAST_STATED_ERROR
        )
        keys["site.timezone"] = campaign.site.timezone or "UTC"
    else:
        list(in_parallel(take, exposures, "Rendering photos"))
    return keys


def _write_videos(
    campaign: FlightCampaign, frames: Iterable[tuple[Exposure, Array]], output: Output
) -> None:
    for clip, own in groupby(frames, lambda frame: frame[0].clip):
        assert clip
        stem = f"photos/{PHOTO_PREFIX}{clip.number:04}"
        with output.file(f"{stem}.MP4") as path:
            write_video(path, clip, own)
        output.write(f"{stem}.SRT", "".join(subtitles(campaign, clip)))


def _ortho_grid(exposures: Sequence[Exposure], truth: Field) -> Grid:
    """One for all photos, so that their ortho-images can be compared. A cell is a typical pixel on a near mirror."""
    origins, camera = truth.origins, exposures[0].view.camera
    some = exposures[:: len(exposures) // 1000 + 1]
    distance = np.median([length(origins - exposure.view.position).min() for exposure in some])
    finest = np.sqrt(
        truth.mirror.size.prod() / (camera.width * camera.height)
    )  # no more cells than a photo has pixels
    return truth.mirror.grid(float(max(distance / camera.fx, finest)))


def _orthos(pixels: Array, exposure: Exposure, truth: Field, grid: Grid) -> dict[int, bytes]:
    view = exposure.view
    centres = view.project(truth.origins)
    off_centre = np.where(
        view.camera.contains(centres), length(centres - (view.camera.cx, view.camera.cy)), np.nan
    )
    images = {}
    for index in np.argsort(off_centre)[: min(ORTHO_OBJECTS, np.isfinite(off_centre).sum())]:
        one = truth.select(np.array([index]))
        own = one.mirror.grid(float(np.ptp(grid.x) / (len(grid.x) - 1))) if truth.makes else grid
        ortho = ortho_image(pixels, ortho_pixels(view, one, 0, own))
        images[index] = encoded(".png", ortho[::-1, :, ::-1])
    return images
