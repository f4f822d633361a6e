from datetime import datetime

import numpy as np
import pytest
from pytest import approx

from skymetrology import InputError
from skymetrology.files.readings.weather import read_radiometers, read_weather


def test_a_surfrad_file(reference):
    path = reference / "real/weather/surfrad-slv16001.dat"
    fields = path.read_text().splitlines()[2 + 19 * 60].split()
    log, time = read_weather(path, None), [datetime.fromisoformat("2016-01-01T19:00Z")]
    assert float(fields[12]) > 500
    assert [*log.at("dni_w_m2", time), *log.at("dhi_w_m2", time)] == approx(
        [float(fields[12]), float(fields[14])]
    )


def test_a_midc_file(reference):
    path = reference / "real/weather/midc_raw_20181018.txt"
    lines = [line.split(",") for line in path.read_text().splitlines()]
    noon = dict(zip(lines[0], lines[1 + 12 * 60], strict=True))
    dni = read_weather(path, None).at(
        "dni_w_m2", [datetime.fromisoformat("2018-10-18T12:00-07:00")]
    )
    assert dni[0] > 500 and dni == approx([float(noon["Direct Normal [W/m^2]"])])


def test_times_outside_the_log_are_named(tmp_path):
    path = tmp_path / "weather.csv"
    path.write_text("time,dni_w_m2,dhi_w_m2\n2024-03-01T10:00Z,800,60\n2024-03-01T10:02Z,820,60\n")
    log = read_weather(path, None)
    assert log.at("dni_w_m2", [datetime.fromisoformat("2024-03-01T10:01Z")]) == approx([810])
    with pytest.raises(InputError, match="no dni_w_m2 for 2024-03-01 11:00:00"):
        log.at("dni_w_m2", [datetime.fromisoformat("2024-03-01T11:00Z")])


TEN_UTC = datetime.fromisoformat("2026-04-21T10:00Z")
CAMS = (
    "# Time reference: Universal time (UT)\n# Summarization (integration) period: 0 year 0 month 0"
    " day 0 h 15 min 0 s\n# Observation period;Clear sky"
    " BNI;DHI;BNI\n2026-04-21T10:00:00.0/2026-04-21T10:15:00.0;230;17.5;212.5"
)
LONG_PREAMBLE = "Time, DNI and more are logged.\n" + "".join(
    f"Gain of channel {n},1.0{n}\n" for n in range(3000)
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "time_utc,dni,dhi\n2026-04-21 10:00,850,70",
        "UTC Time,DNI_Avg,DHI_Avg\n2026-04-21 10:00,850,70",
        "time (UT),DNI W/m2,DHI in W/m²\n2026-04-21 10:00,850,70",
        "time (yyyy-mm-dd hh:mm UTC),dni_kw_m2,DHI / W m⁻²\n2026-04-21 10:00,0.85,70",
        "Timestamp [UTC+05:30],dni,dhi\n2026-04-21 15:30,850,70",
        "time (UTC-7),dni,dhi\n2026-04-21 03:00,850,70",
        "time (CEST),dni,dhi\n2026-04-21 12:00,850,70",
        "time (America/Los_Angeles),dni,dhi\n2026-04-21 03:00,850,70",
        "Local time,dni,dhi\n2026-04-21 12:00,850,70",
        "time,dni,dhi\nUTC,kW/m2,W m-2\n2026-04-21 10:00,0.85,70",
        "time,dni,dhi\n2026-04-21 04:00 MDT,850,70",
        "time,tz,dni,dhi\n2026-04-21 11:00,+01:00,850,70",
        "Station: PSA\nTime zone: UTC+1\ntime,dni,dhi\n2026-04-21 11:00,850,70",
        "Time zone: 1\ntime,dni,dhi\n2026-04-21 11:00,850,70",
        "Station;Solar One;UTC offset [h];-7.0\ntime;dni;dhi\n2026-04-21 03:00;850;70",
        (
            "Source;Local Time Zone;Time Zone;Solar Zenith"
            " Units\nNSRDB;1;0;Degree\ntime;dni;dhi\n2026-04-21 10:00;850;70"
        ),
        (
            "Source,Time Zone,Elevation,Local Time Zone,DNI Units\nNSRDB,0,500.5,1,w/m2\n"
            "Year,Month,Day,Hour,Minute,DNI,DHI\n2026,4,21,10,0,850,70"
        ),
        (
            "Source,Time Zone,Local Time"
            " Zone\nNSRDB,5.5,5.5\nYear,Month,Day,Hour,Minute,DNI,DHI\n2026,4,21,15,30,850,70"
        ),
        (
            '0,"Guadix, Spain",NA,1,37,-2,500,"See https://example.org"\nObservationTime(LST),Clear'
            " Sky DNI,Direct Normal Irradiance (DNI) W/m2,Diffuse Horizontal Irradiance (DIF)"
            " W/m2\n04/21/2026 11:00,900,850,70"
        ),
        (
            "0;Guadix;NA;1;37,1;-2,4;500\nObservationTime(LST);Direct Normal Irradiance (DNI) W/m2;"
            "Diffuse Horizontal Irradiance (DIF) W/m2\n04/21/2026 11:00;850,0;70\n;;"
        ),
        "Source, Time Zone, Elevation\nNSRDB, 0, 500\ntime, dni, dhi\n2026-04-21 10:00, 850, 70",
        CAMS,
        pytest.param(
            LONG_PREAMBLE + "Time zone: UTC+3\ntime,dni,dhi\n2026-04-21 13:00,850,70",
            id="long preamble",
        ),
        "Date\tTime\tDNI\tDHI\n[dd.mm.yyyy]\t[hh:mm:ss]\t[W/m2]\t[W/m2]\n21.04.2026\t12:00:00\t850,0\t70",
        "date,time (UTC),dni,dhi\n20260421,1000,850,70",
        "Year,Month,Day,Hour,Minute,DNI,DHI\n2026,4,21,12,0,850,70",
        "date time dni dhi\n2026-04-21 12:00 850 70",
        "time,dni,dhi\n1776765600,850,70",
        "time (UTC+14),dni,dhi\n2026-04-21 24:00,850,70",
        (
            '"TOA5","St","CR1000"\n"TIMESTAMP","RECORD","DNI","DHI"\n"TS","RN","W/m^2","W/m^2"\n"","","Avg","Avg"\n"2026-04-21'
            ' 12:00:00",1,850,70\n"2026-04-21 12:01:00",2,"NAN",-9999'
        ),
        (
            ",Year,DOY,CST,Direct Normal [W/m^2],Diffuse Horizontal"
            " [W/m^2]\n0,2026,111,400,850,70,-7999,-7999"
        ),
        (
            "DATE (MM/DD/YYYY),MST,Direct Normal NIP [W/m^2],Diffuse Horiz"
            " [W/m^2]\n04/21/2026,03:00,850,70"
        ),
        "time,dni,dhi\n,-,-\n---,---,---\n2026-04-21T10:00Z,850,70",
        "time,dni_w_m2,dhi_w_m2,Direct Normal flag\n2026-04-21T10:00Z,850,70,0",
        (
            "time,dni,dhi\n2026-04-21 11:59:59,-9999,-999.9\n2026-04-21 12:00,850,70\n2026-04-21"
            " 12:00:01,9999,---"
        ),
    ],
)
def test_loggers_ways_of_writing_give_the_same_reading(tmp_path, text):
    (tmp_path / "w.csv").write_text(text, "utf-8")
    log = read_weather(tmp_path / "w.csv", "Europe/Madrid")
    for name, value in (("dni_w_m2", 850), ("dhi_w_m2", 70)):
        known = np.isfinite(log.columns[name])
        assert log.seconds[known].tolist() == [TEN_UTC.timestamp()] and log.columns[name][
            known
        ] == approx([value])


def test_a_heading_tells_whether_the_day_comes_first(tmp_path):
    (tmp_path / "w.csv").write_text("Date (dd/mm/yyyy),Time,dni,dhi\n03/04/2026,10:00,850,70")
    assert read_weather(tmp_path / "w.csv", "UTC").seconds == [TEN_UTC.replace(day=3).timestamp()]


def test_a_radiometers_code_is_blank_but_its_flux_is_not(tmp_path):
    (tmp_path / "r.csv").write_text(
        "time,R1 [W/m2]\n2026-04-21T10:00Z,-9999\n2026-04-21T10:01Z,9999\n"
    )
    assert read_radiometers(tmp_path / "r.csv", ["R1"], None).columns["R1_w_m2"] == approx(
        [np.nan, 9999], nan_ok=True
    )


def test_solar_time_and_sparse_readings_are_named_as_the_cause(tmp_path):
    (tmp_path / "w.csv").write_text(CAMS.replace("Universal time (UT)", "True solar time (TST)"))
    with pytest.raises(InputError, match="true solar time"):
        read_weather(tmp_path / "w.csv", None)
    (tmp_path / "w.csv").write_text(
        "time,dni,dhi\n2026-04-21T09:30Z,850,70\n2026-04-21T10:30Z,850,70"
    )
    with pytest.raises(InputError, match="60 minutes apart"):
        read_weather(tmp_path / "w.csv", None).at("dni_w_m2", [TEN_UTC])
