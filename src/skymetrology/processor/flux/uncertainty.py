"""Propagate the uncertainty of a flux map: the errors that all cells share, and each cell's noise.

A group's *level* is the factor that is common to all its cells; see `levels`.

A *group* is a set of heliostats whose light comes from about one direction. K is the flux per grey
value. By night, a lamp at each group's place *scans* the panel, which gives the tubes' reflectance
for that group. The "local" evaluation does not measure the lamp's strength. "Published" figures are
those of Schmidt's thesis, which the package's docstring cites.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from math import comb

import numpy as np

from skymetrology.files.sections.flux import FluxSection
from skymetrology.numeric import Array, robust_spread
from skymetrology.processor.flux.calibration import Calibration, stacked
from skymetrology.processor.flux.gradient import slope_with_height

# The relative error of a group's level where the "local" evaluation discards it. The published
# levels differ by this much.
LOCAL_UNCERTAINTY = 0.2
# The calibration's ambient light stands in for that of a later frame, and may be off by this share.
AMBIENT_CHANGE = 0.5
# An end row is read on its inner part only, whose middle is off the row's by this share of a row.
END_OFFSET = 0.25


def night_errors(
    options: FluxSection, evaluation: str, names: list[str], replaced: dict[str, float]
) -> Array:
    """Return the relative error (group,) of the lamp's strength for each of these groups.

    ``replaced`` holds the further error of the groups whose listed strength had to be replaced.
    """
    usual = LOCAL_UNCERTAINTY if evaluation == "local" else options.lamp_uncertainty
    further = [replaced.get(name, 0.0) for name in names]
    return np.asarray(np.hypot(usual, further))


def level_covariance(options: FluxSection, calibration: Calibration) -> Array:
    """Return the covariance (group, group) of the logarithms of the groups' levels.

    An older calibration does not hold it. Its levels rest on the night alone.
    """
    if calibration.level_covariance is not None:
        return np.array(calibration.level_covariance)
    names = list(calibration.flux)
    errors = night_errors(options, calibration.evaluation, names, calibration.level_uncertainty)
    return np.diag(errors**2)


def stray_flux(calibration: Calibration, shares: Array) -> Array:
    """Return the flux (row, tube), in W/m², that a change of the ambient light may pass for.

    ``shares`` (group, row, tube) are the groups' shares of each cell's flux.
    """
    reflectance = (shares * stacked(calibration.reflectance)).sum(0)
    ambient = np.array(calibration.ambient, float)
    return np.asarray(AMBIENT_CHANGE * calibration.k * ambient / reflectance)


def flux_uncertainty(
    options: FluxSection, calibration: Calibration, group_flux: Array, ambient_error: Array
) -> tuple[Array, float]:
    """Return the standard deviation of each cell's flux (row, tube), and that of the cells' sum.

    ``group_flux`` is (group, row, tube), and ``ambient_error`` broadcasts to a map. All are in
    W/m². A shared error adds up linearly over the cells, and the cells' noise averages out.
    """
    flux = group_flux.sum(0)
    shared = _shared_errors(options, calibration, group_flux, ambient_error)
    noise = _relative_cell_noise(flux) * flux
    cell_sigma = np.sqrt((shared**2).sum(0) + noise**2)

    end_rows = [0, -1]
    step_inward = np.nan_to_num(flux[[1, -2]] - flux[end_rows])
    cell_sigma[end_rows] = np.hypot(cell_sigma[end_rows], END_OFFSET * step_inward)

    errors_of_sum = shared[:, np.isfinite(flux)].sum(1)
    return cell_sigma, float(np.linalg.norm(errors_of_sum))


def _shared_errors(
    options: FluxSection, calibration: Calibration, group_flux: Array, ambient_error: Array
) -> Array:
    """Return what one standard deviation of each independent cause changes (cause, row, tube)."""
    flux = group_flux.sum(0)
    rows = len(flux)
    # Each row's height above the panel's centre, in panel heights.
    heights = (np.arange(rows)[:, None] + 0.5) / rows - 0.5

    from_k = np.hypot(calibration.k_uncertainty, options.radiometer_uncertainty) * flux
    # K may change with height. An error of that slope leaves K as it is at the height `k_pivot`.
    from_k_slope = calibration.k_slope_uncertainty * (heights - calibration.k_pivot) * flux
    from_ambient = np.broadcast_to(ambient_error, flux.shape)

    # The levels' errors correlate, but those along their covariance's eigenvectors do not.
    variances, eigenvectors = np.linalg.eigh(level_covariance(options, calibration))
    level_modes = (eigenvectors * np.sqrt(variances.clip(0))).T
    from_levels = np.tensordot(level_modes, group_flux, 1)

    # A lamp that drifts during a scan tilts that group's map. It is taken to drift by no more than
    # the stated uncertainty of its strength.
    lamp_drifts = np.minimum(np.abs(_scan_slopes(calibration)), options.lamp_uncertainty)
    from_lamp_drifts = lamp_drifts[:, None, None] * heights * group_flux
    return np.array([from_k, from_k_slope, from_ambient, *from_levels, *from_lamp_drifts])


def _scan_slopes(calibration: Calibration) -> Array:
    """Return how each group's reflectance slopes with height against the groups' mean.

    The result (group,) is the change of the logarithm over the panel's height. The paint is the
    same for all groups, so a slope is most likely the lamp's drift during that group's scan.
    """
    reflectance = stacked(calibration.reflectance)
    over_mean = reflectance / reflectance.mean(0)
    return np.nan_to_num([slope_with_height(group_map) for group_map in over_mean])


def _relative_cell_noise(flux: Array) -> float:
    """Return the relative noise of a cell, from the roughness of the map across the tubes.

    The logarithm of a focus is nearly a quadratic, which a third difference removes. Its
    coefficients 1, −3, 3, −1 multiply the variance of the noise by 1 + 9 + 9 + 1 = 20. A panel
    of under four tubes allows only a lower order n, whose factor is (2n choose n).
    """
    order = min(3, flux.shape[1] - 1)
    variance_factor = comb(2 * order, order)
    with np.errstate(invalid="ignore", divide="ignore"):
        noise = np.diff(np.log(flux), order, axis=1) / np.sqrt(variance_factor)
    return float(np.nan_to_num(robust_spread(noise[np.isfinite(noise)])))
