"""Adjusting the photos of one group together, first by outlines and then with the reflexes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.camera import Camera
from skymetrology.plant.mirror import Field, Grid
from skymetrology.processor.gaussian_process import Kernel, likeliest_kernel
from skymetrology.processor.heliostat.night import Containment
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.samples import Samples, accepted
from skymetrology.processor.heliostat.shape import Shape, shapes_of
from skymetrology.processor.pose.adjustment import Solution, Term, adjust
from skymetrology.processor.pose.blocks import block_of

EDGE_CLEARANCE_PX = 1.0  # between a reflex and its facet's edge; a nearer one is cut or mixes with the gap
WORST_CENTRE_PX = 0.5  # standard deviation of a reflex's centre in a poor JPEG
DAY_ROUNDS = (0.0, 0.0, 0.0)
NIGHT_ROUNDS = (3e-3, 2e-3, 1e-3, 0.5e-3, 0.0, 0.0, 0.0)  # how far the attitudes may still be off in each, in radians


@dataclass(frozen=True)
class Outcome:
    objects: Array  # indices into the whole field
    field: Field  # as adjusted
    shapes: dict[int, Shape]  # by index into `objects`
    outlined: Array  # (object,): whether its outline was seen
    outline_residual_px: float


def evaluate_block(observations: Sequence[Observation], observer: Observer, grid: Grid) -> Outcome:
    block = block_of([one.registration for one in observations], observer.survey)
    dark = np.array([not len(one.registration.lines) for one in observations])
    terms: list[Term] = [block.priors.add, block.lines.add]
    solution = Solution(block.start, (np.eye(block.start.size), False)) if dark.all() else adjust(block.start, terms)
    terms[0] = block.priors.with_lens_of(solution.poses).add  # the reflexes' rays are made once, for this lens
    samples = _samples(observations, block.objects, observer, solution.poses.camera)
    distances = samples.distances(solution.poses)
    margin = (
        distances * EDGE_CLEARANCE_PX / solution.poses.camera.fx + observer.reflex_radius(distances) * ~samples.is_cell
    )

    # A cell may show any part of the LED, so it is less exact than a centre.
    cell_noise = samples.is_cell.any() * max(led.radius_m for led in observer.leds) / float(np.median(distances)) / 2
    noise = float(np.hypot(WORST_CENTRE_PX / solution.poses.camera.fx, np.nan_to_num(cell_noise)))
    kernel, facet_size = Kernel(), 2 * block.start.objects.mirror.half_sizes.min()
    shapes: dict[int, Shape] = {}
    for number, slack in enumerate(NIGHT_ROUNDS if dark.any() else DAY_ROUNDS):
        if number in (0, 1):  # the first rounds must forgive the photos' own position errors
            kernel = replace(kernel, noise=(2 - number) * max(noise, slack / 6))
        surfaces = accepted(samples, solution.poses, kernel, margin + slack * distances / 2)
        if not surfaces.facets:
            break
        edges = [Containment(surfaces, kernel, dark, slack * float(distances.mean())).add] if dark.any() else []
        solution = adjust(solution.poses, [*terms, surfaces.add, *edges], iterations=2)
        if number == 1:
            slopes = surfaces.slopes(solution.poses)
            kernel = likeliest_kernel(
                [(f.points, slopes[f.samples]) for f in surfaces.facets], kernel, facet_size, noise
            )
    else:
        shapes = shapes_of(surfaces, solution, kernel, grid)

    outlined = np.isin(np.arange(len(block.objects)), block.lines.objects)
    residual = robust_spread(block.lines.residuals(solution.poses))
    return Outcome(block.objects, solution.poses.objects, shapes, outlined, residual)


def _samples(observations: Sequence[Observation], objects: Array, observer: Observer, camera: Camera) -> Samples:
    reflexes = np.concatenate([one.reflexes for one in observations])
    heliostats = np.concatenate([one.registration.objects[one.heliostats] for one in observations])
    return Samples(
        photos=np.repeat(np.arange(len(observations)), [len(one.reflexes) for one in observations]),
        heliostats=np.searchsorted(objects, heliostats),
        leds=reflexes["led"],
        led_offsets=observer.led_offsets[reflexes["led"]],
        rays=camera.rays(reflexes["pixel"]),
        is_cell=reflexes["is_cell"],
    )
