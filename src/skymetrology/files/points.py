"""Point files: the SFERA-II protocol's text, scans through Open3D, and PLY for viewing."""

import io
import re
import unicodedata
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.text import NUMBER, read_bytes, read_text
from skymetrology.numeric import Array

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
SCAN_SUFFIXES = {".ply", ".pcd", ".xyz"}
VOXEL = 0.012  # metres; points nearer than this are averaged, which keeps their accuracy and bounds the work
MOST_SCAN_POINTS = 100_000_000  # a point for every square millimetre of a module
HEAD_BYTES = 65_536


@dataclass(frozen=True)
class Points:
    path: Path
    xyz: Array  # metres
    ids: Sequence[str] = ()  # none in a scan
    normals: Array | None = None  # of a scan, with either sign

    def named(self, ids: Sequence[str], role: str) -> Array:
        """The indices of these markers."""
        places = {name: index for index, name in enumerate(self.ids)}
        if missing := [name for name in ids if name not in places]:
            raise InputError(
                f"{self.path}: there is no marker {listing(missing)}, which [points] {role} names. Correct the ids."
            )
        return np.array([places[name] for name in ids], int)


def read_points(path: Path, unit: str) -> Points:
    return _read_scan(path, UNITS[unit]) if path.suffix.lower() in SCAN_SUFFIXES else _read_markers(path, UNITS[unit])


def _read_markers(path: Path, scale: float) -> Points:
    """`ID X Y Z`, then optionally standard deviations and deviations. Whatever precedes the first such line is the
    header."""
    rows: dict[str, list[str]] = {}
    for number, line in enumerate(unicodedata.normalize("NFC", read_text(path)).splitlines(), 1):
        name, *values = (
            re.split(r"[\s;]+|,\s+", line.strip()) if len(line.split()) > 1 or ";" in line else line.strip().split(",")
        )
        if len(values) in (3, 6, 9) and all(map(NUMBER.fullmatch, values)) and not name.startswith("#"):
            if name in rows:
                raise InputError(f"{path}, line {number}: marker {name} appears twice. Each id must be unique.")
            rows[name] = values[:3]
        elif (rows and line.strip() and not name.startswith("#")) or (
            len(values) >= 3 and all(re.fullmatch(r"-?\d+,\d+", v) for v in values[:3])
        ):
            raise InputError(f"{path}, line {number}: '{line[:50]}' is not ID X Y Z. Use a dot as decimal mark.")
    if not rows:
        raise InputError(
            f"{path}: no line of ID X Y Z found. Export in the protocol's format; name a scan .ply, .pcd or .xyz."
        )
    return Points(path, scale * np.array(list(rows.values()), float), list(rows))


def markers_text(header: str, ids: Sequence[str], xyz: Array, deviations: Array | None = None) -> str:
    """The protocol's format, in millimetres. Deviations follow standard deviations of 0, which stand for unknown."""
    values = 1e3 * (xyz if deviations is None else np.hstack([xyz, 0 * xyz, deviations]))
    columns = "ID X Y Z" + " SX SY SZ DX DY DZ" * (deviations is not None)
    lines = [
        " ".join([name, *(f"{value:.4f}" for value in row)]) for name, row in zip(ids, values.tolist(), strict=True)
    ]
    return "\n".join([f"# {header}", f"# {columns} in mm", *lines, ""])


def _open3d() -> Any:
    try:
        import open3d
    except ModuleNotFoundError:
        raise JobError('Reading scans needs Open3D. In the skymetrology folder, run: pip install ".[scan]"') from None
    except (ImportError, OSError) as error:
        raise JobError(
            f"Open3D lacks a system library ({error}). On Debian or Ubuntu, run: apt-get install libusb-1.0-0 "
            "libgl1 libegl1 libgomp1"
        ) from None
    return open3d


def _announced_points(path: Path) -> float:
    """As many as the header states, for which Open3D takes memory at once; in a .xyz file, as its first lines
    suggest."""
    head = read_bytes(path, HEAD_BYTES)
    if path.suffix.lower() == ".xyz":
        return head.count(b"\n") * path.stat().st_size / HEAD_BYTES
    stated = {key: float(count) for key, count in re.findall(rb"\b(vertex|POINTS|WIDTH|HEIGHT)[ \t]+(\d+)", head)}
    return max([*stated.values(), stated.get(b"WIDTH", 0) * stated.get(b"HEIGHT", 0)])


def _read_scan(path: Path, scale: float) -> Points:
    if _announced_points(path) > MOST_SCAN_POINTS:
        raise InputError(
            f"{path}: more than the limit of {MOST_SCAN_POINTS:,} points. Crop it to one module, or thin it."
        )
    open3d = _open3d()
    # Open3D only prints that a file is cut off, and returns whatever was in memory for the rest.
    warning = open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Warning)
    with warning, redirect_stdout(io.StringIO()) as printed:
        cloud = open3d.io.read_point_cloud(
            str(path), path.suffix.lower()[1:], remove_nan_points=True, remove_infinite_points=True
        )
    if "failed" in printed.getvalue():
        raise InputError(f"{path}: it is cut off or damaged. Export the scan again.")
    if len(cloud.points) < 100:
        raise InputError(f"{path}: holds {len(cloud.points)} readable points. Export the scan again.")
    cloud.scale(scale, np.zeros(3))
    size = np.ptp(np.quantile(np.asarray(cloud.points)[::50], [0.02, 0.98], axis=0), axis=0).max()
    if not 0.2 < size < 200:
        raise InputError(f"{path}: the scan is {size:.3g} m across. Check [points] unit.")
    cloud = cloud.voxel_down_sample(VOXEL).remove_statistical_outlier(12, 3.0)[0]
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(12))
    return Points(path, np.array(cloud.points), normals=np.array(cloud.normals))


def ply(xyz: Array, colours: Array | None = None) -> bytes:
    """Binary PLY of points (n, 3), with 8-bit colours (n, 3) if given."""
    fields = [(name, "<f4") for name in "xyz"] + [
        (name, "u1") for name in ("red", "green", "blue") if colours is not None
    ]
    rows = np.zeros(len(xyz), fields)
    for (name, _), values in zip(fields, [*xyz.T, *(() if colours is None else colours.T)], strict=True):
        rows[name] = values
    properties = "".join(f"property {'uchar' if kind == 'u1' else 'float'} {name}\n" for name, kind in fields)
    return (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {len(xyz)}\n{properties}end_header\n".encode()
        + rows.tobytes()
    )
