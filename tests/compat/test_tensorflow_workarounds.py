"""Each test shows that TensorFlow still has the fault, and then that the workaround mends it."""

import sys

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import output_of, start_python

from sionna_afdm.core.compat import tapes, tracing, xla, xla_errors
from sionna_afdm.core.compat.fft import fft, ifft
from sionna_afdm.core.randomness import tf_rng


def compiled_text(function, *inputs):
    compiled = tf.function(function, jit_compile=True, autograph=False)
    return compiled.experimental_get_compiler_ir(*inputs)(stage="optimized_hlo")


def test_neighbouring_seeds_share_their_numbers():
    def shared(generator):
        draws = []
        for config.seed in (1, 2):
            draws.append(generator().uniform_full_int([16], tf.int64))
        return len(np.intersect1d(*draws))

    assert shared(lambda: config.tf_rng) > 8
    assert shared(tf_rng) == 0


def test_xla_drops_assertions():
    def checked(check):
        def function(x):
            check(x)
            return x

        return tf.function(function, jit_compile=True, autograph=False)(tf.constant(-1.0))

    assert float(checked(lambda x: tf.debugging.Assert(x > 0, [x]))) == -1
    if not xla_errors.is_available():
        pytest.skip("XLA cannot call back on this machine")
    with pytest.raises(tf.errors.InvalidArgumentError, match="x is -1"):
        checked(lambda x: xla_errors.fail_unless(x > 0, "x is {}.", [x]))


@pytest.mark.xfail(xla.is_too_old((2, 22)), reason="XLA ignores the barrier", strict=True)
def test_xla_fuses_a_draw_into_the_sum_that_repeats_it():
    def total(x):
        phases = config.tf_rng.uniform([64, 1])
        return tf.reduce_sum(tf.cos(phases * x), 0)

    def stored(x):
        with tracing.stored_draws():
            return total(x)

    def keeps_the_draw(function):
        main = compiled_text(function, tf.ones(32)).split("ENTRY")[1]
        return "f32[64,1]" in main or "f32[64]" in main

    assert not keeps_the_draw(total)
    assert keeps_the_draw(stored)
    assert "uniform" not in vars(config.tf_rng)


def test_the_barrier_passes_values_and_gradients():
    @tf.function(jit_compile=True)
    def slope(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = xla.barrier(x * x)[0]
        return y, tape.gradient(y, x)

    assert [float(x) for x in slope(tf.constant(3.0))] == [9, 6]


def test_the_private_state_tells_of_xla_and_of_tapes():
    seen = []
    for jit in (False, True):
        tf.function(lambda: seen.append(xla.is_compiling()), jit_compile=jit, autograph=False)()
    assert seen == [False, True]
    assert not tapes.may_need_gradients()
    with tf.GradientTape() as tape:
        tape.watch(x := tf.constant(1.0))
        assert tapes.may_need_gradients()
        assert [tapes.is_watched(y) for y in (2 * x, tf.constant(1.0))] == [True, False]


@pytest.mark.parametrize("has_record", [True, False])
@pytest.mark.parametrize("route", ["eager", "tape in a graph", "function under a tape"])
def test_a_backward_pass_is_told_which_gradients_are_wanted(route, has_record, monkeypatch):
    if not has_record:
        monkeypatch.setattr(tapes, "record", None)
    told = []

    def product(x):
        def backward(upstream, wanted):
            told.append(wanted)
            return upstream[0] * y, upstream[0] * x

        y = tf.constant(5.0)
        return tapes.with_gradient([tf.stop_gradient(x * y)], [x, y], backward)[0]

    def slope(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            z = (tf.function(product) if route == "function under a tape" else product)(x)
        return tape.gradient(z, x)

    assert (tf.function(slope) if route == "tape in a graph" else slope)(tf.constant(2.0)) == 5
    assert set(told) == {(True, not has_record)}


def test_autograph_converts_other_packages_but_not_ours():
    def is_converted(module):
        def probe():
            return sys._getframe().f_code.co_filename != __file__

        probe.__module__ = module
        return bool(tf.function(lambda: probe())())

    assert is_converted(__name__)
    assert not is_converted("sionna_afdm.link")


@pytest.mark.ci
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_process_hangs():
    script = """
import os, signal, tensorflow as tf
from sionna_afdm.core.compat.processes import check_not_forked
work = tf.function(lambda: tf.reduce_sum(tf.random.normal([512, 512]) @ tf.ones([512, 512])))
work()
if os.fork():
    print(os.wait()[1] == signal.SIGALRM)
else:
    try:
        check_not_forked()
    except RuntimeError:
        print("refused", flush=True)
    signal.alarm(3)
    work()
    os._exit(0)
"""
    assert output_of(start_python(script)).split() == ["refused", "True"]


FFTS_AT_ONCE = """
import faulthandler, time
import tensorflow as tf
from sionna_afdm.core.compat.fft import fft

x = tf.ones([256, 1024], tf.complex64)
# The hang needs both threads to meet, which on a busy machine can take many calls.
for name, transform, seconds in [("ours", fft, 15), ("theirs", tf.signal.fft, 180)]:
    six = tf.function(lambda x: [transform(tf.exp(k * x)) for k in range(1, 7)], jit_compile=True)
    start = time.time()
    while time.time() - start < seconds:
        faulthandler.dump_traceback_later(30, exit=True)
        six(x)
    print(name, flush=True)
"""


@pytest.mark.slow
@pytest.mark.seconds(60)
def test_xla_hangs_when_all_its_threads_run_large_ffts():
    process = start_python(FFTS_AT_ONCE, TF_NUM_INTRAOP_THREADS="2", XLA_FLAGS="")
    out, err = process.communicate(timeout=280)
    assert out.split() == ["ours"]
    assert "Timeout" in err


@pytest.mark.parametrize(("ours", "theirs"), [(fft, tf.signal.fft), (ifft, tf.signal.ifft)])
def test_an_fft_in_pieces_has_the_same_values_and_gradients(ours, theirs):
    x, weights = tf.constant(np.random.default_rng(0).normal(size=(2, 7, 17, 300, 2)) @ [1, 1j])

    def results(transform, x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = transform(x)
        return y, tape.gradient(y, x, weights)

    compiled = tf.function(lambda x: results(ours, x), jit_compile=True, autograph=False)
    found = compiled.get_concrete_function(tf.TensorSpec([None, 17, 300], x.dtype))(x)
    np.testing.assert_allclose(found, results(theirs, x), atol=1e-9)
