"""A report as data, and as one HTML file that loads nothing from anywhere.

A `Report` holds `Section`s, and each of those holds blocks: paragraphs as plain strings, and the
other classes here. The template `page.html` lays them out, and it alone reads many of their fields.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, Literal

import jinja2

from skymetrology.checks import Check, Verdict, verdict_of, with_outcome
from skymetrology.files.output import Columns

# A report opens with at most so many actions, which a reader takes in at a glance.
MOST_ACTIONS = 3
_DOUBTFUL_MEASUREMENT = "Doubtful: do not act on these figures until the following is settled."
# The verdict as a sentence, by what was judged and by the verdict.
VERDICT_TEXTS = {
    ("measurement", "good"): "Good: no check speaks against this measurement.",
    ("measurement", "doubtful"): _DOUBTFUL_MEASUREMENT,
    ("measurement", "failed"): "Failed: this measurement gives nothing to act on.",
    ("plan", "good"): "Good: no check speaks against this plan.",
    ("plan", "doubtful"): "Doubtful: settle the following before you carry out this plan.",
    ("plan", "failed"): "Failed: this plan would not measure what it is meant to.",
}


@dataclass(frozen=True)
class Picture:
    """A picture that is embedded in the page, with its caption."""

    png: str  # the file's bytes in base64, whatever its format
    caption: str
    format: str = "png"  # a photo is a "jpeg"


@dataclass(frozen=True)
class Table:
    """A table that the reader can sort. Its cells are texts or numbers."""

    columns: Columns  # by heading
    decimals: int = 2  # of its floats
    scrolls: bool = True  # whether a long one scrolls; false where no row may be overlooked
    decimals_of: Mapping[str, int] = field(default_factory=dict)  # by heading, where they differ

    @classmethod
    def of(
        cls, headings: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2
    ) -> "Table":
        """Return the table of these rows, each of which has a value for every heading."""
        listed = list(rows)
        columns = {heading: [row[n] for row in listed] for n, heading in enumerate(headings)}
        return cls(columns, decimals)

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """The cells row by row, each as its text and whether it is a number."""
        columns = []
        for heading, values in self.columns.items():
            decimals = self.decimals_of.get(heading, self.decimals)
            columns.append(
                [(number_text(value, decimals), not isinstance(value, str)) for value in values]
            )
        return [list(row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Checklist:
    """Steps that the reader ticks off."""

    steps: Mapping[str, str]  # what to do, by topic


@dataclass(frozen=True)
class Card:
    """A small panel about one object, such as a heliostat."""

    title: str
    pictures: Sequence[Picture]
    facts: Sequence[tuple[str, str]]  # each a name and its value


@dataclass(frozen=True)
class Cards:
    """Cards that are laid out side by side."""

    cards: Sequence[Card]


@dataclass(frozen=True)
class Label:
    """Where and how an object's name is written on the field map."""

    at: tuple[float, float]  # its middle, in the map's coordinates
    size: float  # of the font, in metres on the map
    turn_deg: float  # clockwise
    ink: str  # its CSS colour


@dataclass(frozen=True)
class Mark:
    """One object on the field map."""

    outline: str  # the points of an SVG polygon
    colour: str | None  # a CSS colour, or None if it was not measured
    name: str
    text: str  # shown when the reader points at it
    label: Label | None
    is_flown: bool = True  # false for one that the flight did not cover, which is no problem


@dataclass(frozen=True)
class Layer:
    """One way to see the field: by its mirrors, or by groups of them."""

    noun: str  # what each mark is, such as "collector"
    marks: Sequence[Mark]
    is_dense: bool  # whether they are so many that they are drawn wider than they are


@dataclass(frozen=True)
class FieldMap:
    """A map of the field that the reader can zoom. Its coordinates are metres east and south."""

    view_box: tuple[float, float, float, float]  # left, top, width and height
    layers: Sequence[Layer]  # the first is shown first, and the last holds the single mirrors
    scale_bar: float  # its length in metres
    legend: Picture

    @property
    def marks(self) -> Sequence[Mark]:
        """The marks of the single mirrors."""
        return self.layers[-1].marks


@dataclass(frozen=True)
class Folded:
    """Detail that stays out of sight until the reader asks for it."""

    title: str
    blocks: Sequence[str | Picture | Table]


@dataclass(frozen=True)
class Section:
    """A heading and the blocks below it. A string is a paragraph."""

    title: str
    blocks: Sequence[str | Picture | Table | Checklist | Cards | FieldMap | Folded]


@dataclass(frozen=True)
class Action:
    """A piece of work that a result calls for."""

    what: str  # an imperative without a full stop: "Wash 12 loops"
    worth: str  # a short figure with its unit: "+1.2 % light"
    who: str  # "the control room"
    detail: str = ""  # a sentence or two, such as where to begin
    table: str = ""  # the file beside the report that lists the work


@dataclass(frozen=True)
class Report:
    """A page that reads from the verdict, over the actions and the field map, down to details."""

    title: str
    subtitle: str
    headlines: Sequence[tuple[str, str]]  # the main figures, each as its text and its meaning
    sections: Sequence[Section]
    # `api` adds the checks of the plan or the result. With None, the page gives no verdict.
    checks: Sequence[Check] | None = None
    judges: Literal["measurement", "plan"] = "measurement"  # what the verdict is about
    # The most valuable comes first. An empty list says that nothing calls for work, and None leaves
    # the question out.
    actions: Sequence[Action] | None = None
    # The files beside the report, each with what it is for.
    files: Mapping[str, str] = field(default_factory=dict)
    # Only the first so many sections are printed, as suits the plan that a crew takes into the
    # field. With None, all are.
    printed_sections: int | None = None

    @property
    def best_actions(self) -> Sequence[Action]:
        """The few actions with which the page opens."""
        return (self.actions or ())[:MOST_ACTIONS]

    @property
    def opens_with_map(self) -> bool:
        """Whether the first section holds the field map, which then stands before the defects."""
        first_blocks = self.sections[0].blocks if self.sections else ()
        return any(isinstance(block, FieldMap) for block in first_blocks)

    @property
    def verdict(self) -> Verdict:
        """The verdict that follows from the checks: good, doubtful or failed."""
        return verdict_of(self.checks or ())

    @property
    def verdict_text(self) -> str:
        """The verdict as a sentence, for the report, the console and the map."""
        return VERDICT_TEXTS[self.judges, self.verdict]

    @property
    def reasons(self) -> list[Check]:
        """The checks that make the verdict worse than good."""
        return with_outcome(self.checks or (), "failure", "doubt")

    @property
    def notes(self) -> list[Check]:
        """The checks that state something worth knowing, without affecting the verdict."""
        return with_outcome(self.checks or (), "note")

    @property
    def passed(self) -> list[Check]:
        """The checks that found nothing wrong."""
        return with_outcome(self.checks or (), "passed")

    @property
    def defects(self) -> list[Check]:
        """The checks that found something wrong with the plant, and not with the measurement."""
        return with_outcome(self.checks or (), "defect")

    def html(self) -> str:
        """Return the whole page as HTML."""
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("skymetrology.reports", ""),
            autoescape=True,
            trim_blocks=True,
            lstrip_blocks=True,
            undefined=jinja2.StrictUndefined,
        )
        templates.filters["kind"] = lambda block: type(block).__name__
        return templates.get_template("page.html").render(
            report=self, version=version("skymetrology")
        )


def percent(shares: Iterable[Any]) -> list[int | None]:
    """Return shares as whole percentages, with None for NaN."""
    return [None if math.isnan(share) else round(100 * float(share)) for share in shares]


def number_text(value: Any, decimals: int = 2) -> str:
    """Return a value as text. None and NaN become a dash, which nobody takes for zero."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if hasattr(value, "item"):  # one of NumPy's scalars
        return number_text(value.item(), decimals)
    return f"{value:z.{decimals}f}" if isinstance(value, float) else str(value)


def plus_minus(value: Any, uncertainty: Any, unit: str, decimals: int = 2) -> str:
    """Return a text such as "1.20 ± 0.05 mrad". A value that is not finite is given alone."""
    if not math.isfinite(value):
        return number_text(value)
    return f"{number_text(value, decimals)} ± {number_text(uncertainty, decimals)} {unit}".strip()
