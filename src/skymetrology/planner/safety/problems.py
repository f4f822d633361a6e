"""Why a route cannot be flown, in a form that both the planner and the user can act on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from skymetrology.errors import NOWHERE, JobError, Places
from skymetrology.numeric import Array

START_KEY = "flight.start"
ANOTHER_START = "choose another [flight] start"


@dataclass(frozen=True)
class Problem:
    """A limit that a route would break. The text is a clause with the cause and the remedy, for the user alone."""

    text: str
    places: Places = NOWHERE
    by_idle_mirrors: bool = False  # their light is in the way, so a smaller group would not help

    def __str__(self) -> str:
        return self.text

    @property
    def passes_with_time(self) -> bool:
        """Whether another sun may remove it."""
        return START_KEY in self.places.keys

    def reworded(self, text: str, more: Places = NOWHERE) -> "Problem":
        """Return the same problem, told within a wider context that may have places of its own."""
        return replace(self, text=text, places=self.places.joined(more))


class UnsafeError(Exception):
    """A route would break a limit. The planner tries another, or else turns this into a `JobError`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.text)
        self.problem = problem

    def refusal(self, message: str, mirrors: Iterable[str] = ()) -> JobError:
        """Return the error that the user gets, with the problem's places and the mirrors that it concerns."""
        others = tuple(name for name in mirrors if name not in self.problem.places.mirrors)
        return JobError(
            message, self.problem.places.joined(Places(mirrors=others, bystanders=others))
        )


def of_keys(text: str, *keys: str) -> Problem:
    """Return a problem that lies in no one place, and that these keys of the campaign can mend."""
    return Problem(text, Places(keys=keys))


def at_points(*points: Array) -> Places:
    """Return the places of these points in the site frame."""
    return Places(
        points=tuple((float(east), float(north), float(up)) for east, north, up in points)
    )


def place_name(point: Array) -> str:
    return "({:.0f} m east, {:.0f} m north, {:.0f} m up)".format(*point)
