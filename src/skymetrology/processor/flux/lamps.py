"""The lamp's strength at each group's place, from the shield frames.

The spot on the shield patch also falls on the nearest tubes. Those must be as bright and be shaded as in the group's
scan, whatever the paint and the shield reflect in that direction. That checks a frame's exposure and its group.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import required
from skymetrology.files.readings.flux_frames import Frame, with_role
from skymetrology.files.sections.flux import PatchSection
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.ortho import ortho_image
from skymetrology.processor.flux.artefacts import cell_means
from skymetrology.processor.flux.limits import fold, judged
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.scans import Scan
from skymetrology.processor.flux.shading import likeliest_group, profiles, shading_misfit

LEAST_COUNTS = 10  # in the patch; with fewer, rounding alone errs by 3 %
EVEN_SPOT = (
    0.9  # of the patch's light; where the shield has as much, it lies in the even part of the spot
)
SPOT_UNEVENNESS = 0.04  # relative standard deviation of the light within that part
LAMP_DRIFT = 0.04  # relative, from a scan to its shield frame; at most this of lamp_uncertainty
SIGMAS = 4.0  # of those two together; a night of 20 groups hardly ever exceeds it by chance
COMMON_LIMIT = (
    1.5  # times; a spot that peaks in its middle shifts all groups alike, which K takes up
)
UNEVEN_PATCH = (
    2.0  # times, from its darkest to its brightest tenth; such a patch is not within the spot
)
LEVEL_LIMIT = 2.25  # times; three standard deviations of the published groups' 17 %, on a shield that is 35 % off
BLACK_LIMIT = 0.02  # of the patch's grey value; a lens scatters about half of that into the dark


@dataclass(frozen=True)
class Lamps:
    """By group."""

    strength: dict[str, float]
    uncertainty: dict[str, float]  # relative, where the strength was not taken as listed


@dataclass(frozen=True)
class ShieldFrame:
    """What one shield frame shows."""

    frame: Frame
    group: str  # by the tubes' shading
    strength: float  # counts per second in the patch
    unevenness: float  # the patch's brightest tenth over its darkest
    over_scan: (
        float  # the lamp's strength here over that in the scan; NaN if the spot misses the tubes
    )
    floor: float  # the grey value of the unlit parts, over the patch's; NaN if none is unlit


def lamp_strengths(run: Run, scans: dict[str, Scan], mask: Array) -> Lamps:
    """Return each group's lamp strength during its scan, and add the checks of the shield frames to the run."""
    options = run.campaign.flux
    if options.evaluation == "local":
        return Lamps(dict.fromkeys(scans, 1.0), {})
    patch = required(run.campaign, options.shield_patch_m, "[flux] shield_patch_m")
    _refuse_patch_on_tubes(run, patch)
    frames = [frame for frame in with_role(run.frames, "shield") if frame.group in scans]
    shields = [_read_shield(run, frame, patch, scans, mask) for frame in frames]

    ratios = [shield.over_scan for shield in shields if np.isfinite(shield.over_scan)]
    common = float(np.median(ratios)) if len(ratios) > 2 else 1.0
    common = common if fold(common) < COMMON_LIMIT else 1.0
    limit = 1 + SIGMAS * float(np.hypot(SPOT_UNEVENNESS, min(options.lamp_uncertainty, LAMP_DRIFT)))
    contradicted = [
        shield
        for shield in shields
        if np.isfinite(shield.over_scan)
        if fold(shield.over_scan / common) > limit
    ]

    factors = {group.name: group.shield_factor for group in options.groups}
    strength, uncertainty = {}, {}
    for name in scans:
        of_group = [shield for shield in shields if shield.group == name]
        as_listed = [shield for shield in shields if shield.frame.group == name]
        sound = [shield.strength for shield in of_group if shield not in contradicted]
        # The ratio holds whichever of the two exposures is wrong, and also if the lamp itself changed.
        rescaled = [shield.strength * common / shield.over_scan for shield in of_group]
        strength[name] = float(np.mean(sound or rescaled or [as_listed[0].strength])) / factors.get(
            name, 1.0
        )
        if not sound:
            uncertainty[name] = SPOT_UNEVENNESS

    run.checks += _exposure_checks(run, shields, contradicted, common, limit)
    run.checks += [
        *_group_checks(run, shields),
        _patch_check(run, shields),
        *_black_checks(run, shields),
    ]
    run.checks += _level_checks(
        run,
        shields,
        {name: finite_mean(scans[name].light[mask]) / strength[name] for name in scans},
    )
    return Lamps(strength, uncertainty)


def _refuse_patch_on_tubes(run: Run, patch: PatchSection) -> None:
    half_width, half_height = run.receiver.width / 2, run.receiver.height / 2
    within_width = min(patch.x) < half_width and max(patch.x) > -half_width
    within_height = min(patch.z) < half_height and max(patch.z) > -half_height
    if within_width and within_height:
        raise InputError(
            f"{run.campaign.path}: [flux] shield_patch_m lies on the tubes, which reach to x ="
            f" ±{half_width:g} and z = ±{half_height:g} m. Count it from the panel's centre, and"
            " check [receiver] width_m and height_m."
        )


def _read_shield(
    run: Run, frame: Frame, patch: PatchSection, scans: dict[str, Scan], mask: Array
) -> ShieldFrame:
    light, panel = run.reader.read(frame), scans[frame.group].panel
    values = ortho_image(
        light, panel.pixels(np.linspace(*patch.x, 100), np.linspace(*patch.z, 100)[:, None])
    )
    if not np.isfinite(values).all() or values.mean() * frame.exposure < LEAST_COUNTS:
        raise InputError(
            f"{frame.path}: the shield patch is saturated, dark or outside the frame. Check the"
            " frame's role and exposure, shield_patch_m, and that [receiver] corners_px start at"
            " the panel's top left."
        )
    strength = float(values.mean())
    darkest, brightest = np.quantile(cv2.blur(values, (9, 9)), [0.1, 0.9])

    window = panel.window
    tubes = {name: scan.panel.resample(light[window], window) for name, scan in scans.items()}
    over_scans = {
        name: cell_means(tubes[name], mask) / cell_means(scans[name].light, mask) for name in scans
    }
    shield_beside = _shield_beside(light, panel) / strength
    group, over_scan = frame.group, np.nan
    if (shield_beside > EVEN_SPOT).any():
        as_listed = np.nan_to_num(over_scans[group])
        lit = mask & (as_listed > as_listed.max() / 2)[:, None, :, None]
        misfits = {
            name: shading_misfit(profiles(tubes[name], lit), profiles(scans[name].light, lit))
            for name in scans
        }
        group = likeliest_group(group, misfits)
        over_scan = _in_even_spot(over_scans[group], shield_beside, panel)
    unevenness = fold(float(darkest / brightest))
    return ShieldFrame(frame, group, strength, unevenness, over_scan, _floor(light, strength))


def _shield_beside(light: Array, panel: Panel) -> Array:
    """Return the shield's light one pitch outside each cell (row, tube) of the panel's rim, and NaN for the others."""
    receiver = panel.receiver
    x, z = receiver.x, receiver.z(len(panel.borders))
    outside = np.array([-1.0, 1.0])
    beside = np.full((len(z), len(x)), np.nan)
    beside[:, [0, -1]] = ortho_image(
        light, panel.pixels(outside * (receiver.width / 2 + receiver.pitch), z[:, None])
    )
    beside[[0, -1]] = ortho_image(
        light, panel.pixels(x, outside[:, None] * (receiver.height / 2 + receiver.pitch))
    )
    return beside


def _in_even_spot(over_scan: Array, shield_beside: Array, panel: Panel) -> float:
    """Return the tubes' light over the scan's, if the even part of the spot reaches them, or else NaN.

    It does so at a cell of the rim if the shield outside it is lit like the patch, and the cell one pitch further in
    is lit nearly like the cell itself.
    """
    rows, tubes = over_scan.shape
    rows_per_pitch = min(
        int(np.ceil(panel.receiver.pitch * rows / panel.receiver.height)), rows // 2
    )
    inward_rows = np.arange(rows).clip(rows_per_pitch, rows - 1 - rows_per_pitch)
    inward_tubes = np.arange(tubes).clip(1, tubes - 2)
    further_in = over_scan[inward_rows][:, inward_tubes]
    even = (shield_beside > EVEN_SPOT) & (further_in > EVEN_SPOT * over_scan) & (over_scan > 0)
    return float(np.median(over_scan[even] / shield_beside[even])) if even.sum() > 1 else np.nan


def _floor(light: Array, strength: float) -> float:
    """Return the level of the frame's unlit parts over the patch's, or NaN if no tenth of it is evenly dark."""
    coarse = cv2.resize(
        np.minimum(light, strength) / strength, (32, 32), interpolation=cv2.INTER_AREA
    )
    darkest, dark = np.quantile(coarse, [0.02, 0.12])
    return float(darkest) if dark - darkest < BLACK_LIMIT / 10 or darkest < 0 else np.nan


def _exposure_checks(
    run: Run,
    shields: list[ShieldFrame],
    contradicted: list[ShieldFrame],
    common: float,
    limit: float,
) -> list[Check]:
    code, checks = "shield-exposures", []
    for shield in contradicted:
        ratio, frame = shield.over_scan / common, shield.frame
        message = (
            f"{run.table.name}: the tubes are {ratio:.3g} times as bright in the shield frame"
            f" {frame.name} as in the scan of group {shield.group}. Its exposure_s would have to be"
            f" {ratio * frame.exposure:.3g}, not {frame.exposure:g}; or else its group or the"
            " scan's exposure_s is wrong, or the lamp changed. The lamp's strength was scaled to"
            " the scan. Correct the table."
        )
        checks.append(Check(code, "doubt", message, (frame.name,), fold(ratio), limit, "times"))
    departures = [
        fold(shield.over_scan / common) for shield in shields if np.isfinite(shield.over_scan)
    ]
    if departures and not contradicted:
        message = "The tubes are as bright in the shield frames as in the scans."
        checks.append(Check(code, "passed", message, (), max(departures), limit, "times"))
    unchecked = tuple(shield.frame.name for shield in shields if np.isnan(shield.over_scan))
    if unchecked:
        message = (
            f"The even part of the spot misses the tubes in {listing(unchecked)}, so the scans"
            " cannot confirm the listed exposure. Next time, put shield_patch_m close to the"
            " panel."
        )
        checks.append(Check(code, "note", message, unchecked))
    return checks


def _group_checks(run: Run, shields: list[ShieldFrame]) -> list[Check]:
    mistaken = [shield for shield in shields if shield.group != shield.frame.group]
    if mistaken:
        each = listing(
            f"{one.frame.name} like group {one.group}, not {one.frame.group}" for one in mistaken
        )
        message = (
            f"{run.table.name}: shield frames shade the tubes like another group's scan: {each}."
            " They were used for the groups that they show. Correct the group of those shield"
            " frames, or of the scans."
        )
        return [Check("shield-groups", "doubt", message, tuple(one.frame.name for one in mistaken))]
    if any(np.isfinite(shield.over_scan) for shield in shields):
        return [
            Check(
                "shield-groups",
                "passed",
                "No shield frame shades the tubes like another group's scan.",
            )
        ]
    return []


def _patch_check(run: Run, shields: list[ShieldFrame]) -> Check:
    worst = max(shields, key=lambda shield: shield.unevenness)
    return judged(
        "shield-patch",
        worst.unevenness,
        UNEVEN_PATCH,
        "times",
        passed="The shield patch is evenly lit in every shield frame.",
        doubt=(
            f"The lamp lights only a part of [flux] shield_patch_m in {worst.frame.name}. Check"
            f" that key, the frame's role in {run.table.name}, and [receiver] height_m and width_m."
        ),
        subjects=[worst.frame.name],
    )


def _black_checks(run: Run, shields: list[ShieldFrame]) -> list[Check]:
    """Check that the night is black once the black level is taken off. Stray light does not last through all frames."""
    with_floor = [shield for shield in shields if np.isfinite(shield.floor)]
    if not with_floor:
        return []
    best = min(with_floor, key=lambda shield: abs(shield.floor))
    counts = best.floor * best.strength * best.frame.exposure
    source = (
        "the role of the dark frames" if with_role(run.frames, "dark") else "[camera] black_level"
    )
    check = judged(
        "black-level",
        abs(best.floor),
        BLACK_LIMIT,
        "of the patch",
        passed="The unlit parts of the shield frames lie at the black level.",
        doubt=(
            f"The unlit parts of the shield frames, such as {best.frame.name}, lie"
            f" {abs(counts):.0f} counts {'above' if counts > 0 else 'below'} black. Check {source},"
            " and that no other light was on."
        ),
        subjects=["camera.black_level"],
    )
    return [check]


def _level_checks(run: Run, shields: list[ShieldFrame], levels: dict[str, Array]) -> list[Check]:
    """Compare the groups' mean reflectances. That is a coarse test, since they do differ with the direction."""
    if len(levels) < 2:
        return []
    usual = float(np.median(list(levels.values())))
    ratios = {name: float(level / usual) for name, level in levels.items()}
    worst = max(map(fold, ratios.values()))
    outliers = tuple(name for name, ratio in ratios.items() if fold(ratio) > LEVEL_LIMIT)
    if not outliers:
        return [
            Check(
                "group-levels",
                "passed",
                "The groups' reflectances are alike.",
                (),
                worst,
                LEVEL_LIMIT,
                "times",
            )
        ]
    found = (
        "Over the median, the tubes reflect"
        f" {listing(f'{ratios[name]:.2g} for group {name}' for name in outliers)}."
    )
    confirmed = {shield.group for shield in shields if np.isfinite(shield.over_scan)}
    if confirmed.issuperset(outliers):
        message = (
            f"{found} No exposure explains that. If the shield is glossy or shaded there, give a"
            " shield_factor."
        )
        return [Check("group-levels", "note", message, outliers, worst, LEVEL_LIMIT, "times")]
    message = (
        f"{found} Nothing confirms the lamp's strength there. Check the exposure_s and group of"
        f" those shield and scan frames in {run.table.name}, and their shield_factor."
    )
    return [Check("group-levels", "doubt", message, outliers, worst, LEVEL_LIMIT, "times")]
