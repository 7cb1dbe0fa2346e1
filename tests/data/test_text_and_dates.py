"""Columns that are not what they seem, as in the files that publishers write."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from jqvp import DataWarning
from jqvp.data.dataset import prepare
from jqvp.data.layout import totals_row


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.5", ".", "2.5"], r"text, such as '\.'.*na_values"),
        ([1.5, "n.a.", 2.5], "text, such as 'n.a.'"),
        (["1,5", "2", "2,5"], "text, such as '1,5'.*decimal"),
        (["1,200.50", "900", "3"], "text, such as '1,200.50'.*thousands"),
        (["12%", "3%", "4.5 %"], "text, such as '12%'.*rstrip"),
        (["$12", "$3", "(4)"], r"text, such as '\$12'"),
        (["12 kg", "3 kg", "4 kg"], "text, such as '12 kg'"),
        (["1", "2", "3"], "text, such as '1'.*to_numeric"),
        (["2020-01-31", "2020-02-29", "2020-03-31"], "dates"),
        (["31/01/2020", "29/02/2020", "31/03/2020"], "dates"),
        (["04 Jan 1999", "05 Jan 1999", "06 Jan 1999"], "dates"),
        (["1999Q1", "1999Q2", "1999Q3"], "dates"),
        (pd.date_range("2020", periods=3, tz="UTC"), "dates"),
        (pd.date_range("2020", periods=3).date, "dates"),
        (pd.period_range("2020", periods=3, freq="M"), "dates"),
        (pd.to_timedelta([1, 2, 3], "D"), "durations"),
    ],
)
def test_disguised_columns_are_named_wherever_they_enter(values, message):
    table = pd.DataFrame({"y": [1.0, 3, 2], "rate": values})
    clean = prepare("y ~ rate", table.assign(rate=[1.0, 2, 4])).design
    attempts = [
        lambda: prepare("y ~ rate", table),
        lambda: prepare("rate ~ y", table),
        lambda: prepare("y ~ log(rate)", table),
        lambda: prepare(table["y"], table[["rate"]]),
        lambda: prepare(table["rate"]),
        lambda: clean.encode(table),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match=f"'rate' holds .*{message}"):
            attempt()


def test_codes_and_dates_can_be_asked_for(table):
    table["zip"] = "0" + table["code"].astype(str)
    table["date"] = pd.date_range("2000-01-01", periods=120, freq="MS")
    dataset = prepare("y ~ C(zip) + I(date.dt.year)", table)
    assert dataset.design.terms[0] == "C(zip)[T.02]"
    np.testing.assert_array_equal(dataset.X[:, -1], 2000 + np.arange(120) // 12)


def test_text_never_becomes_hundreds_of_dummies_unasked():
    table = pd.DataFrame({"y": np.arange(600.0), "name": [f"id{at}" for at in range(600)]})
    table["firm"] = [f"firm{at % 150}" for at in range(600)]
    with pytest.raises(ValueError, match=r"'name' has 600 different values.*identifier"):
        prepare("y ~ name", table)
    with pytest.raises(ValueError, match=r"'firm' has 150.*C\(firm\)"):
        prepare("y ~ firm", table.astype({"firm": "category"}))
    with pytest.raises(ValueError, match="too many for categories"):
        prepare("y ~ C(name)", table)
    assert prepare("y ~ C(firm)", table).X.shape == (600, 149)


def test_two_spellings_of_a_category_are_pointed_out(table):
    table.loc["r0", "region"] = "North "
    with pytest.warns(DataWarning, match="'North ', 'north'.*separate categories"):
        prepare("y ~ region", table)


def test_an_accent_is_one_category_however_it_is_stored():
    dataset = prepare("y ~ g", {"y": [1, 2, 3], "g": ["a", "\u00e9", "e\u0301"]})
    assert dataset.X.tolist() == [[0], [1], [1]]


def test_a_column_that_is_elsewhere_gets_the_way_to_it(table):
    with pytest.raises(ValueError, match="sep=';'"):
        prepare("y ~ x", {"y;x": ["1;2", "3;4"]})
    with pytest.raises(ValueError, match="reset_index"):
        prepare("y ~ x", table.set_index("x"))


def test_freds_export_with_dots_for_gaps(shared):
    path = shared("data/raw/fred_DEXUSEU.csv")
    with pytest.raises(ValueError, match=r"'DEXUSEU'.*na_values=\['\.'\]"):
        prepare("DEXUSEU ~ 1", pd.read_csv(path))
    with pytest.warns(DataWarning, match="Dropped 185 of 5,045"):
        dataset = prepare("DEXUSEU ~ 1", pd.read_csv(path, na_values=["."]), missing="drop")
    assert dataset.y[0] == 1.1812


def test_the_ecbs_export_with_long_names_and_two_date_columns(shared):
    table = pd.read_csv(shared("data/raw/ecb_exchange_rates.csv"))
    pound, yen, dollar = table.columns[2:]
    with pytest.raises(ValueError, match="'TIME PERIOD' holds dates"):
        prepare(f"`{pound}` ~ . - DATE", table, missing="drop")
    with pytest.warns(DataWarning, match="Dropped 62"):
        dataset = prepare(f"`{pound}` ~ `{yen}` + log(`{dollar}`)", table, missing="drop")
    np.testing.assert_allclose(dataset.X[0], [133.73, np.log(1.1789)])


@pytest.mark.parametrize("minus", ["({})", "{}-", "−{}", "–{}", " ({}) "])
def test_the_advice_on_negative_numbers_keeps_their_values(minus):
    table = pd.DataFrame({"rate": ["2.5", minus.format(1.24), "3", minus.format(7)]})
    with pytest.raises(ValueError, match="negative number") as caught:
        prepare("rate ~ 1", table)
    advice = re.search(r"table\[.*regex=True\)", str(caught.value))[0]
    assert pd.to_numeric(eval(advice)).tolist() == [2.5, -1.24, 3, -7]


@pytest.mark.parametrize(
    "other", ["north.", "north,", '"north"', "nörth", "nor\u200bth", "north*", "nor th", "nor-th"]
)
def test_stray_marks_on_a_category_are_pointed_out(table, other):
    table.loc["r0", "region"] = other
    with pytest.warns(DataWarning, match="'north'.*separate categories"):
        prepare("y ~ region", table)


@pytest.mark.filterwarnings("error::jqvp.DataWarning")
def test_marks_that_mean_something_are_not_pointed_out(table):
    grades = ["A", "A+", "A-", "A*", "<5", ">5", "1.5", "15", "1-5", "-15", "C", "C#", "が", "か"]
    assert prepare("y ~ C(grade)", table.assign(grade=np.resize(grades, 120))).X.shape[1] == 13


def test_row_numbers_and_totals_from_a_file_are_pointed_out(table):
    table = table[["y", "x", "z"]].reset_index(drop=True)
    with pytest.warns(DataWarning, match="'Unnamed: 0'.*index_col=0"):
        prepare("y ~ .", pd.read_csv(io.StringIO(table.to_csv())))
    table.loc[120] = table.sum()
    with pytest.warns(DataWarning, match="last row looks like a total"):
        prepare("y ~ x", table)


def test_rounded_changes_that_happen_to_add_up_are_no_total():
    changes = pd.DataFrame({"x": [0.3, -0.4, 0.2, 0.1, -0.3, 0.2, 0.1]})
    assert totals_row(changes) == ""
    assert "total" in totals_row(pd.DataFrame({"x": [0.3, 0.4, 0.2, 0.1, 0.3, 0.2, 1.5]}))
    assert "total" in totals_row(pd.DataFrame({"x": [3.25, -4.5, 2.125, 1, -3, 2.5, 1.375]}))
