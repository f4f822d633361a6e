"""Turning each photo into small observations, and keeping account of those that cannot be used."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from skymetrology.errors import JobError, UnusablePhotoError, counted
from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.images import blur_verdicts, blur_width, read_image
from skymetrology.files.metadata import Photo
from skymetrology.files.photos import campaign_photos
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array
from skymetrology.processor.pose.priors import Fix, recorded_fix
from skymetrology.progress import in_parallel

Observation = TypeVar("Observation")
WEAK_FIX_RATIO = 3.0  # of the flight's best stated position uncertainty


@dataclass(frozen=True)
class Batch(Generic[Observation]):
    photos: list[Photo]  # those that were used
    fixes: list[Fix]
    observations: list[Observation]
    skipped: dict[str, str]  # the reason, by name

    def suns(self, campaign: FlightCampaign) -> Array:
        """The direction (photo, 3) to the sun; NaN for a photo whose time is unknown or has no zone."""
        times = {}
        for number, photo in enumerate(self.photos):
            with suppress(ValueError):
                times.update({number: with_zone(photo.time, campaign.site.timezone)} if photo.time else {})
        suns = np.full((len(self.photos), 3), np.nan)
        if times:
            suns[list(times)] = campaign.site.build().sun(list(times.values()))
        return suns

    def summary(self) -> dict[str, Any]:
        best = min(fix.sigma[0] for fix in self.fixes)
        weak = {
            photo.name: (
                f"{'RTK float' if photo.rtk == 'float' else 'a weak fix'}: its position counts as ±{fix.sigma[0]:.2f} m"
            )
            for photo, fix in zip(self.photos, self.fixes, strict=True)
            if photo.rtk == "float" or fix.sigma[0] > WEAK_FIX_RATIO * best
        }
        times = sorted(photo.time.isoformat(timespec="seconds") for photo in self.photos if photo.time)
        return {
            "photos_used": sum(photo.name not in self.skipped for photo in self.photos),
            "first_photo_time": times[0] if times else None,
            "skipped_photos": dict(sorted(self.skipped.items())),
            "down_weighted_photos": weak,
        }


def observe_photos(
    campaign: FlightCampaign,
    observe: Callable[[Any, Fix], Observation],
    workers: int | None,
    locate: Callable[[Photo], Fix] | None = None,
    folder: Path | None = None,
    decode: Callable[[Path], tuple[Array, Any]] | None = None,
) -> Batch[Observation]:
    """Call ``observe`` on each photo's pixels and recorded pose. One bad photo never stops the batch.

    ``decode`` reads linear photos instead, as an 8-bit picture and whatever ``observe`` takes.
    """
    source, camera = needed(campaign, campaign.photos, "[photos]"), campaign.camera.build()
    folder = folder or source.folder
    photos, skipped = campaign_photos(campaign, folder)

    def work(photo: Photo) -> tuple[float, tuple[Fix, Observation] | str]:
        blur = float("nan")
        try:
            fix = locate(photo) if locate else recorded_fix(photo, campaign, camera)
            image, pixels = decode(photo.path) if decode else (read_image(photo.path),) * 2
            blur = blur_width(image)
            return blur, (fix, observe(pixels, fix))
        except UnusablePhotoError as error:
            return blur, str(error)
        except (ArithmeticError, ValueError) as error:  # numpy's LinAlgError is a ValueError
            return blur, f"its evaluation failed ({error})"

    outcomes = list(in_parallel(work, photos, "Measuring photos", workers))
    batch: Batch[Observation] = Batch([], [], [], skipped)
    for photo, (_, outcome), blurred in zip(photos, outcomes, blur_verdicts([b for b, _ in outcomes]), strict=True):
        if blurred or isinstance(outcome, str):
            skipped[photo.name] = blurred or str(outcome)
        else:
            batch.photos.append(photo)
            batch.fixes.append(outcome[0])
            batch.observations.append(outcome[1])
    if not batch.photos:
        reasons = "".join(f"\n  {counted(n, 'photo')}: {why}" for why, n in Counter(skipped.values()).most_common(5))
        raise JobError(f"{folder}: no photo can be used. Check [site], [camera] and the layout.{reasons}")
    return batch
