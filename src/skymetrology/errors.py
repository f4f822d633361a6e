"""The errors that users see. Each message names the place, the cause and the remedy."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Places:
    """What an error speaks of, so that the map and other programs need not read its message."""

    points: tuple[tuple[float, float, float], ...] = ()  # east, north and up in the site frame
    mirrors: tuple[str, ...] = ()  # by id
    obstacles: tuple[str, ...] = ()  # by name
    keys: tuple[str, ...] = ()  # of the campaign, such as "flight.start"
    bystanders: tuple[str, ...] = ()  # those of the mirrors that were only being planned for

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
    """One photo cannot be used. The batch goes on, and the message is the photo's reason in the report."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names of a possibly long list, for a message."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    """'1 photo' or '2 photos'."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def commonest(reasons: Mapping[str, str], noun: str) -> str:
    """A line for each of the reasons that most of these names share."""
    return "".join(
        f"\n  {counted(count, noun)}: {why}"
        for why, count in Counter(reasons.values()).most_common(5)
    )


def no_usable_photo(skipped: Mapping[str, str]) -> str:
    return (
        f"no photo can be used. Check [site], [camera] and the layout.{commonest(skipped, 'photo')}"
    )
