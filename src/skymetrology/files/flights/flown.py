"""The campaign as one of its flights was flown: with that flight's photos and planned angles.

A campaign file lives on from flight to flight, and its folder may hold the photos of several.
`as_flown` sorts the photos by plan, chooses a flight, and puts back the keys that held for it.
An outing is the photos of one time in the air, and a `Match` pairs it with a plan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from skymetrology.checks import Check, Outcome
from skymetrology.errors import InputError, counted, listing
from skymetrology.files.campaign import FlightCampaign, table_sections
from skymetrology.files.flights.commands import (
    angles_differ,
    campaign_angles_apply,
    measured_ids,
    parked_otherwise,
)
from skymetrology.files.flights.logbook import Flight, flight_named, holds_files, planned_flights
from skymetrology.files.flights.matching import Match, match_photos
from skymetrology.files.flights.records import DRIVE_LOG_KEYS, LIMIT_KEYS, silently
from skymetrology.files.photos.listing import file_of, read_photos
from skymetrology.files.photos.metadata import Photo
from skymetrology.files.sections.common import PhotosSection
from skymetrology.files.tables.accounts import accounting

# An error or a check lists this among its subjects if naming the flight would settle the matter.
FLIGHT_KEY = "flight"


@dataclass(frozen=True)
class FlownCampaign:
    """The campaign to evaluate, the flight that it stands for, and the checks of that choice.

    Without a ``flight``, no plan was found and the campaign is as it was given.
    """

    campaign: FlightCampaign
    flight: Flight | None = None
    checks: Sequence[Check] = ()


@dataclass(frozen=True)
class _PhotoFolder:
    """A folder of photos, sorted by their plans."""

    folder: Path
    photos: list[Photo]
    matches: list[Match]

    def of(self, flight: Flight) -> list[Match]:
        """Return the outings in this folder that were flown by this flight's plan."""
        return [match for match in self.matches if match.flight is flight]

    @property
    def flights(self) -> list[Flight]:
        """The flights that it has photos of, with the one that was flown last at the end."""
        latest_first = {match.flight.name: match.flight for match in reversed(self.matches)}
        return list(reversed(latest_first.values()))

    @property
    def is_of_no_plan(self) -> bool:
        """Whether it has photos, but none of them lie on any plan's route."""
        return bool(self.photos) and not self.matches


def site_zone(campaign: FlightCampaign) -> tzinfo:
    """Return the site's time zone, or else that of the flight's start, or else UTC."""
    if campaign.site.timezone:
        return ZoneInfo(campaign.site.timezone)
    return (campaign.flight and campaign.flight.start.tzinfo) or UTC


def as_flown(
    campaign: FlightCampaign,
    output: Path | None = None,
    name: str | None = None,
    *,
    or_another: bool = False,
) -> FlownCampaign:
    """Find the photos' plan, and return the campaign as that flight was flown.

    Without a ``name``, that is the latest flight that has photos. With ``or_another``, that one
    also stands in for a named flight that has none. Plans are also looked for beside ``output``.
    """
    flights = planned_flights(campaign, output)
    named = flight_named(flights, name) if name else None
    if not flights:
        return FlownCampaign(campaign)

    # Whatever the readers have to say of the photos, they say when these are evaluated.
    return silently(lambda: _choose_flight(campaign, flights, named, or_another))


def for_retake(
    campaign: FlightCampaign, flown: FlightCampaign, planned: FlightCampaign
) -> FlightCampaign:
    """Return the flown campaign with the flight as it was planned, but within today's limits.

    ``campaign`` is today's, ``flown`` is what `as_flown` made of it, and ``planned`` is the one in
    the plan's record. Today's homes serve too, unless some have been removed.
    """
    if campaign.site.build() != planned.site.build():
        raise InputError(
            f"{campaign.path}: [site] has moved since this flight was planned, so its photos "
            "cannot be held against the plan. Process them, and plan a new flight for the mirrors "
            "that are not measured."
        )
    then = planned.required_flight
    today = campaign.flight or then
    keys = set(LIMIT_KEYS)
    if len(today.homes) >= len(then.homes):
        keys |= {"home_m", "more_homes_m"}
    flight = then.model_copy(update={key: getattr(today, key) for key in keys})
    return flown.model_copy(update={"flight": flight})


def _choose_flight(
    campaign: FlightCampaign, flights: list[Flight], named: Flight | None, or_another: bool
) -> FlownCampaign:
    """Search the folders of photos for the ``named`` flight's, or else for the latest flight's.

    A named flight is settled by the first folder that has photos on its route. Photos on no route
    are taken for its own if they lie in its folder, or if no other flight may stand in. Otherwise
    the flight with the latest take-off among the photos found is chosen.
    """
    with accounting(table_sections(campaign)):
        sources = []
        for folder, owner in _photo_folders(campaign, flights, named):
            source = _sort_photos(campaign, folder, flights, named or owner)
            sources.append(source)
            if named and source.of(named):
                return _flown_with_matches(campaign, named, source, is_named=True)
            if named and source.is_of_no_plan and (owner is named or not or_another):
                return _off_route(campaign, named, source)
            if not named and owner:
                break  # the other flights that have a folder of photos are older

        if named and not or_another:
            others = [flight.name for source in sources for flight in source.flights]
            found = f" The photos there are of {listing(others)}." if others else ""
            places = _photo_places(campaign, named)
            raise InputError(f"Flight {named.name} has no photos. Copy them to {places}.{found}")
        if not sources or sources[0].is_of_no_plan:
            return _without_plan(campaign, sources)
        candidates = [(source.flights[-1], source) for source in sources if source.matches]
        if not candidates:
            return FlownCampaign(campaign)
        flight, source = max(candidates, key=lambda pair: pair[0].required_plan.take_off)
        return _flown_with_matches(campaign, flight, source, is_named=False)


def _photo_folders(
    campaign: FlightCampaign, flights: list[Flight], named: Flight | None
) -> Iterator[tuple[Path, Flight | None]]:
    """Yield the folders that hold files, each with the flight that owns it, the likeliest first."""
    if named and named.folder and named.has_photos():
        yield named.folder / "photos", named
    if campaign.photos and holds_files(campaign.photos.folder):
        yield campaign.photos.folder, None
    for flight in reversed(flights):
        if flight is not named and flight.folder and flight.has_photos():
            yield flight.folder / "photos", flight


def _photo_places(campaign: FlightCampaign, flight: Flight) -> str:
    """Name the folders in which a flight's photos may be put, for a message."""
    folders = [
        flight.folder and flight.folder / "photos",
        campaign.photos and campaign.photos.folder,
    ]
    return " or ".join(str(folder) for folder in folders if folder)


def _sort_photos(
    campaign: FlightCampaign, folder: Path, flights: list[Flight], expected: Flight | None
) -> _PhotoFolder:
    """Read the photos in a folder, and match them to the flights' plans."""
    given = campaign.photos or PhotosSection(folder=folder)
    try:
        photos, _ = read_photos(
            folder,
            given.log,
            campaign.site.timezone,
            prefer_raw=campaign.method == "soiling",
            flight_logs=given.flight_logs,
            # An earlier flight may have had another camera.
            campaign=campaign if given.log else None,
        )
    except InputError:
        photos = []  # the evaluation will refuse them, and say why
    origin_sigma = campaign.site.origin_uncertainty_m
    matches = match_photos(photos, flights, site_zone(campaign), origin_sigma, expected)
    return _PhotoFolder(folder, photos, matches)


def _without_plan(campaign: FlightCampaign, sources: list[_PhotoFolder]) -> FlownCampaign:
    """Return the campaign as it stands, with the likeliest folder of photos if there is one."""
    if not sources:
        return FlownCampaign(campaign)
    message = (
        "The photos lie on the route of no flight that was planned here, so the campaign is taken"
        " as it stands."
    )
    return FlownCampaign(
        _with_photos(campaign, sources[0].folder, ()), None, [Check("flight-plan", "note", message)]
    )


def _off_route(campaign: FlightCampaign, flight: Flight, source: _PhotoFolder) -> FlownCampaign:
    """Return the campaign for a flight that the user named, whose photos are off its route."""
    flown = _with_photos(_as_planned(campaign, flight), source.folder, ())
    message = (
        f"The photos in {source.folder} do not lie on the route of flight {flight.name}, whose "
        "plan was used. Check that they are that flight's."
    )
    if campaign.method == "heliostat":
        flown = _with_orientations(flown, flight)
    return FlownCampaign(flown, flight, [Check("flight-plan", "doubt", message, (flight.name,))])


def _flown_with_matches(
    campaign: FlightCampaign, flight: Flight, source: _PhotoFolder, is_named: bool
) -> FlownCampaign:
    """Return the campaign for a flight whose photos are in ``source``.

    The photos of other flights there are evaluated with them if they are parts of one survey, and
    are otherwise skipped. ``is_named`` says that the user chose this flight, and so wants it alone.
    """
    matches = source.of(flight)
    others = [other for other in source.flights if other is not flight]
    joined = []
    if not is_named:
        joined = [other for other in others if _belongs_with(campaign, flight, other, source)]
    left_out = [other for other in others if other not in joined]
    skipped_files = {
        file_of(photo.name)
        for other in left_out
        for match in source.of(other)
        for photo in match.photos
    }

    flown = campaign if joined else _as_planned(campaign, flight)
    flown = _with_photos(flown, source.folder, sorted(skipped_files))
    planned = f"flight {flight.name}, planned for {flight.required_plan.take_off:%Y-%m-%d %H:%M}"
    is_on_time = all(match.is_on_time for match in matches)
    how = "time and place" if is_on_time else "place, though not by their time"
    message = f"By their {how}, the photos are those of {planned}."
    checks = []
    if campaign.method == "heliostat" and not campaign_angles_apply(
        campaign, flight, matches, site_zone(campaign)
    ):
        flown = _with_orientations(flown, flight)
        message += " The commanded angles are those of its plan."
        checks += _rival_checks(flight, matches, "note" if is_named else "doubt")
    if joined:
        message += f" Those of {listing(other.name for other in joined)} were evaluated with them."
    if left_out:
        names = tuple(other.name for other in left_out)
        file_count = counted(len(skipped_files), "file")
        text = (
            f"{source.folder} also holds {file_count} of {listing(names)}, which this result leaves"
            " out. Choose each in turn with --flight."
        )
        checks.append(Check("other-flights", "note", text, (FLIGHT_KEY, *names)))
    return FlownCampaign(
        flown, flight, [Check("flight-plan", "note", message, (flight.name,)), *checks]
    )


def _belongs_with(
    campaign: FlightCampaign, flight: Flight, other: Flight, source: _PhotoFolder
) -> bool:
    """Return whether two flights' photos make one result, as the parts of one survey do.

    Two flights over the same mirrors do not, since a repair may lie between them. Soiling keeps its
    days apart by itself, and heliostats need one table with the angles of both.
    """
    if campaign.method == "soiling":
        return True
    if measured_ids(flight) & measured_ids(other):
        return False
    if campaign.method != "heliostat":
        return True
    zone = site_zone(campaign)
    return all(
        campaign_angles_apply(campaign, part, source.of(part), zone) for part in (flight, other)
    )


def _rival_checks(flight: Flight, matches: list[Match], outcome: Outcome) -> list[Check]:
    """Return a check if the photos fit another plan nearly as well, and its angles differ."""
    largest = max(matches, key=lambda match: len(match.photos))
    rivals = tuple(rival.name for rival in largest.rivals if angles_differ(flight, rival))
    if not rivals:
        return []
    message = (
        f"The photos also fit the plan of {listing(rivals)}, which commands other angles than that "
        f"of {flight.name}. Ask the control room which table it was given, and choose that one "
        "with --flight."
    )
    return [Check("flight-plan-ambiguous", outcome, message, (FLIGHT_KEY, flight.name, *rivals))]


def _as_planned(campaign: FlightCampaign, flight: Flight) -> FlightCampaign:
    """Return the campaign with the flight's keys put back, if it has gone on to another since.

    Those are [flight], the troughs' passes and angles, and [camera] if its picture size has
    changed. All other keys stay, so that a corrected lens or design serves earlier flights too.
    """
    planned = flight.required_plan.planned_campaign(campaign)
    if not planned or not campaign.flight:
        return campaign
    today, then = campaign.flight, planned.required_flight
    if (today.start, today.aircraft, today.capture) == (then.start, then.aircraft, then.capture):
        return campaign

    changes: dict[str, Any] = {"flight": then}
    size_today = (campaign.camera.width_px, campaign.camera.height_px)
    size_then = (planned.camera.width_px, planned.camera.height_px)
    if size_today != size_then:
        changes["camera"] = planned.camera
    if campaign.trough and planned.trough:
        keys: dict[str, Any] = {
            "passes": planned.trough.passes,
            "tracking": planned.trough.tracking,
        }
        if not planned.is_tracking:
            keys |= dict.fromkeys(DRIVE_LOG_KEYS)
            table = parked_otherwise(campaign, flight)
            if table:
                keys |= {"layout": table, "field": None}
        changes["trough"] = campaign.trough.model_copy(update=keys)
    return campaign.model_copy(update=changes)


def _with_photos(campaign: FlightCampaign, folder: Path, skipped: Sequence[str]) -> FlightCampaign:
    """Return the campaign with this folder of photos, and with these files skipped as well."""
    given = campaign.photos or PhotosSection(folder=folder)
    skipped_by_user = given.skip if folder == given.folder else ()
    photos = given.model_copy(update={"folder": folder, "skip": (*skipped_by_user, *skipped)})
    return campaign.model_copy(update={"photos": photos})


def _with_orientations(campaign: FlightCampaign, flight: Flight) -> FlightCampaign:
    """Return the campaign with the heliostats' angles taken from the flight's plan."""
    assert flight.plan_folder
    table = flight.plan_folder / "orientations.csv"
    heliostats = campaign.required_heliostat.model_copy(update={"orientations": table})
    return campaign.model_copy(update={"heliostat": heliostats})
