"""One data set made ready for the sampler."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jqvp.inputs.dataset import Dataset, require_identified
from jqvp.inputs.scaling import Scaling, choose_scaling
from jqvp.kernels.catalogue import MODELS
from jqvp.kernels.data import Data
from jqvp.kernels.guided import Guide
from jqvp.kernels.prior import Prior
from jqvp.kernels.start import disperse
from jqvp.kernels.state import State
from jqvp.numerics.bits import fold_in
from jqvp.running.cores import ONE_BLAS_THREAD
from jqvp.running.guide import make_guide
from jqvp.running.run import Run
from jqvp.running.settings import Settings


@dataclass(frozen=True, eq=False)
class Problem:
    """The scaled data, the prior with its columns by position, and the chains so far."""

    data: Data
    prior: Prior
    scaling: Scaling
    run: Run
    guide: Guide | None

    @property
    def form(self) -> tuple:
        """Problems of one form share a compiled program."""
        return self.data.X.shape, self.prior


@ONE_BLAS_THREAD
def scale_for(dataset: Dataset, settings: Settings) -> Scaling:
    """Choose the sampler's units. Its `notes` say what makes the fit doubtful."""
    scaling = choose_scaling(dataset, settings.standardize, settings.quantiles)
    levels, size, rows = (
        len(settings.quantiles),
        dataset.X.shape[1],
        np.count_nonzero(dataset.weights),
    )
    # Common slopes that fit every row exactly gain at all the levels, and pay the prior once.
    if MODELS[settings.model].common and size + 1 >= rows and settings.learning_rate * levels > 1.1:
        note = (
            f"{size} covariates can fit {rows} rows exactly. The likelihood counts each row at all "
            f"{levels} levels, so the posterior settles on such fits, and the quantiles coincide. "
            f"Set learning_rate=1/{levels}, or use fewer covariates."
        )
        scaling = replace(scaling, notes=(*scaling.notes, note))
    return scaling


@ONE_BLAS_THREAD
def pose(
    dataset: Dataset,
    scaling: Scaling,
    settings: Settings,
    origin: Run | tuple[int, ...],
    rows: int | None = None,
) -> Problem:
    """Make a problem that goes on from a run, or starts on the random stream with these numbers.

    With `rows`, masked rows pad the data to that length.
    """
    prior = replace(settings.prior, unshrunk=dataset.design.positions(settings.prior.unshrunk))
    _require_proper(dataset, settings, prior)
    y, X = scaling.apply(dataset)
    data = Data(y, X, settings.quantiles, dataset.weights, settings.learning_rate)
    run = origin if isinstance(origin, Run) else _begin(data, scaling, settings, origin)
    if rows is not None and rows > len(y):
        extra = (0, rows - len(y))
        padded = np.pad(y, extra), np.pad(X, (extra, (0, 0))), np.pad(dataset.weights, extra)
        data = data._replace(y=padded[0], X=padded[1], weights=padded[2])
    data = jax.tree.map(lambda x: np.asarray(x, settings.dtype), data)
    guide = make_guide(MODELS[settings.model], data, scaling.pilot[1:])
    return Problem(data, prior, scaling, run, guide)


def _require_proper(dataset: Dataset, settings: Settings, prior: Prior) -> None:
    """Slopes with flat priors need data that pin them down, or the posterior does not exist."""
    shrinks = MODELS[settings.model].shrunk_rows(1) > 0
    flat = [int(j) for j in (prior.unshrunk if shrinks else range(dataset.X.shape[1]))]
    if flat:
        require_identified(dataset, flat)
    power = settings.learning_rate * dataset.weights.sum()
    if power + prior.scale_shape <= len(flat) + 1:
        raise ValueError(
            f"The rows count as {power:.3g} in all (their weights times the learning rate), too "
            f"few for {len(flat) + 1} coefficient(s) with a flat prior. Use more rows, a "
            "larger learning_rate, or sampling_weights if the weights are shares."
        )


def _begin(data: Data, scaling: Scaling, settings: Settings, stream: tuple[int, ...]) -> Run:
    """Chains that have made no sweep, scattered around the pilot fit."""

    def start(key: np.ndarray) -> State:
        generator = np.random.default_rng(key)
        model, guess = MODELS[settings.model], scaling.pilot[1:]
        return disperse(model, lambda *shape: generator.standard_normal(shape), data, guess)

    key = fold_in(np.array(settings.seed, np.uint32), *stream)
    keys = np.stack([fold_in(key, chain) for chain in range(settings.chains)])
    starts = zip(State._fields, zip(*map(start, keys), strict=True), strict=True)
    state = {name: np.array(values, settings.dtype) for name, values in starts}
    return Run({}, state, keys, sweeps=0, warmup=0, thin=settings.thin or 1)
