"""The estimators and metric of the stored folder own_sweep_v1. Any edit makes them others."""

from dataclasses import dataclass
from functools import partial

import numpy as np


def shrunk(y, X, levels, share=0.0):
    columns = np.c_[np.ones(len(y)), X]
    return (1 - share) * np.tile(np.linalg.lstsq(columns, y)[0], (len(levels), 1))


def closure(share):
    return lambda y, X, levels: shrunk(y, X, levels, share)


@dataclass
class Shrunk:
    share: float

    def __call__(self, y, X, levels):
        return shrunk(y, X, levels, self.share)


MODELS = {"plain": shrunk, "partial": partial(shrunk, share=0.1), "closure": closure(0.2)}
METRICS = {"first": lambda fit, trial: trial.y[0]}
