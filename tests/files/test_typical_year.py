from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from pytest import approx

from skymetrology import InputError
from skymetrology.checks import recording
from skymetrology.files.readings.typical_year import read_typical_year

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GREENSBORO = Path(pvlib.__file__).parent / "data/723170TYA.CSV"
STARTS = pd.date_range("2021-01-01", periods=8760, freq="h")


@pytest.fixture(scope="module")
def dni():
    return pd.read_csv(GREENSBORO, skiprows=1)["DNI (W/m^2)"].to_numpy()


def epw(path, dni, longitude=-79.95, encoding="utf-8"):
    """Its hour 1 lasts from midnight to one o'clock."""
    header = [
        f"LOCATION,Almería,NC,USA,TMY3,723170,36.1,{longitude},-5.0,273.0",
        *["COMMENTS 1,"] * 6,
    ]
    header.append("DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31")
    rows = [
        f"{time.year},{time.month},{time.day},{time.hour + 1},60,?,20,5,40,98000,0,0,0,0,{value}"
        + ",2" * 20
        for time, value in zip(STARTS, dni, strict=False)
    ]
    path.write_text("\r\n".join([*header, *rows]) + "\r\n", encoding, newline="")
    return path


def nsrdb(path, times, dni, zone=-5):
    """Each row is one instant."""
    header = "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
    header += f"NSRDB,1,36.1,-79.95,{zone},273,-5\n"
    columns = {
        part.title(): getattr(times, part) for part in ("year", "month", "day", "hour", "minute")
    }
    path.write_text(
        header + pd.DataFrame(columns | {"DNI": dni, "Temperature": 20}).to_csv(index=False)
    )
    return path


def read(path):
    with recording() as checks:
        year = read_typical_year(path)
    return year, {check.code: check.outcome for check in checks}


def test_a_tmy3_row_is_the_hour_before_its_time(dni):
    year, outcomes = read(GREENSBORO)
    assert year.series["dni"] == approx(dni) and (year.latitude_deg, year.utc_offset_h) == (
        36.1,
        -5,
    )
    assert outcomes == {"weather-year-clock": "passed"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_an_epw_file_gives_the_same_hours(tmp_path, dni, encoding):
    year, _ = read(epw(tmp_path / "a.epw", dni, encoding=encoding))
    assert year.series["dni"] == approx(dni) and year.series["pressure"][0] == 980


def test_an_nsrdb_file_in_utc_is_turned_to_local_time(tmp_path, dni):
    year, _ = read(
        nsrdb(tmp_path / "a.csv", STARTS + pd.Timedelta("30min"), np.roll(dni, 5), zone=0)
    )
    assert (
        year.series["dni"] == approx(dni)
        and year.utc_offset_h == -5
        and "wind_speed" not in year.series
    )


def test_half_hours_of_a_leap_year_keep_the_years_sum(tmp_path, dni):
    times = pd.date_range("2020-01-01", "2020-12-31 23:30", freq="30min")
    with_leap_day = np.insert(dni, 59 * 24, np.full(24, 900))
    year, outcomes = read(nsrdb(tmp_path / "a.csv", times, with_leap_day.repeat(2)))
    assert year.dni_kwh_m2 == approx(dni.sum() / 1e3) and outcomes == {
        "weather-year-clock": "passed"
    }


@pytest.mark.parametrize(("days", "outcome"), [(2, "note"), (20, "doubt")])
def test_missing_values_are_filled_and_named(tmp_path, dni, days, outcome):
    with_gap = dni.copy()
    with_gap[2400 : 2400 + 24 * days] = 9999
    year, outcomes = read(epw(tmp_path / "a.epw", with_gap))
    assert (
        year.dni_kwh_m2 == approx(dni.sum() / 1e3, rel=0.06)
        and outcomes["weather-year-gaps"] == outcome
    )


def test_sunshine_at_night_is_doubted(tmp_path, dni):
    assert read(epw(tmp_path / "a.epw", dni, longitude=79.95))[1]["weather-year-clock"] == "doubt"


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path, dni: None, "no such file"),
        (lambda path, dni: path.write_text(""), "no typical year"),
        (
            lambda path, dni: path.write_text("time,dni_w_m2\n2027-03-01T10:00Z,850\n"),
            "no typical year",
        ),
        (lambda path, dni: path.write_text("LOCATION,nowhere\n"), "looks like EPW"),
        (lambda path, dni: epw(path, dni[:744]), "only 744 of a year's"),
        (lambda path, dni: epw(path, dni / 1e3), "W/m²"),
        (lambda path, dni: epw(path, dni, longitude=280), "impossible place"),
        (
            lambda path, dni: nsrdb(
                path, STARTS.append(STARTS + pd.Timedelta("365D")), np.tile(dni, 2)
            ),
            "one year",
        ),
    ],
)
def test_what_is_no_year_is_refused(tmp_path, dni, write, message):
    write(tmp_path / "a.csv", dni)
    with pytest.raises(InputError, match=message):
        read_typical_year(tmp_path / "a.csv")
