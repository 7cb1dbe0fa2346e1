"""What a kernel takes and gives: a chain's state, and what an iteration saw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxtyping import Array, Float

from jqvp.kernels.api import Arrays, Chain


class State(NamedTuple):
    """The state of a chain. It holds nothing derived from the data, so y may change between steps.

    A model has L rows of shrunk coefficients: the common slopes β_0 and then one row for each
    level in `centred` (its steps) and `noncentred` (σ); three polynomials and then a step for each
    level in `smooth`; β_0 alone in `composite`; the slopes themselves in `horseshoe`; and none in
    `independent`.

    Attributes:
        alpha: The intercepts.
        beta: The slopes.
        scale: The likelihood's scale s_q.
        shrunk: The coefficients that have a shrinkage prior, less any prior mean.
        variance: The prior variance of each. A flat one ignores its entry.
        global_variance: ν² for each row that has its own.
        walk_steps: The steps of the standard walk z, in the models that have one; else no rows.
        others: Whatever else the model and its prior keep, by name.

    Examples:
        >>> import jax
        >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
        >>> jqvp.centred.init(jax.random.key(0), data, jqvp.Prior()).shrunk.shape  # β_0, δ_1, δ_2
        (3, 1)
    """

    alpha: Float[Array, " Q"]
    beta: Float[Array, "Q K"]
    scale: Float[Array, " Q"]
    shrunk: Float[Array, "L K"]
    variance: Float[Array, "L K"]
    global_variance: Float[Array, " L"]
    walk_steps: Float[Array, "#Q K"]
    others: Arrays = {}  # noqa: RUF012


class Info(NamedTuple):
    """What an iteration saw.

    Attributes:
        loss: The weighted pinball loss at each level, from which its scale was drawn.
        acceptance: For each Metropolis move, the share of its proposals that were accepted, but
            for those inside the draw of the slopes.

    Examples:
        >>> import jax
        >>> data = jqvp.Data(np.arange(9.0), np.arange(9.0)[:, None] % 4, np.array([0.3, 0.7]))
        >>> state = jqvp.composite.init(jax.random.key(0), data, jqvp.Prior())
        >>> _, info = jqvp.composite.build_kernel()(jax.random.key(1), state, data, jqvp.Prior())
        >>> list(info.acceptance)
        ['global_scale']
    """

    loss: Float[Array, " Q"]
    acceptance: Arrays


_SHARED = State._fields[:-1]


def by_name(state: State) -> dict[str, Any]:
    """All the arrays of a state, as a file holds them."""
    return {name: getattr(state, name) for name in _SHARED} | state.others


def from_names(arrays: Mapping[str, Any]) -> State:
    """Undo `by_name`."""
    others = {name: array for name, array in arrays.items() if name not in _SHARED}
    return State(**{name: arrays[name] for name in _SHARED}, others=others)


def from_chain(chain: Chain) -> State:
    """Lay the parts' states out in the fields that all models share."""
    arrays = {"alpha": chain.alpha, "beta": chain.beta, "scale": chain.scale}
    arrays |= {"global_variance": chain.scale[:0], "walk_steps": chain.beta[:0]}
    for part in ("model", "shrinkage", "groups", "curves"):
        for name, array in getattr(chain, part).items():
            field = "shrunk" if name == "coefficients" else name
            if field != "beta":
                arrays[field if field in _SHARED else f"{part}.{name}"] = array
    return from_names(arrays)


def to_chain(state: State) -> Chain:
    """Undo `from_chain`."""
    model = {"coefficients": state.shrunk, "walk_steps": state.walk_steps}
    if not len(state.shrunk):
        model["beta"] = state.beta
    parts = {"model": model, "groups": {}, "curves": {}}
    parts["shrinkage"] = {"variance": state.variance, "global_variance": state.global_variance}
    for label, array in state.others.items():
        part, _, name = label.partition(".")
        parts[part][name] = array
    return Chain(state.alpha, state.beta, state.scale, **parts)
