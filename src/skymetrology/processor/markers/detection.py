"""Finding coded markers and round targets in one photo, to a fraction of a pixel.

Both are first found roughly, and then fitted to their edges. How far the fits reach, and what
contrast a target needs, follows from the photo's blur and noise. An ellipse's *shape* is the 2 × 2
matrix that takes the unit circle to it.

A *coded marker* is a printed ArUco square, whose *dictionary* is the set of codes that it is from.
A *round target* is a plain dot. A *ray* is one corner or one target, as this photo shows it.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from skymetrology.files.points.markers import DICTIONARIES, dictionary_named
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import rotated
from skymetrology.processor.markers.network import UNMATCHED, Rays, marker_sides
from skymetrology.processor.picture_quality import PictureQuality

# In a sharp photo, a profile across an edge reaches at most this many pixels each way. That holds
# all of the blur, and grows with it. A profile has this many samples.
REACH_PX = 5.0
PROFILE_SAMPLES = 13
# Each fit starts from the one before, and so looks more evenly to both sides of the edges.
FITS = 3

# A coded marker must be this many pixels wide, or its cells blur into one another.
LEAST_SIDE_PX = 10.0
# On a marker's side, a profile reaches a third of the black border, which keeps it clear of the
# blur from the code's cells. But it always reaches this many pixels.
LEAST_SIDE_REACH_PX = 0.75
# One more fit comes first and reaches this many times as far, since the detector's corners may be a
# pixel or two off.
FIRST_WIDENING = 1.5
# A side may scatter about a straight line by this many pixels RMS, plus this share of its length.
# More means that something hides it.
STRAIGHTNESS_PX = 0.3
STRAIGHTNESS_SHARE = 0.002

# A round target's shortest radius must be this many pixels. Below that, any speck looks round.
LEAST_RADIUS_PX = 2.2
# Its radius may be up to about this share of the photo's longer side.
LARGEST_RADIUS = 0.03
# It must have this contrast, of 255 levels, all around, since texture has less. In a noisy photo it
# must also have this many sigmas of the noise: blobs are outlined at half the contrast, and noise
# seldom reaches four sigmas.
LEAST_CONTRAST = 30.0
CONTRAST_SIGMAS = 8.0
# A blob is worth fitting if its contour has this many pixels and encloses more than this area, if
# that area is within this share of its ellipse's, and if its axes have at least this ratio.
LEAST_CONTOUR_PX = 10
LEAST_AREA_PX = 8
AREA_TOLERANCE = 0.08
LEAST_AXIS_RATIO = 0.2
# A target's radius may scatter about an ellipse by this share RMS, plus this many pixels for noise.
# A square has a share of 0.1, and a target that is partly hidden has more.
ROUNDNESS = 0.015
ROUNDNESS_PX = 0.05
# The profiles across a target's rim reach these shares of its radius. The second is tried where the
# first fails, and serves a sticker with a narrow border. They always reach this many pixels.
RIM_REACHES = (0.6, 0.27)
LEAST_RIM_REACH_PX = 1.5
# One fit moves a point of the rim by at most this share of the radius, since it is linearised.
LARGEST_RIM_STEP = 0.3
# Within this many sides of a coded marker's centre, a blob is a lone cell of its code.
MARKER_CLEARANCE = 0.6

# Where a side is sampled, as shares of its length. Blur rounds the corners, so they are left out.
_ALONG_SIDE = np.linspace(0.12, 0.88, 16)[:, None]
# For each of those places, the weights of the side's start and end.
_END_WEIGHTS = np.hstack([1 - _ALONG_SIDE, _ALONG_SIDE])
# The directions in which a target's rim is sampled.
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_SPOKES = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def dictionary_votes(grey: Array) -> Array:
    """Return how many markers each of `DICTIONARIES` reads in an 8-bit grey photo."""
    detector = _detector(DICTIONARIES[0], grey)
    detector.setDictionaries([dictionary_named(name) for name in DICTIONARIES])
    _, _, _, dictionary_of_marker = detector.detectMarkersMultiDict(grey)
    return np.bincount(_numbers(dictionary_of_marker), minlength=len(DICTIONARIES))


def rays_in(grey: Array, photo: int, camera: Camera, dictionary: str) -> Rays:
    """Return the rays to the coded markers' corners, and then to the round targets, in one photo.

    ``grey`` (row, column) is 8-bit, and ``photo`` is its number. The targets have the id
    `UNMATCHED`, and all rays have a sigma of one pixel. A code that shows twice is left out.
    """
    quality = PictureQuality.of(np.broadcast_to(grey[..., None], (*grey.shape, 3)))
    longest_reach = REACH_PX * quality.blur_factor
    least_contrast = max(LEAST_CONTRAST, CONTRAST_SIGMAS * quality.noise)

    detector = _detector(dictionary, grey)
    found, codes, _ = detector.detectMarkers(grey)
    rough_corners = np.reshape(found, (-1, 4, 2)).astype(float)
    markers = _numbers(codes)
    is_unique = np.bincount(markers)[markers] == 1
    cells_across = detector.getDictionary().markerSize + 2  # the code and its border
    corners, outward = _fitted_corners(
        grey, camera, rough_corners[is_unique], cells_across, longest_reach
    )
    to_corners = Rays(
        photos=np.full(len(corners), photo),
        ids=(4 * markers[is_unique, None] + np.arange(4)).ravel(),
        pixels=corners,
        sigmas=np.ones(len(corners)),
        ellipses=np.zeros((len(corners), 2, 2)),
        outward=outward,
    )

    targets = _round_targets(grey, longest_reach, least_contrast)
    to_targets = Rays(
        photos=np.full(len(targets.centres), photo),
        ids=np.full(len(targets.centres), UNMATCHED),
        pixels=targets.centres,
        sigmas=np.ones(len(targets.centres)),
        ellipses=targets.shapes @ targets.shapes.mT,
        outward=np.zeros_like(targets.centres),
    )
    from_markers = length(targets.centres[:, None] - rough_corners.mean(axis=1))
    clearances = MARKER_CLEARANCE * marker_sides(rough_corners).max(axis=1)
    is_clear = (from_markers > clearances).all(axis=1)
    return Rays.joined(to_corners[camera.contains(corners)], to_targets[is_clear])


def _detector(dictionary: str, grey: Array) -> cv2.aruco.ArucoDetector:
    settings = cv2.aruco.DetectorParameters()
    settings.minMarkerPerimeterRate = 4 * LEAST_SIDE_PX / max(grey.shape)
    return cv2.aruco.ArucoDetector(dictionary_named(dictionary), settings)


def _numbers(found: Array | None) -> Array:
    """Return OpenCV's column of numbers as a flat array. It gives None where there are none."""
    return np.ravel([] if found is None else found).astype(int)


def _profiles(grey: Array, places: Array, normals: Array, reach: Array) -> Array:
    """Return the levels (..., sample) along the normals, from −reach to reach about each place."""
    steps = np.linspace(-1, 1, PROFILE_SAMPLES)[:, None]
    to_ends = reach[..., None] * normals
    pixels = places[..., None, :] + to_ends[..., None, :] * steps
    rows_and_columns = np.moveaxis(pixels, -1, 0)[::-1]
    return np.asarray(map_coordinates(grey, rows_and_columns, np.float32, order=1, mode="nearest"))


def _edge_offsets(profiles: Array, reach: Array) -> Array:
    """Return the pixels from each profile's middle to the sharp step that has the same mean.

    Scaled to rise from 0 to 1, a profile with its step at d has the mean (1 − d / reach) / 2.
    """
    first, last = profiles[..., :1], profiles[..., -1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.trapezoid((profiles - first) / (last - first)) / (PROFILE_SAMPLES - 1)
    return np.asarray(reach * np.nan_to_num(1 - 2 * mean).clip(-1, 1))


def _fitted_corners(
    grey: Array, camera: Camera, corners: Array, cells_across: int, longest_reach: float
) -> tuple[Array, Array]:
    """Refine markers' corners (marker, 4, 2) as the places where their fitted sides meet.

    Return the corners, and how each moves if its marker's sides move outward by one pixel, both as
    (corner, 2). The corners of a marker with a side that is not straight are NaN. Side n runs from
    corner n to the next. A marker is ``cells_across`` cells wide, and its black border is one cell.
    """
    for widening in (FIRST_WIDENING, *[1.0] * FITS):
        sides = np.roll(corners, -1, axis=1) - corners
        normals = unit(sides[..., ::-1] * (1, -1))
        width_across_side = np.abs(dot(np.roll(sides, 1, axis=1), normals))
        border_px = width_across_side[..., None] / cells_across
        reach = widening * (border_px / 3).clip(LEAST_SIDE_REACH_PX, longest_reach)
        places = np.nan_to_num(_places_on_sides(camera, corners))
        offsets = _edge_offsets(_profiles(grey, places, normals[:, :, None], reach), reach)

        # A straight line through the offsets says how far each side's start and end move outward.
        end_moves = offsets @ np.linalg.pinv(_END_WEIGHTS).T
        # A corner starts one side and ends the one before, which gives it two equations.
        corner_normals = np.stack([normals, np.roll(normals, 1, axis=1)], axis=2)
        along_normals = np.stack([end_moves[..., 0], np.roll(end_moves[..., 1], 1, axis=1)], -1)
        corner_by_sides = np.linalg.pinv(corner_normals)
        corners = corners + rotated(corner_by_sides, along_normals)

    scatter_px = (offsets - end_moves @ _END_WEIGHTS.T).std(axis=-1).max(axis=-1)
    allowed_px = STRAIGHTNESS_PX + STRAIGHTNESS_SHARE * length(sides).max(axis=-1)
    corners[~(scatter_px < allowed_px)] = np.nan
    outward = corner_by_sides.sum(axis=-1)
    return corners.reshape(-1, 2), outward.reshape(-1, 2)


def _places_on_sides(camera: Camera, corners: Array) -> Array:
    """Return pixels (marker, side, place, 2) along the markers' sides.

    The lens bends a side in the picture, but its rays lie in one plane. So the rays are
    interpolated, and not the pixels.
    """
    starts = camera.rays(corners)[:, :, None]
    ends = np.roll(starts, -1, axis=1)
    return camera.project((1 - _ALONG_SIDE) * starts + _ALONG_SIDE * ends)


class _Ellipses(NamedTuple):
    """Ellipses in one photo, in pixels."""

    centres: Array  # (ellipse, 2)
    shapes: Array  # (ellipse, 2, 2)

    def where(self, is_kept: Array) -> "_Ellipses":
        return _Ellipses(self.centres[is_kept], self.shapes[is_kept])


def _round_targets(grey: Array, longest_reach: float, least_contrast: float) -> _Ellipses:
    """Return the blobs that prove to be ellipses, each fitted to its rim."""
    candidates = _blobs(grey, least_contrast)
    centres, shapes, radii = [], [], []
    for reach_share in RIM_REACHES:
        fitted, shortest_radii, is_good = _fitted_ellipses(
            grey, candidates, reach_share, longest_reach, least_contrast
        )
        centres.append(fitted.centres[is_good])
        shapes.append(fitted.shapes[is_good])
        radii.append(shortest_radii[is_good])
        candidates = candidates.where(~is_good)
    targets = _Ellipses(np.concatenate(centres), np.concatenate(shapes))

    # A round sticker is itself an ellipse, around its target. Keep only the inner one.
    radius = np.concatenate(radii)
    is_concentric = length(targets.centres[:, None] - targets.centres) < radius[:, None] / 2
    encloses = is_concentric & (radius < radius[:, None])
    return targets.where(~encloses.any(axis=1))


def _blobs(grey: Array, least_contrast: float) -> _Ellipses:
    """Return the patches, darker or brighter than their surroundings, that are about elliptic."""
    largest_px = LARGEST_RADIUS * max(grey.shape)
    window = int(largest_px) // 2 * 2 + 1  # an odd number
    surroundings = cv2.blur(grey, (window, window))
    found = []
    for contrast in (cv2.subtract(surroundings, grey), cv2.subtract(grey, surroundings)):
        mask = (contrast > least_contrast / 2).view(np.uint8)
        contours, _ = cv2.findContours(mask, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
        for contour in contours:
            # The square about a circle has an outline of eight radii.
            if LEAST_CONTOUR_PX <= len(contour) < 8 * largest_px:
                ellipse = _ellipse_through(contour)
                if ellipse:
                    found.append(ellipse)

    x, y, width, height, angle = np.reshape(found, (-1, 5)).T
    cos = np.cos(angle)
    sin = np.sin(angle)
    turns = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0)
    # A contour runs through the centres of the outermost pixels, half a pixel inside the rim.
    half_axes = (np.column_stack([width, height]) + 1) / 2
    return _Ellipses(np.column_stack([x, y]), turns * half_axes[:, None])


def _ellipse_through(contour: Array) -> tuple[float, float, float, float, float] | None:
    """Return a contour's ellipse as x, y, both diameters and its angle; None unless it is one."""
    # The contour of a hole runs the other way round, so its area comes out negative here.
    area = -cv2.contourArea(contour, oriented=True)
    if area <= LEAST_AREA_PX:
        return None
    (x, y), (width, height), angle_deg = cv2.fitEllipse(contour)
    fills_ellipse = abs(np.pi / 4 * width * height / area - 1) < AREA_TOLERANCE
    if fills_ellipse and min(width, height) > LEAST_AXIS_RATIO * max(width, height):
        return x, y, width, height, np.radians(angle_deg)
    return None


def _fitted_ellipses(
    grey: Array, start: _Ellipses, reach_share: float, longest_reach: float, least_contrast: float
) -> tuple[_Ellipses, Array, Array]:
    """Fit ellipses to their rims. Return them, their shortest radii, and whether each is a target.

    In the frame where an ellipse is the unit circle, a shift s and a strain T move its rim in the
    direction d outward by s·d + dᵀ·T·d. That is linear in s and T, whose two and four entries are
    the columns of the design matrix.
    """
    cos, sin = _SPOKES.T
    design = np.column_stack([cos, sin, cos * cos, cos * sin, cos * sin, sin * sin])
    centres, shapes = start
    for _ in range(FITS):
        rims = centres[:, None] + _SPOKES @ shapes.mT
        gradients = _SPOKES @ np.linalg.pinv(shapes)  # of the radius in that frame, per pixel
        radii = 1 / length(gradients)
        reach = (reach_share * radii).clip(LEAST_RIM_REACH_PX, longest_reach)
        profiles = _profiles(grey, rims, unit(gradients), reach)
        offsets = (_edge_offsets(profiles, reach) / radii).clip(-LARGEST_RIM_STEP, LARGEST_RIM_STEP)
        change = offsets @ np.linalg.pinv(design).T
        shift, strain = change[:, :2, None], change[:, 2:]
        centres = centres + (shapes @ shift)[..., 0]
        shapes = shapes @ (np.eye(2) + strain.reshape(-1, 2, 2))

    shortest_radii = radii.min(axis=1)
    roughness = np.sqrt(((offsets - change @ design.T) ** 2).mean(axis=1))
    is_round = roughness < ROUNDNESS + ROUNDNESS_PX / shortest_radii
    is_large = shortest_radii > LEAST_RADIUS_PX
    height, width = grey.shape
    is_inside = ((rims > 1) & (rims < (width - 2, height - 2))).all(axis=(1, 2))
    is_target = is_round & is_large & is_inside & _has_even_contrast(profiles, least_contrast)
    return _Ellipses(centres, shapes), shortest_radii, is_target


def _has_even_contrast(profiles: Array, least_contrast: float) -> Array:
    """Return whether each rim steps the same way all around, by at least half its largest step."""
    steps = profiles[..., -1] - profiles[..., 0]
    weakest = (steps * np.sign(steps[:, :1])).min(axis=1)
    strongest = np.abs(steps).max(axis=1)
    return np.asarray(weakest > np.maximum(least_contrast, strongest / 2))
