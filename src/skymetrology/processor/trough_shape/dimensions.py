"""The collector's typed dimensions against the band, the tube, the outlines and the layout."""

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.findings.result import Trust
from skymetrology.numeric import Array, finite_mean
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.tolerances import EDGE_BIAS_PX
from skymetrology.plant.trough import Trough
from skymetrology.processor.pose.shared import SHARED
from skymetrology.processor.trough_shape.glow import DIM_FLANKS

EDGE_DIFFERENCE_MRAD = (
    0.5  # between the band's edges; good measurements stay near 0.05, poor ones reach 2 to 3
)
HARMLESS_BLOOM_PX = 1.5  # of each edge; what is uneven of that stays below a cell's noise
WIDEST_BLOOM_PX = 5.0  # a picture that blooms more shows no outlines either
FEW_MODULES = 0.02  # of those measured; in any plant, a glint or a broken envelope spoils some
FOCUS_TOLERANCE = (
    0.003  # of the focal length: the 5 mm to which a tube is set, 1.7 m from the vertex
)
WRONG_PARABOLA = (
    0.015  # of the focal length; a mirror that far off would send much of its light past the tube
)
BEYOND_CHANCE = 3.0  # standard deviations
FAINT_EDGE = 0.5  # of the points on the clearest edge; a true edge gives most of them, and chance about a third
SUPPORT_REACH = (
    0.1  # of a module's length; the tube ends this near the mirror's ends, or light would be lost
)


def band_width_checks(result: xr.Dataset, trough: Trough, focal_px: float) -> list[Check]:
    """The band's width gives the tube's diameter.

    Each edge lies r / 2·|RF| of slope from the band's middle. So a radius that is wrong by Δr parts the slopes from the
    two edges by Δr / |RF|, on every module alike. A camera that moves all edges by b pixels adds b / ``focal_px``.
    A glowing tube's edges bloom outward, or dim inward. What those explain is no fault of the diameter.
    """
    excesses, is_lit = result["edge_difference"].values, result["band_lit_share"].values > 0
    if not np.isfinite(excesses).any():
        return []
    dimmest = -DIM_FLANKS * trough.tube_radius / trough.focal_length
    blooms = np.where(is_lit, excesses.clip(1e3 * dimmest, 1e3 * WIDEST_BLOOM_PX / focal_px), 0.0)
    differences = excesses - blooms
    of_bloom = _bloom_checks(blooms[is_lit & np.isfinite(blooms)] / 1e3 * focal_px)
    common = float(np.nanmedian(differences))
    per_metre = np.mean(1 / focus_distance(trough.mirror.corners[:, 0], trough.focal_length))
    given = 2 * trough.tube_radius
    found = given + 2 * common / 1e3 / per_metre
    limit = EDGE_DIFFERENCE_MRAD + 1e3 * BEYOND_CHANCE * EDGE_BIAS_PX / focal_px
    figures = common, limit, "mrad"
    shown = f"The absorber's image is that of a tube of {1e3 * found:.0f} mm"
    if abs(common) <= limit:
        message = f"{shown}, which bears out [trough] absorber_diameter_m."
        passed = Check("absorber-diameter", "passed", message, ("absorber_diameter_m",), *figures)
        return [passed, _each_band(result, np.abs(differences), limit), *of_bloom]

    message = (
        f"{shown}, but [trough] absorber_diameter_m is {given:g}. The intercept is wrong with it."
        " Give the outer diameter of the steel tube, not of its glass. If that is right, check"
        " focal_length_m"
    )
    message += ", and the photos for overexposure." if common < 0 else "."
    return [Check("absorber-diameter", "doubt", message, ("absorber_diameter_m",), *figures)]


def _bloom_checks(blooms_px: Array) -> list[Check]:
    """Judge the exposure by how far the edges of the lit bands have moved outward."""
    if not len(blooms_px):
        return []
    usual = max(float(np.median(blooms_px)), 0.0)
    found = f"The glowing tube's edges bloom outward by {usual:.1f} px, which has been taken out."
    if usual <= HARMLESS_BLOOM_PX:
        return [Check("band-bloom", "passed", found, (), usual, HARMLESS_BLOOM_PX, "px")]
    message = (
        f"{found} It adds to the maps' uncertainty, so halve the exposure for the next flight."
    )
    return [Check("band-bloom", "note", message, (), usual, HARMLESS_BLOOM_PX, "px")]


def _each_band(result: xr.Dataset, differences: Array, limit: float) -> Check:
    unhealthy = tuple(result["module"].values[differences > limit])
    figures = float(np.nanmax(differences)), limit, "mrad"
    if not unhealthy:
        return Check(
            "band-edges",
            "passed",
            "The band's two edges give the same slopes on every module.",
            (),
            *figures,
        )
    message = (
        f"The band's two edges disagree by more than {limit:.1f} mrad on {listing(unhealthy)}. Look"
        " at their photos for glare and overexposure, and see whether their tubes are of another"
        " absorber_diameter_m."
    )
    are_few = len(unhealthy) < FEW_MODULES * np.isfinite(differences).sum()
    return Check("band-edges", "note" if are_few else "doubt", message, unhealthy, *figures)


def focus_offsets(result: xr.Dataset, trough: Trough) -> Array:
    """Return how far each module's focus lies from where its SDX assumes it: (module, xz) in metres, NaN if unknown.

    Let φ be the angle at the focus between the vertex and a mirror point. A focus that moves by (dx, dz) changes SDX
    by (dz·|sin φ| + dx·cos φ·sign x) / 2·|RF|, and a turn of the module by a constant times sign x. The three are
    fitted to the means of the columns of panels. Only two or more panels on each side tell dx from the turn.
    """
    columns, focal_length = 2 * len(trough.spans), trough.focal_length
    x, z = trough.mirror.centres[:columns, ::2].T
    arm = focus_distance(x, focal_length)
    by_dx = np.sign(x) * (focal_length - z) / (2 * arm**2)
    by_dz = np.abs(x) / (2 * arm**2)
    panel_means = result["panel_sdx_mean"].values.reshape(-1, trough.panels_along, columns) / 1e3
    fitted = (
        finite_mean(panel_means, 1) @ np.linalg.pinv(np.column_stack([by_dx, by_dz, np.sign(x)])).T
    )
    if len(trough.spans) == 1:
        fitted[:, 0] = np.nan
    return np.asarray(fitted[:, :2])


def focal_length_checks(result: xr.Dataset, trough: Trough) -> list[Check]:
    """Where the tube was located, the mirror's slopes and the tube's height each give the focal length.

    Either may be off by a fault of the plant. If both are off the same way, the tube sits in the mirror's focus, and
    the typed length is wrong.
    """
    of_mirror = focus_offsets(result, trough)[:, 1]
    of_tube = finite_mean(result["absorber_dz"].values, 1) / 1e3
    known = np.isfinite(of_mirror + of_tube)
    if not known.any():
        return []
    mirror, tube = np.median(of_mirror[known]), np.median(of_tube[known])
    tube_sigma = np.median(result["absorber_dz_uncertainty"].values[known]) / 1e3
    given = trough.focal_length
    if abs(mirror) > WRONG_PARABOLA * given:
        error, limit = mirror, WRONG_PARABOLA * given
    else:
        error = min(mirror, tube, key=abs) if mirror * tube > 0 else 0.0
        limit = np.hypot(FOCUS_TOLERANCE * given, BEYOND_CHANCE * tube_sigma)
    figures = ("focal_length_m",), float(1e3 * error), float(1e3 * limit), "mm"
    shown = (
        f"The mirrors focus {given + mirror:.3f} m from the vertex, and the tubes lie at"
        f" {given + tube:.3f} m"
    )
    if abs(error) <= limit:
        return [
            Check(
                "trough-focal-length",
                "passed",
                f"{shown}, which bears out [trough] focal_length_m.",
                *figures,
            )
        ]
    message = (
        f"{shown}, but [trough] focal_length_m is {given:g}. SDX and absorber_dz then hold that"
        " difference as if it were the plant's fault. Take the focal length from the collector's"
        " drawing."
    )
    return [Check("trough-focal-length", "doubt", message, *figures)]


def given_offset_checks(
    result: xr.Dataset, trough: Trough, given: tuple[float, float]
) -> list[Check]:
    """Hold a typed offset of the tube against the mirrors' focus, which the tube was built to lie in."""
    if not any(given):
        return []
    key = "[trough.evaluation] absorber_offset_m"
    is_assumed = result["combined"].values == 1
    if not is_assumed.any():
        message = f"{key} was not used, since the photos locate the tube of every measured module."
        return [Check("given-absorber-offset", "note", message, ("absorber_offset_m",))]

    offsets = focus_offsets(result, trough)[is_assumed]
    focus = np.array(
        [
            np.median(axis[np.isfinite(axis)]) if np.isfinite(axis).any() else 0.0
            for axis in offsets.T
        ]
    )
    # An offset that the tube does not have shows as a mirror that focuses just that far from the design.
    is_echo = np.abs(focus - given) < np.abs(focus)
    error = float(np.hypot(*np.minimum(np.abs(focus), np.abs(given)) * is_echo))
    limit = (
        2 * FOCUS_TOLERANCE * trough.focal_length
    )  # the mirror and the tube may each use up their tolerance
    figures = ("absorber_offset_m",), 1e3 * error, 1e3 * limit, "mm"
    if error <= limit:
        return [
            Check(
                "given-absorber-offset",
                "passed",
                f"The mirrors' shape does not contradict {key}.",
                *figures,
            )
        ]
    message = (
        f"With {key} = [{given[0]:g}, {given[1]:g}], the mirrors seem to focus at [{focus[0]:.3f},"
        f" {focus[1]:.3f}], so the offset adds more to SDX than it explains. Check its signs, its"
        " order (dx, dz) and its unit, metres."
    )
    return [Check("given-absorber-offset", "doubt", message, *figures)]


def outline_size_check(trust: Trust) -> Check:
    """Name the keys behind the unknowns of the mirror's size, if the outlines contradict those."""
    keys = {
        "design_width": "panel_spans_m",
        "design_length": "panel_length_m",
        "edge_trim": "panel_gap_m",
    }
    key_of_part = {
        unknown.parts[0]: keys[unknown.name] for unknown in SHARED if unknown.name in keys
    }
    contradicted = [
        row.name for row in trust.shared_unknowns if row.contradicted and row.name in key_of_part
    ]
    wrong = list(dict.fromkeys(key_of_part[part] for part in contradicted))
    if not wrong:
        return Check(
            "collector-size", "passed", "The outlines have the size that [trough] gives the mirror."
        )
    # The parabola's depth tells the range too. If it is wrong, the mirror seems larger or smaller in both directions.
    if {"panel_spans_m", "panel_length_m"} <= set(wrong):
        wrong.insert(0, "focal_length_m")
    message = (
        f"The outlines are not those of the collector in [trough]. Check {listing(wrong)} against"
        " its drawing. Spans are measured straight across the aperture, not along the curved"
        " glass."
    )
    return Check("collector-size", "doubt", message, tuple(wrong))


def panel_edge_checks(result: xr.Dataset) -> list[Check]:
    """Every lengthwise edge of the typed panels must show in the photos of most modules."""
    supports = result["edge_support"].values
    if not np.isfinite(supports).any():
        return []
    usual = float(np.nanmedian(supports))
    figures = ("panel_spans_m",), usual, FAINT_EDGE
    if usual >= FAINT_EDGE:
        return [
            Check(
                "panel-edges",
                "passed",
                "The photos show each edge of [trough] panel_spans_m.",
                *figures,
            )
        ]
    message = (
        "A rim or a gap along the mirror is not where [trough] panel_spans_m puts it. Give each"
        " panel's inner and outer edge as its distance from the middle, straight across the"
        " aperture and not along the curved glass."
    )
    return [Check("panel-edges", "doubt", message, *figures)]


def supports_check(trough: Trough) -> Check:
    """The tube ends at the outer supports, so those must stand near the mirror's ends."""
    ends = trough.mirror.bounds[:, 1]
    first, last = trough.supports[0], trough.supports[-1]
    miss = float(np.abs(ends - (first, last)).max())
    limit = float(SUPPORT_REACH * trough.mirror.size[1])
    figures = ("supports_y_m",), miss, limit, "m"
    if miss <= limit:
        return Check(
            "supports", "passed", "The tube's outer supports stand at the mirror's ends.", *figures
        )
    message = (
        f"[trough] supports_y_m runs from {first:g} to {last:g} m, but panels_along and"
        f" panel_length_m give a mirror from {ends[0]:.2f} to {ends[1]:.2f} m. List every support"
        " in metres from the module's middle, and count the panels of one module."
    )
    return Check("supports", "doubt", message, *figures)
