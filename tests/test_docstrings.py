"""The examples in the docstrings run, and print what they show."""

import doctest
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jqvp

ROOT = Path(jqvp.__file__).parents[1]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("jqvp/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]
EXAMPLES = [
    example
    for module in MODULES
    for example in doctest.DocTestFinder().find(import_module(module), globs={})
    if example.examples
]


@pytest.fixture(scope="module")
def fit():
    return jqvp.sample("foodexp ~ income", jqvp.datasets.engel())


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example(example, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    engel, report = jqvp.datasets.engel(), []
    example.globs = {"jqvp": jqvp, "np": np, "pd": pd, "engel": engel, "fit": fit}
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    failed = runner.run(example, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
