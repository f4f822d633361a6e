"""Faults of a photo's metadata that show only beside the other photos or the campaign.

These are gimbal angles that were never recorded, a lens or a shutter other than the one that
[camera] describes, a height above an unknown level, and gaps in the files' numbering.

Focal lengths are compared as 35 mm equivalents: that of a lens which would give the same view on 36
× 24 mm film. Photos state theirs, and [camera]'s follows from its focal length in pixels.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.files.photos.geotags import PRECISE, Doubt
from skymetrology.files.photos.metadata import GIMBAL_ANGLES, Lens, Photo
from skymetrology.files.sections.common import CameraSection
from skymetrology.files.videos.container import is_video

# An aircraft has turned if its heading has changed by more degrees than this. A gimbal that follows
# the nose lags it by less.
TURNED = 15.0
FILM_DIAGONAL = math.hypot(36, 24)  # mm
# Two focal lengths within this ratio count as one setting of the lens.
SAME_FOCAL = 1.01
# A stated 35 mm equivalent may be off by this ratio, since it is rounded and stays the same in a
# 16:9 mode. More is doubted.
NOMINAL = 1.2
# No such rounding explains this ratio, so a photo beyond it is left out.
OTHER_LENS = 1.5
# A video may use less of the sensor by this ratio, and still state the same 35 mm equivalent.
VIDEO_CROP = 1.5
# Below this speed in m/s, a rolling shutter skews a photo by less than RTK's error.
HOVERING = 0.5
# A longer jump in the numbering is another flight, and not lost photos.
LONGEST_GAP = 20
# A date and time in a file's name, such as 20240131_120500, with or without the century.
_TIMESTAMP = re.compile(r"(?<!\d)(\d\d)?\d\d([-_.T ]?\d\d){5}(?!\d)")
# A name's start, its counter and its end, once a * has replaced the time. A counter has 3 to 5
# digits, or 7 after a capital. Three digits right after the time are milliseconds.
_COUNTER = re.compile(r"(|.*\D)(\d{4,5}|(?<!\*\D)\d{3}|(?<=[A-Z])\d{7})(\D*)")


class _Optics(NamedTuple):
    """All that a picture says of its lens and its crop."""

    lens: Lens
    alteration: str | None = None  # how an editor has changed its frame
    is_filmed: bool = False  # whether it is a video's frame

    def misfit(self, camera_35_mm: float) -> float:
        """Return the ratio, 1 or more, between its focal length and [camera]'s.

        A video's frame is allowed the crop that it does not state.
        """
        stated = self.lens.focal_35_mm
        if self.is_filmed and stated and stated < camera_35_mm:
            return max(camera_35_mm / VIDEO_CROP / stated, 1.0)
        return _focal_ratio(self.lens, camera_35_mm)


def without_dead_gimbals(photos: Sequence[Photo]) -> list[Photo]:
    """Return the photos with those gimbal angles unknown that their camera did not really record.

    Some aircraft write zeros instead, for all three angles or for the yaw alone. The photos of one
    folder and size count as one camera's.
    """
    by_camera: dict[object, list[Photo]] = defaultdict(list)
    for photo in photos:
        by_camera[photo.path.parent, photo.size].append(photo)
    unrecorded = {camera: _unrecorded_angles(taken) for camera, taken in by_camera.items()}
    return [_without_angles(photo, unrecorded[photo.path.parent, photo.size]) for photo in photos]


def _without_angles(photo: Photo, keys: tuple[str, ...]) -> Photo:
    """Return the photo with these angles unknown and a doubt of them, if it has zeros for them."""
    deciding_keys = keys[:2]  # a roll of 0 is usual, and tells nothing
    if not keys or any(getattr(photo, key) != 0 for key in deciding_keys):
        return photo
    subject = "angles are" if len(keys) > 1 else "yaw is"
    text = (
        f"its gimbal's {subject} exactly 0 while the aircraft turns, which is taken as not"
        f" recorded. Give [photos] {' and '.join(deciding_keys)}, or a photo log"
    )
    doubt = Doubt("yaw_deg", text, "photo-gimbal-unrecorded")
    unknown: dict[str, Any] = dict.fromkeys(keys)
    return replace(photo, doubts=(*photo.doubts, doubt), **unknown)


def _unrecorded_angles(photos: Sequence[Photo]) -> tuple[str, ...]:
    """Return the names of the gimbal angles for which one camera's photos carry mere zeros."""
    with_heading = [photo for photo in photos if photo.aircraft_yaw_deg is not None]
    headings = [photo.aircraft_yaw_deg or 0.0 for photo in with_heading]
    aircraft_turns = any(_has_turned(heading - headings[0]) for heading in headings)
    if aircraft_turns and all(photo.yaw_deg == 0 for photo in with_heading):
        records_pitch = any(photo.pitch_deg for photo in photos)
        return GIMBAL_ANGLES[:1] if records_pitch else GIMBAL_ANGLES

    # A gimbal that really looked level and due north would have the aircraft face north too.
    for photo in photos:
        is_all_zero = photo.yaw_deg == photo.pitch_deg == 0 and not photo.roll_deg
        if is_all_zero and _has_turned(photo.aircraft_yaw_deg or 0):
            return GIMBAL_ANGLES
    return ()


def _has_turned(heading_change_deg: float) -> bool:
    return abs(math.remainder(heading_change_deg, 360)) > TURNED


def alteration(photo: Photo) -> str | None:
    """Say how an editor has cropped or resized a photo, as far as its tags show, or return None."""
    if photo.size and photo.original_size and photo.size != photo.original_size:
        return "cropped or resized from {} × {} px".format(*photo.original_size)
    return "cropped by an editor" if photo.size and photo.cropped else None


def other_optics(
    photos: Sequence[Photo], camera: CameraSection
) -> tuple[dict[str, str], list[Check]]:
    """Find the pictures that were taken with another lens, zoom or crop than [camera] describes.

    Return the reason for each of those by its name, and the checks of the remaining pictures. Those
    of another size than [camera]'s are not looked at here.
    """
    camera_35_mm = camera.fx_px * FILM_DIAGONAL / math.hypot(camera.width_px, camera.height_px)
    names: dict[_Optics, list[str]] = defaultdict(list)
    for photo in photos:
        if photo.size in (None, (camera.width_px, camera.height_px)):
            optics = _Optics(photo.lens, alteration(photo), is_filmed=photo.frame is not None)
            names[optics].append(photo.name)

    reasons = {}
    for optics in names:
        contradiction = _contradiction(optics, camera_35_mm)
        if contradiction:
            reasons[optics] = contradiction
    # Each of the others might be [camera]'s, but [camera] can describe only one of them.
    fitting = {optics: len(names[optics]) for optics in names if optics not in reasons}
    usual = _usual_optics(fitting, camera_35_mm)
    is_any_unedited = any(not optics.alteration for optics in fitting)
    for optics in fitting:
        if not _same_setting(optics.lens, usual.lens):
            reasons[optics] = (
                f"its focal length is {_focal_text(optics.lens)}, but [camera] is taken for"
                f" {_focal_text(usual.lens)}"
            )
        elif is_any_unedited and optics.alteration:
            reasons[optics] = (
                f"it was {optics.alteration}, unlike the other photos that [camera] describes"
            )

    checks = []
    if fitting and not is_any_unedited:
        edit = next(iter(fitting)).alteration
        message = f"The photos were {edit}. [camera] must describe them as they are now."
        checks.append(Check("photos-edited", "note", message, ("camera",)))
    elif usual.lens.focal_35_mm:
        checks.append(_focal_length_check(usual, camera_35_mm))
    reasons_by_name = {name: reason for optics, reason in reasons.items() for name in names[optics]}
    return reasons_by_name, checks


def _usual_optics(photo_counts: dict[_Optics, int], camera_35_mm: float) -> _Optics:
    """Return the optics that [camera] is taken to describe.

    The best fit wins. Among all that fit within `NOMINAL`, the lens with the most photos does.
    """

    def rank(optics: _Optics) -> tuple[float, int]:
        with_lens = sum(count for other, count in photo_counts.items() if other.lens == optics.lens)
        return max(_focal_ratio(optics.lens, camera_35_mm), NOMINAL), -with_lens

    with_stated_lens = [optics for optics in photo_counts if optics.lens != Lens()]
    return min(with_stated_lens, key=rank, default=_Optics(Lens()))


def _focal_length_check(optics: _Optics, camera_35_mm: float) -> Check:
    """Compare the focal length that the photos state with [camera]'s."""
    misfit = optics.misfit(camera_35_mm)
    stated = f"The photos state a focal length of {_focal_text(optics.lens)}"
    given = f"[camera] fx_px makes it {camera_35_mm:.0f} mm"
    outcome: Outcome = "passed"
    message = f"{stated}, and {given}."
    if misfit > NOMINAL:
        outcome = "doubt"
        message = f"{stated}, but {given}. Check that [camera] is this lens's."
    return Check(
        "stated-focal-length", outcome, message, ("camera.fx_px",), value=misfit, limit=NOMINAL
    )


def _contradiction(optics: _Optics, camera_35_mm: float) -> str | None:
    """Return why [camera] cannot describe pictures with these optics, or None if it may."""
    lens = optics.lens
    misfit = optics.misfit(camera_35_mm)
    # Makers differ on whether the focal length includes a digital zoom. So a zoom passes only where
    # [camera] fits with it and does not fit without it.
    misfit_without_zoom = _focal_ratio(replace(lens, digital_zoom=1.0), camera_35_mm)
    if lens.digital_zoom > 1 and not misfit < NOMINAL < misfit_without_zoom:
        return (
            f"it has a digital zoom of {lens.digital_zoom:.3g}×, which [camera] does not describe;"
            " take it at 1×"
        )
    if misfit > OTHER_LENS and not optics.alteration:
        return (
            f"its focal length is {_focal_text(lens)}, but [camera] fx_px makes it"
            f" {camera_35_mm:.0f} mm; give the [camera] of this lens and zoom"
        )
    return None


def _focal_ratio(lens: Lens, camera_35_mm: float) -> float:
    """Return the longer over the shorter of a lens's zoomed focal length and [camera]'s.

    It is 1 if the lens does not state its 35 mm equivalent.
    """
    ratio = lens.focal_35_mm * lens.digital_zoom / camera_35_mm if lens.focal_35_mm else 1.0
    return max(ratio, 1 / ratio)


def _same_setting(first: Lens, second: Lens) -> bool:
    """Return whether two lenses agree in all the values that both state."""
    pairs = zip(astuple(first), astuple(second), strict=True)
    stated_pairs = [pair for pair in pairs if None not in pair]
    return first == second or all(max(pair) < SAME_FOCAL * min(pair) for pair in stated_pairs)


def _focal_text(lens: Lens) -> str:
    """Describe a lens's focal length and digital zoom for a message."""
    text = f"{lens.focal_mm or 0:.4g} mm"
    if lens.focal_35_mm:
        text = f"{lens.focal_35_mm:g} mm (35 mm equivalent)"
    if lens.digital_zoom > 1:
        text += f" with a digital zoom of {lens.digital_zoom:.3g}×"
    return text


def shutter_checks(photos: Sequence[Photo], camera: CameraSection) -> Iterator[Check]:
    """Yield a check if the photos' kind of shutter contradicts [camera] readout_s.

    An electronic shutter exposes row after row (it rolls), which skews a photo taken in motion. One
    readout time serves for all photos. For those taken at rest, a mismatch is only noted.
    """
    electronic = [photo for photo in photos if photo.shutter == "electronic"]
    mechanical = [photo for photo in photos if photo.shutter == "mechanical"]
    is_stated = "readout_s" in camera.model_fields_set
    advice = "A Mavic 3E keeps its mechanical shutter for exposures of 1/2000 s or longer."
    if electronic and mechanical:
        is_rolling = camera.readout_s > 0 if is_stated else len(electronic) > len(mechanical)
        mismatched = mechanical if is_rolling else electronic
        problem = (
            f"unlike the others, and one [camera] readout_s cannot describe both kinds. {advice}"
        )
    elif electronic and is_stated and not camera.readout_s:
        mismatched = electronic
        problem = (
            "which rolls, but [camera] has readout_s = 0. Give a [camera] without that key."
            f" {advice}"
        )
    elif mechanical and camera.readout_s:
        mismatched = mechanical
        problem = (
            f"which does not roll, but [camera] has readout_s = {camera.readout_s:g}. Set it to 0."
        )
    else:
        return
    names = tuple(photo.name for photo in mismatched)
    is_still = all(
        photo.velocity_m_s and math.hypot(*photo.velocity_m_s) < HOVERING for photo in mismatched
    )
    message = (
        f"The camera took {listing(names, 3)} with its {mismatched[0].shutter} shutter, {problem}"
    )
    yield Check("shutter-type", "note" if is_still else "doubt", message, names)


def without_settled_doubts(recorded: Iterable[Photo], completed: Iterable[Photo]) -> list[Photo]:
    """Return the ``completed`` photos without their doubts of values that have been replaced.

    ``recorded`` are the same photos as they were before a log or the campaign completed them.
    """
    recorded_by_name = {photo.name: photo for photo in recorded}

    def with_open_doubts(photo: Photo) -> Photo:
        before = recorded_by_name[photo.name]
        open_doubts = tuple(
            doubt
            for doubt in photo.doubts
            if getattr(photo, doubt.field) == getattr(before, doubt.field)
        )
        return replace(photo, doubts=open_doubts)

    return [with_open_doubts(photo) if photo.doubts else photo for photo in completed]


def checks_of_doubts(photos: Iterable[Photo]) -> Iterator[Check]:
    """Yield one check for each kind of doubt, in the words of the first photo that has it."""
    doubts_by_code: dict[str, dict[str, Doubt]] = defaultdict(dict)
    for photo in photos:
        for doubt in photo.doubts:
            doubts_by_code[doubt.code][photo.name] = doubt
    for code, doubts in doubts_by_code.items():
        first, *others = doubts
        also = f" The same goes for {listing(others, 3)}." if others else ""
        message = f"{first}: {doubts[first].text}.{also}"
        yield Check(code, doubts[first].outcome, message, tuple(doubts))


def unknown_datum(photos: Iterable[Photo]) -> list[Check]:
    """Return a note if some photos have only a height that may be above sea level."""
    count = sum(map(_has_only_plain_gnss_height, photos))
    message = (
        f"The height of {counted(count, 'photo')} is taken as above the ellipsoid, though without"
        " RTK most cameras count it from sea level. If so, give [site] height_m above sea level"
        " too, or the heights in a photo log."
    )
    return [Check("photo-height-datum", "note", message, ("site.height_m",))] if count else []


def _has_only_plain_gnss_height(photo: Photo) -> bool:
    if photo.frame is not None:
        return False  # `videos.heights` makes this check for a video
    if photo.height_m is None or photo.relative_height_m is not None:
        return False
    is_vouched_for = photo.ellipsoidal or photo.position_from_log or photo.rtk in ("fixed", "float")
    return not is_vouched_for and (photo.position_uncertainty_m or math.inf) > PRECISE


def numbering_gaps(names: Iterable[str]) -> list[str]:
    """Return the file names that the camera's numbering skips, with * in place of any time in them.

    A number that a video has is not missing, since photos and videos may share one counter.
    """
    # A series is the photos that share a name's start, the counter's width and the name's end.
    series = defaultdict(list)
    video_numbers = set()
    for name in sorted(names):
        path = PurePosixPath(name)
        match = _COUNTER.fullmatch(_TIMESTAMP.sub("*", path.stem))
        if not match:
            continue
        stem_start, counter, stem_end = match.groups()
        # The "#" stands in for the counter, since with_name refuses an empty name.
        start = path.with_name(f"{stem_start}#").as_posix()[:-1]
        if is_video(Path(name)):
            video_numbers.add((start, int(counter)))
        else:
            series[start, len(counter), stem_end + path.suffix].append(int(counter))

    gaps = []
    for (start, digits, end), numbers in series.items():
        for before, after in pairwise(numbers):
            if after - before > LONGEST_GAP:
                continue
            for number in range(before + 1, after):
                if (start, number) not in video_numbers:
                    gaps.append(f"{start}{number:0{digits}}{end}")
    return gaps
