"""The time that the whole `plan` command takes for each campaign given, against the first."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaigns", nargs="+")
    times = []
    for campaign in parser.parse_args().campaigns:
        with tempfile.TemporaryDirectory() as output:
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "skymetrology", "plan", campaign, "-o", output], check=True)
            times.append(time.perf_counter() - start)
            photos = json.loads((Path(output) / "summary.json").read_text())["photos"]
            size = (Path(output) / "report.html").stat().st_size / 1e6
        print(f"{campaign}: {times[-1]:.1f} s, {times[-1] / times[0]:.1f} × the first; {photos} photos; {size:.1f} MB")
