"""Write heliostats.csv beside this file: 10,000 made-up heliostats in rings round a tower."""

import math
from pathlib import Path

COUNT = 10_000
# These three are in metres.
INNER_RADIUS = 110.0
PIVOT_HEIGHT = 3.6
SPACING_IN_RING = 13.0


def ring_spacing(radius: float) -> float:
    """Return the distance in metres from the ring of this radius to the next one.

    It grows outward, because there the beams to the tower run flatter over the ring in front.
    """
    return 9.0 + 0.012 * radius


def ring_rows(ring: int, radius: float, remaining: int) -> list[str]:
    """Return the table's rows for one ring, with at most ``remaining`` heliostats.

    The ring is filled from the north. If it is not full, it stays open to the south, where a
    heliostat yields least.
    """
    places = int(2 * math.pi * radius / SPACING_IN_RING)
    used = min(places, remaining)
    # Every other ring is turned by half a place, so that it looks through the gaps of the last.
    stagger = 0.5 if ring % 2 else 0.0
    rows = []
    for number in range(used):
        bearing = 2 * math.pi * (number - used // 2 + stagger) / places
        east = radius * math.sin(bearing)
        north = radius * math.cos(bearing)
        rows.append(f"R{ring:02}-{number + 1:03},{east:.2f},{north:.2f},{PIVOT_HEIGHT}")
    return rows


def main() -> None:
    """Add rings from the inside out until the field is complete, and write the table."""
    rows: list[str] = []
    ring = 1
    radius = INNER_RADIUS
    while len(rows) < COUNT:
        rows += ring_rows(ring, radius, remaining=COUNT - len(rows))
        ring += 1
        radius += ring_spacing(radius)
    table = "\n".join(["id,east_m,north_m,up_m", *rows]) + "\n"
    Path(__file__).with_name("heliostats.csv").write_text(table)


if __name__ == "__main__":
    main()
