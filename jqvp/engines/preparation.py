"""What is settled before sampling: the levels that the data identify, and the sampler's units."""

from dataclasses import replace

import numpy as np

from jqvp.data.confounding import projections
from jqvp.data.dataset import Dataset
from jqvp.data.orthogonal import orthogonal_basis
from jqvp.data.scaling import Scaling, choose_scaling
from jqvp.data.selection import select_rows
from jqvp.engines.cores import ONE_BLAS_THREAD
from jqvp.engines.priors import prior_by_position
from jqvp.engines.settings import Settings


@ONE_BLAS_THREAD
def at_identified_levels(dataset: Dataset, settings: Settings) -> tuple[Dataset, Settings]:
    """For a censored response, select each level's rows, and note the levels that have too few."""
    if dataset.censoring is None:
        return dataset, settings
    dataset, levels, note = select_rows(dataset, settings.quantiles)
    dataset = replace(dataset, notes=tuple(filter(None, [*dataset.notes, note])))
    return dataset, replace(settings, quantiles=levels)


@ONE_BLAS_THREAD
def scale_for(dataset: Dataset, settings: Settings) -> Scaling:
    """Choose the sampler's units. Its `notes` say what makes the fit doubtful."""
    scaling = choose_scaling(dataset, settings.standardize, settings.quantiles)
    levels, size, rows = (
        len(settings.quantiles),
        dataset.design.linear,
        np.count_nonzero(dataset.weights),
    )
    # Common slopes that fit every row exactly gain at all the levels, and pay the prior once.
    if settings.model.has_common and size + 1 >= rows and settings.learning_rate * levels > 1.1:
        note = (
            f"{size} covariates can fit {rows} rows exactly. The likelihood counts each row at all "
            f"{levels} levels, so the posterior settles on such fits, and the quantiles coincide. "
            f"Set learning_rate=1/{levels}, or use fewer covariates."
        )
        scaling = replace(scaling, notes=(*scaling.notes, note))
    # A normal prior is about the covariate's own slope, so that must stay what it is.
    prior = prior_by_position(settings.prior, dataset.design, scaling)
    if settings.standardize and not settings.own_code:
        scaling = scaling.in_basis(orthogonal_basis(dataset, scaling.x_scale, prior.normal))  # type: ignore[arg-type]
    if prior.free and settings.model.shrinks_changes:
        controls = [j for j in range(size) if j not in (*prior.free, *prior.normal)]
        found = projections(scaling.apply(dataset.within)[1], dataset.weights, prior.free, controls)  # type: ignore[arg-type]
        scaling = scaling.projected(found)
    return scaling
