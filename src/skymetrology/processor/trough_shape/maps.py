"""Fitting maps to the slope samples from single photos, panel by panel.

Each panel's height error is a sum of smooth waves (see `panel_surface`), so nothing is interpolated
across a gap. A deviation is atan(dz/dx) less the design's, in radians. The steps are:

1. For each panel, decide which side of the tube each sample grazed, and drop the outliers.
2. Fit all panels together with the offsets that they share: one for each photo, and the difference
   between the band's two edges.
3. Estimate the noise, the sway and the waviness from that fit, and fit again.

The band is the absorber tube's image in the mirror. A sample is one point on an edge of it, where
the camera's ray grazes one side of the tube. Sway is the module's turn in the wind from one photo
to the next. A reversed panel is one that was mounted the wrong way round. A step is the jump in
brightness at an edge of the band.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from skymetrology.numeric import Array, by_label, robust_spread
from skymetrology.plant.mirror import Grid
from skymetrology.plant.tolerances import SWAY
from skymetrology.plant.trough import Trough
from skymetrology.processor.panel_surface import (
    Basis,
    NormalEquations,
    Spectrum,
    Surface,
    basis_for,
    likeliest_spectrum,
    normal_equations_of,
)

# A panel needs so many photos and inliers, since a few stripes are no map.
LEAST_PHOTOS = 4
LEAST_SAMPLES = 60
# With a smaller share of inliers, the surface that they agree on is chance.
LEAST_INLIER_SHARE = 0.25
# A photo counts for a panel if it shows so many metres of edge on it.
LEAST_EDGE = 0.25
# Samples share their error over so many metres along an edge.
INDEPENDENT_LENGTH = 0.1
# The photos' offsets are kept from following a polynomial of up to this degree across the aperture.
# The prior against such a curve has `SMOOTH_STIFFNESS` times the precision of that against their
# scatter.
SMOOTH_DEGREE = 5
SMOOTH_STIFFNESS = 1e4
# A panel is reversed if that assumption leaves less than this share of its samples' misfit.
REVERSED_GAIN = 0.7
# A sample is dropped beyond so many standard deviations from the robust fit.
OUTLIER = 4.0
# It is also dropped beyond this share of its grazing angle, where its side of the tube is in doubt.
SURE_SIDE = 0.3
# The prior on a whole panel's tilt, in radians. It is so wide that it decides only where the
# photos show one side of the tube.
TILT_SIGMA = 0.015
# The least noise of a sample in radians, which keeps a lucky fit from being trusted too much.
LEAST_NOISE = 7e-5
# The prior on the difference between the slopes from the band's two edges, in radians.
EDGE_DIFFERENCE_SIGMA = 2e-3

# Half the shortest wavelength of a surface, in metres. The first serves to sort out the samples,
# and for most mirrors' maps. The second is for a rippled mirror; edges lie about that far apart.
SMOOTH_WAVE = 0.18
FINEST_WAVE = 0.11
# A mirror is rippled if the slopes of the finer waves exceed this share of the samples' noise.
RIPPLED = 0.5

# In the robust fit, so many metres of an edge count as one sample. A false edge is false along all
# its length, and must not outvote its neighbours.
ROBUST_LENGTH = 0.4
# That fit uses at most so many samples of a panel, for speed.
ROBUST_SAMPLES = 400
# Its tolerance narrows through these radians, so that it does not settle on the first false edges.
ROBUST_SCALES = (4e-3, 3e-3, 1.8e-3, 1.1e-3, 0.7e-3)
# Its prior on the waviness, before any has been estimated: the slopes' standard deviation in
# radians, the correlation lengths along x and y in metres, and the smoothness.
ROBUST_SPECTRUM = Spectrum(2e-3, 0.3, 0.4, 5.0)


@dataclass(frozen=True)
class SlopeSamples:
    """The band's edges on one module. The arrays are (sample,), and angles are in radians."""

    photos: Array  # numbers in the block
    points: Array  # (sample, 3): metres in the module's frame
    centred: Array  # the deviation if the ray met the tube's centre
    grazing: Array  # what the tube's radius adds or takes off
    sides: Array  # of the tube, ±1 where the step itself tells, and 0 elsewhere
    # The derivatives of each deviation by the mirror's height error h, by ∂h/∂x and by ∂h/∂y.
    couplings: tuple[Array, Array, Array]
    relative_sigmas: Array  # each one's standard deviation over that of a perfect edge
    spacing: float  # metres between samples along an edge


@dataclass(frozen=True)
class SlopeMap:
    """One module's fitted slopes, in radians. The maps are NaN on panels that were not fitted."""

    deviation: Array  # (y, x): atan(dz/dx) less the design's
    sigma: Array  # (y, x): from noise, interpolation and the ripples that are not fitted
    edge_difference: float  # between the band's two edges, before it was taken out
    reversed_panels: list[int]  # those that seem mounted the wrong way round


@dataclass(frozen=True)
class _Panel:
    """One panel with its inliers."""

    number: int
    samples: Array  # (inlier,): indices into the module's samples
    xy: Array  # (inlier, xy): metres from the panel's centre
    basis: Basis
    design: Array  # (inlier, coefficient)
    sides: Array  # (inlier,): of the tube, ±1
    values: Array  # (inlier,): the deviations, less what a reversal explains
    is_reversed: bool

    def with_finest_waves(self, samples: SlopeSamples) -> "_Panel":
        """Return this panel with the basis for a rippled mirror."""
        basis = basis_for(self.basis.half_size, FINEST_WAVE)
        couplings = [coupling[self.samples] for coupling in samples.couplings]
        return replace(self, basis=basis, design=basis.design(self.xy, *couplings))


@dataclass(frozen=True)
class _ErrorModel:
    """How large each cause of the samples' scatter is taken to be, in radians."""

    spectrum: Spectrum  # of the panels' true waviness
    noise: float  # of a perfect edge
    sway: float  # of the module from photo to photo
    weights: Array  # (sample,): relative to a perfect edge


@dataclass(frozen=True)
class _JointFit:
    """Each panel's surface, and the offsets that the panels share."""

    evidence: list[NormalEquations]  # each panel's normal equations, less the offsets
    surfaces: list[Surface]
    offsets: Array  # (photo + 1,): each photo's, and last the difference between the band's edges
    prior_precision: Array  # of the offsets
    posterior_precision: Array


@dataclass(frozen=True)
class _EliminatedPanel:
    """One panel's surface as a function of the offsets: `surface` − `response` · offsets."""

    evidence: NormalEquations  # A and v, for offsets of zero
    surface: Surface  # A⁻¹v
    coupling: Array  # C (coefficient, offset)
    response: Array  # A⁻¹C
    columns: Array  # (offset,): which of the module's offsets its samples have


def slope_map(
    samples: SlopeSamples, trough: Trough, grid: Grid, photo_sigma: Array
) -> SlopeMap | None:
    """Fit one module's map on the ``grid``; None if no panel has enough inliers.

    ``photo_sigma`` (photo,) is how many radians each photo's pose error may shift all its samples.
    Wind adds a sway to that.
    """
    turn = _missed_turn(samples)
    samples = replace(samples, centred=samples.centred - turn)
    panels = _panels_with_inliers(samples, trough)
    if not panels:
        return None

    first_guess = _ErrorModel(
        spectrum=ROBUST_SPECTRUM,
        noise=2 * LEAST_NOISE,
        sway=SWAY,
        weights=samples.relative_sigmas**-2.0,
    )
    errors = _estimate_errors(samples, panels, photo_sigma, first_guess)
    finest_basis = basis_for(panels[0].basis.half_size, FINEST_WAVE)
    unfitted_ripple = finest_basis.slope_beyond(SMOOTH_WAVE, errors.spectrum)
    if unfitted_ripple > RIPPLED * errors.noise and samples.spacing < FINEST_WAVE / 2:
        panels = [panel.with_finest_waves(samples) for panel in panels]
        unfitted_ripple = 0.0
        errors = _estimate_errors(samples, panels, photo_sigma, first_guess)
    fit = _fit_jointly(samples, panels, photo_sigma, errors)

    deviation, sigma = np.full((2, *grid.facet.shape), np.nan)
    for panel, surface in zip(panels, fit.surfaces, strict=True):
        cells = grid.window(panel.number)
        deviation[cells], sigma[cells] = panel_map(
            panel.basis, surface, trough, grid, number=panel.number, is_reversed=panel.is_reversed
        )
    return SlopeMap(
        deviation=deviation + turn,
        sigma=np.hypot(sigma, unfitted_ripple),
        edge_difference=float(fit.offsets[-1]),
        reversed_panels=[panel.number for panel in panels if panel.is_reversed],
    )


def panel_map(
    basis: Basis, surface: Surface, trough: Trough, grid: Grid, number: int, is_reversed: bool
) -> tuple[Array, Array]:
    """Return a fitted panel's deviations (y, x) on its cells of the grid, and their uncertainty."""
    rows, columns = grid.window(number)
    x = grid.x[columns]
    centre = trough.mirror.centres[number]
    local_x = x - centre[0]
    local_y = grid.y[rows] - centre[1]
    slopes = basis.on_grid(surface.coefficients, local_x, local_y, 0)  # ∂h/∂x
    if is_reversed:
        slopes += trough.reversed_height(number).deriv()(x)
    slope_per_angle = 1 + (x / (2 * trough.focal_length)) ** 2  # the derivative of the tangent
    return slopes / slope_per_angle, basis.slope_sigma(surface, local_x, local_y) / slope_per_angle


# Sorting out the samples


@dataclass(frozen=True)
class _Grazings:
    """Samples whose side of the tube may still be open. The arrays are as in `SlopeSamples`."""

    centred: Array
    grazing: Array
    known_sides: Array

    def __getitem__(self, keep: Array | slice) -> "_Grazings":
        return _Grazings(self.centred[keep], self.grazing[keep], self.known_sides[keep])

    def sides(self, surface: Array | float) -> Array:
        """Return each sample's side: the known one, or that which puts it nearer these slopes."""
        nearer = np.where(self.centred - surface > 0, 1.0, -1.0)
        return np.where(self.known_sides == 0, nearer, self.known_sides)

    def deviations(self, surface: Array | float) -> Array:
        """Return the samples' deviations, with each on the side that these slopes suggest."""
        return np.asarray(self.centred - self.sides(surface) * self.grazing)

    def residuals(self, surface: Array | float) -> Array:
        """Return the samples' deviations less these slopes."""
        return np.asarray(self.deviations(surface) - surface)

    def likeliest_tilt(self) -> float:
        """Return the constant deviation that explains the most samples, given its prior.

        The true tilt explains the edges of both sides. One that takes each side for the other
        explains only half of them.
        """
        # The tilts that are tried reach two standard deviations of the prior each way.
        tilts = np.linspace(-2, 2, 61)[:, None] * TILT_SIGMA
        chi_squares = (self.residuals(tilts) / ROBUST_SCALES[1]) ** 2 + (tilts / TILT_SIGMA) ** 2
        support = np.exp(-chi_squares / 2).sum(1)
        return float(tilts[support.argmax(), 0])


def _missed_turn(samples: SlopeSamples) -> float:
    """Return a deviation of the whole module that is too large for the robust fit, or else 0.

    A module's pose comes from its outline in the photos. That may miss its turn about the axis by
    more than any panel is out of shape, which shifts all its samples alike.
    """
    stride = len(samples.centred) // ROBUST_SAMPLES + 1
    turn = _Grazings(samples.centred, samples.grazing, samples.sides)[::stride].likeliest_tilt()
    return turn if abs(turn) > ROBUST_SCALES[0] else 0.0


def _panels_with_inliers(samples: SlopeSamples, trough: Trough) -> list[_Panel]:
    """Sort out each panel's samples, and return the panels that keep enough of them."""
    numbers = trough.panel_at(samples.points[:, :2])
    panels = [
        _panel_with_inliers(samples, members, int(numbers[members[0]]), trough)
        for members in by_label(numbers)
    ]
    return [panel for panel in panels if panel]


def _panel_with_inliers(
    samples: SlopeSamples, members: Array, number: int, trough: Trough
) -> _Panel | None:
    """Decide which side of the tube each of a panel's edges is, and drop what fits neither.

    Whether an edge gets brighter or darker toward +x does not tell the side. Across the mirror, the
    ray from a camera at the distance d turns by 1/d per metre, and an error κ of the curvature adds
    2κ to that. Where κ exceeds 1/(2d) it can reverse the sum, so that the band's edges swap places.
    From a survey's height that happens everywhere. So the sides are chosen against a smooth
    surface. Return None with too few inliers.
    """
    if len(members) < LEAST_SAMPLES:
        return None
    xy = samples.points[members, :2] - trough.mirror.centres[number, :2]
    by_height, by_slope_across, by_slope_along = (part[members] for part in samples.couplings)
    basis = basis_for(tuple(trough.mirror.half_sizes[number].round(6)), SMOOTH_WAVE)
    design = basis.design(xy, by_height, by_slope_across, by_slope_along)
    grazings = _Grazings(samples.centred, samples.grazing, samples.sides)[members]

    # A reversed panel is off by as much as the two sides differ, so it is tried as a second start.
    x = samples.points[members, 0]
    reversed_height = trough.reversed_height(number)
    if_reversed = by_height * reversed_height(x) + by_slope_across * reversed_height.deriv()(x)
    misfit_as_designed = np.median(np.abs(grazings.residuals(0.0)))
    misfit_if_reversed = np.median(np.abs(grazings.residuals(if_reversed)))
    is_reversed = bool(misfit_if_reversed < REVERSED_GAIN * misfit_as_designed)
    if is_reversed:
        grazings = replace(grazings, centred=grazings.centred - if_reversed)

    fitted = _robust_fit(grazings, basis, design, samples.spacing)
    residuals = grazings.residuals(fitted)
    limit = max(OUTLIER * robust_spread(residuals), 2 * ROBUST_SCALES[-1])
    is_inlier = np.abs(residuals) < np.minimum(limit, SURE_SIDE * grazings.grazing)
    edge_lengths = np.bincount(samples.photos[members[is_inlier]]) * samples.spacing
    has_enough_photos = (edge_lengths >= LEAST_EDGE).sum() >= LEAST_PHOTOS
    has_enough_inliers = is_inlier.sum() >= max(LEAST_SAMPLES, LEAST_INLIER_SHARE * len(members))
    if not (has_enough_photos and has_enough_inliers):
        return None
    return _Panel(
        number=number,
        samples=members[is_inlier],
        xy=xy[is_inlier],
        basis=basis,
        design=design[is_inlier],
        sides=grazings.sides(fitted)[is_inlier],
        values=grazings.deviations(fitted)[is_inlier],
        is_reversed=is_reversed,
    )


def _robust_fit(grazings: _Grazings, basis: Basis, design: Array, spacing: float) -> Array:
    """Return the deviations (sample,) of a smooth surface through most of one panel's samples.

    Each pass chooses the sides anew, and reweighs with a narrower tolerance (Geman-McClure
    weights). The samples then count for more against the prior, so the surface grows freer.
    """
    stride = len(design) // ROBUST_SAMPLES + 1
    independent_share = min(1, spacing * stride / ROBUST_LENGTH)
    fitted = np.full(len(design), grazings[::stride].likeliest_tilt())
    for scale in ROBUST_SCALES:
        deviations = grazings.deviations(fitted)[::stride]
        residuals = deviations - fitted[::stride]
        # With the 3, a sample pulls hardest at a residual of `scale`, and less beyond it.
        weights = independent_share / (scale * (1 + (residuals / scale) ** 2 / 3)) ** 2
        evidence = normal_equations_of(basis, design[::stride], deviations, weights)
        fitted = design @ evidence.solve(ROBUST_SPECTRUM).coefficients
    return fitted


# Fitting all panels together


def _inlier_indices(panels: Sequence[_Panel]) -> Array:
    return np.concatenate([panel.samples for panel in panels])


def _fit_jointly(
    samples: SlopeSamples, panels: Sequence[_Panel], photo_sigma: Array, errors: _ErrorModel
) -> _JointFit:
    """Solve for all panels' surfaces and their shared offsets, by the Schur complement.

    Let A be a panel's normal matrix with its prior, v its vector, and C its coupling to the
    offsets. Eliminating its surface takes CᵀA⁻¹C from the offsets' matrix, and CᵀA⁻¹v from their
    vector.
    """
    independent_share = min(1.0, samples.spacing / INDEPENDENT_LENGTH)
    weights = independent_share * errors.weights / errors.noise**2
    offset_sigma = np.hypot(photo_sigma, errors.sway)
    of_photos = _photo_precision(samples, _inlier_indices(panels), offset_sigma)
    prior = block_diag(of_photos, EDGE_DIFFERENCE_SIGMA**-2)
    matrix = prior.copy()
    vector = np.zeros(len(prior))
    eliminated = []
    for panel in panels:
        photos, photo_of_sample = np.unique(samples.photos[panel.samples], return_inverse=True)
        by_photo = photo_of_sample[:, None] == np.arange(len(photos))
        # The unknowns are the surface's coefficients, each photo's offset, and the difference
        # between the band's edges, of which each side has half.
        design = np.column_stack([panel.design, by_photo, panel.sides / 2])
        whole = normal_equations_of(panel.basis, design, panel.values, weights[panel.samples])

        count = panel.design.shape[1]
        evidence = NormalEquations(panel.basis, whole.matrix[:count, :count], whole.vector[:count])
        surface = evidence.solve(errors.spectrum)
        coupling = whole.matrix[:count, count:]
        response = surface.response(coupling)
        columns = np.append(photos, -1)
        matrix[np.ix_(columns, columns)] += whole.matrix[count:, count:] - coupling.T @ response
        vector[columns] += whole.vector[count:] - surface.coefficients @ coupling
        eliminated.append(_EliminatedPanel(evidence, surface, coupling, response, columns))

    offsets = np.linalg.solve(matrix, vector)
    evidences, surfaces = [], []
    for part in eliminated:
        panel_offsets = offsets[part.columns]
        panel_vector = part.evidence.vector - part.coupling @ panel_offsets
        coefficients = part.surface.coefficients - part.response @ panel_offsets
        evidences.append(replace(part.evidence, vector=panel_vector))
        surfaces.append(replace(part.surface, coefficients=coefficients))
    return _JointFit(evidences, surfaces, offsets, prior, posterior_precision=matrix)


def _photo_precision(samples: SlopeSamples, inliers: Array, photo_sigma: Array) -> Array:
    """Return the prior precision (photo, photo) of the photos' offsets.

    The offsets may scatter, but not follow a smooth curve across the aperture. Panels from one
    mould share their errors, and offsets that followed those would take them out of the map.
    """
    photos = samples.photos[inliers]
    counts = np.bincount(photos, minlength=len(photo_sigma))
    mean_x = np.bincount(photos, samples.points[inliers, 0], len(counts)) / np.maximum(counts, 1)
    curves = np.polynomial.legendre.legvander(mean_x / np.abs(mean_x).max(), SMOOTH_DEGREE)
    whitening = np.where(counts > 0, 1 / photo_sigma, 0.0)
    # In units of each photo's sigma, the prior is the identity. The columns of `smooth` are an
    # orthonormal basis of the polynomials there, along which the precision is raised.
    smooth = orth(curves * whitening[:, None])
    whitened_precision = np.eye(len(counts)) + SMOOTH_STIFFNESS * smooth @ smooth.T
    return np.asarray(whitened_precision / np.outer(photo_sigma, photo_sigma))


def _estimate_errors(
    samples: SlopeSamples, panels: Sequence[_Panel], photo_sigma: Array, assumed: _ErrorModel
) -> _ErrorModel:
    """Fit with the ``assumed`` errors, and return the errors that this fit shows."""
    fit = _fit_jointly(samples, panels, photo_sigma, assumed)
    photo_offsets, edge_difference = fit.offsets[:-1], fit.offsets[-1]
    by_panel = [
        panel.values - panel.design @ surface.coefficients - panel.sides / 2 * edge_difference
        for panel, surface in zip(panels, fit.surfaces, strict=True)
    ]
    inliers = _inlier_indices(panels)
    residuals = np.concatenate(by_panel) - photo_offsets[samples.photos[inliers]]
    relative_sigmas = samples.relative_sigmas[inliers]
    noise = max(robust_spread(residuals / relative_sigmas), LEAST_NOISE)
    # These are Cauchy weights, two standard deviations wide.
    weights = assumed.weights.copy()
    weights[inliers] = 1 / (relative_sigmas**2 + (residuals / noise / 2) ** 2)
    sway = _estimate_sway(fit, photo_sigma)
    return _ErrorModel(likeliest_spectrum(fit.evidence), noise, sway, weights)


def _estimate_sway(fit: _JointFit, photo_sigma: Array) -> float:
    """Return the module's sway from a fit that assumed the usual one, as a variance component.

    The χ² of the photos' offsets over their redundancy is the factor by which their assumed
    variance was wrong. What the poses do not explain of the corrected variance is sway.
    """
    offsets = fit.offsets[:-1]
    prior = fit.prior_precision[:-1, :-1]
    covariance = np.linalg.inv(fit.posterior_precision)[:-1, :-1]
    # The redundancy is the number of offsets less the trace of prior · covariance.
    redundancy = max(len(offsets) - float((prior * covariance).sum()), 1.0)
    chi_square = float(offsets @ prior @ offsets)
    pose_variance = float(np.median(photo_sigma)) ** 2
    variance = (pose_variance + SWAY**2) * chi_square / redundancy
    least_sway = SWAY / 4
    return float(np.sqrt(max(variance - pose_variance, least_sway**2)))
