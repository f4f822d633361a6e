import json
import shutil

import cv2
import numpy as np
import pandas as pd
import pytest

import skymetrology
from sim.rehearsal import IDEAL, change_campaign, rehearse
from sim.studies.slips.soiling import SLIPS
from sim.studies.soiling_scenes import DESIGN, ROW, SCENES
from skymetrology.files.results import checks_of, summary_of
from skymetrology.files.results.calibrations import read_calibration
from skymetrology.numeric import rms
from skymetrology.processor.soiling.days import StoredCalibration


@pytest.fixture(scope="module")
def processed(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("soiling")
    return folder, skymetrology.process(
        skymetrology.load_campaign(reference / "flights/soiling"), folder
    )


@pytest.fixture
def copy(reference, tmp_path):
    """The reference campaign's file, in a folder that may be changed."""
    for path in (flight := reference / "flights/soiling").rglob("*.*"):
        (target := tmp_path / path.relative_to(flight)).parent.mkdir(exist_ok=True)
        shutil.copyfile(path, target)
    return tmp_path / "campaign.toml"


def test_the_reference_flight_passes_its_score(reference, score, processed):
    score(reference / "flights/soiling", processed[0])
    order = pd.read_csv(processed[0] / "cleaning-order.csv")
    assert order["cleanliness"].is_monotonic_increasing
    assert summary_of(processed[1])["spots"]["rmsd"] < 0.02
    assert summary_of(processed[1])["quality"]["verdict"] == "good"


def doubts_of(result):
    return [
        check["code"] for check in summary_of(result)["quality"]["checks"] if not check["passed"]
    ]


@pytest.mark.slow
def test_four_slips_at_once_are_each_named_and_put_right(processed, copy):
    for title in ("photo log an hour late", "exposure filled down", "strip on the other module"):
        SLIPS[title].spoil(copy.parent)
    SLIPS["spots mirrored along the axis"].spoil(copy.parent)
    result = skymetrology.process(skymetrology.load_campaign(copy))
    assert set(doubts_of(result)) == {
        "photo-clock-replaced",
        "flight-exposure",
        "cleaned-strip",
        "spots-replaced",
    }
    assert result["cleanliness_mean"].values == pytest.approx(
        processed[1]["cleanliness_mean"].values, abs=0.003
    )


@pytest.mark.slow
def test_foreign_dust_haze_and_an_unlisted_mast_pass_their_score(reference, score, tmp_path):
    result = skymetrology.process(
        skymetrology.load_campaign(reference / "flights/soiling-field"), tmp_path
    )
    score(reference / "flights/soiling-field", tmp_path)
    assert doubts_of(result) == []
    (shadows,) = [check for check in checks_of(result) if check.code == "shadows"]
    assert {"A-2", "A-3"} <= set(shadows.subjects)

    truth = np.load(reference / "flights/soiling-field/truth.npz")["cleanliness"]
    bounds = result["cleanliness_at_most"].values
    is_bounded = np.isfinite(bounds + truth)
    assert is_bounded.sum() > 50 and (truth <= bounds)[is_bounded].mean() > 0.9
    assert np.median(bounds[is_bounded]) < 0.8


def test_the_cleaned_strip_does_not_stand_for_its_mirror(reference, processed):
    truth = np.load(reference / "flights/soiling/truth.npz")
    beside_the_strip = truth["cleanliness"][1, np.abs(truth["y"]) > 0.95]
    assert processed[1]["cleanliness_mean"].values[1] == pytest.approx(
        np.nanmean(beside_the_strip), abs=0.005
    )
    assert pd.read_csv(processed[0] / "cleaning-order.csv")["id"].tolist() == ["A-2", "A-1"]
    assert "Wash mirror A-2" in (processed[0] / "report.html").read_text()


def test_spots_off_the_mirror_are_refused_with_the_likely_slip(copy):
    SLIPS["spots' x and y swapped"].spoil(copy.parent)
    with pytest.raises(skymetrology.InputError, match="would lie on it if x_m and y_m are swapped"):
        skymetrology.process(skymetrology.load_campaign(copy))


def test_a_second_run_decodes_no_photo(reference, processed, monkeypatch):
    monkeypatch.setattr(
        "skymetrology.processor.soiling.flights.read_linear",
        lambda *_: pytest.fail("decoded again"),
    )
    assert skymetrology.process(
        skymetrology.load_campaign(reference / "flights/soiling"), processed[0]
    ).identical(processed[1])


def test_a_saved_calibration_replaces_the_flight_and_warns_when_old(processed, copy):
    saved = json.loads((processed[0] / "calibration.json").read_text())
    (copy.parent / "old.json").write_text(json.dumps(saved).replace("2023-12-15T", "2023-12-14T"))
    result = skymetrology.process(
        change_campaign(
            copy, {"soiling.calibration_folder": None, "soiling.calibration": "old.json"}
        )
    )
    # Only spots that the day's own calibration has borne out tell a mirror's kind of dust, so the
    # maps differ a little.
    difference = rms((result["cleanliness"] - processed[1]["cleanliness"]).values)
    assert difference < rms(result["cleanliness_uncertainty"].values) / 3
    assert doubts_of(result) == ["calibration-age"]


@pytest.mark.slow
def test_each_days_photos_take_that_days_calibration(processed, copy):
    """On a second day the camera is 30 % less sensitive, and half of the meander is flown then."""
    folder = copy.parent

    def later(times):
        """The photos are the same, so the sun must stand where it did.

        In December that takes 29 s over a day.
        """
        return (pd.to_datetime(times) + pd.Timedelta(days=1, seconds=29)).map(
            pd.Timestamp.isoformat
        )

    log, weather, spots = (
        pd.read_csv(folder / f"{name}.csv") for name in ("photos", "weather", "spots")
    )
    calibrating = log["file"].str.startswith("calibration")
    again = log[calibrating].assign(file=log["file"].str.replace("IMG", "NEW"))
    for old, new in zip(log["file"][calibrating], again["file"], strict=True):
        (folder / new).write_bytes((folder / old).read_bytes() + b"\0")
    postponed = log[~calibrating].tail((~calibrating).sum() // 2)
    second = pd.concat([again, postponed])
    second = second.assign(time=later(second["time"]), exposure_s=second["exposure_s"] / 0.7)
    pd.concat([log.drop(postponed.index), second]).to_csv(folder / "photos.csv", index=False)
    pd.concat([weather, weather.assign(time=later(weather["time"]))]).to_csv(
        folder / "weather.csv", index=False
    )
    daily = [spots.assign(time=f"2023-12-{day}T11:30:00Z") for day in (15, 16)]
    pd.concat(daily).to_csv(folder / "spots.csv", index=False)

    result = skymetrology.process(skymetrology.load_campaign(copy), folder / "out")
    # Half of the views tell the kind of dust less well.
    assert rms((result["cleanliness"] - processed[1]["cleanliness"]).values) < 0.015
    assert result["cleanliness"].count() > 0.9 * processed[1]["cleanliness"].count()
    summary = summary_of(result)
    assert [day["calibration_time"][:10] for day in summary["days"]] == ["2023-12-15", "2023-12-16"]
    assert len(summary["spots"]["photos"]) == 2 * len(spots)
    assert [text for text in summary["warnings"] if "calibration" in text.lower()] == []
    stored = read_calibration(folder / "out/calibration.json", "soiling", StoredCalibration).days
    assert np.exp(stored[1].scattering[0] - stored[0].scattering[0]) == pytest.approx(0.7, abs=0.02)


def test_jpegs_are_refused_with_the_reason(copy):
    shutil.rmtree(copy.parent / "calibration")
    (copy.parent / "calibration").mkdir()
    cv2.imwrite(
        str(copy.parent / "calibration/IMG_0001.jpg"), np.full((800, 1200, 3), 90, np.uint8)
    )
    log = copy.parent / "photos.csv"
    log.write_text(log.read_text().replace("calibration/IMG_0001.dng", "calibration/IMG_0001.jpg"))
    with pytest.raises(skymetrology.JobError, match="response_curve"):
        skymetrology.process(skymetrology.load_campaign(copy))


def test_two_dates_give_the_soiling_rate(processed):
    before = processed[1]
    later = before.assign(cleanliness=before["cleanliness"] - 0.04)
    later.attrs["summary"] = before.attrs["summary"].replace("2023-12-15T", "2023-12-25T")
    assert skymetrology.compare(later, before)["soiling_rate"].values == pytest.approx(
        0.004, abs=1e-6
    )


@pytest.mark.slow
def test_a_photo_of_many_mirrors_is_placed_in_groups_and_measures_them_all(tmp_path):
    field = ROW | {"rows": 4, "columns": 5}
    scene = SCENES["heliostats"] | IDEAL | {"heliostat": DESIGN | {"field": field}}
    result, _, figures = rehearse("soiling", tmp_path, scene | {"soiling.route.step_m": 9.0})
    assert result["cleanliness_mean"].count() == 20
    assert figures["cleanliness"]["rms"] < 0.02


@pytest.mark.slow
def test_a_missing_facet_is_named_and_does_not_make_its_heliostat_read_clean(tmp_path):
    """The ground behind it once passed for dust of twice the brightness, at a cost of 0.14."""
    result, truth, _ = rehearse("soiling", tmp_path, SCENES["heliostats"])
    lacking = {"module": "A01"}
    is_missing = truth["cleanliness"].sel(lacking).isnull()
    assert is_missing.mean() > 0.2
    assert result["cleanliness"].sel(lacking).where(is_missing).count() == 0
    error = (result["cleanliness_mean"] - truth["cleanliness_mean"]).sel(lacking)
    assert abs(error) < 0.03
    (note,) = [check for check in checks_of(result) if check.code == "not-mirror"]
    assert "A01" in note.subjects


@pytest.mark.slow
@pytest.mark.parametrize("scene", [name for name in SCENES if name != "example"])
def test_other_scenes(scene, tmp_path):
    _, truth, figures = rehearse("soiling", tmp_path, SCENES[scene] | IDEAL)
    found = figures["cleanliness"]
    # The views of the mixed field are too alike to tell each mirror's kind of dust, and its
    # uncertainty says so.
    largest_error = 0.03 if scene == "heliostats of two designs" else 0.015
    assert found["rms"] < largest_error and found["count"] > 0.5 * truth["cleanliness"].count()
    # Ideal dust is of one kind everywhere. The processor cannot know that, and allows for other
    # kinds.
    assert 0.25 < found["rms"] / found["stated_uncertainty"] < 1.6
