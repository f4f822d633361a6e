"""Plans over collectors that follow the sun.

The sun is pvlib's, and the geometry is worked out here.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import skymetrology
from sim.rehearsal import varied
from sim.studies.fly_missions import flown, in_site
from sim.studies.safety_sites import OPERATING, outcome
from skymetrology.files.photos.metadata import Photo
from skymetrology.planner.safety.gate import cleared
from skymetrology.planner.sorties import retake

RIM, FOCAL_LENGTH, TUBE_RADIUS, ROW_SPACING = 2.887, 1.71, 0.035, 17.0


def planned(folder, start, azimuth=0.0, capture="video", output=None, **changes):
    field = {"rows": 3, "modules_per_row": 2, "axis_azimuth_deg": azimuth}
    keys = {
        "trough.tracking": True,
        "trough.field": field,
        "flight.start": start,
        "flight.capture": capture,
    }
    keys["flight.home_m"] = [-45.0, -45.0, 0.0]
    keys |= {name.replace("__", "."): value for name, value in changes.items()}
    return skymetrology.plan(varied("trough-survey", folder, keys), output)


def right_of(plan):
    azimuth = np.radians(plan.campaign.trough.field.axis_azimuth_deg)
    return np.array([np.cos(azimuth), -np.sin(azimuth), 0.0])


def drive_angles(plan, times):
    """Return the elevations of pvlib's single-axis tracker, from the right of the axis."""
    site, axis = plan.campaign.site, plan.campaign.trough.field.axis_azimuth_deg
    times = pd.to_datetime(times, utc=True)
    sun = pvlib.solarposition.get_solarposition(
        times, site.latitude_deg, site.longitude_deg, site.height_m
    )
    tracker = pvlib.tracking.singleaxis(
        sun["apparent_zenith"], sun["azimuth"], 0, axis, backtrack=False
    )
    return np.radians(90 - tracker["tracker_theta"].to_numpy())


def off_axis(plan, module, photos, late=timedelta()):
    """Return each picture's metres beside the module's optical axis, and its distance."""
    elevations = drive_angles(plan, [time + late for time, _ in photos])
    offsets = np.array([shot.position for _, shot in photos]) - plan.field.pivots[module]
    across, up = offsets @ right_of(plan), offsets[:, 2]
    beside = across * np.sin(elevations) - up * np.cos(elevations)
    return beside, across * np.cos(elevations) + up * np.sin(elevations)


def is_centred(beside, distance):
    """Return whether a sweep's middle is within 3 mrad of the optical axis, or 40 s of its turn."""
    angles = np.arctan2(beside, distance)
    return abs(angles.min() + angles.max()) / 2 < 3e-3


def every_picture(plan, frames=200):
    """Return all that the camera takes, and not only those that are needed on time."""
    photos = []
    for waypoint in (waypoint for sortie in plan.sorties for waypoint in sortie.waypoints):
        if run := waypoint.run:
            begin = waypoint.time - timedelta(seconds=waypoint.hover + run.seconds)
            seconds = np.linspace(0, run.seconds, frames)
            for second, place in zip(seconds, run.at(seconds)[0], strict=True):
                photos.append((begin + timedelta(seconds=second), run.aim._replace(position=place)))
        else:
            photos += waypoint.photos
    return photos


@pytest.mark.parametrize(
    ("capture", "azimuth", "start", "elevation"),
    [
        ("video", 0.0, "2027-02-17T11:00:00", 41),
        ("video", 0.0, "2027-02-17T13:20:00", 90),
        ("moving", 180.0, "2027-02-17T15:00:00", 45),
        ("video", 90.0, "2027-04-20T11:00:00", 64),
        ("stops", 0.0, "2027-02-17T15:00:00", 129),
        ("stops", 270.0, "2027-04-20T11:00:00", 116),
    ],
)
def test_the_planned_pictures_sweep_the_band_over_a_row_that_follows_the_sun(
    capture, azimuth, start, elevation, tmp_path
):
    # Without an allowance for the layout's shift, neighbouring rows share no pictures.
    plan = planned(tmp_path, start, azimuth, capture, site__origin_uncertainty_m=0.01)
    assert plan.prediction["elevation"].values == pytest.approx(elevation, abs=6)
    camera = plan.campaign.camera
    for module, group in enumerate(plan.prediction["group"].values):
        photos = [photo for photo in plan.photos if photo[1].group == group]
        beside, distance = off_axis(plan, module, photos)
        needed = RIM + distance.mean() * TUBE_RADIUS / (FOCAL_LENGTH + RIM**2 / (4 * FOCAL_LENGTH))
        assert beside.min() < -needed and beside.max() > needed
        assert is_centred(beside, distance)
        assert np.diff(np.sort(beside)).max() < 0.4

        for shot in (
            shot for (_, shot), off in zip(photos, beside, strict=True) if abs(off) < needed
        ):
            forward = np.array([np.sin(shot.yaw), np.cos(shot.yaw), np.tan(shot.pitch)]) * np.cos(
                shot.pitch
            )
            sight = plan.field.pivots[module] - shot.position
            angles = [np.arctan2(way @ right_of(plan), -way[2]) for way in (forward, sight)]
            assert (
                abs(angles[0] - angles[1])
                < np.arctan(camera.cy_px / camera.fy_px) - RIM / distance.mean()
            )


def test_the_planned_pictures_reach_further_where_the_layout_may_be_shifted(tmp_path):
    reaches = []
    for shift in (0.01, 2.0):
        plan = planned(
            tmp_path / str(shift), "2027-02-17T13:20:00", site__origin_uncertainty_m=shift
        )
        beside, _ = off_axis(plan, 2, [photo for photo in plan.photos if photo[1].group == "P02"])
        reaches.append(np.array([-beside.min(), beside.max()]))
    assert reaches[1] - reaches[0] == pytest.approx([2.0, 2.0], abs=0.25)


@pytest.mark.parametrize("capture", ["video", "stops"])
def test_the_stated_cost_of_a_late_start_is_what_the_turning_rows_lose(capture, tmp_path):
    plan = planned(tmp_path, "2027-02-17T12:00:00", capture=capture)
    x = np.linspace(-RIM, RIM, 200)
    stated = {
        one["minutes"]: one["mirror_lost"] for one in plan.summary["operation"]["late_starts"]
    }
    for minutes in (5, 10, 20, 30):
        lost = []
        for module, group in enumerate(plan.prediction["group"].values):
            photos = [
                photo
                for photo in every_picture(plan)
                if capture == "video" or photo[1].group == group
            ]
            beside, distance = off_axis(plan, module, photos, timedelta(minutes=minutes))
            half_band = (
                distance[np.abs(beside).argmin()]
                * TUBE_RADIUS
                / (FOCAL_LENGTH + x**2 / (4 * FOCAL_LENGTH))
            )
            lost.append(np.mean((x - half_band < beside.min()) | (x + half_band > beside.max())))
        assert stated[minutes] == pytest.approx(np.mean(lost), abs=0.06)
    assert stated[5] == 0 and stated[30] > 0.1 and stated[60] > 0.9
    assert capture == "stops" or stated[10] == 0


def test_a_start_at_which_rows_shade_each_other_is_refused_with_the_usable_hours(tmp_path):
    with pytest.raises(
        skymetrology.JobError, match=r"hide or shade each other.*2027-02-17.* 09:50–17:00"
    ):
        planned(tmp_path, "2027-02-17T08:45:00")


@pytest.mark.parametrize("spacing", [17.0, 9.0])
def test_the_usable_hours_end_before_a_row_stands_in_front_of_the_next(spacing, tmp_path):
    plan = planned(
        tmp_path,
        "2027-02-17T13:00:00",
        trough__field={"rows": 3, "modules_per_row": 2, "row_spacing_m": spacing},
    )
    (window,) = plan.summary["operation"]["usable_times"]
    ends = [pd.Timestamp(f"2027-02-17 {clock}", tz="Europe/Madrid") for clock in window.split("–")]
    heights = np.degrees(np.arcsin(np.sin(drive_angles(plan, ends))))
    shaded = np.degrees(np.arcsin(2 * RIM / spacing))
    assert (heights > shaded + 2).all() and (heights < shaded + 8).all()


def test_east_west_rows_in_a_northern_winter_are_sent_to_another_date(tmp_path):
    with pytest.raises(skymetrology.JobError, match=r"all day.*such as 2028-01-31"):
        planned(tmp_path, "2027-12-20T13:00:00", azimuth=90.0, site__latitude_deg=48.0)


def test_work_that_the_day_cannot_hold_waits_for_the_next_mornings_hours(tmp_path):
    field = {"rows": 6, "modules_per_row": 2}
    plan = planned(
        tmp_path,
        "2027-02-17T16:00:00",
        capture="stops",
        trough__field=field,
        flight__battery_minutes=15.0,
    )
    assert plan.summary["days"] == 2
    elevations = drive_angles(plan, [time for time, _ in plan.photos])
    assert (ROW_SPACING * np.sin(elevations) > 2 * RIM).all()
    assert elevations.min() < np.pi / 2 < elevations.max()
    for module, group in enumerate(plan.prediction["group"].values):
        assert is_centred(
            *off_axis(plan, module, [photo for photo in plan.photos if photo[1].group == group])
        )


def test_the_sun_near_the_cameras_own_direction_is_doubted_for_glints_and_the_drones_shadow(
    tmp_path,
):
    plan = planned(
        tmp_path, "2027-04-20T14:05:00", azimuth=90.0
    )  # at noon the sun stands across such rows
    (check,) = [check for check in plan.checks if check.code == "sun-glint"]
    assert (
        check.outcome == "doubt"
        and "drone's shadow" in check.message
        and "glint-free daylight" in check.message
    )
    assert "sun-in-focus" not in [check.code for check in plan.checks]


def test_detail_passes_over_glowing_tubes_promise_the_combined_deviation_only(tmp_path):
    plan = planned(tmp_path, "2027-02-17T12:00:00", trough__passes={"kind": "detail"})
    assert plan.summary["combined_deviation"] and "elevation_deg" not in plan.tables["modules.csv"]
    assert any("tube that glows" in warning for warning in plan.summary["warnings"])


@pytest.mark.filterwarnings("ignore::UserWarning")  # of the random sites' time zone and collectors
@pytest.mark.parametrize("seed", [2, 3])
def test_an_independent_trace_finds_no_hot_place_over_a_random_operating_plant(seed):
    traced = outcome(seed, kind=OPERATING)
    assert max(traced["route"], traced["return"]) <= 3 and traced["room"] >= 0


@pytest.mark.parametrize(("aircraft", "capture"), [("px4", "video"), ("ardupilot", "stops")])
def test_the_stand_in_sees_every_row_on_its_optical_axis_by_its_own_clock(
    aircraft, capture, tmp_path
):
    plan = planned(
        tmp_path, "2027-02-17T11:30:00", 0.0, capture, tmp_path / "plan", flight__aircraft=aircraft
    )
    photos = []
    for number, sortie in enumerate(plan.sorties, 1):
        taken = flown(
            tmp_path / "plan" / f"sortie-{number:02}.plan", aircraft == "ardupilot"
        ).photos
        places = in_site([photo.position for photo in taken], plan.campaign)
        for photo, place in zip(taken, places, strict=True):
            shot = sortie.photos[0][1]._replace(position=place, pitch=np.radians(photo.pitch))
            photos.append((sortie.take_off + timedelta(seconds=photo.time), shot))
    for module in range(len(plan.field)):
        beside, _ = off_axis(plan, module, photos)
        is_near = np.abs(beside) < 5.2  # the rim, and half of the band from 80 m
        across = np.sort(beside[is_near])
        assert across[0] < -4.5 and across[-1] > 4.5 and np.diff(across).max() < 0.45
        near = [photo for photo, wanted in zip(photos, is_near, strict=True) if wanted]
        pitches = np.array([shot.pitch for _, shot in near])
        assert np.abs(pitches + drive_angles(plan, [time for time, _ in near])).max() < np.radians(
            2
        )


def reviewed(plan, photos, monkeypatch):
    """Return the review of a flight that took pictures at just these times and places."""
    files = [
        Photo(Path("flight.mp4"), str(number), time=time) for number, (time, _) in enumerate(photos)
    ]
    places = np.array([shot.position for _, shot in photos])
    taken = retake.Taken(files, places, np.full(len(files), 0.02), [None] * len(files))
    monkeypatch.setattr(retake, "_taken", lambda _: taken)
    return retake.review(plan)


def test_a_row_that_a_late_flight_missed_is_named_and_gets_a_new_pass_for_the_afternoon(
    tmp_path, monkeypatch
):
    plan = planned(tmp_path, "2027-02-17T11:00:00", site__origin_uncertainty_m=0.05)
    filmed = every_picture(plan, frames=2000)
    assert not any(one["problem"] for one in reviewed(plan, filmed, monkeypatch))

    late = [(time + timedelta(minutes=28), shot) for time, shot in filmed]
    findings = reviewed(plan, late, monkeypatch)
    missed = {
        shot.group for (_, shot), one in zip(plan.photos, findings, strict=True) if one["problem"]
    }
    assert missed == {"P01"}  # its axis has turned west, beyond the pass's end

    again = cleared(
        retake.retake_plan(plan, findings, datetime.fromisoformat("2027-02-17T15:00:00")), "retake"
    )
    assert is_centred(*off_axis(again, 0, again.photos))
    assert not any(
        one["problem"]
        for one in reviewed(plan, late + every_picture(again, frames=2000), monkeypatch)
    )
    with pytest.raises(skymetrology.JobError, match="Choose a --start within"):
        retake.retake_plan(plan, findings, datetime.fromisoformat("2027-02-17T18:00:00"))


def test_a_sweep_with_more_stops_than_a_mission_holds_is_refused_and_not_split(tmp_path):
    with pytest.raises(
        skymetrology.JobError, match=r"max_mission_items. A sweep over tracking .* fit one sortie"
    ):
        planned(tmp_path, "2027-02-17T12:00:00", capture="stops", flight__max_mission_items=100)
