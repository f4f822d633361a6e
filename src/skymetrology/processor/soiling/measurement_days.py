"""Carry the calibrations over to the days of the measurement, by what their photos show.

The sky may have changed since a calibration, and the photos' exposure may be recorded wrongly. Both
show in a strip, which is a part of a mirror that the crew has cleaned, and the exposure also shows
in the ground. A reading is the brightness of one cell of a mirror in one photo. A spot is a place
that the crew has measured with a reflectometer, so that its dust is known, and anchors the fit.
"""

from dataclasses import replace
from datetime import date

import numpy as np

from skymetrology.processor.soiling.calibrate import spot_anchor
from skymetrology.processor.soiling.checks import Examination
from skymetrology.processor.soiling.checks.exposure import exposure_error, flight_exposure_check
from skymetrology.processor.soiling.fitting import DayModel, with_sky_of_strips
from skymetrology.processor.soiling.inputs import Inputs
from skymetrology.processor.soiling.model import Calibration, clean_signal
from skymetrology.processor.soiling.placed import PlacedFlight, finite_median
from skymetrology.processor.soiling.preparation import Preparation
from skymetrology.processor.soiling.readings import ObservedPhotos, middle

# The sky is rescaled by a cleaned strip only with more readings than this, a few square decimetres.
LEAST_STRIP_READINGS = 50


def day_models(
    prepared: Preparation, flight: PlacedFlight, examination: Examination
) -> dict[date, DayModel]:
    """Return what each day's photos are evaluated with, and add the checks of their exposure."""
    inputs = prepared.inputs
    calibrations = prepared.calibrations
    photos_of_strips = inputs.by_day(flight, prepared.dust, flight.showing(inputs.strips))
    models = {}
    for day in flight.days:
        calibration = calibrations.for_time(middle(flight.times_on(day)))
        model = _with_sky_scale(inputs, calibration, photos_of_strips.get(day))
        model = _with_examined_exposure(inputs, flight, day, model, examination)
        spots = calibrations.spots_of.get(day, [])
        anchors = [spot_anchor(spot, inputs.grids, inputs.options) for spot in spots]
        model = replace(model, spots=anchors)
        if model.sky_scale:
            with_strips = list(inputs.strips)
            model = with_sky_of_strips(model, photos_of_strips[day], with_strips, inputs.cleaned)
        models[day] = model
    return models


def _with_sky_scale(
    inputs: Inputs, calibration: Calibration, photos: ObservedPhotos | None
) -> DayModel:
    """Return a day's model, with the sky as bright as its ``photos`` of a cleaned strip show it."""
    if photos:
        readings = photos.readings(list(inputs.strips))
        of_strip = readings[np.isin(readings.cells, inputs.cleaned.clean)]
        if len(of_strip) > LEAST_STRIP_READINGS:
            sky_scale = float(np.median(of_strip.signal / clean_signal(calibration, of_strip)))
            return DayModel(calibration, sky_scale, photos.time)
    return DayModel(calibration, None, calibration.time)


def _with_examined_exposure(
    inputs: Inputs, flight: PlacedFlight, day: date, model: DayModel, examination: Examination
) -> DayModel:
    """Hold a day's brightness against its calibration's, and allow for a plainly wrong exposure."""
    photos = flight.days[day]
    # The calibration was flown about the strips, so photos of the strips show the same ground.
    over_the_same_soil = sorted(set(photos) & set(flight.showing(inputs.strips))) or photos
    ground_level = finite_median(flight.ground_levels[over_the_same_soil])
    ground_ratio = ground_level / (model.calibration.ground_level or np.nan)
    check = flight_exposure_check(
        ground_ratio, model.sky_scale, flight.name_on(day), inputs.photo_source
    )
    gain = exposure_error(ground_ratio, model.sky_scale)
    if gain and examination.is_sound:
        # The error is corrected, so later checks can still build on the exposure.
        examination.add([check])
        return replace(model, gain=gain)
    examination.add_step([check])
    return model
