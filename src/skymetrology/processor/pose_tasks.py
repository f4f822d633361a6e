"""What a worker is given to adjust one block, and what later stages are given to use it."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from skymetrology.numeric import Array
from skymetrology.processor.measuring import Placed
from skymetrology.processor.pose.fitting import Registration
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.placed import BlockReport, PlacedBlock, place_block
from skymetrology.processor.pose.shared import SharedEstimate, StatedUncertainties
from skymetrology.processor.pose_table import CameraPoses
from skymetrology.processor.stages import Outcome
from skymetrology.processor.store import Part, packed

Observation = TypeVar("Observation", bound=Placed)


@dataclass(frozen=True)
class BlockPhotos(Generic[Observation]):
    """The photos of one block."""

    names: list[str]
    fixes: list[Fix]  # with the motion that their neighbours show, and in one GNSS frame
    observations: list[Part[Observation]]
    objects: Array  # those that take part in the adjustment

    def registration(self, number: int, observation: Observation) -> Registration:
        """Return one photo's registration as the block uses it."""
        return replace(observation.registration.of_objects(self.objects), fix=self.fixes[number])


@dataclass(frozen=True)
class Placing:
    """The summary of one block's adjustment."""

    report: BlockReport
    cameras: CameraPoses


def place_task(
    stated_uncertainties: StatedUncertainties,
    with_covariance: bool,
    photos: BlockPhotos[Observation],
    shift: Array,
) -> Outcome[Placing]:
    registrations = [
        photos.registration(number, part.load()) for number, part in enumerate(photos.observations)
    ]
    report, placed = place_block(registrations, stated_uncertainties, shift, with_covariance)
    unburdened = replace(
        placed, poses=replace(placed.poses), recorded=replace(placed.recorded)
    )  # of cached values
    return Outcome(Placing(report, CameraPoses.of(placed, report)), [packed(unburdened)])


@dataclass(frozen=True)
class OpenBlock(Generic[Observation]):
    """A placed block with its observations, in memory. The lists follow the photos of its poses."""

    placed: PlacedBlock  # given the flight's shared unknowns
    names: list[str]
    observations: list[Observation]
    registrations: list[Registration]


@dataclass(frozen=True)
class BlockTask(Generic[Observation]):
    """All that a later stage needs of one block, while it is still in the store."""

    objects: Array  # those to evaluate from it
    photos: BlockPhotos[Observation]
    placed: Part[PlacedBlock]
    shared: SharedEstimate  # of its flight

    def open(self) -> OpenBlock[Observation]:
        placed = self.placed.load().given(self.shared)
        observations = [self.photos.observations[number].load() for number in placed.photos]
        registrations = list(map(self.photos.registration, placed.photos, observations))
        return OpenBlock(
            placed,
            [self.photos.names[number] for number in placed.photos],
            observations,
            registrations,
        )
