"""R's qgam, with its model for the variance. `QGAM_RSCRIPT` names an Rscript that has it."""

import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Answers(NamedTuple):
    """For each data set: the estimates and errors (new rows, levels), and the seconds to fit."""

    estimates: list[np.ndarray]
    errors: list[np.ndarray]
    seconds: np.ndarray


def qgam(
    terms: str, fitted: Sequence[pd.DataFrame], new: Sequence[pd.DataFrame], levels: np.ndarray
) -> Answers:
    """Fit y on terms in jqvp's spelling, with 20 basis functions, and 10 in the variance."""
    terms = re.sub(r"\bs\((\w+), by=(\w+)\)", r"\2 + s(\1, by=\2)", terms)
    terms = re.sub(r"\bs\((.*?)\)", r"s(\1, k=K)", terms).replace("period=1", 'bs="cc"')
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("fitted.csv", "new.csv", "answer.csv")]
        for tables, path in zip((fitted, new), paths, strict=False):
            pd.concat(table.assign(set=n) for n, table in enumerate(tables)).to_csv(path)
        program = os.environ.get("QGAM_RSCRIPT", "Rscript"), Path(__file__).with_suffix(".R")
        subprocess.run([*program, *paths, terms, ",".join(map(str, levels))], check=True)
        sets = pd.read_csv(paths[2]).groupby("set")
    estimates, errors = (
        [own[name].to_numpy().reshape(len(levels), -1).T for _, own in sets]
        for name in ("estimate", "se")
    )
    return Answers(estimates, errors, sets.seconds.first().to_numpy())
