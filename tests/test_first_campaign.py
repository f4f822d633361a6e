"""The walk-through runs as it is written, and prints what the page says that it prints."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sim.rehearsal import change_campaign

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/first-campaign.md").read_text("utf-8")
CAMPAIGN = Path("plant/campaign.toml")

# Half a step of a drive. The page's corrections are rounded, and stated to 0.1°.
CORRECTION_TOLERANCE_DEG = 0.05


def step(number):
    """Return the text of one numbered step."""
    return re.search(rf"^## {number}\. .*?(?=^## )", PAGE, re.MULTILINE | re.DOTALL)[0]


def blocks(text, language):
    """Return the contents of a text's fenced blocks in one language."""
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def wording(line):
    """Return a line without its numbers, whose last digits depend on the machine."""
    return " ".join(re.sub(r"[-+]?\d[\d.]*", "#", line).split())


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Return a function that runs a step's commands, and holds their output against the page's."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        program, *arguments = shlex.split(command)
        if program == "cp":
            _, source, target = arguments
            shutil.copytree(ROOT / source, target)
            return ""
        if program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
            return ""
        code, out, error = cli(*arguments)
        assert code == 0, f"{command}: {error}"
        return out

    def follow_step(number):
        commands = "".join(blocks(step(number), "sh")).splitlines()
        printed = "".join(run(command) for command in commands)
        shown = "".join(blocks(step(number), "text"))
        shown_lines = {wording(line) for line in shown.splitlines() if line}
        assert shown_lines <= {wording(line) for line in printed.splitlines()}
        return printed

    return follow_step


def test_the_page_shows_the_example_campaign_and_its_plan(follow):
    follow(1)
    (shown_campaign,) = blocks(step(1), "toml")
    assert shown_campaign in CAMPAIGN.read_text("utf-8")

    printed = follow(2)
    (shown_plan,) = blocks(step(2), "text")
    assert set(shown_plan.splitlines()) <= set(printed.splitlines())
    assert Path("plant/flights/2027-11-02/photos").is_dir()
    assert "return height to 25 m" in Path("plant/plan/report.html").read_text("utf-8")


def test_the_page_shows_the_message_for_a_longitude_without_its_minus(follow, cli):
    follow(1)
    change_campaign(CAMPAIGN, {"site.longitude_deg": 79.95})
    code, _, error = cli("plan", "plant", "-o", "plant/plan")
    (shown,) = blocks(step(2), "console")
    assert code == 2
    assert shown.strip() in " ".join(error.split())


@pytest.mark.slow
def test_the_walk_through_leads_from_a_drawing_to_corrections_that_help(follow):
    for number in range(1, 8):
        follow(number)
    collectors = pd.read_csv("before/collectors.csv", index_col="collector")
    rows = re.findall(r"^\| (L01-\d) \| (\S+) \| \S+ \| (\w+) \|", step(6), re.MULTILINE)
    assert [name for name, _, _ in rows] == list(collectors.index)
    for name, correction, recommended in rows:
        found = collectors.loc[name]
        assert abs(found["correction_deg"] - float(correction)) < CORRECTION_TOLERANCE_DEG
        assert str(found["recommended"]) == recommended
    first_repair = pd.read_csv("before/repairs.csv").iloc[0]
    assert f"{first_repair['id']}, {first_repair['part']}" in step(6)
    assert first_repair["place"] in step(6)
    assert first_repair["task"] in step(6)

    (edits,) = blocks(step(8), "toml")
    edited = tomllib.loads(edits)
    changes = {
        "flight.start": edited["flight"]["start"],
        "trough.simulation.corrections": edited["trough"]["simulation"]["corrections"],
    }
    change_campaign(CAMPAIGN, changes)
    follow(8)
    follow(9)
    assert not pd.read_csv("after/collectors.csv")["recommended"].any()
    true_before = xr.load_dataset("rehearsal/truth.nc")["collector_offset"]
    true_after = xr.load_dataset("rehearsal-2/truth.nc")["collector_offset"]
    assert np.abs(true_after).max() < np.abs(true_before).max() / 4

    named = re.findall(r"`((?:plant/plan|rehearsal|before|after|worth|change)/[\w/.-]+)`", PAGE)
    assert [name for name in named if not Path(name).exists()] == []
