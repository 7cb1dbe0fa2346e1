"""Growth-at-risk at a glance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jqvp.data.wording import listed, second_digit
from jqvp.fitting.models import Fitter
from jqvp.forecast.growth.regression import Regression
from jqvp.forecast.series import Series
from jqvp.forecast.var import report
from jqvp.results.result import Result
from jqvp.results.tables import reports


def text(
    series: Series,
    regression: Regression,
    estimator: Fitter,
    fits: Mapping[int, Result],
    latest: pd.DataFrame,
) -> str:
    """The printed result. `latest` is the forecast from the last date."""
    timeline, lags = series.timeline, regression.lags
    predictors = ", ".join(regression.predictors) or "none"
    heading = [
        f"Growth-at-risk of {series.names[0]}, model {estimator.name!r}, "
        f"{len(estimator.settings.quantiles)} quantiles",
        f"{len(timeline):,} rows from {timeline.label(0)} to {timeline.label(-1)}",
        f"Predictors: {predictors}{f', in the last {lags} periods' * (lags > 1)}.",
        *filter(None, [convergence(fits)]),
    ]
    table = latest.pivot(index="horizon", columns="tau", values="estimate")
    table = pd.DataFrame(table).rename(columns=lambda tau: f"{100 * tau:.4g}%")
    lowest = latest[latest["tau"] == latest["tau"].min()].set_index("horizon")
    if "shortfall" in lowest and lowest["tau"].max() <= 0.5:
        table.insert(0, f"mean below {table.columns[0]}", lowest["shortfall"])
    table.attrs.clear()
    what = "average up to" if regression.average else "value at"
    rows = table.rename_axis(columns=None).reset_index()
    size = np.nanmax(abs(table.to_numpy()), initial=0) or 1
    digits = f"{{:z,.{max(0, second_digit(size) + 1)}f}}"
    body = (
        f"Quantiles of the {what} each horizon, seen from {timeline.period(timeline.index[-1])}:\n"
        + rows.to_string(index=False, float_format=digits.format, max_rows=24)
    )
    remarks = ["Saved without its data."] * any(fit.dataset is None for fit in fits.values())
    remarks += [f"Note: {note}" for note in (*series.notes, *warnings_of(fits))]
    remarks.append("See forecast() for intervals, and plot(), contributions() and backtest().")
    return "\n\n".join([reports.wrapped(heading), body, reports.wrapped(remarks)])


def convergence(fits: Mapping[int, Result]) -> str:
    """Whether all horizons converged and, if not, what is wrong with the first that did not."""
    if failed := [h for h, fit in fits.items() if not fit.converged]:
        return f"At horizon {listed(failed)}: {fits[failed[0]].solution.convergence}"
    return report.convergence([fit.solution for fit in fits.values()])


def warnings_of(fits: Mapping[int, Result]) -> list[str]:
    """What makes the first doubtful horizon so. The others share its rows, and are only named."""
    found = {h: notes for h, fit in fits.items() if (notes := report.notes(fit))}
    if not found:
        return []
    first, *others = found
    rest = f"Horizon {listed(others)} drew warnings too. Print fits[{max(found)}] to see its own."
    return [*found[first], *[rest] * bool(others)]
