"""Other ways to read a layout's angles, for when its heliostats do not face the photos.

The drone flies where the commanded axes meet, so the photos' positions tell which reading is meant.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site, wrap
from skymetrology.plant.mirror import Field
from skymetrology.processor.frames import recorded_fix

CLEAR_LEAD = 1.5  # times as many axes as with the typed angles must pass the photos, for a reading to be tried
LEAST_MET = 1.5  # and more than one axis, which any reading may manage by chance
LOOKED_AT = 0.7  # the cosine between a normal and the way back along the camera's axis; no lens used here is wider
MOST_ROWS_SHIFTED = 3  # a header and a row of units shift a pasted column by one or two
PATTERN_STEP = (
    1.0  # metres; an axis that runs through a pattern passes nearer than this to one of its photos
)
BEST_AXES = 3  # a single one may pass a photo by chance
MOST_HELIOSTATS, MOST_PHOTOS = (
    500,
    2000,
)  # a sample of this size tells a plant's reading as well as all


@dataclass(frozen=True)
class Reading:
    cause: str
    remedy: str
    field: Field

    def check(self, layout: str) -> Check:
        message = (
            f"The heliostats face the photos only if, in the layout {layout}, {self.cause}. This"
            f" result reads it so. {self.remedy}"
        )
        return Check("layout-reading", "doubt", message, (layout,))


def recorded_views(campaign: FlightCampaign) -> tuple[Array, Array]:
    """Return the positions and optical axes (photo, enu) of all photos that record them, whether usable or not."""
    photos, _ = campaign_photos(campaign, required(campaign, campaign.photos, "[photos]").folder)
    camera = campaign.camera.build()
    views = []
    for photo in photos[:: len(photos) // MOST_PHOTOS + 1]:
        with suppress(UnusablePhotoError, ValueError):  # the batch has already given its reason
            views.append(recorded_fix(photo, campaign, camera).view)
    return np.array([view.position for view in views]), np.array(
        [view.camera_to_site[:, 2] for view in views]
    )


def likelier_reading(field: Field, positions: Array, view_axes: Array) -> Reading | None:
    """Return the reading whose axes pass the most photos, if those are clearly more than with the typed angles.

    ``positions`` and ``view_axes`` are the photos' (photo, enu), as the drone recorded them.
    """
    if not len(positions):
        return None
    best = max(_readings(field), key=lambda reading: _axes_met(reading.field, positions, view_axes))
    needed = max(CLEAR_LEAD * _axes_met(field, positions, view_axes), LEAST_MET)
    return best if _axes_met(best.field, positions, view_axes) > needed else None


def aim_checks(layout: str, field: Field, positions: Array, view_axes: Array) -> Iterator[Check]:
    """Doubt the layout if not even the best of its axes pass through the photos' pattern."""
    if not len(positions):
        return
    miss = float(np.sort(_misses(field, positions, view_axes))[:BEST_AXES].max())
    if miss > PATTERN_STEP:
        how = f"pass {miss:.1f} m or more beside" if np.isfinite(miss) else "point away from"
        message = (
            f"The axes that the layout {layout} commands {how} the places of the photos, so it may"
            " be another flight's plan. Name this flight's table as [heliostat] orientations. If"
            " it is that, check [site]."
        )
        yield Check("layout-aim", "doubt", message, (layout,), miss, PATTERN_STEP, "m")


def _readings(field: Field) -> Iterator[Reading]:
    azimuth, elevation = azimuth_elevation(field.normals)
    azimuths = {
        "": azimuth,
        "the azimuths count from south": azimuth + np.pi,
        "the azimuths count anticlockwise": -azimuth,
        "the azimuths count anticlockwise from south": np.pi - azimuth,
        "the azimuths count anticlockwise from east": np.pi / 2 - azimuth,
    }
    elevations = {"": elevation, "the elevations are zenith angles": np.pi / 2 - elevation}
    remedy = (
        "Give the normal's azimuth in degrees clockwise from north, and its elevation from the"
        " horizon."
    )

    def turned(azimuth: Array, elevation: Array) -> Field:
        return replace(field, object_to_site=heliostat_to_site(azimuth, elevation))

    for of_azimuth, new_azimuth in azimuths.items():
        for of_elevation, new_elevation in elevations.items():
            if cause := " and ".join(filter(None, (of_azimuth, of_elevation))):
                yield Reading(cause, remedy, turned(new_azimuth, new_elevation))
    yield Reading(
        "the angles are in radians",
        remedy,
        turned(np.degrees(wrap(azimuth)), np.degrees(elevation)),
    )
    yield Reading("azimuth and elevation are exchanged", remedy, turned(elevation, azimuth))

    remedy = (
        "Put each heliostat's id, place and angles in one row. If it is the places that slipped"
        " against the ids, every figure here stands under a wrong id."
    )
    for rows in range(1, min(MOST_ROWS_SHIFTED, len(field) - 1) + 1):
        for side, shift in (("below", -rows), ("above", rows)):
            cause = f"each place's angles stand {rows} {'row' if rows == 1 else 'rows'} {side} it"
            yield Reading(
                cause,
                remedy,
                replace(field, object_to_site=np.roll(field.object_to_site, shift, axis=0)),
            )


def _axes_met(field: Field, positions: Array, view_axes: Array) -> float:
    """Count the axes that pass a photo. One that misses by its mirror's radius counts half."""
    return float(
        (1 / (1 + (_misses(field, positions, view_axes) / field.mirror.radius) ** 2)).sum()
    )


def _misses(field: Field, positions: Array, view_axes: Array) -> Array:
    """Return the metres by which each of a sample of the axes misses the nearest photo that looks its way, or inf."""
    step = len(field) // MOST_HELIOSTATS + 1
    normals = field.normals[::step]
    ways = positions - field.pivots[::step, None]
    along = np.einsum("hpi,hi->hp", ways, normals)
    squared_misses = np.maximum((ways**2).sum(-1) - along**2, 0)
    is_in_view = (along > 0) & (-normals @ view_axes.T > LOOKED_AT)
    return np.asarray(np.sqrt(np.where(is_in_view, squared_misses, np.inf).min(1)))
