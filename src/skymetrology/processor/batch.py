"""The frames stage: each picture becomes small observations, or is skipped with a reason.

This module runs in the coordinating process. It chooses the pictures, hands them out as tasks and
gathers the outcomes. The work on the pixels is in `measuring`.

An *object* is one heliostat or trough module, and the *layout* is the user's table of them. A *fix*
is a picture's pose as the drone recorded it. A *keyframe* is a photo, or a video's frame in which
the mirrors' outlines are fitted afresh; the frames between are only *followed*. A *sweep* is a
series of frames in which something, such as an absorber's image, passes over one mirror.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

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
    Frame,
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
from skymetrology.processor.runs import chosen_shots, sequence_of, sequences_of
from skymetrology.processor.stages import Failure, Outcome, current_job, run_stage
from skymetrology.processor.store import Part, Saved

# A fix is reported as weak if its stated sigma is more than this many times the best photo's.
WEAK_FIX_RATIO = 3.0

Observation = TypeVar("Observation", bound=Placed)
Value = TypeVar("Value")
# A function that returns a flight's searches, each with the objects that it is meant to show.
Aim = Callable[[list[Search]], list[Search]]


@dataclass(frozen=True)
class Keyframe(Generic[Observation]):
    """A photo, or a keyframe of a video, whose mirrors were found."""

    photo: Photo
    fix: Fix
    flight: int  # its flight's number in the batch
    sighted: Sighted
    observation: Part[Observation]  # what the method measured in it, still in the store


@dataclass
class FrameCounts:
    """What became of the videos' frames that are not keyframes."""

    unneeded: int = 0  # those that were not chosen, since they would have added nothing
    followed: int = 0  # those that were used between keyframes
    damaged: list[str] = field(default_factory=list)  # the names of those that did not decode
    wanted: int = 0  # all pictures that were to be measured, photos and keyframes included


@dataclass(frozen=True)
class Batch(Generic[Observation]):
    """The outcome of the frames stage. The observations stay in the store until they are needed.

    A photo's number is its place among `keyframes`, and an object's is its index in the layout.
    """

    keyframes: list[Keyframe[Observation]]
    skipped: dict[str, str]  # why each picture that is left out cannot be used, by its name
    decode: Decoder | None  # the method's own reader of photos; None for plain 8-bit colour
    guesses: list[Guess]  # for each flight, where it found the layout
    aircraft: list[int]  # for each flight, which drone flew it
    sweeps: dict[int, list[Part[Any]]]  # by object: what the method made of each of its sweeps
    damaged_sweeps: set[int]  # the objects with a sweep in which frames did not decode
    missed: list[Array]  # for each picture without any outline, the objects that were looked for
    counts: FrameCounts
    warnings: Sequence[str] = ()  # about what the photos recorded

    @cached_property
    def photos(self) -> list[Photo]:
        """The metadata of each keyframe."""
        return [keyframe.photo for keyframe in self.keyframes]

    @cached_property
    def fixes(self) -> list[Fix]:
        """The recorded pose of each keyframe."""
        return [keyframe.fix for keyframe in self.keyframes]

    def searches(self) -> list[Search]:
        """Return each photo's recorded pose, with where its flight found the layout."""
        return [_search(keyframe.fix, self.guesses[keyframe.flight]) for keyframe in self.keyframes]

    def observations(self, photos: Iterable[int] | None = None) -> Iterator[Observation]:
        """Load the observations of the photos with these numbers, or of all, into this process."""
        if photos is None:
            photos = range(len(self.keyframes))
        for number in photos:
            yield self.keyframes[number].observation.load()

    def without(self, reasons: Mapping[int, str]) -> "Batch[Observation]":
        """Return the batch with the photos of these numbers skipped too, each for its reason."""
        skipped = self.skipped | {self.photos[number].name: why for number, why in reasons.items()}
        rest = [keyframe for number, keyframe in enumerate(self.keyframes) if number not in reasons]
        return replace(self, keyframes=rest, skipped=skipped)

    def in_blocks(
        self, work: Callable[..., Value], blocks: Sequence[tuple[Any, ...]], description: str
    ) -> Iterator[Value | str]:
        """Run the maps stage on groups of photos, for a method that does not adjust them together.

        Each block is a tuple of its photos' numbers and further arguments. For each in turn, yield
        ``work(those photos' observations, *arguments)``, or a text that says why that failed.
        ``description`` labels the progress bar.
        """
        tasks = []
        for photos, *arguments in blocks:
            parts = [self.keyframes[number].observation for number in photos]
            tasks.append((parts, *arguments))
        for saved in run_stage("maps", partial(_on_observations, work), tasks, description):
            yield saved.summary.reason if isinstance(saved.summary, Failure) else saved.summary

    def suns(self, campaign: FlightCampaign) -> Array:
        """Return the unit vectors (photo, 3) toward the sun, in the site's axes.

        They are NaN for a photo whose time is unknown or has no zone.
        """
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
        """Return which pictures were used, skipped or given less weight, for the summary."""
        times = [photo.time.isoformat(timespec="seconds") for photo in self.photos if photo.time]
        return PhotoUse(
            photos_used=len(self.photos) + self.counts.followed if self.photos else 0,
            frames_not_needed=self.counts.unneeded,
            first_photo_time=min(times, default=None),
            skipped_photos=dict(sorted(self.skipped.items())),
            down_weighted_photos=self._weak_fixes(),
            photo_warnings=list(self.warnings),
        )

    def _weak_fixes(self) -> dict[str, str]:
        """Return the photos whose positions count for less than the others', and why."""
        sigmas = [float(fix.sigma[0]) for fix in self.fixes]  # metres, along east
        best = min(sigmas, default=0.0)
        weak = {}
        for photo, sigma in zip(self.photos, sigmas, strict=True):
            if photo.rtk == "float" or sigma > WEAK_FIX_RATIO * best:
                cause = "RTK float" if photo.rtk == "float" else "a weak fix"
                weak[photo.name] = f"{cause}: its position counts as ±{sigma:.2f} m"
        return weak


def _on_observations(
    work: Callable[..., Value], parts: Sequence[Part[Any]], *arguments: Any
) -> Outcome[Value]:
    """Do one task of `Batch.in_blocks`: load the observations, and call ``work`` on them."""
    return Outcome(work([part.load() for part in parts], *arguments))


def _search(fix: Fix, guess: Guess) -> Search:
    return Search(fix, np.array(guess.shift), guess.slack)


class _Done(NamedTuple):
    """One task of the frames stage, with its outcome."""

    sequence: ShotSequence
    saved: Saved[Measured | Failure]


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
    """Run the frames stage on a campaign's photos and videos. One bad picture never stops it.

    The pictures are sorted into flights. A few of each flight find the layout in its GNSS frame,
    and then all that are worth it are measured.

    Args:
        campaign: Gives the pictures, the camera and the site.
        measurer: How the method reduces a picture to observations.
        survey: The layout, in metres east, north and up of the site's origin.
        forecast: From the chosen pictures, what the method's later stages will cost.
        locate: Gives a picture's pose in the site, in place of the one that it recorded.
        aim: Tells each of a flight's pictures which objects it is meant to show. The default
            leaves the searches as they are.
        pace: Says how many metres apart the used frames of a video should be. By default, every
            frame is a keyframe.
        folder: Where the pictures are, in place of the campaign's ``[photos] folder``.

    Returns:
        The pictures whose mirrors were found, flight by flight in the order of time, and the
        reason why each other one is left out.
    """
    folder = folder or required(campaign, campaign.photos, "[photos]").folder
    photos, unreadable = campaign_photos(campaign, folder)
    locate = locate or partial(recorded_fix, campaign=campaign, camera=campaign.camera.build())
    seconds_at: Callable[[Photo], float] = clock_seconds
    if survey.drives:
        seconds_at = partial(universal_seconds, timezone=campaign.site.timezone)
    frames, without_pose = located(photos, locate, seconds_at)
    flights = flights_of(frames)
    current_job().pictures = len(frames)

    guesses = []
    shots_by_flight = []
    probes: dict[str, _Done] = {}
    for flight in flights:
        guess, flight_probes = _scout(flight.frames, measurer, survey)
        searches = aim([_search(frame.fix, guess) for frame in flight.frames])
        guesses.append(guess)
        shots_by_flight.append(chosen_shots(flight.frames, searches, pace))
        probes |= flight_probes
    every_shot = [shot for shots in shots_by_flight for shot in shots]
    announce_forecast(every_shot, forecast(every_shot))

    sequences = [sequence for shots in shots_by_flight for sequence in sequences_of(shots)]
    to_do = [sequence for sequence in sequences if sequence.shots[0].photo.name not in probes]
    noun = "frames" if any(frame.fix.is_frame for frame in frames) else "photos"
    outcomes = run_stage(
        "frames",
        measurer,
        tasks=[(sequence,) for sequence in to_do],
        description=f"Measuring {noun}",
        sizes=[len(sequence.shots) for sequence in to_do],
    )
    counts = FrameCounts(unneeded=len(frames) - len(every_shot), wanted=len(every_shot))
    gathered = _Gathered(unreadable | without_pose, counts)
    for sequence, saved in (*probes.values(), *zip(to_do, outcomes, strict=True)):
        gathered.add(sequence, saved)

    keyframes: list[Keyframe[Any]] = []
    for number, flight in enumerate(flights):
        keyframes.extend(gathered.sharp(flight, number))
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


class _Probe(NamedTuple):
    """A picture that was measured to find the layout, and whose mirrors were found."""

    frame: Frame
    sighted: Sighted
    done: _Done


def _scout(
    frames: Sequence[Frame], measurer: Measurer, survey: Survey
) -> tuple[Guess, dict[str, _Done]]:
    """Find where the layout lies in the GNSS frame of one flight's pictures; see `scouting`.

    Guesses are tried on a few pictures, the probes, until those agree on the layout's shift. Also
    return, by name, the photos among these probes, since they need not be measured again.
    """
    take_off_height = _take_off_height(frames, survey)
    probes_by_guess: dict[Guess, dict[str, _Probe]] = {}
    for guess, numbers in scouting.trials(len(frames), survey, take_off_height):
        placed = _measure_probes([frames[number] for number in numbers], guess, measurer)
        outlined = [probe for probe in placed if probe.sighted.outlined.any()]
        if placed and not outlined:
            break  # it is night, and there are no outlines to go by
        probes = probes_by_guess.setdefault(guess, {})
        probes |= {probe.frame.photo.name: probe for probe in outlined}
        shifts = np.array([probe.sighted.shift for probe in probes.values()])
        sigmas = np.array([probe.frame.fix.sigma.max() for probe in probes.values()])
        agreed = scouting.agreed_guess(shifts, sigmas, least=min(2, len(frames)))
        if agreed:
            # A video's frames are measured again, as part of their sequences.
            stills = [probe for probe in probes.values() if not probe.frame.fix.is_frame]
            return agreed, {probe.frame.photo.name: probe.done for probe in stills}
    return scouting.prior_guess(survey), {}


def _take_off_height(frames: Sequence[Frame], survey: Survey) -> float:
    """Return the metres by which the take-off point lies above the ground under the mirrors.

    The first picture that records its height above that point decides. Without one, it is 0.
    """
    for frame in frames:
        if frame.photo.relative_height_m is not None:
            return scouting.take_off_height(frame.fix, frame.photo.relative_height_m, survey)
    return 0.0


def _measure_probes(frames: Sequence[Frame], guess: Guess, measurer: Measurer) -> list[_Probe]:
    """Measure each of these pictures under a guess, and return those that could be placed."""
    sequences = [sequence_of([Shot(frame.photo, _search(frame.fix, guess))]) for frame in frames]
    tasks = [(sequence,) for sequence in sequences]
    outcomes = run_stage("frames", measurer, tasks, "Finding the mirrors")
    probes = []
    for frame, sequence, saved in zip(frames, sequences, outcomes, strict=True):
        if isinstance(saved.summary, Failure):
            continue
        sighted = next(iter(saved.summary.keyframes.values()), None)
        if isinstance(sighted, Sighted):
            probes.append(_Probe(frame, sighted, _Done(sequence, saved)))
    return probes


class _Gathered:
    """The summaries of all shot sequences, joined. The public attributes are as in `Batch`."""

    def __init__(self, skipped: dict[str, str], counts: FrameCounts) -> None:
        self.skipped = skipped
        self.counts = counts
        self.sweeps: dict[int, list[Part[Any]]] = {}
        self.damaged_sweeps: set[int] = set()
        self.missed: list[Array] = []
        self._sighted: dict[str, tuple[Sighted, Part[Any]]] = {}
        self._blurs_px: dict[str, float] = {}

    def add(self, sequence: ShotSequence, saved: Saved[Measured | Failure]) -> None:
        """Take in the outcome of one sequence."""
        measured = saved.summary
        if isinstance(measured, Failure):
            self.skipped |= {shot.photo.name: measured.reason for shot in sequence.shots}
            return
        self.skipped |= measured.undecoded
        self.counts.followed += measured.followed
        self.counts.damaged += measured.damaged
        self.missed += measured.missed
        self._blurs_px |= measured.unusable_blurs
        for name, sighted in measured.keyframes.items():
            if isinstance(sighted, str):
                self.skipped[name] = sighted
            else:
                self._sighted[name] = sighted, saved.parts[sighted.part]
                self._blurs_px[name] = sighted.blur_px
        for sweep in measured.sweeps:
            self.sweeps.setdefault(sweep.index, []).append(saved.parts[sweep.part])
            if sweep.is_damaged:
                self.damaged_sweeps.add(sweep.index)

    def sharp(self, flight: Flight, flight_number: int) -> Iterator[Keyframe[Any]]:
        """Yield a flight's usable keyframes, and skip those much more blurred than its others.

        Blur also replaces the reason of a picture whose fit failed, since it is the likelier cause.
        """
        frames = [frame for frame in flight.frames if frame.photo.name in self._blurs_px]
        verdicts = blur_verdicts([self._blurs_px[frame.photo.name] for frame in frames])
        for frame, why_blurred in zip(frames, verdicts, strict=True):
            name = frame.photo.name
            if why_blurred:
                self.skipped[name] = why_blurred
            elif name in self._sighted:
                sighted, observation = self._sighted[name]
                yield Keyframe(frame.photo, frame.fix, flight_number, sighted, observation)
