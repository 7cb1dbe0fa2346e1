"""The joint-distribution test of group effects, selected rows and penalised terms, in every model.

    python -m benchmarks.exactness

The tests run a few of these cases. An exact sampler's largest z exceeds 4.5 once in 500 seeds.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import jqvp
from jqvp.kernels import columns
from jqvp.kernels.catalogue import MODELS
from tests.kernels import joint
from tests.kernels.test_groups_and_selection import z_of_panel, z_of_selection
from tests.kernels.test_penalised import z_of_curves, z_of_random

RESULTS = Path(__file__).with_name("results") / "exactness.csv"


def main() -> None:
    rows = []

    def record(test: Callable, model: str, case: str = "", **options: Any) -> None:
        z = test(model, jqvp.Prior(**joint.PROPER, **options))
        rows.append({"test": test.__name__[5:], "model": model, "case": case, "z": round(z, 2)})
        print(rows[-1], flush=True)

    for test in (z_of_panel, z_of_selection, z_of_curves, z_of_random):
        for model in MODELS:
            record(test, model)
        with patch.object(columns, "block_width", lambda length, size: 2):
            record(test, "centred", "blocks of columns")
    for test in (z_of_curves, z_of_random):
        record(test, "centred", "a walk of intercepts", intercept_walk=True)
    record(z_of_panel, "asis", "a free term", free=[2])
    with patch.object(joint, "LEVELS", np.array([0.1, 0.3, 0.45, 0.85])):
        record(z_of_panel, "smooth", "a free term and no middle level", free=[2])
    pd.DataFrame(rows).to_csv(RESULTS, index=False)


if __name__ == "__main__":
    main()
