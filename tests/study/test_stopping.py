"""A sweep that grows, shrinks or is stopped by its machine stores each true row once."""

import shutil
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.fitting import many
from jqvp.storage.folders import Store

sweep = partial(jqvp.study.sweep, 5, rows=60, quantiles=3)


def flat(y, X, levels):
    return np.c_[np.quantile(y, levels), np.zeros((len(levels), X.shape[1]))]


@pytest.mark.parametrize("counts", [(3, 30), (30, 3), (3, 9, 10, 11, 25, 4)])
def test_a_folder_holds_each_data_set_once(counts, tmp_path):
    for count in counts:
        fits = sweep({"m": flat}, datasets=count, datasets_per_task=20, folder=tmp_path).fits
        assert fits["dataset"].tolist() == [*range(count)]
    assert sorted(pd.read_parquet(tmp_path)["dataset"]) == [*range(max(counts))]


def test_rows_that_a_folder_holds_twice_are_removed(tmp_path):
    for count in 3, 5:
        sweep({"m": flat}, datasets=count, folder=tmp_path / str(count))
    shutil.copytree(tmp_path / "3", tmp_path / "5", dirs_exist_ok=True)
    assert len(pd.read_parquet(tmp_path / "5")) == 8
    sweep({"m": flat}, datasets=5, folder=tmp_path / "5")
    assert len(pd.read_parquet(tmp_path / "5")) == 5


def caused_by(cause):
    error = RuntimeError("My estimator failed.")
    error.__cause__ = cause
    return error


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("INTERNAL: the device was lost"),
        ValueError("RESOURCE_EXHAUSTED: failed to allocate"),
        RuntimeError("can't start new thread"),
        caused_by(MemoryError()),
        MemoryError(),
    ],
)
@pytest.mark.parametrize("where", ["estimator", "metric", "sampler"])
def test_a_fault_of_the_machine_is_raised_and_run_again(error, where, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise error

    model = "asis" if where == "sampler" else "brw"
    options = {"chains": 2, "warmup": 50, "draws": 100} if where == "sampler" else {}
    target = {
        "estimator": "jqvp.fitting.models.fit_brw",
        "metric": "jqvp.study.measures.Measures.of_lines",
        "sampler": "jqvp.study.methods.run_lanes",
    }
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(target[where], fail)
        sweep(model, datasets=2, folder=tmp_path, **options)
    assert sweep(model, datasets=2, folder=tmp_path, **options).fits["crps"].notna().all()


def test_such_a_fault_that_was_stored_is_run_again(tmp_path, monkeypatch):
    write, lost = Store.write, many.message(jax.errors.JaxRuntimeError("INTERNAL: lost"))
    with monkeypatch.context() as patch:
        failed = {"status": "failed", "message": lost}
        patch.setattr(Store, "write", lambda *args: write(*args[:2], args[2].assign(**failed)))
        sweep({"m": flat}, datasets=2, folder=tmp_path)
    assert set(pd.read_parquet(tmp_path)["status"]) == {"failed"}
    assert set(sweep({"m": flat}, datasets=2, folder=tmp_path).fits["status"]) == {"ok"}
    assert set(pd.read_parquet(tmp_path)["status"]) == {"ok"}
