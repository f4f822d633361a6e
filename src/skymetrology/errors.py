"""The errors that users see. Each message names the place, the cause and the remedy."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

# A message lists this many reasons at most, so that it still fits a console's screen.
MOST_REASONS = 5


@dataclass(frozen=True)
class Places:
    """The points, objects and keys that an error concerns.

    The map highlights them, and so need not parse the error's message.
    """

    points: tuple[tuple[float, float, float], ...] = ()  # east, north and up; site frame, metres
    mirrors: tuple[str, ...] = ()  # by id
    obstacles: tuple[str, ...] = ()  # by name
    keys: tuple[str, ...] = ()  # of the campaign, such as "flight.start"
    # Those of `mirrors` that were merely being planned for, and did not cause the error.
    bystanders: tuple[str, ...] = ()

    def joined(self, other: "Places") -> "Places":
        """Return these places and the other's."""
        return Places(
            points=self.points + other.points,
            mirrors=self.mirrors + other.mirrors,
            obstacles=self.obstacles + other.obstacles,
            keys=self.keys + other.keys,
            bystanders=self.bystanders + other.bystanders,
        )

    @property
    def mirrors_at_fault(self) -> tuple[str, ...]:
        """The ids of the mirrors that caused the error."""
        return tuple(name for name in self.mirrors if name not in self.bystanders)


NOWHERE = Places()


class PlacedError(Exception):
    """An error that carries its `places` beside its message."""

    def __init__(self, message: str = "", places: Places = NOWHERE) -> None:
        super().__init__(message)
        self.places = places


class InputError(PlacedError):
    """A file, key or argument is wrong. The command line exits with 2."""


class JobError(PlacedError):
    """The input is valid, but the job cannot be done. The command line exits with 1."""


class UnusablePhotoError(Exception):
    """One photo cannot be used. The batch goes on, and the report gives the message as reason."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, as in "a, b and 5 more" if there are more than ``most``."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most} more"
    return shown


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 photo" or "2 photos"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def commonest(reasons: Mapping[str, str], noun: str) -> str:
    """Return an indented line for each of the commonest reasons, such as "3 photos: blurred".

    ``reasons`` holds the reason for each name, and ``noun`` says what the names are.
    """
    counts = Counter(reasons.values()).most_common(MOST_REASONS)
    return "".join(f"\n  {counted(count, noun)}: {reason}" for reason, count in counts)


def no_usable_photo(skipped: Mapping[str, str]) -> str:
    """Return the message for a job that skipped every photo, given the reason for each."""
    reasons = commonest(skipped, "photo")
    return f"no photo can be used. Check [site], [camera] and the layout.{reasons}"
