"""A user's prior as a kernel takes it, and whether the posterior then exists."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jqvp.data.dataset import Dataset, require_identified
from jqvp.data.design import DesignSpec
from jqvp.data.scaling import Scaling
from jqvp.engines.settings import Settings
from jqvp.kernels.prior import Column, Prior


def checked_prior(dataset: Dataset, scaling: Scaling, settings: Settings) -> Prior:
    """The prior as the sampler takes it, if the posterior exists."""
    prior = prior_by_position(settings.prior, dataset.design, scaling)
    _require_proper(dataset, settings, prior)
    return prior


def prior_by_position(prior: Prior, design: DesignSpec, scaling: Scaling) -> Prior:
    """The prior with its covariates by position, and its normal priors in the sampler's units."""
    normal = {}

    def positions(names: Sequence[Column]) -> tuple[int, ...]:
        """Of a variable that has a curve, they mean the straight line."""
        for name in names:
            if min(design.positions([name])) >= design.linear:
                raise ValueError(
                    f"{name!r} is a curve, which has a prior of its own. For one that you can set, "
                    "write a fixed basis, such as cr(x, df=5)."
                )
        return tuple(j for j in design.positions(names) if j < design.linear)

    for name, (mean, sd) in prior.normal.items():
        for j in positions([name]):
            if j in normal:
                raise ValueError(f"Prior(normal=...) names {design.terms[j]!r} twice.")
            unit = scaling.x_scale[j] / scaling.y_scale
            normal[j] = mean * unit, sd * unit
    unshrunk, free = positions(prior.unshrunk), positions(prior.free)
    if both := [design.terms[j] for j in normal if j in (*unshrunk, *free)]:
        raise ValueError(f"{both[0]!r} has both a normal prior and a flat one. Give only one.")
    return replace(prior, unshrunk=unshrunk, free=free, normal=normal)


def _require_proper(dataset: Dataset, settings: Settings, prior: Prior) -> None:
    """Slopes with flat priors need data that pin them down, or the posterior does not exist."""
    flat = settings.model.flat_columns(prior, dataset.design.linear)
    if flat:
        require_identified(dataset, flat)
    power = settings.learning_rate * dataset.weights.sum()
    effects = (
        0
        if dataset.panel is None
        else max(map(np.count_nonzero, dataset.panel.totals(dataset.weights)))
    )
    if (levels := len(settings.quantiles)) * power <= effects:
        raise ValueError(
            f"The rows count as {power:.3g} at each of {levels} level(s) (their weights times the "
            f"learning rate), too few for {effects:,} group effects. Use a larger learning_rate."
        )
    if power + prior.scale_shape <= len(flat) + 1:
        raise ValueError(
            f"The rows count as {power:.3g} in all (their weights times the learning rate), too "
            f"few for {len(flat) + 1} coefficient(s) with a flat prior. Use more rows, a "
            "larger learning_rate, or sampling_weights if the weights are shares."
        )
