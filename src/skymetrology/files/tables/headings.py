"""What a heading states besides a name: a unit, a time zone, a date's order or a height's datum.

A datum is the surface that heights count from. A row below the header may state these things too.
"""

import math
import re
import unicodedata

ELLIPSOID = "the ellipsoid"
SEA_LEVEL = "sea level"
GROUND = "the ground"
BRACKETS = re.compile(r"[\[({]([^\])}]*)[\])}]")


def _units(*units: tuple[str, float, str]) -> dict[str, tuple[str, float]]:
    """Return each unit's name and factor by `unit_key`, from (name, factor, "key key …")."""
    return {key: (name, factor) for name, factor, keys in units for key in keys.split()}


def _per_square_metre(*powers: str) -> str:
    """Return the keys that spell these units of power per square metre, separated by spaces."""
    areas = ("m2", "meter2", "metre2", "sqm", "qm", "perm2", "persquaremeter", "persquaremetre")
    return " ".join(power + area for power in powers for area in areas)


# For each ending of a column's name: the units that a file may use, and their factors to it.
UNITS = {
    "_w_m2": _units(
        ("W/m²", 1.0, _per_square_metre("w", "watt", "watts")),
        ("kW/m²", 1e3, _per_square_metre("kw")),
    ),
    "_m": _units(
        ("m", 1.0, "m meter meters metre metres"),
        ("cm", 0.01, "cm centimeters centimetres"),
        ("mm", 0.001, "mm millimeter millimeters millimetre millimetres"),
        ("km", 1000.0, "km"),
        ("in", 0.0254, "in inch inches"),
        ("ft", 0.3048, "ft foot feet ift intlft"),
        ("US ft", 1200 / 3937, "ftus usft sft usfeet ussurveyfoot ussurveyfeet ussurveyft"),
    ),
    "_deg": _units(
        ("deg", 1.0, "deg ° degree degrees dd dms °n °e degn dege degreesnorth degreeseast"),
        ("rad", 180 / math.pi, "rad radian radians"),
        ("mrad", 0.18 / math.pi, "mrad"),
        ("gon", 0.9, "gon"),
    ),
    "_s": _units(
        ("s", 1.0, "s sec second seconds"),
        ("ms", 1e-3, "ms msec milliseconds"),
        ("µs", 1e-6, "us μs"),
    ),
    "_um": _units(("µm", 1.0, "um μm micron microns"), ("mm", 1e3, "mm"), ("nm", 1e-3, "nm")),
}
# A number without a unit may be given in percent.
SHARES = _units(("%", 0.01, "% percent"))
# The words for each datum. They include HAE (height above ellipsoid), AMSL (above mean sea level),
# the sea-level datums EGM, NAVD and NHN, AGL (above ground level) and ATO (above take-off).
_DATUMS = {
    ELLIPSOID: r"ellipsoid(al)?|ellips?|ell|hae",
    SEA_LEVEL: (
        r"a?\.?m\.?s\.?l|m?\.?a\.?s\.?l|(mean )?sea level|ortho(metric)?"
        r"|geoid|egm ?\d*|navd ?\d*|nhn"
    ),
    GROUND: r"agl|ato|rel(ative)?|ground( level)?|take[- ]?off|home",
}
_ANY_DATUM = re.compile(rf"\b(above (the )?)?({'|'.join(_DATUMS.values())})\b")
# These words change neither what a column is nor its unit.
_FILLER = re.compile(r"\b(in(?= \S)|avg|average|mean|smp|decimal|dec|wgs[- ]?84|etrs ?89)\b")
# `exiftool -G` writes a tag's group before its name.
_TAG_GROUP = re.compile(r"^(EXIF|ExifIFD|GPS|XMP[\w-]*|Composite|File|System):")
_OFFSET = r"[-+−] ?\d\d?(?:[:.]?\d\d?)?\b"
_ZONE = re.compile(
    rf"\b(?:utc|gmt|ut) ?{_OFFSET}"  # UTC+2
    rf"|(?<![\w-]){_OFFSET}"  # +02:00
    r"|\b(?:utc|gmt|ut|zulu|z|gpst|mes?z|solar|standard"
    r"|(?!last|east|test|post|fast|est\w)(?:[a-z]{1,2}[sd]t|[cew]et))\b"  # MST, but not "east"
)
_ZONE_NAME = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc|US)/[\w/+-]+"
)
# Words that describe how a time is written, as in "Time yyyy-mm-dd" or "Time ISO 8601".
_TIME_FORMAT = re.compile(r"\b(?:yyyy|yy|mm|dd|hh|ss|iso ?8601|local|ts)+\b")


def _as_words(text: str) -> str:
    """Return text as lower-case words, so that "GPS:CamelCase_m" becomes "camel case m"."""
    without_prefix = _TAG_GROUP.sub("", text).lstrip("#% ")
    normalised = unicodedata.normalize("NFKC", without_prefix.replace("º", "°"))
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", normalised).lower()


def _without_punctuation(text: str) -> str:
    """Remove spaces and punctuation, but keep ° and %, which are units."""
    return re.sub(r"[^\w°%]", "", text)


def simplified(name: str) -> str:
    """Return a name in lower case and without spaces or punctuation, for comparing headings."""
    return _without_punctuation(_as_words(name))


def unit_key(note: str) -> str:
    """Return the key under which `UNITS` lists the unit in a remark, such as "wm2" for "W/m²".

    "W m-2" and "in W/m^2" give the same key. A remark that only names a datum or holds filler
    words, such as "WGS 84", gives an empty one.
    """
    if note.strip("[]() ") == "%":
        return "%"
    without_datum = _ANY_DATUM.sub("", _as_words(note))
    return _without_punctuation(_FILLER.sub("", without_datum))


def bare_name(heading: str, is_time: bool, is_height: bool) -> str:
    """Return a heading simplified, and without brackets, a time's zone or a height's datum.

    A unit that is not in brackets stays at the end of the name.
    """
    without_brackets = BRACKETS.sub(" ", heading)
    words = _as_words(_ZONE_NAME.sub("", without_brackets))
    if is_time:
        words = _TIME_FORMAT.sub("", _ZONE.sub("", words))
    if is_height:
        words = _ANY_DATUM.sub("", words)
    return _without_punctuation(_FILLER.sub("", words))


def datum_in(text: str) -> str:
    """Return the datum that a text names: `ELLIPSOID`, `SEA_LEVEL`, `GROUND`, or "" for none."""
    words = _as_words(text)
    for datum, pattern in _DATUMS.items():
        if re.search(rf"\b({pattern})\b", words):
            return datum
    return ""


def zone_in(text: str) -> str:
    """Return the time zone that a text names, such as "Europe/Madrid", "UTC+2" or "MST", or ""."""
    name = _ZONE_NAME.search(text)
    if name:
        return name[0]
    zone = _ZONE.search(_as_words(text))
    if not zone:
        return ""
    return zone[0].upper().replace(" ", "").replace("−", "-")


def day_first_in(text: str) -> bool | None:
    """Return True if a text shows a format such as dd/mm/yy, False for mm/dd/yy, or else None."""
    order = re.search(r"(?P<day_first>dd?)[-/.]mm?[-/.]yy|mm?[-/.]dd?[-/.]yy", text.lower())
    return bool(order["day_first"]) if order else None


def is_remark(cell: str) -> bool:
    """Return whether a cell describes its column, as a unit, a zone or a logger's "Avg" does."""
    key = unit_key(cell)
    words = _as_words(cell)
    is_unit = any(key in units for units in (SHARES, *UNITS.values()))
    describes_time = zone_in(cell) or _TIME_FORMAT.search(words)
    is_datum_or_filler = _without_punctuation(words) and not key
    return bool(is_unit or describes_time or is_datum_or_filler)
