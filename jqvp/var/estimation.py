"""Fitting a VAR's equations, by one of the samplers or by BRW."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jqvp.errors import SamplingError
from jqvp.inputs.wording import choices
from jqvp.kernels.prior import BY_COLUMN
from jqvp.results.fit import Fit
from jqvp.results.lines import Lines
from jqvp.sampling import fit_one
from jqvp.study.models import Model, is_point_estimator
from jqvp.var.series import Series
from jqvp.var.system import spread_evenly

# Paths use this many posterior draws whatever the run's length, so they share one compilation.
PATH_DRAWS = 1000


def parse_model(series: Series, **options: Any) -> Model:
    """Check the options of `jqvp.sample`, or those of model="brw"."""
    given = options.get("model")
    if (is_point_estimator(given) and given != "brw") or (model := Model.parse(**options)).savs:
        raise ValueError(f"A VAR takes a model of jqvp.sample or 'brw', not {given!r}.")
    terms = series.terms(len(series.names) - 1)
    for option in BY_COLUMN:
        for name in getattr(model.settings.prior, option):
            if name not in terms:
                raise ValueError(
                    f"{option} has {name!r}, which is not the name of a term of this VAR. "
                    f"{choices(str(name), terms, 'terms')}"
                )
    return model


def for_terms(model: Model, terms: Sequence[str]) -> Model:
    """The model for an equation with these terms: its prior says nothing of any other."""
    prior = model.settings.prior.only(terms)
    return replace(model, settings=replace(model.settings, prior=prior))


def fit_equations(model: Model, series: Series) -> list[Lines]:
    """Fit every equation to the whole sample, each on a random stream of its own.

    After Ctrl-C, the equations that are left get only as many draws as the interrupted one.
    """
    fits: list[Lines] = []
    shortened: dict[str, Any] = {}
    for i, name in enumerate(series.names):
        data = series.regression(i)
        if model.estimator is not None:
            fits.append(model.estimate(data)[0])
            continue
        settings = replace(for_terms(model, data.design.terms).settings, **shortened)
        try:
            fit = fit_one(data, settings, (i,), quiet=True)
        except (SamplingError, ValueError) as error:
            raise type(error)(f"In the equation of {name!r}: {error}") from error
        if fit.posterior.run.interrupted:
            shortened = {"draws": fit.posterior.run.length, "max_draws": None}
        fits.append(fit)
    return fits


def path_draws(fit: Lines, terms: list[str]) -> np.ndarray:
    """The coefficients (draws, levels, 1 + terms) for paths, with zeros for terms left out."""
    draws = fit.coefficients[None]
    if isinstance(fit, Fit):
        pooled = fit.posterior.draws.reshape(-1, *fit.coefficients.shape)
        draws = pooled[spread_evenly(len(pooled), PATH_DRAWS)]
    full = np.zeros((*draws.shape[:2], 1 + len(terms)))
    full[..., [0, *(1 + terms.index(term) for term in fit.terms)]] = draws
    return full
