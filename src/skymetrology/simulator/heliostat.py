"""Rehearsing a heliostat measurement, in which the mirrors reflect the drone's LEDs.

A *reflex* is the spot of a mirror in which the camera sees an LED. A *facet* is one pane of a
heliostat, and its *canting* error is that of its tilt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.drone.plan import FlightPlan
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign, SiteCampaign
from skymetrology.files.output import Output
from skymetrology.files.points.surfaces import read_surface
from skymetrology.files.results import concatenated, read_result
from skymetrology.files.sections.heliostat import HeliostatFaultsSection
from skymetrology.findings.heliostat import (
    HeliostatPlan,
    map_bounds,
    shape_coordinates,
    shape_variables,
    with_most_facets,
)
from skymetrology.numeric import Array
from skymetrology.plant.camera import LED_COLOURS
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site
from skymetrology.plant.mirror import Field, Grid, Mirror
from skymetrology.plant.mount import FAULTS, true_normals
from skymetrology.simulator import streams
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import exposures_of, photograph
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.as_built import AsBuilt, as_built
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.scene import build_scene, joined
from skymetrology.simulator.world.surface import (
    SLOPE_X,
    SLOPE_Y,
    FacetNodes,
    check_size,
    facet_nodes,
    measured_maps,
)

# A stuck heliostat stands so much lower than commanded.
STUCK_BY = np.radians(4.0)
# An LED's radiance, as a multiple of white. A reflex that is one pixel wide just saturates.
LED_RADIANCE = 7.0
# This share of that radiance leaks into the other colours, which turns a large reflex's core white.
LED_CROSSTALK = 0.07
# A facet has so many nodes to the length of its ripples.
_NODES_PER_RIPPLE = 5
# Metres between the ground and the lower edge of the lowest mirror, if that stands upright.
_GROUND_CLEARANCE = 0.5


@dataclass(frozen=True)
class FaultyHeliostats:
    """Heliostats of one design, as they really stand."""

    field: Field  # the true places and orientations
    nodes: FacetNodes
    errors: Array  # (heliostat, facet, y, x, layer): of their surfaces; see `world.surface`
    ground: float  # its height in the site frame, in metres


def simulate(plan: FlightPlan[HeliostatPlan], output: Output, seed: int) -> xr.Dataset:
    """Write the photos and the campaign of a rehearsed flight into ``output``; return its truth.

    The truth has the variables of a heliostat result, for every heliostat near the route.
    """
    campaign = plan.campaign
    design = campaign.required_heliostat
    plan, measured = near_route(plan)

    # The plant is built design by design. `layout_order` sorts the heliostats back.
    members = plan.field.by_design
    layout_order = np.argsort(np.concatenate(members))
    plant_random = np.random.default_rng([seed, streams.PLANT])
    parts = faulty_heliostats(campaign, plan.field, plant_random, campaign.simulation.fault_factor)
    exposures = exposures_of(plan, np.random.default_rng([seed, streams.FLIGHT]))
    built_parts = []
    scenes = []
    for part, heliostats in zip(parts, members, strict=True):
        measured_in_part = np.flatnonzero(np.isin(heliostats, measured))
        random = np.random.default_rng([seed, streams.AS_BUILT])
        built = as_built(campaign, part.field, measured_in_part, exposures, random)
        built_parts.append(built)
        scenes.append(build_scene(part.field, part.errors, part.ground, built=built))
    scene = joined(scenes)
    field = Field.joined([part.field for part in parts]).select(layout_order)

    changes = photograph(
        campaign,
        exposures,
        truth_of=lambda _: field,
        scene_of=lambda _: scene,
        output=output,
        seed=seed,
        leds=_leds(campaign),
    )
    output.write_csv("orientations.csv", plan.tables["orientations.csv"])
    changes["heliostat.layout"] = "orientations.csv"
    write_simulated(campaign, output, changes, hidden=("heliostat.field", "heliostat.faults"))

    grid_of = partial(Mirror.grid, cell=design.evaluation.map_cell_m, bounds=map_bounds(field))
    truths = [
        _truth(plan.field.select(heliostats), part, built.missing, grid_of(part.field.mirror))
        for heliostats, part, built in zip(members, parts, built_parts, strict=True)
    ]
    variables = {name: values[layout_order] for name, values in concatenated(truths).items()}
    return flight_truth(
        plan,
        field,
        built=AsBuilt.joined(built_parts, layout_order, facets=variables["canting"].shape[1]),
        exposures=exposures,
        variables=variables,
        coordinates=shape_coordinates(field, grid_of(field.mirror)),
        summary={"seed": seed, "stuck": design.faults.stuck},
    )


def _truth(
    commanded: Field, part: FaultyHeliostats, missing: Array, grid: Grid
) -> dict[str, xr.Variable]:
    """Return a result's variables for the heliostats of one design. Missing facets are NaN."""

    def slope_map(errors: Array) -> Array:
        return np.dstack(
            [part.nodes.on_grid(errors[..., axis], grid) for axis in (SLOPE_X, SLOPE_Y)]
        )

    maps = np.array([slope_map(errors) for errors in part.errors])
    maps[missing[:, grid.facet]] = np.nan
    facet_slopes = part.nodes.facet_means(part.errors)[..., :2]
    facet_slopes[missing] = np.nan
    variables = shape_variables(commanded, part.field, facet_slopes, maps, grid)
    return with_most_facets(variables, commanded)


def faulty_heliostats(
    campaign: SiteCampaign, commanded: Field, random: np.random.Generator, fault_factor: float = 1.0
) -> list[FaultyHeliostats]:
    """Draw the faults of the ``commanded`` heliostats, in the groups of `Field.by_design`.

    ``fault_factor`` scales the errors of their places only. ``[heliostat.faults]`` sets the rest.
    """
    design = campaign.required_heliostat
    field = _misaligned(campaign, commanded, fault_factor * design.layout_uncertainty_m, random)

    # All designs get the same number of nodes, so that their arrays can be joined.
    spacing = design.faults.waviness_length_m / _NODES_PER_RIPPLE
    node_count = int(field.each(lambda mirror: facet_nodes(mirror, spacing).count).max())
    check_size(
        campaign.path,
        FacetNodes(field.mirror, node_count),
        design.evaluation.map_cell_m,
        len(field),
    )
    lower_edges = field.pivots[:, 2] - field.each(lambda mirror: mirror.size[1]) / 2
    ground = float(lower_edges.min() - _GROUND_CLEARANCE)

    parts = []
    for heliostats in field.by_design:
        part = field.select(heliostats)
        nodes = FacetNodes(part.mirror, node_count)
        parts.append(
            FaultyHeliostats(
                part, nodes, _surface_errors(part, nodes, design.faults, random), ground
            )
        )
    return parts


def _misaligned(
    campaign: SiteCampaign, field: Field, pivot_sigma: float, random: np.random.Generator
) -> Field:
    """Return the field with errors in its pivots, in metres, and in its mirrors' orientations."""
    faults = campaign.required_heliostat.faults
    unknown = set(faults.stuck) - set(field.ids)
    if unknown:
        raise InputError(
            f"{campaign.path}: [heliostat.faults] stuck names {listing(sorted(unknown))}, which the"
            f" layout lacks. Its ids are {listing(field.ids)}."
        )
    azimuth, elevation = azimuth_elevation(field.normals)
    if faults.mount_mrad:
        normals = true_normals(mount_faults(faults, field.ids), azimuth, elevation)
        azimuth, elevation = azimuth_elevation(normals)
    sideways, upward = random.normal(0, faults.tracking_mrad / 1e3, (2, len(field)))
    upward[np.isin(field.ids, faults.stuck)] -= STUCK_BY
    # A change of the azimuth turns the normal sideways by only cos(elevation) times as much.
    axes = heliostat_to_site(azimuth + sideways / np.cos(elevation), elevation + upward)
    return replace(field, pivots=random.normal(field.pivots, pivot_sigma), object_to_site=axes)


def mount_faults(faults: HeliostatFaultsSection, ids: Sequence[str]) -> Array:
    """Return the faults (heliostat, fault) of the mounts, in radians; see `plant.mount`.

    They depend only on ``mount_seed`` and the id, so a heliostat keeps them in every rehearsal.
    """
    draws = [
        np.random.default_rng([faults.mount_seed, *name.encode()]).normal(size=len(FAULTS))
        for name in ids
    ]
    return faults.mount_mrad / 1e3 * np.array(draws)


def _surface_errors(
    field: Field, nodes: FacetNodes, faults: HeliostatFaultsSection, random: np.random.Generator
) -> Array:
    """Return the errors (heliostat, facet, y, x, layer) of heliostats of one design.

    They are random canting and ripples, unless ``slope_map`` names a measured surface in HDF5 or an
    earlier result.
    """
    if not faults.slope_map:
        cantings = random.normal(0, faults.canting_mrad / 1e3, (len(field), len(field.mirror), 2))
        waviness = (faults.waviness_mrad / 1e3, faults.waviness_length_m, random)
        surfaces = [nodes.bent(canting) + nodes.wavy(*waviness) for canting in cantings]
    elif faults.slope_map.suffix.lower() in (".h5", ".hdf5"):
        x, y, slopes = read_surface(faults.slope_map, field.mirror)
        xy = np.stack(np.meshgrid(x, y), -1)
        facets = field.mirror.nearest_facet(xy)
        slope_errors = (slopes - field.slopes(index, xy, facets) for index in range(len(field)))
        surfaces = [nodes.measured(x, y, slope_map) for slope_map in slope_errors]
    else:
        result = measured_maps(
            read_result(faults.slope_map), faults.slope_map, "slope_x", field.ids
        )
        maps = np.stack([result["slope_x"], result["slope_y"]], -1) / 1e3
        x, y = result["x"].values, result["y"].values
        surfaces = [nodes.measured(x, y, slope_map) for slope_map in maps]
    errors = np.array(surfaces, np.float32)
    if faults.mount_mrad:
        # The mount's faults include the mirror's mean tilt, which must be the same in every
        # rehearsal. So the surface must not add to it.
        mean_tilts = nodes.facet_means(errors).mean(1)[:, :2]
        tilted = [nodes.bent(np.tile(tilt, (len(field.mirror), 1))) for tilt in mean_tilts]
        errors -= np.array(tilted, np.float32)
    return errors


def _leds(campaign: FlightCampaign) -> Array:
    """Return the campaign's LEDs as the table that `Drone.leds` describes."""
    rows = []
    for led in campaign.leds:
        beam_cosine = np.cos(np.radians(led.beam_angle_deg) / 2)
        radiance = LED_RADIANCE * np.maximum(LED_COLOURS[led.colour], LED_CROSSTALK)
        rows.append([*led.offset_m, led.radius_m, beam_cosine, *radiance])
    return np.array(rows)
