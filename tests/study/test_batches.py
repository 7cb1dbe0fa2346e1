"""Batches are stored whole, resumed exactly once, and never mixed with another run's."""

import json
import multiprocessing
import os
import shutil
import sys
import threading
import time
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pandas as pd
import pyarrow.parquet as pq
import pytest

from jqvp.fitting.batches import run_batches

SETTINGS = {"seed": 1, "model": {"draws": 10, "levels": (0.1, 0.9)}}
EXPECTED = pd.DataFrame({"number": range(4), "square": [0.0, 1.0, 4.0, 9.0]})


def square(number, calls, broken):
    if number == broken:
        raise KeyboardInterrupt
    calls.append(number)
    return pd.DataFrame({"number": [number], "square": [float(number**2)]})


def run(folder=None, broken=None, calls=None, kind="sweep", settings=SETTINGS, **options):
    calls = [] if calls is None else calls
    batches = {f"b{n}": partial(square, n, calls, broken) for n in range(4)}
    return run_batches(batches, kind=kind, settings=settings, folder=folder, **options)


def test_a_stopped_run_resumes_with_nothing_lost_or_repeated(tmp_path):
    calls = []
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, broken=2, calls=calls)
    pd.testing.assert_frame_equal(run(tmp_path, calls=calls), EXPECTED)
    assert calls == [0, 1, 2, 3]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path), EXPECTED)


def test_an_executor_gives_the_same_table_and_keeps_what_finished_before_an_error(tmp_path):
    with ThreadPoolExecutor(1) as executor, pytest.raises(KeyboardInterrupt):
        run(tmp_path, broken=2, executor=executor)
    calls = []
    with ThreadPoolExecutor(3) as executor:
        pd.testing.assert_frame_equal(run(tmp_path, calls=calls, executor=executor), EXPECTED)
    assert set(calls) <= {2, 3}


def test_a_failed_write_leaves_no_file(tmp_path, monkeypatch):
    def fill_disk(table, file):
        file.write(b"PAR1 half a file")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(pq, "write_table", fill_disk)
        run(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["_settings.json"]
    pd.testing.assert_frame_equal(run(tmp_path), EXPECTED)


def test_another_run_is_refused_with_the_difference(tmp_path):
    run(tmp_path)
    with pytest.raises(ValueError, match=r"model\.draws was 10 and is now 20"):
        run(tmp_path, settings={**SETTINGS, "model": {**SETTINGS["model"], "draws": 20}})
    with pytest.raises(ValueError, match="holds a sweep, not a backtest"):
        run(tmp_path, kind="backtest")


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    run(ours)
    run(theirs, settings={"seed": 2})
    with pytest.raises(ValueError, match="new or empty folder"):
        run(tmp_path)
    with pytest.raises(NotADirectoryError):
        run(ours / "b0.parquet")
    shutil.copy(theirs / "b1.parquet", ours)
    with pytest.raises(ValueError, match=r"b1\.parquet comes from a run with other settings"):
        run(ours)
    (ours / "b1.parquet").write_bytes((ours / "b0.parquet").read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"b1\.parquet is cut off"):
        run(ours)
    (ours / "_settings.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade jqvp"):
        run(ours)
    (ours / "_settings.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        run(ours)


def test_something_else_as_executor_is_refused():
    with pytest.raises(TypeError, match=r"concurrent\.futures\.Executor"):
        run(executor=4)


def test_an_address_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"jqvp\[dask\]"):
        run(executor="tcp://127.0.0.1:8786")


def test_a_pool_that_forks_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        run(executor=pool)


@pytest.mark.parametrize("links", [True, False])
def test_of_two_runs_that_start_together_one_is_refused(links, tmp_path, monkeypatch):
    def no_links(*_):
        raise PermissionError

    both_have_looked = threading.Barrier(2, timeout=30)
    first_sync, sync = threading.local(), os.fsync

    def wait(file):
        if not vars(first_sync):
            first_sync.done = True
            both_have_looked.wait()
        sync(file)

    monkeypatch.setattr(os, "fsync", wait)
    if not links:
        monkeypatch.setattr(os, "link", no_links)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(run, tmp_path, settings={"seed": seed}) for seed in range(2)]
    (winner,) = (seed for seed in range(2) if runs[seed].exception() is None)
    assert isinstance(runs[1 - winner].exception(), ValueError)
    assert json.loads((tmp_path / "_settings.json").read_text())["settings"] == {"seed": winner}


def test_a_folder_that_cannot_be_written_is_named_before_any_work(tmp_path, monkeypatch):
    run(tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "half", broken=2)
    monkeypatch.setattr(os, "access", lambda *_: False)  # as modes do not bind the superuser
    pd.testing.assert_frame_equal(run(tmp_path / "whole"), EXPECTED)
    for name in "half", "new":
        with pytest.raises(PermissionError, match=f"{name} cannot be written"):
            run(tmp_path / name, broken=2)


def test_an_error_in_writing_names_the_file_and_not_its_draft(tmp_path, monkeypatch):
    def refuse(name, *_):
        raise PermissionError(13, "Permission denied", name)

    with monkeypatch.context() as patch, pytest.raises(PermissionError) as caught:
        patch.setattr(os, "open", refuse)
        run(tmp_path)
    assert caught.value.filename == str(tmp_path / "_settings.json")


def test_a_pool_that_is_closed_says_how_to_resume(tmp_path):
    pool, all_sent = ThreadPoolExecutor(1), threading.Event()
    submit, sent = pool.submit, []

    def close():
        all_sent.wait(30)
        pool.shutdown(wait=False, cancel_futures=True)

    def submit_and_close(batch):
        if len(sent) == 2:
            submit(close)
        sent.append(submit(batch))
        if len(sent) == 4:
            all_sent.set()
        return sent[-1]

    pool.submit = submit_and_close
    with pytest.raises(CancelledError, match=r"after 2 of 4 tasks.*repeat the call to resume"):
        run(tmp_path, executor=pool)
    assert len(pd.read_parquet(tmp_path)) == 2


def test_a_dask_cluster_that_is_closed_says_how_to_resume(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=0, protocol="tcp", **local) as cluster,
        distributed.Client(cluster) as client,
    ):

        def close():
            while len(cluster.scheduler.tasks) < 4:
                time.sleep(0.01)
            client.close()

        (closer := threading.Thread(target=close, daemon=True)).start()
        with pytest.raises(CancelledError, match=r"executor was closed.*repeat the call to resume"):
            run(tmp_path / "run", executor=client)
        closer.join()
