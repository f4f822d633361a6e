"""Check what a beam campaign's user has typed: times, heliostats, targets, commands and corners.

A frame shows that its beam lay on the target. So the listed command must send the sun of the listed
time from the listed heliostat to the listed target. And the faults of separate drives are
independent, so an error that all beams share is that of an input.

A *command* is the mirror normal that the controller asked for. Its *miss* is its angle to the
normal that would hit the target's middle. Its *offset* is its angle to the normal that the beam's
centroid shows.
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

# An input is contradicted if it is off by more than this many of its stated uncertainties.
SURE = 3.0
# The accepted probability of a false alarm, in which independent drives seem to err alike.
CHANCE = 0.005
# It takes this many heliostats to tell the error that they share from their separate ones.
LEAST_HELIOSTATS = 3
# An input is blamed for a miss if another value of it makes the miss this many times smaller.
EXPLAINED = 4.0
# A command that misses by less than this many radians is as it was meant.
LEAST_MISS = 0.002
# No heliostat in service has an offset of this many radians, so its row is wrong.
WILD_MISS = 0.05
# Clocks are tried up to this many seconds off, which covers a wrong time zone and a 12-hour clock.
# The search starts in steps of CLOCK_STEP seconds, and is then refined.
FARTHEST_CLOCK = 13 * 3600
CLOCK_STEP = 600
# At most this many frames enter the search for the clock, and at most this many get a search for
# the cause of their miss. More tell the clock no better, and are too many to name.
MOST_SEARCHED = 24
# Derivatives by a beam's place are taken over this many metres on the target.
NUDGE = 0.01
# A beam may measure this share of the width that the sun's disc alone gives it, since its faint rim
# is not measured.
NARROWEST = 0.6
# It takes at least this many seconds for one beam to leave the target and another to come.
QUICKEST_CHANGE = 10.0


@dataclass(frozen=True)
class _Beams(Rows):
    """The frames that have a beam, a heliostat and a time, one in each row.

    Points and directions are (frame, 3) in the site frame, in metres or of length 1.
    """

    names: Array  # of the frames
    heliostats: Array  # ids
    targets: Array  # names
    times: Array
    pivots: Array
    pivot_offsets: Array  # (frame, 1): from the pivot to the mirror
    middles: Array  # of the targets
    target_axes: Array  # (frame, 3, 3): right, up and the normal
    centroids: Array
    commands: Array  # normals as listed, or else aimed at the middle
    has_command: Array  # whether the command is listed

    def normals_to(self, points: Array, suns: Array) -> Array:
        """Return the normals that send these suns to these points."""
        return aimed_normals(self.pivots, self.pivot_offsets, suns, points)

    def misses(self, suns: Array) -> Array:
        """Return the radians between the commands and the normals that hit the targets' middles."""
        return angle_between(self.normals_to(self.middles, suns), self.commands)

    def offsets(self, suns: Array) -> Array:
        """Return the radians between the commands and the normals that the beams show."""
        return angle_between(self.normals_to(self.centroids, suns), self.commands)


def input_checks(
    campaign: BeamCampaign, frames: Sequence[BeamFrame], result: xr.Dataset
) -> list[Check]:
    """Return the checks of the inputs, and the tracking defects in frames that are not doubted."""
    is_measured = np.isfinite(result["centroid"].values[:, 0])
    measured = [frame for frame, has_beam in zip(frames, is_measured, strict=True) if has_beam]
    checks = [*_corner_checks(campaign), *_repeated_time_checks(campaign, measured)]

    placed = [frame for frame in measured if campaign.heliostat and frame.heliostat and frame.time]
    unplaced_names = {frame.name for frame in measured} - {frame.name for frame in placed}
    wants_normals = campaign.heliostat or any(frame.heliostat for frame in frames)
    if unplaced_names and wants_normals:
        names = tuple(sorted(unplaced_names))
        message = (
            f"There is no normal for {listing(names)}. That takes [heliostat], and its heliostat"
            " and time."
        )
        checks.append(Check("beam-normals", "note", message, names))
    if not placed:
        return checks

    field = read_heliostats(campaign, oriented=False)
    result = result.sel(frame=[frame.name for frame in placed])
    beams = _gather_beams(campaign, field, placed, result)
    is_by_day = _suns(campaign, beams.times)[:, 2] > 0
    checks += [
        _daylight_check(beams, is_by_day),
        _facing_check(beams),
        _width_check(beams, short_widths=result["beam_width"].values[:, 1]),
    ]
    if is_by_day.any():
        checks += _pointing_checks(campaign, field, beams[is_by_day])

    doubted = [subject for check in checks if not check.passed for subject in check.subjects]
    trusted = result.isel(frame=~np.isin(beams.names, doubted))
    return [*checks, *_tracking_defects(campaign, trusted)]


def _gather_beams(
    campaign: BeamCampaign, field: Field, frames: Sequence[BeamFrame], result: xr.Dataset
) -> _Beams:
    """Join the frames with their heliostats, their targets and their rows of the result."""
    numbers = {name: number for number, name in enumerate(field.ids)}
    heliostats = field.select(np.array([numbers[str(frame.heliostat)] for frame in frames]))
    pivot_offsets = heliostats.each(lambda mirror: [mirror.pivot_offset])
    targets = {target.name: target.build() for target in campaign.beam.targets}
    return _Beams(
        names=result["frame"].values,
        heliostats=result["heliostat"].values,
        targets=result["target"].values,
        times=np.array([frame.time for frame in frames]),
        pivots=heliostats.pivots,
        pivot_offsets=np.broadcast_to(pivot_offsets, (len(frames), 1)),
        middles=np.array([targets[frame.target].middle for frame in frames]),
        target_axes=np.array([targets[frame.target].axes for frame in frames]),
        centroids=result["centroid"].values,
        commands=result["commanded_normal"].values,
        has_command=np.array([np.isfinite(frame.commanded).all() for frame in frames]),
    )


def _suns(campaign: BeamCampaign, times: Array, later: Array | float = 0.0) -> Array:
    """Return the sun's direction (time, 3) so many seconds ``later`` than each time.

    For an array of seconds, the shape is (seconds, time, 3).
    """
    shifted: list[datetime] = []
    for seconds in np.ravel(later).tolist():
        shifted += [time + timedelta(seconds=seconds) for time in times]
    return campaign.site.build().sun(shifted).reshape(*np.shape(later), len(times), 3)


def _corner_checks(campaign: BeamCampaign) -> Iterator[Check]:
    """Check that each target's diagonals bisect each other. A mistyped coordinate spoils that."""
    for target in campaign.beam.targets:
        upper_left, upper_right, lower_left, lower_right = np.array(target.corners_m)
        skew = float(length(upper_left + lower_right - upper_right - lower_left))
        diagonal = float(length(upper_left - lower_right))
        # The skew is a sum of four corners, so it has twice the uncertainty of one.
        limit = max(FLAT_ENOUGH * diagonal, 2 * SURE * campaign.beam.target_uncertainty_m)
        outcome: Outcome = "passed"
        message = f"The corners_m of the target '{target.name}' make a rectangle."
        if skew > limit:
            outcome = "doubt"
            message = (
                f"One of the corners_m of the target '{target.name}' lies {skew:.2f} m from where"
                " the other three put a rectangle's. Check them against the survey."
            )
        subjects = (target.name,)
        yield Check("target-corners", outcome, message, subjects, value=skew, limit=limit, unit="m")


def _repeated_time_checks(campaign: BeamCampaign, frames: Sequence[BeamFrame]) -> Iterator[Check]:
    """Doubt frames in which different heliostats have one target to themselves at one time."""
    uses = {
        (frame.target, frame.time, frame.heliostat)
        for frame in frames
        if frame.time and frame.heliostat
    }
    heliostat_counts = Counter((target, time) for target, time, _ in uses)
    repeated = tuple(
        frame.name
        for frame in frames
        if frame.time and heliostat_counts[frame.target, frame.time] > 1
    )
    if repeated and campaign.beam.time_uncertainty_s < QUICKEST_CHANGE:
        message = (
            f"{listing(repeated)} show different heliostats on one target at the same time. Give"
            " each frame its own time to the second, or raise [beam] time_uncertainty_s."
        )
        yield Check("beam-times-distinct", "doubt", message, repeated)


def _daylight_check(beams: _Beams, is_by_day: Array) -> Check:
    """Check that the sun was up at each frame's listed time."""
    if is_by_day.all():
        return Check("beam-daylight", "passed", "The sun was up at each frame's time.")
    by_night = tuple(beams.names[~is_by_day].tolist())
    message = (
        f"There is no normal for {listing(by_night)}: a beam shows, but at the listed time the sun"
        " is down. Check the frames' time and its zone, and the signs of [site] latitude_deg and"
        " longitude_deg."
    )
    return Check("beam-daylight", "doubt", message, by_night)


def _facing_check(beams: _Beams) -> Check:
    """Check that each heliostat stands before its target, as the corners' order defines it."""
    target_normals = beams.target_axes[:, 2]
    is_behind = dot(beams.pivots - beams.middles, target_normals) <= 0
    if not is_behind.any():
        return Check("target-facing", "passed", "Each heliostat stands in front of its target.")
    heliostats = dict.fromkeys(beams.heliostats[is_behind])
    message = (
        f"{listing(heliostats)} would stand behind the target, so the beams are mirrored. Check"
        " that corners_m go left and right as the field sees them, and the layout's signs."
    )
    return Check("target-facing", "doubt", message, tuple(beams.names[is_behind].tolist()))


def _width_check(beams: _Beams, short_widths: Array) -> Check:
    """Check that no beam is narrower than the sun's image, which no mirror can make it.

    The widths are standard deviations in metres. That of an even disc is half of its radius.
    """
    sun_widths = length(beams.centroids - beams.pivots) * SUN_HALF_ANGLE / 2
    ratios = short_widths / sun_widths
    narrow = tuple(beams.names[ratios < NARROWEST].tolist())
    outcome: Outcome = "passed"
    message = "No beam is narrower than the sun's image at its heliostat's distance."
    if narrow:
        outcome = "doubt"
        message = (
            f"The beam in {listing(narrow)} is narrower than the sun's image at that distance."
            " Check the unit of corners_m and of the layout, the frames' heliostat, and [beam]"
            " response."
        )
    return Check("beam-width", outcome, message, narrow, value=ratios.min(), limit=NARROWEST)


def _pointing_checks(campaign: BeamCampaign, field: Field, beams: _Beams) -> Iterator[Check]:
    """Check the clock, then each row's command, and then each target's place.

    A wrong clock spoils all that follows, so it ends the checks. A wrong row is kept out of the
    check of its target.
    """
    commanded = beams[beams.has_command]
    if len(commanded):
        clock_check = _clock_check(campaign, commanded)
        yield clock_check
        if not clock_check.passed:
            return
        command_check = _command_check(campaign, field, commanded)
        yield command_check
        beams = beams[~np.isin(beams.names, command_check.subjects)]
    else:
        message = (
            "No frame lists a command, so each heliostat counts as aimed at its target's middle,"
            " and nothing bears out the frames' heliostat and time. Add normal_azimuth_deg and"
            " normal_elevation_deg."
        )
        yield Check("beam-commands", "note", message)
    for rows in by_label(beams.targets):
        if len(set(beams.heliostats[rows])) >= LEAST_HELIOSTATS:
            yield _place_check(campaign, beams[rows])


def _best_time_shift(campaign: BeamCampaign, beams: _Beams) -> tuple[float, float]:
    """Return the seconds to add to the times for the least RMS miss, and that miss in radians."""
    best = 0.0
    reach = float(FARTHEST_CLOCK)
    step = float(CLOCK_STEP)
    while True:
        shifts = best + np.arange(-reach, reach + step / 2, step)
        misses = beams.misses(_suns(campaign, beams.times, shifts))
        rms_misses = np.sqrt((misses**2).mean(1))
        best = float(shifts[rms_misses.argmin()])
        if step <= 1:
            return best, float(rms_misses.min())
        reach = step
        step /= 10


def _clock_check(campaign: BeamCampaign, beams: _Beams) -> Check:
    """Check the frames' clock against the commands, which hold the sun's place at their time."""
    sample = beams[:: len(beams) // MOST_SEARCHED + 1]
    shift, shifted_miss = _best_time_shift(campaign, sample)
    listed_suns, shifted_suns = _suns(campaign, sample.times, np.array([0.0, shift]))
    listed_miss = rms(sample.misses(listed_suns))
    listed_offset = rms(sample.offsets(listed_suns))
    shifted_offset = rms(sample.offsets(shifted_suns))

    limit = SURE * max(campaign.beam.time_uncertainty_s, 1.0)
    explains_miss = EXPLAINED * shifted_miss < listed_miss
    # Commands for another aim point miss the middle too. But then the beams follow them there, and
    # the shift would add the miss to their offsets, in quadrature. The limit lies half way to that.
    suits_beams = shifted_offset**2 < listed_offset**2 + listed_miss**2 / 2
    if abs(shift) > limit and explains_miss and suits_beams:
        message = (
            f"The commands aim at the target for the sun of {_shift_text(shift)} the frames' times."
            " Check the clock and zone of the time column, then [site] longitude_deg and corners_m."
            " If the commands are still the run sheet's, enter those that were in force."
        )
        names = tuple(beams.names.tolist())
        return Check("beam-clock", "doubt", message, names, value=shift, limit=limit, unit="s")
    message = "No other clock fits the commands clearly better than the frames' times."
    return Check("beam-clock", "passed", message)


def _shift_text(seconds: float) -> str:
    """Return a shift in time as words, such as "40 s before" or "3.5 min after"."""
    minutes = abs(seconds) / 60
    duration = f"{abs(seconds):.0f} s" if minutes < 2 else f"{minutes:.1f} min"
    return f"{duration} {'after' if seconds > 0 else 'before'}"


def _command_check(campaign: BeamCampaign, field: Field, beams: _Beams) -> Check:
    """Doubt the rows whose command fits another heliostat, target or time, or is wildly off."""
    suns = _suns(campaign, beams.times)
    misses = beams.misses(suns)
    offsets = beams.offsets(suns)
    # Beams that were steered by hand all have commands that miss, and some other entry would fit
    # by chance. So a row must miss by far more than is usual.
    usual_miss = float(np.median(misses)) if len(beams) >= LEAST_HELIOSTATS else 0.0
    stands_out = (misses > max(LEAST_MISS, EXPLAINED * usual_miss)) & (offsets > LEAST_MISS)
    is_wild = offsets > WILD_MISS

    reasons: dict[str, str] = {}
    for row in np.flatnonzero(stands_out | is_wild):
        name = str(beams.names[row])
        cause = None
        if len(reasons) < MOST_SEARCHED:
            cause = _likeliest_cause(campaign, field, beams[row : row + 1], misses[row])
        if cause:
            reasons[name] = cause
        elif is_wild[row]:
            reasons[name] = f"its beam is {1e3 * offsets[row]:.0f} mrad off its command"

    outcome: Outcome = "passed"
    message = "Each listed command sends the sun from its heliostat to its target."
    if reasons:
        outcome = "doubt"
        details = listing((f"{name} ({reason})" for name, reason in reasons.items()), 4)
        message = (
            f"The table of frames contradicts itself for {details}. Check the heliostat, target,"
            " time and command there; if it is most rows, check [site], the layout and corners_m"
            " too."
        )
    return Check(
        "beam-commands",
        outcome,
        message,
        tuple(reasons),
        value=1e3 * offsets.max(),
        limit=1e3 * WILD_MISS,
        unit="mrad",
    )


def _likeliest_cause(campaign: BeamCampaign, field: Field, beam: _Beams, miss: float) -> str | None:
    """Say which other heliostat, target or time would make a single frame's command hit.

    Return None if none of them explains the ``miss``, which is in radians.
    """
    sun = _suns(campaign, beam.times)
    miss_by_cause = {}

    from_each_heliostat = replace(beam, pivots=field.pivots).misses(sun)
    heliostat = field.ids[from_each_heliostat.argmin()]
    cause = f"its command is that of the heliostat {heliostat}"
    miss_by_cause[cause] = float(from_each_heliostat.min())

    for target in campaign.beam.targets:
        to_target = replace(beam, middles=target.build().middle).misses(sun)
        miss_by_cause[f"its command aims at the target '{target.name}'"] = float(to_target[0])

    shift, shifted_miss = _best_time_shift(campaign, beam)
    miss_by_cause[f"its command is for {_shift_text(shift)} its time"] = shifted_miss

    likeliest = min(miss_by_cause, key=lambda cause: miss_by_cause[cause])
    return likeliest if EXPLAINED * miss_by_cause[likeliest] < miss else None


def _place_check(campaign: BeamCampaign, beams: _Beams) -> Check:
    """Check whether a shift of one target explains more of its beams' offsets than chance would."""
    by_heliostat = by_label(beams.heliostats)
    shift, chance_size = _fit_target_shift(campaign, beams, by_heliostat)
    size = float(length(shift))
    # The target's stated uncertainty is per axis, and √2 makes it that of a length in its plane.
    limit = max(chance_size, SURE * np.sqrt(2) * campaign.beam.target_uncertainty_m)
    name = str(beams.targets[0])
    if size <= limit:
        message = f"The beams on '{name}' share no offset beyond chance."
        return Check("target-place", "passed", message, value=size, limit=limit, unit="m")
    right, up = shift
    message = (
        f"The beams of all {len(by_heliostat)} heliostats on '{name}' lie {abs(right):.2f} m to the"
        f" {'right' if right > 0 else 'left'} of their commands and {abs(up):.2f} m"
        f" {'above' if up > 0 else 'below'} them, and separate drives do not err alike. Check its"
        " corners_m and corners_px, the frames' target and time, and the controller's aim point"
        " and clock."
    )
    frames = tuple(beams.names.tolist())
    return Check("target-place", "doubt", message, frames, value=size, limit=limit, unit="m")


def _fit_target_shift(
    campaign: BeamCampaign, beams: _Beams, by_heliostat: list[Array]
) -> tuple[Array, float]:
    """Return the shift (right, up) that a target's beams share, and the size that chance reaches.

    Both are in metres. The shift is fitted to each heliostat's mean offset, which leaves
    ν = 2n − 2 degrees of freedom for n heliostats. It is significant if
    F = (explained / 2) / (residual / ν) exceeds its critical value. F grows with the square of the
    shift, so the critical size is the fitted one times √(critical / F).
    """
    suns = _suns(campaign, beams.times)
    normals = beams.normals_to(beams.centroids, suns)
    derivatives = []
    for axis in (0, 1):
        nudged = beams.centroids + NUDGE * beams.target_axes[:, axis]
        derivatives.append((beams.normals_to(nudged, suns) - normals) / NUDGE)
    jacobians = np.stack(derivatives, -1)
    deviations = normals - beams.commands

    design = np.concatenate([jacobians[rows].mean(0) for rows in by_heliostat])
    observed = np.concatenate([deviations[rows].mean(0) for rows in by_heliostat])
    shift, *_ = np.linalg.lstsq(design, observed)
    explained = max(np.sum((design @ shift) ** 2), 1e-30)
    residual = np.sum((observed - design @ shift) ** 2)

    degrees_of_freedom = 2 * len(by_heliostat) - 2
    critical = stats.f.isf(CHANCE, 2, degrees_of_freedom)
    critical_over_found = 2 * critical * residual / degrees_of_freedom / explained
    return shift, float(np.sqrt(critical_over_found) * length(shift))


def _tracking_defects(campaign: BeamCampaign, result: xr.Dataset) -> Iterator[Check]:
    """Name the heliostats whose offset exceeds both the tolerance and twice its uncertainty."""
    tolerance = campaign.required_heliostat.evaluation.tracking_tolerance_mrad
    offsets = result["tracking_offset"].values
    is_off = offsets > np.maximum(tolerance, 2 * result["normal_uncertainty"].values)
    if not is_off.any():
        return
    heliostats = result["heliostat"].values[is_off].tolist()
    details = listing(
        f"{name} ({mrad:.1f})" for name, mrad in zip(heliostats, offsets[is_off], strict=True)
    )
    message = (
        f"Tracking is off by more than {tolerance:g} mrad on {details}. `fit-tracking` gives the"
        " corrections."
    )
    yield Check(
        "tracking-offset",
        "defect",
        message,
        tuple(dict.fromkeys(heliostats)),
        value=offsets[is_off].max(),
        limit=tolerance,
        unit="mrad",
    )
