"""Fitting a calibration to the flight over the prepared mirror."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from skymetrology.errors import JobError
from skymetrology.files.readings.soiling import Spot
from skymetrology.files.sections.soiling import SoilingSection
from skymetrology.numeric import Array, by_label, length, robust_spread
from skymetrology.optics.dust_layer import cleanliness, optical_depth
from skymetrology.plant.grids import Grids
from skymetrology.processor.soiling.adjustment import (
    LEAST_NOISE,
    UNTESTED_NOISE,
    Sites,
    Unknowns,
    adjust,
)
from skymetrology.processor.soiling.inversion import solve_cells
from skymetrology.processor.soiling.model import (
    SKY_ORDERS,
    Calibration,
    Model,
    angle_basis,
    counted_by,
    sky_basis,
)
from skymetrology.processor.soiling.readings import Flight, Readings
from skymetrology.processor.soiling.views import KIND_SIGMA, Anchor, Strips, Views, sky_covariance

PATCH = np.radians(1.5)
LEAST_PATCHES = 6
SPOT_RADIUS = 0.11  # metres, within which cells count as a spot's
SPOT_MISPLACED = (
    0.02  # of its depth: how far the dust of those cells differs from the reflectometer's patch
)
SHAPE_DEGREE, SHAPE_SIGMA = (
    4,
    0.5,
)  # of log q: how far the real dust's phase function may differ from the assumed
LEVEL_SIGMA = 1.0  # of log q itself, about what the spots alone give
KEPT_SIGMA = (
    0.2  # of the share of the scattered skylight that still arrives, which lies from 0 to 1
)
SKY_SIGMA = 0.1  # about the fit to the strip alone, which may have seen little of the sky
FITTED_BLOCKS = 250  # of unknown dust; each spot that is left out repeats the fit
START_SKY_SIGMA = 0.03  # of that fit, in the search for shadows


def spot_cells(spot: Spot, grids: Grids) -> Array:
    """The cells around a spot, on its own facet."""
    grid = grids.of(spot.index)
    distance, facets = length(grid.points[..., :2] - spot.xy).ravel(), grid.facet.ravel()
    nearest = np.where(facets >= 0, distance, np.inf).argmin()
    is_near = (distance <= max(distance[nearest], SPOT_RADIUS)) & (facets == facets[nearest])
    return np.asarray(spot.index * grids.size + np.flatnonzero(is_near))


def spot_anchor(spot: Spot, grids: Grids, options: SoilingSection) -> Anchor:
    depth = float(optical_depth(np.array(spot.cleanliness), *options.incidence))
    of_instrument = (
        options.reflectometer_uncertainty / options.clean_reflectance / (2 * spot.cleanliness)
    )
    return Anchor(
        spot_cells(spot, grids),
        depth,
        float(np.hypot(of_instrument, SPOT_MISPLACED * depth)) + 1e-4,
    )


def calibrate(
    flight: Flight, strips: Strips, spots: Sequence[Spot], options: SoilingSection
) -> tuple[Calibration, list[float]]:
    """The calibration, and each spot's cleanliness as a calibration without that spot finds it."""
    grids, cleaned = flight.grids, strips.clean
    readings = flight.readings(
        sorted({*(cleaned // grids.size).tolist(), *(spot.index for spot in spots)})
    )
    is_clean = np.isin(readings.cells, cleaned)
    patches = _patches(readings[is_clean])
    dusty = counted_by(readings[~is_clean], options.model)
    anchors = [spot_anchor(spot, grids, options) for spot in spots]

    calibration = _first_guess(flight, patches, options)
    calibration = _fitted_to_spots(calibration, dusty, [anchors[n] for n in _seen(anchors, dusty)])
    views = Views(flight, dusty, Model.of(calibration, dusty))
    dusty = dusty[~views.is_shaded(views.model, calibration.noise, START_SKY_SIGMA, strips)]
    seen = _seen(anchors, dusty)
    anchors = [anchors[number] for number in seen]
    is_anchored = np.isin(dusty.cells, np.concatenate([anchor.cells for anchor in anchors]))
    dusty = dusty if options.model == "refined" else dusty[is_anchored]
    about_spots = {
        "theta_range": tuple(np.quantile(dusty.theta, [0, 0.99]).tolist()),
        "spot_cleanliness": [spots[number].cleanliness for number in seen],
    }
    calibration = _fitted_to_spots(calibration.model_copy(update=about_spots), dusty, anchors)
    if options.model == "refined":
        with_strip = Readings.joined(dusty, readings[is_clean])
        calibration, depths, sigmas = _refined(calibration, flight, with_strip, anchors, cleaned)
    else:
        calibration, depths, sigmas = _published(calibration, dusty, anchors)

    # Spots that miss by more than their errors allow show that those errors are larger.
    misses = depths - [anchor.depth for anchor in anchors]
    misfit = np.mean(misses**2 / (sigmas**2 + np.array([anchor.sigma for anchor in anchors]) ** 2))
    scale_uncertainty = float(calibration.scale_uncertainty * np.sqrt(max(misfit, 1.0)))
    left_out = np.full(len(spots), np.nan)
    left_out[seen] = cleanliness(depths, *options.incidence)
    return (
        calibration.model_copy(update={"scale_uncertainty": scale_uncertainty}),
        left_out.tolist(),
    )


def _seen(anchors: Sequence[Anchor], readings: Readings) -> list[int]:
    """Return the numbers of the spots that have readings. Raises `JobError` if those are too few."""
    seen = [
        number
        for number, anchor in enumerate(anchors)
        if np.isin(anchor.cells, readings.cells).any()
    ]
    if len(seen) < 2:
        raise JobError(
            f"The calibration photos show {len(seen)} of the reflectometer spots at a usable angle."
            " Measure at least 4 dirty spots on the calibration mirror, away from gaps and the"
            " tube, and fly the planned calibration route."
        )
    return seen


def _first_guess(flight: Flight, patches: Array, options: SoilingSection) -> Calibration:
    """Return the sky of the cleaned strip, with dust that scatters as Mie's theory says."""
    level = float(np.log(np.median(patches[:, 4])))
    refined, published = [level, *[0.0] * SHAPE_DEGREE, 0.5], [level, -6.0, level - 2, -2.0]
    return Calibration(
        model=options.model,
        time=flight.time,
        reflectance=options.clean_reflectance,
        phase=flight.dust.phase.tolist(),
        patches=patches.round(6).tolist(),
        sky=_sky_fit(patches).tolist(),
        scattering=refined if options.model == "refined" else published,
        theta_range=(0.0, np.pi),
        noise=UNTESTED_NOISE,
        scale_uncertainty=0.0,
        spot_cleanliness=[],
    )


def _patches(clean: Readings) -> Array:
    """The cleaned mirror's readings, pooled by their direction in the sky."""
    _, patch = np.unique(np.round(clean.sky / PATCH), axis=0, return_inverse=True)
    columns = np.column_stack([clean.sky, clean.theta, clean.signal / clean.radiance])
    patches = np.array(
        [np.median(columns[run], axis=0) for run in by_label(patch.ravel()) if len(run) >= 3]
    )
    if len(patches) < LEAST_PATCHES:
        raise JobError(
            "The calibration photos show too little of the cleaned mirror. Check [soiling] cleaned,"
            " clean a strip at least 0.5 m wide, and fly the planned calibration route."
        )
    return patches


def _sky_fit(patches: Array) -> Array:
    design, values = sky_basis(patches[:, 3], patches[:, 2]), np.log(patches[:, 4])
    orders = SKY_ORDERS
    prior = np.diag(
        np.where(orders, (orders / 0.3) ** 2 * orders, 1e-6)
    )  # higher orders must earn their place
    weight = np.full(len(values), 0.03**-2)
    for _ in range(5):
        coefficients = np.linalg.solve(
            (design.T * weight) @ design + prior, (weight * values) @ design
        )
        residual = values - design @ coefficients
        weight = min(1, 100 / len(values)) / (
            max(robust_spread(residual), 0.005) ** 2 + residual**2 / 4
        )
    return np.asarray(coefficients)


def _fitted_to_spots(
    calibration: Calibration, dusty: Readings, anchors: Sequence[Anchor]
) -> Calibration:
    """Fit the scattering to the spots alone: all of the published c(Θ), or the level of the refined q."""
    depth = np.full(len(dusty), np.nan)
    for anchor in anchors:
        depth[np.isin(dusty.cells, anchor.cells)] = anchor.depth
    readings, depth = dusty[np.isfinite(depth)], depth[np.isfinite(depth)]
    is_refined = calibration.model == "refined"
    start = calibration.scattering[:1] if is_refined else calibration.scattering

    def with_values(values: Array) -> Calibration:
        scattering = [*values.tolist(), *calibration.scattering[len(values) :]]
        return calibration.model_copy(update={"scattering": scattering})

    def misfits(values: Array) -> Array:
        model = Model.of(with_values(values), readings)
        of_readings = model.residuals(depth) * np.sqrt(model.weights(UNTESTED_NOISE))
        of_prior = (
            (values - start) / LEVEL_SIGMA if is_refined else (values[1::2] + np.array([6, 2])) / 5
        )
        return np.append(of_readings, of_prior)

    best = with_values(least_squares(misfits, start, loss="soft_l1", max_nfev=30, ftol=1e-4).x)
    noise = max(robust_spread(Model.of(best, readings).residuals(depth)), LEAST_NOISE)
    return best.model_copy(update={"noise": noise})


def _published(
    calibration: Calibration, dusty: Readings, anchors: Sequence[Anchor]
) -> tuple[Calibration, Array, Array]:
    """Return the calibration with its uncertainty, and each spot's depth and error when it is left out."""
    depths, sigmas = np.zeros((2, len(anchors)))
    for number, anchor in enumerate(anchors):
        without = _fitted_to_spots(calibration, dusty, [*anchors[:number], *anchors[number + 1 :]])
        model = Model.of(without, dusty[np.isin(dusty.cells, anchor.cells)])
        as_one_cell = solve_cells(
            replace(model, cells=np.zeros(len(model), int)), calibration.noise
        )
        depths[number], sigmas[number] = as_one_cell.mean[0], as_one_cell.sigma[0]
    information = sum(
        one.depth**2 / (one.sigma**2 + sigma**2) for one, sigma in zip(anchors, sigmas, strict=True)
    )
    return (
        calibration.model_copy(update={"scale_uncertainty": max(information, 1.0) ** -0.5}),
        depths,
        sigmas,
    )


def _refined(
    calibration: Calibration,
    flight: Flight,
    readings: Readings,
    anchors: Sequence[Anchor],
    cleaned: Array,
) -> tuple[Calibration, Array, Array]:
    """Adjust the sky and the scattering to all views. Returns the same as `_published`.

    The calibration describes the dust of the mirror with the most spots. That of others may differ.
    """
    views = Views(flight, readings, Model.of(calibration, readings))
    with_strip = [*anchors, Anchor.cleaned(cleaned)]
    views = views[views.is_fitted(with_strip, FITTED_BLOCKS)]
    sites = views.sites(with_strip, views.model, calibration.noise)

    spotted = Counter(int(anchor.cells[0]) // flight.grids.size for anchor in anchors)
    ((prepared, _),) = spotted.most_common(1)
    level_sigmas = {
        int(index): 1e-3 if index == prepared else KIND_SIGMA for index in np.unique(views.objects)
    }
    shape_sigmas = np.append(LEVEL_SIGMA, SHAPE_SIGMA / np.arange(1, SHAPE_DEGREE + 1))
    unknowns = Unknowns.joined(
        [
            Unknowns.of(angle_basis(views.readings.theta, SHAPE_DEGREE), shape_sigmas, sun=True),
            Unknowns.of(np.ones((len(views), 1)), KEPT_SIGMA, kept=True),
            views.sky_unknowns(np.zeros(len(SKY_ORDERS)), sky_covariance(SKY_SIGMA)),
            views.kind_unknowns(level_sigmas),
            views.gain_unknowns(),
        ]
    )
    patches = views.patches
    adjusted = adjust(views.model, unknowns, sites, patches)

    depths, sigmas = np.zeros((2, len(anchors)))
    for number in range(len(anchors)):
        without = _unanchored(sites._replace(depth=adjusted.depth), number)
        found = adjust(views.model, unknowns, without, patches, start=adjusted.values)
        depths[number], sigmas[number] = found.depth[number], found.depth_sigma[number]

    of_scattering, of_sky, _ = np.split(
        adjusted.values, np.cumsum([len(calibration.scattering), len(SKY_ORDERS)])
    )
    scattering = calibration.scattering + of_scattering
    scattering[-1] = scattering[-1].clip(0, 1)
    typical_angle = angle_basis(np.median(views.readings.theta)[None], SHAPE_DEGREE)[0]
    level_variance = (
        typical_angle @ adjusted.covariance[: SHAPE_DEGREE + 1, : SHAPE_DEGREE + 1] @ typical_angle
    )
    fitted = {
        "scattering": scattering.tolist(),
        "sky": (calibration.sky + of_sky).tolist(),
        "noise": adjusted.noise,
        "scale_uncertainty": float(np.sqrt(level_variance)),
    }
    return calibration.model_copy(update=fitted), depths, sigmas


def _unanchored(sites: Sites, number: int) -> Sites:
    """Return the sites as if one's depth had not been measured."""
    known, sigma = sites.known.copy(), sites.sigma.copy()
    known[number] = sigma[number] = np.nan
    return sites._replace(known=known, sigma=sigma)
