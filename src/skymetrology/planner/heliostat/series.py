"""Several flights over the same heliostats, at orientations that together tell most of their mounts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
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
    most_telling,
    sensitivities,
    spread_of,
    usual_angles,
    working_angles,
)

SWINGS, ELEVATIONS = (
    range(-105, 106, 15),
    (
        40,
        60,
        75,
    ),
)  # degrees from the usual azimuth; and those that can be flown
MOST_TRIALS, NEAR_ENOUGH = (
    5,
    np.radians(10.0),
)  # axes for one flight, and how near to one ends the search
USUAL_SIGMA = 0.15e-3  # radians per axis, for choosing the next orientation


@dataclass(frozen=True)
class Series(Plan[SeriesPlan]):
    campaign: FlightCampaign
    changes: list[dict[str, Any]]  # that make each flight's campaign of this one


def plan_series(
    campaign: FlightCampaign, planner: Callable[[FlightCampaign], FlightPlan]
) -> Series:
    """Each orientation is the one that helps most, given those that the flights before it really have."""
    field, flight = read_parked(campaign)[0], campaign.required_flight
    measured = selected(campaign, field.ids)
    duty = usual_angles(np.pi * (campaign.site.latitude_deg > 0))
    if campaign.aim:
        duty = working_angles(
            campaign.site.build(), field.pivots[measured].mean(0), np.array(campaign.aim)
        )
    bearing = round(float(np.degrees(azimuth_elevation(direction(*duty).sum(0))[0])))
    candidates = np.radians(
        [((bearing + swing) % 360, up) for swing in SWINGS for up in ELEVATIONS]
    ).T

    information, start = np.tile(np.diag(PRIOR**-2.0), (len(measured), 1, 1)), flight.start
    changes, entries = list[dict[str, Any]](), list[SeriesFlight]()
    checks: list[Check] = []
    for number in range(1, campaign.required_heliostat.pattern.flights + 1):
        ranked = most_telling(np.linalg.inv(information.mean(0)), candidates, duty, USUAL_SIGMA)
        trials = list(_trials(campaign, planner, ranked, start))
        informed = [information + _information(plan, measured) for plan, _ in trials]
        best = int(np.argmin([np.median(spread_of(np.linalg.inv(one), duty)) for one in informed]))
        (plan, axis), information = trials[best], informed[best]
        normals = plan.field.normals[measured]
        left, (azimuth, elevation) = (
            1e3 * spread_of(np.linalg.inv(information), duty),
            azimuth_elevation(normals.sum(0)),
        )
        changes.append(
            {
                "heliostat.pattern.flights": None,
                "heliostat.pattern.axis_deg": axis,
                "flight.start": start,
            }
        )
        entries.append(
            SeriesFlight(
                folder=f"flight-{number}",
                start=plan.flight.sorties[0].start,
                flight_minutes=plan.flight.flight_minutes,
                azimuth_deg=round(float(np.degrees(azimuth))),
                elevation_deg=round(float(np.degrees(elevation))),
                normal_uncertainty_mrad=round(
                    float(plan.prediction["normal_uncertainty"].median()), 3
                ),
                model_uncertainty_mrad=round(float(np.median(left)), 3),
            )
        )
        checks += [check.within(entries[-1].folder) for check in plan.checks]
        start = next_minute(max(sortie.landing for sortie in plan.sorties) + flight.pause())
    figures = {
        "model_uncertainty": variable("heliostat", left, "mrad", "of the tracking model, at work")
    }
    prediction = xr.Dataset(figures, {"heliostat": list(field.select(measured).ids)})
    return Series(campaign, {}, prediction, SeriesPlan(flights=entries), changes, checks=checks)


def _trials(
    campaign: FlightCampaign,
    planner: Callable[[FlightCampaign], FlightPlan],
    axes: Array,
    start: datetime,
) -> Iterator[tuple[FlightPlan, tuple[float, float]]]:
    """Plans at the first of these axes and, while light or room turn them aside, at later ones that lie elsewhere."""
    design, flight = (
        campaign.required_heliostat,
        campaign.required_flight.model_copy(update={"start": start}),
    )
    for _ in range(MOST_TRIALS):
        (azimuth, elevation), wanted = (
            np.degrees(axes[:, 0]).round().tolist(),
            direction(*axes[:, 0]),
        )
        pattern = design.pattern.model_copy(update={"flights": 1, "axis_deg": (azimuth, elevation)})
        changes = {"flight": flight, "heliostat": design.model_copy(update={"pattern": pattern})}
        try:
            plan = planner(campaign.model_copy(update=changes))
        except JobError as error:
            message = f"The series' flight at {start:%Y-%m-%d %H:%M} cannot be planned. {error}"
            raise JobError(message, error.places) from None
        yield plan, (azimuth, elevation)
        if (
            np.median(angle_between(plan.field.normals[selected(campaign, plan.field.ids)], wanted))
            < NEAR_ENOUGH
        ):
            return
        axes = axes[:, angle_between(direction(*axes), wanted) > 2 * NEAR_ENOUGH]


def _information(plan: FlightPlan, measured: Array) -> Array:
    """What its normals tell of each mount: (heliostat, fault, fault)."""
    sigma = np.nan_to_num(
        plan.prediction["normal_uncertainty"].values / 1e3 / np.sqrt(2), nan=np.inf
    )
    rows = sensitivities(*azimuth_elevation(plan.field.normals[measured])) / sigma[:, None, None]
    return np.asarray(rows.mT @ rows)
