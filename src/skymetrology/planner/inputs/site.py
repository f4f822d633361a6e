"""Whether the site and the start agree on where the sun is. Every check on sunlight rests on them."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from importlib.resources import files
from zoneinfo import ZoneInfo

from skymetrology.checks import Check
from skymetrology.files.clocks import FARTHEST_ZONE
from skymetrology.files.sections.common import SiteSection

HOUR = timedelta(hours=1)
FARTHEST_CITY = 30.0  # degrees of latitude across the equator; no zone reaches so far from the city that names it


def hemisphere_checks(site: SiteSection) -> Iterator[Check]:
    """Hold the latitude's sign against the city that the time zone is named for, if it is named for one."""
    city_latitude = _latitude_of_zone(site.timezone) if site.timezone else None
    if city_latitude is None:
        return
    apart, subjects = abs(site.latitude_deg - city_latitude), ("site.latitude_deg", "site.timezone")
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
    yield Check("site-hemisphere", "doubt", message, subjects, apart, FARTHEST_CITY, "°")


def _latitude_of_zone(name: str) -> float | None:
    """Return the latitude in degrees that the time zone database lists for a zone's principal city."""
    table = files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    found = re.search(rf"^\w+\t([+-])(\d\d)(\d\d)\S+\t{re.escape(name)}(\t|$)", table, re.MULTILINE)
    if not found:
        return None
    degrees = int(found[2]) + int(found[3]) / 60
    return -degrees if found[1] == "-" else degrees


def start_checks(site: SiteSection, start: datetime, section: str) -> Iterator[Check]:
    """Hold the UTC offset that a start was typed with against the site. UTC itself is right anywhere."""
    offset = start.utcoffset()
    if not offset:
        return
    typed, subjects = f"[{section}] start has the UTC offset {start:%z}", (f"{section}.start",)
    from_sun = abs((offset / HOUR - site.longitude_deg / 15 + 12) % 24 - 12)
    local = start.astimezone(ZoneInfo(site.timezone)) if site.timezone else start
    from_zone = abs((local.utcoffset() or timedelta()) - offset)
    if from_zone and site.timezone != "UTC":
        message = (
            f"{typed}, but {site.timezone} has {local:%z} that day. So the plan begins at"
            f" {local:%H:%M} by the site's clocks, not at {start:%H:%M}. Leave the offset out if"
            " you mean local time."
        )
        yield Check("start-offset", "doubt", message, subjects, from_zone / HOUR, 0.0, "h")
    elif from_sun > FARTHEST_ZONE:
        message = (
            f"{typed}, which no place at [site] longitude_deg {site.longitude_deg:g} keeps. Check"
            " both signs: offsets and longitudes in the west are negative."
        )
        yield Check("start-offset", "doubt", message, subjects, from_sun, FARTHEST_ZONE, "h")
    else:
        yield Check(
            "start-offset",
            "passed",
            f"{typed}, which suits the site.",
            subjects,
            from_sun,
            FARTHEST_ZONE,
            "h",
        )
