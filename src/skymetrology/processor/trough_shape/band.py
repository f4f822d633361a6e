"""Steps between dark and bright across an ortho-image: candidates for the edges of the absorber's image.

Whether a step is the band's edge or a cloud's is decided later, when the whole series shows how dark the band is.
"""

import numpy as np

from skymetrology.numeric import Array, compiled

LEAST_RATIO = 1.5  # bright over dark; the darkest blue sky is about three times as bright as the tube
FLOOR = 0.002  # of white; keeps noise in the black from making ratios
STEP = np.dtype([("pixel", "f4", 2), ("rising", "?"), ("dark", "f4"), ("bright", "f4"), ("sigma_px", "f4")])


def find_steps(ortho: Array, pixels: Array) -> Array:
    """`STEP` records from linear luminance (y, x), in cells about one pixel wide, and each cell's place in the
    photo."""
    row, place, rising, dark, bright, sigma = _steps(ortho).T
    rows, columns = row.astype(int), place.astype(int)
    share = (place - columns)[:, None]
    steps = np.zeros(len(row), STEP)
    steps["pixel"] = pixels[rows, columns] * (1 - share) + pixels[rows, columns + 1] * share
    steps["rising"], steps["dark"], steps["bright"], steps["sigma_px"] = rising > 0, dark, bright, sigma
    return steps


@compiled
def _steps(ortho: Array) -> Array:
    """Each step is placed by the area under it, between the levels just before and after it."""
    found, count = np.empty((ortho.size // 4 + 1, 6)), 0
    for row in range(ortho.shape[0]):
        line = ortho[row]
        for k in range(5, len(line) - 5):
            rise = abs(line[k + 1] - line[k - 1])
            if not (rise > abs(line[k] - line[k - 2]) and rise >= abs(line[k + 2] - line[k])):
                continue
            before, after = line[k - 3], line[k + 3]
            dark, contrast = min(before, after), abs(after - before)
            if not (max(before, after) + FLOOR > LEAST_RATIO * (dark + FLOOR) and rise > 0.45 * contrast):
                continue
            area = (line[k - 2] + line[k - 1] + line[k] + line[k + 1] + line[k + 2] - 5 * before) / (after - before)
            unevenness = abs(line[k - 4] - before) + abs(line[k + 4] - after)
            sigma = 0.1 + (2 * unevenness + 0.02 * np.sqrt(dark + contrast)) / contrast
            if 1.3 < area < 3.7 and sigma < 1.5 and count < len(found):
                found[count, 0], found[count, 1], found[count, 2] = row, k + 2.5 - area, after > before
                found[count, 3], found[count, 4], found[count, 5] = dark, dark + contrast, sigma
                count += 1
    return found[:count]
