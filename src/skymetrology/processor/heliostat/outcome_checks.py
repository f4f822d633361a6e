"""Checks of how complete a heliostat result is, and the plant's defects that it shows.

A reflex is the image in a mirror of one of the LEDs beside the camera. A heliostat is measured by
its reflexes. One without any may still be found by its outline, which gives a rough tilt. The
layout is the user's table of the heliostats, with their places and commanded angles. A facet's
canting is its tilt against the heliostat as a whole.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.errors import counted, listing
from skymetrology.findings.commands import offset_corrections
from skymetrology.numeric import Array, length, rms

# An uncertainty above so many mrad earns a note. It is what a commercial system states.
POOR_UNCERTAINTY = 0.3
# At least this share of the heliostats that were found must give reflexes. If fewer do, an input is
# the likelier cause, since the drives of half a field do not stick at once.
LEAST_MEASURED = 0.5
# Fewer heliostats without reflexes than this may just be stuck.
LEAST_LOST = 3
# An outline that is tilted by more mrad than this shows a stuck drive. Outlines tell a tilt to
# between 1 and 25 mrad.
STUCK_TILT = 30.0
# A reflex counts as filling its facet if its radius exceeds this share of the facet's half width.
# Less than a quarter of the glass can then hold its centre without the edge cutting it.
FILLED = 0.5
# So many coloured spots on one heliostat are reflexes. Stray spots are rarer.
MANY_SPOTS = 12


def reflex_checks(
    layout: str, result: xr.Dataset, spots: Array, reflex_share: float
) -> Iterator[Check]:
    """Doubt the inputs if most of the heliostats that were found give no usable reflex.

    The message names the likeliest cause. ``spots`` (heliostat,) counts the reflexes, inliers or
    not. ``reflex_share`` is a reflex's expected radius over a facet's half width.
    """
    tilts = result["outline_tilt"].values
    is_measured = result["reflexes"].values > 0
    is_lost = ~is_measured & (np.isfinite(tilts) | (spots >= MANY_SPOTS))
    found = int(is_measured.sum() + is_lost.sum())
    if not found:
        return
    share = float(is_measured.sum() / found)
    answer = partial(Check, "reflexes-found", value=share, limit=LEAST_MEASURED)
    of_those_found = f"of the {counted(found, 'heliostat')} that were found"
    if share >= LEAST_MEASURED or is_lost.sum() < LEAST_LOST:
        yield answer("passed", f"Reflexes measure {is_measured.sum()} {of_those_found}.")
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
    message = f"{is_lost.sum()} {of_those_found} show no usable reflex. {cause}"
    yield answer("doubt", message, _ids(result, is_lost))


def limitation_notes(result: xr.Dataset, night_photos: int, tolerance: float) -> Iterator[Check]:
    """Yield notes on what was measured only in part, or less well than usual.

    A heliostat tracks well if it is within ``tolerance`` mrad of its command.
    """
    yield from _coverage_notes(result, tolerance)

    azimuth_corrections = offset_corrections(result)[0]
    is_withheld = np.isfinite(result["tracking_offset"].values) & np.isnan(azimuth_corrections)
    withheld = _ids(result, is_withheld)
    if withheld:
        message = (
            f"corrections.csv gives no correction for {listing(withheld)}. So near the zenith, one"
            " orientation does not tell which command would help. Measure them again at a lower"
            " elevation."
        )
        yield Check("corrections-withheld", "note", message, withheld)

    if night_photos:
        message = (
            f"Only the reflexes could place {counted(night_photos, 'photo')}, for want of outlines."
            " The uncertainties allow for that."
        )
        yield Check("night-photos", "note", message, value=night_photos)

    uncertainty = rms(result["normal_uncertainty"].values)
    if uncertainty > POOR_UNCERTAINTY:
        message = (
            "The uncertainty is high. The usual causes are photos without an RTK fix, and a flight"
            " without tie legs."
        )
        yield Check(
            "normal-uncertainty",
            "note",
            message,
            value=uncertainty,
            limit=POOR_UNCERTAINTY,
            unit="mrad",
        )


def _coverage_notes(result: xr.Dataset, tolerance: float) -> Iterator[Check]:
    """Name the measured heliostats of which the reflexes cover too little, with the remedy."""
    is_thin = (result["coverage_grade"].values == "insufficient") & (result["reflexes"].values > 0)
    is_thin &= ~result["facet_missing"].values.any(1)  # no wider pattern would fill that hole
    tracks_badly = result["tracking_offset"].values > tolerance
    remedies = {
        "Correct the tracking, then fly again in a wider pattern.": tracks_badly,
        "Look for a broken or covered facet, or fly again in a wider pattern.": ~tracks_badly,
    }
    for remedy, applies in remedies.items():
        names = _ids(result, is_thin & applies)
        if names:
            message = f"Reflexes cover too little of {listing(names)}. {remedy}"
            yield Check("reflex-coverage", "note", message, names)


def drive_defects(result: xr.Dataset, tolerance: float) -> Iterator[Check]:
    """Name the heliostats that are stuck, and those more than ``tolerance`` mrad off command."""
    tilts = result["outline_tilt"].values
    stuck = _ids(result, tilts > STUCK_TILT)
    if stuck:
        largest = float(np.nanmax(tilts))
        message = (
            f"{listing(stuck)} may be stuck: no reflex shows, and the outline stands up to"
            f" {largest:.0f} mrad off the command. Check the drives."
        )
        yield Check(
            "heliostat-stuck",
            "defect",
            message,
            stuck,
            value=largest,
            limit=STUCK_TILT,
            unit="mrad",
        )

    offsets = result["tracking_offset"].values
    worst_first = np.argsort(-offsets, kind="stable")
    worst_first = worst_first[offsets[worst_first] > tolerance]
    ids = _ids(result, worst_first)
    if ids:
        names = listing(
            f"{name} ({offset:.1f})" for name, offset in zip(ids, offsets[worst_first], strict=True)
        )
        message = (
            f"Tracking is off by more than {tolerance:g} mrad on {counted(len(ids), 'heliostat')}:"
            f" {names}."
        )
        largest = float(offsets[worst_first[0]])
        yield Check(
            "tracking-offset", "defect", message, ids, value=largest, limit=tolerance, unit="mrad"
        )


def facet_defects(result: xr.Dataset, tolerance: float) -> Iterator[Check]:
    """Name the facets that are canted more than ``tolerance`` mrad off, and the missing ones."""
    ids = result["heliostat"].values
    canting = length(result["canting"].values)  # (heliostat, facet)
    is_off = canting > tolerance
    if is_off.any():
        worst_first = np.argwhere(is_off)[np.argsort(-canting[is_off], kind="stable")]
        names = listing(
            f"{ids[index]} facet {facet} ({canting[index, facet]:.1f})"
            for index, facet in worst_first
        )
        facets = counted(len(worst_first), "facet")
        message = f"Canting is off by more than {tolerance:g} mrad on {facets}: {names}."
        subjects = _ids(result, np.flatnonzero(is_off.any(1)))
        largest = float(np.nanmax(canting))
        yield Check(
            "facet-canting",
            "defect",
            message,
            subjects,
            value=largest,
            limit=tolerance,
            unit="mrad",
        )

    is_missing = result["facet_missing"].values.astype(bool)
    if is_missing.any():
        names = listing(f"{ids[index]} facet {facet}" for index, facet in np.argwhere(is_missing))
        message = f"No photo shows {names}, which may be missing or broken."
        yield Check(
            "facet-missing", "defect", message, _ids(result, np.flatnonzero(is_missing.any(1)))
        )


def _ids(result: xr.Dataset, chosen: Array) -> tuple[str, ...]:
    """Return the ids of the heliostats that a mask or a list of indices chooses."""
    return tuple(result["heliostat"].values[chosen].tolist())
