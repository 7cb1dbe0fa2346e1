"""`cluster` and `hac_lags`: how they are read, and that a fit remembers them."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jqvp
from jqvp.data.dataset import prepare
from jqvp.inference.options import read_dependence

FORMULA = "y ~ spread + shift + noise"
VALUES = np.random.default_rng(0).normal(size=(150, 1)).cumsum(axis=0)
QUARTERS = pd.period_range("1980Q1", periods=150, freq="Q")
DAYS = QUARTERS.to_timestamp()


def variance(order=slice(None), index=None, **options):
    y = pd.Series(VALUES[:, 0], index).iloc[order]
    dependence = read_dependence(prepare(y), **options)
    return dependence.covariance(VALUES[order], np.ones(150)).item()


@pytest.mark.parametrize(
    "index",
    [
        QUARTERS,
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        DAYS.astype(str),
        QUARTERS.astype(str),
        QUARTERS.strftime("Q%q %Y"),
        *(DAYS.strftime(form) for form in ("%b %Y", "%d-%b-%y")),
        pd.CategoricalIndex(DAYS),
        DAYS.astype("timestamp[s][pyarrow]"),
        pd.MultiIndex.from_product([["US"], QUARTERS]),
    ],
)
def test_newey_west_follows_the_dates(index):
    expected = variance(hac_lags=6)
    for order in np.random.default_rng(0).permutation(150), slice(None, None, -1):
        assert variance(order, index, hac_lags=6) == pytest.approx(expected)


def test_rows_of_one_date_are_summed_first():
    dates = np.arange(150) % 50
    kernel = np.maximum(1 - np.abs(dates[:, None] - dates) / 4, 0)
    centred = VALUES[:, 0] - VALUES.mean()
    assert variance(index=DAYS[dates], hac_lags=3) == pytest.approx(centred @ kernel @ centred)


@pytest.mark.parametrize("time", [{"when": DAYS}, {"Year": np.arange(150)}])
def test_a_column_of_times_that_is_out_of_order_is_refused(time):
    table = pd.DataFrame({"y": VALUES[:, 0], **time})
    with pytest.raises(ValueError, match=f"'{next(iter(time))}' is out of order.*time="):
        read_dependence(prepare("y ~ 1", table.sample(frac=1, random_state=0)), hac_lags=2)


def test_two_ways_in_any_form(table):
    table = table.assign(year=table.index.month)
    data, both = prepare(FORMULA, table), table[["firm", "year"]]
    for cluster in ["firm", "year"], ("firm", table.year), both, both.to_numpy():
        np.testing.assert_array_equal(read_dependence(data, cluster).codes, (both - [0, 1]).T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": np.arange(150) % 3}, "3 clusters"),
        ({"cluster": np.arange(150), "hac_lags": 2}, "not both"),
        ({"cluster": True}, "a column's name"),
        ({"cluster": ["a", "b", "c"]}, "one or two ways"),
        ({"hac_lags": -1}, "whole number"),
        ({"hac_lags": 1.5}, "whole number"),
        ({"hac_lags": True}, "whole number"),
        ({"hac_lags": 149}, "fewer lags"),
        ({"hac_lags": 2, "index": DAYS.where(DAYS.year > 1980)}, "4 have none"),
    ],
)
def test_impossible_forms_of_dependence_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        variance(**options)


def test_newey_west_refuses_frequency_weights():
    with pytest.raises(ValueError, match="frequency weights"):
        read_dependence(prepare(VALUES, freq_weights=np.full(150, 2)), hac_lags=2)


def test_they_are_checked_before_sampling(table, monkeypatch):
    monkeypatch.delattr("jqvp.engines.running.run_one")
    monkeypatch.delattr("jqvp.engines.running.run_each")
    with pytest.raises(ValueError, match="Did you mean 'firm'"):
        jqvp.sample(FORMULA, table, cluster="frim")
    with pytest.raises(ValueError, match=r"Data set 1: .* fewer lags"):
        jqvp.sample_many(FORMULA, [table, table[:30]], hac_lags=10)


@pytest.mark.parametrize(
    ("options", "label"), [({"cluster": "firm"}, "clustered"), ({"hac_lags": 3}, "Newey-West(3)")]
)
def test_a_fit_remembers_them(fit, table, quick_fit, tmp_path, options, label):
    told = quick_fit(FORMULA, table, **options)
    told.save(tmp_path / "whole.nc")
    told.save(tmp_path / "bare.nc", include_data=False)
    whole, bare = jqvp.load(tmp_path / "whole.nc"), jqvp.load(tmp_path / "bare.nc")
    for again in told, whole, bare:
        assert_frame_equal(again.summary(), fit.summary(**options))
        assert f"standard errors, {label}" in repr(again)
    assert_frame_equal(whole.contrast(0.9, 0.1), fit.contrast(0.9, 0.1, **options))
    assert_frame_equal(whole.vcov(), fit.vcov(**options))
    assert_frame_equal(whole.effects("shift"), fit.effects("shift", **options))
    assert label in told.extend(5).summary().columns.name
    for other in {"cluster": False}, {"hac_lags": 0}, {"intervals": "posterior"}, {"hac_lags": 1}:
        assert_frame_equal(told.summary(**other), fit.summary(**other))
    with pytest.raises(ValueError, match="include_data=False"):
        bare.summary(cluster=False)


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
def test_many_fits_take_names_for_all_or_labels_for_each(table):
    run = {"quantiles": 9, "draws": 10, "warmup": 10, "thin": 1, "progress": False}
    tables = [table.assign(year=np.arange(600) % 20)] * 2

    def ways(cluster):
        fits = jqvp.sample_many(FORMULA, tables, cluster=cluster, **run)
        return [[codes.max() + 1 for codes in fit.posterior.dependence.codes] for fit in fits]

    assert ways(["firm", "year"]) == [[60, 20], [60, 20]]
    assert ways([table.firm, table.firm // 2]) == [[60], [30]]


@pytest.mark.parametrize(
    "labels",
    [
        *(DAYS.strftime(form) for form in ("%m/%d/%Y", "%d.%m.%Y")),
        1980 + np.arange(150) / 4,
    ],
)
def test_an_index_that_only_looks_like_dates_must_be_in_order(labels, recwarn):
    variance(index=pd.Index(labels), hac_lags=2)
    assert not recwarn.list
    with pytest.raises(ValueError, match=r"the index is out of order.*time="):
        variance(np.random.default_rng(0).permutation(150), pd.Index(labels), hac_lags=2)
