"""Why a route cannot be flown, in a form that both the planner and the user can act on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from skymetrology.errors import NOWHERE, JobError, Places
from skymetrology.numeric import Array

START_KEY = "flight.start"
ANOTHER_START = "choose another [flight] start"


@dataclass(frozen=True)
class Problem:
    """A limit that a route would break, with the places and campaign keys that it concerns."""

    text: str  # a clause with the cause and the remedy, for the user alone
    places: Places = NOWHERE
    # Whether idle mirrors throw the light that is in the way, so that a smaller group is no help.
    by_idle_mirrors: bool = False

    def __str__(self) -> str:
        return self.text

    @property
    def passes_with_time(self) -> bool:
        """Whether the problem may be gone at another start, when the sun stands elsewhere."""
        return START_KEY in self.places.keys

    def reworded(self, text: str, more: Places = NOWHERE) -> "Problem":
        """Return the same problem with a new text, and with ``more`` places added."""
        return replace(self, text=text, places=self.places.joined(more))


class UnsafeError(Exception):
    """A route would break a limit. The planner tries another, or else raises a `JobError`."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.text)
        self.problem = problem

    def refusal(self, message: str, mirrors: Iterable[str] = ()) -> JobError:
        """Return the error for the user, with the problem's places and the mirrors concerned.

        ``mirrors`` are the ids of those that were being planned for. The ones that the problem
        itself does not name are marked as bystanders, since they did not cause it.
        """
        others = tuple(name for name in mirrors if name not in self.problem.places.mirrors)
        return JobError(
            message, self.problem.places.joined(Places(mirrors=others, bystanders=others))
        )


def problem_with_keys(text: str, *keys: str) -> Problem:
    """Return a problem that lies in no one place, and that these keys of the campaign can mend."""
    return Problem(text, Places(keys=keys))


def at_points(*points: Array) -> Places:
    """Return the places of these points in the site frame."""
    return Places(
        points=tuple((float(east), float(north), float(up)) for east, north, up in points)
    )


def place_name(point: Array) -> str:
    """Return a point (3,) of the site frame in the words of a message."""
    return "({:.0f} m east, {:.0f} m north, {:.0f} m up)".format(*point)
