"""What the results of several methods say alike.

The adjustment is the least-squares fit of the cameras and the mirrors to a flight's photos. Its
outlines are the edges of the mirrors' panels or facets in those photos.
"""

from typing import Any

from pydantic import AliasChoices, Field

from skymetrology.findings.base import Findings, Number, Part


class Result(Findings):
    """The keys that the summary of every result has."""

    # The format's number, the method and the software are added when the result is stored.
    format: int = 0
    method: str = ""
    software: str = ""
    thresholds: dict[str, dict[str, Any]] = {}  # the constants of each step, in the code's units


class MeasuredCount(Findings):
    """The keys, read from the summary of any method, that tell whether anything was measured."""

    measured: int | None = None
    not_measured: dict[str, str] = {}
    photos_used: int | None = None
    skipped_photos: dict[str, str] = {}


class PhotoUse(Part):
    """Which of a flight's photos were used, and why others were not."""

    photos_used: int
    frames_not_needed: int  # the video's frames that would have added nothing
    first_photo_time: str | None
    skipped_photos: dict[str, str]  # the reason, by name
    down_weighted_photos: dict[str, str]  # why a photo's position counts for less, by name
    photo_warnings: list[str]


class SharedUnknown(Findings):
    """A quantity that all photos of a flight share, such as the focal length."""

    flight: int
    name: str
    unit: str
    given: float  # the prior, from the campaign
    given_sigma: float
    found: float  # from the adjustment
    found_sigma: float
    held: bool  # whether it was kept as given
    contradicted: bool  # whether the photos speak against the given value


class Residual(Findings):
    """The size of one kind of the adjustment's residuals, as expected and as found."""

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
    fit: str  # "best", "typical" or "worst" among the photos
    residual_px: Number
    jpeg: str  # base64


class FlightResult(Result):
    """The keys that the summary has for every method that photographs mirrors."""

    measured: int
    not_measured: dict[str, str]  # the reason, by id
    photo_use: PhotoUse
    trust: Trust


class Difference(Findings):
    """The statistics of one variable's differences between two results."""

    units: str
    count: int
    mean: Number
    rms: Number
    largest: Number
    stated_uncertainty: Number  # the RMS that the results' own uncertainties predict, or NaN


class Comparison(Findings):
    """The summary of `compare`: the differences between two results, by the variable's name."""

    method_compared: str = Field(
        serialization_alias="of", validation_alias=AliasChoices("of", "method_compared")
    )
    figures: dict[str, Difference]
    # The trough modules whose slopes include the absorber's offset in both results.
    combined_deviation: list[str] = []
    # Those whose slopes include it in only one of the two.
    unlike: list[str] = []
