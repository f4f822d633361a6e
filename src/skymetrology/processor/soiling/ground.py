"""Record the brightness of the sunlit ground in a photo. It is a light meter that no dust dims."""

from collections.abc import Sequence

import cv2
import numpy as np

from skymetrology.numeric import Array
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field

# A photo is divided into this many rows and columns of tiles, with `TILE_SAMPLES`² samples in each.
GROUND_TILES = (6, 8)
TILE_SAMPLES = 16
# The sunlit ground is this quantile of the brightness, since the median may lie in a shadow.
SUNLIT_QUANTILE = 0.75
# Ground under this share of the sunlit brightness is shaded. A clear sky alone gives under a third.
SHADOW_SHARE = 0.45
# A tile counts if this share of its samples shows sunlit ground.
LEAST_GROUND = 0.5
# A tile must lie below the horizon by the angle of this sine, or it may show haze or sky.
LEAST_DIP = np.sin(np.radians(10.0))


def ground_brightness(red: Array, view: View, fields: Sequence[Field]) -> Array:
    """Return the ground's median in each tile of a photo, or NaN where a tile shows little of it.

    ``red`` is the photo's red plane (y, x), and ``fields`` hold the mirrors to leave out.
    """
    rows, columns = GROUND_TILES
    size = (columns * TILE_SAMPLES, rows * TILE_SAMPLES)
    samples = cv2.resize(red, size, interpolation=cv2.INTER_NEAREST)
    samples[_shows_mirror(view, fields, size)] = np.nan
    if np.isfinite(samples).any():
        sunlit = np.nanquantile(samples, SUNLIT_QUANTILE)
        samples[samples < SHADOW_SHARE * sunlit] = np.nan

    by_tile = samples.reshape(rows, TILE_SAMPLES, columns, TILE_SAMPLES).swapaxes(1, 2)
    tiles = by_tile.reshape(rows * columns, -1)
    _, rays = view.rays(tile_centres() * (view.camera.width, view.camera.height))
    shows_ground = (np.isfinite(tiles).mean(1) > LEAST_GROUND) & (rays[:, 2] < -LEAST_DIP)
    brightness = np.full(len(tiles), np.nan, np.float32)
    if shows_ground.any():
        brightness[shows_ground] = np.nanmedian(tiles[shows_ground], axis=1)
    return np.where(brightness > 0, brightness, np.nan)


def _shows_mirror(view: View, fields: Sequence[Field], size: tuple[int, int]) -> Array:
    """Return where a photo shows a mirror, once it is shrunk to ``size`` (width, height)."""
    width, height = size
    pixels_per_sample = np.array([view.camera.width, view.camera.height]) / size
    mask = np.zeros((height, width), np.uint8)
    for field in fields:
        corners_in_site = field.to_site(np.arange(len(field))[:, None], field.mirror.corners)
        for corners in view.project(corners_in_site):
            outline = corners[np.isfinite(corners).all(1)] / pixels_per_sample
            outline = outline.clip(-1e4, 1e4)  # so that it fits into integers
            if len(outline):
                cv2.fillConvexPoly(mask, cv2.convexHull(outline.astype(np.int32)), (1,))
    return mask > 0


def tile_centres() -> Array:
    """Return x and y (tile, 2) of the tiles, as shares of the photo's width and height."""
    rows, columns = GROUND_TILES
    x, y = np.meshgrid((np.arange(columns) + 0.5) / columns, (np.arange(rows) + 0.5) / rows)
    return np.column_stack([x.ravel(), y.ravel()])
