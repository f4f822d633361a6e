"""The sections that every method shares."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from skymetrology.files.sections.aircraft import AIRCRAFT, USUAL_ROOM, Aircraft, DjiModel
from skymetrology.files.sections.base import (
    CampaignPath,
    CoordinateSystem,
    Count,
    GreyLevel,
    Offset,
    PictureSide,
    PixelPlace,
    PlaceUncertainty,
    Section,
    Share,
    SiteHeight,
    SitePlace,
    SitePoint,
    TimeZone,
)
from skymetrology.plant.camera import Camera
from skymetrology.plant.site import Site

Radial = Annotated[float, Field(ge=-1000, le=1000)]  # a long lens's k3 can reach hundreds
Tangential = Annotated[float, Field(ge=-1, le=1)]
Pitch = Annotated[float, Field(ge=-180, le=180)]
Capture = Literal["stops", "moving", "video"]
Weekday = Literal["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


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
    crs: CoordinateSystem | None = None
    """The system of a table's easting and northing (or x and y), such as "EPSG:25830". A layout's azimuths are then
    from grid north."""
    origin_uncertainty_m: PlaceUncertainty = 2.0
    """How far the whole layout may be shifted against the drone's GNSS frame. The default suits an RTK base that was
    not surveyed."""

    def build(self) -> Site:
        return Site(self.latitude_deg, self.longitude_deg, self.height_m)


class CameraSection(Section):
    """The camera as it records, in OpenCV's convention. A video has its own size, crop and readout time."""

    width_px: PictureSide
    """Width of the photos."""
    height_px: PictureSide
    """Height of the photos."""
    fx_px: Annotated[float, Field(ge=1, le=1e6)]
    """Focal length along x."""
    fy_px: Annotated[float, Field(ge=1, le=1e6)]
    """Focal length along y."""
    cx_px: PixelPlace
    """Principal point; the centre of the top-left pixel is 0."""
    cy_px: PixelPlace
    """Principal point, downward."""
    distortion: tuple[Radial, Radial, Tangential, Tangential, Radial] = (0.0, 0.0, 0.0, 0.0, 0.0)
    """k1, k2, p1, p2, k3."""
    flat_field: CampaignPath | None = None
    """For soiling: a raw photo of an even surface, or the file that `calibrate-camera --flat-field` makes."""
    black_level: GreyLevel = 0.0
    """Of linear TIFFs. Raw files state their own."""
    white_level: Annotated[float, Field(ge=0.001, le=2**32)] | None = None
    """Of linear TIFFs; 65535 by default."""
    readout_s: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """A rolling shutter's time from the top row to the bottom one. Give 0 for a global or mechanical shutter. Without
    the key, photos taken on the move have to reveal it."""
    frame_rate_hz: Annotated[float, Field(ge=1, le=240)] = 30.0
    """Of a video, for planning."""
    self_calibrate: bool = True
    """Let the adjustment refine the lens. With false it is held, and its uncertainties go into the result's."""
    focal_uncertainty_percent: Annotated[float, Field(ge=0, le=20)] = 0.3
    """How far the focal length may have drifted since its calibration."""
    centre_uncertainty_px: Annotated[float, Field(ge=0, le=1000)] = 5.0
    """The same for the principal point."""
    distortion_uncertainty: Annotated[float, Field(ge=0, le=1)] = 0.005
    """The same for k1 and k2."""
    lever_arm_m: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """From the antenna to the lens (the aircraft's forward, right and down). Applied to the positions of a photo log
    and of a PX4 or ArduPilot log, less the antenna's offset where the autopilot has applied that."""

    @model_validator(mode="after")
    def _centre_in_picture(self) -> Self:
        if not (0.2 < self.cx_px / self.width_px < 0.8 and 0.2 < self.cy_px / self.height_px < 0.8):
            raise ValueError(
                "cx_px and cy_px lie far from the picture's middle. Count them from the top-left"
                " pixel, and check width_px and height_px"
            )
        return self

    def build(self) -> Camera:
        lens = self.fx_px, self.fy_px, self.cx_px, self.cy_px, self.distortion
        return Camera(self.width_px, self.height_px, *lens, self.readout_s)


class PhotosSection(Section):
    """Where the photos are."""

    folder: CampaignPath
    """Of photos, or of videos with their subtitles. Searched with its subfolders."""
    skip: tuple[str, ...] = ()
    """Photos and videos to leave out, by their paths within that folder."""
    log: CampaignPath | None = None
    """A table of positions and angles, which overrides what the photos carry."""
    flight_logs: tuple[CampaignPath, ...] = ()
    """DJI .MRK files, PX4 .ulg files or ArduPilot .bin or .log files, matched to the photos or videos by time."""
    position_uncertainty_m: Annotated[float, Field(ge=1e-4, le=100)] = 1.5
    """Of positions that state neither their uncertainty nor an RTK fix, as in an autopilot's log. A DJI video
    is taken as RTK-fixed unless this is given, with a warning if it does not say so itself."""
    pitch_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Of a fixed gimbal, for photos and logs that do not record it."""
    yaw_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    """The same for a camera that keeps one heading, from true north."""
    altitude_above: Literal["home", "sea"] | None = None
    """What the altitude in a video's subtitles counts from, where they do not say. By default, the
    site's height tells."""

    @property
    def fixed_angles(self) -> dict[str, Any]:
        return self.model_dump(include={"yaw_deg", "pitch_deg"}, exclude_none=True)


class FlightSection(Section):
    """When and within which limits to fly."""

    start: datetime
    """First take-off."""
    working_hours: tuple[time, time] | None = None
    """Local times between which every sortie lies, such as [08:00:00, 17:00:00]; they may span midnight. By default,
    any."""
    working_days: Annotated[tuple[Weekday, ...], Field(min_length=1)] = get_args(Weekday)
    """The days on which those hours begin."""
    home_m: SitePoint
    """The take-off point: east, north, up."""
    more_homes_m: Annotated[tuple[SitePoint, ...], Field(max_length=99)] = ()
    """Homes 2, 3 and so on. Each mirror is measured from the nearest. See [missions](missions.md#homes-and-drones)."""
    move_minutes: Annotated[float, Field(ge=0, le=1440)] = 20.0
    """From a landing at one home to the take-off at another."""
    drones: Annotated[int, Field(ge=1, le=100)] = 1
    """How many fly at once, all of one type, each with its own crew and from its own home."""
    separation_m: Annotated[float, Field(ge=10, le=10_000)] = 30.0
    """Least level distance between the routes and ways home of drones that may be in the air together."""
    measure: tuple[str, ...] = ()
    """Ids, or patterns with * and ?, of the mirrors to measure; by default all. The route keeps clear of the rest."""
    measure_table: CampaignPath | None = None
    """The same as a table with an id column, such as the rows of a plan's table that are still to be flown."""
    skip: tuple[str, ...] = ()
    """Ids or patterns of mirrors not to measure."""
    aircraft: Aircraft = "px4"
    """Sets the .plan's dialect and the defaults of the aircraft's keys; for the Mavic 3E also a nominal [camera]."""
    capture: Capture = "stops"
    """Stop for each photo, take photos while moving, or record video. See [missions](missions.md#without-stopping)."""
    dji_model: DjiModel = "M3E"
    """The aircraft that the .kmz files name."""
    max_mission_items: Annotated[int, Field(ge=20, le=20_000)] = USUAL_ROOM["PX4"]
    """The most that the aircraft holds: MAVLink items, or DJI's waypoints. A sortie ends before it has more."""
    fence: CampaignPath | None = None
    """A KML, KMZ or GeoJSON file or a shapefile, with an area to stay within and any no-fly zones.
    See [safety](safety.md#the-fence)."""
    terrain: CampaignPath | None = None
    """A table of the ground's east_m, north_m and up_m. Without it the ground is taken as level with home."""
    ceiling_m: Annotated[float, Field(ge=5, le=1500)] = 120.0
    """Greatest height above home."""
    return_may_cross: tuple[Literal["ceiling", "fence"], ...] = ("ceiling",)
    """The limits that a failsafe's straight way home may break, with a warning. See
    [safety](safety.md#the-failsafes-way-home)."""
    clearance_m: Annotated[float, Field(ge=2, le=200)] = 10.0
    """Least distance from mirrors, obstacles and terrain, and least height above home between take-off and landing."""
    battery_minutes: Annotated[float, Field(ge=0.1, le=600)] = 25.0
    """Flight time on one battery."""
    battery_reserve: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """The share of that time left unused."""
    turnaround_minutes: Annotated[float, Field(ge=0, le=1440)] = 10.0
    """Time on the ground between sorties."""
    slew_minutes: Annotated[float, Field(ge=0, le=600)] = 10.0
    """The longest that heliostats take to reach a command. All drones wait on the ground meanwhile."""
    speed_m_s: Annotated[float, Field(ge=0.2, le=15)] = 5.0
    """Horizontal speed."""
    climb_m_s: Annotated[float, Field(ge=0.1, le=20)] = 2.0
    """Vertical speed, on average over the way up and down."""
    acceleration_m_s2: Annotated[float, Field(ge=0.1, le=30)] = 2.5
    """As the aircraft is set up, for the flying times."""
    jerk_m_s3: Annotated[float, Field(ge=0.05, le=1000)] = 1.2
    """Decides the time of a short step. PX4 brakes early, so give it 0.3 times its MPC_JERK_AUTO, not all of it."""
    settle_s: Annotated[float, Field(ge=0, le=30)] = 2.0
    """Hover before each photo. It is longer where a turn needs it."""
    photo_interval_s: Annotated[float, Field(ge=0.01, le=60)] = 2.0
    """The camera's shortest time between photos."""
    gimbal_pitch_deg: tuple[Pitch, Pitch] = (-90.0, 30.0)
    """The gimbal's range."""
    exposure_s: Annotated[float, Field(ge=1e-6, le=10)] = 0.001
    """The longest that will be used."""
    motion_blur_px: Annotated[float, Field(ge=0.01, le=100)] = 0.5
    """Limits the speed, so that a picture taken on the move stays this sharp."""
    max_suns: Annotated[float, Field(ge=0.1, le=10_000)] = 3.0
    """Most reflected sunlight allowed on the route or an obstacle, in multiples of direct sunlight."""
    position_uncertainty_m: Annotated[float, Field(ge=1e-4, le=100)] = 0.015
    """Expected GNSS error per photo and axis, for the predicted accuracy."""

    @model_validator(mode="before")
    @classmethod
    def _from_profile(cls, given: Any) -> Any:
        return (
            AIRCRAFT.get(str(given.get("aircraft")), {}) | given
            if isinstance(given, dict)
            else given
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        first, last = self.working_hours or (time(), time())
        if first.tzinfo or last.tzinfo:
            raise ValueError(
                "working_hours must be local times without a UTC offset, such as [08:00:00,"
                " 17:00:00]"
            )
        shift = datetime.combine(date.min + timedelta(last <= first), last) - datetime.combine(
            date.min, first
        )
        if self.has_shifts and shift < self.longest_sortie:
            raise ValueError("working_hours are too short for one battery's flight. Widen them")
        if self.drones > len(self.homes):
            raise ValueError(
                f"each of the {self.drones} drones needs a home of its own. Add some to"
                " more_homes_m"
            )
        return self

    @property
    def homes(self) -> tuple[tuple[float, float, float], ...]:
        return (self.home_m, *self.more_homes_m)

    @property
    def has_shifts(self) -> bool:
        return self.working_hours is not None or set(self.working_days) != set(get_args(Weekday))

    @property
    def longest_sortie(self) -> timedelta:
        """What one battery allows."""
        return timedelta(minutes=self.battery_minutes * (1 - self.battery_reserve))

    @property
    def is_dji(self) -> bool:
        return self.aircraft.startswith("dji")

    @property
    def is_video(self) -> bool:
        return self.capture == "video"

    @property
    def hold_after_photo(self) -> float:
        """At least a second, or the photo is taken while the aircraft accelerates away."""
        return max(1.0, self.photo_interval_s - self.settle_s)

    def pause(self, slews: bool = True) -> timedelta:
        """On the ground between two sorties, during which heliostats may have to slew."""
        return timedelta(minutes=max(self.turnaround_minutes, self.slew_minutes * slews))


class ObstacleSection(Section):
    """An upright cylinder to keep clear of. Soiling also leaves its shadow out."""

    name: str
    """Shown in messages and on the map."""
    centre_m: tuple[SitePlace, SitePlace]
    """East, north."""
    radius_m: Annotated[float, Field(ge=0.01, le=5000)]
    """Large enough to hold guy wires and platforms."""
    height_m: SiteHeight
    """Its top, in the site frame."""


class OperationSection(Section):
    """A heliostat field that is in operation during the flight."""

    aim_m: SitePoint
    """The receiver or stand-by point that its beams meet in: east, north, up."""


class SimulationSection(Section):
    """Weather, scene, sensor and navigation errors of a rehearsal."""

    fault_factor: Annotated[float, Field(ge=0, le=10)] = 1.0
    """Draws the [ordinary faults](rehearsal.md) this many times as large as the campaign and the photos claim. 0
    switches them off."""
    height_error_m: Annotated[float, Field(ge=-200, le=200)] = 0.0
    """By how much the site truly lies above [site] height_m, as when that was given above sea level."""
    capture_speed_m_s: Annotated[float, Field(ge=0.2, le=15)] | None = None
    """Take the photos on the move at this speed, or slower where [flight] photo_interval_s allows no more. By default
    the drone stops for each."""
    gimbal_follows: bool = False
    """On the move, the camera turns evenly from one photo's angles to the next, instead of resting for each."""
    all_frames: bool = False
    """Render every frame of a video. By default it holds only those that the plan needs, each at its own time."""
    clutter: bool = True
    """A mast in front of a mirror, white foundations, puddles and droppings."""
    missing_facets: Annotated[int, Field(ge=0, le=1_000_000)] = 1
    """Facets or panels that the measured mirrors lack. Every mirror keeps at least one."""
    ground: Literal["grass", "sand", "red-soil", "concrete"] = "grass"
    """The ground's colour."""
    cloud_cover: Share = 0.15
    """Share of the sky under white cloud. Day or night follows from the flight's time."""
    blur_px: Annotated[float, Field(ge=0, le=50)] = 0.6
    """Standard deviation of the lens blur."""
    vignetting: Share = 0.25
    """Light lost in the corners."""
    noise: Share = 0.006
    """Shot noise at full scale, as a share of it."""
    gnss_error_m: Annotated[float, Field(ge=0, le=20)] = 0.01
    """As the photos state it, per horizontal axis; twice that in height. Above 0.05 they carry no RTK fix."""
    gimbal_error_deg: Annotated[float, Field(ge=0, le=20)] = 0.3
    """Per photo and axis."""
    compass_error_deg: Annotated[float, Field(ge=-180, le=180)] = 1.5
    """The same for all photos."""
    hover_error_m: Annotated[float, Field(ge=0, le=5)] = 0.04
    """How far the drone misses each waypoint, per axis, and how far it wanders in a second."""
    blurred_photos: tuple[Count, ...] = ()
    """Numbers of photos, from 1, to smear."""
    float_photos: tuple[Count, ...] = ()
    """Numbers of photos taken with RTK float."""

    @model_validator(mode="after")
    def _follows_on_the_move(self) -> Self:
        if self.gimbal_follows and not self.capture_speed_m_s:
            raise ValueError(
                "gimbal_follows is for photos on the move. Give capture_speed_m_s too, or remove it"
            )
        return self
