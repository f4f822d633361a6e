"""What a heliostat result says of its own completeness, and of the plant."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.commands import offset_corrections
from skymetrology.numeric import Array, length, rms

POOR_UNCERTAINTY = 0.3  # mrad; what a commercial system states
LEAST_MEASURED = (
    0.5  # of the heliostats whose outlines were found; drives do not stick by the half of a field
)
LEAST_LOST = 3  # heliostats; fewer may just be stuck
STUCK_TILT = 30.0  # mrad; an outline tells a tilt to between 1 and 25
FILLED = 0.5  # of a facet's half width; a larger reflex leaves under a quarter of the glass on which it lies whole
MANY_SPOTS = 12  # coloured spots on one heliostat; stray ones are rarer


def reflex_checks(
    layout: str, result: xr.Dataset, spots: Array, reflex_share: float
) -> Iterator[Check]:
    """Doubt the inputs if most of the heliostats that were found give no usable reflex, and name the likeliest.

    ``spots`` counts each heliostat's reflexes before they were sifted. ``reflex_share`` is a reflex's expected radius
    over a facet's half width.
    """
    tilts = result["outline_tilt"].values
    is_measured = result["reflexes"].values > 0
    is_lost = ~is_measured & (np.isfinite(tilts) | (spots >= MANY_SPOTS))
    found = int(is_measured.sum() + is_lost.sum())
    if not found:
        return
    share = float(is_measured.sum() / found)
    if share >= LEAST_MEASURED or is_lost.sum() < LEAST_LOST:
        message = (
            f"Reflexes measure {is_measured.sum()} of the {counted(found, 'heliostat')} that were"
            " found."
        )
        yield Check("reflexes-found", "passed", message, (), share, LEAST_MEASURED)
        return

    typical_tilt = float(np.median(np.nan_to_num(tilts[is_lost])))
    if reflex_share > FILLED:
        cause = (
            "By [[leds]] radius_m and [heliostat] facet_focal_length_m, a reflex would nearly fill"
            " a facet. Give both in metres, and do not fly near twice that focal length."
        )
    elif np.median(spots[is_lost]) >= MANY_SPOTS:
        cause = (
            "They show coloured spots, but those give no consistent slopes. Check [heliostat]"
            " facet_focal_length_m, facet_columns and facet_rows, and [[leds]] offset_m."
        )
    elif typical_tilt > STUCK_TILT:
        cause = (
            f"Their outlines stand about {typical_tilt:.0f} mrad off the angles of {layout}. Check"
            " that this layout is the flight's own plan, and that the plant was commanded to it."
        )
    else:
        cause = "Check that the LEDs were on, and that [[leds]] gives their colour and radius_m."
    message = (
        f"{is_lost.sum()} of the {counted(found, 'heliostat')} that were found show no usable"
        f" reflex. {cause}"
    )
    yield Check("reflexes-found", "doubt", message, _ids(result, is_lost), share, LEAST_MEASURED)


def limitation_notes(result: xr.Dataset, night_photos: int, tolerance: float) -> Iterator[Check]:
    """Say what was measured only in part. A heliostat tracks well within ``tolerance`` mrad."""
    is_thin = (result["coverage_grade"].values == "insufficient") & (result["reflexes"].values > 0)
    is_thin &= ~result["facet_missing"].values.any(1)  # no wider pattern would fill that hole
    is_off = result["tracking_offset"].values > tolerance
    remedies = (
        (is_thin & is_off, "Correct the tracking, then fly again in a wider pattern."),
        (is_thin & ~is_off, "Look for a broken or covered facet, or fly again in a wider pattern."),
    )
    for chosen, remedy in remedies:
        if thin := _ids(result, chosen):
            yield Check(
                "reflex-coverage",
                "note",
                f"Reflexes cover too little of {listing(thin)}. {remedy}",
                thin,
            )
    is_withheld = np.isfinite(result["tracking_offset"].values) & np.isnan(
        offset_corrections(result)[0]
    )
    if withheld := _ids(result, is_withheld):
        message = (
            f"corrections.csv gives no correction for {listing(withheld)}. So near the zenith, one"
            " orientation does not tell which command would help. Measure them again at a lower"
            " elevation."
        )
        yield Check("corrections-withheld", "note", message, withheld)
    if night_photos:
        photos = counted(night_photos, "photo")
        message = (
            f"Only the reflexes could place {photos}, for want of outlines. The uncertainties allow"
            " for that."
        )
        yield Check("night-photos", "note", message, value=night_photos)
    uncertainty = rms(result["normal_uncertainty"].values)
    if uncertainty > POOR_UNCERTAINTY:
        message = (
            "The uncertainty is high. The usual causes are photos without an RTK fix, and a flight"
            " without tie legs."
        )
        yield Check(
            "normal-uncertainty", "note", message, (), uncertainty, POOR_UNCERTAINTY, "mrad"
        )


def drive_defects(result: xr.Dataset, tolerance: float) -> Iterator[Check]:
    """Name the heliostats that are stuck, or further off their command than ``tolerance`` mrad, the worst first."""
    tilts = result["outline_tilt"].values
    if stuck := _ids(result, tilts > STUCK_TILT):
        message = (
            f"{listing(stuck)} may be stuck: no reflex shows, and the outline stands up to"
            f" {np.nanmax(tilts):.0f} mrad off the command. Check the drives."
        )
        yield Check(
            "heliostat-stuck", "defect", message, stuck, float(np.nanmax(tilts)), STUCK_TILT, "mrad"
        )

    offsets = result["tracking_offset"].values
    worst_first = np.argsort(-offsets, kind="stable")[: (offsets > tolerance).sum()]
    if ids := _ids(result, worst_first):
        names = listing(
            f"{name} ({offset:.1f})" for name, offset in zip(ids, offsets[worst_first], strict=True)
        )
        message = (
            f"Tracking is off by more than {tolerance:g} mrad on {counted(len(ids), 'heliostat')}:"
            f" {names}."
        )
        yield Check(
            "tracking-offset",
            "defect",
            message,
            ids,
            float(offsets[worst_first[0]]),
            tolerance,
            "mrad",
        )


def facet_defects(result: xr.Dataset, tolerance: float) -> Iterator[Check]:
    """Name the facets that are missing, or canted further than ``tolerance`` mrad, the worst first."""
    ids = result["heliostat"].values
    canting = length(result["canting"].values)
    places = sorted(
        np.argwhere(canting > tolerance).tolist(), key=lambda place: -canting[tuple(place)]
    )
    if places:
        names = listing(
            f"{ids[index]} facet {facet} ({canting[index, facet]:.1f})" for index, facet in places
        )
        message = (
            f"Canting is off by more than {tolerance:g} mrad on {counted(len(places), 'facet')}:"
            f" {names}."
        )
        subjects = _ids(result, np.flatnonzero((canting > tolerance).any(1)))
        yield Check(
            "facet-canting",
            "defect",
            message,
            subjects,
            float(np.nanmax(canting)),
            tolerance,
            "mrad",
        )

    is_missing = result["facet_missing"].values.astype(bool)
    if is_missing.any():
        names = listing(f"{ids[index]} facet {facet}" for index, facet in np.argwhere(is_missing))
        message = f"No photo shows {names}, which may be missing or broken."
        yield Check(
            "facet-missing", "defect", message, _ids(result, np.flatnonzero(is_missing.any(1)))
        )


def _ids(result: xr.Dataset, chosen: Array) -> tuple[str, ...]:
    return tuple(result["heliostat"].values[chosen].tolist())
