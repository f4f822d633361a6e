"""Reading XMP, the XML metadata in which drone cameras keep their position and angles.

It knows the tags of DJI, Autel, Parrot and Skydio, and those that Pix4D defines for any camera.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

# Real XMP is often not well-formed XML, so the tags are picked out as text. The groups are the
# prefix, the name, and the value of either prefix:name="value" or <prefix:name>value</...>. The
# value of an element may also be wrapped in a list: <prefix:name><rdf:Seq><rdf:li>value</...>.
_TAG = re.compile(
    r"(?<![\w/-])([\w-]+):(\w+)(?:\s*=\s*[\"']([^\"']*)|>\s*(?:<rdf:Seq>\s*<rdf:li>)?([^<]+)</)"
)
# Skydio nests its angles in elements such as CameraOrientationNED. The groups are name and content.
_SKYDIO_ATTITUDE = re.compile(r"<drone-skydio:(\w+NED)\b(.*?)(?:/>|</drone-skydio:\1>)", re.DOTALL)
_LIKE_DJI = {"drone-dji", "dji", "drone", "drone-autel"}  # Autel copies DJI's tags
# The names of the angles' tags, with {} for the axis. The first two sets count as our gimbal angles
# do: Z-Y-X in north-east-down, with the pitch from the horizon.
GIMBAL = ("dji:Gimbal{}Degree", "drone-parrot:Camera{}Degree", "CameraOrientationNED:{}")
AIRCRAFT = ("dji:Flight{}Degree", "drone-parrot:Drone{}Degree", "VehicleOrientationNED:{}")
# Pix4D counts the pitch from straight down.
FROM_NADIR = ("Camera:{}",)
Angles = tuple[float | None, float | None, float | None]


@dataclass(frozen=True)
class Xmp:
    """The tags of one XMP packet, as text."""

    # By prefix:name, in lower case, since programs that rewrite a file may change the case.
    tags: dict[str, str]

    def text(self, *names: str) -> str:
        """Return the value of the first of these tags that is present, or "" if none is."""
        return next((self.tags[name.lower()] for name in names if name.lower() in self.tags), "")

    def number(self, *names: str, positive: bool = False) -> float | None:
        """Return the first of these tags as a number, or None. It may be a fraction like 3/4."""
        numerator_text, slash, denominator_text = self.text(*names).partition("/")
        numerator = number(numerator_text, positive)
        denominator = number(denominator_text, positive=True) if slash else 1.0
        if numerator is None or denominator is None:
            return None
        return numerator / denominator

    def angles(self, patterns: tuple[str, ...]) -> Angles:
        """Return yaw, pitch and roll in degrees, from the tags that these patterns name."""

        def angle(axis: str) -> float | None:
            return self.number(*(pattern.format(axis) for pattern in patterns))

        return angle("Yaw"), angle("Pitch"), angle("Roll")


def read_xmp(packet: bytes) -> Xmp:
    """Pick the tags out of an XMP packet. Of a tag that occurs twice, the first counts."""
    text = packet.decode("latin-1")
    found = _TAG.findall(text)
    # Skydio's nested tags take the name of the enclosing element as their prefix.
    for enclosing, content in _SKYDIO_ATTITUDE.findall(text):
        found += [(enclosing, *tag[1:]) for tag in _TAG.findall(content)]

    tags: dict[str, str] = {}
    for prefix, name, attribute_value, element_value in found:
        usual_prefix = "dji" if prefix.lower() in _LIKE_DJI else prefix
        value = attribute_value or element_value
        tags.setdefault(f"{usual_prefix}:{name}".lower(), value.strip())
    return Xmp(tags)


def number(value: Any, positive: bool = False) -> float | None:
    """Return a value as a finite float, or else None. With ``positive``, it must be above 0."""
    try:
        result = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return result if math.isfinite(result) and (result > 0 or not positive) else None
