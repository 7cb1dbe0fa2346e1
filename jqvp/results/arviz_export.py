"""A fit's draws as ArviZ takes them."""

from typing import Any

import numpy as np
import xarray as xr

from jqvp.engines.gibbs.sampled import Sampled
from jqvp.engines.posterior import Posterior


def to_arviz(fit: Posterior) -> Any:
    """An `xarray.DataTree` for ArviZ 1, or an `InferenceData` for ArviZ 0.

    The shrinkage scales ν and λ belong to the standardised slopes, and have no units.
    """
    import arviz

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
    posterior = xr.Dataset(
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
    groups = {"posterior": posterior}
    if fit.dataset is not None:
        groups["observed_data"] = xr.Dataset({"y": ("row", fit.dataset.y.copy())})
    tree = xr.DataTree.from_dict(groups)
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
