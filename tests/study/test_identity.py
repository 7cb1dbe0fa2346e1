"""A folder tells a user's estimators apart by all that they hold, and knows each one again."""

import enum
import operator
import runpy
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import jqvp
from jqvp.fitting.identity import code_identity
from jqvp.storage.folders import as_json

HERE = Path(__file__).parent
OWN = SimpleNamespace(**runpy.run_path(str(HERE / "own_functions.py")))
sweep = partial(jqvp.study.sweep, 5, rows=60, quantiles=3, datasets=2)


@dataclass(slots=True)
class Slotted:
    value: object

    def method(self):
        return self.value


class Pair(NamedTuple):
    value: object


class Guarded:
    def __init__(self, value):
        self.lock, self.value, self.me = threading.Lock(), value, self


Choice = enum.Enum("Choice", "first second")


def enclosing(value):
    return lambda: value


def with_constant(value):
    return type("Made", (), {"constant": value, "__call__": lambda self: self.constant})()


def with_method(value):
    method = (lambda self: 1) if value == 1 else (lambda self: 2)
    return type("Made", (), {"method": method, "__call__": lambda self: self.method()})()


def nested(value, depth=12):
    return nested([value], depth - 1) if depth else value


@pytest.mark.parametrize(
    "make",
    [
        OWN.Shrunk,
        with_constant,
        with_method,
        operator.itemgetter,
        lambda a: Slotted(a).method,
        lambda a: partial(print, Slotted(a)),
        lambda a: jax.jit(enclosing(Slotted(a))),
        lambda a: jax.vmap(enclosing(Slotted(a))),
        lambda a: cache(enclosing(Slotted(a))),
        lambda a: enclosing(Pair(a)),
        lambda a: enclosing(Guarded(a)),
        lambda a: enclosing(SimpleNamespace(inner=SimpleNamespace(a=a))),
        lambda a: enclosing(Choice(a)),
        lambda a: enclosing(nested(a)),
        lambda a: enclosing({Pair(a), "b"}),
        lambda a: enclosing({(1, 2): a}),
        lambda a: enclosing(Path(f"file{a}")),
        lambda a: enclosing(np.r_[np.zeros(5000), a, np.zeros(5000)]),
        lambda a: enclosing([*range(2000), a]),
        lambda a: enclosing(pd.DataFrame({f"column{a}": ["x"]})),
        lambda a: enclosing(np.random.default_rng(a)),
        lambda a: enclosing(jax.random.key(a)),
        lambda a: enclosing(jqvp.Prior(step_scale=a)),
    ],
)
def test_whatever_a_callable_holds_tells_it_apart(make):
    first, again, second = (as_json(code_identity(make(a), "m")["holds"]) for a in (1, 1, 2))
    assert first == again != second


def test_a_folder_names_the_difference(tmp_path):
    fits = sweep({"m": OWN.Shrunk(0.1)}, folder=tmp_path).fits
    pd.testing.assert_frame_equal(sweep({"m": OWN.Shrunk(0.1)}, folder=tmp_path).fits, fits)
    with pytest.raises(ValueError, match=r"m\.function\.holds\.share was 0\.1 and is now 0\.2"):
        sweep({"m": OWN.Shrunk(0.2)}, folder=tmp_path)


def test_metrics_are_told_apart_too(tmp_path):
    def metrics(value):
        holder = Slotted(value)
        return {"mine": lambda fit, trial: holder.value}

    sweep("brw", metrics=metrics(1), folder=tmp_path)
    with pytest.raises(ValueError, match=r"holder\..*value was 1 and is now 2"):
        sweep("brw", metrics=metrics(2), folder=tmp_path)


def test_a_changed_global_is_warned_of_and_no_text_is_stored(tmp_path):
    space = {"shrunk": OWN.shrunk, "share": 0.1, "password": "sesame"}
    exec("def helper(): return password and share\nfit = lambda *a: shrunk(*a, helper())", space)
    sweep({"m": space["fit"]}, folder=tmp_path)
    assert "sesame" not in (tmp_path / "_settings.json").read_text()
    space["share"] = 0.2
    with pytest.warns(jqvp.DataWarning, match=r"globals\.share was 0\.1 and is now 0\.2"):
        sweep({"m": space["fit"]}, folder=tmp_path)


def test_another_process_gives_the_same_identity():
    script = """
import dataclasses, pathlib, jax, numpy as np
from jqvp.fitting.identity import code_identity
from jqvp.storage.folders import as_json
@dataclasses.dataclass
class Mine:
    parts: tuple
    def __call__(self, x): return np.mean(x in {"a", "b", "c"})
parts = {"a", "b", "c"}, object(), pathlib.Path("p"), jax.jit(lambda x: x), np.add, np.median
print(as_json(code_identity(Mine(parts), "m")))
"""
    first, second = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    assert first == second and b"parts" in first


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it knows them by their bytecode")
@pytest.mark.filterwarnings("error")
def test_functions_partials_and_closures_of_format_version_1_resume(tmp_path):
    folder = shutil.copytree(HERE / "own_sweep_v1", tmp_path / "run")
    stored = pd.read_parquet(folder)
    fits = sweep(OWN.MODELS, metrics=OWN.METRICS, folder=folder).fits
    assert fits["seconds"].tolist() == stored["seconds"].tolist()
    with pytest.raises(ValueError, match="other settings"):
        sweep(OWN.MODELS | {"closure": OWN.closure(0.5)}, metrics=OWN.METRICS, folder=folder)


def test_a_folder_that_lacks_the_state_of_an_object_resumes_with_a_warning(tmp_path):
    folder = shutil.copytree(HERE / "object_sweep_v1", tmp_path / "run")
    with pytest.warns(jqvp.DataWarning, match="does not record the state of 'Shrunk'"):
        fits = sweep({"object": OWN.Shrunk(0.3)}, folder=folder).fits
    assert fits["seconds"].tolist() == pd.read_parquet(folder)["seconds"].tolist()
