"""The XMP tags of DJI, Autel, Parrot and Skydio, and those that Pix4D defines for any camera."""

import math
import re
from dataclasses import dataclass
from typing import Any

# Real XMP is often not well-formed XML, so the tags are picked out as text, as attributes or as elements.
_TAG = re.compile(
    r"(?<![\w/-])([\w-]+):(\w+)(?:\s*=\s*[\"']([^\"']*)|>\s*(?:<rdf:Seq>\s*<rdf:li>)?([^<]+)</)"
)
_SKYDIO_ATTITUDE = re.compile(r"<drone-skydio:(\w+NED)\b(.*?)(?:/>|</drone-skydio:\1>)", re.DOTALL)
_LIKE_DJI = {"drone-dji", "dji", "drone", "drone-autel"}  # Autel copies DJI's tags
_AXES = ("Yaw", "Pitch", "Roll")
# Each counts like the gimbal's angles: Z-Y-X in north-east-down, with the pitch from the horizon.
GIMBAL = ("dji:Gimbal{}Degree", "drone-parrot:Camera{}Degree", "CameraOrientationNED:{}")
AIRCRAFT = ("dji:Flight{}Degree", "drone-parrot:Drone{}Degree", "VehicleOrientationNED:{}")
FROM_NADIR = ("Camera:{}",)
Angles = tuple[float | None, float | None, float | None]


@dataclass(frozen=True)
class Xmp:
    tags: dict[
        str, str
    ]  # by prefix:name in lower case, since programs that rewrite a file change the case

    def text(self, *names: str) -> str:
        """Of the first of these tags that is there."""
        return next((self.tags[name.lower()] for name in names if name.lower() in self.tags), "")

    def number(self, *names: str, positive: bool = False) -> float | None:
        """Also from a fraction, such as 845389/2097152."""
        above, stroke, below = self.text(*names).partition("/")
        value, divisor = number(above, positive), number(below, positive=True) if stroke else 1.0
        return None if value is None or divisor is None else value / divisor

    def angles(self, patterns: tuple[str, ...]) -> Angles:
        """Yaw, pitch and roll in degrees."""
        yaw, pitch, roll = (
            self.number(*(pattern.format(axis) for pattern in patterns)) for axis in _AXES
        )
        return yaw, pitch, roll


def read_xmp(packet: bytes) -> Xmp:
    text = packet.decode("latin-1")
    found = _TAG.findall(text)
    found += [
        (name, *tag[1:])
        for name, body in _SKYDIO_ATTITUDE.findall(text)
        for tag in _TAG.findall(body)
    ]
    return Xmp(
        {
            f"{'dji' if prefix.lower() in _LIKE_DJI else prefix}:{name}".lower(): (
                (attribute or element).strip()
            )
            for prefix, name, attribute, element in reversed(found)
        }
    )


def number(value: Any, positive: bool = False) -> float | None:
    try:
        result = float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return result if math.isfinite(result) and (result > 0 or not positive) else None
