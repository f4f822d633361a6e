"""Time `process` against the CPU time that OpenCV needs to decode the same photos.

    python -m sim.benchmarks.process_speed CAMPAIGN [--copies N] [--rounds N]

Give a heliostat or trough campaign. Its photos are enlarged, and its plant and flight repeated side
by side, to stand in for a larger camera and a larger plant.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import change_campaign

PLACE = ["latitude_deg", "longitude_deg", "height_m"]
LOG = ["file", "time", *PLACE, "position_uncertainty_m", "yaw_deg", "pitch_deg", "roll_deg"]
APART_M = 100.0  # from one copy of the plant to the next
LEAST_USED = 0.9  # of the photos; with fewer, the time says nothing
# Without bytecode, each run would compile the source, as no installed copy does.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


class Cost(NamedTuple):
    """What one run of the command took."""

    seconds: float
    memory_gb: float  # at the peak of its largest process
    decoding_seconds: float  # that OpenCV needs for the same photos
    photos: int


def repeated(campaign, folder, copies, scale):
    """Return a campaign with copies of the plant and its flight, in photos enlarged by a scale."""
    camera = campaign.camera
    section = "trough" if campaign.trough else "heliostat"
    size = round(camera.width_px * scale), round(camera.height_px * scale)
    usable = [row for row in skymetrology.inspect(campaign.photos.folder) if not row["problems"]]
    log = pd.DataFrame(usable)[LOG]
    names = [Path(name).name for name in log["file"]]
    write_photos([campaign.photos.folder / name for name in names], folder / "photos", copies, size)

    site = campaign.site.build()
    places = site.from_geodetic(log[PLACE].to_numpy())
    layout = pd.read_csv(getattr(campaign, section).layout)
    logs = []
    layouts = []
    for copy in range(copies):
        north = APART_M * copy
        moved_log = log.assign(file=[f"{copy}-{name}" for name in names])
        moved_log[PLACE] = site.to_geodetic(places + np.array([0, north, 0]))
        logs.append(moved_log)
        ids = layout["id"] + f"-{copy}"
        layouts.append(layout.assign(id=ids, north_m=layout["north_m"] + north))
    pd.concat(logs).to_csv(folder / "log.csv", index=False)
    pd.concat(layouts).to_csv(folder / "layout.csv", index=False)

    changes = {"photos": {"folder": "photos", "log": "log.csv"}, f"{section}.layout": "layout.csv"}
    path = shutil.copyfile(campaign.path, folder / "campaign.toml")
    return change_campaign(path, changes | resized_camera(camera, *size))


def write_photos(paths, folder, copies, size):
    """Write each photo at this size, once for each copy of the flight."""
    folder.mkdir(parents=True)
    for path in paths:
        image = cv2.resize(cv2.imread(path), size, interpolation=cv2.INTER_CUBIC)
        _, encoded = cv2.imencode(path.suffix, image, [cv2.IMWRITE_JPEG_QUALITY, 92])
        for copy in range(copies):
            # Bytes after the picture keep the copies from being left out as duplicates.
            (folder / f"{copy}-{path.name}").write_bytes(encoded.tobytes() + bytes(copy))


def resized_camera(camera, width, height):
    """Return the keys of a [camera] whose photos are resized to this many pixels."""
    scale_x = width / camera.width_px
    scale_y = height / camera.height_px
    return {
        "camera.width_px": width,
        "camera.height_px": height,
        "camera.fx_px": camera.fx_px * scale_x,
        "camera.fy_px": camera.fy_px * scale_y,
        "camera.cx_px": (camera.cx_px + 0.5) * scale_x - 0.5,
        "camera.cy_px": (camera.cy_px + 0.5) * scale_y - 0.5,
    }


def run(label, campaign, workers=1):
    """Run `process` on a campaign, and print and return what that took."""
    photos = sorted(campaign.photos.folder.iterdir())
    start = time.process_time()
    for path in photos:
        cv2.imread(path)
    decoding = time.process_time() - start

    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "skymetrology", "process", campaign.path, "-o", output]
        command.append(f"--workers={workers}")
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        errors = child.stderr.read()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(errors.decode())
        used = json.loads((Path(output) / "summary.json").read_text())["photos_used"]
    if used < LEAST_USED * len(photos):
        sys.exit(
            f"{label}: only {used} of {len(photos)} photos were used, so the time means nothing."
        )
    memory = usage.ru_maxrss / 2**20
    print(
        f"{label}: {len(photos)} photos, {seconds:.1f} s, {memory:.2f} GB,"
        f" {seconds / decoding:.1f} × decoding",
        flush=True,
    )
    return Cost(seconds, memory, decoding, len(photos))


def least_costs(rounds, jobs):
    """Return each job's least cost over several rounds, since other programs only ever add time."""
    by_round = [[run(*job) for job in jobs] for _ in range(rounds)]
    return [Cost(*figures) for figures in np.min(by_round, axis=0)]


def main():
    """Print how the time grows with the photos' number and size, and shrinks with two workers."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("--copies", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    given = skymetrology.load_campaign(options.campaign)
    to_20_mp = np.sqrt(20e6 / (given.camera.width_px * given.camera.height_px))
    run("warming up", given, 2)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        copied = repeated(given, folder / "many", options.copies, 1.0)
        jobs = [
            ("as given", given),
            ("1 copy", repeated(given, folder / "few", 1, 1.0)),
            (f"{options.copies} copies", copied),
            ("two workers", copied, 2),
            ("20 MP, 1 ×", repeated(given, folder / "few-large", 1, to_20_mp)),
            ("20 MP, 4 ×", repeated(given, folder / "many-large", 4, to_20_mp)),
        ]
        as_given, few, many, two_workers, few_large, many_large = least_costs(options.rounds, jobs)

    over_decoding = as_given.seconds / as_given.decoding_seconds
    print(f"The flight as given: {as_given.seconds:.1f} s, {over_decoding:.1f} × decoding")
    growth = Cost(*np.divide(many, few))
    print(
        f"{growth.photos:.1f} × the photos: {growth.seconds:.1f} × the time,"
        f" {growth.memory_gb:.2f} × the memory"
    )
    print(f"Two workers: {many.seconds / two_workers.seconds:.2f} × as fast")
    added = Cost(*np.subtract(many_large, few_large))
    print(
        f"Each further 20 MP photo: {added.seconds / added.photos:.2f} s,"
        f" {added.seconds / added.decoding_seconds:.1f} × decoding"
    )


if __name__ == "__main__":
    main()
