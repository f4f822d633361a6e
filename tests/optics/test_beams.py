"""The estimates of reflected sunlight, against closed forms and a plain ray trace."""

from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from sim.stand_ins import ray_trace as trace
from skymetrology.optics.beams import Beams, Optics, beam_strength
from skymetrology.optics.fans import Fans
from skymetrology.plant.trough import module_to_site

ZENITH = np.array([[0.0, 0, 1]])


def optics(focal_length):
    return Optics(2.0, 2.83, 1 / focal_length, 2.0, 1 / focal_length)


@pytest.mark.parametrize(
    ("focal_length", "along", "suns"),
    [
        (np.inf, 30, 1.0),
        (100, 50, 4.0),
        (100, 100, 16 / 0.93**2),
    ],  # the last: the mirror over the sun's image
)
def test_concentration_has_its_closed_forms(focal_length, along, suns):
    assert beam_strength(float(along), 1.0, 0.0, optics(focal_length)) == approx(suns, rel=1e-3)


@pytest.mark.parametrize(("point", "sun"), [((20, 0, 100), 1), ((0, 0, -50), 1), ((0, 0, 50), -1)])
def test_there_is_no_light_beside_or_behind_a_mirror(point, sun):
    assert (
        Beams(np.zeros((1, 3)), ZENITH, optics(100))
        .suns(np.array([point], float), sun * ZENITH)
        .item()
        == 0
    )


def test_parallel_beams_side_by_side_do_not_add_up_but_crossing_ones_do():
    origins = 6.0 * np.pad(np.mgrid[-3:4, -3:4].reshape(2, -1).T, ((0, 0), (0, 1)))
    above = np.array([[3.0, 3, 60]])
    assert Beams(origins, np.tile(ZENITH, (49, 1)), optics(np.inf)).suns(
        above, ZENITH
    ).item() == approx(1)
    normals = trace.unit(ZENITH + trace.unit(above - origins))
    assert Beams(origins, normals, optics(np.inf)).suns(above, ZENITH).item() == approx(
        49, rel=0.03
    )


@pytest.mark.parametrize(
    ("focal_length", "elevation"), [(30, 70), (60, 30), (150, 50), (500, 10), (np.inf, 40)]
)
def test_no_traced_place_over_a_stowed_field_is_brighter_than_either_estimate(
    focal_length, elevation
):
    random, sun = np.random.default_rng(0), trace.toward(100.0, elevation)
    design = SimpleNamespace(
        facet_columns=1, facet_rows=1, facet_width_m=4.0, facet_height_m=4.0, facet_gap_m=0.0
    )
    design.focal_length_m, design.facet_focal_length_m, design.pivot_to_mirror_m = (
        focal_length,
        focal_length,
        0.0,
    )
    origins = 7.5 * np.pad(np.mgrid[-3:4, -3:4].reshape(2, -1).T, ((0, 0), (0, 1)))
    points = (
        random.uniform(10, 250, (500, 1)) * sun * (-1, -1, 1)
        + random.normal(0, np.linspace(0, 4, 500), (3, 500)).T
    )
    frames = trace.heliostat_frames(np.full(49, 180.0), np.full(49, 90.0), random)
    traced = trace.traced_suns(
        points, origins, frames, trace.heliostat_surface(design, 12000, random), sun, random
    )
    beams = Beams(origins, np.tile(ZENITH, (49, 1)), optics(focal_length))
    for estimate in (
        beams.suns(points, sun[None], 1.0)[0],
        beams.roughly(points, sun[None], 1.0)[0],
    ):
        assert (
            traced <= 1.15 * estimate
        ).all()  # the trace's own noise is 4 %, at each of 500 points
        assert estimate.max() < 4 * traced.max()


@pytest.mark.parametrize(
    ("sun", "tracks"), [((0, 90), False), ((100, 50), False), ((200, 25), False), ((120, 30), True)]
)
def test_a_troughs_focal_line_and_fan_are_covered(sun, tracks):
    random, sun = np.random.default_rng(0), trace.toward(*map(float, sun))
    design = SimpleNamespace(
        panel_spans_m=[(0, 2.9)], panels_along=1, panel_length_m=12.0, panel_gap_m=0.0
    )
    design.focal_length_m, design.axis_to_vertex_m = 1.71, 0.0
    frames = trace.trough_frames(
        np.zeros(1), np.degrees([np.arctan2(sun[2], sun[0]) if tracks else np.pi / 2])
    )
    points = np.vstack(
        [1.71 * frames[0, 2], random.uniform((-25, -40, -10), (25, 40, 25), (1500, 3))]
    )
    traced = trace.traced_suns(
        points, np.zeros((1, 3)), frames, trace.trough_surface(design, 30000, random), sun, random
    )
    fans = Fans(
        np.zeros((1, 3)),
        module_to_site([0.0], np.pi / 2),
        np.array([[[-6.0, 6]]]),
        np.zeros(1),
        1.71,
        2.9,
        1.71,
    )
    estimate = fans.suns(points, sun[None], 0.0)[0]
    assert (traced <= estimate).all() and (traced <= fans.roughly(points, sun[None], 0.0)).all()
    assert (traced > 0).sum() > 50 and estimate[0] > 50 and (estimate == 0).mean() > 0.3
