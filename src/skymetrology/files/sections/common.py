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

# A principal point this share of the picture from its edge, or nearer, was counted from elsewhere.
PRINCIPAL_POINT_MARGIN = 0.2
# With a shorter hover after the trigger, the photo is taken while the aircraft accelerates away.
SHORTEST_HOLD_S = 1.0


class SiteSection(Section):
    """Where the plant is.

    This point is the origin of the site frame, in which all places are metres east, north and up.
    """

    latitude_deg: Annotated[float, Field(ge=-90, le=90)]
    """The origin's latitude in WGS 84. North is positive."""
    longitude_deg: Annotated[float, Field(ge=-180, le=180)]
    """The origin's longitude in WGS 84. East is positive."""
    height_m: Annotated[float, Field(ge=-600, le=7000)]
    """The origin's height above the WGS 84 ellipsoid, as a GNSS receiver measures it. This is not
    the height above sea level, which differs by up to about 100 m."""
    timezone: TimeZone | None = None
    """The time zone, such as "Europe/Madrid", of all times that do not state one."""
    crs: CoordinateSystem | None = None
    """The coordinate reference system, such as "EPSG:25830", of tables that give easting and
    northing (or x and y). The azimuths of such a layout count from the map's grid north."""
    origin_uncertainty_m: PlaceUncertainty = 2.0
    """How far the whole layout may be shifted against the positions that the drone's GNSS receiver
    reports. The default suits an RTK base station whose own position was not surveyed."""

    def build(self) -> Site:
        """Return the site frame, which converts between degrees and metres."""
        return Site(self.latitude_deg, self.longitude_deg, self.height_m)


class CameraSection(Section):
    """The camera's picture size and lens calibration, in OpenCV's convention.

    Describe the camera in the mode in which it records: a video has another size, crop and readout
    time than the photos.
    """

    width_px: PictureSide
    """The width of the pictures."""
    height_px: PictureSide
    """The height of the pictures."""
    fx_px: Annotated[float, Field(ge=1, le=1e6)]
    """The focal length, in pixel widths."""
    fy_px: Annotated[float, Field(ge=1, le=1e6)]
    """The focal length, in pixel heights. It usually equals `fx_px`."""
    cx_px: PixelPlace
    """The column of the principal point, where the lens's axis meets the picture. The centre of the
    top-left pixel is column 0."""
    cy_px: PixelPlace
    """The row of the principal point, counted downward from 0."""
    distortion: tuple[Radial, Radial, Tangential, Tangential, Radial] = (0.0, 0.0, 0.0, 0.0, 0.0)
    """The lens's distortion coefficients k1, k2, p1, p2 and k3, as `calibrate-camera` prints
    them."""
    flat_field: CampaignPath | None = None
    """For soiling, a record of how the picture darkens toward its corners. Give a raw photo of an
    evenly lit surface, or the file that `calibrate-camera --flat-field` makes."""
    black_level: GreyLevel = 0.0
    """The grey value of a pixel without light, for linear TIFF files. Raw files state it
    themselves."""
    white_level: Annotated[float, Field(ge=0.001, le=2**32)] | None = None
    """The grey value of a saturated pixel, for linear TIFF files. By default it is 65535."""
    readout_s: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    """The time that a rolling shutter takes from the picture's top row to its bottom row. Give 0
    for a global or mechanical shutter. Without this key, it is estimated from photos that were
    taken on the move."""
    frame_rate_hz: Annotated[float, Field(ge=1, le=240)] = 30.0
    """The number of frames per second of a video. It is used for planning."""
    self_calibrate: bool = True
    """Whether the evaluation refines the lens calibration from the photos. With false, the lens is
    held as given, and the three uncertainties below go into the result's."""
    focal_uncertainty_percent: Annotated[float, Field(ge=0, le=20)] = 0.3
    """How far the focal length may have drifted since the calibration."""
    centre_uncertainty_px: Annotated[float, Field(ge=0, le=1000)] = 5.0
    """How far the principal point may have drifted since the calibration."""
    distortion_uncertainty: Annotated[float, Field(ge=0, le=1)] = 0.005
    """How far the distortion coefficients k1 and k2 may have drifted since the calibration."""
    lever_arm_m: tuple[Offset, Offset, Offset] = (0.0, 0.0, 0.0)
    """The offset from the GNSS antenna to the lens: forward, right and down on the aircraft. It is
    added to the positions of a photo log, and of a PX4 or ArduPilot log. Where the autopilot has
    allowed for the antenna's offset already, that part is not added twice."""

    @model_validator(mode="after")
    def _check_principal_point(self) -> Self:
        shares = self.cx_px / self.width_px, self.cy_px / self.height_px
        low, high = PRINCIPAL_POINT_MARGIN, 1 - PRINCIPAL_POINT_MARGIN
        if not all(low < share < high for share in shares):
            raise ValueError(
                "cx_px and cy_px lie far from the picture's middle. Count them from the top-left"
                " pixel, and check width_px and height_px"
            )
        return self

    def build(self) -> Camera:
        """Return the camera's model, which projects points into the picture."""
        lens = self.fx_px, self.fy_px, self.cx_px, self.cy_px, self.distortion
        return Camera(self.width_px, self.height_px, *lens, self.readout_s)


class PhotosSection(Section):
    """Where the photos or videos are, and where their positions and angles come from."""

    folder: CampaignPath
    """The folder that holds the photos, or the videos with their subtitle files. Its subfolders are
    searched too."""
    skip: tuple[str, ...] = ()
    """The photos and videos to leave out, by their paths within that folder."""
    log: CampaignPath | None = None
    """A table of each photo's position and angles. It overrides what the photos themselves
    record."""
    flight_logs: tuple[CampaignPath, ...] = ()
    """The aircraft's logs: DJI .MRK files, PX4 .ulg files, or ArduPilot .bin or .log files. They
    are matched to the photos or videos by time."""
    position_uncertainty_m: Annotated[float, Field(ge=1e-4, le=100)] = 1.5
    """The uncertainty of positions that state neither an uncertainty nor an RTK fix, as those in an
    autopilot's log. Without this key a DJI video counts as having an RTK fix, and you get a warning
    if the video does not say so itself."""
    pitch_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    """The pitch of a fixed camera, for photos and logs that do not record it. 0 is level, and −90
    is straight down."""
    yaw_deg: Annotated[float, Field(ge=-360, le=360)] | None = None
    """The heading of a camera that always faces one way, for photos and logs that do not record it.
    It counts clockwise from true north."""
    altitude_above: Literal["home", "sea"] | None = None
    """Whether the altitude in a video's subtitles counts from the take-off point or from sea level,
    if they do not say. By default this is inferred from the site's height."""

    @property
    def fixed_angles(self) -> dict[str, Any]:
        """The camera's yaw_deg and pitch_deg by name, as far as the campaign gives them."""
        return self.model_dump(include={"yaw_deg", "pitch_deg"}, exclude_none=True)


class FlightSection(Section):
    """When to fly, with which aircraft, and within which limits.

    A sortie is one flight from take-off to landing, on one battery. A home is a point from which
    sorties take off.
    """

    start: datetime
    """The date and time of the first take-off."""
    working_hours: tuple[time, time] | None = None
    """The local times between which every sortie must lie, such as [08:00:00, 17:00:00]. They may
    span midnight. By default any hour is allowed."""
    working_days: Annotated[tuple[Weekday, ...], Field(min_length=1)] = get_args(Weekday)
    """The days of the week on which the working hours begin."""
    home_m: SitePoint
    """The take-off point in the site frame: east, north and up."""
    more_homes_m: Annotated[tuple[SitePoint, ...], Field(max_length=99)] = ()
    """Further take-off points, which are numbered from 2. Each mirror is measured from the nearest
    home. See [missions](missions.md#homes-and-drones)."""
    move_minutes: Annotated[float, Field(ge=0, le=1440)] = 20.0
    """The time from a landing at one home to the take-off at another."""
    drones: Annotated[int, Field(ge=1, le=100)] = 1
    """How many drones fly at once. They must be of one type, and each needs its own crew and its
    own home."""
    separation_m: Annotated[float, Field(ge=10, le=10_000)] = 30.0
    """The least horizontal distance between the routes of drones that may be in the air together,
    including their ways home."""
    measure: tuple[str, ...] = ()
    """The mirrors to measure, as ids or as patterns in which `*` stands for any text and `?` for
    one character. By default all are measured. The route keeps clear of the others too."""
    measure_table: CampaignPath | None = None
    """A table whose id column lists mirrors to measure, such as the rows of a plan's table that are
    still to be flown."""
    skip: tuple[str, ...] = ()
    """The mirrors not to measure, as ids or patterns."""
    aircraft: Aircraft = "px4"
    """The aircraft or its autopilot. This chooses the dialect of the .plan file, and the defaults
    of the keys below that describe the aircraft. For the Mavic 3E it also supplies a nominal
    [camera]."""
    capture: Capture = "stops"
    """How the pictures are taken: with a stop for each photo, as photos while moving, or as a
    video. See [missions](missions.md#without-stopping)."""
    dji_model: DjiModel = "M3E"
    """The DJI aircraft for which the .kmz mission files are written."""
    max_mission_items: Annotated[int, Field(ge=20, le=20_000)] = USUAL_ROOM["PX4"]
    """The longest mission that the aircraft holds, in MAVLink items or in DJI waypoints. A sortie
    ends before it gets longer."""
    fence: CampaignPath | None = None
    """A drawing with the area to stay within, and any no-fly zones. It may be a KML, KMZ or GeoJSON
    file, or a shapefile. See [safety](safety.md#the-fence)."""
    terrain: CampaignPath | None = None
    """A table of points on the ground, with the columns east_m, north_m and up_m. Without it, the
    ground is taken to be level with the home."""
    ceiling_m: Annotated[float, Field(ge=5, le=1500)] = 120.0
    """The greatest height above the home at which the drone may fly."""
    return_may_cross: tuple[Literal["ceiling", "fence"], ...] = ("ceiling",)
    """The limits that the drone may break if a failsafe sends it straight home, as when the link is
    lost. The plan then warns of it. See [safety](safety.md#the-failsafes-way-home)."""
    clearance_m: Annotated[float, Field(ge=2, le=200)] = 10.0
    """The least distance from mirrors, obstacles and the ground. It is also the least height above
    the home, except at take-off and landing."""
    battery_minutes: Annotated[float, Field(ge=0.1, le=600)] = 25.0
    """How long the drone can fly on one battery."""
    battery_reserve: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """The share of that time that the plan leaves unused."""
    turnaround_minutes: Annotated[float, Field(ge=0, le=1440)] = 10.0
    """The time on the ground between two sorties."""
    slew_minutes: Annotated[float, Field(ge=0, le=600)] = 10.0
    """The longest time that heliostats take to turn to new angles. All drones wait on the ground
    meanwhile."""
    speed_m_s: Annotated[float, Field(ge=0.2, le=15)] = 5.0
    """The drone's horizontal speed."""
    climb_m_s: Annotated[float, Field(ge=0.1, le=20)] = 2.0
    """The drone's vertical speed, as an average of climbing and sinking."""
    acceleration_m_s2: Annotated[float, Field(ge=0.1, le=30)] = 2.5
    """The acceleration to which the aircraft is set. It is used to predict the flying times."""
    jerk_m_s3: Annotated[float, Field(ge=0.05, le=1000)] = 1.2
    """The jerk, which is how fast the acceleration may change. It decides how long a short step
    takes. PX4 brakes early, so for it give 0.3 times its parameter MPC_JERK_AUTO."""
    settle_s: Annotated[float, Field(ge=0, le=30)] = 2.0
    """How long the drone hovers before each photo. It waits longer where it has to turn."""
    photo_interval_s: Annotated[float, Field(ge=0.01, le=60)] = 2.0
    """The shortest time between two photos that the camera allows."""
    gimbal_pitch_deg: tuple[Pitch, Pitch] = (-90.0, 30.0)
    """The lowest and the highest pitch that the gimbal reaches. 0 is level, and −90 is straight
    down."""
    exposure_s: Annotated[float, Field(ge=1e-6, le=10)] = 0.001
    """The longest exposure time that you will use."""
    motion_blur_px: Annotated[float, Field(ge=0.01, le=100)] = 0.5
    """How far a picture that is taken on the move may be smeared. The plan limits the speed
    accordingly."""
    max_suns: Annotated[float, Field(ge=0.1, le=10_000)] = 3.0
    """The most reflected sunlight that may fall on the route or on an obstacle, in multiples of
    direct sunlight."""
    position_uncertainty_m: Annotated[float, Field(ge=1e-4, le=100)] = 0.015
    """The GNSS error that you expect for each photo, along each axis. It is used to predict the
    accuracy."""

    @model_validator(mode="before")
    @classmethod
    def _with_aircraft_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        defaults = AIRCRAFT.get(str(given.get("aircraft")), {})
        return defaults | given

    @model_validator(mode="after")
    def _check_hours_and_homes(self) -> Self:
        # Without working hours, the shift runs from midnight to midnight.
        begin, end = self.working_hours or (time(), time())
        if begin.tzinfo or end.tzinfo:
            raise ValueError(
                "working_hours must be local times without a UTC offset, "
                "such as [08:00:00, 17:00:00]"
            )
        shift = datetime.combine(date.min, end) - datetime.combine(date.min, begin)
        if end <= begin:  # it ends on the next day
            shift += timedelta(days=1)
        if self.has_shifts and shift < self.longest_sortie:
            raise ValueError("working_hours are too short for one battery's flight. Widen them")
        if self.drones > len(self.homes):
            raise ValueError(
                f"each of the {self.drones} drones needs a home of its own. "
                "Add some to more_homes_m"
            )
        return self

    @property
    def homes(self) -> tuple[tuple[float, float, float], ...]:
        """All take-off points, as east, north and up in metres."""
        return (self.home_m, *self.more_homes_m)

    @property
    def has_shifts(self) -> bool:
        """Whether flying is limited to certain hours or days."""
        return self.working_hours is not None or set(self.working_days) != set(get_args(Weekday))

    @property
    def longest_sortie(self) -> timedelta:
        """The flying time that one battery allows, if its reserve stays unused."""
        return timedelta(minutes=self.battery_minutes * (1 - self.battery_reserve))

    @property
    def is_dji(self) -> bool:
        """Whether the aircraft is one of DJI's."""
        return self.aircraft.startswith("dji")

    @property
    def is_video(self) -> bool:
        """Whether the camera films, instead of taking photos."""
        return self.capture == "video"

    @property
    def hold_after_photo(self) -> float:
        """The seconds to hover after a photo, so that the camera is ready for the next."""
        return max(SHORTEST_HOLD_S, self.photo_interval_s - self.settle_s)

    def pause(self, slews: bool = True) -> timedelta:
        """Return the time on the ground between two sorties.

        ``slews`` says that heliostats must turn to new angles meanwhile.
        """
        slew_minutes = self.slew_minutes if slews else 0.0
        return timedelta(minutes=max(self.turnaround_minutes, slew_minutes))


class ObstacleSection(Section):
    """An obstacle to keep clear of, such as a tower or a mast, as an upright cylinder.

    The soiling method also leaves out whatever lies in its shadow.
    """

    name: str
    """The name that messages and the map show."""
    centre_m: tuple[SitePlace, SitePlace]
    """The cylinder's centre in the site frame: east and north."""
    radius_m: Annotated[float, Field(ge=0.01, le=5000)]
    """The cylinder's radius. Make it large enough to hold guy wires and platforms."""
    height_m: SiteHeight
    """The height of its top above the site's origin."""


class OperationSection(Section):
    """Give this section if a heliostat field is in operation during the flight."""

    aim_m: SitePoint
    """The point at which the heliostats' beams meet, on the receiver or at stand-by: east, north
    and up."""


class SimulationSection(Section):
    """The weather, the scene, and the errors of camera and navigation that `simulate` builds in."""

    fault_factor: Annotated[float, Field(ge=0, le=10)] = 1.0
    """Scales the [ordinary faults](rehearsal.md), such as a lens that has drifted. With 1 they are
    as large as the uncertainties that the campaign and the photos state. With 0 there are none."""
    height_error_m: Annotated[float, Field(ge=-200, le=200)] = 0.0
    """How far the site truly lies above [site] height_m. Use it to rehearse a height that was given
    above sea level by mistake."""
    capture_speed_m_s: Annotated[float, Field(ge=0.2, le=15)] | None = None
    """The speed at which photos are taken on the move. The drone flies slower where [flight]
    photo_interval_s requires it. By default it stops for each photo."""
    gimbal_follows: bool = False
    """Whether the camera turns evenly from one photo's angles to the next while the drone moves,
    instead of resting for each photo."""
    all_frames: bool = False
    """Whether to render every frame of a video. By default the video holds only the frames that the
    plan needs, each at its true time."""
    clutter: bool = True
    """Whether the scene has things that disturb the evaluation: a mast in front of a mirror, white
    foundations, puddles and bird droppings."""
    missing_facets: Annotated[int, Field(ge=0, le=1_000_000)] = 1
    """How many facets or panels are missing from the measured mirrors. Every mirror keeps at least
    one."""
    ground: Literal["grass", "sand", "red-soil", "concrete"] = "grass"
    """The kind of ground, which sets its colour."""
    cloud_cover: Share = 0.15
    """The share of the sky that white clouds cover. Whether it is day or night follows from the
    flight's time."""
    blur_px: Annotated[float, Field(ge=0, le=50)] = 0.6
    """The blur of the lens, as a standard deviation."""
    vignetting: Share = 0.25
    """The share of the light that the lens loses in the picture's corners."""
    noise: Share = 0.006
    """The noise of a white pixel, as a share of its value. Darker pixels have less, as with real
    shot noise."""
    gnss_error_m: Annotated[float, Field(ge=0, le=20)] = 0.01
    """The error of each photo's position along each horizontal axis, which the photo also states.
    That of the height is twice as large. Above 0.05 m, the photos report no RTK fix."""
    gimbal_error_deg: Annotated[float, Field(ge=0, le=20)] = 0.3
    """The random error of the gimbal's angles, for each photo and axis."""
    compass_error_deg: Annotated[float, Field(ge=-180, le=180)] = 1.5
    """The error of the compass, which is the same in all photos."""
    hover_error_m: Annotated[float, Field(ge=0, le=5)] = 0.04
    """How far the drone misses each waypoint along each axis, and how far it wanders in one
    second."""
    blurred_photos: tuple[Count, ...] = ()
    """The photos to smear, by their numbers from 1."""
    float_photos: tuple[Count, ...] = ()
    """The photos, by their numbers from 1, for which the receiver has lost its RTK fix and gives a
    less exact "float" position."""

    @model_validator(mode="after")
    def _check_gimbal_follows(self) -> Self:
        if self.gimbal_follows and not self.capture_speed_m_s:
            raise ValueError(
                "gimbal_follows is for photos on the move. Give capture_speed_m_s too, or remove it"
            )
        return self
