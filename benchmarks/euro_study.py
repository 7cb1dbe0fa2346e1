"""Reproduce the euro-area study of Kohns and Szendrei (arXiv 2506.13257).

    python benchmarks/euro_study.py euro_ip_ciss.csv    # stop and restart it freely

The file has the columns `date`, `ip` and `ciss`, for the months from 1999-02 to 2018-07. Finished
windows are kept under --folder. Tables go to --tables and pictures to --pictures.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

import jqvp
from jqvp.forecast.backtests.scoring import Backtest
from jqvp.forecast.var.fit import VarFit
from jqvp.results.prediction.scores import pinball

HERE = Path(__file__).parent
# The paper's windows end at rows 96 to 224.
WINDOWS = {"first": "2007-01", "last": "2017-09", "horizon": 6}
# Scores settle long before R-hat does, so windows get a fixed, short run.
SHORT = {"chains": 2, "warmup": 100, "draws": 400}
MODELS = ["centred", "noncentred", "noncentred+savs", "smooth", "horseshoe", "independent", "brw"]
BACKTESTS = {
    **{model: model for model in MODELS},
    "centred, grid": {"model": "centred", "method": "grid"},
    "historical": "historical",
}
CHECKED = ["noncentred+savs", "horseshoe"]
PUBLISHED_CRPS = {
    ("ip", "centred"): [0.326, 0.343, 0.354],
    ("ip", "noncentred"): [0.329, 0.343, 0.357],
    ("ciss", "centred"): [0.0163, 0.030, 0.047],
    ("ciss", "noncentred"): [0.0163, 0.030, 0.047],
}
PUBLISHED_CROSSING = {
    ("ip", "centred"): 0.05,
    ("ip", "noncentred"): 0.20,
    ("ciss", "centred"): 0.14,
    ("ciss", "noncentred"): 0.09,
}
HORIZONS, TAILS = (1, 3, 6), [0.05, 0.5, 0.95]
KEYS = ["variable", "model", "horizon"]
SCENARIO = {"ip": [0.1] * 6 + [0.5] * 4, "ciss": [0.9] * 6 + [0.5] * 4}


def in_sample(fits: dict[str, VarFit]) -> pd.DataFrame:
    rows = [
        {
            "variable": name,
            "model": model,
            "converged": fit.converged,
            "crossing_percent": 100 * equation.crossing(),
            "published": PUBLISHED_CROSSING.get((name, model)),
        }
        for model, fit in fits.items()
        for name, equation in fit.equations.items()
    ]
    return pd.DataFrame(rows).sort_values("variable", ascending=False, kind="stable")


def responses(fits: dict[str, VarFit]) -> pd.DataFrame:
    """Those of `ip` to `ciss`: at held levels, and for one model of the forecast's quantiles."""
    found = {(model, "irf"): fit.irf("ciss", 6, quantiles=TAILS) for model, fit in fits.items()}
    found["centred", "forecast_irf"] = fits["centred"].forecast_irf("ciss", 6, quantiles=TAILS)
    tables = [
        pd.DataFrame(
            response.to_frame().query("variable == 'ip' and horizon in (1, 6)").to_dict("list")
        ).assign(model=model, response=kind, shock=response.size)
        for (model, kind), response in found.items()
    ]
    columns = ["model", "response", "shock", "horizon", "tau", "value", "lower", "upper"]
    return pd.concat(tables)[columns]


def draw_responses(fit: VarFit, pictures: Path) -> None:
    figure, axes = pyplot.subplots(2, 2, figsize=(9.5, 6.8), layout="constrained")
    fit.irf("ciss", 18).plot(ax=axes[0])
    fit.forecast_irf("ciss", 18).plot(ax=axes[1])
    figure.savefig(pictures / "euro-responses.png", dpi=80)
    fit.irf("ciss").plot_surface("ip")[0].figure.savefig(pictures / "euro-surface.png", dpi=80)


def stress(fit: VarFit, table: pd.DataFrame, path: Path) -> pd.DataFrame:
    result = fit.stress(SCENARIO, "2008-09")
    result.plot(history=18)[0].figure.savefig(path, dpi=80)
    medians = result.to_frame([0.5]).rename(columns={"value": "scenario"})
    outcomes = table.reset_index().melt("date", value_name="outcome")
    return medians.merge(outcomes, on=["variable", "date"]).drop(columns="tau")


def scores(result: Backtest) -> pd.DataFrame:
    """By series, and `overall`, which is their mean; each beside any published figure."""
    published = pd.DataFrame(
        [
            (*key, *pair)
            for key, row in PUBLISHED_CRPS.items()
            for pair in zip(HORIZONS, row, strict=True)
        ],
        columns=["variable", "model", "horizon", "published"],
    )
    figures = ["crps", "centre", "left", "right"]
    table = pd.DataFrame(result.scores()[[*KEYS, *figures]].to_dict("list"))
    table = table[table["horizon"].isin(HORIZONS)].merge(published, how="left")
    overall = table.groupby(["model", "horizon"], sort=False)[[*figures, "published"]].mean()
    table = pd.concat([table, overall.reset_index().assign(variable="overall")])
    gaps = pd.concat(
        pd.DataFrame(result.compare(model, "independent").to_dict("list")).assign(model=model)
        for model in BACKTESTS
        if model != "independent"
    ).rename(columns={"estimate": "less_independent"})
    table = table.merge(gaps[[*KEYS, "less_independent", "se", "p_value"]], how="left")
    r_hat = result.windows.groupby("model")["r_hat"].median().rename("median_r_hat")
    return table.join(r_hat, on="model").sort_values(["variable", "horizon"], kind="stable")


def backtest(table: pd.DataFrame, folder: Path) -> Backtest:
    with warnings.catch_warnings(action="ignore", category=jqvp.ConvergenceWarning):
        return jqvp.backtest(table, models=BACKTESTS, folder=folder, **WINDOWS, **SHORT)


def short_beside_converged(table: pd.DataFrame, short: Backtest, folder: Path) -> pd.DataFrame:
    """The mean pinball loss in every eighth window, from the short run and from a converged one."""
    long = jqvp.backtest(table, models=CHECKED, folder=folder, step=8, **WINDOWS)
    keys = ["model", "origin", "variable", "horizon", "tau"]
    both = long.to_frame().merge(short.to_frame()[[*keys, "value"]], on=keys, suffixes=("", "_s"))
    for run, column in [("converged", "value"), ("short", "value_s")]:
        both[run] = pinball(both["outcome"], both[[column]], both[["tau"]].to_numpy())[:, 0]
    return both.groupby(KEYS)[["short", "converged"]].mean().reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the CSV file")
    parser.add_argument("--folder", type=Path, default=Path("runs/euro"))
    parser.add_argument("--tables", type=Path, default=HERE / "results")
    parser.add_argument("--pictures", type=Path, default=HERE.parent / "docs" / "img")
    arguments = parser.parse_args()
    table, pictures = (
        pd.read_csv(arguments.data, index_col="date", parse_dates=True),
        arguments.pictures,
    )
    for folder in (arguments.tables, pictures):
        folder.mkdir(parents=True, exist_ok=True)

    def report(name: str, result: pd.DataFrame) -> None:
        result.to_csv(arguments.tables / f"euro_{name}.csv", index=False, float_format="%.4g")
        text = result.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        print(f"\n{name}\n{text}", flush=True)

    fits = {model: jqvp.qvar(table, model=model) for model in MODELS}
    report("crossing", in_sample(fits))
    report("responses", responses(fits))
    draw_responses(fits["centred"], pictures)
    report("stress", stress(fits["centred"], table, pictures / "euro-stress.png"))
    result = backtest(table, arguments.folder / "short")
    result.plot()[0].figure.savefig(pictures / "euro-calibration.png", dpi=80)
    report("backtest", scores(result))
    report("short_runs", short_beside_converged(table, result, arguments.folder / "converged"))


if __name__ == "__main__":
    main()
