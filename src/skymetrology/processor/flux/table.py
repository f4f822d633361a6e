"""Checks of the frames table that need no pixels: against itself, the campaign and the files' own tags."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError, listing
from skymetrology.files.campaign import FluxCampaign
from skymetrology.files.photos.metadata import Photo, read_metadata
from skymetrology.files.readings.flux_frames import DAY_ROLES, ROLES_OF_A_GROUP, Frame, with_role
from skymetrology.processor.flux.limits import fold, judged
from skymetrology.processor.flux.run import LOG_WINDOW

EXPOSURE_ROUNDING = 1.1  # a camera's nominal times, such as 1/60 s for 1/64 s, are up to 7 % off
ONE_SERIES = timedelta(
    minutes=10
)  # too short for night to fall, or for a lamp to go to another group and back
SHIELD_FACTOR_LIMIT = 2.0  # the published shield departs from a Lambertian one by up to 35 %


def with_tagged_exposures(table: Path, frames: list[Frame]) -> tuple[list[Frame], list[Check]]:
    """Hold the table against the files' EXIF tags, and return the frames with the exposures that the tags give.

    A change of ISO or aperture counts as a change of exposure. Without tags, there is nothing to check.
    """
    tags = _tags(frames)
    if not tags:
        return frames, []
    usual_gain = Counter(photo.gain for photo in tags.values()).most_common(1)[0][0]
    mended, wrong, worst = [], {}, 1.0
    for frame in frames:
        photo = tags.get(frame.path)
        tagged = (
            photo.exposure_s * photo.gain / usual_gain
            if photo and photo.exposure_s
            else frame.exposure
        )
        departure = fold(tagged / frame.exposure)
        worst = max(worst, departure)
        if departure > EXPOSURE_ROUNDING:
            wrong[frame.name] = f"{frame.name} ({tagged:.3g} s, not {frame.exposure:.3g} s)"
        mended.append(replace(frame, exposure=tagged) if departure > EXPOSURE_ROUNDING else frame)
    exposures = judged(
        "exposure-tags",
        worst,
        EXPOSURE_ROUNDING,
        "times",
        passed="The listed exposures are those of the files' EXIF tags.",
        doubt=(
            f"{table.name}: the EXIF tags, with ISO and aperture, give another exposure for "
            f"{listing(wrong.values(), 4)}. The tags were used. Correct exposure_s."
        ),
        subjects=wrong,
    )
    return mended, [exposures, *_tagged_times(table, frames, tags)]


def _tags(frames: list[Frame]) -> dict[Path, Photo]:
    """Read the tags of each role whose first frame has an exposure tag. Looking for absent tags decodes a whole PNG."""
    tags, untagged_roles, tagged_roles = {}, set(), set()
    for frame in frames:
        if frame.role in untagged_roles:
            continue
        try:
            photo = read_metadata(frame.path, frame.name)
        except UnusablePhotoError:  # reading its pixels reports that
            continue
        if photo.exposure_s:
            tags[frame.path] = photo
            tagged_roles.add(frame.role)
        elif frame.role not in tagged_roles:
            untagged_roles.add(frame.role)
    return tags


def _tagged_times(table: Path, frames: list[Frame], tags: dict[Path, Photo]) -> list[Check]:
    """Check the day frames' times. The camera's clock may have any offset, as long as it is the same for all."""
    offsets = {}
    for frame in frames:
        taken = tags[frame.path].time if frame.path in tags else None
        if taken and frame.role in DAY_ROLES:
            offsets[frame.name] = (
                frame.time.replace(tzinfo=None) - taken.replace(tzinfo=None)
            ).total_seconds()
    if not offsets:
        return []
    usual = float(np.median(list(offsets.values())))
    errors = {name: abs(offset - usual) for name, offset in offsets.items()}
    wrong = [name for name, error in errors.items() if error > LOG_WINDOW]
    check = judged(
        "time-tags",
        max(errors.values()),
        LOG_WINDOW,
        "s",
        passed="The day frames are listed at the intervals of their EXIF tags.",
        doubt=(
            f"{table.name}: the time of {listing(wrong)} does not keep step with the EXIF tags."
            " Correct it."
        ),
        subjects=wrong,
    )
    return [check]


def row_check(table: Path, frames: list[Frame]) -> Check:
    """Look for rows that contradict other rows. The frames are in time order."""
    faults = _listed_twice(frames) | _out_of_place(frames)
    if not faults:
        return Check(
            "frame-rows", "passed", "The rows of the frames table do not contradict each other."
        )
    message = (
        f"{table.name}: {listing(faults.values(), 4)}. Check the file, role, group and time in"
        " those rows."
    )
    return Check("frame-rows", "doubt", message, tuple(faults))


def _listed_twice(frames: list[Frame]) -> dict[str, str]:
    faults = {}
    first_use: dict[tuple[Path, str], Frame] = {}
    for frame in frames:
        first = first_use.setdefault((frame.path, frame.role), frame)
        other_shift = frame.role == "shift" and frame.shift != first.shift
        if frame.role in ROLES_OF_A_GROUP and (frame.group != first.group or other_shift):
            faults[frame.name] = f"{frame.name} is listed as two different {frame.role} frames"
    return faults


def _out_of_place(frames: list[Frame]) -> dict[str, str]:
    faults = {}
    for before, frame, after in zip(frames, frames[1:], frames[2:], strict=False):
        if not timedelta(0) < after.time - before.time <= ONE_SERIES:
            continue
        by_night = frame.role in ("scan", "shield")
        within_a_scan = before.role == after.role == "scan" and before.group == after.group
        if by_night and before.role in DAY_ROLES and after.role in DAY_ROLES:
            faults[frame.name] = f"the {frame.role} frame {frame.name} was taken between day frames"
        elif within_a_scan and (
            frame.role in DAY_ROLES or (by_night and frame.group != before.group)
        ):
            faults[frame.name] = (
                f"{frame.name} was taken during the scan of group {before.group}, but is not of it"
            )
    return faults


def group_checks(campaign: FluxCampaign, measured: list[str]) -> list[Check]:
    """Hold the campaign's [[flux.groups]] against the groups that were measured."""
    groups, file = campaign.flux.groups, campaign.path.name
    if not groups:
        return []
    checks = []
    names = [group.name for group in groups]
    unknown = tuple(name for name in names if name not in measured)
    repeated = tuple(name for name, count in Counter(names).items() if count > 1)
    unlisted = [name for name in measured if name not in names]
    if repeated:
        message = (
            f"{file}: [[flux.groups]] lists {listing(repeated)} twice. Give each group its own"
            " name."
        )
        checks.append(Check("group-names", "doubt", message, repeated))
    elif unknown and unlisted:
        message = (
            f"{file}: [[flux.groups]] has {listing(unknown)}, but the frames have"
            f" {listing(unlisted)}, so those keys were not used. Write the names alike."
        )
        checks.append(Check("group-names", "doubt", message, unknown))
    elif unknown:
        message = (
            f"Group {listing(unknown)} of [[flux.groups]] was not measured, and is not in the flux."
        )
        checks.append(Check("group-names", "note", message, unknown))
    else:
        checks.append(Check("group-names", "passed", "Each of [[flux.groups]] was measured."))
    extreme = max(groups, key=lambda group: fold(group.shield_factor))
    if extreme.shield_factor != 1:
        factor = judged(
            "shield-factor",
            fold(extreme.shield_factor),
            SHIELD_FACTOR_LIMIT,
            "times",
            passed="The shield factors are those of a matt white surface.",
            doubt=(
                f"{file}: group {extreme.name} has a shield_factor of {extreme.shield_factor:g},"
                " which no matt shield has. Give a ratio near 1, not a percentage."
            ),
            subjects=[extreme.name],
        )
        checks.append(factor)
    return checks


def undefocused_groups(table: Path, frames: list[Frame]) -> list[Check]:
    """Doubt the groups that were scanned by night, but have no defocus frame."""
    scanned, defocused = (
        {frame.group for frame in with_role(frames, role)} for role in ("scan", "defocus")
    )
    unused = tuple(sorted(scanned - defocused))
    if not unused:
        return [
            Check("groups-defocused", "passed", "Every group that was scanned was also defocused.")
        ]
    message = (
        f"Group {listing(unused)} is scanned but never defocused. If it was on, its light is taken"
        " for another group's; check the groups' names and the defocus frames' role in"
        f" {table.name}."
    )
    return [Check("groups-defocused", "doubt", message, unused)]
