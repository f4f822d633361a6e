"""Cross-examining what a beam campaign's user types: times, heliostats, targets, commands and corners.

A frame shows that its beam lay on the target. So the listed command must send the sun of the listed time from the
listed heliostat to the listed target. And since the faults of separate drives are independent, what all beams miss by
alike is not theirs.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import xarray as xr
from scipy import stats

from skymetrology.checks import Check, Outcome
from skymetrology.errors import listing
from skymetrology.files.campaign import BeamCampaign
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.readings.beam_frames import BeamFrame
from skymetrology.files.sections.beam import FLAT_ENOUGH
from skymetrology.numeric import Array, Rows, by_label, dot, length, rms
from skymetrology.optics.reflection import angle_between
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.plant.mirror import Field
from skymetrology.plant.target import aimed_normals

SURE = 3.0  # stated uncertainties, beyond which an input is contradicted
CHANCE = 0.005  # with which independent drives may seem to err alike
LEAST_HELIOSTATS = 3  # to tell what they share from what is each one's own
EXPLAINED = 4.0  # an input is blamed for a miss if another value of it makes the miss this many times smaller
LEAST_MISS = 0.002  # radians; a command that misses the target's middle by less is as it was meant
WILD_MISS = 0.05  # radians; no heliostat that is in service tracks so badly
FARTHEST_CLOCK = 13 * 3600  # seconds; no zone differs by more, nor a clock of twelve hours
CLOCK_STEP = 600  # seconds; the search is refined between these
MOST_SEARCHED = 24  # frames; more tell the clock no better, and are too many to name
NUDGE = 0.01  # metres on the target, for derivatives
NARROWEST = (
    0.6  # of the width that the sun's disc alone gives a beam; its faint rim is not measured
)
QUICKEST_CHANGE = 10.0  # seconds, in which one beam leaves the target and another comes


@dataclass(frozen=True)
class _Shots(Rows):
    """The frames that have a beam, a heliostat and a time. Vectors are (frame, 3) in the site frame."""

    names: Array
    heliostats: Array
    targets: Array
    times: Array
    pivots: Array
    pivot_offsets: Array  # (frame, 1)
    middles: Array  # of the targets
    target_axes: Array  # (frame, 3, 3): right, up and the normal
    centroids: Array
    commands: Array  # as listed, or else aimed at the middle
    is_listed: Array

    def normals_to(self, spots: Array, suns: Array) -> Array:
        return aimed_normals(self.pivots, self.pivot_offsets, suns, spots)


def input_checks(
    campaign: BeamCampaign, frames: Sequence[BeamFrame], result: xr.Dataset
) -> list[Check]:
    """Return the checks of the inputs, and the tracking faults of the heliostats whose frames are not doubted."""
    is_measured = np.isfinite(result["centroid"].values[:, 0])
    measured = [frame for frame, has_beam in zip(frames, is_measured, strict=True) if has_beam]
    checks = [*_corner_checks(campaign), *_repeated_times(campaign, measured)]
    placed = [frame for frame in measured if campaign.heliostat and frame.heliostat and frame.time]
    lacking = tuple(sorted({frame.name for frame in measured} - {frame.name for frame in placed}))
    if lacking and (campaign.heliostat or any(frame.heliostat for frame in frames)):
        message = (
            f"There is no normal for {listing(lacking)}. That takes [heliostat], and its heliostat"
            " and time."
        )
        checks.append(Check("beam-normals", "note", message, lacking))
    if not placed:
        return checks

    field = read_heliostats(campaign, oriented=False)
    result = result.sel(frame=[frame.name for frame in placed])
    shots = _shots(campaign, field, placed, result)
    by_day = _suns(campaign, shots.times)[:, 2] > 0
    checks += [_daylight_check(shots, by_day), _facing_check(shots)]
    checks.append(_width_check(shots, result["beam_width"].values[:, 1]))
    if by_day.any():
        checks += _pointing_checks(campaign, field, shots[by_day])
    doubted = {subject for check in checks if not check.passed for subject in check.subjects}
    return [
        *checks,
        *_tracking_defects(campaign, result.isel(frame=~np.isin(shots.names, list(doubted)))),
    ]


def _shots(
    campaign: BeamCampaign, field: Field, frames: Sequence[BeamFrame], result: xr.Dataset
) -> _Shots:
    numbers = {name: number for number, name in enumerate(field.ids)}
    heliostats = field.select(np.array([numbers[str(frame.heliostat)] for frame in frames]))
    targets = {target.name: target.build() for target in campaign.beam.targets}
    return _Shots(
        names=result["frame"].values,
        heliostats=result["heliostat"].values,
        targets=result["target"].values,
        times=np.array([frame.time for frame in frames]),
        pivots=heliostats.pivots,
        pivot_offsets=heliostats.each(lambda mirror: [mirror.pivot_offset])
        + np.zeros((len(frames), 1)),
        middles=np.array([targets[frame.target].middle for frame in frames]),
        target_axes=np.array([targets[frame.target].axes for frame in frames]),
        centroids=result["centroid"].values,
        commands=result["commanded_normal"].values,
        is_listed=np.array([np.isfinite(frame.commanded).all() for frame in frames]),
    )


def _suns(campaign: BeamCampaign, times: Array, later: Array | float = 0.0) -> Array:
    """Return the directions of the sun so many seconds ``later`` than the times: (time, 3), or (shift, time, 3)."""
    shifted: list[datetime] = [
        time + timedelta(seconds=shift) for shift in np.ravel(later).tolist() for time in times
    ]
    return campaign.site.build().sun(shifted).reshape(*np.shape(later), len(times), 3)


def _corner_checks(campaign: BeamCampaign) -> Iterator[Check]:
    """One mistyped coordinate makes a target's diagonals miss each other's middle."""
    for target in campaign.beam.targets:
        upper_left, upper_right, lower_left, lower_right = np.array(target.corners_m)
        skew = float(length(upper_left + lower_right - upper_right - lower_left))
        diagonal = float(length(upper_left - lower_right))
        limit = max(FLAT_ENOUGH * diagonal, 2 * SURE * campaign.beam.target_uncertainty_m)
        message = f"The corners_m of the target '{target.name}' make a rectangle."
        if skew > limit:
            message = (
                f"One of the corners_m of the target '{target.name}' lies {skew:.2f} m from where"
                " the other three put a rectangle's. Check them against the survey."
            )
        yield Check(
            "target-corners",
            "doubt" if skew > limit else "passed",
            message,
            (target.name,),
            skew,
            limit,
            "m",
        )


def _repeated_times(campaign: BeamCampaign, frames: Sequence[BeamFrame]) -> Iterator[Check]:
    """Two heliostats cannot each have had the same target to themselves at the same moment."""
    turns = {
        (frame.target, frame.time, frame.heliostat)
        for frame in frames
        if frame.time and frame.heliostat
    }
    users = Counter((target, time) for target, time, _ in turns)
    repeated = tuple(
        frame.name for frame in frames if frame.time and users[frame.target, frame.time] > 1
    )
    if repeated and campaign.beam.time_uncertainty_s < QUICKEST_CHANGE:
        message = (
            f"{listing(repeated)} show different heliostats on one target at the same time. Give"
            " each frame its own time to the second, or raise [beam] time_uncertainty_s."
        )
        yield Check("beam-times-distinct", "doubt", message, repeated)


def _daylight_check(shots: _Shots, by_day: Array) -> Check:
    if by_day.all():
        return Check("beam-daylight", "passed", "The sun was up at each frame's time.")
    dark = tuple(shots.names[~by_day].tolist())
    message = (
        f"There is no normal for {listing(dark)}: a beam shows, but at the listed time the sun is"
        " down. Check the frames' time and its zone, and the signs of [site] latitude_deg and"
        " longitude_deg."
    )
    return Check("beam-daylight", "doubt", message, dark)


def _facing_check(shots: _Shots) -> Check:
    is_behind = dot(shots.pivots - shots.middles, shots.target_axes[:, 2]) <= 0
    if not is_behind.any():
        return Check("target-facing", "passed", "Each heliostat stands in front of its target.")
    message = (
        f"{listing(dict.fromkeys(shots.heliostats[is_behind]))} would stand behind the target, so"
        " the beams are mirrored. Check that corners_m go left and right as the field sees them,"
        " and the layout's signs."
    )
    return Check("target-facing", "doubt", message, tuple(shots.names[is_behind].tolist()))


def _width_check(shots: _Shots, short_widths: Array) -> Check:
    """No mirror makes a beam narrower than the sun's image, whose standard deviation is half of its radius."""
    ratios = short_widths / (length(shots.centroids - shots.pivots) * SUN_HALF_ANGLE / 2)
    narrow = tuple(shots.names[ratios < NARROWEST].tolist())
    message = "No beam is narrower than the sun's image at its heliostat's distance."
    if narrow:
        message = (
            f"The beam in {listing(narrow)} is narrower than the sun's image at that distance."
            " Check the unit of corners_m and of the layout, the frames' heliostat, and [beam]"
            " response."
        )
    return Check(
        "beam-width", "doubt" if narrow else "passed", message, narrow, ratios.min(), NARROWEST
    )


def _pointing_checks(campaign: BeamCampaign, field: Field, shots: _Shots) -> Iterator[Check]:
    """Look for what spoils all frames alike, and then for single rows. The first cause that fits is the one named."""
    listed = shots[shots.is_listed]
    if len(listed):
        clock = _clock_check(campaign, listed)
        yield clock
        if not clock.passed:
            return
    else:
        message = (
            "No frame lists a command, so each heliostat counts as aimed at its target's middle,"
            " and nothing bears out the frames' heliostat and time. Add normal_azimuth_deg and"
            " normal_elevation_deg."
        )
        yield Check("beam-commands", "note", message)
    rows = [_command_check(campaign, field, listed)] if len(listed) else []
    sound = shots[~np.isin(shots.names, [name for check in rows for name in check.subjects])]
    places = [_place_check(campaign, sound[own]) for own in by_label(sound.targets)]
    yield from (*rows, *filter(None, places))


def _best_shift(campaign: BeamCampaign, shots: _Shots) -> tuple[float, float]:
    """Return the seconds to add to the times for the commands to hit the middles best, and the RMS miss then."""
    best, reach, step = 0.0, float(FARTHEST_CLOCK), float(CLOCK_STEP)
    while True:
        shifts = best + np.arange(-reach, reach + step / 2, step)
        misses = angle_between(
            shots.normals_to(shots.middles, _suns(campaign, shots.times, shifts)), shots.commands
        )
        costs = np.sqrt((misses**2).mean(1))
        best = float(shifts[costs.argmin()])
        if step <= 1:
            return best, float(costs.min())
        reach, step = step, step / 10


def _clock_check(campaign: BeamCampaign, shots: _Shots) -> Check:
    """A command holds the sun's position, and so the time for which the controller made it."""
    sample = shots[:: len(shots) // MOST_SEARCHED + 1]
    shift, miss_after = _best_shift(campaign, sample)
    now, then = _suns(campaign, sample.times, np.array([0.0, shift]))
    miss = rms(angle_between(sample.normals_to(sample.middles, now), sample.commands))
    offset, offset_after = (
        rms(angle_between(sample.normals_to(sample.centroids, suns), sample.commands))
        for suns in (now, then)
    )
    limit = SURE * max(campaign.beam.time_uncertainty_s, 1.0)
    # Commands for another aim point also miss the middle, but then the beams follow them there.
    is_borne_out = offset_after**2 < offset**2 + miss**2 / 2
    if abs(shift) > limit and EXPLAINED * miss_after < miss and is_borne_out:
        message = (
            f"The commands aim at the target for the sun of {_duration(shift)}"
            f" {'after' if shift > 0 else 'before'} the frames' times. Check the clock and zone of"
            " the time column, then [site] longitude_deg and corners_m. If the commands are still"
            " the run sheet's, enter those that were in force."
        )
        return Check("beam-clock", "doubt", message, tuple(shots.names.tolist()), shift, limit, "s")
    return Check(
        "beam-clock",
        "passed",
        "No other clock fits the commands clearly better than the frames' times.",
    )


def _duration(seconds: float) -> str:
    minutes = abs(seconds) / 60
    return f"{abs(seconds):.0f} s" if minutes < 2 else f"{minutes:.1f} min"


def _command_check(campaign: BeamCampaign, field: Field, shots: _Shots) -> Check:
    """Doubt the rows whose command another heliostat, target or time explains, and those that miss wildly."""
    suns = _suns(campaign, shots.times)
    aim_misses = angle_between(shots.normals_to(shots.middles, suns), shots.commands)
    offsets = angle_between(shots.normals_to(shots.centroids, suns), shots.commands)
    # A beam that was steered by hand has a command that misses, too. Then most do, and a rival fits by chance.
    usual = float(np.median(aim_misses)) if len(shots) >= LEAST_HELIOSTATS else 0.0
    stands_out = (aim_misses > max(LEAST_MISS, EXPLAINED * usual)) & (offsets > LEAST_MISS)
    reasons: dict[str, str] = {}
    for row in np.flatnonzero(stands_out | (offsets > WILD_MISS)):
        is_searched = len(reasons) < MOST_SEARCHED
        cause = (
            _likeliest_cause(campaign, field, shots[row : row + 1], aim_misses[row])
            if is_searched
            else None
        )
        if cause or offsets[row] > WILD_MISS:
            reasons[str(shots.names[row])] = (
                cause or f"its beam is {1e3 * offsets[row]:.0f} mrad off its command"
            )
    message = "Each listed command sends the sun from its heliostat to its target."
    if reasons:
        each = listing((f"{name} ({why})" for name, why in reasons.items()), 4)
        message = (
            f"The table of frames contradicts itself for {each}. Check the heliostat, target, time"
            " and command there; if it is most rows, check [site], the layout and corners_m too."
        )
    outcome: Outcome = "doubt" if reasons else "passed"
    return Check(
        "beam-commands",
        outcome,
        message,
        tuple(reasons),
        1e3 * offsets.max(),
        1e3 * WILD_MISS,
        "mrad",
    )


def _likeliest_cause(campaign: BeamCampaign, field: Field, shot: _Shots, miss: float) -> str | None:
    """Return which one of a single frame's entries, if it were another, would make its command hit the target."""
    sun = _suns(campaign, shot.times)
    from_others = angle_between(
        replace(shot, pivots=field.pivots).normals_to(shot.middles, sun), shot.commands
    )
    misses = {
        f"its command is that of the heliostat {field.ids[from_others.argmin()]}": float(
            from_others.min()
        )
    }
    for target in campaign.beam.targets:
        to_other = angle_between(shot.normals_to(target.build().middle, sun), shot.commands)
        misses[f"its command aims at the target '{target.name}'"] = float(to_other[0])
    shift, miss_then = _best_shift(campaign, shot)
    misses[
        f"its command is for {_duration(shift)} {'after' if shift > 0 else 'before'} its time"
    ] = miss_then
    cause = min(misses, key=misses.__getitem__)
    return cause if EXPLAINED * misses[cause] < miss else None


def _place_check(campaign: BeamCampaign, shots: _Shots) -> Check | None:
    """Test whether a shift of one target explains more of its beams' offsets than chance would.

    The shift's two unknowns are fitted to each heliostat's mean offset, and the F-test holds what they explain against
    what they leave.
    """
    groups = by_label(shots.heliostats)
    if len(groups) < LEAST_HELIOSTATS:
        return None
    suns = _suns(campaign, shots.times)
    normals = shots.normals_to(shots.centroids, suns)
    moved = [
        shots.normals_to(shots.centroids + NUDGE * shots.target_axes[:, axis], suns)
        for axis in (0, 1)
    ]
    per_metre = np.stack([(one - normals) / NUDGE for one in moved], -1)
    design = np.concatenate([per_metre[rows].mean(0) for rows in groups])
    offsets = np.concatenate([(normals - shots.commands)[rows].mean(0) for rows in groups])
    shift = np.linalg.lstsq(design, offsets)[0]
    explained, left = np.sum((design @ shift) ** 2), np.sum((offsets - design @ shift) ** 2)
    redundancy = 2 * len(groups) - 2
    by_chance = np.sqrt(
        2 * stats.f.isf(CHANCE, 2, redundancy) * left / redundancy / max(explained, 1e-30)
    )
    size, name = float(length(shift)), str(shots.targets[0])
    limit = max(float(by_chance) * size, SURE * np.sqrt(2) * campaign.beam.target_uncertainty_m)
    if size <= limit:
        message = f"The beams on '{name}' share no offset beyond chance."
        return Check("target-place", "passed", message, (), size, limit, "m")
    right, up = shift
    message = (
        f"The beams of all {len(groups)} heliostats on '{name}' lie {abs(right):.2f} m to the"
        f" {'right' if right > 0 else 'left'} of their commands and {abs(up):.2f} m"
        f" {'above' if up > 0 else 'below'} them, and separate drives do not err alike. Check its"
        " corners_m and corners_px, the frames' target and time, and the controller's aim point"
        " and clock."
    )
    return Check("target-place", "doubt", message, tuple(shots.names.tolist()), size, limit, "m")


def _tracking_defects(campaign: BeamCampaign, result: xr.Dataset) -> Iterator[Check]:
    tolerance = campaign.required_heliostat.evaluation.tracking_tolerance_mrad
    offsets, heliostats = result["tracking_offset"].values, result["heliostat"].values
    is_off = offsets > np.maximum(tolerance, 2 * result["normal_uncertainty"].values)
    if is_off.any():
        each = listing(
            f"{name} ({mrad:.1f})"
            for name, mrad in zip(heliostats[is_off], offsets[is_off], strict=True)
        )
        message = (
            f"Tracking is off by more than {tolerance:g} mrad on {each}. `fit-tracking` gives the"
            " corrections."
        )
        subjects = tuple(dict.fromkeys(heliostats[is_off].tolist()))
        yield Check(
            "tracking-offset", "defect", message, subjects, offsets[is_off].max(), tolerance, "mrad"
        )
