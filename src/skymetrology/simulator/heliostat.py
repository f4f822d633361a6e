"""Rehearsing a heliostat measurement."""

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
from skymetrology.simulator.campaigns import write_simulated
from skymetrology.simulator.flight import exposures_of, photograph
from skymetrology.simulator.truth import flight_truth
from skymetrology.simulator.world.as_built import AsBuilt, as_built
from skymetrology.simulator.world.part import near_route
from skymetrology.simulator.world.scene import build_scene, joined
from skymetrology.simulator.world.surface import FacetNodes, check_size, facet_nodes, measured_maps

STUCK_BY = np.radians(4.0)
LED_RADIANCE = 7.0  # of white: a reflex one pixel wide just saturates
LED_CROSSTALK = 0.07  # into the other colours, which turns a large reflex's core white


@dataclass(frozen=True)
class Faulty:
    """Heliostats of one design, as they really stand."""

    field: Field
    nodes: FacetNodes
    errors: Array  # of their surfaces
    ground: float


def simulate(plan: FlightPlan[HeliostatPlan], output: Output, seed: int) -> xr.Dataset:
    campaign, (plan, measured) = plan.campaign, near_route(plan)
    design, designs = campaign.required_heliostat, plan.field.by_design
    parts = faulty_heliostats(
        campaign, plan.field, np.random.default_rng([seed, 0]), campaign.simulation.fault_factor
    )
    exposures = exposures_of(plan, np.random.default_rng([seed, 1]))
    built = []
    for part, own in zip(parts, designs, strict=True):
        seen = np.flatnonzero(np.isin(own, measured))
        built.append(
            as_built(campaign, part.field, seen, exposures, np.random.default_rng([seed, 4]))
        )
    scene = joined(
        [
            build_scene(p.field, p.errors, p.ground, built=own)
            for p, own in zip(parts, built, strict=True)
        ]
    )
    order = np.argsort(np.concatenate(designs))
    field = Field.joined([part.field for part in parts]).select(order)
    changes = photograph(
        campaign, exposures, lambda _: field, lambda _: scene, output, seed, _leds(campaign)
    )
    output.write_csv("orientations.csv", plan.tables["orientations.csv"])
    changes["heliostat.layout"] = "orientations.csv"
    write_simulated(campaign, output, changes, hidden=("heliostat.field", "heliostat.faults"))

    grid = partial(Mirror.grid, cell=design.evaluation.map_cell_m, bounds=map_bounds(field))
    truths = [
        _truth(plan.field.select(own), part, one.missing, grid(part.field.mirror))
        for own, part, one in zip(designs, parts, built, strict=True)
    ]
    variables = {name: one[order] for name, one in concatenated(truths).items()}
    coordinates, summary = (
        shape_coordinates(field, grid(field.mirror)),
        {
            "seed": seed,
            "stuck": design.faults.stuck,
        },
    )
    whole = AsBuilt.joined(built, order, variables["canting"].shape[1])
    return flight_truth(plan, field, whole, exposures, variables, coordinates, summary)


def _truth(commanded: Field, part: Faulty, missing: Array, grid: Grid) -> dict[str, xr.Variable]:
    maps = np.array(
        [
            np.dstack([part.nodes.on_grid(one[..., axis], grid) for axis in (0, 1)])
            for one in part.errors
        ]
    )
    slopes = part.nodes.facet_means(part.errors)[..., :2]
    maps[missing[:, grid.facet]] = slopes[missing] = np.nan
    return with_most_facets(shape_variables(commanded, part.field, slopes, maps, grid), commanded)


def faulty_heliostats(
    campaign: SiteCampaign, commanded: Field, random: np.random.Generator, fault_factor: float = 1.0
) -> list[Faulty]:
    """Design by design. ``fault_factor`` scales the errors of the layout."""
    design = campaign.required_heliostat
    field = _misaligned(campaign, commanded, fault_factor * design.layout_uncertainty_m, random)
    count = int(
        field.each(
            lambda mirror: facet_nodes(mirror, design.faults.waviness_length_m / 5).count
        ).max()
    )
    check_size(
        campaign.path, FacetNodes(field.mirror, count), design.evaluation.map_cell_m, len(field)
    )
    ground = float((field.pivots[:, 2] - field.each(lambda mirror: mirror.size[1]) / 2).min() - 0.5)
    parts = [(part := field.select(own), FacetNodes(part.mirror, count)) for own in field.by_design]
    return [
        Faulty(part, nodes, _surface_errors(part, nodes, design.faults, random), ground)
        for part, nodes in parts
    ]


def _misaligned(
    campaign: SiteCampaign, field: Field, pivot_sigma: float, random: np.random.Generator
) -> Field:
    faults = campaign.required_heliostat.faults
    if unknown := set(faults.stuck) - set(field.ids):
        raise InputError(
            f"{campaign.path}: [heliostat.faults] stuck names {listing(sorted(unknown))}, which the"
            f" layout lacks. Its ids are {listing(field.ids)}."
        )
    azimuth, elevation = azimuth_elevation(field.normals)
    if faults.mount_mrad:
        azimuth, elevation = azimuth_elevation(
            true_normals(mount_faults(faults, field.ids), azimuth, elevation)
        )
    sideways, upward = random.normal(0, faults.tracking_mrad / 1e3, (2, len(field)))
    upward -= STUCK_BY * np.isin(field.ids, faults.stuck)
    axes = heliostat_to_site(azimuth + sideways / np.cos(elevation), elevation + upward)
    return replace(field, pivots=random.normal(field.pivots, pivot_sigma), object_to_site=axes)


def mount_faults(faults: HeliostatFaultsSection, ids: Sequence[str]) -> Array:
    """(heliostat, fault), in radians."""
    draws = [
        np.random.default_rng([faults.mount_seed, *name.encode()]).normal(size=len(FAULTS))
        for name in ids
    ]
    return faults.mount_mrad / 1e3 * np.array(draws)


def _surface_errors(
    field: Field, nodes: FacetNodes, faults: HeliostatFaultsSection, random: np.random.Generator
) -> Array:
    if not faults.slope_map:
        cantings = random.normal(0, faults.canting_mrad / 1e3, (len(field), len(field.mirror), 2))
        waviness = (faults.waviness_mrad / 1e3, faults.waviness_length_m, random)
        surfaces = [nodes.bent(canting) + nodes.wavy(*waviness) for canting in cantings]
    elif faults.slope_map.suffix.lower() in (".h5", ".hdf5"):
        x, y, slopes = read_surface(faults.slope_map, field.mirror)
        xy = np.stack(np.meshgrid(x, y), -1)
        facets = field.mirror.nearest_facet(xy)
        surfaces = [
            nodes.measured(x, y, slopes - field.slopes(n, xy, facets)) for n in range(len(field))
        ]
    else:
        result = measured_maps(
            read_result(faults.slope_map), faults.slope_map, "slope_x", field.ids
        )
        maps = np.stack([result["slope_x"], result["slope_y"]], -1) / 1e3
        surfaces = [nodes.measured(result["x"].values, result["y"].values, one) for one in maps]
    errors = np.array(surfaces, np.float32)
    if (
        faults.mount_mrad
    ):  # a mount's faults hold the mirror's mean tilt, which must not change between rehearsals
        means = nodes.facet_means(errors).mean(1)[:, :2]
        errors -= np.array(
            [nodes.bent(np.tile(mean, (len(field.mirror), 1))) for mean in means], np.float32
        )
    return errors


def _leds(campaign: FlightCampaign) -> Array:
    rows = []
    for led in campaign.leds:
        radiance = LED_RADIANCE * np.maximum(LED_COLOURS[led.colour], LED_CROSSTALK)
        rows.append(
            [*led.offset_m, led.radius_m, np.cos(np.radians(led.beam_angle_deg) / 2), *radiance]
        )
    return np.array(rows)
