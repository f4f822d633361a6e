"""A command replaces or removes only what it can prove that it wrote, unchanged since."""

import json
import shutil
import subprocess
import sys
import threading

import pytest

from skymetrology import InputError, JobError, progress
from skymetrology.files.ownership import claimed, claimed_file, exchange, holdings
from skymetrology.files.ownership.manifest import MANIFEST

FIRST = {"summary.json": "1", "maps/a.csv": "1", "maps/b.csv": "1", "old/deep/c.csv": "1"}
SECOND = {"summary.json": "2", "maps/a.csv": "2", "maps/d.csv": "2"}


def run(folder, files, command="process", **options):
    with claimed(folder, command, **options) as output:
        for name, text in files.items():
            output.write(name, text)


def everything(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_text()
        for path in folder.rglob("*")
        if path.is_file()
    }


def visible(folder):
    return {name: text for name, text in everything(folder).items() if not name.startswith(".")}


def test_its_stale_files_go_and_the_users_stay(tmp_path):
    run(tmp_path, FIRST)
    (tmp_path / "maps/my-survey.csv").write_text("mine")
    run(tmp_path, SECOND)
    assert visible(tmp_path) == SECOND | {"maps/my-survey.csv": "mine"}
    assert {path.name for path in tmp_path.iterdir()} == {MANIFEST, "maps", "summary.json"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("maps/a.csv", "changed after it was written"), ("maps/d.csv", "no record that")],
)
def test_a_taken_name_stops_the_run_with_nothing_written(tmp_path, name, cause):
    run(tmp_path, FIRST)
    (tmp_path / name).write_text("x")  # of the same size
    before = everything(tmp_path)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        run(tmp_path, SECOND)
    assert everything(tmp_path) == before


def test_a_known_name_is_checked_before_the_work_and_again_after_it(tmp_path):
    run(tmp_path, FIRST)
    with (
        pytest.raises(InputError, match="belongs to `process`"),
        claimed(tmp_path, "plan", names=["summary.json"]),
    ):
        pytest.fail("the work began")
    with (
        pytest.raises(InputError, match="changed after"),
        claimed(tmp_path, "process", names=SECOND) as output,
    ):
        output.write("summary.json", "2")
        (tmp_path / "summary.json").write_text("edited meanwhile")


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
@pytest.mark.parametrize("obstacle", ["link", "folder", "file for its folder"])
def test_a_link_or_a_folder_takes_a_name_too(tmp_path, obstacle):
    if obstacle == "folder":
        (tmp_path / "maps/a.csv").mkdir(parents=True)
    elif obstacle == "link":
        (tmp_path / "summary.json").symlink_to(tmp_path / "nowhere")
    else:
        (tmp_path / "maps").touch()
    with pytest.raises(InputError, match="nothing was written"):
        run(tmp_path, SECOND)


def test_a_changed_stale_file_stays_and_is_named(tmp_path):
    run(tmp_path, FIRST)
    (tmp_path / "maps/b.csv").write_text("edited")
    with pytest.warns(UserWarning, match="maps/b.csv stayed"):
        run(tmp_path, SECOND)
    assert visible(tmp_path) == SECOND | {"maps/b.csv": "edited"}


def test_an_input_is_neither_replaced_nor_removed_and_remains_its_own(tmp_path):
    run(tmp_path, FIRST)
    with pytest.raises(InputError, match=r"maps/a\.csv: it is an input"):
        run(tmp_path, SECOND, inputs=[tmp_path / "maps/a.csv"])
    run(tmp_path, SECOND, inputs=[tmp_path / "maps/b.csv"])
    assert visible(tmp_path) == SECOND | {"maps/b.csv": "1"}
    run(tmp_path, SECOND)
    assert visible(tmp_path) == SECOND


def test_a_users_file_with_the_same_bytes_does_not_become_its_own(tmp_path):
    (tmp_path / "table.csv").write_text("same")
    run(tmp_path, {"table.csv": "same"})
    run(tmp_path, {})
    assert everything(tmp_path) == {"table.csv": "same"}


def test_commands_share_a_folder_and_a_copy_of_it_stays_theirs(tmp_path):
    run(tmp_path / "a", FIRST)
    run(tmp_path / "a", {"comparison.nc": "1"}, "compare")
    copy = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    run(copy, SECOND)
    assert visible(copy) == SECOND | {"comparison.nc": "1"}
    run(copy, {"comparison.nc": "2"}, "compare")
    assert visible(copy) == SECOND | {"comparison.nc": "2"}


def test_a_command_of_one_file_keeps_its_files_of_other_names(tmp_path):
    for name, text in (("a.pdf", "1"), ("b.pdf", "1"), ("a.pdf", "2")):
        with claimed_file(tmp_path / name, "marker-sheets") as output:
            output.write(name, text)
    assert visible(tmp_path) == {"a.pdf": "2", "b.pdf": "1"}


def test_a_manifest_proves_nothing_outside_its_folder_or_when_damaged(tmp_path):
    run(tmp_path / "out", {"a.csv": "1"})
    manifest = tmp_path / "out" / MANIFEST
    (tmp_path / "a.csv").write_text("1")
    manifest.write_text(manifest.read_text().replace('"a.csv"', '"../a.csv"'))
    run(tmp_path / "out", {"b.csv": "1"})
    manifest.write_text(manifest.read_text()[:30])
    run(tmp_path / "out", {"c.csv": "1"})
    assert {path.name for path in tmp_path.rglob("*.csv")} == {"a.csv", "b.csv", "c.csv"}
    assert (tmp_path / "a.csv").exists()


def test_a_failed_run_leaves_no_trace(tmp_path):
    with pytest.raises(KeyboardInterrupt), claimed(tmp_path / "new/out", "plan") as output:
        output.write("sortie-01.plan", "1")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_file_that_cannot_be_moved_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    run(tmp_path, FIRST)
    move = shutil.move

    def in_use(source, target):
        if source.name == "d.csv":
            raise PermissionError(13, "in use")
        move(source, target)

    with (
        monkeypatch.context() as patch,
        pytest.raises(JobError, match=r"d\.csv: cannot be written \(in use"),
    ):
        patch.setattr(exchange.shutil, "move", in_use)
        run(tmp_path, SECOND)
    assert visible(tmp_path) == FIRST
    run(tmp_path, SECOND)
    assert visible(tmp_path) == SECOND


KILLED_RUNS = """
import json, os, shutil, sys
from pathlib import Path
from skymetrology.files.ownership import claimed

def run(folder, steps):
    def dying(step):
        def counted(*arguments):
            if not next(steps, 0):
                os._exit(9)
            return step(*arguments)
        return counted
    os.rename, os.replace = dying(os.rename), dying(os.replace)
    with claimed(folder, "process") as output:
        for name, text in json.loads(sys.argv[2]).items():
            output.write(name, text)
    os._exit(0)

for folder in Path(sys.argv[1]).iterdir():
    if not os.fork():
        run(folder, iter([1] * int(folder.name)))
    os.wait()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_a_run_that_is_killed_at_any_step_leaves_no_mixture_and_can_be_repeated(tmp_path):
    steps = 1 + len(FIRST) + len(SECOND) + 1  # the manifest is written before and after the moves
    folders = [tmp_path / str(survived) for survived in range(steps + 1)]
    for folder in folders:
        run(folder, FIRST)
    subprocess.run([sys.executable, "-c", KILLED_RUNS, tmp_path, json.dumps(SECOND)], check=True)
    left = [visible(folder) for folder in folders]
    assert left[0] == FIRST and {} in left and left[-1] == SECOND
    for folder, files in zip(folders, left, strict=True):
        assert len(set(files.values())) <= 1
        assert "summary.json" not in files or files in (FIRST, SECOND)
        run(folder, {"summary.json": "3"})
        assert everything(folder).keys() == {MANIFEST, "summary.json"}


def test_a_second_run_waits_for_the_first_and_says_so(tmp_path):
    is_waiting = threading.Event()

    def second():
        progress.display.set(
            lambda items, text, _: (text.startswith("Waiting") and is_waiting.set(), items)[1]
        )
        run(tmp_path, SECOND)

    thread = threading.Thread(target=second)
    with claimed(tmp_path, "process") as output:
        thread.start()
        assert is_waiting.wait(30)
        for name, text in FIRST.items():
            output.write(name, text)
    thread.join()
    assert visible(tmp_path) == SECOND


def test_each_earlier_file_is_read_once(tmp_path, monkeypatch):
    run(tmp_path, FIRST)
    read, digest_of = [], holdings.digest_of
    monkeypatch.setattr(holdings, "digest_of", lambda path: (read.append(path), digest_of(path))[1])
    run(tmp_path, SECOND, names=SECOND)
    assert len(read) == len(FIRST)
