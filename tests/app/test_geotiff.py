"""GeoTIFFs that give their coordinate system by its parts."""

import pytest
from pyproj import Transformer
from pytest import approx

from skymetrology.app.geotiff import USER_DEFINED, system_of

BY_PARTS = {
    "GTModelTypeGeoKey": 1,
    "ProjectedCSTypeGeoKey": USER_DEFINED,
    "GeographicTypeGeoKey": 4326,
}
ZONE_30 = {
    "ProjNatOriginLongGeoKey": -3.0,
    "ProjFalseEastingGeoKey": 5e5,
    "ProjScaleAtNatOriginGeoKey": 0.9996,
}


@pytest.mark.parametrize(
    ("keys", "metres_per_unit"),
    [
        ({"ProjectionGeoKey": 16030}, 1.0),
        (
            {
                "ProjectionGeoKey": 16030,
                "GeographicTypeGeoKey": USER_DEFINED,
                "GeogGeodeticDatumGeoKey": 6326,
            },
            1.0,
        ),
        ({"ProjectionGeoKey": 16030, "ProjLinearUnitsGeoKey": 9002}, 0.3048),
        ({"ProjectionGeoKey": USER_DEFINED, "ProjCoordTransGeoKey": 1, **ZONE_30}, 1.0),
    ],
)
def test_a_datum_and_a_projection_make_the_same_system_as_their_code(keys, metres_per_unit):
    system, factor = system_of(BY_PARTS | keys)
    written = 557150 / metres_per_unit, 4105590 / metres_per_unit
    to_zone_30 = Transformer.from_crs(system, 32630, always_xy=True)
    assert to_zone_30.transform(factor * written[0], factor * written[1]) == approx(
        (557150, 4105590), abs=1e-3
    )


def test_a_projection_that_is_not_given_is_not_taken_for_degrees():
    with pytest.raises(ValueError, match="projection has no code"):
        system_of(BY_PARTS)
