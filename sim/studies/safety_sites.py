"""Plan random sites with every flown method, and judge the routes by an independent ray trace.

    python -m sim.studies.safety_sites [--sites N] [--operating] [--blind]

Each route is judged, and so are the ways home that the failsafe would take from it: for the
reflected sunlight on the aircraft, and for its distance from obstacles. A seed stands for its site,
so the order of the random draws must stay as it is.
"""

import argparse
import json
import tempfile
from collections import defaultdict
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins import ray_trace as trace

# The seeds take these kinds in turn. Those that are slow to plan and never bright come seldom.
_FIVE = ("heliostat", "trough-shape", "heliostat", "soiling of heliostats", "heliostat")
KINDS = (*_FIVE, "soiling of troughs", *_FIVE, "trough-shape")
OPERATING = "operating troughs"
# Each sortie is tried at this many times of the sun, up to TIME_TOLERANCE seconds outside its span.
MOMENTS = 3
TIME_TOLERANCE = 600
# The failsafe is begun at this many places of each sortie.
RETURNS = 20
# All points get RAYS rays from each mirror, and the FINE_POINTS brightest then get FINE_RAYS.
RAYS = 300
FINE_RAYS = 8000
FINE_POINTS = 40
# The aircraft misses its route by this many metres.
STRAY = 1.0
NORMAL_COLUMNS = ["normal_azimuth_deg", "normal_elevation_deg"]
PLACE_COLUMNS = ["east_m", "north_m", "up_m"]


def random_campaign(seed, folder, changes=None, kind=None):
    """Write a random site into the folder, and return its kind and its campaign.

    It lies between 15° and 45° of latitude on sloping ground, and is mostly flown by day.
    """
    random = np.random.default_rng(seed)
    kind = kind or KINDS[seed % len(KINDS)]
    is_soiling = "soiling" in kind
    ground_slope = random.normal(0, 0.02, 2)
    home_bearing = random.uniform(0, 360)
    longitude = random.uniform(-180, 180)

    if kind == OPERATING:
        example = "trough-shape"
        layout, keys = _operating_troughs(random)
    elif "trough" in kind:
        example = "trough-shape"
        layout, keys = _troughs(random, is_soiling)
    else:
        example = "heliostat"
        layout, keys = _heliostats(random, is_soiling)
    places = layout[["east_m", "north_m"]].to_numpy()
    layout["id"] = [f"M{number}" for number in range(len(layout))]
    layout["up_m"] = 4 + places @ ground_slope

    home_distance = np.abs(places).max() * 1.5 + random.uniform(20, 70)
    home = home_distance * trace.toward(home_bearing, 0)[:2]
    needs_sun = is_soiling or kind == OPERATING
    solar_hour = random.uniform(9, 15) if needs_sun else random.uniform(5, 19)
    into_year = timedelta(days=int(random.integers(365)), hours=solar_hour - longitude / 15)
    start = pd.Timestamp("2027-01-01", tz="UTC") + into_year
    masts = _masts(random, home)
    keys |= {
        "site.latitude_deg": random.uniform(15, 45) * random.choice([-1, 1]).item(),
        "site.longitude_deg": longitude,
        "flight.start": start.round("s").isoformat(),
        "flight.home_m": [*home.tolist(), float(home @ ground_slope)],
        "flight.ceiling_m": random.uniform(80, 120),
        "flight.clearance_m": random.uniform(3, 10),
        "flight.battery_minutes": random.uniform(10, 25),
        "flight.terrain": "terrain.csv",
        "obstacles": masts,
    }
    if is_soiling:
        example = "soiling"
        keys |= {
            "soiling.cleaned": [{"module": "M0"}],
            "soiling.route.step_m": 12.0,
            "soiling.route.distance_m": random.uniform(30, 60),
            "soiling.route.calibration_photos": 8,
        }

    campaign = varied(example, folder, keys | (changes or {}))
    layout.to_csv(Path(folder) / "layout.csv", index=False)
    corners = 1000.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    ground = np.column_stack([corners, corners @ ground_slope])
    pd.DataFrame(ground, columns=PLACE_COLUMNS).to_csv(Path(folder) / "terrain.csv", index=False)
    return kind, campaign


def _masts(random, home):
    """Return up to two obstacles, which stand roughly between the field and the take-off."""
    masts = []
    for number, height in enumerate(random.uniform(15, 130, random.integers(3)).tolist()):
        centre = random.uniform(0.5, 1.6) * home * 0.6 + random.normal(0, 30, 2)
        mast = {
            "name": f"mast {number}",
            "centre_m": centre.tolist(),
            "radius_m": random.uniform(0.3, 4),
            "height_m": height,
        }
        masts.append(mast)
    return masts


def _grid(rows, columns, spacing, bearing_deg):
    """Return a layout of rows that run along this bearing. ``spacing`` is across and along."""
    indices = np.mgrid[:rows, :columns].reshape(2, -1).T
    across, along = (indices - ((rows - 1) / 2, (columns - 1) / 2)).T
    places = np.outer(across * spacing[0], trace.toward(bearing_deg + 90, 0))
    places += np.outer(along * spacing[1], trace.toward(bearing_deg, 0))
    return pd.DataFrame(places[:, :2], columns=["east_m", "north_m"])


def _heliostats(random, is_soiling):
    """Return a random heliostat layout and its campaign's keys."""
    facet_counts = random.integers(1, 6, 2)
    size = random.uniform(2, 6.5) * np.array([1, random.uniform(0.6, 1)])
    if_curved = np.exp(random.uniform(np.log(25), np.log(600)))
    focal_length = float(random.choice([if_curved, np.inf], p=[0.95, 0.05]))
    rows, columns = random.integers(2, 4 if is_soiling else 8, 2)
    layout = _grid(rows, columns, size[0] * random.uniform(1.7, 3, 2), random.uniform(0, 90))

    facet_factor = random.choice([1, 1, np.inf, random.uniform(0.7, 1.5)]).item()
    facet_focal_length = focal_length * facet_factor
    distance = random.uniform(50, 90)
    # Near twice a facet's focal length, its reflexes would fill it.
    if 1.2 < distance / facet_focal_length < 3:
        distance = facet_focal_length * (1.15 if facet_focal_length > 35 else 3.1)
    design = {
        "layout": "layout.csv",
        "facet_columns": int(facet_counts[0]),
        "facet_rows": int(facet_counts[1]),
        "facet_width_m": float(size[0] / facet_counts[0]),
        "facet_height_m": float(size[1] / facet_counts[1]),
        "facet_gap_m": 0.03,
        "focal_length_m": focal_length,
        "facet_focal_length_m": facet_focal_length,
        "pivot_to_mirror_m": 0.2,
        "pattern": {"step_m": 2.5, "distance_m": distance},
    }
    keys = {"trough": None, "heliostat": design}

    idle_state = random.choice(["face up", "other", "at work"], p=[0.6, 0.2, 0.2])
    if is_soiling or random.random() < 0.3:
        scatter = random.choice([0.0, 5.0]) * random.normal(size=(2, len(layout)))
        layout["normal_azimuth_deg"] = (random.uniform(0, 360) + scatter[0]) % 360
        layout["normal_elevation_deg"] = (random.uniform(55, 90) + scatter[1]).clip(max=90)
    if not is_soiling:
        keys["flight.skip"] = [f"M?{digit}" for digit in (3, 7) if len(layout) > 10 + digit]
    if idle_state == "other":
        stow_azimuth = random.uniform(0, 360)
        stow_elevation = random.choice([-90, 0, random.uniform(45, 90)]).item()
        design["stow_deg"] = [stow_azimuth, stow_elevation]
    if idle_state == "at work":
        to_receiver = trace.toward(random.uniform(0, 360), random.uniform(25, 60))
        keys["operation.aim_m"] = (min(focal_length, 200) * to_receiver).tolist()
        if is_soiling:
            keys["soiling.tracking"] = True
    return layout, keys


def _troughs(random, is_soiling):
    """Return a random layout of parked troughs and its campaign's keys."""
    focal_length = random.uniform(0.8, 3.5)
    azimuth = random.uniform(0, 180)
    rim = float(np.clip(focal_length * random.uniform(0.8, 2), 1, 4))
    rows, columns = random.integers(1, 4, 2)
    layout = _grid(rows, columns, (2 * rim * random.uniform(2.2, 3.2), 12.4), azimuth)
    layout["axis_azimuth_deg"] = azimuth
    layout["elevation_deg"] = random.uniform(65, 115)
    design = {
        "preset": "EuroTrough",
        "layout": "layout.csv",
        "focal_length_m": focal_length,
        "panel_spans_m": [[0.04, rim]],
        "passes": {"photos": 10, "height_m": random.uniform(16, 50)},
    }
    keys = {"trough": design}
    if is_soiling:
        keys["soiling.tracking"] = bool(random.integers(2))
    return layout, keys


def _operating_troughs(random):
    """Return a layout of troughs that follow the sun, and keys that fly it as low as 14 m."""
    focal_length = random.uniform(0.8, 3.5)
    azimuth = random.uniform(0, 360)
    rim = float(np.clip(focal_length * random.uniform(0.8, 2), 1, 4))
    rows = random.integers(1, 7)
    columns = random.integers(1, 5)
    layout = _grid(rows, columns, (2 * rim * random.uniform(2.2, 3.2), 12.4), azimuth)
    layout["axis_azimuth_deg"] = azimuth
    design = {
        "preset": "EuroTrough",
        "layout": "layout.csv",
        "tracking": True,
        "focal_length_m": focal_length,
        "axis_to_vertex_m": random.uniform(-0.3, 0.3),
        "panel_spans_m": [[0.04, rim]],
        "passes": {"kind": "survey", "photos": 10, "height_m": random.uniform(14, 70)},
    }
    capture = str(random.choice(["stops", "moving", "video"]))
    return layout, {"trough": design, "flight.capture": capture}


def points_along(corners, step):
    """Return points at most ``step`` metres apart on the path through these corners."""
    legs = []
    for start, end in pairwise(corners):
        legs.append(np.linspace(start, end, 2 + int(np.linalg.norm(end - start) / step)))
    return np.vstack(legs)


def ways_home(route, return_height, random):
    """Return points on the failsafe's ways from random places of a route: up, across and down."""
    home = route[0]
    at_corners = random.choice(route, RETURNS // 2)
    between_corners = random.choice(points_along(route, 1), RETURNS // 2)
    ways = []
    for start in [*at_corners, *between_corners]:
        top = max(start[2], home[2] + return_height)
        corners = np.array([start, (*start[:2], top), (*home[:2], top), home])
        ways.append(points_along(corners, 1.0))
    return np.vstack(ways)


def _trough_axes(campaign, layout, sun, random):
    """Return each module's axes in a plant that does what the campaign and the briefing say."""
    count = len(layout)
    azimuths = layout["axis_azimuth_deg"].to_numpy()
    at_sun = np.degrees(np.arctan2(sun[2], trace.toward(azimuths + 90, 0) @ sun))
    if campaign.trough.tracking:
        # The control room defocuses some, and others are on their way to stow.
        states = random.choice(["at work", "defocused", "anywhere"], count, p=[0.6, 0.2, 0.2])
        defocused = at_sun + random.uniform(-10, 10, count)
        anywhere = random.uniform(-10, 190, count)
        elevations = np.where(states == "defocused", defocused, at_sun)
        elevations = np.where(states == "anywhere", anywhere, elevations)
    else:
        is_at_work = _tracks_for_soiling(campaign) | (random.random(count) < 0.5)
        elevations = np.where(is_at_work, at_sun, layout["elevation_deg"])
    return trace.trough_frames(azimuths, elevations)


def _heliostat_axes(plan, layout, sortie, sun, random):
    """Return each heliostat's axes in a plant that does what the campaign and the briefing say."""
    campaign = plan.campaign
    angles = np.tile(campaign.heliostat.stow_deg, (len(layout), 1))
    if campaign.operation:
        east, north, up = (sun + trace.unit(campaign.operation.aim_m - _places(layout))).T
        angles = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))]).T
    if plan.tables.get("orientations.csv"):
        table = pd.DataFrame(plan.tables["orientations.csv"])
        for_all_sorties = table["group"].isna() & table["normal_azimuth_deg"].notna()
        is_commanded = table["group"].isin(sortie.groups) | for_all_sorties
        angles[is_commanded] = table.loc[is_commanded, NORMAL_COLUMNS]
    elif not _tracks_for_soiling(campaign):
        angles = layout[NORMAL_COLUMNS].to_numpy()
    azimuths, elevations = angles.T.astype(float)
    return trace.heliostat_frames(azimuths, elevations, random)


def _tracks_for_soiling(campaign):
    return bool(campaign.soiling and campaign.soiling.tracking)


def _places(table):
    return table[PLACE_COLUMNS].to_numpy(float)


def _surface(campaign, count, random):
    """Return points, normals and areas on one of the campaign's mirrors."""
    if campaign.trough:
        return trace.trough_surface(campaign.trough, count, random)
    return trace.heliostat_surface(campaign.heliostat, count, random)


def most_suns(plan, layout, sortie, points, random):
    """Return the most reflected irradiance over the DNI at these points, at a few random times."""
    campaign = plan.campaign
    delays = random.uniform(-TIME_TOLERANCE, sortie.seconds + TIME_TOLERANCE, MOMENTS)
    times = [sortie.waypoints[0].time + timedelta(seconds=delay) for delay in delays]
    most = 0.0
    for sun in trace.sun_at(times, campaign.site):
        if campaign.trough:
            axes = _trough_axes(campaign, layout, sun, random)
        else:
            axes = _heliostat_axes(plan, layout, sortie, sun, random)
        places = points + STRAY * trace.unit(random.normal(size=3))
        for rays in (RAYS, FINE_RAYS):
            surface = _surface(campaign, rays, random)
            suns = trace.traced_suns(places, _places(layout), axes, surface, sun=sun, random=random)
            places = places[np.argsort(suns)[-FINE_POINTS:]]
            if not suns.any():
                break
        most = max(most, suns.max())
    return float(most)


def least_room(campaign, layout, points):
    """Return the points' least distance from masts, mirrors and the ground, less the clearance."""
    flight = campaign.flight
    distances = []
    for mast in campaign.obstacles:
        beside = np.linalg.norm(points[:, :2] - mast.centre_m, axis=1) - mast.radius_m
        above = points[:, 2] - mast.height_m
        distances.append(np.hypot(beside.clip(0), above.clip(0)).min())

    # A mirror may turn, so it counts as the ball that it sweeps.
    mirror_points, _, _ = _surface(campaign, 500, np.random.default_rng(0))
    swept_radius = np.linalg.norm(mirror_points, axis=1).max()
    to_pivots = np.linalg.norm(points[:, None] - _places(layout), axis=2)
    distances.append(to_pivots.min() - swept_radius)

    if flight.terrain:
        ground = _places(pd.read_csv(flight.terrain))
        ground_slope, *_ = np.linalg.lstsq(ground[:, :2], ground[:, 2])
        is_over_home = np.linalg.norm(points[:, :2] - flight.home_m[:2], axis=1) <= 1e-3
        away = points[~is_over_home]
        distances.append((away[:, 2] - away[:, :2] @ ground_slope).min())
    return float(min(distances) - flight.clearance_m)


def judged(plan, seed=0):
    """Return the most suns on the routes and on the ways home, and the least metres to spare."""
    campaign = plan.campaign
    random = np.random.default_rng([seed, 1])
    layout = pd.read_csv((campaign.trough or campaign.heliostat).layout)
    ceiling = campaign.flight.home_m[2] + campaign.flight.ceiling_m
    on_routes = []
    on_returns = []
    rooms = []
    for sortie in plan.sorties:
        route = points_along(sortie.route, 0.5)
        returns = ways_home(sortie.route, sortie.return_height, random)
        on_routes.append(most_suns(plan, layout, sortie, route, random))
        on_returns.append(most_suns(plan, layout, sortie, returns, random))
        rooms.append(float(ceiling - route[:, 2].max()))
        rooms.append(least_room(campaign, layout, np.vstack([route, returns])))
    return {"route": max(on_routes), "return": max(on_returns), "room": min(rooms)}


def outcome(seed, changes=None, kind=None):
    """Plan a random site, and return how it was judged or why the planner refused it."""
    with tempfile.TemporaryDirectory() as folder:
        kind, campaign = random_campaign(seed, folder, changes, kind)
        try:
            plan = skymetrology.plan(campaign)
        except skymetrology.JobError as error:
            return {"seed": seed, "kind": kind, "refused": str(error)}
        return {"seed": seed, "kind": kind, **judged(plan, seed)}


def print_totals(kind, sites):
    """Print one line on all the outcomes of one kind of site."""
    planned = [site for site in sites if "refused" not in site]
    on_routes = np.array([site["route"] for site in planned])
    on_returns = np.array([site["return"] for site in planned])
    too_bright = (np.maximum(on_routes, on_returns) > 3).sum()
    too_near = sum(site["room"] < 0 for site in planned)
    print(
        f"{kind}: {len(planned)} planned, {len(sites) - len(planned)} refused; most suns"
        f" {on_routes.max(initial=0):.2f} on a route and {on_returns.max(initial=0):.2f} on a way"
        f" home; {too_bright} above 3; {too_near} too near or too high"
    )


def main():
    """Print a line of JSON for each site, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first site's seed")
    parser.add_argument(
        "--blind",
        action="store_true",
        help="plan without a limit on sunlight, to see what it averts",
    )
    parser.add_argument(
        "--operating", action="store_true", help="only trough plants that follow the sun"
    )
    options = parser.parse_args()
    changes = {"flight.max_suns": 10_000} if options.blind else None
    chosen_kind = OPERATING if options.operating else None

    by_kind = defaultdict(list)
    for seed in range(options.first, options.first + options.sites):
        site = outcome(seed, changes, chosen_kind)
        print(json.dumps(site), flush=True)
        by_kind[site["kind"]].append(site)
    for kind, sites in by_kind.items():
        print_totals(kind, sites)


if __name__ == "__main__":
    main()
