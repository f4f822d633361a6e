"""Putting the actions that a result calls for in the order of what they gain."""

from collections.abc import Iterable
from typing import NamedTuple

from skymetrology.reports.page import Action

# An action's detail names at most so many collectors or heliostats. Its table has all.
MOST_NAMED = 4


class ValuedAction(NamedTuple):
    """An action, with the number by which it is ranked."""

    gain: float  # as a share of the measured field's light
    action: Action


def by_gain(valued: Iterable[ValuedAction]) -> list[Action]:
    """Return the actions with the largest gain first. Equal ones keep their order."""
    return [action for _, action in sorted(valued, key=lambda item: -item.gain)]
