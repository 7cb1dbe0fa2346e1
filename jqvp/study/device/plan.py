"""All that is fixed when a trial is compiled."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jqvp.data.dataset import prepare
from jqvp.data.design import DesignSpec
from jqvp.engines.gibbs import stopping
from jqvp.engines.gibbs.influence import require_draws
from jqvp.engines.preparation import scale_for
from jqvp.engines.priors import checked_prior
from jqvp.engines.settings import Settings
from jqvp.inference.dependence import INDEPENDENT
from jqvp.inference.warnings import scarce_rows
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.kernel import recognised
from jqvp.kernels.prior import Prior
from jqvp.study.device import own_metrics
from jqvp.study.measures import Metric
from jqvp.study.trials import Cell

_ROUND = 100  # draws
# Fewer draws than these, even independent ones, would often fail the test of R-hat.
_KEPT_IN_ALL = 2000


@dataclass(frozen=True)
class Plan:
    """Plans that are equal compile to the same programs. Make one with `of`.

    Attributes:
        options: The settings that the programs depend on. They take the `numbers` as data.
        rows: How many of a data set's rows are fitted. The rest are the test rows.
        prob: The intervals' nominal coverage, or None for no intervals.
        counted: The positions of the levels that count towards coverage.
        savs: For each set of metrics that is wanted, whether SAVS comes before it.
        metrics: The user's own, whose digest is among the `options`.
        notes: What a fit to any data of this shape would warn of.
    """

    options: tuple
    rows: int
    prob: float | None
    counted: tuple[int, ...]
    savs: tuple[bool, ...]
    settings: Settings = field(compare=False, repr=False)
    design: DesignSpec = field(compare=False, repr=False)
    notes: tuple[str, ...] = field(compare=False, repr=False)
    metrics: Mapping[str, Metric] = field(compare=False, repr=False)

    @classmethod
    def of(
        cls,
        cell: Cell,
        settings: Settings,
        prob: float | None,
        savs: Iterable[bool],
        metrics: Mapping[str, Metric] | None = None,
    ) -> "Plan":
        """Raise what a fit to any data of the cell's shape would."""
        if settings.engine != "gibbs":
            raise ValueError("A compiled trial runs the sampler. For the approximation, use sweep.")
        size = cell.trial(0).X.shape[1]
        tame = np.random.default_rng(0).uniform(size=(cell.rows, 1 + size))
        data = prepare(tame[:, 0], tame[:, 1:], quiet=True)
        scaling = scale_for(data, settings)
        checked_prior(data, scaling, settings)
        notes = (*scaling.notes, *scarce_rows(data, scaling, cell.levels, INDEPENDENT))

        savs, counted = tuple(sorted(set(savs))), tuple(np.flatnonzero(cell.continuous).tolist())
        if cell.truth is None or not (size and counted) or all(savs):
            prob = None
        bare = replace(settings, prior=Prior(), learning_rate=1.0, seed=(0, 0), progress=None)
        options = replace(bare, batch_size=None).to_json(), jax.tree.structure(settings.prior)
        plan = cls(
            options, cell.rows, prob, counted, savs, settings, data.design, notes, metrics or {}
        )
        if metrics:
            draws = settings.chains, plan.kept
            plan = replace(plan, options=(*options, own_metrics.digest(metrics, cell, draws, size)))
        if prob is not None:
            require_draws(settings.chains * plan.kept)
        return plan

    def recognised(self) -> "Plan":
        """The plan, told apart by what any code of the user's computes just now."""
        settings, positions = self.settings, self.design.positions
        flat = {name: positions(getattr(settings.prior, name)) for name in ("unshrunk", "free")}
        prior, levels = replace(settings.prior.only(()), **flat), len(settings.quantiles)  # type: ignore[arg-type]
        with jax.enable_x64(True), numpy_rules():
            model = recognised(
                settings.model, prior, levels, len(self.design.terms), settings.dtype
            )
        return replace(self, options=(*self.options, model.own_code))

    @property
    def numbers(self) -> tuple[Prior, np.float64]:
        """The prior, whose constants are its leaves, and the learning rate."""
        return jax.tree.map(np.float64, (self.settings.prior, self.settings.learning_rate))

    @property
    def is_ours(self) -> bool:
        """Whether the programs hold none of the user's code."""
        model = self.settings.model
        return not (self.settings.own_code or self.metrics) and MODELS.get(model.name) == model

    @property
    def is_fixed(self) -> bool:
        return self.settings.draws is not None

    @property
    def warmup(self) -> int:
        return stopping.WARMUP if self.settings.warmup is None else self.settings.warmup

    @property
    def thin(self) -> int:
        return self.settings.thin or 1

    @property
    def most_draws(self) -> int:
        return self.settings.draws or self.settings.max_draws or stopping.MAX_DRAWS

    @property
    def last_iteration(self) -> int:
        return min(self.warmup + self.most_draws * self.thin, 2**31 - 1)

    @property
    def kept(self) -> int:
        """The draws that a chain holds, however long it runs."""
        enough = max(stopping.FIRST_DRAWS, _KEPT_IN_ALL // self.settings.chains)
        return self.settings.draws or min(enough, self.most_draws)

    @property
    def round(self) -> int:
        """The draws that a chain makes before its lane may be given another data set."""
        return self.settings.draws or _ROUND


@contextmanager
def numpy_rules() -> Iterator[None]:
    """What the maths shared with `Fit` needs, whatever the user's settings of JAX."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def simulator(cell: Cell) -> Callable[[Any], tuple[Any, Any]]:
    """The map from a key to all the rows of a data set, in the widest type that JAX has."""

    def simulate(key: Any) -> tuple[Any, Any]:
        with jax.threefry_partitionable(True):
            y, X = cell.design.simulate(key, cell.rows + cell.test_rows)
        return jax.numpy.asarray(y, float), jax.numpy.asarray(X, float)

    return simulate
