"""What the planner does quickly, against the plain way of doing it."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from sim.rehearsal import varied
from sim.studies.safety_sites import random_campaign
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.terrain import Terrain
from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import length, unit
from skymetrology.optics.beams import DIRECTION_MARGIN, POSITION_MARGIN, Beams, Optics
from skymetrology.optics.reflection import angle_between
from skymetrology.optics.sun import interpolated_sun_direction, sun_direction
from skymetrology.planner.heliostat.groups import Grouping
from skymetrology.planner.heliostat.meeting import Sight
from skymetrology.planner.heliostat.prediction import predicted_reflexes
from skymetrology.planner.safety import airspace
from skymetrology.planner.safety.light import Light, Source
from skymetrology.planner.safety.patches import COARSE_SIZES, FINEST, centres_of, of_legs, split
from skymetrology.planner.sorties.schedule import empty_schedule
from skymetrology.plant.frames import camera_to_site, direction
from skymetrology.plant.heliostat import reflex_points


@pytest.mark.parametrize(
    ("focal_length", "facet_focal_length"), [(150, 150), (15, 15), (70, np.inf), (np.inf, np.inf)]
)
def test_the_beam_check_misses_nothing_that_trying_every_beam_finds(
    focal_length, facet_focal_length
):
    random, optics = (
        np.random.default_rng(0),
        Optics(3.0, 4.3, 1 / focal_length, 0.6, 1 / facet_focal_length),
    )
    origins = random.uniform((-90, -90, 0), (90, 90, 5), (100, 3))
    normals, suns = (
        unit((0, 60, 190) - origins),
        unit(random.uniform((-1, -1, 0), (1, 1, 1), (4, 3))),
    )
    points = random.uniform((-250, -250, -5), (250, 250, 150), (2000, 3))
    expected = sum(Beams(origins[[n]], normals[[n]], optics).suns(points, suns) for n in range(100))
    assert Beams(origins, normals, optics, meet=True).suns(points, suns) == approx(expected)
    assert (expected > 0).sum() > 100


@pytest.mark.parametrize("seed", [14, 15, 18, 32, 33])
def test_the_search_from_coarse_to_fine_finds_what_dense_points_find(tmp_path, seed):
    random, light = (
        np.random.default_rng(0),
        empty_schedule(random_campaign(seed, tmp_path)[1]).airspace.light,
    )
    light, legs = (
        replace(light, limit=0.9),
        random.uniform((-90, -90, 5), (90, 90, 60), (150, 2, 3)),
    )
    found = light.hot_places(np.concatenate([of_legs(leg) for leg in legs]), np.arange(len(legs)))
    hot = {
        n
        for n, leg in enumerate(legs)
        if light.suns(airspace.points_along(leg), 0.0).max() > light.limit
    }
    assert hot and hot <= found.keys() and len(found) < len(legs)


def random_light(seed):
    """The mirrors lie flat, dense or sparse and on a slope, under a low or a high sun.

    One group of them is commanded.
    """
    random = np.random.default_rng(seed)
    power = random.choice([0.0, 1 / 60, 1 / 150, 1 / 500])
    powers = power * random.uniform(0.7, 1.3, 400) if seed % 5 == 4 else power
    optics = Optics(3.0, 4.3, powers, 0.6, power * random.integers(2))
    grid = np.stack(np.meshgrid(np.arange(20), np.arange(20)), -1).reshape(-1, 2) - 9.5
    places = (grid + random.uniform(-0.1, 0.1, grid.shape) * (seed % 2)) * random.uniform(10, 25)
    origins = np.column_stack([places, places @ random.uniform(-0.03, 0.03, 2)])
    stowed = Beams(origins, np.tile((0.0, 0.0, 1.0), (400, 1)), optics)
    members = origins[random.choice(400, 40, replace=False)]
    group = Beams(
        members, unit((0, 60, 190) - members), optics.widest._replace(power=power), meet=True
    )
    elevation, azimuth = (
        np.radians(random.choice([1.0, 6.0, 20.0, 45.0, 88.0])),
        random.uniform(0, 2 * np.pi),
    )
    suns = direction(azimuth + 0.02 * np.arange(3), elevation + 0.015 * np.arange(-1, 2))
    return Light(3.0, (Source(stowed, "stowed", ""),), (group,), suns), random


@pytest.mark.parametrize("seed", range(20))
def test_the_compiled_search_decides_as_trying_every_finest_piece_does(seed):
    light, random = random_light(seed)
    starts = random.uniform((-200, -200, 5), (200, 200, 120), (60, 1, 1, 3))
    patches = starts + random.uniform(-1, 1, (60, 2, 2, 3)) * (14, 14, 4)
    patches[::2, :, 1] = patches[::2, :, 0]  # these are legs
    pieces, owners = patches, np.arange(len(patches))
    for size in (*COARSE_SIZES, FINEST):
        pieces, parents = split(pieces, size)
        owners = owners[parents]
    centres, stowed = centres_of(pieces), light.standing[0].mirrors
    of_stowed = np.minimum(
        stowed.suns(centres, light.sun, FINEST), stowed.roughly(centres, light.sun, FINEST)
    )
    suns = (light.groups[0].suns(centres, light.sun, FINEST) + of_stowed).max(0)
    for share in (0.3, 0.9):  # limits that some of the lit places keep, and some do not
        limited = replace(light, limit=1.0001 * float(np.quantile(suns[suns > 0], share)))
        is_hot = suns > limited.limit
        found = limited.hot_places(patches, np.arange(len(patches)))
        assert found.keys() == set(owners[is_hot].tolist())
        assert found.keys() >= limited.plainly_hot_places(patches, np.arange(len(patches))).keys()
        assert np.array_equal(limited.are_clear(centres), ~is_hot)
    assert suns.max() > 0


def test_no_ray_that_comes_near_an_obstacle_is_passed_over():
    random, tower = (
        np.random.default_rng(0),
        ObstacleSection(name="t", centre_m=(9, 5), radius_m=8.0, height_m=200.0),
    )
    origins, directions = (
        random.uniform(-400, 400, (3000, 3)) * (1, 1, 0),
        unit(random.normal(size=(3000, 3))),
    )
    origins[0], directions[0] = (9, 14, 0), (0, 0, 1)
    ranges = np.arange(0, airspace.BEAM_RANGE, 2.0)
    paths = origins[:, None] + ranges[:, None] * directions[:, None]
    expected = paths[
        airspace.obstacle_distance(tower, paths) < POSITION_MARGIN + ranges * DIRECTION_MARGIN
    ]
    assert len(expected) > 500 and np.array_equal(
        airspace._on_obstacle(tower, origins, directions), expected
    )


def test_rays_end_where_they_first_meet_the_terrain(tmp_path):
    campaign = varied("heliostat", tmp_path)
    ridge = [
        (east, north, 30.0 * (east == 200))
        for east in (-700, 100, 200, 300, 700)
        for north in (-700, 700)
    ]
    flat = empty_schedule(campaign).airspace
    directions = np.array([(1.0, 0, 0), (-1, 0, 0), (0, 0.6, -0.8), (0.8, 0, 0.6)])
    spots = replace(flat, terrain=Terrain(np.array(ridge)))._on_ground(
        np.tile((0.0, 0, 10), (4, 1)), directions
    )
    assert spots == approx(np.array([(133.3, 0, 10), (0, 7.5, 0)]), abs=2)


def test_a_route_is_sampled_at_its_corners_and_every_half_metre():
    route = np.array([(0, 0, 0), (0, 0, 10.2), (0, 0, 10.2), (0.1, 0, 10.2), (700, 3, 90)])
    points = airspace.points_along(route)
    assert (
        length(np.diff(points, axis=0)).max() <= 0.5
        and length(points[:, None] - route).min(0).max() == 0
    )
    assert length(np.diff(points, axis=0)).sum() == approx(length(np.diff(route, axis=0)).sum())


@pytest.mark.parametrize("place", [(37.1, -2.4, 546.0), (-31.2, 136.8, 165.0)])
def test_the_interpolated_sun_is_the_computed_one(place):
    times = [datetime(2027, 3, 15, tzinfo=UTC) + timedelta(seconds=97.3 * n) for n in range(1000)]
    exact = sun_direction(times, *place)
    error = angle_between(
        interpolated_sun_direction(np.array([time.timestamp() for time in times]), *place), exact
    )
    assert error[exact[:, 2] > 0].max() < 1e-5 and error.max() < 0.011


def test_the_predicted_reflexes_and_grades_are_those_of_the_plants_formulas(tmp_path):
    campaign = varied("heliostat", tmp_path, {"heliostat.facet_focal_length_m": 200.0})
    field = read_heliostats(campaign, oriented=False)
    rules = Grouping(
        campaign,
        field,
        Sight(field.mirror, campaign.heliostat, campaign.camera.build(), campaign.leds),
    )
    group, led, facet = (
        rules.schedule(empty_schedule(campaign), np.arange(len(field)))[0][0],
        np.array([0.3, 0, 0]),
        np.arange(4),
    )
    between = np.array(
        [shot.position + camera_to_site(shot.yaw, shot.pitch) @ led / 2 for shot in group.shots]
    )
    for index, found in enumerate(predicted_reflexes(group, led[None], edge_margin=0.05)):
        xy = reflex_points(field.mirror, group.field.to_object(index, between)[:, None], facet)
        assert len(found) > 10 and found == approx(xy[field.mirror.inset(xy, facet) > 0.05])
