"""Calibrating a camera in the laboratory: distortion, flat field and sharpness."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
import tifffile
from scipy.optimize import minimize_scalar

from skymetrology.checks import Check
from skymetrology.errors import JobError, UnusablePhotoError, commonest, counted, listing
from skymetrology.files.ownership import claimed_file
from skymetrology.files.photos.images import SRGB_TO_LINEAR, luminance, read_image
from skymetrology.files.photos.linear import Levels, read_linear, smooth_flat
from skymetrology.files.photos.listing import find_photos
from skymetrology.numeric import Array
from skymetrology.plant.camera import Camera
from skymetrology.processor.checkerboards import BoardView, find_boards

LEAST_BOARDS = 3
CORNER_REACH = (
    0.2  # of the picture's size; a board's corner must come this near to each corner of the picture
)
POOR_FIT_PX = 1.0
POOR_FOCAL_SHARE = 0.005
ODD_FIT = 3.0  # times the median error of the views, from which one does not belong with the others
LEAST_ODD_PX = 0.3  # a view that fits better than this does no harm, however well the others fit
MOST_ODD_SHARE = 0.25  # of the views; if more fit badly, the fault is not theirs
LEAST_STRETCH = 0.002  # of a print; a smaller one is within the errors of a calibration
MOST_STRETCH = 0.15  # "fit to page" between paper formats stretches by less
ALIKE_FITS = 1.02  # ratio of two fits' errors that does not tell which is right
UNEQUAL_FOCAL_LENGTHS = 0.005  # pixels are square, so a larger difference is a fault


@dataclass(frozen=True)
class Calibration:
    camera: Camera
    error_px: float
    focal_sigma_px: float
    errors_px: dict[str, float]  # by photo or frame
    checks: list[Check]

    def toml(self) -> str:
        camera = self.camera
        lines = [f"# RMS error {self.error_px:.3f} px; focal length ± {self.focal_sigma_px:.1f} px"]
        lines += [f"#   {name!r}: {error:.3f} px" for name, error in self.errors_px.items()]
        lines += ["[camera]", f"width_px = {camera.width}", f"height_px = {camera.height}"]
        lines += [f"{name}_px = {getattr(camera, name):.2f}" for name in ("fx", "fy", "cx", "cy")]
        return "\n".join(
            [
                *lines,
                f"distortion = {np.round(camera.distortion, 6).tolist()}  # k1, k2, p1, p2, k3",
            ]
        )


def from_checkerboards(folder: Path, board: tuple[int, int], with_k3: bool) -> Calibration:
    """Calibrate from a folder of photos or videos of a checkerboard, or from one video.

    ``board`` counts inner corners. k3 is left at 0 unless asked for, since it runs wild unless the
    boards reach the picture's corners.
    """
    views, left_out = find_boards(folder, board)
    if len(views) < LEAST_BOARDS:
        raise JobError(
            f"{folder}: a board of {board[0]} × {board[1]} inner corners shows in"
            f" {counted(len(views), 'view')}; {LEAST_BOARDS} different ones of one picture size are"
            " needed. Count the corners where four squares meet, and keep the whole board in the"
            f" picture.{commonest(left_out, 'file')}"
        )
    most_odd = min(int(MOST_ODD_SHARE * len(views)), len(views) - LEAST_BOARDS)
    calibration = _with_best_print(views, board, with_k3)
    for _ in range(most_odd):  # one at a time, since an odd view bends the fit of the others
        errors = calibration.errors_px
        worst = max(errors, key=errors.__getitem__)
        usual = float(np.median(list(errors.values())))
        if errors[worst] < max(ODD_FIT * usual, LEAST_ODD_PX):
            break
        left_out[worst] = (
            f"it fits to {errors[worst]:.2f} px and the others to {usual:.2f}, as if it were"
            " blurred, or had another zoom or focus"
        )
        views = [view for view in views if view.name != worst]
        calibration = _with_best_print(views, board, with_k3)
    notes = [
        Check("board-found", "note", f"{name} was left out: {why}.", (name,))
        for name, why in left_out.items()
    ]
    return replace(
        calibration, checks=[*notes, *calibration.checks, *_calibration_checks(calibration, views)]
    )


def _with_best_print(
    views: Sequence[BoardView], board: tuple[int, int], with_k3: bool
) -> Calibration:
    """Fit the camera to a board of true squares, or to one that the printer has stretched.

    A stretched print makes fx and fy differ. Pixels are square, so the stretch is found with the
    two held equal, and believed unless that fits worse.
    """
    flags = 0 if with_k3 else cv2.CALIB_FIX_K3
    true_squares = _fitted(views, board, stretch=1.0, flags=flags)

    def stretched(stretch: float) -> Calibration:
        return _fitted(views, board, stretch, flags | cv2.CALIB_FIX_ASPECT_RATIO)

    search = minimize_scalar(
        lambda stretch: stretched(stretch).error_px ** 2,
        bounds=(1 - MOST_STRETCH, 1 + MOST_STRETCH),
        options={"xatol": LEAST_STRETCH / 20},
    )
    excess = float(search.x) - 1
    square_pixels = stretched(1 + excess)
    if abs(excess) < LEAST_STRETCH or square_pixels.error_px > ALIKE_FITS * true_squares.error_px:
        return true_squares
    message = (
        f"The print is stretched: its squares are {abs(excess):.1%}"
        f" {'longer' if excess > 0 else 'shorter'} along the side with {board[0]} corners than"
        " along the other. That is allowed for, with fx_px and fy_px held equal. Measure the"
        " board, and print it at 100 % next time."
    )
    check = Check(
        "board-stretched", "note", message, value=100 * excess, limit=100 * LEAST_STRETCH, unit="%"
    )
    return replace(square_pixels, checks=[check])


def _fitted(
    views: Sequence[BoardView], board: tuple[int, int], stretch: float, flags: int
) -> Calibration:
    """Fit the camera with OpenCV's ``flags``, to squares ``stretch`` times as wide as they are high."""
    rows, columns = np.indices(board[::-1]).reshape(2, -1)
    points = np.column_stack([stretch * columns, rows, np.zeros(len(rows))]).astype(np.float32)
    size = views[0].size
    error, matrix, distortion, _, _, sigmas, _, errors = cv2.calibrateCameraExtended(
        [points] * len(views),
        [view.corners for view in views],
        size,
        np.eye(3),
        np.zeros(5),
        flags=flags,
    )
    k1, k2, p1, p2, k3 = np.ravel(distortion)[:5].tolist()
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    return Calibration(
        camera=Camera(*size, fx, fy, cx, cy, (k1, k2, p1, p2, k3)),
        error_px=float(error),
        focal_sigma_px=float(np.ravel(sigmas)[:2].max()),
        errors_px=dict(zip([view.name for view in views], np.ravel(errors).tolist(), strict=True)),
        checks=[],
    )


def _calibration_checks(calibration: Calibration, views: Sequence[BoardView]) -> Iterator[Check]:
    """Judge how the boards cover the picture, how well they fit, and what they tell of the lens."""
    camera, errors_px = calibration.camera, calibration.errors_px
    places = np.concatenate([view.corners for view in views]) / (camera.width, camera.height)
    corners = {
        "top left": (0, 0),
        "top right": (1, 0),
        "bottom left": (0, 1),
        "bottom right": (1, 1),
    }
    if bare := [
        name
        for name, place in corners.items()
        if np.abs(places - place).max(1).min() > CORNER_REACH
    ]:
        message = (
            f"No board reaches these corners of the picture: {listing(bare)}. The distortion there"
            " is a guess."
        )
        yield Check("board-coverage", "note", message, tuple(bare))
    if poor := tuple(name for name, error in errors_px.items() if error > POOR_FIT_PX):
        message = (
            f"These views fit badly: {listing(poor)}. Take them again, sharp, at rest and with a"
            " flat board."
        )
        yield Check(
            "board-fit",
            "doubt",
            message,
            poor,
            value=max(errors_px.values()),
            limit=POOR_FIT_PX,
            unit="px",
        )
    focal_share = calibration.focal_sigma_px / camera.fx
    if focal_share > POOR_FOCAL_SHARE:
        message = (
            "The focal length is poorly determined. Add views with the board tilted by 30° or more."
        )
        yield Check(
            "board-focal-length",
            "doubt",
            message,
            value=100 * focal_share,
            limit=100 * POOR_FOCAL_SHARE,
            unit="%",
        )
    inequality = abs(camera.fy / camera.fx - 1)
    if inequality > UNEQUAL_FOCAL_LENGTHS:
        message = (
            f"fx_px and fy_px differ by {inequality:.1%}, but pixels are square. The pictures may"
            " have been resized, or the board may be bent or stretched."
        )
        yield Check(
            "board-square-pixels",
            "doubt",
            message,
            value=100 * inequality,
            limit=100 * UNEQUAL_FOCAL_LENGTHS,
            unit="%",
        )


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
            raise JobError(
                f"{path} is saturated or too dark for a flat field. Expose for about half of white."
            )
        if total is not None and image.shape != total.shape:
            raise JobError(
                f"{path} has another size than the photos before it. Keep those of one camera"
                " setting."
            )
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
            f"{path}: no single straight edge slanted by 2° to 20°. Crop the photo to one, with"
            f" {reach} px each side."
        )
    distance = (np.arange(image.shape[1]) - (slope * rows + start)[:, None]) / np.hypot(1, slope)
    near = np.abs(distance) < reach
    index = ((distance[near] + reach) * bins).astype(int)
    counts = np.bincount(index)
    filled = np.flatnonzero(counts)
    edge = np.interp(
        np.arange(len(counts)), filled, np.bincount(index, image[near])[filled] / counts[filled]
    )
    spread = np.diff(edge) * np.hamming(len(edge) - 1)
    frequencies = np.fft.rfftfreq(2048, 1 / bins)
    # Binning and differencing each blur by one bin, which is not the camera's doing.
    contrast = (
        np.abs(np.fft.rfft(spread, 2048)) / abs(spread.sum()) / np.sinc(frequencies / bins) ** 2
    )
    first = max(int(np.argmax(contrast < 0.5)), 1)
    return float(np.interp(0.5, contrast[[first, first - 1]], frequencies[[first, first - 1]]))
