"""The top-level names, and what importing them costs."""

import subprocess
import sys

import pytest

import jqvp


def test_every_exported_name_exists_and_is_documented():
    assert all(getattr(jqvp, name).__doc__ for name in jqvp.__all__)
    with pytest.raises(AttributeError, match="no attribute 'simple'"):
        _ = jqvp.simple


def test_the_classes_of_results_are_in_reach():
    names = "State Info Sampler VarFit Forecast PointEstimate estimators"
    assert set(names.split()) <= set(dir(jqvp)) and isinstance(jqvp.asis, jqvp.Sampler)
    assert jqvp.estimators.PointEstimate is jqvp.PointEstimate


def test_imports_are_light_and_change_nothing():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jqvp
jqvp.asis
assert "pandas" not in sys.modules
jqvp.sample
heavy = {"arviz", "blackjax", "dask", "formulaic", "matplotlib", "optax", "scipy.stats", "xarray"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1]
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
