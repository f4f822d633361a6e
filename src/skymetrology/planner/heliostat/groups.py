"""Groups of heliostats whose axes meet in the air, each with the pattern that measures it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from skymetrology.drone.plan import Shot
from skymetrology.errors import JobError, listing
from skymetrology.files.sections.heliostat import HeliostatSection, LedSection
from skymetrology.numeric import Array, length, unit
from skymetrology.optics.beams import Beams
from skymetrology.optics.reflection import reflect, reflex_magnification
from skymetrology.planner import patterns
from skymetrology.planner.airspace import Airspace, UnsafeError, obstacle_distance
from skymetrology.planner.schedule import Schedule, Task
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, direction, heliostat_to_site
from skymetrology.plant.heliostat import COVERAGE_CELLS
from skymetrology.plant.mirror import Field, Mirror

FACET_PX = 24  # the least width of a facet in the photo, for its outline
REFLEX_PX = 0.8  # the least width of a reflex before blur; smaller ones drown in daylight
FRAME_MARGIN = np.radians(3.0)  # for the gimbal's and the compass's errors
GLINT_ANGLE = np.radians(10.0)  # the sky is too bright for the LEDs this near the sun
LARGEST_MAGNIFICATION = 3.0  # nearer to d = 2f, hover errors throw the reflex off the facet
LARGEST_BLOCKED_SHARE = 0.02
AXIS_ELEVATIONS = np.radians([20.0, 85.0])  # near the zenith, the azimuth drive no longer steers the axis
LEAST_PHOTOS_EACH_WAY = 5  # 25 photos average the GNSS error down fivefold
MOST_PHOTOS = 5000
SCHEDULING_TRIES = 12  # meeting points to try in earnest before a group is split
_GLINT = "the sun or its image would be in the photos; choose another [flight] start"


@dataclass(frozen=True)
class Group:
    name: str
    members: Array  # indices into the whole field
    field: Field  # the members, as commanded
    meeting_point: Array
    shots: list[Shot]
    radius: float  # of the pattern, about the meeting point

    @property
    def distances(self) -> Array:
        return length(self.meeting_point - self.field.origins)

    def glint_angle(self, suns: Array) -> float:
        """The least of its mirrors' `glint_angles`."""
        return float(glint_angles(self.field.mirror, self.field.normals, self.distances, self.radius, suns).min())


def glint_angles(mirror: Mirror, normals: Array, distances: Array, pattern_radius: float, suns: Array) -> Array:
    """The least angle between the sun's reflection and the way to the camera; 180° where no sun is on a mirror."""
    cosines = (normals @ suns[suns[:, 2] > 0].T).max(-1, initial=0.0)
    spread = (pattern_radius + mirror.radius) / distances + 2 * length(mirror.tilts).max()
    return np.where(cosines > 0, np.arccos(np.minimum(cosines, 1)) - spread, np.pi)


@dataclass(frozen=True)
class Grouping:
    """The rules by which a field is divided."""

    field: Field
    design: HeliostatSection
    camera: Camera
    leds: tuple[LedSection, ...]

    def schedule(self, schedule: Schedule) -> tuple[list[Group], Schedule]:
        """Halve the field until each part has a meeting point that is safe at the time when its turn comes."""
        groups: list[Group] = []
        waiting = [np.arange(len(self.field))]
        while waiting:
            members = waiting.pop()
            try:
                group, schedule = self._place(members, f"G{len(groups) + 1:02}", schedule)
                groups.append(group)
            except UnsafeError as error:
                if len(members) == 1:
                    raise JobError(f"Heliostat {self.field.ids[members[0]]} cannot be measured: {error}.") from None
                here = groups[-1].meeting_point if groups else schedule.airspace.home
                waiting += self._halves(members, here)
        return groups, schedule

    def _halves(self, members: Array, here: Array) -> list[Array]:
        """Split across the longer side; the half nearer to ``here`` comes last."""
        places = self.field.pivots[members, :2]
        halves = np.array_split(members[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")], 2)
        return sorted(halves, key=lambda half: -float(length(self.field.pivots[half].mean(0) - here)))

    @property
    def _reach(self) -> float:
        """The distance to fly at: as far as facets and reflexes are resolved, since accuracy grows with it."""
        facet = 2 * self.field.mirror.half_sizes.min() / FACET_PX
        reflex = min(led.radius_m for led in self.leds) / REFLEX_PX
        return self.design.pattern.distance_m or self.camera.fx * min(float(facet), reflex)

    def _place(self, members: Array, name: str, schedule: Schedule) -> tuple[Group, Schedule]:
        pivots = self.field.pivots[members]
        if np.ptp(pivots[:, :2], axis=0).max() > 2 * self._reach:
            raise UnsafeError("the group is wider than any photo")
        problem, tries = "no distance lies between the clearance and the ceiling; raise [flight] ceiling_m", 0
        for point, target in self._with_view(
            pivots, self._meeting_points(pivots, schedule), schedule.sun_during_sortie
        ):
            try:
                group = self._group(members, name, point, target, schedule.airspace)
                self._check_glints(group, schedule.sun_during_sortie)
                tries += 1
                extended = schedule.extended(Task(group.shots, partial(self.beams, group)))
                times = extended.photo_times(name)
                self._check_glints(group, schedule.site.sun(times[::10] + times[-1:]))
            except UnsafeError as error:
                problem = str(error)
                if tries == SCHEDULING_TRIES:
                    break
            else:
                return group, extended
        raise UnsafeError(problem)

    def _meeting_points(self, pivots: Array, schedule: Schedule) -> Array:
        """Candidates, best first: far, with weak beams that go up, at a middling elevation and toward home."""
        middle, airspace, fixed = pivots.mean(0), schedule.airspace, self.design.pattern.distance_m
        shares = [1.0] if fixed else [1.0, 0.8, 0.6]
        share, elevation, azimuth = np.array(list(product(shares, range(40, 81, 5), range(0, 360, 15)))).T
        axes = direction(np.radians(azimuth), np.radians(elevation))
        headroom = np.inf if fixed else airspace.ceiling - self.field.mirror.radius - 1 - middle[2]
        distance = np.minimum(share * self._reach, headroom / axes[:, 2])
        points = middle + distance[:, None] * axes
        normals, sun = unit(points[:, None] - pivots), unit(schedule.sun_during_sortie.mean(0))
        sunlight = np.maximum(normals @ sun, 0) * (sun[2] > 0)
        downward = (sunlight > 0) & (reflect(sun, normals)[..., 2] < 0.1)
        homeward = axes[:, :2] @ unit(airspace.home - middle)[:2]
        cost = 3 * (1 - distance / self._reach) + np.abs(elevation - 55) / 60 - 0.1 * homeward
        cost += sunlight.mean(1) + 2 * downward.any(1)
        steepness = np.arcsin(normals[..., 2])
        possible = (steepness.min(1) > AXIS_ELEVATIONS[0]) & (steepness.max(1) < AXIS_ELEVATIONS[1])
        possible &= distance > airspace.flight.clearance_m
        return np.asarray(points[possible][np.argsort(cost[possible], kind="stable")])

    def _with_view(self, pivots: Array, points: Array, suns: Array) -> Iterator[tuple[Array, Array]]:
        """Those of the meeting points from which a photo measures all mirrors, each with the camera's aim."""
        if not len(points):
            return iter(())
        normals = unit(points[:, None] - pivots)
        origins = pivots + self.field.mirror.pivot_offset * normals
        distances = length(points[:, None] - origins)
        steady = self._magnification(distances) <= LARGEST_MAGNIFICATION
        if not steady.any():
            raise UnsafeError(
                "the distance is near twice the facets' focal length; change [heliostat.pattern] distance_m"
            )
        targets = points - unit(normals.mean(1)) * distances.mean(1, keepdims=True)
        good = np.flatnonzero(steady)
        good = good[self._in_view(origins[good], points[good], targets[good])]
        # Even a pattern of no size would have these glints, so none needs to be laid out to find them.
        glints = glint_angles(self.field.mirror, normals[good], distances[good], 0.0, suns).min(-1) < GLINT_ANGLE
        if glints.all():
            raise UnsafeError(_GLINT)
        return zip(points[good[~glints]], targets[good[~glints]], strict=True)

    def _magnification(self, distances: Array) -> Array:
        return np.asarray(np.abs(reflex_magnification(distances, self.design.facet_focal_length_m)).max(-1))

    def _group(self, members: Array, name: str, point: Array, target: Array, airspace: Airspace) -> Group:
        field = self.field.select(members)
        field = replace(field, object_to_site=heliostat_to_site(*azimuth_elevation(point - field.pivots)))
        self._check_blocking(field, point, airspace)
        frame = heliostat_to_site(*azimuth_elevation(point - target))
        positions = point + self._pattern(field, point, frame) @ frame.T
        for end in positions[[0, -1]]:
            self._in_view(field.origins[None], end[None], target[None])
        shots = patterns.aimed_shots(positions, target, name)
        return Group(name, members, field, point, shots, float(length(positions - point).max()))

    def _pattern(self, field: Field, point: Array, frame: Array) -> Array:
        """Wide enough to meet the normal of every mirror point, even with the expected tracking error."""
        options, mirror = self.design.pattern, field.mirror
        corners, facet = mirror.facet_points(np.array([-1.0, 1.0]))
        distances = length(point - field.origins)
        ends = corners + distances[:, None, None, None] * mirror.normals(corners[..., :2], facet)
        offsets = (field.to_site(np.arange(len(field))[:, None, None], ends) - point) @ frame
        size = 2 * (np.abs(offsets[..., :2]).max((1, 2)).mean(0) + distances.max() * options.tracking_error_mrad / 1e3)
        on_mirror = min(mirror.size.min() / COVERAGE_CELLS, 2 * mirror.half_sizes.min() / 1.5)
        step = options.step_m or on_mirror / float(self._magnification(distances))
        if size.prod() / step**2 > MOST_PHOTOS:
            raise UnsafeError(f"it would take over {MOST_PHOTOS} photos; raise [heliostat.pattern] step_m")
        meander = patterns.meander(size, step, 2 if options.step_m else LEAST_PHOTOS_EACH_WAY)
        count = options.count or len(meander)
        if options.kind == "spiral":
            start, end = np.radians(options.angle_deg or (0, 360 * np.sqrt(count / 3)))
            return patterns.spiral(options.radius_m or (0, 0.55 * size.max()), (start, end), count)
        return patterns.line(options.length_m, count) if options.kind == "line" else meander

    def _in_view(self, origins: Array, positions: Array, targets: Array) -> Array:
        """For each position, whether the photo and the LEDs' beam hold all its origins. Raises if none does."""
        in_camera = (origins - positions[:, None]) @ camera_to_site(*azimuth_elevation(targets - positions))
        distances = length(in_camera)
        margins = FRAME_MARGIN + self.field.mirror.radius / distances.min(1)
        pixels, last = self.camera.project(in_camera), np.array([self.camera.width, self.camera.height]) - 1
        in_photo = np.minimum(pixels, last - pixels).min((1, 2)) >= self.camera.fx * margins
        if not in_photo.any():
            raise UnsafeError("it does not fit in the photo; raise [heliostat.pattern] distance_m")
        off_axis = np.arccos((in_camera[..., 2] / distances).min(1).clip(-1, 1))
        lit = in_photo & (off_axis + margins <= np.radians(min(led.beam_angle_deg for led in self.leds)) / 2)
        if not lit.any():
            raise UnsafeError("it does not fit in the LEDs' beam; check [[leds]] beam_angle_deg")
        return np.asarray(lit)

    def _check_blocking(self, field: Field, point: Array, airspace: Airspace) -> None:
        """Neighbours are taken as parallel to the mirror, which is when they hide most of it."""
        _, nearest = airspace.mirrors.query(field.pivots, list(range(1, min(9, len(self.field)) + 1)))
        neighbours = field.to_object(np.arange(len(field))[:, None], self.field.pivots[nearest[:, 1:]])
        neighbours[..., 2] += field.mirror.pivot_offset
        nearer = 1 - neighbours[..., 2:] / length(point - field.origins)[:, None, None]
        size = field.mirror.size
        overlap = np.clip(size / 2 + (size / 2 - np.abs(neighbours[..., :2])) / nearer, 0, size).prod(-1)
        blocked = (overlap * (neighbours[..., 2] > 0)).sum(1) / size.prod() > LARGEST_BLOCKED_SHARE
        if blocked.any():
            raise UnsafeError(f"neighbours hide {listing(np.array(field.ids)[blocked])}; check the layout and sizes")
        sight_lines = field.origins + np.linspace(0, 1, 80)[:, None, None] * (point - field.origins)
        for obstacle in airspace.obstacles:
            if obstacle_distance(obstacle, sight_lines).min() < field.mirror.radius:
                raise UnsafeError(f"{obstacle.name} hides it; check [[obstacles]], or leave it out of the layout")

    def _check_glints(self, group: Group, suns: Array) -> None:
        shot = group.shots[0]
        view = View(self.camera, np.zeros(3), camera_to_site(shot.yaw, shot.pitch))
        if group.glint_angle(suns) < GLINT_ANGLE or self.camera.contains(view.project(suns[suns[:, 2] > 0])).any():
            raise UnsafeError(_GLINT)

    def beams(self, group: Group, suns: Array) -> Beams:
        mirror = self.field.mirror
        return Beams(
            group.field.origins,
            group.field.normals,
            suns,
            area=float(mirror.areas.sum()),
            half_size=float(np.sqrt(mirror.areas.sum())) / 2,
            focal_length=self.design.focal_length_m,
            facet_half_size=float(np.sqrt(mirror.areas.max())) / 2,
            facet_focal_length=self.design.facet_focal_length_m,
        )
