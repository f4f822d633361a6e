import cv2
import numpy as np
import pytest
from pytest import approx

from skymetrology.optics.reflection import bisector
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import camera_to_site, heliostat_to_site, rotation, rotation_vector
from skymetrology.plant.heliostat import (
    best_focal_length,
    coverage,
    facet_grid,
    heliostat_mirror,
    reflex_points,
)
from skymetrology.plant.mirror import Field
from skymetrology.plant.ortho import ortho_image, ortho_pixels
from skymetrology.plant.site import Site

M3E = Camera(
    5280, 3956, 3713.29, 3713.29, 2647.0, 1969.3, (-0.1126, 0.0149, -0.0001, 0.0002, -0.0271)
)
CURVED = heliostat_mirror(facet_grid(2, 2, (1.0, 1.0)), (1.0, 1.0), 50.0, 50.0, 0.2)


def test_yaw_90_at_nadir_puts_east_at_the_top():
    right, down, forward = camera_to_site(np.pi / 2, -np.pi / 2).T
    assert np.array([right, -down, forward]) == approx(
        np.array([[0, -1, 0], [1, 0, 0], [0, 0, -1]])
    )


def test_roll_180_at_nadir_is_the_opposite_yaw():
    assert camera_to_site(-np.pi / 2, -np.pi / 2, np.pi) == approx(
        camera_to_site(np.pi / 2, -np.pi / 2)
    )


def test_positive_roll_lowers_the_right_side():
    assert camera_to_site(0, 0, 0.1)[2, 0] == approx(-np.sin(0.1))


def test_a_heliostat_that_faces_south_has_x_east_and_y_up():
    assert approx(np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])) == heliostat_to_site(np.pi, 0).T


def test_rotation_agrees_with_opencv():
    vector = np.array([0.3, -1.2, 0.5])
    assert rotation(vector) == approx(cv2.Rodrigues(vector)[0])
    assert rotation_vector(rotation(vector)) == approx(vector)


def test_projection_agrees_with_opencv_and_inverts_up_to_the_corners():
    pixels = np.array([[0.0, 0], [5279, 3955], [2647, 1969.3], [100, 3000]])
    rays = M3E.rays(pixels)
    matrix = np.array([[M3E.fx, 0, M3E.cx], [0, M3E.fy, M3E.cy], [0, 0, 1]])
    theirs = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, np.array(M3E.distortion))[0][
        :, 0
    ]
    assert M3E.project(rays) == approx(theirs, abs=1e-6)
    assert theirs == approx(pixels, abs=0.01)


def test_points_behind_or_far_beside_the_camera_have_no_pixel():
    assert np.isnan(M3E.project(np.array([[0, 0, -1.0], [1.75, 0, 1]]))).all()


def test_a_degree_of_latitude_has_its_known_length():
    assert Site(45, 7, 0).from_geodetic(np.array([45.001, 7, 0]))[1] == approx(111.132, abs=1e-3)


def test_facets_count_from_the_bottom_left():
    assert facet_grid(3, 2, (1, 1))[[0, 1, 3]].tolist() == [[-1, -0.5], [0, -0.5], [-1, 0.5]]


def test_the_predicted_reflex_obeys_the_law_of_reflection():
    camera, led, facet = np.array([0.1, 0.2, 60]), np.array([0.4, 0.2, 60]), np.array(3)
    xy = reflex_points(CURVED, (camera + led) / 2, facet)
    assert bisector(CURVED.surface(xy, facet), camera, led) == approx(
        CURVED.normals(xy, facet), abs=2e-6
    )


def test_best_focal_length_follows_an_added_curvature_despite_holes():
    grid = CURVED.grid(0.1)
    errors = grid.points[..., :2] * (1 / 80 - 1 / 100) + 0.002
    errors[:7, :12] = np.nan
    assert best_focal_length(CURVED, grid, errors) == approx(40)
    assert np.isnan(best_focal_length(CURVED, grid, errors * np.nan))


@pytest.mark.parametrize(
    ("empty", "grade"),
    [
        ([0, 24], "good"),
        ([0, 2, 4], "acceptable"),
        ([0, 1, 5, 6], "insufficient"),
        (range(0, 25, 2), "insufficient"),
    ],
)
def test_coverage_grade(empty, grade):
    cells = np.delete(facet_grid(5, 5, (0.4, 0.4)), list(empty), axis=0)
    assert coverage(CURVED, cells) == (approx(len(cells) / 25), grade)
    assert coverage(CURVED, cells, samples_per_cell=2) == (0, "insufficient")


def test_an_ortho_image_has_x_along_its_columns_and_nan_outside_the_photo():
    field = Field(("a",), CURVED, np.zeros((1, 3)), heliostat_to_site([np.pi], [0.0]))
    view = View(
        Camera(60, 200, 500, 500, 19.5, 99.5), np.array([0, -10.2, 0]), camera_to_site(0, 0)
    )
    ramp = np.tile(np.arange(60, dtype=np.float32), (200, 1))
    grid = CURVED.grid(0.25)
    ortho = ortho_image(ramp, ortho_pixels(view, field, 0, grid))
    assert ortho[4, 2:7] == approx(19.5 + 50 * grid.x[2:7], abs=0.05)
    assert np.isnan(ortho[:, [0, 7]]).all()
