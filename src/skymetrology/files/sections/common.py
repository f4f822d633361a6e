"""The sections that every method shares."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from skymetrology.files.sections.base import CampaignPath, Count, NotNegative, Positive, Section, Share, TimeZone
from skymetrology.plant.camera import Camera
from skymetrology.plant.site import Site


class SiteSection(Section):
    """The origin of the site frame."""

    latitude_deg: Annotated[float, Field(ge=-90, le=90)]
    """WGS 84, north positive."""
    longitude_deg: Annotated[float, Field(ge=-180, le=180)]
    """WGS 84, east positive."""
    height_m: Annotated[float, Field(ge=-600, le=7000)]
    """Above the WGS 84 ellipsoid, not above sea level."""
    timezone: TimeZone | None = None
    """For times without a zone, such as "Europe/Madrid"."""
    origin_uncertainty_m: NotNegative = 0.5
    """How far the whole layout may be shifted against the drone's GNSS frame."""

    def build(self) -> Site:
        return Site(self.latitude_deg, self.longitude_deg, self.height_m)


class CameraSection(Section):
    """The camera, in OpenCV's convention."""

    width_px: Count
    """Width of the photos."""
    height_px: Count
    """Height of the photos."""
    fx_px: Positive
    """Focal length along x."""
    fy_px: Positive
    """Focal length along y."""
    cx_px: float
    """Principal point; the centre of the top-left pixel is 0."""
    cy_px: float
    """Principal point, downward."""
    distortion: tuple[float, float, float, float, float] = (0.0, 0.0, 0.0, 0.0, 0.0)
    """k1, k2, p1, p2, k3."""
    flat_field: CampaignPath | None = None
    """For soiling: a raw photo of an even surface, or the file that `calibrate-camera --flat-field` makes."""
    black_level: NotNegative = 0.0
    """Of linear TIFFs. Raw files state their own."""
    white_level: Positive | None = None
    """Of linear TIFFs; 65535 by default."""
    self_calibrate: bool = False
    """Let the adjustment refine the focal length, the principal point, k1 and k2."""
    lever_arm_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """From the antenna to the lens (forward, right, down along the heading). Applied to a photo log's positions."""

    @model_validator(mode="after")
    def _centre_in_picture(self) -> Self:
        if not (0.2 < self.cx_px / self.width_px < 0.8 and 0.2 < self.cy_px / self.height_px < 0.8):
            raise ValueError("cx_px and cy_px lie far from the picture's middle. Count them from the top-left pixel")
        return self

    def build(self) -> Camera:
        return Camera(self.width_px, self.height_px, self.fx_px, self.fy_px, self.cx_px, self.cy_px, self.distortion)


class PhotosSection(Section):
    """Where the photos are."""

    folder: CampaignPath
    """Searched with its subfolders."""
    log: CampaignPath | None = None
    """A table of positions and angles, which overrides what the photos carry."""


class FlightSection(Section):
    """When and within which limits to fly."""

    start: datetime
    """First take-off."""
    home_m: tuple[float, float, float]
    """The take-off point: east, north, up."""
    ceiling_m: Positive = 120.0
    """Greatest height above home."""
    clearance_m: Positive = 10.0
    """Least distance from mirrors and obstacles, and least height above home between take-off and landing."""
    battery_minutes: Positive = 25.0
    """Flight time on one battery."""
    battery_reserve: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """The share of that time left unused."""
    turnaround_minutes: NotNegative = 10.0
    """Time on the ground between sorties."""
    speed_m_s: Positive = 5.0
    """Horizontal speed."""
    climb_m_s: Positive = 2.0
    """Vertical speed, up and down."""
    settle_s: NotNegative = 2.0
    """Hover before each photo."""
    max_suns: Positive = 3.0
    """Most reflected sunlight allowed on the route or an obstacle, in multiples of direct sunlight."""
    position_uncertainty_m: Positive = 0.015
    """Expected GNSS error per photo and axis, for the predicted accuracy."""


class ObstacleSection(Section):
    """An upright cylinder to keep clear of."""

    name: str
    """Shown in messages and on the map."""
    centre_m: tuple[float, float]
    """East, north."""
    radius_m: Positive
    """Large enough to hold guy wires and platforms."""
    height_m: float
    """Its top, in the site frame."""


class OperationSection(Section):
    """A heliostat field that is in operation during the flight."""

    aim_m: tuple[float, float, float]
    """The receiver or stand-by point that its beams meet in: east, north, up."""


class SimulationSection(Section):
    """Weather, sensor and navigation errors of a rehearsal."""

    ground: Literal["grass", "sand", "red-soil", "concrete"] = "grass"
    """The ground's colour."""
    cloud_cover: Share = 0.15
    """Share of the sky under white cloud. Day or night follows from the flight's time."""
    blur_px: NotNegative = 0.6
    """Standard deviation of the lens blur."""
    vignetting: Share = 0.25
    """Light lost in the corners."""
    noise: NotNegative = 0.006
    """Shot noise at full scale, as a share of it."""
    gnss_error_m: NotNegative = 0.01
    """Per photo and horizontal axis; twice that in height. Above 0.05 the photos carry no RTK fix."""
    gimbal_error_deg: NotNegative = 0.3
    """Per photo and axis."""
    compass_error_deg: float = 1.5
    """The same for all photos."""
    hover_error_m: NotNegative = 0.04
    """How far the drone misses each waypoint, per axis."""
    blurred_photos: tuple[Count, ...] = ()
    """Numbers of photos, from 1, to smear."""
    float_photos: tuple[Count, ...] = ()
    """Numbers of photos taken with RTK float."""
