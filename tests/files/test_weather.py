from datetime import datetime

import pytest
from pytest import approx

from skymetrology import InputError
from skymetrology.files.weather import read_weather


def test_a_surfrad_file(reference):
    path = reference / "real/weather/surfrad-slv16001.dat"
    fields = path.read_text().splitlines()[2 + 19 * 60].split()
    log, time = read_weather(path, None), [datetime.fromisoformat("2016-01-01T19:00Z")]
    assert float(fields[12]) > 500
    assert [*log.at("dni_w_m2", time), *log.at("dhi_w_m2", time)] == approx([float(fields[12]), float(fields[14])])


def test_a_midc_file(reference):
    path = reference / "real/weather/midc_raw_20181018.txt"
    lines = [line.split(",") for line in path.read_text().splitlines()]
    noon = dict(zip(lines[0], lines[1 + 12 * 60], strict=True))
    dni = read_weather(path, None).at("dni_w_m2", [datetime.fromisoformat("2018-10-18T12:00-07:00")])
    assert dni[0] > 500 and dni == approx([float(noon["Direct Normal [W/m^2]"])])


def test_times_outside_the_log_are_named(tmp_path):
    path = tmp_path / "weather.csv"
    path.write_text("time,dni_w_m2,dhi_w_m2\n2024-03-01T10:00Z,800,60\n2024-03-01T10:02Z,820,60\n")
    log = read_weather(path, None)
    assert log.at("dni_w_m2", [datetime.fromisoformat("2024-03-01T10:01Z")]) == approx([810])
    with pytest.raises(InputError, match="no dni_w_m2 for 2024-03-01 11:00:00"):
        log.at("dni_w_m2", [datetime.fromisoformat("2024-03-01T11:00Z")])
