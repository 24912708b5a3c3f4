"""Finds a C++ compiler, and compiles one unit with it."""

import errno
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import tensorflow as tf

from sionna_afdm.kernels.native.units import Unit

SOURCES = Path(__file__).parent.parent / "csrc"
_FLAGS = "-std=c++17 -O2 -fno-math-errno -ffp-contract=fast -fPIC -shared -fvisibility=hidden -w"
_NO_SPACE = re.compile("No space left|NoSpaceLeft|[Qq]uota exceeded|File too large|File size limit")


def command() -> list[str]:
    """The command that starts the compiler. Raises a ``RuntimeError`` if there is no compiler."""
    chosen = os.environ.get("CXX")
    for candidate in [shlex.split(chosen)] if chosen else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(candidate[0]):
            return candidate
    if not chosen and importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "c++"]
    raise RuntimeError(
        f"no C++ compiler was found ({chosen or 'g++, clang++, c++'}). Get one without admin "
        'rights by pip install "sionna-afdm[compiler]", install g++ or clang++, or name one in CXX'
    )


def flags() -> list[str]:
    """The flags that all units share."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    default = "-march=native" if is_x86 else ""
    fixed = _FLAGS.split() + (["-mprefer-vector-width=512"] if is_x86 else [])
    return fixed + shlex.split(os.environ.get("SIONNA_AFDM_CXXFLAGS", default))


def compile_unit(unit: Unit, target: Path) -> None:
    """Compile ``unit`` into the shared library ``target``. A full disk gives an ``OSError``."""
    arguments = [
        *command(),
        *flags(),
        *(f"-D{macro}" for macro in unit.macros),
        f"-I{SOURCES}",
        f"-I{tf.sysconfig.get_include()}",
        str(SOURCES / unit.source),
        "-ldl",
        "-o",
        str(target),
    ]
    in_english = os.environ | {"LC_ALL": "C"}
    run = subprocess.run(arguments, capture_output=True, errors="replace", env=in_english)
    if not run.returncode:
        return
    lines = run.stderr.splitlines()
    if complaints := list(filter(_NO_SPACE.search, lines)):
        raise OSError(errno.ENOSPC, complaints[0])
    errors = [line for line in lines if "error" in line]
    first_error = (errors or [run.stderr[-300:]])[0]
    raise RuntimeError(f"{arguments[0]} failed on {unit.name}: {first_error}")
