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
from skymetrology.app.fields import parse_number
from skymetrology.app.jobs import Job, Refusal
from skymetrology.app.timeline import Reflectors
from skymetrology.app.workspace import Workspace
from skymetrology.examples import write_example
from skymetrology.files.new_campaign import camera_keys

SQUARE = np.array([(-80.0, -20), (80, -20), (80, 140), (-80, 140)])


@pytest.fixture
def file(tmp_path):
    write_example("heliostat", tmp_path)
    return tmp_path / "campaign.toml"


def test_a_save_changes_only_the_edited_values_and_keeps_a_backup(file):
    file.write_bytes(before := file.read_bytes().replace(b"\n", b"\r\n"))
    workspace = Workspace(file, None)
    workspace.set({"flight.start": datetime(2027, 4, 1, 9, 30), "flight.ceiling_m": 100.0})
    assert file.read_bytes() == before
    workspace.save()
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
def workspace(planned, tmp_path):
    """A workspace opened on the command line's plan, in a folder that has moved since."""
    return Workspace(shutil.copytree(planned, tmp_path / "moved"), None)


def missions(workspace):
    (flight,) = workspace.archive.flights
    content = workspace.missions(flight.plan, flight.plan_folder, ["*-[0-9]*.plan"])
    return zipfile.ZipFile(io.BytesIO(content)).namelist()


def test_a_download_holds_only_the_plans_own_unchanged_missions(workspace):
    _, folder = workspace.archive.current
    (folder / "sortie-01-by-hand.plan").write_text("never checked")
    assert missions(workspace) == ["sortie-01.plan"]
    (folder / "sortie-01.plan").write_text("never checked")
    with pytest.raises(InputError, match="changed or removed after it was checked"):
        missions(workspace)


def test_a_plan_is_shown_for_its_own_settings_and_handed_out_within_its_own_limits(workspace):
    workspace.set({"photos.folder": "card"})
    assert workspace.archive.current
    workspace.set({"flight.start": datetime(2027, 4, 1, 9, 30)})
    assert not workspace.archive.current and missions(workspace)
    workspace.set_obstacle("crane", np.array([0.0, 90]), 5, 60)
    with pytest.raises(InputError, match="Plan again"):
        missions(workspace)
    workspace.reload()
    assert workspace.archive.current and missions(workspace)
    with (workspace.output / "heliostats.csv").open("a") as layout:
        layout.write("Z01,40,90,2.2\n")
    workspace.reload()
    with pytest.raises(InputError, match="Plan again"):
        missions(workspace)


def test_only_reports_and_their_tables_are_served(workspace):
    assert workspace.archive.published("flights/2027-03-15/plan/orientations.csv")
    assert workspace.archive.published("plan").name == "report.html"
    assert (workspace.output / "plan/sortie-01.litchi.csv").exists()
    for name in (
        "campaign.toml",
        "heliostats.csv",
        "plan/sortie-01.litchi.csv",
        "../moved/plan/report.html",
    ):
        assert workspace.archive.published(name) is None


def test_an_edit_or_another_button_never_stops_a_job(workspace):
    workspace.job = job = Job("Processing", partial(time.sleep, 600))
    try:
        workspace.set_home(0, np.array([30.0, 20]))
        workspace.reload()
        with pytest.raises(InputError, match="Processing is still going on"):
            workspace.plan()
        workspace.poll()
        assert workspace.job is job and not job.is_over
    finally:
        workspace.cancel()


@pytest.mark.parametrize("name", ["campaign.toml", "heliostats.csv"])
def test_a_file_that_was_changed_elsewhere_stops_the_save_and_the_downloads(file, name):
    workspace, other = Workspace(file, None), file.with_name(name)
    workspace.set({"flight.ceiling_m": 90.0})
    other.write_text(theirs := other.read_text() + "\n")
    os.utime(other, (0, 0))
    for action in (workspace.save, partial(workspace.missions, None, file.parent, ["*"])):
        with pytest.raises(InputError, match="changed elsewhere"):
            action()
    assert other.read_text() == theirs
    workspace.reload()
    assert workspace.campaign.flight.ceiling_m == 120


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
    workspace = Workspace(file, None)
    workspace.set({"flight.battery_minutes": 0.5})
    with pytest.raises(JobError, match="one battery does not last") as refused:
        skymetrology.plan(workspace.campaign)
    workspace.refusal = Refusal(str(refused.value), refused.value.places)
    assert refused.value.places.mirrors
    assert [label for label, _ in layers.refused_places(workspace)] == ["refused from this home"]


def test_nothing_that_was_chosen_for_an_examples_camera_outlasts_it(tmp_path):
    write_example("trough-survey", tmp_path)
    workspace = Workspace(tmp_path, None)
    assert is_toy(workspace.campaign) and changes_for_aircraft(workspace.draft, "ardupilot") is None
    workspace.set(changes_for_aircraft(workspace.draft, "dji-mavic-3e"))
    assert (workspace.campaign.camera.width_px, workspace.campaign.trough.passes.height_m) == (
        3840,
        None,
    )
    assert workspace.campaign.soiling is None and workspace.campaign.heliostat is None
    workspace.set(changes_for_camera(workspace.draft, "px4", camera_keys(5280, 3956, 24)))
    assert workspace.campaign.camera.fx_px == pytest.approx(
        3713, rel=0.02
    )  # a Mavic 3E's, as calibrated
    workspace.set(changes_for_aircraft(workspace.draft, "dji-mavic-3e"))
    assert workspace.campaign.camera.width_px == 5280


def test_a_refused_edit_changes_nothing(file):
    workspace = Workspace(file, None)
    for edit, message in (
        (partial(workspace.set, {"flight.drones": 3}), "home of its own"),
        (partial(workspace.set_fence, SQUARE[[0, 2, 1, 3]]), "do not cross"),
        (partial(workspace.lasso, SQUARE + 500, "only"), "no mirror"),
    ):
        with pytest.raises(InputError, match=message):
            edit()
    assert workspace.draft.is_saved
    assert workspace.chosen.all()


def test_what_was_drawn_is_read_back_and_no_other_file_is_replaced(file):
    file.with_name("fence.geojson").write_text("another campaign's")
    file.with_name("ground.csv").write_text(
        "east_m,north_m,up_m\n-200,-200,-2\n200,-200,2\n200,200,2\n-200,200,-2\n"
    )
    file.write_text(file.read_text().replace("[flight]\n", '[flight]\nterrain = "ground.csv"\n'))
    workspace = Workspace(file, None)
    workspace.set_fence(SQUARE)
    workspace.lasso(np.array([(-20, 50), (20, 50), (20, 58), (-20, 58)]), "remove")
    workspace.set_home(1, np.array([50.0, 10]))
    workspace.set_obstacle('a "mast" \\ 1', np.array([-50.0, 0]), 2, 30)
    workspace.remove_obstacle(workspace.campaign.obstacles[0])
    workspace.save()
    again, campaign = Workspace(file, None), load_campaign(file)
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
    workspace = Workspace(tmp_path, None)
    workspace.lasso(np.array([(-9, -9), (670, -9), (670, 2000), (-9, 2000)]), "only")
    workspace.save()
    assert Workspace(tmp_path, None).chosen.sum() == 4000
    shapes = list(layers.mirrors(workspace, layers.mirror_colours(workspace)))
    assert (
        sum(len(one["places"]) for one in shapes if one["style"]["fillColor"] == layers.CHOSEN)
        == 4000
    )
    assert len(shapes) <= 500
    workspace.choose(np.ones(10_000, bool))
    workspace.save()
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
