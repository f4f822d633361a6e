"""The time of the whole `plan` command for Woomera's field, and for any campaigns given, against NSTTF's.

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

from sim.rehearsal import change_campaign
from skymetrology.errors import counted

REAL = (
    Path(
        os.environ.get("SKYMETROLOGY_REFERENCE_DATA", Path(__file__).parents[3] / "shared")
    ).resolve()
    / "real"
)


def woomera(folder):
    """The export gives only places and aim points, so the heliostat, the camera and the drone are NSTTF's."""
    shutil.copytree(REAL / "nsttf", folder, copy_function=shutil.copyfile)
    changes = {
        "site": {
            "latitude_deg": -31.2,
            "longitude_deg": 136.8,
            "height_m": 165.0,
            "timezone": "Australia/Adelaide",
        },
        "heliostat.layout": str(REAL / "woomera" / "SF_woomera_SolarPILOT.csv"),
        "heliostat.stow_deg": [
            180.0,
            -90.0,
        ],  # face up, these would close the sky for most of the day
        "flight.start": "2026-10-06T08:30:00",
        "flight.home_m": [60.0, 60.0, -4.0],  # the pivots are at 0
        "obstacles": [
            {"name": "tower", "centre_m": [0.0, 0.0], "radius_m": 10.0, "height_m": 210.0}
        ],
    }
    change_campaign(folder / "campaign.toml", changes)
    return folder


def woomera_face_up(folder):
    """NSTTF's campaign with Woomera's layout and longer batteries. Its idle heliostats' light is the most to check."""
    shutil.copytree(REAL / "nsttf", folder, copy_function=shutil.copyfile)
    layout = str(REAL / "woomera" / "SF_woomera_SolarPILOT.csv")
    change_campaign(
        folder / "campaign.toml", {"heliostat.layout": layout, "flight.battery_minutes": 40.0}
    )
    return folder


def copied(source, folder, capture):
    """Another way of capturing. Woomera's photos are a Mavic 3E's, so its video is that aircraft's too."""
    campaign = Path(source) / "campaign.toml" if Path(source).is_dir() else Path(source)
    if capture == "stops":
        return campaign
    shutil.copytree(campaign.parent, folder, copy_function=shutil.copyfile)
    folder.chmod(0o700)
    is_real = campaign.parent.name in ("nsttf", "woomera")
    mavic = (
        {"camera": None, "flight.aircraft": "dji-mavic-3e", "flight.max_mission_items": 500}
        if is_real
        else {}
    )
    return change_campaign(folder / campaign.name, {"flight.capture": capture} | mavic).path


def timed(campaign):
    """CPU seconds, and a line on what was planned."""
    with tempfile.TemporaryDirectory() as output:
        start, before = time.perf_counter(), sum(os.times()[2:4])
        command = [sys.executable, "-m", "skymetrology", "plan", campaign, "-o", output]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        wall, cpu = time.perf_counter() - start, sum(os.times()[2:4]) - before
        summary = json.loads((Path(output) / "summary.json").read_text())
        sizes = {path.name: path.stat().st_size / 1e6 for path in Path(output).iterdir()}
    uncertainty = summary.get("sdx_uncertainty_mrad") or summary.get("normal_uncertainty_mrad")
    return (
        cpu,
        (
            f"{wall:.1f} s by the clock; {summary['photos']} photos, {len(summary['sorties'])}"
            f" sorties, {summary['flight_minutes'] / 60:.1f} h on"
            f" {counted(summary['days'], 'day')}; {uncertainty} mrad, {summary['storage_gb']:.0f}"
            f" GB; report {sizes['report.html']:.1f} MB, all files {sum(sizes.values()):.0f} MB"
        ),
    )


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
