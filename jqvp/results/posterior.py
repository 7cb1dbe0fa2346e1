"""What every answer is worked out from: the draws, with the data, units and options behind them."""

from dataclasses import dataclass

import numpy as np

from jqvp.inputs.dataset import Dataset
from jqvp.inputs.design import Design
from jqvp.inputs.scaling import Scaling
from jqvp.results import checks, jackknife
from jqvp.results.caching import cached, read_only
from jqvp.results.influence import Likelihood
from jqvp.running.diagnostics import Diagnostics, coefficients, diagnose, ess_tail
from jqvp.running.run import Run
from jqvp.running.settings import Settings

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class WithoutData:
    """What a fit keeps in place of its data, when it is saved without them."""

    design: Design
    rows: int
    notes: tuple[str, ...]
    spread: jackknife.Spread


@dataclass(frozen=True, eq=False)
class Posterior:
    """One sampled regression, as a plain value. `Fit` hands it to the functions that answer."""

    source: Dataset | WithoutData
    scaling: Scaling
    settings: Settings
    run: Run

    @property
    def design(self) -> Design:
        return self.source.design

    @property
    def levels(self) -> np.ndarray:
        return self.settings.quantiles

    @property
    def model_name(self) -> str:
        return self.settings.model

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
    def notes(self) -> tuple[str, ...]:
        """All that the user was warned of."""
        return self.source.notes + self.scaling.notes

    @cached
    def estimates(self) -> np.ndarray:
        """The posterior means (Q, 1 + K), in the user's units."""
        means = (self.run.draws[name].mean(axis=(0, 1), dtype=float) for name in ("alpha", "beta"))
        return read_only(np.column_stack(self.scaling.coefficients(*means)))

    @cached
    def draws(self) -> np.ndarray:
        """(chain, draw, Q, 1 + K), in the user's units."""
        return read_only(coefficients(self.run.draws, self.scaling))

    @cached
    def diagnostics(self) -> Diagnostics:
        known = self.run.diagnostics
        return diagnose(self.draws) if known is None else known

    @cached
    def ess_tail(self) -> np.ndarray:
        return ess_tail(self.draws)

    @cached
    def spread(self) -> jackknife.Spread:
        """The parts of each level's calibrated covariance, for independent rows."""
        if isinstance(self.source, WithoutData):
            return self.source.spread
        return jackknife.spread(self.scaled_draws(), [self.likelihood()])

    def data(self, what: str) -> Dataset:
        """The fitted rows, or an error that says that `what` needs them."""
        return checks.require_data(self.dataset, what)

    def scaled_draws(self) -> np.ndarray:
        """As `draws`, in the sampler's centred units, where covariances lose no digits."""
        draws = self.run.draws
        return np.concatenate([draws["alpha"][..., None], draws["beta"]], axis=-1, dtype=float)

    def scaled(self, combinations: np.ndarray) -> np.ndarray:
        """Weights (n, 1 + K) on `draws` as weights on `scaled_draws`, up to a constant."""
        scaling, ones = self.scaling, combinations[:, :1]
        slopes = (combinations[:, 1:] - ones * scaling.x_centre) / scaling.x_scale
        return scaling.y_scale * np.column_stack([ones, slopes])

    def likelihood(self, what: str = "This interval") -> Likelihood:
        data, draws = self.data(what), self.run.draws
        y, X = self.scaling.apply(data)
        return Likelihood(
            y=y,
            X=X,
            weights=data.weights,
            counts_rows=data.weight_kind == "freq",
            levels=self.levels,
            learning_rate=self.settings.learning_rate,
            alpha=draws["alpha"],
            beta=draws["beta"],
            scale=draws["scale"],
        )
