import os
import platform
import re
import shutil
import subprocess
import sys
import threading

import pytest
import tensorflow as tf
from support import TESTS, output_of, start_python

import sionna_afdm as afdm
from sionna_afdm.core.compat import xla
from sionna_afdm.core.host.progress import showing_compilation
from sionna_afdm.kernels.native import build, compiler, loader, units

RUN_LINK = (
    "import support; support.afdm.Link(*support.small())(2, 5.0); print(support.afdm.get_backend())"
)


@pytest.fixture(autouse=True)
def _needs_native():
    if afdm.get_backend() != "native":
        pytest.skip("the native kernels do not run here")


@pytest.fixture(scope="module")
def library():
    """The content of a small library that can be loaded."""
    unit = units.kernel("unpack_bits", tf.float32)
    return build.build([unit], build.library_folder())[unit].read_bytes()


def use_compiler(tmp_path, monkeypatch, commands):
    """Set a shell script as the compiler. In its ``commands``, ``$target`` is the output."""
    script = tmp_path / "compiler.sh"
    script.write_text(f"for target; do :; done\n{commands}\n")
    monkeypatch.setenv("CXX", f"sh {script}")


@pytest.mark.ci
def test_without_a_compiler_one_warning_says_why(tmp_path):
    script = """
import warnings, numpy as np, sionna_afdm as afdm
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for size in (2, 3):
        print(afdm.Mapper("pam", 1)(np.ones(size)).numpy().real.sum(), afdm.get_backend())
print(*[w.message for w in caught if w.category is RuntimeWarning], sep="\\n")
try: afdm.set_backend("native")
except RuntimeError as error: print(error)
"""
    settings = {"SIONNA_AFDM_CACHE": str(tmp_path), "SIONNA_AFDM_BACKEND": "auto"}
    out = output_of(start_python(script, CXX="no-such-compiler", **settings))
    *results, warning, error = out.splitlines()
    assert results == ["-2.0 portable", "-3.0 portable"]
    assert "no C++ compiler" in warning
    assert "sionna-afdm[compiler]" in warning
    assert "no C++ compiler" in error


def test_handlers_check_their_shapes():
    s, h = tf.zeros([2, 5], tf.complex64), tf.zeros([2, 5, 3], tf.complex64)
    unit = units.kernel("propagate", tf.float32)
    loader.require([unit])
    for operands, size in [([s, h[:1]], 5), ([s[:, :4], h], 4), ([s, h], 6), ([s], 5)]:
        with pytest.raises(tf.errors.InvalidArgumentError, match=r"must have the shape|missing"):
            xla.call(unit.name, operands, [xla.Result([size], tf.complex64)], rx=1, tx=1)[0].numpy()


def test_the_list_of_handlers_is_that_of_the_headers():
    handler = re.compile(r"\b[a-z_]+(?=\(\s*const Call& call\))")
    headers = compiler.SOURCES.glob("*/handlers.h")
    found = {name: x.parent.name for x in headers for name in handler.findall(x.read_text())}
    assert found == units.FOLDERS


def test_a_trace_loads_its_kernels_together_when_it_ends(monkeypatch):
    requests = []
    monkeypatch.setattr(loader, "_loaded", set())
    monkeypatch.setattr(loader, "_load", lambda needed: requests.append({x.name for x in needed}))
    frame = afdm.Frame(afdm.AFDM(16, max_doppler=1), guard_length=3)
    link = afdm.Link(frame, afdm.RayleighPaths([0, 3], max_doppler=1))
    tf.function(lambda: link(2, 5.0), jit_compile=True).get_concrete_function()
    handlers = "unpack_bits map_bits transform propagate add_noise banded_mmse demap"
    needed = {f"{name}_float" for name in handlers.split()} | {"banded_mmse_double", "steps_3"}
    assert [names for names in requests if names] == [needed]


def test_units_compile_side_by_side(library, tmp_path, monkeypatch, capsys):
    both_have_started = threading.Barrier(2, timeout=20)

    def compile_unit(unit, target):
        both_have_started.wait()
        target.write_bytes(library + unit.name.encode())

    monkeypatch.setattr(compiler, "compile_unit", compile_unit)
    monkeypatch.setattr(build, "_num_compilers", lambda: 2)
    with showing_compilation(True):
        libraries = build.build(units.everything()[:2], tmp_path)
    assert [path.read_bytes()[-7:] for path in libraries.values()] == [b"steps_1", b"steps_2"]
    assert "Compiling kernels, once for this machine: 0 of 2" in capsys.readouterr().err


def test_without_a_compiler_only_a_full_cache_will_do(library, tmp_path, monkeypatch):
    some = units.everything()[:3]
    monkeypatch.setattr(units, "everything", lambda: some)
    monkeypatch.setattr(compiler, "compile_unit", lambda unit, target: target.write_bytes(library))
    monkeypatch.setenv("CXX", "no-such-compiler")
    build.build(units.everything()[1:], tmp_path)
    with pytest.raises(RuntimeError, match=r"no C\+\+ compiler.*afdm.compile_kernels\(\)"):
        build.check_all_can_be_built(tmp_path)
    build.build(units.everything(), tmp_path)
    build.check_all_can_be_built(tmp_path)


def test_a_library_that_cannot_be_loaded_is_built_again(library, tmp_path, monkeypatch):
    unit, cache = units.everything()[0], tmp_path / "cache"
    use_compiler(tmp_path, monkeypatch, 'echo "for another system" > "$target"')
    with pytest.raises(RuntimeError, match=r"cannot be loaded.*LD_LIBRARY_PATH"):
        build.build([unit], cache)
    monkeypatch.setattr(units, "everything", lambda: [unit])
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(RuntimeError, match="fill the cache"):
        build.check_all_can_be_built(cache)
    monkeypatch.setattr(compiler, "compile_unit", lambda unit, target: target.write_bytes(library))
    assert build.build([unit], cache)[unit].read_bytes() == library


def test_a_full_cache_names_its_folder_and_keeps_no_part(tmp_path, monkeypatch):
    complaints = "echo 'ld: final link failed: No space left on device\nerror: ld returned 1' >&2"
    use_compiler(tmp_path, monkeypatch, f'echo half > "$target"; {complaints}; exit 1')
    cache = tmp_path / "cache"
    with pytest.raises(RuntimeError, match=rf"{cache} cannot be .*No space.*SIONNA_AFDM_CACHE"):
        build.build(units.everything()[:1], cache)
    assert [path.name for path in cache.iterdir()] == ["steps_1.lock"]


def test_the_scratch_file_of_a_killed_compile_is_removed(library, tmp_path, monkeypatch):
    scratches = []

    def compile_unit(unit, target):
        scratches.append(target)
        target.write_bytes(library)

    monkeypatch.setattr(compiler, "compile_unit", compile_unit)
    (built,) = build.build(units.everything()[:1], tmp_path).values()
    built.rename(scratches[0])  # As if the process had been killed before its rename.
    build.build(units.everything()[:1], tmp_path)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".lock", ".sha256", ".so"]


def test_a_kernel_that_fails_to_compile_names_the_way_out(tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "_loaded", set())
    monkeypatch.setattr(loader, "_folder", lambda: tmp_path)
    monkeypatch.setenv("CXX", "false")
    mapper = afdm.Mapper("qam", 2)
    for call in (mapper, tf.function(mapper)):
        with pytest.raises(RuntimeError, match=r"false failed on map_bits_float.*'portable'"):
            call(tf.ones(4))


@pytest.mark.slow
@pytest.mark.seconds(30)
def test_two_processes_at_once_repair_a_damaged_cache(tmp_path):
    unit, folder = units.kernel("banded_mmse", tf.float32), build.library_folder()
    library, copy = build.build([unit], folder)[unit], tmp_path / folder.name
    copy.mkdir()
    shutil.copy(library.with_suffix(".sha256"), copy)
    (copy / library.name).write_bytes(library.read_bytes()[:5000])
    processes = [start_python(RUN_LINK, SIONNA_AFDM_CACHE=str(tmp_path)) for _ in range(2)]
    assert [output_of(process) for process in processes] == ["native\n"] * 2
    assert {path.suffix for path in copy.iterdir()} == {".lock", ".sha256", ".so"}
    assert len(list(copy.glob("*.so"))) == 8  # Seven kernels, and the steps for one width.


@pytest.mark.slow
@pytest.mark.seconds(80)
def test_a_filled_cache_runs_without_a_compiler(tmp_path):
    afdm.compile_kernels()
    assert output_of(start_python(RUN_LINK, PATH=str(tmp_path))) == "native\n"


@pytest.mark.slow
@pytest.mark.seconds(250)
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86-64")
@pytest.mark.parametrize("flags", ["-march=x86-64", "-march=x86-64 -mavx2 -mfma"])
def test_other_instruction_sets(flags):
    patterns = ("test_*_against_[ds]*.py", "test_k_best.py", "test_estimation.py")
    files = sorted(str(path) for pattern in patterns for path in TESTS.rglob(pattern))
    chosen = "native or random_geometries or each_width or plain_copy or mean_sinr or same_few"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen, *files],
        env=os.environ | {"SIONNA_AFDM_CXXFLAGS": flags, "SIONNA_AFDM_BACKEND": "native"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-3000:]


@pytest.mark.ci
@pytest.mark.seconds(100)
def test_sanitizers_find_nothing_on_ragged_sizes(tmp_path):
    flags = "-std=c++17 -Og -march=native -fsanitize=address,undefined -fno-sanitize-recover=all"
    program, source = tmp_path / "ragged", TESTS / "kernels" / "ragged.cc"
    command = ["g++", *flags.split(), f"-I{compiler.SOURCES}", source, "-rdynamic", "-ldl"]
    subprocess.run([*command, "-o", program], check=True)
    run = subprocess.run([program], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "90 cases\n", "")
