"""Check the frames table without any pixels: against itself, the campaign and the EXIF tags.

The table lists each picture, or *frame*, with its time, exposure, role and group of heliostats.
*Scan* and *shield* frames are taken by night with a lamp, and *shift* and *defocus* frames by day;
the package's docstring explains them, and cites the published trials. A group's *shield factor* is
how bright the white shield looks in its light, over a perfectly matt one.
"""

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
from skymetrology.processor.flux.limits import fold_change, limit_check
from skymetrology.processor.flux.run import LOG_WINDOW

# A listed exposure may differ from its tag by this factor. A camera's nominal times, such as 1/60 s
# for 1/64 s, are up to 7 % off.
EXPOSURE_ROUNDING = 1.1
# Frames within this time belong to one series. It is too short for night to fall, or for a lamp to
# go to another group and back.
ONE_SERIES = timedelta(minutes=10)
# A shield factor beyond this or its inverse is a mistake. The published shield departs from a
# Lambertian one by up to 35 %.
SHIELD_FACTOR_LIMIT = 2.0


def with_tagged_exposures(table: Path, frames: list[Frame]) -> tuple[list[Frame], list[Check]]:
    """Return the frames with the exposures that their EXIF tags give, and the tags' checks.

    A change of ISO or aperture counts as a change of exposure. Without tags, the frames stay as
    they are listed, and there is nothing to check.
    """
    tags = _read_tags(frames)
    if not tags:
        return frames, []
    usual_gain, _ = Counter(photo.gain for photo in tags.values()).most_common(1)[0]

    corrected = []
    faults = {}
    worst = 1.0
    for frame in frames:
        photo = tags.get(frame.path)
        tagged = frame.exposure
        if photo and photo.exposure_s:
            tagged = photo.exposure_s * photo.gain / usual_gain
        departure = fold_change(tagged / frame.exposure)
        worst = max(worst, departure)
        if departure > EXPOSURE_ROUNDING:
            faults[frame.name] = f"{frame.name} ({tagged:.3g} s, not {frame.exposure:.3g} s)"
            corrected.append(replace(frame, exposure=tagged))
        else:
            corrected.append(frame)

    exposure_check = limit_check(
        "exposure-tags",
        worst,
        EXPOSURE_ROUNDING,
        "times",
        passed="The listed exposures are those of the files' EXIF tags.",
        doubt=(
            f"{table.name}: the EXIF tags, with ISO and aperture, give another exposure for "
            f"{listing(faults.values(), 4)}. The tags were used. Correct exposure_s."
        ),
        subjects=faults,
    )
    return corrected, [exposure_check, *_time_checks(table, frames, tags)]


def _read_tags(frames: list[Frame]) -> dict[Path, Photo]:
    """Return the metadata of the files that have an exposure tag.

    Looking for absent tags decodes a whole PNG. So a role whose first frame has none is skipped.
    """
    tags = {}
    tagged_roles = set()
    untagged_roles = set()
    for frame in frames:
        if frame.role in untagged_roles:
            continue
        try:
            photo = read_metadata(frame.path, frame.name)
        except UnusablePhotoError:  # reading its pixels will report that
            continue
        if photo.exposure_s:
            tags[frame.path] = photo
            tagged_roles.add(frame.role)
        elif frame.role not in tagged_roles:
            untagged_roles.add(frame.role)
    return tags


def _time_checks(table: Path, frames: list[Frame], tags: dict[Path, Photo]) -> list[Check]:
    """Check the day frames' listed times against their tags.

    The camera's clock may have any offset, as long as it is the same for all frames.
    """
    offsets = {}
    for frame in frames:
        tagged_time = tags[frame.path].time if frame.path in tags else None
        if tagged_time and frame.role in DAY_ROLES:
            offset = frame.time.replace(tzinfo=None) - tagged_time.replace(tzinfo=None)
            offsets[frame.name] = offset.total_seconds()
    if not offsets:
        return []
    usual_offset = float(np.median(list(offsets.values())))
    errors = {name: abs(offset - usual_offset) for name, offset in offsets.items()}
    mistimed = [name for name, error in errors.items() if error > LOG_WINDOW]
    check = limit_check(
        "time-tags",
        max(errors.values()),
        LOG_WINDOW,
        "s",
        passed="The day frames are listed at the intervals of their EXIF tags.",
        doubt=(
            f"{table.name}: the time of {listing(mistimed)} does not keep step with the EXIF tags."
            " Correct it."
        ),
        subjects=mistimed,
    )
    return [check]


def row_check(table: Path, frames: list[Frame]) -> Check:
    """Check that no row of the table contradicts another. The frames must be in time order."""
    faults = _listed_twice(frames) | _out_of_place(frames)
    if not faults:
        message = "The rows of the frames table do not contradict each other."
        return Check("frame-rows", "passed", message)
    message = (
        f"{table.name}: {listing(faults.values(), 4)}. Check the file, role, group and time in"
        " those rows."
    )
    return Check("frame-rows", "doubt", message, tuple(faults))


def _listed_twice(frames: list[Frame]) -> dict[str, str]:
    """Describe, by name, each file that is listed in one role for two groups or two shifts."""
    faults = {}
    first_rows: dict[tuple[Path, str], Frame] = {}
    for frame in frames:
        first = first_rows.setdefault((frame.path, frame.role), frame)
        has_other_shift = frame.role == "shift" and frame.shift != first.shift
        if frame.role in ROLES_OF_A_GROUP and (frame.group != first.group or has_other_shift):
            faults[frame.name] = f"{frame.name} is listed as two different {frame.role} frames"
    return faults


def _out_of_place(frames: list[Frame]) -> dict[str, str]:
    """Describe, by name, each frame that cannot have been taken between its two neighbours."""
    faults = {}
    for before, frame, after in zip(frames, frames[1:], frames[2:], strict=False):
        if not timedelta(0) < after.time - before.time <= ONE_SERIES:
            continue
        is_night_frame = frame.role in ("scan", "shield")
        is_between_day_frames = before.role in DAY_ROLES and after.role in DAY_ROLES
        is_within_scan = before.role == after.role == "scan" and before.group == after.group
        is_of_other_group = is_night_frame and frame.group != before.group
        if is_night_frame and is_between_day_frames:
            faults[frame.name] = f"the {frame.role} frame {frame.name} was taken between day frames"
        elif is_within_scan and (frame.role in DAY_ROLES or is_of_other_group):
            faults[frame.name] = (
                f"{frame.name} was taken during the scan of group {before.group}, but is not of it"
            )
    return faults


def group_checks(campaign: FluxCampaign, measured: list[str]) -> list[Check]:
    """Check the campaign's [[flux.groups]]: their names, and any shield factors that they give."""
    groups = campaign.flux.groups
    if not groups:
        return []
    checks = [_name_check(campaign, measured)]
    extreme = max(groups, key=lambda group: fold_change(group.shield_factor))
    if extreme.shield_factor != 1:
        factor_check = limit_check(
            "shield-factor",
            fold_change(extreme.shield_factor),
            SHIELD_FACTOR_LIMIT,
            "times",
            passed="The shield factors are those of a matt white surface.",
            doubt=(
                f"{campaign.path.name}: group {extreme.name} has a shield_factor of"
                f" {extreme.shield_factor:g}, which no matt shield has. Give a ratio near 1, not a"
                " percentage."
            ),
            subjects=[extreme.name],
        )
        checks.append(factor_check)
    return checks


def _name_check(campaign: FluxCampaign, measured: list[str]) -> Check:
    """Check the names in [[flux.groups]] against those of the groups that were measured."""
    code = "group-names"
    file = campaign.path.name
    names = [group.name for group in campaign.flux.groups]
    repeated = tuple(name for name, count in Counter(names).items() if count > 1)
    unmeasured = tuple(name for name in names if name not in measured)
    unlisted = [name for name in measured if name not in names]
    if repeated:
        message = (
            f"{file}: [[flux.groups]] lists {listing(repeated)} twice. Give each group its own"
            " name."
        )
        return Check(code, "doubt", message, repeated)
    if unmeasured and unlisted:
        message = (
            f"{file}: [[flux.groups]] has {listing(unmeasured)}, but the frames have"
            f" {listing(unlisted)}, so those keys were not used. Write the names alike."
        )
        return Check(code, "doubt", message, unmeasured)
    if unmeasured:
        message = (
            f"Group {listing(unmeasured)} of [[flux.groups]] was not measured, and is not in the"
            " flux."
        )
        return Check(code, "note", message, unmeasured)
    return Check(code, "passed", "Each of [[flux.groups]] was measured.")


def undefocused_group_check(table: Path, frames: list[Frame]) -> Check:
    """Check that every group which was scanned by night also has a defocus frame."""
    code = "groups-defocused"
    scanned = {frame.group for frame in with_role(frames, "scan")}
    defocused = {frame.group for frame in with_role(frames, "defocus")}
    only_scanned = tuple(sorted(scanned - defocused))
    if not only_scanned:
        return Check(code, "passed", "Every group that was scanned was also defocused.")
    message = (
        f"Group {listing(only_scanned)} is scanned but never defocused. If it was on, its light is"
        " taken for another group's; check the groups' names and the defocus frames' role in"
        f" {table.name}."
    )
    return Check(code, "doubt", message, only_scanned)
