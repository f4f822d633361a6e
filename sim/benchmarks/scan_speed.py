"""Measure the time and peak memory of `process` on a scan of 5 million points.

    python -m sim.benchmarks.scan_speed

It needs the [scan] extra, and Linux.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.results import summary_of

# So many points lie on each of 28 panels, and more on the tube.
SCAN = {"points.simulation": {"kind": "scan", "per_panel": 413**2, "noise_m": 0.001}}
# The child reads its peak itself, since the system's account of it starts from the parent's size.
_MEASURED = """
import re, sys, time, skymetrology
skymetrology.process(skymetrology.load_campaign(sys.argv[1]), sys.argv[2])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def timed_process(flight):
    """Process a campaign in a new process, print what that took, and return the result's file."""
    command = [sys.executable, "-c", _MEASURED, flight / "campaign.toml", flight / "result"]
    start = time.perf_counter()
    child = subprocess.run(command, check=True, stdout=subprocess.PIPE)
    seconds = time.perf_counter() - start
    cpu_seconds, kibibytes = map(float, child.stdout.split())
    megabytes = kibibytes * 1024 / 1e6
    print(f"{seconds:.1f} s, {cpu_seconds:.1f} s of CPU, {megabytes:.0f} MB at the peak")
    return flight / "result" / "result.nc"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        flight = Path(scratch) / "flight"
        truth = skymetrology.simulate(varied("point-cloud", scratch, SCAN), flight)
        with next(flight.glob("points/*.ply")).open("rb") as file:
            vertex_line = file.read(100).split(b"\n")[2]
        print(vertex_line.split()[-1].decode(), "points with 1 mm of noise")
        figures = summary_of(skymetrology.compare(timed_process(flight), truth))["figures"]
        for name in ("sdx", "panel_angle", "absorber_dx", "absorber_dz"):
            figure = figures[name]
            stated = figure["stated_uncertainty"] or "none"
            print(f"{name}: {figure['rms']:.3f} {figure['units']} RMS error, stated {stated}")
