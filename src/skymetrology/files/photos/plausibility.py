"""What only a flight's other photos, or its campaign, can show to be wrong with a photo."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.files.photos.geotags import PRECISE, Doubt
from skymetrology.files.photos.metadata import GIMBAL_ANGLES, Lens, Photo
from skymetrology.files.sections.common import CameraSection
from skymetrology.files.videos.container import is_video

TURNED = 15.0  # degrees; a gimbal that follows the nose lags it by less
FILM_DIAGONAL = math.hypot(36, 24)  # mm
SAME_FOCAL = 1.01  # ratio of two focal lengths that count as one setting
NOMINAL = 1.2  # ratio; a 35 mm equivalent is rounded, and stays the same in a 16:9 mode
OTHER_LENS = 1.5  # ratio that no such rounding explains
VIDEO_CROP = (
    1.5  # ratio; a video may use so much less of the sensor, and states the same equivalent
)
HOVERING = 0.5  # m/s; a rolling shutter skews a slower photo by less than RTK's error
LONGEST_GAP = 20  # a longer jump in the numbering is another flight, not lost photos
_TIMESTAMP = re.compile(r"(?<!\d)(\d\d)?\d\d([-_.T ]?\d\d){5}(?!\d)")
_COUNTER = re.compile(
    r"(|.*\D)(\d{4,5}|(?<!\*\D)\d{3}|(?<=[A-Z])\d{7})(\D*)"
)  # 3 digits after a time: milliseconds


class _Optics(NamedTuple):
    """All that a picture says of its lens and its crop."""

    lens: Lens
    alteration: str | None = None
    is_filmed: bool = False

    def misfit(self, equivalent: float) -> float:
        """Return the ratio by which [camera]'s 35 mm equivalent is too long or too short for it."""
        stated = self.lens.focal_35_mm
        if self.is_filmed and stated and stated < equivalent:
            return max(equivalent / VIDEO_CROP / stated, 1.0)
        return _misfit(self.lens, equivalent)


def without_dead_gimbals(photos: Sequence[Photo]) -> list[Photo]:
    """Some aircraft write zeros for gimbal angles that they do not record: for all three, or for the yaw alone."""
    cameras: dict[object, list[Photo]] = defaultdict(list)
    for photo in photos:
        cameras[photo.path.parent, photo.size].append(photo)
    unrecorded = {camera: _unrecorded_angles(own) for camera, own in cameras.items()}

    def believed(photo: Photo) -> Photo:
        keys = unrecorded[photo.path.parent, photo.size]
        if not keys or any(getattr(photo, key) != 0 for key in keys[:2]):
            return photo
        text = (
            f"its gimbal's {'angles are' if len(keys) > 1 else 'yaw is'} exactly 0 while the"
            " aircraft turns, which is taken as not recorded. Give [photos]"
            f" {' and '.join(keys[:2])}, or a photo log"
        )
        blank: dict[str, Any] = dict.fromkeys(keys)
        return replace(
            photo,
            doubts=(*photo.doubts, Doubt("yaw_deg", text, "photo-gimbal-unrecorded")),
            **blank,
        )

    return [believed(photo) for photo in photos]


def _unrecorded_angles(photos: Sequence[Photo]) -> tuple[str, ...]:
    headings = [photo.aircraft_yaw_deg for photo in photos if photo.aircraft_yaw_deg is not None]
    if any(
        photo.yaw_deg or photo.yaw_deg is None
        for photo in photos
        if photo.aircraft_yaw_deg is not None
    ):
        headings = []  # the gimbal does report a yaw
    at_rest = [
        one.aircraft_yaw_deg or 0
        for one in photos
        if one.yaw_deg == one.pitch_deg == 0 and not one.roll_deg
    ]
    turns = any(abs(math.remainder(heading - headings[0], 360)) > TURNED for heading in headings)
    if turns and any(photo.pitch_deg for photo in photos):
        return GIMBAL_ANGLES[:1]
    return GIMBAL_ANGLES * (
        turns or any(abs(math.remainder(heading, 360)) > TURNED for heading in at_rest)
    )


def alteration(photo: Photo) -> str | None:
    """What an editor has done to the picture's frame, as far as the tags show."""
    if photo.size and photo.original_size and photo.size != photo.original_size:
        return "cropped or resized from {} × {} px".format(*photo.original_size)
    return "cropped by an editor" if photo.size and photo.cropped else None


def other_optics(
    photos: Sequence[Photo], camera: CameraSection
) -> tuple[dict[str, str], list[Check]]:
    """Hold the photos and frames of [camera]'s size against its lens, zoom and crop.

    Returns by name why some cannot have been taken with it, and the checks of the rest.
    """
    equivalent = camera.fx_px * FILM_DIAGONAL / math.hypot(camera.width_px, camera.height_px)
    names: dict[_Optics, list[str]] = defaultdict(list)
    for photo in photos:
        if photo.size in (None, (camera.width_px, camera.height_px)):
            names[_Optics(photo.lens, alteration(photo), photo.frame is not None)].append(
                photo.name
            )
    reasons = {optics: why for optics in names if (why := _contradiction(optics, equivalent))}
    fitting = [optics for optics in names if optics not in reasons]

    def rank(optics: _Optics) -> tuple[float, int]:
        count = sum(len(names[other]) for other in fitting if other.lens == optics.lens)
        return max(_misfit(optics.lens, equivalent), NOMINAL), -count

    usual = min(
        (optics for optics in fitting if optics.lens != Lens()), key=rank, default=_Optics(Lens())
    )
    is_any_whole = any(not optics.alteration for optics in fitting)
    for optics in fitting:
        if not _same_setting(optics.lens, usual.lens):
            reasons[optics] = (
                f"its focal length is {_focal(optics.lens)}, but [camera] is taken for"
                f" {_focal(usual.lens)}"
            )
        elif is_any_whole and optics.alteration:
            reasons[optics] = (
                f"it was {optics.alteration}, unlike the other photos that [camera] describes"
            )
    by_name = {name: why for optics, why in reasons.items() for name in names[optics]}
    if fitting and not is_any_whole:
        message = (
            f"The photos were {fitting[0].alteration}. [camera] must describe them as they are now."
        )
        return by_name, [Check("photos-edited", "note", message, ("camera",))]
    return by_name, [_focal_length_check(usual, equivalent)] if usual.lens.focal_35_mm else []


def _focal_length_check(optics: _Optics, equivalent: float) -> Check:
    """Hold the focal length that the photos state against [camera]'s, both as for 35 mm film."""
    lens, misfit = optics.lens, optics.misfit(equivalent)
    stated, given = (
        f"The photos state a focal length of {_focal(lens)}",
        f"[camera] fx_px makes it {equivalent:.0f} mm",
    )
    check = Check(
        "stated-focal-length",
        "passed",
        f"{stated}, and {given}.",
        ("camera.fx_px",),
        value=misfit,
        limit=NOMINAL,
    )
    if misfit <= NOMINAL:
        return check
    return replace(
        check,
        outcome="doubt",
        message=f"{stated}, but {given}. Check that [camera] is this lens's.",
    )


def _contradiction(optics: _Optics, equivalent: float) -> str | None:
    """Makers differ on whether the focal length includes a digital zoom, so that passes only where it clearly fits."""
    lens, misfit = optics.lens, optics.misfit(equivalent)
    if lens.digital_zoom > 1 and not misfit < NOMINAL < _misfit(
        replace(lens, digital_zoom=1.0), equivalent
    ):
        return (
            f"it has a digital zoom of {lens.digital_zoom:.3g}×, which [camera] does not describe;"
            " take it at 1×"
        )
    if misfit > OTHER_LENS and not optics.alteration:
        return (
            f"its focal length is {_focal(lens)}, but [camera] fx_px makes it {equivalent:.0f} mm;"
            " give the [camera] of this lens and zoom"
        )
    return None


def _misfit(lens: Lens, equivalent: float) -> float:
    """The ratio of the longer to the shorter; 1 if the lens does not state its 35 mm equivalent."""
    ratio = lens.focal_35_mm * lens.digital_zoom / equivalent if lens.focal_35_mm else 1.0
    return max(ratio, 1 / ratio)


def _same_setting(one: Lens, other: Lens) -> bool:
    pairs = zip(astuple(one), astuple(other), strict=True)
    return one == other or all(
        max(pair) < SAME_FOCAL * min(pair) for pair in pairs if None not in pair
    )


def _focal(lens: Lens) -> str:
    stated = (
        f"{lens.focal_35_mm:g} mm (35 mm equivalent)"
        if lens.focal_35_mm
        else f"{lens.focal_mm or 0:.4g} mm"
    )
    return stated + f" with a digital zoom of {lens.digital_zoom:.3g}×" * (lens.digital_zoom > 1)


def shutter_checks(photos: Sequence[Photo], camera: CameraSection) -> Iterator[Check]:
    """Hold the shutters that the photos state against [camera] readout_s, which is one for all.

    Only a photo taken on the move is skewed, so for the others a mismatch is merely noted.
    """
    electronic = [photo for photo in photos if photo.shutter == "electronic"]
    mechanical = [photo for photo in photos if photo.shutter == "mechanical"]
    is_stated = "readout_s" in camera.model_fields_set
    avoid = "A Mavic 3E keeps its mechanical shutter for exposures of 1/2000 s or longer."
    if electronic and mechanical:
        is_rolling = camera.readout_s > 0 if is_stated else len(electronic) > len(mechanical)
        odd = mechanical if is_rolling else electronic
        problem = (
            f"unlike the others, and one [camera] readout_s cannot describe both kinds. {avoid}"
        )
    elif electronic and is_stated and not camera.readout_s:
        odd = electronic
        problem = (
            "which rolls, but [camera] has readout_s = 0. Give a [camera] without that key."
            f" {avoid}"
        )
    elif mechanical and camera.readout_s:
        odd = mechanical
        problem = (
            f"which does not roll, but [camera] has readout_s = {camera.readout_s:g}. Set it to 0."
        )
    else:
        return
    names = tuple(photo.name for photo in odd)
    is_still = all(
        photo.velocity_m_s and math.hypot(*photo.velocity_m_s) < HOVERING for photo in odd
    )
    message = f"The camera took {listing(names, 3)} with its {odd[0].shutter} shutter, {problem}"
    yield Check("shutter-type", "note" if is_still else "doubt", message, names)


def settled(recorded: Iterable[Photo], completed: Iterable[Photo]) -> list[Photo]:
    """Without the doubts about values that the photos had ``recorded``, and that a log or the campaign replaced."""
    before = {photo.name: photo for photo in recorded}

    def open_doubts(photo: Photo) -> tuple[Doubt, ...]:
        return tuple(
            one
            for one in photo.doubts
            if getattr(photo, one.field) == getattr(before[photo.name], one.field)
        )

    return [
        replace(photo, doubts=open_doubts(photo)) if photo.doubts else photo for photo in completed
    ]


def checks_of_doubts(photos: Iterable[Photo]) -> Iterator[Check]:
    """Yield one check for each kind of doubt that the photos carry, in the words of the first such photo."""
    kinds: dict[str, dict[str, Doubt]] = defaultdict(dict)
    for photo in photos:
        for doubt in photo.doubts:
            kinds[doubt.code][photo.name] = doubt
    for code, doubts in kinds.items():
        first, *others = doubts
        also = f" The same goes for {listing(others, 3)}." if others else ""
        yield Check(
            code, doubts[first].outcome, f"{first}: {doubts[first].text}.{also}", tuple(doubts)
        )


def unknown_datum(photos: Iterable[Photo]) -> list[Check]:
    """Return a note if some photos' only height is one that a plain receiver gives above sea level."""
    count = sum(
        photo.height_m is not None
        and photo.relative_height_m is None
        and not (photo.ellipsoidal or photo.position_from_log or photo.rtk in ("fixed", "float"))
        and (photo.position_uncertainty_m or math.inf) > PRECISE
        and photo.frame is None  # `videos.heights` says it of a video
        for photo in photos
    )
    message = (
        f"The height of {counted(count, 'photo')} is taken as above the ellipsoid, though without"
        " RTK most cameras count it from sea level. If so, give [site] height_m above sea level"
        " too, or the heights in a photo log."
    )
    return [Check("photo-height-datum", "note", message, ("site.height_m",))] if count else []


def numbering_gaps(names: Iterable[str]) -> list[str]:
    """The names that the numbering skips, with * for the time that they would hold. A video may have the number."""
    series, filmed = defaultdict(list), set()
    for name in sorted(names):
        path = PurePosixPath(name)
        if match := _COUNTER.fullmatch(_TIMESTAMP.sub("*", path.stem)):
            start = path.with_name(f"{match[1]}#").as_posix()[:-1]
            if is_video(Path(name)):
                filmed.add((start, int(match[2])))
            else:
                series[start, len(match[2]), match[3] + path.suffix].append(int(match[2]))
    return [
        f"{start}{number:0{digits}}{end}"
        for (start, digits, end), numbers in series.items()
        for before, after in pairwise(numbers)
        if after - before <= LONGEST_GAP
        for number in range(before + 1, after)
        if (start, number) not in filmed
    ]
