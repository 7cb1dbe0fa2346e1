"""Random combinations of options on clean data: near the truth with no warning, or refused."""

import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

import jqvp
from jqvp.engines import running

ROWS, LEVELS = 480, [0.3, 0.5, 0.7]
MODELS = ["asis", "smooth", "noncentred", "centred", "composite", "independent", "horseshoe"]


@dataclass(frozen=True)
class Case:
    """Options, and data whose slopes are the same at every level."""

    groups: str
    limits: str
    model: str
    free: tuple[str, ...]
    weights: str
    cluster: object
    skew: float
    slope: float
    effects: float
    seed: int

    def sample(self):
        rng, person = np.random.default_rng(self.seed), np.arange(ROWS) // 8
        year, (z, noise) = rng.integers(6, size=ROWS), rng.normal(size=(2, ROWS))
        # Even quantiles of a lognormal. In a random sample one row may hold most of the variance,
        # and that rightly draws a warning.
        x = np.exp(self.skew * rng.permutation(ndtri(np.linspace(0.003, 0.997, ROWS))))
        x += rng.uniform(size=ROWS)[person]
        y = self.slope * x + z + noise
        for name, codes in ("person", person), ("year", year):
            y += (name in self.groups) * self.effects * rng.normal(size=ROWS)[codes]
        low, high = np.quantile(y, [0.15, 0.85])
        table = pd.DataFrame({"x": x, "z": z, "person": person, "year": year})
        table = table.assign(town=person // 2, floor=low + rng.uniform(-0.5, 0, ROWS))
        lower = {"lower": low, "by row": "floor", "both": low}.get(self.limits)
        upper = high if self.limits in ("upper", "both") else None
        table["y"] = pd.Series(y).clip(table.floor if lower == "floor" else lower, upper)
        weights = {
            "freq_weights": rng.integers(1, 4, ROWS),
            "sampling_weights": rng.uniform(20, 100, ROWS),
        }
        return jqvp.sample(
            "y ~ x + z" + (self.groups and f" | {self.groups}"),
            table,
            quantiles=LEVELS,
            model=self.model,
            prior=jqvp.Prior(free=self.free),
            censored=(lower, upper) if self.limits else None,
            cluster=self.cluster,
            progress=False,
            **{name: values for name, values in weights.items() if name == self.weights},
        )


def cases(**fixed):
    choices = {
        "groups": ["", "person", "person + year"],
        "limits": ["", "lower", "upper", "by row", "both"],
        "model": MODELS,
        "free": [(), ("x",), ("z",)],
        "weights": ["", "freq_weights", "sampling_weights"],
        "cluster": ["town", None, "person"],
        "skew": [1.5, 0.5, 1.0],
        "slope": [3.0, -0.5, -30.0],
        "effects": [1.0, 50.0],
    }
    drawn = {name: st.sampled_from(values) for name, values in (choices | fixed).items()}
    return st.builds(Case, **drawn, seed=st.integers(0, 10**6))


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", jqvp.DataWarning)
        warnings.simplefilter("error", jqvp.ConvergenceWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


class Ready(Exception):
    """Carries the problem that the chains would have been given."""


def stop(problem, *_):
    raise Ready(problem)


@settings(max_examples=150)
@given(cases(limits=[""]) | cases(groups=[""]) | cases())
def test_any_combination_reaches_the_sampler_in_sound_units_or_is_refused_by_name(case):
    with (
        mock.patch.object(running, "run_one", stop),
        pytest.raises((Ready, ValueError)) as stopped,
    ):
        case.sample()
    if case.free and case.model == "composite":  # Options are checked before the data.
        stopped.match(r"Prior\(free=...\) has no meaning in the 'composite' model")
    elif case.groups and case.limits:
        stopped.match("censored= cannot go with group effects")
    else:
        assert stopped.type is Ready, stopped.value
        assert 0.5 < stopped.value.args[0].scaling.y_scale < 2


# Each of these compiles once. Whatever else is drawn changes only the data.
PROGRAMS = [
    ([""], [""], "smooth", ("x",)),
    (["person"], [""], "asis", ()),
    (["person + year"], [""], "independent", ()),
    ([""], ["lower", "upper", "by row", "both"], "asis", ("z",)),
]


@pytest.mark.parametrize(("groups", "limits", "model", "free"), PROGRAMS)
@settings(max_examples=6)
@given(st.data())
def test_the_slopes_come_near_the_truth(groups, limits, model, free, data):
    case = data.draw(cases(groups=groups, limits=limits, model=[model], free=[free]))
    found = case.sample().summary().query("term != 'Intercept'")
    errors = abs(found.estimate - found.term.map({"x": case.slope, "z": 1}))
    # About 150 slopes are judged, with errors from as few as 30 clusters.
    assert len(found) == 2 * len(LEVELS) and (errors < 4.5 * found.se).all()
    assert (found.se < 0.5).all()
