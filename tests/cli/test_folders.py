"""What the commands do to the files that they find in their output folders."""

import json
import shutil

import pytest

import skymetrology
from sim.maintenance.released_names import write_orientations
from sim.rehearsal import change_campaign, varied
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.manifest import MANIFEST

QUICK = {
    "heliostat.pattern.step_m": 1.0,
    "heliostat.pattern.tie_legs": "never",
    "flight.measure": ["A01"],
}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def as_first_released(folder):
    """The first releases wrote the same names, but no manifest and no table of sorties."""
    shutil.rmtree(folder / "flights", ignore_errors=True)  # nor did they keep flights
    for path in [*folder.rglob(MANIFEST), *folder.rglob("sorties.csv")]:
        path.unlink()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    truth = skymetrology.simulate(varied("point-cloud", folder / "campaign"), folder / "flight")
    result = skymetrology.process(skymetrology.load_campaign(folder / "flight"), folder / "result")
    skymetrology.compare(result, truth, folder / "result")
    return folder


@pytest.fixture
def orientations(tmp_path):
    return write_orientations(tmp_path / "measured.csv")


def test_planning_into_the_campaigns_folder_keeps_the_flights_files(cli, tmp_path, monkeypatch):
    varied("heliostat", tmp_path, QUICK)
    for name in ("sortie-01.ulg", "sortie-01-notes.txt", "sortie-2026-03-15.MP4", "sortie-02.plan"):
        (tmp_path / name).write_text("mine")
    users = contents(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert cli("plan", ".", "-o", ".")[0] == 0
    planned = contents(tmp_path)
    as_first_released(tmp_path)
    assert cli("plan", ".", "-o", ".")[0] == 0
    assert (
        contents(tmp_path).keys() == planned.keys() and contents(tmp_path).items() > users.items()
    )
    (tmp_path / "sortie-01.plan").write_text("changed in the ground station")
    code, _, error = cli("plan", ".", "-o", ".")
    assert code == 2 and "sortie-01.plan: it was changed" in error


@pytest.mark.parametrize("is_old", [False, True])
def test_a_shorter_series_removes_the_surplus_flights(tmp_path, is_old):
    campaign, folder = (
        varied("heliostat", tmp_path, QUICK | {"heliostat.pattern.flights": 3}),
        tmp_path / "series",
    )
    series = skymetrology.plan(campaign, folder)
    of_flights = [
        check
        for check in series.summary["quality"]["checks"]
        if check["message"].startswith("flight-3: ")
    ]
    third = json.loads((folder / "flight-3/plan/summary.json").read_text())
    codes = [
        {check["code"] for check in checks} for checks in (of_flights, third["quality"]["checks"])
    ]
    assert codes[0] and codes[0] <= codes[1] <= {
        check["code"] for check in series.summary["quality"]["checks"]
    }
    (folder / "flight-2/photos").mkdir()
    (folder / "flight-2/photos/DJI_0001.JPG").touch()
    if is_old:
        as_first_released(folder)
    before = contents(folder)
    with pytest.raises(skymetrology.InputError, match="flight-2 holds the photos"):
        skymetrology.plan(change_campaign(campaign.path, {"heliostat.pattern.flights": 2}), folder)
    assert contents(folder) == before

    skymetrology.plan(change_campaign(campaign.path, {"heliostat.pattern.flights": 1}), folder)
    assert [path.name for path in folder.glob("flight-*")] == ["flight-2"]
    assert [path.parent for path in folder.rglob("*.plan")] == [folder]
    assert (folder / "flight-2/campaign.toml").exists() and (
        folder / "flight-2/plan/orientations.csv"
    ).exists()


@pytest.mark.parametrize(
    ("subfolder", "command"), [("flight", "simulate"), ("result", "process"), ("result", "compare")]
)
def test_a_folder_without_a_manifest_proves_the_same_files_and_no_others(
    demo, tmp_path, subfolder, command
):
    folder = shutil.copytree(demo / subfolder, tmp_path / "old")
    as_first_released(folder)
    for name in (
        "maps/my-survey.csv",
        "maps/B-7.ply",
        "predicted.csv",
        "points/SIM_notes.txt",
        "weather.csv",
    ):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")
    assert Holdings(folder, command).written == Holdings(demo / subfolder, command).written != {}
    assert Holdings(folder, "plan").written == Holdings(folder, "fit-tracking").written == {}


@pytest.mark.parametrize("is_old", [False, True])
def test_one_commands_result_is_not_replaced_by_anothers(cli, demo, orientations, tmp_path, is_old):
    folder = shutil.copytree(demo / "result", tmp_path / "result")
    if is_old:
        as_first_released(folder)
    before = contents(folder)
    code, _, error = cli("fit-tracking", orientations, "-o", folder)
    assert code == 2 and "result.nc" in error and contents(folder) == before


def test_fit_tracking_removes_only_its_own_predictions(cli, orientations, tmp_path):
    folder = tmp_path / "model"
    assert cli("fit-tracking", orientations, "--at", orientations, "-o", folder)[0] == 0
    as_first_released(folder)
    assert (
        cli("fit-tracking", orientations, "-o", folder)[0] == 0
        and not (folder / "predicted.csv").exists()
    )
    (folder / "predicted.csv").write_text("mine")
    assert cli("fit-tracking", orientations, "-o", folder)[0] == 0
    assert cli("fit-tracking", orientations, "--at", orientations, "-o", folder)[0] == 2
    assert (folder / "predicted.csv").read_text() == "mine"


def test_a_rehearsal_never_joins_real_photos_but_leaves_notes_alone(demo, tmp_path):
    campaign = skymetrology.load_campaign(demo / "campaign")
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/notes.txt").touch()
    skymetrology.simulate(campaign, tmp_path)
    (tmp_path / "photos/DJI_0001.JPG").touch()
    with pytest.raises(skymetrology.InputError, match=r"not simulated.*DJI_0001\.JPG"):
        skymetrology.simulate(campaign, tmp_path)


def test_retakes_without_a_manifest_are_known_by_their_instructions(tmp_path):
    own = ["retake-01.plan", "retake-01.txt", "retake-01a.litchi.csv"]
    for name in (*own, "retake-01.ulg", "retake-01-old.litchi.csv", "retake-02.plan"):
        (tmp_path / name).write_text("Take off from home at 2027-03-15 10:00 +0100")
    assert sorted(Holdings(tmp_path, "inspect").written) == own


def test_the_demo_and_marker_sheets_stop_at_a_users_file(cli, tmp_path):
    (tmp_path / "result").mkdir()
    for name in ("result/comparison.html", "manual.pdf"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert (
        cli("demo", "beam", "-o", tmp_path)[0]
        == cli("marker-sheets", "-o", tmp_path / "manual.pdf")[0]
        == 2
    )
    assert contents(tmp_path) == before
