"""How a real plant differs from its drawing, apart from its mirrors' slopes, and what else lies about in it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array, length
from skymetrology.plant import tolerances
from skymetrology.plant.frames import UP, direction
from skymetrology.plant.mirror import Field, Grid
from skymetrology.simulator.navigation import Exposure

TRIM_RANGE = (0.5, 1.75)  # of the usual trim: 2 to 7 mm
SOILED_FACETS = 0.3  # the share that bears a dropping
DROPPING_RADII = (0.01, 0.03)
DROPPING_PLACES = 0.9  # of a facet's half size, so that a dropping lies on it whole
FOUNDATION_HALF_WIDTH = 0.8
MAST_RADIUS, MAST_ABOVE_MIRRORS = 0.06, 5.0  # as of a weather mast
MAST_ROOM = 0.3  # from any mirror
MAST_TRIES, MAST_VIEWS = 200, 50  # places to choose from, and photos to judge them by


@dataclass(frozen=True)
class AsBuilt:
    """Scale, trim and sideways seats move a facet's edges over its surface, and leave its slopes as they are."""

    scale: float  # true size over the drawing's, less 1
    trim: float  # by which the silver ends short of every edge
    seats: Array  # (object, facet, xyz)
    missing: Array  # (object, facet)
    droppings: (
        Array  # (object, facet, 3): x and y from the facet's centre, and the radius; 0 for none
    )
    masts: Array  # (mast, 4): each one's top, and its radius
    foundation: float  # half width of the slab under each post

    @classmethod
    def joined(cls, designs: Sequence["AsBuilt"], order: Array, facets: int) -> "AsBuilt":
        """The objects of all designs in this ``order``, each with so many ``facets``."""

        def together(name: str) -> Array:
            parts = [getattr(one, name) for one in designs]
            padded = [
                np.pad(part, [(0, 0), (0, facets - part.shape[1]), (0, 0)][: part.ndim])
                for part in parts
            ]
            return np.asarray(np.concatenate(padded)[order])

        parts: dict[str, Any] = {name: together(name) for name in ("seats", "missing", "droppings")}
        return replace(designs[0], masts=np.vstack([one.masts for one in designs]), **parts)

    def outlines(self, field: Field) -> Array:
        """(object, facet, low and high, xy) from each facet's design centre."""
        middle = self.scale * field.mirror.centres[:, :2] + self.seats[..., :2]
        half = (1 + self.scale) * field.mirror.half_sizes - self.trim
        return np.stack([middle - half, middle + half], -2)

    def uncovered(self, index: int, field: Field, grid: Grid, bounds: Array) -> Array:
        """The share (y, x) of each cell that droppings leave free. The grid tiles the ``bounds``."""
        x, y = (field.mirror.centres[:, :2] + self.droppings[index, :, :2]).T
        areas = (
            np.pi
            * self.droppings[index, :, 2] ** 2
            * grid.facet.size
            / np.ptp(bounds, axis=0).prod()
        )
        covered = np.histogram2d(y, x, grid.facet.shape, bounds.T[::-1], weights=areas)[0]
        return np.asarray(np.maximum(1 - covered, 0))

    def summary(self, ids: Sequence[str]) -> dict[str, Any]:
        return {
            "mirror_scale_percent": 100 * self.scale,
            "silver_trim_mm": 1e3 * self.trim,
            "missing_facets": [
                {"id": ids[n], "facet": facet} for n, facet in np.argwhere(self.missing).tolist()
            ],
            "droppings": int(np.count_nonzero(self.droppings[..., 2])),
            "mast_tops_m": self.masts[:, :3].tolist(),
            "mast_radii_m": self.masts[:, 3].tolist(),
        }


def as_drawn(field: Field) -> AsBuilt:
    nothing = np.zeros((len(field), len(field.mirror), 3))
    return AsBuilt(
        0.0, 0.0, nothing, np.zeros(nothing.shape[:2], bool), nothing, np.zeros((0, 4)), 0.0
    )


def as_built(
    campaign: FlightCampaign,
    field: Field,
    measured: Array,
    exposures: Sequence[Exposure],
    random: np.random.Generator,
    tended: Collection[int] = (),
) -> AsBuilt:
    """The ``tended`` mirrors were just cleaned, and chosen for being whole."""
    options, factor, shape = (
        campaign.simulation,
        campaign.simulation.fault_factor,
        (len(field), len(field.mirror)),
    )
    scale, trim = (
        random.normal(0, tolerances.DESIGN_SCALE),
        tolerances.EDGE_TRIM * random.uniform(*TRIM_RANGE),
    )
    seats = random.normal(0, tolerances.FACET_SEAT, (*shape, 3))
    places = (
        random.uniform(-DROPPING_PLACES, DROPPING_PLACES, (*shape, 2)) * field.mirror.half_sizes
    )
    radii = (
        random.uniform(*DROPPING_RADII, shape)
        * (random.random(shape) < SOILED_FACETS)
        * options.clutter
    )
    radii[list(tended)] = 0.0
    target = int(random.choice(measured if len(measured) else 1))
    mast = _mast(field, target, np.array([one.shot.position for one in exposures]), random)
    mast = np.column_stack([mast, np.full(len(mast), MAST_RADIUS)])
    return AsBuilt(
        scale=factor * scale,
        trim=factor * trim,
        seats=factor * seats,
        missing=_missing(campaign, field, np.setdiff1d(measured, list(tended)), random),
        droppings=np.dstack([places, radii]),
        masts=mast if options.clutter else mast[:0],
        foundation=FOUNDATION_HALF_WIDTH * options.clutter,
    )


def _missing(
    campaign: FlightCampaign, field: Field, among: Array, random: np.random.Generator
) -> Array:
    """Every mirror keeps at least one facet, and a panel that the campaign wants reversed stays."""
    options, (missing, free) = (
        campaign.simulation,
        np.zeros((2, len(field), len(field.mirror)), bool),
    )
    free[among] = np.arange(len(field.mirror)) != random.integers(
        len(field.mirror), size=(len(among), 1)
    )
    for wrong in campaign.trough.faults.reversed_panels if campaign.trough else ():
        free[field.ids.index(wrong.module), wrong.panel] = False
    spare = np.flatnonzero(free)
    if (
        options.missing_facets > len(spare)
        and len(among)
        and "missing_facets" in options.model_fields_set
    ):
        raise InputError(
            f"{campaign.path}: [simulation] missing_facets is more than the {len(spare):,} that the"
            " measured mirrors can spare. Reduce it."
        )
    missing.flat[random.permutation(spare)[: options.missing_facets]] = True
    return np.asarray(missing)


def _mast(field: Field, target: int, eyes: Array, random: np.random.Generator) -> Array:
    """The top (1, 3) of a mast between the mirrors, where it hides most of ``target`` from the nearest ``eyes``.

    There is none if the mirrors leave no room.
    """
    mirror, pivot = field.mirror, field.pivots[target]
    near = np.flatnonzero(
        length(field.pivots - pivot) < 2 * mirror.radius + MAST_ABOVE_MIRRORS + MAST_ROOM
    )
    away = random.uniform(0, mirror.radius + MAST_ABOVE_MIRRORS, (MAST_TRIES, 1))
    feet = pivot + away * direction(random.uniform(0, 2 * np.pi, MAST_TRIES), 0.0)
    corners = field.to_site(target, mirror.corners)[:, 2] - pivot[2]
    heights = np.arange(corners.max() + MAST_ABOVE_MIRRORS, corners.min() - MAST_ROOM, -MAST_ROOM)
    masts = feet[:, None] + heights[:, None] * UP
    low, high = mirror.corners.min(0) - MAST_ROOM, mirror.corners.max(0) + MAST_ROOM
    local = field.to_object(near[:, None, None], masts)
    masts = masts[~((local > low) & (local < high)).all(-1).any((0, 2))]

    eyes = field.to_object(target, eyes[np.argsort(length(eyes - pivot))[:MAST_VIEWS]])[
        :, None, None
    ]
    points = field.to_object(target, masts)
    behind = eyes + (points - eyes) * (eyes[..., 2:] / (eyes[..., 2:] - points[..., 2:]))
    hidden = ((behind[..., :2] > low[:2]) & (behind[..., :2] < high[:2])).all(-1) & (
        points[..., 2] > 0
    )
    return np.asarray(masts[np.argsort(-hidden.sum((0, 2)), kind="stable")[:1], 0])
