"""Calibrating a camera in the laboratory: distortion, flat field and sharpness."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import tifffile

from skymetrology.checks import Check
from skymetrology.errors import JobError, UnusablePhotoError, listing
from skymetrology.files.ownership import claimed_file
from skymetrology.files.photos.images import SRGB_TO_LINEAR, luminance, read_image
from skymetrology.files.photos.linear import Levels, read_linear, smooth_flat
from skymetrology.files.photos.listing import find_photos
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera
from skymetrology.progress import in_parallel

LEAST_BOARDS = 3
CORNER_REACH = 0.2  # of the picture's size; a board's corner must come this near to each corner of the picture
POOR_FIT_PX = 1.0
POOR_FOCAL_SHARE = 0.005


@dataclass(frozen=True)
class Calibration:
    camera: Camera
    error_px: float
    focal_sigma_px: float
    errors_px: dict[str, float]  # by photo
    checks: list[Check]

    def toml(self) -> str:
        camera = self.camera
        lines = [f"# RMS error {self.error_px:.3f} px; focal length ± {self.focal_sigma_px:.1f} px"]
        lines += [f"#   {name!r}: {error:.3f} px" for name, error in self.errors_px.items()]
        lines += ["[camera]", f"width_px = {camera.width}", f"height_px = {camera.height}"]
        lines += [f"{name}_px = {getattr(camera, name):.2f}" for name in ("fx", "fy", "cx", "cy")]
        return "\n".join([*lines, f"distortion = {np.round(camera.distortion, 6).tolist()}  # k1, k2, p1, p2, k3"])


def from_checkerboards(folder: Path, board: tuple[int, int], with_k3: bool) -> Calibration:
    """``board`` counts inner corners. k3 is left at 0 unless asked for: without the picture's corners it runs wild."""
    paths = find_photos(folder)
    boards = in_parallel(lambda path: _corners(path, board), list(paths.values()), "Finding boards")
    outcomes = dict(zip(paths, boards, strict=True))
    found = {name: outcome for name, outcome in outcomes.items() if not isinstance(outcome, str)}
    if len(found) < LEAST_BOARDS:
        raise JobError(
            f"{folder}: a board of {board[0]} × {board[1]} inner corners shows in {len(found)} photos; {LEAST_BOARDS} "
            "are needed. Count the corners where four squares meet, and keep the whole board in the picture."
        )
    if len(sizes := {size for size, _ in found.values()}) > 1:
        raise JobError(
            f"{folder}: the photos have different sizes ({listing(sizes)}). Keep those of one camera setting."
        )
    (size,), pixels = sizes, [corners for _, corners in found.values()]
    points = np.pad(np.indices(board, np.float32).T.reshape(-1, 2), ((0, 0), (0, 1)))
    error, matrix, distortion, _, _, sigmas, _, errors = cv2.calibrateCameraExtended(
        [points] * len(pixels), pixels, size, np.eye(3), np.zeros(5), flags=0 if with_k3 else cv2.CALIB_FIX_K3
    )
    k1, k2, p1, p2, k3 = np.ravel(distortion)[:5].tolist()
    camera = Camera(*size, matrix[0, 0], matrix[1, 1], matrix[0, 2], matrix[1, 2], (k1, k2, p1, p2, k3))
    by_photo, focal_sigma = dict(zip(found, np.ravel(errors).tolist(), strict=True)), float(np.ravel(sigmas)[0])

    checks = [
        Check("board-found", "note", f"{name} was left out: {outcome}.", (name,))
        for name, outcome in outcomes.items()
        if isinstance(outcome, str)
    ]
    checks += _calibration_checks(np.concatenate(pixels).reshape(-1, 2) / size, by_photo, focal_sigma / camera.fx)
    return Calibration(camera, float(error), focal_sigma, by_photo, checks)


def _calibration_checks(places: Array, errors_px: dict[str, float], focal_share: float) -> Iterator[Check]:
    """Judge the corners' ``places`` as shares of the picture, the photos' errors, and the focal length's sigma."""
    corners = {"top left": (0, 0), "top right": (1, 0), "bottom left": (0, 1), "bottom right": (1, 1)}
    if bare := [name for name, place in corners.items() if np.abs(places - place).max(1).min() > CORNER_REACH]:
        message = f"No board reaches these corners of the picture: {listing(bare)}. The distortion there is a guess."
        yield Check("board-coverage", "note", message, tuple(bare))
    limit = max(POOR_FIT_PX, 3 * float(np.median(list(errors_px.values()))))
    if poor := tuple(name for name, error in errors_px.items() if error > limit):
        message = f"These photos fit badly: {listing(poor)}. Take them again, sharp and with a flat board."
        yield Check("board-fit", "doubt", message, poor, max(errors_px.values()), limit, "px")
    if focal_share > POOR_FOCAL_SHARE:
        message = "The focal length is poorly determined. Add photos with the board tilted by 30° or more."
        yield Check("board-focal-length", "doubt", message, (), 100 * focal_share, 100 * POOR_FOCAL_SHARE, "%")


def _corners(path: Path, board: tuple[int, int]) -> tuple[tuple[int, int], Array] | str:
    try:
        grey = cv2.cvtColor(read_image(path), cv2.COLOR_BGR2GRAY)
    except UnusablePhotoError as error:
        return str(error)
    factor = max(1, round(grey.shape[1] / 1600))
    small = cv2.resize(grey, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    found, corners = cv2.findChessboardCorners(small, board)
    if not found:
        return "the whole board was not found in it"
    corners = ((corners.reshape(-1, 1, 2) + 0.5) * factor - 0.5).astype(np.float32)
    square = np.linalg.norm(np.diff(corners.reshape(board[1], board[0], 2), axis=1), axis=2).min()
    window = int(np.clip(square / 3, 2, 15))
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 40, 1e-3)
    return (grey.shape[1], grey.shape[0]), cv2.cornerSubPix(grey, corners, (window, window), (-1, -1), stop)


def write_flat_field(folder: Path, target: Path) -> float:
    """Write the smoothed mean of photos of an even surface as a linear float TIFF, with 1 as its brightest.

    Returns its darkest value.
    """
    photos = list(find_photos(folder, prefer_raw=True).values())
    with claimed_file(target, "calibrate-camera", photos) as output:
        flat = _flat_field(photos)
        with output.file(target.name) as path:
            tifffile.imwrite(path, flat, compression="zlib")
    return float(flat.min())


def _flat_field(photos: list[Path]) -> Array:
    total = None
    for path in photos:
        try:
            image = read_linear(path, Levels(response=SRGB_TO_LINEAR)).planes[..., 0]
        except UnusablePhotoError as error:
            raise JobError(f"{path}: {error}. Remove it from the folder.") from None
        if np.isnan(image).mean() > 0.01 or np.nanmean(image) < 0.03:
            raise JobError(f"{path} is saturated or too dark for a flat field. Expose for about half of white.")
        if total is not None and image.shape != total.shape:
            raise JobError(f"{path} has another size than the photos before it. Keep those of one camera setting.")
        total = np.nan_to_num(image / np.nanmean(image), nan=1.0) + (0 if total is None else total)
    assert total is not None
    return smooth_flat(total)


def mtf50(path: Path) -> float:
    """The frequency, in cycles per pixel, at which contrast has halved; from a crop of one slightly slanted edge."""
    try:
        image = luminance(read_image(path)).astype(float)
    except UnusablePhotoError as error:
        raise JobError(f"{path}: {error}.") from None
    if np.abs(np.diff(image.mean(1))).sum() > np.abs(np.diff(image.mean(0))).sum():
        image = image.T
    rows, reach, bins = np.arange(len(image)), 16, 4
    gradient = np.abs(np.diff(cv2.GaussianBlur(image, (0, 0), 1.0), axis=1))
    gradient = np.maximum(gradient - 0.3 * gradient.max(1, keepdims=True), 0) + 1e-12
    places = gradient @ (np.arange(gradient.shape[1]) + 0.5) / gradient.sum(1)
    slope, start = np.polyfit(rows, places, 1)
    straight = np.std(places - slope * rows - start) < 1
    inside = reach < places.min() and places.max() < image.shape[1] - reach
    if not (straight and inside and np.radians(2) < abs(np.arctan(slope)) < np.radians(20)):
        raise JobError(
            f"{path}: no single straight edge slanted by 2° to 20°. Crop the photo to one, with {reach} px each side."
        )
    distance = (np.arange(image.shape[1]) - (slope * rows + start)[:, None]) / np.hypot(1, slope)
    near = np.abs(distance) < reach
    index = ((distance[near] + reach) * bins).astype(int)
    counts = np.bincount(index)
    filled = np.flatnonzero(counts)
    edge = np.interp(np.arange(len(counts)), filled, np.bincount(index, image[near])[filled] / counts[filled])
    spread = np.diff(edge) * np.hamming(len(edge) - 1)
    frequencies = np.fft.rfftfreq(2048, 1 / bins)
    # Binning and differencing each blur by one bin, which is not the camera's doing.
    contrast = np.abs(np.fft.rfft(spread, 2048)) / abs(spread.sum()) / np.sinc(frequencies / bins) ** 2
    first = max(int(np.argmax(contrast < 0.5)), 1)
    return float(np.interp(0.5, contrast[[first, first - 1]], frequencies[[first, first - 1]]))
