"""A model behind BlackJAX's sampler protocol."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jqvp.kernels import density
from jqvp.kernels.api import Arrays, Model
from jqvp.kernels.data import Data
from jqvp.kernels.kernel import draw_prior, recognised, start, step
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.own import OwnModel
from jqvp.kernels.prior import Prior
from jqvp.kernels.protocols import Code, SlopePrior, follows_protocol
from jqvp.kernels.start import make_guess
from jqvp.kernels.state import Info, State
from jqvp.numerics.sharding import on_each_shard

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Kernel = Callable[[Array, State, Data, Prior], tuple[State, Info]]


def _for_data(model: Model, data: Data, prior: Prior) -> Model:
    design = jax.eval_shape(arrange, data).design
    return recognised(model, prior, len(data.quantiles), len(design) - 1, design.dtype)


def _pure(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of a model and then of arrays, for any mesh of devices."""
    compiled = jax.jit(function, static_argnums=0)

    def call(model: Model, *args: Any) -> Any:
        return on_each_shard(partial(compiled, model))(*args)

    return jax.jit(call, static_argnums=0)


def _start(model: Model, key: Array, data: Data, prior: Prior) -> State:
    rows = arrange(data)
    zero = jnp.zeros_like(rows.design[1:, 0])
    guess = make_guess(rows.y, rows.design[1:].T, rows.power, rows.quantiles, zero)
    return start(model, key, guess._replace(count=rows.count), prior)


_init = _pure(_start)


@_pure
def _draw_prior(model: Model, key: Array, data: Data, prior: Prior) -> State:
    return draw_prior(model, key, arrange(data), prior)


@_pure
def _kernel(model: Model, key: Array, state: State, data: Data, prior: Prior) -> tuple[State, Info]:
    rows, shapes = arrange(data), partial(jax.tree.map, jnp.shape)
    expected = jax.eval_shape(partial(_start, model), key, data, prior)
    if shapes(state) != shapes(expected):
        raise ValueError(
            f"This state is not one of the {model.name!r} model with (levels, covariates) = "
            f"{expected.beta.shape} and this prior. Make one with {Sampler(model)!r}.init(key, "
            "data, prior)."
        )
    state = jax.tree.map(lambda leaf: leaf.astype(rows.y.dtype), state)
    return step(model, key, state, rows, prior)


@partial(jax.jit, static_argnums=0)
def _evaluate(model: Model, data: Data, prior: Prior, position: Arrays) -> tuple[State, Array]:
    if isinstance(model, OwnModel) or isinstance(prior.steps, Code):
        raise ValueError("A prior of your own gives jqvp its updates, and not its density.")
    with jax.default_matmul_precision("highest"):
        return density.evaluate(model, arrange(data), prior, position)


@dataclass(frozen=True, init=False, repr=False)
class Sampler:
    """The pure Gibbs sampler of one model, to `jit`, `vmap` and `scan` as you like.

    `jqvp.centred` and its like are samplers, and `Sampler(prior)` makes one of a `SlopePrior`.
    `model=` takes any of them.

    Examples:
        >>> import jax
        >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
        >>> jqvp.centred.init(jax.random.key(0), data, jqvp.Prior()).beta.shape
        (2, 1)
    """

    model: Model

    def __init__(self, model: SlopePrior | Model) -> None:
        if follows_protocol(model):
            code = Code(model)
            model = OwnModel(code.name, code=code)
        if not isinstance(model, Model):
            raise TypeError(
                f"A Sampler needs an instance with the methods init and update; got {model!r}."
            )
        object.__setattr__(self, "model", model)

    def __repr__(self) -> str:
        own = isinstance(self.model, OwnModel)
        return f"jqvp.Sampler({self.name}())" if own else f"jqvp.{self.name}"

    @property
    def name(self) -> str:
        """What fits and sweeps call it."""
        return self.model.name

    def with_curves(self, *widths: int) -> "Sampler":
        """The sampler for data whose last columns are penalised blocks of these widths.

        Each block gets the prior of a curve s(x), and the columns before them the model's own.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.eye(9)[:, :5], np.array([0.3, 0.7]))
            >>> state = jqvp.composite.with_curves(4).init(jax.random.key(0), data, jqvp.Prior())
            >>> state.beta.shape, state.shrunk.shape
            ((2, 5), (1, 1))
        """
        if not all(isinstance(width, Integral) and width > 0 for width in widths):
            raise ValueError(f"The widths must be positive ints, as in (18, 18); got {widths!r}.")
        return Sampler(replace(self.model, curves=tuple(map(int, widths))))

    def init(self, key: Array, data: Data, prior: Prior) -> State:
        """A random starting state on the scale of the data. Different keys start far apart.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> jqvp.composite.init(jax.random.key(0), data, jqvp.Prior()).alpha.shape
            (2,)
        """
        return _init(_for_data(self.model, data, prior), key, data, prior)

    def build_kernel(self) -> Kernel:
        """Give `kernel(key, state, data, prior) -> (state, info)`, which makes one iteration.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> state = jqvp.composite.init(jax.random.key(0), data, jqvp.Prior())
            >>> kernel = jqvp.composite.build_kernel()
            >>> state, info = kernel(jax.random.key(1), state, data, jqvp.Prior())
            >>> info.loss.shape
            (2,)
        """
        models: dict[tuple, Model] = {}  # Like `jax.jit`, a kernel reads a user's code only once.

        def kernel(key: Array, state: State, data: Data, prior: Prior) -> tuple[State, Info]:
            form = prior.steps, *map(np.shape, data[:3]), getattr(data.y, "dtype", None)
            if form not in models:
                models[form] = _for_data(self.model, data, prior)
            return _kernel(models[form], key, state, data, prior)

        return kernel

    def logdensity(self, data: Data, prior: Prior | None = None) -> Callable[[Arrays], Array]:
        """The log posterior of a `position`, up to a constant, for BlackJAX's other samplers.

        The mixing weights are integrated out. With a `learning_rate` of 0 it is the log prior.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> state = jqvp.centred.init(jax.random.key(0), data, jqvp.Prior())
            >>> jax.grad(jqvp.centred.logdensity(data))(jqvp.centred.position(state))["alpha"].shape
            (2,)
        """
        return lambda position: _evaluate(self.model, data, prior or Prior(), position)[1]

    def position(self, state: State) -> Arrays:
        """A state as a dict of unconstrained arrays, which `logdensity` takes.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> state = jqvp.centred.init(jax.random.key(0), data, jqvp.Prior())
            >>> sorted(jqvp.centred.position(state))
            ['alpha', 'log_global', 'log_local', 'log_scale', 'standard', 'walk_steps']
        """
        return density.position(self.model, state)

    def state(self, position: Arrays, data: Data, prior: Prior | None = None) -> State:
        """The state at a `position`, with its slopes. For many, use `jax.vmap`.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> state = jqvp.centred.init(jax.random.key(0), data, jqvp.Prior())
            >>> jqvp.centred.state(jqvp.centred.position(state), data).beta.shape
            (2, 1)
        """
        return _evaluate(self.model, data, prior or Prior(), position)[0]

    def draw_prior(self, key: Array, data: Data, prior: Prior) -> State:
        """A state from the prior, which must be proper, as SMC needs for its first particles.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> prior = jqvp.Prior(intercept_sd=2)
            >>> jqvp.centred.draw_prior(jax.random.key(0), data, prior).beta.shape
            (2, 1)
        """
        flat = self.model.flat_columns(prior, data.X.shape[-1])
        if flat or (isinstance(prior.intercept_sd, float) and np.isinf(prior.intercept_sd)):
            raise ValueError(
                "A flat prior cannot be drawn from. Give Prior(intercept_sd=...), and leave no "
                "slope free or unshrunk."
            )
        if self.model.curves:
            raise ValueError("draw_prior does not draw curves. Start from init.")
        return _draw_prior(_for_data(self.model, data, prior), key, data, prior)

    def __call__(self, data: Data, prior: Prior | None = None) -> "SamplingAlgorithm":
        """Bind the data and prior, for use wherever BlackJAX takes an algorithm.

        Its `init(position, rng_key)` passes on a `State` given as the position. Otherwise it makes
        a random one, from a key given in either place.

        Examples:
            >>> import jax
            >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
            >>> algorithm = jqvp.composite(data)
            >>> state = algorithm.init(None, jax.random.key(0))
            >>> algorithm.step(jax.random.key(1), state)[0].beta.shape
            (2, 1)
        """
        from blackjax.base import SamplingAlgorithm

        kernel, bound = self.build_kernel(), Prior() if prior is None else prior

        def init(position: State | Array | None = None, rng_key: Array | None = None) -> State:
            if isinstance(position, State):
                return position
            keys = [key for key in (position, rng_key) if key is not None]
            if len(keys) != 1:
                raise ValueError("init takes a key, as init(None, key), or a State to start from.")
            return self.init(keys[0], data, bound)

        def one_step(rng_key: Array, state: State) -> tuple[State, Info]:
            return kernel(rng_key, state, data, bound)

        return SamplingAlgorithm(init, one_step)  # type: ignore[arg-type]
