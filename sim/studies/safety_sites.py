"""Plan random sites with every flown method, and judge each route and its failsafe's ways home by a plain ray trace."""

import argparse
import json
import tempfile
from collections import Counter, defaultdict
from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import varied
from sim.stand_ins import ray_trace as trace

_FIVE = ("heliostat", "trough-shape", "heliostat", "soiling of heliostats", "heliostat")
KINDS = (
    *_FIVE,
    "soiling of troughs",
    *_FIVE,
    "trough-shape",
)  # in turn; few of those that are slow and never bright
OPERATING = "operating troughs"
MOMENTS, RETURNS = (
    3,
    20,
)  # tried in each sortie: times of the sun, and places at which the failsafe begins
RAYS, FINE_RAYS, FINE_POINTS = (
    300,
    8000,
    40,
)  # per mirror: for all points, and again for the brightest
STRAY = 1.0  # metres by which the aircraft misses its route


def random_campaign(seed, folder, changes=None, kind=None):
    """The site's kind and its campaign: anywhere between the tropics and 45°, mostly by day, on sloping ground."""
    random, kind = np.random.default_rng(seed), kind or KINDS[seed % len(KINDS)]
    slope, bearing, longitude = (
        random.normal(0, 0.02, 2),
        random.uniform(0, 360),
        random.uniform(-180, 180),
    )
    has_troughs, is_soiling = "trough" in kind, "soiling" in kind
    if kind == OPERATING:
        layout, keys = _operating_troughs(random)
    else:
        layout, keys = (_troughs if has_troughs else _heliostats)(random, is_soiling)
    layout["id"], places = (
        [f"M{number}" for number in range(len(layout))],
        layout[["east_m", "north_m"]].to_numpy(),
    )
    layout["up_m"] = 4 + places @ slope
    home = (np.abs(places).max() * 1.5 + random.uniform(20, 70)) * trace.toward(bearing, 0)[:2]
    hour = random.uniform(9, 15) if is_soiling or kind == OPERATING else random.uniform(5, 19)
    start = pd.Timestamp("2027-01-01", tz="UTC") + timedelta(
        int(random.integers(365)), hours=hour - longitude / 15
    )
    masts = [
        {
            "name": f"mast {n}",
            "centre_m": centre.tolist(),
            "radius_m": random.uniform(0.3, 4),
            "height_m": height,
        }
        for n, height in enumerate(random.uniform(15, 130, random.integers(3)).tolist())
        for centre in [random.uniform(0.5, 1.6) * home * 0.6 + random.normal(0, 30, 2)]
    ]
    keys |= {
        "site.latitude_deg": random.uniform(15, 45) * random.choice([-1, 1]).item(),
        "site.longitude_deg": longitude,
        "flight.start": start.round("s").isoformat(),
        "flight.home_m": [*home.tolist(), float(home @ slope)],
        "flight.ceiling_m": random.uniform(80, 120),
        "flight.clearance_m": random.uniform(3, 10),
        "flight.battery_minutes": random.uniform(10, 25),
        "flight.terrain": "terrain.csv",
        "obstacles": masts,
    }
    if is_soiling:
        keys |= {"soiling.cleaned": [{"module": "M0"}], "soiling.route.step_m": 12.0}
        keys |= {
            "soiling.route.distance_m": random.uniform(30, 60),
            "soiling.route.calibration_photos": 8,
        }
    example = "soiling" if is_soiling else "trough-shape" if has_troughs else kind
    campaign = varied(example, folder, keys | (changes or {}))
    layout.to_csv(Path(folder) / "layout.csv", index=False)
    corners = 1000.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    terrain = pd.DataFrame(
        np.column_stack([corners, corners @ slope]), columns=["east_m", "north_m", "up_m"]
    )
    terrain.to_csv(Path(folder) / "terrain.csv", index=False)
    return kind, campaign


def _grid(rows, columns, spacing, turn_deg):
    across, along = (
        np.mgrid[:rows, :columns].reshape(2, -1).T - ((rows - 1) / 2, (columns - 1) / 2)
    ).T
    places = np.outer(across * spacing[0], trace.toward(turn_deg + 90, 0))
    places += np.outer(along * spacing[1], trace.toward(turn_deg, 0))
    return pd.DataFrame(places[:, :2], columns=["east_m", "north_m"])


def _heliostats(random, is_soiling):
    facets, side = (
        random.integers(1, 6, 2),
        random.uniform(2, 6.5) * np.array([1, random.uniform(0.6, 1)]),
    )
    focal_length = float(
        random.choice([np.exp(random.uniform(np.log(25), np.log(600))), np.inf], p=[0.95, 0.05])
    )
    count = random.integers(2, 4 if is_soiling else 8, 2)
    layout = _grid(*count, side[0] * random.uniform(1.7, 3, 2), random.uniform(0, 90))
    design = {
        "layout": "layout.csv",
        "facet_columns": int(facets[0]),
        "facet_rows": int(facets[1]),
        "facet_width_m": float(side[0] / facets[0]),
        "facet_height_m": float(side[1] / facets[1]),
        "facet_gap_m": 0.03,
        "focal_length_m": focal_length,
        "facet_focal_length_m": (
            focal_length * random.choice([1, 1, np.inf, random.uniform(0.7, 1.5)]).item()
        ),
        "pivot_to_mirror_m": 0.2,
        "pattern": {"step_m": 2.5, "distance_m": random.uniform(50, 90)},
    }
    if (
        1.2 < design["pattern"]["distance_m"] / (facet := design["facet_focal_length_m"]) < 3
    ):  # reflexes fill the facet
        design["pattern"]["distance_m"] = facet * (1.15 if facet > 35 else 3.1)
    keys, state = (
        {"trough": None, "heliostat": design},
        random.choice(["face up", "other", "at work"], p=[0.6, 0.2, 0.2]),
    )
    if is_soiling or random.random() < 0.3:
        scatter = random.choice([0.0, 5.0]) * random.normal(size=(2, len(layout)))
        layout["normal_azimuth_deg"] = (random.uniform(0, 360) + scatter[0]) % 360
        layout["normal_elevation_deg"] = (random.uniform(55, 90) + scatter[1]).clip(max=90)
    if not is_soiling:
        keys["flight.skip"] = ["M?3", "M?7"][: (len(layout) > 13) + (len(layout) > 17)]
    if state == "other":
        design["stow_deg"] = [
            random.uniform(0, 360),
            random.choice([-90, 0, random.uniform(45, 90)]).item(),
        ]
    if state == "at work":
        aim = min(focal_length, 200) * trace.toward(random.uniform(0, 360), random.uniform(25, 60))
        keys |= {"operation.aim_m": aim.tolist()} | (
            {"soiling.tracking": True} if is_soiling else {}
        )
    return layout, keys


def _troughs(random, is_soiling):
    focal_length, azimuth = random.uniform(0.8, 3.5), random.uniform(0, 180)
    rim = float(np.clip(focal_length * random.uniform(0.8, 2), 1, 4))
    count = random.integers(1, 4, 2)
    layout = _grid(*count, (2 * rim * random.uniform(2.2, 3.2), 12.4), azimuth)
    layout["axis_azimuth_deg"], layout["elevation_deg"] = azimuth, random.uniform(65, 115)
    design = {"preset": "EuroTrough", "layout": "layout.csv", "focal_length_m": focal_length}
    design |= {
        "panel_spans_m": [[0.04, rim]],
        "passes": {"photos": 10, "height_m": random.uniform(16, 50)},
    }
    return layout, {"trough": design} | (
        {"soiling.tracking": bool(random.integers(2))} if is_soiling else {}
    )


def _operating_troughs(random):
    """Rows of any bearing that follow the sun, flown in any way and as low as 14 m."""
    focal_length, azimuth = random.uniform(0.8, 3.5), random.uniform(0, 360)
    rim = float(np.clip(focal_length * random.uniform(0.8, 2), 1, 4))
    layout = _grid(
        random.integers(1, 7),
        random.integers(1, 5),
        (2 * rim * random.uniform(2.2, 3.2), 12.4),
        azimuth,
    )
    layout["axis_azimuth_deg"] = azimuth
    design = {
        "preset": "EuroTrough",
        "layout": "layout.csv",
        "tracking": True,
        "focal_length_m": focal_length,
    }
    design |= {"axis_to_vertex_m": random.uniform(-0.3, 0.3), "panel_spans_m": [[0.04, rim]]}
    design["passes"] = {"kind": "survey", "photos": 10, "height_m": random.uniform(14, 70)}
    return layout, {
        "trough": design,
        "flight.capture": str(random.choice(["stops", "moving", "video"])),
    }


def along(corners, step):
    return np.vstack(
        [np.linspace(a, b, 2 + int(np.linalg.norm(b - a) / step)) for a, b in pairwise(corners)]
    )


def ways_home(route, return_height, random):
    """From some corners and some points between them."""
    home, starts = (
        route[0],
        [
            *random.choice(route, RETURNS // 2),
            *random.choice(along(route, 1), RETURNS // 2),
        ],
    )
    tops = [max(start[2], home[2] + return_height) for start in starts]
    ways = [
        [start, (*start[:2], top), (*home[:2], top), home]
        for start, top in zip(starts, tops, strict=True)
    ]
    return np.vstack([along(np.array(way), 1.0) for way in ways])


def _poses(plan, layout, sortie, sun, random):
    """Each mirror's axes, as a plant would have them that does what the campaign and the briefing say."""
    campaign = plan.campaign
    tracking = bool(campaign.soiling and campaign.soiling.tracking)
    if campaign.trough:
        azimuth = layout["axis_azimuth_deg"].to_numpy()
        following = np.degrees(np.arctan2(sun[2], trace.toward(azimuth + 90, 0 * azimuth) @ sun))
        if (
            campaign.trough.tracking
        ):  # the control room defocuses some, and others are on their way to stow
            state = random.choice(
                ["at work", "defocused", "anywhere"], len(layout), p=[0.6, 0.2, 0.2]
            )
            elevations = following + (state == "defocused") * random.uniform(-10, 10, len(layout))
            elevations = np.where(
                state == "anywhere", random.uniform(-10, 190, len(layout)), elevations
            )
            return trace.trough_frames(azimuth, elevations)
        at_work = tracking | (random.random(len(layout)) < 0.5)
        return trace.trough_frames(azimuth, np.where(at_work, following, layout["elevation_deg"]))
    angles, columns = (
        np.tile(campaign.heliostat.stow_deg, (len(layout), 1)),
        ["normal_azimuth_deg", "normal_elevation_deg"],
    )
    if campaign.operation:
        east, north, up = (sun + trace.unit(campaign.operation.aim_m - _pivots(layout))).T
        angles = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))]).T
    if table := plan.tables.get("orientations.csv"):
        table = pd.DataFrame(table)
        told = table["group"].isin(sortie.groups) | (
            table["group"].isna() & table[columns[0]].notna()
        )
        angles[told] = table.loc[told, columns]
    elif not tracking:
        angles = layout[columns].to_numpy()
    return trace.heliostat_frames(*angles.T.astype(float), random)


def _pivots(layout):
    return layout[["east_m", "north_m", "up_m"]].to_numpy(float)


def most_suns(plan, layout, sortie, points, random):
    """At any time that the sortie's tolerance allows."""
    design = plan.campaign.trough or plan.campaign.heliostat
    surface, most = trace.trough_surface if plan.campaign.trough else trace.heliostat_surface, 0.0
    seconds = random.uniform(-600, sortie.seconds + 600, MOMENTS)
    for sun in trace.sun_at(
        [sortie.waypoints[0].time + timedelta(seconds=one) for one in seconds], plan.campaign.site
    ):
        poses, places = (
            _poses(plan, layout, sortie, sun, random),
            points + STRAY * trace.unit(random.normal(size=3)),
        )
        for rays in (RAYS, FINE_RAYS):
            suns = trace.traced_suns(
                places, _pivots(layout), poses, surface(design, rays, random), sun, random
            )
            places = places[np.argsort(suns)[-FINE_POINTS:]]
            if not suns.any():
                break
        most = max(most, suns.max())
    return float(most)


def least_room(campaign, layout, points):
    """The least distance from masts, mirrors and the ground, less the clearance."""
    flight, gaps = campaign.flight, []
    for mast in campaign.obstacles:
        beside = np.linalg.norm(points[:, :2] - mast.centre_m, axis=1) - mast.radius_m
        gaps.append(np.hypot(beside.clip(0), (points[:, 2] - mast.height_m).clip(0)).min())
    surface = trace.trough_surface if campaign.trough else trace.heliostat_surface
    radius = np.linalg.norm(
        surface(campaign.trough or campaign.heliostat, 500, np.random.default_rng(0))[0], axis=1
    )
    gaps.append(np.linalg.norm(points[:, None] - _pivots(layout), axis=2).min() - radius.max())
    if flight.terrain:
        ground = _pivots(pd.read_csv(flight.terrain))
        away = points[np.linalg.norm(points[:, :2] - flight.home_m[:2], axis=1) > 1e-3]
        gaps.append(
            (away[:, 2] - away[:, :2] @ np.linalg.lstsq(ground[:, :2], ground[:, 2])[0]).min()
        )
    return float(min(gaps) - flight.clearance_m)


def judged(plan, seed=0):
    """The most suns on the routes and on the ways home, and the least room to spare on either, in metres."""
    campaign, random, rows = plan.campaign, np.random.default_rng([seed, 1]), []
    layout = pd.read_csv((campaign.trough or campaign.heliostat).layout)
    for sortie in plan.sorties:
        route, back = (
            along(sortie.route, 0.5),
            ways_home(sortie.route, sortie.return_height, random),
        )
        headroom = campaign.flight.home_m[2] + campaign.flight.ceiling_m - route[:, 2].max()
        room = min(headroom, least_room(campaign, layout, np.vstack([route, back])))
        rows.append(
            [*(most_suns(plan, layout, sortie, points, random) for points in (route, back)), -room]
        )
    route, back, lack = np.max(rows, axis=0).tolist()
    return {"route": route, "return": back, "room": -lack}


def outcome(seed, changes=None, kind=None):
    with tempfile.TemporaryDirectory() as folder:
        kind, campaign = random_campaign(seed, folder, changes, kind)
        try:
            plan = skymetrology.plan(campaign)
        except skymetrology.JobError as error:
            return {"seed": seed, "kind": kind, "refused": str(error)}
        return {"seed": seed, "kind": kind, **judged(plan, seed)}


if __name__ == "__main__":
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
    planned, refused = defaultdict(list), Counter()
    for seed in range(options.first, options.first + options.sites):
        one = outcome(
            seed,
            {"flight.max_suns": 10_000} if options.blind else None,
            OPERATING if options.operating else None,
        )
        print(json.dumps(one), flush=True)
        refused[one["kind"]] += "refused" in one
        planned[one["kind"]] += [one] * ("refused" not in one)
    for kind, rows in planned.items():
        route, back, room = (
            np.array([row[key] for row in rows]) for key in ("route", "return", "room")
        )
        print(
            f"{kind}: {len(rows)} planned, {refused[kind]} refused; most suns"
            f" {route.max(initial=0):.2f} on a route and {back.max(initial=0):.2f} on a way home;"
            f" {(np.maximum(route, back) > 3).sum()} above 3; {(room < 0).sum()} too near or too"
            " high"
        )
