"""What the photos' poses say of the inputs that all airborne methods share: the positions, the lens and the layout."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.findings.result import Residual
from skymetrology.numeric import Array, length
from skymetrology.processor.batch import Batch
from skymetrology.processor.pose.consensus import Consensus
from skymetrology.processor.pose.placed import Move
from skymetrology.processor.pose.shared import PLACE, StatedUncertainties
from skymetrology.processor.pose.survey import Survey

MANY_LEFT_OUT = (
    0.5  # of the pictures; if more cannot be used, an input is the likelier cause than chance
)
MANY_LOST = 0.5  # the same for the mirrors that the flight covered
MANY_DAMAGED = 0.03  # of the frames that were needed
SURPRISING = 2.5  # times the expected scatter, from which the user hears of it
CONTRADICTING = (
    10.0  # the same, from which the stated uncertainty is more likely a slip than an underestimate
)
MISMATCHED = 5.0  # the same for outlines seen from different directions
DISAGREEING = 3.0  # Birge's ratio between the blocks
MISPLACED = 5.5  # standard deviations; chance does not reach that once in a plant
LEAST_TYPO = (
    0.2  # metres; a smaller error of the layout is a loose survey, which the scatter tells of
)
LEAST_LOOKS = 2  # photos in which a mirror was looked for in vain, before it counts as absent
BY_CHANCE = 0.35  # of the usual clarity of an outline; bare ground gives about a fifth of it
CLEARLY_THERE = 0.6  # the same
LEAST_ABSENT = 2  # mirrors; a single one may be stowed or hidden
EXPLAINED = 0.9  # of the mirrors that are absent must be explained by a shift, for that to be the likelier story
SHIFT_NEIGHBOURS = 12  # of the middle mirror, whose places give the shifts that are tried

# Unknowns that no key states. Photos that contradict their usual values say something of the day, not of a slip.
_NOT_TYPED = {"time_lag", "turning", "edge_bias", "edge_lean"}
_LENS = ("focal_length", "principal_point", "radial_distortion", "tangential_distortion")


def of_photos(batch: Batch[Any]) -> Iterator[Check]:
    """Account for the pictures that were left out or count for less."""
    use = batch.use()
    damaged = batch.counts.damaged
    if damaged:
        share = len(damaged) / batch.counts.wanted
        videos = tuple(dict.fromkeys(name.rpartition("#")[0] for name in damaged))
        message = (
            f"{listing(videos)} is damaged: {counted(len(damaged), 'frame')} from {damaged[0]} on"
            " could not be decoded, and what passed in them is not measured. Copy the file from"
            " the card again."
        )
        yield Check(
            "video-damaged",
            "doubt" if share > MANY_DAMAGED else "note",
            message,
            videos,
            share,
            MANY_DAMAGED,
        )

    others = use.skipped_photos.keys() - damaged
    skipped = {name: use.skipped_photos[name] for name in sorted(others)}
    if skipped and use.photos_used:
        share = len(skipped) / (len(skipped) + len(batch.keyframes))
        reason, count = Counter(skipped.values()).most_common(1)[0]
        why = "The reason" if count == len(skipped) else f"The reason for {count} of them"
        message = f"Left out: {listing(skipped, 3)}. {why} is '{reason}'."
        # Photos of the way there, or of other mirrors, are expected. Mirrors that are not where they should be are not.
        share_missed = len(batch.missed) / (len(batch.missed) + len(batch.keyframes))
        if share_missed > MANY_LEFT_OUT:
            message += (
                " Most photos do not fit. Check the layout's angles, the mirrors' dimensions and"
                " [camera]."
            )
            yield Check(
                "photos-left-out", "doubt", message, tuple(skipped), share_missed, MANY_LEFT_OUT
            )
        else:
            yield Check("photos-left-out", "note", message, tuple(skipped), share)
    if use.down_weighted_photos:
        names = tuple(use.down_weighted_photos)
        message = f"A weak GNSS fix gives less weight to {listing(names, 3)}."
        yield Check("photos-weak-fix", "note", message, names)
    if len(set(batch.aircraft)) > 1:
        message = (
            f"{len(set(batch.aircraft))} drones flew at the same time. Each has its own lens and"
            " GNSS frame solved, starting from the one [camera]."
        )
        yield Check("several-aircraft", "note", message)


def of_failures(failures: Sequence[str]) -> Iterator[Check]:
    if failures:
        blocks = counted(len(failures), "block")
        message = (
            f"{blocks} told nothing of the poses, the lens and the GNSS frame:"
            f" {listing(failures, 3)}."
        )
        yield Check("block-failed", "doubt", message)


def beyond_edge_bias(flight: Consensus, mirror_size: Array, bias: float) -> Consensus:
    """Return the flight without the clashes over dimensions that the outlines' own biases could have caused.

    Thousands of mirrors make a few hundredths of a pixel significant, but an edge's bias is alike on all of them. The
    dimension has been solved for all the same. ``mirror_size`` (xy) and that ``bias`` are in metres.
    """
    metres_at_the_edge = {
        "design_width": mirror_size[0] / 2,
        "design_length": mirror_size[1] / 2,
        "edge_trim": 1.0,
    }
    clashes = []
    for unknown in flight.contradicted:
        change = abs(flight.free_posterior.mean[PLACE[unknown.name]][0])
        if (
            unknown.name not in metres_at_the_edge
            or change * metres_at_the_edge[unknown.name] > bias
        ):
            clashes.append(unknown)
    return replace(flight, contradicted=tuple(clashes))


def of_shared_unknowns(
    flights: Mapping[int, Consensus], stated_uncertainties: StatedUncertainties
) -> Iterator[Check]:
    """Test the campaign's lens, tie and dimensions against each flight's photos."""
    for number, flight in flights.items():
        for check in _of_flight(flight, stated_uncertainties):
            yield check.within(f"Flight {number + 1}") if len(flights) > 1 else check


def _of_flight(flight: Consensus, stated_uncertainties: StatedUncertainties) -> Iterator[Check]:
    for unknown in flight.contradicted:
        place = PLACE[unknown.name]
        changes = flight.free_posterior.mean[place]
        largest = np.abs(changes).argmax()
        is_typed = unknown.name not in _NOT_TYPED and (
            unknown.name != "readout" or stated_uncertainties.holds_readout
        )
        yield Check(
            code=unknown.name.replace("_", "-"),
            outcome="doubt" if is_typed else "note",
            message=unknown.finding(changes),
            subjects=unknown.parts,
            value=unknown.per_unit * changes[largest],
            limit=unknown.per_unit * flight.prior.sigma[place][largest],
            unit=unknown.unit,
        )
    contradicted = {unknown.name for unknown in flight.contradicted}
    if contradicted.isdisjoint(_LENS):
        yield Check("lens", "passed", "The mirrors' outlines do not contradict [camera].")
    if "frame_shift" not in contradicted:
        shift = float(length(flight.posterior.mean[PLACE["frame_shift"]]))
        message = (
            f"The layout lies {shift:.2f} m from the GNSS frame, as [site] origin_uncertainty_m"
            " allows."
        )
        yield Check(
            "frame-shift",
            "passed",
            message,
            value=shift,
            limit=stated_uncertainties.origin,
            unit="m",
        )
    if flight.disagreement > DISAGREEING:
        message = (
            "The parts of the field disagree on the lens or the GNSS frame,"
            f" {flight.disagreement:.0f} times as much as they should. The layout may be warped, or"
            " the base or the focus may have moved."
        )
        yield Check("blocks-agree", "doubt", message, value=flight.disagreement, limit=DISAGREEING)


def of_scatters(residuals: Sequence[Residual]) -> Iterator[Check]:
    """Name the observations that scatter much more than expected."""
    for residual in residuals:
        kind, unit, expected, found = (
            residual.kind,
            residual.unit,
            residual.expected,
            residual.found,
        )
        if unit == "px":  # the user states nothing of the edges, so only wrong matches matter
            if found > MISMATCHED * expected and kind.endswith("directions"):
                message = (
                    f"The scatter of {kind} is {found:.2f} px, so some outlines were matched"
                    " wrongly and the result may be worse than stated. Check the mirrors'"
                    " dimensions, and look at the outlined photos."
                )
                yield Check(
                    "outlines-mismatched",
                    "doubt",
                    message,
                    (kind,),
                    found,
                    MISMATCHED * expected,
                    unit,
                )
        elif found > SURPRISING * expected:
            message = (
                f"The scatter of {kind} is {found:.3g} {unit}, where {expected:.3g} {unit} was"
                " expected."
            )
            if found > CONTRADICTING * expected:
                message += (
                    " That is too much to be chance. Check the layout, the dimensions and the"
                    " positions."
                )
                yield Check(
                    "scatter", "doubt", message, (kind,), found, CONTRADICTING * expected, unit
                )
            else:
                message += " The uncertainties allow for that."
                yield Check("scatter", "note", message, (kind,), found, SURPRISING * expected, unit)


def of_places(moves: Mapping[str, Move]) -> Iterator[Check]:
    """Name the mirrors that stand far from their listed place."""
    distances = {name: math.hypot(move.east, move.north, move.up) for name, move in moves.items()}
    misplaced = [
        name
        for name, move in moves.items()
        if move.deviations > MISPLACED and distances[name] > LEAST_TYPO
    ]
    if not misplaced:
        if moves:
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
        "layout-places",
        "doubt",
        message,
        tuple(misplaced),
        distances[misplaced[0]],
        LEAST_TYPO,
        "m",
    )


def _largest_part(move: Move) -> str:
    parts = {"east_m": move.east, "north_m": move.north, "up_m": move.up}
    column = max(parts, key=lambda name: abs(parts[name]))
    return f"{parts[column]:+.2f} m in {column}"


def of_identity(batch: Batch[Any], survey: Survey) -> Iterator[Check]:
    """Test whether the photos show the mirrors that they are taken for, or their neighbours.

    Fields repeat, so positions that are one row off fit just as well, except at the field's ends. There, listed mirrors
    are looked for in vain. If one shift of the layout explains all of those, the names are in doubt.
    """
    field = survey.field
    looks, clarity = np.zeros((2, len(field)))
    for keyframe in batch.keyframes:
        if keyframe.sighted.outlined.any():
            looks[keyframe.sighted.objects] += 1
            clarity[keyframe.sighted.objects] += keyframe.sighted.clarity
    for objects in batch.missed:
        looks[objects] += 1
    clarity /= np.maximum(looks, 1)
    usual = np.quantile(clarity[clarity > 0], 0.75) if clarity.any() else 0.0
    found = np.flatnonzero(clarity > CLEARLY_THERE * usual)
    absent = np.flatnonzero((looks >= LEAST_LOOKS) & (clarity < BY_CHANCE * usual))
    if not len(found):
        return
    shift = _explaining_shift(survey, found, absent) if len(absent) >= LEAST_ABSENT else None
    if shift is None:
        message = "No shift of the layout by a row or a place would explain the photos better."
        yield Check("mirror-identity", "passed", message)
        return
    names = tuple(field.ids[index] for index in absent)
    message = (
        f"{listing(names)} at the field's end were not found where the layout puts them, as if all"
        f" positions were {_way_text(-shift)} off. Then every result here belongs to the mirror"
        f" {_way_text(shift)} of the one that it is listed under. Check [site], the layout, and the"
        " positions in the photos, their log or the subtitles."
    )
    yield Check("mirror-identity", "doubt", message, names, float(length(shift)), unit="m")


def _explaining_shift(survey: Survey, found: Array, absent: Array) -> Array | None:
    """Return a step that takes the found mirrors to listed ones, and the absent ones off the layout."""
    places = survey.field.pivots[:, :2]
    listed = KDTree(places)
    tolerance = survey.field.mirror.size.min() / 2
    middle = found[length(places[found] - places[found].mean(0)).argmin()]
    steps = places[survey.neighbours(middle, SHIFT_NEIGHBOURS)] - places[middle]
    candidates = np.concatenate([steps, -steps])
    for step in candidates[np.argsort(length(candidates), kind="stable")]:
        found_are_listed = listed.query(places[found] + step)[0] < tolerance
        absent_are_listed = listed.query(places[absent] + step)[0] < tolerance
        if found_are_listed.all() and absent_are_listed.mean() <= 1 - EXPLAINED:
            return np.asarray(step)
    return None


def _way_text(step: Array) -> str:
    """Such as '17 m west'."""
    points = (
        "north",
        "north-east",
        "east",
        "south-east",
        "south",
        "south-west",
        "west",
        "north-west",
    )
    return f"{length(step):.0f} m {points[round(np.arctan2(step[0], step[1]) / (np.pi / 4)) % 8]}"


def of_coverage(measured: int, lost: Mapping[str, str], listed: int, noun: str) -> Iterator[Check]:
    """Account for the mirrors without a result. ``lost`` gives the reason for each that the flight did pass over.

    Those that it never came to are no problem, since a layout lists the whole plant and a flight covers a part.
    """
    flown = measured + len(lost)
    not_flown = listed - flown
    beyond = (
        f" The flight did not cover the layout's other {counted(not_flown, noun)}."
        if not_flown
        else ""
    )
    if not lost and measured:
        yield Check(
            "mirrors-measured",
            "passed",
            f"Every {noun} that the flight covered was measured.{beyond}",
        )
    if not lost or not measured:  # the latter fails the result as a whole
        return
    by_reason: dict[str, list[str]] = {}
    for name, why in lost.items():
        by_reason.setdefault(why, []).append(name)
    commonest = sorted(by_reason.items(), key=lambda pair: -len(pair[1]))[:3]
    reasons = " ".join(f"{listing(names, 5)}: {why}." for why, names in commonest)
    message = (
        f"{len(lost)} of the {counted(flown, noun)} that the flight covered could not be measured."
        f" {reasons}"
    )
    share = len(lost) / flown
    outcome: Outcome = "doubt" if share > MANY_LOST else "note"
    yield Check("mirrors-measured", outcome, message + beyond, tuple(lost), share, MANY_LOST)
