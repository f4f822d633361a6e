"""How fast `process` is, against the CPU time that OpenCV needs to decode the same photos.

Give a heliostat or trough campaign. Its photos are enlarged, and its plant and flight repeated side by side, to
stand in for a larger camera and a larger plant.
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

import cv2
import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import change_campaign

PLACE = ["latitude_deg", "longitude_deg", "height_m"]
LOG = ["file", "time", *PLACE, "position_uncertainty_m", "yaw_deg", "pitch_deg", "roll_deg"]
APART_M = 100.0
os.environ.pop(
    "PYTHONDONTWRITEBYTECODE", None
)  # or each run would compile the source, as no installed copy does


def repeated(campaign, folder, copies, scale):
    """The file of a campaign with ``copies`` of the plant and its flight, in photos ``scale`` times as wide."""
    camera, site, section = (
        campaign.camera,
        campaign.site.build(),
        "trough" if campaign.trough else "heliostat",
    )
    size = round(camera.width_px * scale), round(camera.height_px * scale)
    log = pd.DataFrame(
        [one for one in skymetrology.inspect(campaign.photos.folder) if not one["problems"]]
    )[LOG]
    layout, logs, layouts = pd.read_csv(getattr(campaign, section).layout), [], []
    names = [Path(name).name for name in log["file"]]
    (folder / "photos").mkdir(parents=True)
    for name in names:
        image = cv2.resize(
            cv2.imread(campaign.photos.folder / name), size, interpolation=cv2.INTER_CUBIC
        )
        cv2.imwrite(folder / name, image, [cv2.IMWRITE_JPEG_QUALITY, 92])
    for copy in range(copies):
        moved = log.assign(file=[f"{copy}-{name}" for name in names])
        moved[PLACE] = site.to_geodetic(
            site.from_geodetic(log[PLACE].to_numpy()) + np.array([0, APART_M * copy, 0])
        )
        logs.append(moved)
        layouts.append(
            layout.assign(id=layout["id"] + f"-{copy}", north_m=layout["north_m"] + APART_M * copy)
        )
        for name in names:
            unique = (folder / name).read_bytes() + bytes(
                copy
            )  # or it would be left out as a duplicate
            (folder / "photos" / f"{copy}-{name}").write_bytes(unique)
    pd.concat(logs).to_csv(folder / "log.csv", index=False)
    pd.concat(layouts).to_csv(folder / "layout.csv", index=False)
    changes = {"photos": {"folder": "photos", "log": "log.csv"}, f"{section}.layout": "layout.csv"}
    changes |= {"camera.width_px": size[0], "camera.height_px": size[1]}
    for axis, factor in zip(
        "xy", np.divide(size, (camera.width_px, camera.height_px)).tolist(), strict=True
    ):
        changes[f"camera.f{axis}_px"] = getattr(camera, f"f{axis}_px") * factor
        changes[f"camera.c{axis}_px"] = (getattr(camera, f"c{axis}_px") + 0.5) * factor - 0.5
    return change_campaign(shutil.copyfile(campaign.path, folder / "campaign.toml"), changes)


def run(label, campaign, workers=1):
    """Prints and returns the whole command's seconds, the peak GB of its largest process, and the seconds of
    decoding."""
    photos, start = sorted(campaign.photos.folder.iterdir()), time.process_time()
    for path in photos:
        cv2.imread(path)
    decoding = time.process_time() - start
    with tempfile.TemporaryDirectory() as output:
        command = [
            sys.executable,
            "-m",
            "skymetrology",
            "process",
            campaign.path,
            "-o",
            output,
            f"--workers={workers}",
        ]
        start, child = (
            time.perf_counter(),
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE),
        )
        errors, (_, status, usage) = child.stderr.read(), os.wait4(child.pid, 0)
        seconds, memory = time.perf_counter() - start, usage.ru_maxrss / 2**20
        if status:
            sys.exit(errors.decode())
        if (
            used := json.loads((Path(output) / "summary.json").read_text())["photos_used"]
        ) < 0.9 * len(photos):
            sys.exit(
                f"{label}: only {used} of {len(photos)} photos were used, so the time means"
                " nothing."
            )
    print(
        f"{label}: {len(photos)} photos, {seconds:.1f} s, {memory:.2f} GB, {seconds / decoding:.1f}"
        " × decoding",
        flush=True,
    )
    return np.array([seconds, memory, decoding, len(photos)])


def fastest(rounds, jobs):
    """For each job, the least of each figure over rounds of all jobs: other users of a machine only ever add time."""
    return np.min([[run(*job) for job in jobs] for _ in range(rounds)], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("--copies", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    given = skymetrology.load_campaign(options.campaign)
    run("warming up", given, 2)
    with tempfile.TemporaryDirectory() as scratch:
        few, many = (
            repeated(given, Path(scratch) / f"given-{n}", n, 1.0) for n in (1, options.copies)
        )
        enlarged = np.sqrt(20e6 / (given.camera.width_px * given.camera.height_px))
        jobs = [
            ("as given", given),
            ("1 copy", few),
            (f"{options.copies} copies", many),
            ("two workers", many, 2),
        ]
        jobs += [
            (f"20 MP, {n} ×", repeated(given, Path(scratch) / str(n), n, enlarged)) for n in (1, 4)
        ]
        whole, small, one, two, first, second = fastest(options.rounds, jobs)
    print(f"The flight as given: {whole[0]:.1f} s, {whole[0] / whole[2]:.1f} × decoding")
    seconds, memory, _, photos = one / small
    print(f"{photos:.1f} × the photos: {seconds:.1f} × the time, {memory:.2f} × the memory")
    print(f"Two workers: {one[0] / two[0]:.2f} × as fast")
    seconds, _, decoding, count = second - first
    print(f"Each further 20 MP photo: {seconds / count:.2f} s, {seconds / decoding:.1f} × decoding")
