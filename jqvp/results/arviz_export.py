"""A fit's draws as ArviZ takes them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from jqvp.data import arguments
from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.posterior import Posterior
from jqvp.memory import require_memory
from jqvp.results.prediction import distribution
from jqvp.results.prediction.scores import pinball


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """An `xarray.DataTree` for ArviZ 1, or an `InferenceData` for ArviZ 0."""
    import arviz

    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree


def groups_of(fit: Posterior, log_likelihood: bool, predictive: bool) -> dict[str, xr.Dataset]:
    """ArviZ's groups, by name."""
    groups, by_row = {"posterior": _posterior(fit)}, ("chain", "draw", "row")
    if fit.dataset is not None:
        groups["observed_data"] = xr.Dataset({"y": ("row", fit.dataset.y.copy())})
    coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
    if arguments.flag("log_likelihood", log_likelihood):
        groups["log_likelihood"] = xr.Dataset({"y": (by_row, _log_likelihood(fit))}, coords)
    if arguments.flag("predictive", predictive):
        groups["posterior_predictive"] = xr.Dataset({"y": (by_row, _predictive(fit))}, coords)
    return groups


def side_by_side(equations: dict[str, dict[str, xr.Dataset]]) -> dict[str, xr.Dataset]:
    """The groups of several regressions as one, with each regression's name on its variables."""
    length = min(groups["posterior"].sizes["draw"] for groups in equations.values())
    parts: dict[str, list[xr.Dataset]] = {}
    for equation, groups in equations.items():
        for group, own in groups.items():
            names = {*own.data_vars, *own.dims} - {"chain", "draw", "tau"}
            own = own.isel(draw=slice(length), missing_dims="ignore")
            parts.setdefault(group, []).append(own.rename({n: f"{n}_{equation}" for n in names}))
    return {group: xr.merge(own, join="exact", compat="equals") for group, own in parts.items()}


def _posterior(fit: Posterior) -> xr.Dataset:
    """The draws in the user's units.

    The shrinkage scales ν and λ belong to the standardised slopes, and have no units.
    """
    scaling, parameters = fit.scaling, fit.settings.parameters
    in_users_units = {
        "response": lambda values: values * np.float64(scaling.y_scale),
        "slope": scaling.slopes,
        "slope_sd": lambda values: values * scaling.y_scale / scaling.x_scale[: values.shape[-1]],
    }
    sampled = fit.run.draws if isinstance(fit, Sampled) else {}
    draws = {
        name: in_users_units.get(str(parameters[name].units), np.asarray)(values)
        for name, values in sampled.items()
    }
    draws.update(alpha=fit.draws[..., 0], beta=fit.draws[..., 1:])
    linear = list(fit.design.terms[: fit.design.linear])
    chains, length = fit.draws.shape[:2]
    return xr.Dataset(
        {
            name: (("chain", "draw", *dims), np.array(draws[name]))
            for name, (dims, _) in parameters.items()
            if name in draws and draws[name].size
        },
        coords={
            "chain": np.arange(chains),
            "draw": np.arange(length),
            "tau": fit.levels,
            **({"term": list(fit.design.terms)} if fit.design.terms else {}),
            **({"linear_term": linear} if linear and "kappa" in draws else {}),
        },
        attrs={"inference_library": "jqvp", "model": fit.model_name},
    )


def _fitted(fit: Posterior) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The place of each draw, and its quantiles (T, Q) at the fitted rows."""
    data, shape = fit.data("A draw for each row"), fit.draws.shape[:2]
    if data.panel or data.random or data.censoring:
        raise ValueError(
            "A fit with group effects or censoring has no draws for each row. To score it on "
            "held-out rows use jqvp.compare, and to draw responses use simulate()."
        )
    size = 16 * shape[0] * shape[1] * len(data.y)
    require_memory(size, "A number for each draw and row", "fit with fewer draws")
    for at in np.ndindex(shape):
        yield at, fit.draws[at][:, 0] + data.X @ fit.draws[at][:, 1:].T


def _log_likelihood(fit: Posterior) -> np.ndarray:
    """Each row's term in the working likelihood: its log densities summed over the levels."""
    data, levels = fit.data("The log likelihood"), fit.levels
    scales = fit.run.draws["scale"] if isinstance(fit, Sampled) else 1 / fit.run.rates
    scales = np.broadcast_to(fit.scaling.y_scale * scales, fit.draws.shape[:3])
    y = fit.scaling.y_centre + fit.scaling.y_scale * fit.scaling.apply(data)[0]  # as it was fitted
    spreads, found = 1 if data.spreads is None else data.spreads[:, None], []
    for at, fitted in _fitted(fit):
        scale = scales[at] * spreads
        found.append(
            (np.log(levels * (1 - levels) / scale) - pinball(y, fitted, levels) / scale).sum(1)
        )
    return fit.settings.learning_rate * data.weights * np.reshape(found, (*scales.shape[:2], -1))


def _predictive(fit: Posterior) -> np.ndarray:
    """A response for each row, from the distribution that each draw's sorted lines give it."""
    distribution.require_reach(fit.levels, distribution.WHOLE, "A predictive draw")
    rng, found = np.random.default_rng(fit.settings.seed), []
    for _, fitted in _fitted(fit):
        z = rng.standard_normal(len(fitted))
        found.append(distribution.value_at_score(np.sort(fitted), fit.levels, z, fit.tails))
    return np.reshape(found, (*fit.draws.shape[:2], -1))
