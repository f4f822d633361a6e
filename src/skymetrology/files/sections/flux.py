"""The sections of the flux method.

Places are in the receiver's frame. Its origin is the panel's centre. As the field sees it, x is to
the right and z is up, and y points toward the field.

The flux is the concentrated sunlight on the receiver, in W/m². A scan is a sweep of a spotlight
over the panel by night. The "published" trials are those of the method's source, which docs/flux.md
names.
"""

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

# The tubes of a real panel fill more than this share of its width.
LEAST_FILLED_SHARE = 0.5
# They may seem to fill this share, because the dimensions are rounded.
MOST_FILLED_SHARE = 1.001


class FluxCameraSection(Section):
    """The fixed camera that looks at the receiver. Its pictures are called frames."""

    width_px: PictureSide
    """The width of the frames."""
    height_px: PictureSide
    """The height of the frames."""
    black_level: GreyLevel = 0.0
    """The grey value of a pixel without light."""
    white_level: Annotated[float, Field(ge=0.001, le=2**32)] | None = None
    """The grey value of a saturated pixel, such as 4095 for 12 bits in a 16-bit file. By default it
    is the largest value that the file can hold."""
    flat_field: CampaignPath | None = None
    """A frame of an evenly lit surface, which shows how the picture darkens toward its corners."""
    position_m: CameraPlace | None = None
    """The camera's place in the receiver's frame: x, y and z. It is needed to simulate, and to
    convert the gaps between the tubes from their apparent to their true widths."""


class ReceiverSection(Section):
    """One flat panel of upright tubes, with a white radiation shield behind it.

    Places count from the panel's centre. As the field sees it, x is to the right and z is up, and y
    points toward the field.
    """

    width_m: Annotated[float, Field(ge=0.01, le=50)]
    """The panel's width, from the outside of the first tube to the outside of the last."""
    height_m: Annotated[float, Field(ge=0.01, le=50)]
    """The length of the tubes."""
    tubes: Annotated[int, Field(ge=2, le=1000)]
    """The number of tubes."""
    tube_diameter_m: Annotated[float, Field(ge=0.001, le=1)]
    """The outer diameter of a tube."""
    corners_px: tuple[Pixel, Pixel, Pixel, Pixel] | None = None
    """The panel's rough corners in the frames, each as column and row, clockwise from the top left.
    They are needed only if the panel is not the largest dark thing in the frames."""
    shield_distance_m: Annotated[float, Field(ge=0.001, le=5)] | None = None
    """The distance from the tubes' axes back to the shield. It is needed to compute the light that
    passes the gaps, and that the shield sends onto the tubes' backs."""
    depth_scatter_m: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """How far the tubes stand out of line toward the field, as a standard deviation. The camera
    cannot see this, but it lets oblique light through. The panel of the published trials had 0.0034
    m. By default it equals the tubes' sideways bending."""
    tube_reflectance: Share = 0.035
    """The share of the light that the tubes reflect, for computing the light on their backs."""
    shield_reflectance: Share = 0.88
    """The share of the light that the shield reflects, for computing the light on the tubes'
    backs."""

    @model_validator(mode="after")
    def _check_tubes_fit(self) -> Self:
        filled = self.tubes * self.tube_diameter_m
        if not LEAST_FILLED_SHARE * self.width_m < filled <= MOST_FILLED_SHARE * self.width_m:
            raise ValueError(
                "tubes × tube_diameter_m must fill most of width_m, and no more. Check the units"
            )
        return self

    def build(self) -> Receiver:
        """Return the panel's geometry."""
        radius = self.tube_diameter_m / 2
        return Receiver(
            self.width_m, self.height_m, self.tubes, radius, self.shield_distance_m or 0.0
        )


class PatchSection(Section):
    """A rectangle in the receiver's plane."""

    x: tuple[OnReceiver, OnReceiver]
    """Where it starts and ends, in metres to the right of the panel's centre."""
    z: tuple[OnReceiver, OnReceiver]
    """Where it starts and ends, in metres above the panel's centre."""


class RadiometerSection(Section):
    """A radiometer, which is a flux gauge beside the panel."""

    name: Id
    """Its name. Its column in the radiometers' log is headed NAME_w_m2."""
    x_m: OnReceiver
    """How far it is to the right of the panel's centre, as the field sees it."""
    z_m: OnReceiver
    """How far it is above the panel's centre."""


class GroupSection(Section):
    """A group of heliostats whose light comes from about one direction."""

    name: Id
    """The group's name, as the table of frames gives it."""
    azimuth_deg: Annotated[float, Field(gt=-85, lt=85)] | None = None
    """The horizontal angle at which the receiver sees the group. 0 is straight ahead, and positive
    is toward +x."""
    elevation_deg: Annotated[float, Field(gt=-85, lt=85)] = -25.0
    """The vertical angle at which the receiver sees the group. It is negative for a group below the
    receiver."""
    shield_factor: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """How bright the shield looks to the camera when lit from this group's direction, relative to a
    perfectly matt (Lambertian) surface."""
    share: Share | None = None
    """The group's share of the flux in `operation` frames, in place of the measured share. Give it
    for all groups or for none."""
    tube_back_share: Share | None = None
    """The share of the group's flux that the tubes' backs absorb, in place of the computed
    share."""

    @property
    def direction(self) -> Array | None:
        """The unit vector from the receiver to the group, or None if it has no azimuth."""
        if self.azimuth_deg is None:
            return None
        return direction(*np.radians([self.azimuth_deg, self.elevation_deg]))


class CandidateSection(Section):
    """A possible place for the camera.

    `plan` ranks these places by how brightly the shield shines through the gaps between the tubes.
    """

    name: str
    """The name that the ranking shows."""
    position_m: CameraPlace | None = None
    """The place in the receiver's frame: x, y and z. The reflections in the gaps are predicted from
    it."""
    frames: CampaignPath | None = None
    """A table of trial frames from that place, with the roles `scan` and `shield`. If it is given,
    it is used instead of the prediction."""


class PanelSection(Section):
    """One panel of a large receiver. List the panels from left to right."""

    name: str
    """The name that the report shows."""
    campaign: CampaignPath
    """The campaign file that describes this panel and its frames."""


class FluxFaultsSection(Section):
    """The faults that `simulate` builds in."""

    bend_m: Annotated[float, Field(ge=0, le=0.1)] = 0.0015
    """How far the tubes are bent, as a standard deviation."""
    drift_px: tuple[
        Annotated[float, Field(ge=-1000, le=1000)], Annotated[float, Field(ge=-1000, le=1000)]
    ] = (0.0, 0.0)
    """How far the picture moves between the night and the day, in columns and rows."""
    radiometer_error: Share = 0.005
    """The relative error of each single radiometer, as a standard deviation. The error that they
    share is [flux] radiometer_uncertainty."""
    lamp_drift: Annotated[float, Field(ge=0, le=0.3)] = 0.03
    """The relative change of the spotlight's strength from the start of a scan to its shield frame,
    as a standard deviation."""
    camera_drift: Annotated[float, Field(ge=0, le=0.3)] = 0.01
    """The relative change of the camera's sensitivity in one hour, as a standard deviation."""
    shield_error: Annotated[float, Field(ge=0, le=0.4)] = 0.17
    """The relative change of the shield's brightness from group to group, as a standard deviation.
    No group gets more than twice this."""
    cosine_error: Annotated[float, Field(ge=0, le=0.3)] = 0.05
    """The radiometers' error for oblique light, as a standard deviation. Their relative error is
    this number times 1 − cos(angle of incidence)."""
    scan_gradient: Annotated[float, Field(ge=-1, le=1)] = 0.0
    """How much more every scan lights the panel's top than its bottom, as the natural logarithm of
    the ratio. 0.1 is about 10 %."""
    peak_w_m2: Annotated[float, Field(ge=1, le=1e7)] = 8000.0
    """The highest flux that a typical group puts on the panel."""


class FluxSection(Section):
    """The flux method, which measures the light on a receiver from what its tubes reflect.

    By night, a spotlight scans the panel from each heliostat group's place, which gives the tubes'
    reflectance. By day, radiometers give the scale.
    """

    frames: CampaignPath | None = None
    """The table of frames, which lists each picture with its role, group, time and exposure."""
    rows: Annotated[int, Field(ge=3, le=2000)] = 59
    """The number of cells along each tube in the flux map."""
    evaluation: Literal["exact", "local"] = "exact"
    """How the heliostat groups are weighed against each other. "exact" takes the spotlight's
    strength from frames of the shield. "local", as in the published trials, needs no such frames,
    but ignores that the tubes reflect more from some directions than from others."""
    calibration: CampaignPath | None = None
    """The calibration.json of an earlier run. With it, only `operation` frames are needed."""
    shield_patch_m: PatchSection | None = None
    """Here it is the patch of the shield on which the spotlight's strength is read."""
    radiometer_log: CampaignPath | None = None
    """The table of the radiometers' readings over time."""
    radiometer_uncertainty: Share = 0.03
    """The relative uncertainty that all radiometers share, which comparing them cannot reveal. Take
    it from their certificates."""
    lamp_uncertainty: Share = 0.17
    """The relative uncertainty of each group's overall reflectance, as measured by night. It covers
    the drift of spotlight and camera, and a shield that is not perfectly matt. The default is the
    scatter between the groups of the published trials."""
    spotlight_width_m: Annotated[float, Field(ge=0.01, le=100)] = 0.8
    """The width of the evenly lit part of the spotlight's spot. `plan` spaces the scans in its run
    sheet by it."""
    radiometers: tuple[RadiometerSection, ...] = ()
    groups: tuple[GroupSection, ...] = ()
    candidates: tuple[CandidateSection, ...] = ()
    panels: tuple[PanelSection, ...] = ()
    faults: FluxFaultsSection = FluxFaultsSection()


class FluxSiteSection(Section):
    """The site. The flux method needs only its time zone."""

    timezone: TimeZone | None = None
    """The time zone, such as "Europe/Madrid", of all times that do not state one."""
