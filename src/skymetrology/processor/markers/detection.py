"""Coded markers and round targets in one photo, each fitted to its edges to a fraction of a pixel."""

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from skymetrology.files.points.markers import DICTIONARIES, dictionary_named
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import rotated
from skymetrology.processor.markers.network import UNMATCHED, Rays, marker_sides

LEAST_SIDE_PX = 10.0  # of a coded marker; smaller cells blur into one another
REACH_PX = 5.0  # each side of an edge; holds the blur of a usable photo
STRAIGHTNESS_PX = (
    0.3  # RMS of a side, plus a little for its length; more means that something hides it
)
LEAST_RADIUS_PX = 2.2  # of a round target, the short way; below it any speck looks round
LARGEST_RADIUS = 0.03  # of the photo's width
LEAST_CONTRAST = 30.0  # of 255 levels, all around a round target; noise and texture have less
ROUNDNESS = (
    0.015  # RMS of the radius from an ellipse; a square has 0.1, and a target partly hidden more
)
ROUNDNESS_PX = 0.05  # what noise adds to that
RIM_REACHES = (
    0.6,
    0.27,
)  # radii each side of its edge; the second serves a sticker with a narrow border
FITS = 3  # each starts from the one before, and so looks more evenly to both sides of the edges
_ALL_OUTLINES = cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_SPOKES = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def dictionary_votes(grey: Array) -> Array:
    """How many markers each of `DICTIONARIES` reads."""
    detector = _detector(DICTIONARIES[0], grey)
    detector.setDictionaries([dictionary_named(name) for name in DICTIONARIES])
    found = detector.detectMarkersMultiDict(grey)[3]
    return np.bincount(
        np.ravel([] if found is None else found).astype(int), minlength=len(DICTIONARIES)
    )


def rays_in(grey: Array, photo: int, camera: Camera, dictionary: str) -> Rays:
    """The corners of the coded markers, and the round targets. A code that shows twice names no point."""
    detector = _detector(dictionary, grey)
    found, codes, _ = detector.detectMarkers(grey)
    outlines, markers = (
        np.reshape(found, (-1, 4, 2)).astype(float),
        np.ravel([] if codes is None else codes).astype(int),
    )
    single = np.bincount(markers)[markers] == 1
    corners, outward = _fitted_corners(
        grey, camera, outlines[single], detector.getDictionary().markerSize + 2
    )
    ids = (4 * markers[single, None] + np.arange(4)).ravel()
    centres, ellipses = _round_targets(grey)
    # A lone cell of a code looks round.
    apart = (length(centres[:, None] - outlines.mean(1)) > 0.6 * marker_sides(outlines).max(1)).all(
        1
    )

    def rays(ids: Array, pixels: Array, ellipses: Array, outward: Array) -> Rays:
        return Rays(np.full(len(ids), photo), ids, pixels, np.ones(len(ids)), ellipses, outward)

    return Rays.joined(
        rays(ids, corners, np.zeros((len(ids), 2, 2)), outward)[camera.contains(corners)],
        rays(np.full(len(centres), UNMATCHED), centres, ellipses, 0 * centres)[apart],
    )


def _detector(dictionary: str, grey: Array) -> cv2.aruco.ArucoDetector:
    settings = cv2.aruco.DetectorParameters()
    settings.minMarkerPerimeterRate = 4 * LEAST_SIDE_PX / max(grey.shape)
    return cv2.aruco.ArucoDetector(dictionary_named(dictionary), settings)


def _profiles(image: Array, places: Array, normals: Array, reach: Array) -> Array:
    """The image (..., sample) across edges at ``places`` (..., 2), from −reach to reach along their normals."""
    samples = (
        places[..., None, :]
        + (reach[..., None] * normals)[..., None, :] * np.linspace(-1, 1, 13)[:, None]
    )
    return np.asarray(
        map_coordinates(image, np.moveaxis(samples, -1, 0)[::-1], np.float32, 1, "nearest")
    )


def _edge_offsets(grey: Array, places: Array, normals: Array, reach: Array) -> Array:
    """Pixels along the normals to where a sharp step would have the same mean as the blurred one."""
    profiles = _profiles(grey, places, normals, reach)
    with np.errstate(divide="ignore", invalid="ignore"):
        risen = (profiles - profiles[..., :1]) / (profiles[..., -1:] - profiles[..., :1])
        share = np.trapezoid(risen) / (risen.shape[-1] - 1)
    return np.asarray(reach * np.nan_to_num(1 - 2 * share).clip(-1, 1))


def _fitted_corners(grey: Array, camera: Camera, corners: Array, cells: int) -> tuple[Array, Array]:
    """Where the sides of markers (marker, 4, 2) meet, and `Rays.outward`; NaN if a side is not straight.

    The lens bends a side, but its rays lie in one plane.
    """
    along = np.linspace(0.12, 0.88, 16)[:, None]  # clear of the corners, which blur rounds
    for widening in (1.5, *[1.0] * FITS):  # the detector's corners may be a pixel or two off
        ends, sides = camera.rays(corners), np.roll(corners, -1, 1) - corners
        places = camera.project(
            (1 - along) * ends[:, :, None] + along * np.roll(ends, -1, 1)[:, :, None]
        )
        normals = unit(sides[..., ::-1] * (1, -1))
        border = np.abs(dot(np.roll(sides, 1, 1), normals))[..., None] / cells
        reach = widening * (border / 3).clip(
            0.75, REACH_PX
        )  # clear of the blur from the code's cells
        offsets = _edge_offsets(grey, np.nan_to_num(places), normals[:, :, None], reach)
        line = np.hstack([1 - along, along])
        moves = offsets @ np.linalg.pinv(line).T  # of each side's start and end
        meeting = np.linalg.pinv(np.stack([normals, np.roll(normals, 1, 1)], 2))
        corners = corners + rotated(
            meeting, np.stack([moves[..., 0], np.roll(moves[..., 1], 1, 1)], -1)
        )
    is_straight = (offsets - moves @ line.T).std(-1).max(-1) < STRAIGHTNESS_PX + length(sides).max(
        -1
    ) / 500
    return np.where(is_straight[:, None, None], corners, np.nan).reshape(-1, 2), meeting.sum(
        -1
    ).reshape(-1, 2)


def _blobs(grey: Array) -> tuple[Array, Array]:
    """Dark and bright patches that are about elliptic: centres, and matrices that take the unit circle to each."""
    largest = LARGEST_RADIUS * max(grey.shape)
    around, found = cv2.blur(grey, (int(largest) | 1,) * 2), []
    for difference in (cv2.subtract(around, grey), cv2.subtract(grey, around)):
        for outline in cv2.findContours(
            (difference > LEAST_CONTRAST / 2).view(np.uint8), *_ALL_OUTLINES
        )[0]:
            # A hole's outline runs the other way round, so its area has the other sign.
            if 10 <= len(outline) < 8 * largest and (area := -cv2.contourArea(outline, True)) > 8:
                centre, axes, angle = cv2.fitEllipse(outline)
                if abs(np.pi / 4 * axes[0] * axes[1] / area - 1) < 0.08 and min(axes) > 0.2 * max(
                    axes
                ):
                    found.append([*centre, *axes, np.radians(angle)])
    x, y, first, second, angle = np.reshape(found, (-1, 5)).T
    turns = np.moveaxis(
        np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]), -1, 0
    )
    return np.column_stack([x, y]), turns * (np.column_stack([first, second])[:, None] + 1) / 2


def _round_targets(grey: Array) -> tuple[Array, Array]:
    """Centres and `Rays.ellipses`."""
    (centres, shapes), found = _blobs(grey), []
    for reach in RIM_REACHES:
        is_good, *fitted = _fitted_ellipses(grey, centres, shapes, reach)
        found.append([one[is_good] for one in fitted])
        centres, shapes = centres[~is_good], shapes[~is_good]
    centres, shapes, least = map(np.concatenate, zip(*found, strict=True))
    # A round sticker is an ellipse around its own target.
    within = (length(centres[:, None] - centres) < least[:, None] / 2) & (least < least[:, None])
    return centres[~within.any(1)], (shapes @ shapes.mT)[~within.any(1)]


def _fitted_ellipses(
    grey: Array, centres: Array, shapes: Array, reach: float
) -> tuple[Array, Array, Array, Array]:
    """Whether each blob proves to be an ellipse, and its centre, shape and shortest radius."""
    cos, sin = _SPOKES.T
    waves = np.column_stack([cos, sin, cos * cos, cos * sin, cos * sin, sin * sin])
    for _ in range(FITS):
        # In the frame where the ellipse is the unit circle, a shift s and a strain T move its rim by s·d + dᵀT·d.
        rims, outward = centres[:, None] + _SPOKES @ shapes.mT, _SPOKES @ np.linalg.pinv(shapes)
        radii = 1 / length(outward)
        across = rims, unit(outward), (reach * radii).clip(1.5, REACH_PX)
        offsets = (_edge_offsets(grey, *across) / radii).clip(-0.3, 0.3)
        change = offsets @ np.linalg.pinv(waves).T
        centres = centres + (shapes @ change[:, :2, None])[..., 0]
        shapes = shapes @ (np.eye(2) + change[:, 2:].reshape(-1, 2, 2))
    roughness, least = np.sqrt(((offsets - change @ waves.T) ** 2).mean(1)), radii.min(1)
    steps = np.diff(_profiles(grey, *across)[..., [0, -1]])[..., 0]
    good = (roughness < ROUNDNESS + ROUNDNESS_PX / least) & (least > LEAST_RADIUS_PX)
    good &= (steps * np.sign(steps[:, :1])).min(1) > np.maximum(
        LEAST_CONTRAST, np.abs(steps).max(1) / 2
    )
    good &= ((rims > 1) & (rims < np.array(grey.shape[::-1]) - 2)).all((1, 2))
    return good, centres, shapes, least
