"""Holding the heliostats' typed design against what was measured.

Each heliostat's facets are mounted and canted on their own, so what all of them get wrong alike is the design's.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, finite_mean, length, rms, robust_spread
from skymetrology.plant.mirror import Field

FALSE_ALARM = 0.001  # the chance that independent errors look like a common one
COMMON_BEND = (
    0.5  # mrad RMS; gravity and temperature bend all heliostats of a design alike by up to so much
)
COMMON_CANTING = 1.5  # mrad; the same for the one facet on which they act most
WILD_SLOPE = 5.0  # mrad; a design that is so far off is doubted even on a single heliostat
MOSTLY_MISSING = 0.5  # of the heliostats; wind and hail do not take the same facet from so many
LEAST_FOR_MISSING = 3  # heliostats
KINKED_SHARE = 0.15  # of the reflexes; an unlisted gap cuts off about half, and a cracked facet here and there fewer
LEAST_VOTES = 50  # reflexes, for that share to mean anything
CONTRADICTED = 4.0  # standard deviations
LEAST_SCATTER = 0.03  # metres; an ordinary survey's error, which the adjustment's priors may hide


def design_checks(commanded: Field, result: xr.Dataset) -> Iterator[Check]:
    """Check each design's focal lengths and facets. ``result`` holds the variables of the whole field."""
    is_measured = result["reflexes"].values > 0
    for members in commanded.by_design:
        members = members[is_measured[members]]
        if not len(members):
            continue
        part = commanded.select(members)
        found = result.isel(heliostat=members)
        name = part.makes.names[part.makes.designs[0]] if part.makes else ""
        section = f"[heliostat.designs.{name}]" if name else "[heliostat]"
        yield _facet_curvature(section, part, found)
        if len(part.mirror) > 1:
            yield from _canting_focus(section, part, found)
            yield _arrangement(section, part, found)


def kink_checks(kinks: Array) -> Iterator[Check]:
    """Doubt the count of facets if many true reflexes contradict the rest of their facet, as ``kinks`` says of each."""
    if len(kinks) < LEAST_VOTES:
        return
    share = float(kinks.mean())
    keys = ("facet_columns", "facet_rows", "facets")
    if share <= KINKED_SHARE:
        yield Check(
            "facet-count",
            "passed",
            "Each listed facet is one smooth surface.",
            keys,
            share,
            KINKED_SHARE,
        )
        return
    message = (
        f"{share:.0%} of the reflexes contradict the rest of their facet, so the mirrors seem to"
        " have gaps that the design has not, and the orientations may be milliradians off. Check"
        " [heliostat] facet_columns and facet_rows, or its table of facets. If those are right,"
        " check facet_focal_length_m, pivot_to_mirror_m and the layout."
    )
    yield Check("facet-count", "doubt", message, keys, share, KINKED_SHARE)


def pivot_checks(
    commanded: Field, moves: Array, groups: Sequence[Array], range_sigma: float
) -> Iterator[Check]:
    """A wrong pivot_to_mirror_m moves every mirror along its own normal, whereas a wrong origin moves all alike.

    ``moves`` (heliostat, enu) are the pivots as found less those listed, and NaN without an outline.
    ``range_sigma`` is what the lens's uncertainty leaves of the distance to the mirrors. All are in metres.
    """
    fits = []
    for group in groups:
        members = group[np.isfinite(moves[group, 0])]
        if len(members) > 2:
            fits.append(_along_normals(commanded.normals[members], moves[members]))
    if not fits:
        return
    excess, sigma = np.median(fits, axis=0).tolist()
    limit = CONTRADICTED * float(np.hypot(sigma, range_sigma))
    key = "pivot_to_mirror_m"
    if abs(excess) <= limit:
        message = f"The mirrors lie as far from their pivots as {key} gives."
        yield Check("pivot-to-mirror", "passed", message, (key,), abs(excess), limit, "m")
        return
    message = (
        f"The mirrors lie {abs(excess):.1f} m {'in front of' if excess > 0 else 'behind'} where"
        f" [heliostat] {key} puts them. Give it in metres, from the layout's point to the mirror's"
        " centre along the normal."
    )
    yield Check("pivot-to-mirror", "doubt", message, (key,), abs(excess), limit, "m")


def _along_normals(normals: Array, moves: Array) -> tuple[float, float]:
    """Fit moves = shift + excess · normal, and return the excess with its standard deviation.

    Only the spread of the normals tells the two apart. The stated origin would help, but it may be the slip.
    """
    spread = normals - normals.mean(0)
    relative = moves - moves.mean(0)
    lever = float((spread**2).sum()) + np.finfo(float).eps
    excess = float((spread * relative).sum()) / lever
    scatter = max(robust_spread(relative - excess * spread), LEAST_SCATTER)
    return excess, scatter / float(np.sqrt(lever))


def _design_powers(part: Field) -> Array:
    """Return each heliostat's (heliostat, 2) 1/f of its canting and of its facets."""
    return part.makes.powers if part.makes else np.tile(part.mirror.powers, (len(part), 1))


def _common(errors: Array, least: float, tests: int = 1) -> tuple[Array, Array]:
    """Return the mean over the heliostats, and the size from which it is doubted by Student's t. Both are in mrad."""
    count = np.isfinite(errors).sum(0)
    mean = finite_mean(errors, 0)
    freedom = np.maximum(count - 1, 1)
    standard_error = np.sqrt(finite_mean((errors - mean) ** 2, 0) / freedom)
    by_chance = stdtrit(freedom, 1 - FALSE_ALARM / (2 * tests)) * standard_error
    return mean, np.where(count > 1, np.clip(by_chance, least, WILD_SLOPE), WILD_SLOPE)


def _metres(power: float) -> str:
    return f"{1 / power:.0f} m" if power else "inf"


def _facet_curvature(section: str, part: Field, found: xr.Dataset) -> Check:
    given = _design_powers(part)[:, 1]
    measured = 1 / found["facet_focal_length"].values
    radius = rms(length(part.mirror.half_sizes)) / np.sqrt(3)  # RMS, over a facet's glass
    mean, limit = _common(1e3 * (measured - given) * radius / 2, COMMON_BEND)
    size = abs(float(mean))
    key = "facet_focal_length_m"
    if not size > limit:
        message = f"The facets are as flat or as curved as {section} {key} gives."
        return Check("facet-focal-length", "passed", message, (key,), size, float(limit), "mrad")
    power = float(finite_mean(measured))
    shape = (
        "are flat"
        if 1e3 * abs(power) * radius / 2 < limit
        else f"have a focal length of about {_metres(power)}"
    )
    message = (
        f"The facets {shape}, where {section} {key} or the layout gives {_metres(given.mean())}."
        f" The slope maps show that difference of {size:.1f} mrad as an error. Give each facet's"
        " own focal length, which is half its radius of curvature, or inf for flat ones. Check"
        " facet_columns and facet_rows too."
    )
    return Check("facet-focal-length", "doubt", message, (key,), size, float(limit), "mrad")


def _canting_focus(section: str, part: Field, found: xr.Dataset) -> Iterator[Check]:
    given = _design_powers(part)[:, 0]
    measured = 1 / found["canting_focal_length"].values
    if np.isnan(measured).all():
        return
    centres = part.mirror.centres[:, :2]
    radius = rms(length(centres - centres.mean(0)))
    mean, limit = _common(1e3 * (measured - given) * radius / 2, COMMON_BEND)
    size = abs(float(mean))
    key = "focal_length_m"
    message = (
        f"The facets are canted to {_metres(float(finite_mean(measured)))} on average, where"
        f" {section} {key} or the layout gives {_metres(given.mean())}."
    )
    if size <= limit:
        yield Check("canting-focal-length", "passed", message, (key,), size, float(limit), "mrad")
        return
    message += (
        f" The canting errors hold that difference of {size:.1f} mrad, so do not re-cant by them"
        " yet. Check that key, and aim_m for slant ranges. If they are right, these heliostats"
        " were all canted to another distance."
    )
    yield Check("canting-focal-length", "doubt", message, (key,), size, float(limit), "mrad")


def _arrangement(section: str, part: Field, found: xr.Dataset) -> Check:
    """A facet that the design has and the heliostats have not is missing on all, or is canted alike on all."""
    facets = len(part.mirror)
    keys = ("facet_columns", "facet_rows", "facets")
    remedy = (
        f"Check {section} facet_columns and facet_rows, or its table of facets, and the facets'"
        " size."
    )
    missing_shares = found["facet_missing"].values[:, :facets].mean(0)
    if len(part) >= LEAST_FOR_MISSING and missing_shares.max() > MOSTLY_MISSING:
        absent = listing(np.flatnonzero(missing_shares > MOSTLY_MISSING))
        message = (
            f"Most heliostats show no outline where the design has its facet {absent}. {remedy}"
        )
        return Check(
            "facet-arrangement", "doubt", message, keys, float(missing_shares.max()), MOSTLY_MISSING
        )

    centres = part.mirror.centres[:, :2]
    power_errors = np.nan_to_num(
        1 / found["canting_focal_length"].values - _design_powers(part)[:, 0]
    )
    of_focus = -1e3 * power_errors[:, None, None] * (centres - centres.mean(0)) / 2
    means, limits = _common(
        found["canting"].values[:, :facets] - of_focus, COMMON_CANTING, tests=2 * facets
    )
    sizes = np.nan_to_num(np.abs(means))
    facet, axis = np.unravel_index(np.argmax(sizes / limits), sizes.shape)
    size = float(sizes[facet, axis])
    limit = float(limits[facet, axis])
    if size <= limit:
        message = (
            f"The facets are arranged as {section} gives: no canting error is common to its"
            " heliostats."
        )
        return Check("facet-arrangement", "passed", message, keys, size, limit, "mrad")
    message = (
        f"Facet {facet} is canted {size:.1f} mrad off the design on average over"
        f" {counted(len(part), 'heliostat')}, which no focal length explains. Do not re-cant yet."
        f" {remedy}"
    )
    return Check("facet-arrangement", "doubt", message, keys, size, limit, "mrad")
