"""Find the panel in the frames, and check what [receiver] says against what the camera sees.

Corners are (4, xy) in pixels, clockwise from the panel's top left. A *pitch* is the distance from
one tube to the next.

The *panel* is a flat wall of upright tubes before a white *shield*. The camera's place is in the
receiver's frame, with x to the right, y toward the field and z up.
"""

from dataclasses import replace

import cv2
import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, JobError
from skymetrology.files.campaign import required
from skymetrology.numeric import Array, finite_mean, unit
from skymetrology.plant.ortho import homography, mapped, ortho_image
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.limits import CLEARLY_BETTER, fold_change, limit_check
from skymetrology.processor.flux.outline import capped, outline_corners
from skymetrology.processor.flux.rectify import Panel, rough_corners, side_lengths
from skymetrology.processor.flux.run import PanelContext

# Gaps are measured only from within this angle of straight ahead. From further aside, a tube that
# bends 3 mm in depth fakes over 0.4 mm of gap.
GAP_VIEW = np.radians(8)
# The panel's height over its width may look this many times off. A camera's place that is 5° wrong
# changes the foreshortening by 6 % in a view from 35°.
SHAPE_LIMIT = 1.08
# Without the camera's place, the limit is the foreshortening in a view from 50°.
SHAPE_LIMIT_FROM_ANYWHERE = 1.6
# The gaps may be this many pitches narrower than designed. They are measured to about 0.03.
GAP_LIMIT = 0.08
# The outline is looked for within these numbers of pitches in turn: first about corners that may be
# rough, and then closely.
OUTLINE_REACHES = (1.5, 0.6)
# The tubes are counted along this many lines across the panel, which averages out flaws in the
# paint. The lines keep within STRIPE_REACH of its size from its middle, away from the shield.
STRIPE_LINES = 48
STRIPE_REACH = 0.45
# Each line's light is cut off at this quantile. The sharp peaks of gap reflections would otherwise
# be as strong in every harmonic.
STRIPE_CUTOFF = 0.75
# A tube must be this many pixels wide, or no pixel shows its middle without its gaps.
LEAST_TUBE_PX = 4


def find_panel(context: PanelContext, background: Array, lit: Array) -> Panel:
    """Return the panel with straight tubes, from whole frames without and with concentrated light.

    If the frames clearly show another number of tubes than the campaign gives, the context's
    receiver is replaced by one with that number.
    """
    campaign = context.campaign
    listed_corners = required(campaign, campaign.receiver, "[receiver]").corners_px
    if not listed_corners:
        corners = rough_corners(background, context.receiver)
    else:
        listed = np.array(listed_corners)
        corners = _clockwise(context, listed)
    try:
        corners = _refined(background, context.receiver, corners)
    except np.linalg.LinAlgError:
        raise JobError("The panel's outline was not found. Check [receiver] corners_px.") from None

    tubes = _count_tubes(context, lit, corners)
    if tubes != context.receiver.tubes:
        context.receiver = replace(context.receiver, tubes=tubes)
        corners = _refined(background, context.receiver, corners)

    panel = Panel.straight(context.receiver, corners, campaign.flux.rows)
    cell_width, cell_height = panel.cell_px
    if cell_width < LEAST_TUBE_PX or cell_height < 1:
        raise JobError(
            f"A cell is only {cell_width:.1f} × {cell_height:.1f} px. Use a longer lens, or fewer"
            " [flux] rows."
        )
    context.checks.append(_shape_check(context, corners))
    return panel


def _refined(background: Array, receiver: Receiver, corners: Array) -> Array:
    """Return rough corners moved onto the panel's outline."""
    for reach in OUTLINE_REACHES:
        corners = outline_corners(background, receiver, corners, reach)
    return corners


def _clockwise(context: PanelContext, corners: Array) -> Array:
    """Return the listed corners in clockwise order, and add the check of that to the context.

    Corners that are clockwise already may start anywhere, since a camera may lie on its side.
    """
    from_middle = corners - corners.mean(0)
    # A picture's y points down, so a growing angle turns clockwise.
    order = np.argsort(np.arctan2(from_middle[:, 1], from_middle[:, 0]))
    if (np.diff(order) % 4 == 1).all():
        message = "The corners go clockwise round the panel."
        context.checks.append(Check("corner-order", "passed", message))
        return corners
    message = (
        f"{context.campaign.path.name}: [receiver] corners_px do not go clockwise round the panel."
        " They were put in that order, from the picture's top left. List them so, each as x and y."
    )
    context.checks.append(Check("corner-order", "doubt", message, ("receiver.corners_px",)))
    top_left = int(corners[order].sum(1).argmin())
    return np.roll(corners[order], -top_left, axis=0)


def _stripe_spectra(light: Array, receiver: Receiver, corners: Array) -> tuple[Array, Array]:
    """Return the amplitude of 0, 1, 2... stripes over the panel's width, and over its height."""
    to_pixels = homography(receiver.corners, corners)
    samples = int(side_lengths(corners).max())
    along_line = (np.arange(samples) + 0.5) / samples - 0.5
    line_places = np.linspace(-STRIPE_REACH, STRIPE_REACH, STRIPE_LINES)[:, None]
    odd_third = (samples // 3) | 1  # an odd width keeps the running mean centred

    def spectrum(x: Array, z: Array) -> Array:
        pixels = mapped(to_pixels, x * receiver.width, z * receiver.height)
        lines = np.nan_to_num(ortho_image(light, pixels)).astype(np.float32)
        lines = np.minimum(lines, np.quantile(lines, STRIPE_CUTOFF, axis=1, keepdims=True))
        # A running mean over a third of the line holds the focus's shape, which is taken off.
        stripes = lines - cv2.blur(lines, (odd_third, 1))
        return np.asarray(np.abs(np.fft.rfft(stripes.mean(0))))

    return spectrum(x=along_line, z=line_places), spectrum(x=line_places, z=along_line)


def _count_tubes(context: PanelContext, lit: Array, corners: Array) -> int:
    """Count the round tubes by their shading, and return the number with which to go on.

    The count replaces the listed number only if it is clear, and that many tubes fit the panel.
    """
    receiver = context.receiver
    listed = receiver.tubes
    over_width, over_height = _stripe_spectra(capped(lit), receiver, corners)
    fewest = 2  # fewer stripes are the shape of the focus
    # Upright tubes make stripes over the width. Far stronger ones over the height mean that the
    # corners start at the wrong one.
    if over_height[fewest:].max() > CLEARLY_BETTER * over_width[fewest:].max():
        raise InputError(
            f"{context.campaign.path}: with these [receiver] corners_px, the tubes lie on their"
            " side. Give the panel's corners clockwise from its top left."
        )
    seen = fewest + int(over_width[fewest:].argmax())
    listed_amplitude = over_width[listed] if listed < len(over_width) else 0.0
    if over_width[seen] < CLEARLY_BETTER * listed_amplitude:
        message = f"The frames show {listed} tubes."
        context.checks.append(Check("tube-count", "passed", message, value=listed, limit=listed))
        return listed

    # The tubes must cover more than half of the panel's width, and to rounding no more than all.
    covered_width = seen * 2 * receiver.radius
    fits = 0.5 * receiver.width < covered_width <= 1.001 * receiver.width
    consequence = "That number was used. " if fits else ""
    message = (
        f"{context.campaign.path.name}: [receiver] tubes is {listed}, but the frames show {seen}"
        f" between the panel's corners. {consequence}Check tubes, tube_diameter_m and corners_px."
    )
    subjects = ("receiver.tubes",)
    context.checks.append(Check("tube-count", "doubt", message, subjects, value=seen, limit=listed))
    return seen if fits else listed


def _shape_check(context: PanelContext, corners: Array) -> Check:
    """Compare the panel's height over its width in the picture with the campaign's."""
    left, top, right, bottom = side_lengths(corners)
    seen = float((left + right) / (top + bottom))
    expected = context.receiver.height / context.receiver.width
    limit = SHAPE_LIMIT_FROM_ANYWHERE
    other_key = "corners_px"
    position = context.reader.camera.position_m
    if position:
        # Seen along the unit vector v, a length along the axis e shrinks by √(1 − (v·e)²).
        sideways, _, upward = unit(np.array(position))
        expected *= float(np.sqrt((1 - upward**2) / (1 - sideways**2)))
        limit = SHAPE_LIMIT
        other_key = "[camera] position_m"
    return limit_check(
        "panel-shape",
        fold_change(seen / expected),
        limit,
        "times",
        passed="The panel's outline in the frames fits its width and height.",
        doubt=(
            f"{context.campaign.path.name}: the panel looks {seen:.2f} times as high as wide, where"
            f" {expected:.2f} is expected. The power scales with its size. Check [receiver] width_m"
            f" and height_m, and {other_key}."
        ),
        subjects=["receiver.width_m", "receiver.height_m"],
    )


def true_gaps(context: PanelContext, openings: Array) -> Array:
    """Return the gaps' widths (row, gap) from the openings that the camera sees, both in metres.

    Seen from the angle θ to the side, a round tube of diameter d covers d / cos θ of the plane, and
    so hides some of the gap. Without the camera's place, the openings are returned as they are.
    """
    position = context.reader.camera.position_m
    if not position:
        return openings
    angle = abs(np.arctan2(position[0], position[1]))
    if angle > GAP_VIEW:
        degrees = np.degrees(angle)
        message = (
            f"Gap widths are not measured: the camera stands {degrees:.0f}° to the side, where a"
            " tube's bend in depth looks like a gap. The flux is not affected."
        )
        limit = np.degrees(GAP_VIEW)
        check = Check("gap-view", "note", message, value=degrees, limit=limit, unit="deg")
        context.checks.append(check)
        return np.full_like(openings, np.nan)
    hidden = 2 * context.receiver.radius * (1 / np.cos(angle) - 1)
    gaps = np.asarray(openings + hidden)
    context.checks += _diameter_checks(context, gaps)
    return gaps


def _diameter_checks(context: PanelContext, gaps: Array) -> list[Check]:
    """Check the tubes' listed diameter against the mean gap, in which unseen gaps count as closed.

    Bending widens the gaps that show, so only gaps narrower than designed speak against it.
    """
    receiver = context.receiver
    designed = receiver.pitch - 2 * receiver.radius
    measured_rows = gaps[np.isfinite(gaps).any(1)]
    seen = float(finite_mean(np.nan_to_num(measured_rows)))
    if not np.isfinite(seen):
        return []
    check = limit_check(
        "tube-diameter",
        1e3 * (designed - seen),
        1e3 * GAP_LIMIT * receiver.pitch,
        "mm",
        passed=(
            "The gaps between the tubes are as wide as the panel's width and the tubes'"
            " diameter make them."
        ),
        doubt=(
            f"{context.campaign.path.name}: [receiver] width_m and tube_diameter_m leave gaps of "
            f"{1e3 * designed:.1f} mm, but the frames show {1e3 * seen:.1f} mm. Check both keys."
        ),
        subjects=["receiver.width_m", "receiver.tube_diameter_m"],
    )
    return [check]
