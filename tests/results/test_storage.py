"""Saving and loading, and files that are not what they should be."""

import os
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jqvp


@pytest.fixture(scope="module")
def content(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit.save(path)
    return path.read_bytes()


@pytest.fixture
def path(content, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_bytes(content)
    return path


def test_a_loaded_fit_predicts_summarises_and_extends_as_before(fit, table, path):
    loaded = jqvp.load(str(path))
    path.unlink()
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict(), check_freq=False)
    pd.testing.assert_frame_equal(loaded.predict(table[:5]), fit.predict(table[:5]))
    pd.testing.assert_frame_equal(loaded.summary(cluster="firm"), fit.summary(cluster="firm"))
    np.testing.assert_array_equal(loaded.extend(10).beta, fit.extend(10).beta)
    assert repr(loaded) == repr(fit)


def test_without_its_data_a_fit_does_what_it_can_and_names_what_it_cannot(fit, table, path):
    fit.save(path, include_data=False)
    assert table.y.to_numpy()[:1].tobytes() not in path.read_bytes()
    jqvp.load(path).save(path)
    loaded, new = jqvp.load(path), table[:5]
    pd.testing.assert_frame_equal(loaded.summary(prob=0.5), fit.summary(prob=0.5))
    pd.testing.assert_frame_equal(loaded.quantile_intervals(new), fit.quantile_intervals(new))
    pd.testing.assert_series_equal(loaded.scores(new), fit.scores(new))
    assert "without its data" in repr(loaded)
    for call in (
        loaded.predict,
        loaded.savs,
        loaded.plot_fitted,
        lambda: loaded.extend(10),
        lambda: loaded.effects("spread"),
        lambda: loaded.summary(hac_lags=2),
        lambda: loaded.summary(cluster="firm"),
    ):
        with pytest.raises(ValueError, match="include_data=False"):
            call()


def test_warnings_about_the_data_stay_with_the_fit(table, quick_fit, path):
    odd = pd.concat([table, table[:1].assign(y=np.nan)], ignore_index=True)
    odd.loc[0, "y"] = 1e12
    with pytest.warns(jqvp.DataWarning):
        fit = quick_fit("y ~ spread + shift + noise", odd, missing="drop", draws=20)
    fit.save(path)
    assert repr(jqvp.load(path)) == repr(fit)
    assert repr(fit).count("Note:") == 2


def test_a_failed_write_leaves_the_old_file_whole(fit, path, content, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path, include_data=False)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_bad_paths(fit, tmp_path):
    with pytest.raises(FileNotFoundError, match="Make it first"):
        fit.save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit.save(tmp_path)
    with pytest.raises(FileNotFoundError):
        jqvp.load(tmp_path / "absent.nc")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_cut_off_file(path, content, share):
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="cut off or damaged"):
        jqvp.load(path)


def test_a_changed_byte_among_the_draws_is_noticed(path, content):
    with h5py.File(path) as file:
        start = file["draws/beta"].id.get_chunk_info(0).byte_offset
    changed = bytearray(content)
    changed[start + 9] ^= 1
    path.write_bytes(changed)
    with pytest.raises(ValueError, match="damaged"):
        jqvp.load(path)


def test_a_missing_part_is_noticed(path):
    with h5py.File(path, "a") as file:
        del file["draws/beta"]
    with pytest.raises(ValueError, match="damaged"):
        jqvp.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("y,x\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps({"alpha": 1})),
        lambda path: xr.Dataset({"alpha": ("draw", [1.0])}).to_netcdf(path, engine="h5netcdf"),
    ],
)
def test_a_foreign_file(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a jqvp file"):
        jqvp.load(path)


@pytest.mark.parametrize("attrs", [{"format_version": 6}, {"kind": "hologram"}])
def test_a_newer_file(path, attrs):
    with h5py.File(path, "a") as file:
        file.attrs.update(attrs)
    with pytest.raises(ValueError, match="Upgrade jqvp"):
        jqvp.load(path)
