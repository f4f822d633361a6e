"""A tracking campaign's drives: its log, examined against the sun, or else the sun alone."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.readings.drive_convention import Reading, Sample, examine_log
from skymetrology.files.readings.drive_log import LoggedAngles, read_drive_log
from skymetrology.numeric import Array, dot
from skymetrology.plant.drives import DEAD_BAND_SIGMA, DriveRecord, Drives
from skymetrology.plant.frames import UP
from skymetrology.plant.site import Site

SAMPLED_ROWS, SAMPLED_COLLECTORS = 900, 40  # are held against the sun
LOWEST_SUN = np.sin(np.radians(10.0))  # below, collectors are stowed
JITTER_S = 0.5  # by which a row of a sampled log may be early or late
LARGEST_STEP_DEG = 0.15  # a log whose rows differ by more has skipped steps
REGULAR_SHARE = 0.9  # of a sampled log's intervals are the usual one
RESOLUTIONS_DEG = (1.0, 0.5, 0.1, 0.05, 0.01)  # to which logs are rounded


def read_drives(campaign: FlightCampaign, layout: TroughLayout) -> Drives | None:
    """Return the elevations over time of a campaign's troughs, or None if they are parked."""
    path = campaign.required_trough.drive_log
    if not campaign.is_tracking:
        if path:
            message = (
                f"{path.name} was not used, since the troughs are taken as parked. If they followed"
                " the sun, set [trough] tracking = true."
            )
            record(Check("drive-log", "doubt", message, ("drive_log",)))
        return None

    collectors, site = layout.collectors, campaign.site.build()
    axes = layout.field.object_to_site[:, :, 1]
    first_modules = np.unique(collectors.of_module, return_index=True)[1]
    collector_axes = axes[first_modules]
    records = _records(campaign, layout, collector_axes) if path else {}
    return Drives(
        site=site,
        field=layout.field,
        of_module=collectors.of_module,
        is_reversed=dot(axes, collector_axes[collectors.of_module]) < 0,
        records=tuple(records.get(number) for number in range(len(collectors))),
    )


def _records(campaign: FlightCampaign, layout: TroughLayout, axes: Array) -> dict[int, DriveRecord]:
    """Read the log. ``axes`` (collector, enu) are those that the elevations count about.

    A control system may count all angles one way, while the layout lists some collectors the other
    way round. So each direction is examined apart.
    """
    design = campaign.required_trough
    assert design.drive_log
    logged, table = read_drive_log(
        design.drive_log, layout.collectors.names, campaign.site.timezone
    )
    is_on_change = _is_on_change(logged)
    directions = np.sign(axes @ axes[0])
    records: dict[int, DriveRecord] = {}
    for direction in sorted({directions[number] for number in logged}, reverse=True):
        part = {number: rows for number, rows in logged.items() if directions[number] == direction}
        sample = _sample(part, axes, campaign.site.build())
        reading = examine_log(sample, design.drive_log_clock_s, design.drive_log_zenith_deg)
        table.account.record(reading.check)
        if reading.convention:
            records |= {
                number: _record(rows, reading, is_on_change) for number, rows in part.items()
            }
    return records


def _sample(logged: Mapping[int, LoggedAngles], axes: Array, site: Site) -> Sample:
    random = np.random.default_rng(0)
    logged = {
        number: logged[number]
        for number in random.permutation(list(logged))[:SAMPLED_COLLECTORS].tolist()
    }
    collectors = np.repeat(list(logged), [len(rows.times) for rows in logged.values()])
    times = np.concatenate([rows.times for rows in logged.values()])
    degrees = np.concatenate([rows.degrees for rows in logged.values()])
    chosen = random.permutation(len(times))[:SAMPLED_ROWS]
    level = np.cross(axes[collectors[chosen]], UP)

    @lru_cache(maxsize=4)
    def sun_deg(clock_s: float) -> Array:
        suns = site.sun_at(times[chosen] + clock_s)
        elevations = np.degrees(np.arctan2(suns[:, 2], dot(level, suns)))
        return np.where(suns[:, 2] > LOWEST_SUN, elevations, np.nan)

    return Sample(degrees[chosen], collectors[chosen], sun_deg)


def _is_on_change(logged: Mapping[int, LoggedAngles]) -> bool:
    """Return whether the log has a row for each move of a drive, rather than one at fixed intervals.

    Such a log repeats no angle, and its collectors' rows do not come at the same times.
    """
    changes = np.concatenate([np.diff(rows.degrees) for rows in logged.values()])
    intervals = np.concatenate([np.diff(rows.times) for rows in logged.values()])
    usual = np.median(intervals)
    is_regular = (np.abs(intervals - usual) <= JITTER_S).mean() > REGULAR_SHARE
    times = np.concatenate([rows.times for rows in logged.values()])
    are_apart = len(np.unique(times)) > 1.5 * max(len(rows.times) for rows in logged.values())
    are_single_steps = (
        np.median(np.abs(changes)) < LARGEST_STEP_DEG and (changes == 0).mean() < 1 - REGULAR_SHARE
    )
    return bool(are_single_steps and (are_apart or not is_regular))


def _record(rows: LoggedAngles, reading: Reading, is_on_change: bool) -> DriveRecord:
    assert reading.convention
    multiples = (step for step in RESOLUTIONS_DEG if _are_multiples(rows.degrees, step))
    rounding = np.radians(next(multiples, 0.0)) / np.sqrt(12)
    mistiming = 0.0 if reading.is_timed else np.sqrt(2) * DEAD_BAND_SIGMA
    return DriveRecord(
        times=rows.times + reading.convention.clock_s,
        elevations=np.radians(reading.convention.elevations_deg(rows.degrees)),
        is_on_change=is_on_change,
        sigma=float(np.hypot(rounding, mistiming)),
    )


def _are_multiples(values: Array, step: float) -> bool:
    return bool(np.allclose(values / step, np.round(values / step), rtol=0, atol=1e-6))
