"""The uncertainty of a flux map: what all cells share, and what each has for itself."""

import numpy as np

from skymetrology.files.sections.flux import FluxSection
from skymetrology.numeric import Array, robust_spread
from skymetrology.processor.flux.calibration import Calibration
from skymetrology.processor.flux.gradient import slope_with_height

LOCAL_UNCERTAINTY = 0.2  # of a group's level where the "local" evaluation discards it; published levels differ by this
AMBIENT_CHANGE = (
    0.5  # of the calibration's ambient light, which stands in for that of a later frame
)
END_OFFSET = 0.25  # of a row; an end row is read on its inner part only


def night_errors(
    options: FluxSection, evaluation: str, names: list[str], replaced: dict[str, float]
) -> Array:
    """Return the relative error (group,) of the lamp's strength, given those of replaced ones."""
    usual = LOCAL_UNCERTAINTY if evaluation == "local" else options.lamp_uncertainty
    return np.asarray(np.hypot(usual, [replaced.get(name, 0.0) for name in names]))


def level_covariance(options: FluxSection, calibration: Calibration) -> Array:
    """Return the covariance (group, group) of the groups' relative levels.

    An older calibration does not hold it. Its levels rest on the night alone.
    """
    if calibration.level_covariance is not None:
        return np.array(calibration.level_covariance)
    errors = night_errors(
        options, calibration.evaluation, list(calibration.flux), calibration.level_uncertainty
    )
    return np.diag(errors**2)


def stray_flux(calibration: Calibration, shares: Array) -> Array:
    """Return the flux by which another day's ambient light may be misread."""
    reflectance = (shares * np.array(list(calibration.reflectance.values()), float)).sum(0)
    return np.asarray(
        AMBIENT_CHANGE * calibration.k * np.array(calibration.ambient, float) / reflectance
    )


def flux_uncertainty(
    options: FluxSection, calibration: Calibration, by_group: Array, stray: Array
) -> tuple[Array, float]:
    """Return the uncertainty of each cell (row, tube), and that of the cells' sum.

    Each cause that the cells share is a map of what one standard deviation of it would change.
    """
    flux = by_group.sum(0)
    rows = by_group.shape[1]
    heights = (np.arange(rows)[:, None] + 0.5) / rows - 0.5
    variances, modes = np.linalg.eigh(level_covariance(options, calibration))
    level_changes = np.tensordot((modes * np.sqrt(variances.clip(0))).T, by_group, 1)
    scan_slopes = np.minimum(np.abs(_scan_slopes(calibration)), options.lamp_uncertainty)
    scan_changes = scan_slopes[:, None, None] * heights * by_group
    shared = np.array(
        [
            np.hypot(calibration.k_uncertainty, options.radiometer_uncertainty) * flux,
            calibration.k_slope_uncertainty * (heights - calibration.k_pivot) * flux,
            stray + 0 * flux,
            *level_changes,
            *scan_changes,
        ]
    )
    sigma = np.sqrt((shared**2).sum(0) + (_cell_noise(flux) * flux) ** 2)
    sigma[[0, -1]] = np.hypot(
        sigma[[0, -1]], END_OFFSET * np.nan_to_num(flux[[1, -2]] - flux[[0, -1]])
    )
    return sigma, float(np.linalg.norm(shared[:, np.isfinite(flux)].sum(1)))


def _scan_slopes(calibration: Calibration) -> Array:
    """Return how each group's reflectance slopes with height against the groups' mean.

    The paint is the same for all, so this is most likely the lamp's drift during that scan, as far
    as the lamp can drift.
    """
    reflectance = np.array(list(calibration.reflectance.values()), float)
    return np.nan_to_num([slope_with_height(own / reflectance.mean(0)) for own in reflectance])


def _cell_noise(flux: Array) -> float:
    """Relative. A flux spot is smooth from tube to tube, so what a third difference leaves is error."""
    with np.errstate(invalid="ignore", divide="ignore"):
        rough = np.diff(np.log(flux), min(3, flux.shape[1] - 1), axis=1) / np.sqrt(20)
    return float(np.nan_to_num(robust_spread(rough[np.isfinite(rough)])))
