import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from skymetrology.methods import EXAMPLES

ROOT = Path(__file__).parents[2]


def test_a_wheel_carries_the_examples_and_the_page_and_works_outside_the_checkout(tmp_path):
    wheels = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = wheels.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    package = tmp_path / "site/skymetrology"
    assert (package / "reports/page.html").is_file()
    for method in EXAMPLES:
        assert {path.name for path in (package / "missions" / method).iterdir()} == {
            path.name for path in (ROOT / "missions" / method).iterdir()
        }
    (package / "missions/heliostat/only-in-the-wheel.txt").touch()
    command = [sys.executable, "-m", "skymetrology", "init", "heliostat", "mine"]
    subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(package.parent)}, check=True
    )
    written = {path.name for path in (tmp_path / "mine").iterdir()}
    assert written >= {"campaign.toml", "heliostats.csv", "only-in-the-wheel.txt"}
