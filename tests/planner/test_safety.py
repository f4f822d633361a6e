"""The limits, checked on the written missions by dense samples and rays, without the planner."""

import json
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pymap3d
import pytest
import shapely
from drone.routes import cylinder_distance, flown_points, traced_suns
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree

import skymetrology
from sim.rehearsal import change_campaign, varied
from skymetrology import InputError, JobError
from skymetrology.drone.export import mission_files
from skymetrology.drone.plan import FlightPlan, Shot
from skymetrology.files.layouts.fence import read_fence
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.sections.common import OperationSection
from skymetrology.findings.base import Findings
from skymetrology.planner.safety.airspace import points_along
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.safety.problems import UnsafeError
from skymetrology.planner.sorties.schedule import Task, empty_schedule
from skymetrology.threads import single_threaded

ORIGINS = [
    (37.1, -2.4),
    (-28.5, 21.1),
    (-16.8, 179.9999),
    (64.0, -179.9999),
    (0.0, 0.0),
    (-23.0, -69.0),
]
EXAMPLE = (37.0946, -2.3566, 546.0)


def write_fence(path, origin, *rings):
    geographic = [
        [pymap3d.enu2geodetic(*corner, 0, *origin)[1::-1] for corner in ring] for ring in rings
    ]
    path.write_text(
        json.dumps({"type": "Feature", "geometry": {"type": "Polygon", "coordinates": geographic}})
    )
    return path.name


def write_terrain(path, points):
    np.savetxt(path, points, "%.3f", ",", header="east_m,north_m,up_m", comments="")
    return path.name


def write_missions(plan, folder):
    """The points flown in each sortie."""
    files = {
        folder / name: text for name, text in mission_files(plan).items() if name.endswith(".plan")
    }
    for path, text in files.items():
        path.write_text(text)
    return [flown_points(path, plan.campaign.site) for path in files]


def terrain_gap(route, home, points, most):
    """Return the least distance to the ground between take-off and landing.

    It is taken on a raster of 0.5 m, and is infinite beyond ``most``.
    """
    away = route[np.linalg.norm(route[:, :2] - home[:2], axis=1) > 0.05][::3]
    away = away[away[:, 2] < points[:, 2].max() + most]
    cells = np.unique(np.floor(away[:, :2] / 4), axis=0)
    cells = np.unique(
        (cells[:, None] + np.mgrid[-3:4, -3:4].reshape(2, -1).T).reshape(-1, 2), axis=0
    )
    places = 4 * (cells[:, None] + np.mgrid[:8, :8].reshape(2, -1).T / 8).reshape(-1, 2)
    ground = LinearNDInterpolator(points[:, :2], points[:, 2])
    with single_threaded():
        assert (away[:, 2] > ground(away[:, :2])).all()
    surface = np.column_stack([places, ground(places)])
    return KDTree(surface, balanced_tree=False).query(away, distance_upper_bound=most)[0].min()


class RandomSite:
    """The example's heliostats among hills and masts, inside a ragged fence with a hole."""

    def __init__(self, seed, folder):
        random, origin = np.random.default_rng(seed), (*ORIGINS[seed % len(ORIGINS)], 546.0)
        middle, bearing = np.array([0.0, 62.0]), random.uniform(0, 2 * np.pi)
        self.home = np.array(
            [*middle + random.uniform(60, 90) * np.array([np.sin(bearing), np.cos(bearing)]), 1.5]
        )
        self.ceiling, self.clearance = random.uniform(65, 100), random.uniform(3, 10)
        between = (self.home[:2] + middle) / 2
        self.masts = [
            (centre, random.uniform(0.3, 4), random.uniform(15, 130))
            for centre in (
                between + random.normal(0, 5, 2),
                *middle + random.uniform(-90, 90, (2, 2)),
            )
        ]
        turns = np.linspace(0, 2 * np.pi, 14, endpoint=False)
        outside = middle + random.uniform(85, 150, (14, 1)) * np.column_stack(
            [np.sin(turns), np.cos(turns)]
        )
        hole = (
            between
            + random.normal(0, 6, 2)
            + random.uniform(3, 9) * np.array([(-1, -1), (1, -1), (0, 1)])
        )
        self.fence = shapely.Polygon(outside, [hole])
        places = (
            middle + 25 * np.mgrid[-8:9, -8:9].reshape(2, -1).T + random.uniform(-8, 8, (289, 2))
        )
        level = (
            np.minimum(
                *(np.linalg.norm(places - place, axis=1) for place in (middle, self.home[:2]))
            )
            < 30
        )
        self.terrain = np.column_stack(
            [places, np.where(level, 0, random.uniform(0, 35, 289))]
        ).round(3)
        folder.mkdir(exist_ok=True)
        self.campaign = varied(
            "heliostat",
            folder,
            {
                "site.latitude_deg": origin[0],
                "site.longitude_deg": origin[1],
                "heliostat.pattern.distance_m": 55.0,
                "heliostat.pattern.step_m": 2.0,
                "flight.start": (
                    f"2027-{random.integers(1, 13):02}-15T{random.integers(24):02}:00:00Z"
                ),
                "flight.home_m": self.home.tolist(),
                "flight.ceiling_m": self.ceiling,
                "flight.clearance_m": self.clearance,
                "flight.battery_minutes": random.uniform(6, 12),
                "flight.fence": write_fence(folder / "fence.json", origin, outside, hole),
                "flight.terrain": write_terrain(folder / "terrain.csv", self.terrain),
                "obstacles": [
                    {
                        "name": f"mast {n}",
                        "centre_m": centre.tolist(),
                        "radius_m": radius,
                        "height_m": height,
                    }
                    for n, (centre, radius, height) in enumerate(self.masts)
                ],
            },
        )
        self.random, self.folder = random, folder

    def check(self, plan):
        route, flight = np.vstack(write_missions(plan, self.folder)), self.campaign.flight
        assert route[[0, -1]] == pytest.approx(np.array([self.home] * 2), abs=0.02)
        assert route[:, 2].max() <= self.home[2] + self.ceiling
        assert shapely.contains_xy(self.fence.buffer(-1.9), *route[:, :2].T).all()
        assert min(cylinder_distance(route, *mast).min() for mast in self.masts) >= self.clearance
        assert KDTree(plan.field.pivots).query(route)[0].min() >= self.clearance + np.hypot(
            1.5, 1.2
        )
        assert terrain_gap(route, self.home, self.terrain, self.clearance) >= self.clearance
        assert max(sortie.seconds for sortie in plan.sorties) <= 0.8 * 60 * flight.battery_minutes


def scattered_plan(site):
    """Photos lie wherever the planner allows, also low, so their legs graze the limits."""
    field = read_heliostats(site.campaign, oriented=False)
    schedule = empty_schedule(site.campaign)
    places = site.random.uniform((-100, -38, 5), (100, 162, site.ceiling + 5), (40, 3))
    allowed = [place for place in places if not schedule.airspace.violation(place[None])]
    schedule = schedule.extended(Task([Shot(place, 0.0, -1.0, "G") for place in allowed[:6]]))
    return FlightPlan(site.campaign, {}, None, Findings(), field, schedule.sorties)


@pytest.mark.parametrize(
    "planner", [scattered_plan, lambda site: skymetrology.plan(site.campaign)], ids=["any", "group"]
)
def test_no_leg_breaks_a_limit_on_random_sites(tmp_path, planner):
    planned, detours = set(), 0
    for seed in range(12):
        site = RandomSite(seed, tmp_path / str(seed))
        try:
            plan = planner(site)
        except (JobError, UnsafeError):
            continue
        site.check(plan)
        planned.add(seed % len(ORIGINS))
        detours += any(len(sortie.waypoints) > len(sortie.photos) + 4 for sortie in plan.sorties)
    assert (
        len(planned) == len(ORIGINS) and detours >= 6
    )  # refusing, or meeting nothing, would prove nothing


def test_a_spike_in_the_terrain_is_not_overlooked(tmp_path):
    points = np.pad(
        np.mgrid[-30:31, -30:31].reshape(2, -1).T + np.array([60.0, 20.0]), ((0, 0), (0, 1))
    )
    points[(points[:, :2] == (60, 22)).all(1), 2] = 40
    campaign = varied(
        "heliostat", tmp_path, {"flight.terrain": write_terrain(tmp_path / "terrain.csv", points)}
    )
    airspace = empty_schedule(campaign).airspace
    assert "terrain" in airspace.violation(np.array([(40, 20, 45.0), (80, 20, 45.0)])).text
    assert airspace.violation(np.array([(40, 20, 51.0), (80, 20, 51.0)])) is None


def tracking_normals(field, aim, sun):
    normals = sun + (aim - field.pivots) / np.linalg.norm(aim - field.pivots, axis=1, keepdims=True)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def sunny_plan(folder, changes=None):
    quick = {
        "flight.start": "2027-06-21T14:00:00",
        "heliostat.pattern.step_m": 2.0,
        "heliostat.stow_deg": [0, -90],
    }
    return skymetrology.plan(varied("heliostat", folder, quick | (changes or {})))


def hottest_point(plan, sun, random):
    axis = 2 * (plan.field.normals @ sun)[:, None] * plan.field.normals - sun
    along = plan.field.pivots.mean(0) + np.arange(20.0, 110.0, 2)[:, None] * axis.mean(0)
    suns = traced_suns(along, plan.field, plan.field.normals, sun, random)
    return along[suns.argmax()], suns.max()


def test_a_leg_goes_round_the_spot_where_a_groups_beams_meet(tmp_path):
    plan, random = sunny_plan(tmp_path), np.random.default_rng(0)
    start, site = plan.sorties[0].waypoints[0].time, plan.campaign.site.build()
    spot, strength = hottest_point(plan, site.sun([start])[0], random)
    assert strength > plan.campaign.flight.max_suns
    shots = [Shot(spot + np.array([east, 0, 0]), 0.0, -1.0, "G01") for east in (-35, 35)]
    schedule = empty_schedule(plan.campaign).extended(Task(shots, plan.field))
    (route,) = write_missions(
        FlightPlan(plan.campaign, {}, None, Findings(), plan.field, schedule.sorties), tmp_path
    )
    for sun in site.sun([start + timedelta(minutes=minutes) for minutes in (-10, 2.5, 14)]):
        assert traced_suns(route[::10], plan.field, plan.field.normals, sun, random).max() < 3


def test_a_group_is_never_turned_so_that_its_spot_falls_on_a_tower(tmp_path):
    free, random = sunny_plan(tmp_path / "a"), np.random.default_rng(0)
    sun = free.campaign.site.build().sun([free.photos[0][0]])[0]
    spot, strength = hottest_point(free, sun, random)
    tower = {
        "name": "tower",
        "centre_m": spot[:2].tolist(),
        "radius_m": 1.0,
        "height_m": spot[2] + 3,
    }
    plan = sunny_plan(tmp_path / "b", {"obstacles": [tower]})
    wall = np.array([(*spot[:2], height) for height in np.arange(0, spot[2] + 3)])
    assert traced_suns(wall, plan.field, plan.field.normals, sun, random).max() < 3 < strength
    with pytest.raises(UnsafeError, match=r"suns on tower; choose another \[flight\] start"):
        empty_schedule(plan.campaign).extended(Task([free.photos[0][1]], free.field))


def test_a_leg_goes_round_the_focus_of_an_operating_field(tmp_path):
    aim, random = np.array([0.0, 10.0, 45.0]), np.random.default_rng(0)
    campaign = varied("heliostat", tmp_path, {"operation.aim_m": aim.tolist(), "obstacles": None})
    field = read_heliostats(campaign, oriented=False)
    shots = [Shot(aim + np.array([east, 0, 0]), 0.0, -1.0, "G") for east in (-30, 30)]
    schedule = empty_schedule(campaign).extended(Task(shots))
    (route,) = write_missions(
        FlightPlan(campaign, {}, None, Findings(), field, schedule.sorties), tmp_path
    )
    sun = campaign.site.build().sun([schedule.start])[0]
    suns = traced_suns(
        np.vstack([aim, route[::10]]), field, tracking_normals(field, aim, sun), sun, random
    )
    assert suns[1:].max() < 3 < suns[0]


def test_no_place_that_is_allowed_lies_in_a_beam_at_the_rim_of_sandias_operating_field(reference):
    aim, sun, random = (
        np.array([0.0, 8.0, 60.0]),
        np.array([0.0, -0.6, 0.8]),
        np.random.default_rng(0),
    )
    changes = {"operation": OperationSection(aim_m=tuple(aim)), "obstacles": ()}
    campaign = skymetrology.load_campaign(reference / "real/nsttf").model_copy(update=changes)
    field = read_heliostats(campaign, oriented=False)
    airspace, starts = empty_schedule(campaign).airspace, random.choice(field.pivots, 3000)
    places = (
        starts
        + (aim - starts) * random.uniform(0.2, 1.8, (3000, 1))
        + random.normal(0, 2, (3000, 3))
    )
    allowed = places[[not airspace.violation(place[None]) for place in places]]
    assert len(allowed) > 20
    assert traced_suns(allowed, field, tracking_normals(field, aim, sun), sun, random).max() < 3


@pytest.mark.parametrize(
    ("corners", "message"),
    [
        (
            [(-90, 40), (90, 40), (90, 150), (-90, 150)],
            "take-off is not safe: it leaves the fence.*widen",
        ),
        (
            [(20, 15), (30, 15), (30, 25), (20, 25)],
            r"waypoint at \(.*m up\) is not safe: it leaves the fence",
        ),
    ],
)
def test_a_plan_that_cannot_keep_inside_the_fence_writes_no_mission(
    tmp_path, cli, corners, message
):
    varied(
        "heliostat",
        tmp_path,
        {"flight.fence": write_fence(tmp_path / "fence.json", EXAMPLE, corners)},
    )
    code, _, error = cli("plan", tmp_path, "-o", tmp_path / "plan")
    assert code == 1 and re.search(message, error)
    assert not (tmp_path / "plan").exists()


def test_no_failsafe_cuts_across_a_hole_in_the_fence_unless_the_campaign_allows_it(tmp_path):
    def sorties(campaign, *places):
        shots = [Shot(np.array(place, float), 0.0, -1.0, "G") for place in places]
        return empty_schedule(campaign).extended(Task(shots)).sorties

    outside, hole = (
        [(-200, -200), (200, -200), (200, 200), (-200, 200)],
        [
            (60, 10),
            (70, 10),
            (70, 30),
            (60, 30),
        ],
    )
    strict = varied(
        "heliostat",
        tmp_path,
        {"flight.fence": write_fence(tmp_path / "f.json", EXAMPLE, outside, hole)},
    )
    lax = change_campaign(strict.path, {"flight.return_may_cross": ["fence"]})
    behind = FlightPlan(lax, {}, None, Findings(), None, sorties(lax, (110, 20, 30)))
    assert any("may cross the fence" in warning for warning in cleared(behind).summary["warnings"])
    with pytest.raises(JobError, match="straight way home crosses the fence"):
        cleared(replace(behind, campaign=strict))
    with pytest.raises(UnsafeError, match="straight way home would cross a no-fly zone, hole 1"):
        sorties(strict, (110, 20, 30))
    (across,) = sorties(
        strict, (110, -30, 30), (110, 70, 30)
    )  # the straight leg between these lies behind the hole
    ways_home = shapely.linestrings(
        [[place[:2], across.route[0, :2]] for place in points_along(across.route)]
    )
    assert not shapely.intersects(ways_home, shapely.Polygon(hole)).any()
    assert not cleared(FlightPlan(strict, {}, None, Findings(), None, (across,))).summary[
        "warnings"
    ]


def test_a_kml_fence_keeps_its_hole_and_a_wrong_one_is_refused(tmp_path):
    def ring(side, half):
        corners = [
            pymap3d.enu2geodetic(x * half, y * half, 0, *EXAMPLE)
            for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1))
        ]
        text = " ".join(f"{longitude},{latitude},0" for latitude, longitude, _ in corners)
        outline = f"<LinearRing><coordinates>{text}</coordinates></LinearRing>"
        return f"<{side}BoundaryIs>{outline}</{side}BoundaryIs>"

    site, path = varied("heliostat", tmp_path).site.build(), tmp_path / "fence.kml"
    polygon = f"<Polygon>{ring('outer', 100)}{ring('inner', 10)}</Polygon>"
    path.write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Placemark>{polygon}</Placemark></kml>'
    )
    assert read_fence(path, site).allowed.area == pytest.approx(200**2 - 20**2, rel=1e-4)
    for rings, message in (
        ([[(37.09, -2.35), (37.1, -2.35), (37.1, -2.36)]], "longitude first"),
        ([[(-2.35, 37.09), (-2.36, 37.1), (-2.35, 37.1), (-2.36, 37.09)]], "not a simple polygon"),
        ([[(-2.35, 37.09)]], "not readable as GeoJSON"),
    ):
        (tmp_path / "fence.json").write_text(json.dumps({"type": "Polygon", "coordinates": rings}))
        with pytest.raises(InputError, match=message):
            read_fence(tmp_path / "fence.json", site)


def test_an_aircrafts_profile_sets_limits_that_the_campaign_overrides(tmp_path):
    campaign = varied("heliostat", tmp_path, {"flight.aircraft": "dji-mavic-3e", "camera": None})
    assert (
        campaign.flight.speed_m_s,
        campaign.flight.battery_minutes,
        campaign.camera.width_px,
    ) == (8, 25, 5280)
    with pytest.raises(JobError, match="gimbal cannot pitch"):
        sunny_plan(tmp_path / "stiff", {"flight.gimbal_pitch_deg": [-10.0, 10.0]})


def test_a_long_exposure_slows_the_legs_between_photos(tmp_path):
    waypoints = sunny_plan(tmp_path, {"flight.exposure_s": 0.01}).sorties[0].waypoints
    blur_px = [one.speed * 0.01 * 2400 / one.shot.distance for one in waypoints[3:] if one.shot]
    assert 0.3 < max(blur_px) <= 0.5 and waypoints[2].speed == 5
