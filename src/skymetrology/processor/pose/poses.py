"""The state of an adjustment, and how the ray through a pixel depends on it.

A step of the adjustment holds these unknowns, in this order:

- for each photo, a shift in metres and a rotation vector in radians, both in the site's axes;
- for each object, a shift in the site's axes, and a rotation about its pivot in the object's axes;
- the `COUNT` unknowns that all photos share, which `shared` describes.

A tracking trough stands at another elevation in each photo. Its drive's turn is known, and comes on
top of its pose.

An *object* is one heliostat or trough module. The *site's axes* are east, north and up. The
*readout* is the time that the rolling shutter takes from a picture's first row to its last.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skymetrology.numeric import Array, Rows, dot
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import about_y, rotated, rotated_back, rotation, rotation_vector
from skymetrology.plant.mirror import Field
from skymetrology.processor.pose.shared import COUNT, IMAGING_BY_SHARED, USUAL, given_imaging

# The unknowns of a sample besides the shared ones: six of its photo and six of its object.
OWN = 12
# Seconds that stand in for a readout time of zero, by which `Poses.view` could not divide.
INSTANT = 1e-12
# The step of finite differences, in metres and radians: far above rounding, far below curvature.
NUDGE = 1e-6
# The same step for a shared unknown, as a share of its usual sigma, since their units differ.
SHARED_NUDGE = 1e-3


@dataclass(frozen=True)
class Poses:
    """The current values of all that an adjustment solves for: cameras, objects and lens."""

    given_camera: Camera  # as in the campaign; `camera` is the adjusted one
    positions: Array  # (photo, 3): metres, of the lens in the site
    camera_to_site: Array  # (photo, 3, 3)
    velocities: Array  # (photo, 3): m/s in the site's axes, as recorded
    # (photo, 2, 3): rad/s in the site's axes, as recorded, split into the part across the optical
    # axis (panning) and the part about it (rolling).
    spins: Array
    objects: Field
    shared: Array  # (shared,): the shared unknowns, as changes from the campaign's values
    # (photo, object): radians by which the drive has turned each object about its y. It is None if
    # all objects stand still.
    drive_turns: Array | None = None

    @classmethod
    def of(cls, views: Sequence[View], objects: Field, shared: Array) -> "Poses":
        """Gather the views of several photos. The first one's camera stands for them all."""
        camera_to_site = np.array([view.camera_to_site for view in views])
        spins = np.array([view.spin for view in views])
        optical_axes = camera_to_site[:, :, 2]
        rolls = optical_axes * dot(optical_axes, spins)[:, None]
        return cls(
            given_camera=views[0].camera,
            positions=np.array([view.position for view in views]),
            camera_to_site=camera_to_site,
            velocities=np.array([view.velocity for view in views]),
            spins=np.stack([spins - rolls, rolls], axis=1),
            objects=objects,
            shared=shared,
        )

    @cached_property
    def imaging(self) -> Array:
        """The parameters in `shared.IMAGING`, as the shared unknowns have changed them.

        They are the camera's parameters, and then two times in seconds: how long the recorded
        panning, and the recorded rolling, last during the readout.
        """
        return np.asarray(given_imaging(self.given_camera) + IMAGING_BY_SHARED @ self.shared)

    @cached_property
    def camera(self) -> Camera:
        """The camera with the adjusted lens and readout time."""
        camera = self.given_camera.with_parameters(self.imaging[:-2])
        return camera if camera.readout else replace(camera, readout=INSTANT)

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return 6 * (len(self.positions) + len(self.objects)) + COUNT

    def view(self, photo: int | Array) -> View:
        """Return the view of one photo, or the views of an array of photos as one `View`."""
        # A `View` spins for the whole readout, so each part is scaled by the share that it lasts.
        pan_and_roll_shares = self.imaging[-2:] / self.camera.readout
        return View(
            camera=self.camera,
            position=self.positions[photo],
            camera_to_site=self.camera_to_site[photo],
            velocity=self.velocities[photo],
            spin=pan_and_roll_shares @ self.spins[photo],
        )

    def object_axes(self, photos: int | Array, objects: int | Array) -> Array:
        """Return the rotations (..., 3, 3) from these objects to the site, in these photos."""
        axes = self.objects.object_to_site[objects]
        if self.drive_turns is None:
            return np.asarray(axes)
        return np.asarray(axes @ about_y(self.drive_turns[photos, objects]))

    def objects_in(self, photo: int) -> Field:
        """Return the objects as they stand in one photo."""
        every_object = np.arange(len(self.objects))
        return replace(self.objects, object_to_site=self.object_axes(photo, every_object))

    def lenses(self, photos: Array, objects: int | Array) -> Array:
        """Return where these photos were taken (..., 3), in metres in these objects' frames."""
        from_pivot = self.positions[photos] - self.objects.pivots[objects]
        in_object_axes = rotated_back(self.object_axes(photos, objects), from_pivot)
        return np.asarray(in_object_axes - self.pivot_to_origin)

    @property
    def pivot_to_origin(self) -> Array:
        """The vector from an object's pivot to the origin of its frame, in that frame."""
        return np.array([0, 0, self.objects.mirror.pivot_offset])

    def photo_columns(self, photos: int | Array) -> Array:
        """Return the indices (..., 6) of these photos' unknowns."""
        return np.asarray(6 * np.asarray(photos)[..., None] + np.arange(6))

    def object_columns(self, objects: int | Array) -> Array:
        """Return the indices (..., 6) of these objects' unknowns."""
        return self.photo_columns(objects + len(self.positions))

    @property
    def shared_columns(self) -> Array:
        """The indices (shared,) of the shared unknowns."""
        return np.arange(self.size - COUNT, self.size)

    def columns(self, photos: Array, objects: Array) -> Array:
        """Return the indices (sample, 12 + shared) of the unknowns on which each sample depends.

        They are those of its photo, those of its object, and the shared ones.
        """
        shared = np.broadcast_to(self.shared_columns, (len(photos), COUNT))
        return np.hstack([self.photo_columns(photos), self.object_columns(objects), shared])

    def position_variances(self, covariance: Array, direction: Array) -> Array:
        """Return the variance of each photo's position along a direction, against their mean.

        ``covariance`` is that of all unknowns. With m the mean of the positions p,
        var(p − m) = var(p) − 2·cov(p, m) + var(m).
        """
        columns = self.photo_columns(np.arange(len(self.positions)))[:, :3]
        of_positions = covariance[columns[:, :, None, None], columns]  # (photo, 3, photo, 3)
        along = np.einsum("i,aibj,j->ab", direction, of_positions, direction)
        return np.asarray(np.diag(along) - 2 * along.mean(axis=0) + along.mean())

    def moved(self, step: Array) -> "Poses":
        """Return the poses after a step (unknown,), in the order that the module describes."""
        photo_count = len(self.positions)
        pose_steps = step[:-COUNT].reshape(-1, 6)
        shifts = pose_steps[:, :3]
        turns = rotation(pose_steps[:, 3:])
        objects = replace(
            self.objects,
            pivots=self.objects.pivots + shifts[photo_count:],
            object_to_site=self.objects.object_to_site @ turns[photo_count:],
        )
        return replace(
            self,
            positions=self.positions + shifts[:photo_count],
            camera_to_site=turns[:photo_count] @ self.camera_to_site,
            objects=objects,
            shared=self.shared + step[-COUNT:],
        )

    def minus(self, other: "Poses") -> Array:
        """Return the step (unknown,) that leads from ``other`` to these poses."""
        camera_shifts = self.positions - other.positions
        object_shifts = self.objects.pivots - other.objects.pivots
        shifts = np.concatenate([camera_shifts, object_shifts])
        camera_turns = self.camera_to_site @ other.camera_to_site.mT
        object_turns = other.objects.object_to_site.mT @ self.objects.object_to_site
        turns = rotation_vector(np.concatenate([camera_turns, object_turns]))
        pose_steps = np.hstack([shifts, turns])
        return np.concatenate([pose_steps.ravel(), self.shared - other.shared])


@dataclass(frozen=True)
class Sights(Rows):
    """Lines of sight, each through one pixel of one photo and onto one object.

    A method subclasses this to add what it measured at each pixel.
    """

    photos: Array  # (sample,): numbers in the `Poses`
    objects: Array  # (sample,): numbers in the `Poses`
    pixels: Array  # (sample, 2): x and y

    def rays(self, poses: Poses) -> tuple[Array, Array]:
        """Return the rays' origins in metres and directions, (sample, 3) in the objects' frames."""
        origins, directions = poses.view(self.photos).rays(self.pixels)
        axes = poses.object_axes(self.photos, self.objects)
        from_pivot = rotated_back(axes, origins - poses.objects.pivots[self.objects])
        return from_pivot - poses.pivot_to_origin, rotated_back(axes, directions)

    def jacobian(self, poses: Poses, quantity: Callable[[Array, Array], Array]) -> Array:
        """Return the derivatives (..., sample, column) of a quantity, by `Poses.columns`.

        ``quantity`` takes origins and directions as `rays` gives them, and returns values
        (..., sample) that each depend on one ray alone.

        Let g and h be a value's gradients by the ray's origin o and by its direction d. A shift of
        the camera moves o, which gives g. A turn w of the camera adds w × d to d, which gives
        d × h. Moving the object moves the ray the opposite way. So its shift gives −g, and its turn
        gives −(o × g + d × h), with o counted from the pivot.
        """
        origins, directions = self.rays(poses)
        values = quantity(origins, directions)
        nudges = NUDGE * np.eye(3)
        changes = [quantity(origins + nudge, directions) - values for nudge in nudges]
        by_origin = np.stack(changes, axis=-1) / NUDGE
        changes = [quantity(origins, directions + nudge) - values for nudge in nudges]
        by_direction = np.stack(changes, axis=-1) / NUDGE

        object_to_site = poses.object_axes(self.photos, self.objects)
        by_ray_turn = np.cross(directions, by_direction)
        by_camera_shift = rotated(object_to_site, by_origin)
        by_camera_turn = rotated(object_to_site, by_ray_turn)
        by_object_turn = -np.cross(origins + poses.pivot_to_origin, by_origin) - by_ray_turn
        if poses.drive_turns is not None:
            # The unknown turn is about the object's axes as they were before the drive turned it.
            drive_turns = about_y(poses.drive_turns[self.photos, self.objects])
            by_object_turn = rotated(drive_turns, by_object_turn)

        by_shared = np.zeros((*values.shape, COUNT))
        for part in np.flatnonzero(IMAGING_BY_SHARED.any(axis=0)):
            step = SHARED_NUDGE * USUAL[part]
            nudged = replace(poses, shared=poses.shared + step * np.eye(COUNT)[part])
            nudged_origins, nudged_directions = self.rays(nudged)
            through_origin = dot(by_origin, nudged_origins - origins)
            through_direction = dot(by_direction, nudged_directions - directions)
            by_shared[..., part] = (through_origin + through_direction) / step
        by_poses = [by_camera_shift, by_camera_turn, -by_camera_shift, by_object_turn]
        return np.concatenate([*by_poses, by_shared], axis=-1)
