"""An estimate with a posterior, whichever engine found it, and the covariance that follows."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jqvp.arrays import namespace
from jqvp.caching import cached, read_only
from jqvp.data.dataset import Dataset
from jqvp.data.scaling import Scaling
from jqvp.data.wording import rows
from jqvp.engines.cores import ONE_BLAS_THREAD
from jqvp.engines.estimate import Estimate, WithoutData
from jqvp.engines.priors import prior_by_position
from jqvp.engines.settings import Settings
from jqvp.inference import groups
from jqvp.inference.covariance import Covariance, Regularised, regularised
from jqvp.inference.dependence import INDEPENDENT, Dependence, row_counts
from jqvp.inference.effective_size import LeastSquares
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.jackknife import Influences, gram, jackknife, of_units
from jqvp.inference.smoothing import Smoother, stretches
from jqvp.inference.unshrunk import Untestable
from jqvp.inference.warnings import scarce_rows
from jqvp.parallel import side_by_side


def pooled_and_shrunk(settings: Settings, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `Posterior.pooled` and `shrunk`, given the marks (1 + K,) of the free terms."""
    model, slopes = settings.model, np.r_[False, ~free[1:]]
    pools = model.has_common and len(settings.quantiles) > 1
    curved = np.arange(len(free)) >= len(free) - sum(model.curves)
    shrinks = model.has_common or model.shrinks_changes
    return (slopes & pools) | (curved & (len(settings.quantiles) > 1)), (slopes & shrinks) | curved


class Correction(NamedTuple):
    """The split-panel correction.

    Attributes:
        shift: (Q, 1 + K), what it adds to the lines, in the engine's units.
        runs: The approximations of the whole and the halves. A file does not keep them.
        widens: Whether predictions allow for the effects' errors. An older file's do not.
    """

    shift: np.ndarray
    runs: tuple[Any, ...] = ()
    widens: bool = True


@dataclass(frozen=True, eq=False)
class Posterior(Estimate):
    """One Bayesian regression. An engine fills in the abstract methods.

    Attributes:
        source: The rows, or what is kept of them.
        scaling: The engine's units, in which the rows are centred and covariances lose no digits.
        settings: The options.
        run: What the engine found, in those units.
        dependence: That of the rows, which the covariance allows for.
        correction: Any split-panel correction.
    """

    source: Dataset | WithoutData
    scaling: Scaling
    settings: Settings
    run: Any
    dependence: Dependence = INDEPENDENT
    correction: Correction | None = None

    @property
    @abstractmethod
    def means(self) -> np.ndarray:
        """(Q, 1 + K), the posterior's, in the engine's units."""

    @abstractmethod
    def scaled_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """The intercepts (chain, draw, Q) and slopes (chain, draw, Q, K), in those units."""

    @abstractmethod
    def extended(self, draws: int) -> Self:
        """The same with so many more draws in each chain."""

    @property
    @abstractmethod
    def method(self) -> str:
        """Such as "4 chains of 1,000 draws"."""

    @abstractmethod
    def own_influences(self) -> Influences:
        """How each row moves the `means`, in the engine's units."""

    @abstractmethod
    def root(self) -> np.ndarray:
        """A root (n, Q, 1 + K) of the posterior covariance, in the engine's units."""

    def blocks(self) -> np.ndarray:
        """The parts (Q, 1 + K, 1 + K) of that covariance within each level."""
        return gram(self.root())

    @property
    @abstractmethod
    def between(self) -> list[np.ndarray]:
        """For each re(g), a root of what that covariance owes to the sample of categories."""

    @property
    def has_errors(self) -> bool:
        """Whether the engine went far enough to give a covariance."""
        return True

    @property
    def widened(self) -> bool:
        return self.correction is not None and self.correction.widens

    @property
    def split_panel(self) -> bool:
        """Whether the estimates are corrected for short groups."""
        return self.correction is not None

    @cached
    def coefficients(self) -> np.ndarray:  # type: ignore[override]
        return self._in_user_units(self.means[:, 0], self.means[:, 1:])

    @cached
    def draws(self) -> np.ndarray:  # type: ignore[override]
        return self._in_user_units(*self.scaled_draws())

    @property
    def lines(self) -> np.ndarray:
        """The coefficients in the engine's units."""
        return self.means if self.correction is None else self.means + self.correction.shift

    def _in_user_units(self, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        if self.correction is not None:
            alpha, beta = alpha + self.correction.shift[:, 0], beta + self.correction.shift[:, 1:]
        alpha, beta = self.scaling.coefficients(alpha, beta)
        return read_only(np.concatenate([alpha[..., None], beta], axis=-1))

    def influences(self) -> Influences:
        """How each row moves the estimates, with any correction."""
        from jqvp.engines.debiasing import corrected_influences

        return corrected_influences(self) if self.split_panel else self.own_influences()

    @cached
    def debiased(self) -> "Posterior | None":
        """The same rows under flat priors. None if they are too few, or were not kept."""
        from jqvp.engines.debiasing import unshrunk

        if not self.is_shrunk:
            return replace(self)
        if isinstance(self.source, WithoutData):
            return self.source.debiased
        return unshrunk(self, self.source)

    @property
    def can_debias(self) -> bool:
        """Whether there is shrinkage to take out, and `debiased` does so."""
        return self.is_shrunk and self.debiased is not None

    @property
    def levels(self) -> np.ndarray:
        return self.settings.quantiles

    @property
    def model_name(self) -> str:
        return self.settings.model.name

    @property
    def free(self) -> np.ndarray:
        """(1 + K,), whether a coefficient was named in `Prior(free=...)`."""
        named = prior_by_position(self.settings.prior, self.design, self.scaling).free
        return np.isin(np.arange(-1, len(self.design.terms)), named)

    @property
    def pooled(self) -> np.ndarray:
        """(1 + K,), whether the prior ties a slope's levels together."""
        return pooled_and_shrunk(self.settings, self.free)[0]

    @property
    def shrunk(self) -> np.ndarray:
        """(1 + K,), whether the prior shrinks a slope's differences between levels."""
        return pooled_and_shrunk(self.settings, self.free)[1]

    @property
    def is_shrunk(self) -> bool:
        """Whether any slope has a prior that is not flat, but for the penalty of a curve."""
        prior = prior_by_position(self.settings.prior, self.design, self.scaling)
        size = self.design.linear
        flat = set(self.settings.model.flat_columns(prior, size))
        return len(flat) < size or bool(
            self.shrunk[: 1 + size].any() and not is_composite(self.settings)
        )

    @property
    def reached(self) -> np.ndarray:
        return np.isin(np.arange(len(self.levels)), self.scaling.reached)

    @cached
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        if isinstance(self.source, WithoutData):
            return tuple(dict.fromkeys(self.source.notes + self.scaling.notes))
        scarce = scarce_rows(self.source, self.scaling, self.levels, self.dependence)
        return (*self.source.notes, *self.scaling.notes, *scarce)

    @property
    def short_panel(self) -> str:
        """A sentence on the bias of contrasts, if the groups are short enough to have one."""
        if len(self.levels) == 1 or self.split_panel or not self.design.groups:
            return ""
        assert self.group_effects is not None
        count = self.rows if self.dataset is None else row_counts(self.dataset).sum()
        return groups.short_panel(self.design, self.group_effects, count)

    @property
    def structure(self) -> dict[str, str]:
        """What a report should say of penalised terms, group effects and censoring, by heading."""
        data, found = self.dataset, {}
        if self.design.curves:
            found["Curves"] = ", ".join(curve.name for curve in self.design.curves)
        if self.group_effects is not None:
            names = self.design.groups or self.design.random
            for name, labels in zip(names, self.group_effects.labels, strict=True):
                found[f"Groups of {name}"] = f"{len(labels):,}"
        if self.split_panel:
            found["Correction"] = "split-panel"
        for side, limit in zip((-1, 1), self.design.limits or (), strict=False):
            if limit is not None:
                text = limit if isinstance(limit, str) else f"{limit:g}"
                if data and data.censoring:
                    text += f" ({rows((data.censoring.sides(data.y) == side).sum())})"
                found[f"Censored {'below' if side < 0 else 'above'} at"] = text
        return found

    def assuming(self, dependence: Dependence) -> Self:
        if dependence is self.dependence:
            return self
        found = replace(self, dependence=dependence)
        if (known := vars(self).get("debiased")) is not None:  # Its lines are the same.
            vars(found)["debiased"] = known.assuming(dependence)
        return found

    @cached
    def covariance(self) -> Covariance:
        """That of all the coefficients. Every calibrated standard error comes from it."""
        if isinstance(data := self.source, WithoutData):
            assert data.covariance is not None
            return data.covariance
        parts = self._regularised(data)
        whole = partial(replace(self)._root, parts)  # of a copy, so that there is no cycle
        if not is_composite(self.settings):
            return parts.covariance(self.scaling, whole)
        # A slope that is one number at all levels has one error.
        root = whole()
        root[..., 1:] = root[:, len(self.levels) // 2, None, 1:]
        return replace(parts.covariance(self.scaling, root), blocks=gram(root))

    def _regularised(self, data: Dataset) -> Regularised:
        levels, tails = self.levels, np.minimum(self.levels, 1 - self.levels)
        if data.censoring is not None:
            tails = tails * (data.censoring.selected @ data.weights) / data.weights.sum()
        smoother = Smoother(levels, stretches(data, self.coefficients, self.reached))
        with ONE_BLAS_THREAD:
            tasks: list[Any] = [
                lambda: jackknife(self.influences(), self.dependence, row_counts(data)),
                lambda: self.debiased,
            ]
            (sampling, bias), _ = side_by_side(call, tasks, len(levels) * data.X.size)
        if self.debiased is not None:  # It shows the bias whole, and not just to first order.
            bias = np.pad((self.debiased.lines - self.lines)[:, 1:], ((0, 0), (1, 0)))
        shifts = np.stack([smoother.values(bias), np.zeros_like(bias)])
        if data.panel and self.group_effects:  # Their mean over a sample of groups has an error.
            variance = groups.variance_of_mean(data, self.group_effects)
            shifts[1, :, 0] = variance**0.5 / self.scaling.y_scale
        trust = floor_factors(self.settings.learning_rate, self.shrunk)
        size = LeastSquares(data, self.scaling).sizes(levels, tails, self.pooled, self.dependence)
        # What the categories of re(g) add is in the posterior, and in the jackknife of clusters.
        # The debiased fit's takes its place, since a shrunk slope may have lost most of it.
        floor = self.blocks() - sum(map(gram, self.between))
        for codes, root in zip(data.random.codes if data.random else (), self.between, strict=True):
            sampling = sampling - groups.in_clusters(
                codes, data.weights > 0, self.dependence
            ) * gram(root)
        shifts = np.concatenate([shifts, *(self.debiased or self).between])
        return regularised(sampling, floor * np.outer(trust, trust), shifts, size, smoother)

    def _root(self, parts: Regularised) -> np.ndarray:
        units = of_units(self.influences(), self.dependence, row_counts(self.data("This interval")))
        posterior = self.root() * floor_factors(self.settings.learning_rate, self.shrunk)
        return parts.root(units, posterior, bool(self.pooled.any()))

    @cached
    def constancy(self) -> pd.DataFrame | None:
        """The tests of constant slopes, if the data bear any."""
        try:
            return run_tests(self.data("A test"), self.scaling, self.levels, self.dependence)
        except (Untestable, np.linalg.LinAlgError):
            return None


def floor_factors(learning_rate: Any, shrunk: np.ndarray) -> np.ndarray:
    """Where the prior shrinks nothing, a learning rate below 1 only widens the posterior."""
    xp = namespace(learning_rate)
    return xp.where(shrunk, 1, xp.minimum(1, learning_rate) ** 0.5)


def is_composite(settings: Settings) -> bool:
    """Whether the model gives each slope one value at all levels."""
    return not settings.model.varies
