"""Placing the photos by their coded markers: the best pair first, then the others."""

from dataclasses import replace

import cv2
import numpy as np

from skymetrology.files.points.markers import FIRST_ROUND_ID
from skymetrology.numeric import Array, by_label, dot, length
from skymetrology.plant.camera import Camera
from skymetrology.plant.frames import rotation
from skymetrology.processor.markers.adjustment import Lens, adjust
from skymetrology.processor.markers.network import Network, Rays, crossing, marker_sides

TOLERANCE = 0.01  # radians between a ray and its point; allows for a lens that is some percent off
LEAST_ANGLE_DEG = (
    3.0  # between a point's rays; below it the depth is 20 times as uncertain as the rest
)
LEAST_MARKERS = 2  # that place a photo; one alone has two poses that look alike
SQUARENESS = (
    0.15  # of a marker's side, in the first pair; the wrong pose of a flat scene shears it more
)
PAIRS_TRIED = 25  # for the start; the most promising may see only a narrow strip


def pair_merits(camera: Camera, corners: Rays, photos: int) -> Array:
    """(photo, photo): grows with the corners that two photos share, and with the parallax that no turn explains."""
    ids, column = np.unique(corners.ids, return_inverse=True)
    bundles = np.zeros((photos, 3, len(ids)))
    bundles[corners.photos, :, column] = camera.rays(corners.pixels)
    seen, rows = bundles.any(1).astype(float), bundles.reshape(3 * photos, -1)
    shared = seen @ seen.T
    aligned = np.linalg.svdvals((rows @ rows.T).reshape(photos, 3, photos, 3).swapaxes(1, 2)).sum(
        -1
    )
    return np.asarray(
        shared * ((shared - aligned).clip(0) / shared.clip(1)) ** 0.25 * (1 - np.eye(photos))
    )


def orient(camera: Camera, corners: Rays, merits: Array, lens: Lens) -> Network | None:
    """None if no two photos give a start. The scale is arbitrary."""
    corners = replace(corners, sigmas=np.full(len(corners), TOLERANCE * camera.fx / 10))
    if (network := _best_pair(camera, corners, merits)) is None:
        return None
    tried = np.full(
        len(merits), 4 * LEAST_MARKERS - 1
    )  # with how many corners each photo has failed
    while True:
        network = with_corners(network, corners[~network.located[corners.ids]])
        if not len(agreeing := well_seen(network, corners[_agree(network, corners)])):
            return None
        held = replace(lens, is_held=network.placed.sum() < 6)  # a few photos cannot tell a lens
        network = adjust(network.only(agreeing), agreeing, held)
        known = corners[network.located[corners.ids]]
        counts = np.bincount(known.photos, minlength=len(merits)) * ~network.placed
        if not (waiting := counts * (counts > tried)).any():
            return network
        for photo in np.flatnonzero(waiting >= 0.7 * waiting.max()):
            network, tried[photo] = (
                _with_photo(network, known[known.photos == photo]),
                counts[photo],
            )


def with_corners(network: Network, corners: Rays) -> Network:
    """Each of these points where most of its rays meet, so that a misread code does not move it."""
    corners, points = corners[network.placed[corners.photos]], network.points.copy()
    origins, directions = network.positions[corners.photos], network.directions(corners)
    for run in by_label(corners.ids):
        first, second = run[:: len(run) // 12 + 1][
            np.array(np.triu_indices(len(run[:: len(run) // 12 + 1]), 1))
        ]
        wide = dot(directions[first], directions[second]) < np.cos(np.radians(LEAST_ANGLE_DEG))
        if wide.any():
            guesses = crossing(
                origins[first], directions[first], origins[second], directions[second]
            )[wide]
            offsets = guesses[:, None] - origins[run]
            angles = length(offsets / length(offsets)[..., None].clip(1e-12) - directions[run])
            points[corners.ids[run[0]]] = guesses[np.minimum(angles, TOLERANCE).sum(1).argmin()]
    return replace(network, points=points)


def well_seen(network: Network, rays: Rays) -> Rays:
    """The rays of those points that have enough at an angle, and of those photos that have enough such points.

    A round target needs a third ray, since any two may meet by chance.
    """
    directions = network.directions(rays)
    while True:
        counts = np.bincount(rays.ids)[rays.ids]
        mean = (
            np.column_stack([np.bincount(rays.ids, axis)[rays.ids] for axis in directions.T])
            / counts[:, None]
        )
        keep = (counts >= 2 + (rays.ids >= FIRST_ROUND_ID)) & (
            length(mean) < np.cos(np.radians(LEAST_ANGLE_DEG / 2))
        )
        keep &= np.bincount(rays.photos)[rays.photos] > 3 * LEAST_MARKERS
        if keep.all():
            return rays
        rays, directions = rays[keep], directions[keep]


def _agree(network: Network, rays: Rays) -> Array:
    return np.asarray(length(network.misses(rays)) < TOLERANCE * network.camera.fx)


def _ideal(camera: Camera, rays: Rays) -> Array:
    """Where the rays meet the plane z = 1."""
    directions = camera.rays(rays.pixels)
    return np.asarray(directions[:, :2] / directions[:, 2:])


def _posed(network: Network, photo: int, frame_to_camera: Array, shift: Array) -> Network:
    positions, attitudes = network.positions.copy(), network.camera_to_frame.copy()
    positions[photo], attitudes[photo] = -shift.ravel() @ frame_to_camera, frame_to_camera.T
    return replace(network, positions=positions, camera_to_frame=attitudes)


def _best_pair(camera: Camera, corners: Rays, merits: Array) -> Network | None:
    """Of all the poses that the promising pairs allow, that under which most markers come out square."""
    nowhere = np.full((len(merits), 3), np.nan), np.tile(np.eye(3), (len(merits), 1, 1))
    empty, best, most = Network(camera, *nowhere, np.full((FIRST_ROUND_ID, 3), np.nan)), None, 0.0
    for pair in np.argsort(-np.triu(merits), axis=None)[
        : min(PAIRS_TRIED, np.count_nonzero(np.triu(merits)))
    ]:
        photos = np.array(divmod(pair, len(merits)))
        first, second = (corners[corners.photos == photo] for photo in photos)
        shared = np.intersect1d(first.ids, second.ids, return_indices=True)
        whole = np.bincount(shared[0] // 4)[shared[0] // 4] == 4
        first, second = first[shared[1][whole]], second[shared[2][whole]]
        if len(first) < 4 * LEAST_MARKERS:
            continue
        for turn, shift in _relative_poses(_ideal(camera, first), _ideal(camera, second)):
            network = _posed(
                _posed(empty, photos[0], np.eye(3), np.zeros(3)), photos[1], turn, shift
            )
            one, other, points = (
                network.directions(first),
                network.directions(second),
                empty.points.copy(),
            )
            points[first.ids] = crossing(
                network.positions[photos[0]], one, network.positions[photos[1]], other
            )
            network, squares = replace(network, points=points), points[first.ids].reshape(-1, 4, 3)
            sizes = np.hstack(
                [marker_sides(squares), length(squares[:, :2] - squares[:, 2:]) / np.sqrt(2)]
            )
            squareness = (1 - np.ptp(sizes, axis=1) / (sizes.mean(1) * SQUARENESS + 1e-12)).clip(0)
            is_fit = _agree(network, first) & _agree(network, second)
            is_fit &= dot(one, other) < np.cos(np.radians(LEAST_ANGLE_DEG))
            if (merit := squareness @ is_fit.reshape(-1, 4).all(1)) > most:
                best, most = network, merit
    return best


def _relative_poses(first: Array, second: Array) -> list[tuple[Array, Array]]:
    """From the essential matrix and, since that fails for markers in one plane, from the homography."""
    poses: list[tuple[Array, Array]] = []
    essential = cv2.findEssentialMat(first, second, np.eye(3), cv2.RANSAC, 0.999, TOLERANCE / 5)[0]
    if essential is not None:
        poses.append(cv2.recoverPose(essential[:3], first, second, np.eye(3))[1:3])
    if (homography := cv2.findHomography(first, second, cv2.RANSAC, TOLERANCE)[0]) is not None:
        poses += zip(*cv2.decomposeHomographyMat(homography, np.eye(3))[1:3], strict=True)
    return [(turn, shift / size) for turn, shift in poses if (size := np.linalg.norm(shift)) > 1e-6]


def _with_photo(network: Network, rays: Rays) -> Network:
    """Placed by its rays to located points, if most of them agree."""
    problem = network.points[rays.ids], _ideal(network.camera, rays), np.eye(3), np.zeros(5)
    try:
        found, turn, shift, agreeing = cv2.solvePnPRansac(
            *problem, iterationsCount=200, reprojectionError=2 * TOLERANCE, flags=cv2.SOLVEPNP_AP3P
        )
        if not found or len(agreeing) <= len(rays) / 2:
            return network
        kept = agreeing.ravel().astype(int)
        some = problem[0][kept], problem[1][kept], *problem[2:]
        turn, shift = cv2.solvePnPRefineLM(
            *some, *cv2.solvePnP(*some, flags=cv2.SOLVEPNP_SQPNP)[1:]
        )
    except cv2.error:  # points in a line
        return network
    placed = _posed(network, rays.photos[0], rotation(turn.ravel()), shift)
    return placed if _agree(placed, rays).mean() > 0.5 else network
