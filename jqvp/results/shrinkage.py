"""What a table or a report says of shrinkage, lest a shrunk slope be taken for a plain one."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jqvp.data.wording import listed
from jqvp.engines.estimate import Estimate
from jqvp.engines.posterior import Posterior, is_composite
from jqvp.results.intervals import Intervals

_ERROR = 1.2  # a standard error of plain quantile regression, over its posterior's sd


def word(chosen: Intervals) -> str:
    """The word "Shrunk" or "Debiased", or none where the prior is flat anyway."""
    if chosen.debiased:
        return "Debiased"
    return "Shrunk" if isinstance(chosen.fit, Posterior) and chosen.fit.is_shrunk else ""


def note(chosen: Intervals, columns: Sequence[int] | None = None) -> str:
    """One or two sentences on the slopes of these covariates, by default all."""
    if chosen.debiased:
        return "Debiased: the prior's shrinkage is taken out, by a Gaussian approximation."
    if not isinstance(fit := chosen.fit, Posterior) or not fit.is_shrunk:
        return ""
    if fit.debiased is None:
        return "Slopes are shrunk by the prior."
    said = f"Slopes are shrunk by the prior; debiased=True undoes that. {far_terms(fit, columns)}"
    return textwrap.fill(said.strip(), 80)


def far_terms(fit: Estimate, columns: Sequence[int] | None = None) -> str:
    """A sentence on the terms that shrinkage moves by more than a standard error, if any.

    It looks at the middle level and at the mean over all, since some one level is often so far.
    """
    if not isinstance(fit, Posterior) or not fit.is_shrunk:
        return ""
    if fit.debiased is None or fit.reached.all():
        return ""
    kept, terms = ~fit.reached, fit.design.terms
    own, other = fit.coefficients[kept, 1:], fit.debiased.coefficients[kept, 1:]
    slopes = fit.scaling.combinations(np.eye(len(fit.names))[1:])
    se = _ERROR * np.sqrt(np.vecdot(slopes @ fit.debiased.blocks()[kept], slopes))
    gaps, middle = abs(other - own) / np.maximum(se, 1e-300), abs(fit.levels[kept] - 0.5).argmin()
    sizes = np.maximum(gaps[middle], gaps.mean(axis=0))
    sizes[np.isin(terms, fit.design.null_space.collinear_terms)] = 0
    sizes[fit.design.linear :] = 0
    far = [j for j in np.argsort(-sizes) if sizes[j] > 1 and (columns is None or j in columns)]
    if not far:
        return ""
    j = far[0]
    level = middle if gaps[middle, j] > 1 else gaps[:, j].argmax()
    where = "" if is_composite(fit.settings) else f" at tau = {fit.levels[kept][level]:.4g}"
    said = f"Debiased, {terms[j]!r} is {other[level, j]:.3g} and not {own[level, j]:.3g}{where}."
    return said + f" It also moves {listed((terms[k] for k in far[1:]), 3)}." * (len(far) > 1)


def of_contrasts(fit: Posterior) -> str:
    """What a table of the model's own contrasts should say of those that the prior shrinks."""
    if not fit.shrunk.any():
        return ""
    names = listed(np.array(fit.names)[fit.shrunk], 4)
    return f"The contrast is shrunk towards zero for {names}; debiased=True undoes that."
