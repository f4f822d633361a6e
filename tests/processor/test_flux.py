import csv
import json
import shutil
from datetime import datetime, timedelta

import cv2
import numpy as np
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from sim.rehearsal import change_campaign, rehearse
from sim.studies.flux_honesty import end_log_after_the_shifts
from sim.studies.flux_scenes import SCENES, SMALL, errors
from skymetrology import InputError, JobError
from skymetrology.files.results import checks_of, summary_of
from skymetrology.processor.flux.artefacts import GAP, SPOT
from skymetrology.reports.page import Picture, Table
from skymetrology.reports.results.flux import report


class Copy:
    """A simulated campaign to tamper with."""

    def __init__(self, folder):
        self.folder = folder

    def process(self, changes=None):
        return skymetrology.process(change_campaign(self.folder / "campaign.toml", changes or {}))

    def rows(self, name="frames.csv"):
        return list(csv.DictReader((self.folder / name).read_text().splitlines()))

    def write(self, rows, name="frames.csv"):
        lines = [",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]
        (self.folder / name).write_text("\n".join(lines))

    def frames(self, role, group=None):
        return [row for row in self.rows() if row["role"] == role and group in (None, row["group"])]

    def drop(self, rows):
        self.write([row for row in self.rows() if row not in rows])

    def repaint(self, rows, change):
        for path in (str(self.folder / row["file"]) for row in rows):
            cv2.imwrite(path, change(cv2.imread(path, cv2.IMREAD_ANYDEPTH)))

    def relog(self, change, name="radiometers.csv"):
        self.write([row | change(row) for row in self.rows(name)], name)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flux")
    return folder / "flight", *rehearse("flux", folder, SMALL)[:2]


@pytest.fixture
def clean(small):
    return small[1]


@pytest.fixture
def truth(small):
    return small[2]


@pytest.fixture
def copy(small, tmp_path):
    return Copy(shutil.copytree(small[0], tmp_path / "copy"))


def warnings_of(result):
    return " ".join(summary_of(result)["warnings"])


def outcomes(result):
    """Return the outcome of each check that did not simply pass, by its code."""
    return {check.code: check.outcome for check in checks_of(result) if check.outcome != "passed"}


def painted(rows, columns, value):
    def change(counts):
        counts[rows, columns] = value
        return counts

    return change


def test_the_reference_campaign_passes_its_score(reference, score, cli, tmp_path):
    campaign = reference / "flights" / "flux"
    assert cli("process", campaign / "campaign.toml", "-o", tmp_path)[0] == 0
    score(campaign, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["quality"]["verdict"] == "good" and summary["warnings"] == []
    assert {"calibration.json", "flux-cells.csv", "report.html"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_other_tubes_with_drift_and_no_corners(tmp_path):
    result, truth, _ = rehearse("flux", tmp_path, SCENES["11 tubes and 2 px of drift"])
    figures = errors(result, truth)
    assert figures["measured"] == 1 and figures["rms"] < 0.02 and abs(figures["power"]) < 0.01
    assert 0.5 < figures["rms"] / figures["stated"] < 2
    assert figures["largest gap error"] < 1
    wide = truth["gap_width"].values[2:-2] > 2
    assert wide.sum() > 50 and np.isfinite(result["gap_width"].values[2:-2][wide]).all()
    assert (result["artefact"].values[2:-2][wide] >= GAP).all()
    assert warnings_of(result) == ""


def test_the_totals_are_those_of_the_truth(clean, truth):
    summary, flux = summary_of(clean), truth["flux"].where(clean["flux"].notnull())
    assert summary["power_w"] == approx(
        float(flux.sum()) * 0.05 * 0.025, abs=2 * summary["power_uncertainty_w"]
    )
    assert summary["peak_flux_w_m2"] == approx(float(flux.max()), rel=0.02)
    for axis in "xz":
        assert summary["centroid_m"][axis] == approx(
            float((flux * flux[axis]).sum() / flux.sum()), abs=0.002
        )


@pytest.mark.parametrize(("white", "kind"), [(255, np.uint8), (65535, np.uint16)])
def test_8_and_16_bit_tiff_give_the_12_bit_flux(copy, clean, white, kind):
    rows = copy.rows()
    for row in rows:
        counts = cv2.imread(str(copy.folder / row["file"]), cv2.IMREAD_ANYDEPTH) * (white / 4095)
        row["file"] = row["file"].replace(".png", ".tif")
        cv2.imwrite(str(copy.folder / row["file"]), counts.round().astype(kind))
    copy.write(rows)
    result = copy.process({"camera.white_level": None, "camera.black_level": 12 * white / 4095})
    assert float((result["flux"] - clean["flux"]).std()) < 0.005 * float(clean["flux"].mean())
    assert summary_of(result)["mean_flux_w_m2"] == approx(
        summary_of(clean)["mean_flux_w_m2"], rel=0.01
    )


def test_a_glint_on_a_tube_is_told_from_a_gap_and_kept_out(copy, clean):
    copy.repaint(copy.frames("defocus")[:1], painted(slice(130, 132), slice(58, 60), 3900))
    result = copy.process()
    assert int((result["artefact"] == SPOT).sum()) > int((clean["artefact"] == SPOT).sum())
    assert float(abs(result["flux"] / clean["flux"] - 1).max()) < 0.02


def test_stray_light_at_night_is_subtracted(copy, clean):
    for group in ("middle", "west"):
        name, scans = f"frames/stray-{group}.png", copy.frames("scan", group)
        copy.repaint(scans, lambda counts: np.minimum(counts + 150, 4095))
        cv2.imwrite(str(copy.folder / name), np.full((200, 130), 12 + 150, np.uint16))
        copy.write([*copy.rows(), scans[0] | {"file": name, "role": "scan_background"}])
    assert float(abs(copy.process()["flux"] / clean["flux"] - 1).median()) < 0.002


@pytest.mark.parametrize(
    ("role", "group", "message"),
    [
        ("scan", "west", "group west has no scan"),
        ("shield", "west", "group west has no shield frame"),
        ("shift_background", None, "no shift_background frame"),
    ],
)
def test_missing_frames_are_named(copy, cli, role, group, message):
    copy.drop(copy.frames(role, group))
    code, _, error = cli("process", copy.folder / "campaign.toml", "-o", copy.folder / "out")
    assert code == 2 and message in " ".join(error.split())


def test_a_forgotten_defocus_frame_is_reported(copy):
    copy.drop(copy.frames("defocus", "west"))
    assert "Group west is scanned but never defocused" in warnings_of(copy.process())


@pytest.mark.parametrize("groups", [["west"], ["west", "middle"]])
def test_what_a_scan_left_dark_is_named_and_not_measured(copy, truth, groups):
    copy.drop([row for group in groups for row in copy.frames("scan", group)[2:]])
    result = copy.process()
    assert all(f"scan of group {group} left" in warnings_of(result) for group in groups)
    assert result["flux"][-6:].isnull().all() and result["flux"][1:6].notnull().all()
    assert float(abs(result["flux"] / truth["flux"] - 1)[1:].max()) < 0.05
    assert "on the measured cells" in report(result).headlines[0][1]


def test_a_saturated_tube_is_named_and_not_measured(copy, clean):
    copy.repaint(copy.frames("defocus")[:1], painted(slice(70, 130), slice(54, 65), 4095))
    result = copy.process()
    assert "Tube 3 is saturated" in warnings_of(result)
    assert result["flux"][6:14, 2].isnull().all()
    assert float(abs(result["flux"] / clean["flux"] - 1).max()) < 0.03


def test_a_camera_that_moved_too_far_overnight_is_reported(copy):
    night = copy.frames("scan", "west") + copy.frames("shield", "west")
    copy.repaint(night, lambda counts: np.roll(counts, -22, 1))
    assert "scan of group west does not match" in warnings_of(copy.process())


@pytest.mark.parametrize("reading", ["150", ""])
def test_a_dead_radiometer_is_named_and_left_out(copy, clean, reading):
    copy.relog(lambda row: {"R2_w_m2": reading})
    result = copy.process()
    assert "Radiometer R2 was left out" in warnings_of(result)
    assert list(summary_of(result)["k_by_radiometer"]) == ["R1", "R3"]
    assert summary_of(result)["power_w"] == approx(summary_of(clean)["power_w"], rel=0.005)


def test_radiometers_logged_in_kilowatts_give_no_flux(copy):
    copy.relog(lambda row: {key: float(value) / 1e3 for key, value in row.items() if key != "time"})
    with pytest.raises(JobError, match=r"R1 was left out.*unit"):
        copy.process()


def later(seconds):
    return lambda row: {
        "time": (datetime.fromisoformat(row["time"]) + timedelta(seconds=seconds)).isoformat()
    }


@pytest.mark.parametrize("name", ["radiometers.csv", "weather.csv"])
def test_a_log_that_misses_the_frames_is_named(copy, name):
    copy.relog(later(7200), name)
    with pytest.raises(InputError, match=f"{name}: no .* for 2027-04-10 11:0.*time zones"):
        copy.process()


def test_a_gap_in_the_radiometer_log_is_not_bridged(copy):
    frame = copy.frames("shift")[2]
    rows, at = copy.rows("radiometers.csv"), datetime.fromisoformat(frame["time"])
    copy.write(
        [row for row in rows if abs(datetime.fromisoformat(row["time"]) - at).seconds > 25],
        "radiometers.csv",
    )
    with pytest.raises(InputError, match=f"within 10 s of {frame['file'].removeprefix('frames/')}"):
        copy.process()


def test_a_radiometer_clock_that_is_one_frame_off_is_set_right(copy, clean):
    copy.relog(later(-40))
    result = copy.process()
    clock = next(check for check in checks_of(result) if check.code == "radiometer-clock")
    assert clock.outcome == "doubt" and clock.value == approx(-40, abs=10)
    assert summary_of(result)["power_w"] == approx(summary_of(clean)["power_w"], rel=0.003)


def test_the_local_evaluation_needs_no_shield_and_owns_its_error(copy, truth):
    copy.drop(copy.frames("shield"))
    end_log_after_the_shifts(copy.folder)
    result = copy.process({"flux.evaluation": "local", "flux.shield_patch_m": None})
    figures, summary = errors(result, truth), summary_of(result)
    assert result["reflectance"].mean(("z", "x")).values == approx(1, abs=1e-4)
    assert 0.02 < figures["rms"] < 2 * figures["stated"]
    assert abs(figures["power"]) < 2 * summary["power_uncertainty_w"] / summary["power_w"]
    assert (
        outcomes(result)["local-evaluation"] == "note" and summary["quality"]["verdict"] == "good"
    )


def test_a_shield_factor_scales_its_groups_flux(copy):
    end_log_after_the_shifts(copy.folder)
    clean = copy.process()
    groups = [SMALL["flux.groups"][0], SMALL["flux.groups"][1] | {"shield_factor": 1.25}]
    ratio = (copy.process({"flux.groups": groups})["group_flux"] / clean["group_flux"]).median(
        ("z", "x")
    )
    assert ratio.sel(group=["middle", "west"]).values == approx([1, 0.8], abs=0.001)


def test_the_tube_backs_are_traced_given_or_unknown(copy, clean):
    traced = summary_of(clean)["tube_back_share"]
    assert traced["middle"] == approx(0.88 * 2 / 50, rel=0.3) and traced["west"] < 0.002
    assert (
        summary_of(copy.process({"receiver.depth_scatter_m": 0.01}))["tube_back_share"]["west"]
        > 0.005
    )
    result = copy.process({"flux.groups": [{"name": "west", "tube_back_share": 0.02}]})
    assert summary_of(result)["tube_back_share"] == {"middle": None, "west": 0.02}
    assert summary_of(result)["tube_back_power_w"] is None
    xr.testing.assert_equal(result["flux"], clean["flux"])


def test_gaps_are_not_measured_from_far_aside(copy):
    result = copy.process({"camera.position_m": [16.0, 35.0, -12.0]})
    assert result["gap_width"].isnull().all() and "25° to the side" in warnings_of(result)


def operating(copy, clean, frames):
    """Leaves only the calibration and these frames."""
    (copy.folder / "calibration.json").write_text(clean.attrs["calibration"])
    copy.write([row | {"role": "operation", "group": ""} for row in frames])
    return {"flux.calibration": "calibration.json", "weather": None, "flux.radiometer_log": None}


def test_a_calibration_serves_a_later_frame_from_a_drifted_camera(copy, clean, truth):
    frames = copy.frames("defocus")[:1]
    copy.repaint(frames, lambda counts: np.roll(counts, (-1, 3), (0, 1)))
    result = copy.process(operating(copy, clean, frames))
    assert errors(result, truth)["rms"] < 0.02 and errors(result, truth)["measured"] > 0.98
    assert (
        result["flux_uncertainty"] > clean["flux_uncertainty"]
    ).sum() > 100  # the ambient light is not known
    assert "Operation frames" in report(result).html()


def test_given_shares_serve_a_frame_with_other_groups_on(copy, clean):
    groups = [{"name": "middle", "share": 0.0}, {"name": "west", "share": 1.0}]
    changes = operating(copy, clean, copy.frames("defocus")[1:])
    ratio = copy.process(changes | {"flux.groups": groups})["flux"] / clean["group_flux"].sel(
        group="west"
    )
    assert float(ratio.median()) == approx(1, abs=0.01) and float(ratio.std()) < 0.02
    with pytest.raises(InputError, match="for exactly middle, west"):
        copy.process({"flux.groups": groups[1:]})


@pytest.mark.parametrize("shift", [(0, 24), (12, 0), (-25, 0)])
def test_a_frame_from_a_moved_camera_is_refused(copy, clean, shift):
    frames = copy.frames("defocus")[:1]
    copy.repaint(frames, lambda counts: np.roll(counts, shift, (0, 1)))
    with pytest.raises(JobError, match="does not match the calibration"):
        copy.process(operating(copy, clean, frames))


def test_another_panels_calibration_is_refused(copy, clean):
    with pytest.raises(InputError, match="another camera or another panel"):
        copy.process(operating(copy, clean, copy.frames("defocus")) | {"receiver.width_m": 0.31})


def test_panels_join_into_one_unrolled_map(copy, clean, cli, tmp_path):
    five = {
        "receiver.tubes": 5,
        "receiver.tube_diameter_m": 0.058,
        "flux.groups": SMALL["flux.groups"][:1],
    }
    right = rehearse("flux", tmp_path / "right", SMALL | five, seed=1)[0]
    panels = [
        {"name": "left", "campaign": "copy/campaign.toml"},
        {"name": "right", "campaign": "right/flight/campaign.toml"},
    ]
    (tmp_path / "campaign.toml").write_text('format = 1\nmethod = "flux"\n')
    campaign = change_campaign(tmp_path / "campaign.toml", {"flux.panels": panels})
    result = skymetrology.process(campaign, tmp_path / "out")
    assert result["x"].values == approx([*(clean["x"].values - 0.15), *(right["x"].values + 0.15)])
    np.testing.assert_array_equal(result["flux"], np.hstack([clean["flux"], right["flux"]]))
    np.testing.assert_array_equal(
        result["group_flux"].sel(group="west")[:, :6], clean["group_flux"].sel(group="west")
    )
    assert summary_of(result)["power_w"] == approx(
        summary_of(clean)["power_w"] + summary_of(right)["power_w"]
    )
    assert summary_of(result)["quality"]["verdict"] == "good"
    assert any(check.message.startswith("right: ") for check in checks_of(result))
    assert "Calibration of right" in (tmp_path / "out/report.html").read_text()
    assert cli("plan", campaign.path, "-o", tmp_path / "plan")[0] == 0
    assert "Day: right" in (tmp_path / "plan/report.html").read_text()
    twice = change_campaign(
        tmp_path / "campaign.toml", {"flux.panels": [panels[0], panels[0] | {"name": "right"}]}
    )
    assert outcomes(skymetrology.process(twice))["panels-distinct"] == "doubt"
    change_campaign(copy.folder / "campaign.toml", {"flux.rows": 10})
    with pytest.raises(InputError, match="panel 'right' differs"):
        skymetrology.process(campaign)


def test_what_radiometers_share_is_drawn_and_stated_by_default(tmp_path, clean):
    result, truth, _ = rehearse("flux", tmp_path, SMALL | {"flux.radiometer_uncertainty": None})
    gain = summary_of(truth)["radiometer_gain"]
    assert gain != 1 and float((result["flux"] / clean["flux"]).mean()) == approx(gain, abs=5e-4)
    assert summary_of(result)["k_uncertainty"] == approx(
        np.hypot(0.03, summary_of(clean)["k_uncertainty"]), rel=0.01
    )


def test_without_the_days_levels_the_lamps_uncertainty_enters_all_but_the_shifted_group(copy):
    end_log_after_the_shifts(copy.folder)
    # A small lamp_uncertainty also bounds the drift within a scan, so two large ones are compared.
    usual, worse = (copy.process({"flux.lamp_uncertainty": share}) for share in (None, 0.3))
    added = worse["flux_uncertainty"] ** 2 - usual["flux_uncertainty"] ** 2
    expected = 2 * (0.3**2 - 0.17**2) * usual["group_flux"].sel(group="west", drop=True) ** 2
    xr.testing.assert_allclose(added, expected, rtol=1e-3)
    assert outcomes(usual)["day-levels"] == "note" and "level of group west" in warnings_of(usual)


def test_a_day_of_frames_is_listed_and_drawn_and_a_broken_one_is_left_out(copy, clean):
    (frame,) = copy.frames("defocus")[:1]
    (copy.folder / "broken.png").write_bytes(b"no picture")
    frames = [frame | later(600 * number)(frame) for number in range(24)]
    frames[0]["file"] = "broken.png"
    campaign = change_campaign(copy.folder / "campaign.toml", operating(copy, clean, frames))
    result = skymetrology.process(campaign, copy.folder / "out", workers=2)
    assert list(summary_of(result)["skipped_photos"]) == ["broken.png"]
    rows = copy.rows("out/operation.csv")
    assert [row["time"] for row in rows] == [one["time"] for one in frames]
    assert [float(row["power_w"]) for row in rows[1:]] == approx(
        [summary_of(clean)["power_w"]] * 23, rel=0.01
    )
    stored = xr.load_dataset(copy.folder / "out/result.nc")["operation_flux"].values
    assert np.isnan(stored[0]).all()
    np.testing.assert_allclose(stored[23], result["flux"].values)
    assert "24 frames, which operation.csv lists" in (copy.folder / "out/report.html").read_text()


def test_the_report_draws_and_lists_each_group_s_correction(clean):
    levels = summary_of(clean)["group_level"]
    (section,) = [part for part in report(clean).sections if part.title == "Heliostat groups"]
    (plot,) = [block for block in section.blocks if isinstance(block, Picture)]
    (table,) = [block for block in section.blocks if isinstance(block, Table)]
    assert "one standard deviation" in plot.caption
    listed = dict(zip(table.columns["group"], table.columns["correction by day [%]"], strict=True))
    assert listed == approx({name: 100 * (level - 1) for name, level in levels.items()})
