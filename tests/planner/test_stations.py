from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from sim.rehearsal import varied
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.planner.stations import stations_of
from skymetrology.plant.trough import module_to_site


def two_rows_of_five(folder, azimuth=0.0):
    field = {"rows": 2, "modules_per_row": 5, "axis_azimuth_deg": azimuth}
    changes = {"trough.layout": None, "trough.field": field, "trough.faults": None}
    return read_troughs(varied("trough-shape", folder, changes)).field


def names(stations):
    return [" ".join(station.ids) for station in stations]


@pytest.mark.parametrize("azimuth", [0.0, 70.0, 200.0])
def test_stretches_go_along_one_row_and_back_along_the_next_in_any_order_of_the_layout(
    tmp_path, azimuth
):
    field = two_rows_of_five(tmp_path, azimuth).select(np.random.default_rng(0).permutation(10))
    stations = stations_of(field, span=26.0)
    assert names(stations) == ["A-1 A-2", "A-3 A-4", "A-5", "B-5", "B-3 B-4", "B-1 B-2"]
    assert stations[0].length == approx(2 * field.mirror.size[1] + 0.38)
    assert stations[2].centre == approx(field.pivots[field.ids.index("A-5")])


def test_a_stretch_holds_at_least_one_module_and_at_most_one_row(tmp_path):
    field = two_rows_of_five(tmp_path)
    assert [len(station.ids) for station in stations_of(field, span=5.0)] == [1] * 10
    assert [len(station.ids) for station in stations_of(field, span=np.inf)] == [5, 5]


def test_a_terrace_or_another_angle_ends_a_stretch(tmp_path):
    field = two_rows_of_five(tmp_path)
    pivots, to_site = field.pivots.copy(), field.object_to_site.copy()
    pivots[3:5, 2] += 4
    to_site[9] = module_to_site(0.0, np.radians(80))
    stations = stations_of(replace(field, pivots=pivots, object_to_site=to_site), span=100.0)
    assert sorted(names(stations)) == ["A-1 A-2 A-3", "A-4 A-5", "B-1 B-2 B-3 B-4", "B-5"]
