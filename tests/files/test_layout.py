import numpy as np
import pymap3d
import pytest
from pyproj import Geod, Proj
from pytest import approx

from skymetrology import InputError
from skymetrology.files.layout import read_layout
from skymetrology.files.sections.common import SiteSection
from skymetrology.files.tables import Column

PIVOTS = np.array([(-400.0, 300.0, 2.0), (-390.0, 300.0, 2.5), (500.0, -800.0, 9.0)])


def read(folder, header, columns, site):
    path = folder / "layout.csv"
    np.savetxt(path, np.column_stack(columns), "%.10f", ",", header=header, comments="")
    return read_layout(path, [Column("axis_azimuth_deg", required=False)], site, 1.0)[1:]


def site_and_places(latitude, longitude, crs=None):
    site = SiteSection(latitude_deg=latitude, longitude_deg=longitude, height_m=500, crs=crs)
    return site, pymap3d.enu2geodetic(*PIVOTS.T, latitude, longitude, 500)


@pytest.mark.parametrize("origin", [(37.1, -2.4), (-16.8, 179.999), (-31.0, 136.8)])
def test_latitudes_and_longitudes_give_the_sites_metres(tmp_path, origin):
    site, places = site_and_places(*origin)
    assert read(tmp_path, "lat,lon,height_m", places, site)[0] == approx(PIVOTS, abs=1e-3)


@pytest.mark.parametrize(
    ("origin", "crs"), [((37.1, -5.5), "EPSG:25830"), ((-31.0, 137.6), "EPSG:32753"), ((34.96, -106.5), "EPSG:2258")]
)
def test_a_row_along_grid_north_is_turned_to_true_north(tmp_path, origin, crs):
    """The last system is in feet."""
    site, (latitude, longitude, height) = site_and_places(*origin, crs)
    projection = Proj(crs)
    x, y = projection(longitude, latitude)
    pivots, table = read(tmp_path, "x,y,z,axis_azimuth_deg", (x, y, height, np.zeros(3)), site)
    assert pivots == approx(PIVOTS, abs=1e-3)
    bearing = Geod(ellps="WGS84").inv(longitude, latitude, *projection(x, y + 10, inverse=True))[0]
    assert np.abs(bearing).min() > 0.1
    assert table["axis_azimuth_deg"] == approx(bearing, abs=0.005)  # the meridians converge by this much in 500 m


def test_swapped_coordinates_and_a_missing_system_are_named(tmp_path):
    site, (latitude, longitude, height) = site_and_places(37.1, -2.4)
    with pytest.raises(InputError, match="latitude and longitude are swapped"):
        read(tmp_path, "lon,lat,height_m", (latitude, longitude, height), site)
    with pytest.raises(InputError, match=r"set \[site\] crs"):
        read(tmp_path, "x,y,z", (*Proj("EPSG:25830")(longitude, latitude), height), site)
