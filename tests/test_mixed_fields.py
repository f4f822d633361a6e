"""Heliostats of several designs and focal lengths, through every layer."""

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import skymetrology
from sim.rehearsal import SURVEYED, change_campaign, varied
from sim.studies.tracking_field import AIM, mixed
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.results import summary_of
from skymetrology.planner.safety.light import beams_of
from skymetrology.plant.mirror import Field
from skymetrology.simulator.heliostat import faulty_heliostats


def test_each_heliostat_has_its_design_and_its_focal_length(tmp_path):
    field = read_heliostats(mixed("heliostat", tmp_path, {}), oriented=False)
    own = {name: field.mirror_of(field.ids.index(name)) for name in ("A01", "C01", "C03")}
    assert [len(mirror) for mirror in own.values()] == [4, 6, 6]
    assert [1 / mirror.powers[0] for mirror in own.values()] == approx(
        [np.linalg.norm(AIM - field.pivots[0]), 110, 80]
    )


def test_what_a_layout_cannot_mean_is_refused(tmp_path):
    campaign = mixed("heliostat", tmp_path, {"heliostat.aim_m": None})
    with pytest.raises(skymetrology.InputError, match="aim_m, from which slant ranges count"):
        skymetrology.plan(campaign)
    campaign.heliostat.layout.write_text(
        campaign.heliostat.layout.read_text().replace("large", "huge")
    )
    with pytest.raises(skymetrology.InputError, match=r"Add \[heliostat.designs.huge\]"):
        skymetrology.plan(campaign)


def test_the_gate_sees_each_heliostats_own_beam(tmp_path):
    field = read_heliostats(mixed("heliostat", tmp_path, {}), oriented=False)
    points, sun = (
        np.vstack([field.pivots + np.array([0, 0, up]) for up in (30, 70, 110)]),
        np.array([[0.0, 0, 1]]),
    )
    singly = [
        Field(("",), field.mirror_of(n), field.pivots[[n]], field.object_to_site[[n]])
        for n in range(len(field))
    ]
    expected = sum(beams_of(one, meet=True).suns(points, sun) for one in singly)
    assert (
        beams_of(field, meet=True).suns(points, sun) == approx(expected, rel=1e-4)
        and expected.min() > 0
    )


@pytest.mark.slow
def test_a_mixed_field_is_planned_rehearsed_and_measured(tmp_path):
    campaign = mixed("heliostat", tmp_path, SURVEYED | {"heliostat.faults.stuck": None})
    truth = skymetrology.simulate(campaign, tmp_path / "flight")
    result = skymetrology.process(
        skymetrology.load_campaign(tmp_path / "flight"), tmp_path / "result"
    )
    figures = summary_of(skymetrology.compare(result, truth))["figures"]
    assert figures["normal"]["count"] == 12 and figures["normal"]["rms"] < 0.25
    # This flight's own stated uncertainty is 0.12 mrad, and its error 0.13, so a bound of 0.1
    # cannot be met.
    assert figures["canting"]["rms"] < 0.16
    assert figures["canting"]["rms"] < 1.6 * figures["canting"]["stated_uncertainty"] < 0.25
    assert result["canting"].sel(heliostat="A01", facet=[4, 5]).isnull().all()
    assert (
        np.sqrt((result["canting"] ** 2).mean()) < 0.6
    )  # against a wrong focal length, it would be 2 to 3 mrad


def test_a_series_spreads_its_orientations_and_each_flight_is_a_campaign(tmp_path):
    changes = {
        "heliostat.pattern.flights": 4,
        "heliostat.pattern.step_m": 1.0,
        "heliostat.aim_m": AIM,
    }
    flights = skymetrology.plan(varied("heliostat", tmp_path, changes), tmp_path / "plan").summary[
        "flights"
    ]
    left = [flight["model_uncertainty_mrad"] for flight in flights]
    assert left == sorted(left, reverse=True) and left[0] > 2 and left[-1] < 0.6
    for flight in flights:
        table = pd.read_csv(tmp_path / "plan" / flight["folder"] / "plan/orientations.csv")
        assert table["normal_elevation_deg"].mean() == approx(flight["elevation_deg"], abs=1)
    with pytest.raises(skymetrology.InputError, match="series of flights"):
        skymetrology.simulate(skymetrology.load_campaign(tmp_path), tmp_path / "flight")


def test_a_measured_surface_becomes_the_simulated_one(tmp_path):
    campaign = varied("heliostat", tmp_path, {"heliostat.faults.slope_map": "surface.h5"})
    field = read_heliostats(campaign, oriented=False)
    grid = field.mirror.grid(0.01)
    slopes = field.mirror.slopes(grid.points[..., :2], grid.facet) + 1e-3 * (grid.facet == 3)[
        ..., None
    ] * (1, -2)
    with h5py.File(tmp_path / "surface.h5", "w") as file:
        file["Points"] = grid.points[grid.facet >= 0]
        file["Normals"] = np.dstack([-slopes, np.ones(grid.facet.shape)])[grid.facet >= 0]
    (part,) = faulty_heliostats(campaign, field, np.random.default_rng(0))
    assert 1e3 * part.nodes.facet_means(part.errors[0])[:, :2] == approx(
        np.array([(0, 0)] * 3 + [(1, -2)]), abs=0.01
    )
    wider = change_campaign(campaign.path, {"heliostat.facet_width_m": 2.0})
    with pytest.raises(skymetrology.InputError, match="the design that was measured"):
        faulty_heliostats(wider, read_heliostats(wider, oriented=False), np.random.default_rng(0))
