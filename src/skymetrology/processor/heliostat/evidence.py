"""What the groups' photos show of the inputs, beside the result itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skymetrology.numeric import Array
from skymetrology.processor.heliostat.led_pattern import NO_PAIRS, LedPattern, Pairs

MOST_PAIRS = 20_000  # of a whole field; the pattern's bias then far exceeds its noise


@dataclass(frozen=True)
class GroupEvidence:
    """Of the heliostats that were adjusted together."""

    heliostats: Array  # indices into the whole field
    pairs: Pairs
    sightings: Array  # (heliostat, led): the reflexes that were found, whether accepted or not
    kinks: Array  # for each true reflex, whether it contradicts the rest of its facet
    pivot_moves: (
        Array  # (heliostat, enu): as found less as listed, in metres; NaN without an outline
    )
    distance: float  # from the camera, in metres


@dataclass(frozen=True)
class Evidence:
    """The same of a whole field."""

    groups: list[Array]
    pattern: LedPattern | None
    sightings: Array
    kinks: Array
    pivot_moves: Array
    distance: float

    @classmethod
    def gathered(cls, parts: Sequence[GroupEvidence], heliostats: int, leds: int) -> Self:
        sightings = np.zeros((heliostats, leds), int)
        pivot_moves = np.full((heliostats, 3), np.nan)
        for part in parts:
            sightings[part.heliostats] = part.sightings
            pivot_moves[part.heliostats] = part.pivot_moves
        step = sum(len(part.pairs) for part in parts) // MOST_PAIRS + 1
        pairs = Pairs.joined(NO_PAIRS, *(part.pairs[::step] for part in parts))
        return cls(
            groups=[part.heliostats for part in parts],
            pattern=LedPattern.fitted(pairs),
            sightings=sightings,
            kinks=np.concatenate([np.zeros(0, bool), *(part.kinks for part in parts)]),
            pivot_moves=pivot_moves,
            distance=float(np.median([part.distance for part in parts])) if parts else 0.0,
        )
