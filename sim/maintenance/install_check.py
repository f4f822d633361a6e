"""Install the package as a user would, from a wheel and from git, and run every demo from each.

    python -m sim.maintenance.install_check [METHOD...]

It takes some minutes and needs the package index. The wheel is of the files as they are; the git
URL gives the last commit. The dependencies are installed once, with the wheel and without the
constraints.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from skymetrology.methods import METHODS

ROOT = Path(__file__).resolve().parents[2]
# Nothing may lead to the checkout, or to code that was compiled from it.
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA"))
}


def run(label, folder, *command):
    """Run a command, and return whether it succeeds. Its output is shown only if it does not."""
    start = time.perf_counter()
    outcome = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    print(
        f"{label}: {'FAILED' if outcome.returncode else 'ok'}, {time.perf_counter() - start:.0f} s",
        flush=True,
    )
    if outcome.returncode:
        print(outcome.stdout + outcome.stderr, flush=True)
    return not outcome.returncode


def demos_work(source, scripts, folder, methods):
    """Return whether each method's demo succeeds and writes its report in a new folder."""
    folder.mkdir()
    passed = []
    for method in methods:
        command = [scripts / "skymetrology", "demo", method, "-o", method]
        passed.append(run(f"{source}, demo {method}", folder, *command))
    missing = [name for name in methods if not (folder / name / "result/report.html").is_file()]
    if missing:
        print(f"{source}: no report of {', '.join(missing)}")
    return all(passed) and not missing


def check(scratch, methods):
    """Return whether the demos work in a new environment, from a wheel and then from git."""
    venv.create(scratch / "venv", with_pip=True)
    scripts = scratch / "venv" / ("Scripts" if os.name == "nt" else "bin")

    def pip(label, *arguments):
        command = [scripts / "python", "-m", "pip", *arguments]
        if not run(label, scratch, *command):
            sys.exit(1)

    pip("building the wheel", "wheel", "--no-deps", f"--wheel-dir={scratch}", ROOT)
    pip("installing the wheel", "install", *scratch.glob("skymetrology-*.whl"))
    from_wheel = demos_work("wheel", scripts, scratch / "from a wheel", methods)
    pip("removing it", "uninstall", "--yes", "skymetrology")
    pip("installing from git", "install", f"git+{ROOT.as_uri()}")
    return demos_work("git", scripts, scratch / "from git", methods) and from_wheel


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS, help=f"any of: {', '.join(METHODS)}")
    methods = parser.parse_args().methods
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if check(Path(scratch), methods) else 1)
