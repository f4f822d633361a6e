"""Peak memory of `process` on 500 scan frames of 12 megapixels.

The frames are those of a small rehearsal, enlarged. The table names each scan file many times, and each row is decoded
anew, so the memory is that of 500 different files.
"""

import csv
import itertools
import tempfile
from pathlib import Path

import cv2
import xarray as xr

import skymetrology
from sim.benchmarks.scan_speed import timed_process
from sim.rehearsal import change_campaign, varied
from sim.studies.flux_scenes import TRUE_SCALE, errors

SCANS, SIZE, ENLARGED = 500, (3000, 4000), 5


def build(folder):
    small = {
        "camera.width_px": SIZE[0] // ENLARGED,
        "camera.height_px": SIZE[1] // ENLARGED,
        "flux.candidates": None,
    }
    # A panel as wide as the frame allows, since the memory grows with the part of the frame that it fills.
    wide = {"receiver.width_m": 1.661, "receiver.tubes": 44, "flux.spotlight_width_m": 2.3}
    radiometers = [
        {"name": f"R{n}", "x_m": 0.95, "z_m": z} for n, z in enumerate((0.6, 0.0, -0.6), 1)
    ]
    flight = folder / "flight"
    truth = skymetrology.simulate(
        varied("flux", folder, TRUE_SCALE | small | wide | {"flux.radiometers": radiometers}),
        flight,
    )
    rows = list(csv.DictReader((flight / "frames.csv").read_text().splitlines()))
    for row in rows:
        counts = cv2.imread(str(flight / row["file"]), cv2.IMREAD_ANYDEPTH)
        row["file"] = row["file"].replace(".png", ".tif")
        cv2.imwrite(
            str(flight / row["file"]), cv2.resize(counts, SIZE), (cv2.IMWRITE_TIFF_COMPRESSION, 1)
        )
    scans = [row for row in rows if row["role"] == "scan"]
    with (flight / "frames.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(
            [
                *itertools.islice(itertools.cycle(scans), SCANS),
                *(row for row in rows if row not in scans),
            ]
        )
    change_campaign(
        flight / "campaign.toml", {"camera.width_px": SIZE[0], "camera.height_px": SIZE[1]}
    )
    print(f"{SCANS} scan frames of {SIZE[0]} × {SIZE[1]} px, from {len(scans)} distinct files")
    return flight, truth


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        flight, truth = build(Path(scratch))
        figures = errors(xr.load_dataset(timed_process(flight)), truth)
        print(f"Flux error {figures['rms']:.2%} RMS, on {figures['measured']:.0%} of the cells")
