"""A report as data, and as one HTML file that loads nothing from anywhere."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Literal

import jinja2

from skymetrology.checks import Check, Verdict, verdict_of, with_outcome
from skymetrology.files.output import Columns

VERDICT_TEXTS = {
    ("measurement", "good"): "Good: no check speaks against this measurement.",
    ("measurement", "doubtful"): "Doubtful: do not act on these figures until the following is settled.",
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

    @classmethod
    def of(cls, headings: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2) -> "Table":
        listed = list(rows)
        return cls({heading: [row[n] for row in listed] for n, heading in enumerate(headings)}, decimals)

    @property
    def rows(self) -> list[list[tuple[str, bool]]]:
        """Each cell's text, and whether it is a number."""
        return [
            [(number_text(value, self.decimals), not isinstance(value, str)) for value in row]
            for row in zip(*self.columns.values(), strict=True)
        ]


@dataclass(frozen=True)
class Card:
    title: str
    pictures: Sequence[Picture]
    facts: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Cards:
    cards: Sequence[Card]


@dataclass(frozen=True)
class Mark:
    """One object on the field map."""

    outline: str  # SVG points
    colour: str | None  # None: not measured
    name: str
    text: str
    label_at: tuple[float, float]
    is_flown: bool = True  # false for one that the flight did not cover, which is no problem


@dataclass(frozen=True)
class FieldMap:
    view_box: tuple[float, float, float, float]
    marks: Sequence[Mark]
    label_size: float
    scale_bar: float  # metres
    legend: Picture


@dataclass(frozen=True)
class Folded:
    """Detail that stays out of sight until the reader asks for it."""

    title: str
    blocks: Sequence[str | Picture | Table]


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | Picture | Table | Cards | FieldMap | Folded]


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    headlines: Sequence[tuple[str, str]]  # figure, meaning
    sections: Sequence[Section]
    checks: Sequence[Check] | None = None  # `api` adds those of the plan or the result; a comparison has none
    judges: Literal["measurement", "plan"] = "measurement"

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
        return templates.get_template("page.html").render(report=self, version=version("skymetrology"))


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
