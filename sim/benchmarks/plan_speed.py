"""Time the whole `plan` command for Woomera's field and any given campaigns, against NSTTF's.

python -m sim.benchmarks.plan_speed [--capture video] [CAMPAIGN...]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sim.rehearsal import REAL, change_campaign
from skymetrology.errors import counted


def woomera(folder):
    """Write a campaign for Woomera's field into a new folder, and return that.

    Its export gives only places and aim points, so the heliostat, camera and drone are NSTTF's.
    """
    shutil.copytree(REAL / "nsttf", folder, copy_function=shutil.copyfile)
    changes = {
        "site": {
            "latitude_deg": -31.2,
            "longitude_deg": 136.8,
            "height_m": 165.0,
            "timezone": "Australia/Adelaide",
        },
        "heliostat.layout": str(REAL / "woomera" / "SF_woomera_SolarPILOT.csv"),
        # Stowed face up, these heliostats would close the sky for most of the day.
        "heliostat.stow_deg": [180.0, -90.0],
        "flight.start": "2026-10-06T08:30:00",
        "flight.home_m": [60.0, 60.0, -4.0],  # the pivots are at 0
        "obstacles": [
            {"name": "tower", "centre_m": [0.0, 0.0], "radius_m": 10.0, "height_m": 210.0}
        ],
    }
    change_campaign(folder / "campaign.toml", changes)
    return folder


def woomera_face_up(folder):
    """Write NSTTF's campaign with Woomera's layout and longer batteries, and return its folder.

    Its idle heliostats face up, so it has the most reflected light to check.
    """
    shutil.copytree(REAL / "nsttf", folder, copy_function=shutil.copyfile)
    layout = str(REAL / "woomera" / "SF_woomera_SolarPILOT.csv")
    change_campaign(
        folder / "campaign.toml", {"heliostat.layout": layout, "flight.battery_minutes": 40.0}
    )
    return folder


def copied(source, folder, capture):
    """Return the file of a campaign with this way of capturing, copied into the folder if need be.

    The real fields' photos are a Mavic 3E's, so their video is that aircraft's too.
    """
    campaign = Path(source) / "campaign.toml" if Path(source).is_dir() else Path(source)
    if capture == "stops":
        return campaign
    shutil.copytree(campaign.parent, folder, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    changes = {"flight.capture": capture}
    if campaign.parent.name in ("nsttf", "woomera"):
        changes |= {
            "camera": None,
            "flight.aircraft": "dji-mavic-3e",
            "flight.max_mission_items": 500,
        }
    return change_campaign(folder / campaign.name, changes).path


def children_cpu_seconds():
    """Return the CPU time of all child processes that have ended."""
    times = os.times()
    return times.children_user + times.children_system


def timed(campaign):
    """Run `plan`, and return its CPU seconds and a line on what it planned."""
    with tempfile.TemporaryDirectory() as output:
        command = [sys.executable, "-m", "skymetrology", "plan", campaign, "-o", output]
        start = time.perf_counter()
        cpu_before = children_cpu_seconds()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - start
        cpu_seconds = children_cpu_seconds() - cpu_before
        summary = json.loads((Path(output) / "summary.json").read_text())
        megabytes = {path.name: path.stat().st_size / 1e6 for path in Path(output).iterdir()}
    uncertainty = summary.get("sdx_uncertainty_mrad") or summary.get("normal_uncertainty_mrad")
    hours = summary["flight_minutes"] / 60
    parts = [
        f"{seconds:.1f} s by the clock",
        f"{summary['photos']} photos, {len(summary['sorties'])} sorties, {hours:.1f} h on"
        f" {counted(summary['days'], 'day')}",
        f"{uncertainty} mrad, {summary['storage_gb']:.0f} GB",
        f"report {megabytes['report.html']:.1f} MB, all files {sum(megabytes.values()):.0f} MB",
    ]
    return cpu_seconds, "; ".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaigns", nargs="*")
    parser.add_argument("--capture", choices=["stops", "moving", "video"], default="stops")
    options = parser.parse_args()
    timed(REAL / "nsttf")  # compiles the kernels, if they are not cached yet
    with tempfile.TemporaryDirectory() as scratch:
        campaigns = {"NSTTF": REAL / "nsttf", "Woomera": woomera(Path(scratch) / "woomera")}
        if options.capture == "stops":
            campaigns["Woomera, face up"] = woomera_face_up(Path(scratch) / "face-up")
        times = []
        for name, campaign in (campaigns | {other: other for other in options.campaigns}).items():
            cpu, about = timed(copied(campaign, Path(scratch) / str(len(times)), options.capture))
            times.append(cpu)
            print(f"{name}: {cpu:.1f} s of CPU, {cpu / times[0]:.1f} × NSTTF; {about}", flush=True)
