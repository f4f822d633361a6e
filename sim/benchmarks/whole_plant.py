"""Process a 4K video survey of a trough plant, and print its time, memory, disk and score.

    python -m sim.benchmarks.whole_plant FOLDER [--rows N] [--passes N]

The survey is built by `flights/trough-plant/build.py` of the reference data. 78 rows and 12 passes
are a 50 MW plant, with 20 GB of video. This needs Linux or macOS.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import cv2

from sim.rehearsal import REFERENCE

FLIGHTS = REFERENCE / "flights"
DECODED_FRAMES = 192  # that OpenCV is timed on
DISK_INTERVAL = 3.0  # seconds between two looks at the output folder's size
# Without bytecode, each run would compile the source, as no installed copy does.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@dataclass
class Cost:
    """What one run of the command took."""

    seconds: float
    cpu_seconds: float  # of the command's process, and of the workers that it has waited for
    memory_gb: float  # of the largest of those
    disk_gb: float  # the most that the output folder held


def decoding_seconds(survey):
    """Return the CPU time that OpenCV needs for all frames, judged by a few, and their number."""
    videos = [cv2.VideoCapture(str(path)) for path in sorted(survey.glob("video/*.MP4"))]
    frames = sum(int(video.get(cv2.CAP_PROP_FRAME_COUNT)) for video in videos)
    start = time.process_time()
    decoded = sum(videos[0].read()[0] for _ in range(DECODED_FRAMES))
    return (time.process_time() - start) * frames / decoded, frames


def folder_gb(folder):
    """Return the gigabytes that a folder takes on disk, or 0 if it is not there yet."""
    sizes = subprocess.run(["du", "-sk", folder], capture_output=True, text=True).stdout.split()
    return int(sizes[0]) * 1024 / 1e9 if sizes else 0.0


def run(survey, output, options, kill_after=None):
    """Run `process`, and kill it with its workers after so many seconds, as a power cut would."""
    command = [sys.executable, "-m", "skymetrology", "process", survey, "-o", output]
    command += ["--no-maps", *options]
    start = time.monotonic()
    disk = 0.0
    next_look = 0.0
    child = subprocess.Popen(command, start_new_session=True)
    while True:
        ended, status, usage = os.wait4(child.pid, os.WNOHANG)
        seconds = time.monotonic() - start
        if ended:
            break
        if seconds > next_look:
            disk = max(disk, folder_gb(output))
            next_look = seconds + DISK_INTERVAL
        if kill_after and seconds > kill_after:
            os.killpg(child.pid, signal.SIGKILL)
        time.sleep(0.05)
    if status and not kill_after:
        sys.exit("The command failed.")
    memory = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, memory, max(disk, folder_gb(output)))


@contextmanager
def workers_option(workers, on_cluster):
    """Yield the command's option for this many workers, on a local cluster if that is asked for."""
    if not on_cluster:
        yield [f"--workers={workers}"]
        return
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield [f"--scheduler={cluster.scheduler_address}"]


def main():
    """Build the survey unless it is there, process it, and exit with the status of its score."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder",
        type=Path,
        help="for the survey and its result; a survey that is there is used again",
    )
    parser.add_argument("--rows", type=int, default=78)
    parser.add_argument("--passes", type=int, default=12)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--cluster", action="store_true", help="use a local Dask cluster of that many workers"
    )
    parser.add_argument(
        "--kill-after", type=float, metavar="SECONDS", help="kill the run once, and then resume it"
    )
    options = parser.parse_args()

    survey = options.folder / f"survey-{options.rows}x{options.passes}"
    output = (
        options.folder
        / f"{survey.name}-{'cluster' if options.cluster else 'workers'}-{options.workers}"
    )
    if not (survey / "truth.npz").exists():
        size = [f"--rows={options.rows}", f"--passes={options.passes}"]
        subprocess.run(
            [sys.executable, FLIGHTS / "trough-plant/build.py", survey, *size], check=True
        )
    shutil.rmtree(output, ignore_errors=True)
    decoding, frames = decoding_seconds(survey)

    with workers_option(options.workers, options.cluster) as workers:
        if options.kill_after:
            print(
                f"Killed after {run(survey, output, workers, options.kill_after).seconds:.0f} s",
                flush=True,
            )
        cost = run(survey, output, workers)
    stages = json.loads((output / "stages.json").read_text())["stages"]
    for name, stage in stages.items():
        print(f"{name}: {stage['seconds']:.0f} s, {stage['cpu_seconds']:.0f} s of CPU, ", end="")
        print(f"{stage['reused']} of {stage['tasks']} tasks reused")
    print(f"{frames} frames, which OpenCV would decode in {decoding:.0f} s of CPU")
    print(f"{cost.seconds:.0f} s, {cost.memory_gb:.2f} GB of memory, {cost.disk_gb:.2f} GB of disk")
    if options.cluster:
        total = cost.cpu_seconds + sum(stage["cpu_seconds"] for stage in stages.values())
        print(
            f"The coordinating process took {cost.cpu_seconds:.0f} s of CPU,"
            f" {cost.cpu_seconds / total:.0%} of all"
        )
    else:
        print(
            f"{cost.cpu_seconds:.0f} s of CPU, {cost.cpu_seconds / decoding:.2f} × decoding",
            flush=True,
        )
    sys.exit(subprocess.run([sys.executable, FLIGHTS / "score.py", survey, output]).returncode)


if __name__ == "__main__":
    main()
