"""What a heading, or a row below it, states besides a name: a unit, a time zone, a date's order or a height's datum."""

import math
import re
import unicodedata

ELLIPSOID, SEA_LEVEL, GROUND = "the ellipsoid", "sea level", "the ground"
BRACKETS = re.compile(r"[\[({]([^\])}]*)[\])}]")


def _units(*units: tuple[str, float, str]) -> dict[str, tuple[str, float]]:
    return {key: (name, factor) for name, factor, keys in units for key in keys.split()}


_PER_AREA = "m2 meter2 metre2 sqm qm perm2 persquaremeter persquaremetre"
UNITS = {  # by the ending of a column's name
    "_w_m2": _units(
        (
            "W/m²",
            1.0,
            " ".join(watt + area for watt in ("w", "watt", "watts") for area in _PER_AREA.split()),
        ),
        ("kW/m²", 1e3, " ".join("kw" + area for area in _PER_AREA.split())),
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
SHARES = _units(("%", 0.01, "% percent"))
_DATUMS = {
    ELLIPSOID: r"ellipsoid(al)?|ellips?|ell|hae",
    SEA_LEVEL: (
        r"a?\.?m\.?s\.?l|m?\.?a\.?s\.?l|(mean )?sea level|ortho(metric)?|geoid|egm ?\d*|navd"
        r" ?\d*|nhn"
    ),
    GROUND: r"agl|ato|rel(ative)?|ground( level)?|take[- ]?off|home",
}
_ANY_DATUM = re.compile(rf"\b(above (the )?)?({'|'.join(_DATUMS.values())})\b")
_FILLER = re.compile(r"\b(in(?= \S)|avg|average|mean|smp|decimal|dec|wgs[- ]?84|etrs ?89)\b")
_TAG_GROUP = re.compile(
    r"^(EXIF|ExifIFD|GPS|XMP[\w-]*|Composite|File|System):"
)  # as `exiftool -G` writes
_OFFSET = r"[-+−] ?\d\d?(?:[:.]?\d\d?)?\b"
_ZONE = re.compile(
    r"\b(?:utc|gmt|ut)"
    rf" ?{_OFFSET}|(?<![\w-]){_OFFSET}|\b(?:utc|gmt|ut|zulu|z|gpst|mes?z|solar|standard"
    r"|(?!last|east|test|post|fast|est\w)(?:[a-z]{1,2}[sd]t|[cew]et))\b"
)
_ZONE_NAME = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc|US)/[\w/+-]+"
)
_TIME_FORMAT = re.compile(r"\b(?:yyyy|yy|mm|dd|hh|ss|iso ?8601|local|ts)+\b")


def _spaced(text: str) -> str:
    text = unicodedata.normalize("NFKC", _TAG_GROUP.sub("", text).lstrip("#% ").replace("º", "°"))
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).lower()


def _joined(text: str) -> str:
    return re.sub(r"[^\w°%]", "", text)


def simplified(name: str) -> str:
    """Without case, spaces and punctuation."""
    return _joined(_spaced(name))


def unit_key(note: str) -> str:
    """The same for 'W/m²', 'W m-2' and 'in W/m^2'. Empty for a remark that names no unit, such as 'WGS 84'."""
    return (
        "%"
        if note.strip("[]() ") == "%"
        else _joined(_FILLER.sub("", _ANY_DATUM.sub("", _spaced(note))))
    )


def bare_name(heading: str, is_time: bool, is_height: bool) -> str:
    """Simplified, and without whatever it says of a zone or a datum. A unit outside brackets stays at its end."""
    text = _spaced(_ZONE_NAME.sub("", BRACKETS.sub(" ", heading)))
    if is_time:
        text = _TIME_FORMAT.sub("", _ZONE.sub("", text))
    return _joined(_FILLER.sub("", _ANY_DATUM.sub("", text) if is_height else text))


def datum_in(text: str) -> str:
    return next(
        (datum for datum, words in _DATUMS.items() if re.search(rf"\b({words})\b", _spaced(text))),
        "",
    )


def zone_in(text: str) -> str:
    """Such as 'Europe/Madrid', 'UTC+2' or 'MST'; empty if there is none."""
    if name := _ZONE_NAME.search(text):
        return name[0]
    return (
        zone[0].upper().replace(" ", "").replace("−", "-")
        if (zone := _ZONE.search(_spaced(text)))
        else ""
    )


def day_first_in(text: str) -> bool | None:
    order = re.search(r"(dd?)[-/.]mm?[-/.]yy|mm?[-/.]dd?[-/.]yy", text.lower())
    return bool(order[1]) if order else None


def is_remark(cell: str) -> bool:
    """Whether a cell below a heading describes its column, as a unit, a time's format or a logger's 'Avg' does."""
    key, text = unit_key(cell), _spaced(cell)
    is_unit = any(key in units for units in (SHARES, *UNITS.values()))
    return is_unit or bool(
        zone_in(cell) or _TIME_FORMAT.search(text) or (_joined(text) and not key)
    )
