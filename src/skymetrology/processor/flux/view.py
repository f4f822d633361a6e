"""Finding the panel in the frames, and holding what [receiver] says of it against what the camera sees."""

from dataclasses import replace

import cv2
import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import required
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.limits import CLEARLY_BETTER, fold, judged
from skymetrology.processor.flux.rectify import Panel, capped, outline_corners, rough_corners
from skymetrology.processor.flux.run import Run

GAP_VIEW = np.radians(
    8
)  # from further aside, a tube that bends 3 mm in depth fakes over 0.4 mm of gap
SHAPE_LIMIT = (
    1.08  # a camera's place that is 5° off changes the foreshortening by 6 % in a view from 35°
)
SHAPE_LIMIT_FROM_ANYWHERE = 1.6  # the foreshortening in a view from 50°
GAP_LIMIT = 0.08  # of the pitch; gaps are measured to about 3 % of it
STRIPE_LINES = 48  # along which the tubes are counted
LEAST_TUBE_PX = 4


def find_panel(run: Run, background: Array, lit: Array) -> Panel:
    """Find the panel in whole frames with and without concentrated light.

    If the frames clearly show another number of tubes than the campaign gives, the run goes on with that number.
    """
    given = required(run.campaign, run.campaign.receiver, "[receiver]").corners_px
    corners = _in_order(run, np.array(given)) if given else rough_corners(background, run.receiver)
    try:
        corners = _refined(background, run.receiver, corners)
    except np.linalg.LinAlgError:
        raise JobError("The panel's outline was not found. Check [receiver] corners_px.") from None
    counted = _counted_tubes(run, lit, corners)
    if counted != run.receiver.tubes:
        run.receiver = replace(run.receiver, tubes=counted)
        corners = _refined(background, run.receiver, corners)
    panel = Panel.straight(run.receiver, corners, run.campaign.flux.rows)
    if panel.cell_px[0] < LEAST_TUBE_PX or panel.cell_px[1] < 1:
        raise JobError(
            f"A cell is only {panel.cell_px[0]:.1f} × {panel.cell_px[1]:.1f} px. Use a longer lens,"
            " or fewer [flux] rows."
        )
    run.checks.append(_shape_check(run, corners))
    return panel


def _refined(background: Array, receiver: Receiver, corners: Array) -> Array:
    for reach in (1.5, 0.6):
        corners = outline_corners(background, receiver, corners, reach)
    return corners


def _in_order(run: Run, corners: Array) -> Array:
    """Return the corners clockwise. Those that are so already may start anywhere, as a camera may lie on its side."""
    from_middle = corners - corners.mean(0)
    clockwise = np.argsort(
        np.arctan2(from_middle[:, 1], from_middle[:, 0])
    )  # a picture's y points down
    if (np.diff(clockwise) % 4 == 1).all():
        run.checks.append(
            Check("corner-order", "passed", "The corners go clockwise round the panel.")
        )
        return corners
    top_left = int(corners[clockwise].sum(1).argmin())
    message = (
        f"{run.campaign.path.name}: [receiver] corners_px do not go clockwise round the panel. They"
        " were put in that order, from the picture's top left. List them so, each as x and y."
    )
    run.checks.append(Check("corner-order", "doubt", message, ("receiver.corners_px",)))
    return np.roll(corners[clockwise], -top_left, axis=0)


def stripe_spectra(light: Array, receiver: Receiver, corners: Array) -> tuple[Array, Array]:
    """Return the strength of 0, 1, 2... stripes over the panel's width, and over its height."""
    to_pixels = homography(receiver.corners, corners)
    along = np.linspace(-0.45, 0.45, STRIPE_LINES)[:, None]
    samples = int(np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).max())
    across = (np.arange(samples) + 0.5) / samples - 0.5
    spectra = []
    for x, z in ((across, along), (along, across)):
        pixels = mapped(to_pixels, x * receiver.width, z * receiver.height)
        lines = np.nan_to_num(ortho_image(light, pixels)).astype(np.float32)
        # Gap reflections are cut off, since their sharp peaks are as strong in every harmonic.
        lines = np.minimum(lines, np.quantile(lines, 0.75, axis=1, keepdims=True))
        detail = lines - cv2.blur(lines, (samples // 3 | 1, 1))  # without the flux spot's own slope
        spectra.append(np.abs(np.fft.rfft(detail.mean(0))))
    return spectra[0], spectra[1]


def _counted_tubes(run: Run, lit: Array, corners: Array) -> int:
    """Count the round tubes by their shading, and return the number with which to go on."""
    listed, file = run.receiver.tubes, run.campaign.path.name
    over_width, over_height = stripe_spectra(capped(lit), run.receiver, corners)
    if over_height[2:].max() > CLEARLY_BETTER * over_width[2:].max():
        raise InputError(
            f"{run.campaign.path}: with these [receiver] corners_px, the tubes lie on their side."
            " Give the panel's corners clockwise from its top left."
        )
    seen = 2 + int(over_width[2:].argmax())
    strength_of_listed = over_width[listed] if listed < len(over_width) else 0.0
    if over_width[seen] < CLEARLY_BETTER * strength_of_listed:
        run.checks.append(
            Check("tube-count", "passed", f"The frames show {listed} tubes.", (), listed, listed)
        )
        return listed
    fits = 0.5 * run.receiver.width < seen * 2 * run.receiver.radius <= 1.001 * run.receiver.width
    message = (
        f"{file}: [receiver] tubes is {listed}, but the frames show {seen} between the panel's"
        f" corners. {'That number was used. ' if fits else ''}Check tubes, tube_diameter_m and"
        " corners_px."
    )
    run.checks.append(Check("tube-count", "doubt", message, ("receiver.tubes",), seen, listed))
    return seen if fits else listed


def _shape_check(run: Run, corners: Array) -> Check:
    """Compare the panel's height over its width in the picture with the campaign's, foreshortened."""
    sides = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1)
    seen = float(sides[::2].sum() / sides[1::2].sum())
    expected, limit, keys = (
        run.receiver.height / run.receiver.width,
        SHAPE_LIMIT_FROM_ANYWHERE,
        "corners_px",
    )
    position = run.reader.camera.position_m
    if position:
        sideways, _, upward = unit(np.array(position))
        expected *= float(np.sqrt((1 - upward**2) / (1 - sideways**2)))
        limit, keys = SHAPE_LIMIT, "[camera] position_m"
    return judged(
        "panel-shape",
        fold(seen / expected),
        limit,
        "times",
        passed="The panel's outline in the frames fits its width and height.",
        doubt=(
            f"{run.campaign.path.name}: the panel looks {seen:.2f} times as high as wide, where"
            f" {expected:.2f} is expected. The power scales with its size. Check [receiver] width_m"
            f" and height_m, and {keys}."
        ),
        subjects=["receiver.width_m", "receiver.height_m"],
    )


def true_gaps(run: Run, openings: Array) -> Array:
    """Return the gaps' widths (row, gap). From the side, round tubes hide part of the gap between them."""
    position, receiver = run.reader.camera.position_m, run.receiver
    if not position:
        return openings
    aside = abs(np.arctan2(position[0], position[1]))
    if aside > GAP_VIEW:
        message = (
            f"Gap widths are not measured: the camera stands {np.degrees(aside):.0f}° to the side,"
            " where a tube's bend in depth looks like a gap. The flux is not affected."
        )
        run.checks.append(
            Check("gap-view", "note", message, (), np.degrees(aside), np.degrees(GAP_VIEW), "deg")
        )
        return np.asarray(openings * np.nan)
    gaps = np.asarray(openings + 2 * receiver.radius * (1 / np.cos(aside) - 1))
    # Bending widens the gaps that show, so only gaps that are narrower than the design's speak against it.
    design = receiver.pitch - 2 * receiver.radius
    seen = float(finite_mean(np.nan_to_num(gaps[np.isfinite(gaps).any(1)])))
    if np.isfinite(seen):
        check = judged(
            "tube-diameter",
            1e3 * (design - seen),
            1e3 * GAP_LIMIT * receiver.pitch,
            "mm",
            passed=(
                "The gaps between the tubes are as wide as the panel's width and the tubes'"
                " diameter make them."
            ),
            doubt=(
                f"{run.campaign.path.name}: [receiver] width_m and tube_diameter_m leave gaps of "
                f"{1e3 * design:.1f} mm, but the frames show {1e3 * seen:.1f} mm. Check both keys."
            ),
            subjects=["receiver.width_m", "receiver.tube_diameter_m"],
        )
        run.checks.append(check)
    return gaps
