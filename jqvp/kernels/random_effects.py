"""An iteration for data with random effects, whose prior is that of `penalised.py`.

The model takes its own iteration with the effects taken off the response. Then ω is drawn anew, and
each set's effects in turn. They are drawn with the intercepts and with a shift of the slopes at all
levels alike, since a category's effect may stand in for those. The cost is linear in the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jqvp.kernels import curves, penalised
from jqvp.kernels.api import Arrays, Chain, Parts
from jqvp.kernels.likelihood.all_rows import AllRows, Lines
from jqvp.kernels.likelihood.grouped_rows import MixedRows
from jqvp.kernels.likelihood.mixture import Residuals
from jqvp.numerics.noise import Noise

Iteration = Callable[[Noise, Chain, AllRows, Parts], tuple[Chain, Array, Arrays]]


class CategoryRows(NamedTuple):
    """All the rows, and their sets of categories.

    Attributes:
        codes: For each set, each row's category.
        parents: For each set and each other set in which it is nested, the category of that set in
            which each of its own lies. Otherwise None.
    """

    rows: AllRows
    codes: tuple[Int[Array, " T"], ...]
    parents: tuple[tuple[Int[Array, " G"] | None, ...], ...]

    @property
    def y(self) -> Float[Array, "#Q T"]:
        return self.rows.y

    @property
    def quantiles(self) -> Float[Array, " Q"]:
        return self.rows.quantiles

    @property
    def count(self) -> Float[Array, ""]:  # type: ignore[override]
        return self.rows.count

    def less(self, lines: Lines) -> "CategoryRows":
        return self._replace(rows=self.rows.less(lines))


def effects_of(state: Arrays) -> list[Float[Array, "G D"]]:
    """Each set's effects, which the state keeps under the set's number, beside "kappa"."""
    return [state[str(number)] for number in range(len(state["kappa"]))]


def iterate(
    inner: Iteration, noise: Noise, chain: Chain, data: CategoryRows, parts: Parts
) -> tuple[Chain, Float[Array, " Q"], Arrays]:
    """As the `inner` iteration, which serves the same model without random effects."""
    profiles = curves.profiles(parts)

    def given(chain: Chain) -> AllRows:
        pairs = zip(effects_of(chain.groups), data.codes, strict=True)
        return data.rows._replace(y=data.y - profiles @ sum(own[at] for own, at in pairs).T)  # type: ignore[union-attr]

    chain, total, acceptance = inner(noise, chain, given(chain), parts)
    mixed = MixedRows.draw(noise.key(), data.rows, chain.loss(given(chain)).residuals, chain.scale)
    tilt = jnp.outer((data.quantiles - 0.5) / chain.scale, data.rows.power)
    for number in range(len(data.codes)):
        gradient = mixed.weights * chain.loss(given(chain)).residuals + tilt
        chain = _draw_set(noise, chain, number, mixed, gradient, data.codes[number], parts)
    for number, parents in enumerate(data.parents):
        for other, own in enumerate(parents):
            chain = chain if own is None else _trade(noise, chain, number, other, own)
    return chain, total, acceptance


def _draw_set(
    noise: Noise,
    chain: Chain,
    number: int,
    mixed: MixedRows,
    gradient: Residuals,
    codes: Array,
    parts: Parts,
) -> Chain:
    """One set's effects and their κ, given each row's precision and gradient at each level."""
    old, kappa = chain.groups[str(number)], chain.groups["kappa"][number]
    profiles, weights, X = curves.profiles(parts), mixed.weights, mixed.rows.design[1:].T
    by_category = partial(jax.ops.segment_sum, segment_ids=codes, num_segments=len(old))

    # The effects' precision and gradient, and their products with the intercepts and the slopes.
    with_intercepts = by_category(weights.T)[:, None] * profiles.T[None]
    precision, pull = with_intercepts @ profiles, by_category(gradient.T @ profiles)
    with_slopes = by_category((weights.T @ profiles)[..., None] * X[:, None])
    cross = jnp.concatenate([with_intercepts, with_slopes], axis=2)

    # Integrate them out, in units of κ, under which their prior is standard normal.
    identity, standard = jnp.eye(len(kappa), dtype=X.dtype), old / kappa[None]
    root = _cholesky(precision * jnp.outer(kappa, kappa)[None] + identity[None])
    linear = pull * kappa[None] - standard
    whitened = _forward(root, jnp.dstack([cross * kappa[None, :, None], linear]))
    flat = whitened.reshape(old.size, -1)
    factor = _of_lines(chain, weights, gradient, X, parts) - flat[:, :-1].T @ flat
    chain, change = _draw_lines(noise, chain, factor, parts)
    step = whitened[..., -1] - whitened[..., :-1] @ change + noise.normal(*old.shape)
    standard += _forward(root.mT[:, ::-1, ::-1], step[:, ::-1, None])[:, ::-1, 0]

    # Interweave κ.
    new = standard * kappa[None]
    pull -= cross @ change + (precision * (new - old)[:, None]).sum(2)
    kappa = penalised.draw_centred(noise, kappa, (new**2).sum(0), jnp.full_like(kappa, len(old)))
    standard = new / kappa[None]
    along = (standard[..., None] * precision * standard[:, None]).sum(0), (standard * pull).sum(0)
    kappa = penalised.draw_noncentred(noise, kappa, *along)
    kappas = chain.groups["kappa"].at[number].set(abs(kappa))
    return chain._replace(
        groups=chain.groups | {str(number): standard * kappa[None], "kappa": kappas}
    )


def _of_lines(chain: Chain, weights: Array, gradient: Array, X: Array, parts: Parts) -> Array:
    """The factor in a change of each intercept, and then of the slopes at all levels alike."""
    prior, cross = parts.prior.intercept_sd**-2, weights @ X
    linear = gradient.sum(1) - prior * chain.alpha
    of_intercepts = jnp.column_stack([jnp.diag(weights.sum(1) + prior), cross, linear])
    of_slopes = X.T @ jnp.column_stack([weights.sum(0)[:, None] * X, gradient.sum(0)])
    return jnp.vstack([of_intercepts, jnp.hstack([cross.T, of_slopes])])


def _draw_lines(noise: Noise, chain: Chain, factor: Array, parts: Parts) -> tuple[Chain, Array]:
    """Make that change, and give it. Intercepts that make a walk are held."""
    levels, moving = len(chain.alpha), float(not parts.prior.intercept_walk)
    root = jnp.linalg.cholesky(factor[:levels, :levels])
    whitened = moving * solve_triangular(root, factor[:levels, levels:], lower=True)
    shift = jnp.zeros_like(chain.beta[0])
    if len(shift):
        left = factor[levels:, levels:] - whitened[:, :-1].T @ whitened
        chain, shift = curves.shift_slopes(noise, chain, left, parts)
    step = whitened[:, -1] - whitened[:, :-1] @ shift + moving * noise.normal(levels)
    step = solve_triangular(root.T, step, lower=False)
    return chain._replace(alpha=chain.alpha + step), jnp.append(step, shift)


def _trade(noise: Noise, chain: Chain, inner: int, outer: int, parents: Array) -> Chain:
    """Add to an outer category's effects what its inner ones lose, which moves no row."""
    state = chain.groups
    small, large = state[str(inner)], state[str(outer)]
    of_small, of_large = state["kappa"][inner][None] ** -2, state["kappa"][outer][None] ** -2
    by_parent = partial(jax.ops.segment_sum, segment_ids=parents, num_segments=len(large))
    precision = by_parent(jnp.ones_like(small)) * of_small + of_large
    step = (by_parent(small) * of_small - large * of_large) / precision
    step += noise.normal(*large.shape) / jnp.sqrt(precision)
    return chain._replace(
        groups=state | {str(inner): small - step[parents], str(outer): large + step}
    )


def _cholesky(matrices: Float[Array, "G D D"]) -> Float[Array, "G D D"]:
    """Written out, since LAPACK would take thousands of tiny matrices one call at a time."""
    columns = []
    for j in range(matrices.shape[1]):
        column = matrices[:, :, j] / jnp.sqrt(matrices[:, j, j, None])
        matrices -= column[:, :, None] * column[:, None]
        columns.append(column)
    return jnp.tril(jnp.stack(columns, axis=2))


def _forward(lower: Float[Array, "G D D"], values: Float[Array, "G D n"]) -> Float[Array, "G D n"]:
    """Likewise, the solutions of triangular systems."""
    rows = []
    for j in range(lower.shape[1]):
        rows.append(values[:, j] / lower[:, j, j, None])
        values -= lower[:, :, j, None] * rows[-1][:, None]
    return jnp.stack(rows, axis=1)
