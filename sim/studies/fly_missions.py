"""Plan campaigns for PX4 and ArduPilot, upload each sortie to the stand-in vehicle, and fly it.

python -m sim.studies.fly_missions [--capture video] FOLDER...
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pymap3d
from scipy.spatial import KDTree

import skymetrology
from sim.rehearsal import change_campaign
from sim.stand_ins.vehicle import BRIEFED, Vehicle, free_port, returning_at


def planned(source, folder, aircraft, capture="stops"):
    """Plan a copy of the campaign in ``source``, and return the plan and its `.plan` files."""
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    campaign = change_campaign(
        folder / "campaign.toml", {"flight.aircraft": aircraft, "flight.capture": capture}
    )
    plan = skymetrology.plan(campaign, folder / "plan")
    return plan, sorted(folder.glob("plan/*.plan"))


def flown(path, ardupilot, parameters=BRIEFED):
    """Upload a `.plan`, which reads it back, and fly what the vehicle then holds."""
    content = json.loads(path.read_text())
    home = content["mission"]["plannedHomePosition"]
    parameters = returning_at(content["skymetrologyReturnHeight"]) | (parameters or {})
    port = free_port()
    with Vehicle(port, ardupilot, home=home, beat_s=0.02, parameters=parameters) as vehicle:
        skymetrology.upload(path, f"udpin://127.0.0.1:{port}")
    return vehicle.fly()


def in_site(points, campaign, home=1):
    """Return points that the vehicle counts from this take-off in the site frame."""
    site = campaign.site.latitude_deg, campaign.site.longitude_deg, campaign.site.height_m
    home = pymap3d.enu2geodetic(*campaign.flight.homes[home - 1], *site)
    return np.column_stack(pymap3d.ecef2enu(*pymap3d.enu2ecef(*np.transpose(points), *home), *site))


def misses(flight, sortie, campaign):
    """Return the worst differences between a flight and its sortie.

    Where pictures are taken on the move, the nearest one counts for each that was planned.
    """
    shots = [shot for _, shot in sortie.photos]
    planned_places = np.array([shot.position for shot in shots])
    planned_aims = np.degrees([(shot.yaw, shot.pitch) for shot in shots])
    places = in_site([photo.position for photo in flight.photos], campaign, sortie.home)
    aims = np.array([(photo.yaw, photo.pitch) for photo in flight.photos])
    if sortie.runs:
        taken = KDTree(_with_heading(places, aims[:, 0]))
        _, nearest = taken.query(_with_heading(planned_places, planned_aims[:, 0]))
        places, aims = places[nearest], aims[nearest]
    elif len(places) != len(shots):
        raise ValueError(f"{len(places)} photos instead of {len(shots)}")
    yaw_errors, pitch_errors = (aims - planned_aims).T

    path = in_site(flight.path, campaign, sortie.home)
    off_route, _ = KDTree(_finely_sampled(sortie.route)).query(path)
    return {
        "place_m": np.linalg.norm(places - planned_places, axis=1).max(),
        "speed_m_s": max(photo.speed for photo in flight.photos),
        "yaw_deg": np.abs((yaw_errors + 180) % 360 - 180).max(),
        "pitch_deg": np.abs(pitch_errors).max(),
        "route_m": off_route.max(),
        "time_percent": 100 * (flight.seconds / sortie.seconds - 1),
    }


def _with_heading(places, yaws_deg):
    """Return places with their headings as two more columns, which tell opposite passes apart."""
    yaws = np.radians(yaws_deg)
    return np.column_stack([places, np.cos(yaws), np.sin(yaws)])


def _finely_sampled(route):
    """Return a point at every 2 cm of a route."""
    legs = np.linalg.norm(np.diff(route, axis=0), axis=1)
    at_corners = np.concatenate([[0], legs.cumsum()])
    distances = np.arange(0, at_corners[-1], 0.02)
    return np.column_stack([np.interp(distances, at_corners, axis) for axis in route.T])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "folders", nargs="+", type=Path, help="each with a campaign.toml and its tables"
    )
    parser.add_argument("--capture", choices=["stops", "moving", "video"], default="stops")
    options = parser.parse_args()
    for source in options.folders:
        for aircraft in ("px4", "ardupilot"):
            with tempfile.TemporaryDirectory() as folder:
                plan, paths = planned(source, Path(folder) / "copy", aircraft, options.capture)
                rows = [
                    misses(flown(path, aircraft == "ardupilot"), sortie, plan.campaign)
                    for path, sortie in zip(paths, plan.sorties, strict=True)
                ]
            print(f"{source.name} on {aircraft}: {len(paths)} sorties, {len(plan.photos)} photos")
            for name in rows[0]:
                values = [row[name] for row in rows]
                print(f"  {name:13}{min(values):7.2f} to {max(values):.2f}")
