"""Dates as people have them, and the lags that are built on them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jqvp.data.dataset import prepare
from jqvp.forecast.series import read_series

ROWS = 40
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2))


def table(index=None, **columns):
    return pd.DataFrame(VALUES, index, ["a", "b"]).assign(**columns)


def until(end, freq, **options):
    """Dates with no frequency attached, as a file gives them."""
    return pd.DatetimeIndex(pd.date_range(end=end, periods=ROWS, freq=freq, **options), freq=None)


def next_dates(data, **options):
    series = read_series(data, lags=1, **options)
    np.testing.assert_array_equal(series.values, VALUES)
    return [str(date).removesuffix(" 00:00:00") for date in series.timeline.after(ROWS - 1, 2)]


MONTHS = until("2020-01-01", "MS")
QUARTERS = pd.period_range(end="2019Q4", periods=ROWS, freq="Q")
HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2019-12-25", "2019-12-26", "2020-01-01"])
SUNDAY_TO_THURSDAY = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
INDEXES = {
    "month starts": (MONTHS, ["2020-02-01", "2020-03-01"]),
    "month ends": (until("2020-02-29", "ME"), ["2020-03-31", "2020-04-30"]),
    "last working days": (until("2020-01-31", "BME"), ["2020-02-28", "2020-03-31"]),
    "first working days": (until("2020-01-01", "BMS"), ["2020-02-03", "2020-03-02"]),
    "first Fridays": (until("2020-01-03", "WOM-1FRI"), ["2020-02-04", "2020-03-04"]),
    "mid-month": (MONTHS + pd.Timedelta(days=14), ["2020-02-15", "2020-03-15"]),
    "quarter starts": (until("2019-10-01", "QS"), ["2020-01-01", "2020-04-01"]),
    "quarter ends": (until("2019-09-30", "QE"), ["2019-12-31", "2020-03-31"]),
    "year ends": (until("2019-12-31", "YE"), ["2020-12-31", "2021-12-31"]),
    "monthly periods": (MONTHS.to_period("M"), ["2020-02", "2020-03"]),
    "quarterly periods": (QUARTERS, ["2020Q1", "2020Q2"]),
    "fiscal quarters": (QUARTERS.asfreq("Q-MAR"), ["2020Q4", "2021Q1"]),
    "weeks": (until("2020-01-03", "W-FRI"), ["2020-01-10", "2020-01-17"]),
    "four weeks": (until("2020-01-03", "4W-FRI"), ["2020-01-31", "2020-02-28"]),
    "all days": (until("2020-01-03", "D"), ["2020-01-04", "2020-01-05"]),
    "working days": (until("2020-01-03", HOLIDAYS), ["2020-01-06", "2020-01-07"]),
    "daily periods": (until("2020-01-03", HOLIDAYS).to_period("D"), ["2020-01-06", "2020-01-07"]),
    "another weekend": (until("2020-01-02", SUNDAY_TO_THURSDAY), ["2020-01-05", "2020-01-06"]),
    "a time zone": (
        until("2020-03-01", "MS", tz="Europe/Berlin"),
        ["2020-04-01 00:00:00+02:00", "2020-05-01 00:00:00+02:00"],
    ),
    "hours as clocks change": (
        until("2020-03-29 05:00", "h", tz="Europe/Berlin"),
        ["2020-03-29 06:00:00+02:00", "2020-03-29 07:00:00+02:00"],
    ),
    "years": (pd.Index(np.arange(1980, 2020)), ["2020", "2021"]),
    "text days": (MONTHS.strftime("%Y-%m-%d"), ["2020-02-01", "2020-03-01"]),
    "text months": (MONTHS.strftime("%YM%m"), ["2020-02", "2020-03"]),
    "text quarters": (QUARTERS.strftime("%Y-Q%q"), ["2020Q1", "2020Q2"]),
    "months in words": (MONTHS.strftime("%b %Y"), ["2020-02", "2020-03"]),
    "a spreadsheet's months": (MONTHS.strftime("%b-%y"), ["2020-02-01", "2020-03-01"]),
    "quarters first": (QUARTERS.strftime("Q%q %Y"), ["2020Q1", "2020Q2"]),
    "days first": (until("2020-02-29", "ME").strftime("%d/%m/%Y"), ["2020-03-31", "2020-04-30"]),
    "date objects": (pd.Index(MONTHS.date), ["2020-02-01", "2020-03-01"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_future_dates_go_on_as_the_sample_did(kind):
    index, expected = INDEXES[kind]
    assert next_dates(table(index)) == expected
    assert next_dates(table(index).iloc[::-1]) == expected
    shuffled = table(when=index).sample(frac=1, random_state=0)
    assert next_dates(shuffled, time="when" if kind == "years" else None) == expected


@pytest.mark.parametrize("kind", INDEXES)
def test_each_date_finds_its_row(kind):
    timeline = read_series(table(INDEXES[kind][0]), lags=1).timeline
    for row in (0, 17, ROWS - 1):
        assert timeline.position(timeline.index[row], "start") == row
        assert timeline.position(timeline.label(row), "start") == row


def test_other_tables():
    assert next_dates(table()) == next_dates(VALUES) == ["40", "41"]
    assert next_dates(table(pd.RangeIndex(ROWS)[::-1])) == ["40", "41"]
    assert next_dates(pl.from_pandas(table(day=MONTHS.date))) == ["2020-02-01", "2020-03-01"]
    assert next_dates(table(DATE=MONTHS, observation_date=MONTHS)) == ["2020-02-01", "2020-03-01"]
    assert next_dates(table(day=MONTHS, words=MONTHS.strftime("%d %b %Y")))[0] == "2020-02-01"
    numbered = table(month=100 * MONTHS.year + MONTHS.month)
    assert next_dates(numbered, time="month") == ["2020-02", "2020-03"]


def test_a_month_or_quarter_is_found_by_any_of_its_days():
    ends = read_series(table(until("2020-02-29", "ME")), lags=1).timeline
    assert ends.position("2020-01", "start") == ends.position("2020-01-01", "start") == 38
    quarters = read_series(table(until("2019-10-01", "QS")), lags=1).timeline
    assert quarters.position("2019Q3", "start") == quarters.position("2019-09", "start") == 38
    for wrong, cause in [
        ("2019", "several rows"),
        ("2030-01", "runs from"),
        ("soon", "not a date"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ends.position(wrong, "start")


def with_gaps(index, rows, column="b"):
    data = table(index)
    data.loc[data.index[rows], column] = np.nan
    return data


def without(data, rows):
    return data.drop(data.index[rows])


FAULTS = {
    "2017-08-01 is repeated": pd.concat([table(MONTHS), table(MONTHS).iloc[[20, 10]]]),
    "2017-08-01 is followed by 2017-08-20": table(MONTHS.insert(11, "2017-08-20")[:-1]),
    "skip 2017-08-01": without(table(MONTHS), [10, 20]),
    "skip 2016-11-01": without(table(MONTHS), [1]),
    "skip 2012Q3": without(table(QUARTERS), [10]),
    "skip 2019-12-27": without(table(INDEXES["weeks"][0]), [38]),
    "skip 2020-01-02": without(table(INDEXES["all days"][0]), [38]),
    "skip 2019-11-20": without(table(INDEXES["working days"][0]), slice(10, 30)),
    "skip 1990": without(table(INDEXES["years"][0]), [10]),
    r"'b' is missing \(NaN\) at 2017-08-01": with_gaps(MONTHS, [10, 20]),
    "holidays": with_gaps(INDEXES["working days"][0], [10]),
    "row 9 is followed by row 11": with_gaps(None, [10]).dropna(),
    "'b' is infinite at 2017-08-01": with_gaps(MONTHS, [10]).fillna(np.inf),
    "Row 3 of the table has no date": table(MONTHS.delete(3).insert(3, pd.NaT)),
    "day or the month first": table(date=MONTHS.strftime("%d/%m/%Y")),
    "pass time='year'": table(year=np.arange(1980, 2020)),
    "dates in 'from' and in 'to' differ": table(**{"from": MONTHS, "to": MONTHS.shift(1, "D")}),
    "'c' holds numbers that were read as text": table(MONTHS, c=["."] + ["1.5"] * (ROWS - 1)),
    "'c' is constant": table(MONTHS, c=1.0),
    "'c' has none": table(MONTHS, c=np.nan),
    "'a_lag1' is taken": table(MONTHS, a_lag1=np.arange(ROWS)),
    "Too few rows for lags=1": table(MONTHS).iloc[:5],
    "too few for lags=1": table(MONTHS).iloc[:1],
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_refused_with_their_first_date(message):
    with pytest.raises(ValueError, match=message):
        read_series(FAULTS[message], lags=1)


def test_ragged_ends_are_trimmed_and_noted():
    series = read_series(with_gaps(MONTHS, [0, 1, ROWS - 1]), lags=1)
    np.testing.assert_array_equal(series.values, VALUES[2:-1])
    assert "first 2 rows" in series.notes[0] and "ends at 2019-12-01" in series.notes[1]


@pytest.mark.parametrize("gaps", [[], [10]])
def test_equations_hold_the_right_lags_even_around_a_gap(gaps):
    data = with_gaps(MONTHS, gaps).assign(x=np.arange(ROWS) ** 2, w=1 + np.arange(ROWS) % 3)
    series = read_series(data.iloc[::-1], lags=2, exog="x", freq_weights="w", missing="drop")
    lags = [data[["a", "b"]].shift(lag).add_suffix(f"_lag{lag}") for lag in (1, 2)]
    expected = pd.concat([data, *lags], axis=1).dropna()
    assert len(expected) == ROWS - 2 - 3 * len(gaps) and len(series.notes) == len(gaps)
    shared = ("a_lag1", "b_lag1", "a_lag2", "b_lag2", "x")
    for i, (name, terms) in enumerate({"a": shared, "b": ("a", *shared)}.items()):
        rows = series.regression(i)
        assert rows.design.terms == terms and rows.index.equals(expected.index)
        np.testing.assert_array_equal(rows.X, expected[list(terms)])
        np.testing.assert_array_equal(rows.y, expected[name])
        np.testing.assert_array_equal(rows.weights, expected["w"])


def test_exog_given_as_values_is_sorted_with_the_table():
    data, x = table(MONTHS).iloc[::-1], pd.Series(np.arange(ROWS), MONTHS, name="x")
    for given in (x[::-1], x[::-1].to_numpy(), x[::-1].to_frame()):
        np.testing.assert_array_equal(read_series(data, lags=1, exog=given).exog[:, 0], x)
    with pytest.raises(ValueError, match="different indexes"):
        read_series(data, lags=1, exog=x)


def serials(dates):
    return (dates - pd.Timestamp("1899-12-30")).days


@pytest.mark.parametrize(
    "kind", ["month ends", "quarter starts", "year ends", "working days", "weeks"]
)
def test_a_spreadsheets_serial_numbers_are_named_with_advice_that_works(kind):
    dates = INDEXES[kind][0]
    for name in ("date", "t"):
        data = table(**{name: serials(dates)}).iloc[::-1]
        with pytest.raises(ValueError, match="serial numbers") as caught:
            read_series(data.reset_index(drop=True), lags=1)
        advice = str(caught.value).partition("them with ")[2].rstrip(".")
        assert eval(advice, {"pd": pd, "table": data}).tolist() == dates[::-1].tolist()


CLOCKS = {
    "Unnamed: 0": np.random.default_rng(0).permutation(ROWS),
    "obs": np.arange(1, ROWS + 1),
    "t": 2000 + np.arange(ROWS) / 4,
    "yyyymm": 100 * MONTHS.year + MONTHS.month,
    "yyyymmdd": INDEXES["month ends"][0].strftime("%Y%m%d").astype(int),
    "seconds": MONTHS.as_unit("s").asi8,
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_column_that_counts_rows_or_tells_the_time_is_no_series(name):
    data = table(**{name: CLOCKS[name]})
    with pytest.raises(ValueError, match=f"'{name}' counts the rows or tells the time"):
        read_series(data, lags=1)
    assert read_series(data, lags=1, exog=name).names == ("a", "b")


def test_series_that_rise_or_count_are_still_series():
    random = np.random.default_rng(1)
    rising = {
        "people": np.round(30_000 * 1.003 ** np.arange(ROWS) + random.normal(0, 5, ROWS)),
        "cases": np.cumsum(random.poisson(30, ROWS)),
        "rank": random.permutation(ROWS),
    }
    assert read_series(table(MONTHS, **rising), lags=1).names == ("a", "b", *rising)


CSV = table(MONTHS.rename("date")).round(2).to_csv()
FILES = {
    "sep=';'\\.": CSV.replace(",", ";"),
    "sep=';', decimal=','": "date;a;b\n" + "2000-01-01;1,5;2,5\n" * 9,
    "skiprows=1, sep=';'": "sep=;\n" + CSV.replace(",", ";"),
    "'Output', looks like a title": "Output,,\n,,\n" + CSV,
    "'Prices', looks like a title": "Prices\n" + CSV,
    "'Details', looks like a title": "Details,Values,\n" + CSV,
}


@pytest.mark.parametrize("cause", FILES)
def test_a_misread_file_gets_its_cause_from_a_var_and_a_formula(cause):
    data = pd.read_csv(io.StringIO(FILES[cause]))
    for read in (lambda: read_series(data, lags=1), lambda: prepare("a ~ b", data)):
        with pytest.raises(ValueError, match=cause):
            read()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Total,1,2", "'Total', looks like a total"),
        ("Source: us,,", "'Source: us' is none. Correct"),
    ],
)
def test_a_last_line_that_is_no_data_is_named(line, cause):
    with pytest.raises(ValueError, match=cause):
        read_series(pd.read_csv(io.StringIO(CSV + line)), lags=1)
