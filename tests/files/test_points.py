"""Scans and plain lists as other programs write them, in local and in projected coordinates."""

import numpy as np
import pytest
from pyproj import CRS
from pytest import approx

from skymetrology import InputError
from skymetrology.files.points import scans
from skymetrology.files.points.formats import ply, read_points

UTM = np.array([556_966.0, 4_105_415.0, 546.0])
_X, _Y = (axis.ravel() for axis in np.meshgrid(*[np.arange(0, 0.6, 0.02)] * 2))
SLOPE = np.column_stack([_X, _Y, 0.75 * _X])
FEW = np.array([(0.137, -0.23, 0.003), (0.459, 0.483, 0.031), (0.313, 0.412, 0.014)])


@pytest.fixture
def open3d():
    return pytest.importorskip("open3d", exc_type=ImportError)


def write_las(path, xyz, step=1e-4, system=None):
    laspy = pytest.importorskip("laspy")
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.offsets, header.scales = xyz.min(0), np.full(3, step)
    if system:
        header.add_crs(CRS(system))
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = xyz.T
    scan.write(path)


def write_e57(path, xyz):
    """From two stations, of which the second is turned half round."""
    with pytest.importorskip("pye57").E57(str(path), mode="w") as file:
        for part, turn, signs in (
            (xyz[::2], (1.0, 0, 0, 0), 1),
            (xyz[1::2], (0, 0, 0, 1.0), (-1, -1, 1)),
        ):
            columns = dict(
                zip(
                    ("cartesianX", "cartesianY", "cartesianZ"),
                    ((part - xyz[0]) * signs).T.copy(),
                    strict=True,
                )
            )
            file.write_scan_raw(columns, rotation=np.array(turn), translation=xyz[0])


def write(path, xyz):
    count = len(xyz)
    headers = {
        ".ply": (
            f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n"
            + "".join(f"property double {axis}\n" for axis in "xyz")
            + "end_header\n"
        ),
        ".pcd": (
            "FIELDS x y z\nSIZE 8 8 8\nTYPE F F F\nCOUNT 1 1 1\n"
            f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA binary\n"
        ),
    }
    if path.suffix in headers:
        path.write_bytes(headers[path.suffix].encode() + xyz.tobytes())
    elif path.suffix == ".pts":
        np.savetxt(
            path,
            np.column_stack([xyz, np.full((count, 4), 200)]),
            "%.4f %.4f %.4f %d %d %d %d",
            header=str(count),
            comments="",
        )
    else:
        (write_e57 if path.suffix == ".e57" else write_las)(path, xyz)
    return path


@pytest.mark.parametrize("suffix", [".ply", ".pcd", ".pts", ".las", ".laz", ".e57"])
def test_a_scan_in_utm_keeps_its_points_and_normals(open3d, tmp_path, suffix):
    points = read_points(write(tmp_path / f"scan{suffix}", SLOPE + UTM), "m")
    x, _, z = (points.xyz - UTM).T
    assert len(x) >= 896 and z == approx(0.75 * x, abs=1e-6)
    assert abs(points.normals @ (-0.6, 0, 0.8)) == approx(1, abs=1e-6)


@pytest.mark.parametrize("suffix", [".pcd", ".las", ".laz", ".e57"])
@pytest.mark.parametrize("share", [0.05, 0.9])
def test_a_scan_that_is_cut_off_is_called_damaged(open3d, tmp_path, suffix, share):
    whole = write(path := tmp_path / f"scan{suffix}", SLOPE).read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match="cut off or damaged"):
        read_points(path, "m")
    assert path.exists()


def test_a_stated_system_gives_the_unit(open3d, tmp_path):
    write_las(tmp_path / "feet.las", SLOPE / 0.3048 + 1e6, system="EPSG:2223")
    for path in (tmp_path / "feet.las", write(tmp_path / "scan.e57", SLOPE)):
        assert np.ptp(read_points(path, "mm").xyz, axis=0) == approx((0.58, 0.58, 0.435), abs=1e-4)
    write_las(tmp_path / "degrees.las", SLOPE, system="EPSG:4326")
    with pytest.raises(InputError, match="are degrees"):
        read_points(tmp_path / "degrees.las", "m")


def test_precision_that_the_file_has_lost_is_told(open3d, tmp_path):
    (tmp_path / "single.ply").write_bytes(ply(SLOPE + UTM))
    with pytest.raises(InputError, match="rounded to 250 mm"):
        read_points(tmp_path / "single.ply", "m")
    write_las(tmp_path / "coarse.las", SLOPE, step=0.01)
    with pytest.warns(UserWarning, match="rounded to 10 mm"):
        read_points(tmp_path / "coarse.las", "m")


@pytest.mark.parametrize("suffix", [".ply", ".pts", ".las", ".e57"])
def test_the_limit_on_points_is_exact(open3d, tmp_path, monkeypatch, suffix):
    path = write(tmp_path / f"scan{suffix}", SLOPE)
    monkeypatch.setattr(scans, "MOST_SCAN_POINTS", 900)
    assert len(read_points(path, "m").xyz)
    monkeypatch.setattr(scans, "MOST_SCAN_POINTS", 899)
    with pytest.raises(InputError, match="limit of 899 points"):
        read_points(path, "m")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{x} {y} {z}"),
        ("//X Y Z Intensity\n", "{x} {y} {z} 55{n}"),
        ("", "{x}\t{y}\t{z}\t0.{n}5"),
        ("", "  {x}   {y}  {z} 1 2 3 "),
        ("", "{x},{y},{z},-1200,1,2,3"),
        ("", "{x}, {y}, {z}, {n}"),
        ("Scan 7 of 21 4 2026\nX [m];Y [m];Z [m];R;G;B\n", "{x};{y};{z};1;2;3;"),
        ("", "{x}|{y}|{z}"),
        ("Intensity,X,Y,Z\n", "{n},{x},{y},{z}"),
        ('"Northing","Easting","Elevation"\n', '"{y}","{x}","{z}"'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plain_list_may_have_more_columns_and_any_separator(tmp_path, header, row, encoding):
    text = header + "".join(
        row.format(n=n, x=x, y=y, z=z) + "\r\n" for n, (x, y, z) in enumerate(FEW)
    )
    for content in (text, *[text.replace(".", ",")] * ("," not in row)):
        (tmp_path / "scan.txt").write_bytes(content.encode(encoding))
        points = read_points(tmp_path / "scan.txt", "m")
        assert points.xyz == approx(FEW) and not points.ids


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "1.{n} {x} {y} {z}"),
        ("", "{n},{x},{y},{z},550"),
        ("", "P{n} {x}, {y}, {z}"),
        ("", "P{n}|{x}|{y}|{z}"),
        ("ID X Y Z\n", "1.00{n} {x} {y} {z}"),
        ("Point;Y;X;Z\n", "{n};{y};{x};{z}"),
    ],
)
def test_markers_keep_their_ids(tmp_path, header, row):
    (tmp_path / "a.txt").write_text(
        header + "\n".join(row.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in enumerate(FEW))
    )
    points = read_points(tmp_path / "a.txt", "m")
    assert points.xyz == approx(FEW) and len(points.ids) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ID X Y Z\n1 n/a 2.5 3.5\n2 1.5 2.5 3.5", "line 2: .* is not ID X Y Z"),
        ("ID,X,Y\n1,1.5,2.5\n2,1.5,3.5", "only two of X, Y and Z"),
        ("ID,X,Y,Z\n1,1,618.2,2.5,3.5", "5 fields under 4 headings"),
    ],
)
def test_a_faulty_first_row_or_column_is_not_passed_over(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "a.txt", "m")


def test_rows_of_a_list_that_are_no_points_are_told(tmp_path):
    (tmp_path / "a.xyz").write_text("1.5 2.5 3.5\n1.5 2.5 4.5\n1.5 2")
    with pytest.warns(UserWarning, match="1 row without"):
        assert len(read_points(tmp_path / "a.xyz", "m").xyz) == 2
    (tmp_path / "a.xyz").write_text("1.5 2.5 3.5\n1.5 2.5 4.5\nend of scan")
    with pytest.raises(InputError, match="not every row is X Y Z"):
        read_points(tmp_path / "a.xyz", "m")
