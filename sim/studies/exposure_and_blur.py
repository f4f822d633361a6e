"""Do the heliostat and trough results hold with a stop more or less exposure, and twice the blur?

The study spoils copies of the reference flights' photos and videos, and of one rehearsed night
flight, and processes each copy. The reference flights are found through
SKYMETROLOGY_REFERENCE_DATA. Exposure and blur are changed in linear light, and the noise that
this smooths or scales away is put back.

What was already clipped to white stays flat in the darker copy, and loses its excess light in the
blurred one. So a blurred copy shows an LED's reflex or a glowing tube dimmer than a camera would.
"""

import argparse
import os
import runpy
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import av
import cv2
import numpy as np
from PIL import Image

import skymetrology
from sim.rehearsal import SURVEYED, varied
from sim.studies.heliostat_scenes import SCENES
from skymetrology.errors import JobError
from skymetrology.files.photos.images import SRGB_TO_LINEAR, blur_width, read_image
from skymetrology.files.results import summary_of

REFERENCE_FLIGHTS = (
    Path(os.environ.get("SKYMETROLOGY_REFERENCE_DATA", Path(__file__).parents[3] / "shared"))
    / "flights"
)
NIGHT = "heliostat-night"
FLIGHTS = (
    "heliostat",
    "heliostat-field",
    NIGHT,
    "trough-shape",
    "trough-video",
    "trough-tracking",
)

# Both are high, so that the second compression adds little to the first.
JPEG_QUALITY = 95
VIDEO_OPTIONS = {"crf": "16", "preset": "ultrafast"}

# Linear light is rounded to this many levels on its way back to sRGB.
LINEAR_LEVELS = 2**16
LINEAR_TO_SRGB = np.interp(np.linspace(0, 1, LINEAR_LEVELS), SRGB_TO_LINEAR, np.arange(256))
LINEAR_TO_SRGB = LINEAR_TO_SRGB.astype(np.float32)
GAMMA = 2.2

# A flight's noise and blur are the medians over its first photos.
SAMPLE_PHOTOS = 7


@dataclass(frozen=True)
class Variation:
    """A change of the camera's settings: a factor on the exposure, and one on the blur's width."""

    gain: float = 1.0
    blur_factor: float = 1.0


AS_TAKEN = "as-taken"
VARIATIONS = {
    AS_TAKEN: Variation(),
    "brighter": Variation(gain=2.0),
    "darker": Variation(gain=0.5),
    "blurred": Variation(blur_factor=2.0),
}


class Spoiler:
    """Applies one variation to the pictures of a flight, whose noise and blur samples give."""

    def __init__(self, variation, samples):
        self.gain = variation.gain
        blur_px = np.nanmedian([blur_width(sample) for sample in samples])
        noise = np.median([noise_of(sample) for sample in samples])
        # Widths of Gaussian blurs add in quadrature.
        self.extra_blur_px = blur_px * np.sqrt(variation.blur_factor**2 - 1)
        # Shot noise is about the same at every grey level, so the copy should keep as much.
        kept_share = 0.0 if self.extra_blur_px else min(self.gain ** (1 / GAMMA), 1.0)
        lost_noise = noise * np.sqrt(1 - kept_share**2)
        self.random = np.random.default_rng(0)
        rows, columns = samples[0].shape[:2]
        self.noise = self.random.normal(0, lost_noise, (2 * rows, columns, 1)).astype(np.float32)

    def __call__(self, image):
        """Return the spoiled copy of an 8-bit sRGB picture."""
        light = cv2.LUT(image, SRGB_TO_LINEAR * np.float32(self.gain))
        if self.extra_blur_px:
            light = cv2.GaussianBlur(light, (0, 0), self.extra_blur_px)
        levels = (np.minimum(light, 1) * (LINEAR_LEVELS - 1)).astype(np.uint16)
        grey = LINEAR_TO_SRGB.take(levels)
        first_row = self.random.integers(len(image))
        grey += self.noise[first_row : first_row + len(image)]
        return np.rint(grey.clip(0, 255)).astype(np.uint8)


def noise_of(image):
    """Return the noise in grey levels, from the differences of pixels that lie three apart."""
    green = image[::8, :, 1].astype(float)
    differences = np.abs(green[:, 3:] - green[:, :-3]).ravel()
    on_flat_ground = differences[differences <= 4 * np.median(differences) + 1]
    return np.sqrt(np.mean(on_flat_ground**2) / 2)


def spoil_photos(paths, variation):
    """Replace each JPEG by its spoiled copy, with the same EXIF and XMP."""
    spoil = Spoiler(variation, [read_image(path) for path in paths[:SAMPLE_PHOTOS]])
    for path in paths:
        with Image.open(path) as photo:
            metadata = {key: photo.info[key] for key in ("exif", "xmp") if key in photo.info}
            try:
                blue_green_red = np.asarray(photo)[..., ::-1].copy()
            except OSError:  # a file that is cut off on purpose
                continue
        spoiled = Image.fromarray(spoil(blue_green_red)[..., ::-1])
        spoiled.save(path, quality=JPEG_QUALITY, subsampling="4:2:2", **metadata)


def spoil_video(path, variation):
    """Replace a video by its spoiled copy, with the same frame times."""
    original = path.rename(path.with_suffix(".original"))
    with av.open(original) as source, av.open(path, "w", format="mp4") as target:
        taken = source.streams.video[0]
        stream = target.add_stream("libx264", taken.average_rate, options=VIDEO_OPTIONS)
        stream.width, stream.height = taken.width, taken.height
        spoil = None
        for frame in source.decode(taken):
            image = frame.to_ndarray(format="bgr24")
            spoil = spoil or Spoiler(variation, [image])
            target.mux(stream.encode(av.VideoFrame.from_ndarray(spoil(image), format="bgr24")))
        target.mux(stream.encode())
    original.unlink()


def flight_as_taken(flight, folder):
    """Return the folder of the unspoiled flight. The night flight is rehearsed into ``folder``."""
    if flight != NIGHT:
        return REFERENCE_FLIGHTS / flight
    rehearsal = folder / NIGHT / AS_TAKEN
    if not rehearsal.exists():
        campaign = varied("heliostat", folder / NIGHT / "plan", SCENES["night"] | SURVEYED)
        skymetrology.simulate(campaign, rehearsal)
    return rehearsal


def spoiled_copy(source, copy, variation):
    """Return the folder ``copy`` of a flight with spoiled pictures. One that exists is kept."""
    if copy.exists():
        return copy
    shutil.copytree(source, copy, copy_function=shutil.copyfile)
    for path in [copy, *copy.rglob("*")]:
        path.chmod(0o755)  # the reference data are read-only
    photos = sorted(copy.rglob("*.JPG"))
    if photos:
        spoil_photos(photos, variation)
    for video in sorted(copy.rglob("*.MP4")):
        spoil_video(video, variation)
    return copy


def reference_figures(flight, result):
    """Return the error in mrad, its ratio to the uncertainty, and the share measured, by score.py.

    The last item tells which of the score's bounds were missed.
    """
    figures_of = runpy.run_path(str(REFERENCE_FLIGHTS / "score.py"))["figures_of"]
    with tempfile.TemporaryDirectory() as folder:
        result.to_netcdf(Path(folder) / "result.nc", engine="h5netcdf")
        figures = figures_of(REFERENCE_FLIGHTS / flight, Path(folder))
    values = {name: value for name, value, _, _ in figures}
    missed = [
        f"{name} {value:.3g}" for name, value, low, high in figures if not low <= value <= high
    ]
    is_trough = flight.startswith("trough")
    error = values["SDX local error, RMS [mrad]" if is_trough else "orientation error, RMS [mrad]"]
    share = values["mirror area measured" if is_trough else "heliostats measured"]
    return error, values["RMS error / RMS stated uncertainty"], share, missed


def rehearsal_figures(rehearsal, result):
    """Return the same figures as `reference_figures` for the rehearsed heliostats."""
    comparison = skymetrology.compare(result, rehearsal / "truth.nc")
    normal = summary_of(comparison)["figures"]["normal"]
    if not normal["count"]:
        return np.nan, np.nan, 0.0, []
    sound_heliostats = result.sizes["heliostat"] - 1  # the example has one that is stuck
    ratio = normal["rms"] / normal["stated_uncertainty"]
    return normal["rms"], ratio, normal["count"] / sound_heliostats, []


def table_row(flight, source, copy):
    """Process one copy of a flight, and return its figures as a row of the table."""
    start = time.process_time()
    try:
        result = skymetrology.process(copy / "campaign.toml", workers=1)
    except JobError as error:
        return f"failed: {error}"
    cpu_seconds = time.process_time() - start
    if flight == NIGHT:
        error, ratio, share, missed = rehearsal_figures(source, result)
    else:
        error, ratio, share, missed = reference_figures(flight, result)
    quality = summary_of(result)["quality"]
    failed_checks = [check["code"] for check in quality["checks"] if not check["passed"]]
    remarks = "; ".join([*failed_checks, *missed])
    figures = f"{error:10.3f} {ratio:14.2f} {share:9.1%} {cpu_seconds:6.1f}"
    return f"{figures} {quality['verdict']:9} {remarks}"


def main():
    """Print one row for each chosen flight and variation."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("flights", nargs="*", default=FLIGHTS, help=", ".join(FLIGHTS))
    parser.add_argument("--variations", nargs="+", default=list(VARIATIONS), choices=VARIATIONS)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the copies for another run")
    options = parser.parse_args()
    print(f"{'flight':16} {'variation':9} error mrad error / stated  measured  CPU s verdict")
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        for flight in options.flights:
            source = flight_as_taken(flight, folder)
            for name in options.variations:
                copy = source
                if name != AS_TAKEN:
                    copy = spoiled_copy(source, folder / flight / name, VARIATIONS[name])
                print(f"{flight:16} {name:9} {table_row(flight, source, copy)}", flush=True)


if __name__ == "__main__":
    main()
