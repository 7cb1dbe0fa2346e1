"""Settings and fixtures for every test."""

import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Test processes share their compiled programs.
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
# jqvp's own cache knows a program by its source, so it would not see that a test has patched one.
os.environ["JQVP_CACHE_DIR"] = "off"
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """Find a file of the real data and references, which lie beside the checkout."""

    def find(name):
        path = ROOT.parent / "shared" / name
        if not path.exists():
            pytest.skip(f"{name} is third-party material that is not part of this checkout")
        return path

    return find
