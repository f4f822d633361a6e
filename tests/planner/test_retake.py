"""`inspect` with a campaign, on pictures of a test pattern with a rehearsed flight's metadata."""

import json
import re
import shutil
from datetime import UTC, datetime, timedelta
from itertools import compress
from pathlib import Path

import cv2
import numpy as np
import pytest
from drone.routes import cylinder_distance, flown_points, in_site

import skymetrology
from sim.rehearsal import change_campaign, varied
from sim.stand_ins.autopilots import VIDEO_START
from skymetrology import JobError
from skymetrology.files.photos.metadata import Photo
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.sorties import retake
from skymetrology.planner.sorties.retake import retake_plan, review
from skymetrology.simulator.camera.jpeg import jpeg
from skymetrology.simulator.flight import exposures_of
from skymetrology.simulator.navigation import fly

MISSING, BLURRED, WHITE, FLOAT = 2, 4, 7, 8


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """The campaign's folder and its plan. Four photos went wrong."""
    folder, random = tmp_path_factory.mktemp("flown"), np.random.default_rng(0)
    campaign = varied(
        "heliostat", folder, {"heliostat.pattern.step_m": 1.0, "simulation.float_photos": [FLOAT]}
    )
    plan = skymetrology.plan(campaign)
    tiles = np.kron(random.integers(40, 220, (15, 20, 1)), np.ones((40, 40, 3))).astype(np.uint8)
    (folder / "photos").mkdir()
    for exposure in fly(
        campaign, plan.photos, np.random.default_rng(0)
    ):  # the retake's frame has the same shift
        pixels = cv2.GaussianBlur(tiles, (0, 0), 4 if exposure.number == BLURRED else 0.7)
        if exposure.number == WHITE:
            pixels[:200] = 255
        if exposure.number != MISSING:
            (folder / f"photos/{exposure.number}.jpg").write_bytes(
                jpeg(pixels, exposure, campaign.site.build())
            )
    return folder, plan


def test_each_poor_photo_is_named(flown, cli):
    folder, plan = flown
    code, text, _ = cli("inspect", folder / "campaign.toml", "--json")
    findings = json.loads(text)
    assert code == 0 and len(findings) == len(plan.photos)
    problems = {one["photo"]: one["problem"].split(":")[0] for one in findings if one["problem"]}
    assert problems == {
        MISSING: "missing",
        BLURRED: "blurred",
        WHITE: "overexposed",
        FLOAT: "no RTK fix",
    }
    assert all(one["file"] == f"{one['photo']}.jpg" for one in findings if one["photo"] != MISSING)


def test_the_retake_flies_to_those_photos_only_and_says_when(flown, cli, tmp_path):
    folder, plan = flown
    code, text, error = cli(
        "inspect", folder / "campaign.toml", "-o", tmp_path, "--start", "2027-03-16T10:00:00"
    )
    assert code == 0 and "to take again: 4" in text, error
    assert {path.suffix for path in tmp_path.glob("retake-01.*")} == {
        ".plan",
        ".waypoints",
        ".kmz",
        ".csv",
        ".txt",
    }
    items = json.loads((tmp_path / "retake-01.plan").read_text())["mission"]["items"]
    places = [items[n - 1]["params"][4:] for n, item in enumerate(items) if item["command"] == 2000]
    wanted = np.array(
        [plan.photos[number - 1][1].position for number in (MISSING, BLURRED, WHITE, FLOAT)]
    )
    distances = np.linalg.norm(in_site(places, 546.0, plan.campaign.site)[:, None] - wanted, axis=2)
    assert len(places) == 4 and distances.min(0).max() < 0.02
    assert (
        cylinder_distance(
            flown_points(tmp_path / "retake-01.plan", plan.campaign.site), (0, 0), 5, 45
        ).min()
        > 10
    )
    note = (tmp_path / "retake-01.txt").read_text()
    assert "2027-03-16 10:00 +0100" in note and "G01" in note


def test_a_retake_is_refused_when_the_sun_has_come_round_to_the_mirrors_axes(tmp_path):
    changes = {
        "flight.start": "2027-03-15T23:00:00",
        "flight.home_m": [30.0, 10.0, 0.0],
        "heliostat.pattern.step_m": 2.0,
    }
    plan = skymetrology.plan(varied("heliostat", tmp_path, changes))
    times = [
        datetime(2027, 1, 1, tzinfo=UTC) + timedelta(days=day, hours=hour)
        for day in range(0, 180, 5)
        for hour in range(24)
    ]
    nearness = plan.campaign.site.build().sun(times) @ plan.field.normals.mean(0)
    assert nearness.max() > 0.98
    with pytest.raises(JobError, match=r"cannot be taken again.*sunlight.*--start"):
        retake_plan(plan, [{"problem": "missing"}] * len(plan.photos), times[nearness.argmax()])


def test_a_good_photo_from_the_retake_replaces_the_poor_one(flown, cli, tmp_path):
    folder, plan = flown
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    sharp = cv2.imread(str(folder / "photos/1.jpg"))
    for exposure in fly(
        change_campaign(tmp_path / "campaign.toml", {"simulation": None}),
        plan.photos,
        np.random.default_rng(0),
    ):
        if exposure.number in (MISSING, BLURRED, WHITE, FLOAT):
            (tmp_path / f"photos/again-{exposure.number}.jpg").write_bytes(
                jpeg(sharp, exposure, plan.campaign.site.build())
            )
    code, text, _ = cli("inspect", tmp_path / "campaign.toml", "-o", tmp_path / "again")
    assert code == 0 and "to take again: 0" in text and not list(tmp_path.glob("again/*"))


def test_a_start_that_daylight_saving_repeats_is_bad_input(flown, cli, tmp_path):
    code, _, error = cli(
        "inspect", flown[0] / "campaign.toml", "-o", tmp_path, "--start", "2027-10-31T02:30:00"
    )
    assert code == 2 and "daylight saving" in error


SMALL = {
    "width_px": 64,
    "height_px": 48,
    "fx_px": 60.0,
    "fy_px": 60.0,
    "cx_px": 31.5,
    "cy_px": 23.5,
}
ROWS = {
    "trough.layout": None,
    "trough.field": {"rows": 2, "modules_per_row": 1},
    "flight.home_m": [0, -40, 0],
}


def problems_with(monkeypatch, plan, kept):
    """Of a rehearsed flight, with its shift and delay, of which only these pictures came home."""
    site, photos = plan.campaign.site.build(), []
    for one in compress(exposures_of(plan, np.random.default_rng(2)), kept):
        place = dict(
            zip(
                ("latitude_deg", "longitude_deg", "height_m"),
                site.to_geodetic(one.recorded_position),
                strict=True,
            )
        )
        angles = {"yaw_deg": np.degrees(one.shot.yaw), "pitch_deg": np.degrees(one.shot.pitch)}
        photos.append(Photo(Path(), str(one.number), rtk="fixed", **place, **angles))
    monkeypatch.setattr(retake, "campaign_photos", lambda *_: (photos, {}))
    monkeypatch.setattr(retake, "picture_faults", lambda photos: [None] * len(photos))
    return review(plan)


@pytest.mark.parametrize("capture", ["moving", "video"])
@pytest.mark.parametrize("method", ["trough-shape", "heliostat"])
def test_on_the_move_the_runs_that_lack_pictures_are_flown_again(
    tmp_path, monkeypatch, method, capture
):
    changes = {"flight.capture": capture, "site.origin_uncertainty_m": 2.0} | (
        ROWS if method == "trough-shape" else {}
    )
    plan = skymetrology.plan(varied(method, tmp_path, changes))
    shots, runs = [shot for _, shot in plan.photos], plan.sorties[0].runs
    assert not any(one["problem"] for one in problems_with(monkeypatch, plan, [True] * len(shots)))
    # The way back along the first pass, or all but the tie legs.
    lost = (
        runs[len(runs) // 2 :]
        if method == "trough-shape"
        else [r for r in runs if not r.pictures[0][1].is_tie]
    )
    gone = {id(shot) for run in lost for _, shot in run.pictures}
    findings = problems_with(monkeypatch, plan, [id(shot) not in gone for shot in shots])
    again = cleared(retake_plan(plan, findings, plan.photos[0][0]), "retake")
    assert [run.end.tolist() for run in again.sorties[0].runs] == [run.end.tolist() for run in lost]


def test_a_card_that_dropped_every_other_photo_is_noticed(tmp_path, monkeypatch):
    plan = skymetrology.plan(varied("trough-shape", tmp_path, {"flight.capture": "moving"}))
    findings = problems_with(monkeypatch, plan, np.arange(len(plan.photos)) % 2)
    assert 0.4 < np.mean([one["problem"] == "missing" for one in findings]) < 0.6


def test_a_video_that_ends_early_gets_a_retake_and_one_without_subtitles_is_named(tmp_path, cli):
    changes = ROWS | {
        "flight.capture": "video",
        "camera": SMALL,
        "trough.passes.photos": 12,
        "trough.faults": None,
    }
    skymetrology.simulate(varied("trough-shape", tmp_path, changes), flight := tmp_path / "flight")
    assert "to take again: 0" in cli("inspect", flight / "campaign.toml")[1]
    video = flight / "photos/SIM_0002.MP4"
    video.write_bytes(video.read_bytes()[: video.stat().st_size // 2])
    _, text, error = cli(
        "inspect",
        flight / "campaign.toml",
        "-o",
        tmp_path / "again",
        "--start",
        "2027-02-18T11:00:00",
    )
    assert re.search(r"! sortie-01 photos \d+ to \d+: missing", text) and "cut off" in error
    items = json.loads((tmp_path / "again/retake-01.plan").read_text())["mission"]["items"]
    assert [item["command"] for item in items].count(VIDEO_START) == 1
    video.with_suffix(".SRT").unlink()
    assert (
        "SIM_0002.MP4: no telemetry. Copy its .SRT" in cli("inspect", flight / "campaign.toml")[2]
    )
