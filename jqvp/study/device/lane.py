"""One data set and its chains as a pytree of fixed size, which `begin` makes and `advance` runs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqvp.data import outliers, warnings
from jqvp.data.confounding import best_projections
from jqvp.data.pilot import gram_inverse
from jqvp.data.scaling import Scaling, plain_scaling
from jqvp.engines.gibbs import stopping
from jqvp.engines.gibbs.diagnostics import diagnose, suspects
from jqvp.engines.gibbs.loop import run_chain
from jqvp.engines.priors import prior_by_position
from jqvp.inference.effective_size import LeastSquares
from jqvp.inference.warnings import rests_on_few_rows
from jqvp.kernels import kernel
from jqvp.kernels.data import Data
from jqvp.kernels.likelihood.all_rows import arrange
from jqvp.kernels.prior import Prior
from jqvp.kernels.start import make_guess
from jqvp.kernels.state import State
from jqvp.numerics.bits import nth_key
from jqvp.results.sparse import sparsified
from jqvp.study.device.plan import Plan, numpy_rules

_UNITS = ("y_centre", "y_scale", "x_centre", "x_scale", "pilot", "basis")
_GOLDEN = np.uint32(0x9E3779B9)  # the golden ratio's fraction, in 32 bits


class Lane(NamedTuple):
    """All that is kept of a trial under way.

    Attributes:
        y: The response of the fitted rows and then the test rows, in the user's units, like `X`.
        units: The arrays of its `Scaling`.
        regular: False if a `Fit` might warn of these data or refuse them, or if a chain failed.
        keys: One for each chain, like `state`.
        iterations: How many each chain has made.
        next_look: The iteration from which convergence is next checked.
        draws: (chain, kept, ...), in the sampler's units.
        times: (kept,), the iteration that gave each.
    """

    y: Any
    X: Any
    units: dict[str, Any]
    regular: Any
    prior: Prior
    learning_rate: Any
    keys: Any
    state: State
    iterations: Any
    next_look: Any
    draws: dict[str, Any]
    times: Any

    @property
    def scaling(self) -> Scaling:
        return Scaling(**self.units, winsorising=outliers.LEFT_ALONE)

    def scaled(self, plan: Plan) -> tuple[Any, Any]:
        return self.scaling.of_arrays(self.y[: plan.rows], self.X[: plan.rows])

    def data(self, plan: Plan) -> Data:
        settings = plan.settings
        parts = *self.scaled(plan), settings.quantiles, np.ones(plan.rows), self.learning_rate
        return Data(*(jnp.asarray(part, settings.dtype) for part in parts))

    def coefficients(self) -> Any:
        """The draws (chain, kept, Q, 1 + K) in the user's units."""
        return joined(*self.scaling.coefficients(self.draws["alpha"], self.draws["beta"]))

    def standardised(self) -> Any:
        """The same, shifted and scaled so that the sampler's type holds them."""
        values = self.coefficients()
        values -= values[:1, :1]
        return (values / abs(values).max((0, 1))).astype(self.draws["alpha"].dtype)


def joined(alpha: Any, beta: Any) -> Any:
    return jnp.concatenate([alpha[..., None], beta], -1)


@numpy_rules()
def begin(plan: Plan, numbers: tuple[Prior, Any], key: Any, y: Any, X: Any) -> Lane:
    """Scale a data set, and start its chains where `sample` would on this key."""
    settings, fitted = plan.settings, (y[: plan.rows], X[: plan.rows])
    scaling, spread = plain_scaling(*fitted, settings.standardize, lax.while_loop)
    regular = _is_regular(*fitted, scaling, spread) & jnp.isfinite(X).all() & jnp.isfinite(y).all()
    prior = prior_by_position(numbers[0], plan.design, scaling)
    if prior.free and settings.model.shrinks_changes:
        columns, weights = scaling.of_arrays(*fitted)[1], np.ones(plan.rows)
        controls = [j for j in range(X.shape[1]) if j not in (*prior.free, *prior.normal)]
        scaling = scaling.projected(best_projections(columns, weights, prior.free, controls))  # type: ignore[arg-type]
    scaled = scaling.of_arrays(*fitted)
    regular &= ~rests_on_few_rows(LeastSquares.unweighted(*scaled, scaling.pilot), fitted[1])

    narrow = partial(jax.tree.map, lambda leaf: jnp.asarray(leaf, settings.dtype))
    guess = make_guess(*scaled, np.ones(plan.rows), settings.quantiles, scaling.pilot[1:])
    prior, keys = narrow(prior), jax.vmap(partial(nth_key, key))(jnp.arange(settings.chains))
    state = lax.map(lambda key: kernel.start(settings.model, ~key, narrow(guess), prior), keys)

    units = jax.tree.map(lambda x: jnp.asarray(x, y.dtype), {n: vars(scaling)[n] for n in _UNITS})
    first_look, times = plan.warmup + plan.kept * plan.thin, jnp.zeros(plan.kept, "uint32")
    counts = jnp.uint32(0), jnp.uint32(min(first_look, plan.last_iteration))
    lane = Lane(y, X, units, regular, prior, narrow(numbers[1]), keys, state, *counts, {}, times)
    one = jax.eval_shape(jax.vmap(partial(_kept, plan, arrange(lane.data(plan)), prior)), state)
    shape = settings.chains, plan.kept
    return lane._replace(draws={k: jnp.zeros(shape + x.shape[1:], x.dtype) for k, x in one.items()})


def _is_regular(y: Any, X: Any, scaling: Scaling, spread: Any) -> Any:
    """Whether the data are far from constant, extreme, collinear, exact, tied or outlying."""
    limits, table = jnp.finfo(y.dtype), jnp.column_stack([y, X])
    size, width = abs(table).max(0), jnp.ptp(table, axis=0)
    regular = (width > 1e3 * limits.eps * size) & (size < 1e15) & (width > 1e-15)
    regular = regular.all() & (spread > 1e-4 * width[0])

    scaled, columns = scaling.of_arrays(y, X)
    design, ones = jnp.column_stack([np.ones(len(y)), columns / columns.std(0)]), np.ones(len(y))
    if X.shape[1] < len(y):
        inflation = len(y) * gram_inverse(design, ones).diagonal()
        regular &= (abs(inflation) < limits.eps**-0.5).all()
    residuals = (scaled - scaling.pilot[0] - columns @ scaling.pilot[1:]) * scaling.y_scale / spread
    doubtful = (
        outliers.are_possible(scaled, residuals) | warnings.dominant_rows(ones, residuals).any()
    )
    return regular & ~doubtful


def _kept(plan: Plan, rows: Any, prior: Prior, state: State) -> dict[str, Any]:
    """What the metrics need of a draw."""
    kept = {"alpha": state.alpha, "beta": state.beta}
    if plan.prob is not None:
        kept["scale"] = state.scale
    if any(plan.savs):
        draw = kernel.report(plan.settings.model, state, rows, prior)
        common, variation = sparsified(draw, (rows.design[1:] ** 2).sum(1))
        kept["sparse"] = (common + variation).astype(state.beta.dtype)
    return kept


@numpy_rules()
def advance(plan: Plan, lane: Lane, platform: str | None = None) -> tuple[Lane, Any]:
    """Make one round of draws. Also say whether the lane is worth measuring.

    Naming the `platform` saves tracing the code for the others.
    """
    rows, lead = arrange(lane.data(plan)), plan.warmup if plan.is_fixed else 0
    ends = lead + plan.thin * np.arange(1, plan.round + 1, dtype=np.uint32)

    def step(key: Any, state: State) -> State:
        return kernel.step(plan.settings.model, key, state, rows, lane.prior)[0]

    @jax.jit
    def run(chain: tuple[Any, State]) -> tuple[State, dict[str, Any]]:
        lengths = {"slots": plan.round, "draws": np.uint32(plan.round), "thin": plan.thin}
        keep = partial(_kept, plan, rows, lane.prior)
        return run_chain(step, keep, chain[0], lane.iterations, chain[1], warmup=lead, **lengths)  # type: ignore[arg-type]

    # One chain at a time stays in a CPU's cache.
    in_turn, at_once, chains = partial(lax.map, run), jax.vmap(run), (lane.keys, lane.state)
    if platform is None:
        state, draws = lax.platform_dependent(chains, cpu=in_turn, default=at_once)
    else:
        state, draws = in_turn(chains) if platform == "cpu" else at_once(chains)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(state)]).all()
    times = lane.iterations + ends
    lane = lane._replace(state=state, iterations=times[-1], regular=lane.regular & finite)
    if plan.is_fixed:
        return lane._replace(draws=draws, times=times), jnp.array(True)

    lane, due = thinned(plan, lane, draws, times), lane.iterations >= lane.next_look
    hopeful = lax.cond(
        due, lambda: diagnose(suspects(lane.standardised())).converged, lambda: jnp.array(False)
    )
    later = lane.iterations + ((lane.iterations - plan.warmup) * stopping.GROWTH).astype("uint32")
    lane = lane._replace(next_look=jnp.where(due, later, lane.next_look))
    return lane, hopeful | is_spent(plan, lane)


def is_spent(plan: Plan, lane: Lane) -> Any:
    """Whether the chains have reached their limit, or failed."""
    return (lane.iterations >= plan.last_iteration) | ~jnp.isfinite(lane.state.alpha).all()


def thinned(plan: Plan, lane: Lane, draws: dict[str, Any], times: Any) -> Lane:
    """Keep as many of the old and new draws as before, spread evenly over the run since warm-up.

    Those are the draws whose numbers, times the golden ratio, have the least fractional parts. The
    choice never looks at a value, and never wants a draw that an earlier round let go.
    """
    times, warmup = jnp.concatenate([lane.times, times]), jnp.uint32(plan.warmup)
    if plan.settings.warmup is None:
        warmup = jnp.maximum(warmup, (stopping.WARMUP_SHARE * lane.iterations).astype("uint32"))
    rank = jnp.where(times > warmup, (times // plan.thin * _GOLDEN) >> 1, ~times)
    chosen = jnp.sort(
        jnp.argsort(jnp.where(times > plan.last_iteration, ~np.uint32(0), rank))[: plan.kept]
    )
    draws = jax.tree.map(lambda *both: jnp.concatenate(both, 1)[:, chosen], lane.draws, draws)
    return lane._replace(draws=draws, times=times[chosen])
