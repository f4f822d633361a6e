from datetime import datetime

import numpy as np
import pytest
from drone.routes import flown_points
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError, JobError
from skymetrology.planner import patterns


def test_the_route_goes_round_a_tower_that_is_higher_than_the_ceiling(tmp_path):
    no_ties = {"heliostat.pattern.tie_legs": "never"}
    direct = skymetrology.plan(varied("heliostat", tmp_path / "a", no_ties)).sorties[0].route
    centre = (0.7 * direct[1] + 0.3 * direct[2])[:2]
    tower = {"name": "mast", "centre_m": centre.tolist(), "radius_m": 4.0, "height_m": 200.0}
    campaign = varied("heliostat", tmp_path / "b", {"obstacles": [tower], **no_ties})
    skymetrology.plan(campaign, tmp_path)
    route = flown_points(tmp_path / "sortie-01.plan", campaign.site)
    assert 14 < np.linalg.norm(route[:, :2] - centre, axis=1).min() < 20


def test_the_route_never_enters_a_beam(tmp_path):
    plan = skymetrology.plan(
        varied("heliostat", tmp_path, {"flight.start": "2027-06-21T14:00:00"}), tmp_path / "plan"
    )
    route = flown_points(tmp_path / "plan/sortie-01.plan", plan.campaign.site)
    sun = plan.campaign.site.build().sun([plan.photos[0][0]])[0]
    assert (plan.field.normals @ sun > 0.3).all()
    for origin, normal in zip(plan.field.origins, plan.field.normals, strict=True):
        assert (
            np.linalg.norm(
                np.cross(route - origin, 2 * (sun @ normal) * normal - sun), axis=1
            ).min()
            > 3
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flight.home_m": [6.0, 0.0, 0.0]}, "take-off is not safe.*tower"),
        ({"flight.home_m": [0.0, 58.0, 0.0]}, "take-off is not safe.*mirror"),
        ({"flight.ceiling_m": 30.0}, "ceiling"),
        ({"flight.battery_minutes": 1.0}, "battery"),
    ],
)
def test_an_unsafe_plan_is_refused_and_nothing_is_written(tmp_path, changes, message):
    with pytest.raises(JobError, match=message):
        skymetrology.plan(varied("heliostat", tmp_path, changes), tmp_path / "plan")
    assert not (tmp_path / "plan").exists()


def test_short_batteries_split_the_work_and_a_new_plan_removes_old_sorties(tmp_path):
    dark = {"heliostat.stow_deg": [0, -90]}  # or the later sorties' light would move the pattern
    split = skymetrology.plan(
        varied("heliostat", tmp_path / "a", dark | {"flight.battery_minutes": 3.5}), tmp_path
    )
    assert len(list(tmp_path.glob("*.plan"))) == len(split.sorties) > 1
    assert max(sortie.seconds for sortie in split.sorties) <= 3.5 * 60 * 0.8
    whole = skymetrology.plan(varied("heliostat", tmp_path / "b", dark), tmp_path)
    assert len(split.photos) == len(whole.photos)
    assert [path.name for path in tmp_path.glob("*.plan")] == ["sortie-01.plan"]


def test_a_plan_never_replaces_its_own_layout(tmp_path):
    campaign = varied("heliostat", tmp_path, {"heliostat.layout": "orientations.csv"})
    (tmp_path / "heliostats.csv").rename(tmp_path / "orientations.csv")
    with pytest.raises(InputError, match="is an input"):
        skymetrology.plan(campaign, tmp_path)


def test_a_line_is_reported_to_cover_too_little(tmp_path):
    one_facet = {"heliostat.facet_columns": 1, "heliostat.facet_rows": 1}
    plan = skymetrology.plan(
        varied("heliostat", tmp_path, {"heliostat.pattern.kind": "line", **one_facet})
    )
    assert (
        plan.summary["coverage"] == {"insufficient": 12}
        and "insufficiently" in plan.summary["warnings"][0]
    )


def test_tie_legs_flank_the_pattern_and_see_the_group_from_far_apart(tmp_path):
    plan = skymetrology.plan(varied("heliostat", tmp_path, {"heliostat.pattern.step_m": 0.4}))
    shots = [shot for _, shot in plan.photos]
    assert [shot.is_tie for shot in shots] == [True] * 12 + [False] * (len(shots) - 24) + [
        True
    ] * 12
    assert {shot.group for shot in shots} == {"G01"} and plan.summary["groups"][0][
        "tie_photos"
    ] == 24
    low, high = (np.array([shot.position for shot in leg]) for leg in (shots[:12], shots[-12:]))
    assert (
        min(np.linalg.norm(leg[0] - leg[-1]) for leg in (low, high)) > 70
        and high[0, 2] > low[0, 2] + 20
    )
    sights = np.vstack([low, high])[:, None] - plan.field.origins
    cosines = (sights * plan.field.normals).sum(-1) / np.linalg.norm(sights, axis=-1)
    assert cosines.min() > np.cos(np.radians(65))


@pytest.mark.parametrize(
    ("changes", "photos"),
    [
        ({"site.origin_uncertainty_m": 0.003}, 0),
        ({"site.origin_uncertainty_m": 0.003, "heliostat.pattern.tie_legs": "always"}, 24),
        ({"heliostat.pattern.tie_legs": "never"}, 0),
        ({"flight.start": "2027-03-15T23:00:00"}, 0),
    ],
)
def test_tie_legs_are_left_out_where_they_add_nothing(tmp_path, changes, photos):
    assert (
        sum(
            shot.is_tie
            for _, shot in skymetrology.plan(varied("heliostat", tmp_path, changes)).photos
        )
        == photos
    )


def test_patterns():
    assert patterns.meander(np.array([2.0, 2.0]), 1.0)[:, :2].tolist() == [
        [-0.5, -0.5],
        [0.5, -0.5],
        [0.5, 0.5],
        [-0.5, 0.5],
    ]
    assert patterns.spiral((0, 2), (0, np.pi), 3) == approx(
        np.array([[0, 0, 0], [0, 1, 0], [-2, 0, 0]])
    )
    (shot,) = patterns.aimed_shots(np.array([[0.0, 10, 10]]), np.zeros(3), "G")
    assert np.degrees([shot.yaw, shot.pitch]) == approx([180, -45])


def test_the_prediction_holds_what_the_photos_leave_unknown(tmp_path):
    def summary(name, changes):
        return skymetrology.plan(varied("heliostat", tmp_path / name, changes)).summary

    ordinary, surveyed = summary("a", {}), summary("b", {"site.origin_uncertainty_m": 0.003})
    untied, held = (
        summary("c", {"heliostat.pattern.tie_legs": "never"}),
        summary("d", {"camera.self_calibrate": False}),
    )
    expected = ordinary["normal_uncertainty_mrad"]
    assert expected == approx(
        surveyed["normal_uncertainty_mrad"], rel=0.3
    )  # the legs stand in for the survey's tie
    assert (
        untied["normal_uncertainty_mrad"] > 5 * expected
        and "No group has both tie legs" in untied["warnings"][0]
    )
    assert held["normal_uncertainty_mrad"] > 1.1 * expected
    (group,) = ordinary["groups"]
    assert (
        0 < group["allowed_camera_error_mm"] < 0.1 / 2**0.5 * group["distance_m"] - 0.3
    )  # the reflexes take a share


@pytest.mark.parametrize(("shift", "is_asked"), [(2.0, True), (0.02, False)])
def test_the_briefing_asks_to_check_home_where_the_layout_may_be_shifted(tmp_path, shift, is_asked):
    changes = {"site.origin_uncertainty_m": shift, "heliostat.pattern.step_m": 2.0}
    skymetrology.plan(varied("heliostat", tmp_path, changes), tmp_path / "plan")
    assert (
        "a meander misses the meeting point" in (tmp_path / "plan/report.html").read_text()
    ) == is_asked


def test_a_night_flight_without_a_survey_tie_is_warned_of(tmp_path):
    def warned(changes):
        plan = skymetrology.plan(varied("heliostat", tmp_path / str(len(changes)), changes))
        return any("begins in the dark" in text for text in plan.summary["warnings"])

    night = {"flight.start": datetime(2027, 3, 15, 22, 0)}
    assert warned(night) and not warned(night | {"site.origin_uncertainty_m": 0.003})
