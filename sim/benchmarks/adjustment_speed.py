"""Time the adjustment of 100 cameras against SciPy's `least_squares`.

    python -m sim.benchmarks.adjustment_speed

Both start from the same wrong poses, and fit the same noisy outline samples and priors with the
same analytic Jacobian. Ours also reweights outliers, and estimates and eliminates the errors that
samples share, which SciPy is spared.
"""

import time
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from skymetrology.numeric import length, rms
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, heliostat_to_site, rotation
from skymetrology.plant.heliostat import facet_grid, heliostat_mirror
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.adjustment import adjust
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.line_errors import LineErrors
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.outline import outline_of, project_outline
from skymetrology.processor.pose.priors import Priors
from skymetrology.processor.pose.shared import SharedEstimate, StatedUncertainties
from skymetrology.threads import single_threaded

CAMERAS = 100
SAMPLES = 15_000
NOISE_PX = 0.1


def problem(random):
    """Return the true camera positions, the priors and the outline samples."""
    distortion = (-0.11, 0.015, 2e-4, -1e-4, -0.02)
    camera = Camera(2736, 1824, fx=2400, fy=2400, cx=1370, cy=905, distortion=distortion)
    mirror = heliostat_mirror(facet_grid(2, 2, (1.62, 1.3)), (1.6, 1.28), 65, np.inf, 0.2)
    pivots = np.pad(facet_grid(5, 4, (6, 6)), ((0, 0), (0, 1)))
    field = Field(tuple(map(str, range(20))), mirror, pivots, heliostat_to_site([np.pi] * 20, 0.9))
    positions = random.uniform((-8, -45, 40), (8, -35, 50), (CAMERAS, 3))
    fixes = []
    parts = []
    for photo, position in enumerate(positions):
        view = View(camera, position, camera_to_site(*azimuth_elevation(-position)))
        seen = project_outline(outline_of(mirror, 0.025, 15), field, view, 0).lines
        count = len(seen)
        pixels = seen.pixels + random.normal(0, NOISE_PX, seen.pixels.shape)
        lines = replace(
            seen, photos=np.full(count, photo), pixels=pixels, sigmas=np.full(count, NOISE_PX)
        )
        parts.append(lines[np.sort(random.choice(count, SAMPLES // CAMERAS, replace=False))])
        turned = rotation(random.normal(0, 1e-3, 3)) @ view.camera_to_site
        recorded = replace(
            view, position=position + random.normal(0, 0.02, 3), camera_to_site=turned
        )
        fixes.append(Fix(recorded, np.full(3, 0.02)))
    stated_uncertainties = StatedUncertainties(pivot=0.005, origin=0.01)
    return (
        positions,
        Priors.of(fixes, field, stated_uncertainties, SharedEstimate.prior(stated_uncertainties)),
        Lines.joined(*parts),
    )


def with_scipy(priors, lines):
    """Return the poses that SciPy's `least_squares` finds."""
    start = priors.poses
    columns = start.columns(lines.photos, lines.objects)
    # The priors' Cholesky factor turns them into further residuals.
    matrix = np.zeros((start.size, start.size))
    priors.add(start, matrix, np.zeros(start.size))
    of_priors = sparse.csr_array(np.linalg.cholesky(matrix, upper=True))

    def residuals(unknowns):
        return np.concatenate(
            [lines.residuals(start.moved(unknowns)) / lines.sigmas, of_priors @ unknowns]
        )

    def jacobian(unknowns):
        rows = lines.linearised(start.moved(unknowns))[:, :-1] / lines.sigmas[:, None]
        starts = columns.shape[1] * np.arange(len(lines) + 1)
        matrix = sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(lines), start.size))
        return sparse.vstack([matrix, of_priors])

    # It stops about as near to the least sum of squares as ours does.
    return start.moved(
        least_squares(residuals, np.zeros(start.size), jacobian, x_scale="jac", ftol=1e-4).x
    )


def with_ours(priors, lines):
    """Return the poses that our adjustment finds."""
    return adjust(priors.poses, priors, [LineErrors(lines, priors.poses).add]).poses


if __name__ == "__main__":
    positions, priors, lines = problem(np.random.default_rng(0))
    best = []
    with single_threaded():
        for name, solve in (("least_squares", with_scipy), ("adjust", with_ours)):
            seconds = []
            for _ in range(5):
                began = time.process_time()
                solved = solve(priors, lines)
                seconds.append(time.process_time() - began)
            best.append(min(seconds))
            error = 1e3 * rms(length(solved.positions - positions))
            residual = rms(lines.residuals(solved))
            print(
                f"{name}: {best[-1]:.3f} s; cameras {error:.1f} mm off, residuals {residual:.4f} px"
            )
    print(f"{CAMERAS} cameras, {len(lines)} samples: {best[0] / best[1]:.1f} × as fast")
