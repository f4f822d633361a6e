import os
import subprocess
import sys
from pathlib import Path

import pytest

import skymetrology.cli


@pytest.fixture(scope="session")
def reference():
    """The folder of reference flights and real data, which is not part of the project."""
    folder = Path(
        os.environ.get("SKYMETROLOGY_REFERENCE_DATA", Path(__file__).parents[2] / "shared")
    )
    if not (folder / "flights").is_dir():
        pytest.skip(f"no reference data in {folder}; set SKYMETROLOGY_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def score(reference):
    """Fails unless a result passes the reference data's own scoring script."""

    def check(campaign, result):
        command = [sys.executable, reference / "flights" / "score.py", campaign, result]
        outcome = subprocess.run(command, capture_output=True, text=True)
        assert outcome.returncode == 0, outcome.stdout + outcome.stderr

    return check


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process; returns the exit code, stdout and stderr."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["skymetrology", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            skymetrology.cli.main()
        return stop.value.code, *capsys.readouterr()

    return run
