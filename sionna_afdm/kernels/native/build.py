"""Compiles the C++ kernels for this machine, once, into a cache."""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import tensorflow as tf

from sionna_afdm.host.locks import locked
from sionna_afdm.host.paths import typed_path

SOURCES = Path(__file__).parent.parent / "csrc"
_FLAGS = "-std=c++17 -O2 -fno-math-errno -ffp-contract=fast -fPIC -shared -fvisibility=hidden -w"
#: Seconds to wait for another process's build, before making one more.
_LONGEST_WAIT = 300


def cache_directory() -> Path:
    """Where built kernels are kept."""
    if chosen := os.environ.get("SIONNA_AFDM_CACHE"):
        return typed_path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sionna_afdm"


def _compiler() -> list[str]:
    chosen = os.environ.get("CXX")
    for command in [shlex.split(chosen)] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    if not chosen and importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "c++"]
    raise RuntimeError(
        f"no C++ compiler was found ({chosen or 'g++, clang++, c++'}). Get one without admin "
        'rights by pip install "sionna-afdm[compiler]", install g++ or clang++, or name one in CXX'
    )


def _flags() -> list[str]:
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    default = "-march=native" if x86 else ""
    flags = _FLAGS.split() + (["-mprefer-vector-width=512"] if x86 else [])
    return flags + shlex.split(os.environ.get("SIONNA_AFDM_CXXFLAGS", default))


def _processor() -> str:
    """What tells CPUs apart, as the nodes of a cluster may share one home directory."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.node()
    return str(sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))}))


def library_path() -> Path:
    """The cached library for these sources, compiler, flags, TensorFlow version and CPU."""
    digest = hashlib.sha256(
        repr(
            (
                tf.__version__,
                sys.platform,
                platform.libc_ver(),
                _processor(),
                _flags(),
                os.environ.get("CXX"),
            )
        ).encode()
    )
    for source in sorted(SOURCES.rglob("*.*")):
        digest.update(source.read_bytes())
    return cache_directory() / f"kernels-{digest.hexdigest()[:20]}.so"


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _is_whole(library: Path) -> bool:
    """Loading a truncated library would crash the process, so each has a checksum beside it."""
    try:
        return _checksum(library) == library.with_suffix(".sha256").read_text()
    except OSError:
        return False


def _compile(target: Path) -> None:
    source = str(SOURCES / "handlers.cc")
    command = [
        *_compiler(),
        *_flags(),
        f"-I{SOURCES}",
        f"-I{tf.sysconfig.get_include()}",
        source,
        "-o",
        str(target),
    ]
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        print(
            "sionna_afdm compiles its kernels, once for this machine. That takes about a minute.",
            file=sys.stderr,
        )
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        errors = [line for line in run.stderr.splitlines() if "error" in line]
        raise RuntimeError(f"{command[0]} failed: {(errors or [run.stderr[-300:]])[0]}")


def build() -> Path:
    """Return the library, compiling it unless the cache has it.

    The lock only saves work. The rename keeps the cache whole, even where locks do not hold.
    """
    library = library_path()
    if _is_whole(library):
        return library
    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with locked(library.with_suffix(".lock"), _LONGEST_WAIT):
            if not _is_whole(library):
                with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
                    built, checksum = Path(scratch, "kernels.so"), Path(scratch, "sha256")
                    _compile(built)
                    checksum.write_text(_checksum(built))
                    built.replace(library)
                    checksum.replace(library.with_suffix(".sha256"))
    except OSError as error:
        raise RuntimeError(
            f"the cache cannot be written ({error}). Set SIONNA_AFDM_CACHE to a writable folder"
        ) from error
    return library
