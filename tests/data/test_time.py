"""The one rule for time: named, found, or taken from the table's order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jqvp.data.dataset import prepare
from jqvp.data.dates import readings
from jqvp.data.halves import halved
from jqvp.data.packing import pack, unpack
from jqvp.inference.options import read_dependence

RANDOM = np.random.default_rng(0)
PERIOD, FIRM = np.divmod(np.arange(800), 20)
PANEL = pd.DataFrame({"y": RANDOM.normal(size=800), "x": RANDOM.normal(size=800), "firm": FIRM})
DATES = pd.date_range("1980", periods=40, freq="YS")[PERIOD]
TIMES = {
    "dates": DATES,
    "periods": DATES.to_period("Y"),
    "years": 1980 + PERIOD,
    "years as floats": 1980.0 + PERIOD,
    "counts": PERIOD,
    "yyyymm": 100 * DATES.year + 1,
    "words": DATES.strftime("%b %Y"),
}
SHUFFLED = RANDOM.permutation(800)


def places(table, **options):
    return read_dependence(prepare("y ~ x", table, **options), hac_lags=1).codes[0]


@pytest.mark.parametrize("kind", TIMES)
def test_a_named_time_or_an_index_holds_in_any_order(kind):
    table = PANEL.assign(when=TIMES[kind]).iloc[SHUFFLED]
    both = table.set_index(["firm", "when"])
    for found in places(table, time="when"), places(both, time="when"):
        assert_array_equal(found, PERIOD[SHUFFLED])
    assert_array_equal(places(table.set_index("when")), PERIOD[SHUFFLED])
    if kind == "counts":  # which of two levels of whole numbers it is, only the user knows
        with pytest.raises(ValueError, match="time="):
            places(both)
    else:
        assert_array_equal(places(both), PERIOD[SHUFFLED])
        assert_array_equal(places(both.swaplevel()), PERIOD[SHUFFLED])


@pytest.mark.parametrize("kind", ["dates", "periods", "words"])
def test_a_sorted_column_of_dates_is_the_time(kind):
    table = PANEL.assign(when=TIMES[kind])
    for same in table, table.set_index("firm"), table.set_axis(range(1700, 2500)):
        assert_array_equal(places(same), PERIOD)


@pytest.mark.parametrize("kind", TIMES)
def test_a_panel_sorted_by_firm_is_refused(kind):
    table = PANEL.assign(when=TIMES[kind]).sort_values("firm", kind="stable", ignore_index=True)
    with pytest.raises(ValueError, match="time='when'"):
        places(table)


def test_other_doubts_about_the_order():
    born = PANEL.assign(born=DATES, fyear=2000 + FIRM)
    for table in PANEL.assign(fyear=1980 + PERIOD), PANEL.sort_values("y"), born:
        with pytest.raises(ValueError, match="time="):
            places(table)


def test_ordinary_series_are_taken_as_they_stand():
    count = np.arange(800)
    series = PANEL[["y", "x"]].assign(month=count % 12 + 1, cases=RANDOM.poisson(2000, 800) - 1000)
    sorted_by_hand = series.assign(t=3 * count, hour=count % 24).set_axis(SHUFFLED)
    for table in series, series.iloc[::-1], sorted_by_hand, series.assign(y=1800 + SHUFFLED // 9):
        assert_array_equal(places(table), count)


def test_the_time_is_no_covariate_unless_a_formula_names_it():
    table = PANEL.assign(t=PERIOD)
    assert prepare("y ~ .", table, time="t").design.terms == ("x", "firm")
    assert prepare(table.y, table[["x", "t"]], time="t").design.terms == ("x",)
    assert prepare("y ~ t", table, time="t").design.terms == ("t",)


def test_a_time_that_is_wrong_is_refused_at_once():
    table = PANEL.assign(year=np.where(PERIOD == 0, np.nan, PERIOD), word="a")
    for time, cause in ("yaer", "Did you mean 'year'"), ("year", "the time"), ("word", "'a' in"):
        with pytest.raises(ValueError, match=cause):
            prepare("y ~ x", table, time=time)
    with pytest.raises(TypeError, match="the name of a column"):
        prepare("y ~ x", table, time=DATES)
    assert len(prepare("y ~ x", table, time="year", missing="drop", quiet=True).times) == 780


@pytest.mark.parametrize(
    "text",
    ["May", "T1", "10:30", "1999.5", "2000,5", "1,234", "2000", "-2000", "18-24", "now", "", "12M"],
)
def test_words_and_numbers_are_no_dates(text):
    assert readings(pd.Index([text, text])) == []


def cut(table, seed=0, **options):
    return halved(prepare("y ~ x", table, groups=(("firm",),), **options), np.array([seed]))


def test_a_panel_is_halved_by_its_time_which_a_file_keeps():
    table = PANEL.assign(t=PERIOD).sort_values(["firm", "y"])
    data = cut(table, time="t")
    for same in data, cut(table.set_index("t")), unpack(pack(data), data.design):
        assert_array_equal(same.halves.first, table.t < 20)
        assert_array_equal(same.times, table.t)


def test_without_a_time_the_halves_ignore_the_tables_order():
    table = PANEL.sort_values(["firm", "y"], ignore_index=True)
    first = cut(table).halves.first
    assert (np.bincount(table.firm, first) == 20).all()
    # The table's own halves are 1.6 apart, and random ones have a standard error of 0.07.
    assert abs(table.y[first].mean() - table.y[~first].mean()) < 0.25
    assert_array_equal(cut(table).halves.first, first)
    assert (cut(table, seed=1).halves.first != first).any()
