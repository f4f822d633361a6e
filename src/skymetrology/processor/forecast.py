"""Telling the user what a run will cost in time and disk, before the long work begins.

The rates are those of one core of the machine in docs/validation.md. The time is good to about a
factor of two.

A *keyframe* is a video's frame that is fitted like a photo. The *store* holds the saved outcomes of
the stages, which a later run reuses.
"""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from skymetrology.errors import JobError
from skymetrology.processor.measuring import Shot
from skymetrology.processor.stages import current_job
from skymetrology.progress import announce, duration_text, usable_cores

# The time to decode a video's frame, which is spent whether the frame is used or not.
DECODING_S_PER_MEGAPIXEL = 0.008
# The time to fit a photo or keyframe: one part that grows with its size, and one that does not. The
# second includes its share of the adjustment.
FITTING_S_PER_MEGAPIXEL = 0.02
FITTING_S = 0.1
# The size of one photo's or keyframe's observations in the store.
KEYFRAME_BYTES = 0.5e6
# This many times the expected size must be free, since that size is only an estimate.
SPARE = 1.15


@dataclass(frozen=True)
class Forecast:
    """The cost of a method's later stages and of its files, beyond measuring the pictures."""

    cpu_seconds: float
    bytes: float  # on the disk: what those stages save, and the result
    map_file_bytes: float = 0.0  # of the files for each mirror, which --no-maps leaves out


def announce_forecast(shots: Sequence[Shot], of_method: Forecast) -> None:
    """Say how long the run should take, and how much disk it needs.

    Raise `JobError` if the disk is too small.
    """
    if not shots:
        return
    job = current_job()
    camera = shots[0].search.fix.view.camera
    megapixels = camera.width * camera.height / 1e6
    keyframe_count = sum(shot.is_keyframe for shot in shots)
    decoding_seconds = _frames_to_decode(shots) * megapixels * DECODING_S_PER_MEGAPIXEL
    fitting_seconds = keyframe_count * (megapixels * FITTING_S_PER_MEGAPIXEL + FITTING_S)
    cpu_seconds = decoding_seconds + fitting_seconds + of_method.cpu_seconds
    cores = min(job.workers or usable_cores(), usable_cores())
    noun = "core" if cores == 1 else "cores"
    text = f"Expect about {duration_text(cpu_seconds / cores)} on {cores} {noun}"

    if job.scratch:
        map_bytes = of_method.map_file_bytes if job.writes_map_files else 0.0
        expected_bytes = keyframe_count * KEYFRAME_BYTES + of_method.bytes + map_bytes
        stored_bytes = job.store.size()
        # However much an earlier run has stored, the result's files must still be written. They
        # are taken as a third of the method's bytes.
        least_bytes = of_method.bytes / 3 + map_bytes
        needed_bytes = max(expected_bytes - stored_bytes, least_bytes)
        _require_room(job.scratch.folder, needed_bytes, map_bytes)
        text += f", and {size_text(expected_bytes)} of disk"
        if stored_bytes > expected_bytes / 4:
            text += ". What an earlier run has saved will shorten that"
    announce(f"{text}.")


def size_text(size: float) -> str:
    """Return a number of bytes in GB, or in MB and as at least 1 MB."""
    megabytes = size / 1e6
    return f"{size / 1e9:.1f} GB" if megabytes >= 1000 else f"{max(megabytes, 1):.0f} MB"


def _frames_to_decode(shots: Sequence[Shot]) -> int:
    """Count each video's frames from its first used one to its last."""
    first_frames: dict[Path, int] = {}
    last_frames: dict[Path, int] = {}
    for shot in shots:
        if shot.photo.frame is not None:
            first_frames.setdefault(shot.photo.path, shot.photo.frame)
            last_frames[shot.photo.path] = shot.photo.frame
    return sum(last_frames[path] + 1 - first for path, first in first_frames.items())


def _require_room(folder: Path, needed_bytes: float, map_bytes: float) -> None:
    """Raise `JobError` unless the disk of this folder, which need not exist yet, has the room."""
    absolute = folder.absolute()
    existing = next(path for path in (absolute, *absolute.parents) if path.exists())
    free_bytes = shutil.disk_usage(existing).free
    if free_bytes >= SPARE * needed_bytes:
        return
    remedy = "Free some space, or choose a folder on another disk."
    if map_bytes and free_bytes >= SPARE * (needed_bytes - map_bytes):
        remedy += f" With --no-maps, {size_text(needed_bytes - map_bytes)} would do."
    raise JobError(
        f"{folder.parent}: the run needs about {size_text(needed_bytes)}, but"
        f" {size_text(free_bytes)} are free. {remedy}"
    )
