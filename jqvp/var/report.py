"""A fitted VAR at a glance."""

from typing import TYPE_CHECKING

import pandas as pd

from jqvp.inputs.wording import listed
from jqvp.results import checks, reports
from jqvp.results.fit import Fit

if TYPE_CHECKING:
    from jqvp.var.fit import VarFit


def text(fit: "VarFit") -> str:
    """The printed fit."""
    series, estimator = fit._series, fit._estimator
    model = f"model {estimator.name!r}"
    if estimator.tightness is not None:
        model += f", tightness {estimator.tightness:g}"
    timeline = series.timeline
    heading = [
        f"Quantile VAR({series.lags}), {model}, {len(fit.quantiles)} quantiles",
        f"{len(timeline):,} rows from {timeline.label(0)} to {timeline.label(-1)}",
        f"Causal order (that of the columns): {' -> '.join(series.names)}. Within a period, a "
        "series responds only to those before it.",
        *([f"Exogenous: {', '.join(series.exog_names)}."] if series.exog_names else []),
        *([convergence(fit)] if fit._fits else []),
    ]
    remarks = [f"Largest root of the median system: {fit.largest_root:.3f}."]
    if all(equation._dataset is not None for equation in fit._equations):
        shares = [f"{name} {equation.crossing():.2%}" for name, equation in fit.equations.items()]
        remarks.append(f"Crossing of fitted values: {', '.join(shares)}.")
    else:
        remarks.append("Saved without its data.")
    remarks += [f"Note: {note}" for note in (*series.notes, *doubts(fit))]
    remarks.append("See summary() for intervals, and forecast(), irf() and stress().")

    shown = checks.nearest_levels(fit.quantiles, (0.05, 0.25, 0.5, 0.75, 0.95))
    tables = {name: equation.to_frame().iloc[shown].T for name, equation in fit.equations.items()}
    table = pd.concat(tables, names=["equation", "term"]).rename(columns="{:.4g}".format)
    rows = table.to_string(float_format="{:z.3g}".format, max_rows=40, min_rows=30)
    return "\n\n".join([reports.wrapped(heading), rows, reports.wrapped(remarks)])


def convergence(fit: "VarFit") -> str:
    """Whether all equations converged and, if not, what is wrong with the first that did not."""
    failed = [
        equation for equation in fit._fits if not equation.converged or equation._run.interrupted
    ]
    if failed:
        names = listed(equation._design.response for equation in failed)
        return f"For {names}: {reports.convergence(failed[0])}"
    r_hat = max(equation._diagnostics.r_hat.max() for equation in fit._fits)
    ess = min(equation._diagnostics.ess_bulk.min() for equation in fit._fits)
    return f"Converged: R-hat at most {r_hat:.3f}, ESS at least {ess:.0f}."


def doubts(fit: "VarFit") -> list[str]:
    """What fitting has shown that the user should be warned of."""
    found = []
    for name, equation in fit.equations.items():
        if isinstance(equation, Fit):
            notes = equation._data_notes + equation._scaling.notes
        else:
            notes = () if equation._dataset is None else equation._dataset.notes
        found += [f"In the equation of {name!r}: {note}" for note in notes]
    if fit.largest_root >= 1:
        found.append(
            f"The median system is explosive: its largest root is {fit.largest_root:.4f}, so "
            "forecasts and responses do not settle. For a series that trends, fit its growth rate "
            "or its difference."
        )
    return found
