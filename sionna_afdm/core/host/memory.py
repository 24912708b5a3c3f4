"""The memory that this process may use, under the limits of its shell, container or job."""

import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
#: The limits of a control group in versions 1 and 2. Above ``memory.high`` a process crawls.
_LIMIT_FILES = ("memory.limit_in_bytes", "memory.max", "memory.high")
#: What Python, TensorFlow and a compiled link take. It is not measured, so that the same limit
#: always gives the same batch size, and hence the same counts.
_LIBRARY_BYTES = 2**30


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _numbers_in(path: Path, pattern: str) -> list[int]:
    return [int(x) for x in re.findall(pattern, _text_of(path), re.MULTILINE)]


def _physical_bytes() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 2**34


def _enclosing_groups(mount: Path, group: str) -> list[Path]:
    """The folders of a control group and of all visible groups above it."""
    names = Path(group).parts[1:]
    # In a container the mount is the container's own group, so the path's start is missing.
    while names and not mount.joinpath(*names).is_dir():
        names = names[1:]
    return [mount.joinpath(*names[:depth]) for depth in range(len(names) + 1)]


def _cgroup_limits() -> Iterator[int]:
    memberships = re.findall(
        r"^\d+:(|[\w,]*memory[\w,]*):(.*)", _text_of(_PROCESS / "cgroup"), re.M
    )
    for controllers, group in memberships:
        for folder in _enclosing_groups(_CGROUPS / controllers, group):
            for name in _LIMIT_FILES:
                yield from _numbers_in(folder / name, r"^\d+")
            yield from _numbers_in(folder / "memory.stat", r"^hierarchical_memory_limit (\d+)")


def _slurm_limits() -> Iterator[int]:
    """SLURM may enforce a job's memory by polling, without a control group. Zero means no limit."""

    def setting(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    num_cpus = setting("CPUS_ON_NODE") or setting("CPUS_PER_TASK") or 1
    if megabytes := setting("MEM_PER_NODE") or setting("MEM_PER_CPU") * num_cpus:
        yield megabytes * 2**20


def _ulimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind in (resource.RLIMIT_DATA, resource.RLIMIT_RSS, resource.RLIMIT_AS):
        limit, _ = resource.getrlimit(kind)
        if limit == resource.RLIM_INFINITY:
            continue
        if kind == resource.RLIMIT_AS:  # TensorFlow maps gigabytes that it never touches.
            limit -= 1024 * sum(_numbers_in(_PROCESS / "status", r"^VmSize:\s*(\d+)"))
        yield limit


@functools.cache
def batch_bytes() -> int:
    """The bytes that one call of a link may need, by the link's estimate.

    That is half of the machine's memory, or half of what the tightest limit leaves free.
    """
    limits = [*_cgroup_limits(), *_slurm_limits(), *_ulimits()]
    free = [max(limit - _LIBRARY_BYTES, _LIBRARY_BYTES // 8) for limit in limits]
    return min([_physical_bytes(), *free]) // 2
