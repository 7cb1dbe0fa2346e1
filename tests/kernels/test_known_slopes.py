"""`Prior(normal=...)` and `Prior(free=...)`, in the user's units."""

import numpy as np
import pandas as pd
import pytest

import jqvp
from tests.kernels.test_posterior import assert_same_law, coefficients

RNG = np.random.default_rng(0)
X = RNG.normal(size=60)
TABLE = pd.DataFrame({"x": 100 * X + 5, "y": 7 * (0.3 * X + np.exp(X / 3) * RNG.normal(size=60))})
OPTIONS = {"quantiles": 3, "draws": 4000}

pytestmark = pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")


def test_a_normal_prior_multiplies_the_flat_posterior(tmp_path):
    flat, known = (
        jqvp.sample("y ~ x", TABLE, model="composite", prior=prior, **OPTIONS)
        for prior in (jqvp.Prior(unshrunk="x"), jqvp.Prior(normal={"x": (0.035, 0.008)}))
    )
    draws = flat.beta[:, :, 0, 0].ravel()
    weights = np.exp(-(((draws - 0.035) / 0.008) ** 2) / 2)
    mean = np.average(draws, weights=weights)
    assert abs(mean - draws.mean()) > 0.4 * draws.std()
    # Either mean rests on over 2,000 effective draws.
    assert abs(known.beta.mean() - mean) < 4 * draws.std() * (2 / 2000) ** 0.5
    np.testing.assert_allclose(known.to_arviz().posterior.beta0, known.beta[:, :, 0])
    known.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        jqvp.load(tmp_path / "fit.nc").extend(3).beta, known.extend(3).beta
    )


@pytest.mark.parametrize("model", ["asis", "smooth"])
def test_the_changes_across_levels_cannot_escape_a_normal_prior(model, tmp_path):
    """The data put the slope near 0.02, some forty of the prior's sd away."""
    prior = jqvp.Prior(normal={"x": (0.06, 0.001)})
    fit = jqvp.sample("y ~ x", TABLE, model=model, prior=prior, quantiles=3)
    means = fit.beta[..., 0].mean(2)
    assert fit.converged and abs(means.mean() - 0.06) < 0.001 and means.std() < 0.0011
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(jqvp.load(tmp_path / "fit.nc").extend(3).beta, fit.extend(3).beta)


@pytest.mark.parametrize("model", ["centred", "asis"])
def test_with_every_term_free_the_levels_are_independent(model):
    free = jqvp.sample("y ~ x", TABLE, model=model, prior=jqvp.Prior(free=["x"]), **OPTIONS)
    flat = jqvp.sample("y ~ x", TABLE, model="independent", seed=1, **OPTIONS)
    assert_same_law(coefficients(free), coefficients(flat))


@pytest.mark.parametrize(
    ("model", "options", "error"),
    [
        ("asis", {"normal": {"x": 1.0}}, r"\(mean, sd\)"),
        ("asis", {"normal": {"x": (0, 0)}}, "sd of 'x'.*positive"),
        ("asis", {"normal": {"x": (np.nan, 1)}}, "mean of 'x'.*finite"),
        ("asis", {"normal": {"x": (0, 1)}, "free": [0]}, "both a normal prior and a flat one"),
        ("asis", {"normal": {"z": (0, 1)}}, "no covariate 'z'"),
        ("independent", {"normal": {"x": (0, 1)}}, "no meaning"),
        ("composite", {"free": "x"}, "no meaning"),
        ("centred", {"steps": "gigg", "intercept_walk": True}, "one of the two"),
    ],
)
def test_what_cannot_hold_is_refused(model, options, error):
    with pytest.raises(ValueError, match=error):
        jqvp.sample("y ~ x", TABLE, model=model, prior=jqvp.Prior(**options))
