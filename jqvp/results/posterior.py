"""What every answer is worked out from: the draws, with the data, units and options behind them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jqvp.data.dataset import Dataset
from jqvp.data.design import Design
from jqvp.data.scaling import Scaling
from jqvp.data.wording import rows
from jqvp.engines.gibbs import halves
from jqvp.engines.gibbs.diagnostics import Diagnostics, coefficients, diagnose, ess_tail
from jqvp.engines.gibbs.near import lines_of
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.settings import Settings
from jqvp.inference import doubts, smoothing
from jqvp.inference.calibration import Spread
from jqvp.inference.censored_influence import CensoredLikelihood
from jqvp.inference.dependence import INDEPENDENT, Dependence, row_counts
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.influence import Likelihood
from jqvp.inference.jackknife import Jackknife
from jqvp.inference.panel_influence import Integrated, PanelLikelihood, integrate_effects
from jqvp.inference.support import LeastSquares
from jqvp.inference.unshrunk import Untestable
from jqvp.results import checks, groups
from jqvp.results.caching import cached, read_only
from jqvp.results.groups import GroupEffects
from jqvp.results.prediction.tails import NORMAL, Tails, estimate_tails

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class WithoutData:
    """What a fit keeps in place of its data, when it is saved without them."""

    design: Design
    rows: int
    notes: tuple[str, ...]
    spread: Spread
    effects: GroupEffects | None = None
    tails: Tails = NORMAL


@dataclass(frozen=True, eq=False)
class Posterior:
    """One sampled regression, as a plain value. `Fit` hands it to the functions that answer."""

    source: Dataset | WithoutData
    scaling: Scaling
    settings: Settings
    run: Run
    dependence: Dependence = INDEPENDENT

    @property
    def design(self) -> Design:
        return self.source.design

    @property
    def levels(self) -> np.ndarray:
        return self.settings.quantiles

    @property
    def model_name(self) -> str:
        return self.settings.model.name

    @property
    def names(self) -> list[str]:
        """The 1 + K coefficients of a level."""
        return [INTERCEPT, *self.design.terms]

    @property
    def dataset(self) -> Dataset | None:
        return self.source if isinstance(self.source, Dataset) else None

    @property
    def rows(self) -> int:
        return len(self.source.y) if isinstance(self.source, Dataset) else self.source.rows

    @property
    def free(self) -> np.ndarray:
        """(1 + K,), whether a coefficient was named in `Prior(free=...)`."""
        named = self.design.positions(self.settings.prior.free)
        return np.isin(np.arange(-1, len(self.design.terms)), named)

    @property
    def pooled(self) -> np.ndarray:
        """(1 + K,), whether the prior ties a slope's levels together."""
        pools = self.settings.model.has_common and len(self.levels) > 1
        return np.r_[False, ~self.free[1:] & pools]

    @property
    def shrunk(self) -> np.ndarray:
        """(1 + K,), whether the prior shrinks a slope's differences between levels."""
        model = self.settings.model
        return np.r_[False, ~self.free[1:] & (model.has_common or model.shrinks_changes)]

    @property
    def reached(self) -> np.ndarray:
        """(Q,), whether outliers reach a level, which then has no intervals."""
        return np.isin(np.arange(len(self.levels)), self.scaling.reached)

    @cached
    def notes(self) -> tuple[str, ...]:
        """All that the user was warned of."""
        if isinstance(self.source, WithoutData):
            return tuple(dict.fromkeys(self.source.notes + self.scaling.notes))
        scarce = doubts.of_fit(self.source, self.scaling, self.levels, self.dependence)
        return (*self.source.notes, *self.scaling.notes, *scarce)

    @property
    def structure(self) -> dict[str, str]:
        """What a report should say of group effects and censoring, by heading."""
        data, found = self.dataset, {}
        for at, name in enumerate(self.design.groups):
            size = (
                data.panel.sizes[at] if data and data.panel else len(self.group_effects.labels[at])
            )
            found[f"Groups of {name}"] = f"{size:,}"
        if self.run.halves:
            found["Correction"] = "split-panel"
        for side, limit in zip((-1, 1), self.design.limits or (), strict=False):
            if limit is not None:
                text = limit if isinstance(limit, str) else f"{limit:g}"
                if data and data.censoring:
                    text += f" ({rows((data.censoring.sides(data.y) == side).sum())})"
                found[f"Censored {'below' if side < 0 else 'above'} at"] = text
        return found

    @property
    def lines(self) -> dict[str, np.ndarray]:
        """The draws of alpha and beta, with any split-panel correction, in the sampler's units."""
        whole, others = self.run.draws, [half.draws for half in self.run.halves]
        if not others:
            return whole
        return {n: 2 * whole[n] - (others[0][n] + others[1][n]) / 2 for n in ("alpha", "beta")}

    @cached
    def estimates(self) -> np.ndarray:
        """The posterior means (Q, 1 + K), in the user's units."""
        means = (self.lines[name].mean(axis=(0, 1), dtype=float) for name in ("alpha", "beta"))
        return read_only(np.column_stack(self.scaling.coefficients(*means)))

    @cached
    def draws(self) -> np.ndarray:
        """(chain, draw, Q, 1 + K), in the user's units."""
        return read_only(coefficients(self.lines, self.scaling))

    @cached
    def diagnostics(self) -> Diagnostics:
        """Those of the levels that outliers do not reach, like `ess_tail`."""
        known = self.run.diagnostics
        return diagnose(self.scaling.unreached(self.draws)) if known is None else known

    @cached
    def ess_tail(self) -> np.ndarray:
        return ess_tail(self.scaling.unreached(self.draws))

    @cached
    def spread(self) -> Spread:
        """What the calibrated standard errors are made of."""
        if isinstance(self.source, WithoutData):
            return self.source.spread
        spread = Spread.of(
            parts=self.jackknife.covariances(self.scaled_draws()),
            support=LeastSquares(self.source, self.scaling).support(self.levels, self.dependence),
            smoother=smoothing.smoother(self.levels, self.stretches),
            settings=self.settings,
            free=self.free,
        )

        if (censoring := self.source.censoring) is not None:
            shares = censoring.selected @ self.source.weights / self.source.weights.sum()
            support = replace(spread.support, tails=spread.support.tails * shares)
            return replace(spread, support=support)
        if self.source.panel is None:
            return spread
        shared = groups.variance_of_mean(self.source, self.group_effects) / self.scaling.y_scale**2
        # The floor is the whole's posterior variance. That of 2·whole − halves is five times it.
        return replace(spread, shared=shared, trust=spread.trust / (5 if self.run.halves else 1))

    @cached
    def group_effects(self) -> GroupEffects:
        """Those of a panel, given the posterior mean of its lines."""
        if isinstance(self.source, WithoutData):
            assert self.source.effects is not None
            return self.source.effects
        return groups.estimate(self.source, self.scaling, self._integrated)

    @cached
    def tails(self) -> Tails:
        """Those of the rows beyond the outermost of the estimated lines."""
        if isinstance(self.source, WithoutData):
            return self.source.tails
        shift = 0.0
        if self.source.panel is not None:
            shift, _ = self.group_effects.of_rows(self.design, self.source.panel.codes)
        return estimate_tails(self.source, self.levels, self.estimates, shift)

    @cached
    def _integrated(self) -> Integrated:
        return integrate_effects(
            self.data("A group's effect"), self.scaling, self.settings, self.run
        )

    @cached
    def stretches(self) -> np.ndarray:
        """(Q,), the runs of levels that standard errors are smoothed within."""
        return smoothing.stretches(self.data("Smoothing"), self.estimates, self.reached)

    @cached
    def jackknife(self) -> Jackknife:
        fits = [self]
        if self.run.halves:
            pairs = zip(
                halves.split(self.data("This calibrated interval")), self.run.halves, strict=True
            )
            fits += [replace(self, source=half, run=run) for half, run in pairs]
        return Jackknife([fit.likelihood() for fit in fits], self.dependence)

    @cached
    def constancy(self) -> pd.DataFrame | None:
        """The tests of constant slopes, if the data bear any."""
        try:
            return run_tests(self.data("A test"), self.scaling, self.levels, self.dependence)
        except (Untestable, np.linalg.LinAlgError):
            return None

    def root(self, combinations: np.ndarray) -> np.ndarray:
        """A root (n, rows, Q) of the calibrated covariance of combinations (n, 1 + K)."""
        return self.spread.root(self.jackknife, self.scaled_draws(), self.scaled(combinations))

    def data(self, what: str) -> Dataset:
        """The fitted rows, or an error that says that `what` needs them."""
        return checks.require_data(self.dataset, what)

    def scaled_draws(self) -> np.ndarray:
        """As `draws`, in the sampler's centred units, where covariances lose no digits."""
        return lines_of(self.lines)

    def scaled(self, combinations: np.ndarray) -> np.ndarray:
        """Weights (n, 1 + K) on `draws` as weights on `scaled_draws`, up to a constant."""
        return self.scaling.combinations(combinations)

    def likelihood(self) -> Likelihood:
        data, draws = (
            self.data("This calibrated interval, unlike intervals='posterior',"),
            self.run.draws,
        )
        y, X = self.scaling.apply(data)
        plain = Likelihood(
            y=y,
            X=X,
            weights=data.weights,
            counts=row_counts(data),
            levels=self.levels,
            learning_rate=self.settings.learning_rate,
            alpha=draws["alpha"],
            beta=draws["beta"],
            scale=draws["scale"],
        )
        if data.panel is not None:
            inflation = (1 - groups.unclustered_share(data, self.dependence)) ** -0.5
            return PanelLikelihood(**vars(plain), integrated=self._integrated, inflation=inflation)
        if data.censoring is not None:
            return CensoredLikelihood(**vars(plain), selected=data.censoring.selected)
        return plain
