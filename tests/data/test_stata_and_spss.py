"""Tables as pandas reads them from Stata and SPSS: blank text for gaps, and value labels."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jqvp import DataWarning
from jqvp.data.dataset import prepare
from jqvp.data.tables import named_column

GAPS = np.arange(120) % 7 == 0


def through_stata(table, **options):
    file = io.BytesIO()
    table.to_stata(file, write_index=False, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("blank", ["", "  ", "\u00a0"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_blank_text_is_a_gap(table, blank, dtype):
    holed = table.assign(region=table.region.mask(GAPS, blank).astype(dtype))
    with pytest.raises(ValueError, match="region: 18"):
        prepare(holed.y, holed[["x", "region"]])
    for formula, groups in [("y ~ C(region)", ()), ("y ~ x", (("region",),))]:
        with pytest.warns(DataWarning, match="Dropped 18 of 120"):
            found = prepare(formula, holed, groups=groups, missing="drop")
        assert_array_equal(found.X, prepare(formula, table[~GAPS], groups=groups).X)
    for cluster in "region", holed.region, holed.region.tolist():
        with pytest.raises(ValueError, match="cluster is missing in 18 rows"):
            prepare("y ~ x", holed).groups(cluster)
    assert_array_equal(named_column(holed.set_index("region"), "region", "by").isna(), GAPS)
    X, _ = prepare("y ~ region", table).design.encode(holed)
    assert_array_equal(np.isnan(X).all(axis=1), GAPS)


def test_gaps_in_text_survive_a_stata_file(table):
    read = through_stata(table.assign(region=table.region.mask(GAPS)))
    with pytest.warns(DataWarning, match="Dropped 18"):
        terms = prepare("y ~ region", read, missing="drop").design.terms
    assert terms == ("region[T.north]", "region[T.south]")


def test_blanks_among_numbers_are_gaps(table):
    holed = table.assign(z=table.z.astype(object).mask(GAPS, " "))
    for y, X in ("y ~ z", holed), (holed.z, table.x):
        with pytest.warns(DataWarning, match="Dropped 18"):
            assert prepare(y, X, missing="drop").X.shape == (102, 1)


@pytest.mark.parametrize("labels", [{0: "none", 18: "doctorate"}, {99: "refused"}])
def test_a_number_with_value_labels_is_not_made_dummies_unasked(table, labels):
    table["school"] = np.arange(120) % 19
    stata = through_stata(table, value_labels={"school": labels})
    spss = table.assign(school=pd.Categorical([labels.get(s, float(s)) for s in table.school]))
    for read in stata, spss:
        for y, X in ("y ~ school", read), ("y ~ log1p(school)", read), (read.y, read[["school"]]):
            with pytest.raises(ValueError, match=r"'school'.*convert_categoricals=False"):
                prepare(y, X)
        assert prepare("y ~ C(school)", read).X.shape[1] == 18


def test_codes_that_were_made_categories_on_purpose_stay_so(table):
    table["year"] = pd.Categorical(2000 + np.arange(120) % 20)
    table["decile"] = pd.qcut(table.x, 10, labels=range(10))
    read = through_stata(table[["y", "code"]], value_labels={"code": dict(enumerate("abcde"))})
    assert prepare("y ~ year + decile", table).X.shape[1] == 19 + 9
    assert prepare("y ~ code", read).X.shape[1] == 3
