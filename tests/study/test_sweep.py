"""A sweep's table against the same numbers worked out by hand."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jqvp
from jqvp.study import Design, paper_design, sweep

SMALL = {"rows": 60, "quantiles": 3, "datasets": 6, "datasets_per_task": 4}
SHORT = {"chains": 2, "warmup": 50, "draws": 100}


def least_squares(y, X, levels):
    Z = np.c_[np.ones(len(y)), X]
    line = np.linalg.lstsq(Z, y)[0]
    return line + np.outer(np.quantile(y - Z @ line, levels), np.eye(len(line))[0])


def toy(key, rows):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    X = rng.uniform(size=(rows, 4))
    return X[:, 0] + (1 + X[:, 1]) * rng.uniform(size=rows), X


def toy_lines(levels):
    return np.c_[levels, np.ones_like(levels), levels, np.zeros((len(levels), 2))]


@pytest.fixture(scope="module")
def watched():
    """A sweep, and every fit and trial that its metrics saw."""
    seen = {}

    def first_y(fit, trial):
        seen[type(fit).__name__, trial.y[0]] = fit, trial
        return trial.y[0]

    with pytest.warns(jqvp.ConvergenceWarning, match="12 of 18 fits had not converged"):
        result = sweep(
            5, ["asis", "brw", "asis+savs"], metrics={"first_y": first_y}, **SMALL, **SHORT
        )
    return result, seen


def test_all_models_see_the_same_distinct_data_sets(watched):
    first = watched[0].fits.pivot(index="dataset", columns="model", values="first_y")
    assert first.nunique(axis=1).tolist() == [1] * 6
    assert first["brw"].nunique() == 6


def test_each_row_is_what_its_fit_says(watched):
    result, seen = watched
    kinds = {"asis": "Fit", "asis+savs": "SparseFit", "brw": "PointEstimate"}
    for row in result.fits.itertuples():
        fit, trial = seen[kinds[row.model], row.first_y]
        assert (len(trial.y), len(trial.y_test)) == (60, 100)
        assert_allclose(
            [row.crps, row.centre, row.left, row.right], fit.scores(trial.X_test, trial.y_test)
        )
        assert row.crossing == fit.crossing()
        errors = (fit.coefficients - trial.coefficients)[:, 1:]
        assert row.slope_rmse == pytest.approx(np.sqrt(np.sum(errors**2) / 3))
        if row.model != "asis":
            assert np.isnan(row.coverage)
            continue
        for name, intervals in ("posterior_coverage", "posterior"), ("coverage", "calibrated"):
            table = fit.summary(intervals=intervals).assign(truth=trial.coefficients.ravel())
            slopes = table.query("term != 'Intercept'")
            assert getattr(row, name) == slopes.eval("lower <= truth <= upper").mean()
        assert row.interval_width == pytest.approx(slopes.eval("upper - lower").mean())
        assert (row.r_hat, row.ess_bulk) == (table["r_hat"].max(), table["ess_bulk"].min())
        assert row.status == "unconverged"


def test_savs_reuses_the_draws_of_its_model(watched):
    _, seen = watched
    for (kind, first_y), (fit, _) in seen.items():
        if kind == "Fit":
            assert_allclose(seen["SparseFit", first_y][0].coefficients, fit.savs().coefficients)


def test_means_and_paired_differences_have_their_monte_carlo_errors(watched):
    result, _ = watched
    crps = result.fits.pivot(index="dataset", columns="model", values="crps")
    for baseline, values in (None, crps["asis"]), ("brw", crps["asis"] - crps["brw"]):
        row = result.to_frame(baseline=baseline).set_index(["model", "metric"]).loc["asis", "crps"]
        assert_allclose([row["value"], row["mc_error"]], [values.mean(), values.sem()])
        assert (row["datasets"], row["failed"], row["unconverged"]) == (6, 0, 6)


def test_slope_rmse_splits_by_level_and_kind(watched):
    result, seen = watched
    errors = np.array(
        [f.coefficients - t.coefficients for (kind, _), (f, t) in seen.items() if kind == "Fit"]
    )
    table = result.to_frame(by=["kind", "tau"]).set_index(["model", "kind", "tau"])["value"]
    assert table["asis", "strong", 0.75] == pytest.approx(
        np.sqrt(np.sum(errors[:, 2, 3:] ** 2) / 6)
    )
    whole = result.to_frame().query("model == 'asis' and metric == 'slope_rmse'")["value"].item()
    assert whole == pytest.approx(np.sqrt(np.sum(errors[..., 1:] ** 2) / 18))
    assert (result.to_frame(by="kind").query("model == 'asis'")["value"] ** 2).sum() == (
        pytest.approx(whole**2)
    )
    profile = result.profiles().query("model == 'asis'")
    assert_allclose(profile["estimate"] - profile["truth"], errors.mean(0).ravel())


def test_the_error_of_slope_rmse_is_the_bootstrap_s():
    result = sweep({"toy": Design(toy, toy_lines)}, {"ls": least_squares}, rows=30, datasets=150)
    row = result.to_frame().set_index("metric").loc["slope_rmse"]
    resampled = np.random.default_rng(0).choice(result.fits["slope_rmse"], (4000, 150))
    assert row["mc_error"] == pytest.approx(np.sqrt(np.mean(resampled**2, 1)).std(), rel=0.06)
    assert set(result.to_frame(by="kind")["kind"]) == {"constant", "varying"}


def test_a_data_set_depends_on_its_seed_and_not_on_the_rest_of_the_grid():
    def first_y(designs, **options):
        metrics = {"y": lambda fit, trial: trial.y[0]}
        return sweep(designs, {"ls": least_squares}, metrics=metrics, **SMALL | options).fits

    alone = first_y(5)["y"].to_numpy()
    grid = first_y([1, 5], rows=[30, 60], quantiles=[3, [0.1, 0.9]], datasets_per_task=5)
    assert len(grid) == 48
    assert grid.query("design == 'dgp5' and rows == 60")["y"].tolist() == [*alone, *alone]
    assert grid["y"].nunique() == 24
    assert not np.isin(first_y(5, seed=1)["y"], alone).any()


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
def test_a_failed_data_set_is_flagged_counted_and_stops_nothing():
    def sometimes_missing(key, rows):
        y, X = toy(key, rows)
        return np.where(X[0, 0] < 0.4, np.nan, y), X

    def fussy(y, X, levels):
        return least_squares(y, X, levels) * (np.nan if X[0, 0] > 0.7 else 1)

    marks = {"mark": lambda fit, trial: trial.X[0, 0]}
    options = SMALL | {"datasets": 16, "metrics": marks}
    mark = sweep({"toy": Design(toy)}, {"ls": least_squares}, **options).fits["mark"].to_numpy()
    with pytest.warns(jqvp.DataWarning, match="fits failed, and are left out of the means"):
        result = sweep(
            {"toy": Design(sometimes_missing)}, {"asis": "asis", "ls": fussy}, **options, **SHORT
        )
    table = result.to_frame().query("metric == 'mark'").set_index("model")
    for model, lost in ("asis", mark < 0.4), ("ls", (mark < 0.4) | (mark > 0.7)):
        fits = result.fits[result.fits["model"] == model]
        assert (fits["status"] == "failed").tolist() == lost.tolist()
        assert (fits["message"] != "").tolist() == lost.tolist()
        assert_allclose(fits["mark"], np.where(lost, np.nan, mark))
        assert table.loc[model, ["failed", "datasets"]].tolist() == [lost.sum(), 16 - lost.sum()]
        assert table.loc[model, "value"] == pytest.approx(mark[~lost].mean())


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_chain_that_fails_is_flagged_and_its_model_stays_in_the_table():
    with pytest.warns(jqvp.DataWarning, match="6 of 6 fits failed"):
        result = sweep(5, "asis", learning_rate=1e308, **SMALL, **SHORT)
    assert result.fits["message"].str.startswith("SamplingError").all()
    assert result.to_frame().query("metric == 'crps'")["failed"].item() == 6
    assert "failed" in repr(result)


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
def test_a_data_set_that_the_sampler_refuses_leaves_the_others_as_they_were():
    def sometimes_collinear(key, rows):
        y, X = toy(key, rows)
        return y, X[:, [0, 1, 2, 2]] if X[0, 0] < 0.4 else X

    options = {**SMALL, **SHORT, "datasets": 8, "prior": jqvp.Prior(unshrunk=[2, 3])}
    marks = {"mark": lambda fit, trial: trial.X[0, 0]}
    whole = sweep(Design(toy), "asis", metrics=marks, **options).fits
    with pytest.warns(jqvp.DataWarning, match="fits failed"):
        fits = sweep(Design(sometimes_collinear), "asis", **options).fits
    assert_allclose(fits["crps"], whole["crps"].where(whole["mark"] >= 0.4))


def test_a_fault_in_the_users_code_stops_the_sweep():
    with pytest.raises(AttributeError):
        sweep(5, "brw", metrics={"typo": lambda fit, trial: fit.betas}, **SMALL)
    with pytest.raises(TypeError, match="must return a number or an array"):
        sweep(5, "brw", metrics={"many": lambda fit, trial: fit.terms}, **SMALL)
    with pytest.raises(TypeError, match="intercept first"):
        sweep(5, {"slopes": lambda *data: least_squares(*data)[:, 1:]}, **SMALL)


def test_point_estimators_get_their_options_and_jumps_are_left_out_of_coverage():
    def matches(fit, trial):
        return np.array_equal(
            fit.coefficients, jqvp.brw(trial.y, trial.X, quantiles=3, tightness=4).coefficients
        )

    models = {"tight": {"model": "brw", "tightness": 4}, "plain": "brw"}
    fits = sweep(5, models, metrics={"matches": matches}, **SMALL).fits
    assert fits.groupby("model")["matches"].all().to_dict() == {"plain": False, "tight": True}

    def wrong_at_the_median(levels):
        return toy_lines(levels) + 100 * (levels[:, None] == 0.5)

    def coverage(lines):
        with pytest.warns(jqvp.ConvergenceWarning):
            return sweep(Design(toy, lines, jumps=[0.5]), "asis", **SMALL, **SHORT).fits["coverage"]

    pd.testing.assert_series_equal(coverage(wrong_at_the_median), coverage(toy_lines))


def test_it_prints_and_plots_every_model(watched):
    result, _ = watched
    assert all(model in repr(result) for model in ("asis+savs", "brw", "unconverged", "first_y"))
    assert r"mc\_error" in result.to_frame().to_latex()
    assert "<table" in result._repr_html_()
    ax = result.plot("crps", baseline="brw")
    gaps = result.to_frame(baseline="brw").query("metric == 'crps' and model != 'brw'")
    assert_allclose([bars[0].get_ydata()[0] for bars in ax.containers], gaps["value"])
    with pytest.raises(ValueError, match="metric must be one of"):
        result.plot("rmse")


def unkeyed(key, rows):
    return np.random.default_rng().normal(size=rows), np.zeros((rows, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"designs": 7}, "1 to 5"),
        ({"designs": [1, 1]}, "twice"),
        ({"designs": []}, "empty"),
        ({"designs": [paper_design(1)]}, "dict that names"),
        ({"designs": {"mine": toy}}, r"Design\(simulate\)"),
        ({"designs": Design(unkeyed)}, "from the key"),
        ({"designs": Design(lambda key, rows: toy(key, rows)[::-1])}, "and then X"),
        ({"designs": Design(toy, lambda levels: toy_lines(levels)[:, 1:])}, "intercept first"),
        ({"designs": Design(toy, toy_lines, kinds=["a"])}, "one kind for each"),
        ({"models": "bwr"}, "'brw'"),
        ({"models": "centred+savs"}, "SAVS follows only"),
        ({"models": "fused_lasso"}, "needs a penalty"),
        ({"models": {"a": {"learning_rate": 0.5}}}, "key 'model'"),
        ({"models": {"a": {"model": "asis", "seed": 1}}}, "share seed"),
        ({"models": {"a": {"model": "asis", "drawz": 1}}}, "In the model 'a'.*drawz"),
        ({"models": {"a": {"model": "brw", "draws": 1}}}, "no option 'draws'"),
        ({"models": "brw", "draws": 10}, "no model here is sampled"),
        ({"rows": [60, 60]}, "twice"),
        ({"datasets": 0}, "datasets must be"),
        ({"quantiles": [[0.1, 0.9], [0.2, 0.8]]}, "differ in length"),
        ({"metrics": {"crps": len}}, "Rename"),
        ({"coverage": 0.9}, "prob="),
        ({"prob": 90}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_stored(change, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(**{"designs": 5, "models": "asis", **SMALL, **change}, folder=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("progress", "shown"), [("auto", False), (None, False), (True, True)])
def test_a_log_gets_a_bar_only_when_asked(progress, shown, capsys, monkeypatch):
    sweep({"toy": Design(toy)}, {"ols": least_squares}, progress=progress, **SMALL)
    assert ("tasks" in capsys.readouterr().err) == shown


def coded(key, rows):
    y, X = toy(key, rows)
    return np.where(np.arange(rows) % 3 == 0, 999999, y), X


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
def test_outliers_are_warned_of_and_the_levels_that_they_reach_are_not_counted():
    def width(fit, trial):
        table = fit.summary().query("term != 'Intercept'")
        assert table.se.isna().any()
        return (table.upper - table.lower).mean()

    with pytest.warns(jqvp.DataWarning, match="6 of 6 fits drew warnings.*999999 in 20"):
        result = sweep(Design(coded, toy_lines), "asis", metrics={"w": width}, **SMALL, **SHORT)
    assert_allclose(result.fits["interval_width"], result.fits["w"], equal_nan=False)


@pytest.mark.filterwarnings("ignore::jqvp.ConvergenceWarning")
@pytest.mark.parametrize("told", [{"hac_lags": 2}, {"cluster": np.arange(60) // 3}])
def test_coverage_can_allow_for_dependent_rows(watched, told, tmp_path):
    fits = sweep(5, "asis", folder=tmp_path, **told, **SMALL, **SHORT).fits
    plain = watched[0].fits.query("model == 'asis'").iloc[0]
    table = watched[1]["Fit", plain.first_y][0].summary(**told).query("term != 'Intercept'")
    assert fits["interval_width"][0] == pytest.approx((table.upper - table.lower).mean())
    assert fits["interval_width"][0] != pytest.approx(plain.interval_width)
    for other in {}, {"hac_lags": 3}, {"cluster": np.arange(60) // 2}:
        with pytest.raises(ValueError, match="other settings: dependence"):
            sweep(5, "asis", folder=tmp_path, **other, **SMALL, **SHORT)
    with pytest.raises(TypeError, match="No model here is sampled"):
        sweep(5, "brw", **told, **SMALL)
