"""A first campaign from nothing but a layout."""

import numpy as np
import pytest
from pyproj import Transformer

import skymetrology
from skymetrology import InputError
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.new_campaign import NewCampaign, camera_keys, led_keys, origin_of

SITE = {
    "latitude_deg": 37.0946,
    "longitude_deg": -2.3566,
    "height_m": 548.0,
    "timezone": "Europe/Madrid",
}
EAST, NORTH = Transformer.from_crs(4326, 25830).transform(37.0946, -2.3566)
HELIOSTAT = {
    "layout": "field.csv",
    "facet_width_m": 2.0,
    "facet_height_m": 2.0,
    "focal_length_m": float("inf"),
}
TABLES = {
    "degrees": (
        "id,lat,lon,height\nA,37.0945,-2.3566,548\nB,37.0946,-2.3566,548\nC,37.0947,-2.3566,548\n"
    ),
    "projected": (
        "id,easting,northing,height\n"
        + "".join(f"H{n},{EAST + 9 * n},{NORTH},548\n" for n in (-1, 0, 1))
    ),
    "line ends": "collector,lat1,lon1,lat2,lon2\nA,37.0946,-2.3566,37.0959,-2.3566\n",
    "local": "id,east_m,north_m,up_m\nA,0,50,2\nB,9,50,2\n",
}


@pytest.mark.parametrize(
    ("kind", "crs", "expected"),
    [
        ("degrees", None, (37.0946, -2.3566, 548)),
        ("projected", "EPSG:25830", (37.0946, -2.3566, 548)),
        ("projected", None, None),
        ("line ends", None, (37.0946, -2.3566, None)),
        ("local", "EPSG:25830", None),
    ],
)
def test_the_site_comes_from_the_layout_where_that_tells_it(tmp_path, kind, crs, expected):
    (tmp_path / "field.csv").write_text(TABLES[kind])
    assert origin_of(tmp_path / "field.csv", crs) == expected


def test_a_surveyed_heliostat_field_gets_a_home_on_the_ground_and_a_plan(tmp_path):
    (tmp_path / "field.csv").write_text(TABLES["degrees"])
    answers = NewCampaign(
        "heliostat", SITE, HELIOSTAT, "px4", camera_keys(5472, 3648, 35), led_keys(0.3, 0.03)
    )
    answers.write(tmp_path)
    campaign = skymetrology.load_campaign(tmp_path)
    assert read_parked(campaign)[0].pivots[1] == pytest.approx(np.zeros(3), abs=0.01)
    assert campaign.flight.home_m[2] == -3
    assert skymetrology.plan(campaign).summary["heliostats"] == 3


@pytest.mark.parametrize("method", ["trough-shape", "soiling"])
def test_nothing_is_written_until_the_layout_can_be_read_and_nothing_is_replaced(tmp_path, method):
    (tmp_path / "lines.csv").write_text(TABLES["line ends"])
    trough = {
        "layout": "lines.csv",
        "preset": "EuroTrough",
        "tracking": True,
        "modules_per_collector": None,
    }
    with pytest.raises(InputError, match="axis_height_m"):
        NewCampaign(method, SITE, trough, "dji-mavic-3e", None, []).write(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["lines.csv"]

    trough |= {"axis_height_m": 3.3, "modules_per_collector": 12}
    NewCampaign(method, SITE, trough, "dji-mavic-3e", None, []).write(tmp_path)
    assert len(read_troughs(skymetrology.load_campaign(tmp_path)).field) == 12
    with pytest.raises(InputError, match=r"campaign\.toml"):
        NewCampaign(method, SITE | {"height_m": 550.0}, trough, "dji-mavic-3e", None, []).write(
            tmp_path
        )
