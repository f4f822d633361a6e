"""How a real plant differs from its drawing, and what else stands and lies about in it.

That is the mirrors' size, the edges and seats of their facets, missing facets, birds' droppings,
foundations and a mast. The errors of the mirrors' slopes are in `surface`. Lengths are in metres.

An *object* is a heliostat or a trough module, and a *facet* is one of its panes. A facet's *seat*
is how far it sits off its drawn place, and the *trim* is how far its *silver*, the reflective
coating, ends short of its edges. The droppings, the foundations and the mast are the *clutter*.
"""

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

# The silver's trim lies between these multiples of the usual one, which gives 2 to 7 mm.
TRIM_RANGE = (0.5, 1.75)
# The share of the facets that bear a dropping, and the range of a dropping's radius.
SOILED_FACETS = 0.3
DROPPING_RADII = (0.01, 0.03)
# A dropping lies within this share of a facet's half size, so that all of it is on the facet.
DROPPING_PLACES = 0.9
# Half the side of the concrete slab under each post.
FOUNDATION_HALF_WIDTH = 0.8
# The size of the mast, which is that of a weather mast.
MAST_RADIUS = 0.06
MAST_ABOVE_MIRRORS = 5.0
# The mast keeps this distance from every mirror.
MAST_ROOM = 0.3
# So many places are drawn for the mast, and so many of the nearest photos choose among them.
MAST_TRIES = 200
MAST_VIEWS = 50


@dataclass(frozen=True)
class AsBuilt:
    """The departures of one field from its drawing.

    Scale, trim and sideways seats move a facet's edges over its surface, and leave its slopes as
    they are.
    """

    scale: float  # the true size over the drawing's, less 1
    trim: float  # by which the silver ends short of every edge
    seats: Array  # (object, facet, xyz): each facet's place minus its design
    missing: Array  # (object, facet): whether the facet is gone
    droppings: Array  # (object, facet, 3): x and y from the facet's centre, and a radius or 0
    masts: Array  # (mast, 4): each mast's top in the site frame, and its radius
    foundation: float  # the half width of the slab under each post

    @classmethod
    def joined(cls, designs: Sequence["AsBuilt"], order: Array, facets: int) -> "AsBuilt":
        """Return the objects of several designs together, in this ``order``.

        Blank facets are added to each object until it has so many ``facets``.
        """

        def by_facet(name: str) -> Array:
            parts = [getattr(design, name) for design in designs]
            return np.asarray(join_facets(parts, facets)[order])

        return replace(
            designs[0],
            seats=by_facet("seats"),
            missing=by_facet("missing"),
            droppings=by_facet("droppings"),
            masts=np.vstack([design.masts for design in designs]),
        )

    def outlines(self, field: Field) -> Array:
        """Return the silver's corners (object, facet, low and high, xy), from the design centre."""
        middle = self.scale * field.mirror.centres[:, :2] + self.seats[..., :2]
        half = (1 + self.scale) * field.mirror.half_sizes - self.trim
        return np.stack([middle - half, middle + half], -2)

    def uncovered(self, index: int, field: Field, grid: Grid, bounds: Array) -> Array:
        """Return the share (y, x) of each cell of one object's map that droppings leave free.

        The ``grid`` tiles the ``bounds``. A dropping counts wholly for the cell that holds its
        middle.
        """
        x, y = (field.mirror.centres[:, :2] + self.droppings[index, :, :2]).T
        areas = np.pi * self.droppings[index, :, 2] ** 2
        in_cells = areas * grid.facet.size / np.ptp(bounds, axis=0).prod()
        covered, _, _ = np.histogram2d(y, x, grid.facet.shape, bounds.T[::-1], weights=in_cells)
        return np.asarray(np.maximum(1 - covered, 0))

    def summary(self, ids: Sequence[str]) -> dict[str, Any]:
        """Return these faults for the truth's summary. ``ids`` are those of the objects."""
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


def join_facets(parts: Sequence[Array], facets: int, blank: float = 0.0) -> Array:
    """Concatenate arrays (object, facet, ...), each filled up with ``blank`` to so many facets."""
    padded = []
    for part in parts:
        widths = [(0, 0)] * part.ndim
        widths[1] = (0, facets - part.shape[1])
        padded.append(np.pad(part, widths, constant_values=blank))
    return np.concatenate(padded)


def as_drawn(field: Field) -> AsBuilt:
    """Return the `AsBuilt` of a field that is just as drawn, with nothing else in it."""
    zeros = np.zeros((len(field), len(field.mirror), 3))
    return AsBuilt(
        scale=0.0,
        trim=0.0,
        seats=zeros,
        missing=np.zeros(zeros.shape[:2], bool),
        droppings=zeros,
        masts=np.zeros((0, 4)),
        foundation=0.0,
    )


def as_built(
    campaign: FlightCampaign,
    field: Field,
    measured: Array,
    exposures: Sequence[Exposure],
    random: np.random.Generator,
    tended: Collection[int] = (),
) -> AsBuilt:
    """Draw how a field of one design departs from its drawing.

    Facets are missing only among the ``measured`` objects, and the mast stands where it hides one
    of those from the ``exposures``. The ``tended`` objects were just cleaned and were chosen for
    being whole, so they have neither droppings nor gaps.
    """
    options = campaign.simulation
    shape = (len(field), len(field.mirror))

    # All is drawn even without clutter, so that the option leaves the other faults as they are.
    scale = random.normal(0, tolerances.DESIGN_SCALE)
    trim = tolerances.EDGE_TRIM * random.uniform(*TRIM_RANGE)
    seats = random.normal(0, tolerances.FACET_SEAT, (*shape, 3))
    places = (
        random.uniform(-DROPPING_PLACES, DROPPING_PLACES, (*shape, 2)) * field.mirror.half_sizes
    )
    radii = random.uniform(*DROPPING_RADII, shape)
    is_soiled = (random.random(shape) < SOILED_FACETS) & options.clutter
    is_soiled[list(tended)] = False

    hidden_object = int(random.choice(measured if len(measured) else 1))
    cameras = np.array([exposure.shot.position for exposure in exposures])
    mast_tops = _mast(field, hidden_object, cameras, random)
    masts = np.column_stack([mast_tops, np.full(len(mast_tops), MAST_RADIUS)])
    return AsBuilt(
        scale=options.fault_factor * scale,
        trim=options.fault_factor * trim,
        seats=options.fault_factor * seats,
        missing=_missing(campaign, field, np.setdiff1d(measured, list(tended)), random),
        droppings=np.dstack([places, np.where(is_soiled, radii, 0.0)]),
        masts=masts if options.clutter else masts[:0],
        foundation=FOUNDATION_HALF_WIDTH if options.clutter else 0.0,
    )


def _missing(
    campaign: FlightCampaign, field: Field, among: Array, random: np.random.Generator
) -> Array:
    """Draw which facets (object, facet) are missing, from the objects ``among``.

    Every mirror keeps at least one facet, and a panel that the campaign wants reversed stays.
    """
    options = campaign.simulation
    facet_count = len(field.mirror)
    kept_facets = random.integers(facet_count, size=(len(among), 1))
    may_go = np.zeros((len(field), facet_count), bool)
    may_go[among] = np.arange(facet_count) != kept_facets
    if campaign.trough:
        for reversal in campaign.trough.faults.reversed_panels:
            may_go[field.ids.index(reversal.module), reversal.panel] = False

    spare = np.flatnonzero(may_go)
    is_requested = "missing_facets" in options.model_fields_set
    if is_requested and len(among) and options.missing_facets > len(spare):
        raise InputError(
            f"{campaign.path}: [simulation] missing_facets is more than the {len(spare):,} that the"
            " measured mirrors can spare. Reduce it."
        )
    missing = np.zeros(may_go.shape, bool)
    missing.flat[random.permutation(spare)[: options.missing_facets]] = True
    return missing


def _mast(field: Field, target: int, cameras: Array, random: np.random.Generator) -> Array:
    """Return the top (1, 3) of a mast that hides as much as it can of the object ``target``.

    It stands between the mirrors, and is judged from the nearest of the ``cameras`` (photo, 3). The
    result is empty if the mirrors leave no room.
    """
    mirror, pivot = field.mirror, field.pivots[target]

    # Draw candidates about the target, each as a column of points (mast, point, 3) from its top.
    distances = random.uniform(0, mirror.radius + MAST_ABOVE_MIRRORS, (MAST_TRIES, 1))
    feet = pivot + distances * direction(random.uniform(0, 2 * np.pi, MAST_TRIES), 0.0)
    corner_heights = field.to_site(target, mirror.corners)[:, 2] - pivot[2]
    top = corner_heights.max() + MAST_ABOVE_MIRRORS
    heights = np.arange(top, corner_heights.min() - MAST_ROOM, -MAST_ROOM)
    masts = feet[:, None] + heights[:, None] * UP

    # Drop those that pass through the box about any mirror.
    reach = 2 * mirror.radius + MAST_ABOVE_MIRRORS + MAST_ROOM
    neighbours = np.flatnonzero(length(field.pivots - pivot) < reach)
    low = mirror.corners.min(0) - MAST_ROOM
    high = mirror.corners.max(0) + MAST_ROOM
    in_neighbours = field.to_object(neighbours[:, None, None], masts)
    is_in_box = ((in_neighbours > low) & (in_neighbours < high)).all(-1)
    masts = masts[~is_in_box.any((0, 2))]

    # Project each point from each camera onto the target's plane, and count those on the mirror.
    nearest_cameras = cameras[np.argsort(length(cameras - pivot))[:MAST_VIEWS]]
    eyes = field.to_object(target, nearest_cameras)[:, None, None]
    points = field.to_object(target, masts)
    on_plane = eyes + (points - eyes) * (eyes[..., 2:] / (eyes[..., 2:] - points[..., 2:]))
    is_on_mirror = ((on_plane[..., :2] > low[:2]) & (on_plane[..., :2] < high[:2])).all(-1)
    hiding_points = (is_on_mirror & (points[..., 2] > 0)).sum((0, 2))
    best = np.argsort(-hiding_points, kind="stable")[:1]
    return np.asarray(masts[best, 0])
