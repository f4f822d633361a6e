"""Adjusting one block of photos again, now with the reflexes beside the outlines.

A block is the photos of one group of heliostats, which the poses stage has placed together.
Sorting out false reflexes needs good poses, and good poses need true reflexes, so the two steps
alternate for a few rounds.

A reflex is the image in a mirror of one of the LEDs beside the camera. Each one is a sample of the
mirror's slope. A wide reflex may be cut into cells, each of which is then a sample. The outlines
are the facets' borders as the photos show them. Sway is a heliostat's turn in the wind from one
photo to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.plant.mirror import Field, Grid
from skymetrology.plant.tolerances import SWAY
from skymetrology.processor.gaussian_process import Kernel, likeliest_kernel
from skymetrology.processor.heliostat.kinks import kink_votes
from skymetrology.processor.heliostat.led_pattern import Pairs, reflex_pairs
from skymetrology.processor.heliostat.night import FacetEdgeTerm
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.samples import Samples, inlier_facets
from skymetrology.processor.heliostat.shape import Shape, shapes_of
from skymetrology.processor.heliostat.surfaces import SlopeTerm
from skymetrology.processor.pose.adjustment import adjust
from skymetrology.processor.pose.blocks import block_of
from skymetrology.processor.pose.poses import Poses
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose.shared import SharedEstimate
from skymetrology.processor.pose_tasks import OpenBlock

# A reflex that lies nearer than this to its facet's edge is cut, or mixes with the gap.
EDGE_CLEARANCE_PX = 1.0
# The standard deviation of a reflex's centre in a poor JPEG.
WORST_CENTRE_PX = 0.5
# One entry for each round: how far the cameras' attitudes may still be off, in radians. By day the
# outlines have fixed them already.
DAY_ROUNDS = (0.0, 0.0, 0.0)
NIGHT_ROUNDS = (3e-3, 2e-3, 1e-3, 0.5e-3, 0.0, 0.0, 0.0)
# One entry for each of the first rounds: the factor on the samples' noise, which forgives the
# errors of the photos' positions. After the last of them the noise is estimated from the samples.
FIRST_NOISE_FACTORS = (2, 1)
# In those rounds the noise is at least the attitudes' error divided by this number, so that
# rough poses do not make outliers of true samples.
ATTITUDE_ERROR_PER_NOISE = 6


@dataclass(frozen=True)
class AdjustedBlock:
    """One block's heliostats after the adjustment, and what the block shows of the inputs."""

    objects: Array  # (object,): indices into the whole field
    field: Field  # these objects, as adjusted
    grid: Grid  # the maps' cells on the design of these objects
    shapes: dict[int, Shape]  # by index into `objects`; only those with reflexes
    outlined: Array  # (object,): whether its outline was seen
    missing: Array  # (object, facet): whether the facet's outline is absent
    outline_residual_px: float
    sway: list[Scatter]  # empty without reflexes
    pairs: Pairs  # of reflexes, which show the LEDs' pattern
    sightings: Array  # (object, led): the number of reflexes on the glass, inliers or not
    kinks: Array  # for each true reflex, whether it contradicts the rest of its facet
    distance: float  # between the cameras and the mirrors, in metres


def evaluate_block(
    placed: OpenBlock[Observation],
    shared: SharedEstimate,
    observer: Observer,
    cell: float,
    bounds: Array,
) -> AdjustedBlock:
    """Add the reflexes to a block that its outlines have placed, and find each heliostat's shape.

    ``shared`` is the whole flight's estimate of the lens and the GNSS frame. The maps have cells of
    ``cell`` metres, within the ``bounds`` (least and greatest, xy) in the heliostat's frame.
    """
    # A photo counts as dark if it shows no outline.
    is_dark = np.array([not len(registration.lines) for registration in placed.registrations])
    if not is_dark.all():
        # The outlines have fixed the shared unknowns. Only without any must the reflexes do so.
        shared = shared.holding_all()
    block = block_of(placed.registrations, observer.survey.stated_uncertainties, shared)
    block = block.keeping(placed.placed.outlined)
    poses = placed.placed.poses
    priors = replace(block.priors, variances=placed.placed.variances)
    grid = poses.objects.mirror.grid(cell, bounds)
    samples = _samples(placed.observations, block.objects, observer)

    # Wrong LEDs would bend the poses, so their pattern is taken before the adjustment.
    pairs = reflex_pairs(samples, poses)
    sightings = _count_sightings(samples, poses, len(observer.leds))

    distances = samples.distances(poses)
    # A sample must stay clear of its facet's edge by `EDGE_CLEARANCE_PX`, and the centre of a
    # reflex also by its radius. These lengths are in metres on the glass.
    radii = np.where(samples.is_cell, 0.0, observer.reflex_radius(poses.objects.mirror, distances))
    clearances = distances * EDGE_CLEARANCE_PX / poses.camera.fx + radii
    worst_noise = _worst_noise(samples, distances, observer, poses.camera.fx)
    rounds = NIGHT_ROUNDS if is_dark.any() else DAY_ROUNDS
    kernel = Kernel()
    sway = SWAY
    shapes: dict[int, Shape] = {}
    for number, attitude_error in enumerate(rounds):
        if number < len(FIRST_NOISE_FACTORS):
            noise = max(worst_noise, attitude_error / ATTITUDE_ERROR_PER_NOISE)
            kernel = replace(kernel, noise=FIRST_NOISE_FACTORS[number] * noise)
        # A wrong attitude misplaces a sample on the glass, so half that shift widens the margin.
        edge_margin = clearances + attitude_error * distances / 2
        facets = inlier_facets(samples, poses, kernel, sway, edge_margin, missing=block.missing)
        if not facets:
            break
        slope_term = SlopeTerm(samples, facets, sway)
        terms = [block.outlines.add, slope_term.add]
        if is_dark.any():
            # Without outlines, a facet's edge shows as the place where its reflexes stop. That edge
            # is blurred by the metres that the attitudes' error moves a ray on the mirrors.
            softening = attitude_error * float(distances.mean())
            terms.append(FacetEdgeTerm(slope_term, kernel, is_dark, softening).add)
        is_last = number == len(rounds) - 1
        solution = adjust(poses, priors, terms, iterations=2, learn=is_last)
        poses = solution.poses
        if number == len(FIRST_NOISE_FACTORS) - 1:
            kernel, sway = _estimate_kernel_and_sway(slope_term, poses, kernel, worst_noise)
        if is_last:
            shapes = shapes_of(slope_term, solution, kernel, grid, block.missing)

    sway_scatter = Scatter("the mirrors' sway in the wind", "mrad", 1e3 * SWAY, 1e3 * sway)
    photo_distances = [_distance_to_mirrors(observation) for observation in placed.observations]
    return AdjustedBlock(
        objects=block.objects,
        field=poses.objects,
        grid=grid,
        shapes=shapes,
        outlined=np.asarray(block.outlined.any(0)),
        missing=block.missing,
        outline_residual_px=block.residual_px(poses),
        sway=[sway_scatter] if shapes else [],
        pairs=pairs,
        sightings=sightings,
        kinks=kink_votes(samples, poses, facets),
        distance=float(np.median(photo_distances)),
    )


def _worst_noise(samples: Samples, distances: Array, observer: Observer, focal_px: float) -> float:
    """Return the largest standard deviation, in radians, that a true sample's slope may have."""
    centre_noise = WORST_CENTRE_PX / focal_px
    if not samples.is_cell.any():
        return centre_noise
    # A cell may show any part of the LED, so it is less exact than a reflex's centre. Light from
    # the LED's rim turns the normal by half the angle that the LED's radius subtends.
    led_radius = max(led.radius_m for led in observer.leds)
    cell_noise = led_radius / float(np.median(distances)) / 2
    return float(np.hypot(centre_noise, cell_noise))


def _distance_to_mirrors(observation: Observation) -> float:
    """Return the median distance in metres from a photo's camera to its heliostats."""
    registration = observation.registration
    return float(np.median(length(registration.listed.origins - registration.view.position)))


def _count_sightings(samples: Samples, poses: Poses, led_count: int) -> Array:
    """Count the reflexes on the glass, by heliostat and LED."""
    counts = np.zeros((len(poses.objects), led_count), int)
    if len(samples):
        xy, facets, _ = samples.on_mirror(poses)
        on_glass = samples[poses.objects.mirror.inset(xy, facets) > 0]
        np.add.at(counts, (on_glass.objects, on_glass.leds), 1)
    return counts


def _estimate_kernel_and_sway(
    slope_term: SlopeTerm, poses: Poses, kernel: Kernel, most_noise: float
) -> tuple[Kernel, float]:
    """Estimate the facets' waviness from the slopes less their sway, then the noise and sway."""
    points_and_slopes = []
    for heliostat in slope_term.without_sway(poses):
        for facet, slopes in zip(heliostat.facets, heliostat.slopes, strict=True):
            points_and_slopes.append((facet.points, slopes))
    facet_size = 2 * poses.objects.mirror.half_sizes.min()
    kernel = likeliest_kernel(points_and_slopes, kernel, facet_size, most_noise)
    noise, sway = slope_term.likeliest_noise_and_sway(poses, kernel, most_noise)
    return replace(kernel, noise=noise), sway


def _samples(observations: Sequence[Observation], objects: Array, observer: Observer) -> Samples:
    """Join all photos' reflexes on the block's ``objects`` into one table."""
    reflexes = np.concatenate([photo.reflexes for photo in observations])
    heliostats = np.concatenate(
        [photo.registration.objects[photo.heliostats] for photo in observations]
    )
    counts = [len(photo.reflexes) for photo in observations]
    samples = Samples(
        photos=np.repeat(np.arange(len(observations)), counts),
        objects=np.searchsorted(objects, heliostats),
        pixels=reflexes["pixel"].astype(float),
        leds=reflexes["led"],
        led_offsets=observer.led_offsets[reflexes["led"]],
        is_cell=reflexes["is_cell"],
    )
    return samples[np.isin(heliostats, objects)]
