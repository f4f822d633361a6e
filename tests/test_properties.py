"""What must hold for any input. The examples are the same on every run."""

import csv
import io
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import shapefile
from files.made_drawings import (
    ORIGIN,
    feature,
    placemark,
    write_geojson,
    write_kml,
    write_shapefile,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from PIL import ExifTags, Image

from skymetrology import load_campaign
from skymetrology.errors import InputError, UnusablePhotoError
from skymetrology.examples import example_files
from skymetrology.files.layouts.fence import read_fence
from skymetrology.files.output import Output, file_names
from skymetrology.files.photos.metadata import read_metadata
from skymetrology.files.tables import Column, read_table
from skymetrology.plant import frames
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.site import Site

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

COLUMNS = (
    Column("id", "text", unique=True),
    Column("east_m", limits=(-100, 100)),
    Column("time", "time"),
)
ROWS = [
    ["id", "east [mm]", "time"],
    ["007", 1500.5, "2026-04-21T07:30:00Z"],
    ["Süd", -2, "21.04.2026 09:30"],
]


def within(reach):
    return st.floats(-reach, reach)


def vectors(reach):
    return st.tuples(*[within(reach)] * 3).map(np.array)


def altered(data):
    """The bytes with a few stretches overwritten, inserted or removed."""

    def apply(edits):
        changed = bytearray(data)
        for place, removed, inserted in edits:
            changed[place : place + (len(inserted) if removed is None else removed)] = inserted
        return bytes(changed)

    inserts = st.binary(max_size=4) | st.text('0123456789,;."-e\n', max_size=4).map(str.encode)
    edit = st.tuples(st.sampled_from(range(len(data))), st.none() | st.integers(0, 20), inserts)
    return st.lists(edit, min_size=1, max_size=4).map(apply)


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def photo(kind):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {
        33434: 0.001,
        33437: 2.8,
        34855: 100,
        36867: "2026:04:21 09:30:00",
        40962: 8,
        40963: 8,
    }
    exif[ExifTags.IFD.GPSInfo] = {
        1: "N",
        2: (37.0, 5.0, 1.5),
        3: "W",
        4: (2.0, 21.0, 3.5),
        6: 540.0,
    }
    xmp = (
        b'drone-dji:GimbalYawDegree="10" drone-dji:RtkFlag="50"'
        b' drone-dji:UTCAtExposure="2026-04-21T07:30:18"'
    )
    return saved(lambda file: Image.new("L", (8, 8)).save(file, kind, exif=exif.tobytes(), xmp=xmp))


def workbook():
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    with zipfile.ZipFile(io.BytesIO(saved(book.save))) as parts:
        return {name: parts.read(name) for name in parts.namelist()}


def altered_workbook(parts, sheet="xl/worksheets/sheet1.xml"):
    """Altered before packing, or the archive's checksums would catch nearly every change."""

    def pack(file, changed):
        with zipfile.ZipFile(file, "w") as book:
            for name, content in (parts | {sheet: changed}).items():
                book.writestr(name, content)

    return altered(parts[sheet]).map(lambda changed: saved(lambda file: pack(file, changed)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@seeded
@given(within(np.pi), within(1.57))
def test_angles_survive_a_direction(azimuth, elevation):
    found = frames.azimuth_elevation(frames.direction(azimuth, elevation))
    assert_allclose(frames.wrap(np.subtract(found, (azimuth, elevation))), 0, atol=1e-9)


@seeded
@given(vectors(1.7))
def test_a_turn_survives_its_matrix(turn):
    assert_allclose(frames.rotation_vector(frames.rotation(turn)), turn, atol=1e-9)


@seeded
@given(vectors(7), vectors(100))
def test_frames_are_right_handed_and_turn_back(angles, point):
    for matrix in (frames.camera_to_site(*angles), frames.heliostat_to_site(*angles[:2])):
        assert np.linalg.det(matrix) == pytest.approx(1)
        assert_allclose(
            frames.rotated_back(matrix, frames.rotated(matrix, point)), point, atol=1e-9
        )


@seeded
@given(within(80), within(180), st.floats(-400, 5000), vectors(5000))
def test_site_points_survive_latitude_and_longitude(latitude, longitude, height, point):
    site = Site(latitude, longitude, height)
    assert_allclose(site.from_geodetic(site.to_geodetic(point)), point, atol=1e-4)


@seeded
@given(
    st.floats(3700, 12000),
    within(0.12),
    within(0.01),
    within(0.001),
    st.floats(0, 5279),
    st.floats(0, 3955),
)
def test_a_pixel_survives_its_ray(focal, k1, k2, tangential, x, y):
    camera = Camera(
        5280, 3956, focal, focal, 2647.0, 1969.3, (k1, k2, tangential, -tangential, 0.0)
    )
    assert_allclose(camera.project(camera.rays(np.array([x, y]))), (x, y), atol=0.01)


@seeded
@given(vectors(3), within(np.pi), vectors(5000))
def test_a_photo_is_the_same_when_the_site_is_turned_and_moved(angles, turn, shift):
    camera = Camera(640, 480, 600, 600, 320, 240, (-0.1, 0.01, 0, 0, 0))
    view = View(camera, np.array([3.0, -20, 40]), frames.camera_to_site(*angles))
    point = view.position + view.camera_to_site @ (5, -3, 30)
    clockwise = frames.rotation(-turn * frames.UP)
    moved = View(
        camera,
        clockwise @ view.position + shift,
        frames.camera_to_site(angles[0] + turn, *angles[1:]),
    )
    assert_allclose(
        moved.project(clockwise @ point + shift), view.project(point), atol=1e-6, equal_nan=False
    )


@pytest.mark.parametrize(
    ("name", "kind"), [("a.jpg", "JPEG"), ("a.tif", "TIFF"), ("a.dng", "TIFF")]
)
@seeded
@given(st.data())
def test_altered_photos_give_metadata_or_a_reason(folder, name, kind, data):
    (folder / name).write_bytes(data.draw(altered(photo(kind))))
    with suppress(UnusablePhotoError):
        found = read_metadata(folder / name, name)
        assert (
            found.gain > 0
            and abs(found.latitude_deg or 0) <= 90
            and np.isfinite(found.height_m or 0)
        )


TEXT = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", altered(TEXT.encode())),
        ("a.csv", altered(TEXT.encode("utf-16"))),
        ("a.xlsx", altered_workbook(workbook())),
    ],
    ids=["utf-8", "utf-16", "xlsx"],
)
@seeded
@given(st.data())
def test_altered_tables_give_valid_values_or_a_message(folder, name, content, data):
    (folder / name).write_bytes(data.draw(content))
    try:
        table = read_table(folder / name, COLUMNS, "Europe/Madrid")
    except InputError as error:
        assert name in str(error)
    else:
        assert (np.abs(table["east_m"]) <= 100).all() and all(time.tzinfo for time in table["time"])


@seeded
@given(altered((example_files("heliostat")[0].parent / "campaign.toml").read_bytes()))
def test_altered_campaigns_load_or_give_a_message(folder, content):
    (folder / "campaign.toml").write_bytes(content)
    try:
        assert load_campaign(folder).method == "heliostat"
    except InputError as error:
        assert "campaign.toml" in str(error)


@seeded
@given(st.text('=+-@<>/\\.:,;"&%Aü1', min_size=1))
def test_an_id_stays_text_in_tables_and_file_names(folder, name):
    Output(folder).write_csv("ids.csv", {"id": [name], "east_m": [1.0]})
    _, (written, _) = csv.reader((folder / "ids.csv").read_text("utf-8").splitlines())
    assert written[0] not in "=+-@"
    assert read_table(folder / "ids.csv", COLUMNS[:2])["id"].tolist() == [name]
    assert not set(file_names([name])[0]) & set('<>/\\.:"')


SQUARE = [(-200, -200), (-200, 200), (200, 200), (200, -200), (-200, -200)]


@pytest.fixture(scope="module")
def fences(folder):
    """The bytes of one fence in each format, by file name."""
    circle = feature("Point", [(9, 9)], name="no-fly", radius=5)
    write_geojson(folder / "json.json", [feature("Polygon", SQUARE), circle])
    write_kml(folder / "kml.kml", placemark("Plant", SQUARE, "Polygon"))
    write_kml(folder / "kmz.kmz", placemark("Plant", SQUARE))
    for name in ("shp", "dbf"):
        write_shapefile(folder / f"{name}.shp", {"Plant": SQUARE}, shapefile.POLYGON)
    return {
        name: (folder / name).read_bytes()
        for name in ("json.json", "kml.kml", "kmz.kmz", "shp.shp", "dbf.dbf")
    }


@pytest.mark.parametrize("name", ["json.json", "kml.kml", "kmz.kmz", "shp.shp", "dbf.dbf"])
@seeded
@given(st.data())
def test_altered_drawings_give_a_valid_fence_or_a_message(folder, fences, name, data):
    (folder / name).write_bytes(data.draw(altered(fences[name])))
    named = folder / name.replace(".dbf", ".shp")
    try:
        fence = read_fence(named, Site(*ORIGIN))
    except InputError as error:
        assert named.name in str(error)
    else:
        assert fence.areas and fence.allowed.is_valid
