"""Reading and checking `campaign.toml`, the one file that drives every step.

Each method has a subclass of `Campaign`, whose attributes are the sections that its file may hold.
The sections themselves are in `files.sections`.
"""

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

# These limits keep a slip or a wrong file from exhausting the memory.
MOST_CAMPAIGN_BYTES = 1_000_000
# The largest aerial cameras with one sensor have about 150 million pixels.
MOST_PIXELS = 160_000_000
# A regular field has at most this many heliostats or modules, about three times as many as the
# largest plants have.
MOST_GENERATED = 500_000
# In the flux method, one sweep of the spotlight over a receiver's panel has at most this many
# pictures. A panel of 5 × 20 m usually takes 650.
MOST_SCAN_FRAMES = 20_000
# Simulating this many points of each kind takes a few gigabytes.
MOST_SIMULATED_POINTS = {"markers": 2_000_000, "photos": 5_000, "scan": 20_000_000}

# The default cell size of a point cloud's maps, in metres. Points resolve a panel's ripples, which
# photos of the tube's reflection do not.
POINT_CLOUD_CELL = 0.01

# In TOML: a string in single quotes, a comment, or a string in double quotes.
_TOML_TEXT = re.compile(r"""'[^'\n]*'|#.*|"(?:[^"\\\n]|\\.)*"?""")
# An escape that is kept (\\, \" or a Unicode character), or else a lone backslash.
_ESCAPE = re.compile(r'(\\[\\"]|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|\\')
Given = TypeVar("Given")


class Campaign(Section):
    """A checked campaign, as `load_campaign` returns it.

    Its attributes are the file's sections and keys. They cannot be changed.
    """

    format: Literal[1]
    """The version of this file format. Write 1."""
    method: str
    """The measuring method. The headings below name each method, and the sections that it takes."""
    tables: tuple[TableSection, ...] = ()

    _path: Path = PrivateAttr(Path("campaign.toml"))
    # The checks that were made while the file was read.
    _checks: tuple[Check, ...] = PrivateAttr(())

    @property
    def path(self) -> Path:
        """The file that the campaign was read from."""
        return self._path


class SiteCampaign(Campaign):
    """A campaign of a method that measures mirrors at known places on a site."""

    site: SiteSection
    heliostat: HeliostatSection | None = None
    operation: OperationSection | None = None

    @property
    def required_heliostat(self) -> HeliostatSection:
        """The section [heliostat]. Asking for it raises an `InputError` if it is missing."""
        return required(self, self.heliostat, "[heliostat]")

    @property
    def aim(self) -> tuple[float, float, float] | None:
        """The point (east, north, up) to which working heliostats send their light, if given."""
        if self.heliostat and self.heliostat.aim_m:
            return self.heliostat.aim_m
        return self.operation.aim_m if self.operation else None


class BeamCampaign(SiteCampaign):
    """A campaign of the beam method."""

    beam: BeamSection


class FlightCampaign(SiteCampaign):
    """A campaign of a method that photographs mirrors: heliostat, trough-shape or soiling."""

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
    def _with_aircraft_camera(cls, given: Any) -> Any:
        """Fill in a missing [camera] from the aircraft, if that has a known one."""
        flight = given.get("flight") if isinstance(given, dict) else None
        if not isinstance(flight, dict):
            return given
        camera = nominal_camera(flight.get("aircraft"), flight.get("capture"))
        return {"camera": camera} | given if camera else given

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse sections that contradict each other, or that would exhaust the memory."""
        if len({led.colour for led in self.leds}) < len(self.leds):
            raise ValueError(
                "two [[leds]] have the same colour, so their reflexes cannot be told apart. "
                "Change one"
            )
        self._check_field_sizes()
        _check_pixels(self.camera)
        design = self.trough or self.heliostat
        if self.soiling and design:
            design.check_maps(self.soiling.map_cell_m)
        if self.flight:
            self._check_flight(self.flight)
        return self

    def _check_field_sizes(self) -> None:
        heliostats = self.heliostat.field if self.heliostat else None
        if heliostats and heliostats.rows * heliostats.columns > MOST_GENERATED:
            raise ValueError(
                f"[heliostat.field] has more than the limit of {MOST_GENERATED:,} heliostats. "
                "Reduce it"
            )
        troughs = self.trough.field if self.trough else None
        if troughs:
            rows = troughs.rows or 2 * (troughs.loops or 1)  # a loop is two rows
            if rows * troughs.modules_per_row > MOST_GENERATED:
                raise ValueError(
                    f"[trough.field] has more than the limit of {MOST_GENERATED:,} modules. "
                    "Reduce it"
                )

    def _check_flight(self, flight: FlightSection) -> None:
        """Refuse a start without a clear time zone, and a flight that does not suit the method."""
        try:
            with_zone(flight.start, self.site.timezone)
        except ValueError as error:
            raise ValueError(f"[flight] start {error}") from None
        if flight.drones > 1 and self.method == "soiling":
            raise ValueError(
                "a soiling calibration holds for one camera only. Remove [flight] drones, or"
                " give each drone a campaign and hours of its own"
            )
        if flight.capture != "stops" and self.why_stops_are_needed:
            raise ValueError(
                f'[flight] capture = "{flight.capture}" does not suit {self.why_stops_are_needed}. '
                "Remove capture"
            )

    @property
    def required_flight(self) -> FlightSection:
        """The section [flight]. Asking for it raises an `InputError` if it is missing."""
        return required(self, self.flight, "[flight]")

    @property
    def required_trough(self) -> TroughSection:
        """The section [trough]. Asking for it raises an `InputError` if it is missing."""
        return required(self, self.trough, "[trough]")

    @property
    def required_soiling(self) -> SoilingSection:
        """The section [soiling]. Asking for it raises an `InputError` if it is missing."""
        return required(self, self.soiling, "[soiling]")

    @property
    def is_tracking(self) -> bool:
        """Whether the mirrors follow the sun while they are measured."""
        return any(section.tracking for section in (self.trough, self.soiling) if section)

    @property
    def is_series(self) -> bool:
        """Whether it plans several flights over heliostats, each at other orientations."""
        return self.method == "heliostat" and self.required_heliostat.pattern.flights > 1

    @property
    def why_stops_are_needed(self) -> str | None:
        """Why the drone must stop for each photo, or None if it need not.

        The text completes the sentence 'capture = "moving" does not suit …'.
        """
        if self.method == "soiling":
            return "soiling, which needs raw photos with long exposures"
        if self.method == "heliostat":
            kind = self.heliostat.pattern.kind if self.heliostat else "meander"
            if kind != "meander":
                return f'[heliostat.pattern] kind = "{kind}", only a meander'
        elif self.trough and self.trough.ground:
            return "[trough.ground], where nothing flies"
        return None


class FluxCampaign(Campaign):
    """A campaign of the flux method."""

    site: FluxSiteSection = FluxSiteSection()
    camera: FluxCameraSection | None = None
    receiver: ReceiverSection | None = None
    weather: WeatherSection | None = None
    flux: FluxSection

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.camera:
            _check_pixels(self.camera)
        sides = (self.receiver.width_m, self.receiver.height_m) if self.receiver else ()
        # In a scan, a spotlight sweeps over the receiver's panel. From one picture (frame) to the
        # next, its spot moves by half its width, both across the panel and up it.
        frames = prod(max(2 * side / self.flux.spotlight_width_m, 1) for side in sides)
        if frames > MOST_SCAN_FRAMES:
            raise ValueError(
                f"a scan takes more than the limit of {MOST_SCAN_FRAMES:,} frames. "
                "Raise [flux] spotlight_width_m"
            )
        return self


class PointCloudCampaign(Campaign):
    """A campaign of the point-cloud method."""

    trough: TroughSection
    points: PointsSection

    @model_validator(mode="before")
    @classmethod
    def _with_finer_maps(cls, given: Any) -> Any:
        """Fill in `POINT_CLOUD_CELL` where [trough.evaluation] gives no map_cell_m."""
        trough = given.get("trough") if isinstance(given, dict) else None
        if not isinstance(trough, dict):
            return given
        evaluation = trough.get("evaluation", {})
        if not isinstance(evaluation, dict):
            return given
        evaluation = {"map_cell_m": POINT_CLOUD_CELL} | evaluation
        return given | {"trough": trough | {"evaluation": evaluation}}

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        simulation = self.points.simulation
        most = MOST_SIMULATED_POINTS[simulation.kind]
        if simulation.per_panel * self.trough.panels > most:
            raise ValueError(
                f"[points.simulation] makes more than the limit of {most:,} points. "
                "Reduce per_panel"
            )
        return self


def _check_pixels(camera: CameraSection | FluxCameraSection) -> None:
    """Raise a ValueError for a camera with more than `MOST_PIXELS`."""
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

    ``schemas`` holds each method's class, by the method's name. If ``text`` is given, it is read in
    place of the file's text. ``changes`` are applied as `changed_content` describes.
    """
    file = Path(path) / "campaign.toml" if Path(path).is_dir() else Path(path)
    with recording() as checks:
        content = _read_toml(file, text)
        campaign = (
            _validated_with_changes(changes, file, content, schemas)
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
    """Return the checks that were made while the campaign file itself was read."""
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
            # Removing a key must not create its section.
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


def _validated_with_changes(
    changes: Mapping[str, Any],
    file: Path,
    content: dict[str, Any],
    schemas: Mapping[str, type[Campaign]],
) -> Campaign:
    """Return the campaign with its keys changed.

    An error names the changes, since its cause may not be in the file.
    """
    try:
        campaign = _validated(file, changed_content(content, changes), schemas)
        # Validation has refused any unknown key that was set, but cannot see one that was removed.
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
    """Return whether a name such as "flight.home_m" is that of a key or section of ``model``."""
    name, _, rest = dotted.partition(".")
    if name not in model.model_fields:
        return False
    section = section_type(model.model_fields[name].annotation)
    return _is_known_key(section, rest) if section and rest else True


def _validated(
    file: Path, content: dict[str, Any], schemas: Mapping[str, type[Campaign]]
) -> Campaign:
    """Check a file's keys against the class of the method that they name, and return it."""
    if isinstance(content.get("format"), int) and content["format"] > CAMPAIGN_FORMAT:
        raise InputError(
            f"{file}: campaign format {content['format']} is newer than this release. Upgrade."
        )
    schema = schemas.get(str(content.get("method")), Campaign)
    if schema is Campaign and "method" in content:
        raise InputError(
            f"{file}: method is {content['method']!r}. Choose one of {', '.join(schemas)}."
        )
    if schema is Campaign:
        # The method is missing, so only keys that resemble those of every campaign can be judged.
        # The validation then reports the missing key, and any misspelling of it.
        content = {
            key: value
            for key, value in content.items()
            if difflib.get_close_matches(key.lower(), schema.model_fields)
        }
    try:
        campaign = schema.model_validate(content, context={"folder": file.parent})
    except ValidationError as error:
        problems = (f"{file}: {text}." for text in explanations(error, schema))
        raise InputError("\n".join(problems)) from None
    campaign._path = file
    return campaign


def read_camera(file: Path) -> CameraSection:
    """Read [camera] from any TOML file, such as a campaign or the output of `calibrate-camera`."""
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
    """Return a campaign file's text, with the backslashes of Windows paths made valid TOML."""
    return _with_literal_backslashes(read_text(file, MOST_CAMPAIGN_BYTES))


def _read_toml(file: Path, text: str | None = None) -> dict[str, Any]:
    """Parse a TOML file, or ``text`` in its place, and explain why if that fails."""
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
    """Refuse two [[tables]] entries for one file, and note an entry for a file that is not used."""
    described = [table.file.resolve() for table in campaign.tables]
    named = {path.resolve() for path in input_files(campaign)} if described else set()
    for table, path in zip(campaign.tables, described, strict=True):
        name = table.file.name
        if described.count(path) > 1:
            raise InputError(
                f"{campaign.path}: [[tables]] describes {name} twice. Join the two entries."
            )
        if path not in named:
            message = (
                f"{campaign.path.name}: [[tables]] describes {name}, which no other key names. "
                "Correct or remove it."
            )
            record(Check("tables-entry-unused", "note", message, subjects=(name,)))


def table_sections(campaign: Campaign) -> list[TableSection]:
    """Return a campaign's [[tables]] entries, with those of its receiver panels' campaigns."""
    sections = list(campaign.tables)
    if isinstance(campaign, FluxCampaign):
        for panel_campaign in panel_campaigns(campaign).values():
            sections += panel_campaign.tables
    return sections


def panel_campaigns(campaign: FluxCampaign) -> dict[str, FluxCampaign]:
    """Read the campaign of each panel of a large receiver, and return them by the panels' names."""
    campaigns = {}
    for panel in campaign.flux.panels:
        panel_campaign = read_campaign(panel.campaign, {campaign.method: FluxCampaign})
        if (
            not isinstance(panel_campaign, FluxCampaign)
            or panel_campaign.flux.panels
            or panel.name in campaigns
        ):
            raise InputError(
                f"{campaign.path}: panel '{panel.name}' needs its own name, and the flux campaign"
                " of one panel."
            )
        campaigns[panel.name] = panel_campaign
    return campaigns


def required(campaign: Campaign, section: Given | None, name: str) -> Given:
    """Return a section or key that the job at hand needs, though the file may leave it out.

    If it is missing, raise an `InputError` that calls it ``name``.
    """
    if not section:
        raise InputError(
            f"{campaign.path}: {name} is missing. `skymetrology init {campaign.method}` shows an"
            " example."
        )
    return section


def input_files(campaign: Campaign) -> list[Path]:
    """Return the campaign file's path, and every path that a key outside [[tables]] gives."""

    def paths_in(value: Any) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, dict):
            yield from paths_in(tuple(value.values()))
        elif isinstance(value, tuple):
            for item in value:
                yield from paths_in(item)

    return [campaign.path, *paths_in(campaign.model_dump(exclude={"tables"}))]


def _with_literal_backslashes(toml: str) -> str:
    """Double the lone backslashes between double quotes, so that Windows paths can be pasted.

    TOML would read some of them as control characters, but no key takes those.
    """

    def double_if_lone(escape: re.Match[str]) -> str:
        return escape[1] or "\\\\"

    def mend_string(match: re.Match[str]) -> str:
        text = match[0]
        return _ESCAPE.sub(double_if_lone, text) if text.startswith('"') else text

    return _TOML_TEXT.sub(mend_string, toml)
