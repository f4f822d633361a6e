"""What the results of several methods say alike."""

from typing import Any

from pydantic import AliasChoices, Field

from skymetrology.findings.base import Findings, Number, Part


class Result(Findings):
    format: int = 0  # these three are added when it is stored
    method: str = ""
    software: str = ""
    thresholds: dict[str, dict[str, Any]] = {}  # the constants of each step, in the code's units


class MeasuredCount(Findings):
    """As much of any result as tells whether something was measured."""

    measured: int | None = None
    not_measured: dict[str, str] = {}
    photos_used: int | None = None
    skipped_photos: dict[str, str] = {}


class PhotoUse(Part):
    photos_used: int
    frames_not_needed: int
    first_photo_time: str | None
    skipped_photos: dict[str, str]  # the reason, by name
    down_weighted_photos: dict[str, str]
    photo_warnings: list[str]


class SharedUnknown(Findings):
    flight: int
    name: str
    unit: str
    given: float
    given_sigma: float
    found: float
    found_sigma: float
    held: bool
    contradicted: bool


class Residual(Findings):
    kind: str
    unit: str
    expected: Number
    found: Number


class Trust(Part):
    """How far the photos bear the campaign out."""

    shared_unknowns: list[SharedUnknown]
    residuals: list[Residual]


class Exhibit(Findings):
    """A photo with its fitted outlines drawn in."""

    photo: str
    fit: str
    residual_px: Number
    jpeg: str  # base64


class FlightResult(Result):
    """Of a method that photographs mirrors."""

    measured: int
    not_measured: dict[str, str]  # the reason, by id
    photo_use: PhotoUse
    trust: Trust


class Difference(Findings):
    units: str
    count: int
    mean: Number
    rms: Number
    largest: Number
    stated_uncertainty: Number


class Comparison(Findings):
    method_compared: str = Field(
        serialization_alias="of", validation_alias=AliasChoices("of", "method_compared")
    )
    figures: dict[str, Difference]
    combined_deviation: list[
        str
    ] = []  # modules whose SDX holds the absorber's offset on both sides
    unlike: list[str] = []  # and on one side only
