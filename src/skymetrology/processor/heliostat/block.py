"""Adjusting the photos of one group together, first by outlines and then with the reflexes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field, Grid
from skymetrology.plant.tolerances import SWAY
from skymetrology.processor.gaussian_process import Kernel, likeliest_kernel
from skymetrology.processor.heliostat.kinks import kink_votes
from skymetrology.processor.heliostat.led_pattern import Pairs, reflex_pairs
from skymetrology.processor.heliostat.night import Containment
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.samples import Samples, accepted
from skymetrology.processor.heliostat.shape import Shape, shapes_of
from skymetrology.processor.heliostat.surfaces import Surfaces
from skymetrology.processor.pose.adjustment import adjust
from skymetrology.processor.pose.blocks import block_of
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import SharedEstimate
from skymetrology.processor.pose_tasks import OpenBlock

EDGE_CLEARANCE_PX = (
    1.0  # between a reflex and its facet's edge; a nearer one is cut or mixes with the gap
)
WORST_CENTRE_PX = 0.5  # standard deviation of a reflex's centre in a poor JPEG
DAY_ROUNDS = (0.0, 0.0, 0.0)
NIGHT_ROUNDS = (
    3e-3,
    2e-3,
    1e-3,
    0.5e-3,
    0.0,
    0.0,
    0.0,
)  # how far the attitudes may still be off in each, in radians


@dataclass(frozen=True)
class Outcome:
    objects: Array  # indices into the whole field
    field: Field  # as adjusted
    grid: Grid  # on the design of these objects
    shapes: dict[int, Shape]  # by index into `objects`
    outlined: Array  # (object,): whether its outline was seen
    missing: Array  # (object, facet)
    outline_residual_px: float
    sway: list[Scatter]  # empty without reflexes
    pairs: Pairs  # which show the LEDs' pattern
    sightings: Array  # (object, led): the reflexes that were found, whether accepted or not
    kinks: Array  # for each true reflex, whether it contradicts the rest of its facet
    distance: float  # between the cameras and the mirrors, in metres


def evaluate_block(
    placed: OpenBlock[Observation],
    shared: SharedEstimate,
    observer: Observer,
    cell: float,
    bounds: Array,
) -> Outcome:
    """Add the reflexes to a block that its outlines have placed, and find each heliostat's shape.

    The maps have cells of ``cell`` metres within the ``bounds``.
    """
    dark = np.array([not len(registration.lines) for registration in placed.registrations])
    # Outlines have told the flight all that they can of the shared unknowns. Without any, the reflexes must.
    shared = shared if dark.all() else shared.holding_all()
    block = block_of(placed.registrations, observer.survey.stated_uncertainties, shared).keeping(
        placed.placed.outlined
    )
    poses, priors = placed.placed.poses, replace(block.priors, variances=placed.placed.variances)
    grid = poses.objects.mirror.grid(cell, bounds)
    samples = _samples(placed.observations, block.objects, observer)
    # Wrong LEDs would bend the poses, so their pattern is taken before the reflexes enter the adjustment.
    pairs, sightings = reflex_pairs(samples, poses), _sightings(samples, poses, len(observer.leds))
    distances = samples.distances(poses)
    radii = observer.reflex_radius(poses.objects.mirror, distances) * ~samples.is_cell
    margin = distances * EDGE_CLEARANCE_PX / poses.camera.fx + radii

    # A cell may show any part of the LED, so it is less exact than a centre.
    cell_noise = (
        samples.is_cell.any()
        * max(led.radius_m for led in observer.leds)
        / float(np.median(distances))
        / 2
    )
    noise = float(np.hypot(WORST_CENTRE_PX / poses.camera.fx, np.nan_to_num(cell_noise)))
    kernel, sway, rounds = Kernel(), SWAY, NIGHT_ROUNDS if dark.any() else DAY_ROUNDS
    shapes: dict[int, Shape] = {}
    for number, slack in enumerate(rounds):
        if number in (0, 1):  # the first rounds must forgive the photos' own position errors
            kernel = replace(kernel, noise=(2 - number) * max(noise, slack / 6))
        if not (
            facets := accepted(
                samples, poses, kernel, sway, margin + slack * distances / 2, block.missing
            )
        ):
            break
        surfaces = Surfaces(samples, facets, sway)
        edges = (
            [Containment(surfaces, kernel, dark, slack * float(distances.mean())).add]
            if dark.any()
            else []
        )
        terms = [block.outlines.add, surfaces.add, *edges]
        solution = adjust(poses, priors, terms, iterations=2, learn=number == len(rounds) - 1)
        poses = solution.poses
        if number == 1:
            kernel, sway = _learnt(surfaces, poses, kernel, noise)
    else:
        shapes = shapes_of(surfaces, solution, kernel, grid, block.missing)

    return Outcome(
        objects=block.objects,
        field=poses.objects,
        grid=grid,
        shapes=shapes,
        outlined=np.asarray(block.outlined.any(0)),
        missing=block.missing,
        outline_residual_px=block.residual_px(poses),
        sway=(
            [Scatter("the mirrors' sway in the wind", "mrad", 1e3 * SWAY, 1e3 * sway)]
            if shapes
            else []
        ),
        pairs=pairs,
        sightings=sightings,
        kinks=kink_votes(samples, poses, facets),
        distance=float(np.median([_distance(one) for one in placed.observations])),
    )


def _distance(observation: Observation) -> float:
    placed = observation.registration
    return float(np.median(length(placed.listed.origins - placed.view.position)))


def _sightings(samples: Samples, poses: Poses, led_count: int) -> Array:
    """Count the reflexes on the glass, by heliostat and LED."""
    counts = np.zeros((len(poses.objects), led_count), int)
    if len(samples):
        xy, facets, _ = samples.on_mirror(poses)
        on_glass = samples[poses.objects.mirror.inset(xy, facets) > 0]
        np.add.at(counts, (on_glass.objects, on_glass.leds), 1)
    return counts


def _learnt(
    surfaces: Surfaces, poses: Poses, kernel: Kernel, most_noise: float
) -> tuple[Kernel, float]:
    """The waviness from the slopes less their sway, and then the noise and the sway given that."""
    facets = [
        (facet.points, rows[..., -1].T)
        for one in surfaces.calmed(poses)
        for facet, rows in zip(one.facets, one.rows, strict=True)
    ]
    kernel = likeliest_kernel(facets, kernel, 2 * poses.objects.mirror.half_sizes.min(), most_noise)
    noise, sway = surfaces.likeliest_noise_and_sway(poses, kernel, most_noise)
    return replace(kernel, noise=noise), sway


def _samples(observations: Sequence[Observation], objects: Array, observer: Observer) -> Samples:
    reflexes = np.concatenate([one.reflexes for one in observations])
    heliostats = np.concatenate([one.registration.objects[one.heliostats] for one in observations])
    samples = Samples(
        photos=np.repeat(np.arange(len(observations)), [len(one.reflexes) for one in observations]),
        objects=np.searchsorted(objects, heliostats),
        pixels=reflexes["pixel"].astype(float),
        leds=reflexes["led"],
        led_offsets=observer.led_offsets[reflexes["led"]],
        is_cell=reflexes["is_cell"],
    )
    return samples[np.isin(heliostats, objects)]
