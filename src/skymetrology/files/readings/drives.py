"""The elevations of tracking troughs over time, from their drive log or else from the sun.

A collector is the row of trough modules that one drive turns. A drive follows the sun in small
steps, and the drive log is the control system's table of each collector's angle over time. A log's
convention is how it counts: its clock's offset, its angle at the zenith, and its sense of turning.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from skymetrology.checks import Check, record
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.readings.drive_convention import Examination, Sample, examine_log
from skymetrology.files.readings.drive_log import LoggedAngles, read_drive_log
from skymetrology.numeric import Array, dot
from skymetrology.plant.drives import DEAD_BAND_SIGMA, DriveRecord, Drives
from skymetrology.plant.frames import UP
from skymetrology.plant.site import Site

# So many rows, of so many collectors, are compared with the sun. That bounds the search's time.
SAMPLED_ROWS = 900
SAMPLED_COLLECTORS = 40
# While the up component of the sun's direction is below this, collectors are stowed.
LOWEST_SUN = np.sin(np.radians(10.0))
# In a log with fixed intervals, a row may be this many seconds early or late.
JITTER_S = 0.5
# A log whose angles usually change by more degrees from row to row has skipped a drive's steps.
LARGEST_STEP_DEG = 0.15
# In a log with fixed intervals, more than this share of the intervals have the usual length. In a
# log with a row for each move, more than this share of the rows have a new angle.
REGULAR_SHARE = 0.9
# If the whole log's distinct times outnumber the rows of its longest series by this factor, each
# collector is logged at times of its own.
UNSHARED_TIMES_RATIO = 1.5
# Logs are rounded to one of these steps, in degrees.
RESOLUTIONS_DEG = (1.0, 0.5, 0.1, 0.05, 0.01)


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

    collectors = layout.collectors
    axes = layout.field.object_to_site[:, :, 1]
    _, first_modules = np.unique(collectors.of_module, return_index=True)
    collector_axes = axes[first_modules]
    records = _records(campaign, layout, collector_axes) if path else {}
    return Drives(
        site=campaign.site.build(),
        field=layout.field,
        of_module=collectors.of_module,
        is_reversed=dot(axes, collector_axes[collectors.of_module]) < 0,
        records=tuple(records.get(number) for number in range(len(collectors))),
    )


def _records(campaign: FlightCampaign, layout: TroughLayout, axes: Array) -> dict[int, DriveRecord]:
    """Read the drive log, and return the record of each collector that it covers, by its index.

    ``axes`` (collector, enu) are those that the elevations count about. A control system may count
    all angles one way, while the layout lists some collectors the other way round. So the
    collectors of each direction are examined apart.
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
        alike = {number: rows for number, rows in logged.items() if directions[number] == direction}
        sample = _sample(alike, axes, campaign.site.build())
        examination = examine_log(sample, design.drive_log_clock_s, design.drive_log_zenith_deg)
        table.account.record(examination.check)
        if examination.convention:
            for number, rows in alike.items():
                records[number] = _record(rows, examination, is_on_change)
    return records


def _sample(logged: Mapping[int, LoggedAngles], axes: Array, site: Site) -> Sample:
    """Draw rows of the log to compare with the sun. The draw is the same in every run."""
    random = np.random.default_rng(0)
    numbers = random.permutation(list(logged))[:SAMPLED_COLLECTORS].tolist()
    series = [logged[number] for number in numbers]
    collectors = np.repeat(numbers, [len(rows.times) for rows in series])
    times = np.concatenate([rows.times for rows in series])
    degrees = np.concatenate([rows.degrees for rows in series])
    chosen = random.permutation(len(times))[:SAMPLED_ROWS]
    # A trough at an elevation of zero faces this level direction (row, enu).
    zero_directions = np.cross(axes[collectors[chosen]], UP)

    @lru_cache(maxsize=4)
    def sun_deg(clock_s: float) -> Array:
        suns = site.sun_at(times[chosen] + clock_s)
        elevations = np.degrees(np.arctan2(suns[:, 2], dot(zero_directions, suns)))
        return np.where(suns[:, 2] > LOWEST_SUN, elevations, np.nan)

    return Sample(degrees[chosen], collectors[chosen], sun_deg)


def _is_on_change(logged: Mapping[int, LoggedAngles]) -> bool:
    """Return whether the log has a row for each move of a drive, and not one at fixed intervals.

    Such a log shows single steps and hardly repeats an angle. Its rows come at irregular times, or
    at other times for each collector.
    """
    series = list(logged.values())
    changes = np.concatenate([np.diff(rows.degrees) for rows in series])
    has_small_steps = np.median(np.abs(changes)) < LARGEST_STEP_DEG
    seldom_repeats = (changes == 0).mean() < 1 - REGULAR_SHARE

    intervals = np.concatenate([np.diff(rows.times) for rows in series])
    is_usual_interval = np.abs(intervals - np.median(intervals)) <= JITTER_S
    is_regular = is_usual_interval.mean() > REGULAR_SHARE

    distinct_times = np.unique(np.concatenate([rows.times for rows in series]))
    most_rows = max(len(rows.times) for rows in series)
    are_times_unshared = len(distinct_times) > UNSHARED_TIMES_RATIO * most_rows
    return bool(has_small_steps and seldom_repeats and (are_times_unshared or not is_regular))


def _record(rows: LoggedAngles, examination: Examination, is_on_change: bool) -> DriveRecord:
    """Convert one collector's rows to true times and elevations, with their uncertainty."""
    convention = examination.convention
    assert convention
    resolution_deg = next(
        (step for step in RESOLUTIONS_DEG if _are_multiples(rows.degrees, step)), 0.0
    )
    # An error that is spread evenly over a step has a standard deviation of the step / √12.
    rounding_sigma = np.radians(resolution_deg) / np.sqrt(12)
    # With a doubtful clock, the logged and the true angle each lie anywhere within a drive's step.
    # Each then scatters by DEAD_BAND_SIGMA, and their difference by √2 times that.
    timing_sigma = 0.0 if examination.is_timed else np.sqrt(2) * DEAD_BAND_SIGMA
    return DriveRecord(
        times=rows.times + convention.clock_s,
        elevations=np.radians(convention.elevations_deg(rows.degrees)),
        is_on_change=is_on_change,
        sigma=float(np.hypot(rounding_sigma, timing_sigma)),
    )


def _are_multiples(values: Array, step: float) -> bool:
    return bool(np.allclose(values / step, np.round(values / step), rtol=0, atol=1e-6))
