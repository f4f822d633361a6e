"""A report as data, and as one HTML file that loads nothing from anywhere."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, Literal

import jinja2

from skymetrology.checks import Check, Verdict, verdict_of, with_outcome
from skymetrology.files.output import Columns

MOST_ACTIONS = 3  # that a reader takes in at a glance
VERDICT_TEXTS = {
    ("measurement", "good"): "Good: no check speaks against this measurement.",
    (
        "measurement",
        "doubtful",
    ): "Doubtful: do not act on these figures until the following is settled.",
    ("measurement", "failed"): "Failed: this measurement gives nothing to act on.",
    ("plan", "good"): "Good: no check speaks against this plan.",
    ("plan", "doubtful"): "Doubtful: settle the following before you carry out this plan.",
    ("plan", "failed"): "Failed: this plan would not measure what it is meant to.",
}


@dataclass(frozen=True)
class Picture:
    png: str  # base64
    caption: str
    format: str = "png"  # a photo is a "jpeg"


@dataclass(frozen=True)
class Table:
    columns: Columns  # by heading
    decimals: int = 2
    scrolls: bool = True  # if it is long; false where no row may be overlooked
    decimals_of: Mapping[str, int] = field(default_factory=dict)  # by heading, where they differ

    @classmethod
    def of(
        cls, headings: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2
    ) -> "Table":
        listed = list(rows)
        return cls(
            {heading: [row[n] for row in listed] for n, heading in enumerate(headings)}, decimals
        )

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text, and whether it is a number."""
        columns = []
        for heading, values in self.columns.items():
            decimals = self.decimals_of.get(heading, self.decimals)
            columns.append(
                [(number_text(value, decimals), not isinstance(value, str)) for value in values]
            )
        return [list(row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class Checklist:
    steps: Mapping[str, str]  # what to do, by topic


@dataclass(frozen=True)
class Card:
    title: str
    pictures: Sequence[Picture]
    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Cards:
    cards: Sequence[Card]


@dataclass(frozen=True)
class Label:
    """Where and how an object's name is written on the field map."""

    at: tuple[float, float]
    size: float  # metres
    turn_deg: float  # clockwise
    ink: str


@dataclass(frozen=True)
class Mark:
    """One object on the field map."""

    outline: str  # SVG points
    colour: str | None  # None: not measured
    name: str
    text: str
    label: Label | None
    is_flown: bool = True  # false for one that the flight did not cover, which is no problem


@dataclass(frozen=True)
class Layer:
    """One way to see the field: by its mirrors, or by groups of them."""

    noun: str
    marks: Sequence[Mark]
    is_dense: bool  # so many that they are drawn wider than they are


@dataclass(frozen=True)
class FieldMap:
    view_box: tuple[float, float, float, float]
    layers: Sequence[Layer]  # the first is shown first, and the last holds the single mirrors
    scale_bar: float  # metres
    legend: Picture

    @property
    def marks(self) -> Sequence[Mark]:
        """The single mirrors."""
        return self.layers[-1].marks


@dataclass(frozen=True)
class Folded:
    """Detail that stays out of sight until the reader asks for it."""

    title: str
    blocks: Sequence[str | Picture | Table]


@dataclass(frozen=True)
class Section:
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
    """A page that reads from the verdict over the actions and the field map down to the detail."""

    title: str
    subtitle: str
    headlines: Sequence[tuple[str, str]]  # figure, meaning
    sections: Sequence[Section]
    checks: Sequence[Check] | None = (
        None  # `api` adds those of the plan or the result; a comparison has none
    )
    judges: Literal["measurement", "plan"] = "measurement"
    actions: Sequence[Action] | None = (
        None  # the most valuable first; None if it is not that kind of report
    )
    files: Mapping[str, str] = field(
        default_factory=dict
    )  # beside the report, each with what it is for
    printed_sections: int | None = (
        None  # of a briefing, the first so many go on paper; otherwise all
    )

    @property
    def best_actions(self) -> Sequence[Action]:
        return (self.actions or ())[:MOST_ACTIONS]

    @property
    def opens_with_map(self) -> bool:
        """Whether the first section holds the field map, which then stands before the defects."""
        first_blocks = self.sections[0].blocks if self.sections else ()
        return any(isinstance(block, FieldMap) for block in first_blocks)

    @property
    def verdict(self) -> Verdict:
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
        return with_outcome(self.checks or (), "note")

    @property
    def passed(self) -> list[Check]:
        return with_outcome(self.checks or (), "passed")

    @property
    def defects(self) -> list[Check]:
        return with_outcome(self.checks or (), "defect")

    def html(self) -> str:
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
    return [None if math.isnan(share) else round(100 * float(share)) for share in shares]


def number_text(value: Any, decimals: int = 2) -> str:
    """A dash for what is unknown, so that it is never taken for zero."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if hasattr(value, "item"):
        return number_text(value.item(), decimals)
    return f"{value:z.{decimals}f}" if isinstance(value, float) else str(value)


def plus_minus(value: Any, uncertainty: Any, unit: str, decimals: int = 2) -> str:
    if not math.isfinite(value):
        return number_text(value)
    return f"{number_text(value, decimals)} ± {number_text(uncertainty, decimals)} {unit}".strip()
