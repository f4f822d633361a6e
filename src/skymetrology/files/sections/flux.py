"""The sections of the flux method. Places are in the receiver's frame: x right, z up, y toward the field."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from skymetrology.files.sections.base import (
    CampaignPath,
    GreyLevel,
    Id,
    PictureSide,
    Pixel,
    Section,
    Share,
    SiteHeight,
    SitePlace,
    TimeZone,
)
from skymetrology.numeric import Array
from skymetrology.plant.frames import direction
from skymetrology.plant.receiver import Receiver

OnReceiver = Annotated[float, Field(ge=-100, le=100)]  # metres from its middle
CameraPlace = tuple[SitePlace, Annotated[float, Field(ge=0.1, le=20_000)], SiteHeight]


class FluxCameraSection(Section):
    """The fixed camera."""

    width_px: PictureSide
    """Width of the frames."""
    height_px: PictureSide
    """Height of the frames."""
    black_level: GreyLevel = 0.0
    """The grey value without light."""
    white_level: Annotated[float, Field(ge=0.001, le=2**32)] | None = None
    """The grey value of saturation, such as 4095 for 12 bits in a 16-bit file. By default the file's largest."""
    flat_field: CampaignPath | None = None
    """A frame of an even surface."""
    position_m: CameraPlace | None = None
    """x, y, z. Needed to simulate, and to turn the gaps as seen into true widths."""


class ReceiverSection(Section):
    """One flat panel of upright tubes."""

    width_m: Annotated[float, Field(ge=0.01, le=50)]
    """Over the outer tubes."""
    height_m: Annotated[float, Field(ge=0.01, le=50)]
    """Of the tubes."""
    tubes: Annotated[int, Field(ge=2, le=1000)]
    """How many."""
    tube_diameter_m: Annotated[float, Field(ge=0.001, le=1)]
    """Outside."""
    corners_px: tuple[Pixel, Pixel, Pixel, Pixel] | None = None
    """Rough, clockwise from the top left. Needed only if the panel is not the largest dark thing in the frames."""
    shield_distance_m: Annotated[float, Field(ge=0.001, le=5)] | None = None
    """From the tubes' axes back to the shield, for tracing the light on the tube backs."""
    depth_scatter_m: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """Standard deviation of the tubes' places toward the field, which the camera cannot see. It lets oblique light
    through. The published panel had 0.0034. By default as much as they bend sideways."""
    tube_reflectance: Share = 0.035
    """For that trace."""
    shield_reflectance: Share = 0.88
    """For that trace."""

    @model_validator(mode="after")
    def _tubes_fit(self) -> Self:
        if not 0.5 * self.width_m < self.tubes * self.tube_diameter_m <= 1.001 * self.width_m:
            raise ValueError(
                "tubes × tube_diameter_m must fill most of width_m, and no more. Check the units"
            )
        return self

    def build(self) -> Receiver:
        radius = self.tube_diameter_m / 2
        return Receiver(
            self.width_m, self.height_m, self.tubes, radius, self.shield_distance_m or 0.0
        )


class PatchSection(Section):
    """A rectangle on the receiver's plane."""

    x: tuple[OnReceiver, OnReceiver]
    """From and to."""
    z: tuple[OnReceiver, OnReceiver]
    """From and to."""


class RadiometerSection(Section):
    """A flux gauge beside the panel."""

    name: Id
    """Its column in the log is NAME_w_m2."""
    x_m: OnReceiver
    """Its place."""
    z_m: OnReceiver
    """Its place."""


class GroupSection(Section):
    """Heliostats whose light comes from about one direction."""

    name: Id
    """As in the frames table."""
    azimuth_deg: Annotated[float, Field(gt=-85, lt=85)] | None = None
    """Of the group as the receiver sees it, from its normal toward +x."""
    elevation_deg: Annotated[float, Field(gt=-85, lt=85)] = -25.0
    """Negative below the receiver."""
    shield_factor: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """The shield's brightness toward the camera for this direction, over a Lambertian one's."""
    share: Share | None = None
    """Of the flux in `operation` frames, in place of the measured shares. Give it for all groups or none."""
    tube_back_share: Share | None = None
    """Of its flux that the tube backs absorb, in place of the trace."""

    @property
    def direction(self) -> Array | None:
        """Toward it, from the receiver."""
        return (
            None
            if self.azimuth_deg is None
            else direction(*np.radians([self.azimuth_deg, self.elevation_deg]))
        )


class CandidateSection(Section):
    """A possible place for the camera."""

    name: str
    """Shown in the ranking."""
    position_m: CameraPlace | None = None
    """x, y, z, for predicting the gap reflections."""
    frames: CampaignPath | None = None
    """A frames table of trial scans and shield frames from there, which takes precedence."""


class PanelSection(Section):
    """One panel of a large receiver, from left to right."""

    name: str
    """Shown in the report."""
    campaign: CampaignPath
    """That panel's own campaign file."""


class FluxFaultsSection(Section):
    """What the simulator builds in."""

    bend_m: Annotated[float, Field(ge=0, le=0.1)] = 0.0015
    """Standard deviation of the tubes' bending."""
    drift_px: tuple[
        Annotated[float, Field(ge=-1000, le=1000)], Annotated[float, Field(ge=-1000, le=1000)]
    ] = (0.0, 0.0)
    """How far the picture moves between the night and the day."""
    radiometer_error: Share = 0.005
    """Relative standard deviation of each radiometer's own error. Their common one is [flux] radiometer_uncertainty."""
    lamp_drift: Annotated[float, Field(ge=0, le=0.3)] = 0.03
    """Relative standard deviation of the lamp's change from the start of a scan to its shield frame."""
    camera_drift: Annotated[float, Field(ge=0, le=0.3)] = 0.01
    """The same for the camera's gain, in an hour."""
    shield_error: Annotated[float, Field(ge=0, le=0.4)] = 0.17
    """The same for the shield's brightness from group to group, cut off at twice this."""
    cosine_error: Annotated[float, Field(ge=0, le=0.3)] = 0.05
    """Standard deviation of the radiometers' relative error for oblique light, over 1 − cos(incidence)."""
    scan_gradient: Annotated[float, Field(ge=-1, le=1)] = 0.0
    """By how much more every scan lights the panel's top than its bottom, as a logarithm."""
    peak_w_m2: Annotated[float, Field(ge=1, le=1e7)] = 8000.0
    """Of a typical group."""


class FluxSection(Section):
    """The scan method."""

    frames: CampaignPath | None = None
    """The frames table."""
    rows: Annotated[int, Field(ge=3, le=2000)] = 59
    """Of cells along the tubes."""
    evaluation: Literal["exact", "local"] = "exact"
    """The published "local" evaluation needs no shield frames, but discards the differences between directions."""
    calibration: CampaignPath | None = None
    """The calibration.json of an earlier run. Only `operation` frames are then needed."""
    shield_patch_m: PatchSection | None = None
    """Where the shield frames are read."""
    radiometer_log: CampaignPath | None = None
    """The radiometers' table."""
    radiometer_uncertainty: Share = 0.03
    """Relative, and common to all radiometers, so their scatter cannot show it. Take it from their certificates."""
    lamp_uncertainty: Share = 0.17
    """Relative, of each group's level as the night gives it: the drift of lamp and camera, and the
    shield's departure from a Lambertian one. The default is the scatter of the published groups."""
    spotlight_width_m: Annotated[float, Field(ge=0.01, le=100)] = 0.8
    """Of the evenly lit part of its spot, for the run sheet."""
    radiometers: tuple[RadiometerSection, ...] = ()
    groups: tuple[GroupSection, ...] = ()
    candidates: tuple[CandidateSection, ...] = ()
    panels: tuple[PanelSection, ...] = ()
    faults: FluxFaultsSection = FluxFaultsSection()


class FluxSiteSection(Section):
    """Only the clock matters here."""

    timezone: TimeZone | None = None
    """For times without a zone."""
