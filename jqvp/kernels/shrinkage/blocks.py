"""Different priors for different blocks of the coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jqvp.kernels.api import Arrays, Entries, Parameter, Shrinkage
from jqvp.numerics.noise import Noise


class Block(NamedTuple):
    """A prior on some columns of the rows from `first` on."""

    prior: Shrinkage
    first: int
    columns: list[int]

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + self.prior.shape[0])

    def take(self, whole: Entries) -> Entries:
        every = len(self.columns) == whole.shape[1]
        return whole[self.rows] if every else whole[self.rows][:, np.array(self.columns, np.int32)]

    def put(self, whole: Entries, part: Entries) -> Entries:
        if part.shape == whole.shape:
            return part
        every = len(self.columns) == whole.shape[1]
        return whole.at[self.rows, slice(None) if every else np.array(self.columns, np.int32)].set(
            part
        )

    def view(self, state: Arrays) -> Arrays:
        """The block's own state."""
        per_row = state["global_variance"][self.rows]
        return state | {"variance": self.take(state["variance"]), "global_variance": per_row}

    def merge(self, state: Arrays, own: Arrays) -> Arrays:
        """Undo `view`."""
        per_row = state["global_variance"]
        if "global_variance" in own:
            per_row = per_row.at[self.rows].set(own["global_variance"])
        variance = self.put(state["variance"], own["variance"])
        return state | own | {"variance": variance, "global_variance": per_row}


@dataclass(frozen=True, eq=False)
class Blocks(Shrinkage):
    """Blocks that tile the coefficients.

    Their "variance" and any "global_variance" for each row are stored side by side, as `State`
    shows them. The other names in their states must differ.
    """

    blocks: tuple[Block, ...]

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {name: p for block in self.blocks for name, p in block.prior.parameters.items()}

    @property
    def local(self) -> np.ndarray:
        local = np.zeros(self.shape, bool)
        for block in self.blocks:
            local[block.rows, block.columns] = block.prior.local
        return local

    @property
    def has_global(self) -> np.ndarray:
        marks = np.zeros(self.shape[0], bool)
        for block in self.blocks:
            marks[block.rows] |= block.prior.has_global
        return marks

    def at_levels(self, quantiles: Array) -> "Blocks":
        told = (block._replace(prior=block.prior.at_levels(quantiles)) for block in self.blocks)
        return Blocks(self.shape, tuple(told))

    def init(self, noise: Noise) -> Arrays:
        ones = jnp.ones(self.shape, noise.dtype)
        state = {"variance": ones, "global_variance": jnp.ones(self.shape[0], noise.dtype)}
        for block in self.blocks:
            state = block.merge(state, block.prior.init(noise))
        return state

    def update(
        self, noise: Noise, state: Arrays, coefficients: Entries, alpha: Array
    ) -> tuple[Arrays, Arrays]:
        found: dict[str, list[Array]] = {}
        for block in self.blocks:
            own, rates = block.prior.update(
                noise, block.view(state), block.take(coefficients), alpha
            )
            state = block.merge(state, own)
            for name, rate in rates.items():
                found.setdefault(name, []).append(rate)
        return state, {name: jnp.stack(rates).mean() for name, rates in found.items()}

    def report(self, state: Arrays) -> Arrays:
        """A block's parameter is infinite for the terms that lie outside it."""
        found, size = {}, self.shape[1]
        for block in self.blocks:
            for name, value in block.prior.report(block.view(state)).items():
                if self.parameters[name].dimensions[-1:] == ("term",) and len(block.columns) < size:
                    whole = jnp.full((*value.shape[:-1], size), jnp.inf, value.dtype)
                    value = whole.at[..., np.array(block.columns, np.int32)].set(value)
                found[name] = value
        return found

    def variance(self, state: Arrays) -> Entries:
        return self._tiled(state, lambda prior, own: prior.variance(own))

    def global_variance(self, state: Arrays) -> Entries:
        return self._tiled(state, lambda prior, own: prior.global_variance(own))

    def propose(self, noise: Noise, state: Arrays) -> Entries:
        return self._tiled(state, lambda prior, own: prior.propose(noise, own))

    def log_density(self, state: Arrays) -> Entries:
        return self._tiled(state, lambda prior, own: prior.log_density(own))

    def log_hyperprior(self, state: Arrays, alpha: Array) -> Array | float:
        return sum(block.prior.log_hyperprior(block.view(state), alpha) for block in self.blocks)

    def permute(self, state: Arrays, rows: Array) -> Arrays:
        for block in self.blocks:
            own = block.prior.permute(block.view(state), rows[block.rows] - block.first)
            state = block.merge(state, own)
        return state

    def _tiled(self, state: Arrays, of: Callable[[Shrinkage, Arrays], Entries]) -> Entries:
        whole = state["variance"]
        for block in self.blocks:
            whole = block.put(whole, of(block.prior, block.view(state)))
        return whole
