"""Checks that the layout holds what the plant was commanded to during this flight.

The measured normals do not depend on the layout's angles, but every correction does.

The layout is the user's table of the heliostats, with their places and commanded angles. A
correction is the change of a heliostat's command that would remove its tracking error. A
heliostat's offset is its measured normal less the commanded one. A group is the heliostats that
were aimed at one point in the air and photographed together.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import numpy as np
from scipy.special import fdtri

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.mirror import Field

# Photos that are more hours than this from the planned time are of another flight. A battery and
# an ordinary delay at the site take less.
OTHER_FLIGHT = 3.0
# The chance, for a whole field, that independent drives look as if they shared an offset.
FALSE_ALARM = 0.001
# Gravity and a controller's clock leave up to so many mrad on all drives alike.
COMMON_OFFSET = 2.0
# A common offset must also exceed so many stated uncertainties. The normals of a group share most
# of their error, so it does not average out.
UNCERTAINTIES = 4.0
# A group that tracks so many mrad off would send its light 4 m beside a receiver 100 m away.
WILD_OFFSET = 20.0
# It takes so many heliostats to blame such an offset on the layout. Fewer may just be broken.
LEAST_FOR_WILD = 3
# It takes so many heliostats to fit a plane through their offsets and still know their scatter.
LEAST_FOR_GRADIENT = 8


def time_checks(
    layout: str, planned: Mapping[str, datetime], photographed: Mapping[str, datetime]
) -> Iterator[Check]:
    """Compare each heliostat's time in the layout with the time of its photos.

    ``layout`` is the table's name, for the message. Both mappings are by id.
    """
    hours_apart = {
        name: abs((time - planned[name]).total_seconds()) / 3600
        for name, time in photographed.items()
        if name in planned
    }
    if not hours_apart:
        return
    worst = max(hours_apart, key=lambda name: hours_apart[name])
    answer = partial(Check, "layout-time", value=hours_apart[worst], limit=OTHER_FLIGHT, unit="h")
    stale = [name for name, hours in hours_apart.items() if hours > OTHER_FLIGHT]
    if not stale:
        yield answer(
            "passed", f"The photos were taken at the times that {layout} gives.", (layout,)
        )
        return
    taken = photographed[worst].astimezone(planned[worst].tzinfo)
    message = (
        f"{layout} may be the plan of another flight: it gives {planned[worst]:%Y-%m-%d %H:%M} for"
        f" {worst}, whose photos are from {taken:%Y-%m-%d %H:%M}. The corrections of"
        f" {counted(len(stale), 'heliostat')} hold only if the plant was commanded to its angles."
        " Name this flight's table as [heliostat] orientations. If that plan was only flown at"
        " another time, or the camera's clock is wrong, correct or remove the layout's time"
        " column."
    )
    yield answer("doubt", message, (layout, *stale))


@dataclass(frozen=True)
class _Trend:
    """The part of some heliostats' offsets that is common to them, or smooth across them."""

    members: Array  # indices into the whole field
    size: float  # the RMS over the members, in mrad
    terms: int  # the number of coefficients that were fitted, over both axes
    residual_squares: float  # the sum of the squares that the trend leaves, in mrad²

    @property
    def degrees_of_freedom(self) -> int:
        return 2 * len(self.members) - self.terms


@dataclass(frozen=True)
class _SharedOffset:
    """An offset that some heliostats share, and the size from which it is doubted, in mrad."""

    members: Array
    size: float
    limit: float


def offset_checks(
    layout: str, commanded: Field, normals: Array, uncertainties: Array, groups: Sequence[Array]
) -> Iterator[Check]:
    """Doubt the layout's angles if many heliostats stand off them together.

    The faults of separate drives are independent, so an offset that many share is the layout's.
    ``normals`` (heliostat, enu) are NaN where not measured, and their ``uncertainties`` are in
    mrad. Each of the ``groups`` holds the indices of heliostats that were photographed together.
    """
    offsets = 1e3 * (normals - commanded.normals)
    is_measured = np.isfinite(offsets).all(1)
    if is_measured.sum() < 2:
        return
    groups = [group[is_measured[group]] for group in groups if is_measured[group].any()]
    trends = [_group_trend(commanded, offsets, members) for members in groups]
    if len(groups) > 1:
        trends.append(_field_trend(commanded, offsets, np.flatnonzero(is_measured)))

    least_limit = max(COMMON_OFFSET, UNCERTAINTIES * rms(uncertainties))
    limits = np.maximum(_chance_sizes(trends), least_limit)
    shared = [
        _SharedOffset(trend.members, trend.size, float(limit))
        for trend, limit in zip(trends, limits, strict=True)
    ]
    for members in groups:
        if len(members) >= LEAST_FOR_WILD:
            median_size = float(np.median(length(offsets[members])))
            shared.append(_SharedOffset(members, median_size, WILD_OFFSET))
    worst = max(shared, key=lambda offset: offset.size / offset.limit)
    answer = partial(Check, "layout-angles", value=worst.size, limit=worst.limit, unit="mrad")
    if worst.size <= worst.limit:
        message = (
            f"The heliostats stand off the angles of {layout} independently of each other, as"
            " separate drives do."
        )
        yield answer("passed", message, (layout,))
        return

    doubted = np.concatenate([offset.members for offset in shared if offset.size > offset.limit])
    names = tuple(commanded.ids[index] for index in np.unique(doubted))
    message = (
        f"{counted(len(names), 'heliostat')} ({listing(names, 3)}) stand off the angles of {layout}"
        f" together, by {worst.size:.1f} mrad, which separate drives do not. Do not apply the"
        " corrections. Most likely the layout is another flight's plan, or its rows or its north"
        " are shifted: give the angles that were commanded as [heliostat] orientations."
    )
    if worst.size < WILD_OFFSET:
        message += (
            " If it holds those, check that [[leds]] offset_m counts from the lens, then [site] and"
            " the plant's own reference for its angles."
        )
    yield answer("doubt", message, (layout, *names))


def _group_trend(commanded: Field, offsets: Array, members: Array) -> _Trend:
    """Fit the trend that a group would show if its axes had been aimed at another point.

    A point to one side turns the whole group alike, and one further away fans it out.
    """
    # The offsets are expressed along the first member's x and y, which lie across its normal.
    across_axes = commanded.object_to_site[members[0], :, :2]
    design = np.ones((len(members), 1))
    if len(members) >= LEAST_FOR_GRADIENT:
        places = commanded.pivots[members, :2]
        design = np.hstack([design, places - places.mean(0)])
    return _fit_trend(members, design, offsets[members] @ across_axes)


def _field_trend(commanded: Field, offsets: Array, members: Array) -> _Trend:
    """Fit the trend of a wrong north or level, which turns each heliostat alike in its frame."""
    across_axes = commanded.object_to_site[members, :, :2]
    in_heliostat_frames = np.einsum("hi,hij->hj", offsets[members], across_axes)
    return _fit_trend(members, np.ones((len(members), 1)), in_heliostat_frames)


def _fit_trend(members: Array, design: Array, offsets: Array) -> _Trend:
    """Fit the columns of ``design`` to the members' offsets (member, 2) by least squares."""
    coefficients, _, rank, _ = np.linalg.lstsq(design, offsets)
    fitted = design @ coefficients
    return _Trend(
        members=members,
        size=rms(length(fitted)),
        terms=2 * int(rank),
        residual_squares=float(((offsets - fitted) ** 2).sum()),
    )


def _chance_sizes(trends: Sequence[_Trend]) -> Array:
    """Return the size in mrad that each trend may reach by chance.

    Take a trend of k terms and the size s, over n members whose offsets have the variance σ². Then
    n·s²/(k·σ²) follows the F distribution, which is solved for s at its critical value. The
    variance is pooled, since a small group tells little of it. A group that scatters more is judged
    by its own scatter, so that one bad drive does not pass for a trend.
    """
    freedoms = [trend.degrees_of_freedom for trend in trends]
    pooled_variance = sum(trend.residual_squares for trend in trends) / sum(freedoms)
    confidence = 1 - FALSE_ALARM / len(trends)
    sizes = []
    for trend in trends:
        variance = max(pooled_variance, trend.residual_squares / max(trend.degrees_of_freedom, 1))
        critical_f = fdtri(trend.terms, max(freedoms), confidence)
        sizes.append(np.sqrt(critical_f * variance * trend.terms / len(trend.members)))
    return np.array(sizes)
