"""Measure the time and peak memory of `process` on a day of flux operation frames.

    python -m sim.benchmarks.flux_day [COUNT...]

The table names one rendered frame of the example many times, and each row is decoded anew.
"""

import argparse
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import skymetrology
from sim.benchmarks.scan_speed import timed_process
from sim.rehearsal import change_campaign, varied
from sim.studies.flux_honesty import table_rows, write_rows

DAY = timedelta(hours=10)


def calibrated(folder):
    """Rehearse and calibrate the example, and return its folder and its first defocus row."""
    flight = folder / "flight"
    skymetrology.simulate(varied("flux", folder), flight)
    result = skymetrology.process(skymetrology.load_campaign(flight))
    (flight / "calibration.json").write_text(result.attrs["calibration"])
    change_campaign(flight / "campaign.toml", {"flux.calibration": "calibration.json"})
    return flight, next(
        row for row in table_rows(flight / "frames.csv") if row["role"] == "defocus"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "counts", nargs="*", type=int, default=[100, 3600], help="numbers of frames"
    )
    with tempfile.TemporaryDirectory() as scratch:
        counts = parser.parse_args().counts
        flight, frame = calibrated(Path(scratch))
        start = datetime.fromisoformat(frame["time"])
        for count in counts:
            times = (start + number * DAY / count for number in range(count))
            rows = [
                frame | {"role": "operation", "group": "", "time": time.isoformat()}
                for time in times
            ]
            write_rows(flight / "frames.csv", rows)
            print(f"{count} frames:")
            timed_process(flight)
