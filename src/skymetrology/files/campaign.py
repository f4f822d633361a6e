"""`campaign.toml`: the one file that drives every step."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from copy import deepcopy
from math import prod
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, PrivateAttr, ValidationError, model_validator

from skymetrology.checks import Check, record, recording
from skymetrology.errors import InputError, listing
from skymetrology.files.clocks import zone_checks
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.files.sections.base import Section, section_type
from skymetrology.files.sections.beam import BeamSection
from skymetrology.files.sections.common import (
    CameraSection,
    FlightSection,
    ObstacleSection,
    OperationSection,
    PhotosSection,
    SimulationSection,
    SiteSection,
)
from skymetrology.files.sections.explaining import explanations
from skymetrology.files.sections.flux import (
    FluxCameraSection,
    FluxSection,
    FluxSiteSection,
    ReceiverSection,
)
from skymetrology.files.sections.heliostat import HeliostatSection, LedSection
from skymetrology.files.sections.points import PointsSection
from skymetrology.files.sections.soiling import SoilingSection, WeatherSection
from skymetrology.files.sections.tables import TableSection
from skymetrology.files.sections.trough import TroughSection
from skymetrology.files.text import read_text
from skymetrology.files.times import with_zone

CAMPAIGN_FORMAT = 1
MOST_CAMPAIGN_BYTES = 1_000_000
MOST_PIXELS = 160_000_000  # the largest aerial cameras with one sensor have about 150 million
MOST_GENERATED = 500_000  # heliostats or modules; the largest plants have about a third of that
MOST_SCAN_FRAMES = 20_000  # of one group; a panel of 5 × 20 m takes 650 with the usual spotlight
MOST_SIMULATED_POINTS = {
    "markers": 2_000_000,
    "photos": 5_000,
    "scan": 20_000_000,
}  # each takes a few gigabytes
_TOML_TEXT = re.compile(r"""'[^'\n]*'|#.*|"(?:[^"\\\n]|\\.)*"?""")
_ESCAPE = re.compile(r'(\\[\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|\\')
Given = TypeVar("Given")


class Campaign(Section):
    """A checked campaign, from `load_campaign`. Its attributes are the file's sections and keys, read-only."""

    format: Literal[1]
    """The version of this file format."""
    method: str
    """What is measured: one of the methods that head the sections below."""
    tables: tuple[TableSection, ...] = ()

    _path: Path = PrivateAttr(Path("campaign.toml"))
    _checks: tuple[Check, ...] = PrivateAttr(())  # made while it was read

    @property
    def path(self) -> Path:
        """The file that it was read from."""
        return self._path


class SiteCampaign(Campaign):
    """For the methods that measure in a field."""

    site: SiteSection
    heliostat: HeliostatSection | None = None
    operation: OperationSection | None = None

    @property
    def required_heliostat(self) -> HeliostatSection:
        return required(self, self.heliostat, "[heliostat]")

    @property
    def aim(self) -> tuple[float, float, float] | None:
        """Where the heliostats send their light when they are at work."""
        return (self.heliostat and self.heliostat.aim_m) or (
            self.operation.aim_m if self.operation else None
        )


class BeamCampaign(SiteCampaign):
    """For the beam method."""

    beam: BeamSection


class FlightCampaign(SiteCampaign):
    """For the methods that photograph mirrors: heliostat, trough-shape and soiling."""

    camera: CameraSection
    photos: PhotosSection | None = None
    flight: FlightSection | None = None
    obstacles: tuple[ObstacleSection, ...] = ()
    simulation: SimulationSection = SimulationSection()
    leds: tuple[LedSection, ...] = ()
    trough: TroughSection | None = None
    soiling: SoilingSection | None = None
    weather: WeatherSection | None = None

    @model_validator(mode="before")
    @classmethod
    def _aircraft_camera(cls, given: Any) -> Any:
        flight = given.get("flight") if isinstance(given, dict) else None
        camera = (
            nominal_camera(flight.get("aircraft"), flight.get("capture"))
            if isinstance(flight, dict)
            else None
        )
        return {"camera": camera} | given if camera else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({led.colour for led in self.leds}) < len(self.leds):
            raise ValueError(
                "two [[leds]] have the same colour, so their reflexes cannot be told apart."
                " Change one"
            )
        if (
            grid := self.heliostat and self.heliostat.field
        ) and grid.rows * grid.columns > MOST_GENERATED:
            raise ValueError(
                f"[heliostat.field] has more than the limit of {MOST_GENERATED:,} heliostats."
                " Reduce it"
            )
        rows = self.trough and self.trough.field
        if rows and (rows.rows or 2 * (rows.loops or 1)) * rows.modules_per_row > MOST_GENERATED:
            raise ValueError(
                f"[trough.field] has more than the limit of {MOST_GENERATED:,} modules. Reduce it"
            )
        _check_pixels(self.camera)
        if self.soiling and (design := self.trough or self.heliostat):
            design.check_maps(self.soiling.map_cell_m)
        if self.flight:
            try:
                with_zone(self.flight.start, self.site.timezone)
            except ValueError as error:
                raise ValueError(f"[flight] start {error}") from None
            if self.flight.drones > 1 and self.method == "soiling":
                raise ValueError(
                    "a soiling calibration holds for one camera only. Remove [flight] drones, or"
                    " give each drone a campaign and hours of its own"
                )
            if self.flight.capture != "stops" and (reason := self.needs_stops):
                raise ValueError(
                    f'[flight] capture = "{self.flight.capture}" does not suit {reason}. Remove'
                    " capture"
                )
        return self

    @property
    def required_flight(self) -> FlightSection:
        return required(self, self.flight, "[flight]")

    @property
    def required_trough(self) -> TroughSection:
        return required(self, self.trough, "[trough]")

    @property
    def required_soiling(self) -> SoilingSection:
        return required(self, self.soiling, "[soiling]")

    @property
    def is_tracking(self) -> bool:
        """Whether the mirrors follow the sun while they are measured."""
        return any(section.tracking for section in (self.trough, self.soiling) if section)

    @property
    def is_series(self) -> bool:
        return self.method == "heliostat" and self.required_heliostat.pattern.flights > 1

    @property
    def needs_stops(self) -> str | None:
        """What keeps it from taking pictures on the move, if anything."""
        if self.method == "soiling":
            return "soiling, which needs raw photos with long exposures"
        if self.method == "heliostat":
            kind = self.heliostat.pattern.kind if self.heliostat else "meander"
            return (
                None
                if kind == "meander"
                else f'[heliostat.pattern] kind = "{kind}", only a meander'
            )
        return (
            "[trough.ground], where nothing flies" if self.trough and self.trough.ground else None
        )


class FluxCampaign(Campaign):
    """For the flux method."""

    site: FluxSiteSection = FluxSiteSection()
    camera: FluxCameraSection | None = None
    receiver: ReceiverSection | None = None
    weather: WeatherSection | None = None
    flux: FluxSection

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if self.camera:
            _check_pixels(self.camera)
        sides = (self.receiver.width_m, self.receiver.height_m) if self.receiver else ()
        if (
            prod(max(2 * side / self.flux.spotlight_width_m, 1) for side in sides)
            > MOST_SCAN_FRAMES
        ):
            raise ValueError(
                f"a scan takes more than the limit of {MOST_SCAN_FRAMES:,} frames. Raise [flux]"
                " spotlight_width_m"
            )
        return self


class PointCloudCampaign(Campaign):
    """For the point-cloud method."""

    trough: TroughSection
    points: PointsSection

    @model_validator(mode="before")
    @classmethod
    def _finer_maps(cls, given: Any) -> Any:
        """Points resolve a panel's ripples, which the band's edges do not."""
        trough = given.get("trough") if isinstance(given, dict) else None
        if isinstance(trough, dict) and isinstance(
            evaluation := trough.get("evaluation", {}), dict
        ):
            return given | {"trough": trough | {"evaluation": {"map_cell_m": 0.01} | evaluation}}
        return given

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        options = self.points.simulation
        if options.per_panel * self.trough.panels > (most := MOST_SIMULATED_POINTS[options.kind]):
            raise ValueError(
                f"[points.simulation] makes more than the limit of {most:,} points. Reduce"
                " per_panel"
            )
        return self


def _check_pixels(camera: CameraSection | FluxCameraSection) -> None:
    if camera.width_px * camera.height_px > MOST_PIXELS:
        raise ValueError(
            f"[camera] has more than the limit of {MOST_PIXELS / 1e6:g} megapixels. Check its size"
        )


def read_campaign(
    path: str | os.PathLike[str],
    schemas: Mapping[str, type[Campaign]],
    text: str | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Campaign:
    """Read and check a campaign file, or the one in a folder.

    ``schemas`` holds each method's class, by the method's name. A ``text`` stands in for the
    file's, and ``changes`` are applied to it as by `changed_content`.
    """
    file = Path(path) / "campaign.toml" if Path(path).is_dir() else Path(path)
    with recording() as checks:
        content = _read_toml(file, text)
        campaign = (
            _validated_with(changes, file, content, schemas)
            if changes
            else _validated(file, content, schemas)
        )
        _check_tables(campaign)
        if isinstance(campaign, SiteCampaign):
            for check in zone_checks(campaign.site.timezone, campaign.site.longitude_deg):
                record(check)
    campaign._checks = tuple(checks)
    return campaign


def reading_checks(campaign: Campaign) -> tuple[Check, ...]:
    """Return the checks that were made while the campaign's own file was read."""
    return campaign._checks


def changed_content(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a changed copy of a campaign's keys.

    ``changes`` names each key as "section.key", and the value None removes it.
    """
    changed = deepcopy(dict(content))
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        table = changed
        for section in sections:
            table = table.get(section, {}) if value is None else table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(
                    f"{dotted} cannot be changed, since {section} is no section. Give {section}"
                    " whole."
                )
        table.pop(key, None)
        if value is not None:
            table[key] = deepcopy(value)
    return changed


def _validated_with(
    changes: Mapping[str, Any],
    file: Path,
    content: dict[str, Any],
    schemas: Mapping[str, type[Campaign]],
) -> Campaign:
    """Check the changed content. An error names the changes, since the file may not hold its cause."""
    try:
        campaign = _validated(file, changed_content(content, changes), schemas)
        for dotted in changes:
            if not _is_known_key(type(campaign), dotted):
                raise InputError(
                    f"{file}: {dotted} is not a known key, so it cannot be removed. Correct its"
                    " name."
                )
    except InputError as error:
        raise InputError(
            f"{error}\nIt was read with changes to {listing(list(changes))}."
        ) from None
    return campaign


def _is_known_key(model: type[BaseModel], dotted: str) -> bool:
    name, _, rest = dotted.partition(".")
    if name not in model.model_fields:
        return False
    section = section_type(model.model_fields[name].annotation)
    return _is_known_key(section, rest) if section and rest else True


def _validated(
    file: Path, content: dict[str, Any], schemas: Mapping[str, type[Campaign]]
) -> Campaign:
    if isinstance(content.get("format"), int) and content["format"] > CAMPAIGN_FORMAT:
        raise InputError(
            f"{file}: campaign format {content['format']} is newer than this release. Upgrade."
        )
    kind = schemas.get(str(content.get("method")), Campaign)
    if kind is Campaign and "method" in content:
        raise InputError(
            f"{file}: method is {content['method']!r}. Choose one of {', '.join(schemas)}."
        )
    if kind is Campaign:  # without a method, nothing can be said of the other keys
        content = {
            key: content[key]
            for key in content
            if difflib.get_close_matches(key.lower(), kind.model_fields)
        }
    try:
        campaign = kind.model_validate(content, context={"folder": file.parent})
    except ValidationError as error:
        raise InputError(
            "\n".join(f"{file}: {text}." for text in explanations(error, kind))
        ) from None
    campaign._path = file
    return campaign


def read_camera(file: Path) -> CameraSection:
    """The [camera] table of any TOML file, such as `calibrate-camera` prints or a campaign holds."""
    content = _read_toml(file)
    try:
        camera = CameraSection.model_validate(
            content.get("camera", content), context={"folder": file.parent}
        )
        _check_pixels(camera)
    except ValidationError as error:
        problems = (f"{file}: [camera] {text}." for text in explanations(error, CameraSection))
        raise InputError("\n".join(problems)) from None
    except ValueError as error:
        raise InputError(f"{file}: {error}.") from None
    return camera


def campaign_text(file: Path) -> str:
    return _with_literal_backslashes(read_text(file, MOST_CAMPAIGN_BYTES))


def _read_toml(file: Path, text: str | None = None) -> dict[str, Any]:
    if text and len(text.encode()) > MOST_CAMPAIGN_BYTES:
        raise InputError(
            f"{file}: it would grow too long. List the mirrors in a [flight] measure_table."
        )
    try:
        return tomllib.loads(campaign_text(file) if text is None else text)
    except RecursionError:
        raise InputError(
            f"{file}: its brackets are nested too deeply. Check that it is the right file."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{file}: not valid TOML: {error}. Use straight quotes, a point as decimal mark, and /"
            " in paths."
        ) from None


def _check_tables(campaign: Campaign) -> None:
    described = [table.file.resolve() for table in campaign.tables]
    named = {path.resolve() for path in input_files(campaign)} if described else set()
    for table, path in zip(campaign.tables, described, strict=True):
        if described.count(path) > 1:
            raise InputError(
                f"{campaign.path}: [[tables]] describes {table.file.name} twice. Join the two"
                " entries."
            )
        if path not in named:
            text = (
                f"[[tables]] describes {table.file.name}, which no other key names. Correct or"
                " remove it."
            )
            record(
                Check(
                    "tables-entry-unused",
                    "note",
                    f"{campaign.path.name}: {text}",
                    subjects=(table.file.name,),
                )
            )


def table_sections(campaign: Campaign) -> list[TableSection]:
    """Its [[tables]], and those of its panels' campaigns."""
    panels = panel_campaigns(campaign).values() if isinstance(campaign, FluxCampaign) else ()
    return [table for one in (campaign, *panels) for table in one.tables]


def panel_campaigns(campaign: FluxCampaign) -> dict[str, FluxCampaign]:
    """The campaigns of a large receiver's panels, by name."""
    panels = {}
    for panel in campaign.flux.panels:
        own = read_campaign(panel.campaign, {campaign.method: FluxCampaign})
        if not isinstance(own, FluxCampaign) or own.flux.panels or panel.name in panels:
            raise InputError(
                f"{campaign.path}: panel '{panel.name}' needs its own name, and the flux campaign"
                " of one panel."
            )
        panels[panel.name] = own
    return panels


def required(campaign: Campaign, section: Given | None, name: str) -> Given:
    """A section or key that is optional in the file, but not for the job at hand."""
    if not section:
        raise InputError(
            f"{campaign.path}: {name} is missing. `skymetrology init {campaign.method}` shows an"
            " example."
        )
    return section


def input_files(campaign: Campaign) -> list[Path]:
    """The campaign file and every path that it names."""

    def paths(value: Any) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, dict | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                yield from paths(item)

    return [campaign.path, *paths(campaign.model_dump(exclude={"tables"}))]


def _with_literal_backslashes(toml: str) -> str:
    """No key takes a control character, so a backslash between double quotes is that of a Windows path."""

    def literal(text: re.Match[str]) -> str:
        return (
            _ESCAPE.sub(lambda escape: escape[1] or "\\\\", text[0])
            if text[0].startswith('"')
            else text[0]
        )

    return _TOML_TEXT.sub(literal, toml)
