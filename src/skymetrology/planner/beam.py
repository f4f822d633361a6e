"""Planning a beam check: which heliostat goes onto which target, and when.

A target is a white wall on the tower. A fixed camera takes a picture (a frame) of each heliostat's
spot of sunlight on it, and the spot's place gives the mirror's normal. The run sheet lists the
turns.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import count, islice

import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.drone.plan import Plan
from skymetrology.errors import InputError, JobError, Places, listing
from skymetrology.files.campaign import BeamCampaign, required
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.selection import matching
from skymetrology.files.output import file_names
from skymetrology.files.results import variable
from skymetrology.files.times import with_zone
from skymetrology.findings.beam import BeamPlan
from skymetrology.numeric import Array, dot, length, unit
from skymetrology.optics.sun import SUN_HALF_ANGLE
from skymetrology.planner.coverage import LEAST_SHARE
from skymetrology.planner.safety.light import optics_of
from skymetrology.plant.frames import azimuth_elevation
from skymetrology.plant.mirror import Field
from skymetrology.plant.mount import LOWEST_SUN
from skymetrology.plant.target import aimed_normals

# The least cosine of a beam's incidence on its target. A flatter beam is drawn out too far.
LEAST_FACING = 0.3
# The slope error of a usual mirror in radians, for the size of its beam.
SLOPE_ERROR = 1.5e-3
# If the sun stays too low for longer, it is winter at a high latitude, and waiting is no use.
LONGEST_NIGHT = timedelta(days=2)


def plan(campaign: BeamCampaign) -> Plan[BeamPlan]:
    """Return a run sheet that brings one heliostat after another onto the target that faces it.

    The sheet gives each one's time and angles, and the prediction its beam's size and the
    uncertainty of its normal. Raises `JobError` if no target faces a heliostat.
    """
    options, design = campaign.beam, campaign.required_heliostat
    field = read_heliostats(campaign, oriented=False)
    wanted = matching(options.measure, field.ids, f"{campaign.path}: [beam] measure") or set(
        field.ids
    )
    field = field.select(np.flatnonzero([name in wanted for name in field.ids]))
    ids = np.array(field.ids)
    targets = [target.build() for target in options.targets]

    # The cosine of each beam's incidence on each target: (target, heliostat).
    facing = np.array([unit(field.pivots - target.middle) @ target.normal for target in targets])
    hidden = tuple(ids[facing.max(0) < LEAST_FACING].tolist())
    if hidden:
        message = (
            f"No target faces {listing(hidden)}. Leave those out of [beam] measure, or check the"
            " order of corners_m."
        )
        raise JobError(message, Places(mirrors=hidden, keys=("beam.measure",)))
    chosen = facing.argmax(0)
    start = _start(campaign)
    times = list(islice(_sunny_times(campaign, start), len(field)))
    suns = campaign.site.build().sun(times)
    spots = np.array([targets[number].middle for number in chosen])
    pivot_offsets = field.each(lambda mirror: [mirror.pivot_offset])
    normals = aimed_normals(field.pivots, pivot_offsets, suns, spots)

    distances = length(spots - field.pivots)
    cosines = dot(suns, normals)
    radii = _beam_radii(field, distances, cosines) / facing.max(0)
    # A position error e at the distance d turns the beam by e/d. That reads as a turn of the normal
    # by e/2d in the plane of incidence, and by e / (2d·cos i) across it, at an incidence i.
    position_error = np.hypot(options.target_uncertainty_m, design.layout_uncertainty_m)
    sigma = position_error / distances / 2 * np.hypot(1, 1 / cosines)
    variables = {
        "distance": variable("heliostat", distances, "m", "to the target"),
        "beam_radius": variable("heliostat", radii, "m", "at most, on the target"),
        "normal_uncertainty": variable(
            "heliostat", 1e3 * sigma, "mrad", "from the layout's and the target's errors"
        ),
    }
    prediction = xr.Dataset(variables, {"heliostat": list(field.ids)})

    azimuth, elevation = np.degrees(azimuth_elevation(normals)).round(6)
    sheet = {
        "file": [f"frames/{name}.png" for name in file_names(field.ids)],
        "heliostat": field.ids,
        "time": times,
        "target": [options.targets[number].name for number in chosen],
        "normal_azimuth_deg": azimuth,
        "normal_elevation_deg": elevation,
    }
    findings = BeamPlan(
        heliostats=len(field),
        start=times[0].isoformat(),
        end=times[-1].isoformat(),
        normal_uncertainty_mrad=round(1e3 * float(np.median(sigma)), 3),
    )
    half_sizes = np.array([targets[number].half_size.min() for number in chosen])
    checks = [_daylight_check(start, times[0]), _fit_check(ids, radii / half_sizes)]
    return Plan(campaign, {"run-sheet.csv": sheet}, prediction, findings, checks=checks)


def _fit_check(ids: Array, sizes: Array) -> Check:
    """Ask whether the beams fit their targets, given each one's width over its target's."""
    large = tuple(ids[sizes > 1].tolist())
    largest = float(sizes.max())
    if not large:
        message = "Every beam will fit on its target."
        return Check("beams-fit-target", "passed", message, value=largest, limit=1.0)
    message = (
        f"The beams of {listing(large)} may not fit on the target. Measure them with the sun behind"
        " the tower."
    )
    fitting_share = 1 - len(large) / len(ids)
    outcome: Outcome = "doubt" if fitting_share < LEAST_SHARE else "note"
    return Check("beams-fit-target", outcome, message, large, value=largest, limit=1.0)


def _daylight_check(start: datetime, first_frame: datetime) -> Check:
    """Ask whether the run sheet can begin when it was asked to."""
    if first_frame == start:
        return Check("daylight", "passed", "The sun is more than 10° high at [beam] start.")
    message = (
        "The sun is less than 10° high at [beam] start, so the run sheet begins on"
        f" {first_frame:%Y-%m-%d at %H:%M} instead. Check the start and its time zone."
    )
    hours = (first_frame - start) / timedelta(hours=1)
    return Check("daylight", "doubt", message, ("beam.start",), value=hours, limit=0.0, unit="h")


def _start(campaign: BeamCampaign) -> datetime:
    """Return [beam] start with its time zone. Raises `InputError` if either is missing."""
    try:
        return with_zone(
            required(campaign, campaign.beam.start, "[beam] start"), campaign.site.timezone
        )
    except ValueError as error:
        raise InputError(
            f"{campaign.path}: [beam] start {error}.", Places(keys=("beam.start",))
        ) from None


def _sunny_times(campaign: BeamCampaign, start: datetime) -> Iterator[datetime]:
    """Yield times [beam] minutes_each apart from the start on, while the sun is high enough."""
    site = campaign.site.build()
    last = start
    for step in count():
        time = start + timedelta(minutes=step * campaign.beam.minutes_each)
        if site.sun([time])[0, 2] > LOWEST_SUN:
            last = time
            yield time
        elif time - last > LONGEST_NIGHT:
            raise JobError(
                f"After {last:%Y-%m-%d} the sun stays under 10°. Choose another [beam] start."
            )


def _beam_radii(field: Field, distances: Array, cosines: Array) -> Array:
    """Return each beam's largest radius in metres at its distance, across the beam.

    ``cosines`` are those of the sun's angle of incidence i. A mirror of the power 1/f focuses at
    f·cos i in the plane of incidence (tangential), and at f / cos i across it (sagittal). The beam
    narrows toward each of these focal lines, but not below one facet's beam. The sun's size and
    the slope errors widen it.
    """
    optics = optics_of(field)
    tangential = np.abs(cosines - distances * optics.power)
    sagittal = np.abs(1 - distances * cosines * optics.power)
    of_mirror = optics.radius * np.maximum(tangential, sagittal)
    of_facet = optics.facet_half_size * np.abs(1 - distances * optics.facet_power)
    blur = distances * (SUN_HALF_ANGLE + 2 * SLOPE_ERROR)
    return np.asarray(np.maximum(of_mirror, of_facet) + blur)
