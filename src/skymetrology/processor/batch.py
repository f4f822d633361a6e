"""Turning each photo into small observations, and keeping account of those that cannot be used."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from skymetrology.errors import JobError, UnusablePhotoError, counted
from skymetrology.files.campaign import FlightCampaign, needed
from skymetrology.files.images import blur_verdicts, blur_width, read_image
from skymetrology.files.metadata import Photo
from skymetrology.files.output import Output
from skymetrology.files.photos import campaign_photos
from skymetrology.files.times import with_zone
from skymetrology.numeric import Array
from skymetrology.processor.cluster import on_cluster
from skymetrology.processor.pose.priors import Fix, recorded_fix
from skymetrology.processor.store import fingerprint, remembered
from skymetrology.progress import in_parallel

Observation = TypeVar("Observation")
WEAK_FIX_RATIO = 3.0  # of the flight's best stated position uncertainty


@dataclass(frozen=True)
class Run:
    """Where observations are kept and computed. Neither changes a result, so the methods need not know."""

    store: Output | None = None
    scheduler: str | None = None


current_run = ContextVar("current_run", default=Run())  # noqa: B039 (it is frozen)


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

    run, measure = current_run.get(), partial(_measure, observe, decode)
    settings = fingerprint(measure)
    place = on_cluster(run.scheduler, measure) if run.scheduler else nullcontext((measure, workers))
    with place as (call, at_once):

        def work(photo: Photo) -> tuple[Fix | None, float, Observation | str]:
            try:
                fix = locate(photo) if locate else recorded_fix(photo, campaign, camera)
            except (UnusablePhotoError, ValueError) as error:
                return None, np.nan, str(error)
            compute: Callable[[], tuple[float, Observation | str]] = partial(call, photo.path.absolute(), fix)
            if run.store:
                compute = partial(remembered, run.store, photo.path, fingerprint(settings, fix), compute)
            blur, outcome = compute()
            return fix, blur, outcome

        outcomes = list(in_parallel(work, photos, "Measuring photos", at_once))
    batch: Batch[Observation] = Batch([], [], [], skipped)
    for photo, (fix, _, outcome), blurred in zip(
        photos, outcomes, blur_verdicts([o[1] for o in outcomes]), strict=True
    ):
        if blurred or fix is None or isinstance(outcome, str):
            skipped[photo.name] = blurred or str(outcome)
        else:
            batch.photos.append(photo)
            batch.fixes.append(fix)
            batch.observations.append(outcome)
    if not batch.photos:
        reasons = "".join(f"\n  {counted(n, 'photo')}: {why}" for why, n in Counter(skipped.values()).most_common(5))
        raise JobError(f"{folder}: no photo can be used. Check [site], [camera] and the layout.{reasons}")
    return batch


def _measure(
    observe: Callable[[Any, Fix], Observation], decode: Callable[[Path], tuple[Array, Any]] | None, path: Path, fix: Fix
) -> tuple[float, Observation | str]:
    """The photo's blur, and its observations or why there are none."""
    blur = float("nan")
    try:
        image, pixels = decode(path) if decode else (read_image(path),) * 2
        blur = blur_width(image)
        return blur, observe(pixels, fix)
    except UnusablePhotoError as error:
        return blur, str(error)
    except (ArithmeticError, ValueError) as error:  # numpy's LinAlgError is a ValueError
        return blur, f"its evaluation failed ({error})"
