"""Compiled programs come back from disk when, and only when, that is right and safe."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jqvp.engines.gibbs import cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's modes and folders")

ONES = np.ones(3, np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JQVP_CACHE_DIR", str(tmp_path))
    # What JAX's own cache serves cannot be kept, so it must not take these, however slow the host.
    option = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[option]
    jax.config.update(option, 1e9)
    yield tmp_path / "programs"
    jax.config.update(option, before)


def times(factor, key="key"):
    """What the program under this key multiplies by: `factor`, unless it comes from the cache."""
    program = cache.compiled(
        key, lambda: jax.jit(lambda x: {"y": factor * x}).lower(ONES).compile()
    )
    return program(ONES)["y"][0]


def test_a_program_is_built_once_for_each_key(folder):
    assert [times(2), times(3), times(4, "other"), times(5, "other")] == [2, 2, 4, 4]
    assert [times(6, None), times(7, None)] == [6, 7]
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [
        0o700,
        0o600,
        0o600,
    ]


def test_other_source_flags_or_settings_give_another_program(monkeypatch):
    assert times(2) == 2
    with jax.default_matmul_precision("highest"):
        assert times(3) == 3
    monkeypatch.setattr(cache, "_SOURCE", ["edited"])
    assert times(4) == 4
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert times(5) == 5
    monkeypatch.setattr(jax, "__version__", "99")
    assert times(6) == 6


@pytest.mark.parametrize("word", ["off", "OFF", "0", ""])
def test_it_can_be_turned_off(word, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JQVP_CACHE_DIR", word)
    assert [times(2), times(3)] == [2, 3] and not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_file_is_replaced(damage, folder):
    times(2)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [times(3), times(4)] == [3, 3]


def test_a_file_under_the_name_of_another_is_not_loaded(folder):
    times(2), times(3, "other")
    first, second = sorted(folder.iterdir(), key=os.path.getmtime)
    second.replace(first)
    assert times(4) == 4


def test_what_another_user_could_have_written_is_not_loaded(folder, monkeypatch):
    times(2)
    next(folder.iterdir()).chmod(0o660)
    assert [times(3), times(4)] == [3, 3]
    folder.chmod(0o777)
    assert [times(5), times(6)] == [5, 6]
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert times(7) == 7


def test_a_folder_that_cannot_be_made_is_harmless(folder, capfd):
    folder.touch()
    assert [times(2), times(3)] == [2, 3] and capfd.readouterr() == ("", "")


def test_an_error_in_building_is_raised_as_it_is():
    with pytest.raises(ZeroDivisionError) as caught:
        cache.compiled("key", lambda: 1 / 0)
    assert caught.value.__context__ is None


def test_the_programs_used_longest_ago_make_room(folder, monkeypatch):
    times(2, "a"), times(3, "b")
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * path.stat().st_size)
    times(9, "a"), times(4, "c")
    assert [times(9, "a"), times(9, "c"), times(9, "b")] == [2, 4, 9]


def test_writers_at_once_leave_one_whole_file(folder):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(times, 8 * [2])) == 8 * [2]
    assert times(3) == 2 and len(list(folder.iterdir())) == 1


def test_a_new_process_loads_it_in_silence_also_beside_the_cache_of_jax(tmp_path):
    script = """
import sys, jax, numpy as np
from jqvp.engines.gibbs.cache import compiled
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
square = 4 * np.eye(2, dtype=np.float32)
for key in sys.argv[2:]:
    def build():
        print("built", key)
        return jax.jit(lambda a: jax.numpy.linalg.cholesky(a) + 1).lower(square).compile()
    assert np.asarray(compiled(key, build)(square))[0, 0] == 3
"""
    variables = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    del variables["JQVP_CACHE_DIR"]

    def run(*keys):
        command = [sys.executable, "-c", script, tmp_path / "jax", *keys]
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()[1::2]

    assert run("a") == ["a"]
    assert run("a", "b", "b") == ["b", "b"]  # which JAX's cache serves, so it cannot be kept
    assert len(list(tmp_path.glob("jqvp/programs/*"))) == 1


def test_a_new_process_fits_without_tracing_and_gets_the_same_draws():
    script = """
import jax, jqvp
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
fit = jqvp.sample("foodexp ~ income", jqvp.datasets.engel(), model="composite", quantiles=3)
print(sum("/compile/" in name for name in events), fit.beta.sum().hex())
"""
    variables = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", script]
    first, second = (subprocess.check_output(command, env=variables).split() for _ in range(2))
    assert int(first[0]) > 0 and second == [b"0", first[1]]
