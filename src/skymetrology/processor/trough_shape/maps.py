"""Slope samples to maps, one panel at a time, so that nothing is interpolated across a gap."""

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
    Evidence,
    Spectrum,
    Surface,
    basis_for,
    evidence_of,
    likeliest_spectrum,
)

LEAST_PHOTOS, LEAST_SAMPLES = 4, 60  # per panel; a few stripes are no map
LEAST_EDGE = 0.25  # metres, for a photo to count
INDEPENDENT_LENGTH = 0.1  # metres along an edge over which samples share their error
SMOOTH_DEGREE = 5
REVERSED_GAIN = 0.7  # how much better a reversed panel must explain the samples
OUTLIER = 4.0
TILT_SIGMA = 0.015  # of a whole panel; wide, so that it decides only where the photos show one side of the tube
LEAST_NOISE = 7e-5
EDGE_DIFFERENCE_SIGMA = 2e-3
SMOOTH_WAVE = 0.18  # half a wavelength in metres, which serves to sort out the samples and for most mirrors' maps
FINEST_WAVE = 0.11  # the same for a rippled mirror; edges lie about this far apart
RIPPLED = 0.5  # of the samples' noise; if the slopes of finer waves are larger, close samples fit those too
ROBUST_LENGTH = 0.4  # a false edge is false along all its length, so that length must not outvote its neighbours
ROBUST_SAMPLES = 400
ROBUST_SCALES = (4e-3, 3e-3, 1.8e-3, 1.1e-3, 0.7e-3)
ROBUST_SPECTRUM = Spectrum(2e-3, 0.3, 0.4, 5.0)


@dataclass(frozen=True)
class SlopeSamples:
    photos: Array
    points: Array  # (sample, 3)
    centred: Array  # the deviation if the ray met the tube's centre
    grazing: Array  # what the tube's radius adds or takes off
    sides: Array  # of the tube, ±1 where the step itself tells, and 0 elsewhere
    couplings: tuple[Array, Array, Array]
    quality: Array  # relative standard deviations
    spacing: float  # between samples along an edge


@dataclass(frozen=True)
class Panel:
    """The samples that one panel keeps."""

    number: int
    samples: Array  # indices
    xy: Array  # from its centre
    basis: Basis
    design: Array
    sides: Array  # of the tube, ±1
    values: Array  # the deviations, less what a reversal explains
    is_reversed: bool

    def rippled(self, samples: SlopeSamples) -> "Panel":
        basis = basis_for(self.basis.half_size, FINEST_WAVE)
        return replace(
            self,
            basis=basis,
            design=basis.design(self.xy, *(c[self.samples] for c in samples.couplings)),
        )


@dataclass(frozen=True)
class Errors:
    """How large each cause of the samples' scatter is taken to be."""

    spectrum: Spectrum
    noise: float  # of a sample of quality 1
    sway: float
    weights: Array  # relative, of each sample


@dataclass(frozen=True)
class JointFit:
    """Each panel's surface, and the offsets that they share: each photo's, and then that between the band's edges."""

    evidence: list[Evidence]  # less the offsets
    surfaces: list[Surface]
    offsets: Array
    prior: Array  # the offsets' precision before the fit
    precision: Array  # and after it


@dataclass(frozen=True)
class SlopeMap:
    deviation: Array  # (y, x): atan(dz/dx) less the design's
    sigma: Array  # from noise, interpolation and the ripples that are not fitted
    edge_difference: float  # between the band's two edges, before it was taken out
    noise: float
    used: Array  # indices of the samples
    reversed_panels: list[int]


def slope_map(
    samples: SlopeSamples, trough: Trough, grid: Grid, photo_sigma: Array
) -> SlopeMap | None:
    """``photo_sigma`` is how far each photo's pose error may shift all its samples. Wind adds a sway to that."""
    thin = slice(None, None, len(samples.centred) // ROBUST_SAMPLES + 1)
    turn = float(_likeliest_tilt(samples.centred[thin], samples.grazing[thin], samples.sides[thin]))
    turn *= (
        abs(turn) > ROBUST_SCALES[0]
    )  # outlines may miss a module's turn by more than any panel is out of shape
    samples, numbers = (
        replace(samples, centred=samples.centred - turn),
        trough.panel_at(samples.points[:, :2]),
    )
    panels = [
        panel
        for run in by_label(numbers)
        if (panel := _sorted_out(samples, run, int(numbers[run[0]]), trough))
    ]
    if not panels:
        return None
    start = Errors(ROBUST_SPECTRUM, 2 * LEAST_NOISE, SWAY, samples.quality**-2.0)
    errors = _learnt(samples, panels, photo_sigma, start)
    ripple = basis_for(panels[0].basis.half_size, FINEST_WAVE).slope_beyond(
        SMOOTH_WAVE, errors.spectrum
    )
    if ripple > RIPPLED * errors.noise and samples.spacing < FINEST_WAVE / 2:
        panels = [panel.rippled(samples) for panel in panels]
        ripple = 0.0
        errors = _learnt(samples, panels, photo_sigma, start)
    fit = _jointly(samples, panels, photo_sigma, errors)

    deviation, sigma = np.full((2, *grid.facet.shape), np.nan)
    for panel, surface in zip(panels, fit.surfaces, strict=True):
        cells = grid.window(panel.number)
        deviation[cells], sigma[cells] = _on_cells(
            panel, surface, grid.x[cells[1]], grid.y[cells[0]], trough
        )
    reversed_panels = [panel.number for panel in panels if panel.is_reversed]
    sigma = np.hypot(sigma, ripple)
    return SlopeMap(
        deviation + turn,
        sigma,
        float(fit.offsets[-1]),
        errors.noise,
        _used(panels),
        reversed_panels,
    )


def _used(panels: Sequence[Panel]) -> Array:
    return np.concatenate([panel.samples for panel in panels])


def _jointly(
    samples: SlopeSamples, panels: Sequence[Panel], photo_sigma: Array, errors: Errors
) -> JointFit:
    """With a panel's normal matrix A (its prior included), its coupling C to the offsets and its vector v, eliminating
    its surface takes CᵀA⁻¹C from the offsets' matrix and CᵀA⁻¹v from their vector."""
    weights = min(1.0, samples.spacing / INDEPENDENT_LENGTH) * errors.weights / errors.noise**2
    of_photos = _photo_precision(samples, _used(panels), np.hypot(photo_sigma, errors.sway))
    prior = block_diag(of_photos, EDGE_DIFFERENCE_SIGMA**-2)
    precision, vector, parts = prior.copy(), np.zeros(len(prior)), []
    for panel in panels:
        photos, of_sample = np.unique(samples.photos[panel.samples], return_inverse=True)
        rows = np.column_stack(
            [panel.design, of_sample[:, None] == np.arange(len(photos)), panel.sides / 2]
        )
        whole, count = (
            evidence_of(panel.basis, rows, panel.values, weights[panel.samples]),
            panel.design.shape[1],
        )
        evidence = Evidence(panel.basis, whole.matrix[:count, :count], whole.vector[:count])
        surface, coupling, own = (
            evidence.solve(errors.spectrum),
            whole.matrix[:count, count:],
            np.append(photos, -1),
        )
        response = surface.response(coupling)
        precision[np.ix_(own, own)] += whole.matrix[count:, count:] - coupling.T @ response
        vector[own] += whole.vector[count:] - surface.coefficients @ coupling
        parts.append((evidence, surface, coupling, response, own))
    offsets, evidences, surfaces = np.linalg.solve(precision, vector), [], []
    for evidence, surface, coupling, response, own in parts:
        evidences.append(replace(evidence, vector=evidence.vector - coupling @ offsets[own]))
        surfaces.append(
            replace(surface, coefficients=surface.coefficients - response @ offsets[own])
        )
    return JointFit(evidences, surfaces, offsets, prior, precision)


def _learnt(
    samples: SlopeSamples, panels: Sequence[Panel], photo_sigma: Array, assumed: Errors
) -> Errors:
    """The errors as a fit under the ``assumed`` ones shows them."""
    fit, used, weights = (
        _jointly(samples, panels, photo_sigma, assumed),
        _used(panels),
        assumed.weights.copy(),
    )
    unexplained = [
        panel.values - panel.design @ surface.coefficients - panel.sides / 2 * fit.offsets[-1]
        for panel, surface in zip(panels, fit.surfaces, strict=True)
    ]
    residuals = np.concatenate(unexplained) - fit.offsets[samples.photos[used]]
    noise = max(robust_spread(residuals / samples.quality[used]), LEAST_NOISE)
    weights[used] = 1 / (samples.quality[used] ** 2 + (residuals / noise / 2) ** 2)
    sway = _likeliest_sway(
        fit.offsets[:-1], np.linalg.inv(fit.precision)[:-1, :-1], fit.prior[:-1, :-1], photo_sigma
    )
    return Errors(likeliest_spectrum(fit.evidence), noise, sway, weights)


def _likeliest_sway(offsets: Array, covariance: Array, prior: Array, photo_sigma: Array) -> float:
    """The offsets' squares over their redundancy correct the variance that they were solved with."""
    redundancy = max(len(offsets) - float((prior * covariance).sum()), 1.0)
    of_poses = float(np.median(photo_sigma)) ** 2
    variance = (of_poses + SWAY**2) * float(offsets @ prior @ offsets) / redundancy
    return float(np.sqrt(max(variance - of_poses, (SWAY / 4) ** 2)))


def _photo_precision(samples: SlopeSamples, used: Array, photo_sigma: Array) -> Array:
    """The prior on the photos' offsets. They may scatter, but not follow a smooth curve across the aperture.

    Panels from one mould share their errors, and offsets that were free to follow them would take them out of the map.
    """
    count = np.bincount(samples.photos[used], minlength=len(photo_sigma))
    across = np.bincount(samples.photos[used], samples.points[used, 0], len(count)) / np.maximum(
        count, 1
    )
    curves = np.polynomial.legendre.legvander(across / np.abs(across).max(), SMOOTH_DEGREE)
    smooth = orth(curves * ((count > 0) / photo_sigma)[:, None])
    return np.asarray(
        (np.eye(len(count)) + 1e4 * smooth @ smooth.T) / np.outer(photo_sigma, photo_sigma)
    )


def _sorted_out(samples: SlopeSamples, run: Array, number: int, trough: Trough) -> Panel | None:
    """Decide which side of the tube each edge is, and drop what fits neither, against a smooth surface.

    Which way a step goes does not tell: where the mirror's curvature is off by more than 1/2d the band folds over,
    and from a survey's height it does so everywhere.
    """
    if len(run) < LEAST_SAMPLES:
        return None
    half = tuple(trough.mirror.half_sizes[number].round(6))
    xy, couplings = (
        samples.points[run, :2] - trough.mirror.centres[number, :2],
        [c[run] for c in samples.couplings],
    )
    basis, centred, grazing = (
        basis_for(half, SMOOTH_WAVE),
        samples.centred[run],
        samples.grazing[run],
    )
    design, known = basis.design(xy, *couplings), samples.sides[run]
    # A reversed panel is off by as much as the two sides differ, so it is tried as a second starting point.
    x, height = samples.points[run, 0], trough.reversed_height(number)
    if_reversed = couplings[0] * height(x) + couplings[1] * height.deriv()(x)
    misfits = [
        np.median(np.abs(_misses(centred - start, grazing, known))) for start in (0, if_reversed)
    ]
    is_reversed = bool(misfits[1] < REVERSED_GAIN * misfits[0])
    if is_reversed:
        centred = centred - if_reversed
    thin = slice(None, None, len(run) // ROBUST_SAMPLES + 1)
    share = min(1, samples.spacing * thin.step / ROBUST_LENGTH)
    fitted = _likeliest_tilt(centred[thin], grazing[thin], known[thin])
    sides = _sides(centred - fitted, known)
    residual = centred - sides * grazing - fitted
    for scale in ROBUST_SCALES:  # the surface grows freer as the tolerance narrows
        weights = share / (scale * (1 + (residual / scale) ** 2 / 3)) ** 2
        evidence = evidence_of(
            basis, design[thin], (centred - sides * grazing)[thin], weights[thin]
        )
        fitted = design @ evidence.solve(ROBUST_SPECTRUM).coefficients
        sides = _sides(centred - fitted, known)
        residual = centred - sides * grazing - fitted
    keep = np.abs(residual) < max(OUTLIER * robust_spread(residual), 2 * ROBUST_SCALES[-1])
    keep &= np.abs(residual) < 0.3 * grazing
    photos = (np.bincount(samples.photos[run[keep]]) * samples.spacing >= LEAST_EDGE).sum()
    if keep.sum() < max(LEAST_SAMPLES, 0.25 * len(run)) or photos < LEAST_PHOTOS:
        return None
    values = (centred - sides * grazing)[keep]
    return Panel(number, run[keep], xy[keep], basis, design[keep], sides[keep], values, is_reversed)


def _sides(centred: Array, known: Array) -> Array:
    """Return the side of the tube that each sample is nearer to, unless its side is ``known``."""
    nearer = np.where(centred > 0, 1.0, -1.0)
    return np.where(known == 0, nearer, known)


def _misses(centred: Array, grazing: Array, known: Array) -> Array:
    return np.asarray(centred - _sides(centred, known) * grazing)


def _likeliest_tilt(centred: Array, grazing: Array, known: Array) -> Array:
    """The true tilt explains the edges of both sides. One that takes each side for the other explains half of them."""
    tilts = np.linspace(-2, 2, 61) * TILT_SIGMA
    misses = _misses(centred - tilts[:, None], grazing, known) / ROBUST_SCALES[1]
    return np.asarray(
        tilts[(np.exp(-(misses**2 + (tilts[:, None] / TILT_SIGMA) ** 2) / 2)).sum(1).argmax()]
    )


def _on_cells(
    panel: Panel, surface: Surface, x: Array, y: Array, trough: Trough
) -> tuple[Array, Array]:
    centre, stretch = trough.mirror.centres[panel.number], 1 + (x / (2 * trough.focal_length)) ** 2
    slope = panel.basis.on_grid(surface.coefficients, x - centre[0], y - centre[1], 0)
    slope += panel.is_reversed * trough.reversed_height(panel.number).deriv()(x)
    return slope / stretch, panel.basis.slope_sigma(surface, x - centre[0], y - centre[1]) / stretch
