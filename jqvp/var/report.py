"""A fitted VAR at a glance."""

from collections.abc import Mapping, Sequence

import pandas as pd

from jqvp.estimators.estimate import data_notes
from jqvp.inputs.wording import listed
from jqvp.results import checks, reports
from jqvp.results.fit import Fit
from jqvp.results.lines import Lines
from jqvp.results.posterior import Posterior
from jqvp.study.models import Model
from jqvp.var.series import Series


def text(series: Series, estimator: Model, equations: Mapping[str, Lines], root: float) -> str:
    """The printed fit."""
    levels = estimator.settings.quantiles
    sampled = [fit.posterior for fit in equations.values() if isinstance(fit, Fit)]
    model = f"model {estimator.name!r}"
    if estimator.tightness is not None:
        model += f", tightness {estimator.tightness:g}"
    timeline = series.timeline
    heading = [
        f"Quantile VAR({series.lags}), {model}, {len(levels)} quantiles",
        f"{len(timeline):,} rows from {timeline.label(0)} to {timeline.label(-1)}",
        f"Causal order (that of the columns): {' -> '.join(series.names)}. Within a period, a "
        "series responds only to those before it.",
        *([f"Exogenous: {', '.join(series.exog_names)}."] if series.exog_names else []),
        *([convergence(sampled)] if sampled else []),
    ]
    remarks = [f"Largest root of the median system: {root:.3f}."]
    if all(equation.dataset is not None for equation in equations.values()):
        shares = [f"{name} {equation.crossing():.2%}" for name, equation in equations.items()]
        remarks.append(f"Crossing of fitted values: {', '.join(shares)}.")
    else:
        remarks.append("Saved without its data.")
    if sampled and (label := sampled[0].dependence.label):
        remarks.append(f"Standard errors: {label}.")
    remarks += [f"Note: {note}" for note in (*series.notes, *doubts(equations, root))]
    remarks.append("See summary() for intervals, and forecast(), irf() and stress().")

    shown = checks.nearest_levels(levels, (0.05, 0.25, 0.5, 0.75, 0.95))
    tables = {name: equation.to_frame().iloc[shown].T for name, equation in equations.items()}
    table = pd.concat(tables, names=["equation", "term"]).rename(columns="{:.4g}".format)
    rows = table.to_string(float_format="{:z.3g}".format, max_rows=40, min_rows=30)
    return "\n\n".join([reports.wrapped(heading), rows, reports.wrapped(remarks)])


def convergence(sampled: Sequence[Posterior]) -> str:
    """Whether all equations converged and, if not, what is wrong with the first that did not."""
    failed = [
        equation
        for equation in sampled
        if not equation.diagnostics.converged or equation.run.interrupted
    ]
    if failed:
        names = listed(equation.design.response for equation in failed)
        return f"For {names}: {reports.convergence(failed[0])}"
    r_hat = max(equation.diagnostics.r_hat.max() for equation in sampled)
    ess = min(equation.diagnostics.ess_bulk.min() for equation in sampled)
    return f"Converged: R-hat at most {r_hat:.3f}, ESS at least {ess:.0f}."


def notes(equation: Lines) -> list[str]:
    """What makes one equation doubtful."""
    found: Sequence[str] = ()
    if isinstance(equation, Fit):
        found = equation.posterior.notes
    elif (data := equation.dataset) is not None:
        found = *data.notes, *data_notes(data, equation.quantiles)
    return [f"In the equation of {equation.design.response!r}: {note}" for note in found]


def doubts(equations: Mapping[str, Lines], root: float) -> list[str]:
    """What fitting has shown that the user should be warned of."""
    found = [note for equation in equations.values() for note in notes(equation)]
    if root >= 1:
        found.append(
            f"The median system is explosive: its largest root is {root:.4f}, so "
            "forecasts and responses do not settle. For a series that trends, fit its growth rate "
            "or its difference."
        )
    return found
