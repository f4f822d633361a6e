"""`as-planned.json`: the record of a plan, from which it can be read back on any later day."""

import contextvars
import hashlib
import json
import warnings
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tomli_w
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from skymetrology.checks import Check, checks_in
from skymetrology.errors import InputError, counted
from skymetrology.files.campaign import FlightCampaign, read_campaign
from skymetrology.files.derived import campaign_content
from skymetrology.files.drawings.shapefiles import companions
from skymetrology.files.output import to_json
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.manifest import digest_of, stays_inside
from skymetrology.files.ownership.released import PLAN_RECORD
from skymetrology.numeric import length
from skymetrology.plant.site import Site

Value = TypeVar("Value")
# The version of the record's layout. A record with a higher one is refused.
RECORD_FORMAT = 1
# An id is this many hexadecimal digits of a SHA-256.
ID_DIGITS = 16
# Keys of [flight]. A mission is safe only as long as these stay as they were when it was checked.
LIMIT_KEYS = {"fence", "terrain", "ceiling_m", "clearance_m", "max_suns", "return_may_cross"}
DRIVE_LOG_KEYS = ("drive_log", "drive_log_clock_s", "drive_log_zenith_deg")
# These decide nothing about a route.
EVALUATION_ONLY = (
    "photos",
    "simulation",
    "heliostat.orientations",
    *(f"trough.{key}" for key in DRIVE_LOG_KEYS),
)


class SortieRecord(BaseModel):
    """One battery's route, corner by corner."""

    model_config = ConfigDict(frozen=True)

    name: str
    take_off: AwareDatetime
    return_height_m: float
    groups: list[str]  # of mirrors, which it measures
    seconds: list[float] = Field(min_length=2)  # from the take-off to each corner
    route: list[tuple[float, float, float]] = Field(min_length=2)  # latitude, longitude, height

    @property
    def landing(self) -> datetime:
        """The time of the landing."""
        return self.take_off + timedelta(seconds=self.seconds[-1])


class PlanRecord(BaseModel):
    """A plan, or a retake, as it was handed out."""

    model_config = ConfigDict(frozen=True)

    format: int = RECORD_FORMAT
    id: str  # the same for plans of the same campaign with the same sorties
    method: str
    campaign_name: str = ""  # the campaign's file, with the name of its folder
    campaign: str | None = None  # its keys as TOML; earlier releases did not keep them
    surroundings: str | None = None  # see `surroundings_digest`
    headlines: list[tuple[str, str]]  # the briefing's key figures, each with its meaning
    checks: list[Check]
    files: dict[str, str]  # the SHA-256 of each file that was written with it
    sorties: list[SortieRecord]

    @property
    def take_off(self) -> datetime:
        """The time of the first take-off."""
        return min(sortie.take_off for sortie in self.sorties)

    @property
    def landing(self) -> datetime:
        """The time of the last landing."""
        return max(sortie.landing for sortie in self.sorties)

    def text(self) -> str:
        """Return the record as its file holds it."""
        return self.model_dump_json() + "\n"

    def intact_files(self, folder: Path) -> list[str]:
        """Return the names of its files that are in the folder as they were written."""
        present = [name for name in self.files if stays_inside(name) and (folder / name).is_file()]
        return [name for name in present if digest_of(folder / name) == self.files[name]]

    def planned_campaign(self, campaign: FlightCampaign) -> FlightCampaign | None:
        """Return the campaign as it was when planned, or None if the record lacks its keys.

        Its paths count from the folder of today's ``campaign``.
        """
        if self.campaign is None:
            return None
        planned = silently(
            lambda: read_campaign(campaign.path, {self.method: FlightCampaign}, self.campaign)
        )
        assert isinstance(planned, FlightCampaign)
        return planned


def silently(read: Callable[[], Value]) -> Value:
    """Call ``read`` without leaving a trace in the job at hand.

    Readers warn, and record checks and how they understood each table. All of that is discarded.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return contextvars.Context().run(read)


def planning_text(campaign: FlightCampaign) -> str:
    """Return the campaign's keys as TOML, without those that only the evaluation reads."""
    return tomli_w.dumps(campaign_content(campaign, dict.fromkeys(EVALUATION_ONLY)))


def campaign_name(campaign: FlightCampaign) -> str:
    """Return a name that tells campaigns apart, and survives moving their folders."""
    path = campaign.path.resolve()
    return f"{path.parent.name}/{path.name}"


def surroundings_digest(campaign: FlightCampaign) -> str:
    """Return a digest of the site, the mirrors, the obstacles and the limits, with their files."""
    # These keys of [trough] and [heliostat] do not describe what stands on the site.
    unrelated = {"passes", "pattern", "evaluation", "faults", "orientations", *DRIVE_LOG_KEYS}
    sections = [campaign.site, campaign.operation, *campaign.obstacles]
    keys: list[Any] = [section.model_dump(exclude_defaults=True) for section in sections if section]
    for mirrors in (campaign.trough, campaign.heliostat):
        keys.append(mirrors and mirrors.model_dump(exclude=unrelated, exclude_defaults=True))
    limits = {*LIMIT_KEYS, "measure_table"}
    keys.append(campaign.flight and campaign.flight.model_dump(include=limits))
    keys.append(campaign.is_tracking)
    return short_digest(json.dumps(keys, default=_file_or_text, sort_keys=True))


def _file_or_text(value: object) -> str:
    """Return a JSON text for a value. A path stands for the digests of its file's contents."""
    if isinstance(value, Path):
        files = (value, *companions(value).values())  # a shapefile comes in several
        return " ".join(digest_of(path) for path in files if path.is_file())
    return str(value)


def short_digest(*texts: str) -> str:
    """Return a digest of these texts that is short enough to serve as an id."""
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:ID_DIGITS]


def plan_id(campaign_text: str, sorties: Iterable[SortieRecord]) -> str:
    """Return the id of a plan, which is the same whenever its keys and its sorties are."""
    return short_digest(campaign_text, *(sortie.model_dump_json() for sortie in sorties))


def read_record(folder: Path) -> PlanRecord | None:
    """Return the record of the plan or the retake in a folder, or None if it holds neither.

    Earlier releases wrote no record, so theirs is put together from the summary and the routes.
    """
    path = folder / PLAN_RECORD
    if not path.is_file():
        return _of_earlier_release(folder)
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > RECORD_FORMAT:
            raise InputError(
                f"{path}: its format {content['format']} is newer than this release. Upgrade."
            )
        return PlanRecord.model_validate(content)
    except (ValueError, KeyError, TypeError):
        return _of_earlier_release(folder)  # it is damaged, but the plan's other files may not be


def _of_earlier_release(folder: Path) -> PlanRecord | None:
    """Put a record together from a plan's summary and routes, or return None if that fails."""
    try:
        features = json.loads((folder / "routes.geojson").read_bytes())["features"]
        summary = json.loads((folder / "summary.json").read_bytes())
        lines = [
            feature["geometry"]
            for feature in features
            if feature["geometry"]["type"] == "LineString"
        ]
        entries = zip(summary["sorties"], lines, strict=True)
        sorties = [_earlier_sortie(entry, line["coordinates"]) for entry, line in entries]
        holdings = Holdings(folder, "plan")
        digests = {name: holdings.digest(name) for name in holdings.written}
        headlines = [
            (counted(len(sorties), "sortie"), f"{summary['flight_minutes']:.0f} min in the air"),
            (str(summary["photos"]), "photos"),
        ]
        return PlanRecord(
            id=plan_id(to_json(summary["sorties"]), sorties),
            method=summary["method"],
            headlines=headlines,
            checks=checks_in(summary),
            files={name: digest for name, digest in digests.items() if digest},
            sorties=sorties,
        )
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        return None


def _earlier_sortie(entry: dict[str, Any], coordinates: list[list[float]]) -> SortieRecord:
    """Return a sortie's record from its entry in the summary and its GeoJSON line.

    The corners' times were not kept, so the aircraft is taken to fly at an even pace.
    """
    route = np.array(coordinates)[:, [1, 0, 2]]
    legs = np.diff(Site(*route[0]).from_geodetic(route), axis=0)
    distances = np.concatenate([[0.0], np.cumsum(length(legs))])
    seconds = 60 * entry["minutes"] * distances / distances[-1]
    return SortieRecord(
        name=entry["file"].removesuffix(".plan"),
        take_off=entry["start"],
        return_height_m=entry["return_height_m"],
        groups=entry.get("groups", []),
        seconds=seconds.round(1).tolist(),
        route=route.tolist(),
    )
