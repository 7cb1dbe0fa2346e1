"""Folders of format version 1 resume, also once jqvp has more options than it had then."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.engines.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")

TESTS = Path(__file__).parents[1]


def sweep(folder, **options):
    sizes = {"rows": 60, "quantiles": 3, "datasets": 2, "datasets_per_task": 2}
    chains = {"chains": 2, "warmup": 50, "draws": 100, "prior": jqvp.Prior(step_scale=0.5)}
    options = sizes | chains | options
    return jqvp.study.sweep(5, ["asis", "asis+savs"], folder=folder, **options).fits


def backtest(folder, **options):
    months = pd.period_range("2015-01", periods=60, freq="M")
    values = np.random.default_rng(0).normal(size=(60, 2))
    table = pd.DataFrame(values, months, ["growth", "stress"])
    windows = {"horizon": 2, "first": "2019-06", "quantiles": 3, "paths": 500}
    options = windows | {"models": ["centred", "brw"], "draws": 100, "warmup": 100} | options
    return jqvp.backtest(table, folder=folder, **options).to_frame()


STORED = {
    sweep: ("study/sampled_sweep_v1", "slope_rmse"),
    backtest: ("forecast/var/backtest_v1", "value"),
}


def copy(run, tmp_path):
    return shutil.copytree(TESTS / STORED[run][0], tmp_path / "run")


def add_options(monkeypatch, value):
    """Give `Settings` and `Prior` one more field each, which is `value(settings)`."""
    released = Settings.to_json

    def to_json(settings):
        options = json.loads(released(settings))
        options["later"] = options["prior"]["later"] = value(settings)
        return json.dumps(options)

    monkeypatch.setattr(Settings, "to_json", to_json)


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("run", STORED)
def test_a_stored_folder_is_read(run, later, tmp_path, monkeypatch):
    folder, column = copy(run, tmp_path), STORED[run][1]
    stored = pd.read_parquet(folder)
    if later:
        add_options(monkeypatch, lambda settings: [])
    np.testing.assert_array_equal(run(folder)[column], stored[column])


def test_a_stored_sweep_takes_more_data_sets(tmp_path, monkeypatch):
    folder = copy(sweep, tmp_path)
    stored = pd.read_parquet(folder)
    with monkeypatch.context() as patch:
        add_options(patch, lambda settings: None)
        fits = sweep(folder, datasets=4)
    assert fits["dataset"].tolist() == 2 * [0, 1, 2, 3] and fits["slope_rmse"].notna().all()
    assert fits.query("dataset < 2")["seconds"].tolist() == stored["seconds"].tolist()
    pd.testing.assert_frame_equal(sweep(folder, datasets=4), fits)


def test_a_stored_backtest_runs_what_it_lacks(tmp_path, monkeypatch):
    folder = copy(backtest, tmp_path)
    stored = pd.read_parquet(folder)
    (folder / "model1-windows00000.parquet").unlink()
    add_options(monkeypatch, lambda settings: None)
    # The windows that are run again have today's tails, and the others stay as they were.
    fresh = backtest(None)
    expected = np.where(fresh["model"] == "brw", fresh["value"], stored["value"])
    np.testing.assert_allclose(backtest(folder)["value"], expected, atol=1e-6)
    assert len(pd.read_parquet(folder)) == len(stored)


@pytest.mark.parametrize("run", STORED)
def test_a_later_option_off_its_default_is_a_difference(run, tmp_path, monkeypatch):
    add_options(monkeypatch, lambda settings: settings.draws)
    with pytest.raises(ValueError, match="later was absent and is now 100"):
        run(copy(run, tmp_path))


@pytest.mark.parametrize("run", STORED)
def test_going_back_to_a_default_is_a_difference(run, tmp_path):
    with pytest.raises(ValueError, match=r"warmup was .* and is now None"):
        run(copy(run, tmp_path), warmup=None)


def test_another_model_is_a_difference(tmp_path):
    with pytest.raises(ValueError, match=r"labels was \['centred', 'brw'\]"):
        backtest(copy(backtest, tmp_path), models=["asis", "brw"])
