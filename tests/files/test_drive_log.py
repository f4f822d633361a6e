"""Drive logs as control systems export them, and the elevations that follow from them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import skymetrology
from skymetrology.checks import recording
from skymetrology.errors import InputError
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.readings.drives import read_drives
from skymetrology.plant.drives import DEAD_BAND_SIGMA
from skymetrology.plant.site import Site

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SITE = Site(37.1, -2.4, 500.0)
START = datetime(2027, 3, 15, 10, tzinfo=UTC)
NAMES = ("L1-1", "L1-2", "L1-11")
PHASES = (0.01, 0.03, 0.07)  # degrees; the drives do not step together
CAMPAIGN = """format = 1
method = "trough-shape"
[site]
latitude_deg = 37.1
longitude_deg = -2.4
height_m = 500.0
timezone = "Europe/Madrid"
[camera]
width_px = 1920
height_px = 1080
fx_px = 1400.0
fy_px = 1400.0
cx_px = 960.0
cy_px = 540.0
[trough]
preset = "EuroTrough"
layout = "modules.csv"
drive_log = "drives.csv"
"""


def stepped(seconds):
    """Return the elevations (collector, time) in degrees, so many seconds after the start."""
    east, _, up = SITE.sun_at(START.timestamp() + np.asarray(seconds, float)).T
    sun, phases = np.degrees(np.arctan2(up, east)), np.array(PHASES)[:, None]
    return np.round(sun + phases, 1) - phases


def stamp(seconds):
    return (START + timedelta(seconds=float(seconds))).isoformat()


def long_log(convert=lambda angle: angle, late_s=0, span_s=600, tag="{}", interval_s=2):
    seconds = np.arange(0, span_s, interval_s)
    rows = [
        f"{stamp(second + late_s)},{tag.format(name)},{convert(angle):.2f}"
        for name, angles in zip(NAMES, stepped(seconds), strict=True)
        for second, angle in zip(seconds, angles, strict=True)
    ]
    return "\n".join(["time,collector,elevation_deg", *rows])


def drives_of(folder, log, keys="tracking = true", azimuths=(0, 0, 0)):
    modules = [
        f"{name}m{place},{name},{17 * row},{12.4 * place},3.3,{azimuth},90"
        for row, (name, azimuth) in enumerate(zip(NAMES, azimuths, strict=True))
        for place in range(2)
    ]
    header = "id,collector,east_m,north_m,up_m,axis_azimuth_deg,elevation_deg"
    (folder / "modules.csv").write_text("\n".join([header, *modules]))
    (folder / "drives.csv").write_text(log)
    (folder / "campaign.toml").write_text(CAMPAIGN + keys)
    campaign = skymetrology.load_campaign(folder)
    with recording() as checks:
        drives = read_drives(campaign, read_troughs(campaign))
    return drives, [check for check in checks if check.code.startswith("drive-log")]


def commanded(drives, seconds=(100.0, 300.0)):
    return drives.commanded(np.array([0, 2, 4]), START.timestamp() + np.array(seconds))


def assert_right(drives, tolerance_deg=0.006):
    found = commanded(drives)
    assert found.is_logged.all()
    assert np.degrees(found.elevations) == pytest.approx(stepped([100, 300]), abs=tolerance_deg)


@pytest.mark.parametrize(
    ("convert", "outcome"),
    [
        (lambda angle: angle, "passed"),
        (lambda angle: angle - 90, "note"),
        (lambda angle: 90 - angle, "note"),
        (lambda angle: 180 - angle, "note"),
        (lambda angle: angle + 90, "note"),
        (lambda angle: (angle - 90) % 360, "note"),
    ],
)
def test_any_round_zero_and_sense_is_read(tmp_path, convert, outcome):
    drives, (check,) = drives_of(tmp_path, long_log(convert))
    assert_right(drives)
    assert check.outcome == outcome


def test_an_odd_zero_is_fitted_and_doubted_until_the_campaign_gives_it(tmp_path):
    log = long_log(lambda angle: 112.3 - angle)
    drives, (check,) = drives_of(tmp_path, log)
    assert_right(drives, 0.02)
    assert check.outcome == "doubt" and "drive_log_zenith_deg = 22.3" in check.message
    drives, (check,) = drives_of(tmp_path, log, "tracking = true\ndrive_log_zenith_deg = 22.3")
    assert_right(drives)
    assert check.passed


@pytest.mark.parametrize("hours", [1, -2, 5.5])
def test_a_wrong_zone_is_found_by_the_sun(tmp_path, hours):
    drives, (check,) = drives_of(tmp_path, long_log(late_s=3600 * hours))
    assert_right(drives)
    assert check.outcome == "doubt" and f"{-hours:+g} h" in check.message


@pytest.mark.parametrize(("late_s", "span_s"), [(60, 600), (-90, 600), (420, 4 * 3600)])
def test_a_clock_that_is_minutes_off_does_not_pass_for_an_offset_of_all_drives(
    tmp_path, late_s, span_s
):
    log = long_log(late_s=late_s, span_s=span_s, interval_s=10)
    drives, (check,) = drives_of(tmp_path, log)
    assert_right(drives, 0.15)
    assert check.outcome == "doubt" and check.value == pytest.approx(-late_s, abs=15)
    assert (commanded(drives).sigmas > DEAD_BAND_SIGMA).all()
    drives, (check,) = drives_of(tmp_path, log, f"tracking = true\ndrive_log_clock_s = {-late_s}")
    assert_right(drives)
    assert check.outcome == "passed"


def test_a_wide_log_is_read_by_its_tags_and_without_its_set_points(tmp_path):
    seconds = np.arange(0, 600, 2)
    tags = [
        f"SF/L01_{name[3:]:0>2}/{kind}"
        for name in NAMES
        for kind in ("Angle SP [°]", "Angle [°]", "Temp")
    ]
    rows = []
    for second, angles in zip(seconds, stepped(seconds).T, strict=True):
        local = (START + timedelta(hours=1, seconds=int(second))).strftime("%d.%m.%Y %H:%M:%S")
        cells = [
            f"{value:.2f}".replace(".", ",")
            for angle in angles
            for value in (angle + 0.3, angle, 390)
        ]
        rows.append(";".join([local, *cells]))
    drives, (check,) = drives_of(tmp_path, "\n".join([";".join(["Timestamp", *tags]), *rows]))
    assert_right(drives)
    assert check.outcome == "passed"


def test_a_long_log_may_have_tags_and_other_collectors(tmp_path):
    log = long_log(tag="Field.{}.Position") + f"\n{stamp(0)},Field.L9-9.Position,50"
    drives, checks = drives_of(tmp_path, log)
    assert_right(drives)
    assert "L9-9" in next(check.message for check in checks if check.code == "drive-log-names")


def test_a_collector_that_is_listed_the_other_way_round_takes_its_own_sense(tmp_path):
    drives, _ = drives_of(tmp_path, long_log(), azimuths=(0, 180, 0))
    expected = stepped([100, 300])
    expected[1] = 180 - expected[1]
    assert np.degrees(commanded(drives).elevations) == pytest.approx(expected, abs=0.006)


def test_a_log_with_a_row_for_each_step_holds_its_angles_between_them(tmp_path):
    seconds = np.arange(600)
    rows = [
        f"{stamp(second)},{name},{angles[second]:.2f}"
        for name, angles in zip(NAMES, stepped(seconds), strict=True)
        for second in np.flatnonzero(np.diff(angles) > 0.01) + 1
    ]
    drives, _ = drives_of(tmp_path, "\n".join(["time,collector,elevation_deg", *rows]))
    inner = seconds[60:500]
    assert np.degrees(commanded(drives, inner).elevations) == pytest.approx(
        stepped(inner), abs=0.006
    )


@pytest.mark.parametrize("interval_s", [2, 10, 60])
def test_a_sampled_log_states_what_it_misses(tmp_path, interval_s):
    drives, _ = drives_of(tmp_path, long_log(span_s=3600, interval_s=interval_s))
    seconds = np.arange(0.3, 3500, 1.7)
    found = commanded(drives, seconds)
    errors = found.elevations - np.radians(stepped(seconds))
    assert np.sqrt(np.mean(errors**2) / np.mean(found.sigmas**2)) == pytest.approx(1, abs=0.25)


def test_the_sun_stands_in_beyond_the_log(tmp_path):
    drives, _ = drives_of(tmp_path, long_log())
    found = commanded(drives, [-50.0, 700.0])
    assert not found.is_logged.any() and (found.sigmas == DEAD_BAND_SIGMA).all()
    assert np.degrees(found.elevations) == pytest.approx(stepped([-50, 700]), abs=0.051)


def test_a_log_of_something_else_is_not_used(tmp_path):
    drives, (check,) = drives_of(tmp_path, long_log(np.radians))
    assert check.outcome == "doubt" and not commanded(drives).is_logged.any()


def test_a_log_without_the_layouts_names_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"drives.csv.*L1-1, L1-2"):
        drives_of(tmp_path, long_log().replace("L1-", "S"))


def test_a_log_beside_parked_troughs_is_not_ignored_in_silence(tmp_path):
    drives, (check,) = drives_of(tmp_path, long_log(), keys="")
    assert drives is None and check.outcome == "doubt" and "tracking = true" in check.message
