"""A pytest plugin that shares the test files between two runs, so that they end together.

Each run takes the tests in `BOTH`. Then one starts from the first file and the other from the
last, until they meet. So every file runs, and only the few in the middle ever change sides.
"""

from collections.abc import Iterator
from fnmatch import fnmatch
from itertools import chain, pairwise
from pathlib import Path

import pytest

# What may differ between versions of JAX, ArviZ or xarray: each model's exactness, the numerics,
# and all that is stored.
BOTH = (
    "tests/kernels/test_joint_distribution.py::test_each_model_is_exact*",
    "tests/kernels/test_meshes.py::*",
    "tests/numerics/*",
    "tests/*/test_stor*",
    "tests/results/test_format*",
    "tests/results/test_plots.py::*",
    "tests/gibbs/test_cache.py::*",
    "tests/test_package.py::*",
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--claims", type=Path, help="a folder that both runs share, empty at first")
    parser.addoption("--backwards", action="store_true", help="start from the last file")


def _claimed(session: pytest.Session) -> Iterator[pytest.Item]:
    files: dict[str, list[pytest.Item]] = {}
    for item in session.items:
        if any(fnmatch(item.nodeid, pattern) for pattern in BOTH):
            yield item
        else:
            files.setdefault(item.nodeid.partition("::")[0], []).append(item)
    for name in reversed(files) if session.config.option.backwards else files:
        try:
            (session.config.option.claims / name).mkdir(parents=True)
        except FileExistsError:
            continue
        yield from files[name]


def pytest_runtestloop(session: pytest.Session) -> bool:
    if session.testsfailed:
        raise session.Interrupted("Some tests could not be collected.")
    for item, following in pairwise(chain(_claimed(session), [None])):
        item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
    return True
