"""Whether the layout holds what the plant was commanded to during this flight.

The measured normals do not depend on the layout's angles, but every correction does.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from scipy.special import fdtri

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.mirror import Field

OTHER_FLIGHT = (
    3.0  # hours from its planned take-off; a battery and an ordinary delay at the site take less
)
FALSE_ALARM = (
    0.001  # the chance that independent drives look as if they shared an offset, in a whole field
)
COMMON_OFFSET = (
    2.0  # mrad; gravity and a controller's clock leave up to so much on all drives alike
)
UNCERTAINTIES = (
    4.0  # a group's normals share most of their stated error, so it does not average out
)
WILD_OFFSET = (
    20.0  # mrad; a group that tracks this badly sends its light 4 m beside a receiver 100 m away
)
LEAST_FOR_WILD = 3  # heliostats; fewer may just be broken
LEAST_FOR_GRADIENT = (
    8  # heliostats, to fit a plane through their offsets and still know their scatter
)


def time_checks(
    layout: str, planned: Mapping[str, datetime], photographed: Mapping[str, datetime]
) -> Iterator[Check]:
    """Compare each heliostat's time in the layout with that of its photos. Both are by id."""
    hours = {
        name: (time - planned[name]).total_seconds() / 3600
        for name, time in photographed.items()
        if name in planned
    }
    if not hours:
        return
    worst = max(hours, key=lambda name: abs(hours[name]))
    apart = abs(hours[worst])
    stale = tuple(name for name in hours if abs(hours[name]) > OTHER_FLIGHT)
    if not stale:
        message = f"The photos were taken at the times that {layout} gives."
        yield Check("layout-time", "passed", message, (layout,), apart, OTHER_FLIGHT, "h")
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
    yield Check("layout-time", "doubt", message, (layout, *stale), apart, OTHER_FLIGHT, "h")


@dataclass(frozen=True)
class _Trend:
    """The part of some heliostats' offsets that is common to them, or smooth across them. Angles are in mrad."""

    members: Array
    size: float  # RMS over the members
    terms: int  # that were fitted, over both axes
    residual_squares: float

    @property
    def freedom(self) -> int:
        return 2 * len(self.members) - self.terms


def offset_checks(
    layout: str, commanded: Field, normals: Array, uncertainties: Array, groups: Sequence[Array]
) -> Iterator[Check]:
    """The faults of separate drives are independent, so an offset that many share is the layout's.

    ``normals`` (heliostat, enu) are NaN where not measured, and ``uncertainties`` are theirs in mrad. Each of the
    ``groups`` holds the indices of heliostats that were photographed together.
    """
    turns = 1e3 * (normals - commanded.normals)
    is_measured = np.isfinite(turns).all(1)
    groups = [group[is_measured[group]] for group in groups if is_measured[group].any()]
    if is_measured.sum() < 2:
        return
    trends = [_group_trend(commanded, turns, members) for members in groups]
    if len(groups) > 1:
        trends.append(_field_trend(commanded, turns, np.flatnonzero(is_measured)))

    limits = np.maximum(
        _chance_sizes(trends), max(COMMON_OFFSET, UNCERTAINTIES * rms(uncertainties))
    )
    findings = [
        (trend.size, float(limit), trend.members)
        for trend, limit in zip(trends, limits, strict=True)
    ]
    for members in groups:
        if len(members) >= LEAST_FOR_WILD:
            findings.append((float(np.median(length(turns[members]))), WILD_OFFSET, members))
    size, limit, _ = max(findings, key=lambda finding: finding[0] / finding[1])
    if size <= limit:
        message = (
            f"The heliostats stand off the angles of {layout} independently of each other, as"
            " separate drives do."
        )
        yield Check("layout-angles", "passed", message, (layout,), size, limit, "mrad")
        return

    doubted = np.concatenate([members for found, allowed, members in findings if found > allowed])
    names = tuple(commanded.ids[index] for index in np.unique(doubted))
    message = (
        f"{counted(len(names), 'heliostat')} ({listing(names, 3)}) stand off the angles of {layout}"
        f" together, by {size:.1f} mrad, which separate drives do not. Do not apply the"
        " corrections. Most likely the layout is another flight's plan, or its rows or its north"
        " are shifted: give the angles that were commanded as [heliostat] orientations."
    )
    if size < WILD_OFFSET:
        message += (
            " If it holds those, check that [[leds]] offset_m counts from the lens, then [site] and"
            " the plant's own reference for its angles."
        )
    yield Check("layout-angles", "doubt", message, (layout, *names), size, limit, "mrad")


def _group_trend(commanded: Field, turns: Array, members: Array) -> _Trend:
    """Another meeting point turns a group alike if it lies to one side, and fans it out if it lies further away."""
    across = commanded.object_to_site[members[0], :, :2]
    design = np.ones((len(members), 1))
    if len(members) >= LEAST_FOR_GRADIENT:
        places = commanded.pivots[members, :2]
        design = np.hstack([design, places - places.mean(0)])
    return _fitted(members, design, turns[members] @ across)


def _field_trend(commanded: Field, turns: Array, members: Array) -> _Trend:
    """A wrong north or level turns all heliostats alike about their own axes, whichever way they face."""
    in_own_axes = np.einsum("hi,hij->hj", turns[members], commanded.object_to_site[members, :, :2])
    return _fitted(members, np.ones((len(members), 1)), in_own_axes)


def _fitted(members: Array, design: Array, offsets: Array) -> _Trend:
    coefficients, _, rank, _ = np.linalg.lstsq(design, offsets)
    smooth = design @ coefficients
    return _Trend(
        members, rms(length(smooth)), 2 * int(rank), float(((offsets - smooth) ** 2).sum())
    )


def _chance_sizes(trends: Sequence[_Trend]) -> Array:
    """Return the size that each trend may reach by chance, from the F distribution.

    The drives' scatter is pooled, since a small group tells little of it. A group that scatters more is judged by its
    own, so that one bad drive does not pass for a trend.
    """
    freedom = max(trend.freedom for trend in trends)
    pooled = sum(trend.residual_squares for trend in trends) / sum(
        trend.freedom for trend in trends
    )
    sizes = []
    for trend in trends:
        variance = max(pooled, trend.residual_squares / max(trend.freedom, 1))
        ratio = fdtri(trend.terms, freedom, 1 - FALSE_ALARM / len(trends))
        sizes.append(np.sqrt(ratio * variance * trend.terms / len(trend.members)))
    return np.array(sizes)
