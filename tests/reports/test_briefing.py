"""What a flight's briefing tells the crew and the control room, and that it fits two pages."""

import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import skymetrology
from sim.rehearsal import varied
from skymetrology.methods import METHODS

WORDS = {"px4": "RTL_RETURN_ALT", "ardupilot": "RTL_CONE_SLOPE", "dji-mavic-3e": "DJI Pilot 2"}
AT_WORK = {"trough.tracking": True, "flight.start": "2027-02-17T12:00:00"}


def first_pages(example, folder, changes):
    """Return the plan, and the texts of its printed sections by their titles."""
    plan = skymetrology.plan(varied(example, folder, changes))
    report = METHODS[plan.campaign.method].steps().briefing(plan)
    return plan, {
        section.title: section.blocks for section in report.sections[: report.printed_sections]
    }


def steps_of(sections):
    title, (checklist,) = next(iter(sections.items()))
    assert title.startswith("Checklist for ")
    return checklist.steps


@pytest.mark.parametrize("aircraft", WORDS)
def test_the_briefing_opens_with_a_checklist_for_the_named_aircraft_alone(aircraft, tmp_path):
    plan, sections = first_pages("trough-survey", tmp_path, {"flight.aircraft": aircraft})
    text = str(steps_of(sections))
    assert [name for name, word in WORDS.items() if word in text] == [aircraft]
    if aircraft == "ardupilot":
        metres = plan.sorties[0].return_height
        assert (
            f"RTL_ALT_M to {metres}." in text
            and f"RTL_ALT, which counts centimetres, to {100 * metres}." in text
        )


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"flight.capture": "stops"}, r"from 1/1000 s to 1/2000 s.* rolling electronic shutter\.$"),
        (
            {"flight.capture": "stops", "flight.exposure_s": 1 / 4000},
            r"1/4000 s or shorter.*readout_s",
        ),
        ({"flight.capture": "stops", **AT_WORK}, r"to 1/2000 s.* glow, so start at 1/2000 s"),
        (AT_WORK, r"1/1000 s at the longest.* glow, so start at 1/4000 s"),
    ],
)
def test_the_exposure_has_both_ends_and_is_shorter_over_glowing_tubes(changes, advice, tmp_path):
    _, sections = first_pages(
        "trough-survey", tmp_path, {"flight.aircraft": "dji-mavic-3e", **changes}
    )
    assert re.search(advice, steps_of(sections)["Exposure"])


def test_a_plant_at_work_is_asked_for_nothing_but_its_drive_log(tmp_path):
    _, sections = first_pages("trough-survey", tmp_path, AT_WORK)
    (request,) = sections["For the control room"]
    assert "drive log of the 2 collectors" in request and "from 2027-02-17 11:50 to 12:1" in request
    assert "Park" not in request
    assert re.search(
        r"loses nothing up to 10 minutes, .*100 % at 60 minutes", steps_of(sections)["Take-off"]
    )


def test_the_control_room_gets_collectors_to_park_and_not_modules(tmp_path):
    field = {"rows": 6, "modules_per_row": 4, "elevation_deg": 88.0}
    changes = {"trough.field": field, "flight.home_m": [0.0, -60.0, 0.0], "flight.skip": ["B-*"]}
    plan, sections = first_pages("trough-survey", tmp_path, changes)
    table = pd.DataFrame(plan.tables["control-room.csv"])
    assert list(table["collector"]) == list("ACDEF") and set(table["elevation_deg"]) == {88.0}
    assert sections["Sorties"][0].columns["measures"] == ["5 collectors: A, C to F"]
    assert "at an elevation of 88°" in sections["For the control room"][0]


@pytest.mark.slow
@pytest.mark.parametrize("example", ["trough-shape", "heliostat", "soiling"])
def test_the_briefing_prints_on_two_pages_however_many_sorties_there_are(example, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    short_missions = {"flight.max_mission_items": 24, "flight.turnaround_minutes": 1.0}
    plan = skymetrology.plan(varied(example, tmp_path, short_missions), tmp_path / "plan")
    assert len(pd.read_csv(tmp_path / "plan/sorties.csv")) == len(plan.sorties) > 3

    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    as_root = ["--no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )  # or Chromium would not start
    printing = [
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--print-to-pdf={tmp_path / 'briefing.pdf'}",
    ]
    page = (tmp_path / "plan/report.html").as_uri()
    subprocess.run(
        [browser, "--headless", *as_root, *offline, *printing, page],
        capture_output=True,
        timeout=240,
    )
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "briefing.pdf").read_bytes())) == 2
