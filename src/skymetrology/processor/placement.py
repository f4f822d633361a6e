"""The poses stage: each block of photos is adjusted once, and each flight's shared unknowns follow from all of them.

A block is adjusted with its shared unknowns left loose, and reports a small matrix of what it says of them. Later
stages move its solution to the flight's values, which takes one matrix product. See `PlacedBlock.given`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.output import to_json
from skymetrology.files.photos.metadata import Photo
from skymetrology.findings.result import Exhibit, Residual, SharedUnknown, Trust
from skymetrology.numeric import Array, length
from skymetrology.plant.tolerances import EDGE_BIAS_PX
from skymetrology.processor import placement_checks
from skymetrology.processor.batch import Batch, Keyframe, Observation
from skymetrology.processor.exhibits import drawn_outlines
from skymetrology.processor.fingerprints import Source
from skymetrology.processor.measuring import Decoder, picture_of
from skymetrology.processor.placement_checks import beyond_edge_bias
from skymetrology.processor.pose.consensus import Consensus, consensus
from skymetrology.processor.pose.partition import Tile, incidence, partition
from skymetrology.processor.pose.placed import BlockReport, Fitted, Move, misplaced, slipped
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import PLACE, SHARED, StatedUncertainties, given_values
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.pose_table import CameraPoses, pose_variables
from skymetrology.processor.pose_tasks import BlockPhotos, BlockTask, Placing, place_task
from skymetrology.processor.stages import Failure, Outcome, run_stage
from skymetrology.processor.store import Part

ROW_BIASES = (
    3.0  # standard deviations of a row's bias, by which one of its edges may be off in every photo
)


@dataclass(frozen=True)
class Placement(Generic[Observation]):
    """The outcome of the poses stage."""

    survey: Survey
    batch: Batch[Observation]  # without the photos that cannot be right
    blocks: list[BlockTask[Observation]]
    unplaced: dict[int, str]  # the objects whose block could not be used, and why
    given: Array  # what the shared unknowns are changes from
    flights: dict[int, Consensus]
    scatters: list[Scatter]  # of every block
    moves: dict[int, Move]  # of the objects from their listed places
    failures: list[str]  # for each block whose adjustment failed, why
    exhibits: list[Exhibit]
    cameras: dict[str, xr.Variable]

    def trust(self, scatters: Sequence[Scatter] = ()) -> Trust:
        """Return the shared unknowns and the residuals. ``scatters`` are those that the method has found besides."""
        kinds: dict[tuple[str, str], list[tuple[float, float]]] = {}
        for kind, unit, expected, found in (*self.scatters, *scatters):
            kinds.setdefault((kind, unit), []).append((expected, found))
        pooled = [Scatter(*kind, *np.median(sizes, 0).tolist()) for kind, sizes in kinds.items()]
        return Trust(
            shared_unknowns=[row for number in self.flights for row in self._unknowns(number)],
            residuals=[Residual(**scatter._asdict()) for scatter in pooled],
        )

    def checks(self, trust: Trust) -> list[Check]:
        """Return the checks that all methods which photograph mirrors share."""
        field = self.survey.field
        return [
            *placement_checks.of_photos(self.batch),
            *placement_checks.of_identity(self.batch, self.survey),
            *placement_checks.of_failures(self.failures),
            *placement_checks.of_shared_unknowns(self.flights, self.survey.stated_uncertainties),
            *placement_checks.of_scatters(trust.residuals),
            *placement_checks.of_places(
                {field.ids[index]: move for index, move in self.moves.items()}
            ),
        ]

    def attached_to(self, result: xr.Dataset) -> xr.Dataset:
        """Return the result with the cameras' poses, and with the outlined photos for its report."""
        outlined = to_json([exhibit.summary() for exhibit in self.exhibits], compact=True)
        return result.assign(self.cameras).assign_attrs(outlined_photos=outlined)

    def _unknowns(self, number: int) -> Iterator[SharedUnknown]:
        flight = self.flights[number]
        for unknown in SHARED:
            for part, index in zip(
                unknown.parts, range(len(self.given))[PLACE[unknown.name]], strict=True
            ):
                yield SharedUnknown(
                    flight=number + 1,
                    name=part,
                    unit=unknown.unit,
                    given=unknown.per_unit * self.given[index],
                    given_sigma=unknown.per_unit * flight.prior.sigma[index],
                    found=unknown.per_unit * (self.given[index] + flight.posterior.mean[index]),
                    found_sigma=unknown.per_unit * flight.posterior.sigma[index],
                    held=bool(flight.posterior.held[index]),
                    contradicted=unknown in flight.contradicted,
                )


@dataclass(frozen=True)
class _Adjusted:
    """One block that was adjusted. Its photos are numbered as in the batch."""

    flight: int
    tile: Tile
    photos: BlockPhotos[Any]
    report: BlockReport
    cameras: CameraPoses
    placed: Part[Any]

    def own_moves(self) -> Iterator[tuple[int, Move]]:
        """Yield the moves of the tile's objects, without those of the neighbours that only steady it."""
        objects = set(self.tile.objects.tolist())
        return ((index, move) for index, move in self.report.moves.items() if index in objects)


def place(
    batch: Batch[Observation],
    survey: Survey,
    *,
    singly: bool = False,
    with_covariance: bool = False,
    row_bias_px: float = 0.0,
) -> Placement[Observation]:
    """Run the poses stage. ``singly`` is for mirrors that move between the photos.

    ``with_covariance`` saves each block's whole covariance, for a method that carries it into its maps.
    ``row_bias_px`` is that of `StatedUncertainties`, which only the adjustment of several photos needs.
    """
    reasons = slipped(
        [keyframe.sighted.weakest_direction_inlier_ratio for keyframe in batch.keyframes]
    )
    batch = batch.without(reasons)
    tiles = list(_single_tiles(batch) if singly else _tiles(batch, survey))
    tasks = [
        (_block_photos(batch, flight, tile), np.array(batch.guesses[flight].shift))
        for flight, tile in tiles
    ]
    stated_uncertainties = replace(survey.stated_uncertainties, row_bias_px=row_bias_px)
    outcomes = run_stage(
        "poses",
        partial(place_task, stated_uncertainties, with_covariance),
        tasks,
        "Adjusting the poses",
    )

    blocks, failures = [], []
    unplaced: dict[int, str] = {}
    for (flight, tile), (photos, _), saved in zip(tiles, tasks, outcomes, strict=True):
        placing: Placing | Failure = saved.summary
        if isinstance(placing, Failure):
            failures.append(f"from {photos.names[0]} on, {placing.reason}")
            unplaced |= dict.fromkeys(tile.objects.tolist(), placing.reason)
        else:
            blocks.append(
                _Adjusted(flight, tile, photos, placing.report, placing.cameras, saved.parts[0])
            )

    astray = _astray(blocks, survey.field.mirror.size.min())
    for number, why in astray.items():
        unplaced |= dict.fromkeys(
            blocks[number].tile.objects.tolist(), f"its photos cannot be right: {why}"
        )
    trusted = [block for number, block in enumerate(blocks) if number not in astray]
    flights = _consensus_by_flight(batch, trusted, survey, stated_uncertainties)
    shown = [
        (batch.photos[block.tile.photos[fit.photo]], fit)
        for block in trusted
        for fit in block.report.shown
    ]
    cameras = [
        (block.photos.names, block.cameras, flights[block.flight].posterior) for block in trusted
    ]
    return Placement(
        survey=survey,
        batch=batch.without(_outliers(blocks, astray)),
        blocks=[
            BlockTask(b.tile.objects, b.photos, b.placed, flights[b.flight].posterior)
            for b in trusted
        ],
        unplaced=unplaced,
        given=given_values(batch.fixes[0].view.camera) if flights else np.zeros(0),
        flights=flights,
        scatters=[scatter for block in trusted for scatter in block.report.scatters],
        moves={index: move for block in trusted for index, move in block.own_moves()},
        failures=failures,
        exhibits=_exhibits(shown, batch.decode),
        cameras=pose_variables(cameras),
    )


def _tiles(batch: Batch[Any], survey: Survey) -> Iterator[tuple[int, Tile]]:
    """Yield each flight's tiles. An object belongs to the flight that has most photos of it.

    The same aircraft's other flights may add photos to a tile. Another aircraft has another lens, and may not.
    """
    shown = [keyframe.sighted.objects for keyframe in batch.keyframes]
    flight_of = np.array([keyframe.flight for keyframe in batch.keyframes], int)
    flights = np.unique(flight_of)
    if not len(flights):
        return
    photos_in_flight = incidence(shown, len(survey.field)) @ (flight_of[:, None] == flights).astype(
        int
    )
    owner = flights[photos_in_flight.argmax(1)]
    for flight in flights.tolist():
        is_same_aircraft = np.take(batch.aircraft, flight_of) == batch.aircraft[flight]
        owned = [
            objects[owner[objects] == flight] if may_add else ()
            for objects, may_add in zip(shown, is_same_aircraft, strict=True)
        ]
        for tile in partition(owned, survey.field.pivots[:, :2]):
            yield flight, tile


def _single_tiles(batch: Batch[Any]) -> Iterator[tuple[int, Tile]]:
    for number, keyframe in enumerate(batch.keyframes):
        yield (
            keyframe.flight,
            Tile(np.array([number]), keyframe.sighted.objects, keyframe.sighted.objects),
        )


def _block_photos(batch: Batch[Observation], flight: int, tile: Tile) -> BlockPhotos[Observation]:
    keyframes = [batch.keyframes[number] for number in tile.photos]
    return BlockPhotos(
        names=[keyframe.photo.name for keyframe in keyframes],
        fixes=[_in_frame_of(flight, keyframe, batch).fix for keyframe in keyframes],
        observations=[keyframe.observation for keyframe in keyframes],
        objects=tile.with_neighbours,
    )


def _in_frame_of(
    flight: int, keyframe: Keyframe[Observation], batch: Batch[Observation]
) -> Keyframe[Observation]:
    """Another flight's base may have stood elsewhere, so its positions count only as well as the search knew them."""
    if keyframe.flight == flight:
        return keyframe
    fix, its_guess = keyframe.fix, batch.guesses[keyframe.flight]
    position = fix.view.position - its_guess.shift + batch.guesses[flight].shift
    moved = replace(
        fix, view=replace(fix.view, position=position), sigma=np.hypot(fix.sigma, its_guess.slack)
    )
    return replace(keyframe, fix=moved)


def _astray(blocks: Sequence[_Adjusted], mirror_size: float) -> dict[int, str]:
    """Return the blocks that lie elsewhere than most of their flight's, and how far."""
    astray: dict[int, str] = {}
    for flight in {block.flight for block in blocks}:
        numbers = [
            number
            for number, block in enumerate(blocks)
            if block.flight == flight and block.report.scatters
        ]
        if len(numbers) < 3:
            continue
        shifts = np.array([blocks[number].report.shift for number in numbers])
        sigma = np.array([blocks[number].report.shift_sigma for number in numbers])
        far = misplaced(
            shifts - np.median(shifts, 0), np.hypot(sigma, np.median(sigma, 0)), mirror_size
        )
        astray |= {numbers[place]: why for place, why in far.items()}
    return astray


def _consensus_by_flight(
    batch: Batch[Any],
    blocks: Sequence[_Adjusted],
    survey: Survey,
    stated_uncertainties: StatedUncertainties,
) -> dict[int, Consensus]:
    """A photo that stands in several blocks must count once, so each block counts by its share of its photos."""
    uses = np.zeros(len(batch.keyframes))
    for block in blocks:
        uses[block.tile.photos] += 1
    flights = {}
    for flight in sorted({keyframe.flight for keyframe in batch.keyframes}):
        of_flight = [block for block in blocks if block.flight == flight and block.report.scatters]
        evidence = [
            block.report.evidence * float(np.mean(1 / uses[block.tile.photos]))
            for block in of_flight
        ]
        found = consensus(evidence, stated_uncertainties)
        bias_px = EDGE_BIAS_PX + ROW_BIASES * stated_uncertainties.row_bias_px
        flights[flight] = beyond_edge_bias(
            found, survey.field.mirror.size, bias_px * _pixel_size(of_flight, survey)
        )
    return flights


def _pixel_size(blocks: Sequence[_Adjusted], survey: Survey) -> float:
    """Return the metres that a pixel usually covers on the mirrors of these blocks."""
    sizes = []
    for block in blocks:
        distances = length(
            block.cameras.positions - survey.field.pivots[block.tile.objects].mean(0)
        )
        sizes.append(distances.min() / block.photos.fixes[0].view.camera.fx)
    return float(np.median(sizes)) if sizes else 0.0


def _outliers(blocks: Sequence[_Adjusted], astray: dict[int, str]) -> dict[int, str]:
    """Return the photos that no block could use, and why."""
    reasons: dict[int, str] = {}
    used: set[int] = set()
    for number, block in enumerate(blocks):
        photos = block.tile.photos.tolist()
        rejected = (
            dict.fromkeys(range(len(photos)), astray[number])
            if number in astray
            else block.report.outliers
        )
        reasons |= {photos[place]: why for place, why in rejected.items()}
        used.update(photo for place, photo in enumerate(photos) if place not in rejected)
    return {photo: why for photo, why in reasons.items() if photo not in used}


def _exhibits(shown: Sequence[tuple[Photo, Fitted]], decode: Decoder | None) -> list[Exhibit]:
    """Draw the outlines into the worst, a typical and the best of these photos."""
    ranked = sorted(shown, key=lambda pair: pair[1].residual_px)
    ranks = {0: "best", len(ranked) // 2: "typical", len(ranked) - 1: "worst"} if ranked else {}
    chosen = [(word, *ranked[rank]) for rank, word in reversed(ranks.items())]
    tasks = [
        (Source(photo.path), replace(photo, path=photo.path.absolute()), fit)
        for _, photo, fit in chosen
    ]
    drawn = run_stage("poses", partial(_draw, decode), tasks, "Drawing the outlines")
    return [
        Exhibit(photo=photo.name, fit=word, residual_px=fit.residual_px, jpeg=saved.summary)
        for (word, photo, fit), saved in zip(chosen, drawn, strict=True)
        if isinstance(saved.summary, str)
    ]


def _draw(
    decode: Decoder | None, _source: Source, photo: Photo, fit: Fitted
) -> Outcome[str | None]:
    with suppress(
        UnusablePhotoError
    ):  # it was moved since it was measured, and the result does not need it
        return Outcome(drawn_outlines(picture_of(photo, decode), fit.view, fit.field))
    return Outcome(None)
