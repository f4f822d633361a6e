"""Edits, saving, jobs and backgrounds, without a browser."""

import io
import os
import shutil
import sqlite3
import time
import zipfile
from contextlib import closing
from datetime import datetime
from functools import partial

import cv2
import numpy as np
import pytest
import tifffile
from pyproj import Transformer

import skymetrology
from sim.rehearsal import varied
from skymetrology import InputError, JobError, load_campaign
from skymetrology.app import layers
from skymetrology.app.background import read_background
from skymetrology.app.cameras import changes_for_aircraft, changes_for_camera, is_toy
from skymetrology.app.controls import in_page_words, remedies
from skymetrology.app.desk import Desk
from skymetrology.app.fields import parse_number
from skymetrology.app.jobs import Job, Refusal
from skymetrology.app.timeline import Reflectors
from skymetrology.examples import write_example
from skymetrology.files.new_campaign import camera_keys

SQUARE = np.array([(-80.0, -20), (80, -20), (80, 140), (-80, 140)])


@pytest.fixture
def file(tmp_path):
    write_example("heliostat", tmp_path)
    return tmp_path / "campaign.toml"


def test_a_save_changes_only_the_edited_values_and_keeps_a_backup(file):
    file.write_bytes(before := file.read_bytes().replace(b"\n", b"\r\n"))
    desk = Desk(file, None)
    desk.set({"flight.start": datetime(2027, 4, 1, 9, 30), "flight.ceiling_m": 100.0})
    assert file.read_bytes() == before
    desk.save()
    expected = before.replace(b"03-15T10:00", b"04-01T09:30").replace(
        b"ceiling_m = 120.0", b"ceiling_m = 100.0"
    )
    assert file.read_bytes() == expected
    assert [one.read_bytes() for one in file.parent.glob("backups/*")] == [before]


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned")
    quick = {
        "heliostat.pattern.step_m": 1.0,
        "heliostat.pattern.tie_legs": "never",
        "flight.measure": ["A01"],
    }
    skymetrology.plan(varied("heliostat", folder, quick), folder / "plan")
    return folder


@pytest.fixture
def desk(planned, tmp_path):
    """A desk that is opened on a plan which the command line made, in a folder that has moved since."""
    return Desk(shutil.copytree(planned, tmp_path / "moved"), None)


def missions(desk):
    (flight,) = desk.shelf.flights
    content = desk.missions(flight.plan, flight.plan_folder, ["*-[0-9]*.plan"])
    return zipfile.ZipFile(io.BytesIO(content)).namelist()


def test_a_download_holds_only_the_plans_own_unchanged_missions(desk):
    _, folder = desk.shelf.current
    (folder / "sortie-01-by-hand.plan").write_text("never checked")
    assert missions(desk) == ["sortie-01.plan"]
    (folder / "sortie-01.plan").write_text("never checked")
    with pytest.raises(InputError, match="changed or removed after it was checked"):
        missions(desk)


def test_a_plan_is_shown_for_its_own_settings_and_handed_out_within_its_own_limits(desk):
    desk.set({"photos.folder": "card"})
    assert desk.shelf.current
    desk.set({"flight.start": datetime(2027, 4, 1, 9, 30)})
    assert not desk.shelf.current and missions(desk)
    desk.set_obstacle("crane", np.array([0.0, 90]), 5, 60)
    with pytest.raises(InputError, match="Plan again"):
        missions(desk)
    desk.reload()
    assert desk.shelf.current and missions(desk)
    with (desk.output / "heliostats.csv").open("a") as layout:
        layout.write("Z01,40,90,2.2\n")
    desk.reload()
    with pytest.raises(InputError, match="Plan again"):
        missions(desk)


def test_only_reports_and_their_tables_are_served(desk):
    assert desk.shelf.published("flights/2027-03-15/plan/orientations.csv")
    assert desk.shelf.published("plan").name == "report.html"
    assert (desk.output / "plan/sortie-01.litchi.csv").exists()
    for name in (
        "campaign.toml",
        "heliostats.csv",
        "plan/sortie-01.litchi.csv",
        "../moved/plan/report.html",
    ):
        assert desk.shelf.published(name) is None


def test_an_edit_or_another_button_never_stops_a_job(desk):
    desk.job = job = Job("Processing", partial(time.sleep, 600))
    try:
        desk.set_home(0, np.array([30.0, 20]))
        desk.reload()
        with pytest.raises(InputError, match="Processing is still going on"):
            desk.plan()
        desk.poll()
        assert desk.job is job and not job.is_over
    finally:
        desk.cancel()


@pytest.mark.parametrize("name", ["campaign.toml", "heliostats.csv"])
def test_a_file_that_was_changed_elsewhere_stops_the_save_and_the_downloads(file, name):
    desk, other = Desk(file, None), file.with_name(name)
    desk.set({"flight.ceiling_m": 90.0})
    other.write_text(theirs := other.read_text() + "\n")
    os.utime(other, (0, 0))
    for action in (desk.save, partial(desk.missions, None, file.parent, ["*"])):
        with pytest.raises(InputError, match="changed elsewhere"):
            action()
    assert other.read_text() == theirs
    desk.reload()
    assert desk.campaign.flight.ceiling_m == 120


@pytest.mark.parametrize(
    ("text", "number"), [("0,4", 0.4), (" .4 ", 0.4), ("0,125", 0.125), ("−3", -3), ("", None)]
)
def test_a_typed_number_may_have_a_decimal_comma(text, number):
    assert parse_number(text, "Spacing") == number


@pytest.mark.parametrize("text", ["1,200", "0,4,", "1.200,5", "4 m", "nan", "1e999", "1_0"])
def test_a_number_that_may_be_misread_is_asked_about(text):
    with pytest.raises(InputError, match="Spacing: "):
        parse_number(text, "Spacing")


def test_messages_name_the_pages_controls():
    message = (
        "raise [flight] ceiling_m, move home_m or add to more_homes_m, or try another --start; see"
        " [site] height_m"
    )
    assert (
        in_page_words(message, "trough-shape")
        == "raise “Ceiling”, move the home or add to the homes, or try another “Retake's take-off”;"
        " see [site] height_m"
    )
    assert remedies(("flight.more_homes_m", "leds.offset_m", "flight.start")) == [
        "add a home with “Home”",
        "change “First take-off”",
    ]


def test_a_refusal_rings_what_is_at_fault_and_no_mirror_that_was_only_to_be_measured(file):
    desk = Desk(file, None)
    desk.set({"flight.battery_minutes": 0.5})
    with pytest.raises(JobError, match="one battery does not last") as refused:
        skymetrology.plan(desk.campaign)
    desk.refusal = Refusal(str(refused.value), refused.value.places)
    assert refused.value.places.mirrors
    assert [label for label, _ in layers.refused_places(desk)] == ["refused from this home"]


def test_nothing_that_was_chosen_for_an_examples_camera_outlasts_it(tmp_path):
    write_example("trough-survey", tmp_path)
    desk = Desk(tmp_path, None)
    assert is_toy(desk.campaign) and changes_for_aircraft(desk.draft, "ardupilot") is None
    desk.set(changes_for_aircraft(desk.draft, "dji-mavic-3e"))
    assert (desk.campaign.camera.width_px, desk.campaign.trough.passes.height_m) == (3840, None)
    assert desk.campaign.soiling is None and desk.campaign.heliostat is None
    desk.set(changes_for_camera(desk.draft, "px4", camera_keys(5280, 3956, 24)))
    assert desk.campaign.camera.fx_px == pytest.approx(
        3713, rel=0.02
    )  # a Mavic 3E's, as calibrated
    desk.set(changes_for_aircraft(desk.draft, "dji-mavic-3e"))
    assert desk.campaign.camera.width_px == 5280


def test_a_refused_edit_changes_nothing(file):
    desk = Desk(file, None)
    for edit, message in (
        (partial(desk.set, {"flight.drones": 3}), "home of its own"),
        (partial(desk.set_fence, SQUARE[[0, 2, 1, 3]]), "do not cross"),
        (partial(desk.lasso, SQUARE + 500, "only"), "no mirror"),
    ):
        with pytest.raises(InputError, match=message):
            edit()
    assert desk.draft.is_saved
    assert desk.chosen.all()


def test_what_was_drawn_is_read_back_and_no_other_file_is_replaced(file):
    file.with_name("fence.geojson").write_text("another campaign's")
    file.with_name("ground.csv").write_text(
        "east_m,north_m,up_m\n-200,-200,-2\n200,-200,2\n200,200,2\n-200,200,-2\n"
    )
    file.write_text(file.read_text().replace("[flight]\n", '[flight]\nterrain = "ground.csv"\n'))
    desk = Desk(file, None)
    desk.set_fence(SQUARE)
    desk.lasso(np.array([(-20, 50), (20, 50), (20, 58), (-20, 58)]), "remove")
    desk.set_home(1, np.array([50.0, 10]))
    desk.set_obstacle('a "mast" \\ 1', np.array([-50.0, 0]), 2, 30)
    desk.remove_obstacle(desk.campaign.obstacles[0])
    desk.save()
    again, campaign = Desk(file, None), load_campaign(file)
    assert file.with_name("fence.geojson").read_text() == "another campaign's"
    assert np.array(again.fence.allowed.exterior.coords)[:4] == pytest.approx(SQUARE, abs=0.01)
    assert again.ids[~again.chosen].tolist() == ["A01", "A02", "A03", "A04"]
    assert campaign.flight.more_homes_m == ((50, 10, 0.5),)
    assert [(one.name, one.height_m) for one in campaign.obstacles] == [('a "mast" \\ 1', 29.5)]


def test_a_whole_plant_is_drawn_in_batches_and_its_selection_survives(tmp_path):
    write_example("trough-shape", tmp_path)
    text = (tmp_path / "campaign.toml").read_text()
    rows = "".join(f"m{n},{17 * (n % 100)},{12.4 * (n // 100)},3.3,0,90\n" for n in range(10_000))
    layout = load_campaign(tmp_path).trough.layout
    layout.write_text("id,east_m,north_m,up_m,axis_azimuth_deg,elevation_deg\n" + rows)
    desk = Desk(tmp_path, None)
    desk.lasso(np.array([(-9, -9), (670, -9), (670, 2000), (-9, 2000)]), "only")
    desk.save()
    assert Desk(tmp_path, None).chosen.sum() == 4000
    shapes = list(layers.mirrors(desk, layers.mirror_colours(desk)))
    assert (
        sum(len(one["places"]) for one in shapes if one["style"]["fillColor"] == layers.CHOSEN)
        == 4000
    )
    assert len(shapes) <= 500
    desk.choose(np.ones(10_000, bool))
    desk.save()
    assert (tmp_path / "campaign.toml").read_text() == text


def test_a_job_reports_its_refusal_and_can_be_stopped(tmp_path):
    refused, endless = (
        Job("Reading", partial(load_campaign, tmp_path)),
        Job("Waiting", partial(time.sleep, 600)),
    )
    endless.cancel()
    while not refused.is_over:
        time.sleep(0.05)
        refused.poll()
    endless.poll()
    assert "campaign.toml" in refused.error.message
    assert endless.is_over


def test_a_level_mirror_throws_its_beam_away_from_the_sun_up_to_the_ceiling():
    mirror = Reflectors(np.zeros((1, 3)), np.array([[0.0, 0, 1]]))
    assert mirror.beams(np.array([0, -0.8, 0.6]), 60)[0, 1] == pytest.approx([0, 80, 60])
    assert len(mirror.beams(np.array([0, -0.8, -0.6]), 60)) == 0


def test_an_orthophoto_in_utm_lies_where_its_coordinates_say(tmp_path):
    pixels = np.zeros((400, 600, 3), np.uint8)
    pixels[98:102, 448:452, 0] = 255
    keys = (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 25830)
    tags = [
        (33550, "d", 3, (0.5, 0.5, 0)),
        (33922, "d", 6, (0, 0, 0, 750_000, 4_105_000, 0)),
        (34735, "H", 12, keys),
    ]
    tifffile.imwrite(tmp_path / "ortho.tif", pixels, extratags=tags)
    photo = read_background(tmp_path / "ortho.tif")
    red = cv2.imdecode(np.frombuffer(photo.png, np.uint8), cv2.IMREAD_COLOR)[..., 2]
    (row, column), ((south, west), (north, east)) = (
        np.argwhere(red > 100).mean(0) + 0.5,
        photo.bounds,
    )
    shown = north - (north - south) * row / 400, west + (east - west) * column / 600
    assert Transformer.from_crs(4326, 25830).transform(*shown) == pytest.approx(
        (750_225, 4_104_950), abs=0.25
    )
    tifffile.imwrite(tmp_path / "plain.tif", pixels)
    with pytest.raises(InputError, match="no georeference"):
        read_background(tmp_path / "plain.tif")


def test_tiles_count_their_rows_from_the_south(tmp_path):
    png = cv2.imencode(".png", np.zeros((256, 256), np.uint8))[1].tobytes()
    with closing(sqlite3.connect(tmp_path / "site.mbtiles")) as database, database:
        database.execute("create table tiles (zoom_level, tile_column, tile_row, tile_data)")
        database.execute("insert into tiles values (11, 327, 1256, ?)", [png])
    tiles = read_background(tmp_path / "site.mbtiles")
    assert (tiles.tile(11, 327, 791), tiles.tile(11, 327, 1256)) == (
        png,
        None,
    )  # the specification's example
