"""Measure the peak memory of `process` on 500 flux scan frames of 12 megapixels.

    python -m sim.benchmarks.flux_memory

The frames are those of a small rehearsal, enlarged. The table names each scan file many times, and
each row is decoded anew, so the memory is that of 500 different files.
"""

import itertools
import tempfile
from pathlib import Path

import cv2
import xarray as xr

import skymetrology
from sim.benchmarks.scan_speed import timed_process
from sim.rehearsal import change_campaign, varied
from sim.studies.flux_honesty import table_rows, write_rows
from sim.studies.flux_scenes import TRUE_SCALE, errors

SCANS = 500
SIZE = (3000, 4000)  # width and height in pixels
ENLARGED = 5  # times the size that is rendered


def build(folder):
    """Write the large campaign within the folder, and return its folder and its truth."""
    small = {
        "camera.width_px": SIZE[0] // ENLARGED,
        "camera.height_px": SIZE[1] // ENLARGED,
        "flux.candidates": None,
    }
    # A panel as wide as the frame allows, since the memory grows with the part of the frame that it
    # fills.
    wide = {"receiver.width_m": 1.661, "receiver.tubes": 44, "flux.spotlight_width_m": 2.3}
    radiometers = [
        {"name": f"R{n}", "x_m": 0.95, "z_m": z} for n, z in enumerate((0.6, 0.0, -0.6), 1)
    ]
    flight = folder / "flight"
    truth = skymetrology.simulate(
        varied("flux", folder, TRUE_SCALE | small | wide | {"flux.radiometers": radiometers}),
        flight,
    )
    rows = table_rows(flight / "frames.csv")
    uncompressed = (cv2.IMWRITE_TIFF_COMPRESSION, 1)
    for row in rows:
        counts = cv2.imread(str(flight / row["file"]), cv2.IMREAD_ANYDEPTH)
        row["file"] = row["file"].replace(".png", ".tif")
        cv2.imwrite(str(flight / row["file"]), cv2.resize(counts, SIZE), uncompressed)
    scans = [row for row in rows if row["role"] == "scan"]
    others = [row for row in rows if row["role"] != "scan"]
    repeated_scans = itertools.islice(itertools.cycle(scans), SCANS)
    write_rows(flight / "frames.csv", [*repeated_scans, *others])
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
