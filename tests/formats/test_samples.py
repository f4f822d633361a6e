"""Files as each stored format first wrote them.

Later releases must open them, so a sample is never changed.
"""

import json
import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from skymetrology import InputError
from skymetrology.files.flights.records import read_record
from skymetrology.files.results import read_result, summary_of
from skymetrology.files.results.calibrations import read_calibration
from skymetrology.processor.flux.calibration import Calibration as FluxCalibration
from skymetrology.processor.soiling.model import Calibration as SoilingCalibration
from skymetrology.processor.soiling.model import sky_basis

SAMPLES = Path(__file__).parent


def test_campaign_format_1():
    campaign = skymetrology.load_campaign(SAMPLES / "campaign-1.toml")
    assert (campaign.method, campaign.site.latitude_deg, campaign.camera.cx_px) == (
        "trough-shape",
        37.09,
        999.5,
    )
    assert (campaign.trough.focal_length_m, campaign.trough.layout) == (
        1.71,
        SAMPLES / "modules.csv",
    )
    assert (
        campaign.flight.start == datetime(2026, 4, 21, 9, 30)
        and campaign.obstacles[0].name == "mast"
    )


def test_result_format_1():
    result = read_result(SAMPLES / "result-1.nc")
    sdx = result["sdx"].sel(module="A-1")
    assert (sdx.sizes, sdx.units, float(sdx[0, 0])) == (
        {"y": 24, "x": 12},
        "mrad",
        approx(-0.6483, abs=1e-4),
    )
    figures = summary_of(
        skymetrology.compare(result.assign(sdx=result["sdx"] + 1), SAMPLES / "result-1.nc")
    )["figures"]
    assert (figures["sdx"]["count"], figures["sdx"]["mean"]) == (288, approx(1))


def test_plan_record_format_1(tmp_path):
    shutil.copyfile(SAMPLES / "as-planned-1.json", tmp_path / "as-planned.json")
    plan = read_record(tmp_path)
    assert (plan.method, plan.take_off) == ("heliostat", datetime(2027, 3, 15, 9, tzinfo=UTC))
    assert plan.sorties[0].route[0] == approx((37.0948, -2.3563, 546.0), abs=1e-4)
    assert (
        "route-safe" in [check.code for check in plan.checks] and "orientations.csv" in plan.files
    )
    planned = plan.planned_campaign(skymetrology.load_campaign(SAMPLES / "campaign-1.toml"))
    assert (planned.flight.measure, planned.heliostat.layout) == (
        ("A01", "A02"),
        SAMPLES / "heliostats.csv",
    )


def test_flux_calibration_format_1():
    calibration = read_calibration(SAMPLES / "flux-calibration-1.json", "flux", FluxCalibration)
    assert (calibration.k, calibration.size_px, calibration.flux["west"][2]) == (
        0.25,
        (32, 48),
        [3900, None],
    )


def test_soiling_calibration_format_1():
    calibration = read_calibration(
        SAMPLES / "soiling-calibration-1.json", "soiling", SoilingCalibration
    )
    assert (calibration.time, calibration.theta_range) == (
        datetime(2026, 4, 21, 9, 30, tzinfo=UTC),
        (0.2, 0.9),
    )


def test_a_flux_calibration_that_process_wrote_of_a_rehearsal():
    calibration = read_calibration(
        SAMPLES / "flux-calibration-1-rehearsed.json", "flux", FluxCalibration
    )
    assert (calibration.k, calibration.size_px) == (approx(0.0068543), (130, 200))
    assert list(calibration.flux) == ["middle", "west"] and calibration.flux["middle"][0][
        0
    ] == approx(7339.27)
    assert calibration.artefact_kinds().shape == (8, 10, 6, 13) and calibration.gaps_m[0][0] is None


def test_a_soiling_calibration_that_process_wrote_of_a_rehearsal():
    calibration = read_calibration(
        SAMPLES / "soiling-calibration-1-rehearsed.json", "soiling", SoilingCalibration
    )
    assert (calibration.model, calibration.theta_range) == (
        "refined",
        approx((0.20977, 1.00176), abs=1e-5),
    )
    # Its sky model must still mean what it did: it reproduces the clean patches that it was fitted
    # to.
    _, _, up, theta, ratio = np.array(calibration.patches).T
    assert (
        np.median(np.abs(np.exp(sky_basis(theta, up) @ calibration.sky) / ratio - 1))
        < calibration.noise
    )


@pytest.mark.parametrize(
    ("version", "message"), [(2, "newer than this release"), ("GRIB", "not written by")]
)
def test_a_result_of_another_format_is_refused(tmp_path, version, message):
    result = xr.load_dataset(SAMPLES / "result-1.nc").assign_attrs(format=version)
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=message):
        read_result(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "newer than"),
        ({"method": "soiling"}, "a soiling calibration"),
        ({"k": None}, "not a whole"),
        ({"ambient": [[120.0]]}, "not a whole"),
    ],
)
def test_a_calibration_that_does_not_fit_is_refused(tmp_path, change, message):
    content = json.loads((SAMPLES / "flux-calibration-1.json").read_text()) | change
    (tmp_path / "calibration.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "calibration.json", "flux", FluxCalibration)
