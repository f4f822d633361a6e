"""Placing whole flights: the shared unknowns are solved once for each, and photos that cannot be right are left out.

Blocks are checked side by side. Each gives back a small matrix, so this costs little on any number of machines.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from skymetrology.checks import Check as Check_
from skymetrology.errors import UnusablePhotoError, counted, listing
from skymetrology.files.output import Output, to_json
from skymetrology.files.photos.metadata import Photo
from skymetrology.findings.result import Exhibit, Residual, SharedUnknown, Trust
from skymetrology.numeric import Array
from skymetrology.processor.batch import Batch, Observation
from skymetrology.processor.exhibits import drawn_outlines
from skymetrology.processor.measuring import Placed, picture_of
from skymetrology.processor.pose.blocks import partition
from skymetrology.processor.pose.checks import Check, Fitted, check, misplaced, slipped
from skymetrology.processor.pose.consensus import Consensus, consensus
from skymetrology.processor.pose.fixes import main_flight
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import PLACE, SHARED, Belief, Claims, given_values
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.store import Entry, fingerprint
from skymetrology.processor.workers import current_run

SURPRISING = 2.5  # times the expected scatter, from which the user hears of it
MISMATCHED = 5.0  # the same for outlines seen from different directions
DISAGREEING = 3.0  # Birge's ratio, for the same
_FIGURES = ("given", "given_sigma", "found", "found_sigma")


@dataclass(frozen=True)
class Placement(Generic[Observation]):
    batch: Batch[Observation]  # without the photos that cannot be right
    given: Array  # what the shared unknowns are changes from
    flights: dict[int, Consensus]
    scatters: list[Scatter]  # of every block
    exhibits: list[Exhibit]
    unchecked: list[str]  # for each block whose check failed, why

    def belief(self, photos: Sequence[int]) -> Belief:
        return self.flights[main_flight([self.batch.fixes[n] for n in photos]).flight].found

    def trust(self, scatters: Sequence[Scatter] = ()) -> Trust:
        """With the scatters that the method found besides."""
        kinds: dict[tuple[str, str], list[tuple[float, float]]] = {}
        for kind, unit, expected, found in (*self.scatters, *scatters):
            kinds.setdefault((kind, unit), []).append((expected, found))
        pooled = [Scatter(*kind, *np.median(sizes, 0).tolist()) for kind, sizes in kinds.items()]
        return Trust(
            shared_unknowns=[row for number in self.flights for row in self._unknowns(number)],
            residuals=[Residual(**one._asdict()) for one in pooled],
        )

    @property
    def attributes(self) -> dict[str, str]:
        return {"outlined_photos": to_json([one.summary() for one in self.exhibits], compact=True)}

    def _unknowns(self, number: int) -> Iterator[SharedUnknown]:
        flight, given = self.flights[number], self.given
        values = np.array([given, flight.claimed.sigma, given + flight.found.mean, flight.found.sigma]).T
        for unknown in SHARED:
            place = PLACE[unknown.name]
            for part, row, held in zip(unknown.parts, values[place], flight.found.held[place].tolist(), strict=True):
                figures = dict(zip(_FIGURES, unknown.per_unit * row, strict=True))
                figures |= {"held": held, "contradicted": unknown in flight.clashes}
                yield SharedUnknown(flight=number + 1, name=part, unit=unknown.unit, **figures)

    def checks(self, trust: Trust) -> list[Check_]:
        """Return the checks that all methods which photograph mirrors share."""
        return [Check_("shared-unknowns", "doubt", text) for text in self.warnings(trust)]

    def warnings(self, trust: Trust) -> Iterator[str]:
        if self.unchecked:
            blocks = counted(len(self.unchecked), "block")
            yield f"{blocks} told nothing of the lens and the GNSS frame: {listing(self.unchecked, 3)}."
        for number, flight in self.flights.items():
            which = f"Flight {number + 1}: " if len(self.flights) > 1 else ""
            yield from (which + finding for finding in flight.findings)
            if flight.disagreement > DISAGREEING:
                yield (
                    f"{which}The parts of the field disagree on the lens or the GNSS frame, {flight.disagreement:.0f} "
                    "times as much as they should. The layout may be warped, or the base or the focus may have moved."
                )
        for kind, unit, expected, found in (Scatter(**dict(one)) for one in trust.residuals):
            if kind.endswith("directions") and found > MISMATCHED * expected:
                yield (
                    f"The scatter of {kind} is {found:.2f} px, so some outlines were matched wrongly and the result "
                    "may be worse than stated. Look at the outlined photos, and fly again under fewer clouds."
                )
            elif found > SURPRISING * expected and unit != "px":  # the user states nothing of the edges
                yield (
                    f"The scatter of {kind} is {found:.3g} {unit}, where {expected:.3g} {unit} was expected. "
                    "The uncertainties allow for that."
                )


def place(
    batch: Batch[Observation], survey: Survey, workers: int | None, singly: bool = False
) -> Placement[Observation]:
    """``singly`` is for mirrors that move between the photos."""
    placed = (one.registration for one in batch.observations())
    seen = [(one.objects[one.outlined].tolist(), one.weaker) for one in placed]
    doubts = slipped([share for _, share in seen])
    seen_well = [() if number in doubts else objects for number, (objects, _) in enumerate(seen)]
    blocks = [[n] for n, objects in enumerate(seen_well) if objects] if singly else list(_disjoint(seen_well))
    outcomes = list(batch.in_blocks(partial(_check, survey.claims), [(b,) for b in blocks], "Placing photos", workers))
    failed = [
        f"from {batch.photos[blocks[n][0]].name} on, {one}" for n, one in enumerate(outcomes) if isinstance(one, str)
    ]
    checks = [(photos, one) for photos, one in zip(blocks, outcomes, strict=True) if not isinstance(one, str)]

    flights, trusted = {}, []
    for number in sorted({fix.flight for fix in batch.fixes}):
        own = [(photos, one) for photos, one in checks if one.flight == number]
        astray = _astray([one for _, one in own], survey.field.mirror.size.min())
        doubts |= {photo: why for n, why in astray.items() for photo in own[n][0]}
        trusted += (own := [pair for n, pair in enumerate(own) if n not in astray])
        flights[number] = consensus([one.evidence for _, one in own], survey.claims)
    doubts |= {photos[n]: why for photos, one in trusted for n, why in one.doubts.items()}
    shown = [(photos[fit.photo], fit) for photos, one in trusted for fit in one.shown]
    scatters = [scatter for _, one in trusted for scatter in one.scatters]
    given = given_values(batch.fixes[0].view.camera) if flights else np.zeros(0)
    return Placement(batch.without(doubts), given, flights, scatters, list(_exhibits(batch, shown)), failed)


def _check(claims: Claims, observations: Sequence[Placed]) -> Check:
    return check([one.registration for one in observations], claims)


def _disjoint(objects_by_photo: Sequence[Sequence[int]]) -> Iterator[list[int]]:
    """Blocks that share no photo, so that none counts twice."""
    taken: set[int] = set()
    for photos, _ in partition(objects_by_photo):
        if own := sorted(set(photos) - taken):
            yield own
        taken.update(photos)


def _astray(checks: Sequence[Check], mirror_size: float) -> dict[int, str]:
    """The blocks that lie elsewhere than most."""
    if len(checks) < 3:
        return {}
    shifts, sigma = np.array([one.shift for one in checks]), np.array([one.shift_sigma for one in checks])
    return misplaced(shifts - np.median(shifts, 0), np.hypot(sigma, np.median(sigma, 0)), mirror_size)


def _exhibits(batch: Batch[Any], shown: Sequence[tuple[int, Fitted]]) -> Iterator[Exhibit]:
    ranked = sorted(shown, key=lambda pair: pair[1].residual_px)
    ranks = {0: "best", len(ranked) // 2: "typical", len(ranked) - 1: "worst"} if ranked else {}
    for rank, word in reversed(ranks.items()):
        photo, fit = batch.photos[ranked[rank][0]], ranked[rank][1]
        with suppress(UnusablePhotoError):  # it was moved since it was measured, and the result does not need it
            yield Exhibit(photo=photo.name, fit=word, residual_px=fit.residual_px, jpeg=_drawn(batch, photo, fit))


def _drawn(batch: Batch[Any], photo: Photo, fit: Fitted) -> str:
    store = current_run.get().store
    entry = store and Entry.of(Output(store.folder / "outlined"), photo.path, fingerprint(fit))
    if not (jpeg := entry and entry.load()):
        jpeg = drawn_outlines(picture_of(photo, batch.decode), fit.view, fit.field)
        if entry:
            entry.save(jpeg)
    return str(jpeg)
