"""Turning each photo into small observations, and keeping account of those that cannot be used."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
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
from skymetrology.processor.store import Entry, fingerprint
from skymetrology.processor.workers import current_run, workplace
from skymetrology.progress import in_parallel

Observation = TypeVar("Observation")
Outcome = TypeVar("Outcome")
NUMERICAL = (ArithmeticError, ValueError)  # numpy's LinAlgError is a ValueError
WEAK_FIX_RATIO = 3.0  # of the flight's best stated position uncertainty


@dataclass(frozen=True)
class Batch(Generic[Observation]):
    photos: list[Photo]  # those that were used
    position_sigmas: list[float]  # horizontal
    kept: list[Observation | Entry]  # with a store, observations stay there until they are needed
    skipped: dict[str, str]  # the reason, by name

    def observations(self, photos: Iterable[int] | None = None) -> Iterator[Observation]:
        """Of these photos, or of all."""
        for number in range(len(self.kept)) if photos is None else photos:
            if not isinstance(one := self.kept[number], Entry):
                yield one
            elif measured := one.load():
                yield measured[1]
            else:
                raise JobError(f"{one.folder.folder} lost a file during the run. Run the same command again.")

    def in_blocks(
        self, work: Callable[..., Outcome], blocks: Sequence[tuple[Any, ...]], description: str, workers: int | None
    ) -> Iterator[Outcome | str]:
        """For each block (photos, *rest) in turn, ``work(their observations, *rest)``, or why that failed."""
        with workplace(partial(_attempt, work), workers, len(self.photos)) as (call, at_once):
            yield from in_parallel(
                lambda block: call(list(self.observations(block[0])), *block[1:]), blocks, description, at_once
            )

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
        best = min(self.position_sigmas)
        weak = {
            photo.name: (
                f"{'RTK float' if photo.rtk == 'float' else 'a weak fix'}: its position counts as ±{sigma:.2f} m"
            )
            for photo, sigma in zip(self.photos, self.position_sigmas, strict=True)
            if photo.rtk == "float" or sigma > WEAK_FIX_RATIO * best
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

    store, measure = current_run.get().store, partial(_measure, observe, decode)
    settings = fingerprint(measure) if store else ""
    with workplace(measure, workers, len(photos)) as (call, at_once):

        def work(photo: Photo) -> tuple[float, float, Observation | Entry | str]:
            try:
                fix = locate(photo) if locate else recorded_fix(photo, campaign, camera)
                entry = Entry.of(store, photo.path, fingerprint(settings, fix)) if store else None
            except (UnusablePhotoError, ValueError) as error:
                return np.nan, np.nan, str(error)
            if not (measured := entry and entry.load()):
                measured = call(photo.path.absolute(), fix)
                if entry:
                    entry.save(measured)
            blur, outcome = measured
            return fix.sigma[0], blur, entry if entry and not isinstance(outcome, str) else outcome

        outcomes = list(in_parallel(work, photos, "Measuring photos", at_once))
    batch: Batch[Observation] = Batch([], [], [], skipped)
    verdicts = blur_verdicts([blur for _, blur, _ in outcomes])
    for photo, (sigma, _, outcome), blurred in zip(photos, outcomes, verdicts, strict=True):
        if blurred or isinstance(outcome, str):
            skipped[photo.name] = blurred or str(outcome)
        else:
            batch.photos.append(photo)
            batch.position_sigmas.append(sigma)
            batch.kept.append(outcome)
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
    except NUMERICAL as error:
        return blur, f"its evaluation failed ({error})"


def _attempt(work: Callable[..., Outcome], *arguments: Any) -> Outcome | str:
    try:
        return work(*arguments)
    except NUMERICAL as error:
        return f"the evaluation of its photos failed ({error})"
