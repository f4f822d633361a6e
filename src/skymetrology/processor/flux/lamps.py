"""Measure the lamp's strength at each group's place from the shield frames, and check them.

In a shield frame the lamp lights a *patch* of the white shield, whose mean light is the lamp's
strength. The spot also falls on the nearest tubes. Those must be as bright and be shaded as in the
group's scan, whatever the paint and the shield reflect in that direction. That checks the frame's
exposure and its group.

A *group* is a set of heliostats whose light comes from about one direction. By night, a lamp at its
place sweeps the panel, which is that group's *scan*, and then lights the shield beside the tubes.
The *shading* is how the brightness varies across a round tube, which shows where the light comes
from. A ``mask`` (row, sample up, tube, sample across) marks the samples that are fit to measure. K
is the flux per grey value. "Published" figures are those of Schmidt's thesis, which the package's
docstring cites.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from skymetrology.checks import Check, Outcome
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import required
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.files.sections.flux import PatchSection
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.ortho import ortho_image
from skymetrology.processor.flux.ambient import FRAME_BLOCKS
from skymetrology.processor.flux.artefacts import cell_means
from skymetrology.processor.flux.limits import fold_change, limit_check
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.scans import Scan
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit

# The patch needs this many counts. With fewer, rounding alone errs by 3 %.
LEAST_COUNTS = 10
# The patch is read at this many samples each way. To judge its evenness, they are averaged over
# PATCH_SMOOTHING samples each way, so that noise does not pass for an uneven spot.
PATCH_SAMPLES = 100
PATCH_SMOOTHING = 9
# Where the shield has this share of the patch's light, it lies in the even part of the lamp's spot.
EVEN_SPOT = 0.9
# The relative standard deviation of the light within that even part.
SPOT_UNEVENNESS = 0.04
# Of [flux] lamp_uncertainty, at most this much is the lamp's drift from a scan to its shield frame.
LAMP_DRIFT = 0.04
# A shield frame contradicts its scan beyond this many standard deviations of unevenness and drift
# together. A night of 20 groups hardly ever exceeds that by chance.
SIGMAS = 4.0
# All shield frames may differ from their scans by one common factor up to this. A spot that peaks
# in its middle does that to all groups alike, so it cancels in K.
COMMON_LIMIT = 1.5
# A patch whose brightest tenth is this many times its darkest does not lie within the spot.
UNEVEN_PATCH = 2.0
# A group's mean reflectance may be this many times the median, or its inverse. That is three
# standard deviations of the published groups' 17 %, on a shield that is 35 % off.
LEVEL_LIMIT = 2.25
# The unlit parts of a frame may have this share of the patch's light. A lens scatters about half
# of that into the dark.
BLACK_LIMIT = 0.02
# A frame is averaged in coarse blocks. It has an unlit part if their light is nearly the same at
# these two quantiles, which span a tenth of the frame without the very darkest blocks.
UNLIT_QUANTILES = (0.02, 0.12)


@dataclass(frozen=True)
class Lamps:
    """The lamp's strength during each group's scan, by the group's name."""

    strength: dict[str, float]  # counts per second on a Lambertian shield
    uncertainty: dict[str, float]  # relative; only for groups without a sound shield frame


@dataclass(frozen=True)
class ShieldFrame:
    """What one shield frame shows."""

    frame: Frame
    group: str  # by the tubes' shading, so it may differ from the listed one
    strength: float  # counts per second in the patch
    unevenness: float  # the patch's brightest tenth over its darkest
    ratio_to_scan: float  # of the lamp's strengths; NaN if the spot misses the tubes
    unlit_level: float  # the unlit parts' light over the patch's; NaN if no part is unlit

    @property
    def reaches_tubes(self) -> bool:
        """Whether the even part of the spot falls on tubes, so that a scan can check it."""
        return bool(np.isfinite(self.ratio_to_scan))


def lamp_strengths(context: PanelContext, scans: dict[str, Scan], mask: Array) -> Lamps:
    """Return the lamp's strength in each scan, and add the shield frames' checks to the context.

    The "local" evaluation has no shield frames, and takes every strength as 1.
    """
    options = context.campaign.flux
    if options.evaluation == "local":
        return Lamps(dict.fromkeys(scans, 1.0), {})
    patch = required(context.campaign, options.shield_patch_m, "[flux] shield_patch_m")
    _refuse_patch_on_tubes(context, patch)
    frames = [frame for frame in with_role(context.frames, "shield") if frame.group in scans]
    shields = [_read_shield(context, frame, patch, scans, mask) for frame in frames]

    checkable = [shield for shield in shields if shield.reaches_tubes]
    common_ratio = _common_ratio(checkable)
    drift = min(options.lamp_uncertainty, LAMP_DRIFT)
    limit = 1 + SIGMAS * float(np.hypot(SPOT_UNEVENNESS, drift))
    contradicted = [
        shield for shield in checkable if fold_change(shield.ratio_to_scan / common_ratio) > limit
    ]

    shield_factors = {group.name: group.shield_factor for group in options.groups}
    strength = {}
    uncertainty = {}
    for name in scans:
        measured, is_sound = _group_strength(name, shields, contradicted, common_ratio)
        strength[name] = measured / shield_factors.get(name, 1.0)
        if not is_sound:
            uncertainty[name] = SPOT_UNEVENNESS

    mean_reflectances = {
        name: finite_mean(scan.light[mask]) / strength[name] for name, scan in scans.items()
    }
    context.checks += [
        *_exposure_checks(context, shields, contradicted, common_ratio, limit),
        *_group_checks(context, shields),
        _patch_check(context, shields),
        *_black_checks(context, shields),
        *_reflectance_checks(context, shields, mean_reflectances),
    ]
    return Lamps(strength, uncertainty)


def _common_ratio(shields: list[ShieldFrame]) -> float:
    """Return the factor by which all these frames differ from their scans, if it is harmless.

    Otherwise return 1. It takes three frames for a median that one wrong frame does not move.
    """
    if len(shields) < 3:
        return 1.0
    median = float(np.median([shield.ratio_to_scan for shield in shields]))
    return median if fold_change(median) < COMMON_LIMIT else 1.0


def _group_strength(
    group: str, shields: list[ShieldFrame], contradicted: list[ShieldFrame], common_ratio: float
) -> tuple[float, bool]:
    """Return the lamp's strength in a group's scan, and whether a sound shield frame gives it."""
    of_group = [shield for shield in shields if shield.group == group]
    sound = [shield.strength for shield in of_group if shield not in contradicted]
    if sound:
        return float(np.mean(sound)), True
    if of_group:
        # The frame's strength is scaled to the scan by their ratio on the tubes. That is right
        # whichever of the two exposures is wrong, and also if the lamp changed.
        rescaled = [shield.strength * common_ratio / shield.ratio_to_scan for shield in of_group]
        return float(np.mean(rescaled)), False
    # Every frame that is listed for this group is shaded like another. Nothing better is known.
    first_listed = next(shield for shield in shields if shield.frame.group == group)
    return first_listed.strength, False


def _refuse_patch_on_tubes(context: PanelContext, patch: PatchSection) -> None:
    """Refuse a patch that overlaps the panel, since it must show the shield alone."""
    half_width = context.receiver.width / 2
    half_height = context.receiver.height / 2
    within_width = min(patch.x) < half_width and max(patch.x) > -half_width
    within_height = min(patch.z) < half_height and max(patch.z) > -half_height
    if within_width and within_height:
        raise InputError(
            f"{context.campaign.path}: [flux] shield_patch_m lies on the tubes, which reach to x ="
            f" ±{half_width:g} and z = ±{half_height:g} m. Count it from the panel's centre, and"
            " check [receiver] width_m and height_m."
        )


def _read_shield(
    context: PanelContext, frame: Frame, patch: PatchSection, scans: dict[str, Scan], mask: Array
) -> ShieldFrame:
    """Measure the patch in one shield frame, and compare the tubes beside it with the scans."""
    light = context.reader.read(frame)
    panel = scans[frame.group].panel
    patch_x = np.linspace(*patch.x, PATCH_SAMPLES)
    patch_z = np.linspace(*patch.z, PATCH_SAMPLES)
    patch_light = ortho_image(light, panel.pixels(patch_x, patch_z[:, None]))
    if not np.isfinite(patch_light).all() or patch_light.mean() * frame.exposure < LEAST_COUNTS:
        raise InputError(
            f"{frame.path}: the shield patch is saturated, dark or outside the frame. Check the"
            " frame's role and exposure, shield_patch_m, and that [receiver] corners_px start at"
            " the panel's top left."
        )
    strength = float(patch_light.mean())
    smoothed = cv2.blur(patch_light, (PATCH_SMOOTHING, PATCH_SMOOTHING))
    darkest, brightest = np.quantile(smoothed, [0.1, 0.9])

    group = frame.group
    ratio_to_scan = np.nan
    beside_rim = _shield_beside_rim(light, panel) / strength
    if (beside_rim > EVEN_SPOT).any():
        group, cell_ratios = _compare_with_scans(light, frame.group, scans, mask)
        ratio_to_scan = _ratio_in_even_spot(cell_ratios, beside_rim, panel)
    return ShieldFrame(
        frame=frame,
        group=group,
        strength=strength,
        unevenness=fold_change(float(darkest / brightest)),
        ratio_to_scan=ratio_to_scan,
        unlit_level=_unlit_level(light, strength),
    )


def _compare_with_scans(
    light: Array, listed_group: str, scans: dict[str, Scan], mask: Array
) -> tuple[str, Array]:
    """Return the group whose scan a shield frame is shaded like, and the frame's ratio to it.

    The ratio (row, tube) is that of the cells' light. The shading is compared in the cells that the
    spot lights at least half as well as the best one.
    """
    window = scans[listed_group].panel.window
    samples = {name: scan.panel.resample(light[window], window) for name, scan in scans.items()}

    def cell_ratios(group: str) -> Array:
        return np.asarray(cell_means(samples[group], mask) / cell_means(scans[group].light, mask))

    listed_ratios = np.nan_to_num(cell_ratios(listed_group))
    is_lit_cell = listed_ratios > listed_ratios.max() / 2
    is_lit = mask & is_lit_cell[:, None, :, None]
    misfits = {
        name: shading_misfit(profiles(samples[name], is_lit), profiles(scan.light, is_lit))
        for name, scan in scans.items()
    }
    group = likeliest_group(listed_group, misfits)
    return group, cell_ratios(group)


def _shield_beside_rim(light: Array, panel: Panel) -> Array:
    """Return the shield's light one pitch outside each outermost cell, as a map (row, tube).

    The inner cells are NaN.
    """
    receiver = panel.receiver
    z = receiver.z(panel.rows)
    both_sides = np.array([-1.0, 1.0])
    left_and_right = both_sides * (receiver.width / 2 + receiver.pitch)
    below_and_above = both_sides * (receiver.height / 2 + receiver.pitch)
    beside = np.full((panel.rows, receiver.tubes), np.nan)
    beside[:, [0, -1]] = ortho_image(light, panel.pixels(left_and_right, z[:, None]))
    beside[[0, -1]] = ortho_image(light, panel.pixels(receiver.x, below_and_above[:, None]))
    return beside


def _ratio_in_even_spot(cell_ratios: Array, beside_rim: Array, panel: Panel) -> float:
    """Return the tubes' light over the scan's within the even part of the spot, or else NaN.

    An outermost cell lies in that part if the shield outside it is lit like the patch, and the cell
    one pitch further in is lit nearly like the cell itself.

    Both maps are (row, tube). ``cell_ratios`` is the frame's light over the scan's, and
    ``beside_rim`` the shield's light next to the outermost cells over the patch's.
    """
    rows, tubes = cell_ratios.shape
    rows_per_pitch = int(np.ceil(panel.receiver.pitch * rows / panel.receiver.height))
    rows_inward = min(rows_per_pitch, rows // 2)
    inner_rows = np.arange(rows).clip(rows_inward, rows - 1 - rows_inward)
    inner_tubes = np.arange(tubes).clip(1, tubes - 2)
    further_in = cell_ratios[inner_rows][:, inner_tubes]
    is_even = (beside_rim > EVEN_SPOT) & (further_in > EVEN_SPOT * cell_ratios) & (cell_ratios > 0)
    if is_even.sum() < 2:
        return np.nan
    return float(np.median(cell_ratios[is_even] / beside_rim[is_even]))


def _unlit_level(light: Array, strength: float) -> float:
    """Return the light of a frame's unlit parts over the patch's, or NaN if it has no such part.

    A level below zero always counts, since no light can cause it.
    """
    relative = np.minimum(light, strength) / strength
    blocks = cv2.resize(relative, (FRAME_BLOCKS, FRAME_BLOCKS), interpolation=cv2.INTER_AREA)
    darkest, dark = np.quantile(blocks, UNLIT_QUANTILES)
    is_level = dark - darkest < BLACK_LIMIT / 10
    return float(darkest) if is_level or darkest < 0 else np.nan


def _exposure_checks(
    context: PanelContext,
    shields: list[ShieldFrame],
    contradicted: list[ShieldFrame],
    common_ratio: float,
    limit: float,
) -> list[Check]:
    """Name the shield frames that their scans contradict, and those that no scan can check."""
    code = "shield-exposures"
    checks = []
    for shield in contradicted:
        frame = shield.frame
        ratio = shield.ratio_to_scan / common_ratio
        message = (
            f"{context.table.name}: the tubes are {ratio:.3g} times as bright in the shield frame"
            f" {frame.name} as in the scan of group {shield.group}. Its exposure_s would have to be"
            f" {ratio * frame.exposure:.3g}, not {frame.exposure:g}; or else its group or the"
            " scan's exposure_s is wrong, or the lamp changed. The lamp's strength was scaled to"
            " the scan. Correct the table."
        )
        value = fold_change(ratio)
        checks.append(
            Check(code, "doubt", message, (frame.name,), value=value, limit=limit, unit="times")
        )

    ratios = [shield.ratio_to_scan / common_ratio for shield in shields if shield.reaches_tubes]
    if ratios and not contradicted:
        message = "The tubes are as bright in the shield frames as in the scans."
        worst = max(map(fold_change, ratios))
        checks.append(Check(code, "passed", message, value=worst, limit=limit, unit="times"))

    unchecked = tuple(shield.frame.name for shield in shields if np.isnan(shield.ratio_to_scan))
    if unchecked:
        message = (
            f"The even part of the spot misses the tubes in {listing(unchecked)}, so the scans"
            " cannot confirm the listed exposure. Next time, put shield_patch_m close to the"
            " panel."
        )
        checks.append(Check(code, "note", message, unchecked))
    return checks


def _group_checks(context: PanelContext, shields: list[ShieldFrame]) -> list[Check]:
    """Check that each shield frame shades the tubes like the scan of its listed group."""
    mistaken = [shield for shield in shields if shield.group != shield.frame.group]
    if mistaken:
        details = listing(
            f"{shield.frame.name} like group {shield.group}, not {shield.frame.group}"
            for shield in mistaken
        )
        message = (
            f"{context.table.name}: shield frames shade the tubes like another group's scan:"
            f" {details}. They were used for the groups that they show. Correct the group of those"
            " shield frames, or of the scans."
        )
        names = tuple(shield.frame.name for shield in mistaken)
        return [Check("shield-groups", "doubt", message, names)]
    if any(shield.reaches_tubes for shield in shields):
        message = "No shield frame shades the tubes like another group's scan."
        return [Check("shield-groups", "passed", message)]
    return []


def _patch_check(context: PanelContext, shields: list[ShieldFrame]) -> Check:
    """Check that the lamp lights the whole patch in every shield frame."""
    worst = max(shields, key=lambda shield: shield.unevenness)
    return limit_check(
        "shield-patch",
        worst.unevenness,
        UNEVEN_PATCH,
        "times",
        passed="The shield patch is evenly lit in every shield frame.",
        doubt=(
            f"The lamp lights only a part of [flux] shield_patch_m in {worst.frame.name}. Check"
            f" that key, the frame's role in {context.table.name}, and [receiver] height_m and"
            " width_m."
        ),
        subjects=[worst.frame.name],
    )


def _black_checks(context: PanelContext, shields: list[ShieldFrame]) -> list[Check]:
    """Check that the night is black once the black level is taken off.

    The blackest frame is judged: a wrong black level is in all frames, and stray light is not.
    """
    with_unlit_part = [shield for shield in shields if np.isfinite(shield.unlit_level)]
    if not with_unlit_part:
        return []
    blackest = min(with_unlit_part, key=lambda shield: abs(shield.unlit_level))
    counts = blackest.unlit_level * blackest.strength * blackest.frame.exposure
    has_dark_frames = bool(with_role(context.frames, "dark"))
    source = "the role of the dark frames" if has_dark_frames else "[camera] black_level"
    check = limit_check(
        "black-level",
        abs(blackest.unlit_level),
        BLACK_LIMIT,
        "of the patch",
        passed="The unlit parts of the shield frames lie at the black level.",
        doubt=(
            f"The unlit parts of the shield frames, such as {blackest.frame.name}, lie"
            f" {abs(counts):.0f} counts {'above' if counts > 0 else 'below'} black. Check {source},"
            " and that no other light was on."
        ),
        subjects=["camera.black_level"],
    )
    return [check]


def _reflectance_checks(
    context: PanelContext, shields: list[ShieldFrame], mean_reflectances: dict[str, Array]
) -> list[Check]:
    """Check that the groups' mean reflectances are alike.

    That is a coarse test of the lamp's strengths, since reflectance does differ with the direction.
    """
    if len(mean_reflectances) < 2:
        return []
    median = float(np.median(list(mean_reflectances.values())))
    ratios = {name: float(mean / median) for name, mean in mean_reflectances.items()}
    outliers = tuple(name for name, ratio in ratios.items() if fold_change(ratio) > LEVEL_LIMIT)
    details = listing(f"{ratios[name]:.2g} for group {name}" for name in outliers)
    finding = f"Over the median, the tubes reflect {details}."
    checked_by_scan = {shield.group for shield in shields if shield.reaches_tubes}

    outcome: Outcome
    if not outliers:
        outcome = "passed"
        message = "The groups' reflectances are alike."
    elif checked_by_scan.issuperset(outliers):
        outcome = "note"
        message = (
            f"{finding} No exposure explains that. If the shield is glossy or shaded there, give a"
            " shield_factor."
        )
    else:
        outcome = "doubt"
        message = (
            f"{finding} Nothing confirms the lamp's strength there. Check the exposure_s and group"
            f" of those shield and scan frames in {context.table.name}, and their shield_factor."
        )
    worst = max(map(fold_change, ratios.values()))
    check = Check(
        "group-levels", outcome, message, outliers, value=worst, limit=LEVEL_LIMIT, unit="times"
    )
    return [check]
