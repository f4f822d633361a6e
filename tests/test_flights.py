"""Flights that last: photos find their plan, and no plan or result is lost to a later run."""

import json
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import skymetrology
from sim.rehearsal import IDEAL, SURVEYED, change_campaign, varied
from skymetrology import InputError, JobError, api
from skymetrology.files.flights.flown import as_flown
from skymetrology.files.flights.logbook import read_logbook, superseded
from skymetrology.files.layouts.heliostats import read_commanded
from skymetrology.files.ownership.manifest import MANIFEST
from skymetrology.files.ownership.released import PLAN_RECORD
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.simulator.camera.jpeg import jpeg
from skymetrology.simulator.flight import fly

QUICK = {
    "heliostat.pattern.step_m": 1.0,
    "heliostat.pattern.tie_legs": "never",
    "flight.measure": ["A01", "A02"],
}
MARCH, JUNE = "2027-03-15T10:00:00", "2027-06-20T12:00:00"


def plan_for(folder, start, changes=None, output=None):
    campaign = change_campaign(folder / "campaign.toml", {"flight.start": start, **(changes or {})})
    return skymetrology.plan(campaign, output or folder / "plan")


def take_photos(plan, folder, late=timedelta(), prefix="DJI"):
    """Write photos with a flight's tags and no scene. That is all that finding a plan looks at."""
    folder.mkdir(parents=True, exist_ok=True)
    camera, site = plan.campaign.camera, plan.campaign.site.build()
    pixels = np.zeros((camera.height_px, camera.width_px, 3), np.uint8)
    shots = [(time + late, shot) for time, shot in plan.photos]
    for exposure in fly(plan.campaign, shots[::2], np.random.default_rng(0)):
        (folder / f"{prefix}_{exposure.number:04}.JPG").write_bytes(jpeg(pixels, exposure, site))


def found(folder, name=None, output=None):
    return as_flown(skymetrology.load_campaign(folder), output, name)


def is_commanded_as(flown, plan):
    commanded = read_commanded(flown.campaign)
    planned = plan.field.select([plan.field.ids.index(name) for name in commanded.ids])
    return np.abs(commanded.normals - planned.normals).max() < 1e-6


def as_released(folder):
    """Today's release keeps no flights, and writes no record beside a plan."""
    shutil.rmtree(folder / "flights")
    (folder / "plan" / PLAN_RECORD).unlink()
    manifest = json.loads((folder / "plan" / MANIFEST).read_text())
    del manifest["commands"]["plan"][PLAN_RECORD]
    (folder / "plan" / MANIFEST).write_text(json.dumps(manifest))


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    """Two days' plans, which were written one over the other."""
    folder = tmp_path_factory.mktemp("planned") / "field"
    varied("heliostat", folder, QUICK)
    march = plan_for(folder, MARCH)
    june = plan_for(folder, JUNE, {"heliostat.pattern.distance_m": 60.0})
    assert np.abs(march.field.normals - june.field.normals).max() > 0.02
    return folder, march, june


@pytest.fixture
def field(planned, tmp_path):
    folder, march, june = planned
    return shutil.copytree(folder, tmp_path / "field"), march, june


@pytest.mark.parametrize("late", [timedelta(), timedelta(minutes=50), timedelta(hours=-2)])
def test_photos_find_their_plan_after_another_has_replaced_it(field, late):
    folder, march, _ = field
    take_photos(march, folder / "photos", late)
    flown = found(folder)
    assert flown.flight.name == "2027-03-15" and is_commanded_as(flown, march)
    assert [check.outcome for check in flown.checks] == ["note"]


def test_the_place_decides_when_the_cameras_clock_is_of_another_day(field):
    folder, march, june = field
    take_photos(
        march,
        folder / "photos",
        june.sorties[0].take_off - march.sorties[0].take_off - timedelta(days=9),
    )
    assert found(folder).flight.name == "2027-03-15"


def test_an_earlier_flights_table_as_the_layout_gives_way_to_the_photos_plan(field):
    folder, _, june = field
    change_campaign(
        folder / "campaign.toml", {"heliostat.layout": "flights/2027-03-15/plan/orientations.csv"}
    )
    take_photos(june, folder / "photos")
    assert is_commanded_as(found(folder), june)


def test_the_angles_that_the_plant_logged_stand_and_so_does_a_named_table(field):
    folder, march, june = field
    take_photos(june, folder / "photos")
    logged = pd.read_csv(folder / "plan/orientations.csv").drop(columns=["group", "time"])
    logged["normal_elevation_deg"] += 0.1
    logged.to_csv(folder / "logged.csv", index=False)
    change_campaign(folder / "campaign.toml", {"heliostat.layout": "logged.csv"})
    assert found(folder).campaign.heliostat.orientations is None
    change_campaign(
        folder / "campaign.toml",
        {"heliostat.orientations": "flights/2027-03-15/plan/orientations.csv"},
    )
    assert is_commanded_as(found(folder), march)


def test_a_pivot_that_is_corrected_after_the_flight_counts(field):
    folder, march, _ = field
    take_photos(march, folder / "photos")
    layout = folder / "heliostats.csv"
    layout.write_text(layout.read_text().replace("A01,-10.50", "A01,-10.90"))
    assert read_commanded(found(folder).campaign).pivots[0, 0] == -10.9


def test_two_flights_photos_in_one_folder_are_kept_apart(field):
    folder, march, june = field
    take_photos(march, folder / "photos", prefix="march")
    take_photos(june, folder / "photos", prefix="june")
    for name, plan, prefix in ((None, june, "june"), ("2027-03-15", march, "march")):
        flown = found(folder, name)
        photos, _ = campaign_photos(flown.campaign)
        assert {photo.name.partition("_")[0] for photo in photos} == {prefix}
        assert is_commanded_as(flown, plan)
        assert "other-flights" in [check.code for check in flown.checks]


def test_photos_in_the_wrong_flights_folder_still_find_their_own(field):
    folder, march, _ = field
    take_photos(march, folder / "flights/2027-06-20/photos")
    assert found(folder).flight.name == "2027-03-15"
    with pytest.raises(InputError, match=r"2027-06-20 has no photos.*are of 2027-03-15"):
        found(folder, "2027-06-20")
    with pytest.raises(InputError, match="Choose one of 2027-03-15, 2027-06-20"):
        found(folder, "2027-06-21")


def test_two_plans_that_the_photos_cannot_tell_apart_are_a_doubt(field):
    folder, _, june = field
    plan_for(folder, JUNE, {"heliostat.pattern.distance_m": 60.3})
    take_photos(june, folder / "photos")
    assert [check.code for check in found(folder).checks if not check.passed] == [
        "flight-plan-ambiguous"
    ]
    named = found(folder, "2027-06-20")
    assert is_commanded_as(named, june) and all(check.passed for check in named.checks)
    assert superseded(read_logbook(named.campaign, folder)) == {"2027-06-20"}


def test_a_late_sortie_stays_with_its_flight_and_not_with_a_draft_for_that_hour(tmp_path):
    varied("trough-shape", tmp_path, {"trough.passes.photos": 12})
    plan_for(tmp_path, "2027-02-17T12:00:00")
    flown = plan_for(tmp_path, "2027-02-17T11:00:00")
    take_photos(flown, tmp_path / "photos", prefix="first")
    take_photos(flown, tmp_path / "photos", timedelta(hours=1), prefix="second")
    assert found(tmp_path).campaign.photos.skip == ()

    after_repair = plan_for(tmp_path, "2027-02-24T11:00:00")
    take_photos(after_repair, tmp_path / "photos", prefix="after")
    latest = found(tmp_path)
    assert latest.flight.name == "2027-02-24"
    assert {name.partition("_")[0] for name in latest.campaign.photos.skip} == {"first", "second"}


def test_a_plan_of_the_first_releases_is_found_and_kept(field):
    folder, _, june = field
    as_released(folder)
    take_photos(june, folder / "photos")
    assert is_commanded_as(found(folder), june)
    plan_for(folder, "2027-09-01T10:00:00", {"heliostat.pattern.distance_m": 75.0})
    flown = found(folder)
    assert flown.flight.name == "2027-06-20" and is_commanded_as(flown, june)

    for name, time in (
        ("result", "2027-06-20T12:03:00"),
        ("last-year", "2026-05-02T09:00:00+02:00"),
    ):
        (folder / name).mkdir()
        (folder / name / "result.nc").touch()
        (folder / name / "summary.json").write_text(
            json.dumps({"method": "heliostat", "first_photo_time": time})
        )
    results = {
        one.name: [result.folder.name for result in one.results]
        for one in read_logbook(flown.campaign, folder)
    }
    assert results == {
        "2026-05-02 without a plan": ["last-year"],
        "2027-06-20": ["result"],
        "2027-09-01": [],
    }


def test_an_output_elsewhere_leaves_the_campaigns_folder_alone(tmp_path):
    folder, output = tmp_path / "field", tmp_path / "out"
    varied("heliostat", folder, QUICK)
    march = plan_for(folder, MARCH, output=output / "plan")
    plan_for(folder, JUNE, {"heliostat.pattern.distance_m": 60.0}, output / "plan")
    assert sorted(path.name for path in folder.iterdir()) == ["campaign.toml", "heliostats.csv"]
    take_photos(march, folder / "photos")
    assert is_commanded_as(found(folder, output=output / "result"), march)
    other = shutil.copytree(folder, tmp_path / "another-field")
    assert found(other, output=output / "result").flight is None


def test_an_earlier_flights_retake_heeds_todays_obstacles_and_the_dark(field):
    folder, march, _ = field
    take_photos(march, folder / "photos")
    campaign, retake = skymetrology.load_campaign(folder), folder / "flights/2027-03-15/retake"
    take_off = march.sorties[0].take_off
    with pytest.warns(UserWarning, match="It is dark"):
        api.review_flight(campaign, retake, take_off + timedelta(hours=13))
    recorded = read_logbook(campaign, folder)[0].retake()
    assert recorded.take_off.hour == 23 and "daylight" in [check.code for check in recorded.checks]

    east, north, up = march.photos[0][1].position.tolist()
    crane = {"name": "crane", "centre_m": [east, north], "radius_m": 3.0, "height_m": up}
    with pytest.raises(JobError, match="crane"):
        api.review_flight(change_campaign(campaign.path, {"obstacles": [crane]}), retake, take_off)


def test_a_record_of_a_later_release_is_refused(field):
    folder, _, _ = field
    record = folder / "flights/2027-03-15/plan" / PLAN_RECORD
    record.write_text(record.read_text().replace('{"format":1', '{"format":2'))
    with pytest.raises(InputError, match="newer than this release"):
        found(folder)


@pytest.mark.slow
def test_two_days_on_the_command_line_lose_nothing(cli, tmp_path):
    folder = tmp_path / "field"
    varied("heliostat", folder, QUICK | IDEAL | SURVEYED | {"heliostat.pattern.step_m": 0.7})
    for start, distance in ((MARCH, 75.0), (JUNE, 60.0)):
        plan_for(folder, start, {"heliostat.pattern.distance_m": distance})
        skymetrology.simulate(folder, tmp_path / start[:10])

    def process(day, *arguments):
        shutil.rmtree(folder / "photos", ignore_errors=True)
        shutil.copytree(tmp_path / day / "photos", folder / "photos")
        code, out, error = cli("process", folder, "--workers", 1, *arguments)
        assert code == 0 and f"flight {day}" in out, error

    process("2027-03-15", "-o", folder / "result")
    first = (folder / "result/result.nc").read_bytes()
    process("2027-03-15", "-o", folder / "result")
    assert not (folder / "result/earlier").exists()
    process("2027-06-20", "-o", folder / "result")
    assert (folder / "result/earlier/2027-03-15/result.nc").read_bytes() == first
    process("2027-06-20")

    march, june = read_logbook(skymetrology.load_campaign(folder), folder)
    assert [one.folder for one in june.results] == [
        folder / "flights/2027-06-20/result",
        folder / "result",
    ]
    for flight in (march, june):
        errors = skymetrology.compare(flight.results[0].folder, tmp_path / flight.name)
        assert (
            np.nanmax(np.abs(errors["elevation_offset"])) < 1.0
        )  # mrad; the other day's angles leave over 20
