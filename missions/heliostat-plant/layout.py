"""Write heliostats.csv beside this file: a made-up field of 10,000 heliostats in rings round a tower."""

import math
from pathlib import Path

COUNT, INNER_RADIUS, PIVOT_HEIGHT = 10_000, 110.0, 3.6  # metres
SPACING_IN_RING = 13.0


def ring_spacing(radius: float) -> float:
    """It grows outward, where the beams to the tower run flatter over the next ring."""
    return 9.0 + 0.012 * radius


lines, radius, ring = [], INNER_RADIUS, 1
while len(lines) < COUNT:
    places = int(2 * math.pi * radius / SPACING_IN_RING)
    # The last ring stays open to the south, where a heliostat yields least.
    used = min(places, COUNT - len(lines))
    for number in range(used):
        bearing = 2 * math.pi * (number - used // 2 + ring % 2 / 2) / places
        east, north = radius * math.sin(bearing), radius * math.cos(bearing)
        lines.append(f"R{ring:02}-{number + 1:03},{east:.2f},{north:.2f},{PIVOT_HEIGHT}")
    radius, ring = radius + ring_spacing(radius), ring + 1
Path(__file__).with_name("heliostats.csv").write_text(
    "\n".join(["id,east_m,north_m,up_m", *lines]) + "\n"
)
