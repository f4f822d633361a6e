"""Time the decoding of a video, and the listing of an hour's frames, on one core.

    python -m sim.benchmarks.video_speed FILE.MP4

The given file is decoded. The hour's subtitles are made up, beside a video of tiny frames.
"""

import argparse
import resource
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import av
import cv2
import numpy as np

from sim.rehearsal import varied
from skymetrology.drone.plan import Shot
from skymetrology.files.photos.listing import read_photos
from skymetrology.files.videos.container import read_frames, read_video
from skymetrology.simulator.camera.mp4 import subtitles
from skymetrology.simulator.navigation import Clip

RATE = 30  # frames a second


def cpu_seconds(work, repeats=3):
    """Return the least CPU time that a function takes in several calls."""

    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def with_opencv(path):
    """Decode every frame of a video with OpenCV's reader."""
    capture = cv2.VideoCapture(str(path), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    while capture.read()[0]:
        pass


def write_hour(folder):
    """Write an hour of video with subtitles, whose position changes every third frame."""
    seconds = np.arange(3600 * RATE) // 3 / 10
    places = np.column_stack([500 * np.sin(seconds / 70), seconds / 10, 60 + np.sin(seconds)])
    start = datetime(2027, 3, 15, 10, tzinfo=UTC)
    looking_down = Shot(places[0], 0.0, -np.pi / 2, "")
    clip = Clip(number=1, start=start, rate=RATE, aim=looking_down, home_up=0.0, positions=places)
    with (folder / "hour.SRT").open("w") as file:
        file.writelines(subtitles(varied("trough-shape", folder), clip))
    with av.open(str(folder / "hour.MP4"), "w") as file:
        stream = file.add_stream(
            "libx264", RATE, {"preset": "ultrafast", "threads": "1"}, width=16, height=16
        )
        frame = av.VideoFrame.from_ndarray(np.zeros((24, 16), np.uint8), "yuv420p")
        for number in range(len(seconds)):
            frame.pts = number
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def main():
    """Print the times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path)
    path = parser.parse_args().video
    cv2.setNumThreads(1)
    count = len(read_video(path).times)
    opencv = cpu_seconds(lambda: with_opencv(path))
    print(f"cv2.VideoCapture: {1e3 * opencv / count:.1f} ms a frame")
    for step in (1, 4):
        seconds = cpu_seconds(
            lambda step=step: sum(1 for _ in read_frames(path, range(0, count, step)))
        )
        print(f"read_frames, one frame in {step}: {seconds / opencv:.2f} × that time")
    with tempfile.TemporaryDirectory() as folder:
        write_hour(Path(folder))
        seconds = cpu_seconds(lambda: read_photos(Path(folder), None, "Europe/Madrid"), repeats=1)
    print(
        f"Listing an hour's frames: {seconds:.1f} s; peak memory"
        f" {resource.getrusage(0).ru_maxrss / 1e3:.0f} MB"
    )


if __name__ == "__main__":
    main()
