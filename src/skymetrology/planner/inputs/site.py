"""Checks that the site's coordinates, its time zone and the start time agree with each other.

They give the sun's position, on which every check for concentrated sunlight rests.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.resources import files
from zoneinfo import ZoneInfo

from skymetrology.checks import Check
from skymetrology.files.clocks import FARTHEST_ZONE
from skymetrology.files.sections.common import SiteSection

HOUR = timedelta(hours=1)
# Degrees of latitude. No time zone reaches so far across the equator from the city that names it.
FARTHEST_CITY = 30.0


def hemisphere_checks(site: SiteSection) -> Iterator[Check]:
    """Hold the latitude's sign against the city that the time zone is named for, if any."""
    city_latitude = _latitude_of_zone(site.timezone) if site.timezone else None
    if city_latitude is None:
        return
    apart = abs(site.latitude_deg - city_latitude)
    subjects = ("site.latitude_deg", "site.timezone")
    if site.latitude_deg * city_latitude >= 0 or apart <= FARTHEST_CITY:
        message = (
            f"[site] latitude_deg lies on the side of the equator that timezone {site.timezone}"
            " suggests."
        )
        yield Check("site-hemisphere", "passed", message, subjects)
        return
    message = (
        f"[site] latitude_deg is {site.latitude_deg:g}, but timezone {site.timezone} lies across"
        f" the equator, near {city_latitude:.0f}°. A latitude in the south is negative. Correct it,"
        " or name the site's own zone."
    )
    yield Check(
        "site-hemisphere", "doubt", message, subjects, value=apart, limit=FARTHEST_CITY, unit="°"
    )


def _latitude_of_zone(name: str) -> float | None:
    """Return the latitude in degrees of a time zone's principal city, or None if it has none."""
    table = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    # A row holds a country, coordinates that begin with the latitude as ±DDMM, and the zone's name,
    # with tabs between them: "ES  +4024-00341  Europe/Madrid".
    found = re.search(rf"^\w+\t([+-])(\d\d)(\d\d)\S+\t{re.escape(name)}(\t|$)", table, re.MULTILINE)
    if not found:
        return None
    degrees = int(found[2]) + int(found[3]) / 60
    return -degrees if found[1] == "-" else degrees


def start_checks(site: SiteSection, start: datetime, section: str) -> Iterator[Check]:
    """Hold the UTC offset that a start was typed with against the site. UTC is right anywhere.

    ``section`` names the campaign's section that holds the start.
    """
    offset = start.utcoffset()
    if not offset:
        return
    typed = f"[{section}] start has the UTC offset {start:%z}"
    subjects = (f"{section}.start",)
    # Solar time runs an hour ahead for every 15° east. The difference wraps round at ±12 hours.
    ahead_of_sun = offset / HOUR - site.longitude_deg / 15
    from_sun = abs((ahead_of_sun + 12) % 24 - 12)
    local = start.astimezone(ZoneInfo(site.timezone)) if site.timezone else start
    from_zone = abs((local.utcoffset() or timedelta()) - offset)
    if from_zone and site.timezone != "UTC":
        message = (
            f"{typed}, but {site.timezone} has {local:%z} that day. So the plan begins at"
            f" {local:%H:%M} by the site's clocks, not at {start:%H:%M}. Leave the offset out if"
            " you mean local time."
        )
        yield Check(
            "start-offset", "doubt", message, subjects, value=from_zone / HOUR, limit=0.0, unit="h"
        )
    elif from_sun > FARTHEST_ZONE:
        message = (
            f"{typed}, which no place at [site] longitude_deg {site.longitude_deg:g} keeps. Check"
            " both signs: offsets and longitudes in the west are negative."
        )
        yield Check(
            "start-offset",
            "doubt",
            message,
            subjects,
            value=from_sun,
            limit=FARTHEST_ZONE,
            unit="h",
        )
    else:
        message = f"{typed}, which suits the site."
        yield Check(
            "start-offset",
            "passed",
            message,
            subjects,
            value=from_sun,
            limit=FARTHEST_ZONE,
            unit="h",
        )
