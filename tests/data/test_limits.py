"""What is too large or malformed is refused at once, by name: chosen cases, then random ones."""

import gc
import json
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jqvp.data.arguments import count
from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec
from jqvp.data.levels import quantile_levels
from jqvp.forecast.series import read_series

RANDOM = np.random.default_rng(0)
NAMES = [f"x{j}" for j in range(25)]
TABLE = pd.DataFrame(RANDOM.random((60, 28)), columns=["y", "x", "a b", *NAMES]).assign(
    p=RANDOM.random(60) < 0.5,
    date=pd.date_range("2000", periods=60),
    **{name: RANDOM.choice(["u", "v"], 60) for name in ["g", *(f"g{j}" for j in range(25))]},
)
CODE = {
    "poly(x, 100000)": "100,000 degrees",
    "bs(x, df=1000000)": "degrees of freedom",
    "bs(x, None, None, 10**6)": "degrees",
    "cr(x, 10**9)": "degrees of freedom",
    "bs(bs(x, df=900), df=900)": "one column",
    "I(x + 9**9**9)": "power in it is too large",
    "I(x * (g * 10**10 == 'u'))": "not text",
    "I(x * ('%09999999999d' % 1 == 'u'))": "not text",
    "x.isin([1] * 10**10)": "items",
    "I(x + np.power([[1]] * 50000, [1] * 50000))": "items",
}
FORMULAS = CODE | {
    " * ".join(NAMES): "products of terms",
    f"({' + '.join(NAMES)}) ** 12": "products of terms",
    "(x + g) ** 99999999999": "power from 1 to 20",
    "(.):(.):(.)": "products of terms",
    " + ".join(["x"] * 3000): "3,000 terms",
    "(" * 3000 + "x" + ")" * 3000: "terms",
    ":".join(f"g{j}" for j in range(25)): "25 categorical factors",
    "bs(x, df=500):bs(x1, df=500)": "columns",
    f"I({' + '.join(['x'] * 3000)})": "levels of nesting",
    f"I({'-' * 30000}x)": "levels of nesting",
    "log(" * 500 + "x" + ")" * 500: "nest",
    "C(C(g))": "Could not compute",
    "np.where(x - x)": "no values",
    "C(g, levels=2)": "must be a list",
    '"' + '\\"' * 40000: "Could not read",
    "round(x, 2 * 10**9)": "decimals",
    "+".join(":".join(f"g{j}" for j in RANDOM.permutation(25)[:8]) for _ in range(200)): "columns",
    ":".join(["x"] * 1000): "levels of nesting",
    "x" * 10**6: "characters",
    "I(x + (1 << 10**12))": "too large",
    "C(g, levels=range(10**10))": "items",
    "bs(x, knots=range(10**10))": "degrees of freedom",
}


def outcome(function, *args, **options):
    """The result, or the message of a refusal. Either must take under a second of computing."""
    gc.disable()  # a collection after many tests can take a second by itself
    start = time.thread_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            result = function(*args, **options)
        except (ValueError, TypeError) as error:
            result = str(error)
            raised_at = error.__traceback__
            while raised_at.tb_next:
                raised_at = raised_at.tb_next
            assert result.endswith((".", "?"))
            assert raised_at.tb_frame.f_globals["__name__"].startswith("jqvp."), result
        finally:
            elapsed = time.thread_time() - start
            gc.enable()
    assert elapsed < 1
    return result


@pytest.fixture(scope="module", autouse=True)
def imported():
    prepare("y ~ bs(x, df=4) * g", TABLE)


@pytest.mark.parametrize("terms", FORMULAS, ids=lambda terms: terms[:30])
def test_a_formula_beyond_the_limits(terms):
    assert FORMULAS[terms] in outcome(prepare, f"y ~ {terms}", TABLE)


@pytest.mark.parametrize("term", CODE)
def test_a_stored_formula_beyond_the_limits(term):
    record = json.loads(prepare("y ~ I(x * (g == 'u'))", TABLE).design.to_json())
    code = term.replace("x", "Q('x')").replace("(g", "(Q('g')")
    record["recipe"]["factors"][0]["expression"]["code"] = code
    assert CODE[term] in outcome(DesignSpec.from_json(json.dumps(record)).encode, TABLE)


def test_a_stored_design_that_is_nested_or_crossed_without_end():
    assert "damaged" in outcome(DesignSpec.from_json, "[" * 10**5)
    record = json.loads(prepare("y ~ g", TABLE).design.to_json())
    record["recipe"]["blocks"] = [[[0, False]] * 2000]
    assert "columns" in outcome(DesignSpec.from_json(json.dumps(record)).encode, TABLE)


def test_counts_beyond_the_limits():
    for quantiles in (10**10, 10**30, np.int64(10**10), range(10**10), np.zeros(10**6)):
        assert "limit is 10,000" in outcome(quantile_levels, quantiles)
    assert "below 2³¹" in outcome(read_series, TABLE[["x"]], lags=10**30)
    assert "steps ahead" in outcome(count, "horizon", 10**8)
    long = RANDOM.random((20_000, 20))
    assert "Too few rows" in outcome(read_series, long, lags=10_000)
    assert "limit is 10,000" in outcome(read_series, long, lags=900)


def test_large_formulas_within_the_limits():
    terms = f"({' + '.join(NAMES)}) ** 2 + I({' + '.join(['x'] * 190)}) + poly(x, 20)"
    dataset = prepare(f"y ~ {terms}", TABLE)
    assert dataset.X.shape == (60, 25 + 300 + 1 + 20)
    np.testing.assert_allclose(dataset.X[:, 25], 190 * TABLE["x"])
    np.testing.assert_allclose(
        DesignSpec.from_json(dataset.design.to_json()).encode(TABLE)[0], dataset.X
    )


COLUMNS = ["x", "x1", "g", "p", "y", "date", "`a b`", "."]
ATOMS = [*COLUMNS, *"012", "-1", "2.5", "10**9", "1e999", "'u'", "None", "[]", "[1,2]", "Sum", "np"]
SIGNS = [*"+-*/:^|&~%,=<@()[]{}`'\"\\#\n\0 µ", "**", "%in%", "==", "df=", "_column_0_", ".dt."]
CALLS = [
    "I",
    "C",
    "Q",
    "log",
    "bs",
    "cr",
    "cc",
    "poly",
    "scale",
    "np.where",
    "round",
    "Treatment",
    "",
]
TERMS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.tuples(inner, st.sampled_from([*"+-*/:,", "**", ">", ", df=", "&"]), inner).map(" ".join)
        | st.builds("{}({})".format, st.sampled_from(CALLS), inner)
    ),
    max_leaves=8,
)
SOUP = st.lists(st.sampled_from([*ATOMS, *SIGNS, *CALLS]) | TERMS, max_size=8).map("".join)


@settings(max_examples=250)
@given(st.sampled_from(["y ~ {}", "y ~ x + {}", "y ~ I({})", "{} ~ x", "{}"]), TERMS | SOUP)
def test_any_formula_gives_finite_columns_or_a_refusal(frame, text):
    result = outcome(prepare, frame.format(text), TABLE.iloc[:, np.r_[:5, 28:31]])
    if not isinstance(result, str):
        assert np.isfinite(result.X).all() and np.isfinite(result.y).all()
        np.testing.assert_allclose(outcome(result.design.encode, TABLE)[0], result.X, atol=1e-9)


STAMPS = st.builds(
    lambda start, step: pd.date_range(start, periods=12, freq=step),
    st.sampled_from(["1678-01-31", "1999-12-31", "2020-02-29", "2249-01-01"]),
    st.sampled_from(["D", "B", "W", "MS", "ME", "QS", "YE", "h", "7min"]),
)
FORMS = [
    "%Y-%m-%d",
    "%Y/%m/%d %H:%M",
    "%Y-%m-%dT%H:%M+02:00",
    "%YM%m",
    "%Y-Q1",
    "%d.%m.%y",
    "%b %Y",
]
DATES = (
    STAMPS.map(list)
    | STAMPS.map(lambda stamps: list(stamps.date))
    | st.builds(lambda stamps, form: list(stamps.strftime(form)), STAMPS, st.sampled_from(FORMS))
    | st.builds(
        lambda stamps, form: list(stamps.strftime(form).astype(int)),
        STAMPS,
        st.sampled_from(["%Y", "%Y%m", "%Y%m%d"]),
    )
)
CELLS = (
    st.from_regex(r"[0-9]{1,5}[-/QM: ][0-9]{1,2}([-/][0-9]{1,2}( [0-9:+Z]{1,9})?)?", fullmatch=True)
    | st.sampled_from(
        [None, "", "Total", "now", 1e30, np.inf, 2**70, -1, 0.5, True, (1, 2), "0000-01"]
    )
    | st.sampled_from([pd.NaT, pd.Timestamp("2000", tz="UTC"), pd.Period("2000Q1"), "9999-12-31"])
    | st.text(max_size=5)
)


@settings(max_examples=150)
@given(DATES, st.dictionaries(st.integers(0, 11), CELLS, max_size=2), st.integers(0, 2), CELLS)
def test_any_dates_give_ordered_rows_or_a_refusal(dates, changes, place, start):
    when = [changes.get(row, date) for row, date in enumerate(dates)]
    table = TABLE[["x"]].head(12).assign(when=pd.Series(when))
    table, date = [(table, None), (table, "when"), (table.set_index("when"), None)][place]
    series = outcome(read_series, table, lags=1, time=date)
    if not isinstance(series, str):
        assert series.timeline.index.is_monotonic_increasing
        assert sorted(series.values[:, 0]) == sorted(table["x"]) or series.notes
        assert len(outcome(series.timeline.after, len(series.timeline) - 1, 3)) >= 3
        outcome(series.timeline.position, start, "start")
