"""Time and peak memory of `process` on a scan of 5 million points. It needs the [scan] extra, and Linux."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.results import summary_of

SCAN = {
    "points.simulation": {"kind": "scan", "per_panel": 413**2, "noise_m": 0.001}
}  # on 28 panels, plus the tube
# The process reads its own peak: the operating system's account of a child starts from the parent's size.
_MEASURED = """
import re, sys, time, skymetrology
skymetrology.process(skymetrology.load_campaign(sys.argv[1]), sys.argv[2])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def timed_process(flight):
    """Process a campaign in a process of its own, report and all, and print what that took. Returns the result."""
    start, command = (
        time.perf_counter(),
        [
            sys.executable,
            "-c",
            _MEASURED,
            flight / "campaign.toml",
            flight / "result",
        ],
    )
    cpu, kibibytes = map(
        float, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()
    )
    print(
        f"{time.perf_counter() - start:.1f} s, {cpu:.1f} s of CPU, {kibibytes * 1024 / 1e6:.0f} MB"
        " at the peak"
    )
    return flight / "result" / "result.nc"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        flight = Path(scratch) / "flight"
        truth = skymetrology.simulate(varied("point-cloud", scratch, SCAN), flight)
        with next(flight.glob("points/*.ply")).open("rb") as file:
            print(file.read(100).split(b"\n")[2].split()[-1].decode(), "points with 1 mm of noise")
        figures = summary_of(skymetrology.compare(timed_process(flight), truth))["figures"]
        for name in ("sdx", "panel_angle", "absorber_dx", "absorber_dz"):
            one = figures[name]
            print(
                f"{name}: {one['rms']:.3f} {one['units']} RMS error, stated"
                f" {one['stated_uncertainty'] or 'none'}"
            )
