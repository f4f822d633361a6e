"""Collectors and loops: named, inferred from gaps, generated, and set out from lines."""

import numpy as np
import pytest
import shapefile
import tomli_w
from files.made_drawings import (
    ORIGIN,
    degrees,
    feature,
    placemark,
    write_geojson,
    write_kml,
    write_shapefile,
)
from pytest import approx

import skymetrology
from skymetrology import InputError
from skymetrology.files.drawings import middle_of_drawing
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.output import Output
from skymetrology.files.tables.accounts import accounting
from skymetrology.plant.trough import module_angles

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PITCH = 12.4
LOOP = {
    "L01-1": [(0, 10), (0, 158.8)],
    "L01-2": [(0, 161), (0, 309.8)],
    "L01-3": [(17.2, 309.8), (17.2, 161)],  # drawn the way the oil flows
    "L01-4": [(17.2, 158.8), (17.2, 10)],
}
ON_THE_GROUND = {"modules_per_collector": 12, "axis_height_m": 3.3, "tracking": True}


def read(folder, layout=None, tables=(), flight=None, **keys):
    """Return a campaign's troughs with these [trough] keys, and its notes and doubts by code."""
    content = {
        "format": 1,
        "method": "trough-shape",
        "site": dict(zip(("latitude_deg", "longitude_deg", "height_m"), ORIGIN, strict=True)),
        "flight": {
            "aircraft": "dji-mavic-3e",
            "start": "2027-03-12T11:30:00Z",
            "home_m": [-35, -10, 0],
        },
        "trough": {"preset": "EuroTrough", **keys},
        "tables": list(tables),
    }
    content["flight"] |= flight or {}
    if layout:
        content["trough"]["layout"] = layout.name
    (folder / "campaign.toml").write_text(tomli_w.dumps(content))
    campaign = skymetrology.load_campaign(folder)
    with accounting(campaign.tables) as ledger:
        troughs = read_troughs(campaign)
    return troughs, {check.code: check for check in ledger.checks if check.outcome != "passed"}


def table(folder, *lines):
    (folder / "layout.csv").write_text("\n".join(lines) + "\n")
    return folder / "layout.csv"


def test_a_line_that_lacks_one_coordinate_of_its_end_is_refused_by_that_name(tmp_path):
    layout = table(tmp_path, "collector,start_east_m,start_north_m,end_east_m", "L01-1,0,10,0")
    with pytest.raises(InputError, match="no column end_north_m"):
        read(tmp_path, layout, **ON_THE_GROUND)


def row_of_modules(folder, extra_gaps, count, collectors=None, loops=None):
    """Write one row of modules. ``extra_gaps`` widens the gap before each of some modules."""
    north = np.cumsum([PITCH + extra_gaps.get(number, 0) for number in range(count)])
    columns = {
        "id": [f"M{number + 1}" for number in range(count)],
        "east_m": [0] * count,
        "north_m": north,
    }
    columns |= {
        "up_m": [3.3] * count,
        "axis_azimuth_deg": [0] * count,
        "elevation_deg": [90] * count,
    }
    columns |= {
        name: values for name, values in (("collector", collectors), ("loop", loops)) if values
    }
    Output(folder).write_csv("layout.csv", columns)
    return folder / "layout.csv"


def sizes(troughs):
    return np.bincount(troughs.collectors.of_module).tolist()


@pytest.mark.parametrize(
    ("extra_gaps", "count", "keys", "expected"),
    [
        ({6: 0.8, 12: 2.0, 18: 0.8}, 24, {}, [12, 12]),
        ({6: 1.0, 12: 0.4, 18: 1.0}, 24, {}, [12, 12]),  # a shared pylon is narrower than a drive
        ({8: 1.5, 16: 1.5}, 24, {}, [8, 8, 8]),
        ({2: 1.0}, 4, {}, [4]),
        ({12: 30.0}, 24, {}, [12, 12]),
        ({}, 24, {"modules_per_collector": 8}, [8, 8, 8]),
    ],
)
def test_collectors_are_inferred_from_the_gaps_and_that_is_said(
    tmp_path, extra_gaps, count, keys, expected
):
    troughs, checks = read(tmp_path, row_of_modules(tmp_path, extra_gaps, count), **keys)
    assert sizes(troughs) == expected
    assert list(checks) == ["collectors-inferred"]


def test_a_long_row_without_gaps_is_not_guessed_at(tmp_path):
    troughs, checks = read(tmp_path, row_of_modules(tmp_path, {}, 24))
    assert sizes(troughs) == [1] * 24
    assert "modules_per_collector" in checks["collectors-unknown"].message


def test_the_drive_stands_in_the_widest_gap_or_else_in_the_middle(tmp_path):
    off_centre, _ = read(tmp_path, row_of_modules(tmp_path, {1: 1.0}, 4, ["A"] * 4))
    assert off_centre.collectors.from_drive == approx([-6.7, 6.7, 19.1, 31.5])
    even, checks = read(tmp_path, row_of_modules(tmp_path, {}, 4, ["A"] * 4))
    assert even.collectors.from_drive == approx([-18.6, -6.2, 6.2, 18.6])
    assert not checks


@pytest.mark.parametrize(
    ("collectors", "loops", "message"),
    [
        (["A", "", "", "", "B", "B"], None, "blank for M2, M3, M4"),
        (["A", "B", "A", "B", "B", "B"], None, "M2 of the collector B stands between M1 and M3"),
        (
            ["A"] * 3 + ["B"] * 3,
            ["1", "7", "1", "1", "1", "1"],
            "collector A into the loop 1, and M2 puts it into 7",
        ),
    ],
)
def test_contradictory_names_are_refused_if_drives_are_looked_up_and_else_doubted(
    tmp_path, collectors, loops, message
):
    layout = row_of_modules(tmp_path, {}, 6, collectors, loops)
    with pytest.raises(InputError, match=message):
        read(tmp_path, layout, tracking=True)
    check = read(tmp_path, layout)[1]["collector-names"]
    assert check.outcome == "doubt" and message in check.message


def test_names_that_count_anew_in_each_loop_are_joined_to_the_loops(tmp_path):
    rows = [
        f"{loop}{n},{east},{n * PITCH},3.3,0,1,{loop}"
        for loop, east in (("P", 0), ("Q", 17))
        for n in range(2)
    ]
    layout = table(tmp_path, "id,east_m,north_m,up_m,azimuth,SCA,Loop", *rows)
    collectors = read(tmp_path, layout, tracking=True)[0].collectors
    assert (collectors.names, collectors.loops) == (("P-1", "Q-1"), ("P", "Q"))
    layout.write_text(layout.read_text().replace("Loop", "remark"))
    with pytest.raises(InputError, match="do not stand in one line"):
        read(tmp_path, layout, tracking=True)


def test_a_generated_field_has_collectors_and_loops_and_reads_back_from_its_table(tmp_path):
    field = {"loops": 2, "modules_per_row": 24, "collector_gap_m": 2.0}
    generated, checks = read(tmp_path, field=field, drive_gap_m=0.8, tracking=True)
    assert generated.collectors.names == ("A1", "A2", "B1", "B2", "C1", "C2", "D1", "D2")
    assert generated.collectors.loops == ("L1",) * 4 + ("L2",) * 4
    assert generated.collectors.from_drive[[0, 5, 6, 12]] == approx([-68.6, -6.6, 6.6, -68.6])
    assert not checks

    assert "elevation_deg" not in generated.columns()
    Output(tmp_path).write_csv("modules.csv", generated.columns())
    listed, checks = read(tmp_path, tmp_path / "modules.csv", tracking=True)
    assert listed.collectors.module_loops == generated.collectors.module_loops
    assert listed.collectors.from_drive == approx(generated.collectors.from_drive)
    assert not checks


def loop_in(format_name, folder):
    if format_name in ("kml", "kmz"):
        return write_kml(
            folder / f"loop.{format_name}", "".join(placemark(*line) for line in LOOP.items())
        )
    if format_name == "geojson":
        return write_geojson(
            folder / "loop.geojson", [feature("LineString", LOOP[name], Name=name) for name in LOOP]
        )
    if format_name == "shapefile":
        return write_shapefile(folder / "loop.shp", LOOP)
    if format_name == "both ends":
        rows = [",".join([name, *map(str, np.ravel(degrees(ends)))]) for name, ends in LOOP.items()]
        return table(folder, "SCA,Lon 1,Lat 1,Lon 2,Lat 2", *rows)
    rows = [f"{name};{east};{north};0" for name, ends in LOOP.items() for east, north in ends]
    return table(folder, "collector;x;y;z", *rows)


@pytest.mark.parametrize(
    "format_name", ["kml", "kmz", "geojson", "shapefile", "both ends", "points"]
)
def test_every_format_of_lines_gives_the_same_modules_whichever_way_they_were_drawn(
    tmp_path, format_name
):
    troughs, checks = read(tmp_path, loop_in(format_name, tmp_path), **ON_THE_GROUND)
    assert troughs.collectors.names == tuple(LOOP)
    assert troughs.collectors.loops == ("L01",) * 4
    assert troughs.field.ids[36:38] == ("L01-4-01", "L01-4-02")
    expected = [(17.2, 10 + PITCH * (number + 0.5), 3.3) for number in range(12)]
    assert troughs.field.pivots[36:] == approx(np.array(expected), abs=0.002)
    assert troughs.field.object_to_site[:, :, 1] == approx(np.tile([0, 1, 0], (48, 1)), abs=1e-5)
    assert not checks


@pytest.mark.parametrize(("drawn", "expected"), [(90, 90), (270, 90), (200, 20), (135, None)])
def test_all_axes_of_a_plant_point_one_way(tmp_path, drawn, expected):
    rows = []
    for number, wobble in enumerate((-0.2, 0.3, 180.2, 179.7)):
        bearing = np.radians(drawn + wobble)
        start = np.array([200.0 * number, 200.0 * number])
        end = start + 148.8 * np.array([np.sin(bearing), np.cos(bearing)])
        rows.append(",".join(map(str, [f"S{number}", *start, *end])))
    troughs, _ = read(
        tmp_path, table(tmp_path, "name,x_start,y_start,x_end,y_end", *rows), **ON_THE_GROUND
    )
    azimuths = np.degrees(module_angles(troughs.field.object_to_site)[0])
    assert azimuths == approx(np.full(48, expected or azimuths[0]), abs=0.6)


def test_a_given_pitch_and_drive_gap_place_the_modules_about_the_lines_middle(tmp_path):
    keys = {"module_pitch_m": 12.3, "drive_gap_m": 0.8}
    troughs, _ = read(tmp_path, loop_in("kml", tmp_path), **ON_THE_GROUND, **keys)
    assert troughs.field.pivots[[0, 5, 6], 1] == approx(
        [84.4 - 68.05, 84.4 - 6.55, 84.4 + 6.55], abs=0.002
    )


def test_heights_count_from_what_the_drawing_says(tmp_path):
    def up(layout, **keys):
        troughs, checks = read(tmp_path, layout, modules_per_collector=12, tracking=True, **keys)
        return troughs.field.pivots[:, 2].mean(), list(checks)

    def at(height):
        return [(0, -74.4, height), (0, 74.4, height)]

    def kml(height, mode):
        return write_kml(
            tmp_path / "a.kml",
            placemark("A", at(height), settings=f"<altitudeMode>{mode}</altitudeMode>"),
        )

    on_the_axis = (approx(3.3, abs=0.002), [])
    assert up(kml(700, "clampToGround"), axis_height_m=3.3) == on_the_axis
    assert up(kml(3.3, "relativeToGround")) == on_the_axis
    assert (
        up(kml(499.3, "absolute"), tables=[{"file": "a.kml", "geoid_height_m": 50.0}])
        == on_the_axis
    )
    assert (
        up(write_shapefile(tmp_path / "a.shp", {"A": at(549.3)}, shapefile.POLYLINEZ))
        == on_the_axis
    )
    assert (
        up(
            write_geojson(tmp_path / "a.json", [feature("LineString", at(546), id="A")]),
            axis_height_m=3.3,
        )
        == on_the_axis
    )
    assert up(kml(3.3, "relativeToGround"), axis_height_m=3.3)[1] == ["layout-heights"]
    with pytest.raises(InputError, match=r"above sea level.*geoid_height_m"):
        up(kml(499.3, "absolute"))
    with pytest.raises(InputError, match="axis_height_m"):
        up(kml(0, "clampToGround"))

    (tmp_path / "ground.csv").write_text("east_m,north_m,up_m\n-500,-500,7\n500,-500,7\n0,500,7\n")
    on_a_terrace = {"terrain": "ground.csv", "home_m": [-35, -10, 7]}
    assert up(kml(0, "clampToGround"), axis_height_m=3.3, flight=on_a_terrace)[0] == approx(10.3)


def test_loops_come_from_folders_or_attributes_and_other_features_are_named(tmp_path):
    lines = list(LOOP.values())
    folders = [
        "<Folder><name>Loop"
        f" {loop}</name>{placemark(1, lines[first])}{placemark(2, lines[first + 1])}</Folder>"
        for loop, first in ((7, 0), (8, 2))
    ]
    gate = placemark("Gate", [(-50, 0)], "Point")
    troughs, checks = read(
        tmp_path, write_kml(tmp_path / "a.kml", "".join(folders) + gate), **ON_THE_GROUND
    )
    assert troughs.collectors.names == ("Loop 7-1", "Loop 7-2", "Loop 8-1", "Loop 8-2")
    assert "'Gate' (Point)" in checks["drawing-features-unused"].message

    features = [
        feature("LineString", ends, Name="Polyline", Tag=f"S{n}", LOOP=7.0)
        for n, ends in enumerate(lines)
    ]
    collectors = read(tmp_path, write_geojson(tmp_path / "a.json", features), **ON_THE_GROUND)[
        0
    ].collectors
    assert (collectors.names, collectors.loops) == (("S0", "S1", "S2", "S3"), ("7",) * 4)


@pytest.mark.parametrize(
    ("name", "corners", "message"),
    [
        ("Road", [(-20, 0), (-20, 400)], "Road is 400.0 m long, which does not fit 12 modules"),
        ("Pipe", [(-20, 0), (-20, 100), (-60, 100)], "'Pipe' bends by"),
        ("L01-1", [(-20, 10), (-20, 158.8)], "more than one line is called L01-1"),
        ("", [(-20, 10), (-20, 158.8)], "number 5 has no name"),
        ("Copy", LOOP["L01-1"], "each object once"),
    ],
)
def test_a_line_that_is_no_collector_is_refused_by_name(tmp_path, name, corners, message):
    body = "".join(placemark(*line) for line in [*LOOP.items(), (name, corners)])
    with pytest.raises(InputError, match=message):
        read(tmp_path, write_kml(tmp_path / "a.kml", body), **ON_THE_GROUND)


def test_the_lines_lengths_give_the_number_of_modules_and_an_odd_one_is_doubted(tmp_path):
    lines = LOOP | {"L02-1": [(-20, 0), (-20, 99.2)], "L02-2": [(-40, 0), (-40, 151.8)]}
    layout = write_kml(tmp_path / "a.kml", "".join(placemark(*line) for line in lines.items()))
    troughs, checks = read(tmp_path, layout, axis_height_m=3.3, tracking=True)
    assert sizes(troughs) == [12, 12, 12, 12, 8, 12]
    assert "L02-2 is 3.0 m longer" in checks["collector-lengths"].message


def test_a_table_of_collectors_is_not_taken_for_modules_in_silence(tmp_path):
    rows = [f"{name},{ends[0][0]},{np.mean(ends, 0)[1]},3.3,0,90" for name, ends in LOOP.items()]
    _, checks = read(
        tmp_path, table(tmp_path, "id,east_m,north_m,up_m,azimuth,elevation_deg", *rows)
    )
    assert checks["module-spacing"].outcome == "doubt"
    assert "whole collectors" in checks["module-spacing"].message


@pytest.mark.parametrize(("panels", "is_doubted"), [(5, True), (6, True), (7, False), (8, True)])
def test_the_layouts_spacing_counts_the_panels(tmp_path, panels, is_doubted):
    _, checks = read(tmp_path, row_of_modules(tmp_path, {}, 2), panels_along=panels)
    assert ("module-length" in checks) == is_doubted


def test_rows_closer_than_the_aperture_are_doubted(tmp_path):
    _, checks = read(tmp_path, field={"rows": 2, "modules_per_row": 2, "row_spacing_m": 5.2})
    assert checks["row-spacing"].value == approx(5.2)


def test_a_drawing_tells_where_its_site_is(tmp_path):
    longitude, latitude = degrees([(8.6, 159.9)])[0]
    assert middle_of_drawing(loop_in("shapefile", tmp_path)) == approx(
        (latitude, longitude), abs=2e-6
    )
