"""The frames stage: each picture becomes small observations, and those that cannot be used are accounted for."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.photos.images import blur_verdicts
from skymetrology.files.photos.listing import campaign_photos, photo_warnings
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.times import with_zone
from skymetrology.findings.result import PhotoUse
from skymetrology.numeric import Array
from skymetrology.processor.forecast import Forecast, announce_forecast
from skymetrology.processor.frames import (
    Flight,
    clock_seconds,
    flights_of,
    located,
    recorded_fix,
    universal_seconds,
)
from skymetrology.processor.measuring import (
    Decoder,
    Measured,
    Measurer,
    Pace,
    Placed,
    Shot,
    ShotSequence,
    Sighted,
)
from skymetrology.processor.pose import scouting
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.scouting import Guess
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.runs import chosen_shots, run_of, runs_of
from skymetrology.processor.stages import Failure, Outcome, current_job, run_stage
from skymetrology.processor.store import Part, Saved

Observation = TypeVar("Observation", bound=Placed)
Value = TypeVar("Value")
Aim = Callable[[list[Search]], list[Search]]
WEAK_FIX_RATIO = 3.0  # of the flight's best stated position uncertainty


@dataclass(frozen=True)
class Keyframe(Generic[Observation]):
    """A photo, or a keyframe of a video, whose mirrors were found."""

    photo: Photo
    fix: Fix
    flight: int
    sighted: Sighted
    observation: Part[Observation]


@dataclass
class FrameCounts:
    """What became of the videos' frames that are not keyframes."""

    unneeded: int = 0  # they would have added nothing
    followed: int = 0
    damaged: list[str] = field(default_factory=list)  # by name
    wanted: int = 0  # all pictures that were to be measured


@dataclass(frozen=True)
class Batch(Generic[Observation]):
    """The outcome of the frames stage. The observations stay in the store until a task needs them."""

    keyframes: list[Keyframe[Observation]]
    skipped: dict[str, str]  # the reason, by name
    decode: Decoder | None
    guesses: list[Guess]  # where each flight found the layout
    aircraft: list[int]  # of each flight
    sweeps: dict[int, list[Part[Any]]]  # by object
    damaged_sweeps: set[int]  # the objects whose sweep lacks damaged frames
    missed: list[
        Array
    ]  # for each picture in which no outline was found, the objects that were looked for
    counts: FrameCounts
    warnings: Sequence[str] = ()  # about what the photos recorded

    @cached_property
    def photos(self) -> list[Photo]:
        return [keyframe.photo for keyframe in self.keyframes]

    @cached_property
    def fixes(self) -> list[Fix]:
        return [keyframe.fix for keyframe in self.keyframes]

    def searches(self) -> list[Search]:
        """Return each photo's recorded pose, with where its flight found the layout."""
        guesses = [self.guesses[keyframe.flight] for keyframe in self.keyframes]
        pairs = zip(self.fixes, guesses, strict=True)
        return [Search(fix, np.array(guess.shift), guess.slack) for fix, guess in pairs]

    def observations(self, photos: Iterable[int] | None = None) -> Iterator[Observation]:
        """Load the observations of these photos, or of all, into this process."""
        for number in range(len(self.keyframes)) if photos is None else photos:
            yield self.keyframes[number].observation.load()

    def without(self, reasons: Mapping[int, str]) -> "Batch[Observation]":
        """Return the batch with these photos skipped too, each for its reason."""
        skipped = self.skipped | {self.photos[number].name: why for number, why in reasons.items()}
        rest = [keyframe for number, keyframe in enumerate(self.keyframes) if number not in reasons]
        return replace(self, keyframes=rest, skipped=skipped)

    def in_blocks(
        self, work: Callable[..., Value], blocks: Sequence[tuple[Any, ...]], description: str
    ) -> Iterator[Value | str]:
        """Run the maps stage on photos that were placed singly.

        For each block (photos, *rest) in turn, yield ``work(their observations, *rest)``, or why that failed.
        """
        tasks = [
            ([self.keyframes[number].observation for number in photos], *rest)
            for photos, *rest in blocks
        ]
        for saved in run_stage("maps", partial(_on_observations, work), tasks, description):
            yield saved.summary.reason if isinstance(saved.summary, Failure) else saved.summary

    def suns(self, campaign: FlightCampaign) -> Array:
        """Return the direction (photo, 3) to the sun; NaN for a photo whose time is unknown or has no zone."""
        times = {}
        for number, photo in enumerate(self.photos):
            if photo.time:
                with suppress(ValueError):
                    times[number] = with_zone(photo.time, campaign.site.timezone)
        suns = np.full((len(self.photos), 3), np.nan)
        if times:
            suns[list(times)] = campaign.site.build().sun(list(times.values()))
        return suns

    def use(self) -> PhotoUse:
        sigmas = [float(fix.sigma[0]) for fix in self.fixes]
        best = min(sigmas, default=0.0)
        weak = {}
        for photo, sigma in zip(self.photos, sigmas, strict=True):
            if photo.rtk == "float" or sigma > WEAK_FIX_RATIO * best:
                cause = "RTK float" if photo.rtk == "float" else "a weak fix"
                weak[photo.name] = f"{cause}: its position counts as ±{sigma:.2f} m"
        times = sorted(
            photo.time.isoformat(timespec="seconds") for photo in self.photos if photo.time
        )
        return PhotoUse(
            photos_used=len(self.photos) + self.counts.followed if self.photos else 0,
            frames_not_needed=self.counts.unneeded,
            first_photo_time=times[0] if times else None,
            skipped_photos=dict(sorted(self.skipped.items())),
            down_weighted_photos=weak,
            photo_warnings=list(self.warnings),
        )


def _on_observations(
    work: Callable[..., Value], parts: Sequence[Part[Any]], *rest: Any
) -> Outcome[Value]:
    return Outcome(work([part.load() for part in parts], *rest))


def observe_photos(
    campaign: FlightCampaign,
    measurer: Measurer,
    survey: Survey,
    *,
    forecast: Callable[[Sequence[Shot]], Forecast],
    locate: Callable[[Photo], Fix] | None = None,
    aim: Aim = list,
    pace: Callable[[Search], Pace] = lambda _: Pace(0.0),
    folder: Path | None = None,
) -> Batch[Any]:
    """Run the frames stage on the campaign's pictures, or on those in ``folder``. One bad photo never stops it.

    ``forecast`` tells what the later stages will cost. ``locate`` replaces the recorded poses. ``aim`` may tell each
    of a flight's pictures which objects it is meant to show. ``pace`` says which frames of a video are worth using.
    """
    photos, skipped = campaign_photos(
        campaign, folder or required(campaign, campaign.photos, "[photos]").folder
    )
    locate = locate or partial(recorded_fix, campaign=campaign, camera=campaign.camera.build())
    seconds_at = (
        partial(universal_seconds, timezone=campaign.site.timezone)
        if survey.drives
        else clock_seconds
    )
    frames, unplaced = located(photos, locate, seconds_at)
    flights = flights_of(frames)
    current_job().pictures = len(frames)

    guesses, shots = [], []
    probes: dict[str, _Probe] = {}
    for flight in flights:
        guess, measured_probes = _scout(flight, measurer, survey)
        searches = aim(
            [Search(frame.fix, np.array(guess.shift), guess.slack) for frame in flight.frames]
        )
        guesses.append(guess)
        shots.append(chosen_shots(flight.frames, searches, pace))
        probes |= measured_probes
    every_shot = [shot for of_flight in shots for shot in of_flight]
    announce_forecast(every_shot, forecast(every_shot))

    runs = [
        run
        for of_flight in shots
        for run in runs_of(of_flight)
        if run.shots[0].photo.name not in probes
    ]
    sizes = [len(run.shots) for run in runs]
    noun = "frames" if any(frame.fix.is_frame for frame in frames) else "photos"
    saved = run_stage("frames", measurer, [(run,) for run in runs], f"Measuring {noun}", sizes)
    gathered = _Gathered(
        skipped | unplaced, FrameCounts(len(frames) - len(every_shot), wanted=len(every_shot))
    )
    for run, outcome in (*probes.values(), *zip(runs, saved, strict=True)):
        gathered.add(run, outcome)

    keyframes = [
        keyframe
        for number, flight in enumerate(flights)
        for keyframe in gathered.sharp(flight, number)
    ]
    return Batch(
        keyframes=keyframes,
        skipped=gathered.skipped,
        decode=measurer.decode,
        guesses=guesses,
        aircraft=[flight.aircraft for flight in flights],
        sweeps=gathered.sweeps,
        damaged_sweeps=gathered.damaged_sweeps,
        missed=gathered.missed,
        counts=gathered.counts,
        warnings=photo_warnings(photos, campaign),
    )


_Probe = tuple[ShotSequence, Saved[Measured | Failure]]


def _scout(flight: Flight, measurer: Measurer, survey: Survey) -> tuple[Guess, dict[str, _Probe]]:
    """Find where the layout lies in this flight's GNSS frame.

    Also return, by name, the photos that agreed on it, which need not be measured again.
    """
    frames = flight.frames
    with_both_heights = next(
        (frame for frame in frames if frame.photo.relative_height_m is not None), None
    )
    take_off = 0.0
    if with_both_heights:
        take_off = scouting.take_off_height(
            with_both_heights.fix, with_both_heights.photo.relative_height_m or 0, survey
        )

    found: dict[Guess, dict[int, tuple[Sighted, _Probe]]] = {}
    for guess, numbers in scouting.trials(len(frames), survey, take_off):
        shots = [
            Shot(frames[n].photo, Search(frames[n].fix, np.array(guess.shift), guess.slack))
            for n in numbers
        ]
        runs = [run_of([shot]) for shot in shots]
        outcomes = run_stage("frames", measurer, [(run,) for run in runs], "Finding the mirrors")
        placed = {}
        for number, run, saved in zip(numbers, runs, outcomes, strict=True):
            if isinstance(sighted := _only_keyframe(saved), Sighted):
                placed[number] = sighted, (run, saved)
        outlined = {number: probe for number, probe in placed.items() if probe[0].outlined.any()}
        if placed and not outlined:  # at night there are no outlines to tell
            break
        probes = found[guess] = found.get(guess, {}) | outlined
        shifts = np.array([sighted.shift for sighted, _ in probes.values()])
        sigmas = np.array([frames[number].fix.sigma.max() for number in probes])
        if agreed := scouting.agreed_guess(shifts, sigmas, least=min(2, len(frames))):
            stills = [number for number in probes if not frames[number].fix.is_frame]
            return agreed, {frames[number].photo.name: probes[number][1] for number in stills}
    return scouting.prior_guess(survey), {}


def _only_keyframe(saved: Saved[Measured | Failure]) -> Sighted | str | None:
    return (
        None
        if isinstance(saved.summary, Failure)
        else next(iter(saved.summary.keyframes.values()), None)
    )


class _Gathered:
    """The runs' summaries, joined."""

    def __init__(self, skipped: dict[str, str], counts: FrameCounts) -> None:
        self.skipped = skipped
        self.counts = counts
        self.sweeps: dict[int, list[Part[Any]]] = {}
        self.damaged_sweeps: set[int] = set()
        self.missed: list[Array] = []
        self._sighted: dict[str, tuple[Sighted, Part[Any]]] = {}
        self._blurs: dict[str, float] = {}

    def add(self, run: ShotSequence, saved: Saved[Measured | Failure]) -> None:
        measured = saved.summary
        if isinstance(measured, Failure):
            self.skipped |= {shot.photo.name: measured.reason for shot in run.shots}
            return
        self.skipped |= measured.undecoded
        self.counts.followed += measured.followed
        self.counts.damaged += measured.damaged
        self.missed += measured.missed
        self._blurs |= measured.unusable_blurs
        for name, sighted in measured.keyframes.items():
            if isinstance(sighted, str):
                self.skipped[name] = sighted
            else:
                self._sighted[name] = sighted, saved.parts[sighted.part]
                self._blurs[name] = sighted.blur_px
        for sweep in measured.sweeps:
            self.sweeps.setdefault(sweep.index, []).append(saved.parts[sweep.part])
            if sweep.is_damaged:
                self.damaged_sweeps.add(sweep.index)

    def sharp(self, flight: Flight, number: int) -> Iterator[Keyframe[Any]]:
        """Yield a flight's usable keyframes, and skip those that are blurred against the others of that flight."""
        frames = [frame for frame in flight.frames if frame.photo.name in self._blurs]
        verdicts = blur_verdicts([self._blurs[frame.photo.name] for frame in frames])
        for frame, blurred in zip(frames, verdicts, strict=True):
            name = frame.photo.name
            if blurred:
                self.skipped[name] = blurred
            elif name in self._sighted:
                yield Keyframe(frame.photo, frame.fix, number, *self._sighted[name])
