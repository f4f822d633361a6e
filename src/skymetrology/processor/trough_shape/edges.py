"""The edges stage: from the adjusted poses to each module's slope samples and tube.

Each task is one block of photos. The samples come from steps of brightness in single photos, or
from the dips of a video's sweeps. The poses' errors are propagated to them here, while the
adjustment's covariance is at hand.

The band is the absorber tube's image in the mirror, and a sweep is one passage of it over a module.
A dip is the time during which the band covers one cell of the mirror. It is lit if the tube glows.
A block is a part of the field whose photos were adjusted together. A visit is one pass of the drone
over a module that tracks the sun. The tube's terms are its offsets from the focal line, as weights
of `Trough.tube_basis`. A step of brightness may be an edge of the band, and a step of the drive is
one move by which it follows the sun.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, dot, length
from skymetrology.optics.trough import turn_sigma
from skymetrology.plant.drives import Drives
from skymetrology.plant.frames import about_y, rotated_back
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_angles
from skymetrology.processor.pose.poses import Poses, Sights
from skymetrology.processor.pose_tasks import BlockTask, OpenBlock
from skymetrology.processor.stages import Outcome
from skymetrology.processor.store import Part, packed
from skymetrology.processor.trough_shape.band import line_spacing
from skymetrology.processor.trough_shape.cell_slopes import (
    CellSlopes,
    SweptCells,
    join_sweeps,
    offset_between,
    swept_edges,
)
from skymetrology.processor.trough_shape.drive_steps import DriveStep
from skymetrology.processor.trough_shape.maps import SlopeSamples
from skymetrology.processor.trough_shape.observe import LARGEST_SLOPE_ERROR, Observation, Sighting
from skymetrology.processor.trough_shape.slopes import MASK_MARGIN_PX, Edges, Geometry, band_edges
from skymetrology.processor.trough_shape.sweeps import Sweep
from skymetrology.processor.trough_shape.tube import TubeFit, fit_tube, sight_misses
from skymetrology.processor.trough_shape.visits import (
    PlacedSweep,
    Visit,
    VisitedCells,
    visited_cells,
)

# The band must be able to lie on a module in so many photos. Fewer are a fly-by, not a sweep.
LEAST_PHOTOS = 10
# If a larger share of the edges glows, the glow on its flanks would mislead the tube's fit.
GLOWING_SHARE = 0.1
# A step of the drive at an unknown moment leaves an error in a sweep's slopes. If its RMS exceeds
# so many radians, the sweep is left out, provided that the module has a better one.
UNPLACED_STEP = 0.25e-3
# A sweep of more seconds than this spans several steps of the drive, which then act like sway.
QUICK_SWEEP = 10.0
# The tube is triangulated only if the outermost photos lie further apart than this.
LEAST_PARALLAX = np.radians(25.0)
# The poses' errors are propagated through one sample in so many, which leaves each panel some.
PROBE_STEP = 30
# The step in metres for the derivatives by the tube's terms.
NUDGE = 1e-5
# Even a perfectly sharp edge gives a slope with an error, which has other causes. An edge whose
# place has this standard deviation adds as much variance again.
EQUAL_SIGMA_PX = 0.4
# The least variance of a photo's position against the others, in m². It keeps weights finite.
LEAST_POSITION_VARIANCE = 1e-8

ABOUT_Y = 4  # the turn about its axis, among a module's six unknowns


@dataclass(frozen=True)
class EdgeSettings:
    """The campaign's keys that this stage depends on."""

    trough: Trough
    absorber_offset: tuple[float, float]  # x and z in metres, for a tube that is not located
    tube_bias_px: float
    rim_drift_px: float
    from_the_air: bool  # false for the ground variant
    drives: Drives | None  # None for parked troughs


class SweepOffset(NamedTuple):
    """By how much a further sweep's slopes exceed those of a module's main sweep."""

    radians: float
    by_pose: Array  # (unknown,): its derivatives by the adjustment's unknowns


@dataclass(frozen=True)
class ModuleEdges:
    """One module's slope samples, and how they depend on the block's poses. Radians and metres."""

    index: int  # in the whole field
    number: int  # in its block
    slopes: SlopeSamples | CellSlopes  # from photos, or from a video's sweeps
    photo_sigma: Array  # (photo,): how far each one's position error may shift all its samples
    lenses: Array  # (view, 3): from where the samples were seen, in the module's frame
    tube: TubeFit | None  # its covariance includes the poses' part; None if it was not located
    pose_variances: Array  # (panel,): of a slope, from the poses
    tube_variances: Array  # (panel,): of a slope, from the tube's position
    turn_sigma: float  # of the module about its axis
    mean_by_pose: Array  # (unknown,): its mean deviation's derivatives by the adjustment's unknowns
    shared_variance: float = 0.0  # of parts of its map, from bloom and from the steps of its drive
    lit_share: float = 0.0  # of its edges, on which the tube glowed
    visits: list[Visit] = field(default_factory=list)  # if it tracks; the main sweep comes first
    sweep_offsets: list[SweepOffset] = field(default_factory=list)  # of each further sweep


@dataclass(frozen=True)
class FoundEdges:
    """The summary of one block's edges. Modules are given by index into the whole field."""

    swept: list[int]  # the modules that the absorber's image passed over
    unplaced: list[int]  # those of them whose outline no photo holds
    stepped: list[int]  # those of which a sweep was left out, for a step of the drive
    residual_px: float  # of the block's outlines
    focal_px: float  # as adjusted


def edges_task(
    settings: EdgeSettings,
    task: BlockTask[Observation],
    suns: Array,
    sweeps: Mapping[int, Sequence[Part[Sweep]]],
) -> Outcome[FoundEdges]:
    """Find the slope samples of one block's modules.

    ``task`` holds the block's observations and adjusted poses. ``suns`` (photo, enu) are unit
    vectors in the site frame for the block's photos, and may be NaN. ``sweeps`` holds a video's
    saved sweeps, by index of the module. The outcome's one part is a list of `ModuleEdges`.
    """
    block = task.open()
    placed = block.placed
    in_band = np.concatenate([observation.in_band for observation in block.observations])
    swept, unplaced = [], []
    in_photos: list[_EdgeFinder] = []
    in_sweeps: list[_EdgeFinder] = []
    for number in np.flatnonzero(np.isin(placed.objects, task.objects)).tolist():
        index = int(placed.objects[number])
        is_swept_in_photos = (in_band == index).sum() >= LEAST_PHOTOS
        if not is_swept_in_photos and index not in sweeps:
            continue
        swept.append(index)
        finder = _EdgeFinder(settings, block, number, suns[placed.photos])
        if not placed.outlined[:, number].any():
            unplaced.append(index)
        elif is_swept_in_photos:
            in_photos.append(finder)
        else:
            in_sweeps.append(finder)

    # The sweeps of all modules are judged together, since neighbours share a drive and the light.
    placed_sweeps: list[PlacedSweep] = []
    for finder in in_sweeps:
        placed_sweeps.extend(finder.placed_sweeps(sweeps[finder.index]))
    visited = visited_cells(placed_sweeps, settings.drives)
    steady = {index: _without_unplaced_steps(visits) for index, visits in visited.items()}

    found = [finder.from_photos() for finder in in_photos]
    for finder in in_sweeps:
        if finder.index in steady:
            found.append(finder.from_sweeps(steady[finder.index]))
    modules = sorted(filter(None, found), key=lambda edges: edges.index)
    summary = FoundEdges(
        swept=swept,
        unplaced=unplaced,
        stepped=[index for index, visits in visited.items() if len(steady[index]) < len(visits)],
        residual_px=placed.residual_px,
        focal_px=placed.poses.camera.fx,
    )
    return Outcome(summary, [packed(modules)])


def _without_unplaced_steps(visits: list[VisitedCells]) -> list[VisitedCells]:
    """Leave out the sweeps with a step of the drive at an unknown moment, unless all have one."""
    steady = [visited for visited in visits if visited.step_variance < UNPLACED_STEP**2]
    return steady or visits


class _Band(NamedTuple):
    """The band's edges on one module, from all its photos."""

    edges: Edges
    geometry: Geometry
    sides: Array  # (edge,): of the tube, ±1 where the band is lit, and 0 where it is dark


@dataclass(frozen=True)
class _EdgeFinder:
    """Finds the slope samples and the tube of one module of a block."""

    settings: EdgeSettings
    block: OpenBlock[Observation]
    number: int  # in the block
    suns: Array  # (photo, enu)

    @property
    def index(self) -> int:
        """The module's index in the whole field."""
        return int(self.block.placed.objects[self.number])

    @property
    def _poses(self) -> Poses:
        return self.block.placed.poses

    @property
    def _covariance(self) -> Array:
        assert self.block.placed.covariance is not None
        return self.block.placed.covariance

    @cached_property
    def _photos(self) -> Array:
        """The photos that hold the module's outline."""
        return np.flatnonzero(self.block.placed.outlined[:, self.number])

    @cached_property
    def _lenses(self) -> Array:
        """The positions (photo, 3) of those photos, in the module's frame."""
        return self._poses.lenses(self._photos, self.number)

    @cached_property
    def _times(self) -> Array:
        """The time of each of the block's photos, in seconds since 1970."""
        return np.array([registration.fix.time for registration in self.block.registrations])

    @cached_property
    def _sightings(self) -> dict[int, Sighting]:
        """What each photo that was searched shows of the module."""
        by_photo = {}
        for photo in self._photos.tolist():
            sightings = self.block.observations[photo].sightings
            if self.index in sightings:
                by_photo[photo] = sightings[self.index]
        return by_photo

    # The tube

    @cached_property
    def _tube_pixels(self) -> tuple[Sights, Array]:
        """Where the photos show the tube directly, and those places' errors in pixels."""
        by_photo = [sighting.tube_pixels for sighting in self._sightings.values()]
        counts = [len(points) for points in by_photo]
        photos = np.repeat(np.array(list(self._sightings), int), counts)
        points = np.concatenate([np.zeros((0, 3)), *by_photo])
        return Sights(photos, np.full(len(points), self.number), points[:, :2]), points[:, 2]

    @cached_property
    def _tube(self) -> TubeFit | None:
        """The tube as the photos locate it, or None if they cannot."""
        settings, poses = self.settings, self._poses
        sights, sigmas_px = self._tube_pixels
        # This is the range of the angles across the trough from which the module was seen.
        parallax = np.ptp(np.arctan2(self._lenses[:, 0], self._lenses[:, 2]))
        if not settings.from_the_air or parallax <= LEAST_PARALLAX or not len(sights):
            return None
        if self._band and (self._band.sides != 0).mean() > GLOWING_SHARE:
            return None
        lenses, rays = sights.rays(poses)
        return fit_tube(
            lenses,
            rays,
            sigmas_px,
            settings.trough,
            focal_px=poses.camera.fx,
            tilt=poses.objects.object_to_site[self.number, 2, 0],
            bias_px=settings.tube_bias_px,
        )

    @cached_property
    def _given_tube_terms(self) -> Array:
        """The tube's offsets (term, xz) as the campaign gives them: straight, without sag."""
        supports = len(self.settings.trough.supports)
        terms = np.zeros((2 * supports - 1, 2))
        terms[:supports] = self.settings.absorber_offset
        return terms

    @cached_property
    def _tube_terms(self) -> Array:
        """The tube's offsets (term, xz) as found, or else as given."""
        return self._tube.terms if self._tube else self._given_tube_terms

    # Slopes from single photos

    def _steps(self) -> Edges | None:
        """Return all steps of brightness from the photos in which the module may be measured."""
        by_photo = [sighting.steps for sighting in self._sightings.values()]
        counts = [len(steps) for steps in by_photo]
        if not sum(counts):
            return None
        steps = np.concatenate(by_photo)
        photos = np.repeat(list(self._sightings), counts)
        edges = Edges(
            photos=photos,
            objects=np.full(len(steps), self.number),
            pixels=steps["pixel"].astype(float),
            rising=steps["rising"],
            dark=steps["dark"],
            bright=steps["bright"],
            sigma_px=steps["sigma_px"],
        )
        return edges[self._is_tracking_in(photos)]

    def _is_tracking_in(self, photos: Array) -> Array:
        """Return for each photo whether the module followed the sun. A parked one always counts."""
        drives = self.settings.drives
        if not drives:
            return np.ones(len(photos), bool)
        distinct, inverse = np.unique(photos, return_inverse=True)
        visits = [Visit.during(drives, self.index, self._times[[photo]]) for photo in distinct]
        return np.array([visit.is_tracking for visit in visits])[inverse]

    @cached_property
    def _band(self) -> _Band | None:
        """The steps in the photos that are the band's edges, or None if there are none."""
        edges = self._steps()
        if not edges:
            return None
        poses = self._poses
        geometry = Geometry.of(self.settings.trough, *edges.rays(poses))
        centred, grazing = geometry.deviations(self._given_tube_terms)
        module_to_site = poses.object_axes(edges.photos, self.number)
        suns = rotated_back(module_to_site, self.suns[edges.photos])
        is_within_reach = np.abs(centred) < grazing + LARGEST_SLOPE_ERROR
        cell_px = float(np.median([sighting.cell_px for sighting in self._sightings.values()]))
        keep = geometry.unmasked(suns, poses.camera.fx, MASK_MARGIN_PX * cell_px) & is_within_reach
        if not keep.any():
            return None
        edges, geometry = edges[keep], geometry[keep]
        is_edge, sides = band_edges(edges, geometry, centred[keep], grazing[keep])
        return _Band(edges[is_edge], geometry[is_edge], sides[is_edge]) if is_edge.any() else None

    def from_photos(self) -> ModuleEdges | None:
        """Turn the band's edges in single photos into slope samples; None if there are none."""
        if not self._band:
            return None
        edges, geometry, sides = self._band
        trough, poses = self.settings.trough, self._poses
        centred, grazing = geometry.deviations(self._tube_terms)
        distance = float(np.median(length(geometry.lenses)))
        samples = SlopeSamples(
            photos=edges.photos,
            points=geometry.points,
            centred=centred,
            grazing=grazing,
            sides=sides,
            couplings=geometry.couplings(),
            relative_sigmas=np.hypot(1, edges.sigma_px.astype(float) / EQUAL_SIGMA_PX),
            spacing=line_spacing(distance / poses.camera.fx),
        )

        def deviations_along(lenses: Array, rays: Array) -> Array:
            return Geometry.of(trough, lenses, rays).deviations(self._tube_terms)[0]

        # A camera that is off by δ across the trough shifts every slope by δ/(2·distance).
        across = poses.object_axes(int(edges.photos[0]), self.number)[:, 0]
        position_variances = poses.position_variances(self._covariance, across)
        position_sigmas = np.sqrt(np.maximum(position_variances, LEAST_POSITION_VARIANCE))
        probes = edges[::PROBE_STEP]
        found = self._with_errors(
            samples,
            probes,
            by_pose=self._derivatives(probes, deviations_along),
            lenses=geometry.lenses[::PROBE_STEP],
            photo_sigma=position_sigmas / (2 * distance),
        )
        found = replace(found, lit_share=float((sides != 0).mean()))
        drives = self.settings.drives
        return self._with_drive(found, drives, np.unique(edges.photos)) if drives else found

    def _with_drive(self, found: ModuleEdges, drives: Drives, photos: Array) -> ModuleEdges:
        """Add how the module stood in these photos, and the errors from the steps of its drive."""
        times = self._times[photos]
        found = replace(found, visits=[Visit.during(drives, self.index, times)])
        if 0 < np.ptp(times) < QUICK_SWEEP:
            step = DriveStep.expected(drives, self.index, times.min(), times.max())
            return replace(found, shared_variance=step.slope_variance())
        # Otherwise each photo gets the drive's error for itself. A slope takes half of a turn.
        turn_sigmas = drives.commanded(np.array([self.index]), self._times).sigmas[0]
        return replace(found, photo_sigma=np.hypot(found.photo_sigma, turn_sigmas / 2))

    # Slopes from a video's sweeps

    def placed_sweeps(self, parts: Sequence[Part[Sweep]]) -> Iterator[PlacedSweep]:
        """Yield the edges of each saved sweep that the block's keyframes can place."""
        drives = self.settings.drives
        photo_numbers = {name: number for number, name in enumerate(self.block.names)}
        for part in parts:
            sweep = part.load()
            visit = Visit.during(drives, self.index, sweep.times) if drives else None
            if visit and not visit.is_tracking:
                continue
            edges = swept_edges(
                sweep,
                self.settings.trough,
                self._poses,
                module=self._module_during(visit),
                photos=photo_numbers,
                suns=self.suns,
                tube=self._tube_terms,
            )
            if edges:
                yield PlacedSweep(self.index, edges, visit)

    def _module_during(self, visit: Visit | None) -> Field:
        """Return a field of this module alone, as it stood during a visit."""
        module = self._poses.objects.select(np.array([self.number]))
        if not visit:
            return module
        as_listed = self.block.placed.recorded.objects.object_to_site[self.number]
        _, listed_elevation = module_angles(as_listed)
        drive_turn = about_y(listed_elevation - visit.commanded)
        return replace(module, object_to_site=module.object_to_site @ drive_turn)

    def from_sweeps(self, visits: Sequence[VisitedCells]) -> ModuleEdges:
        """Join the slopes of a video's sweeps. The one with the most cells is the main one."""
        trough = self.settings.trough
        main, *further = sorted(visits, key=lambda visited: -visited.cells.weights.sum())
        used, offsets = [main], [0.0]
        for visited in further:
            offset = offset_between(visited.cells, main.cells)
            if np.isfinite(offset):
                used.append(visited)
                offsets.append(offset)
        sweeps = [visited.cells for visited in used]
        centres = np.tile(trough.mirror.centres, (len(sweeps), 1))

        def deviations_from(lenses: Array, _rays: Array) -> Array:
            # A dip belongs to its cell whatever the camera's attitude, so only the lens counts.
            return Geometry(trough, lenses, centres).deviations(self._tube_terms)[0]

        panels = len(trough.mirror)
        probes = Sights.joined(*map(self._panel_probes, sweeps))
        by_pose = self._derivatives(probes, deviations_from).reshape(len(sweeps), panels, -1)
        edges = self._with_errors(
            join_sweeps(sweeps, offsets, trough),
            probes[:panels],
            by_pose=by_pose[0],
            lenses=np.array([sweep.lens for sweep in sweeps]),
            photo_sigma=np.zeros(0),
        )
        means_by_pose = by_pose.mean(1)
        offsets_by_pose = means_by_pose[1:] - means_by_pose[0]
        step_variance = sum(visited.step_variance for visited in used) / len(used) ** 2
        bloom_variance = np.mean([sweep.bloom_variance for sweep in sweeps])
        return replace(
            edges,
            shared_variance=float(step_variance + bloom_variance),
            lit_share=main.cells.lit_share,
            visits=[visited.visit for visited in used if visited.visit],
            sweep_offsets=list(map(SweepOffset, offsets[1:], offsets_by_pose)),
        )

    def _panel_probes(self, sweep: SweptCells) -> Sights:
        """Return the middle of each panel, as the sweep's nearest keyframe sees it."""
        modules = self._poses.objects_in(sweep.photo)
        centres = modules.to_site(self.number, self.settings.trough.mirror.centres)
        pixels = self._poses.view(sweep.photo).project(centres)
        return Sights(np.full(len(pixels), sweep.photo), np.full(len(pixels), self.number), pixels)

    # Propagating the errors

    def _with_errors(
        self,
        slopes: SlopeSamples | CellSlopes,
        probes: Sights,
        by_pose: Array,
        lenses: Array,
        photo_sigma: Array,
    ) -> ModuleEdges:
        """Propagate the poses' and the tube's covariances to the slopes, and average them by panel.

        A few ``probes`` stand for all samples. ``by_pose`` (probe, unknown) are the derivatives of
        their slopes, for a tube that stays where it is.
        """
        trough, covariance, tube = self.settings.trough, self._covariance, self._tube
        geometry = Geometry.of(trough, *probes.rays(self._poses))
        tube_variances = np.zeros(len(probes))
        if tube:
            by_tube = _slopes_by_tube(geometry, tube.terms)
            tube_variances = dot(by_tube @ tube.covariance, by_tube)
            # A pose error moves the triangulated tube too, and the two effects partly cancel.
            tube_by_pose = self._tube_by_pose(tube)
            by_pose = by_pose + by_tube @ tube_by_pose
            tube_covariance = tube.covariance + tube_by_pose @ covariance @ tube_by_pose.T
            tube = TubeFit(tube.terms, tube_covariance, gain=np.zeros(0))

        involved = np.flatnonzero(by_pose.any(0))
        rows = by_pose[:, involved]
        pose_variances = dot(rows @ covariance[np.ix_(involved, involved)], rows)

        # The module's turn may have an error that the outlines' residuals do not show.
        about_axis = self._poses.object_columns(self.number)[ABOUT_Y]
        adjusted_sigma = float(np.sqrt(covariance[about_axis, about_axis]))
        whole_sigma = max(adjusted_sigma, self._least_turn_sigma())
        hidden_variance = whole_sigma**2 - adjusted_sigma**2
        pose_variances = pose_variances + hidden_variance * by_pose[:, about_axis] ** 2

        panels = trough.panel_at(geometry.points[:, :2])
        panel_count = len(trough.mirror)
        probe_counts = np.maximum(np.bincount(panels, minlength=panel_count), 1)
        return ModuleEdges(
            index=self.index,
            number=self.number,
            slopes=slopes,
            photo_sigma=photo_sigma,
            lenses=lenses,
            tube=tube,
            pose_variances=np.bincount(panels, pose_variances, panel_count) / probe_counts,
            tube_variances=np.bincount(panels, tube_variances, panel_count) / probe_counts,
            turn_sigma=whole_sigma,
            mean_by_pose=by_pose.mean(0),
        )

    def _tube_by_pose(self, tube: TubeFit) -> Array:
        """Return the derivatives (flattened term, unknown) of the triangulated tube."""

        def misses_of(lenses: Array, rays: Array) -> Array:
            return sight_misses(lenses, rays, self.settings.trough)[0]

        sights, _ = self._tube_pixels
        return np.asarray(tube.gain @ self._derivatives(sights, misses_of))

    def _least_turn_sigma(self) -> float:
        """Return a floor on the turn's error, since from high up the adjustment understates it."""
        if not self.settings.from_the_air:
            return 0.0
        pixel_size = float(np.median(length(self._lenses))) / self._poses.camera.fx
        view_tangents = self._lenses[:, 0] / self._lenses[:, 2]
        aperture = self.settings.trough.mirror.size[0]
        return turn_sigma(pixel_size, view_tangents, aperture, self.settings.rim_drift_px)

    def _derivatives(self, sights: Sights, quantity: Callable[[Array, Array], Array]) -> Array:
        """Return the derivatives (sight, unknown) of a function of lenses and rays."""
        poses = self._poses
        rows = np.zeros((len(sights), poses.size))
        columns = poses.columns(sights.photos, sights.objects)
        np.put_along_axis(rows, columns, sights.jacobian(poses, quantity), axis=1)
        return rows


def _slopes_by_tube(geometry: Geometry, terms: Array) -> Array:
    """Return the derivatives (point, flattened term) of the deviations, by finite differences."""
    deviations, _ = geometry.deviations(terms)
    columns = []
    for nudge in NUDGE * np.eye(terms.size).reshape(-1, *terms.shape):
        nudged, _ = geometry.deviations(terms + nudge)
        columns.append((nudged - deviations) / NUDGE)
    return np.column_stack(columns)
