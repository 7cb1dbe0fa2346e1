"""A fitted VAR at a glance."""

from collections.abc import Sequence

import pandas as pd

from jqvp.data.wording import listed
from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior
from jqvp.forecast.var.estimation import Equation
from jqvp.results import checks
from jqvp.results.result import Result
from jqvp.results.tables import reports


def text(equations: Sequence[Equation], table: pd.DataFrame, root: float) -> str:
    """The printed fit, with some levels of its coefficients."""
    series, estimator = equations[0].series, equations[0].model
    levels, fits = estimator.settings.quantiles, [equation.fit for equation in equations]
    model = f"model {estimator.name!r}"
    if estimator.tightness is not None:
        model += f", tightness {estimator.tightness:g}"
    timeline, walks = series.timeline, ", ".join(estimator.random_walk)
    heading = [
        f"Quantile VAR({series.lags}), {model}, {len(levels)} quantiles",
        f"{len(timeline):,} rows from {timeline.label(0)} to {timeline.label(-1)}",
        f"Causal order (that of the columns): {' -> '.join(series.names)}. Within a period, a "
        "series responds only to those before it.",
        *([f"Exogenous: {', '.join(series.exog_names)}."] if series.exog_names else []),
        *(f"Fixed at zero for {name}: {', '.join(z)}." for name, z in estimator.zeros.items()),
        *([f"The prior is centred on a random walk for {walks}."] if walks else []),
        *filter(None, [convergence([fit.solution for fit in fits])]),
    ]
    remarks = [f"Largest root of the median system: {root:.3f}."]
    if all(fit.dataset is not None for fit in fits):
        shares = [f"{series.names[e.position]} {e.lines.crossing():.2%}" for e in equations]
        remarks.append(f"Crossing of fitted values: {', '.join(shares)}.")
    else:
        remarks.append("Saved without its data.")
    if isinstance(first := fits[0].solution, Posterior) and (label := first.dependence.label):
        remarks.append(f"Standard errors: {label}.")
    remarks += [f"Note: {note}" for note in (*series.notes, *warnings_of(equations, root))]
    remarks.append("See summary(), forecast(), irf(), forecast_irf() and stress().")

    shown = checks.nearest_levels(levels, (0.05, 0.25, 0.5, 0.75, 0.95))
    table = table.iloc[:, shown].rename(columns="{:.4g}".format)
    rows = table.to_string(float_format="{:z.3g}".format, max_rows=40, min_rows=30)
    return "\n\n".join([reports.wrapped(heading), rows, reports.wrapped(remarks)])


def convergence(fits: Sequence[Estimate]) -> str:
    """Whether all equations converged and, if not, what is wrong with the first that did not."""
    if failed := [fit for fit in fits if not fit.converged or fit.interrupted]:
        return f"For {listed(fit.design.response for fit in failed)}: {failed[0].convergence}"
    worst = pd.DataFrame([fit.worst for fit in fits])
    if worst.isna().all(axis=None):  # There are no chains.
        return fits[0].convergence
    r_hat, ess = worst.r_hat.max(), worst.ess_bulk.min()
    return f"Converged: R-hat at most {r_hat:.3f}, ESS at least {ess:.0f}."


def notes(equation: Result) -> list[str]:
    """What makes one equation doubtful."""
    response = equation.design.response
    return [f"In the equation of {response!r}: {note}" for note in equation.solution.notes]


def warnings_of(equations: Sequence[Equation], root: float) -> list[str]:
    """What fitting has shown that the user should be warned of."""
    found = [note for equation in equations for note in notes(equation.fit)]
    model, rows = equations[0].model, len(equations[0].series.timeline)
    remedy = "" if model.random_walk or model.estimator else ", or name it in random_walk"
    # The estimate of a unit root strays above 1 by up to about 3/T.
    if root >= (1 + 3 / rows if model.random_walk else 1):
        found.append(
            f"The median system is explosive: its largest root is {root:.4f}, so "
            "forecasts and responses do not settle. For a series that trends, fit its growth rate "
            f"or its difference{remedy}."
        )
    return found
