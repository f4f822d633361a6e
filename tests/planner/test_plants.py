"""Fields wide enough for long legs, and the plant-sized examples."""

import runpy
import shutil
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
from drone.routes import cylinder_distance, flown_points, traced_suns
from scipy.spatial import KDTree

import skymetrology
from sim.rehearsal import change_campaign
from skymetrology.drone.plan import sortie_names
from skymetrology.files.layouts.heliostats import read_heliostats
from skymetrology.files.layouts.troughs import read_troughs


def example(name, folder):
    shutil.copytree(Path(__file__).parents[2] / "missions" / name, folder, dirs_exist_ok=True)
    for script in folder.glob("layout.py"):
        runpy.run_path(str(script), run_name="__main__")
    return skymetrology.load_campaign(folder)


def test_the_examples_are_whole_plants(tmp_path):
    troughs = read_troughs(example("trough-plant", tmp_path / "a"))
    assert (len(set(troughs.collectors.loops)), len(troughs.collectors), len(troughs.field)) == (
        156,
        624,
        7488,
    )
    assert (
        len(read_heliostats(example("heliostat-plant", tmp_path / "b"), oriented=False)) == 10_000
    )


def test_the_sorties_of_a_whole_plant_sort_in_the_order_of_flight():
    assert sortie_names(99)[0] == "sortie-01"
    assert (names := sortie_names(1276)) == sorted(names)


def test_long_legs_keep_clear_of_the_tower_the_mirrors_and_the_beams(tmp_path):
    campaign, layout = example("heliostat-plant", tmp_path), tmp_path / "heliostats.csv"
    header, *rows = layout.read_text().splitlines()
    places = np.array([row.split(",")[1:3] for row in rows], float)
    behind_the_tower = np.flatnonzero(np.abs(places - (0, 600)).max(1) < 70)
    layout.write_text("\n".join([header, *(rows[index] for index in behind_the_tower)]))
    flight = campaign.flight.model_copy(update={"battery_minutes": 14.0})
    plan = skymetrology.plan(campaign.model_copy(update={"flight": flight}), tmp_path / "plan")
    assert len(plan.sorties) > 1
    for path, sortie in zip(sorted(tmp_path.glob("plan/*.plan")), plan.sorties, strict=True):
        route = flown_points(path, campaign.site)
        assert cylinder_distance(route, (0, 0), 15, 160).min() > 10 and route[:, 2].max() < 120
        assert KDTree(plan.field.pivots).query(route)[0].min() > 10 + np.hypot(3, 3)
        field = plan.field.select(np.flatnonzero(np.isin(plan.prediction["group"], sortie.groups)))
        for sun in campaign.site.build().sun([sortie.waypoints[0].time, sortie.waypoints[-1].time]):
            assert (
                traced_suns(route[::50], field, field.normals, sun, np.random.default_rng(0)).max()
                < 3
            )


def test_sorties_wait_while_the_stowed_fields_focal_lines_shut_the_drone_out(tmp_path):
    campaign = example("heliostat-plant", tmp_path)
    changes = {
        "measure": ("R30-001", "R30-100"),
        "start": datetime(2027, 3, 15, 15, 20),
        "battery_minutes": 9.0,
    }
    campaign = campaign.model_copy(update={"flight": campaign.flight.model_copy(update=changes)})
    assert "the sorties wait" in skymetrology.plan(campaign).summary["warnings"][-1]
    face_down = campaign.model_copy(
        update={"heliostat": campaign.heliostat.model_copy(update={"stow_deg": (0, -90)})}
    )
    assert not any(
        "wait" in warning for warning in skymetrology.plan(face_down).summary["warnings"]
    )


def test_a_wide_field_is_filmed_in_strips_and_in_a_fraction_of_the_time(tmp_path):
    campaign, layout = example("heliostat-plant", tmp_path), tmp_path / "heliostats.csv"
    header, *rows = layout.read_text().splitlines()
    places = np.array([row.split(",")[1:3] for row in rows], float)
    band = np.flatnonzero((np.abs(places - (0, -300)) < (250, 25)).all(1))
    layout.write_text("\n".join([header, *(rows[index] for index in band)]))
    changes = {"flight.start": datetime(2027, 3, 15, 7, 50), "heliostat.pattern.tie_legs": "never"}
    plan = skymetrology.plan(change_campaign(campaign.path, changes))
    singly = skymetrology.plan(change_campaign(campaign.path, {"heliostat.pattern.strips": False}))
    assert plan.summary["flight_minutes"] < 0.65 * singly.summary["flight_minutes"]
    assert plan.summary["coverage"].get("insufficient", 0) < 0.03 * len(band)
    (sortie,) = plan.sorties
    route = np.vstack([np.linspace(a, b, 12) for a, b in pairwise(sortie.route)])
    for sun in campaign.site.build().sun([sortie.take_off, sortie.landing]):
        assert (
            traced_suns(
                route[::5], plan.field, plan.field.normals, sun, np.random.default_rng(0)
            ).max()
            < 3
        )
