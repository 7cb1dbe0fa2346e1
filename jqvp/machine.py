"""The memory and cores that this process may use, within a container's or a batch job's limits."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
# For version 2 and version 1 of cgroups: the limit, the use, and the prefix in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_memory() -> int:
    """The bytes that this process can still take."""
    import psutil

    own = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    for group in _cgroups("memory"):
        words = _words(group / "memory.stat")
        stat = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, use_file, prefix in _MEMORY_FILES:
            if limit := _number(*_words(group / limit_file)):
                # The group's other processes count. Cached files give way, so they do not.
                cached = sum(_number(stat.get(f"{prefix}{s}active_file", "")) for s in ("", "in"))
                room.append(limit - max(_number(*_words(group / use_file)) - cached, own.rss))
    per_cpu = _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    if megabytes := _slurm("MEM_PER_NODE") or per_cpu:
        room.append(megabytes * 2**20 - own.rss)
    if sys.platform == "linux":
        import resource

        for kind, used in (resource.RLIMIT_AS, own.vms), (resource.RLIMIT_DATA, own.data):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - used)
    return max(min(room), 0)


def core_count() -> int:
    """The cores that this process can keep busy."""
    counts = [_slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")]
    has_affinity = hasattr(os, "sched_getaffinity")
    counts.append(len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1)
    for group in _cgroups("cpu"):
        words = _words(group / "cpu.max") or [
            word for part in ("quota", "period") for word in _words(group / f"cpu.cfs_{part}_us")
        ]
        if period := _number(*words[1:]):
            counts.append(math.ceil(_number(*words) / period))
    return min(filter(None, counts))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, whose limits bind too."""
    entries = (line.split(":", 2) for line in _text(_ROOT / "proc/self/cgroup").splitlines())
    groups = {name: PurePosixPath(path) for _, names, path in entries for name in names.split(",")}
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        mount, _, system = line.partition(" - cgroup")
        if system.startswith("2 "):
            group = groups.get("")
        elif controller in system.rpartition(" ")[2].split(","):
            group = groups.get(controller)
        else:
            continue
        top, point = mount.split()[3:5]
        # A container may be shown only its own group, under whatever name.
        inside = group.relative_to(top) if group and group.is_relative_to(top) else PurePosixPath()
        yield from (_ROOT / point.lstrip("/") / part for part in (inside, *inside.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _number(word: str = "", *_: str) -> int:
    """The first word as a number, or 0 for no limit, which is written as "max" or -1."""
    return int(word) if word.isdecimal() else 0


def _slurm(name: str) -> int:
    return _number(os.environ.get(f"SLURM_{name}", ""))
