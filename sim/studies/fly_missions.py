"""Plan a campaign for PX4 and for ArduPilot, upload every sortie to the stand-in vehicle, and fly it.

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
    """The plan of a copy of the campaign in ``source``, and its `.plan` files."""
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
    with Vehicle(
        port := free_port(), ardupilot, home=home, beat_s=0.02, parameters=parameters
    ) as vehicle:
        skymetrology.upload(path, f"udpin://127.0.0.1:{port}")
    return vehicle.fly()


def in_site(points, campaign, home=1):
    """The vehicle counts from home."""
    site = campaign.site.latitude_deg, campaign.site.longitude_deg, campaign.site.height_m
    home = pymap3d.enu2geodetic(*campaign.flight.homes[home - 1], *site)
    return np.column_stack(pymap3d.ecef2enu(*pymap3d.enu2ecef(*np.transpose(points), *home), *site))


def misses(flight, sortie, campaign):
    """The worst differences between a flight and its sortie. On the move, the nearest picture counts."""
    shots, taken = [shot for _, shot in sortie.photos], flight.photos
    places = in_site([photo.position for photo in taken], campaign, sortie.home)
    if sortie.runs:
        poses = np.column_stack(
            [places, np.cos(yaws := np.radians([photo.yaw for photo in taken])), np.sin(yaws)]
        )
        nearest = KDTree(poses).query(
            [(*shot.position, np.cos(shot.yaw), np.sin(shot.yaw)) for shot in shots]
        )[1]
        places, taken = places[nearest], [taken[index] for index in nearest]
    elif len(taken) != len(shots):
        raise ValueError(f"{len(taken)} photos instead of {len(shots)}")
    aims = [(photo.yaw, photo.pitch) for photo in taken] - np.degrees(
        [(s.yaw, s.pitch) for s in shots]
    )
    along = np.concatenate([[0], np.linalg.norm(np.diff(sortie.route, axis=0), axis=1).cumsum()])
    route = np.column_stack(
        [np.interp(np.arange(0, along[-1], 0.02), along, axis) for axis in sortie.route.T]
    )
    return {
        "place_m": np.linalg.norm(places - [shot.position for shot in shots], axis=1).max(),
        "speed_m_s": max(photo.speed for photo in flight.photos),
        "yaw_deg": np.abs((aims[:, 0] + 180) % 360 - 180).max(),
        "pitch_deg": np.abs(aims[:, 1]).max(),
        "route_m": KDTree(route).query(in_site(flight.path, campaign, sortie.home))[0].max(),
        "time_percent": 100 * (flight.seconds / sortie.seconds - 1),
    }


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
                print(
                    f"  {name:13}{min(row[name] for row in rows):7.2f} to"
                    f" {max(row[name] for row in rows):.2f}"
                )
