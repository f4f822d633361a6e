"""The checks of the poses stage, on the inputs that all airborne methods share.

Those are the pictures, their positions, the lens and the layout. Each function ``of_…`` yields the
checks of one subject, with the messages that the user reads.

A *block* is a part of the field, adjusted together with the photos that show it. The *shared
unknowns* are those that all photos of a flight have in common, such as the lens and the shift of
the GNSS frame against the layout. An outline's *clarity* is how much of it a photo shows as a sharp
edge, from 0 to 1. A batch's *keyframes* are the pictures that enter the adjustment,
and its `missed` lists the mirrors that were looked for in each picture that showed no outline.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.result import Residual
from skymetrology.numeric import Array, length
from skymetrology.processor.batch import Batch, FrameCounts
from skymetrology.processor.pose.consensus import Consensus
from skymetrology.processor.pose.placed import Move
from skymetrology.processor.pose.shared import PLACE, StatedUncertainties, Unknown
from skymetrology.processor.pose.survey import Survey

# If more than this share of the pictures show no outline where one is expected, or more than this
# share of the covered mirrors get no result, a wrong input is a likelier cause than chance.
MANY_LEFT_OUT = 0.5
MANY_LOST = 0.5
# A damaged video is a doubt, not just a note, beyond this share of the frames that were needed.
MANY_DAMAGED = 0.03
# The user is told of a scatter beyond this many times the expected one.
SURPRISING = 2.5
# Beyond this many times, the stated uncertainty is more likely a slip than an underestimate.
CONTRADICTING = 10.0
# Beyond this many times, outlines that were seen from different directions are mismatched.
MISMATCHED = 5.0
# Beyond this Birge ratio (their scatter over what their uncertainties explain), blocks disagree.
DISAGREEING = 3.0
# A mirror is misplaced beyond this many sigmas. Chance does not reach that once in a plant.
MISPLACED = 5.5
# It must also be off by this many metres. Less is a loose survey, which the scatter tells of.
LEAST_TYPO = 0.2
# A mirror counts as absent only if it was looked for in this many photos.
LEAST_LOOKS = 2
# The usual clarity of an outline is this quantile, so that absent mirrors do not lower it.
USUAL_CLARITY_QUANTILE = 0.75
# A mirror is absent below the first share of the usual clarity, and present above the second. Bare
# ground gives about a fifth of it.
BY_CHANCE = 0.35
CLEARLY_THERE = 0.6
# It takes this many absent mirrors to suggest a shift, since a single one may be stowed or hidden.
LEAST_ABSENT = 2
# A shift of the layout is the likelier story if it explains this share of the absent mirrors.
EXPLAINED = 0.9
# The shifts that are tried lead from the middle mirror to this many of its neighbours.
SHIFT_NEIGHBOURS = 12

# No key of the campaign states these unknowns. If the photos contradict their usual values, that
# tells of the day's conditions, and not of a slip in the campaign.
_WITHOUT_KEY = {"time_lag", "turning", "edge_bias", "edge_lean"}
_LENS = ("focal_length", "principal_point", "radial_distortion", "tangential_distortion")
_COMPASS_POINTS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)


def of_photos(batch: Batch[Any]) -> Iterator[Check]:
    """Account for the pictures that were left out or count for less, and for several drones."""
    use = batch.use()
    if batch.counts.damaged:
        yield _damaged_video(batch.counts)

    undamaged = sorted(use.skipped_photos.keys() - batch.counts.damaged)
    if undamaged and use.photos_used:
        yield _left_out({name: use.skipped_photos[name] for name in undamaged}, batch)

    if use.down_weighted_photos:
        names = tuple(use.down_weighted_photos)
        message = f"A weak GNSS fix gives less weight to {listing(names, 3)}."
        yield Check("photos-weak-fix", "note", message, names)

    drone_count = len(set(batch.aircraft))
    if drone_count > 1:
        message = (
            f"{drone_count} drones flew at the same time. Each has its own lens and GNSS frame"
            " solved, starting from the one [camera]."
        )
        yield Check("several-aircraft", "note", message)


def _damaged_video(counts: FrameCounts) -> Check:
    damaged = counts.damaged
    share = len(damaged) / counts.wanted
    # A frame's name is its video's name, a "#", and its number.
    videos = tuple(dict.fromkeys(name.rpartition("#")[0] for name in damaged))
    message = (
        f"{listing(videos)} is damaged: {counted(len(damaged), 'frame')} from {damaged[0]} on"
        " could not be decoded, and what passed in them is not measured. Copy the file from"
        " the card again."
    )
    return Check(
        code="video-damaged",
        outcome="doubt" if share > MANY_DAMAGED else "note",
        message=message,
        subjects=videos,
        value=share,
        limit=MANY_DAMAGED,
    )


def _left_out(reasons: Mapping[str, str], batch: Batch[Any]) -> Check:
    """Name the pictures that were left out, given by name with their ``reasons``.

    Photos of the way there, or of other mirrors, are to be expected, and give a note. It is a doubt
    only if most photos lack the mirrors that they should show.
    """
    names = tuple(reasons)
    commonest, count = Counter(reasons.values()).most_common(1)[0]
    the_reason = "The reason" if count == len(names) else f"The reason for {count} of them"
    message = f"Left out: {listing(names, 3)}. {the_reason} is '{commonest}'."
    share_missed = len(batch.missed) / (len(batch.missed) + len(batch.keyframes))
    if share_missed <= MANY_LEFT_OUT:
        share_left_out = len(names) / (len(names) + len(batch.keyframes))
        return Check("photos-left-out", "note", message, names, value=share_left_out)
    message += (
        " Most photos do not fit. Check the layout's angles, the mirrors' dimensions and [camera]."
    )
    return Check(
        "photos-left-out", "doubt", message, names, value=share_missed, limit=MANY_LEFT_OUT
    )


def of_failures(failures: Sequence[str]) -> Iterator[Check]:
    """Doubt the result if the adjustment of any block failed. ``failures`` gives the reasons."""
    if failures:
        message = (
            f"{counted(len(failures), 'block')} told nothing of the poses, the lens and the GNSS"
            f" frame: {listing(failures, 3)}."
        )
        yield Check("block-failed", "doubt", message)


def beyond_edge_bias(flight: Consensus, mirror_size: Array, bias: float) -> Consensus:
    """Return the flight without those contradicted dimensions that a bias of the edges explains.

    Thousands of mirrors make a few hundredths of a pixel significant, but an edge's bias is alike
    on all of them. Such a dimension is still solved for, and only goes unreported. ``mirror_size``
    (width and length) and ``bias`` are in metres.
    """
    # The metres by which one unit of each unknown moves a mirror's edge.
    edge_move_per_unit = {
        "design_width": mirror_size[0] / 2,
        "design_length": mirror_size[1] / 2,
        "edge_trim": 1.0,
    }
    contradicted = []
    for unknown in flight.contradicted:
        if unknown.name in edge_move_per_unit:
            (change,) = flight.free_posterior.mean[PLACE[unknown.name]]
            if abs(change) * edge_move_per_unit[unknown.name] <= bias:
                continue
        contradicted.append(unknown)
    return replace(flight, contradicted=tuple(contradicted))


def of_shared_unknowns(
    flights: Mapping[int, Consensus], stated: StatedUncertainties
) -> Iterator[Check]:
    """Report whether each flight's photos bear out the campaign's lens, site and dimensions."""
    for number, flight in flights.items():
        for check in _of_flight(flight, stated):
            yield check.within(f"Flight {number + 1}") if len(flights) > 1 else check


def _of_flight(flight: Consensus, stated: StatedUncertainties) -> Iterator[Check]:
    for unknown in flight.contradicted:
        yield _contradicted_prior(unknown, flight, stated)
    contradicted = {unknown.name for unknown in flight.contradicted}
    if contradicted.isdisjoint(_LENS):
        yield Check("lens", "passed", "The mirrors' outlines do not contradict [camera].")
    if "frame_shift" not in contradicted:
        shift = float(length(flight.posterior.mean[PLACE["frame_shift"]]))
        message = (
            f"The layout lies {shift:.2f} m from the GNSS frame, as [site] origin_uncertainty_m"
            " allows."
        )
        yield Check("frame-shift", "passed", message, value=shift, limit=stated.origin, unit="m")
    if flight.disagreement > DISAGREEING:
        message = (
            "The parts of the field disagree on the lens or the GNSS frame,"
            f" {flight.disagreement:.0f} times as much as they should. The layout may be warped, or"
            " the base or the focus may have moved."
        )
        yield Check("blocks-agree", "doubt", message, value=flight.disagreement, limit=DISAGREEING)


def _contradicted_prior(unknown: Unknown, flight: Consensus, stated: StatedUncertainties) -> Check:
    """Report a rejected prior: as a doubt if the campaign states its value, and else as a note."""
    place = PLACE[unknown.name]
    changes = flight.free_posterior.mean[place]
    largest = np.abs(changes).argmax()
    is_unstated_readout = unknown.name == "readout" and not stated.holds_readout
    is_unstated = unknown.name in _WITHOUT_KEY or is_unstated_readout
    return Check(
        code=unknown.name.replace("_", "-"),
        outcome="note" if is_unstated else "doubt",
        message=unknown.finding(changes),
        subjects=unknown.parts,
        value=unknown.per_unit * changes[largest],
        limit=unknown.per_unit * flight.prior.sigma[place][largest],
        unit=unknown.unit,
    )


def of_scatters(residuals: Sequence[Residual]) -> Iterator[Check]:
    """Name the kinds of observation that scatter much more than expected."""
    for residual in residuals:
        if residual.unit == "px":
            # The campaign states no uncertainty for the outlines, so only wrong matches matter.
            # They show in the kinds that `pose.line_errors` names "… from other directions".
            is_between_directions = residual.kind.endswith("directions")
            if is_between_directions and residual.found > MISMATCHED * residual.expected:
                yield _mismatched_outlines(residual)
        elif residual.found > SURPRISING * residual.expected:
            yield _large_scatter(residual)


def _mismatched_outlines(residual: Residual) -> Check:
    message = (
        f"The scatter of {residual.kind} is {residual.found:.2f} px, so some outlines were matched"
        " wrongly and the result may be worse than stated. Check the mirrors' dimensions, and look"
        " at the outlined photos."
    )
    return Check(
        code="outlines-mismatched",
        outcome="doubt",
        message=message,
        subjects=(residual.kind,),
        value=residual.found,
        limit=MISMATCHED * residual.expected,
        unit=residual.unit,
    )


def _large_scatter(residual: Residual) -> Check:
    message = (
        f"The scatter of {residual.kind} is {residual.found:.3g} {residual.unit}, where"
        f" {residual.expected:.3g} {residual.unit} was expected."
    )
    is_contradicting = residual.found > CONTRADICTING * residual.expected
    if is_contradicting:
        message += (
            " That is too much to be chance. Check the layout, the dimensions and the positions."
        )
    else:
        message += " The uncertainties allow for that."
    return Check(
        code="scatter",
        outcome="doubt" if is_contradicting else "note",
        message=message,
        subjects=(residual.kind,),
        value=residual.found,
        limit=(CONTRADICTING if is_contradicting else SURPRISING) * residual.expected,
        unit=residual.unit,
    )


def of_places(moves: Mapping[str, Move]) -> Iterator[Check]:
    """Name the mirrors that stand far from their listed place. ``moves`` are by the mirror's id."""
    if not moves:
        return
    distances = {name: math.hypot(move.east, move.north, move.up) for name, move in moves.items()}
    misplaced = [
        name
        for name, move in moves.items()
        if move.deviations > MISPLACED and distances[name] > LEAST_TYPO
    ]
    if not misplaced:
        yield Check("layout-places", "passed", "The mirrors stand where the layout puts them.")
        return
    misplaced.sort(key=lambda name: -distances[name])
    names = listing(f"{name} ({_largest_part(moves[name])})" for name in misplaced)
    message = (
        f"Against the others, the photos put {counted(len(misplaced), 'mirror')} elsewhere than the"
        f" layout does: {names}. The places that were found have been used. Correct those rows, or"
        " raise layout_uncertainty_m."
    )
    yield Check(
        code="layout-places",
        outcome="doubt",
        message=message,
        subjects=tuple(misplaced),
        value=distances[misplaced[0]],
        limit=LEAST_TYPO,
        unit="m",
    )


def _largest_part(move: Move) -> str:
    """Return a move's largest part with the layout's column, such as '+0.60 m in north_m'."""
    parts = {"east_m": move.east, "north_m": move.north, "up_m": move.up}
    column = max(parts, key=lambda name: abs(parts[name]))
    return f"{parts[column]:+.2f} m in {column}"


def of_identity(batch: Batch[Any], survey: Survey) -> Iterator[Check]:
    """Test whether the photos show the mirrors that they are taken for, or their neighbours.

    A field repeats itself, so positions that are one row off fit just as well, except at its ends.
    There, listed mirrors are looked for in vain. If one shift of the layout explains those, the
    mirrors' names are in doubt.
    """
    present, absent = _present_and_absent(batch, len(survey.field))
    if not len(present):
        return
    shift = _explaining_shift(survey, present, absent) if len(absent) >= LEAST_ABSENT else None
    if shift is None:
        message = "No shift of the layout by a row or a place would explain the photos better."
        yield Check("mirror-identity", "passed", message)
        return
    names = tuple(survey.field.ids[index] for index in absent)
    message = (
        f"{listing(names)} at the field's end were not found where the layout puts them, as if all"
        f" positions were {_way_text(-shift)} off. Then every result here belongs to the mirror"
        f" {_way_text(shift)} of the one that it is listed under. Check [site], the layout, and the"
        " positions in the photos, their log or the subtitles."
    )
    yield Check("mirror-identity", "doubt", message, names, float(length(shift)), unit="m")


def _present_and_absent(batch: Batch[Any], object_count: int) -> tuple[Array, Array]:
    """Return the indices of the objects whose outlines are clearly there, and clearly not."""
    looks = np.zeros(object_count)
    clarity = np.zeros(object_count)
    for keyframe in batch.keyframes:
        if keyframe.sighted.outlined.any():
            looks[keyframe.sighted.objects] += 1
            clarity[keyframe.sighted.objects] += keyframe.sighted.clarity
    for objects in batch.missed:
        looks[objects] += 1
    clarity /= np.maximum(looks, 1)
    usual = np.quantile(clarity[clarity > 0], USUAL_CLARITY_QUANTILE) if clarity.any() else 0.0
    present = np.flatnonzero(clarity > CLEARLY_THERE * usual)
    absent = np.flatnonzero((looks >= LEAST_LOOKS) & (clarity < BY_CHANCE * usual))
    return present, absent


def _explaining_shift(survey: Survey, present: Array, absent: Array) -> Array | None:
    """Return the shortest shift that explains which mirrors are absent, or None.

    Such a shift takes every present mirror to a listed place, and the absent ones off the layout.
    It is in metres east and north. The steps from a central mirror to its neighbours are tried.
    """
    places = survey.field.pivots[:, :2]
    listed = KDTree(places)
    tolerance = survey.field.mirror.size.min() / 2
    middle = present[length(places[present] - places[present].mean(axis=0)).argmin()]
    steps = places[survey.neighbours(middle, SHIFT_NEIGHBOURS)] - places[middle]
    candidates = np.concatenate([steps, -steps])
    for step in candidates[np.argsort(length(candidates), kind="stable")]:
        present_are_listed = listed.query(places[present] + step)[0] < tolerance
        absent_are_listed = listed.query(places[absent] + step)[0] < tolerance
        if present_are_listed.all() and absent_are_listed.mean() <= 1 - EXPLAINED:
            return np.asarray(step)
    return None


def _way_text(step: Array) -> str:
    """Return a step of metres east and north in words, such as '17 m west'."""
    bearing = np.arctan2(step[0], step[1])
    point = _COMPASS_POINTS[round(bearing / (np.pi / 4)) % 8]
    return f"{length(step):.0f} m {point}"


def of_coverage(measured: int, lost: Mapping[str, str], listed: int, noun: str) -> Iterator[Check]:
    """Account for the mirrors that have no result.

    ``measured`` and ``listed`` count the mirrors with a result and those in the layout. ``lost``
    gives the reason, by id, for each that the flight did cover. ``noun`` is a word for a mirror.

    Mirrors that the flight never came to are no problem, since a layout lists the whole plant and a
    flight covers a part. If none was measured, nothing is yielded: that fails the whole result.
    """
    if not measured:
        return
    covered = measured + len(lost)
    not_covered = listed - covered
    remark = ""
    if not_covered:
        remark = f" The flight did not cover the layout's other {counted(not_covered, noun)}."
    if not lost:
        message = f"Every {noun} that the flight covered was measured.{remark}"
        yield Check("mirrors-measured", "passed", message)
        return

    by_reason: dict[str, list[str]] = {}
    for name, why in lost.items():
        by_reason.setdefault(why, []).append(name)
    commonest = sorted(by_reason, key=lambda why: -len(by_reason[why]))[:3]
    reasons = " ".join(f"{listing(by_reason[why], 5)}: {why}." for why in commonest)
    message = (
        f"{len(lost)} of the {counted(covered, noun)} that the flight covered could not be"
        f" measured. {reasons}{remark}"
    )
    share = len(lost) / covered
    yield Check(
        code="mirrors-measured",
        outcome="doubt" if share > MANY_LOST else "note",
        message=message,
        subjects=tuple(lost),
        value=share,
        limit=MANY_LOST,
    )
