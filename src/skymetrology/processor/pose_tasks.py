"""What a worker is given to adjust one block of photos, and what later stages get of that block.

A *block* is a part of the field, adjusted together with the photos that show it. Its *objects* are
heliostats or trough modules. A photo's *fix* is its pose as recorded, and its *registration* is its
pose as fitted to the mirrors' outlines in that photo alone. The *shared unknowns*, such as the
lens, are common to all photos of a flight.
"""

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
    """The photos of one block. The three lists have an entry for each."""

    names: list[str]
    fixes: list[Fix]  # with the motion that their neighbours show, and all in one GNSS frame
    observations: list[Part[Observation]]  # still in the store
    objects: Array  # those that take part in the adjustment, as indices into the layout

    def registration(self, number: int, observation: Observation) -> Registration:
        """Return one photo's registration with the block's objects only, and the block's fix."""
        return replace(observation.registration.of_objects(self.objects), fix=self.fixes[number])


@dataclass(frozen=True)
class Placing:
    """The summary of one block's adjustment, which the coordinating process reads."""

    report: BlockReport
    cameras: CameraPoses


def place_task(
    stated: StatedUncertainties,
    with_covariance: bool,
    photos: BlockPhotos[Observation],
    shift: Array,
) -> Outcome[Placing]:
    """Do one task of the poses stage: load a block's photos, and call `place_block` on them.

    ``shift`` (3,) is roughly the GNSS frame less the layout, in metres. With ``with_covariance``
    the covariance of all unknowns is kept. The outcome's one part is the `PlacedBlock`.
    """
    registrations = [
        photos.registration(number, part.load()) for number, part in enumerate(photos.observations)
    ]
    report, placed = place_block(registrations, stated, shift, with_covariance)
    # A copy of the poses lacks their cached properties, which would otherwise be stored too.
    to_store = replace(placed, poses=replace(placed.poses), recorded=replace(placed.recorded))
    return Outcome(Placing(report, CameraPoses.of(placed, report)), [packed(to_store)])


@dataclass(frozen=True)
class OpenBlock(Generic[Observation]):
    """A placed block with its observations, in memory. The lists follow the photos of its poses."""

    placed: PlacedBlock  # moved to the flight's shared unknowns
    names: list[str]
    observations: list[Observation]
    registrations: list[Registration]


@dataclass(frozen=True)
class BlockTask(Generic[Observation]):
    """All that a later stage needs of one block, while the large parts are still in the store."""

    objects: Array  # those to evaluate from this block, as indices into the layout
    photos: BlockPhotos[Observation]
    placed: Part[PlacedBlock]
    shared: SharedEstimate  # the posterior of its flight

    def open(self) -> OpenBlock[Observation]:
        """Load the block, move it to the flight's shared unknowns, and load the photos it kept."""
        placed = self.placed.load().given(self.shared)
        observations = [self.photos.observations[number].load() for number in placed.photos]
        return OpenBlock(
            placed=placed,
            names=[self.photos.names[number] for number in placed.photos],
            observations=observations,
            registrations=list(map(self.photos.registration, placed.photos, observations)),
        )
