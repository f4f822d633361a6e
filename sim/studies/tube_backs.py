"""Trace the share of the light that reaches the tube backs through the published panel's gaps.

    python -m sim.studies.tube_backs

Nothing here is fitted. The rows try what might explain the published shares of oblique light. The
shield's distance is that of the example campaign.
"""

import numpy as np

from skymetrology.optics.tube_backs import tube_back_share

# From Schmidt's thesis: each gap that is not 1 mm wide, by its number, in five sections from the
# top.
WIDE_GAPS_MM = {
    1: (1, 1, 2, 2.92, 3.37),
    2: (1, 1.12, 3.37, 2.81, 1),
    8: (1, 4.49, 4.94, 5.16, 3.37),
    9: (3.59, 1, 1, 1, 1),
    11: (4.94, 1, 1, 1, 1),
    13: (1, 1, 1, 1.8, 3.37),
    14: (6.28, 4.94, 3.37, 3.37, 2.02),
    15: (1, 1, 2.92, 2.92, 2.69),
}
PUBLISHED = {0: "3.4–3.8", 10: "3.4–3.8", 30: "2.0", 44: "1.4", 62: "0.45"}  # per cent, by azimuth
TUBES, RADIUS, SHIELD_DISTANCE = 16, 0.0184, 0.06
DEPTH_SCATTER = 0.0034  # as published; the published trace itself had none
GROUP_SPAN_DEG = np.linspace(-15, 15, 7)  # of one group's heliostats about its middle
ELEVATION_DEG = 25.0


def published_sections(depth_scatter, draws=8):
    """Return the tubes' centres (section, tube, xy), with several draws of their depths."""
    gaps = np.ones((5, TUBES - 1))
    for number, widths in WIDE_GAPS_MM.items():
        gaps[:, number - 1] = widths
    pitches = np.pad(gaps / 1e3 + 2 * RADIUS, ((0, 0), (1, 0)))
    x = np.tile(np.cumsum(pitches, axis=1), (draws, 1))
    return np.stack([x, np.random.default_rng(0).normal(0, depth_scatter, x.shape)], -1)


def traced(centres, azimuth_deg):
    """Return the share of the light from this azimuth that the tube backs absorb."""
    return tube_back_share(centres, RADIUS, SHIELD_DISTANCE, np.radians(azimuth_deg), rays=1000)


def azimuth_within(angle_deg):
    """Return the azimuth of light from below that makes this whole angle with the normal."""
    cosine = np.cos(np.radians(angle_deg)) / np.cos(np.radians(ELEVATION_DEG))
    return np.degrees(np.arccos(min(cosine, 1)))


if __name__ == "__main__":
    level = published_sections(0.0, draws=4)
    staggered = published_sections(DEPTH_SCATTER)
    trials = {
        "the published gaps": lambda angle: traced(level, angle),
        "and 3.4 mm in depth": lambda angle: traced(staggered, angle),
        "groups that span ±15°": lambda angle: np.mean(
            [traced(level, angle + off) for off in GROUP_SPAN_DEG]
        ),
        "angles that hold 25° of elevation": lambda angle: traced(level, azimuth_within(angle)),
    }
    print(f"{'per cent at':35}", *(f"{angle:7}°" for angle in PUBLISHED))
    print(f"{'published':35}", *(f"{share:>8}" for share in PUBLISHED.values()))
    for name, share_at in trials.items():
        print(f"{name:35}", *(f"{100 * share_at(angle):8.2f}" for angle in PUBLISHED))
