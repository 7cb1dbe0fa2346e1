"""One data set made ready for the sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jqvp.caching import cached
from jqvp.data.dataset import Dataset
from jqvp.data.panel import parents
from jqvp.data.scaling import Scaling
from jqvp.engines.cores import ONE_BLAS_THREAD
from jqvp.engines.gibbs.near import merge_repeats
from jqvp.engines.gibbs.program import Inputs, start_chain
from jqvp.engines.gibbs.run import Run
from jqvp.engines.priors import checked_prior
from jqvp.engines.settings import Settings
from jqvp.kernels.api import Model
from jqvp.kernels.data import Data
from jqvp.kernels.kernel import recognised
from jqvp.kernels.likelihood.all_rows import AllRows
from jqvp.kernels.likelihood.grouped_rows import GroupedRows, Groups
from jqvp.kernels.likelihood.nonzeros import Nonzeros
from jqvp.kernels.likelihood.selected_rows import SelectedRows
from jqvp.kernels.penalised import profiles
from jqvp.kernels.prior import Prior
from jqvp.kernels.random_effects import CategoryRows
from jqvp.kernels.start import Guess, Lines, make_guess
from jqvp.kernels.state import by_name
from jqvp.numerics.bits import fold_in


@dataclass(frozen=True, eq=False)
class Problem:
    """The model, the scaled data, the prior with its columns by position, and the chains so far.

    A panel also has its `sets` of groups, and a censored response the rows `selected` by level.
    Random effects have each row's `categories`, in each set from the largest.
    """

    model: Model
    data: Data
    length: int  # to which masked rows pad the data
    prior: Prior
    scaling: Scaling
    run: Run
    sets: tuple[Groups, ...] = ()
    selected: np.ndarray | None = None
    categories: tuple[np.ndarray, ...] = ()

    @property
    def form(self) -> tuple:
        """Problems of one form share a compiled program."""
        sizes = *(len(groups.shares) for groups in self.sets), *map(np.max, self.categories)
        nested = tuple(own is not None for row in self._parents() for own in row)
        others = (
            len(self.data.quantiles),
            sizes,
            nested,
            self.nonzeros and len(self.nonzeros.columns),
        )
        shape = self.length, self.data.X.shape[1]
        return shape, (self.model, jax.tree.structure(self.prior), *others, self.selected is None)

    @cached
    def nonzeros(self) -> Nonzeros | None:
        """Those of the design, if they make a sweep on all rows faster."""
        return Nonzeros.of(np.asarray(self.data.X)) if self._is_plain else None

    @property
    def _is_plain(self) -> bool:
        return not self.sets and not self.categories and self.selected is None

    def _parents(self) -> Any:
        """As `CategoryRows` has them."""
        sets = self.categories
        return tuple(tuple(None if a is b else parents(a, b) for b in sets) for a in sets)

    def all_rows(self, dtype: str) -> Inputs:
        y, X, quantiles, weights, rate = (np.asarray(part, dtype) for part in self.data)
        extra = (0, self.length - len(y))
        y, X, weights = np.pad(y, extra), np.pad(X, (extra, (0, 0))), np.pad(weights, extra)
        if self._is_plain and self.nonzeros is None:
            return Data(y, X, quantiles, weights, rate)
        design = np.vstack([np.ones_like(y), X.T])
        arrays: Any = y[None], design, weights * rate, quantiles, np.asarray(weights.sum())
        rows = AllRows(*arrays)
        if own := self.nonzeros:
            columns, values = (np.pad(part, ((0, 0), extra)) for part in own[1:3])
            arrays = own.origin.astype(dtype), columns, values.astype(dtype), own.chosen
            return rows._replace(nonzeros=Nonzeros(*arrays))
        if self.categories:
            codes: Any = tuple(np.pad(own, extra) for own in self.categories)
            return CategoryRows(rows, codes, self._parents())
        if self.selected is not None:
            power = rows.power * np.pad(self.selected, ((0, 0), extra))
            return SelectedRows(*rows._replace(power=power)[:-1])
        sets: Any = [
            Groups(np.pad(codes, extra), shares.astype(dtype), centres.astype(dtype))  # type: ignore[arg-type]
            for codes, shares, centres in self.sets
        ]
        return GroupedRows(rows, tuple(sets), X - sum(s.centres[s.codes] for s in sets))  # type: ignore[arg-type]


@ONE_BLAS_THREAD
def build_problem(
    dataset: Dataset,
    scaling: Scaling,
    settings: Settings,
    origin: Run | tuple[int, ...],
    rows: int | None = None,
) -> Problem:
    """Make a problem that goes on from a run, or starts on the random stream with these numbers.

    Masked rows pad the data to a round length, which is at least `rows`.
    """
    prior = checked_prior(dataset, scaling, settings)
    y, X = scaling.apply(dataset)
    data = Data(y, X, settings.quantiles, dataset.loss_weights, settings.learning_rate)
    with jax.enable_x64(settings.dtype == "float64"):
        model = recognised(settings.model, prior, len(data.quantiles), X.shape[1], settings.dtype)
    if isinstance(run := origin, tuple):
        run = _begin(model, data, prior, scaling, settings, run)
    length = max(rows or 0, len(y))
    if dataset.panel is not None:
        sets = _sets_of_groups(dataset, scaling)
        shapes = {f"groups.{n}": (settings.chains, len(s.shares)) for n, s in enumerate(sets)}
        at_pilot = {name: np.zeros(shape, settings.dtype) for name, shape in shapes.items()}
        run = replace(run, state=at_pilot | run.state)
        return Problem(model, data, padded_length(length), prior, scaling, run, sets=sets)
    if (random := dataset.random) is not None:
        codes = tuple(random.codes[at].astype(np.int32) for at in random.by_size)
        run = replace(run, state=_no_effects(codes, settings) | run.state)
        return Problem(model, data, padded_length(length), prior, scaling, run, categories=codes)
    if dataset.censoring is not None:
        selected = dataset.censoring.selected
        return Problem(model, data, padded_length(length), prior, scaling, run, selected=selected)
    data = merge_repeats(data)
    if length > 500 and len(data.y) < len(y) / 2:  # then a program of its own is worth compiling
        length = len(data.y)
    return Problem(model, data, padded_length(length), prior, scaling, run)


def _no_effects(codes: Sequence[np.ndarray], settings: Settings) -> dict[str, np.ndarray]:
    """The state in which random effects start: at zero, and free to be as large as the noise."""
    chains, degrees = settings.chains, profiles(settings.quantiles, settings.model.varies).shape[1]
    state = {f"groups.{n}": np.zeros((chains, c.max() + 1, degrees)) for n, c in enumerate(codes)}
    state["groups.kappa"] = np.full((chains, len(codes), degrees), 0.5)
    return {name: values.astype(settings.dtype) for name, values in state.items()}


def _sets_of_groups(dataset: Dataset, scaling: Scaling) -> tuple[Groups, ...]:
    """From the largest, each padded with empty groups to a round number."""
    panel, sets = dataset.panel, []
    assert panel is not None
    shares = panel.totals(dataset.weights / dataset.weights.sum())
    for at in panel.by_size:
        extra = (0, padded_length(panel.sizes[at]) - panel.sizes[at])
        centres = np.pad(scaling.columns(dataset.centres[at].copy()), (extra, (0, 0)))
        sets.append(Groups(panel.codes[at].astype(np.int32), np.pad(shares[at], extra), centres))  # type: ignore[arg-type]
    return tuple(sets)


def padded_length(rows: int) -> int:
    """Round up to one of a few lengths, so that data of about one length share a program."""
    step = 64 if rows < 128 else max(32, 2 ** (rows.bit_length() - 4))
    return -(-rows // step) * step


def _begin(
    model: Model, data: Data, prior: Prior, scaling: Scaling, settings: Settings, stream: tuple
) -> Run:
    """Chains that have made no iteration, scattered around the pilot fit."""
    guess = make_guess(data.y, data.X, data.weights, data.quantiles, scaling.pilot[1:])
    key = fold_in(np.array(settings.seed, np.uint32), *stream)
    keys = np.stack([fold_in(key, chain) for chain in range(settings.chains)])
    state = started(model, prior, keys, [guess] * len(keys), settings.dtype)
    return Run(
        {}, state, keys, sweeps=0, warmup=0, thin=settings.thin or 1, own_code=model.own_code
    )


def started(
    model: Model, prior: Prior, keys: np.ndarray, guesses: Sequence[Guess | Lines], dtype: str
) -> dict[str, np.ndarray]:
    """The state of each chain, by name, for its key and its guess."""
    typed = jax.tree.map(lambda x: np.asarray(x, dtype), guesses)
    pairs = zip(keys, typed, strict=True)
    starts = [by_name(start_chain(model, ~key, guess, prior)) for key, guess in pairs]
    return {name: np.stack([start[name] for start in starts]) for name in starts[0]}
