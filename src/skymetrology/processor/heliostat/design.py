"""Checks of the heliostats' design in the campaign against what was measured.

Each heliostat's facets are mounted and canted separately. So an error that all heliostats have
alike is more likely a mistake in the typed design than a fault of the plant.

A surface's power is 1/f here, for its focal length f. It has the slope r/(2f) at the radius r.

A facet's canting is its tilt against the heliostat as a whole. The facets are canted so that they
follow a paraboloid, and each may be curved too. So a design has two focal lengths. A reflex is the
image in a mirror of one of the LEDs beside the camera. A true reflex is one whose slope a second
LED confirms.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, finite_mean, length, rms, robust_spread
from skymetrology.plant.mirror import Field

# The chance that independent errors look like a common one.
FALSE_ALARM = 0.001
# Gravity and temperature bend all heliostats of a design alike, by up to so many mrad RMS.
COMMON_BEND = 0.5
# They tilt the one facet on which they act most by up to so many mrad.
COMMON_CANTING = 1.5
# A design that is so many mrad off is doubted even on a single heliostat.
WILD_SLOPE = 5.0
# Wind and hail do not take the same facet from this share of the heliostats.
MOSTLY_MISSING = 0.5
# It takes so many heliostats for that share to mean anything.
LEAST_FOR_MISSING = 3
# The share of the reflexes that may contradict their facet. A gap that the design lacks cuts off
# about half of them, and a cracked facet here and there fewer.
KINKED_SHARE = 0.15
# It takes so many reflexes for that share to mean anything.
LEAST_VOTES = 50
# So many standard deviations contradict pivot_to_mirror_m.
CONTRADICTED = 4.0
# An ordinary survey's error in metres, which the adjustment's priors may hide.
LEAST_SCATTER = 0.03

_FACET_KEYS = ("facet_columns", "facet_rows", "facets")


def design_checks(commanded: Field, result: xr.Dataset) -> Iterator[Check]:
    """Check each design's focal lengths and facets against the whole field's ``result``."""
    is_measured = result["reflexes"].values > 0
    for of_design in commanded.by_design:
        members = of_design[is_measured[of_design]]
        if not len(members):
            continue
        heliostats = commanded.select(members)
        found = result.isel(heliostat=members)
        makes = heliostats.makes
        name = makes.names[makes.designs[0]] if makes else ""
        section = f"[heliostat.designs.{name}]" if name else "[heliostat]"
        yield _facet_curvature_check(section, heliostats, found)
        if len(heliostats.mirror) > 1:
            yield from _canting_focus_checks(section, heliostats, found)
            yield _arrangement_check(section, heliostats, found)


def kink_checks(kinks: Array) -> Iterator[Check]:
    """Doubt the number of facets if many true reflexes contradict the rest of their facet.

    ``kinks`` says for each true reflex whether it does so.
    """
    if len(kinks) < LEAST_VOTES:
        return
    share = float(kinks.mean())
    answer = partial(Check, "facet-count", subjects=_FACET_KEYS, value=share, limit=KINKED_SHARE)
    if share <= KINKED_SHARE:
        yield answer("passed", "Each listed facet is one smooth surface.")
        return
    message = (
        f"{share:.0%} of the reflexes contradict the rest of their facet, so the mirrors seem to"
        " have gaps that the design has not, and the orientations may be milliradians off. Check"
        " [heliostat] facet_columns and facet_rows, or its table of facets. If those are right,"
        " check facet_focal_length_m, pivot_to_mirror_m and the layout."
    )
    yield answer("doubt", message)


def pivot_checks(
    commanded: Field, moves: Array, groups: Sequence[Array], range_sigma: float
) -> Iterator[Check]:
    """Check pivot_to_mirror_m against the places at which the mirrors were found.

    A wrong value moves each mirror along its normal, whereas a wrong origin moves all alike.
    ``moves`` (heliostat, enu) are the pivots as found less those listed, and NaN without an
    outline. ``range_sigma`` is the error that the lens's uncertainty gives the distance to the
    mirrors. Both are in metres.
    """
    fits = []
    for group in groups:
        members = group[np.isfinite(moves[group, 0])]
        if len(members) > 2:
            fits.append(_move_along_normals(commanded.normals[members], moves[members]))
    if not fits:
        return
    excess, sigma = np.median(fits, axis=0).tolist()
    limit = CONTRADICTED * float(np.hypot(sigma, range_sigma))
    key = "pivot_to_mirror_m"
    answer = partial(
        Check, "pivot-to-mirror", subjects=(key,), value=abs(excess), limit=limit, unit="m"
    )
    if abs(excess) <= limit:
        yield answer("passed", f"The mirrors lie as far from their pivots as {key} gives.")
        return
    side = "in front of" if excess > 0 else "behind"
    message = (
        f"The mirrors lie {abs(excess):.1f} m {side} where [heliostat] {key} puts them. Give it in"
        " metres, from the layout's point to the mirror's centre along the normal."
    )
    yield answer("doubt", message)


def _move_along_normals(normals: Array, moves: Array) -> tuple[float, float]:
    """Fit moves = shift + excess · normal, and return the excess with its standard deviation.

    Only the spread of the normals tells the two apart. The stated origin would help, but it may be
    the very thing that is wrong.
    """
    centred_normals = normals - normals.mean(0)
    centred_moves = moves - moves.mean(0)
    leverage = float((centred_normals**2).sum()) + np.finfo(float).eps
    excess = float((centred_normals * centred_moves).sum()) / leverage
    scatter = max(robust_spread(centred_moves - excess * centred_normals), LEAST_SCATTER)
    return excess, scatter / float(np.sqrt(leverage))


def _design_powers(heliostats: Field) -> tuple[Array, Array]:
    """Return the power of each heliostat's canting by design, and that of its facets."""
    makes = heliostats.makes
    powers = makes.powers if makes else np.tile(heliostats.mirror.powers, (len(heliostats), 1))
    return powers[:, 0], powers[:, 1]


def _slope_mrad(power: Array | float, radius: Array | float) -> Array:
    """Return the slope of a paraboloid with this power, at this many metres from its vertex."""
    return np.asarray(1e3 * power * radius / 2)


def _common_error(errors: Array, least_limit: float, tests: int = 1) -> tuple[Array, Array]:
    """Return the mean of the errors (heliostat, ...), and the size from which it is doubted.

    All are in mrad. The limit comes from Student's t, with the false alarm's chance divided among
    so many ``tests``.

    That limit is kept between ``least_limit`` and `WILD_SLOPE`.
    """
    count = np.isfinite(errors).sum(0)
    mean = finite_mean(errors, 0)
    degrees_of_freedom = np.maximum(count - 1, 1)
    standard_error = np.sqrt(finite_mean((errors - mean) ** 2, 0) / degrees_of_freedom)
    by_chance = stdtrit(degrees_of_freedom, 1 - FALSE_ALARM / (2 * tests)) * standard_error
    return mean, np.where(count > 1, np.clip(by_chance, least_limit, WILD_SLOPE), WILD_SLOPE)


def _focal_length_text(power: float) -> str:
    """Return the focal length of this power for a message, such as "120 m", or "inf" if flat."""
    return f"{1 / power:.0f} m" if power else "inf"


def _facet_curvature_check(section: str, heliostats: Field, found: xr.Dataset) -> Check:
    """Check facet_focal_length_m against the mean curvature of the facets."""
    _, given = _design_powers(heliostats)
    measured = 1 / found["facet_focal_length"].values
    # Over a rectangle with the half sizes a and b, the mean squared radius is (a² + b²)/3.
    rms_radius = rms(length(heliostats.mirror.half_sizes)) / np.sqrt(3)
    mean, limit = _common_error(_slope_mrad(measured - given, rms_radius), COMMON_BEND)
    size = abs(float(mean))
    key = "facet_focal_length_m"
    answer = partial(
        Check, "facet-focal-length", subjects=(key,), value=size, limit=float(limit), unit="mrad"
    )
    if np.isnan(size) or size <= limit:
        return answer("passed", f"The facets are as flat or as curved as {section} {key} gives.")
    power = float(finite_mean(measured))
    if _slope_mrad(abs(power), rms_radius) < limit:
        shape = "are flat"
    else:
        shape = f"have a focal length of about {_focal_length_text(power)}"
    message = (
        f"The facets {shape}, where {section} {key} or the layout gives"
        f" {_focal_length_text(given.mean())}. The slope maps show that difference of {size:.1f}"
        " mrad as an error. Give each facet's own focal length, which is half its radius of"
        " curvature, or inf for flat ones. Check facet_columns and facet_rows too."
    )
    return answer("doubt", message)


def _canting_focus_checks(section: str, heliostats: Field, found: xr.Dataset) -> Iterator[Check]:
    """Check focal_length_m against the paraboloid to which the facets are canted."""
    given, _ = _design_powers(heliostats)
    measured = 1 / found["canting_focal_length"].values
    if np.isnan(measured).all():
        return
    centres = heliostats.mirror.centres[:, :2]
    rms_radius = rms(length(centres - centres.mean(0)))
    mean, limit = _common_error(_slope_mrad(measured - given, rms_radius), COMMON_BEND)
    size = abs(float(mean))
    key = "focal_length_m"
    answer = partial(
        Check, "canting-focal-length", subjects=(key,), value=size, limit=float(limit), unit="mrad"
    )
    message = (
        f"The facets are canted to {_focal_length_text(float(finite_mean(measured)))} on average,"
        f" where {section} {key} or the layout gives {_focal_length_text(given.mean())}."
    )
    if size <= limit:
        yield answer("passed", message)
        return
    message += (
        f" The canting errors hold that difference of {size:.1f} mrad, so do not re-cant by them"
        " yet. Check that key, and aim_m for slant ranges. If they are right, these heliostats"
        " were all canted to another distance."
    )
    yield answer("doubt", message)


def _arrangement_check(section: str, heliostats: Field, found: xr.Dataset) -> Check:
    """Check the design's arrangement of facets.

    A facet that the design has and the heliostats have not is missing on all of them, or seems
    canted alike on all of them.
    """
    facets = len(heliostats.mirror)
    answer = partial(Check, "facet-arrangement", subjects=_FACET_KEYS)
    remedy = (
        f"Check {section} facet_columns and facet_rows, or its table of facets, and the facets'"
        " size."
    )
    missing_shares = found["facet_missing"].values[:, :facets].mean(0)
    if len(heliostats) >= LEAST_FOR_MISSING and missing_shares.max() > MOSTLY_MISSING:
        absent = listing(np.flatnonzero(missing_shares > MOSTLY_MISSING))
        message = (
            f"Most heliostats show no outline where the design has its facet {absent}. {remedy}"
        )
        return answer("doubt", message, value=float(missing_shares.max()), limit=MOSTLY_MISSING)

    # A wrong focal length has a check of its own, so the canting that it explains is taken out.
    centres = heliostats.mirror.centres[:, :2]
    given_powers, _ = _design_powers(heliostats)
    power_errors = np.nan_to_num(1 / found["canting_focal_length"].values - given_powers)
    # A canting is the lean of a normal, which has the opposite sign of the slope.
    by_focus = -_slope_mrad(power_errors[:, None, None], centres - centres.mean(0))
    unexplained = found["canting"].values[:, :facets] - by_focus
    means, limits = _common_error(unexplained, COMMON_CANTING, tests=2 * facets)
    sizes = np.nan_to_num(np.abs(means))
    facet, axis = np.unravel_index(np.argmax(sizes / limits), sizes.shape)
    size = float(sizes[facet, axis])
    limit = float(limits[facet, axis])
    if size <= limit:
        message = (
            f"The facets are arranged as {section} gives: no canting error is common to its"
            " heliostats."
        )
        return answer("passed", message, value=size, limit=limit, unit="mrad")
    message = (
        f"Facet {facet} is canted {size:.1f} mrad off the design on average over"
        f" {counted(len(heliostats), 'heliostat')}, which no focal length explains. Do not re-cant"
        f" yet. {remedy}"
    )
    return answer("doubt", message, value=size, limit=limit, unit="mrad")
