"""What an engine gives: a line for each level, and the rows that it was fitted to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jqvp.caching import cached, read_only
from jqvp.data.dataset import Dataset, require_data
from jqvp.data.design import DesignSpec
from jqvp.inference.covariance import Covariance
from jqvp.inference.dependence import Dependence
from jqvp.inference.groups import GroupEffects
from jqvp.inference.tails import NORMAL, Tails, estimate_tails
from jqvp.inference.warnings import of_point_estimate

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class WithoutData:
    """What an estimate keeps in place of its data, when it is saved without them."""

    design: DesignSpec
    rows: int
    notes: tuple[str, ...] = ()
    covariance: Covariance | None = None
    effects: GroupEffects | None = None
    tails: Tails = NORMAL
    debiased: Any = None


class Estimate(ABC):
    """A plain value, which a result hands to the functions that answer its questions."""

    source: Dataset | WithoutData

    @property
    @abstractmethod
    def levels(self) -> np.ndarray:
        """(Q,), ascending."""

    @property
    @abstractmethod
    def coefficients(self) -> np.ndarray:
        """(Q, 1 + K) in the user's units, with the intercept first."""

    @property
    @abstractmethod
    def draws(self) -> np.ndarray:
        """(chain, draw, Q, 1 + K), whose mean the coefficients are. There may be only one."""

    @property
    def converged(self) -> bool:
        """Whether the engine has reached its answer."""
        return True

    @property
    def convergence(self) -> str:
        """A sentence that says so or, if it has not, where the trouble is and what to do."""
        return ""

    @property
    def widened(self) -> bool:
        """Whether a prediction for a panel's group adds the error of its effect to the noise."""
        return False

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the engine's work."""
        return False

    @property
    def worst(self) -> dict[str, float]:
        """The largest R-hat and the least bulk ESS, if there are chains."""
        return {"r_hat": np.nan, "ess_bulk": np.nan}

    @property
    def mixing(self) -> dict[str, np.ndarray]:
        """Any columns (Q, 1 + K) of diagnostics that a summary should show."""
        return {}

    @property
    def design(self) -> DesignSpec:
        return self.source.design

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
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """All that the user was warned of."""

    @property
    def reached(self) -> np.ndarray:
        """(Q,), whether outliers reach a level, which then has no intervals."""
        return np.zeros(len(self.levels), bool)

    @cached
    def group_effects(self) -> GroupEffects | None:
        """Those of a panel, or of the terms re(g)."""
        return self.source.effects if isinstance(self.source, WithoutData) else self._effects()

    @cached
    def tails(self) -> Tails:
        """Those of the rows beyond the outermost of the lines."""
        return self.source.tails if isinstance(self.source, WithoutData) else self._tails()

    def data(self, what: str, remedy: str = "") -> Dataset:
        """The fitted rows, or an error that says that `what` needs them."""
        return require_data(self.dataset, what, remedy)

    def shifts(self) -> np.ndarray:
        """The sum of each fitted row's group effects, which broadcasts to (T, Q)."""
        data = self.data("A group's effect")
        if (groups := data.panel or data.random) is None or self.group_effects is None:
            return np.zeros((1, 1))
        return self.group_effects.of_rows(self.design, groups.codes)[0]

    def less_effects(self, what: str) -> Dataset:
        """The fitted rows, with the middle level's `shifts` taken off the response."""
        data, shifts = self.data(what), self.shifts()
        middle = abs(self.levels - 0.5).argmin() % shifts.shape[1]
        return replace(data, y=data.y - shifts[:, middle])

    def assuming(self, dependence: Dependence) -> Self:
        """The same, with errors that allow for this dependence of the rows, if it has errors."""
        return self

    def with_draws(self, draws: np.ndarray, method: str) -> "Point":
        """The mean of other draws, for the same rows, group effects and tails."""
        return Point(self.source, self.levels, draws, method, self)

    @abstractmethod
    def _effects(self) -> GroupEffects | None: ...

    def _tails(self) -> Tails:
        return estimate_tails(self.data("A tail"), self.levels, self.coefficients, self.shifts())


class Point(Estimate):
    """An estimate with no measure of its error.

    Args:
        source: The rows, or what is kept of them.
        levels: (Q,).
        lines: The coefficients (Q, 1 + K), or draws (chain, draw, Q, 1 + K) whose mean they are.
        method: A line that says how it was found.
        parent: An estimate that it was made from, whose group effects and tails it keeps.
    """

    def __init__(
        self,
        source: Dataset | WithoutData,
        levels: np.ndarray,
        lines: np.ndarray,
        method: str = "",
        parent: Estimate | None = None,
    ) -> None:
        self.source, self.method, self._parent = source, method, parent
        self._levels = read_only(np.asarray(levels, float))
        self._draws = read_only(np.array(lines, float, ndmin=4, copy=None))
        self._coefficients = read_only(self._draws.mean(axis=(0, 1)))

    @property
    def levels(self) -> np.ndarray:
        return self._levels

    @property
    def coefficients(self) -> np.ndarray:
        return self._coefficients

    @property
    def draws(self) -> np.ndarray:
        return self._draws

    @property
    def notes(self) -> tuple[str, ...]:
        data = self.dataset
        return (*self.source.notes, *(of_point_estimate(data, self.levels) if data else ()))

    def _effects(self) -> GroupEffects | None:
        return None if self._parent is None else self._parent.group_effects

    def _tails(self) -> Tails:
        return super()._tails() if self._parent is None else self._parent.tails
