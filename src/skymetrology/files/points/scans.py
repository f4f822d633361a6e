"""Laser scans: their formats, and thinning them to points with normals. The libraries are those of the scan extra."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, JobError
from skymetrology.files.points.lists import HEAD_BYTES
from skymetrology.files.text import read_bytes
from skymetrology.numeric import Array

VOXEL = 0.012  # metres; points nearer than this are averaged, which keeps their accuracy and bounds the work
MOST_SCAN_POINTS = 100_000_000  # a point for every square millimetre of a module
LEAST_SCAN_POINTS = 100
COARSE_STEP, USELESS_STEP = (
    0.002,
    0.02,
)  # metres between the values that a file can hold; a scanner's noise is 0.001
LAS_CHUNK = 1_000_000
_AGAIN = "Export the scan again."


def thinned(path: Path, xyz: Array) -> tuple[Array, Array]:
    """Without outliers, and with normals. Open3D squares coordinates, so it gets them from the scan's middle."""
    if len(xyz) < LEAST_SCAN_POINTS:
        raise InputError(f"{path}: holds {len(xyz)} readable points. {_AGAIN}")
    low, middle, high = np.quantile(xyz[:: len(xyz) // 100_000 + 1], [0.02, 0.5, 0.98], axis=0)
    if not 0.2 < (size := (high - low).max()) < 200:
        raise InputError(
            f"{path}: the scan is {size:.3g} m across. Check [points] unit, and crop it to one"
            " module."
        )
    open3d = _library("open3d")
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.ascontiguousarray(xyz)))
    cloud = cloud.translate(-middle).voxel_down_sample(VOXEL).remove_statistical_outlier(12, 3.0)[0]
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(12))
    return np.asarray(cloud.points) + middle, np.array(cloud.normals)


def check_count(path: Path, count: float) -> None:
    if count > MOST_SCAN_POINTS:
        raise InputError(
            f"{path}: more than the limit of {MOST_SCAN_POINTS:,} points. Crop it to one module, or"
            " thin it."
        )


def _check_step(path: Path, step: float) -> None:
    text = (
        f"{path}: its coordinates are rounded to {1e3 * step:.3g} mm. Export it with a finer"
        " resolution, in double precision, or about an origin near the module."
    )
    if step >= USELESS_STEP:
        raise InputError(text)
    if step >= COARSE_STEP:
        record(
            Check("scan-rounding", "note", text, (path.name,), 1e3 * step, 1e3 * COARSE_STEP, "mm")
        )


def _check_single_precision(path: Path, xyz: Array, scale: float) -> None:
    """32 bits hold a UTM northing to a quarter of a metre, and saving that again in 64 brings nothing back."""
    some = xyz[:: len(xyz) // 1000 + 1]
    if len(some := some[np.isfinite(some).all(1)]) and (some.astype("f4") == some).all():
        _check_step(
            path, scale * float(np.spacing(np.median(np.abs(some), axis=0).max().astype("f4")))
        )


def _library(name: str) -> Any:
    try:
        return __import__(name)
    except ModuleNotFoundError:
        raise JobError(
            f"Reading this scan needs {name}. In the skymetrology folder, run: pip install"
            ' ".[scan]"'
        ) from None
    except (ImportError, OSError) as error:
        raise JobError(
            f"{name} lacks a system library ({error}). On Debian or Ubuntu, run: apt-get install"
            " libusb-1.0-0 libgl1 libegl1 libgomp1"
        ) from None


@contextmanager
def _parsing(path: Path, kind: str) -> Iterator[None]:
    read_bytes(path, most=0)
    try:
        yield
    except (InputError, JobError, MemoryError):
        raise
    except Exception as error:  # the libraries raise whatever damaged data leads them to
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{path}: this {kind} file is cut off or damaged ({cause}). {_AGAIN}"
        ) from None


def _read_with_open3d(path: Path, scale: float) -> Array:
    """Open3D takes memory at once for as many points as the header states."""
    head = read_bytes(path, HEAD_BYTES)
    stated = {
        key: float(count)
        for key, count in re.findall(rb"\b(vertex|POINTS|WIDTH|HEIGHT)[ \t]+(\d+)", head)
    }
    check_count(path, max([*stated.values(), stated.get(b"WIDTH", 0) * stated.get(b"HEIGHT", 0)]))
    open3d = _library("open3d")
    # It only prints that a file is cut off, and returns whatever was in memory for the rest.
    warning = open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Warning)
    with warning, redirect_stdout(io.StringIO()) as printed:
        if re.search(
            rb"^SIZE[ \t]+8", head, re.MULTILINE
        ):  # only its newer reader knows a PCD's doubles
            cloud = open3d.t.io.read_point_cloud(str(path), "pcd").to_legacy()
        else:
            cloud = open3d.io.read_point_cloud(str(path), path.suffix.lower()[1:])
    if "failed" in printed.getvalue():
        raise InputError(f"{path}: it is cut off or damaged. {_AGAIN}")
    _check_single_precision(path, xyz := np.asarray(cloud.points), scale)
    return np.asarray(scale * xyz)


def _read_las(path: Path, scale: float) -> Array:
    """Its coordinate system, if it names one, gives the unit."""
    laspy = _library("laspy")
    if path.suffix.lower() == ".laz":
        _library("lazrs")
    with _parsing(path, "LAS"), laspy.open(path) as file:
        check_count(path, count := file.header.point_count)
        scales = np.full(3, scale)
        if system := file.header.parse_crs():
            if system.is_geographic:
                raise InputError(
                    f"{path}: its coordinates are degrees. Export it in a projected or local"
                    " system."
                )
            units = [axis.unit_conversion_factor for axis in system.axis_info]
            scales = np.array([units[0], units[0], units[-1]])
        parts = [
            np.column_stack([part.x, part.y, part.z]) * scales
            for part in file.chunk_iterator(LAS_CHUNK)
        ]
        if not parts or sum(map(len, parts)) < count:
            raise ValueError(f"it holds {sum(map(len, parts))} points, and its header says {count}")
        _check_step(path, float((file.header.scales * scales).max()))
    return np.vstack(parts)


def _read_e57(path: Path, scale: float) -> Array:
    """All its stations, each in its pose. The format prescribes metres."""
    pye57 = _library("pye57")
    with _parsing(path, "E57"), pye57.E57(str(path)) as file:
        stations = range(file.scan_count)
        check_count(path, sum(file.get_header(station).point_count for station in stations))
        scans = (file.read_scan(station, ignore_missing_fields=True) for station in stations)
        xyz = np.vstack(
            [np.column_stack([scan[f"cartesian{axis}"] for axis in "XYZ"]) for scan in scans]
        )
    _check_single_precision(path, xyz, 1.0)
    return xyz


# Each takes the metres in [points] unit, and gives metres.
SCAN_READERS: dict[str, Callable[[Path, float], Array]] = {
    ".ply": _read_with_open3d,
    ".pcd": _read_with_open3d,
    ".las": _read_las,
    ".laz": _read_las,
    ".e57": _read_e57,
}
