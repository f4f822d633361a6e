"""Each photo's pose and motion as the drone recorded them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import Camera, View
from skymetrology.plant.frames import rotation_vector
from skymetrology.plant.mirror import Field

MOVING_INTERVAL = (
    2.5  # seconds; a drone that stops for each photo takes longer from one to the next
)
HOVERING = 0.3  # m/s; a slower drone does not turn its gimbal during a photo either
SLOW = 1.0  # m/s; skews a photo by too little to matter to the search
NEAR = 0.5  # metres; how well the layout's place is known to the search once a few photos have found it


@dataclass(frozen=True)
class Fix:
    """A picture's pose as the drone recorded it, in its GNSS frame."""

    view: View
    sigma: Array  # of the position: east, north, up
    time: float = float("nan")  # seconds from any zero; NaN if unknown
    is_frame: bool = False  # of a video

    def placed_like(self, view: View, shown: Field) -> View:
        """That pose, with the given lens and the recorded motion.

        Gimbal angles give only a rough spin. If that about follows the mirrors, the velocity gives it exactly.
        """
        axis, spin, way = (
            view.camera_to_site[:, 2],
            self.view.spin,
            shown.origins.mean(0) - view.position,
        )
        following, roll = np.cross(self.view.velocity, axis) / length(way), axis * (axis @ spin)
        if length(spin - roll - following) < length(following) / 2:
            spin = following + roll
        return replace(
            self.view, position=view.position, camera_to_site=view.camera_to_site, spin=spin
        )

    def steadied(self) -> "Fix":
        """Return a slow photo as a still one, so that what is stored of it does not depend on its neighbours."""
        if length(self.view.velocity) > SLOW:
            return self
        return replace(
            self, view=View(self.view.camera, self.view.position, self.view.camera_to_site)
        )


@dataclass(frozen=True)
class Search:
    """Where to look for the mirrors in one picture."""

    fix: Fix
    shift: Array = field(default_factory=partial(np.zeros, 3))  # GNSS frame less layout, roughly
    slack: float = NEAR  # that shift's standard deviation
    objects: Array | None = (
        None  # those that it is meant to show, where only the other photos can tell
    )
    start: View | None = None  # of a video's frame, where the one before it suggests

    @cached_property
    def view(self) -> View:
        """The recorded view, in the layout's frame."""
        return replace(self.fix.view, position=self.fix.view.position - self.shift)

    @property
    def sigma(self) -> Array:
        """The standard deviations of that view's position against the layout."""
        return np.asarray(np.hypot(self.fix.sigma, self.slack))


def check_pixels(width: int, height: int, camera: Camera) -> None:
    if (width, height) != (camera.width, camera.height):
        raise UnusablePhotoError(
            f"it is {width} × {height} px, but [camera] describes {camera.width} × {camera.height}"
        )


def with_motion(fixes: Sequence[Fix], recorded: Array) -> list[Fix]:
    """Give one flight's fixes their velocities and spins. ``recorded`` (fix, enu) is NaN where no velocity was.

    The steps to the neighbouring photos give the spin, the velocity where none is recorded, and otherwise its signs,
    on which makers and models disagree.
    """
    attitudes = np.array([fix.view.camera_to_site for fix in fixes])
    intervals = np.diff([fix.time for fix in fixes])[:, None]
    moves = np.diff([fix.view.position for fix in fixes], axis=0)
    steps = np.hstack([moves, rotation_vector(attitudes[1:] @ attitudes[:-1].mT)])
    rates = steps / np.where((intervals > 0) & (intervals <= MOVING_INTERVAL), intervals, np.nan)
    before, after = (
        np.pad(rates, (side, (0, 0)), constant_values=np.nan) for side in ((1, 0), (0, 1))
    )
    before, after = (
        np.where(np.isnan(before), after, before),
        np.where(np.isnan(after), before, after),
    )
    stepped = np.nan_to_num(before + after)[:, :3] / 2
    early, late = before[:, 3:], after[:, 3:]
    gentler = np.where((length(early) < length(late))[:, None], early, late)
    is_smooth = length(early - late) < length(
        gentler
    )  # a step that turns much more leads to another leg
    spins = np.nan_to_num(np.where(is_smooth[:, None], (early + late) / 2, gentler))

    agreement, power = np.nansum(recorded * stepped, 0), np.nansum(recorded**2, 0)
    signs = np.where((agreement < -power / 2) & (power > SLOW**2), -1, 1)
    velocities = np.where(np.isnan(recorded), stepped, signs * recorded)
    spins *= length(velocities)[:, None] > HOVERING
    return [
        replace(fix, view=replace(fix.view, velocity=velocity, spin=spin))
        for fix, velocity, spin in zip(fixes, velocities, spins, strict=True)
    ]
