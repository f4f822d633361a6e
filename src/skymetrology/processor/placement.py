"""The poses stage: adjusting each block of photos, and solving each flight's shared unknowns.

A block is a part of the field with the photos that show it. The shared unknowns are those that all
photos of a flight have in common, such as the lens. Each block is adjusted once, with loose priors
on them, and reports a small matrix of what it says of them. Later stages move its solution to the
flight's posterior, which takes one matrix product (`PlacedBlock.given`).

An *object* is one heliostat or trough module, and the *layout* is the user's table of them. A
*tile* names the objects and the photos of one block. The *frame shift* is how far a flight's GNSS
positions are offset against the layout.
"""

from collections.abc import Iterator, Sequence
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
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.partition import Tile, incidence, partition
from skymetrology.processor.pose.placed import BlockReport, Fitted, Move, misplaced, slipped
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import PLACE, SHARED, StatedUncertainties, given_values
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.pose_table import CameraPoses, pose_variables
from skymetrology.processor.pose_tasks import BlockPhotos, BlockTask, Placing, place_task
from skymetrology.processor.stages import Failure, Outcome, run_stage
from skymetrology.processor.store import Part

# An edge of a row of troughs may be off in every photo by this many sigmas of the row's bias.
ROW_BIASES = 3.0
# It takes this many blocks for their median to expose one that lies elsewhere.
LEAST_BLOCKS_COMPARED = 3


@dataclass(frozen=True)
class Placement(Generic[Observation]):
    """The outcome of the poses stage. Objects are given by their indices in the layout."""

    survey: Survey
    batch: Batch[Observation]  # without the photos that cannot be right
    blocks: list[BlockTask[Observation]]  # those that can be trusted
    unplaced: dict[int, str]  # the objects whose block could not be used, and why
    given: Array  # (shared,): the campaign's values, from which the shared unknowns are changes
    flights: dict[int, Consensus]  # by the flight's number
    scatters: list[Scatter]  # of all blocks together
    moves: dict[int, Move]  # how far each object stands from its listed place
    failures: list[str]  # for each block whose adjustment failed, why
    exhibits: list[Exhibit]  # a few photos with their outlines drawn in
    cameras: dict[str, xr.Variable]  # the result's variables for the photos' poses

    def trust(self, scatters: Sequence[Scatter] = ()) -> Trust:
        """Return the summary's tables of the shared unknowns and of the residuals.

        Each kind of residual is given as its median over the blocks. ``scatters`` adds kinds that
        the method has measured itself.
        """
        sizes_by_kind: dict[tuple[str, str], list[tuple[float, float]]] = {}
        for kind, unit, expected, found in (*self.scatters, *scatters):
            sizes_by_kind.setdefault((kind, unit), []).append((expected, found))
        residuals = []
        for (kind, unit), sizes in sizes_by_kind.items():
            expected, found = np.median(sizes, axis=0).tolist()
            residuals.append(Residual(kind=kind, unit=unit, expected=expected, found=found))
        unknowns = [row for number in self.flights for row in self._shared_unknowns(number)]
        return Trust(shared_unknowns=unknowns, residuals=residuals)

    def checks(self, trust: Trust) -> list[Check]:
        """Return the checks that are common to all methods which photograph mirrors."""
        ids = self.survey.field.ids
        moves_by_id = {ids[index]: move for index, move in self.moves.items()}
        return [
            *placement_checks.of_photos(self.batch),
            *placement_checks.of_identity(self.batch, self.survey),
            *placement_checks.of_failures(self.failures),
            *placement_checks.of_shared_unknowns(self.flights, self.survey.stated_uncertainties),
            *placement_checks.of_scatters(trust.residuals),
            *placement_checks.of_places(moves_by_id),
        ]

    def attached_to(self, result: xr.Dataset) -> xr.Dataset:
        """Return the result with the cameras' poses, and the outlined photos for its report."""
        outlined = to_json([exhibit.summary() for exhibit in self.exhibits], compact=True)
        return result.assign(self.cameras).assign_attrs(outlined_photos=outlined)

    def _shared_unknowns(self, flight_number: int) -> Iterator[SharedUnknown]:
        """Yield the prior and the posterior of each scalar unknown, in the report's units."""
        flight = self.flights[flight_number]
        for unknown in SHARED:
            for index, part in enumerate(unknown.parts, start=PLACE[unknown.name].start):
                given = self.given[index]
                yield SharedUnknown(
                    flight=flight_number + 1,
                    name=part,
                    unit=unknown.unit,
                    given=unknown.per_unit * given,
                    given_sigma=unknown.per_unit * flight.prior.sigma[index],
                    found=unknown.per_unit * (given + flight.posterior.mean[index]),
                    found_sigma=unknown.per_unit * flight.posterior.sigma[index],
                    held=bool(flight.posterior.held[index]),
                    contradicted=unknown in flight.contradicted,
                )


@dataclass(frozen=True)
class _Adjusted:
    """One block that was adjusted. Its tile numbers the photos as the batch does."""

    flight: int
    tile: Tile
    photos: BlockPhotos[Any]
    report: BlockReport
    cameras: CameraPoses
    placed: Part[Any]  # the `PlacedBlock`, in the store

    @property
    def has_outlines(self) -> bool:
        """Whether its photos show any mirror's outline. Only then does it report scatters."""
        return bool(self.report.scatters)

    def moves_in_tile(self) -> Iterator[tuple[int, Move]]:
        """Yield the moves of the tile's objects, and not of the neighbours that only steady it."""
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
    """Run the poses stage: adjust the photos in blocks, and solve each flight's shared unknowns.

    Args:
        batch: The outcome of the frames stage, with each photo placed singly.
        survey: The layout, in metres east, north and up of the site's origin.
        singly: Make each photo a block by itself, for mirrors that move between the photos.
        with_covariance: Save each block's whole covariance, for a method that carries it into its
            maps.
        row_bias_px: The sigma in pixels of the bias that a row of troughs shares in a photo; see
            `pose.row_bias`. Only the adjustment of several photos needs it.

    Returns:
        The blocks for the later stages, with poses in the layout's frame, and what the report
        tells of them. A block that fails is left out, and its objects are listed with the reason.
    """
    sightings = [keyframe.sighted for keyframe in batch.keyframes]
    inlier_ratios = [sighted.weakest_direction_inlier_ratio for sighted in sightings]
    batch = batch.without(slipped(inlier_ratios))
    tiles = list(_single_tiles(batch) if singly else _tiles(batch, survey))
    stated = replace(survey.stated_uncertainties, row_bias_px=row_bias_px)
    blocks, failures, unplaced = _adjust_blocks(batch, tiles, stated, with_covariance)

    stray = _stray_blocks(blocks, survey.field.mirror.size.min())
    for number, why in stray.items():
        objects = blocks[number].tile.objects.tolist()
        unplaced |= dict.fromkeys(objects, f"its photos cannot be right: {why}")
    trusted = [block for number, block in enumerate(blocks) if number not in stray]
    flights = _consensus_by_flight(batch, trusted, survey, stated)

    tasks, cameras = [], []
    for block in trusted:
        shared = flights[block.flight].posterior
        tasks.append(BlockTask(block.tile.objects, block.photos, block.placed, shared))
        cameras.append((block.photos.names, block.cameras, shared))
    return Placement(
        survey=survey,
        batch=batch.without(_unused_photos(blocks, stray)),
        blocks=tasks,
        unplaced=unplaced,
        given=given_values(batch.fixes[0].view.camera) if flights else np.zeros(0),
        flights=flights,
        scatters=[scatter for block in trusted for scatter in block.report.scatters],
        moves={index: move for block in trusted for index, move in block.moves_in_tile()},
        failures=failures,
        exhibits=_exhibits(batch, trusted),
        cameras=pose_variables(cameras),
    )


def _tiles(batch: Batch[Any], survey: Survey) -> Iterator[tuple[int, Tile]]:
    """Yield each tile with its flight. An object belongs to the flight with most photos of it.

    The same aircraft's other flights may add photos to a tile. Another aircraft has another lens,
    and may not.
    """
    shown = [keyframe.sighted.objects for keyframe in batch.keyframes]
    flight_of_photo = np.array([keyframe.flight for keyframe in batch.keyframes], int)
    flights = np.unique(flight_of_photo)
    if not len(flights):
        return
    is_in_flight = (flight_of_photo[:, None] == flights).astype(int)  # (photo, flight)
    photo_counts = incidence(shown, len(survey.field)) @ is_in_flight  # (object, flight)
    flight_of_object = flights[photo_counts.argmax(axis=1)]
    aircraft_of_photo = np.take(batch.aircraft, flight_of_photo)
    for flight in flights.tolist():
        may_add = aircraft_of_photo == batch.aircraft[flight]
        objects_by_photo = [
            objects[flight_of_object[objects] == flight] if is_same_aircraft else ()
            for objects, is_same_aircraft in zip(shown, may_add, strict=True)
        ]
        for tile in partition(objects_by_photo, survey.field.pivots[:, :2]):
            yield flight, tile


def _single_tiles(batch: Batch[Any]) -> Iterator[tuple[int, Tile]]:
    """Yield a tile for each photo, with its flight."""
    for number, keyframe in enumerate(batch.keyframes):
        objects = keyframe.sighted.objects
        yield keyframe.flight, Tile(np.array([number]), objects, with_neighbours=objects)


def _adjust_blocks(
    batch: Batch[Any],
    tiles: Sequence[tuple[int, Tile]],
    stated: StatedUncertainties,
    with_covariance: bool,
) -> tuple[list[_Adjusted], list[str], dict[int, str]]:
    """Adjust a block for each tile, side by side.

    Return the blocks that were adjusted, why each other one failed, and that reason by object.
    """
    tasks = [
        (_block_photos(batch, flight, tile), np.array(batch.guesses[flight].shift))
        for flight, tile in tiles
    ]
    work = partial(place_task, stated, with_covariance)
    outcomes = run_stage("poses", work, tasks, "Adjusting the poses")
    blocks, failures = [], []
    unplaced: dict[int, str] = {}
    for (flight, tile), (photos, _), saved in zip(tiles, tasks, outcomes, strict=True):
        placing: Placing | Failure = saved.summary
        if isinstance(placing, Failure):
            failures.append(f"from {photos.names[0]} on, {placing.reason}")
            unplaced |= dict.fromkeys(tile.objects.tolist(), placing.reason)
            continue
        block = _Adjusted(
            flight=flight,
            tile=tile,
            photos=photos,
            report=placing.report,
            cameras=placing.cameras,
            placed=saved.parts[0],
        )
        blocks.append(block)
    return blocks, failures, unplaced


def _block_photos(batch: Batch[Observation], flight: int, tile: Tile) -> BlockPhotos[Observation]:
    keyframes = [batch.keyframes[number] for number in tile.photos]
    return BlockPhotos(
        names=[keyframe.photo.name for keyframe in keyframes],
        fixes=[_fix_in_frame_of(flight, keyframe, batch) for keyframe in keyframes],
        observations=[keyframe.observation for keyframe in keyframes],
        objects=tile.with_neighbours,
    )


def _fix_in_frame_of(flight: int, keyframe: Keyframe[Any], batch: Batch[Any]) -> Fix:
    """Return a keyframe's fix in the GNSS frame of this flight.

    Another flight's base may have stood elsewhere. So its positions are shifted, and count only as
    well as that shift is known.
    """
    fix = keyframe.fix
    if keyframe.flight == flight:
        return fix
    its_guess = batch.guesses[keyframe.flight]
    position = fix.view.position - its_guess.shift + batch.guesses[flight].shift
    sigma = np.hypot(fix.sigma, its_guess.slack)
    return replace(fix, view=replace(fix.view, position=position), sigma=sigma)


def _stray_blocks(blocks: Sequence[_Adjusted], mirror_size: float) -> dict[int, str]:
    """Return the blocks whose frame shift is far from their flight's median, with that reason."""
    stray: dict[int, str] = {}
    for flight in {block.flight for block in blocks}:
        reports = {
            number: block.report
            for number, block in enumerate(blocks)
            if block.flight == flight and block.has_outlines
        }
        if len(reports) < LEAST_BLOCKS_COMPARED:
            continue
        shifts = np.array([report.shift for report in reports.values()])
        sigmas = np.array([report.shift_sigma for report in reports.values()])
        residuals = shifts - np.median(shifts, axis=0)
        residual_sigmas = np.hypot(sigmas, np.median(sigmas, axis=0))
        numbers = list(reports)
        for position, why in misplaced(residuals, residual_sigmas, mirror_size).items():
            stray[numbers[position]] = why
    return stray


def _consensus_by_flight(
    batch: Batch[Any], blocks: Sequence[_Adjusted], survey: Survey, stated: StatedUncertainties
) -> dict[int, Consensus]:
    """Return each flight's shared unknowns from the evidence of its blocks.

    A photo that is in several blocks must count once. So a block's evidence is weighted by the mean
    share that it has in its photos. Mirrors' dimensions that are off by no more than the edges'
    bias are not reported as contradicted.
    """
    blocks_per_photo = np.zeros(len(batch.keyframes))
    for block in blocks:
        blocks_per_photo[block.tile.photos] += 1
    bias_px = EDGE_BIAS_PX + ROW_BIASES * stated.row_bias_px
    flights = {}
    for flight in sorted({keyframe.flight for keyframe in batch.keyframes}):
        of_flight = [block for block in blocks if block.flight == flight and block.has_outlines]
        evidence = [
            block.report.evidence * float(np.mean(1 / blocks_per_photo[block.tile.photos]))
            for block in of_flight
        ]
        bias = bias_px * _pixel_size(of_flight, survey)
        solved = consensus(evidence, stated)
        flights[flight] = beyond_edge_bias(solved, survey.field.mirror.size, bias)
    return flights


def _pixel_size(blocks: Sequence[_Adjusted], survey: Survey) -> float:
    """Return the metres that a pixel covers in a block's nearest photo, as the blocks' median."""
    sizes = []
    for block in blocks:
        centre = survey.field.pivots[block.tile.objects].mean(axis=0)
        nearest = length(block.cameras.positions - centre).min()
        sizes.append(nearest / block.photos.fixes[0].view.camera.fx)
    return float(np.median(sizes)) if sizes else 0.0


def _unused_photos(blocks: Sequence[_Adjusted], stray: dict[int, str]) -> dict[int, str]:
    """Return the photos that were rejected by every block that they are in, and why."""
    reasons: dict[int, str] = {}
    used: set[int] = set()
    for number, block in enumerate(blocks):
        for in_block, photo in enumerate(block.tile.photos.tolist()):
            why = stray.get(number) or block.report.outliers.get(in_block)
            if why:
                reasons[photo] = why
            else:
                used.add(photo)
    return {photo: why for photo, why in reasons.items() if photo not in used}


def _exhibits(batch: Batch[Any], blocks: Sequence[_Adjusted]) -> list[Exhibit]:
    """Draw the outlines into the photos that fit worst, typically and best, for the report.

    They are chosen among the few that each block's report offers for that.
    """
    offered = []
    for block in blocks:
        for fit in block.report.shown:
            offered.append((batch.photos[block.tile.photos[fit.photo]], fit))
    if not offered:
        return []
    offered.sort(key=lambda photo_and_fit: photo_and_fit[1].residual_px)
    # With fewer than three photos, the later word for a rank replaces the earlier.
    words = {0: "best", len(offered) // 2: "typical", len(offered) - 1: "worst"}
    ranks = sorted(words, reverse=True)

    tasks = []
    for rank in ranks:
        photo, fit = offered[rank]
        tasks.append((Source(photo.path), replace(photo, path=photo.path.absolute()), fit))
    drawn = run_stage("poses", partial(_draw, batch.decode), tasks, "Drawing the outlines")
    exhibits = []
    for rank, saved in zip(ranks, drawn, strict=True):
        photo, fit = offered[rank]
        if isinstance(saved.summary, str):
            exhibit = Exhibit(
                photo=photo.name, fit=words[rank], residual_px=fit.residual_px, jpeg=saved.summary
            )
            exhibits.append(exhibit)
    return exhibits


def _draw(
    decode: Decoder | None, _source: Source, photo: Photo, fit: Fitted
) -> Outcome[str | None]:
    """Draw one photo's outlines. ``_source`` only puts the file's content into the task's key."""
    try:
        return Outcome(drawn_outlines(picture_of(photo, decode), fit.view, fit.field))
    except UnusablePhotoError:
        # The file has been moved since it was measured. The result does not need the picture.
        return Outcome(None)
