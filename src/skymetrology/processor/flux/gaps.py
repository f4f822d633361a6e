"""Measure how much of the white shield shows between the tubes.

Most gaps are narrower than a pixel, so their edges cannot be seen. But blur conserves light: a gap
of width w adds w · (shield − tube) to the integral of a profile across it.

The shield is the wall behind the tubes, and an *ambient* frame shows both in daylight alone. The
*pitch* is the distance from one tube to the next.
"""

import numpy as np

from skymetrology.files.readings.flux_frames import Window
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.ortho import ortho_image
from skymetrology.processor.flux.rectify import Panel, window_origin

# A profile reaches this share of the tubes' pitch each way from a gap. That takes in the gap's
# blurred light, and none of the next gap's.
GAP_REACH = 0.4
# The tubes' light is this quantile of a profile, which is low enough to lie outside the gap's blur.
TUBE_QUANTILE = 0.15
# An opening below this share of the pitch is taken for noise.
LEAST_OPENING = 0.005

_PROFILE_SAMPLES = 41
_PROFILES_PER_ROW = 4


def gap_openings(panel: Panel, background: Array, window: Window) -> Array:
    """Return the width (row, gap) of shield that shows in an ambient frame's window, in metres.

    It is NaN where no gap is seen, and in the end rows.
    """
    receiver = panel.receiver
    offsets = np.linspace(-GAP_REACH, GAP_REACH, _PROFILE_SAMPLES) * receiver.pitch
    lines = _PROFILES_PER_ROW * panel.rows
    z = receiver.z(lines).reshape(panel.rows, _PROFILES_PER_ROW, 1, 1)

    def light_at(x: Array) -> Array:
        """Return the light (row, place, offset) at these x, averaged along each row."""
        pixels = panel.pixels(x, z) - window_origin(window)
        samples = ortho_image(background, pixels.reshape(lines, -1, 2))
        return np.asarray(samples.reshape(pixels.shape[:-1]).mean(1))

    beside_panel = np.array([[-1.0], [1.0]]) * (receiver.width / 2 + receiver.pitch)
    with np.errstate(invalid="ignore"):
        # The profiles cross the inner borders, and the shield is read one pitch beside the panel.
        profiles = light_at(panel.borders[:, None, 1:-1, None] + offsets)
        shield = light_at(beside_panel).mean((1, 2))[:, None]
        tube = np.quantile(profiles, TUBE_QUANTILE, axis=2)
        added_light = (profiles - tube[..., None]).sum(2) * (offsets[1] - offsets[0])
        openings = added_light / (shield - tube)
    openings = np.where(np.isfinite(shield) & ~panel.end_rows[:, None], openings, np.nan)

    # A gap changes slowly along the tubes, so each row is averaged with its neighbours.
    padded = np.pad(openings, ((1, 1), (0, 0)), constant_values=np.nan)
    smoothed = finite_mean(np.stack([padded[:-2], openings, padded[2:]]), 0)
    is_seen = np.isfinite(openings) & (smoothed > LEAST_OPENING * receiver.pitch)
    return np.where(is_seen, smoothed, np.nan)
