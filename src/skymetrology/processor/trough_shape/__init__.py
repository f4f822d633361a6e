"""Trough shape from the edges of the absorber's reflection.

From far enough, a trough shows a magnified image of its absorber tube, called the band. At an edge
of the band the camera's ray, after the mirror, just grazes the tube. That fixes the mirror's slope
there. As the camera crosses the trough, the band sweeps over the whole mirror.

The edges are found in one of two ways. From near by, each photo is searched across the band
(`band`, `slopes`, `maps`). In a video from high up, each cell of the mirror is watched as the band
passes over it (`sweeps`, `dips`, `cell_slopes`, `cell_maps`).

The layout is the user's table of the modules. A collector is the modules that one drive turns. It
is either parked at its listed elevation, or tracks the sun. In the ground variant, it turns before
a camera on a tripod instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.checks import Check
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout, read_troughs
from skymetrology.files.readings.drives import read_drives
from skymetrology.files.results import with_checks
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.remedies import with_collectors
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.numeric import Array
from skymetrology.plant.drives import Drives
from skymetrology.processor.batch import Batch, observe_photos
from skymetrology.processor.forecast import Forecast
from skymetrology.processor.measuring import Measurer, Shot
from skymetrology.processor.placement import place
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.processor.trough_shape.assembly import assemble_result
from skymetrology.processor.trough_shape.elevations import (
    DriveDeviations,
    against_listed,
    clock_check,
    elevation_checks,
    raised,
)
from skymetrology.processor.trough_shape.examination import examine, layout_name
from skymetrology.processor.trough_shape.ground import circling_camera
from skymetrology.processor.trough_shape.module_stages import measure_modules
from skymetrology.processor.trough_shape.observe import Observation, Observer, modules_in_view
from skymetrology.processor.trough_shape.operation import (
    logged_off_sun,
    misleading_collectors,
    with_earlier_absences,
)
from skymetrology.processor.trough_shape.sweeps import TroughSweeper
from skymetrology.progress import announce

# The prior on a module's turn about its x, y and z, in radians. A module is built level and in
# line, but may be turned about its axis.
TURN_SIGMA = (0.005, 0.02, 0.005)
# The prior on a turn of all modules alike, in radians. A stale layout is wrong by degrees.
COMMON_TURN_SIGMA = 0.05
# The bias that the outlines of one row of modules may share in operation. The glow, and the images
# of the horizon and of the next row, run along the mirrors' long edges and gaps.
OPERATING_ROW_BIAS_PX = 0.15

# What the forecast allows for one module. A cell takes 2 bytes each in the store and the result.
_CPU_SECONDS_FROM_PHOTOS = 1.0
_CPU_SECONDS_FROM_SWEEPS = 0.2
_STORED_BYTES = 0.3e6
_STORED_BYTES_PER_CELL = 4.0
_EXPORTED_BYTES_PER_CELL = 40.0


@dataclass(frozen=True)
class _Measurement:
    """One run of the five stages, and how the modules were assumed to stand in it."""

    layout: TroughLayout
    drives: Drives | None  # None for parked troughs
    batch: Batch[Observation]  # the outcome of the frames stage
    result: xr.Dataset


@dataclass(frozen=True)
class _Revision:
    """Better assumptions with which to measure again."""

    announcement: str
    layout: TroughLayout
    drives: Drives | None
    refer_back: Callable[[xr.Dataset], xr.Dataset]  # states a new result in the campaign's terms


def process(campaign: FlightCampaign, _workers: int | None) -> xr.Dataset:
    """Evaluate a trough flight in five stages: frames, poses, edges, maps and figures.

    The method follows S. Meiser's diploma thesis (TU Clausthal and DLR, 2008), and Prahl and
    others, SolarPACES 2011. Where the result shows that the modules did not stand as assumed, the
    stages run again.

    ``campaign`` needs [trough], [camera] and [photos]. ``_workers`` is not used, since the stages
    take their workers from the current job.

    The result holds the slope deviation `sdx` (module, y, x) and `tracking_deviation` (module) in
    mrad, and the absorber's offsets (module, y) in mm. All are in each module's frame: y along the
    axis, and z from the vertex to the focus. What was not measured is NaN.
    """
    layout = read_troughs(campaign)
    first = _measure(campaign, layout, read_drives(campaign, layout))
    measurement = first
    revisions = {}
    for revise in (_without_absent_collectors, _at_found_elevations):
        revision = revise(measurement)
        if revision:
            announce(revision.announcement)
            measurement = _measure(campaign, revision.layout, revision.drives)
            revisions[revise] = revision
    result = measurement.result
    # The last revision is undone first, to state the result against the campaign's own inputs.
    for revision in reversed(revisions.values()):
        result = revision.refer_back(result)

    were_replaced = _at_found_elevations in revisions
    of_elevations = _elevation_checks(campaign, first, result, were_replaced)
    result = with_collectors(result.assign_coords(collector_coordinates(layout.collectors)))
    return with_checks(result, examine(result, campaign, of_elevations))


def _without_absent_collectors(measurement: _Measurement) -> _Revision | None:
    """Propose not to look for the collectors that did not track, if they were many."""
    misleading = misleading_collectors(measurement.result, measurement.layout.collectors)
    if not measurement.drives or not misleading:
        return None
    return _Revision(
        announcement="Some collectors did not track. Measuring again, without looking for them.",
        layout=measurement.layout,
        drives=replace(measurement.drives, face_down=misleading),
        refer_back=partial(with_earlier_absences, first=measurement.result),
    )


def _at_found_elevations(measurement: _Measurement) -> _Revision | None:
    """Propose to start from the elevations that were found, if all differ alike from the listed.

    Outlines are sought where the layout puts them, so they keep a part of its error.
    """
    layout, drives = measurement.layout, measurement.drives
    found = DriveDeviations.of(measurement.result, layout.collectors)
    if not found.share_an_offset:
        return None
    return _Revision(
        announcement=(
            "All modules stand off their listed elevation alike. Measuring again, from the one that"
            " was found."
        ),
        layout=replace(layout, field=raised(layout.field, found.offset)),
        drives=replace(drives, offset=found.offset) if drives else None,
        refer_back=partial(against_listed, first=found, collectors=layout.collectors),
    )


def _elevation_checks(
    campaign: FlightCampaign, as_listed: _Measurement, result: xr.Dataset, were_replaced: bool
) -> list[Check]:
    """Check the final result's elevations: against the clock if tracking, else against the layout.

    ``were_replaced`` says that the result was measured from other elevations than the listed ones.
    """
    layout, drives = as_listed.layout, as_listed.drives
    deviations = DriveDeviations.of(result, layout.collectors)
    if not deviations.modules:
        return []
    if not drives:
        return elevation_checks(deviations, layout.field, layout_name(campaign), were_replaced)
    start_time = as_listed.batch.fixes[0].time
    return [clock_check(deviations, drives.sun_rate(0, start_time), were_replaced)]


def _measure(campaign: FlightCampaign, layout: TroughLayout, drives: Drives | None) -> _Measurement:
    """Run the five stages, for modules that stand as ``layout`` and ``drives`` say."""
    options = campaign.required_trough.evaluation
    figures = ShapeFigures(layout.trough, layout.trough.mirror.grid(options.map_cell_m), options)
    survey = Survey(layout.field, _stated_uncertainties(campaign), drives)
    batch = _observe(campaign, layout, survey, cells=figures.grid.facet.size)
    row_bias_px = OPERATING_ROW_BIAS_PX if drives else 0.0
    placement = place(batch, survey, with_covariance=True, row_bias_px=row_bias_px)
    modules = measure_modules(campaign, layout, placement, figures, suns=_suns(campaign, batch))
    result = assemble_result(
        campaign,
        layout,
        placement,
        modules,
        figures,
        off_sun=logged_off_sun(survey, batch.searches()),
        thresholds=thresholds_of(__name__),
    )
    return _Measurement(layout, drives, batch, result)


def _stated_uncertainties(campaign: FlightCampaign) -> StatedUncertainties:
    """Return the priors of the poses stage."""
    design = campaign.required_trough
    uncertainties = replace(
        StatedUncertainties.of(campaign, design.layout_uncertainty_m, TURN_SIGMA),
        common_turn=COMMON_TURN_SIGMA,
        prefers_calibration=True,
    )
    if design.ground:
        return replace(uncertainties, origin=design.ground.camera_uncertainty_m)
    return uncertainties


def _observe(
    campaign: FlightCampaign, layout: TroughLayout, survey: Survey, cells: int
) -> Batch[Observation]:
    """Run the frames stage. Its forecast needs the number of ``cells`` of a map."""
    ground = campaign.required_trough.ground
    observer = Observer(survey, layout.trough)
    return observe_photos(
        campaign,
        Measurer(observer, sweeper=partial(TroughSweeper, survey, layout.trough)),
        survey,
        forecast=partial(_forecast, survey, cells),
        locate=circling_camera(campaign, ground, layout.field) if ground else None,
        pace=observer.pace,
    )


def _suns(campaign: FlightCampaign, batch: Batch[Observation]) -> dict[str, Array]:
    """Return the direction (enu) to the sun by each picture's name, or NaN where it is unknown."""
    suns = batch.suns(campaign)
    if campaign.required_trough.ground:
        # The collector turns there, but is treated as fixed, so the sun's direction does not apply.
        suns = np.full_like(suns, np.nan)
    return {photo.name: sun for photo, sun in zip(batch.photos, suns, strict=True)}


def _forecast(survey: Survey, cells: int, shots: Sequence[Shot]) -> Forecast:
    """Estimate the job's time and disk space, from the modules that the keyframes show."""
    keyframes = [shot for shot in shots if shot.is_keyframe]
    shown: set[int] = set()
    for shot in keyframes:
        shown.update(modules_in_view(survey, shot.search).tolist())
    has_sweeps = len(keyframes) < len(shots)
    cpu_seconds = _CPU_SECONDS_FROM_SWEEPS if has_sweeps else _CPU_SECONDS_FROM_PHOTOS
    stored_bytes = _STORED_BYTES_PER_CELL * cells + _STORED_BYTES
    exported_bytes = _EXPORTED_BYTES_PER_CELL * cells
    count = len(shown)
    return Forecast(count * cpu_seconds, count * stored_bytes, count * exported_bytes)
