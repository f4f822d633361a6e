import json
import shutil

import cv2
import numpy as np
import pandas as pd
import pytest
from processor.exact_outlines import CAMERA, MIRROR
from pytest import approx

import skymetrology
from sim.rehearsal import IDEAL, SURVEYED, change_campaign, rehearse
from sim.studies.heliostat_scenes import SCENES
from sim.studies.measured_surface import JUELICH
from sim.studies.slips.heliostat import leds
from skymetrology.files.results import summary_of
from skymetrology.plant.camera import View
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.processor.heliostat.reflexes import find_reflexes
from skymetrology.processor.heliostat.samples import Facet, Samples, _well_supported
from skymetrology.processor.heliostat.visits import with_tie_photos
from skymetrology.processor.pose.fixes import Fix, Search
from skymetrology.processor.pose.shared import StatedUncertainties
from skymetrology.processor.pose.survey import Survey

OTHER_SCENES = [name for name in SCENES if name not in ("example", "video")]


def test_the_reference_flight_passes_its_score(reference, score, tmp_path):
    flight = reference / "flights/heliostat"
    skymetrology.process(skymetrology.load_campaign(flight), tmp_path)
    score(flight, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (
        list(summary["not_measured"]) == ["AC24"]
        and "outline suggests" in summary["not_measured"]["AC24"]
    )
    assert list(summary["skipped_photos"]) == ["DJI_0025.JPG"]
    assert list(summary["down_weighted_photos"]) == ["DJI_0018.JPG"]
    defects = {check["code"]: check["subjects"] for check in summary["defects"]}
    assert summary["quality"]["verdict"] == "good" and defects["heliostat-stuck"] == ["AC24"]

    # Applying the corrections to the true angles must give the commanded ones.
    truth = np.load(flight / "truth.npz")
    tables = (flight / "heliostats.csv", tmp_path / "corrections.csv")
    commanded, corrections = (
        pd.read_csv(table, index_col="id").loc[truth["heliostat"]] for table in tables
    )
    east, north, up = truth["normal"].T
    for name, angle in (
        ("azimuth", np.arctan2(east, north) % (2 * np.pi)),
        ("elevation", np.arcsin(up)),
    ):
        corrected = angle + corrections[f"{name}_correction_mrad"].to_numpy() / 1e3
        assert corrected == approx(np.radians(commanded[f"normal_{name}_deg"].to_numpy()), abs=3e-4)


@pytest.mark.slow
def test_three_slips_at_once_are_named_and_leave_the_score(reference, score, tmp_path):
    flight = reference / "flights/heliostat"
    shutil.copyfile(flight / "campaign.toml", tmp_path / "campaign.toml")
    layout = pd.read_csv(flight / "heliostats.csv").assign(time="2026-04-14T08:10:00Z")
    layout["normal_azimuth_deg"] -= 180
    layout.to_csv(tmp_path / "heliostats.csv", index=False)
    leds("colour", lambda colours: colours[[0, 2, 1]])(tmp_path)
    campaign = change_campaign(
        tmp_path / "campaign.toml", {"photos.folder": str(flight / "photos")}
    )
    skymetrology.process(campaign, tmp_path / "result")
    score(flight, tmp_path / "result")
    checks = json.loads((tmp_path / "result/summary.json").read_text())["quality"]["checks"]
    doubts = {check["code"] for check in checks if not check["passed"]}
    assert doubts == {"layout-reading", "layout-time", "led-offsets"}


def test_photos_of_another_site_give_no_result(reference, tmp_path):
    for name in ("campaign.toml", "heliostats.csv"):
        shutil.copyfile(reference / "flights/heliostat" / name, tmp_path / name)
    campaign = change_campaign(
        tmp_path / "campaign.toml",
        {"photos.folder": str(reference / "flights/trough-shape/photos")},
    )
    with pytest.raises(skymetrology.JobError, match="it is from another site"):
        skymetrology.process(campaign)


@pytest.mark.parametrize(
    "scene",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "night")) for name in OTHER_SCENES],
)
def test_other_scenes(scene, tmp_path):
    result, _, figures = rehearse("heliostat", tmp_path, SCENES[scene] | IDEAL | SURVEYED)
    normal, canting = figures["normal"], figures["canting"]
    assert normal["count"] == 11 and result["normal"].sel(heliostat="C02").isnull().all()
    assert summary_of(result)["quality"]["verdict"] == "good"
    assert normal["rms"] < 0.15 and canting["rms"] < 0.09
    assert 0.4 < normal["rms"] / normal["stated_uncertainty"] < 1.6
    assert 0.4 < canting["rms"] / canting["stated_uncertainty"] < 1.6


def spots(*discs, size=(60, 80)):
    """Discs (x, y, radius, bgr) on blue sky, drawn eight times as large and shrunk."""
    image = np.full((size[0] * 8, size[1] * 8, 3), (150, 110, 85), np.uint8)
    for x, y, radius, colour in discs:
        cv2.circle(image, (round(8 * x + 3.5), round(8 * y + 3.5)), round(8 * radius), colour, -1)
    return cv2.GaussianBlur(
        cv2.resize(image, size[::-1], interpolation=cv2.INTER_AREA), (0, 0), 0.6
    )


RED_GREEN_BLUE = np.eye(3)[::-1]


def test_touching_reflexes_are_split_and_colourless_spots_dropped():
    image = spots(
        (20.3, 30, 2, (60, 60, 255)), (24.3, 30, 2, (60, 255, 60)), (60, 20, 2, (255, 255, 255))
    )
    found = find_reflexes(image, RED_GREEN_BLUE, 4.0, False, None)
    assert found["led"].tolist() == [0, 1]
    assert found["pixel"] == approx(np.array([[20.3, 30], [24.3, 30]]), abs=0.3)


def test_a_large_reflex_with_a_white_core_gives_its_centre_or_its_cells():
    image = spots((40, 30, 8, (60, 60, 255)), (40, 30, 2, (255, 255, 255)))
    (centre,) = find_reflexes(image, RED_GREEN_BLUE, 16.0, False, None)
    cells = find_reflexes(image, RED_GREEN_BLUE, 16.0, True, None)
    assert centre["led"] == 0 and centre["pixel"] == approx([40, 30], abs=0.1)
    assert (
        len(cells) > 12
        and cells["is_cell"].all()
        and np.linalg.norm(cells["pixel"] - (40, 30), axis=1).max() < 8
    )


def test_photos_between_two_groups_show_the_one_that_they_aim_at():
    pivots, meetings = (
        np.array([(x, 0.0, 0.0) for x in (-3, 3, 37, 43)]),
        np.array([(0, -40, 40.0), (40, -40, 40.0)]),
    )
    commanded = heliostat_to_site(*azimuth_elevation(meetings.repeat(2, 0) - pivots))
    survey = Survey(Field(tuple("abcd"), MIRROR, pivots, commanded), StatedUncertainties())

    def fix(position, east):
        view = View(CAMERA, position, camera_to_site(*azimuth_elevation((east, 0, 0) - position)))
        return Search(Fix(view, np.full(3, 0.01)))

    way = np.array([20, -60, 30.0])
    fixes = [*[fix(meetings[0], 0)] * 3, fix(way, 0), fix(way, 40), *[fix(meetings[1], 40)] * 3]
    aimed = [
        one.objects if one.objects is None else one.objects.tolist()
        for one in with_tie_photos(survey, fixes)
    ]
    assert aimed == [None] * 3 + [[0, 1], [2, 3]] + [None] * 3


@pytest.mark.parametrize(
    ("photos", "leds", "is_kept"), [([0, 1, 1], [0, 0, 0], False), ([0, 1, 2], [0, 1, 0], True)]
)
def test_a_facet_is_believed_to_be_far_off_only_by_several_photos_and_colours(
    photos, leds, is_kept
):
    photos, leds = np.array([0, 1, 2] * 3 + photos), np.array([0, 1, 2] * 3 + leds)
    samples = Samples(
        photos, np.zeros(12, int), np.zeros((12, 2)), leds, np.zeros((12, 3)), np.zeros(12, bool)
    )
    facets = [
        Facet(0, number, own, None, None) for number, own in enumerate(np.arange(12).reshape(4, 3))
    ]
    slopes = np.repeat([[0.0, 0], [4e-4, 0], [0, -6e-4], [0.02, 0]], 3, 0)
    kept = _well_supported(facets, samples, slopes, np.arange(12))
    assert [facet.number for facet in kept] == [0, 1, 2, 3][: 3 + is_kept]


@pytest.mark.filterwarnings("ignore:.*RTK fix")
@pytest.mark.slow
def test_a_video_needs_no_survey_tie(tmp_path):
    result, _, figures = rehearse("heliostat", tmp_path, SCENES["video"])
    normal = figures["normal"]
    assert summary_of(result)["quality"]["verdict"] == "good"
    assert normal["count"] == 11 and normal["rms"] < 0.25 and normal["stated_uncertainty"] < 0.25


@pytest.mark.slow
def test_a_wavy_real_surface_does_not_pull_the_cameras_together(reference, tmp_path):
    """A pattern that has shrunk shows as a slope error that grows across every mirror."""
    result, truth, figures = rehearse(
        "heliostat", tmp_path, JUELICH | {"heliostat.pattern.step_m": 0.5}, seed=2
    )
    errors = (result["slope_y"] - truth["slope_y"].values).mean(["heliostat", "x"]).dropna("y")
    assert abs(np.polyfit(errors["y"], errors, 1)[0]) < 0.3
    assert figures["canting"]["rms"] < 0.2
