"""Check a soiling campaign's inputs. Each module holds one kind of input against the other data."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from skymetrology.checks import Check, with_outcome


@dataclass
class Examination:
    """The checks of one campaign, in the order in which each input rests on those before it.

    A wrong clock spoils the test of where the mirror's cleaned strip lies, and a wrong strip spoils
    that of the reflectometer's readings. So once an input is in doubt and was not put right, the
    tests that rest on it are left out. They would only blame inputs that may be sound.
    """

    checks: list[Check] = field(default_factory=list)
    is_sound: bool = True  # whether the inputs so far can be built on

    def add(self, checks: Iterable[Check]) -> None:
        """Add checks that are always given, and on which no later one rests."""
        self.checks.extend(checks)

    def add_step(self, checks: Iterable[Check]) -> None:
        """Add checks that rest on all steps so far, unless one of those is in doubt."""
        if self.is_sound:
            self.add_basis(checks)

    def add_basis(self, checks: Iterable[Check]) -> None:
        """Add checks that rest on no other input, but on which the later steps rest."""
        made = list(checks)
        self.checks.extend(made)
        if with_outcome(made, "doubt"):
            self.is_sound = False

    def explaining(self, error: Exception) -> str:
        """Return an error's message, led by the doubts that are its likeliest cause."""
        doubts = [check.message for check in with_outcome(self.checks, "doubt")]
        return "\n".join([*doubts, str(error)])
