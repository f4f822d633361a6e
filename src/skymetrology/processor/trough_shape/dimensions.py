"""Checks of the collector's dimensions in the campaign against what the photos show.

The band is the absorber's image in the mirror, and SDX is the slope deviation across the trough.

The campaign is the user's description of the plant and the flight. The outlines are the panels'
borders as the photos show them. Bloom is the spreading of bright light in the camera, which widens
a glowing tube's image.
"""

from functools import partial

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

# The slopes from the band's two edges may differ by this much. Good measurements stay near 0.05,
# and poor ones reach 2 to 3.
EDGE_DIFFERENCE_MRAD = 0.5
# Up to this bloom of each edge, its uneven part stays below a cell's noise.
HARMLESS_BLOOM_PX = 1.5
# A picture that blooms more than this shows no outlines either, so more must have another cause.
WIDEST_BLOOM_PX = 5.0
# In any plant, a glint or a broken envelope spoils the band on up to this share of the modules.
FEW_MODULES = 0.02
# A tube is mounted to within 5 mm, at 1.7 m from the vertex. That is this share of the focal
# length.
FOCUS_TOLERANCE = 0.003
# A mirror whose focal length were off by this share would send much of its light past the tube.
WRONG_PARABOLA = 0.015
# Chance does not explain more standard deviations than this.
BEYOND_CHANCE = 3.0
# An edge with less than this share of the clearest edge's points is not there. A true edge gives
# most of them, and chance about a third.
FAINT_EDGE = 0.5
# The tube ends within this share of a module's length of the mirror's ends, or light would be lost.
SUPPORT_REACH = 0.1

# The adjustment's unknowns of the mirror's size, and the keys that they correct.
_SIZE_KEYS = {
    "design_width": "panel_spans_m",
    "design_length": "panel_length_m",
    "edge_trim": "panel_gap_m",
}


def band_width_checks(result: xr.Dataset, trough: Trough, focal_px: float) -> list[Check]:
    """Check the tube's diameter, and the exposure, by the width of the band.

    For a tube of the radius r at the distance d from a mirror point, each edge lies r/(2d) of slope
    from the band's middle. So a radius that is wrong by Δr parts the slopes from the two edges by
    Δr/d, on every module alike. A camera that moves all edges by b pixels adds b / ``focal_px``.
    A glowing tube's edges bloom outward, or dim inward. What those explain is not the diameter's.
    """
    excesses_mrad = result["edge_difference"].values
    if not np.isfinite(excesses_mrad).any():
        return []
    is_lit = result["band_lit_share"].values > 0
    by_dim_flanks = -DIM_FLANKS * trough.tube_radius / trough.focal_length
    explicable_mrad = excesses_mrad.clip(1e3 * by_dim_flanks, 1e3 * WIDEST_BLOOM_PX / focal_px)
    blooms_mrad = np.where(is_lit, explicable_mrad, 0.0)
    differences_mrad = excesses_mrad - blooms_mrad
    common_mrad = float(np.nanmedian(differences_mrad))

    distances = focus_distance(trough.mirror.corners[:, 0], trough.focal_length)
    given = 2 * trough.tube_radius
    # The edges differ by Δr times the mean of 1/d, which is solved here for the diameter.
    found = given + 2 * common_mrad / 1e3 / np.mean(1 / distances)
    limit = EDGE_DIFFERENCE_MRAD + 1e3 * BEYOND_CHANCE * EDGE_BIAS_PX / focal_px
    answer = partial(
        Check,
        "absorber-diameter",
        subjects=("absorber_diameter_m",),
        value=common_mrad,
        limit=limit,
        unit="mrad",
    )
    shown = f"The absorber's image is that of a tube of {1e3 * found:.0f} mm"
    if abs(common_mrad) <= limit:
        blooms_px = blooms_mrad[is_lit & np.isfinite(blooms_mrad)] / 1e3 * focal_px
        return [
            answer("passed", f"{shown}, which bears out [trough] absorber_diameter_m."),
            _band_edges_check(result, np.abs(differences_mrad), limit),
            *_bloom_checks(blooms_px),
        ]

    message = (
        f"{shown}, but [trough] absorber_diameter_m is {given:g}. The intercept is wrong with it."
        " Give the outer diameter of the steel tube, not of its glass. If that is right, check"
        " focal_length_m"
    )
    message += ", and the photos for overexposure." if common_mrad < 0 else "."
    return [answer("doubt", message)]


def _bloom_checks(blooms_px: Array) -> list[Check]:
    """Judge the exposure by how far the edges of the lit bands have moved outward."""
    if not len(blooms_px):
        return []
    usual = max(float(np.median(blooms_px)), 0.0)
    answer = partial(Check, "band-bloom", value=usual, limit=HARMLESS_BLOOM_PX, unit="px")
    found = f"The glowing tube's edges bloom outward by {usual:.1f} px, which has been taken out."
    if usual <= HARMLESS_BLOOM_PX:
        return [answer("passed", found)]
    remedy = "It adds to the maps' uncertainty, so halve the exposure for the next flight."
    return [answer("note", f"{found} {remedy}")]


def _band_edges_check(result: xr.Dataset, differences_mrad: Array, limit: float) -> Check:
    """Name the single modules on which the band's two edges give different slopes."""
    largest = float(np.nanmax(differences_mrad))
    answer = partial(Check, "band-edges", value=largest, limit=limit, unit="mrad")
    disagreeing = tuple(result["module"].values[differences_mrad > limit])
    if not disagreeing:
        return answer("passed", "The band's two edges give the same slopes on every module.")
    message = (
        f"The band's two edges disagree by more than {limit:.1f} mrad on {listing(disagreeing)}."
        " Look at their photos for glare and overexposure, and see whether their tubes are of"
        " another absorber_diameter_m."
    )
    are_few = len(disagreeing) < FEW_MODULES * np.isfinite(differences_mrad).sum()
    return answer("note" if are_few else "doubt", message, disagreeing)


def focus_offsets(result: xr.Dataset, trough: Trough) -> Array:
    """Return how far (module, xz) each mirror's focus lies from where its SDX assumes it.

    The offsets are in metres, and NaN if unknown. Let d be a mirror point's distance from the
    focus, and φ its angle there from the vertex. A focus that moves by (dx, dz) changes SDX by
    (dz·|sin φ| + dx·cos φ·sign x)/(2d), and a turn of the module by a constant times sign x. The
    three are fitted to the means of the columns of panels. It takes two or more panels on each side
    to tell dx from the turn.
    """
    # `spans` lists the panels of one half of the trough, from the middle to the rim.
    columns = 2 * len(trough.spans)
    x, z = trough.mirror.centres[:columns, ::2].T
    to_focus = focus_distance(x, trough.focal_length)
    by_dx = np.sign(x) * (trough.focal_length - z) / (2 * to_focus**2)
    by_dz = np.abs(x) / (2 * to_focus**2)
    design = np.column_stack([by_dx, by_dz, np.sign(x)])
    panel_means = result["panel_sdx_mean"].values.reshape(-1, trough.panels_along, columns) / 1e3
    fitted = finite_mean(panel_means, 1) @ np.linalg.pinv(design).T
    if len(trough.spans) == 1:
        fitted[:, 0] = np.nan
    return np.asarray(fitted[:, :2])


def focal_length_checks(result: xr.Dataset, trough: Trough) -> list[Check]:
    """Check focal_length_m on the modules whose tube was located.

    The mirror's slopes and the tube's height each give the focal length. Either may be off by a
    fault of the plant. If both are off the same way, the tube sits in the mirror's focus, and the
    typed length is wrong.
    """
    by_mirror = focus_offsets(result, trough)[:, 1]
    by_tube = finite_mean(result["absorber_dz"].values, 1) / 1e3
    is_known = np.isfinite(by_mirror + by_tube)
    if not is_known.any():
        return []
    mirror_offset = np.median(by_mirror[is_known])
    tube_offset = np.median(by_tube[is_known])
    tube_sigma = np.median(result["absorber_dz_uncertainty"].values[is_known]) / 1e3
    given = trough.focal_length
    if abs(mirror_offset) > WRONG_PARABOLA * given:
        error = mirror_offset
        limit = WRONG_PARABOLA * given
    else:
        have_same_sign = mirror_offset * tube_offset > 0
        error = min(mirror_offset, tube_offset, key=abs) if have_same_sign else 0.0
        limit = np.hypot(FOCUS_TOLERANCE * given, BEYOND_CHANCE * tube_sigma)
    answer = partial(
        Check,
        "trough-focal-length",
        subjects=("focal_length_m",),
        value=float(1e3 * error),
        limit=float(1e3 * limit),
        unit="mm",
    )
    shown = (
        f"The mirrors focus {given + mirror_offset:.3f} m from the vertex, and the tubes lie at"
        f" {given + tube_offset:.3f} m"
    )
    if abs(error) <= limit:
        return [answer("passed", f"{shown}, which bears out [trough] focal_length_m.")]
    message = (
        f"{shown}, but [trough] focal_length_m is {given:g}. SDX and absorber_dz then hold that"
        " difference as if it were the plant's fault. Take the focal length from the collector's"
        " drawing."
    )
    return [answer("doubt", message)]


def given_offset_checks(
    result: xr.Dataset, trough: Trough, given: tuple[float, float]
) -> list[Check]:
    """Check the tube's ``given`` offset (x, z in metres) against the mirrors' focus.

    The tube was built to lie in that focus. An offset that the tube does not have shows as a mirror
    that focuses just that far from the design.
    """
    if not any(given):
        return []
    key = "[trough.evaluation] absorber_offset_m"
    answer = partial(Check, "given-absorber-offset", subjects=("absorber_offset_m",))
    was_used = result["combined"].values == 1
    if not was_used.any():
        message = f"{key} was not used, since the photos locate the tube of every measured module."
        return [answer("note", message)]

    offsets = focus_offsets(result, trough)[was_used]
    focus = np.array([_median_or_zero(along_axis) for along_axis in offsets.T])
    # An axis counts against the given offset if the focus lies nearer to that offset than to zero.
    follows_given = np.abs(focus - given) < np.abs(focus)
    errors = np.where(follows_given, np.minimum(np.abs(focus), np.abs(given)), 0.0)
    error = float(np.hypot(*errors))
    # The mirror and the tube may each use up their tolerance.
    limit = 2 * FOCUS_TOLERANCE * trough.focal_length
    answer = partial(answer, value=1e3 * error, limit=1e3 * limit, unit="mm")
    if error <= limit:
        return [answer("passed", f"The mirrors' shape does not contradict {key}.")]
    message = (
        f"With {key} = [{given[0]:g}, {given[1]:g}], the mirrors seem to focus at [{focus[0]:.3f},"
        f" {focus[1]:.3f}], so the offset adds more to SDX than it explains. Check its signs, its"
        " order (dx, dz) and its unit, metres."
    )
    return [answer("doubt", message)]


def _median_or_zero(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


def outline_size_check(trust: Trust) -> Check:
    """Name the keys of the mirror's size that the adjustment of the outlines contradicts."""
    key_by_row_name = {
        unknown.parts[0]: _SIZE_KEYS[unknown.name]
        for unknown in SHARED
        if unknown.name in _SIZE_KEYS
    }
    contradicted = [row.name for row in trust.shared_unknowns if row.contradicted]
    keys = [key_by_row_name[name] for name in contradicted if name in key_by_row_name]
    keys = list(dict.fromkeys(keys))
    if not keys:
        message = "The outlines have the size that [trough] gives the mirror."
        return Check("collector-size", "passed", message)
    # The parabola's depth tells the range too. If it is wrong, the mirror seems larger or smaller
    # in both directions.
    if "panel_spans_m" in keys and "panel_length_m" in keys:
        keys.insert(0, "focal_length_m")
    message = (
        f"The outlines are not those of the collector in [trough]. Check {listing(keys)} against"
        " its drawing. Spans are measured straight across the aperture, not along the curved"
        " glass."
    )
    return Check("collector-size", "doubt", message, tuple(keys))


def panel_edge_checks(result: xr.Dataset) -> list[Check]:
    """Check that every lengthwise edge of the typed panels shows in the photos of most modules."""
    faintest_edges = result["edge_support"].values
    if not np.isfinite(faintest_edges).any():
        return []
    usual = float(np.nanmedian(faintest_edges))
    answer = partial(
        Check, "panel-edges", subjects=("panel_spans_m",), value=usual, limit=FAINT_EDGE
    )
    if usual >= FAINT_EDGE:
        return [answer("passed", "The photos show each edge of [trough] panel_spans_m.")]
    message = (
        "A rim or a gap along the mirror is not where [trough] panel_spans_m puts it. Give each"
        " panel's inner and outer edge as its distance from the middle, straight across the"
        " aperture and not along the curved glass."
    )
    return [answer("doubt", message)]


def supports_check(trough: Trough) -> Check:
    """Check that the outer supports, at which the tube ends, stand near the mirror's ends."""
    ends = trough.mirror.bounds[:, 1]
    first, last = trough.supports[0], trough.supports[-1]
    miss = float(np.abs(ends - (first, last)).max())
    limit = float(SUPPORT_REACH * trough.mirror.size[1])
    answer = partial(
        Check, "supports", subjects=("supports_y_m",), value=miss, limit=limit, unit="m"
    )
    if miss <= limit:
        return answer("passed", "The tube's outer supports stand at the mirror's ends.")
    message = (
        f"[trough] supports_y_m runs from {first:g} to {last:g} m, but panels_along and"
        f" panel_length_m give a mirror from {ends[0]:.2f} to {ends[1]:.2f} m. List every support"
        " in metres from the module's middle, and count the panels of one module."
    )
    return answer("doubt", message)
