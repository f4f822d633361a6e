"""What every airborne method reports: which photos were used, and what was not measured."""

import xarray as xr

from skymetrology.errors import commonest, counted, no_usable_photo
from skymetrology.files.results import checks_of
from skymetrology.findings.result import MeasuredCount, PhotoUse
from skymetrology.reports.page import Section, Table


def unflown(result: xr.Dataset) -> set[str]:
    """Return the ids of the mirrors that have no result because the flight did not cover them.

    The check "mirrors-measured" names the others, which were flown and should have had one.
    """
    count = MeasuredCount.of(result)
    if not count.measured:
        return set()
    checks = [check for check in checks_of(result) if check.code == "mirrors-measured"]
    lost = {name for check in checks for name in check.subjects}
    return count.not_measured.keys() - lost


def why_nothing(count: MeasuredCount) -> str | None:
    """Return the likeliest reason why no mirror was measured, or None if any was."""
    if count.measured != 0:
        return None
    if count.photos_used == 0:
        return no_usable_photo(count.skipped_photos)
    skipped = count.skipped_photos
    if len(skipped) > (count.photos_used or 0):
        return (
            "nothing was measured, most likely since most photos were left"
            f" out.{commonest(skipped, 'photo')}"
        )
    return f"nothing was measured.{commonest(count.not_measured, 'mirror')}"


def photos_section(use: PhotoUse, residual_px: float = 0.0) -> Section:
    """Return the section on how many photos were used, and which were left out or doubted.

    ``residual_px`` is how far the mirrors' outlines lie from their fit in the photos. It is stated
    only if it is positive.
    """
    rows = [(name, "left out", why) for name, why in use.skipped_photos.items()]
    rows += [(name, "down-weighted", why) for name, why in use.down_weighted_photos.items()]
    text = f"{counted(use.photos_used, 'photo')} used."
    if residual_px > 0:
        text += f" The mirrors' outlines fit the adjusted poses to {residual_px:.2f} px per sample."
    if not rows:
        return Section("Photos", [text])
    return Section("Photos", [text, Table.of(("photo", "what was done", "why"), rows)])


def flown_on(use: PhotoUse) -> str:
    """Return a subtitle with the first photo's time, or an empty text if that is unknown."""
    return f"Photos from {use.first_photo_time.replace('T', ' ')}" if use.first_photo_time else ""
