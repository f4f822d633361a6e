"""Observe a folder of photos, and examine their clock, their weather and their exposures.

To observe a photo is to find the mirrors in it and sample their brightness (the frames stage). To
place the photos is to settle the camera's pose for each (the poses stage).
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError
from skymetrology.files.campaign import required
from skymetrology.files.photos.linear import Levels, LinearPhoto, read_flat, read_linear
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array
from skymetrology.processor.batch import observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import place
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.exposure import photo_exposure_check
from skymetrology.processor.soiling.checks.sun import clock_replaced, sun_checks
from skymetrology.processor.soiling.checks.weather import (
    cloud_checks,
    irradiance_check,
    night_check,
)
from skymetrology.processor.soiling.inputs import Inputs
from skymetrology.processor.soiling.observe import Observer
from skymetrology.processor.soiling.placed import PlacedFlight

# A mirror may stand this many radians from its listed angles, about each axis.
TURN_SIGMA = 0.01
# Developing a raw photo and solving for its dust take about so many seconds, and so much disk.
SECONDS_PER_PHOTO = 0.5
BYTES_PER_PHOTO = 0.1e6


def examined_flight(inputs: Inputs, folder: Path | None, examination: Examination) -> PlacedFlight:
    """Observe and place one flight's photos, and add their checks to the examination.

    ``folder`` is that of the calibration flight, or None for the measurement. Photos whose clock is
    plainly in another time zone are observed again at the right times.
    """
    flight = _observe(inputs, folder, {})
    if not flight.times:
        return flight
    source = inputs.photo_source
    checks, offsets = sun_checks(flight, source)
    if offsets and _has_weather(flight, offsets):
        replaced = [
            clock_replaced(flight.name_on(day), offset, source) for day, offset in offsets.items()
        ]
        examination.add(replaced)
        # Shadows and glints are masked by the sun's place, so the first observations are useless.
        flight = _observe(inputs, folder, offsets)
        checks, _ = sun_checks(flight, source)
    examination.add_basis(checks)
    if not flight.times:
        return flight

    examination.add_basis(night_check(inputs.weather, inputs.site, flight.times))
    for day, photos in flight.days.items():
        skies = [flight.skies[photo] for photo in photos]
        examination.add_step(
            [irradiance_check(skies, inputs.weather.path.name, flight.name_on(day))]
        )
    examination.add_step(
        cloud_checks(inputs.weather, flight.times, flight.daylight, flight.ground_levels)
    )
    for day in flight.days:
        examination.add_step(photo_exposure_check(flight, day, source))
    return flight


def _has_weather(flight: PlacedFlight, offsets: Mapping[date, timedelta]) -> bool:
    """Return whether the weather log covers the photos' corrected times.

    If it does not, it may share their wrong clock, and correcting only theirs would do harm.
    """
    times = [time + offsets.get(flight.site.solar_day(time), timedelta(0)) for time in flight.times]
    try:
        flight.weather.at("dni_w_m2", times)
    except InputError:
        return False
    return True


def _observe(
    inputs: Inputs, folder: Path | None, clock_offsets: Mapping[date, timedelta]
) -> PlacedFlight:
    """Run the frames and poses stages on a flight, with these offsets added to each day's times."""
    campaign = inputs.campaign
    camera = campaign.camera
    mirrors = inputs.mirrors
    response = _response(inputs.options.response_curve)
    levels = Levels(camera.black_level, camera.white_level, response)
    design = required(campaign, campaign.trough or campaign.heliostat, "[trough]")
    stated = StatedUncertainties.of(campaign, design.layout_uncertainty_m, (TURN_SIGMA,) * 3)
    survey = Survey(mirrors.parked, stated)

    observer = Observer(
        survey=survey,
        mirrors=mirrors,
        grids=inputs.grids,
        site=inputs.site,
        timezone=campaign.site.timezone,
        flat=read_flat(camera.flat_field, levels) if camera.flat_field else None,
        clock_offsets=clock_offsets,
    )
    measurer = Measurer(observer, decode=partial(_decode, levels))
    batch = observe_photos(campaign, measurer, survey, forecast=_forecast, folder=folder)
    placement = place(batch, survey, singly=True)
    kind = "calibration" if folder else "measurement"
    return PlacedFlight.of(
        kind,
        placement,
        site=inputs.site,
        mirrors=mirrors,
        grids=inputs.grids,
        weather=inputs.weather,
    )


def _response(path: Path | None) -> Array | None:
    """Return the linear light of each 8-bit level, if a response curve is given."""
    if not path:
        return None
    curve = read_table(path, (Column("level", limits=(0, 255)), Column("linear", limits=(0, 1))))
    return np.asarray(np.interp(np.arange(256), np.sort(curve["level"]), np.sort(curve["linear"])))


def _forecast(shots: Sequence[Shot]) -> Forecast:
    """Return about how much time and disk these photos will take."""
    return Forecast(cpu_seconds=SECONDS_PER_PHOTO * len(shots), bytes=BYTES_PER_PHOTO * len(shots))


def _decode(levels: Levels, path: Path) -> tuple[Array, LinearPhoto]:
    """Read a raw photo. Return a grey picture in which to seek outlines, and the photo itself."""
    photo = read_linear(path, levels)
    return photo.preview, photo
