"""Write modules.csv beside this file: a made-up 50 MW plant of 156 loops, each with 4 collectors of 12 modules.

The rows run from south to north in four bands. Roads part the bands, and the power block stands in the middle one.
"""

from itertools import product
from pathlib import Path

ROW_SPACING, MODULE_PITCH, DRIVE_GAP, COLLECTOR_GAP = 17.2, 12.3, 0.8, 2.0  # metres
ROWS, BAND_STARTS = 78, (-700.0, -380.0, 80.0, 400.0)  # in each band; and its southern end

lines = ["id,east_m,north_m,up_m,axis_azimuth_deg,elevation_deg"]
for (band, start), row, place in product(enumerate(BAND_STARTS), range(ROWS), range(24)):
    east = (row - (ROWS - 1) / 2) * ROW_SPACING
    north = start + (place + 0.5) * MODULE_PITCH + (place + 6) // 12 * DRIVE_GAP + place // 12 * COLLECTOR_GAP
    loop, collector = (band * ROWS + row) // 2 + 1, 2 * (row % 2) + place // 12 + 1
    lines.append(f"L{loop:03}-{collector}-{place % 12 + 1:02},{east:.2f},{north:.2f},3.3,0,90")
Path(__file__).with_name("modules.csv").write_text("\n".join(lines) + "\n")
