"""A batch of data sets whose chains advance in step."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jqvp.engines.gibbs import stopping
from jqvp.engines.gibbs.near import Neighbourhood, draw_exactly
from jqvp.engines.gibbs.problem import Problem
from jqvp.engines.gibbs.program import Inputs, Layout, run_chunk, to_devices
from jqvp.engines.gibbs.run import Run
from jqvp.engines.gibbs.scheduler import Workers
from jqvp.engines.settings import Settings
from jqvp.errors import SamplingError
from jqvp.kernels.state import State, by_name, from_names

Draws = dict[str, np.ndarray]
# The states of a group of chains, and the iterations that each spent on refused draws.
Chains = tuple[State, np.ndarray]


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(
        lambda *leaves: np.stack(leaves) if len(leaves) > 1 else leaves[0][None], *trees
    )


def _pieces(total: int, most: int) -> list[int]:
    return [min(most, total - done) for done in range(0, total, most)]


class Batch:
    """Up to `layout.width` problems of one form. `outcomes` is whole at any moment of a run.

    `rows` is what the kernel takes for each. Or it is the near rows of a single problem, whose
    draws are then corrected.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        rows: Sequence[Inputs] | Neighbourhood,
        settings: Settings,
        layout: Layout,
        workers: Workers,
        bar: Any = None,
    ) -> None:
        self.outcomes: list[Run | SamplingError] = [problem.run for problem in problems]
        self._going = {i: problem.run for i, problem in enumerate(problems)}
        self._problems, self._settings, self._layout = problems, settings, layout
        self._workers, self._bar = workers, bar
        self._near = rows if isinstance(rows, Neighbourhood) else None
        inputs = [rows.rows] if isinstance(rows, Neighbourhood) else rows
        # A short batch is filled up with copies, so that it needs no program of its own.
        lanes = [i % len(problems) for i in range(layout.width)]
        self._inputs = to_devices(_stack([inputs[i] for i in lanes]), layout)
        self._priors = _stack([jax.tree.map(np.asarray, problems[i].prior) for i in lanes])
        runs, zeros = [problems[i].run for i in lanes], np.zeros(settings.chains, int)
        keys = _stack([run.keys for run in runs])
        chains = _stack([(from_names(run.state), zeros + run.refused) for run in runs])
        # Each group of chains is one call of the program.
        starts = range(0, settings.chains, layout.chains)
        self._groups = [slice(first, first + layout.chains) for first in starts]
        self._keys = [keys[:, group] for group in self._groups]
        self._states = [jax.tree.map(itemgetter(np.s_[:, g]), chains) for g in self._groups]
        self._iterations = problems[0].run.sweeps
        self._room: dict[int, tuple[Draws, int, int]] = {}  # arrays, the draws in them, their thin

    def sample(self) -> None:
        """Warm up, then draw until each data set has converged or reached its limit."""
        settings = self._settings
        warmup = stopping.WARMUP if settings.warmup is None else settings.warmup
        self._expect(warmup + stopping.next_draws(self._leader, settings) * self._leader.thin)
        for _ in self._chunks([(n, 1) for n in _pieces(warmup, self._layout.slots)]):
            pass
        self._update(lambda _, run: replace(run, sweeps=warmup, warmup=warmup))
        while self._going and (draws := stopping.next_draws(self._leader, settings)):
            self.draw(draws)
            if settings.draws is None:
                self._update(self._review)

    def draw(self, draws: int) -> None:
        """Add draws to every data set still going. After Ctrl-C, whole chunks are kept."""
        thin, length = self._leader.thin, self._leader.length
        self._expect(self._iterations + draws * thin)
        counts, total = _pieces(draws, max(1, self._layout.slots // thin)), length + draws
        kept: dict[int, Draws] = {}
        reached = None
        try:
            for count, chunk in zip(counts, self._chunks([(n, thin) for n in counts]), strict=True):
                for i, run in self._going.items():
                    if i not in kept:
                        kept[i] = self._with_room(i, run, chunk[0], total)
                    for group, values in zip(self._groups, chunk, strict=True):
                        for name, value in values.items():
                            kept[i][name][group, length : length + count] = value[i, :, :count]
                length += count
                reached = length, self._iterations, self._states
        finally:
            if reached:
                self._update(lambda i, run: self._grown(i, run, kept[i], *reached))

    @property
    def _leader(self) -> Run:
        return next(iter(self._going.values()))

    def _chunks(self, plans: Sequence[tuple[int, int]]) -> Iterator[list[Draws]]:
        """Carry out each (draws, thin) in turn, and give every group's draws.

        A group's next chunk is queued as soon as its last is in, so no core waits for this thread.
        """
        model, prior = self._problems[0].model, self._priors

        def advance(
            keys: np.ndarray, chains: Chains, iterations: int, plan: tuple[int, int]
        ) -> tuple:
            call = partial(run_chunk, model, self._layout, keys, inputs=self._inputs, prior=prior)
            state, refused = chains
            if self._near is None:
                state, draws = call(iterations + refused, state, plan=plan)
                return (state, refused), draws
            return draw_exactly(self._near, call, keys, state, refused, iterations, plan)

        def start(*arguments: Any) -> Future:
            return self._workers.callers.submit(advance, *arguments)

        groups = zip(self._keys, self._states, strict=True)
        calls = [start(*group, self._iterations, plans[0]) for group in groups] if plans else []
        for (draws, thin), following in zip_longest(plans, plans[1:]):
            iterations, results = self._iterations + draws * thin, []
            for number, keys in enumerate(self._keys):
                results.append(calls[number].result())
                if following:
                    calls[number] = start(keys, results[-1][0], iterations, following)
            self._reach(iterations, [state for state, _ in results])
            yield [values for _, values in results]

    def _reach(self, iterations: int, states: list[Chains]) -> None:
        if self._workers.cancelled.is_set():
            raise CancelledError
        if self._bar is not None:
            self._bar.update(iterations - self._iterations)
        self._iterations, self._states = iterations, states

    def _with_room(self, i: int, run: Run, example: Draws, length: int) -> Draws:
        """Arrays for `length` draws of each chain, beginning with the run's own.

        A run to convergence grows a quarter at a time. Room that is never written costs nothing.
        """
        arrays, end, thin = self._room.get(i, ({}, 0, 0))
        first = end - run.length
        if thin != run.thin or first + length > arrays["alpha"].shape[1]:
            shape, first = (self._settings.chains, length * (1 if self._settings.draws else 3)), 0
            arrays = {name: np.empty(shape + x.shape[3:], x.dtype) for name, x in example.items()}
            for name, values in run.draws.items():
                arrays[name][:, : run.length] = values
        self._room[i] = arrays, first + length, run.thin
        return {name: values[:, first : first + length] for name, values in arrays.items()}

    def _grown(
        self, i: int, run: Run, draws: Draws, length: int, iterations: int, states: list[Chains]
    ) -> Run | SamplingError:
        state, refused = jax.tree.map(
            lambda *leaves: np.concatenate([x[i] for x in leaves]), *states
        )
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
            return self._failure()
        draws = {name: values[:, :length] for name, values in draws.items()}
        run = replace(run, draws=draws, state=by_name(state), sweeps=iterations, refused=refused)
        return replace(run, diagnostics=None)

    def _review(self, i: int, run: Run) -> Run:
        run, worst = stopping.review(run, self._settings, self._problems[i].scaling)
        if self._bar is not None:
            self._bar.report(f"R-hat {worst.r_hat.max():.3f}, ESS {worst.ess_bulk.min():.0f}")
        return run

    def _failure(self) -> SamplingError:
        remedies = ["check for nearly collinear columns with flat priors"]
        remedies += [] if self._settings.standardize else ["use standardize=True"]
        remedies += ["use dtype='float64'"] if self._settings.dtype == "float32" else []
        return SamplingError(
            "A chain reached a value that is not finite, because the numbers outran the precision "
            f"or range of {self._settings.dtype}. To avoid it: {', or '.join(reversed(remedies))}."
        )

    def _update(self, change: Callable[[int, Run], Run | SamplingError]) -> None:
        for i, run in list(self._going.items()):
            self.outcomes[i] = new = change(i, run)
            if isinstance(new, SamplingError) or (new.diagnostics and new.diagnostics.converged):
                del self._going[i]
            else:
                self._going[i] = new

    def _expect(self, iterations: int) -> None:
        if self._bar is not None:
            self._bar.expect(iterations)
