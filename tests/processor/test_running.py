"""Resuming, worker counts and clusters: none may change a result."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import cv2
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import skymetrology
from sim.rehearsal import change_campaign
from skymetrology.files.output import Output
from skymetrology.files.results import summary_of
from skymetrology.processor import measuring, placement, pose_tasks, workers
from skymetrology.processor.store import Store, entry_bytes
from skymetrology.threads import single_threaded

PHOTOS = 14
ENTRIES = (
    PHOTOS + 5
)  # with one block's poses and maps, and three photos with their outlines drawn in


@pytest.fixture(scope="module")
def flight(reference, tmp_path_factory):
    """Part of the heliostat reference flight, and its result from one undisturbed worker."""
    source, folder = reference / "flights/heliostat", tmp_path_factory.mktemp("flight")
    (folder / "photos").mkdir()
    for path in [
        source / "campaign.toml",
        source / "heliostats.csv",
        *sorted(source.glob("photos/*"))[:PHOTOS],
    ]:
        shutil.copyfile(path, folder / path.relative_to(source))
    return folder, skymetrology.process(skymetrology.load_campaign(folder), workers=1)


@pytest.fixture
def decoded(monkeypatch):
    """The photos that this process decodes to measure them."""
    paths, read = [], measuring.read_image
    monkeypatch.setattr(measuring, "read_image", lambda path: (paths.append(path), read(path))[1])
    monkeypatch.setattr(placement, "picture_of", lambda photo, _: read(photo.path))
    return paths


def kept(folder):
    return list(folder.glob("observations/[0-9a-f]*"))


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_killed_run_continues_and_gives_the_same_result(flight, decoded, tmp_path):
    folder, expected = flight
    command = [
        sys.executable,
        "-m",
        "skymetrology",
        "process",
        folder / "campaign.toml",
        "-o",
        tmp_path,
        "--workers=1",
    ]
    with subprocess.Popen(command) as run:
        wait_until(lambda: len(kept(tmp_path)) >= 3)
        run.kill()
    done = kept(tmp_path)
    done[0].write_bytes(done[0].read_bytes()[:-9])  # as a power cut may leave it
    result = skymetrology.process(skymetrology.load_campaign(folder), tmp_path, workers=3)
    assert len(decoded) == PHOTOS - len(done) + 1 < PHOTOS
    xr.testing.assert_identical(result, expected)


def test_only_new_photos_and_changed_settings_cost_work(flight, decoded, tmp_path):
    folder = shutil.copytree(flight[0], tmp_path / "flight")
    last = max(folder.glob("photos/*"))
    aside, run = (
        last.rename(tmp_path / last.name),
        partial(skymetrology.process, output=tmp_path / "out"),
    )
    run(skymetrology.load_campaign(folder))
    aside.rename(last)
    decoded.clear()
    users, litter = (
        tmp_path / "out" / name for name in ("maps/my-survey.csv", f".{'0' * 32}.part")
    )
    for path in (users, litter):
        path.touch()
        os.utime(path, (0, 0))
    xr.testing.assert_identical(run(skymetrology.load_campaign(folder)), flight[1])
    assert users.exists() and not litter.exists()
    assert decoded == [last]
    run(change_campaign(folder / "campaign.toml", {"site.origin_uncertainty_m": 0.05}))
    assert len(decoded) == 1 + PHOTOS


def test_a_cluster_that_loses_a_worker_gives_the_same_result(flight, decoded, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 0,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp",
    }
    with distributed.LocalCluster(**options) as cluster:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--nthreads=1",
        ]
        command += [
            "--no-nanny",
            "--no-dashboard",
            "--host=127.0.0.1",
            "--dashboard-address=127.0.0.1:0",
        ]
        processes = [subprocess.Popen(command) for _ in range(2)]
        killer = threading.Thread(
            target=lambda: (wait_until(lambda: len(kept(tmp_path)) >= 3), processes[0].kill())
        )
        try:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            killer.start()
            campaign = skymetrology.load_campaign(flight[0])
            result = skymetrology.process(campaign, tmp_path, scheduler=cluster.scheduler_address)
            assert processes[0].poll() is not None and not decoded
        finally:
            for worker in processes:
                worker.kill()
                worker.wait()
    xr.testing.assert_identical(result, flight[1])


def test_processes_give_the_same_result_as_threads(flight, decoded, monkeypatch):
    monkeypatch.setattr(workers, "PHOTOS_FOR_PROCESSES", PHOTOS)
    xr.testing.assert_identical(
        skymetrology.process(skymetrology.load_campaign(flight[0]), workers=2), flight[1]
    )
    assert not decoded and len(multiprocessing.active_children()) == 2


def test_two_runs_on_one_folder_both_finish_with_a_whole_result(flight, tmp_path):
    campaign = skymetrology.load_campaign(flight[0])
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(lambda _: skymetrology.process(campaign, tmp_path, workers=1), range(2))
        )
    for result in (*results, xr.load_dataset(tmp_path / "result.nc")):
        xr.testing.assert_identical(result, flight[1])
    assert len(kept(tmp_path)) == ENTRIES and not list(tmp_path.rglob("*.part"))


def test_a_run_that_outlasts_an_earlier_one_gives_the_same_result(flight, monkeypatch):
    earlier, read = ExitStack(), measuring.read_image
    monkeypatch.setattr(measuring, "read_image", lambda path: (earlier.close(), read(path))[1])
    with threadpool_limits(2):
        before = threadpool_info(), cv2.getNumThreads()
        earlier.enter_context(single_threaded())
        xr.testing.assert_identical(
            skymetrology.process(skymetrology.load_campaign(flight[0]), workers=1), flight[1]
        )
        assert (threadpool_info(), cv2.getNumThreads()) == before


def test_a_full_disk_gives_a_remedy_and_leaves_the_earlier_result(flight, decoded, tmp_path):
    resource, campaign = pytest.importorskip("resource"), skymetrology.load_campaign(flight[0])
    skymetrology.process(campaign, tmp_path)
    before, limits = (
        (tmp_path / "result.nc").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    for room in (
        10_000,
        len(before) * 2 // 3,
        len(before) - 1000,
    ):  # too little for the maps, and then for the result
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(skymetrology.JobError, match="Free some space"):
                skymetrology.process(campaign, tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "result.nc").read_bytes() == before and not list(tmp_path.rglob("*.part"))
    assert len(decoded) == PHOTOS and len(kept(tmp_path)) == ENTRIES


def test_a_block_that_cannot_be_solved_is_reported_and_stops_nothing(flight, monkeypatch, tmp_path):
    def singular(*_):
        raise np.linalg.LinAlgError("singular matrix")

    monkeypatch.setattr("skymetrology.processor.heliostat.groups.evaluate_block", singular)
    result = skymetrology.process(skymetrology.load_campaign(flight[0]), tmp_path)
    assert (
        result["normal"].isnull().all()
        and "singular matrix" in (tmp_path / "corrections.csv").read_text()
    )


def test_a_stored_observation_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    store = Store(Output(tmp_path / "observations"))
    store.put("a" * 64, entry_bytes(1, [pickle.dumps(Trap())]))
    assert store.find("a" * 64).summary == 1
    with pytest.raises(pickle.UnpicklingError):
        store.find("a" * 64).parts[0].load()
    kept(tmp_path)[0].write_bytes(entry_bytes(Trap(), []))
    assert store.find("a" * 64) is None and not (tmp_path / "sprung").exists()


def test_a_block_whose_check_fails_is_named(flight, monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(pose_tasks, "place_block", singular)
    result = skymetrology.process(skymetrology.load_campaign(flight[0]), workers=1)
    assert any(
        "1 block told nothing" in text and "singular" in text
        for text in summary_of(result)["warnings"]
    )
