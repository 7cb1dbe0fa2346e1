"""What a sweep returns: a row for each fit, and their means with Monte Carlo errors."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.results.tables.table import Table
from jqvp.study.measures import KEYS, METRICS, RESERVED
from jqvp.study.trials import Cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPLITS = ("tau", "kind")
_COUNTS = ("datasets", "failed", "unconverged")
_PRINTED = ("slope_rmse", "crps", "crossing", "coverage")


class Sweep:
    """The results of `jqvp.study.sweep`.

    Attributes:
        fits: One row for each design, size, model and data set. Its `status` is "ok",
            "unconverged" or "failed", and `message` says why it failed, or what it warned of.

    Examples:
        >>> jqvp.study.sweep(5, "brw", rows=60, quantiles=3, datasets=2).fits.status.tolist()
        ['ok', 'ok']
    """

    def __init__(self, fits: pd.DataFrame, cells: Sequence[Cell], models: Sequence[str]) -> None:
        groups = fits.groupby(list(KEYS[:-1])).indices
        order = [groups[*cell.labels.values(), model] for cell, model in product(cells, models)]
        self._fits = fits.iloc[np.concatenate(order)].reset_index(drop=True)
        self._cells, self._models = list(cells), list(models)
        # A metric that gave arrays has a column for each entry, and none in its own name.
        arrays = [name for name in fits if fits.columns.str.startswith(f"{name}[0").any()]
        self._own = [name for name in fits if name not in (*RESERVED, *arrays)]
        self.fits = self._fits.drop(columns=["coefficients", *arrays])

    def to_frame(
        self, *, by: str | Sequence[str] = (), baseline: str | None = None
    ) -> pd.DataFrame:
        """Return the means over data sets, one row for each design, size, model and metric.

        Args:
            by: "tau", "kind" or both, to get slope RMSE for each level or kind of slope.
            baseline: A model to subtract. The models share their data sets, so a difference has
                a much smaller Monte Carlo error than either of its terms.

        Returns:
            The columns `design rows quantiles model`, those of `by`, then `metric value mc_error`,
            the number of `datasets` in the mean (a NaN is left out), how many `failed` and are
            left out of it, and how many are in it though `unconverged`.

        Examples:
            >>> result = jqvp.study.sweep(5, "brw", rows=60, quantiles=3, datasets=4)
            >>> result.to_frame(by="kind")["kind"].tolist()
            ['mild', 'strong']
        """
        by = [by] if isinstance(by, str) else list(by)
        if not set(by) <= set(_SPLITS) or len(set(by)) < len(by):
            raise ValueError(f"by must be 'tau', 'kind' or both, not {by}.")
        if baseline is not None and baseline not in self._models:
            raise ValueError(f"baseline must be one of {self._models}, not {baseline!r}.")
        if by and all(cell.truth is None for cell in self._cells):
            raise ValueError("Slope RMSE needs the truth. Give the Design its coefficients.")
        records = []
        for cell, fits in self._by_cell():
            measured = {model: self._measured(cell, fits[model], by) for model in self._models}
            for model in self._models:
                status = np.stack([fits[name]["status"] for name in (model, baseline or model)])
                failed = (status == "failed").any(axis=0)
                counts = failed.sum(), ((status == "unconverged").any(axis=0) & ~failed).sum()
                for key, values in measured[model].items():
                    other = None if baseline is None else measured[baseline][key]
                    *mean, used = _mean(values, other, root=key[-1] == "slope_rmse")
                    if used or failed.all() or key[-1] in self._own:
                        records.append((*cell.labels.values(), model, *key, *mean, used, *counts))
        columns = [*KEYS[:-1], *by, "metric", "value", "mc_error", *_COUNTS]
        return Table(records, columns=columns)

    def profiles(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Return each coefficient's mean over data sets, and the range that holds `prob` of them.

        Returns:
            The columns `design rows quantiles model tau coefficient truth estimate lower upper
            datasets`. Coefficient 0 is the intercept, and 1 the slope of the first covariate.

        Examples:
            >>> result = jqvp.study.sweep(5, "brw", rows=60, quantiles=3, datasets=4)
            >>> result.profiles().query("tau == 0.5")["truth"].tolist()
            [1.0, 1.0, 1.0, 1.0, 1.0]
        """
        prob = arguments.probability("prob", prob)
        tables = []
        for (cell, fits), model in product(self._by_cell(), self._models):
            estimates = [lines for lines in fits[model]["coefficients"] if len(lines)]
            if not estimates:
                continue
            size = len(estimates[0]) // len(cell.levels)
            lower, upper = np.quantile(estimates, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
            table = {
                **cell.labels,
                "model": model,
                "tau": np.repeat(cell.levels, size),
                "coefficient": np.tile(np.arange(size), len(cell.levels)),
                "truth": np.nan if cell.truth is None else cell.truth.ravel(),
                "estimate": np.mean(estimates, axis=0),
                "lower": lower,
                "upper": upper,
                "datasets": len(estimates),
            }
            tables.append(pd.DataFrame(table))
        if not tables:
            raise ValueError("Every fit failed. The column 'message' of .fits says why.")
        return pd.concat(tables, ignore_index=True)

    def plot(
        self, metric: str = "slope_rmse", *, baseline: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot one metric for each design, size and model, give or take two Monte Carlo errors.

        Examples:
            >>> result = jqvp.study.sweep(5, "brw", rows=60, quantiles=3, datasets=4)
            >>> ax = result.plot("crps")
        """
        from jqvp.study.plots import plot_means

        table = self.to_frame(baseline=baseline)
        if metric not in (known := list(table["metric"].unique())):
            raise ValueError(f"metric must be one of {known}, not {metric!r}.")
        return plot_means(table[table["metric"] == metric], baseline, ax)

    def __repr__(self) -> str:
        heading, overview = self._overview()
        return f"{heading}\n{overview.to_string()}"

    def _repr_html_(self) -> str:
        heading, overview = self._overview()
        return f"<p>{heading}</p>{overview.to_html()}"

    def _overview(self) -> tuple[str, pd.DataFrame]:
        """A heading, and the main means. Each shows its count, unless all have every data set."""
        keys, total = list(KEYS[:-1]), self._fits["dataset"].nunique()
        table, printed = self.to_frame().set_index(keys), (*_PRINTED, *self._own)
        form, heading = "{:.4g} ({:.2g})", f"Means over {total:,} data sets (Monte Carlo errors)."
        if (table["datasets"][table["metric"].isin(printed)] < total).any():
            form += " n={:,}"
            heading = f"Means (Monte Carlo errors) of the n data sets in {total:,} with a value."
        overview = pd.DataFrame(index=pd.MultiIndex.from_frame(self._fits[keys].drop_duplicates()))
        for metric in printed:
            rows = table[table["metric"] == metric]
            if rows["datasets"].any() or metric in self._own:
                text = map(form.format, rows["value"], rows["mc_error"], rows["datasets"])
                overview[metric] = pd.Series(list(text), rows.index)
        for status in _COUNTS[1:]:
            flagged = self._fits[keys].assign(flagged=self._fits["status"] == status)
            overview[status] = flagged.groupby(keys)["flagged"].sum()
        return f"{heading} to_frame() has every metric.", overview.fillna("")

    def _by_cell(self) -> Iterator[tuple[Cell, dict[str, pd.DataFrame]]]:
        groups = self._fits.groupby(list(KEYS[:-1]))
        for cell in self._cells:
            yield cell, {m: groups.get_group((*cell.labels.values(), m)) for m in self._models}

    def _measured(
        self, cell: Cell, fits: pd.DataFrame, by: list[str]
    ) -> dict[tuple[Any, ...], np.ndarray]:
        """For each row of the table, its value in each data set: NaN where there is none."""
        if not by:
            ok = (fits["status"] != "failed").to_numpy()
            return {(name,): np.where(ok, fits[name], np.nan) for name in (*METRICS, *self._own)}
        if cell.truth is None:
            return {}
        lost = np.full(cell.truth.size, np.nan)
        estimates = np.stack([lines if len(lines) else lost for lines in fits["coefficients"]])
        squares = (estimates.reshape(-1, *cell.truth.shape) - cell.truth)[..., 1:] ** 2
        kinds, everything = cell.kinds(), {None: slice(None)}
        levels: dict[Any, Any] = {tau: [q] for q, tau in enumerate(cell.levels)}
        slopes: dict[Any, Any] = {str(kind): kinds == kind for kind in np.unique(kinds)}
        measured = {}
        for (tau, q), (kind, j) in product(
            (levels if "tau" in by else everything).items(),
            (slopes if "kind" in by else everything).items(),
        ):
            key = [tau if split == "tau" else kind for split in by]
            measured[*key, "slope_rmse"] = np.sqrt(squares[:, q][..., j].sum(axis=2).mean(axis=1))
        return measured


def _mean(values: np.ndarray, other: np.ndarray | None, root: bool) -> tuple[float, float, int]:
    """Return a mean or a difference of means, its Monte Carlo error, and the count behind it."""
    other = np.zeros_like(values) if other is None else other
    used = ~np.isnan(values - other)
    if not (count := int(used.sum())):
        return np.nan, np.nan, 0
    first, second = (_linearised(part[used]) if root else part[used] for part in (values, other))
    terms = first - second
    return terms.mean(), terms.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan, count


def _linearised(values: np.ndarray) -> np.ndarray:
    """Terms whose mean is the root mean square, and whose spread is the delta method's for it."""
    root = np.sqrt(np.mean(values**2))
    return (root + values**2 / root) / 2 if root else values
