"""What the planner does quickly, against the plain way of doing it."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx
from rehearsal import varied

from skymetrology.files.airspace import Terrain
from skymetrology.files.heliostats import read_heliostats
from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import length, unit
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Beams
from skymetrology.optics.reflection import angle_between
from skymetrology.optics.sun import SUN_HALF_ANGLE, interpolated_sun_direction, sun_direction
from skymetrology.planner import airspace
from skymetrology.planner.heliostat.groups import Grouping
from skymetrology.planner.heliostat.meeting import Sight
from skymetrology.planner.heliostat.prediction import graded, predicted_reflexes
from skymetrology.planner.schedule import empty_schedule
from skymetrology.plant.frames import camera_to_site
from skymetrology.plant.heliostat import coverage, reflex_points


def every_beam_at_every_point(beams, points):
    total = np.zeros((len(beams.sun), len(points)))
    for moment, sun in enumerate(beams.sun):
        for origin, normal in zip(beams.origins, beams.normals, strict=True):
            if (cosine := sun @ normal) <= 0 or sun[2] <= -0.01:
                continue
            direction = 2 * cosine * normal - sun
            along, beside = (points - origin) @ direction, length(np.cross(points - origin, direction))
            disc = along * SUN_HALF_ANGLE
            least = np.maximum(disc, beams.facet_half_size * abs(1 - along / beams.facet_focal_length))
            tangential = np.max([beams.half_size * abs(cosine - along / beams.focal_length), least * cosine, disc], 0)
            sagittal = np.maximum(beams.half_size * abs(1 - along * cosine / beams.focal_length), least)
            inside = beside < np.hypot(tangential, sagittal) + least + POSITION_MARGIN + along * DIRECTION_MARGIN
            total[moment] += (inside & (along > 0)) * beams.area * cosine / (4 * tangential * sagittal)
    return total


@pytest.mark.parametrize(("focal_length", "facet_focal_length"), [(150, 150), (15, 15), (70, np.inf), (np.inf, np.inf)])
def test_the_beam_check_misses_nothing_that_trying_every_beam_finds(focal_length, facet_focal_length):
    random = np.random.default_rng(0)
    origins = random.uniform((-50, -50, 0), (50, 50, 5), (20, 3))
    suns = unit(random.uniform((-1, -1, -0.2), (1, 1, 1), (8, 3)))
    beams = Beams(origins, unit((0, 60, 90) - origins), suns, 37.0, 3.0, focal_length, 0.6, facet_focal_length)
    corners = random.uniform((-150, -150, -5), (150, 150, 150), (2000, 3))
    for points in (airspace.points_along(corners[:40]), corners, corners[:1]):  # a route, and points in no order
        expected = every_beam_at_every_point(beams, points)
        np.testing.assert_allclose(beams.suns(points), expected, rtol=1e-6)
        assert len(points) == 1 or (expected > 0).sum() > 200


def test_no_ray_that_comes_near_an_obstacle_is_passed_over():
    random, tower = np.random.default_rng(0), ObstacleSection(name="t", centre_m=(9, 5), radius_m=8.0, height_m=200.0)
    origins, directions = random.uniform(-400, 400, (3000, 3)) * (1, 1, 0), unit(random.normal(size=(3000, 3)))
    origins[0], directions[0] = (9, 14, 0), (0, 0, 1)
    ranges = np.arange(0, airspace.BEAM_RANGE, 2.0)
    paths = origins[:, None] + ranges[:, None] * directions[:, None]
    expected = paths[airspace.obstacle_distance(tower, paths) < POSITION_MARGIN + ranges * DIRECTION_MARGIN]
    assert len(expected) > 500 and np.array_equal(airspace._on_obstacle(tower, origins, directions), expected)


def test_rays_end_where_they_first_meet_the_terrain(tmp_path):
    campaign = varied("heliostat", tmp_path)
    ridge = [(east, north, 30.0 * (east == 200)) for east in (-700, 100, 200, 300, 700) for north in (-700, 700)]
    flat = empty_schedule(campaign, read_heliostats(campaign, oriented=False)).airspace
    directions = np.array([(1.0, 0, 0), (-1, 0, 0), (0, 0.6, -0.8), (0.8, 0, 0.6)])
    spots = replace(flat, terrain=Terrain(np.array(ridge)))._on_ground(np.tile((0.0, 0, 10), (4, 1)), directions)
    assert spots == approx(np.array([(133.3, 0, 10), (0, 7.5, 0)]), abs=2)


def test_a_route_is_sampled_at_its_corners_and_every_half_metre():
    route = np.array([(0, 0, 0), (0, 0, 10.2), (0, 0, 10.2), (0.1, 0, 10.2), (700, 3, 90)])
    points = airspace.points_along(route)
    assert length(np.diff(points, axis=0)).max() <= 0.5 and length(points[:, None] - route).min(0).max() == 0
    assert length(np.diff(points, axis=0)).sum() == approx(length(np.diff(route, axis=0)).sum())


@pytest.mark.parametrize("place", [(37.1, -2.4, 546.0), (-31.2, 136.8, 165.0)])
def test_the_interpolated_sun_is_the_computed_one(place):
    times = [datetime(2027, 3, 15, tzinfo=UTC) + timedelta(seconds=97.3 * n) for n in range(1000)]
    exact = sun_direction(times, *place)
    error = angle_between(interpolated_sun_direction(times, *place), exact)
    assert error[exact[:, 2] > 0].max() < 1e-5 and error.max() < 0.011


def test_the_predicted_reflexes_and_grades_are_those_of_the_plants_formulas(tmp_path):
    campaign = varied("heliostat", tmp_path, {"heliostat.facet_focal_length_m": 200.0})
    field = read_heliostats(campaign, oriented=False)
    rules = Grouping(field, Sight(field.mirror, campaign.heliostat, campaign.camera.build(), campaign.leds))
    group, led, facet = (
        rules.schedule(empty_schedule(campaign, field), np.arange(len(field)))[0][0],
        np.array([0.3, 0, 0]),
        np.arange(4),
    )
    between = np.array([shot.position + camera_to_site(shot.yaw, shot.pitch) @ led / 2 for shot in group.shots])
    for index, found in enumerate(predicted_reflexes(group, led[None], edge_margin=0.05)):
        xy = reflex_points(field.mirror, group.field.to_object(index, between)[:, None], facet)
        assert len(found) > 10 and found == approx(xy[field.mirror.inset(xy, facet) > 0.05])
        for some, least in ((found, 1), (found, 3), (found[::4], 1), (found[:0], 1)):
            assert graded(field.mirror, some, least) == coverage(field.mirror, some, least)
