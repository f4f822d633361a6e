"""Troughs that track the sun during a rehearsal: their scenes, their log and their truth.

A drive's *encoder* reads its elevation, and the control room logs that. The true elevation differs
from the reading by the collector's offset and twist and by each module's misalignment. Angles are
in radians.

A *collector* is a row of modules on one drive. The *built* modules are those near the flight's
route, which alone are rendered.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np
import xarray as xr

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.layouts.troughs import TroughLayout
from skymetrology.files.output import Columns
from skymetrology.files.readings.corrections import read_corrections
from skymetrology.files.results import variable
from skymetrology.files.sections.operating import OperatingSection
from skymetrology.numeric import Array
from skymetrology.plant.drives import at_elevations, sun_elevations
from skymetrology.plant.mirror import Field
from skymetrology.plant.site import Site
from skymetrology.simulator.navigation import Exposure
from skymetrology.simulator.world.drives import (
    CollectorFaults,
    SteppingDrives,
    collector_faults,
    stepping_drives,
    twist_shares,
)
from skymetrology.simulator.world.glow import neighbours_along, tube_glow
from skymetrology.simulator.world.scene import Scene, posed
from skymetrology.simulator.world.trough_plant import TroughPlant

# The drive log reaches so many seconds before and after the pictures.
LOG_MARGIN = 120.0
# The seconds in which a cloud's edge covers the sun.
CLOUD_EDGE = 1.5


@dataclass(frozen=True)
class Operation:
    """A whole layout's drives, and the part of the plant that was built for the flight."""

    layout: TroughLayout
    options: OperatingSection
    site: Site
    drives: SteppingDrives
    faults: CollectorFaults
    plant: TroughPlant  # its `tracking` is each module's misalignment within its collector
    built: Array  # (module,): the numbers in the layout of the plant's modules

    @cached_property
    def of_module(self) -> Array:
        """The number of each built module's collector."""
        return np.asarray(self.layout.collectors.of_module[self.built])

    @cached_property
    def _twist_shares(self) -> Array:
        return np.asarray(twist_shares(self.layout)[self.built])

    def deviations(self, encoders: Array) -> Array:
        """Return the built modules' true minus read elevations, given all collectors' readings."""
        offsets = self.faults.offsets[self.of_module]
        twists = self.faults.twists_at(encoders)[self.of_module]
        return np.asarray(offsets + self._twist_shares * twists + self.plant.tracking)

    def elevations(self, sun: Array) -> Array:
        """Return the built modules' true elevations under this sun, a unit vector."""
        encoders = self.drives.encoders(sun)
        return np.asarray(encoders[self.of_module] + self.deviations(encoders))

    def field_at(self, time: datetime) -> Field:
        """Return the built modules as they truly stand."""
        (sun,) = self.site.sun([time])
        return at_elevations(self.plant.field, self.elevations(sun))

    def scenes(self) -> Callable[[Exposure], Scene]:
        """Return a function that gives each picture's scene, with the light on the tubes."""
        at_rest = self.plant.scene()
        neighbours = neighbours_along(self.layout.collectors)[self.built]

        def scene_of(exposure: Exposure) -> Scene:
            (sun,) = self.site.sun([exposure.time])
            elevations = self.elevations(sun)
            field = at_elevations(self.plant.field, elevations)
            pointing_errors = elevations - sun_elevations(field, sun)
            shares = tube_glow(self.plant.trough, field, neighbours, pointing_errors, sun)
            glow = (self.options.tube_brightness * shares).astype(np.float32)
            return posed(at_rest, field)._replace(absorber=at_rest.absorber._replace(glow=glow))

        return scene_of


def operation_of(
    campaign: FlightCampaign,
    layout: TroughLayout,
    plant: TroughPlant,
    start: datetime,
    plant_random: np.random.Generator,
    flight_random: np.random.Generator,
) -> Operation:
    """Draw the collectors' faults and the drives' steps, and apply the campaign's corrections."""
    options = campaign.required_trough.simulation
    names = layout.collectors.names
    for key in ("defocused", "stowed"):
        unknown = [name for name in getattr(options, key) if name not in names]
        if unknown:
            raise InputError(
                f"{campaign.path}: [trough.simulation] {key} names {listing(unknown)}. "
                f"Choose among the layout's collectors: {listing(names)}."
            )

    faults = collector_faults(len(names), options, plant_random)
    if options.corrections:
        corrections = read_corrections(options.corrections, names)
        faults = replace(faults, offsets=faults.offsets + corrections)
    site = campaign.site.build()
    sun_path = list(site.sun([start, start + timedelta(minutes=1)]))
    return Operation(
        layout=layout,
        options=options,
        site=site,
        drives=stepping_drives(layout, options, sun_path, flight_random),
        faults=faults,
        plant=plant,
        built=layout_numbers(layout, plant.field),
    )


def layout_numbers(layout: TroughLayout, part: Field) -> Array:
    """Return where a part's modules stand in the layout, whose order the part keeps."""
    return np.flatnonzero(np.isin(layout.field.ids, part.ids))


def sunshine(campaign: FlightCampaign, exposures: Sequence[Exposure]) -> Array:
    """Return the share of the direct sunlight that a passing cloud leaves to each picture.

    `cloud_photos` gives the first and the last picture in full shade, counted from 1. Before and
    after them, the light changes evenly over `CLOUD_EDGE` seconds.
    """
    shaded = campaign.required_trough.simulation.cloud_photos
    if not shaded:
        return np.ones(len(exposures))
    if shaded[0] > len(exposures):
        raise InputError(
            f"{campaign.path}: [trough.simulation] cloud_photos starts at {shaded[0]:,}, but the "
            f"flight has {len(exposures):,} pictures. Give a lower number."
        )
    seconds = np.array([exposure.time.timestamp() for exposure in exposures])
    in_shade = seconds[shaded[0] - 1 : shaded[1]]
    from_shade = np.maximum(in_shade[0] - seconds, seconds - in_shade[-1])
    return np.asarray(np.clip(from_shade / CLOUD_EDGE, 0, 1))


def drive_log(operation: Operation, exposures: Sequence[Exposure]) -> Columns:
    """Return the control room's table of all collectors' encoders around the pictures' times."""
    interval, resolution = operation.options.log_interval_s, operation.options.log_resolution_deg
    # The log has a row at every whole multiple of the interval, where that is near a picture.
    before_pictures = np.unique([exposure.time.timestamp() // interval for exposure in exposures])
    margin = np.ceil(LOG_MARGIN / interval)
    ticks = np.unique(before_pictures[:, None] + np.arange(-margin, margin + 2))
    times = [datetime.fromtimestamp(tick * interval, UTC) for tick in ticks]
    degrees = np.degrees([operation.drives.encoders(sun) for sun in operation.site.sun(times)])
    names = operation.layout.collectors.names
    return {
        "time": [time for time in times for _ in names],
        "collector": names * len(times),
        "elevation_deg": (resolution * np.round(degrees / resolution)).ravel().tolist(),
    }


@dataclass(frozen=True)
class TrackingTruth:
    """Each built module's means, in radians, over the pictures that show the tube's image on it.

    A module on which none shows it has the means over all pictures.
    """

    deviations: Array  # true minus read elevation
    pointing_errors: Array  # true elevation minus the sun's
    elevations: Array  # as read


def tracking_truth(operation: Operation, exposures: Sequence[Exposure]) -> TrackingTruth:
    """Return how the modules stood while they were measured.

    A module is measured in its *sweep*: the pictures in which the tube's image crosses its mirror.
    """
    count = len(operation.built)
    in_all = np.zeros((3, count))
    in_sweeps = np.zeros((3, count))
    sweep_pictures = np.zeros(count)
    suns = operation.site.sun([exposure.time for exposure in exposures])
    for exposure, sun in zip(exposures, suns, strict=True):
        encoders = operation.drives.encoders(sun)
        read = encoders[operation.of_module]
        deviations = operation.deviations(encoders)
        field = at_elevations(operation.plant.field, read + deviations)
        angles = np.array([deviations, read + deviations - sun_elevations(field, sun), read])
        shows_band = _shows_band(field, exposure)
        in_all += angles
        in_sweeps[:, shows_band] += angles[:, shows_band]
        sweep_pictures += shows_band

    swept_means = in_sweeps / np.maximum(sweep_pictures, 1)
    return TrackingTruth(*np.where(sweep_pictures > 0, swept_means, in_all / len(exposures)))


def _shows_band(field: Field, exposure: Exposure) -> Array:
    """Return which modules the picture holds while the camera stands before their aperture.

    Such a module shows the *band*: the dark image of its tube, which runs along the mirror.
    """
    camera_in_module = field.to_object(np.arange(len(field)), exposure.view.position)
    x, _, z = camera_in_module.T
    is_before = (z > 0) & (np.abs(x) < field.mirror.size[0] / 2)
    is_in_picture = exposure.view.camera.contains(exposure.view.project(field.origins))
    return np.asarray(is_before & is_in_picture)


def truth_variables(operation: Operation, truth: TrackingTruth) -> xr.Dataset:
    """Return what the truth of an operating plant adds: the pointing, and the faults as drawn."""
    numbers, of_module = np.unique(operation.of_module, return_inverse=True)
    elevations = np.bincount(of_module, truth.elevations) / np.bincount(of_module)
    faults = operation.faults

    def on_collectors(radians: Array, meaning: str) -> xr.Variable:
        return variable("collector", 1e3 * radians[numbers], "mrad", meaning)

    variables = {
        "pointing_error": variable(
            "module", 1e3 * truth.pointing_errors, "mrad", "true elevation minus the sun's"
        ),
        "misalignment": variable(
            "module", 1e3 * operation.plant.tracking, "mrad", "the module's own turn"
        ),
        "drive_offset": on_collectors(faults.offsets, "true minus read elevation at the drive"),
        "zenith_twist": on_collectors(faults.twists, "the ends less the drive, at the zenith"),
        "unbalance_twist": on_collectors(faults.unbalances, "further twist over cos(elevation)"),
        "drive_elevation": variable("collector", np.degrees(elevations), "degree", "mean, as read"),
    }
    names = np.array(operation.layout.collectors.names)[numbers]
    return xr.Dataset(variables, {"collector": names})
