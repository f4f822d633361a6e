"""Reading laser scans, and thinning them to points with normals.

The libraries for this are optional. They come with the extra "scan", and are imported when needed.
"""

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

# The points within a cube of this many metres are averaged. That keeps their accuracy, and bounds
# the work.
VOXEL = 0.012
# This limit allows a point for every square millimetre of a trough module.
MOST_SCAN_POINTS = 100_000_000
# Fewer points are too few to thin, or to find normals in.
LEAST_SCAN_POINTS = 100
# A scan of one module spans between these many metres. Otherwise its unit or its crop is wrong.
SCAN_SIZES = (0.2, 200)
# Each point is compared with this many neighbours, to find outliers and its normal.
NEIGHBOURS = 12
# A point is an outlier if its neighbours are further off than usual by this many deviations.
OUTLIER_SIGMAS = 3.0
# A scanner's noise is about 1 mm. A file that rounds to the first of these steps, in metres, gets a
# warning. One that rounds to the second is refused.
COARSE_STEP = 0.002
USELESS_STEP = 0.02
# A LAS file is read this many points at a time.
LAS_CHUNK = 1_000_000
_AGAIN = "Export the scan again."


def thinned(path: Path, xyz: Array) -> tuple[Array, Array]:
    """Average a scan (point, 3) in small cubes and drop its outliers. Return points and normals."""
    if len(xyz) < LEAST_SCAN_POINTS:
        raise InputError(f"{path}: holds {len(xyz)} readable points. {_AGAIN}")
    # Quantiles, unlike the extremes, are not moved by stray points.
    low, middle, high = np.quantile(_sample(xyz, 100_000), [0.02, 0.5, 0.98], axis=0)
    size = (high - low).max()
    if not SCAN_SIZES[0] < size < SCAN_SIZES[1]:
        raise InputError(
            f"{path}: the scan is {size:.3g} m across. "
            "Check [points] unit, and crop it to one module."
        )
    open3d = _library("open3d")
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(np.ascontiguousarray(xyz)))
    # Open3D squares the coordinates, which would cost large ones such as UTM's their precision.
    cloud = cloud.translate(-middle).voxel_down_sample(VOXEL)
    cloud, _ = cloud.remove_statistical_outlier(NEIGHBOURS, OUTLIER_SIGMAS)
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(NEIGHBOURS))
    return np.asarray(cloud.points) + middle, np.array(cloud.normals)


def _sample(xyz: Array, most: int) -> Array:
    """Return up to ``most`` of the points, spread evenly through the file."""
    return xyz[:: len(xyz) // most + 1]


def check_count(path: Path, count: float) -> None:
    """Refuse a scan with more than `MOST_SCAN_POINTS`."""
    if count > MOST_SCAN_POINTS:
        raise InputError(
            f"{path}: more than the limit of {MOST_SCAN_POINTS:,} points. "
            "Crop it to one module, or thin it."
        )


def _check_step(path: Path, step: float) -> None:
    """Warn of or refuse a file whose coordinates are rounded to a coarse ``step``, in metres."""
    message = (
        f"{path}: its coordinates are rounded to {1e3 * step:.3g} mm. Export it with a finer"
        " resolution, in double precision, or about an origin near the module."
    )
    if step >= USELESS_STEP:
        raise InputError(message)
    if step >= COARSE_STEP:
        check = Check(
            code="scan-rounding",
            outcome="note",
            message=message,
            subjects=(path.name,),
            value=1e3 * step,
            limit=1e3 * COARSE_STEP,
            unit="mm",
        )
        record(check)


def _check_single_precision(path: Path, xyz: Array, scale: float) -> None:
    """Check the rounding of coordinates that have been stored in 32 bits at some time.

    Those hold a UTM northing only to a quarter of a metre, and saving it again in 64 bits brings
    nothing back. ``scale`` is the metres in one unit of ``xyz``.
    """
    sample = _sample(xyz, 1000)
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) and (sample.astype(np.float32) == sample).all():
        largest_coordinate = np.median(np.abs(sample), axis=0).max()
        step = float(np.spacing(largest_coordinate.astype(np.float32)))
        _check_step(path, scale * step)


def _library(name: str) -> Any:
    """Import an optional library, or raise a `JobError` that says how to install it."""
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
    """Turn a library's failure within the block into an `InputError` about a damaged file."""
    read_bytes(path, most=0)  # a missing or forbidden file gets its usual message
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
    """Read a PLY or PCD file's points (point, 3) in metres. ``scale`` is the metres in its unit."""
    # Open3D takes memory at once for as many points as the header states, so check those first.
    head = read_bytes(path, HEAD_BYTES)
    counts = re.findall(rb"\b(vertex|POINTS|WIDTH|HEIGHT)[ \t]+(\d+)", head)
    stated = {key: float(count) for key, count in counts}
    grid_points = stated.get(b"WIDTH", 0) * stated.get(b"HEIGHT", 0)
    check_count(path, max([*stated.values(), grid_points]))

    open3d = _library("open3d")
    is_pcd_of_doubles = re.search(rb"^SIZE[ \t]+8", head, re.MULTILINE)
    # Open3D only prints that a file is cut off, and returns whatever was in memory for the rest.
    warning = open3d.utility.VerbosityContextManager(open3d.utility.VerbosityLevel.Warning)
    with warning, redirect_stdout(io.StringIO()) as printed:
        if is_pcd_of_doubles:  # only Open3D's newer reader knows 64-bit coordinates in a PCD
            cloud = open3d.t.io.read_point_cloud(str(path), "pcd").to_legacy()
        else:
            cloud = open3d.io.read_point_cloud(str(path), path.suffix.lower()[1:])
    if "failed" in printed.getvalue():
        raise InputError(f"{path}: it is cut off or damaged. {_AGAIN}")
    xyz = np.asarray(cloud.points)
    _check_single_precision(path, xyz, scale)
    return np.asarray(scale * xyz)


def _read_las(path: Path, scale: float) -> Array:
    """Read a LAS or LAZ file. If it names a coordinate system, that gives the unit."""
    laspy = _library("laspy")
    if path.suffix.lower() == ".laz":
        _library("lazrs")
    with _parsing(path, "LAS"), laspy.open(path) as file:
        stated_count = file.header.point_count
        check_count(path, stated_count)
        scales = np.full(3, scale)
        system = file.header.parse_crs()
        if system:
            if system.is_geographic:
                raise InputError(
                    f"{path}: its coordinates are degrees. Export it in a projected or local"
                    " system."
                )
            units = [axis.unit_conversion_factor for axis in system.axis_info]
            # The last axis is the vertical one, if the system has one. It may have its own unit.
            scales = np.array([units[0], units[0], units[-1]])
        parts = [
            np.column_stack([part.x, part.y, part.z]) * scales
            for part in file.chunk_iterator(LAS_CHUNK)
        ]
        count = sum(map(len, parts))
        if not parts or count < stated_count:
            raise ValueError(f"it holds {count} points, and its header says {stated_count}")
        _check_step(path, float((file.header.scales * scales).max()))
    return np.vstack(parts)


def _read_e57(path: Path, scale: float) -> Array:
    """Read every scanner station of an E57 file, each in its pose. The format is always metres."""
    pye57 = _library("pye57")
    with _parsing(path, "E57"), pye57.E57(str(path)) as file:
        stations = range(file.scan_count)
        check_count(path, sum(file.get_header(station).point_count for station in stations))
        scans = (file.read_scan(station, ignore_missing_fields=True) for station in stations)
        xyz = np.vstack([_coordinates_of_station(scan) for scan in scans])
    _check_single_precision(path, xyz, 1.0)
    return xyz


def _coordinates_of_station(scan: dict[str, Array]) -> Array:
    return np.column_stack([scan["cartesianX"], scan["cartesianY"], scan["cartesianZ"]])


# Each reader takes a path and the metres in [points] unit, and returns points (point, 3) in metres.
SCAN_READERS: dict[str, Callable[[Path, float], Array]] = {
    ".ply": _read_with_open3d,
    ".pcd": _read_with_open3d,
    ".las": _read_las,
    ".laz": _read_las,
    ".e57": _read_e57,
}
