"""The state of an adjustment, and how a pixel's ray follows it.

The unknowns, in order: for each photo a shift and a turn in site axes; for each object a shift in site axes and a
turn about its pivot in its own axes; then the shared ones.

A tracking trough stands at another elevation in each photo. Its drive's turn is known, and comes on top of its pose.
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

OWN = 12  # unknowns of one photo and one object
INSTANT = 1e-12  # seconds, for a readout time of zero
NUDGE = 1e-6  # metres and radians, for derivatives


@dataclass(frozen=True)
class Poses:
    given_camera: Camera
    positions: Array  # (photo, 3)
    camera_to_site: Array  # (photo, 3, 3)
    velocities: Array  # (photo, 3), as recorded
    spins: Array  # (photo, 2, 3), as recorded: across the optical axis, and about it
    objects: Field
    shared: Array
    drive_turns: Array | None = (
        None  # (photo, object): radians about its y; None if all objects stand still
    )

    @classmethod
    def of(cls, views: Sequence[View], objects: Field, shared: Array) -> "Poses":
        names = "position", "camera_to_site", "velocity", "spin"
        positions, attitudes, velocities, spins = (
            np.array([getattr(v, name) for v in views]) for name in names
        )
        rolls = attitudes[:, :, 2] * dot(attitudes[:, :, 2], spins)[:, None]
        spins = np.stack([spins - rolls, rolls], 1)
        return cls(views[0].camera, positions, attitudes, velocities, spins, objects, shared)

    @cached_property
    def imaging(self) -> Array:
        return np.asarray(given_imaging(self.given_camera) + IMAGING_BY_SHARED @ self.shared)

    @cached_property
    def camera(self) -> Camera:
        camera = self.given_camera.with_parameters(self.imaging[:-2])
        return camera if camera.readout else replace(camera, readout=INSTANT)

    @property
    def size(self) -> int:
        return 6 * (len(self.positions) + len(self.objects)) + COUNT

    def view(self, photo: int | Array) -> View:
        motion = self.velocities[photo], self.imaging[-2:] / self.camera.readout @ self.spins[photo]
        return View(self.camera, self.positions[photo], self.camera_to_site[photo], *motion)

    def object_axes(self, photos: int | Array, objects: int | Array) -> Array:
        """Return the rotations (..., 3, 3) from these objects to the site, as they stand in these photos."""
        axes = self.objects.object_to_site[objects]
        if self.drive_turns is None:
            return np.asarray(axes)
        return np.asarray(axes @ about_y(self.drive_turns[photos, objects]))

    def objects_in(self, photo: int) -> Field:
        """Return the objects as they stand in one photo."""
        return replace(
            self.objects, object_to_site=self.object_axes(photo, np.arange(len(self.objects)))
        )

    def lenses(self, photos: Array, objects: int | Array) -> Array:
        """Return where these photos were taken (..., 3), in these objects' frames."""
        about_pivot = self.positions[photos] - self.objects.pivots[objects]
        return np.asarray(rotated_back(self.object_axes(photos, objects), about_pivot) - self.lift)

    @property
    def lift(self) -> Array:
        """The way from an object's pivot to its origin, in its own frame."""
        return np.array([0, 0, self.objects.mirror.pivot_offset])

    def photo_columns(self, photos: int | Array) -> Array:
        """The unknowns (..., 6) of these photos."""
        return np.asarray(6 * np.asarray(photos)[..., None] + np.arange(6))

    def object_columns(self, objects: int | Array) -> Array:
        return self.photo_columns(objects + len(self.positions))

    @property
    def shared_columns(self) -> Array:
        return np.arange(self.size - COUNT, self.size)

    def columns(self, photos: Array, objects: Array) -> Array:
        """For each sample, the unknowns of its photo, those of its object, and the shared ones."""
        shared = np.broadcast_to(self.shared_columns, (len(photos), COUNT))
        return np.hstack([self.photo_columns(photos), self.object_columns(objects), shared])

    def position_variances(self, covariance: Array, direction: Array) -> Array:
        """Return the variance of each photo's position along this direction, against the mean of them all."""
        columns = self.photo_columns(np.arange(len(self.positions)))[:, :3]
        between = covariance[columns[:, :, None, None], columns]
        along = np.einsum("i,aibj,j->ab", direction, between, direction)
        return np.asarray(np.diag(along) - 2 * along.mean(0) + along.mean())

    def moved(self, step: Array) -> "Poses":
        photos, each = len(self.positions), step[:-COUNT].reshape(-1, 6)
        turns, objects = rotation(each[:, 3:]), self.objects
        pivots, axes = objects.pivots + each[photos:, :3], objects.object_to_site @ turns[photos:]
        moved = replace(objects, pivots=pivots, object_to_site=axes)
        positions, attitudes = (
            self.positions + each[:photos, :3],
            turns[:photos] @ self.camera_to_site,
        )
        shared = self.shared + step[-COUNT:]
        return replace(
            self, positions=positions, camera_to_site=attitudes, objects=moved, shared=shared
        )

    def minus(self, other: "Poses") -> Array:
        """The step that leads from ``other`` to these poses."""
        camera_turns = self.camera_to_site @ other.camera_to_site.mT
        object_turns = other.objects.object_to_site.mT @ self.objects.object_to_site
        shifts = np.concatenate(
            [self.positions - other.positions, self.objects.pivots - other.objects.pivots]
        )
        turns = rotation_vector(np.concatenate([camera_turns, object_turns]))
        return np.concatenate(
            [np.concatenate([shifts, turns], 1).ravel(), self.shared - other.shared]
        )


@dataclass(frozen=True)
class Sights(Rows):
    """Pixels, each of one photo and on one object. A subclass may add columns."""

    photos: Array
    objects: Array
    pixels: Array

    def rays(self, poses: Poses) -> tuple[Array, Array]:
        """Origins and directions, each in its object's frame."""
        origins, directions = poses.view(self.photos).rays(self.pixels)
        axes = poses.object_axes(self.photos, self.objects)
        about_pivot = rotated_back(axes, origins - poses.objects.pivots[self.objects])
        return about_pivot - poses.lift, rotated_back(axes, directions)

    def jacobian(self, poses: Poses, quantity: Callable[[Array, Array], Array]) -> Array:
        """Derivatives (..., sample, column), by `Poses.columns`, of values (..., sample) that each follow from one ray.

        With g and h the values' gradients by a ray's origin o and direction d, in the site's axes: a shift of the
        camera gives g, and its turn d × h. The object's shift gives −g, and its turn −(o × g + d × h) about the pivot.
        """
        origins, directions = self.rays(poses)
        base, nudges = quantity(origins, directions), NUDGE * np.eye(3)
        by_origin = (
            np.stack([quantity(origins + nudge, directions) - base for nudge in nudges], -1) / NUDGE
        )
        by_direction = (
            np.stack([quantity(origins, directions + nudge) - base for nudge in nudges], -1) / NUDGE
        )
        to_site, by_turn = (
            poses.object_axes(self.photos, self.objects),
            np.cross(directions, by_direction),
        )
        by_object_turn = -np.cross(origins + poses.lift, by_origin) - by_turn
        if poses.drive_turns is not None:  # the unknown turn is about the axes before the drive's
            by_object_turn = rotated(
                about_y(poses.drive_turns[self.photos, self.objects]), by_object_turn
            )
        by_shift, by_shared = rotated(to_site, by_origin), np.zeros((*base.shape, COUNT))
        for part in np.flatnonzero(IMAGING_BY_SHARED.any(0)):
            step = 1e-3 * USUAL[part]
            lenses, rays = self.rays(
                replace(poses, shared=poses.shared + step * np.eye(COUNT)[part])
            )
            by_shared[..., part] = (
                dot(by_origin, lenses - origins) + dot(by_direction, rays - directions)
            ) / step
        own = [by_shift, rotated(to_site, by_turn), -by_shift, by_object_turn]
        return np.concatenate([*own, by_shared], -1)
