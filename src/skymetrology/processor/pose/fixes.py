"""Each photo's pose and motion as the drone recorded them, and where to look for its mirrors.

The *layout* is the user's table of the *objects*, which are heliostats or trough modules. The
drone's positions are in its *GNSS frame*, which is shifted against the layout. A *spin* is the
camera's angular velocity, in rad/s about the site's axes (east, north and up).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import rotation_vector
from skymetrology.plant.mirror import Field

# Photos at most this many seconds apart were taken on the move. A drone that stops for each photo
# takes longer from one to the next.
MOVING_INTERVAL = 2.5
# Up to this speed in m/s the drone hovers, and its gimbal does not turn during a photo either.
HOVERING = 0.3
# Up to this speed in m/s, the rolling shutter skews a photo too little to matter to the search.
SLOW = 1.0
# The sigma in metres of the layout's place in the GNSS frame, once a few photos have found it.
NEAR = 0.5


@dataclass(frozen=True)
class Fix:
    """A picture's pose as the drone recorded it, in the site's axes and its GNSS frame."""

    view: View
    sigma: Array  # (3,): metres east, north and up, of the position
    time: float = float("nan")  # seconds from any zero; NaN if unknown
    is_frame: bool = False  # whether it is a frame of a video

    def placed_like(self, view: View, shown: Field) -> View:
        """Return the recorded lens and motion, at the position and attitude of ``view``.

        Gimbal angles give only a rough spin. If that spin roughly keeps the camera aimed at the
        ``shown`` objects, it is replaced by the one that does so exactly at the recorded velocity.
        """
        optical_axis = view.camera_to_site[:, 2]
        distance = length(shown.origins.mean(axis=0) - view.position)
        tracking_pan = np.cross(self.view.velocity, optical_axis) / distance
        spin = self.view.spin
        roll = optical_axis * (optical_axis @ spin)
        recorded_pan = spin - roll
        if length(recorded_pan - tracking_pan) < length(tracking_pan) / 2:
            spin = tracking_pan + roll
        return replace(
            self.view, position=view.position, camera_to_site=view.camera_to_site, spin=spin
        )

    def steadied(self) -> "Fix":
        """Return the fix without its motion if that is slow, and otherwise unchanged.

        The motion comes from the neighbouring photos. Without it, a photo's stored outcome stays
        valid when its neighbours come or go.
        """
        if length(self.view.velocity) > SLOW:
            return self
        still = View(self.view.camera, self.view.position, self.view.camera_to_site)
        return replace(self, view=still)


@dataclass(frozen=True)
class Search:
    """Where to look for the mirrors in one picture."""

    fix: Fix
    # (3,): the GNSS frame less the layout, roughly, in metres east, north and up.
    shift: Array = field(default_factory=partial(np.zeros, 3))
    slack: float = NEAR  # metres: the sigma of that shift
    # The objects that the picture is meant to show, where only the other photos can tell that.
    objects: Array | None = None
    # For a video's frame, the view that the frame before it suggests.
    start: View | None = None
    # The sigma of the blur on the picture's edges, once it is decoded; NaN until then.
    blur_px: float = float("nan")

    @cached_property
    def view(self) -> View:
        """The recorded view, in the layout's frame."""
        return replace(self.fix.view, position=self.fix.view.position - self.shift)

    @property
    def sigma(self) -> Array:
        """The sigmas (3,) of that view's position against the layout, in metres."""
        return np.asarray(np.hypot(self.fix.sigma, self.slack))


def check_pixels(width: int, height: int, camera: Camera) -> None:
    """Raise `UnusablePhotoError` unless a picture has the size that the camera describes."""
    if (width, height) != (camera.width, camera.height):
        raise UnusablePhotoError(
            f"it is {width} × {height} px, but [camera] describes {camera.width} × {camera.height}"
        )


def with_motion(fixes: Sequence[Fix], recorded: Array) -> list[Fix]:
    """Return one flight's fixes, given in the order of time, with their velocities and spins.

    ``recorded`` (fix, 3) holds the velocities in the photos' metadata, in m/s east, north and up,
    or NaN. The steps to the neighbouring photos give the spin, and the velocity where none is
    recorded. Where one is recorded, they only correct its signs, on which makers disagree.
    """
    attitudes = np.array([fix.view.camera_to_site for fix in fixes])
    turns = rotation_vector(attitudes[1:] @ attitudes[:-1].mT)
    moves = np.diff([fix.view.position for fix in fixes], axis=0)
    intervals = np.diff([fix.time for fix in fixes])[:, None]
    is_on_the_move = (intervals > 0) & (intervals <= MOVING_INTERVAL)
    # Each step's row holds a velocity and then a spin, or NaN if the drone may have stopped.
    rates = np.hstack([moves, turns]) / np.where(is_on_the_move, intervals, np.nan)
    before, after = _rates_before_and_after(rates)

    from_steps = np.nan_to_num(before[:, :3] + after[:, :3]) / 2
    signs = _velocity_signs(recorded, from_steps)
    velocities = np.where(np.isnan(recorded), from_steps, signs * recorded)
    is_flying = length(velocities) > HOVERING
    spins = np.where(is_flying[:, None], _spins(before[:, 3:], after[:, 3:]), 0.0)
    return [
        replace(fix, view=replace(fix.view, velocity=velocity, spin=spin))
        for fix, velocity, spin in zip(fixes, velocities, spins, strict=True)
    ]


def _rates_before_and_after(rates: Array) -> tuple[Array, Array]:
    """Return the rates of the steps to and from each photo. If one is NaN, the other is used."""
    unknown = np.full((1, rates.shape[1]), np.nan)
    before = np.vstack([unknown, rates])
    after = np.vstack([rates, unknown])
    return np.where(np.isnan(before), after, before), np.where(np.isnan(after), before, after)


def _spins(before: Array, after: Array) -> Array:
    """Return each photo's spin (photo, 3) from those of the steps to and from it, or else zero.

    It is their mean where they are alike. A step that turns much more than the other leads to
    another leg of the flight, and is ignored.
    """
    gentler = np.where((length(before) < length(after))[:, None], before, after)
    are_alike = length(before - after) < length(gentler)
    return np.asarray(np.nan_to_num(np.where(are_alike[:, None], (before + after) / 2, gentler)))


def _velocity_signs(recorded: Array, from_steps: Array) -> Array:
    """Return −1 for each axis on which the recorded velocities oppose the positions' steps, else 1.

    The regression of the steps on the recorded velocities must have a slope below −½.
    """
    products = np.nansum(recorded * from_steps, axis=0)
    squares = np.nansum(recorded**2, axis=0)
    is_reversed = (products < -squares / 2) & (squares > SLOW**2)
    return np.where(is_reversed, -1, 1)
