"""A dusty field of troughs, or of heliostats of any designs, with the things that shade it.

"Listed" is what the campaign says, and so what the processor will know. Cleanliness is a mirror's
reflectance over a clean one's, and loss is 1 minus that. It depends on `incidence`, which is the
reflectometer's angle of incidence in radians and the exponent of that angle's cosine.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.readings.soiling import within_strip
from skymetrology.numeric import Array, length, unit
from skymetrology.optics.dust_layer import cleanliness, optical_depth
from skymetrology.plant.frames import UP
from skymetrology.plant.grids import Grids
from skymetrology.plant.mirror import Field
from skymetrology.simulator import streams
from skymetrology.simulator.heliostat import FaultyHeliostats, faulty_heliostats
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.world.as_built import AsBuilt, as_built
from skymetrology.simulator.world.dust import dust_depth
from skymetrology.simulator.world.scene import Scene, build_scene, joined
from skymetrology.simulator.world.surface import check_size
from skymetrology.simulator.world.trough_plant import TroughPlant, faulty_troughs

# A mirror's loss is the mean loss times a factor from this range.
MIRROR_RANGE = (0.7, 1.3)
# Loops were washed on different days, so each has a further factor from this range.
LOOP_RANGE = (0.3, 1.2)
# Along a loop the loss swings by this share, with this wavelength in metres.
DRIFT = 0.2
DRIFT_LENGTH = 200.0
# No mirror loses more than this.
MOST_LOSS = 0.8
# [soiling.faults] spot_cleanliness sets the glass within this many metres of each spot.
SPOT_RADIUS = 0.3
# The unlisted mast stands this many metres clear of every mirror.
MAST_ROOM = 1.0
# It is tried at these metres toward the sun, beyond the radius of the mirror that it shades.
MAST_DISTANCES = np.arange(4.0, 40.0)
# Its shadow misses that mirror's middle by up to this share of the mirror's width.
MAST_ASIDE = 0.3


@dataclass(frozen=True)
class Design:
    """The mirrors of one design, as they really are."""

    members: Array  # their numbers in the field
    plant: TroughPlant | FaultyHeliostats
    depth: Array  # (object, facet, y, x): of the dust
    built: AsBuilt

    def scene(self, turns: Array) -> Scene:
        """Return their scene, given the rotation (object, 3, 3) of every mirror of the field."""
        plant = self.plant
        field = replace(
            plant.field, object_to_site=turns[self.members] @ plant.field.object_to_site
        )
        if isinstance(plant, TroughPlant):
            return replace(plant, field=field, dust=self.depth, built=self.built).scene()
        return build_scene(field, plant.errors, plant.ground, dust=self.depth, built=self.built)


@dataclass(frozen=True)
class DustyField:
    """The true field of a rehearsal, which may hold mirrors of several designs."""

    listed: Field  # as it is commanded at the start
    designs: Sequence[Design]

    @property
    def _order(self) -> Array:
        """The order that sorts the mirrors, taken design by design, into the field's order."""
        return np.argsort(np.concatenate([design.members for design in self.designs]))

    @property
    def actual(self) -> Field:
        """The true poses at the start."""
        return Field.joined([design.plant.field for design in self.designs]).select(self._order)

    @property
    def built(self) -> AsBuilt:
        """How the field differs from its drawing, such as by missing facets and masts."""
        facets = int(self.listed.each(len).max())
        return AsBuilt.joined([design.built for design in self.designs], self._order, facets)

    def scene(self, commanded: Field) -> Scene:
        """Return the scene for the tracer, once the drives have turned to ``commanded``."""
        turns = commanded.object_to_site @ self.listed.object_to_site.mT
        return joined([design.scene(turns) for design in self.designs])

    def set_spots(
        self, index: int, places: Array, value: float, incidence: tuple[float, float]
    ) -> None:
        """Give the glass about some places (spot, 2) of one mirror this cleanliness."""
        depth = optical_depth(np.array(value), *incidence)
        for design in self.designs:
            for member in np.flatnonzero(design.members == index):
                distances = length(design.plant.nodes.xy[..., None, :] - places).min(-1)
                design.depth[member][distances < SPOT_RADIUS] = depth

    def cleanliness(self, grids: Grids, incidence: tuple[float, float]) -> Array:
        """Return the true maps (object, y, x). Droppings count as lost reflectance."""
        maps = np.full((len(self.listed), *grids.common.facet.shape), np.nan)
        for design in self.designs:
            grid = grids.of(int(design.members[0]))
            for member, index in enumerate(design.members):
                depth = design.plant.nodes.on_grid(design.depth[member], grid)
                maps[index] = cleanliness(depth, *incidence)
                maps[index] *= design.built.uncovered(
                    member, design.plant.field, grid, grids.bounds
                )
                is_missing = design.built.missing[member][grid.facet]
                maps[index][is_missing] = np.nan
        return maps


def dusty_field(
    campaign: FlightCampaign,
    listed: Field,
    loops: Array,
    measured: Array,
    exposures: Sequence[Exposure],
    seed: int,
) -> DustyField:
    """Build the ``listed`` mirrors with their faults, their dust and their cleaned strips.

    ``loops`` names each mirror's loop, and ``measured`` holds the indices of those that the plan
    measures. The listed obstacles are added as masts, with one more that is not listed.
    """
    options = campaign.required_soiling
    random = np.random.default_rng([seed, streams.PLANT])
    plants = _plants(campaign, listed, random)
    losses = _losses(options.faults.mean_loss, listed, loops, random)

    designs = []
    for members, plant in zip(listed.by_design, plants, strict=True):
        check_size(campaign.path, plant.nodes, options.map_cell_m, len(members))
        depth = np.array(
            [dust_depth(plant.nodes, loss, random) for loss in losses[members]], np.float32
        )
        with_strip = []
        for strip in options.cleaned:
            if strip.module in plant.field.ids:
                member = plant.field.ids.index(strip.module)
                depth[member][within_strip(strip, plant.nodes.xy, margin=0.0)] = 0.0
                with_strip.append(member)
        measured_members = np.flatnonzero(np.isin(members, measured))
        clutter_random = np.random.default_rng([seed, streams.AS_BUILT])
        built = as_built(
            campaign, plant.field, measured_members, exposures, clutter_random, tended=with_strip
        )
        designs.append(Design(members, plant, depth, built))

    sun = campaign.site.build().sun([exposures[-1].time])[0]
    masts = [designs[0].built.masts]
    for obstacle in campaign.obstacles:
        masts.append(np.array([[*obstacle.centre_m, obstacle.height_m, obstacle.radius_m]]))
    if campaign.simulation.clutter and options.faults.shadow_width_m:
        shaded = int(random.choice(measured))
        masts.append(_shading_mast(listed, shaded, sun, options.faults.shadow_width_m, random))
    with_masts = replace(designs[0].built, masts=np.vstack(masts))
    designs[0] = replace(designs[0], built=with_masts)
    return DustyField(listed, designs)


def _plants(
    campaign: FlightCampaign, listed: Field, random: np.random.Generator
) -> Sequence[TroughPlant | FaultyHeliostats]:
    """Return the mirrors of each design with their faults."""
    factor = campaign.simulation.fault_factor
    if campaign.trough:
        return [faulty_troughs(campaign.trough, campaign.path, listed, random, factor)]
    return faulty_heliostats(campaign, listed, random, factor)


def _losses(mean_loss: float, field: Field, loops: Array, random: np.random.Generator) -> Array:
    """Return each mirror's mean loss. With several loops, it varies between and along them."""
    losses = mean_loss * random.uniform(*MIRROR_RANGE, len(field))
    names, loop = np.unique(loops, return_inverse=True)
    if len(names) > 1:
        along = field.pivots @ field.object_to_site[0, :, 1]
        phases = random.uniform(0, 2 * np.pi, len(names))[loop]
        losses *= random.uniform(*LOOP_RANGE, len(names))[loop]
        losses *= 1 + DRIFT * np.sin(2 * np.pi * along / DRIFT_LENGTH + phases)
    return np.asarray(np.minimum(losses, MOST_LOSS))


def _shading_mast(
    field: Field, target: int, sun: Array, width: float, random: np.random.Generator
) -> Array:
    """Return a mast whose shadow crosses the target, as (1, 4): its top (enu) and its radius.

    The array has no row if there is no room for a mast.
    """
    mirror = field.mirror_of(target)
    sunward = unit(sun * (1, 1, 0) + 1e-9)
    aside = random.uniform(-MAST_ASIDE, MAST_ASIDE) * mirror.size.min() * np.cross(sunward, UP)
    distances = mirror.radius + MAST_DISTANCES
    feet = field.pivots[target] + aside + distances[:, None] * sunward
    _, nearest = KDTree(field.pivots).query(feet)
    in_nearest = field.to_object(nearest, feet)
    least_offset = field.mirror.size / 2 + width / 2 + MAST_ROOM
    has_room = (np.abs(in_nearest[:, :2]) > least_offset).any(1)
    # The shadow of its top must fall beyond the mirror's far edge.
    rises = (distances + mirror.radius) * sun[2] / length(sun[:2]) + mirror.radius
    masts = np.column_stack([feet + rises[:, None] * UP, np.full(len(feet), width / 2)])
    return np.asarray(masts[has_room][:1])
