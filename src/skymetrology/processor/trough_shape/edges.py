"""The edges stage: from the adjusted poses to each module's slope samples and tube, with their errors."""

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
    joined,
    offset_between,
    swept_edges,
)
from skymetrology.processor.trough_shape.drive_steps import Step
from skymetrology.processor.trough_shape.maps import SlopeSamples
from skymetrology.processor.trough_shape.observe import LARGEST_SLOPE_ERROR, Observation, Sighting
from skymetrology.processor.trough_shape.slopes import Edges, Geometry, band_edges
from skymetrology.processor.trough_shape.sweeps import Sweep
from skymetrology.processor.trough_shape.tube import TubeFit, fit_tube, sight_misses
from skymetrology.processor.trough_shape.visits import (
    PlacedSweep,
    Visit,
    VisitedCells,
    visited_cells,
)

LEAST_PHOTOS = 10  # in which the band can lie on a module; fewer are a fly-by, not a sweep
GLOWING_SHARE = (
    0.1  # of the edges; from there on the glow on its flanks would mislead the tube's triangulation
)
UNPLACED_STEP = (
    0.25e-3  # radians RMS; a sweep that a step spoils by more is left out, if another is better
)
QUICK_SWEEP = 10.0  # seconds; a slower sweep spans several steps, which then act like sway
LEAST_PARALLAX = np.radians(25.0)  # between the outermost photos, to triangulate the tube
PROBE_STEP = 30  # the poses' errors are propagated through one sample in so many, which leaves each panel some
NUDGE = 1e-5  # metres, for the derivatives by the tube's terms


@dataclass(frozen=True)
class EdgeSettings:
    """The campaign's keys that this stage depends on."""

    trough: Trough
    absorber_offset: tuple[float, float]
    tube_bias_px: float
    rim_drift_px: float
    from_the_air: bool
    drives: Drives | None  # None for parked troughs


@dataclass(frozen=True)
class ModuleEdges:
    """One module's slope samples, and how they follow the block's poses. Radians and metres."""

    index: int  # in the whole field
    number: int  # in its block
    slopes: SlopeSamples | CellSlopes
    photo_sigma: Array  # how far each photo's position error may shift all its samples
    lenses: Array  # (view, 3): from where the samples were seen, in the module's frame
    tube: TubeFit | None  # its covariance includes the poses' part
    pose_variances: Array  # (panel,): of a slope
    tube_variances: Array  # (panel,)
    turn_sigma: float  # of the module about its axis
    mean_by_pose: Array  # how its mean deviation follows the adjustment's unknowns
    shared_variance: float = 0.0  # of parts of its map, from bloom and from the steps of its drive
    lit_share: float = 0.0  # of its edges, on which the tube glowed
    visits: list[Visit] = field(
        default_factory=list
    )  # of a tracking module: its main sweep, then the further ones
    # For each further sweep: by how much its slopes exceeded the first one's, and how that follows those unknowns.
    sweep_offsets: list[tuple[float, Array]] = field(default_factory=list)


@dataclass(frozen=True)
class FoundEdges:
    """The summary of one block's edges."""

    swept: list[int]  # the modules that the absorber's image passed over
    unplaced: list[int]  # those of them whose outline no photo holds
    stepped: list[int]  # those of which a sweep was left out, for a step of the drive
    residual_px: float
    focal_px: float


def edges_task(
    settings: EdgeSettings,
    task: BlockTask[Observation],
    suns: Array,
    sweeps: Mapping[int, Sequence[Part[Sweep]]],
) -> Outcome[FoundEdges]:
    """Find the edges of one block's modules. ``suns`` (photo, enu) follow the block's photos, and may be NaN."""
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
        if not placed.outlined[:, number].any():
            unplaced.append(index)
            continue
        finder = _EdgeFinder(settings, block, number, suns[placed.photos])
        (in_photos if is_swept_in_photos else in_sweeps).append(finder)

    placed_sweeps = [
        sweep for finder in in_sweeps for sweep in finder.placed_sweeps(sweeps[finder.index])
    ]
    visited = visited_cells(placed_sweeps, settings.drives)
    steady = {index: _without_steps(visits) for index, visits in visited.items()}
    found = [finder.from_steps() for finder in in_photos]
    found += [
        finder.from_sweeps(steady[finder.index]) for finder in in_sweeps if finder.index in steady
    ]
    modules = sorted(filter(None, found), key=lambda edges: edges.index)
    summary = FoundEdges(
        swept=swept,
        unplaced=unplaced,
        stepped=[index for index, visits in visited.items() if len(steady[index]) < len(visits)],
        residual_px=placed.residual_px,
        focal_px=placed.poses.camera.fx,
    )
    return Outcome(summary, [packed(modules)])


def _without_steps(visits: list[VisitedCells]) -> list[VisitedCells]:
    """Leave out the sweeps in which a step of the drive could not be placed, unless that is all of them."""
    steady = [visited for visited in visits if visited.step_variance < UNPLACED_STEP**2]
    return steady or visits


class _Band(NamedTuple):
    """The band's edges on one module, from all its photos. See `band_edges`."""

    edges: Edges
    geometry: Geometry
    sides: Array


@dataclass(frozen=True)
class _EdgeFinder:
    """Works on one module of a block."""

    settings: EdgeSettings
    block: OpenBlock[Observation]
    number: int
    suns: Array  # (photo, enu)

    @property
    def index(self) -> int:
        """Its number in the whole field."""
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
        """Those that hold its outline."""
        return np.flatnonzero(self.block.placed.outlined[:, self.number])

    @cached_property
    def _sightings(self) -> dict[int, Sighting]:
        by_photo = {
            photo: self.block.observations[photo].sightings.get(self.index)
            for photo in self._photos.tolist()
        }
        return {photo: sighting for photo, sighting in by_photo.items() if sighting}

    @cached_property
    def _lenses(self) -> Array:
        return self._poses.lenses(self._photos, self.number)

    @cached_property
    def _tube_pixels(self) -> tuple[Sights, Array]:
        """Where the photos show the tube directly, and those places' errors in pixels."""
        sightings = self._sightings.values()
        photos = np.repeat(
            np.array(list(self._sightings), int), [len(one.tube_pixels) for one in sightings]
        )
        seen = np.concatenate([np.zeros((0, 3)), *(one.tube_pixels for one in sightings)])
        return Sights(photos, np.full(len(seen), self.number), seen[:, :2]), seen[:, 2]

    @cached_property
    def _tube(self) -> TubeFit | None:
        settings, poses = self.settings, self._poses
        sights, sigmas_px = self._tube_pixels
        parallax = np.ptp(np.arctan2(self._lenses[:, 0], self._lenses[:, 2]))
        if not settings.from_the_air or parallax <= LEAST_PARALLAX or not len(sights):
            return None
        if self._band and (self._band.sides != 0).mean() > GLOWING_SHARE:
            return None
        tilt = poses.objects.object_to_site[self.number, 2, 0]
        return fit_tube(
            *sights.rays(poses),
            sigmas_px,
            settings.trough,
            poses.camera.fx,
            tilt,
            settings.tube_bias_px,
        )

    @cached_property
    def _tube_terms(self) -> Array:
        """As found, or else as the campaign gives them."""
        return self._tube.terms if self._tube else self._given_tube_terms

    @cached_property
    def _given_tube_terms(self) -> Array:
        supports = len(self.settings.trough.supports)
        terms = np.zeros((2 * supports - 1, 2))
        terms[:supports] = self.settings.absorber_offset
        return terms

    @cached_property
    def _band(self) -> _Band | None:
        """The steps in the photos that are the band's edges; None if there are none."""
        poses, sightings = self._poses, self._sightings.values()
        if not sum(len(sighting.steps) for sighting in sightings):
            return None
        steps = np.concatenate([sighting.steps for sighting in sightings])
        photos = np.repeat(list(self._sightings), [len(sighting.steps) for sighting in sightings])
        is_tracking = self._is_tracking_in(photos)
        steps, photos = steps[is_tracking], photos[is_tracking]
        if not len(steps):
            return None
        columns = (steps[name] for name in ("rising", "dark", "bright", "sigma_px"))
        edges = Edges(
            photos, np.full(len(steps), self.number), steps["pixel"].astype(float), *columns
        )
        geometry = Geometry.of(self.settings.trough, *edges.rays(poses))
        centred, grazing = geometry.deviations(self._given_tube_terms)
        suns = rotated_back(poses.object_axes(photos, self.number), self.suns[photos])
        keep = geometry.unmasked(suns, poses.camera.fx) & (
            np.abs(centred) < grazing + LARGEST_SLOPE_ERROR
        )
        if not keep.any():
            return None
        edges, geometry = edges[keep], geometry[keep]
        is_edge, sides = band_edges(edges, geometry, centred[keep], grazing[keep])
        return _Band(edges[is_edge], geometry[is_edge], sides[is_edge]) if is_edge.any() else None

    @cached_property
    def _times(self) -> Array:
        return np.array([photo.fix.time for photo in self.block.registrations])

    def _is_tracking_in(self, photos: Array) -> Array:
        """Return for each of these photos whether the module may be measured in it, as a parked one always may."""
        drives = self.settings.drives
        if not drives:
            return np.ones(len(photos), bool)
        numbers, of_sample = np.unique(photos, return_inverse=True)
        visits = [Visit.during(drives, self.index, self._times[[number]]) for number in numbers]
        return np.array([visit.is_tracking for visit in visits])[of_sample]

    def from_steps(self) -> ModuleEdges | None:
        """Turn the band's edges in single photos into slope samples."""
        if not self._band:
            return None
        poses, (edges, geometry, sides) = self._poses, self._band
        centred, grazing = geometry.deviations(self._tube_terms)
        distance = float(np.median(length(geometry.lenses)))
        samples = SlopeSamples(
            photos=edges.photos,
            points=geometry.points,
            centred=centred,
            grazing=grazing,
            sides=sides,
            couplings=geometry.couplings(),
            quality=np.hypot(1, edges.sigma_px.astype(float) / 0.4),
            spacing=line_spacing(distance / poses.camera.fx),
        )
        across = poses.object_axes(int(edges.photos[0]), self.number)[:, 0]
        scatter = np.sqrt(np.maximum(poses.position_variances(self._covariance, across), 1e-8))
        probes = edges[::PROBE_STEP]
        lenses = geometry.lenses[::PROBE_STEP]
        found = self._with_errors(
            samples, probes, self._slopes_by_pose(probes), lenses, scatter / (2 * distance)
        )
        found = replace(found, lit_share=float((sides != 0).mean()))
        drives = self.settings.drives
        return self._with_drive(found, drives, np.unique(edges.photos)) if drives else found

    def _with_drive(self, found: ModuleEdges, drives: Drives, photos: Array) -> ModuleEdges:
        """Add how the module stood in these photos, and the errors from the steps of its drive."""
        times = self._times[photos]
        found = replace(found, visits=[Visit.during(drives, self.index, times)])
        if 0 < np.ptp(times) < QUICK_SWEEP:
            step = Step.expected(drives, self.index, times.min(), times.max())
            return replace(found, shared_variance=step.slope_variance())
        turn_sigmas = drives.commanded(np.array([self.index]), self._times).sigmas[0]
        return replace(found, photo_sigma=np.hypot(found.photo_sigma, turn_sigmas / 2))

    def placed_sweeps(self, parts: Sequence[Part[Sweep]]) -> Iterator[PlacedSweep]:
        """Yield the edges of each sweep that the block's keyframes can place."""
        trough, drives = self.settings.trough, self.settings.drives
        photos = {name: number for number, name in enumerate(self.block.names)}
        for part in parts:
            sweep = part.load()
            visit = Visit.during(drives, self.index, sweep.times) if drives else None
            if visit and not visit.is_tracking:
                continue
            edges = swept_edges(
                sweep,
                trough,
                self._poses,
                self._standing(visit),
                photos,
                self.suns,
                self._tube_terms,
            )
            if edges:
                yield PlacedSweep(self.index, edges, visit)

    def _standing(self, visit: Visit | None) -> Field:
        """Return a field of this module alone, as it stood during a visit."""
        module = self._poses.objects.select(np.array([self.number]))
        if not visit:
            return module
        _, listed = module_angles(self.block.placed.recorded.objects.object_to_site[self.number])
        return replace(
            module, object_to_site=module.object_to_site @ about_y(listed - visit.commanded)
        )

    def from_sweeps(self, visits: Sequence[VisitedCells]) -> ModuleEdges:
        """Join the slopes of a video's sweeps. The one with the most cells is the main one."""
        trough = self.settings.trough
        ranked = sorted(visits, key=lambda visited: -visited.cells.weights.sum())
        offsets = np.array(
            [0.0, *(offset_between(visited.cells, ranked[0].cells) for visited in ranked[1:])]
        )
        comparable = [
            visited for visited, offset in zip(ranked, offsets, strict=True) if np.isfinite(offset)
        ]
        offsets = offsets[np.isfinite(offsets)]
        sweeps = [visited.cells for visited in comparable]

        probes = Sights.joined(*map(self._panel_probes, sweeps))
        centres = np.tile(trough.mirror.centres, (len(sweeps), 1))
        # A dip belongs to its cell whatever the camera's attitude was, so only the lens's place counts.
        by_pose = self._derivatives(
            probes, lambda at, _: Geometry(trough, at, centres).deviations(self._tube_terms)[0]
        )
        by_pose = by_pose.reshape(len(sweeps), len(trough.mirror), -1)
        means = by_pose.mean(1)
        slopes = joined(sweeps, offsets.tolist(), trough)
        lenses = np.array([sweep.lens for sweep in sweeps])
        edges = self._with_errors(
            slopes, probes[: len(trough.mirror)], by_pose[0], lenses, np.zeros(0)
        )
        of_steps = sum(visited.step_variance for visited in comparable) / len(comparable) ** 2
        of_bloom = np.mean([sweep.bloom_variance for sweep in sweeps])
        return replace(
            edges,
            shared_variance=float(of_steps + of_bloom),
            lit_share=sweeps[0].lit_share,
            visits=[visited.visit for visited in comparable if visited.visit],
            sweep_offsets=list(zip(offsets[1:].tolist(), means[1:] - means[0], strict=True)),
        )

    def _panel_probes(self, sweep: SweptCells) -> Sights:
        """Return the middle of each panel, as the sweep's nearest keyframe sees it."""
        centres = self._poses.objects_in(sweep.photo).to_site(
            self.number, self.settings.trough.mirror.centres
        )
        pixels = self._poses.view(sweep.photo).project(centres)
        return Sights(np.full(len(pixels), sweep.photo), np.full(len(pixels), self.number), pixels)

    def _slopes_by_pose(self, probes: Sights) -> Array:
        trough, terms = self.settings.trough, self._tube_terms
        return self._derivatives(
            probes, lambda *rays: Geometry.of(trough, *rays).deviations(terms)[0]
        )

    def _with_errors(
        self,
        slopes: SlopeSamples | CellSlopes,
        probes: Sights,
        by_pose: Array,
        lenses: Array,
        photo_sigma: Array,
    ) -> ModuleEdges:
        """Propagate the poses' and the tube's covariances to the slopes of the probes, and average them by panel."""
        trough, poses, covariance, tube = (
            self.settings.trough,
            self._poses,
            self._covariance,
            self._tube,
        )
        geometry = Geometry.of(trough, *probes.rays(poses))
        of_tube = np.zeros(len(probes))
        if tube:
            misses_by_pose = self._derivatives(
                self._tube_pixels[0], lambda at, rays: sight_misses(at, rays, trough)[0]
            )
            tube_by_pose = tube.gain @ misses_by_pose
            base = geometry.deviations(tube.terms)[0]
            nudges = NUDGE * np.eye(tube.terms.size).reshape(-1, *tube.terms.shape)
            by_tube = np.column_stack(
                [(geometry.deviations(tube.terms + nudge)[0] - base) / NUDGE for nudge in nudges]
            )
            by_pose = (
                by_pose + by_tube @ tube_by_pose
            )  # a pose error moves the tube too, and the two partly cancel
            of_tube = dot(by_tube @ tube.covariance, by_tube)
            tube = TubeFit(
                tube.terms,
                tube.covariance + tube_by_pose @ covariance @ tube_by_pose.T,
                np.zeros(0),
            )

        about_axis = poses.object_columns(self.number)[4]
        adjusted_sigma = float(np.sqrt(covariance[about_axis, about_axis]))
        tracking_sigma = max(adjusted_sigma, self._least_turn_sigma())
        drift = tracking_sigma**2 - adjusted_sigma**2  # what the outlines' residuals do not show
        touched = np.flatnonzero(by_pose.any(0))
        rows = by_pose[:, touched]
        of_pose = (
            dot(rows @ covariance[np.ix_(touched, touched)], rows)
            + drift * by_pose[:, about_axis] ** 2
        )

        panel, panels = trough.panel_at(geometry.points[:, :2]), len(trough.mirror)
        counts = np.maximum(np.bincount(panel, minlength=panels), 1)
        return ModuleEdges(
            index=self.index,
            number=self.number,
            slopes=slopes,
            photo_sigma=photo_sigma,
            lenses=lenses,
            tube=tube,
            pose_variances=np.bincount(panel, of_pose, panels) / counts,
            tube_variances=np.bincount(panel, of_tube, panels) / counts,
            turn_sigma=tracking_sigma,
            mean_by_pose=by_pose.mean(0),
        )

    def _least_turn_sigma(self) -> float:
        """From high up, the adjustment's own figure for a module's turn is too small."""
        if not self.settings.from_the_air:
            return 0.0
        lenses, aperture = self._lenses, self.settings.trough.mirror.size[0]
        pixel = float(np.median(length(lenses))) / self._poses.camera.fx
        return turn_sigma(pixel, lenses[:, 0] / lenses[:, 2], aperture, self.settings.rim_drift_px)

    def _derivatives(self, sights: Sights, quantity: Callable[[Array, Array], Array]) -> Array:
        """Return a quantity's derivatives for each sample, as rows over all the adjustment's unknowns."""
        poses = self._poses
        rows = np.zeros((len(sights), poses.size))
        np.put_along_axis(
            rows,
            poses.columns(sights.photos, sights.objects),
            sights.jacobian(poses, quantity),
            axis=1,
        )
        return rows
