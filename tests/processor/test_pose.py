import cv2
import numpy as np
import pytest
from pytest import approx

from skymetrology.files.photos.images import SRGB_TO_LINEAR
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.plant.projection import NOWHERE, pixel_of, projection
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pose.edges import EdgeScale, measure_edges
from skymetrology.processor.pose.partition import BLOCK_OBJECTS, BLOCK_PHOTOS, partition
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey

CAMERA = Camera(2000, 1500, 1800, 1810, 990, 760, (-0.1, 0.02, 3e-4, -2e-4, -0.01))


def picture_of_edge(place, gap=0.0, blur_px=0.7, noise=0.0, rows=20):
    """Return an 8-bit picture of an upright step, or of a dark gap that is ``gap`` pixels wide."""
    dark = np.clip(np.arange(40) + 0.5 - (place - gap / 2), 0, 1)
    if gap:
        dark -= np.clip(np.arange(40) + 0.5 - (place + gap / 2), 0, 1)
    linear = cv2.GaussianBlur(np.tile(0.5 - 0.4 * dark, (rows, 1)), (0, 0), blur_px)
    levels = np.interp(linear, SRGB_TO_LINEAR, np.arange(256))
    levels += np.random.default_rng(0).normal(0, noise, levels.shape)
    return np.dstack([levels.round().astype(np.uint8)] * 3)


def measured_places(image, scale, gap=0.0):
    """Return the places and sigmas that are found from column 20, in every fifth row."""
    rows = np.arange(2, len(image) - 2, 5)
    pixels = np.column_stack([np.full(len(rows), 20.0), rows])
    normals = np.tile([1.0, 0.0], (len(rows), 1))
    gap_px = np.full(len(rows), gap)
    offsets, sigmas = measure_edges(image, scale, pixels, normals, gap_px=gap_px, reach=3)
    return 20 + offsets, sigmas


@pytest.mark.parametrize("gap", [0.0, 1.2])
@pytest.mark.parametrize("place", [20.0, 20.3, 21.75])
def test_edges_and_gaps_are_found_to_a_fraction_of_a_pixel(place, gap):
    places, sigmas = measured_places(picture_of_edge(place, gap), EdgeScale(), gap)
    assert places == approx(place, abs=0.05)
    assert sigmas.max() < 0.2


@pytest.mark.parametrize("gap", [0.0, 1.2])
def test_the_plateaus_follow_the_blur(gap):
    # A blurred gap is only a few levels deep. The noise lets their rounding average out.
    image = picture_of_edge(20.4, gap, blur_px=2.0, noise=0.5, rows=500)
    scale = EdgeScale.of(PictureQuality(blur_px=2.0))
    places, _ = measured_places(image, scale, gap)
    as_if_sharp, _ = measured_places(image, EdgeScale(), gap)
    assert places.mean() == approx(20.4, abs=0.05)
    assert abs(as_if_sharp.mean() - 20.4) > 0.05


def test_a_good_picture_and_one_without_edges_keep_the_usual_scale():
    assert EdgeScale.of(PictureQuality(noise=0.5, blur_px=0.6)) == EdgeScale()
    assert EdgeScale.of(PictureQuality(blur_px=np.nan)) == EdgeScale()


def test_photos_that_chain_across_a_field_fall_into_small_blocks():
    seen = [range(photo // 20, photo // 20 + 3) for photo in range(20_000)]
    tiles = list(partition(seen, np.column_stack([np.arange(1002), np.zeros(1002)])))
    assert sorted(index for tile in tiles for index in tile.objects) == list(range(1002))
    assert max(len(tile.photos) for tile in tiles) <= BLOCK_PHOTOS
    assert sum(len(tile.photos) for tile in tiles) < 2 * len(seen)
    for tile in tiles[1:50]:
        assert all(
            sum(index in seen[photo] for photo in tile.photos) == 60 for index in tile.objects
        )


def test_a_survey_falls_into_blocks_whose_size_does_not_grow_with_the_plant():
    rows, along = np.indices((78, 96)).reshape(2, -1)
    places = np.column_stack([17.2 * rows, 12.4 * along])
    cameras = [
        (east, 43.4 + 99.2 * number) for number in range(12) for east in np.arange(-8, 1340, 8.1)
    ]
    seen = [np.flatnonzero((np.abs(places - camera) < (46, 81)).all(1)) for camera in cameras]
    tiles = list(partition(seen, places))
    assert sorted(index for tile in tiles for index in tile.objects) == list(range(7488))
    assert max(len(tile.photos) for tile in tiles) <= BLOCK_PHOTOS and len(tiles) < 100
    assert max(len(tile.with_neighbours) for tile in tiles) <= BLOCK_OBJECTS


def test_a_group_whose_mirrors_all_need_the_same_photos_is_not_cut():
    (tile,) = partition([range(24)] * 300, np.indices((4, 6)).reshape(2, -1).T)
    assert len(tile.photos) == 300 and len(tile.objects) == 24


def test_the_index_finds_every_object_in_a_photo_and_few_others():
    random, mirror = (
        np.random.default_rng(0),
        heliostat_mirror(facet_grid(1, 1, (3, 3)), (3, 3), 60, np.inf, 0.2),
    )
    pivots = random.uniform((-500, -500, -8), (500, 500, 8), (10_000, 3))
    field = Field(
        tuple(map(str, range(10_000))), mirror, pivots, heliostat_to_site([np.pi] * 10_000, 0.9)
    )
    survey = Survey(field, StatedUncertainties())
    for pitch in np.radians(np.linspace(-90, 20, 45)):
        position = random.uniform((-400, -400, 0), (400, 400, 80))
        view = View(
            CAMERA, position, camera_to_site(random.uniform(0, 7), pitch, random.normal(0, 0.05))
        )
        near = survey.near(view)
        is_in_reach = np.linalg.norm((pivots - position)[:, :2], axis=1) < max(
            300, 10 * position[2]
        )
        is_shown = CAMERA.contains(view.project(field.origins), margin=-90)
        assert np.isin(np.flatnonzero(is_shown & is_in_reach), near).all()
        assert len(near) < 1000 or pitch > np.radians(-60)


def test_a_picture_of_the_horizon_costs_no_more_in_a_larger_field():
    mirror = heliostat_mirror(facet_grid(1, 1, (3, 3)), (3, 3), 60, np.inf, 0.2)
    view, counts = View(CAMERA, np.array([0.0, 0, 40]), camera_to_site(0.0, -0.2, 0.0)), []
    for side in (100, 300):
        pivots = np.pad(
            20.0 * (np.indices((side, side)).reshape(2, -1).T - side // 2), ((0, 0), (0, 1))
        )
        field = Field(
            tuple(map(str, range(side**2))),
            mirror,
            pivots,
            heliostat_to_site([np.pi] * side**2, 0.9),
        )
        counts.append(len(Survey(field, StatedUncertainties()).near(view)))
    assert counts[0] == counts[1] < 1500


def test_compiled_projection_agrees_with_opencv():
    mirror = heliostat_mirror(facet_grid(1, 1, (3, 3)), (3, 3), 60, np.inf, 0.2)
    field = Field(("a",), mirror, np.array([[1.0, 2, 3]]), heliostat_to_site([2.5], 0.9))
    view = View(CAMERA, np.array([3.0, -4, 9]), camera_to_site(-0.1, -0.7, 0.2))
    in_camera = (field.to_site(0, mirror.corners) - view.position) @ view.camera_to_site
    matrix = np.array([[CAMERA.fx, 0, CAMERA.cx], [0, CAMERA.fy, CAMERA.cy], [0, 0, 1]])
    expected = cv2.projectPoints(
        in_camera, np.zeros(3), np.zeros(3), matrix, np.array(CAMERA.distortion)
    )[0][:, 0]
    assert np.array(
        [pixel_of(projection(view, field, 0), *corner) for corner in mirror.corners]
    ) == approx(expected)
    assert pixel_of(projection(view, field, 0), 0.0, 0.0, 100.0) == (NOWHERE, NOWHERE)
