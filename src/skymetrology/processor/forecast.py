"""What a run is expected to cost, said before the long work begins.

The rates are those of one core of the machine in docs/performance.md. They are good to about a factor of two in time.
"""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from skymetrology.errors import JobError
from skymetrology.processor.measuring import Shot
from skymetrology.processor.stages import current_job
from skymetrology.progress import announce, duration_text, usable_cores

DECODING_S_PER_MEGAPIXEL = 0.008  # of every frame of a video, whether it is used or not
FITTING_S_PER_MEGAPIXEL = 0.02  # of each photo and keyframe
FITTING_S = (
    0.1  # the part of that which does not grow with the picture, with its share of the adjustment
)
KEYFRAME_BYTES = 0.5e6
SPARE = 1.15  # of the expected size must be free


@dataclass(frozen=True)
class Forecast:
    """The cost of a method's own stages and files."""

    cpu_seconds: float
    bytes: float
    map_file_bytes: float = 0.0  # the files for each mirror, if they are written


def announce_forecast(shots: Sequence[Shot], of_mirrors: Forecast) -> None:
    """Say how long the run should take and how much disk it needs. Raise `JobError` if the disk is too small."""
    job = current_job()
    if not shots:
        return
    camera = shots[0].search.fix.view.camera
    megapixels = camera.width * camera.height / 1e6
    keyframes = sum(shot.is_keyframe for shot in shots)
    cpu_seconds = (
        _frames_to_decode(shots) * megapixels * DECODING_S_PER_MEGAPIXEL
        + keyframes * (megapixels * FITTING_S_PER_MEGAPIXEL + FITTING_S)
        + of_mirrors.cpu_seconds
    )
    cores = min(job.workers or usable_cores(), usable_cores())
    text = (
        f"Expect about {duration_text(cpu_seconds / cores)} on {cores}"
        f" {'core' if cores == 1 else 'cores'}"
    )
    if job.scratch:
        map_files = of_mirrors.map_file_bytes if job.writes_map_files else 0.0
        expected = keyframes * KEYFRAME_BYTES + of_mirrors.bytes + map_files
        saved = job.store.size()
        _require_room(
            job.scratch.folder, max(expected - saved, of_mirrors.bytes / 3 + map_files), map_files
        )
        text += f", and {size_text(expected)} of disk"
        text += ". What an earlier run has saved will shorten that" if saved > expected / 4 else ""
    announce(f"{text}.")


def size_text(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def _frames_to_decode(shots: Sequence[Shot]) -> int:
    """Count each video's frames from its first used one to its last."""
    spans: dict[Path, tuple[int, int]] = {}
    for shot in shots:
        if shot.photo.frame is not None:
            first, _ = spans.get(shot.photo.path, (shot.photo.frame, 0))
            spans[shot.photo.path] = first, shot.photo.frame
    return sum(last + 1 - first for first, last in spans.values())


def _require_room(folder: Path, needed: float, map_files: float) -> None:
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    free = shutil.disk_usage(existing).free
    if free >= SPARE * needed:
        return
    remedy = "Free some space, or choose a folder on another disk."
    if map_files and free >= SPARE * (needed - map_files):
        remedy += f" With --no-maps, {size_text(needed - map_files)} would do."
    raise JobError(
        f"{folder.parent}: the run needs about {size_text(needed)}, but {size_text(free)} are free."
        f" {remedy}"
    )
