"""The effects of the terms re(g): their estimates, and which of them a row gets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jqvp.data.categories import respellings
from jqvp.data.design import DesignSpec
from jqvp.data.estimability import Codes
from jqvp.data.panel import as_index
from jqvp.data.wording import listed
from jqvp.errors import warn
from jqvp.inference.groups import GroupEffects


@dataclass(frozen=True, eq=False)
class RandomEffects(GroupEffects):
    """Its `estimates` and `variances` are (G, Q), and the typical category's are zero.

    Attributes:
        errors: (G, Q), the posterior sd of each effect. The `variances` are given the lines.
        between: A root (1 + K, Q, 1 + K) of what each level's covariance owes to these categories
            being a sample. A row of a known category is free of that.
    """

    errors: tuple[np.ndarray, ...]
    between: tuple[np.ndarray, ...]

    def of_rows(self, design: DesignSpec, codes: Codes) -> tuple[Any, Any]:
        """(n, Q) or zero. A new category has the code G."""

        def total(by_set: tuple[np.ndarray, ...]) -> Any:
            ends = np.outer([0, np.nan], np.ones(by_set[0].shape[1]))  # for the codes G and −1
            pairs = zip(by_set, codes, strict=True)
            return sum(np.vstack([values, ends])[own] for values, own in pairs if own is not None)

        return total(self.estimates), total(self.variances)

    def spared(self, X: np.ndarray, codes: Codes) -> Any:
        """(n, Q) or zero: the part of the lines' variance that the rows' own effects cancel."""
        total: Any = 0
        for own, known, root in zip(codes, self.labels, self.between, strict=True):
            if own is not None:
                variances = sum((line[:, 0] + X @ line[:, 1:].T) ** 2 for line in root)
                total = total + np.where(own[:, None] < len(known), variances, 0)
        return total

    def _unseen(self, new: pd.DataFrame, known: pd.DataFrame) -> int:
        """A new category is the typical one, unless it only looks new."""
        labels, fitted = as_index(new).unique(), as_index(known)
        groups = respellings([*fitted, *labels])
        if alike := [own for own in groups if own[0] in fitted and own[-1] not in fitted]:
            warn(
                f"{listed(alike[0][-1:])} is new to the fit, so it gets the typical category. If "
                f"it means {listed(alike[0][:1])}, write it so."
            )
        return len(known)
