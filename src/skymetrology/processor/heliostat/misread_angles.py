"""Other ways to read a layout's angles, for when its heliostats do not face the photos.

The drone flies where the commanded axes meet, so the photos' positions tell which reading is meant.

The layout is the user's table of the heliostats, with their places and commanded angles. A
heliostat's axis is the line along its commanded normal. The axes of a group meet at a point in the
air, where the drone takes its photos in a small pattern. A reading is one interpretation of the
typed angles, such as azimuths that count from south.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.campaign import FlightCampaign, required
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.numeric import Array
from skymetrology.plant.frames import azimuth_elevation, heliostat_to_site, wrap
from skymetrology.plant.mirror import Field
from skymetrology.processor.frames import recorded_fix

# Another reading is tried only if the number of its axes that pass a photo exceeds that of the
# typed angles by this factor.
CLEAR_LEAD = 1.5
# That number must also exceed this, since any reading may bring one axis to a photo by chance.
LEAST_MET = 1.5
# A photo looks at a heliostat if the cosine between the normal and the way back along the camera's
# axis is above this. No lens that is used here is wider.
LOOKED_AT = 0.7
# A header and a row of units shift a pasted column by one or two rows.
MOST_ROWS_SHIFTED = 3
# An axis that runs through a pattern passes within so many metres of one of its photos.
PATTERN_STEP = 1.0
# So many axes must do so, since a single one may pass a photo by chance.
BEST_AXES = 3
# A sample of this size tells a plant's reading as well as all of it would.
MOST_HELIOSTATS = 500
MOST_PHOTOS = 2000


@dataclass(frozen=True)
class Reading:
    """One way to read the layout's angles other than as they were typed."""

    cause: str  # the mistake that it assumes, as a clause for the message
    remedy: str
    field: Field  # the heliostats as they stand by this reading

    def check(self, layout: str) -> Check:
        """Return the doubt that tells the user that the table ``layout`` was read in this way."""
        message = (
            f"The heliostats face the photos only if, in the layout {layout}, {self.cause}. This"
            f" result reads it so. {self.remedy}"
        )
        return Check("layout-reading", "doubt", message, (layout,))


def recorded_views(campaign: FlightCampaign) -> tuple[Array, Array]:
    """Return the photos' recorded positions and optical axes, each (photo, enu) in the site frame.

    Photos count whether they were usable or not. A large flight is thinned.
    """
    folder = required(campaign, campaign.photos, "[photos]").folder
    photos, _ = campaign_photos(campaign, folder)
    camera = campaign.camera.build()
    views = []
    for photo in photos[:: len(photos) // MOST_PHOTOS + 1]:
        with suppress(UnusablePhotoError, ValueError):  # the batch has already given its reason
            views.append(recorded_fix(photo, campaign, camera).view)
    positions = np.array([view.position for view in views])
    view_axes = np.array([view.camera_to_site[:, 2] for view in views])
    return positions, view_axes


def likelier_reading(field: Field, positions: Array, view_axes: Array) -> Reading | None:
    """Return the reading of which most axes pass a photo, if it clearly beats the typed angles.

    ``positions`` and ``view_axes`` (photo, enu) are from `recorded_views`.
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
    smallest_misses = np.sort(_misses(field, positions, view_axes))[:BEST_AXES]
    miss = float(smallest_misses.max())
    if miss > PATTERN_STEP:
        how = f"pass {miss:.1f} m or more beside" if np.isfinite(miss) else "point away from"
        message = (
            f"The axes that the layout {layout} commands {how} the places of the photos, so it may"
            " be another flight's plan. Name this flight's table as [heliostat] orientations. If"
            " it is that, check [site]."
        )
        yield Check("layout-aim", "doubt", message, (layout,), miss, limit=PATTERN_STEP, unit="m")


def _readings(field: Field) -> Iterator[Reading]:
    yield from _other_conventions(field)
    yield from _shifted_rows(field)


def _other_conventions(field: Field) -> Iterator[Reading]:
    """Yield the readings in which the angles count from another zero, or in another unit."""
    remedy = (
        "Give the normal's azimuth in degrees clockwise from north, and its elevation from the"
        " horizon."
    )

    def reading(cause: str, true_azimuth: Array, true_elevation: Array) -> Reading:
        object_to_site = heliostat_to_site(true_azimuth, true_elevation)
        return Reading(cause, remedy, replace(field, object_to_site=object_to_site))

    # Each mistake with the angles that are true if it was made. The empty text is no mistake.
    azimuth, elevation = azimuth_elevation(field.normals)
    azimuths = {
        "": azimuth,
        "the azimuths count from south": azimuth + np.pi,
        "the azimuths count anticlockwise": -azimuth,
        "the azimuths count anticlockwise from south": np.pi - azimuth,
        "the azimuths count anticlockwise from east": np.pi / 2 - azimuth,
    }
    elevations = {"": elevation, "the elevations are zenith angles": np.pi / 2 - elevation}
    for in_azimuth, in_elevation in product(azimuths, elevations):
        mistakes = [mistake for mistake in (in_azimuth, in_elevation) if mistake]
        if mistakes:
            yield reading(" and ".join(mistakes), azimuths[in_azimuth], elevations[in_elevation])
    # Typed radians were taken for degrees and converted, which `np.degrees` undoes.
    yield reading("the angles are in radians", np.degrees(wrap(azimuth)), np.degrees(elevation))
    yield reading("azimuth and elevation are exchanged", elevation, azimuth)


def _shifted_rows(field: Field) -> Iterator[Reading]:
    """Yield the readings in which the angles were pasted a few rows off their places."""
    remedy = (
        "Put each heliostat's id, place and angles in one row. If it is the places that slipped"
        " against the ids, every figure here stands under a wrong id."
    )
    for rows in range(1, min(MOST_ROWS_SHIFTED, len(field) - 1) + 1):
        for side, shift in (("below", -rows), ("above", rows)):
            cause = f"each place's angles stand {rows} {'row' if rows == 1 else 'rows'} {side} it"
            object_to_site = np.roll(field.object_to_site, shift, axis=0)
            yield Reading(cause, remedy, replace(field, object_to_site=object_to_site))


def _axes_met(field: Field, positions: Array, view_axes: Array) -> float:
    """Count the axes that pass a photo. One that misses by its mirror's radius counts half."""
    relative_misses = _misses(field, positions, view_axes) / field.mirror.radius
    return float((1 / (1 + relative_misses**2)).sum())


def _misses(field: Field, positions: Array, view_axes: Array) -> Array:
    """Return the metres by which heliostats' axes miss the nearest photo that looks their way.

    The miss is infinite where no photo does. A large field is thinned.
    """
    stride = len(field) // MOST_HELIOSTATS + 1
    normals = field.normals[::stride]
    to_photos = positions - field.pivots[::stride, None]  # (heliostat, photo, enu)
    along_axis = np.einsum("hpi,hi->hp", to_photos, normals)
    squared_misses = np.maximum((to_photos**2).sum(-1) - along_axis**2, 0)
    is_in_view = (along_axis > 0) & (-normals @ view_axes.T > LOOKED_AT)
    return np.asarray(np.sqrt(np.where(is_in_view, squared_misses, np.inf).min(1)))
