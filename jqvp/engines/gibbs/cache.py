"""Compiled programs, kept between processes in the user's own cache folder.

A file is a checksum and then a pickle. Loading one runs its code, so only those that no other user
could have written are read. Whatever goes wrong here, the program is compiled as if there were no
cache.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from platformdirs import user_cache_path

from jqvp.files import writing

_MOST_BYTES = 2**28
# Read on import, so that it is the source of the code that runs, even if that is edited later.
_SOURCE = [
    hashlib.sha256(path.read_bytes()).hexdigest()
    for path in sorted(Path(__file__).parents[2].rglob("*.py"))
    if path.is_file()
]


def compiled(key: str | None, build: Callable[[], Compiled]) -> Compiled:
    """Load the program that an earlier process built, or build and keep it.

    Args:
        key: A text that tells this program from all others of this version of jqvp. None keeps
            nothing, and is for a program that holds a user's code.
        build: Traces, lowers and compiles it, under the JAX settings that hold at this call.
    """
    path = None
    with suppress(Exception):
        path = None if key is None else _path(key)
        if path:
            return _load(path)
    program = build()
    if path:
        with suppress(Exception):
            _keep(path, program)
    return program


def _path(key: str) -> Path | None:
    home = os.environ.get("JQVP_CACHE_DIR", user_cache_path("jqvp", appauthor=False))
    if str(home).lower() in ("", "0", "off") or not _SOURCE:
        return None
    folder = Path(home).expanduser() / "programs"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    name = hashlib.sha256(repr((key, _SOURCE, _surroundings())).encode()).hexdigest()
    return folder / f"{name}.program" if _is_private(folder.stat()) else None


def _surroundings() -> list[object]:
    """All else that a program depends on: the versions, the settings and the hardware."""
    processor: object = platform.node()
    if (about := Path("/proc/cpuinfo")).exists():
        lines = re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\b.*", about.read_text())
        processor = sorted(set(lines)) or processor
    return [
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__),
        [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        sorted(pair for pair in jax.config.values.items() if not re.search("cache|_log", pair[0])),
        (sys.platform, platform.machine(), processor),
        [(one.id, one.device_kind, one.client.platform_version) for one in jax.local_devices()],
    ]


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # which has no such modes, and shields a user's profile itself
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path) -> Compiled:
    with path.open("rb") as file:
        checksum, content = file.read(32), file.read()
        if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, content):
            raise ValueError(f"{path} is damaged, or open to other users.")
    backend, ids, (code, inputs, outputs) = pickle.loads(zlib.decompress(content))
    if b"lapack_" in code:  # JAX finds LAPACK only when it lowers a call to it, and crashes without
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
    devices = {device.id: device for device in jax.local_devices(backend=backend)}
    program = deserialize_and_load(code, inputs, outputs, backend, [devices[i] for i in ids])
    with suppress(OSError):
        os.utime(path)
    return program


def _keep(path: Path, program: Compiled) -> None:
    """Store the program, and drop those that were used longest ago if they take too much room."""
    devices = program.runtime_executable().local_devices()  # type: ignore[union-attr]
    backend, parts = devices[0].platform, serialize(program)
    # A program that came from JAX's own cache is serialised without its machine code, and would
    # load but not run. On Linux that can be seen. Elsewhere, JAX's cache is left to do the work.
    if (backend, sys.platform) == ("cpu", "linux"):
        if b"\x7fELF" not in parts[0]:
            return
    elif jax.config.values["jax_compilation_cache_dir"]:
        return
    content = zlib.compress(pickle.dumps((backend, [one.id for one in devices], parts)), 1)
    with writing(path, private=True) as file:
        file.write(_checksum(path, content) + content)
    files = [*path.parent.glob("*.program"), *path.parent.glob(".jqvp-*.tmp")]
    total = 0
    for old in sorted(files, key=os.path.getmtime, reverse=True):
        if (total := total + old.stat().st_size) > _MOST_BYTES:
            old.unlink(missing_ok=True)
