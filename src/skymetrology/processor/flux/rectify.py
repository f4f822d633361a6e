"""Finding the dark panel before its bright shield, following its bent tubes, and resampling frames along them."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from skymetrology.errors import JobError
from skymetrology.files.readings.flux_frames import Window
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.receiver import Receiver

MOST_SAMPLES = (
    16,
    10,
)  # across and up a cell; more cost memory, and their noise is already far below that of K
SEARCH_PX = 1500  # the longest side on which the panel is looked for
BORDER_REACH = 0.3  # of the pitch, each way from a border's nominal place
REAL_DRIFT_PX = 0.15  # an outline is not found more exactly than this
MISMATCH = 0.15  # relative roughness; the right tubes leave under 0.1, their neighbours about 0.18


def capped(light: Array) -> Array:
    """Saturated pixels as the brightest known value, for finding shapes."""
    return np.asarray(np.minimum(light, light.max(where=np.isfinite(light), initial=1.0)))


def rough_corners(light: Array, receiver: Receiver) -> Array:
    """The corners of the largest dark four-sided thing that stands free in the frame."""
    stride = -(-max(light.shape) // SEARCH_PX)
    light = capped(light[::stride, ::stride])
    level = np.log(np.maximum(light, 0) + 0.01 * light.max())
    grey = (255 * (level - level.min()) / max(np.ptp(level), 1e-9)).astype(np.uint8)
    dark = cv2.threshold(grey, 0, 1, cv2.THRESH_BINARY_INV | cv2.THRESH_OTSU)[1]
    gap = max(7, light.shape[1] // receiver.tubes // 3 | 1)
    dark = cv2.morphologyEx(dark, cv2.MORPH_CLOSE, np.ones((1, gap), np.uint8))
    outlines = cv2.findContours(dark, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
    for outline in sorted(outlines, key=cv2.contourArea, reverse=True):
        points = outline.reshape(-1, 2)
        inside = points.min() > 0 and (points.max(0) < np.array(light.shape[::-1]) - 1).all()
        corners = points[
            [(points @ way).argmax() for way in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
        ].astype(np.float32)
        centre, least = (
            corners.mean(0).astype(int),
            max(0.85 * cv2.contourArea(outline), (3 * receiver.tubes) ** 2),
        )
        if inside and dark[centre[1], centre[0]] and cv2.contourArea(corners) > least:
            return np.asarray(stride * corners, float)
    raise JobError("The dark panel was not found before its shield. Give [receiver] corners_px.")


def outline_corners(light: Array, receiver: Receiver, corners: Array, reach: float = 0.8) -> Array:
    """The corners of the plane of the tube axes, from the panel's edges within ``reach`` pitches of ``corners``.

    The tubes' ends stand proud of that plane by a half ellipse each, which is fitted and taken off.
    """
    light = capped(light)
    for _ in range(2):
        to_pixels, lines = homography(receiver.corners, corners), []
        outward = np.linspace(-reach, reach, 81) * receiver.pitch
        for side in range(4):
            start, end = receiver.corners[side], receiver.corners[(side + 1) % 4]
            share = np.linspace(0.02, 0.98, 12 * receiver.tubes)
            normal = np.array([start[1] - end[1], end[0] - start[0]]) / np.linalg.norm(end - start)
            base = start + share[:, None] * (end - start)
            places = base[:, None] + outward[:, None] * normal
            profiles = np.nan_to_num(
                ortho_image(light, mapped(to_pixels, places[..., 0], places[..., 1]))
            )
            level = (
                np.median(profiles[:, -8:], axis=1) + np.quantile(profiles[:, :30], 0.3, axis=1)
            ) / 2
            last_dark = (len(outward) - 1 - (profiles < level[:, None])[:, ::-1].argmax(1)).clip(
                0, len(outward) - 2
            )
            low, high = (profiles[np.arange(len(share)), last_dark + step] for step in (0, 1))
            offsets = outward[last_dark] + (level - low) / np.maximum(high - low, 1e-9) * (
                outward[1] - outward[0]
            )
            across_tube = (share * receiver.tubes % 1 - 0.5) * receiver.pitch / receiver.radius
            is_end = side % 2 == 0
            design = np.column_stack(
                [1 - share, share] + [np.sqrt(np.maximum(1 - across_tube**2, 0))] * is_end
            )
            usable = weight = ((high > low) & ((np.abs(across_tube) < 0.8) | (not is_end))).astype(
                float
            )
            if usable.sum() < 10:
                raise JobError(
                    "The panel's outline does not stand out from the shield. Check [receiver]"
                    " corners_px, and add a defocus_background frame."
                )
            for _ in range(5):
                fit = np.linalg.lstsq(design * weight[:, None], offsets * weight)[0]
                weight = usable / np.hypot(1, (offsets - design @ fit) / (0.05 * receiver.pitch))
            ends = np.array([start + fit[0] * normal, end + fit[1] * normal])
            lines.append(
                np.cross(*np.pad(mapped(to_pixels, *ends.T), ((0, 0), (0, 1)), constant_values=1))
            )
        crossings = np.cross(np.roll(lines, 1, axis=0), lines)
        corners = crossings[:, :2] / crossings[:, 2:]
    return corners


@dataclass(frozen=True)
class Panel:
    """The panel in the frames. A cell is one tube's width, between its real borders, by one row."""

    receiver: Receiver
    corners: Array  # pixels
    borders: Array  # (row, tube + 1): x on the plane

    @classmethod
    def straight(cls, receiver: Receiver, corners: Array, rows: int) -> "Panel":
        return cls(
            receiver,
            corners,
            np.tile(np.linspace(-0.5, 0.5, receiver.tubes + 1) * receiver.width, (rows, 1)),
        )

    @property
    def cell_px(self) -> Array:
        """A cell's width and height."""
        sides = np.linalg.norm(self.corners - np.roll(self.corners, 1, axis=0), axis=1)
        return np.array(
            [sides[1::2].mean() / self.receiver.tubes, sides[::2].mean() / len(self.borders)]
        )

    @property
    def samples(self) -> tuple[int, int]:
        across, up = np.ceil(self.cell_px).clip(3, MOST_SAMPLES).astype(int)
        return int(across), int(up)

    @property
    def end_rows(self) -> Array:
        """The rows in which a slanting view shows the shield past the tubes' round ends."""
        rows, receiver = len(self.borders), self.receiver
        return np.asarray(
            np.abs(receiver.z(rows)) + receiver.height / rows / 2
            > receiver.height / 2 - receiver.radius
        )

    @property
    def window(self) -> Window:
        """The part of a frame that holds the panel, with room for drift."""
        margin = 10 + 2 * self.cell_px[0]
        left, top = np.maximum(self.corners.min(0) - margin, 0).astype(int)
        right, bottom = (self.corners.max(0) + margin).astype(int)
        return slice(top, bottom), slice(left, right)

    def pixels(self, x: Array, z: Array) -> Array:
        """In the whole frame."""
        return mapped(homography(self.receiver.corners, self.corners), x, z)

    def moved(self, shift: Array | tuple[float, float]) -> "Panel":
        return replace(self, corners=self.corners + shift)

    def resample(self, light: Array, window: Window) -> Array:
        """(row, sample, tube, sample) of a frame's ``window``; NaN at and next to saturated pixels."""
        return _sampled(light, self._sample_pixels(window))

    def _sample_pixels(self, window: Window) -> Array:
        (across, up), rows = self.samples, len(self.borders)
        share = (np.arange(across) + 0.5) / across
        x = self.borders[:, None, :-1, None] + np.diff(self.borders)[:, None, :, None] * share
        pixels = self.pixels(x, self.receiver.z(rows * up).reshape(rows, up, 1, 1)) - (
            window[1].start,
            window[0].start,
        )
        return np.asarray(np.moveaxis(pixels, -1, 0), np.float32, order="C")

    def drift_of(self, ambient: Array, window: Window) -> Array:
        """How far the outline has moved in another ambient frame. Direct light would move it too, by its shadows."""
        origin = np.array([window[1].start, window[0].start])
        drift = (
            outline_corners(ambient, self.receiver, self.corners - origin) + origin - self.corners
        ).mean(0)
        return np.where(np.abs(drift) > REAL_DRIFT_PX, drift, 0.0)

    def matched(
        self, light: Array, window: Window, pattern: Array, mask: Array
    ) -> tuple["Panel", bool]:
        """Moved until the frame's shading and paint agree best with ``pattern``, which was lit the same way.

        Also returns whether they do agree, within the reach of the search.
        """
        across, down = (unit(self.corners[corner] - self.corners[0]) for corner in (1, 3))
        pitch, pixels, drift = self.cell_px[0], self._sample_pixels(window), np.zeros(2)

        def cost(shift: Array) -> float:
            return _mismatch(
                _sampled(light, pixels + shift.astype(np.float32).reshape(2, 1, 1, 1, 1)),
                pattern,
                mask,
            )

        for way, parts, reach in ((across, 8, 11), (down, 8, 5), (across, 40, 4), (down, 30, 3)):
            trials, step = np.arange(-reach, reach + 1), pitch / parts
            costs = np.array([cost(drift + way * step * n) for n in trials])
            best = int(
                np.clip(np.argmin(costs * (1 + 0.01 * np.abs(trials))), 1, len(trials) - 2)
            )  # in doubt, stay
            before, at, after = costs[best - 1 : best + 2]
            between = np.clip(
                (before - after) / (2 * max(before - 2 * at + after, 1e-12)), -0.5, 0.5
            )
            drift += way * step * (trials[best] + between * (way is across))
        within_reach = abs(drift @ across) < 1.3 * pitch and abs(drift @ down) < 0.6 * pitch
        return self.moved(drift), bool(within_reach and cost(drift) < MISMATCH**2)


def _sampled(light: Array, pixels: Array) -> Array:
    x, y = pixels.reshape(2, pixels.shape[1] * pixels.shape[2], -1)
    values = cv2.remap(light, x, y, cv2.INTER_LINEAR, borderValue=(np.nan,) * 4).reshape(
        pixels.shape[1:]
    )
    return np.where(np.isfinite(values), values, np.nan)


def _mismatch(values: Array, pattern: Array, mask: Array) -> float:
    """How rough the ratio of the two is: across each tube, and from cell to cell. The flux itself is smooth."""
    both = mask & np.isfinite(values + pattern)
    ours, theirs = np.where(both, values, 0).sum(1), np.where(both, pattern, 0).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        within, cells = np.log(ours / theirs), np.log(ours.sum(2) / theirs.sum(2))
        parts = within - cells[..., None], np.diff(cells, 2, axis=0), np.diff(cells, 2, axis=1)
        return float(
            sum(np.nan_to_num(finite_mean(np.minimum(part**2, 0.04)), nan=0.04) for part in parts)
        )


def following_tubes(panel: Panel, background: Array, lit: Array, window: Window) -> Panel:
    """Borders at the bright gaps of an ambient frame, or where there are none, at the dark rims of a lit one."""
    receiver, rows = panel.receiver, len(panel.borders)
    offsets, z = np.linspace(-BORDER_REACH, BORDER_REACH, 25) * receiver.pitch, receiver.z(4 * rows)
    pixels = panel.pixels(panel.borders[0, 1:-1, None] + offsets, z[:, None, None]) - (
        window[1].start,
        window[0].start,
    )

    def profiles(light: Array) -> Array:
        samples = ortho_image(capped(light), pixels.reshape(len(z), -1, 2))
        return finite_mean(samples.reshape(rows, 4, -1, len(offsets)), 1)

    gaps, rims = profiles(background), profiles(lit)
    glow = gaps.max(2) / np.maximum(np.quantile(gaps, 0.2, axis=2), 1e-9) - 1
    found = np.where(glow > 0.5, offsets[gaps.argmax(2)], offsets[rims.argmin(2)])
    weight, height = np.where(glow > 0.5, 1.0, 0.3), np.linspace(-1, 1, rows)
    weight[panel.end_rows] = 0.01
    borders = panel.borders.copy()
    for border in range(found.shape[1]):
        curve = np.polynomial.Polynomial.fit(
            height, found[:, border], min(4, rows - 1), w=weight[:, border]
        )
        borders[:, border + 1] += curve(height).clip(offsets[0], offsets[-1])
    return replace(panel, borders=borders)


def gap_openings(panel: Panel, background: Array, window: Window) -> Array:
    """The width (row, gap) of shield that shows between the tubes, from its light in an ambient frame; NaN if none."""
    receiver, rows, origin = panel.receiver, len(panel.borders), (window[1].start, window[0].start)
    offsets, z = (
        np.linspace(-0.4, 0.4, 41) * receiver.pitch,
        receiver.z(4 * rows).reshape(rows, 4, 1, 1),
    )

    def mean_profiles(x: Array) -> Array:
        pixels = panel.pixels(x, z) - origin
        return np.asarray(
            ortho_image(background, pixels.reshape(4 * rows, -1, 2))
            .reshape(pixels.shape[:-1])
            .mean(1)
        )

    with np.errstate(invalid="ignore"):
        profiles = mean_profiles(panel.borders[:, None, 1:-1, None] + offsets)
        shield = mean_profiles(
            np.array([[-1.0], [1.0]]) * (receiver.width / 2 + receiver.pitch)
        ).mean((1, 2))[:, None]
        tube = np.quantile(profiles, 0.15, axis=2)
        opening = (profiles - tube[..., None]).sum(2) * (offsets[1] - offsets[0]) / (shield - tube)
    opening = np.where(np.isfinite(shield) & ~panel.end_rows[:, None], opening, np.nan)
    # A gap changes slowly along the tubes, while a pixel is wider than most gaps.
    around = np.pad(opening, ((1, 1), (0, 0)), constant_values=np.nan)
    smooth = finite_mean(np.stack([around[:-2], opening, around[2:]]), 0)
    return np.where(np.isfinite(opening) & (smooth > 0.005 * receiver.pitch), smooth, np.nan)
