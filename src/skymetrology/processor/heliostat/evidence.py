"""What the photos show of the campaign's inputs, gathered for the checks of LEDs and design.

The campaign is the user's description of the plant and the flight. A reflex is the image in a
mirror of one of the LEDs beside the camera. The inliers are the reflexes that agree on their
facet's shape. A true reflex is one whose slope a second LED confirms. The LEDs' pattern is how they
lie against each other. A pivot is the point about which a heliostat turns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skymetrology.numeric import Array
from skymetrology.processor.heliostat.led_pattern import NO_PAIRS, LedPattern, Pairs

# A whole field's pairs of reflexes are thinned to this number. With so many, the bias of the LEDs'
# pattern already far exceeds its noise.
MOST_PAIRS = 20_000


@dataclass(frozen=True)
class GroupEvidence:
    """What one group of heliostats, which were adjusted together, shows of the inputs."""

    heliostats: Array  # (heliostat,): indices into the whole field
    pairs: Pairs  # of reflexes, which show the LEDs' pattern
    sightings: Array  # (heliostat, led): the number of reflexes on the glass, inliers or not
    kinks: Array  # for each true reflex, whether it contradicts the rest of its facet
    pivot_moves: Array  # (heliostat, enu): found less listed, in metres; NaN without an outline
    distance: float  # between the cameras and the mirrors, in metres


@dataclass(frozen=True)
class Evidence:
    """What all groups together show of the inputs. The arrays cover the whole field."""

    groups: list[Array]  # the indices of each group's heliostats
    pattern: LedPattern | None  # None if too few reflexes show it
    sightings: Array  # (heliostat, led): the number of reflexes on the glass, inliers or not
    kinks: Array  # for each true reflex, whether it contradicts the rest of its facet
    pivot_moves: Array  # (heliostat, enu): found less listed, in metres; NaN without an outline
    distance: float  # the groups' median, in metres; 0 without any group

    @classmethod
    def gathered(cls, parts: Sequence[GroupEvidence], heliostats: int, leds: int) -> Self:
        """Join the groups' evidence, given the field's numbers of ``heliostats`` and ``leds``."""
        sightings = np.zeros((heliostats, leds), int)
        pivot_moves = np.full((heliostats, 3), np.nan)
        for part in parts:
            sightings[part.heliostats] = part.sightings
            pivot_moves[part.heliostats] = part.pivot_moves
        stride = sum(len(part.pairs) for part in parts) // MOST_PAIRS + 1
        pairs = Pairs.joined(NO_PAIRS, *(part.pairs[::stride] for part in parts))
        return cls(
            groups=[part.heliostats for part in parts],
            pattern=LedPattern.fitted(pairs),
            sightings=sightings,
            kinks=np.concatenate([np.zeros(0, bool), *(part.kinks for part in parts)]),
            pivot_moves=pivot_moves,
            distance=float(np.median([part.distance for part in parts])) if parts else 0.0,
        )
