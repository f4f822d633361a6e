"""Placing the photos by their coded markers, with no poses known beforehand.

This is incremental structure from motion. The best pair of photos gives the first points. Then, in
turn, further photos are placed by the located points, and further points by the placed photos.

A *ray* is one point as one photo shows it. The points are the markers' corners, and a corner's id
is 4 × its marker's id + its number. A photo is *placed* once it has a pose, and a point is
*located* once it has coordinates.
"""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import Array, by_label, dot, length
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import rotation
from skymetrology.processor.markers.adjustment import Lens, adjust
from skymetrology.processor.markers.network import Network, Rays, crossing, marker_sides

# A ray within this many radians of its point is an inlier. That allows for a lens that is some
# percent off.
TOLERANCE = 0.01
# A point's rays must span this angle. At it, the point is already 20 times as uncertain along the
# rays as across them.
LEAST_ANGLE_DEG = 3.0
# It takes this many markers to place a photo. One alone has two poses that look alike.
LEAST_MARKERS = 2
# In the first pair, a marker counts as square while its sides and diagonals agree to this share.
# The wrong pose of a flat scene shears it more.
SQUARENESS = 0.15
# This many pairs are tried for the start, since the most promising may see only a narrow strip.
PAIRS_TRIED = 25
# With fewer placed photos than this the lens is held, since they cannot determine it.
PHOTOS_FOR_LENS = 6
# A round places the photos that see at least this share as many located corners as the best does.
NEXT_PHOTOS_SHARE = 0.7
# At most this many of a point's rays are crossed in pairs, since the pairs grow with the square.
MOST_RAYS_CROSSED = 12

_LEAST_BASELINE = 1e-6  # a pose of a pair that is shorter than this is a pure turn
_WIDEST_COSINE = np.cos(np.radians(LEAST_ANGLE_DEG))


def pair_merits(camera: Camera, corners: Rays, photo_count: int) -> Array:
    """Return how promising each pair of photos is for triangulation, as (photo, photo).

    The merit grows with the corners that the two share, and with the parallax that no turn
    explains. For n shared unit rays a and b, the best turn R brings Σ a·Rb up to the sum of the
    singular values of Σ a·bᵀ. What that lacks of n is about half the sum of the squared angles that
    remain. The merit is n times the fourth root of that lack per ray, so it grows with the square
    root of the remaining angles' RMS.
    """
    ids, column = np.unique(corners.ids, return_inverse=True)
    bundles = np.zeros((photo_count, 3, len(ids)))  # zero where a photo does not show a corner
    bundles[corners.photos, :, column] = camera.rays(corners.pixels)
    is_seen = bundles.any(axis=1).astype(float)
    shared_counts = is_seen @ is_seen.T

    rows = bundles.reshape(3 * photo_count, -1)
    outer_sums = (rows @ rows.T).reshape(photo_count, 3, photo_count, 3).swapaxes(1, 2)
    aligned = np.linalg.svdvals(outer_sums).sum(axis=-1)
    mean_misalignment = (shared_counts - aligned).clip(0) / shared_counts.clip(1)
    merits = shared_counts * mean_misalignment**0.25
    np.fill_diagonal(merits, 0.0)
    return np.asarray(merits)


def orient(camera: Camera, corners: Rays, merits: Array, lens: Lens) -> Network | None:
    """Return a network of all photos that the corners can place, or None if no pair gives a start.

    ``merits`` are from `pair_merits`. The network's frame and scale are arbitrary.
    """
    # The rays' noise is not known yet, so each gets a tenth of the inliers' tolerance.
    sigma_px = TOLERANCE * camera.fx / 10
    corners = replace(corners, sigmas=np.full(len(corners), sigma_px))
    network = _best_pair(camera, corners, merits)
    if network is None:
        return None
    # For each photo: it is tried only with more located corners than this. Each try raises the
    # number, so a photo that failed waits until more of its corners are located.
    too_few = np.full(len(merits), 4 * LEAST_MARKERS - 1)
    while True:
        network = with_corners(network, corners[~network.located[corners.ids]])
        inliers = well_seen(network, corners[_is_inlier(network, corners)])
        if not len(inliers):
            return None
        prior = replace(lens, is_held=network.placed.sum() < PHOTOS_FOR_LENS)
        network = adjust(network.only(inliers), inliers, prior)

        located = corners[network.located[corners.ids]]
        counts = np.bincount(located.photos, minlength=len(merits))
        is_waiting = ~network.placed & (counts > too_few)
        if not is_waiting.any():
            return network
        is_next = is_waiting & (counts >= NEXT_PHOTOS_SHARE * counts[is_waiting].max())
        for photo in np.flatnonzero(is_next):
            network = _with_photo(network, located[located.photos == photo])
            too_few[photo] = counts[photo]


def with_corners(network: Network, corners: Rays) -> Network:
    """Return the network with each of these corners located where most of its rays meet.

    Pairs of rays are crossed, and the crossing that suits all rays best is taken. So a misread code
    does not move a corner. One whose rays are nearly parallel stays as it is.
    """
    corners = corners[network.placed[corners.photos]]
    origins = network.positions[corners.photos]
    directions = network.directions(corners)
    points = network.points.copy()
    for rays in by_label(corners.ids):
        thinned = rays[:: len(rays) // MOST_RAYS_CROSSED + 1]
        first, second = thinned[np.array(np.triu_indices(len(thinned), 1))]
        is_wide = dot(directions[first], directions[second]) < _WIDEST_COSINE
        if not is_wide.any():
            continue
        first, second = first[is_wide], second[is_wide]
        crossings = crossing(origins[first], directions[first], origins[second], directions[second])
        to_crossings = crossings[:, None] - origins[rays]  # (crossing, ray, 3)
        to_crossings /= length(to_crossings)[..., None].clip(1e-12)
        angles = length(to_crossings - directions[rays])
        costs = np.minimum(angles, TOLERANCE).sum(axis=1)
        points[corners.ids[rays[0]]] = crossings[costs.argmin()]
    return replace(network, points=points)


def well_seen(network: Network, rays: Rays) -> Rays:
    """Return the rays that are left once all weakly determined points and photos are dropped.

    A corner needs two rays at an angle. A round target needs a third, since any two may meet by
    chance. A photo needs more rays than three corners of each of `LEAST_MARKERS` markers.
    """
    directions = network.directions(rays)
    # The mean of two unit vectors is as long as the cosine of half the angle between them.
    longest_mean = np.cos(np.radians(LEAST_ANGLE_DEG / 2))
    while True:
        rays_of_point = np.bincount(rays.ids)[rays.ids]
        rays_of_photo = np.bincount(rays.photos)[rays.photos]
        sums = np.column_stack([np.bincount(rays.ids, axis)[rays.ids] for axis in directions.T])
        is_wide = length(sums / rays_of_point[:, None]) < longest_mean
        needed = np.where(rays.ids >= FIRST_ROUND_ID, 3, 2)
        is_kept = is_wide & (rays_of_point >= needed) & (rays_of_photo > 3 * LEAST_MARKERS)
        if is_kept.all():
            return rays
        rays, directions = rays[is_kept], directions[is_kept]


def _is_inlier(network: Network, rays: Rays) -> Array:
    return np.asarray(length(network.residuals(rays)) < TOLERANCE * network.camera.fx)


def _normalised(camera: Camera, rays: Rays) -> Array:
    """Return where the rays meet the plane z = 1 of the camera's frame, free of distortion."""
    directions = camera.rays(rays.pixels)
    return np.asarray(directions[:, :2] / directions[:, 2:])


def _with_extrinsics(
    network: Network, photo: int, frame_to_camera: Array, translation: Array
) -> Network:
    """Return the network with one photo placed by OpenCV's extrinsics, which give R·point + t."""
    positions = network.positions.copy()
    positions[photo] = -translation.ravel() @ frame_to_camera
    camera_to_frame = network.camera_to_frame.copy()
    camera_to_frame[photo] = frame_to_camera.T
    return replace(network, positions=positions, camera_to_frame=camera_to_frame)


def _best_pair(camera: Camera, corners: Rays, merits: Array) -> Network | None:
    """Return the network of two photos in which most markers come out square, or None."""
    photo_count = len(merits)
    empty = Network(
        camera=camera,
        positions=np.full((photo_count, 3), np.nan),
        camera_to_frame=np.tile(np.eye(3), (photo_count, 1, 1)),
        points=np.full((FIRST_ROUND_ID, 3), np.nan),
    )
    of_distinct_pairs = np.triu(merits)
    pair_count = min(PAIRS_TRIED, np.count_nonzero(of_distinct_pairs))
    best = None
    most_squares = 0.0
    for pair in np.argsort(-of_distinct_pairs, axis=None)[:pair_count]:
        photo, other = divmod(pair, photo_count)
        first, second = _shared_markers(corners, photo, other)
        if len(first) < 4 * LEAST_MARKERS:
            continue
        for network in _pair_networks(empty, first, second):
            squares = _square_count(network, first, second)
            if squares > most_squares:
                best, most_squares = network, squares
    return best


def _shared_markers(corners: Rays, photo: int, other: int) -> tuple[Rays, Rays]:
    """Return two photos' rays to the markers whose four corners both show, sorted by id."""
    first = corners[corners.photos == photo]
    second = corners[corners.photos == other]
    ids, in_first, in_second = np.intersect1d(first.ids, second.ids, return_indices=True)
    markers = ids // 4
    is_whole = np.bincount(markers)[markers] == 4
    return first[in_first[is_whole]], second[in_second[is_whole]]


def _pair_networks(empty: Network, first: Rays, second: Rays) -> Iterator[Network]:
    """Yield a network for each relative pose that two photos' rays to the same points allow."""
    photo, other = first.photos[0], second.photos[0]
    with_first = _with_extrinsics(empty, photo, np.eye(3), np.zeros(3))
    poses = _relative_poses(_normalised(empty.camera, first), _normalised(empty.camera, second))
    for turn, translation in poses:
        network = _with_extrinsics(with_first, other, turn, translation)
        points = empty.points.copy()
        points[first.ids] = crossing(
            network.positions[photo],
            network.directions(first),
            network.positions[other],
            network.directions(second),
        )
        yield replace(network, points=points)


def _square_count(network: Network, first: Rays, second: Rays) -> float:
    """Count the markers that a pair triangulates well, each by how square it comes out."""
    markers = network.points[first.ids].reshape(-1, 4, 3)
    diagonals = length(markers[:, :2] - markers[:, 2:])
    sizes = np.hstack([marker_sides(markers), diagonals / np.sqrt(2)])
    allowed_spread = sizes.mean(axis=1) * SQUARENESS + 1e-12
    squareness = (1 - np.ptp(sizes, axis=1) / allowed_spread).clip(0)
    is_wide = dot(network.directions(first), network.directions(second)) < _WIDEST_COSINE
    is_good = is_wide & _is_inlier(network, first) & _is_inlier(network, second)
    return float(squareness @ is_good.reshape(-1, 4).all(axis=1))


def _relative_poses(first: Array, second: Array) -> list[tuple[Array, Array]]:
    """Return the second photo's possible extrinsics in the first one's frame, with a baseline of 1.

    The arguments are `_normalised` rays. The essential matrix gives one pose. It fails for markers
    in one plane, so those that the homography allows are added.
    """
    poses: list[tuple[Array, Array]] = []
    essential, _ = cv2.findEssentialMat(
        first, second, np.eye(3), method=cv2.RANSAC, prob=0.999, threshold=TOLERANCE / 5
    )
    if essential is not None:
        _, turn, translation, _ = cv2.recoverPose(essential[:3], first, second, np.eye(3))
        poses.append((turn, translation))
    homography, _ = cv2.findHomography(first, second, cv2.RANSAC, TOLERANCE)
    if homography is not None:
        _, turns, translations, _ = cv2.decomposeHomographyMat(homography, np.eye(3))
        poses.extend(zip(turns, translations, strict=True))
    scaled = []
    for turn, translation in poses:
        baseline = np.linalg.norm(translation)
        if baseline > _LEAST_BASELINE:
            scaled.append((turn, translation / baseline))
    return scaled


def _with_photo(network: Network, rays: Rays) -> Network:
    """Place one photo by its rays to located points (a resection), if most of them are inliers.

    Otherwise the network is returned unchanged.
    """
    points = network.points[rays.ids]
    seen = _normalised(network.camera, rays)
    ideal_camera = np.eye(3), np.zeros(5)  # its matrix and its distortion
    try:
        is_found, _, _, inliers = cv2.solvePnPRansac(
            points,
            seen,
            *ideal_camera,
            iterationsCount=200,
            reprojectionError=2 * TOLERANCE,
            flags=cv2.SOLVEPNP_AP3P,
        )
        if not is_found or len(inliers) <= len(rays) / 2:
            return network
        kept = inliers.ravel().astype(int)
        problem = points[kept], seen[kept], *ideal_camera
        _, turn, translation = cv2.solvePnP(*problem, flags=cv2.SOLVEPNP_SQPNP)
        turn, translation = cv2.solvePnPRefineLM(*problem, turn, translation)
    except cv2.error:  # the points lie in a line
        return network
    placed = _with_extrinsics(network, rays.photos[0], rotation(turn.ravel()), translation)
    return placed if _is_inlier(placed, rays).sum() > len(rays) / 2 else network
