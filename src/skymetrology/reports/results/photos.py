"""The parts of a result's report that every airborne method has: the photos' fate, and what was not measured."""

import xarray as xr

from skymetrology.errors import commonest, counted, no_usable_photo
from skymetrology.files.results import checks_of
from skymetrology.findings.result import MeasuredCount, PhotoUse
from skymetrology.reports.page import Section, Table


def unflown(result: xr.Dataset) -> set[str]:
    """Return the ids of the mirrors that have no result because the flight did not cover them."""
    harvest = MeasuredCount.of(result)
    lost = {
        name
        for check in checks_of(result)
        if check.code == "mirrors-measured"
        for name in check.subjects
    }
    return harvest.not_measured.keys() - lost if harvest.measured else set()


def why_nothing(harvest: MeasuredCount) -> str | None:
    """The likeliest cause, if no mirror was measured."""
    if harvest.measured != 0:
        return None
    if harvest.photos_used == 0:
        return no_usable_photo(harvest.skipped_photos)
    if len(skipped := harvest.skipped_photos) > (harvest.photos_used or 0):
        return (
            "nothing was measured, most likely since most photos were left"
            f" out.{commonest(skipped, 'photo')}"
        )
    return f"nothing was measured.{commonest(harvest.not_measured, 'mirror')}"


def photos_section(use: PhotoUse, residual_px: float = 0.0) -> Section:
    rows = [(name, "left out", why) for name, why in use.skipped_photos.items()]
    rows += [(name, "down-weighted", why) for name, why in use.down_weighted_photos.items()]
    text = f"{counted(use.photos_used, 'photo')} used."
    if residual_px > 0:
        text += f" The mirrors' outlines fit the adjusted poses to {residual_px:.2f} px per sample."
    return Section(
        "Photos", [text, *[Table.of(("photo", "what was done", "why"), rows)] * bool(rows)]
    )


def flown_on(use: PhotoUse) -> str:
    return f"Photos from {use.first_photo_time.replace('T', ' ')}" if use.first_photo_time else ""
