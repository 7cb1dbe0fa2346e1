"""Booleans are 0 and 1 in a formula's arithmetic, except in fits that were saved otherwise."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec

pytestmark = pytest.mark.filterwarnings("error::jqvp.DataWarning")

P, Q = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
NUMBERS = pd.DataFrame({"p": P, "q": Q, "y": [1.0, 4, 2, 8]})
TABLES = [NUMBERS.astype({"p": kind, "q": kind}) for kind in (bool, "boolean", int, float)]
SUMS = {
    "I(p + q)": P + Q,
    "I(p - q)": P - Q,
    "I(-p)": -P,
    "I(p * q + q)": P * Q + Q,
    "I((p > 0) + (q > 0))": P + Q,
    "I(p.isin([1]) + q)": P + Q,
    "I(np.maximum(p, q) + q)": np.maximum(P, Q) + Q,
    "I(np.where(p, q, p) + q)": P * Q + Q,
    "I(p ** q + p // 1)": P**Q + P,
    "exp(p)": np.exp(P),
    "np.log1p(p + q)": np.log1p(P + Q),
    "center(p + q)": P + Q - 1,
}
LOGIC = {"I(p & q)": P & Q, "I(~p)": 1 - P, "I((p | q) + ~(p * q))": (P | Q) + 1 - P * Q}


@pytest.mark.parametrize("term", SUMS | LOGIC)
def test_booleans_and_their_numbers_give_the_same_column(term):
    expected = (SUMS | LOGIC)[term]
    for table in TABLES if term in SUMS else TABLES[:2]:
        dataset = prepare(f"y ~ {term}", table)
        assert_allclose(dataset.X[:, 0], expected, rtol=1e-14)
        loaded = DesignSpec.from_json(dataset.design.to_json())
        for new in TABLES:
            assert_allclose(loaded.encode(new)[0][:, 0], expected, rtol=1e-14)


def test_a_sum_of_booleans_as_the_response_or_as_categories():
    assert_array_equal(prepare("I(p + q) ~ y", TABLES[0]).y, P + Q)
    assert prepare("y ~ C(p + q)", TABLES[0]).design.terms == ("C(p + q)[T.1]", "C(p + q)[T.2]")


def test_a_fit_of_format_1_keeps_its_sums_and_its_winsorised_outlier():
    """It was fitted to "y ~ I(p + q) + I(a + b)", with booleans p and q, and integers a and b."""
    with pytest.warns(jqvp.DataWarning, match=r"'I\(p \+ q\)' adds booleans") as caught:
        fit = jqvp.load(Path(__file__).with_name("stored") / "sums_and_outlier_v1.nc")
    assert len(caught) == 1
    assert_allclose(fit.coefficients, [[0.0846734696, 5.3392332203, 0.2462705281]])
    assert fit.posterior.scaling.apply(fit.dataset)[0][7] == pytest.approx(8.0332066756)
    with pytest.warns(jqvp.DataWarning, match="adds booleans"):
        saved_again = DesignSpec.from_json(fit.design.to_json())
    for design, value in product([fit.design, saved_again], [True, 1]):
        with pytest.warns(jqvp.DataWarning, match="adds booleans"):
            assert design.encode(dict.fromkeys("pqab", value))[0].tolist() == [[1, 2]]


def test_a_design_of_format_1_with_no_data_warns_when_it_meets_booleans():
    record = json.loads(prepare("y ~ I(p + q)", TABLES[0]).design.to_json())
    expression = record["recipe"]["factors"][0]["expression"]
    del expression["booleans"], expression["booleans_add"]
    design = DesignSpec.from_json(json.dumps(record))
    with pytest.warns(jqvp.DataWarning, match="adds booleans"):
        assert_array_equal(design.encode(TABLES[0])[0][:, 0], P | Q)
