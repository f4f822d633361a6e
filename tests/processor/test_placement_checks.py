"""The checks that all airborne methods share, on made-up sightings."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from processor.exact_outlines import MIRROR

from skymetrology.checks import Check, checks_in, quality_summary
from skymetrology.files.photos.metadata import Photo
from skymetrology.plant.frames import heliostat_to_site
from skymetrology.plant.mirror import Field
from skymetrology.processor.batch import FrameCounts, _Gathered
from skymetrology.processor.frames import Flight, Frame
from skymetrology.processor.measuring import Measured, Sighted
from skymetrology.processor.placement_checks import beyond_edge_bias, of_coverage, of_identity
from skymetrology.processor.pose.consensus import Evidence, consensus
from skymetrology.processor.pose.shared import COUNT, PLACE, StatedUncertainties
from skymetrology.processor.pose.survey import Survey
from skymetrology.processor.store import Saved

COLUMNS, ROWS = np.indices((5, 4)).reshape(2, -1)
PIVOTS = np.column_stack([17.0 * COLUMNS, 9.0 * ROWS, 0 * ROWS])
SURVEY = Survey(
    Field(tuple(map(str, range(20))), MIRROR, PIVOTS, heliostat_to_site([np.pi] * 20, 0.9)),
    StatedUncertainties(),
)


def identity_check(is_found):
    keyframe = SimpleNamespace(
        sighted=SimpleNamespace(
            objects=np.arange(20), outlined=np.ones(20, bool), clarity=np.where(is_found, 0.6, 0.12)
        )
    )
    (check,) = of_identity(SimpleNamespace(keyframes=[keyframe] * 3, missed=[]), SURVEY)
    return check


@pytest.mark.parametrize(("is_found", "way"), [(COLUMNS > 0, "17 m east"), (ROWS < 3, "9 m south")])
def test_a_row_that_is_absent_at_the_fields_end_puts_the_names_in_doubt(is_found, way):
    check = identity_check(is_found)
    assert check.outcome == "doubt" and f"positions were {way} off" in check.message
    assert check.subjects == tuple(map(str, np.flatnonzero(~is_found)))


@pytest.mark.parametrize("absent", [[], [0], [0, 1], [5, 6, 9], [8, 9, 10, 11]])
def test_stowed_mirrors_do_not(absent):
    assert identity_check(~np.isin(np.arange(20), absent)).passed


@pytest.mark.parametrize(("pixel", "is_doubted"), [(0.043, False), (0.012, True)])
def test_a_width_that_is_off_by_less_than_an_edges_bias_contradicts_nothing(pixel, is_doubted):
    told = np.zeros(COUNT)
    told[PLACE["design_width"]] = 1e-5**-2
    flight = consensus([Evidence(np.diag(told), 0.0011 * told)], StatedUncertainties())
    assert flight.posterior.mean[PLACE["design_width"]] == pytest.approx(0.0011, rel=0.01)
    assert (
        bool(beyond_edge_bias(flight, np.array([5.77, 12.0]), 0.2 * pixel).contradicted)
        == is_doubted
    )


def test_mirrors_that_the_flight_never_came_to_are_no_problem():
    assert [check.outcome for check in of_coverage(10, {}, 7488, "module")] == ["passed"]
    assert [check.outcome for check in of_coverage(10, {"a": "glare"}, 7488, "module")] == ["note"]
    assert [
        check.outcome for check in of_coverage(1, dict.fromkeys("abc", "glare"), 7488, "module")
    ] == ["doubt"]


def test_each_frames_blur_is_its_own_and_is_held_against_its_own_flight():
    blurs = {"sharp": [0.8, 0.8, 0.8, 2.0, 0.8, 0.8], "soft": [1.6, 1.7, 1.6]}
    gathered, flights = _Gathered({}, FrameCounts()), []
    for video, widths in blurs.items():
        sighted = {
            f"{video}#{n}": Sighted(*np.zeros((3, 0)), 1.0, np.zeros(3), blur, 0)
            for n, blur in enumerate(widths)
        }
        gathered.add(None, Saved(Measured(sighted, {}, [], {}, [], 0, []), [None]))
        flights.append(Flight([Frame(Photo(Path(video), name), None) for name in sighted], 0))
    kept = [len(list(gathered.sharp(flight, number))) for number, flight in enumerate(flights)]
    assert kept == [5, 3] and list(gathered.skipped) == ["sharp#3"]


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ([], "good"),
        (["passed", "note", "defect"], "good"),
        (["note", "doubt"], "doubtful"),
        (["doubt", "failure"], "failed"),
    ],
)
def test_the_verdict_judges_the_measurement_and_not_the_plant(outcomes, verdict):
    checks = [Check(outcome, outcome, outcome, ("a",), 1.0, 2.0, "m") for outcome in outcomes]
    summary = quality_summary(checks + checks)
    assert summary["quality"]["verdict"] == verdict and set(checks_in(summary)) == set(checks)
    assert all(check["passed"] for check in summary["quality"]["checks"]) == (verdict == "good")
    assert sorted(summary["warnings"]) == sorted(set(outcomes) - {"passed", "defect"})
