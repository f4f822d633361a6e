"""Outlines without light: a facet's edge is where its reflexes stop appearing.

Reflexes alone cannot tell a turn of all cameras from a tracking error of all heliostats. But each facet's fitted
slope predicts where each LED should show in each photo, and the LED shows only if that place is on the glass.
Those yes-or-no outcomes near the edges enter the adjustment as a probit regression.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from skymetrology.numeric import Array, robust_spread
from skymetrology.plant.frames import rotated
from skymetrology.plant.heliostat import reflex_points
from skymetrology.processor.gaussian_process import Kernel
from skymetrology.processor.heliostat.samples import Samples
from skymetrology.processor.heliostat.surfaces import Surfaces
from skymetrology.processor.pose.poses import Poses

LAPSE = 0.03  # the chance of a missed reflex well inside a facet, or of a false one outside
INDEPENDENT_SHARE = 0.5  # neighbouring outcomes share the waviness at their piece of edge
TIED_SAMPLES = (
    8  # accepted reflexes that fix a photo's attitude; in other photos, absence proves nothing
)
LEAST_SCATTER = 0.005  # metres


@dataclass(frozen=True)
class Containment:
    surfaces: Surfaces
    kernel: Kernel
    dark_photos: Array  # (photo,) of bool
    blur: float  # metres by which the edges are softened while the poses are still rough

    def add(self, poses: Poses, matrix: Array, gradient: Array) -> None:
        trials, facets, shown, scatter = self._trials(poses)
        if not len(trials):
            return

        def inset(lenses: Array, rays: Array) -> Array:
            return poses.objects.mirror.inset(
                poses.objects.mirror.intersect(lenses, rays, facets)[0][:, :2], facets
            )

        # A reflex that the edge cuts may show or not, so fit where it stops.
        depth, threshold = inset(*trials.rays(poses)), 0.0
        for _ in range(4):
            z = (depth - threshold) / scatter
            chance = LAPSE + (1 - 2 * LAPSE) * ndtr(z)
            rise = (1 - 2 * LAPSE) * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * scatter)
            weight = INDEPENDENT_SHARE * rise / (chance * (1 - chance))
            threshold += (weight * (chance - shown)).sum() / ((weight * rise).sum() + scatter**-2)

        derivatives, columns = (
            trials.jacobian(poses, inset),
            poses.columns(trials.photos, trials.objects),
        )
        information = (
            (weight * rise)[:, None, None] * derivatives[:, :, None] * derivatives[:, None]
        )
        np.add.at(matrix, (columns[:, :, None], columns[:, None]), information)
        np.add.at(gradient, columns, (weight * (chance - shown))[:, None] * derivatives)

    def _trials(self, poses: Poses) -> tuple[Samples, Array, Array, float]:
        """Predicted reflexes near an edge, their facets, whether each was seen, and the prediction's scatter."""
        field, found, slopes = poses.objects, self.surfaces.samples, self.surfaces.slopes(poses)
        facet_slopes = np.full((len(field), len(field.mirror), 2), np.nan)
        for facet in self.surfaces.facets:
            facet_slopes[facet.heliostat, facet.number] = slopes[facet.samples].mean(0)

        # Only where this LED shows somewhere on this heliostat does its absence from a facet mean anything.
        kinds = np.column_stack([found.photos, found.objects, found.leds])
        _, first, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        source, facets = np.indices((len(first), len(field.mirror))).reshape(2, -1)
        lit = found[first[source]]
        attitudes, positions = poses.camera_to_site[lit.photos], poses.positions[lit.photos]
        between = field.to_object(lit.objects, positions + rotated(attitudes, lit.led_offsets) / 2)
        xy = reflex_points(field.mirror, between, facets, facet_slopes[lit.objects, facets])
        for facet in self.surfaces.facets:  # once more, with the waviness at that place
            own = (lit.objects == facet.heliostat) & (facets == facet.number)
            half = field.mirror.half_sizes[facet.number]
            place = (xy[own] - field.mirror.centres[facet.number, :2]).clip(-half, half)
            local = (
                self.kernel.between(place, facet.points) @ facet.precision @ slopes[facet.samples]
            )
            xy[own] = reflex_points(field.mirror, between[own], facets[own], local)
        depth = np.nan_to_num(field.mirror.inset(xy, facets), nan=-np.inf)

        apart = 1e3  # keeps the kinds from matching each other
        places = np.column_stack(
            [np.nan_to_num(xy, nan=apart, posinf=apart, neginf=apart), apart * source]
        )
        miss, nearest = KDTree(
            np.column_stack([found.on_mirror(poses)[0], apart * kind.ravel()])
        ).query(places)
        fitted = np.concatenate([facet.samples for facet in self.surfaces.facets])
        tied = (np.bincount(found.photos[fitted], minlength=len(poses.positions)) >= TIED_SAMPLES)[
            lit.photos
        ]
        unfitted = tied & np.isin(nearest, fitted, invert=True)
        typical = np.fmax(
            robust_spread(miss[(depth > 0) & unfitted]) / 1.75, LEAST_SCATTER
        )  # per axis
        scatter, tolerance = float(np.hypot(typical, self.blur)), 5 * typical
        pixels = poses.view(lit.photos).project(
            field.to_site(lit.objects, field.mirror.surface(xy, facets))
        )
        plausible = depth > -4 * scatter
        # On a smooth mirror a reflex passes from one facet to the next, and shows nothing about their common edge.
        alone = KDTree(places[plausible]).query(places, [2])[0][:, 0] > 2 * tolerance
        usable = plausible & (depth < 4 * scatter) & alone & tied & self.dark_photos[lit.photos]
        usable &= poses.camera.contains(pixels, 6)
        return (
            replace(lit, pixels=pixels)[usable],
            facets[usable],
            miss[usable] < tolerance,
            scatter,
        )
