"""The bundle adjustment of photos, lens and points, by Gauss-Newton with the points eliminated.

See Triggs, McLauchlan, Hartley and Fitzgibbon (2000), Bundle adjustment - a modern synthesis,
LNCS 1883, 298-372. The elimination, with the letters that the code's comments use:

1. Let x hold the steps of the photos' poses and of the lens, and end in a 1. Let p hold the steps
   of the points. The rays' weighted residuals are then A·x + B·p, where the last column of A holds
   the present residuals.
2. Each ray has one point, so BᵀB = L·Lᵀ has one 3 × 3 block for each point. With the whitened steps
   q = Lᵀp and the coupling Z = L⁻¹BᵀA, the sum of squares is xᵀ(AᵀA − ZᵀZ)x + |q + Z·x|².
3. The bars tie points together, and add |D·q + e|², where e are their weighted residuals. If the
   points just followed the rays, with q = −Z·x, those would be E·x = e − D·Z·x.
4. With K = (I + D·Dᵀ)⁻¹, the best q is −Z·x − Dᵀ·K·E·x. What is left to minimise is
   xᵀ(AᵀA − ZᵀZ + Eᵀ·K·E)x, which no longer holds the points.

A *ray* is one point as one photo shows it, and a *bar* is a measured distance between two points.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skymetrology.files.points.markers import Bar
from skymetrology.files.sections.common import CameraSection
from skymetrology.numeric import Array, by_label, dot, length, unit
from skymetrology.plant.frames import rotation
from skymetrology.processor.markers.network import LENS, Network, Rays
from skymetrology.processor.pose.adjustment import CONVERGED, Equations

# The scale of the Cauchy weights: a ray with a residual of this many sigmas counts half.
HALF_WEIGHT = 5.0
# The lens's prior sigmas are this many times those that the camera file states, since a network
# determines the lens better than an old calibration does.
LOOSER = 10.0
# The prior sigma of `Network.edge_shift`, which is its usual size.
EDGE_SHIFT_PX = 0.3
# This many points, or columns of a covariance, are held in dense arrays at a time, to bound memory.
AT_ONCE = 128
# Raising the diagonal by this share keeps a network solvable whose parts barely hang together.
DAMPING = 1e-10
# The most Gauss-Newton steps of one adjustment.
MOST_STEPS = 30
# These shares of a step are tried in turn, until one lowers the cost.
STEP_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01)

_POINT_DAMPING = 1e-6  # on each point's diagonal, in case its rays are parallel
_LEAST_VARIANCE = 1e-12  # of a lens parameter that is stated to be exact


@dataclass(frozen=True)
class Lens:
    """The prior of the lens's unknowns: fx, fy, cx, cy, k1, k2, p1, p2, k3 and the edge shift.

    The edge shift is how many pixels the camera's contrast curve and sharpening move an edge to its
    white side.
    """

    parameters: Array  # (10,): the mean
    covariance: Array  # (10, 10)
    is_held: bool = False  # whether an adjustment leaves the lens as it is

    @classmethod
    def of(cls, section: CameraSection) -> "Lens":
        """Return the prior that a camera file gives, loosened by `LOOSER`."""
        camera = section.build()
        focal = camera.fx * section.focal_uncertainty_percent / 100
        centre = section.centre_uncertainty_px
        k1 = section.distortion_uncertainty
        # fx and fy change together, which is added below. The pixels' aspect and the tangential
        # distortion drift far less than the focal length and the radial distortion do.
        aspect = focal / 30
        tangential = k1 / 25
        higher_radial = 4 * k1
        # The order is fx, fy, cx, cy, and then k1, k2, p1, p2, k3.
        of_pinhole = [0, aspect, centre, centre]
        of_distortion = [k1, higher_radial, tangential, tangential, higher_radial]
        sigmas = np.append(LOOSER * np.array(of_pinhole + of_distortion), EDGE_SHIFT_PX)
        covariance = np.diag(sigmas**2 + _LEAST_VARIANCE)
        covariance[:2, :2] += (LOOSER * focal) ** 2
        # The camera's last parameter is its readout time. The edge shift takes that place.
        return cls(np.append(camera.parameters[:-1], 0.0), covariance)


@dataclass(frozen=True)
class _Reduced:
    """The normal equations at one state of a network, with the points eliminated."""

    network: Network
    photos: Array  # the numbers of the photos that have rays, in the order of x
    ids: Array  # those of the points that have rays, in the order of p
    equations: Equations
    gradient: Array
    whitening: Array  # L⁻¹, as (point, 3, 3)
    coupling: sparse.csr_array  # Z
    bar_jacobian: Array  # D
    bar_forces: Array  # K·E

    def point_steps(self, steps: Array) -> Array:
        """Return the points' best steps (point, 3, n) for each of n columns x."""
        whitened = -(self.coupling @ steps) - self.bar_jacobian.T @ (self.bar_forces @ steps)
        return np.asarray(self.whitening.mT @ whitened.reshape(len(self.ids), 3, -1))

    def stepped(self, step: Array, share: float) -> Network:
        """Return the network after this share of a step of the poses and the lens."""
        old = self.network
        pose_steps = share * step[:-LENS].reshape(-1, 6)
        positions = old.positions.copy()
        positions[self.photos] += pose_steps[:, :3]
        camera_to_frame = old.camera_to_frame.copy()
        camera_to_frame[self.photos] = rotation(pose_steps[:, 3:]) @ camera_to_frame[self.photos]
        points = old.points.copy()
        x = np.append(step, 1.0)
        points[self.ids] += share * self.point_steps(x[:, None])[..., 0]
        moved = Network(old.camera, positions, camera_to_frame, points)
        return moved.with_lens(old.lens + share * step[-LENS:])


def adjust(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar] = ()) -> Network:
    """Return the network that best fits the rays, the bars and the lens's prior.

    ``network`` is the start. Each point among the rays needs two or more of them.
    """
    rays = _by_id(rays)
    cost = _cost(network, rays, lens, bars)
    for _ in range(MOST_STEPS):
        reduced = _reduced(network, rays, lens, bars)
        step = reduced.equations.step(reduced.gradient)
        for share in STEP_SHARES:
            trial = reduced.stepped(step, share)
            gain = cost - _cost(trial, rays, lens, bars)
            if gain > 0:
                network = trial
                cost -= gain
                break
        unknown_count = len(step) + 3 * len(reduced.ids)
        if np.isnan(gain) or gain <= CONVERGED**2 * unknown_count:
            break
    return network


def point_sigmas(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> Array:
    """Return the posterior sigmas (point, 3) of the points that have rays, by rising id.

    A point has the noise of its rays. It also follows each independent error of the poses and the
    lens, which are the eigenvectors of their covariance. A motion of the whole does not count.
    """
    reduced = _reduced(network, _by_id(rays), lens, bars)
    points = network.points[reduced.ids]
    variances = (reduced.whitening**2).sum(axis=1)
    mode_variances, modes = np.linalg.eigh(reduced.equations.covariance)
    errors = modes * np.sqrt(mode_variances.clip(0))
    # An error is a change of x, so its last entry is 0 where that of x is 1.
    errors = np.vstack([errors, np.zeros(len(modes))])
    for start in range(0, len(modes), AT_ONCE):
        moves = reduced.point_steps(errors[:, start : start + AT_ONCE])
        variances += (deformations(points, moves, is_scaled=bool(bars)) ** 2).sum(axis=2)
    return np.asarray(np.sqrt(variances))


def deformations(points: Array, moves: Array, is_scaled: bool) -> Array:
    """Return what is left of small ``moves`` (point, 3, ...) of the points after a rigid fit.

    The network's frame is arbitrary, so a shift or a turn of the whole is no error. Unless
    ``is_scaled``, a change of scale is none either.
    """
    shifts = np.broadcast_to(np.eye(3), (len(points), 3, 3))
    turns = np.cross(points[:, None], np.eye(3)).mT
    growth = points[..., None]
    motions = [shifts, turns] if is_scaled else [shifts, turns, growth]
    basis, _ = np.linalg.qr(np.concatenate(motions, axis=2).reshape(points.size, -1))
    columns = moves.reshape(points.size, -1)
    return np.asarray(columns - basis @ (basis.T @ columns)).reshape(moves.shape)


def bar_residuals(network: Network, bars: Sequence[Bar]) -> Array:
    """Return each bar's length in the network less its given length."""
    return np.array([length(_bar_vector(network, bar)) - bar.length for bar in bars])


def _bar_vector(network: Network, bar: Bar) -> Array:
    first, second = bar.ends
    return np.asarray(network.points[first] - network.points[second])


def _weighted_bar_residuals(network: Network, bars: Sequence[Bar]) -> Array:
    return np.asarray(bar_residuals(network, bars) / [bar.uncertainty for bar in bars])


def _by_id(rays: Rays) -> Rays:
    return rays[np.argsort(rays.ids, kind="stable")]


def _cost(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> float:
    """Return what is minimised: Cauchy's loss of the rays, and the χ² of the bars and the lens.

    It is NaN once a point has gone behind one of its photos.
    """
    residuals = network.residuals(rays)
    scaled_squares = dot(residuals, residuals) / (HALF_WEIGHT * rays.sigmas) ** 2
    of_rays = HALF_WEIGHT**2 * np.log1p(scaled_squares).sum()
    of_bars = np.square(_weighted_bar_residuals(network, bars)).sum()
    lens_change = network.lens - lens.parameters
    of_lens = lens_change @ np.linalg.solve(lens.covariance, lens_change)
    return float(of_rays + of_bars + of_lens)


def _reduced(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> _Reduced:
    """Linearise at this network, and eliminate the points. The rays must be sorted by id."""
    photos, photo_of_ray = np.unique(rays.photos, return_inverse=True)
    ids, first_rays, point_of_ray = np.unique(rays.ids, return_index=True, return_inverse=True)
    by_point, by_camera = _weighted_rows(network, rays)

    # Step 2: L⁻¹, and Z. A ray fills one block of Z for its photo. The last columns are common.
    point_matrices = np.add.reduceat(by_point.mT @ by_point, first_rays)
    whitening = np.linalg.inv(np.linalg.cholesky(point_matrices + _POINT_DAMPING * np.eye(3)))
    blocks = (whitening[point_of_ray] @ by_point.mT) @ by_camera
    with_poses = sparse.bsr_array((blocks[..., :6], photo_of_ray, np.append(first_rays, len(rays))))
    with_lens = np.add.reduceat(blocks[..., 6:], first_rays).reshape(-1, LENS + 1)
    coupling = sparse.hstack([with_poses.tocsr(), sparse.csr_array(with_lens)], "csr")
    matrix = _matrix_of_rays(by_camera, photo_of_ray, coupling)

    prior_rows = np.column_stack([np.eye(LENS), network.lens - lens.parameters])
    matrix[-LENS - 1 :, -LENS - 1 :] += prior_rows.T @ np.linalg.solve(lens.covariance, prior_rows)

    # Steps 3 and 4: D, E and K·E.
    bar_jacobian = _bar_jacobian(network, bars, ids, whitening)
    bar_rows = -(bar_jacobian @ coupling)
    bar_rows[:, -1] += _weighted_bar_residuals(network, bars)
    bar_forces = np.linalg.solve(np.eye(len(bars)) + bar_jacobian @ bar_jacobian.T, bar_rows)
    matrix += bar_rows.T @ bar_forces

    held = _held_unknowns(network.positions[photos], photo_of_ray, lens, is_scaled=bool(bars))
    return _Reduced(
        network=network,
        photos=photos,
        ids=ids,
        equations=Equations(matrix[:-1, :-1], held, np.zeros((len(held), len(held)))),
        gradient=matrix[:-1, -1],
        whitening=whitening,
        coupling=coupling,
        bar_jacobian=bar_jacobian,
        bar_forces=bar_forces,
    )


def _weighted_rows(network: Network, rays: Rays) -> tuple[Array, Array]:
    """Return each ray's rows of B (ray, 2, 3) and of A (ray, 2, column), with Cauchy's weights.

    The columns of A are the shift and the turn of the ray's photo, the lens, and the residual.
    """
    residuals = network.residuals(rays)
    by_point, by_lens = network.derivatives(rays)
    variances = rays.sigmas**2 + dot(residuals, residuals) / HALF_WEIGHT**2
    weights = variances[:, None, None] ** -0.5
    from_lens = network.points[rays.ids] - network.positions[rays.photos]
    by_turn = np.cross(by_point, from_lens[:, None])
    by_camera = np.concatenate([-by_point, by_turn, by_lens, residuals[..., None]], axis=2)
    return weights * by_point, weights * by_camera


def _matrix_of_rays(by_camera: Array, photo_of_ray: Array, coupling: sparse.csr_array) -> Array:
    """Return AᵀA − ZᵀZ."""
    size = coupling.shape[1]
    matrix = np.zeros((size, size))
    common_columns = np.arange(size - LENS - 1, size)
    for photo, of_photo in enumerate(by_label(photo_of_ray)):
        columns = np.append(6 * photo + np.arange(6), common_columns)
        rows = by_camera[of_photo].reshape(2 * len(of_photo), -1)
        matrix[np.ix_(columns, columns)] += rows.T @ rows
    matrix[np.diag_indices(size)] *= 1 + DAMPING
    for start in range(0, coupling.shape[0], 3 * AT_ONCE):
        dense = coupling[start : start + 3 * AT_ONCE].toarray()
        matrix -= dense.T @ dense
    return matrix


def _bar_jacobian(network: Network, bars: Sequence[Bar], ids: Array, whitening: Array) -> Array:
    """Return D, the derivatives (bar, 3·point) of the bars' weighted residuals by q."""
    jacobian = np.zeros((len(bars), len(ids), 3))
    for number, bar in enumerate(bars):
        first, second = np.searchsorted(ids, bar.ends)
        along = unit(_bar_vector(network, bar))
        jacobian[number, first] = whitening[first] @ along / bar.uncertainty
        jacobian[number, second] = -whitening[second] @ along / bar.uncertainty
    return jacobian.reshape(len(bars), 3 * len(ids))


def _held_unknowns(positions: Array, photo_of_ray: Array, lens: Lens, is_scaled: bool) -> Array:
    """Return the indices in x of the unknowns that fix the datum, and those of a held lens.

    The datum is the frame and the scale, which rays alone leave open. The photo with most rays
    fixes the frame. Without bars, one more coordinate is held to fix the scale: of all the photos'
    coordinates, the one that differs most from that photo's.
    """
    anchor = int(np.bincount(photo_of_ray).argmax())
    held = list(range(6 * anchor, 6 * anchor + 6))
    if not is_scaled:
        furthest, axis = divmod(int(np.abs(positions - positions[anchor]).argmax()), 3)
        held.append(6 * furthest + axis)
    if lens.is_held:
        first_of_lens = 6 * len(positions)
        held.extend(range(first_of_lens, first_of_lens + LENS))
    return np.array(held)
