"""What the priors say before any data are seen."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jqvp.data import arguments
from jqvp.kernels.prior import Prior

_FEWEST_BEYOND = 50  # draws past a quantile, which fix a scale to about a seventh
_MODELS = {
    "asis": "noncentred",
    "noncentred": "noncentred",
    "noncentered": "noncentred",
    "centred": "centred",
    "centered": "centred",
    "horseshoe": "horseshoe",
    "composite": "composite",
}


def prior_noncrossing(
    gaps: ArrayLike,
    *,
    covariates: int,
    rows: int,
    model: str = "asis",
    position: int = 1,
    prior: Prior | None = None,
    draws: int = 100_000,
    seed: int = 0,
) -> Any:
    """The prior chance that two neighbouring lines do not cross on [−1, 1]^K, by simulation.

    That is the chance that Δα ≥ Σ_j |Δβ_j|, in the units to which the priors apply.

    Args:
        gaps: One or several gaps Δα between the two intercepts.
        covariates: Their number, K.
        rows: Their number, T, which sets the default prior scale.
        model: As for `jqvp.sample`, except "independent", whose flat prior gives no chances, and
            "smooth", whose prior depends on the levels.
        position: Which level is the lower of the two, counting from 1. Only the non-centred prior
            depends on it: its lines may part more at higher levels.
        prior: The prior's constants.
        draws: The number of simulations.
        seed: Their seed.

    Returns:
        A chance for each gap, in the shape of `gaps`.

    Examples:
        >>> narrow, wide = jqvp.prior_noncrossing([0.1, 1.0], covariates=4, rows=300)
        >>> bool(0 < narrow < wide < 1)
        True
    """
    prior = Prior() if prior is None else prior
    gaps = np.asarray(gaps, dtype=float)
    if np.isnan(gaps).any():
        raise ValueError("gaps holds a NaN. Give a number for each gap between intercepts.")
    default = arguments.count("rows", rows) ** -0.5
    distances = _distances(
        prior.step_scale or default, covariates, model, position, prior, draws, seed
    )
    return np.searchsorted(distances, gaps, side="right") / draws


def noncrossing_step_scale(
    chance: ArrayLike,
    *,
    gap: float,
    covariates: int,
    model: str = "asis",
    position: int = 1,
    prior: Prior | None = None,
    draws: int = 100_000,
    seed: int = 0,
) -> Any:
    """The `Prior(step_scale=...)` at which `prior_noncrossing` gives a wanted chance.

    Args:
        chance: One or several prior chances that two neighbouring lines do not cross.
        gap: The gap Δα between their intercepts, in the units to which the priors apply.
        covariates: As for `prior_noncrossing`, like the other arguments.

    Returns:
        A scale for each chance, in the shape of `chance`.

    Examples:
        >>> scale = jqvp.noncrossing_step_scale(0.9, gap=0.13, covariates=4)
        >>> prior = jqvp.Prior(step_scale=scale)
        >>> print(jqvp.prior_noncrossing(0.13, covariates=4, rows=300, prior=prior).round(3))
        0.9
    """
    prior, chance = Prior() if prior is None else prior, np.asarray(chance, dtype=float)
    if prior.step_scale is not None:
        raise ValueError("This finds the step_scale. Leave it out of the prior.")
    if not 0 < gap < np.inf:
        raise ValueError(f"gap must be a positive number, not {gap!r}: no scale helps otherwise.")
    distances = _distances(1.0, covariates, model, position, prior, draws, seed)
    if not distances.any():
        raise ValueError("These lines are parallel, so they never cross, whatever the step_scale.")
    if not (np.minimum(chance, 1 - chance) * draws >= _FEWEST_BEYOND).all():
        raise ValueError(
            f"chance must lie between 0 and 1, and {_FEWEST_BEYOND / draws:g} or more from both. "
            "For a nearer one, raise draws."
        )
    return gap / np.quantile(distances, chance)


def _distances(
    scale: float, covariates: int, model: Any, position: int, prior: Prior, draws: int, seed: int
) -> np.ndarray:
    """Ascending draws of Σ_j |Δβ_j|, which are in proportion to the scale."""
    covariates = arguments.count("covariates", covariates, 0)
    position, draws = arguments.count("position", position), arguments.count("draws", draws)
    if (model := getattr(model, "name", model)) == "smooth":
        raise ValueError(
            "The 'smooth' prior depends on where all the levels lie, which this check is not told. "
            "Fit the model, and ask for fit.crossing() or fit.noncrossing()."
        )
    if model not in _MODELS:
        raise ValueError(f"model must be one of {list(_MODELS)}, not {model!r}.")
    model = _MODELS[model]
    if prior.intercept_walk:
        raise ValueError("With intercept_walk the prior draws the gaps too. Leave that option out.")
    if prior.steps == "lasso" and model != "centred":
        raise ValueError("Prior(steps='lasso') is an option of model='centred' only.")
    if prior.steps not in ("horseshoe", "lasso", "gigg"):
        raise ValueError("This check knows only jqvp's own priors. Simulate yours with its init.")
    if prior.free or (prior.unshrunk and model == "horseshoe"):
        raise ValueError("In this model unshrunk slopes are flat, which gives no chances.")

    rng = np.random.default_rng(arguments.count("seed", seed, 0))
    global_scales = scale * np.abs(rng.standard_cauchy((2, draws)))
    if prior.steps == "gigg":
        global_scales = global_scales[:1]
    distance = np.zeros(draws)
    for _ in range(0 if model == "composite" else covariates):
        if prior.steps == "lasso":
            local_scales = np.sqrt(rng.exponential(2.0, (2, draws)))
        elif prior.steps == "gigg":  # γ, and then the two 1/λ, are normals over √2
            local_scales = np.abs(rng.standard_normal(draws) / rng.standard_normal((2, draws)))
        else:
            local_scales = np.abs(rng.standard_cauchy((2, draws)))
        lower, upper = global_scales * local_scales * rng.standard_normal((2, draws))
        if model == "noncentred":
            walk = np.sqrt(position) * rng.standard_normal(draws)
            lower, upper = lower * walk, upper * (walk + rng.standard_normal(draws))
        distance += np.abs(upper if model == "centred" else upper - lower)
    return np.sort(distance)


def shrinkage_density(kappa: ArrayLike, *, scale: float = 1.0) -> Any:
    """The horseshoe's prior density of the shrinkage weight κ = 1/(1 + a²λ²).

    A weight near 1 ties a slope to its neighbour, and one near 0 leaves it free.

    Args:
        kappa: Weights between 0 and 1. The density is infinite at both ends.
        scale: a, the global scale ν over the standard deviation of the noise.

    Examples:
        >>> jqvp.shrinkage_density([0.1, 0.5, 0.9]).round(2).tolist()  # Beta(½, ½)
        [1.06, 0.64, 1.06]
    """
    kappa = np.asarray(kappa, dtype=float)
    if not ((kappa >= 0) & (kappa <= 1)).all():
        raise ValueError("kappa is a weight, and must lie between 0 and 1.")
    if not 0 < scale < np.inf:
        raise ValueError(f"scale must be a positive number, not {scale!r}.")
    with np.errstate(divide="ignore"):
        return scale / (np.pi * (1 + (scale**2 - 1) * kappa) * np.sqrt(kappa * (1 - kappa)))
