"""The result of `jqvp.sample`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data import arguments
from jqvp.data.halves import halved
from jqvp.engines.debiasing import corrected
from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior
from jqvp.errors import ConvergenceWarning, warn
from jqvp.inference.hypotheses import run_tests
from jqvp.results.estimands import functions
from jqvp.results.intervals import assuming, choose
from jqvp.results.noncrossing import NoncrossingFit
from jqvp.results.predictions import require_complete
from jqvp.results.result import PointEstimate, Result
from jqvp.results.sparse import SparseFit
from jqvp.results.tables import panel_tables, reports
from jqvp.results.tables.table import Table


class Fit(Result):
    """Posterior draws of the lines at all quantiles. Made by `jqvp.sample` or `jqvp.load`.

    Everything is in the units of the user's data, and predictions use the posterior mean. Methods
    that give intervals share the options that `summary` describes.

    Examples:
        >>> fit.summary().term.unique().tolist()
        ['Intercept', 'income']
    """

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self._posterior = posterior

    @property
    def posterior(self) -> Posterior:
        """The `solution`, which for a fit has draws and a covariance."""
        return self._posterior

    @property
    def alpha(self) -> np.ndarray:
        """Draws of the intercepts, (chain, draw, Q).

        Examples:
            >>> fit.alpha.shape[::2]
            (4, 19)
        """
        return self._posterior.draws[..., 0]

    @property
    def beta(self) -> np.ndarray:
        """Draws of the slopes, (chain, draw, Q, K).

        Examples:
            >>> fit.beta.shape[2:]
            (19, 1)
        """
        return self._posterior.draws[..., 1:]

    def test(
        self,
        hypothesis: str = "constant",
        terms: str | Sequence[str] | None = None,
        *,
        cluster: Any = None,
        hac_lags: int | None = None,
    ) -> pd.DataFrame:
        """Test each term's slopes across the levels, and all the terms together.

        The prior has drawn the posterior towards these nulls, so the test refits the data with no
        prior. It is the same for every model and seed.

        Args:
            hypothesis: The null: that a slope is "constant" across the levels, or "zero",
                "nonnegative" or "nonpositive" at all of them; or that a curve `s(x)` is "straight".
                Of a curve, "constant" asks whether it bends alike at all levels.
            terms: By default each of the formula's terms. One such as `C(region)` stands for
                all its columns.
            cluster: As for `summary`, like `hac_lags`.

        Returns:
            The columns `term statistic p_value`, with a last row "all". A term that cannot be
            tested has NaN, with a warning that says why.

        Examples:
            >>> table = fit.test()
            >>> table.term.tolist(), bool(table.p_value.max() < 0.05)
            (['income', 'all'], True)
        """
        fit = self._posterior
        data, dependence = fit.data("A test"), assuming(fit, cluster, hac_lags).dependence
        found = run_tests(data, fit.scaling, fit.levels, dependence, hypothesis, terms)
        table = Table(found)
        table.attrs = found.attrs
        if untested := table.attrs["untested"]:
            warn(untested)
        return table

    def vcov(self, *, cluster: Any = None, hac_lags: int | None = None) -> pd.DataFrame:
        """The calibrated covariance of the estimates, labelled by (tau, term) as in `summary`.

        It is positive semi-definite, with the squares of that table's `se` on its diagonal.

        Examples:
            >>> np.allclose(np.diag(fit.vcov()), fit.summary().se ** 2)
            True
        """
        return functions.covariance(assuming(self._posterior, cluster, hac_lags))

    def group_effects(
        self, *, prob: float = 0.9, cluster: Any = None, hac_lags: int | None = None
    ) -> pd.DataFrame:
        """The effect of each group of a panel, or of each category of a term re(g).

        Returns:
            The columns `term group rows estimate se lower upper`. A panel's effect shifts all
            quantiles alike. A category's differs by level, so its table also has `tau`. The errors
            take the noise to be independent and equally wide in all rows.

        Examples:
            >>> t = engel.assign(town=engel.index % 20)
            >>> fit = jqvp.sample("foodexp ~ income | town", t, quantiles=3, model="independent")
            >>> fit.group_effects().shape
            (20, 7)
        """
        chosen = choose(self._posterior, prob, "calibrated", cluster, hac_lags)
        return panel_tables.group_effects(chosen)

    def split_panel(self) -> "Fit":
        """The fit corrected for short groups, which understate differences across quantiles.

        A panel with short groups has the correction already, unless it was fitted with
        `split_panel=False`. It adds the estimate on all rows, less the mean of those on the first
        and second half of each group's (Dhaene and Jochmans 2015). The halves follow the time where
        that is known, and are otherwise drawn from the seed. The intervals allow for all three.

        Examples:
            >>> t = engel.assign(town=engel.index % 20)
            >>> fit = jqvp.sample("foodexp ~ income | town", t, quantiles=3, model="independent")
            >>> fit.split_panel().contrast(0.75, 0.25).shape
            (2, 6)
        """
        if (old := self._posterior).split_panel:
            return self
        data = halved(old.data("The split-panel correction"), old.settings.seed)
        settings = replace(old.settings, split_panel=True)
        return Fit(corrected(replace(old, source=data, settings=settings)))

    def savs(self) -> SparseFit:
        """Set small effects and small variation to exactly zero in each draw.

        This is signal-adaptive variable selection, for the models "asis" and "noncentred".

        Examples:
            >>> bool(fit.savs().inclusion.has_effect["income"] > 0.9)
            True
        """
        return SparseFit(self._posterior)

    def noncrossing(self, X_new: Any = None) -> NoncrossingFit:
        """Keep only the draws whose lines do not cross on the given rows.

        Examples:
            >>> rows = {"income": [900]}
            >>> fit.noncrossing(rows).crossing(rows)
            0.0
        """
        X, _ = self._rows(X_new)
        require_complete(X, "The check for crossing")
        weights = self._weights(X_new)
        X = X if weights is None else X[weights > 0]
        return NoncrossingFit(self._posterior, X)

    def extend(self, draws: int) -> "Fit":
        """A new fit with `draws` more draws in each chain, going on from where this one stopped.

        Examples:
            >>> fit.extend(100).alpha.shape[1] - fit.alpha.shape[1]
            100
        """
        fit = Fit(self._posterior.extended(arguments.count("draws", draws)))
        if fit.posterior.interrupted:
            warn(fit.posterior.convergence, ConvergenceWarning)
        return fit

    def to_arviz(self, *, log_likelihood: bool = False, predictive: bool = False) -> Any:
        """The draws, in the form that the installed ArviZ takes, with dimensions `tau` and `term`.

        ArviZ's intervals are raw posterior ones. Use it for diagnostics, and `summary` to report.

        Args:
            log_likelihood: Add each row's term in the working likelihood, for `arviz.loo`.
            predictive: Add a response for each draw and row, for ArviZ's predictive checks.

        Examples:
            >>> fit.to_arviz().posterior["beta"].dims
            ('chain', 'draw', 'tau', 'term')
        """
        from jqvp.results.arviz_export import for_arviz, groups_of

        return for_arviz(groups_of(self._posterior, log_likelihood, predictive))

    def __repr__(self) -> str:
        return reports.text(self._posterior)

    def _repr_html_(self) -> str:
        return reports.html(self._posterior)


def result_of(solution: Estimate) -> Result:
    """What a user gets for it."""
    return Fit(solution) if isinstance(solution, Posterior) else PointEstimate(solution)
