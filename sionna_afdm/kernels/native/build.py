"""The cache of compiled units. Those that it lacks are compiled in parallel."""

import ctypes
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import tensorflow as tf

from sionna_afdm.core.host import memory
from sionna_afdm.core.host.locks import locked
from sionna_afdm.core.host.paths import remove_leftovers, typed_path, written_whole
from sionna_afdm.core.host.progress import compiling
from sionna_afdm.kernels.native import compiler, units
from sionna_afdm.kernels.native.units import Unit

#: Seconds to wait for another process that compiles the same unit, before compiling it here too.
_LONGEST_WAIT = 300
#: A compiler takes up to 400 MB, and a link needs about eight units.
_COMPILER_BYTES, _MOST_COMPILERS = 400_000_000, 8
_SET_THE_CACHE = "Set SIONNA_AFDM_CACHE to a writable folder with free space"


def cache_directory() -> Path:
    """Where compiled kernels are kept."""
    if chosen := os.environ.get("SIONNA_AFDM_CACHE"):
        return typed_path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sionna_afdm"


def _processor() -> str:
    """What tells CPUs apart, as the nodes of a cluster may share one home directory."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.node()
    return str(sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))}))


def library_folder() -> Path:
    """The cache's folder for these sources, compiler, flags, TensorFlow version and CPU."""
    system = (tf.__version__, sys.platform, platform.libc_ver(), _processor())
    digest = hashlib.sha256(repr((*system, compiler.flags(), os.environ.get("CXX"))).encode())
    for source in sorted(compiler.SOURCES.rglob("*.*")):
        digest.update(source.read_bytes())
    return cache_directory() / f"kernels-{digest.hexdigest()[:20]}"


def _library(folder: Path, unit: Unit) -> Path:
    return folder / f"{unit.name}.so"


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _defect(library: Path) -> str | None:
    """Why this process cannot load ``library``, or ``None`` if it can.

    Loading a truncated library would crash the process, so each has a checksum beside it. A whole
    one may need the runtime of a compiler that only another job had loaded.
    """
    try:
        if _checksum(library) != library.with_suffix(".sha256").read_text(errors="replace"):
            return "its checksum is wrong"
        ctypes.CDLL(str(library))
    except OSError as error:
        return str(error)
    return None


def _compile(unit: Unit, library: Path) -> None:
    checksum = library.with_suffix(".sha256")
    with written_whole(checksum) as new_checksum, written_whole(library) as new_library:
        compiler.compile_unit(unit, new_library)
        new_checksum.write_text(_checksum(new_library))
    remove_leftovers(library)
    remove_leftovers(checksum)


def _build_one(unit: Unit, library: Path) -> None:
    """The lock only saves work. The rename keeps the cache whole, even where locks do not hold."""
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with locked(library.with_suffix(".lock"), _LONGEST_WAIT):
            if _defect(library):
                _compile(unit, library)
    except OSError as error:
        # Without locks, a process that finishes first takes our scratch files for leftovers.
        if _defect(library):
            raise RuntimeError(
                f"the cache {library.parent} cannot be written ({error.__cause__ or error}). "
                f"{_SET_THE_CACHE}"
            ) from error
    if defect := _defect(library):
        raise RuntimeError(
            f"{compiler.command()[0]} built {library}, which cannot be loaded ({defect}). Add that "
            "compiler's runtime libraries to LD_LIBRARY_PATH, or name another compiler in CXX"
        )


def _num_compilers() -> int:
    """One for each core that this process may use, if the memory allows."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    fitting = max(memory.batch_bytes() // _COMPILER_BYTES, 1)
    return min(cores or 1, fitting, _MOST_COMPILERS)


def build(wanted: Sequence[Unit], folder: Path) -> dict[Unit, Path]:
    """The library of each unit. Those that ``folder`` cannot supply are compiled, in order."""
    libraries = {unit: _library(folder, unit) for unit in wanted}
    if missing := [unit for unit, library in libraries.items() if _defect(library)]:
        pool = ThreadPoolExecutor(_num_compilers())
        try:
            jobs = [pool.submit(_build_one, unit, libraries[unit]) for unit in missing]
            for job in compiling(as_completed(jobs), len(jobs)):
                job.result()
        finally:  # After an error or Ctrl-C, no further compiler is started.
            pool.shutdown(cancel_futures=True)
    return libraries


def check_all_can_be_built(folder: Path) -> None:
    """Raise unless every unit is in ``folder``, or could be compiled into it when it is needed."""
    try:
        compiler.command()
        if folder.exists() and not os.access(folder, os.W_OK):
            raise RuntimeError(f"the cache {folder} cannot be written. {_SET_THE_CACHE}")
    except RuntimeError as error:
        if any(_defect(_library(folder, unit)) for unit in units.everything()):
            raise RuntimeError(
                f"{error}. Or fill the cache first, with afdm.compile_kernels() on a machine that "
                "has a compiler, the same CPU and the same C++ runtime"
            ) from None
