"""Flying a plan over a scene, and writing what comes of it as a campaign."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tomli_w

from skymetrology.errors import InputError
from skymetrology.files.campaign import Campaign
from skymetrology.files.output import Output, file_name
from skymetrology.files.text import read_bytes
from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field
from skymetrology.plant.ortho import ortho_image, ortho_pixels
from skymetrology.progress import in_parallel
from skymetrology.simulator.jpeg import jpeg
from skymetrology.simulator.light import landscape, light_at
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.scene import Scene
from skymetrology.simulator.sensor import exposed, radiance_image, srgb

PHOTO_PREFIX = "SIM_"
ORTHO_OBJECTS = 2  # per photo, those nearest to its middle; all would make a million files for a plant
NO_LEDS = np.zeros((0, 8))


def check_folder(output: Output) -> None:
    """A rehearsal replaces an earlier rehearsal, but never a real campaign."""
    output.check("campaign.toml")
    own = any(output.folder.glob(f"*/{PHOTO_PREFIX}*"))
    photos = (
        path for name in ("photos", "calibration", "measurement", "frames") for path in output.folder.glob(f"{name}/*")
    )
    foreign = [path for path in photos if not path.name.startswith((PHOTO_PREFIX, "."))]
    if foreign or ((output.folder / "campaign.toml").exists() and not own):
        raise InputError(f"{output.folder} holds a campaign that was not simulated. Choose another folder.")


def photograph(
    campaign: Campaign,
    exposures: Sequence[Exposure],
    truth: Field | None,
    scene_of: Callable[[Exposure], Scene],
    output: Output,
    seed: int,
    leds: Array = NO_LEDS,
) -> None:
    """Write every photo and, given the ``truth``, ortho-images made with the true poses."""
    site, home_up = campaign.site.build(), campaign.flight.home_m[2] if campaign.flight else 0.0
    suns = site.sun([exposure.time for exposure in exposures])
    sky, ground = landscape(campaign.simulation, suns[len(suns) // 2], np.random.default_rng([seed, 2]))

    def take(exposure: Exposure) -> list[str]:
        random = np.random.default_rng([seed, 3, exposure.number])
        radiance = radiance_image(
            scene_of(exposure), light_at(suns[exposure.number - 1], sky, ground), exposure.view, leds
        )
        smeared = exposure.number in campaign.simulation.blurred_photos
        pixels = srgb(exposed(radiance, campaign.simulation, random, smeared))
        stem = f"{PHOTO_PREFIX}{exposure.number:04}"
        files = {f"photos/{stem}.JPG": jpeg(pixels, exposure, site, home_up)}
        orthos = _orthos(pixels, exposure, truth) if truth else {}
        files |= {f"ortho/{stem}-{file_name(name)}.png": png for name, png in orthos.items()}
        for name, content in files.items():
            output.write(name, content)
        return list(files)

    written = {name for names in in_parallel(take, exposures, "Rendering photos") for name in names}
    output.remove_stale(f"*/{PHOTO_PREFIX}*", written)


def _orthos(pixels: Array, exposure: Exposure, truth: Field) -> dict[str, bytes]:
    view = exposure.view
    centres = view.project(truth.origins)
    off_centre = np.where(view.camera.contains(centres), length(centres - (view.camera.cx, view.camera.cy)), np.nan)
    images = {}
    for index in np.argsort(off_centre)[: min(ORTHO_OBJECTS, np.isfinite(off_centre).sum())]:
        grid = truth.mirror.grid(float(length(truth.origins[index] - view.position)) / view.camera.fx)
        ortho = ortho_image(pixels, ortho_pixels(view, truth, index, grid))
        images[truth.ids[index]] = cv2.imencode(".png", ortho[::-1, :, ::-1])[1].tobytes()
    return images


def write_campaign(campaign: Campaign, output: Output, changes: Mapping[str, Any], hidden: Sequence[str] = ()) -> None:
    """Write the campaign that evaluates the rehearsal: its files beside it, and no word of the faults.

    ``changes`` and ``hidden`` name keys as "section.subsection.key".
    """
    content = campaign.model_dump(exclude_unset=True, exclude_none=True, exclude={"simulation"})
    for dotted, value in (dict.fromkeys(hidden) | dict(changes)).items():
        *section, key = dotted.split(".")
        table = reduce(lambda outer, name: outer.setdefault(name, {}), section, content)
        table.pop(key, None)
        table.update({} if value is None else {key: value})
    _bring_along(content, output, "")
    output.write("campaign.toml", "# A simulated campaign. Its truth is in truth.nc.\n" + tomli_w.dumps(content))


def _bring_along(table: dict[str, Any], output: Output, prefix: str) -> None:
    """Copy the files that a campaign still names, so that the folder stands on its own."""
    for key, value in table.items():
        if isinstance(value, dict):
            _bring_along(value, output, f"{prefix}{key}-")
        elif isinstance(value, Path):
            table[key] = f"{prefix}{key}{value.suffix}"
            output.write(table[key], read_bytes(value))
