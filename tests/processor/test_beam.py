import json
import shutil

import cv2
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

import skymetrology
from sim.rehearsal import change_campaign, rehearse, varied
from sim.studies.real_beams import distances
from sim.studies.slips import beam as beam_slips
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.readings.beam_frames import read_beam_frames
from skymetrology.files.results import checks_of, summary_of
from skymetrology.plant.target import aimed_normals
from skymetrology.processor.beam.examination import input_checks
from skymetrology.processor.beam.locate import Reference
from skymetrology.processor.beam.spot import measure_spot
from skymetrology.reports.results.beam import tables

XY = np.stack(np.meshgrid(*[np.linspace(-4, 4, 192)] * 2), -1)
DAYLIGHT = 1 + 0.03 * XY[..., 0] - 0.004 * XY[..., 1] ** 2


def gaussian(centre, covariance):
    return multivariate_normal(centre, covariance).pdf(XY)


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beam")
    return folder / "flight", *rehearse("beam", folder, {"beam.target_uncertainty_m": 0.005})


def test_the_real_beams_lie_where_paint_publishes_them(reference, tmp_path):
    folder = reference / "real/beams"
    result = skymetrology.process(skymetrology.load_campaign(folder), tmp_path)
    apart = distances(result, folder)["utis"].drop("216331")
    assert apart.median() < 50 and apart.max() < 80
    assert result["frame"].values[result["second_beam"] > 0].tolist() == ["216331"]
    assert "second beam lies on the target in 216331" in (tmp_path / "report.html").read_text()


def test_a_gaussian_beam_gives_its_closed_form_figures():
    spot = measure_spot(DAYLIGHT + gaussian((0.7, -0.4), 0.36), XY, None)
    assert spot.centroid == approx((0.7, -0.4), abs=0.005)
    assert np.sqrt(np.diag(spot.covariance)) == approx([0.6, 0.6], rel=0.1)
    assert spot.radius_90 == approx(0.6 * np.sqrt(2 * np.log(10)), rel=0.1)
    assert not spot.second_beam and spot.edge_level == 0


def test_a_background_frame_of_another_exposure_takes_a_shadow_off():
    shaded = DAYLIGHT * np.where(XY[..., 0] > 1, 0.6, 1.0)
    spot = measure_spot(shaded + gaussian((0.7, -0.4), 0.36), XY, 1.7 * shaded)
    assert spot.centroid == approx((0.7, -0.4), abs=0.01)


def test_a_second_beam_a_cut_one_and_none_are_told_apart():
    spot = measure_spot(DAYLIGHT + gaussian((-1, 0), 0.2) + gaussian((2, 2), 0.2) / 2, XY, None)
    assert spot.centroid == approx((-1, 0), abs=0.01) and spot.second_beam == approx(0.3, abs=0.15)
    assert measure_spot(DAYLIGHT + gaussian((3.4, 0), 0.25), XY, None).edge_level > 0.3
    with pytest.raises(UnusablePhotoError, match="no beam"):
        measure_spot(np.random.default_rng(0).normal(DAYLIGHT, 0.01), XY, None)


def test_the_normal_bisects_from_the_mirror_and_not_from_its_pivot():
    sun, spot = np.array([0.0, 0, 1]), np.array([0.0, 10, 0.5 * np.sqrt(0.5)])
    assert aimed_normals(np.zeros(3), np.array([0.5]), sun, spot) == approx(
        [0, 0.5**0.5, 0.5**0.5], abs=1e-5
    )


def test_a_rehearsal_lies_within_its_uncertainty(rehearsal):
    _, result, _, figures = rehearsal
    assert figures["centroid"]["count"] == 6 and figures["centroid"]["rms"] < 15
    assert 0.3 < figures["normal"]["rms"] / figures["normal"]["stated_uncertainty"] < 1.8
    assert result["camera_drift"].max() > 15 and not summary_of(result)["warnings"]


def test_a_result_feeds_a_tracking_model_that_gives_its_normals_back(rehearsal):
    result = rehearsal[1]
    figures = summary_of(skymetrology.compare(skymetrology.fit_tracking([result]), result))[
        "figures"
    ]
    assert (
        figures["normal"]["count"] == 6
        and figures["normal"]["rms"] < 0.1 * result["tracking_offset"].mean()
    )


def test_the_target_is_found_after_a_pan_and_a_zoom(rehearsal):
    light = cv2.imread(str(rehearsal[0] / "frames/SIM_0001.png"), 0).astype(np.float32) / 255
    corners = np.array(skymetrology.load_campaign(rehearsal[0]).beam.targets[0].corners_px)
    warp = cv2.getRotationMatrix2D((400, 500), 1.0, 1.3)
    found = Reference(light, corners).corners_in(cv2.warpAffine(light, warp, (900, 900)))
    assert found == approx(corners @ warp[:, :2].T + warp[:, 2], abs=0.4)
    far_dimmer = cv2.warpAffine(light, warp, (900, 900)) / 256
    assert Reference(light, corners).corners_in(far_dimmer) == approx(found, abs=0.01)


def test_a_bad_frame_is_named_and_stops_nothing(rehearsal, tmp_path):
    table = pd.read_csv(rehearsal[0] / "frames.csv").head(4)
    table["file"] = [
        rehearsal[0] / table["file"][0],
        "gone.png",
        "noise.png",
        rehearsal[0] / table["file"][3],
    ]
    table.loc[3, "time"] = None
    table.to_csv(tmp_path / "frames.csv", index=False)
    cv2.imwrite(
        str(tmp_path / "noise.png"),
        np.random.default_rng(0).integers(90, 200, (900, 900), np.uint8),
    )
    campaign = skymetrology.load_campaign(rehearsal[0])
    beam = campaign.beam.model_copy(update={"frames": tmp_path / "frames.csv"})
    result = skymetrology.process(campaign.model_copy(update={"beam": beam}), tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert list(summary["skipped_photos"]) == ["gone", "noise"]
    told = {check.code: (check.outcome, check.subjects) for check in checks_of(result)}
    assert told["beam-normals"] == ("note", ("SIM_0004",)) and told["frames-left-out"] == (
        "doubt",
        ("gone", "noise"),
    )
    assert result["centroid"].notnull().all("enu").values.tolist() == [True, False, False, True]
    model = skymetrology.fit_tracking([tmp_path / "out/beams.csv"])
    assert model["heliostat"].values.tolist() == ["A01"]
    for heir in (
        model,
        skymetrology.fit_tracking([result]),
        skymetrology.compare(model, rehearsal[1]),
    ):
        assert [check.code for check in checks_of(heir) if not check.passed][:1] == [
            "source-verdict"
        ]
        assert summary_of(heir)["quality"]["verdict"] == "doubtful"


def spoiled(rehearsal, folder, title):
    flight = shutil.copytree(rehearsal[0], folder / "flight")
    shutil.copy(rehearsal[0].parent / "heliostats.csv", folder)
    beam_slips.SLIPS[title].spoil(flight)
    return skymetrology.load_campaign(flight)


@pytest.mark.parametrize(
    ("title", "code", "text"),
    [
        ("the clock is an hour late", "beam-clock", "60.0 min after"),
        ("the clock is half a minute ahead", "beam-clock", "30 s before"),
        ("the clock has twelve hours", "beam-daylight", "the sun is down"),
        ("one time is mistyped", "beam-commands", "SIM_0003 (its command is for 10.0 min before"),
        ("the time is filled down", "beam-times-distinct", "at the same time"),
        (
            "one frame names a neighbour",
            "beam-commands",
            "SIM_0003 (its command is that of the heliostat A03)",
        ),
        ("left and right are swapped", "target-facing", "behind the target"),
        ("one corner is mistyped", "target-corners", "0.50 m"),
    ],
)
def test_a_slip_is_named_and_not_blamed_on_the_drives(rehearsal, tmp_path, title, code, text):
    campaign = spoiled(rehearsal, tmp_path, title)
    frames = read_beam_frames(campaign)
    result = rehearsal[1].assign_coords(heliostat=("frame", [frame.heliostat for frame in frames]))
    checks = input_checks(campaign, frames, result)
    doubt = next(check for check in checks if check.code == code)
    assert doubt.outcome == "doubt" and text in doubt.message
    doubted = {frame.heliostat for frame in frames if frame.name in doubt.subjects}
    doubted -= {frame.heliostat for frame in frames if frame.name not in doubt.subjects}
    assert not any(doubted & set(check.subjects) for check in checks if check.outcome == "defect")


def test_what_all_beams_miss_by_alike_is_the_targets(rehearsal, tmp_path):
    result = skymetrology.process(
        spoiled(rehearsal, tmp_path, "the target is listed 2 m high"), workers=1
    )
    (doubt,) = (check for check in checks_of(result) if not check.passed)
    assert doubt.code == "target-place" and doubt.value == approx(2, abs=0.3)


def test_half_a_command_is_refused(rehearsal, tmp_path):
    with pytest.raises(
        skymetrology.InputError,
        match="data row 3 has normal_azimuth_deg but no normal_elevation_deg",
    ):
        read_beam_frames(spoiled(rehearsal, tmp_path, "one angle of a command is blank"))
    (tmp_path / "flight/frames.csv").write_text("file,normal_elevation_deg\na.png,40\n")
    with pytest.raises(skymetrology.InputError, match="but no normal_azimuth_deg"):
        read_beam_frames(skymetrology.load_campaign(tmp_path / "flight"))


def test_a_result_and_its_own_table_count_once(rehearsal, tmp_path):
    pd.DataFrame(tables(rehearsal[1])["beams.csv"]).to_csv(tmp_path / "beams.csv", index=False)
    evaluated_again = rehearsal[1].assign(normal=rehearsal[1]["normal"] + 1e-4)
    model = skymetrology.fit_tracking([rehearsal[1], tmp_path / "beams.csv", evaluated_again])
    assert summary_of(model)["measurements"] == 6


def test_the_run_sheet_waits_for_the_sun_and_needs_a_target_that_faces_the_field(tmp_path):
    plan = skymetrology.plan(
        varied("beam", tmp_path, {"beam.start": "2027-03-15T22:00:00"}), tmp_path / "plan"
    )
    assert plan.summary["start"].startswith("2027-03-16T08:")
    mirrored = [[-4.0, 5.5, 34.0], [4.0, 5.5, 34.0], [-4.0, 5.5, 26.0], [4.0, 5.5, 26.0]]
    campaign = change_campaign(
        tmp_path / "campaign.toml", {"beam.targets": [{"name": "t", "corners_m": mirrored}]}
    )
    with pytest.raises(skymetrology.JobError, match="No target faces A01"):
        skymetrology.plan(campaign)
    with pytest.raises(skymetrology.InputError, match="must go upper left"):
        change_campaign(
            campaign.path, {"beam.targets": [{"name": "t", "corners_m": mirrored[::-1]}]}
        )
