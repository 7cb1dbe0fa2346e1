"""A fit at a glance, as text and as a notebook's HTML."""

import textwrap
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

from jqvp.data.time import name_of, places
from jqvp.data.wording import counted, listed, second_digit
from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior
from jqvp.results import checks, shrinkage
from jqvp.results.intervals import choose
from jqvp.results.predictions import Predictions

_MOST_TERMS = 30
_MOST_TESTED, _MOST_NAMED = 100, 5  # columns, and terms in a sentence
_WIDTH = 80


def text(fit: Posterior) -> str:
    """The report for a terminal."""
    caption, table = _estimates(fit)
    if table.shape[1] == 5 and len(table.to_string().partition("\n")[0]) > _WIDTH:
        table = table.iloc[:, ::2]
    rows = table.to_string(line_width=_WIDTH)
    heading = wrapped([*_heading(fit), fit.convergence, "", caption])
    return f"{heading}\n{rows}\n\n{wrapped(_remarks(fit))}"


def wrapped(sentences: Iterable[str]) -> str:
    """Each on its own lines, which fit a terminal."""
    return "\n".join(textwrap.fill(sentence, _WIDTH) for sentence in sentences)


def html(fit: Posterior) -> str:
    """The report for a notebook."""
    title, *rest = map(escape, _heading(fit))
    sizes = "<br>".join(rest)
    caption, table = _estimates(fit)
    status = escape(fit.convergence)
    if not fit.converged:
        status = f'<strong style="color:#d55e00">{status}</strong>'
    return (
        f"<div><p><strong>{title}</strong><br>{sizes}<br>{status}</p><p>{escape(caption)}</p>"
        f"{table.to_html(border=0)}<p>{'<br>'.join(map(escape, _remarks(fit)))}</p></div>"
    )


def collinear_terms(fit: Estimate) -> str:
    """What a table of coefficients should say of those that the rows cannot tell apart."""
    if not (terms := fit.design.null_space.collinear_terms):
        return ""
    return f"Only the prior tells apart the slopes of {listed(terms)}, which are collinear."


def curves(fit: Estimate) -> str:
    """What a table of coefficients should say of the terms s(x)."""
    if not (names := [curve.name for curve in fit.design.curves]):
        return ""
    return (
        f"The slope of a variable in {listed(names, 4)} is only its trend. See plot() for the "
        "curve, and effects() for its slope at any point."
    )


def _heading(fit: Posterior) -> list[str]:
    rows, covariates = counted(fit.rows, "row"), counted(fit.design.linear, "covariate")
    if fit.dataset is not None and fit.dataset.weight_kind != "none":
        rows += " (weighted)"
    structure = "; ".join(f"{name}: {value}" for name, value in fit.structure.items())
    return [
        f"Quantile regression of {fit.design.response}, model {fit.model_name!r}",
        f"{rows}, {covariates}, {counted(len(fit.levels), 'quantile')}; {fit.method}",
        *filter(None, [structure]),
    ]


def _estimates(fit: Posterior) -> tuple[str, pd.DataFrame]:
    shown = checks.nearest_levels(fit.levels, (0.05, 0.25, 0.5, 0.75, 0.95))
    count = min(_MOST_TERMS, 1 + fit.design.linear)
    estimates = fit.coefficients[shown].T[:count]
    if not fit.has_errors:
        caption, cells = "Estimates:", [[f"{value:.4g}" for value in row] for row in estimates]
    else:
        errors = choose(fit).of_coefficients()["se"][shown].T
        rows = fit.dependence.label or "for independent rows"
        caption = f"Estimates (calibrated standard errors, {rows}):"
        cells = [_cells(*row) for row in zip(estimates, errors, strict=False)]
    return caption, pd.DataFrame(
        cells,
        index=fit.names[:count],
        columns=pd.Index([f"{tau:.4g}" for tau in fit.levels[shown]], name="tau"),
    )


def _cells(estimates: np.ndarray, errors: np.ndarray) -> list[str]:
    """One term's figures, rounded to two digits of its smallest standard error."""
    known = ~np.isnan(errors)
    least = errors[known].min(initial=np.inf)
    decimals = second_digit(least) if 0 < least < np.inf else 99
    form = error_form = f"z.{max(decimals, 0)}f"
    if decimals > 6 or np.abs(estimates[known]).max() >= 1e8:
        form, error_form = ".4g", ".2g"
    if least < np.inf:  # A line through a code for gaps has slopes of zero, but for rounding.
        estimates = np.where(known | (np.abs(estimates) > 1e-6 * least), estimates, 0)
    return [
        f"{value:.4g} (*)" if np.isnan(se) else f"{value:{form}} ({se:{error_form}})"
        for value, se in zip(estimates, errors, strict=True)
    ]


def _variation(fit: Posterior) -> list[str]:
    """Which slopes vary across the levels, by the test of constancy."""
    if fit.dataset is None or len(fit.levels) < 2 or not fit.design.terms:
        return []
    if len(fit.design.terms) > _MOST_TESTED:
        return ["See test() for which slopes vary across quantiles."]
    if fit.constancy is None:
        return ["Whether slopes vary across quantiles cannot be tested; test() says why."]
    p_values = fit.constancy.set_index("term")["p_value"]
    each = p_values.iloc[:-1].sort_values(kind="stable")
    groups = {
        "Slopes that vary across quantiles": each[each < 0.05],
        "No clear variation across quantiles": each[each >= 0.05],
        "Not tested": each[each.isna()],
    }
    sentences = [f"{title}: {_with_p(group)}." for title, group in groups.items() if len(group)]
    if len(each) > 1:
        sentences.append(f"That all are constant: {_p(p_values.iloc[-1])}.")
    return [" ".join([*sentences, "See test()."])]


def _with_p(p_values: pd.Series) -> str:
    shown = [name if np.isnan(p) else f"{name} ({_p(p)})" for name, p in p_values.items()]
    rest = len(shown) - _MOST_NAMED
    return ", ".join(shown[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _p(value: float) -> str:
    return "p<0.001" if value < 0.001 else f"p={value:.{3 if value < 0.1 else 2}f}"


def _time(fit: Posterior) -> list[str]:
    """Which order of the rows the errors and the split-panel correction rest on."""
    data, remarks = fit.dataset, []
    if data is not None and fit.dependence.lags:
        if data.times is not None and np.array_equal(places(data.times), fit.dependence.codes[0]):
            remarks.append(f"Newey-West's lags follow the time in {name_of(data.times)}.")
        else:
            remarks.append("Newey-West's lags take the rows in the table's order. See time=.")
    if data is not None and data.halves is not None:
        remarks.append(f"Each group was cut into halves {data.halves.how}.")
    return remarks


def _remarks(fit: Posterior) -> list[str]:
    shrunk = shrinkage.note(choose(fit)) if fit.has_errors else ""
    remarks = [
        *filter(None, [shrunk, curves(fit)]),
        *_variation(fit),
        *_time(fit),
        *filter(None, [fit.short_panel]),
    ]
    if fit.design.limits:
        remarks.append(
            "The lines are those of the response before censoring. Each level uses the rows whose "
            "line lies within the limits (Chernozhukov and Hong 2002)."
        )
    if (hidden := 1 + fit.design.linear - _MOST_TERMS) > 0:
        remarks.append(f"Not shown: {counted(hidden, 'more term')}.")
    model, unshrunk = fit.settings.model, fit.settings.prior.unshrunk
    if fit.free.any():
        remarks.append(f"Not shrunk at any level: {listed(np.array(fit.names)[fit.free])}.")
    if kept := [
        j for j in fit.design.positions(unshrunk) if fit.shrunk[1 + j] and j < fit.design.linear
    ]:
        names = listed(fit.design.terms[j] for j in kept)
        remark = f"Not shrunk towards zero: {names}."
        if model.has_common and model.shrinks_changes:
            remark += " Changes across quantiles still are."
        remarks.append(remark)
    if fit.reached.any():
        levels = ", ".join(f"{tau:.4g}" for tau in fit.levels[fit.reached])
        remarks.append(f"(*) No standard errors where outliers reach: tau = {levels}.")
    if fit.dataset is None:
        remarks.append("Saved without its data: it predicts for new rows, but cannot be extended.")
    elif len(fit.levels) > 1:
        crossing = Predictions(fit).crossing()
        remarks.append(f"Crossing: {crossing:.2%} of fitted values; predict() sorts them.")
    remarks += [f"Note: {note}" for note in fit.notes]
    return [*remarks, "See summary() for every level with its interval, and plot() for a picture."]
