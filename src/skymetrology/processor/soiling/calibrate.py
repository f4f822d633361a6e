"""Fit a calibration to the flight about the mirror that has a cleaned strip and measured spots.

The crew cleans a strip of one mirror, and measures some dusty spots on it with a reflectometer. The
strip shows how bright the sky is. The spots show how brightly dust of a known optical depth
("depth") scatters at each angle Θ, or `theta`, from the sun. Cells whose depth is known in either
way are an anchor. A reading is the brightness of one cell in one photo.

There are two models of the scattering, and `Calibration.scattering` holds the numbers of either:

- "published", as in DLR's method, is a sum of two lobes a·exp(bΘ). Its numbers are log a and the
  decay b of the narrow lobe, and then those of the broad one.
- "refined" is Mie's phase function times a factor q(Θ). Its numbers are the coefficients of log q,
  and then `kept`, the share of the scattered skylight that still reaches the camera.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from skymetrology.errors import JobError
from skymetrology.files.readings.soiling import Spot
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import Array, length, robust_spread
from skymetrology.optics.dust_layer import cleanliness, optical_depth
from skymetrology.plant.grids import Grids
from skymetrology.processor.soiling.adjustment import LEAST_NOISE, UNTESTED_NOISE, Sites, adjust
from skymetrology.processor.soiling.clean_sky import fit_sky, sky_patches
from skymetrology.processor.soiling.inversion import solve_cells
from skymetrology.processor.soiling.model import (
    SKY_ORDERS,
    Calibration,
    Model,
    angle_basis,
    counted_by,
)
from skymetrology.processor.soiling.readings import ObservedPhotos, Readings
from skymetrology.processor.soiling.screening import is_foreign, is_shaded
from skymetrology.processor.soiling.unknowns import Unknowns
from skymetrology.processor.soiling.views import (
    KIND_SIGMA,
    Anchor,
    Strips,
    Views,
    sky_covariance,
)

# Cells within this many metres of a spot count as that spot's.
SPOT_RADIUS = 0.11
# Their dust differs from that under the reflectometer by this share of its depth.
SPOT_MISPLACED = 0.02
# With fewer spots than this, none could be left out to test the others.
FEWEST_SPOTS = 2
# The refined model corrects the assumed phase function by a factor q. Its logarithm is a
# polynomial of this degree, whose first-order term has this prior, and the higher ones less.
SHAPE_DEGREE = 4
SHAPE_SIGMA = 0.5
# Its constant term has this prior, about what the spots alone give.
LEVEL_SIGMA = 1.0
# The share of the scattered skylight that still arrives starts half way between none and all.
START_KEPT = 0.5
# That share has this prior, and so has the share of the sunlight that is scattered twice.
KEPT_SIGMA = 0.15
RESCATTERED_SIGMA = 0.12
# The published model's two lobes start with these decays in 1/radian, a narrow and a broad one.
# They have this prior, and the broad lobe starts this much lower, as a logarithm.
START_DECAYS = (-6.0, -2.0)
DECAY_SIGMA = 5.0
BROAD_LOBE_DROP = 2.0
# The sky is this uncertain about its fit to the strip alone, which may have seen little of it.
SKY_SIGMA = 0.1
# In the search for shadows, the level of that fit is taken to be this good.
START_SKY_SIGMA = 0.03
# The fit takes this many blocks of unknown dust. Each spot that is left out repeats it.
FITTED_BLOCKS = 250
# An unknown with this prior stays where it is.
HELD = 1e-3


class _Validated(NamedTuple):
    """A calibration, and what it finds for each spot when that spot is left out."""

    calibration: Calibration
    depths: Array  # (spot,)
    sigmas: Array  # (spot,)


def spot_cells(spot: Spot, grids: Grids) -> Array:
    """Return the cells about a spot that lie on its facet, numbered through the whole field."""
    grid = grids.of(spot.index)
    distances = length(grid.points[..., :2] - spot.xy).ravel()
    facets = grid.facet.ravel()
    nearest = np.where(facets >= 0, distances, np.inf).argmin()
    is_near = distances <= max(distances[nearest], SPOT_RADIUS)
    cells = np.flatnonzero(is_near & (facets == facets[nearest]))
    return np.asarray(spot.index * grids.size + cells)


def spot_anchor(spot: Spot, grids: Grids, options: SoilingSection) -> Anchor:
    """Return the optical depth that a reflectometer's reading gives its cells, and how surely.

    The cleanliness is about exp(−2t), so an error δ in it is δ / (2 · cleanliness) in the depth t.
    """
    depth = float(optical_depth(np.array(spot.cleanliness), *options.incidence))
    cleanliness_sigma = options.reflectometer_uncertainty / options.clean_reflectance
    instrument_sigma = cleanliness_sigma / (2 * spot.cleanliness)
    sigma = float(np.hypot(instrument_sigma, SPOT_MISPLACED * depth)) + 1e-4  # never zero
    return Anchor(spot_cells(spot, grids), depth, sigma)


def calibrate(
    photos: ObservedPhotos, strips: Strips, spots: Sequence[Spot], options: SoilingSection
) -> tuple[Calibration, list[float]]:
    """Return the calibration, and each spot's cleanliness as one without that spot finds it.

    The cleaned strip gives the sky, and the spots the dust's scattering. A spot that the photos do
    not show gets NaN. Raises `JobError` if they show too little of the strip or too few spots.
    """
    grids = photos.grids
    with_strips = (strips.clean // grids.size).tolist()
    readings = photos.readings(sorted({*with_strips, *(spot.index for spot in spots)}))
    is_clean = np.isin(readings.cells, strips.clean)
    dusty = counted_by(readings[~is_clean], options.model)
    anchors = [spot_anchor(spot, grids, options) for spot in spots]

    # A first calibration serves to find the readings that would spoil the real one.
    calibration = _first_guess(photos, sky_patches(readings[is_clean]), options)
    in_view = [anchors[number] for number in _seen(anchors, dusty)]
    calibration = _fitted_to_spots(calibration, dusty, in_view)
    views = Views(photos, dusty, Model.of(calibration, dusty))
    is_spoiled = is_shaded(views, views.model, calibration.noise, START_SKY_SIGMA, strips)
    if options.model == "refined":
        is_spoiled |= is_foreign(views, views.model, calibration.noise)
    dusty = dusty[~is_spoiled]

    seen = _seen(anchors, dusty)
    anchors = [anchors[number] for number in seen]
    if options.model == "published":
        dusty = dusty[np.isin(dusty.cells, np.concatenate([anchor.cells for anchor in anchors]))]
    about_spots = {
        # The few widest angles do not count as calibrated.
        "theta_range": tuple(np.quantile(dusty.theta, [0, 0.99]).tolist()),
        "spot_cleanliness": [spots[number].cleanliness for number in seen],
    }
    calibration = _fitted_to_spots(calibration.model_copy(update=about_spots), dusty, anchors)
    if options.model == "refined":
        with_strip = Readings.joined(dusty, readings[is_clean])
        views = Views(photos, with_strip, Model.of(calibration, with_strip))
        validated = _refined(calibration, views, anchors, strips)
    else:
        validated = _published(calibration, dusty, anchors)

    left_out = np.full(len(spots), np.nan)
    left_out[seen] = cleanliness(validated.depths, *options.incidence)
    return _with_misfit_of_spots(validated, anchors), left_out.tolist()


def _seen(anchors: Sequence[Anchor], readings: Readings) -> list[int]:
    """Return the numbers of the spots that have readings. Raises `JobError` if too few have."""
    has_readings = [np.isin(anchor.cells, readings.cells).any() for anchor in anchors]
    seen: list[int] = np.flatnonzero(has_readings).tolist()
    if len(seen) < FEWEST_SPOTS:
        raise JobError(
            f"The calibration photos show {len(seen)} of the reflectometer spots at a usable angle."
            " Measure at least 4 dirty spots on the calibration mirror, away from gaps and the"
            " tube, and fly the planned calibration route."
        )
    return seen


def _first_guess(photos: ObservedPhotos, patches: Array, options: SoilingSection) -> Calibration:
    """Return the sky of the cleaned strip, with dust that scatters as Mie's theory says.

    ``patches`` are those of `sky_patches`. The strip's signal over the sky's radiance is the
    camera's sensitivity, and so the level of q.
    """
    *_, signal_over_radiance = patches.T
    level = float(np.log(np.median(signal_over_radiance)))
    if options.model == "refined":
        scattering = [level, *[0.0] * SHAPE_DEGREE, START_KEPT]
    else:
        narrow_decay, broad_decay = START_DECAYS
        scattering = [level, narrow_decay, level - BROAD_LOBE_DROP, broad_decay]
    return Calibration(
        model=options.model,
        time=photos.time,
        reflectance=options.clean_reflectance,
        phase=photos.dust.phase.tolist(),
        patches=patches.round(6).tolist(),
        sky=fit_sky(patches).tolist(),
        scattering=scattering,
        theta_range=(0.0, np.pi),
        noise=UNTESTED_NOISE,
        scale_uncertainty=0.0,
        spot_cleanliness=[],
    )


def _fitted_to_spots(
    calibration: Calibration, dusty: Readings, anchors: Sequence[Anchor]
) -> Calibration:
    """Fit the scattering to the spots alone: both published lobes, or the refined q's level."""
    depth = np.full(len(dusty), np.nan)
    for anchor in anchors:
        depth[np.isin(dusty.cells, anchor.cells)] = anchor.depth
    is_of_spot = np.isfinite(depth)
    readings = dusty[is_of_spot]
    depth = depth[is_of_spot]
    is_refined = calibration.model == "refined"
    start = calibration.scattering[:1] if is_refined else calibration.scattering

    def with_values(values: Array) -> Calibration:
        scattering = [*values.tolist(), *calibration.scattering[len(values) :]]
        return calibration.model_copy(update={"scattering": scattering})

    def misfits(values: Array) -> Array:
        model = Model.of(with_values(values), readings)
        of_readings = model.residuals(depth) * np.sqrt(model.weights(UNTESTED_NOISE))
        if is_refined:
            return np.append(of_readings, (values - start) / LEVEL_SIGMA)
        decays = values[1::2]
        return np.append(of_readings, (decays - START_DECAYS) / DECAY_SIGMA)

    solution = least_squares(misfits, start, loss="soft_l1", max_nfev=30, ftol=1e-4)
    fitted = with_values(solution.x)
    noise = robust_spread(Model.of(fitted, readings).residuals(depth))
    return fitted.model_copy(update={"noise": max(noise, LEAST_NOISE)})


def _published(calibration: Calibration, dusty: Readings, anchors: Sequence[Anchor]) -> _Validated:
    """Give the published model its uncertainty, by leaving each spot out in turn.

    A spot of depth t fixes the scale of all depths to σ/t, where σ joins the reflectometer's error
    and the photos'. The spots' precisions t²/σ² add up. The result is capped at 100 %.
    """
    depths, sigmas = np.zeros((2, len(anchors)))
    scale_precision = 0.0
    for number, anchor in enumerate(anchors):
        others = [*anchors[:number], *anchors[number + 1 :]]
        without_it = _fitted_to_spots(calibration, dusty, others)
        model = Model.of(without_it, dusty[np.isin(dusty.cells, anchor.cells)])
        as_one_cell = replace(model, cells=np.zeros(len(model), int))
        posterior = solve_cells(as_one_cell, calibration.noise)
        depths[number] = posterior.mean[0]
        sigmas[number] = posterior.sigma[0]
        scale_precision += anchor.depth**2 / (anchor.sigma**2 + sigmas[number] ** 2)
    scale_uncertainty = max(scale_precision, 1.0) ** -0.5
    calibration = calibration.model_copy(update={"scale_uncertainty": scale_uncertainty})
    return _Validated(calibration, depths, sigmas)


def _refined(
    calibration: Calibration, views: Views, anchors: Sequence[Anchor], strips: Strips
) -> _Validated:
    """Adjust the sky and the scattering to all views, and leave each spot out in turn."""
    with_strip = [*anchors, Anchor.cleaned(strips.clean)]
    views = views[views.is_fitted(with_strip, FITTED_BLOCKS)]
    sites = views.sites(with_strip, views.model, calibration.noise)
    patches = views.patches  # labels of the readings that share their errors
    # The unknowns are the changes of `scattering`, then `rescattered`, then the sky's terms.
    rescattered_at = len(calibration.scattering)
    # Light that is scattered twice can only add. A fit that wants less of it is done without.
    for rescattered_sigma in (RESCATTERED_SIGMA, HELD):
        unknowns = _calibration_unknowns(views, anchors, rescattered_sigma)
        adjusted = adjust(views.model, unknowns, sites, patches)
        if adjusted.values[rescattered_at] >= 0:
            break

    depths, sigmas = np.zeros((2, len(anchors)))
    for number in range(len(anchors)):
        without_it = _unanchored(sites._replace(depth=adjusted.depth), number)
        found = adjust(views.model, unknowns, without_it, patches, start=adjusted.values)
        depths[number] = found.depth[number]
        sigmas[number] = found.depth_sigma[number]

    scattering = calibration.scattering + adjusted.values[:rescattered_at]
    scattering[-1] = scattering[-1].clip(0, 1)  # `kept` is a share
    sky_change = adjusted.values[rescattered_at + 1 :][: len(SKY_ORDERS)]
    # The depths' scale is as uncertain as log q is at the median angle.
    of_q = slice(SHAPE_DEGREE + 1)
    (at_typical_angle,) = angle_basis(np.median(views.readings.theta)[None], SHAPE_DEGREE)
    level_variance = at_typical_angle @ adjusted.covariance[of_q, of_q] @ at_typical_angle
    fitted = {
        "scattering": scattering.tolist(),
        "rescattered": max(float(adjusted.values[rescattered_at]), 0.0),
        "sky": (calibration.sky + sky_change).tolist(),
        "noise": adjusted.noise,
        "scale_uncertainty": float(np.sqrt(level_variance)),
    }
    return _Validated(calibration.model_copy(update=fitted), depths, sigmas)


def _calibration_unknowns(
    views: Views, anchors: Sequence[Anchor], rescattered_sigma: float
) -> Unknowns:
    """Return the refined model's unknowns.

    In order, they are log q, `kept`, `rescattered`, the sky, each mirror's kind of dust, and each
    photo's gain. The calibration describes the dust of the mirror with the most spots. That of
    others may scatter more or less brightly.
    """
    cells_per_mirror = views.photos.grids.size
    spot_counts = Counter(int(anchor.cells[0]) // cells_per_mirror for anchor in anchors)
    ((calibration_mirror, _),) = spot_counts.most_common(1)
    level_sigmas = {
        index: HELD if index == calibration_mirror else KIND_SIGMA
        for index in np.unique(views.objects).tolist()
    }
    q_sigmas = np.append(LEVEL_SIGMA, SHAPE_SIGMA / np.arange(1, SHAPE_DEGREE + 1))
    return Unknowns.joined(
        [
            Unknowns.of(angle_basis(views.readings.theta, SHAPE_DEGREE), q_sigmas, "sun"),
            views.layer_unknowns(KEPT_SIGMA, rescattered_sigma),
            views.sky_unknowns(np.zeros(len(SKY_ORDERS)), sky_covariance(SKY_SIGMA)),
            views.kind_unknowns(level_sigmas),
            views.gain_unknowns(),
        ]
    )


def _unanchored(sites: Sites, number: int) -> Sites:
    """Return the sites as if the depth of spot ``number`` had not been measured.

    A site is a set of cells with one depth in the fit. The spots are the first sites.
    """
    known = sites.known.copy()
    sigma = sites.sigma.copy()
    known[number] = sigma[number] = np.nan
    return sites._replace(known=known, sigma=sigma)


def _with_misfit_of_spots(validated: _Validated, anchors: Sequence[Anchor]) -> Calibration:
    """Widen the calibration's uncertainty where the spots miss by more than their errors allow."""
    misses = validated.depths - [anchor.depth for anchor in anchors]
    variances = validated.sigmas**2 + np.array([anchor.sigma for anchor in anchors]) ** 2
    variance_factor = max(np.mean(misses**2 / variances), 1.0)
    scale_uncertainty = validated.calibration.scale_uncertainty * np.sqrt(variance_factor)
    return validated.calibration.model_copy(update={"scale_uncertainty": float(scale_uncertainty)})
