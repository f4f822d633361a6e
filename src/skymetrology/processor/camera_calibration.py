"""The work of `calibrate-camera`: a lens's intrinsics, its flat field and its sharpness."""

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

# Each view of a plane gives two equations for the intrinsics, so fewer views cannot fix them all.
LEAST_BOARDS = 3
# A board's corner should come this near to each corner of the picture, as a share of its size.
# Beyond the boards, the distortion is extrapolated.
CORNER_REACH = 0.2
# The calibration is in doubt if a view's RMS residual exceeds this many pixels, or if the focal
# length's sigma exceeds this share of it.
POOR_FIT_PX = 1.0
POOR_FOCAL_SHARE = 0.005
# A view is an outlier from this many times the median residual of the views.
ODD_FIT = 3.0
# A view that fits to fewer pixels than this does no harm, however well the others fit.
LEAST_ODD_PX = 0.3
# At most this share of the views are left out. If more fit badly, the fault is not theirs.
MOST_ODD_SHARE = 0.25
# A printer may stretch the board. Less than the first share is within a calibration's errors, and
# "fit to page" between paper formats stretches by less than the second.
LEAST_STRETCH = 0.002
MOST_STRETCH = 0.15
# Up to this ratio of two fits' residuals, the residuals do not tell which is right.
ALIKE_FITS = 1.02
# Pixels are square, so fx and fy that differ by more than this share point to a fault.
UNEQUAL_FOCAL_LENGTHS = 0.005

# A photo for a flat field may have at most this share of saturated pixels, and must have at least
# this mean in linear light, where white is 1.
MOST_SATURATED_SHARE = 0.01
LEAST_FLAT_LEVEL = 0.03

# A slanted edge's profile reaches this many pixels each way, in this many bins for each pixel.
EDGE_REACH_PX = 16
BINS_PER_PX = 4
# Its slant must lie in this range. With less, the rows do not sample all fractions of a pixel.
SLANT_LIMITS_DEG = (2, 20)
# Its rows may scatter about a straight line by this many pixels.
STRAIGHT_PX = 1
# In locating it, gradients below this share of a row's strongest count as noise.
GRADIENT_FLOOR = 0.3
# The profile is padded to this many bins, so that its spectrum is finely sampled.
SPECTRUM_BINS = 2048


@dataclass(frozen=True)
class Calibration:
    """A camera as fitted to checkerboards, and how well it fits."""

    camera: Camera
    error_px: float  # the RMS residual of all corners
    focal_sigma_px: float
    errors_px: dict[str, float]  # the RMS residual of each photo or frame
    checks: list[Check]

    def toml(self) -> str:
        """Return the camera as a campaign's ``[camera]`` table, with the residuals as comments."""
        camera = self.camera
        distortion = np.round(camera.distortion, 6).tolist()
        lines = [f"# RMS error {self.error_px:.3f} px; focal length ± {self.focal_sigma_px:.1f} px"]
        lines += [f"#   {name!r}: {error:.3f} px" for name, error in self.errors_px.items()]
        lines += ["[camera]", f"width_px = {camera.width}", f"height_px = {camera.height}"]
        lines += [f"{name}_px = {getattr(camera, name):.2f}" for name in ("fx", "fy", "cx", "cy")]
        lines.append(f"distortion = {distortion}  # k1, k2, p1, p2, k3")
        return "\n".join(lines)


def from_checkerboards(folder: Path, board: tuple[int, int], with_k3: bool) -> Calibration:
    """Calibrate from a folder of photos or videos of a checkerboard, or from one video.

    ``board`` counts the inner corners along a row and along a column. Views that fit much worse
    than the others are left out. k3, the highest term of the radial distortion, stays at 0 unless
    ``with_k3`` is set, since it runs wild unless the boards reach the picture's corners.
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
    # Outliers go one at a time, since each bends the fit of the others.
    for _ in range(most_odd):
        errors = calibration.errors_px
        worst = max(errors, key=lambda name: errors[name])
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
    checks = [*notes, *calibration.checks, *_calibration_checks(calibration, views)]
    return replace(calibration, checks=checks)


def _with_best_print(
    views: Sequence[BoardView], board: tuple[int, int], with_k3: bool
) -> Calibration:
    """Fit the camera to a board of true squares, or to one that the printer has stretched.

    A stretched print makes fx and fy differ. Pixels are square, so the stretch is found with the
    two held equal. That fit is taken if the stretch is notable, and if it fits about as well as
    true squares with fx and fy free.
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
    """Fit the camera with OpenCV's ``flags``, to squares ``stretch`` times as wide as high."""
    rows, columns = np.indices(board[::-1]).reshape(2, -1)
    points = np.column_stack([stretch * columns, rows, np.zeros(len(rows))]).astype(np.float32)
    size = views[0].size
    error, matrix, distortion, _, _, sigmas, _, errors = cv2.calibrateCameraExtended(
        objectPoints=[points] * len(views),
        imagePoints=[view.corners for view in views],
        imageSize=size,
        cameraMatrix=np.eye(3),
        distCoeffs=np.zeros(5),
        flags=flags,
    )
    k1, k2, p1, p2, k3 = np.ravel(distortion)[:5].tolist()
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    width, height = size
    camera = Camera(width, height, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k1, k2, p1, p2, k3))
    return Calibration(
        camera=camera,
        error_px=float(error),
        focal_sigma_px=float(np.ravel(sigmas)[:2].max()),  # the larger of fx's and fy's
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
    distances = {name: np.abs(places - place).max(axis=1).min() for name, place in corners.items()}
    bare = [name for name, distance in distances.items() if distance > CORNER_REACH]
    if bare:
        message = (
            f"No board reaches these corners of the picture: {listing(bare)}. The distortion there"
            " is a guess."
        )
        yield Check("board-coverage", "note", message, tuple(bare))
    poor = tuple(name for name, error in errors_px.items() if error > POOR_FIT_PX)
    if poor:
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
    """Write a flat field from photos of an evenly lit surface, and return its darkest value.

    A flat field is the share of the light that each pixel gets through the lens. It is written as a
    linear float TIFF, with 1 as its brightest value.
    """
    photos = list(find_photos(folder, prefer_raw=True).values())
    with claimed_file(target, "calibrate-camera", photos) as output:
        flat = _flat_field(photos)
        with output.file(target.name) as path:
            tifffile.imwrite(path, flat, compression="zlib")
    return float(flat.min())


def _flat_field(photos: list[Path]) -> Array:
    """Return the smoothed sum of the photos, each in linear light and scaled to a mean of 1."""
    total = None
    for path in photos:
        try:
            image = read_linear(path, Levels(response=SRGB_TO_LINEAR)).planes[..., 0]
        except UnusablePhotoError as error:
            raise JobError(f"{path}: {error}. Remove it from the folder.") from None
        saturated_share = np.isnan(image).mean()  # `read_linear` gives NaN for a saturated pixel
        if saturated_share > MOST_SATURATED_SHARE or np.nanmean(image) < LEAST_FLAT_LEVEL:
            raise JobError(
                f"{path} is saturated or too dark for a flat field. Expose for about half of white."
            )
        if total is not None and image.shape != total.shape:
            raise JobError(
                f"{path} has another size than the photos before it. Keep those of one camera"
                " setting."
            )
        relative = np.nan_to_num(image / np.nanmean(image), nan=1.0)
        total = relative if total is None else total + relative
    assert total is not None
    return smooth_flat(total)


def mtf50(path: Path) -> float:
    """Return the frequency, in cycles per pixel, at which the camera's contrast has halved.

    The photo must be a crop of one slightly slanted edge. Its rows cross the edge at all fractions
    of a pixel, and together give a profile that is finer than the pixels. The modulation transfer
    function (MTF) is the spectrum of that profile's derivative.
    """
    try:
        image = luminance(read_image(path)).astype(float)
    except UnusablePhotoError as error:
        raise JobError(f"{path}: {error}.") from None
    change_downward = np.abs(np.diff(image.mean(axis=1))).sum()
    change_sideways = np.abs(np.diff(image.mean(axis=0))).sum()
    if change_downward > change_sideways:
        image = image.T  # so that the edge runs down the picture
    distances = _distances_from_edge(image)
    if distances is None:
        least, most = SLANT_LIMITS_DEG
        raise JobError(
            f"{path}: no single straight edge slanted by {least}° to {most}°. Crop the photo to"
            f" one, with {EDGE_REACH_PX} px each side."
        )
    profile = _binned_profile(image, distances)
    line_spread = np.diff(profile) * np.hamming(len(profile) - 1)
    frequencies = np.fft.rfftfreq(SPECTRUM_BINS, 1 / BINS_PER_PX)
    contrast = np.abs(np.fft.rfft(line_spread, SPECTRUM_BINS)) / abs(line_spread.sum())
    # Binning and differencing each blur by one bin, which is not the camera's doing.
    contrast /= np.sinc(frequencies / BINS_PER_PX) ** 2
    half = 0.5
    first_below = max(int(np.argmax(contrast < half)), 1)
    around = [first_below, first_below - 1]
    return float(np.interp(half, contrast[around], frequencies[around]))


def _distances_from_edge(image: Array) -> Array | None:
    """Return each pixel's signed distance from an edge that runs down the picture.

    The result is None unless the edge is straight, suitably slanted, and clear of the sides.
    """
    rows = np.arange(image.shape[0])
    columns = np.arange(image.shape[1])
    gradient = np.abs(np.diff(cv2.GaussianBlur(image, (0, 0), 1.0), axis=1))
    floor = GRADIENT_FLOOR * gradient.max(axis=1, keepdims=True)
    weights = np.maximum(gradient - floor, 0) + 1e-12
    centroids = weights @ (columns[:-1] + 0.5) / weights.sum(axis=1)
    slope, intercept = np.polyfit(rows, centroids, 1)
    edge_columns = slope * rows + intercept

    is_straight = np.std(centroids - edge_columns) < STRAIGHT_PX
    is_clear = centroids.min() > EDGE_REACH_PX and centroids.max() < len(columns) - EDGE_REACH_PX
    least_slant, most_slant = np.radians(SLANT_LIMITS_DEG)
    if not (is_straight and is_clear and least_slant < abs(np.arctan(slope)) < most_slant):
        return None
    return np.asarray((columns - edge_columns[:, None]) / np.hypot(1, slope))


def _binned_profile(image: Array, distances: Array) -> Array:
    """Return the mean level in each bin of distance from the edge; empty bins are interpolated."""
    is_near = np.abs(distances) < EDGE_REACH_PX
    bins = ((distances[is_near] + EDGE_REACH_PX) * BINS_PER_PX).astype(int)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts)
    means = np.bincount(bins, image[is_near])[filled] / counts[filled]
    return np.asarray(np.interp(np.arange(len(counts)), filled, means))
