"""Signal-adaptive variable selection (SAVS; Ray and Bhattacharya 2018)."""

from typing import Any

import numpy as np
import pandas as pd

from jqvp.arrays import namespace
from jqvp.engines.posterior import Posterior
from jqvp.results.result import PointEstimate
from jqvp.results.tables.table import Table


class SparseFit(PointEstimate):
    """A fit in whose draws small effects and small variation are exactly zero. Made by `Fit.savs`.

    Each draw of a coefficient c with design column x becomes c·max(0, 1 − 1/(|c|³‖x‖²)). This is
    done for the common slope β_0j and for each level's σ_qj. Curves stay as they are. It
    predicts from the mean of these draws, and has neither intervals nor a split-panel correction.

    Examples:
        >>> fit.savs().predict(engel.head()).shape
        (5, 19)
    """

    def __init__(self, posterior: Posterior) -> None:
        if "sigma" not in posterior.settings.parameters:
            raise ValueError(
                f"SAVS needs model='asis' or 'noncentred', but this fit is "
                f"{posterior.model_name!r}. Fit again with one of those."
            )
        dataset, scaling = posterior.data("SAVS"), posterior.scaling
        draws = posterior.run.draws
        _, X = scaling.apply(dataset.within)
        linear, curves = np.split(draws["beta"], [dataset.design.linear], axis=-1)
        norms = dataset.weights @ X[:, : dataset.design.linear] ** 2
        common, variation = sparsified(draws | {"beta": linear}, norms)
        slopes = common + variation

        self._shares = {
            "has_effect": (slopes != 0).any(axis=2).mean(axis=(0, 1)),
            "varies": (variation != 0).any(axis=2).mean(axis=(0, 1)),
        }
        alpha, beta = scaling.coefficients(
            draws["alpha"].astype(float), np.concatenate([slopes, curves], -1)
        )
        lines = np.concatenate([alpha[..., None], beta], axis=-1)
        super().__init__(posterior.with_draws(lines, "The mean of the draws after SAVS"))

    @property
    def alpha(self) -> np.ndarray:
        """Draws of the intercepts, (chain, draw, Q)."""
        return self._solution.draws[..., 0]

    @property
    def beta(self) -> np.ndarray:
        """Sparse draws of the slopes, (chain, draw, Q, K)."""
        return self._solution.draws[..., 1:]

    @property
    def inclusion(self) -> pd.DataFrame:
        """For each term, the share of draws in which it `has_effect`, and `varies` by quantile.

        Examples:
            >>> list(fit.savs().inclusion)
            ['has_effect', 'varies']
        """
        return Table(self._shares, pd.Index(self.terms[: self._design.linear], name="term"))

    def __repr__(self) -> str:
        shares = self.inclusion.to_string(float_format="{:.2f}".format, max_rows=40)
        caption = "Shares of the draws. They rank the terms, and are no probabilities."
        return f"{super().__repr__()}\n\n{caption}\n{shares}"


def sparsified(draws: dict[str, Any], norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The common slopes (..., 1, K) and the variation (..., Q, K), given each column's ‖x‖²."""
    common = draws["beta0"][..., None, :].astype(float)
    # The column of σ is z·x and β − β_0 is σz, so no tiny σ needs to be divided by.
    variation = draws["beta"] - common
    variation *= _share_kept(abs(draws["sigma"]) * variation**2 * norms)
    common *= _share_kept(abs(common) ** 3 * variation.shape[-2] * norms)
    return common, variation


def _share_kept(signal: np.ndarray) -> np.ndarray:
    return 1 - 1 / namespace(signal).maximum(signal, 1)
