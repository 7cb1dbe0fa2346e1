"""Working out the responses to a shock, and their bands."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jqvp.data import arguments
from jqvp.engines.posterior import Posterior
from jqvp.forecast.series import Series
from jqvp.forecast.var.estimation import PATH_DRAWS, Equation, mean_system, path_system, system_of
from jqvp.forecast.var.scenarios import series_position
from jqvp.forecast.var.system import System
from jqvp.inference.covariance import Errors
from jqvp.memory import require_memory
from jqvp.results.fit import Fit
from jqvp.results.intervals import Calibrated, Columns, Intervals, Raw, blank, choose

# Responses are computed for this many numbers at a time: draws × levels × horizons × series.
_BLOCK = 2**23
# Responses at held levels use at most this many draws of each equation, over all its chains.
_HELD_DRAWS = 4000
# The bands of a forecast's response simulate this many paths from each posterior draw.
_PATHS_A_DRAW = 50
# The largest relative error of a root that a band compounds. A root near zero has a larger one.
_MOST_ERROR = 0.25
_STEP = 0.5  # of a central difference, in standard errors. Simulated paths are rough below that.


def choose_bands(
    equations: list[Equation], prob: float, intervals: str, cluster: Any, hac_lags: int | None
) -> Intervals | None:
    """Check the options of the bands, of which a point estimate has none."""
    if isinstance(fit := equations[0].fit, Fit):
        return choose(fit.posterior, prob, intervals, cluster, hac_lags)
    if cluster is not None or (prob, intervals, hac_lags) != (0.9, "calibrated", None):
        raise ValueError("A BRW fit has no bands. Leave out prob, intervals, cluster and hac_lags.")
    return None


def held_levels(series: Series, others: float | Mapping[str, float]) -> np.ndarray:
    """The level of each series while it is not the responding one."""
    named = others if isinstance(others, Mapping) else dict.fromkeys(series.names, others)
    levels = np.full(len(series.names), 0.5)
    for name, level in named.items():
        levels[series_position(series, name, "others")] = arguments.probability("others", level)
    return levels


@dataclass(frozen=True)
class Impulse:
    """A shock of `size` to the equation `shock`, followed up to `horizon` at these levels.

    Its responses are columns (responding series, horizon, level).
    """

    equations: list[Equation]
    shock: int
    size: float
    horizon: int
    quantiles: np.ndarray
    bands: Intervals | None

    def at_held_levels(self, held: np.ndarray) -> Columns:
        """The responses while each series stays at one level."""

        def of_draws(system: System) -> np.ndarray:
            return np.stack(list(self._held_draws(system, held)), axis=1)

        def means(equations: list[Equation]) -> np.ndarray:
            system = path_system(equations, _HELD_DRAWS)
            return np.stack([draws.mean(axis=0) for draws in self._held_draws(system, held)])

        if self.bands is None:
            return {"estimate": means(self.equations)}
        columns = self._around(means(self._dense), of_draws, _HELD_DRAWS)
        return self._finished(columns, replace(self, equations=self._dense).roots(held), means)

    def roots(self, held: np.ndarray) -> np.ndarray:
        """(responding series, level), the largest root of the mean system at those levels."""
        mean = mean_system(self.equations)
        cases = [self._levels(responding, held) for responding in range(len(held))]
        return np.array([[mean.largest_root(row)[0] for row in rows] for rows in cases])

    def of_forecast(self, simulate: Callable[..., np.ndarray], paths: int) -> Columns:
        """The shifts of the forecast's quantiles. `simulate` takes a system, paths and shocks."""
        shocks = np.zeros((self.horizon + 1, len(self.equations)))
        shocks[0, self.shock] = self.size

        def shift(system: System, paths: int, quantiles: Callable[..., np.ndarray]) -> np.ndarray:
            shocked, plain = (
                quantiles(simulate(system, paths=paths, shocks=given), self.quantiles)
                for given in (shocks, None)
            )
            found = shocked - plain
            # On impact this is known, and rounding should not blur it.
            found[..., : self.shock + 1, 0, :] = shocks[0, : self.shock + 1, None]
            return found

        def pooled(equations: list[Equation]) -> np.ndarray:
            return shift(path_system(equations), paths, _pooled_quantiles)

        if self.bands is None:
            return {"estimate": pooled(self.equations)}

        def of_draws(system: System) -> np.ndarray:
            return shift(system, _PATHS_A_DRAW * len(system.coefficients), _quantiles_by_draw)

        columns = self._around(pooled(self._dense), of_draws, PATH_DRAWS)
        root = mean_system(self._dense).largest_root(np.full(len(self.equations), 0.5))
        return self._finished(columns, root[None], pooled)

    @property
    def _dense(self) -> list[Equation]:
        return [equation.before_savs for equation in self.equations]

    def _finished(
        self, columns: Columns, roots: np.ndarray, estimate: Callable[[list[Equation]], np.ndarray]
    ) -> Columns:
        """Stretch calibrated bands, and then put in the estimate after any SAVS."""
        lower, upper = columns["lower"], columns["upper"]
        if isinstance(self.bands, Calibrated):
            rows = int(np.count_nonzero(self.bands.fit.data("A band").weights))
            lower, upper = stretched(columns["estimate"], upper - columns["estimate"], roots, rows)
        if self.equations[0].model.savs:
            # Sparse draws can all be zero, and then say nothing of the error.
            columns = {**columns, "estimate": (sparse := estimate(self.equations))}
            lower, upper = np.minimum(lower, sparse), np.maximum(upper, sparse)
        return {**columns, "lower": lower, "upper": upper}

    def _around(
        self, estimate: np.ndarray, of_draws: Callable[[System], np.ndarray], count: int
    ) -> Columns:
        """Bands for responses (series, horizon, level), which `of_draws` gives for each system.

        For a direction δ of covariance V, the derivative Jδ has the variance J V J'. Equations have
        independent shocks, so each one's V is a block of the whole.
        """
        bands = self.bands
        if isinstance(bands, Raw):
            found = bands.of_draws(of_draws(path_system(self._dense, count)))
            return blank(_centred(found, estimate), self._reached)
        assert isinstance(bands, Calibrated)
        rng, moves, noise = np.random.default_rng(0), [], []
        for equation in self._dense:
            fit = equation.fit.solution.assuming(bands.fit.dependence)
            assert isinstance(fit, Posterior)
            moves.append(_STEP * fit.covariance.directions(rng, count // 2))
            noise.append(1 / fit.covariance.freedom)

        def moved(sign: int) -> np.ndarray:
            pairs = zip(self._dense, moves, strict=True)
            lines = [e.in_levels(e.fit.coefficients + sign * move) for e, move in pairs]
            return of_draws(system_of(self._dense, lines))

        se = np.sqrt(np.mean((moved(1) - moved(-1)) ** 2, axis=0)) / (2 * _STEP)
        noise = np.interp(self.quantiles, bands.fit.levels, np.hstack(noise).mean(axis=1))
        return blank(bands.around(estimate, Errors(se, 1 / noise)), self._reached)

    @property
    def _reached(self) -> np.ndarray:
        marks = np.any([equation.fit.solution.reached for equation in self.equations], axis=0)
        return np.interp(self.quantiles, self.equations[0].fit.quantiles, marks) > 0

    def _held_draws(self, system: System, held: np.ndarray) -> Iterator[np.ndarray]:
        """Each series' responses (draws, horizon, level)."""
        count, series = system.coefficients.shape[:2]
        require_memory(
            8 * count * (self.horizon + 1) * len(self.quantiles) * 5,
            "The responses",
            "ask for a shorter horizon or fewer quantiles",
        )
        at_once = max(1, _BLOCK // (count * series * (self.horizon + 1 + 4 * series * system.lags)))
        for responding in range(series):
            levels = self._levels(responding, held)
            with np.errstate(over="ignore", invalid="ignore"):
                blocks = [
                    self.size * system.responses(some, self.shock, self.horizon)[..., responding]
                    for some in np.split(levels, range(at_once, len(levels), at_once))
                ]
            draws = np.concatenate(blocks, axis=1).swapaxes(1, 2)
            if not np.abs(draws).max() < 1e140:
                raise OverflowError(
                    "The responses overflow, because the system is explosive at these levels. "
                    "Use a shorter horizon, or levels nearer to the median."
                )
            yield draws

    def _levels(self, responding: int, held: np.ndarray) -> np.ndarray:
        return np.where(np.arange(len(held)) == responding, self.quantiles[:, None], held)


def stretched(
    estimate: np.ndarray, half: np.ndarray, roots: np.ndarray, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of estimate ± half (series, horizon, level), with the outer one moved out.

    A response at horizon h is a multiple of ρ^h, for a root ρ, and so compounds two things. A
    relative error x in ρ raises it by (1 + x)^h − 1, and not by the h·x of a symmetric band. And ρ
    is estimated too low, by about (1 + 3ρ)/T (Kendall 1954). Neither allowance may take the largest
    of the `roots` (series, level) past 1 (Kilian 1998), and since a unit root only holds a response
    where it is, no end goes past the farthest of the symmetric band so far.
    """
    h = np.arange(estimate.shape[1])[:, None]
    room = np.maximum(1 / np.maximum(roots[:, None], 1e-9) - 1, 1e-9)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Other errors add to that of ρ, so the best-determined response so far bounds it.
        implied = np.where(h > 0, half / (h * np.abs(estimate)), np.nan)
        x = np.fmin.accumulate(np.fmin.reduce(implied, axis=0), axis=0)
        x = np.clip(np.fmin(x, _MOST_ERROR), 1e-9, room)
        outer = half * np.where(h > 1, np.expm1(h * np.log1p(x)) / (h * x), 1)
    lower = estimate - np.where(estimate < 0, outer, half)
    upper = estimate + np.where(estimate > 0, outer, half)
    bias = (1 + np.minimum(4 / rows, room)) ** h
    ceiling = np.maximum.accumulate(np.abs(estimate) + half, axis=1)
    lower, upper = np.minimum(lower, bias * lower), np.maximum(upper, bias * upper)
    return np.maximum(lower, -ceiling), np.minimum(upper, ceiling)


def _centred(columns: Columns, estimate: np.ndarray) -> Columns:
    """The same bands around another estimate."""
    ends = {end: columns[end] - columns["estimate"] + estimate for end in ("lower", "upper")}
    return {**columns, "estimate": estimate, **ends}


def _pooled_quantiles(paths: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(series, horizon, level)."""
    return np.quantile(paths, levels, axis=0).T


def _quantiles_by_draw(paths: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(draw, series, horizon, level), by Harrell and Davis's estimator, which suits few paths."""
    from scipy.special import betainc

    ends, total = np.linspace(0, 1, _PATHS_A_DRAW + 1)[:, None], _PATHS_A_DRAW + 1
    weights = np.diff(betainc(total * levels, total * (1 - levels), ends), axis=0)
    by_draw = paths.reshape(-1, _PATHS_A_DRAW, *paths.shape[1:]).transpose(0, 3, 2, 1)
    return np.sort(by_draw, axis=-1) @ weights
