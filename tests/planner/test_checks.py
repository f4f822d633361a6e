"""What a plan says against itself, and what a refusal carries."""

import pickle
import re
from datetime import datetime, time, timedelta

import pytest

import skymetrology
from sim.rehearsal import varied
from sim.studies.plan_slips import MAVIC, NIGHT, SITES, SLIPS, SUMMER, WIDE_LENS, moved
from skymetrology import JobError
from skymetrology.checks import checks_in, with_outcome
from skymetrology.planner.inputs import input_checks
from skymetrology.planner.sorties.retake import retake_plan


def planned(example, folder, changes=None):
    return skymetrology.plan(varied(example, folder, changes))


def objections(plan):
    return {
        check.code: check for check in with_outcome(checks_in(plan.summary), "failure", "doubt")
    }


@pytest.mark.parametrize(
    "example", ["beam", "flux", "heliostat", "soiling", "trough-shape", "trough-survey"]
)
def test_an_example_is_good_and_says_what_was_examined(tmp_path, example):
    plan = planned(example, tmp_path)
    assert plan.summary["quality"]["verdict"] == "good"
    assert with_outcome(plan.checks, "passed")
    assert plan.warnings == plan.summary["warnings"]


@pytest.mark.parametrize(
    ("title", "code"),
    [
        ("the start's offset has the wrong sign", "start-offset"),
        ("a far offset without a zone", "start-offset"),
        ("the latitude's sign", "site-hemisphere"),
        ("a DJI with the toy camera", "aircraft-camera"),
        ("an ArduPilot with the toy camera", "aircraft-camera"),
        ("the video's lens for the photos", "aircraft-camera"),
        ("a focal length in millimetres", "camera-keys"),
        ("a digit of fy_px", "camera-keys"),
        ("width and height swapped", "camera-keys"),
        ("an LED's offset ten times too large", "led-sizes"),
        ("an LED's radius ten times too large", "led-sizes"),
        ("three batteries' time", "battery-time"),
        ("another DJI model", "dji-model"),
        ("no tower", "tower-listed"),
        ("a tower of half its height", "tower-listed"),
        ("a tower under the ground", "obstacle-heights"),
    ],
)
def test_a_slip_in_the_keys_raises_its_own_doubt_and_no_other(tmp_path, title, code):
    slip = SLIPS[title]
    (doubt,) = with_outcome(input_checks(varied(slip.example, tmp_path, slip.changes)), "doubt")
    assert doubt.code == code and re.search(slip.cause, doubt.message)


@pytest.mark.parametrize("site", SITES)
def test_a_real_site_with_its_own_zone_and_aircraft_is_not_doubted(tmp_path, site):
    campaign = varied("heliostat", tmp_path, moved("heliostat", SITES[site], 9.0) | MAVIC)
    assert {check.outcome for check in input_checks(campaign)} == {"passed"}


@pytest.mark.parametrize(
    ("title", "code"),
    [
        ("troughs at sunrise", "daylight"),
        ("troughs with the sun in the focus", "sun-in-focus"),
        ("beams at night", "daylight"),
        ("heliostats from too far", "resolution"),
        ("a tube half as long", "planned-coverage"),
        ("soiling two hours early", "planned-coverage"),
    ],
)
def test_a_plan_that_would_disappoint_is_doubted(tmp_path, title, code):
    slip = SLIPS[title]
    plan = planned(slip.example, tmp_path, slip.changes)
    assert plan.summary["quality"]["verdict"] == "doubtful"
    assert re.search(slip.cause, objections(plan)[code].message)


def test_a_trough_flight_in_the_dark_fails_and_promises_no_coverage(tmp_path, cli):
    varied("trough-survey", tmp_path, {"flight.start": NIGHT})
    assert cli("plan", tmp_path, "-o", tmp_path / "plan")[0] == 0
    plan = skymetrology.plan(skymetrology.load_campaign(tmp_path))
    assert plan.summary["quality"]["verdict"] == "failed" and plan.summary["coverage"] == 0
    assert objections(plan)["daylight"].subjects == ("P01", "P02")


def test_a_trough_retake_in_the_dark_is_warned_of(tmp_path):
    plan = planned("trough-shape", tmp_path)
    with pytest.warns(UserWarning, match="dark during the retake"):
        retake_plan(plan, [{"problem": "missing"}] * len(plan.photos), NIGHT)


def test_the_date_that_is_offered_for_a_day_of_glints_is_the_first_good_one(tmp_path):
    glinting = objections(planned("trough-shape", tmp_path / "june", {"flight.start": SUMMER}))[
        "sun-glint"
    ]
    day, first = re.search(
        r"next good date .*? is (\S+), at (\d\d:\d\d)", glinting.message
    ).groups()
    start = datetime.fromisoformat(f"{day}T{first}")
    assert "sun-glint" not in objections(
        planned("trough-shape", tmp_path / "offered", {"flight.start": start})
    )
    eve = planned(
        "trough-shape",
        tmp_path / "eve",
        {"flight.start": datetime.combine(start, time(10)) - timedelta(1)},
    )
    assert f"next good date for [flight] start is {day}" in objections(eve)["sun-glint"].message


def test_cells_that_are_too_noisy_to_be_kept_are_not_promised(tmp_path):
    coarse = WIDE_LENS | {"flight.aircraft": "dji-mavic-3e"}
    limit = "trough.evaluation.largest_uncertainty_mrad"
    # Rehearsed, this video keeps 96 % of the mirror, 75 % under a limit of 0.32 mrad, and 40 %
    # under 0.22.
    usual = planned("trough-survey", tmp_path / "usual", coarse)
    assert "cell-noise" not in objections(usual) and usual.summary["coverage"] == pytest.approx(
        0.96, abs=0.02
    )
    for mrad, kept in ((0.32, 0.75), (0.22, 0.40)):
        tight = planned("trough-survey", tmp_path / str(mrad), coarse | {limit: mrad})
        assert "% of them will be left out" in objections(tight)["cell-noise"].message
        assert tight.summary["coverage"] == pytest.approx(kept, abs=0.1)
    strict = planned("trough-survey", tmp_path / "strict", coarse | {limit: 0.1})
    assert strict.summary["quality"]["verdict"] == "failed" and strict.summary["coverage"] == 0


@pytest.mark.parametrize("example", ["trough-survey", "heliostat"])
def test_video_is_not_promised_for_an_aircraft_whose_subtitles_cannot_place_a_frame(
    example, tmp_path
):
    plan = planned(
        example, tmp_path, {"flight.aircraft": "dji-matrice-300", "flight.capture": "video"}
    )
    assert plan.summary["quality"]["verdict"] == "failed"
    assert "steps of 11 m, and no gimbal angles" in objections(plan)["video-telemetry"].message
    assert example == "heliostat" or plan.summary["coverage"] == 0
    with_photos = planned(
        example,
        tmp_path / "photos",
        {"flight.aircraft": "dji-matrice-300", "flight.capture": "stops"},
    )
    assert "video-telemetry" not in objections(with_photos)


def test_a_missed_target_that_the_user_set_is_doubted(tmp_path):
    assert "planned-accuracy" in objections(
        planned("heliostat", tmp_path, {"heliostat.pattern.target_mrad": 0.1})
    )


def test_soiling_in_the_dark_is_refused_for_that_and_a_doubted_input_is_named(tmp_path):
    with pytest.raises(JobError, match=r"it is dark.*The cause may be this.*UTC offset") as refusal:
        planned(
            "soiling", tmp_path, {"flight.start": datetime.fromisoformat("2023-12-15T13:00-08:00")}
        )
    assert "flight.start" in refusal.value.places.keys


def test_a_refusal_carries_its_places_to_another_process(tmp_path):
    with pytest.raises(JobError) as refusal:
        planned("heliostat", tmp_path, {"flight.home_m": [6.0, 0.0, 0.0]})
    places = pickle.loads(pickle.dumps(refusal.value)).places
    assert places.points == ((6.0, 0.0, 0.0),) and places.obstacles == ("tower",)
    assert places.keys == ("flight.home_m",) and len(places.mirrors) == 1
