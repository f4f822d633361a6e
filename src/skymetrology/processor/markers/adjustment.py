"""The bundle adjustment of photos, lens and points, by Gauss-Newton with the points eliminated.

See Triggs, McLauchlan, Hartley and Fitzgibbon (2000), Bundle adjustment - a modern synthesis, LNCS 1883, 298-372.

Let x hold the steps of the photos and the lens and end in a 1, so that A·x + B·p are the rays' weighted misses after
a step p of the points. BᵀB = L·Lᵀ has one 3 × 3 block for each point. With q = Lᵀp and Z = L⁻¹BᵀA, the sum of
squares is xᵀ(AᵀA − ZᵀZ)x + |q + Z·x|². Bars add |D·q + e|². With E·x = e − D·Z·x and K = (1 + D·Dᵀ)⁻¹, the best q is
−Z·x − Dᵀ·K·E·x, and what is left to minimise is xᵀ(AᵀA − ZᵀZ + Eᵀ·K·E)x.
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

HALF_WEIGHT = 5.0  # standard deviations, at which a ray counts half
LOOSER = 10.0  # than the camera file claims: a network tells the lens better than an old calibration does
EDGE_SHIFT_PX = 0.3  # as is usual before it is known
AT_ONCE = 128  # points, or columns of a covariance, that are dense in memory together
DAMPING = 1e-10  # of the diagonal; keeps a network solvable whose parts hang together by too little
MOST_STEPS = 30


@dataclass(frozen=True)
class Lens:
    """The prior of `Network.lens`, from the camera file."""

    parameters: Array
    covariance: Array
    is_held: bool = False

    @classmethod
    def of(cls, section: CameraSection) -> "Lens":
        camera, k = section.build(), section.distortion_uncertainty
        focal, centre = (
            camera.fx * section.focal_uncertainty_percent / 100,
            section.centre_uncertainty_px,
        )
        # The pixels' aspect and the tangential terms drift far less than the focal length and the radial ones.
        sigmas = LOOSER * np.array([0, focal / 30, centre, centre, k, 4 * k, k / 25, k / 25, 4 * k])
        covariance = np.diag(np.append(sigmas, EDGE_SHIFT_PX) ** 2 + 1e-12)
        covariance[:2, :2] += (LOOSER * focal) ** 2
        return cls(np.append(camera.parameters[:-1], 0.0), covariance)


@dataclass(frozen=True)
class Reduced:
    """The normal equations at one state of a network. The letters are those above."""

    network: Network
    photos: Array
    ids: Array
    equations: Equations
    gradient: Array
    whitening: Array  # L⁻¹ (point, 3, 3)
    coupling: sparse.csr_array  # Z
    bars: Array  # D
    bar_pull: Array  # K·E

    def following(self, steps: Array) -> Array:
        """How the points move (point, 3, n) with columns x."""
        whitened = -(self.coupling @ steps) - self.bars.T @ (self.bar_pull @ steps)
        return np.asarray(self.whitening.mT @ whitened.reshape(len(self.ids), 3, -1))

    def stepped(self, step: Array, share: float) -> Network:
        old, poses = self.network, share * step[:-LENS].reshape(-1, 6)
        positions, attitudes, points = (
            old.positions.copy(),
            old.camera_to_frame.copy(),
            old.points.copy(),
        )
        positions[self.photos] += poses[:, :3]
        attitudes[self.photos] = rotation(poses[:, 3:]) @ attitudes[self.photos]
        points[self.ids] += share * self.following(np.append(step, 1.0)[:, None])[..., 0]
        return Network(old.camera, positions, attitudes, points).with_lens(
            old.lens + share * step[-LENS:]
        )


def adjust(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar] = ()) -> Network:
    """Each point needs two of the rays or more. A step that makes things worse is shortened."""
    rays = rays[np.argsort(rays.ids, kind="stable")]
    cost = _cost(network, rays, lens, bars)
    for _ in range(MOST_STEPS):
        reduced = _reduced(network, rays, lens, bars)
        step = reduced.equations.step(reduced.gradient)
        for share in (1.0, 0.5, 0.2, 0.05, 0.01):
            trial = reduced.stepped(step, share)
            if (gain := cost - _cost(trial, rays, lens, bars)) > 0:
                network, cost = trial, cost - gain
                break
        if not gain > CONVERGED**2 * (len(step) + 3 * len(reduced.ids)):
            break
    return network


def point_sigmas(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> Array:
    """(point, 3) by rising id. Each point has its own rays' noise, and follows each independent error of the photos
    and the lens."""
    reduced = _reduced(network, rays[np.argsort(rays.ids, kind="stable")], lens, bars)
    variances, xyz = (reduced.whitening**2).sum(1), network.points[reduced.ids]
    sizes, modes = np.linalg.eigh(reduced.equations.covariance)
    errors = np.pad(modes * np.sqrt(sizes.clip(0)), ((0, 1), (0, 0)))
    for start in range(0, len(sizes), AT_ONCE):
        moves = reduced.following(errors[:, start : start + AT_ONCE])
        variances += (deformations(xyz, moves, bool(bars)) ** 2).sum(2)
    return np.asarray(np.sqrt(variances))


def deformations(xyz: Array, moves: Array, is_scaled: bool) -> Array:
    """What a rigid fit leaves of small moves (point, 3, ...). The frame is arbitrary, so its errors are none; without
    bars, so is the scale."""
    motions = [
        np.broadcast_to(np.eye(3), (len(xyz), 3, 3)),
        np.cross(xyz[:, None], np.eye(3)).mT,
        xyz[..., None],
    ]
    arbitrary = np.linalg.qr(
        np.concatenate(motions[: 2 if is_scaled else 3], 2).reshape(xyz.size, -1)
    )[0]
    columns = moves.reshape(xyz.size, -1)
    return np.asarray(columns - arbitrary @ (arbitrary.T @ columns)).reshape(moves.shape)


def bar_misfits(network: Network, bars: Sequence[Bar]) -> Array:
    return np.array(
        [length(np.subtract(*network.points[list(bar.ends)])) - bar.length for bar in bars]
    )


def _cost(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> float:
    """Cauchy's for the rays, and squares for the rest. NaN once a point has gone behind its photo."""
    misses, drift = network.misses(rays), network.lens - lens.parameters
    of_rays = (
        HALF_WEIGHT**2 * np.log1p(dot(misses, misses) / (HALF_WEIGHT * rays.sigmas) ** 2).sum()
    )
    of_bars = np.square(bar_misfits(network, bars) / [bar.uncertainty for bar in bars]).sum()
    return float(of_rays + of_bars + drift @ np.linalg.solve(lens.covariance, drift))


def _reduced(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> Reduced:
    """The rays are in the order of their ids."""
    photos, photo = np.unique(rays.photos, return_inverse=True)
    ids, starts, point = np.unique(rays.ids, return_index=True, return_inverse=True)
    by_point, by_camera = _weighted_rows(network, rays)
    whitening = np.linalg.inv(
        np.linalg.cholesky(np.add.reduceat(by_point.mT @ by_point, starts) + 1e-6 * np.eye(3))
    )
    blocks = (whitening[point] @ by_point.mT) @ by_camera
    of_poses = sparse.bsr_array((blocks[..., :6], photo, np.append(starts, len(rays))))
    of_rest = sparse.csr_array(np.add.reduceat(blocks[..., 6:], starts).reshape(-1, LENS + 1))
    coupling = sparse.hstack([of_poses.tocsr(), of_rest], "csr")

    size = coupling.shape[1]
    matrix = np.zeros((size, size))
    for number, run in enumerate(by_label(photo)):
        columns, rows = (
            np.r_[6 * number : 6 * number + 6, -LENS - 1 : 0],
            by_camera[run].reshape(2 * len(run), -1),
        )
        matrix[np.ix_(columns, columns)] += rows.T @ rows
    matrix[np.diag_indices(size)] *= 1 + DAMPING
    for start in range(0, coupling.shape[0], 3 * AT_ONCE):
        dense = coupling[start : start + 3 * AT_ONCE].toarray()
        matrix -= dense.T @ dense
    prior = np.column_stack([np.eye(LENS), network.lens - lens.parameters])
    matrix[-LENS - 1 :, -LENS - 1 :] += prior.T @ np.linalg.solve(lens.covariance, prior)

    of_bars = np.zeros((len(bars), 3 * len(ids)))
    for row, bar in zip(of_bars.reshape(len(bars), len(ids), 3), bars, strict=True):
        ends, along = (
            np.searchsorted(ids, bar.ends),
            unit(np.subtract(*network.points[list(bar.ends)])),
        )
        row[ends] = whitening[ends] @ along * [[1], [-1]] / bar.uncertainty
    left = -(of_bars @ coupling)
    left[:, -1] += bar_misfits(network, bars) / [bar.uncertainty for bar in bars]
    pull = np.linalg.solve(np.eye(len(bars)) + of_bars @ of_bars.T, left)
    matrix += left.T @ pull
    held = _held(network.positions[photos], photo, lens, bool(bars))
    equations = Equations(matrix[:-1, :-1], held, np.zeros((len(held), len(held))))
    return Reduced(
        network, photos, ids, equations, matrix[:-1, -1], whitening, coupling, of_bars, pull
    )


def _weighted_rows(network: Network, rays: Rays) -> tuple[Array, Array]:
    """B (ray, 2, 3), and A (ray, 2, column): the photo's shift and turn, the lens, and the miss."""
    misses, (by_point, by_lens) = network.misses(rays), network.derivatives(rays)
    weights = (rays.sigmas**2 + dot(misses, misses) / HALF_WEIGHT**2)[:, None, None] ** -0.5
    by_turn = np.cross(
        by_point, (network.points[rays.ids] - network.positions[rays.photos])[:, None]
    )
    return weights * by_point, weights * np.concatenate(
        [-by_point, by_turn, by_lens, misses[..., None]], 2
    )


def _held(positions: Array, photo: Array, lens: Lens, is_scaled: bool) -> Array:
    """The photo with most rays fixes the frame, and without bars the coordinate farthest from it fixes the scale."""
    anchor = int(np.bincount(photo).argmax())
    far, axis = divmod(int(np.abs(positions - positions[anchor]).argmax()), 3)
    of_lens = range(6 * len(positions), 6 * len(positions) + LENS * lens.is_held)
    return np.array(
        [*range(6 * anchor, 6 * anchor + 6), *[6 * far + axis] * (not is_scaled), *of_lens]
    )
