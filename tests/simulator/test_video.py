"""Rehearsals without stopping, through a camera of few pixels."""

from dataclasses import replace

import av
import numpy as np
import pytest
from pytest import approx

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.positions import recorded_position
from skymetrology.files.results import summary_of
from skymetrology.files.videos.container import read_frames
from skymetrology.numeric import rms
from skymetrology.plant.camera import View
from skymetrology.plant.frames import camera_to_site, rotation
from skymetrology.simulator.camera.mp4 import planes, write_video
from skymetrology.simulator.filming import film
from skymetrology.simulator.flight import exposures_of
from skymetrology.simulator.world.part import near_route

SMALL = {
    "width_px": 240,
    "height_px": 100,
    "fx_px": 240.0,
    "fy_px": 240.0,
    "cx_px": 119.5,
    "cy_px": 49.5,
}
VIDEO = {"flight.capture": "video", "camera": SMALL}


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return skymetrology.plan(varied("trough-shape", tmp_path_factory.mktemp("plan"), VIDEO))


def with_options(plan, **options):
    simulation = plan.campaign.simulation.model_copy(update=options)
    return replace(plan, campaign=plan.campaign.model_copy(update={"simulation": simulation}))


def test_a_rehearsed_video_reads_back_as_the_planned_frames_at_their_true_places(
    plan, tmp_path, recwarn
):
    truth = skymetrology.simulate(plan.campaign, tmp_path, seed=2)
    campaign, faults = skymetrology.load_campaign(tmp_path), summary_of(truth)["faults"]
    frames, skipped = campaign_photos(campaign)
    assert (
        not skipped and not recwarn.list and len(frames) == truth.sizes["photo"] == len(plan.photos)
    )
    assert (
        max(
            abs(one.time - time).total_seconds()
            for one, (time, _) in zip(frames, plan.photos, strict=True)
        )
        < 0.002
    )
    with av.open(str(frames[0].path)) as file:
        assert (file.streams.video[0].codec_context.name, frames[0].size) == ("h264", (240, 100))

    places, sigmas = np.transpose(
        [recorded_position(frame, campaign) for frame in frames], (1, 0, 2)
    )
    velocities = truth["camera_velocity"].values
    late = truth["camera_position"].values - (faults["time_lag_s"] + 0.5 / 30) * velocities
    errors = (places - faults["frame_shift_m"] - late)[:, :2]
    assert abs(faults["time_lag_s"]) > 0.05 and rms(errors) < rms(sigmas[:, :2]) < 0.06
    assert rms(np.array([frame.velocity_m_s for frame in frames]) - velocities) < 0.25
    assert len(list(read_frames(frames[0].path, [0, frames[9].frame]))) == 2 and any(
        tmp_path.glob("ortho/*")
    )


def test_the_encoded_colours_come_back(plan, tmp_path):
    exposures, colours = (
        film(plan, np.random.default_rng(0))[:3],
        [
            (200, 40, 90),
            (5, 5, 5),
            (30, 250, 160),
        ],
    )
    pictures = [planes(np.full((32, 48, 3), colour, np.uint8)) for colour in colours]
    write_video(tmp_path / "a.mp4", exposures[0].clip, zip(exposures, pictures, strict=True))
    found = [image[9, 9, ::-1] for _, image in read_frames(tmp_path / "a.mp4", range(3))]
    assert np.array(found, int) == approx(np.array(colours), abs=2)


def test_every_frame_lies_on_one_smooth_path_whose_record_is_renewed_ten_times_a_second(plan):
    frames = [
        one
        for one in film(with_options(plan, all_frames=True), np.random.default_rng(0))
        if one.clip.number == 1
    ]
    assert len(frames) == approx(30 * (plan.sorties[0].runs[0].seconds + 1), abs=1)
    places, velocities, attitudes, spins = (
        np.array([getattr(one.view, key) for one in frames])
        for key in ("position", "velocity", "camera_to_site", "spin")
    )
    assert np.diff(places, axis=0) == approx((velocities[1:] + velocities[:-1]) / 60, abs=1e-4)
    assert rotation((spins[1:] + spins[:-1]) / 60) @ attitudes[:-1] == approx(
        attitudes[1:], abs=1e-6
    )
    assert np.diff([one.recorded_position for one in frames], axis=0).any(1).mean() == approx(
        1 / 3, abs=0.01
    )


@pytest.mark.parametrize(
    ("method", "changes"), [("heliostat", {}), ("trough-shape", {"trough.passes.kind": "detail"})]
)
def test_a_video_takes_every_planned_picture_on_the_move(tmp_path, method, changes):
    plan = skymetrology.plan(varied(method, tmp_path, {"flight.capture": "video"} | changes))
    assert not any(
        one.shot for sortie in plan.sorties for one in sortie.waypoints
    )  # no mission format films a stop
    filmed = np.array([one.shot.position for one in film(plan, np.random.default_rng(0))])
    assert filmed == approx(
        np.array([shot.position for _, shot in plan.photos]), abs=0.15
    )  # half a frame at full speed


def test_photos_on_the_move_are_taken_at_the_plans_times_and_speed(tmp_path):
    plan = skymetrology.plan(varied("trough-shape", tmp_path, {"flight.capture": "moving"}))
    exposures = exposures_of(with_options(plan, hover_error_m=0.0), np.random.default_rng(0))
    assert [one.time for one in exposures] == [time for time, _ in plan.photos]
    assert max(np.linalg.norm(one.view.velocity) for one in exposures) == approx(
        plan.sorties[0].runs[0].peak
    )
    for options, remedy in (
        ({"capture_speed_m_s": 2.0}, "plan sets the speed"),
        ({"all_frames": True}, "needs"),
    ):
        with pytest.raises(InputError, match=remedy):
            exposures_of(with_options(plan, **options), np.random.default_rng(0))


def test_of_a_large_plant_only_what_the_flight_sees_is_built(tmp_path):
    rows = [f"{row}-{n},{17 * row},{12.4 * n},3,0,90\n" for row in range(40) for n in range(50)]
    (tmp_path / "plant.csv").write_text(
        "id,east_m,north_m,up_m,axis_azimuth_deg,elevation_deg\n" + "".join(rows)
    )
    changes = {
        "trough.layout": "plant.csv",
        "trough.faults": None,
        "trough.passes": {"kind": "survey"},
    }
    changes |= {
        "flight.measure": ["9-9"],
        "flight.skip": ["39-*"],
        "camera": SMALL | {"fx_px": 100.0, "fy_px": 100.0},
    }
    plan = skymetrology.plan(varied("trough-shape", tmp_path, VIDEO | changes))
    part, measured = near_route(plan)
    assert [part.field.ids[n] for n in measured] == ["9-9"] and len(part.field) < len(
        plan.field
    ) / 3
    camera = plan.campaign.camera.build()
    views = [
        View(camera, shot.position, camera_to_site(shot.yaw, shot.pitch)) for _, shot in plan.photos
    ]
    seen = np.any([camera.contains(view.project(plan.field.pivots)) for view in views], 0)
    assert np.abs(plan.field.pivots[seen] - plan.field.pivots[9 * 50 + 9]).max() > 100
    assert set(np.array(plan.field.ids)[seen]) <= set(part.field.ids)
