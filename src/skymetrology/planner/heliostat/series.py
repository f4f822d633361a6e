"""Several flights over the same heliostats, at orientations that best determine their mounts.

A mount's faults, such as a tilted axis or an encoder's offset, make up its tracking model. Each
flight adds to the information matrix (the inverse covariance) of those faults. The next orientation
is the one that most lowers the model's uncertainty at the angles at which the heliostat works.

A flight's axis is the direction, as an azimuth and an elevation, that it asks the mirrors to face.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.drone.plan import FlightPlan, Plan
from skymetrology.errors import JobError
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.selection import selected
from skymetrology.files.results import variable
from skymetrology.findings.tracking import SeriesFlight, SeriesPlan
from skymetrology.numeric import Array
from skymetrology.optics.reflection import angle_between
from skymetrology.planner.sorties.schedule import next_minute
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mount import (
    PRIOR,
    most_informative,
    sensitivities,
    spread_of,
    usual_angles,
    working_angles,
)

# The orientations to choose from, in degrees: swings from the usual azimuth, and the elevations
# that can be flown.
SWINGS = range(-105, 106, 15)
ELEVATIONS = (40, 60, 75)
# The most axes that are planned for one flight, and how near a plan must come to its axis to end
# the search.
MOST_TRIALS = 5
NEAR_ENOUGH = np.radians(10.0)
# The uncertainty of a normal, in radians per axis, that is assumed in choosing the next axis.
USUAL_SIGMA = 0.15e-3


@dataclass(frozen=True)
class Series(Plan[SeriesPlan]):
    """The plan of a series. It has no sorties, but says how to make each flight's campaign."""

    campaign: FlightCampaign
    changes: list[dict[str, Any]]  # for each flight, the new values of this campaign's dotted keys


def plan_series(
    campaign: FlightCampaign, planner: Callable[[FlightCampaign], FlightPlan]
) -> Series:
    """Return a series of as many flights as [heliostat.pattern] flights asks for.

    ``planner`` plans one flight. Each orientation is the one that helps most, given those of the
    flights before it. Those count as they were planned, not as they were asked for, since sunlight
    or a lack of room may have turned them aside.
    """
    field, _ = read_parked(campaign)
    flight = campaign.required_flight
    measured = selected(campaign, field.ids)
    # The duty is the azimuths and elevations (2, moment) at which the heliostats work.
    if campaign.aim:
        middle = field.pivots[measured].mean(0)
        duty = working_angles(campaign.site.build(), middle, np.array(campaign.aim))
    else:
        toward_equator = np.pi if campaign.site.latitude_deg > 0 else 0.0
        duty = usual_angles(toward_equator)
    usual_azimuth, _ = azimuth_elevation(direction(*duty).sum(0))
    usual_deg = round(float(np.degrees(usual_azimuth)))
    axes_deg = [((usual_deg + swing) % 360, up) for swing, up in product(SWINGS, ELEVATIONS)]
    candidates = np.radians(axes_deg).T

    information = np.tile(np.diag(PRIOR**-2.0), (len(measured), 1, 1))
    start = flight.start
    changes: list[dict[str, Any]] = []
    entries: list[SeriesFlight] = []
    checks: list[Check] = []
    for number in range(1, campaign.required_heliostat.pattern.flights + 1):
        ranked = most_informative(np.linalg.inv(information.mean(0)), candidates, duty, USUAL_SIGMA)
        trials = list(_trials(campaign, planner, ranked, start))
        posteriors = [information + _information(plan, measured) for plan, _ in trials]
        spreads = [spread_of(np.linalg.inv(posterior), duty) for posterior in posteriors]
        best = int(np.argmin([np.median(spread) for spread in spreads]))
        plan, axis_deg = trials[best]
        information = posteriors[best]
        model_mrad = 1e3 * spreads[best]

        folder = f"flight-{number}"
        changes.append(
            {
                "heliostat.pattern.flights": None,
                "heliostat.pattern.axis_deg": axis_deg,
                "flight.start": start,
            }
        )
        entries.append(_entry(folder, plan, measured, model_mrad))
        checks += [check.within(folder) for check in plan.checks]
        start = next_minute(max(sortie.landing for sortie in plan.sorties) + flight.pause())
    uncertainty = variable("heliostat", model_mrad, "mrad", "of the tracking model, at work")
    ids = list(field.select(measured).ids)
    prediction = xr.Dataset({"model_uncertainty": uncertainty}, {"heliostat": ids})
    return Series(campaign, {}, prediction, SeriesPlan(flights=entries), changes, checks=checks)


def _entry(folder: str, plan: FlightPlan, measured: Array, model_mrad: Array) -> SeriesFlight:
    """Return a flight's entry in the summary, given the models' uncertainties after it."""
    azimuth, elevation = azimuth_elevation(plan.field.normals[measured].sum(0))
    return SeriesFlight(
        folder=folder,
        start=plan.flight.sorties[0].start,
        flight_minutes=plan.flight.flight_minutes,
        azimuth_deg=round(float(np.degrees(azimuth))),
        elevation_deg=round(float(np.degrees(elevation))),
        normal_uncertainty_mrad=round(float(plan.prediction["normal_uncertainty"].median()), 3),
        model_uncertainty_mrad=round(float(np.median(model_mrad)), 3),
    )


def _trials(
    campaign: FlightCampaign,
    planner: Callable[[FlightCampaign], FlightPlan],
    axes: Array,
    start: datetime,
) -> Iterator[tuple[FlightPlan, tuple[float, float]]]:
    """Yield plans for one flight, each with the azimuth and elevation in degrees that it asked for.

    ``axes`` (2, axis) holds azimuths and elevations in radians, the best first. While light or room
    turn a plan aside from its axis, the best one that lies elsewhere is tried too.
    """
    design = campaign.required_heliostat
    flight = campaign.required_flight.model_copy(update={"start": start})
    for _ in range(MOST_TRIALS):
        azimuth, elevation = np.degrees(axes[:, 0]).round().tolist()
        wanted = direction(*axes[:, 0])
        pattern = design.pattern.model_copy(update={"flights": 1, "axis_deg": (azimuth, elevation)})
        changes = {"flight": flight, "heliostat": design.model_copy(update={"pattern": pattern})}
        try:
            plan = planner(campaign.model_copy(update=changes))
        except JobError as error:
            message = f"The series' flight at {start:%Y-%m-%d %H:%M} cannot be planned. {error}"
            raise JobError(message, error.places) from None
        yield plan, (azimuth, elevation)
        normals = plan.field.normals[selected(campaign, plan.field.ids)]
        if np.median(angle_between(normals, wanted)) < NEAR_ENOUGH:
            return
        axes = axes[:, angle_between(direction(*axes), wanted) > 2 * NEAR_ENOUGH]


def _information(plan: FlightPlan, measured: Array) -> Array:
    """Return the information (heliostat, fault, fault) that a plan's normals give of each mount."""
    per_axis = plan.prediction["normal_uncertainty"].values / 1e3 / np.sqrt(2)
    sigma = np.nan_to_num(per_axis, nan=np.inf)  # a heliostat without reflexes adds nothing
    jacobians = sensitivities(*azimuth_elevation(plan.field.normals[measured]))
    weighted = jacobians / sigma[:, None, None]
    return np.asarray(weighted.mT @ weighted)
