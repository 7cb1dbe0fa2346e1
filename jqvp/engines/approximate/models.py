"""Each model as a `Structure`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jqvp.kernels import penalised
from jqvp.kernels.prior import Prior
from jqvp.variational.mixtures import GIGG, HORSESHOE, LASSO, RIDGE, Mixture
from jqvp.variational.structure import Structure, flat

_STEPS = {"horseshoe": HORSESHOE, "lasso": LASSO, "gigg": GIGG}


def _independent(levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    return flat(len(levels), size)


def _horseshoe(levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    model = _independent(levels, size, prior, rows)
    steps = _places(model.nil)[:, _shrunk(size, *prior.free, *prior.unshrunk)]
    return replace(model, mixtures=[_of_steps(steps, prior, rows)])


def _composite(levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    nil = _nil_profiles(1, len(levels), size, prior)
    nil[1:, 1:] = True
    common = _of_common(size, prior, rows * len(levels))
    return Structure(
        np.ones((len(levels), 1)), dict.fromkeys(range(len(levels)), -1), nil, [common]
    )


def _centred(levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    nil = _nil_profiles(1, len(levels), size, prior)
    places, shrunk = _places(nil)[1:], _shrunk(size, *prior.free)
    steps = [_of_steps(places[:, shrunk], prior, rows)]
    if prior.intercept_walk:
        later = replace(steps[0], members=places[1:, [0, *shrunk]], unmixed=1)
        steps = [replace(steps[0], members=places[:1, shrunk]), later]
    parents = {level: level - 1 for level in range(len(levels))}
    common = _of_common(size, prior, rows * len(levels))
    return Structure(np.ones((len(levels), 1)), parents, nil, [common, *steps])


def _smooth(levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    z, count = ndtri(levels), len(levels)
    degrees, half = min(3, count), count // 2
    profiles = np.linalg.qr(np.vander(z - z.mean(), degrees, increasing=True))[0]
    profiles *= np.sqrt(count) * np.sign(profiles[0, 0])

    # Two arms run out from the middle level, or from halfway between the middle two.
    middle = [half] * (count % 2)
    arms = [list(range(half - 1, -1, -1)), list(range(count - half, count))]
    parents = dict.fromkeys(middle, -1)
    for arm in arms:
        parents |= zip(arm, [*(middle or [-1]), *arm], strict=False)
    moving, centre = [*arms[0], *arms[1]], np.median(z)
    gaps = np.array([abs(z[q] - (z[parents[q]] if parents[q] >= 0 else centre)) for q in moving])

    nil, shrunk = _nil_profiles(degrees, count, size, prior), _shrunk(size, *prior.free)
    nil[degrees + half, shrunk] = bool(middle)
    places, scale = _places(nil)[:, shrunk], prior.step_scale or rows**-0.5
    mixtures = [
        _of_common(size, prior, rows),
        Mixture(places[1:degrees], HORSESHOE, scale),
        Mixture(places[degrees:][moving].T, _STEPS[str(prior.steps)], scale, units=gaps),
    ]
    return Structure(profiles, parents, nil, mixtures)


MODELS: dict[str, Callable[[np.ndarray, int, Prior, float], Structure]] = {
    "smooth": _smooth,
    "centred": _centred,
    "composite": _composite,
    "horseshoe": _horseshoe,
    "independent": _independent,
}


def build_model(name: str, levels: np.ndarray, size: int, prior: Prior, rows: float) -> Structure:
    """The model of this name for lines of `size` coefficients, where the priors' T is `rows`."""
    model, count, column = MODELS[name](levels, size, prior, rows), len(levels), np.eye(size)
    normals = [
        (np.outer(np.full(count, 1 / count), column[1 + j]), mean, sd)
        for j, (mean, sd) in prior.normal.items()
    ]
    if np.isfinite(prior.intercept_sd):
        for level in np.eye(count)[: 1 if prior.intercept_walk else None]:
            normals.append((np.outer(level, column[0]), 0.0, prior.intercept_sd))
    mixtures = [mixture for mixture in model.mixtures if mixture.members.size]
    return replace(model, mixtures=mixtures, normals=normals)


def with_curves(model: Structure, widths: tuple[int, ...], profiles: np.ndarray) -> Structure:
    """The model with further columns, which have these `profiles` (Q, D) and take no steps."""
    (rows, size), own, added = model.nil.shape, model.profiles.shape[1], profiles.shape[1]
    nil = np.ones((rows + added, size + sum(widths)), bool)
    places = _places(nil)
    old, new = np.delete(places, np.s_[own : own + added], 0)[:, :size], places[own:][:added, size:]
    nil.put(old, model.nil)
    nil.put(new, False)
    mixtures = [replace(mixture, members=old.take(mixture.members)) for mixture in model.mixtures]
    for members in np.split(new, np.cumsum(widths)[:-1], axis=1):
        mixtures.append(Mixture(members, RIDGE, penalised.SCALE))
    normals = [(np.pad(on, ((0, 0), (0, sum(widths)))), mean, sd) for on, mean, sd in model.normals]
    return Structure(np.hstack([model.profiles, profiles]), model.parents, nil, mixtures, normals)


def _nil_profiles(degrees: int, levels: int, size: int, prior: Prior) -> np.ndarray:
    """The intercept and the free terms have flat steps, which leave a profile nothing to add."""
    nil = np.zeros((degrees + levels, size), bool)
    nil[:degrees] = True
    nil[:degrees, _shrunk(size, *prior.free)] = False
    return nil


def _of_common(size: int, prior: Prior, rows: float) -> Mixture:
    shrunk = _shrunk(size, *prior.free, *prior.unshrunk, *prior.normal)
    return Mixture(shrunk[None], HORSESHOE, prior.common_scale or rows**-0.5)


def _of_steps(steps: np.ndarray, prior: Prior, rows: float) -> Mixture:
    """Steps (Q, n) share a scale at each level, but under GIGG for each covariate."""
    members = steps.T if prior.steps == "gigg" else steps
    return Mixture(members, _STEPS[str(prior.steps)], prior.step_scale or rows**-0.5)


def _shrunk(size: int, *exempt: object) -> np.ndarray:
    """The columns of the slopes, but for those of these covariates."""
    return np.array([1 + j for j in range(size - 1) if j not in exempt], int)


def _places(coefficients: np.ndarray) -> np.ndarray:
    return np.arange(coefficients.size).reshape(coefficients.shape)
