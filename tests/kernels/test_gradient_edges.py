"""Gradients at the edges: without noise or signal, in each of TensorFlow's ways, and unasked."""

import re

import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import Window, reference, small, wide, xla

import sionna_afdm as afdm
from sionna_afdm import kernels
from sionna_afdm.kernels import iterative

FRAME = small()[0]
PILOTS = small(waveform=afdm.AFDM(64, max_doppler=1), pilots=afdm.EmbeddedPilots(3, 0))[0]
ANTENNAS = small(num_tx_ant=2, num_rx_ant=2)[0]
OFDM = small("cp", afdm.OFDM(32))[0]
RECEIVERS = {
    "MMSE": lambda: afdm.BandedMMSEEqualizer(FRAME),
    "exact": lambda: afdm.BandedMMSEEqualizer(OFDM),
    "pilots": lambda: afdm.BandedMMSEEqualizer(PILOTS),
    "iterative": lambda: afdm.BandedMMSEEqualizer(FRAME, solver="iterative"),
    "EP": lambda: afdm.EPEqualizer(FRAME),
    "EP, exact": lambda: afdm.EPEqualizer(OFDM),
    "EP, antennas": lambda: afdm.EPEqualizer(ANTENNAS),
    "one tap": lambda: afdm.OneTapEqualizer(OFDM),
    "zero forcing": lambda: afdm.ZFEqualizer(FRAME),
    "MRC-TD": lambda: afdm.MRCTDEqualizer(FRAME, 3),
}


def cross_entropy(bits, llr):
    return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llr))


@pytest.mark.ci
@pytest.mark.parametrize("name", RECEIVERS)
def test_they_are_finite_without_noise_and_on_a_dead_channel(rng, name):
    equalizer, demapper = RECEIVERS[name](), afdm.Demapper("app", "qam", 2)
    frame, no = equalizer.frame, tf.constant([0, 1e-12, 1e-6, 1e-3, 1e3, 0.1, 1e-6, 0])
    bits = rng.integers(0, 2, (8, *frame.tx_shape, 2 * frame.num_subcarriers)).astype("float32")
    x = afdm.Mapper("qam", 2)(bits) * frame.data_mask + frame.pilot_symbols
    s = tf.reshape(frame.samples_of(x), [8, *frame.tx_shape, -1])
    r, h = afdm.DoublySelectiveChannel(frame, afdm.RayleighPaths([0, 1, 3], None, 0))(s, no)
    r, h = (tf.concat([y[:5], 0 * y[5:]], 0) for y in (r, h))

    def gradients(*sources):
        with tf.GradientTape() as tape:
            tape.watch(sources)
            loss = cross_entropy(bits, demapper(*equalizer(*sources)))
        return tape.gradient(loss, sources)

    for gradient in xla(gradients)(r, h, no):
        assert np.isfinite(gradient).reshape(8, -1).all(1).tolist() == [True] * 8


@pytest.mark.ci
def test_all_of_tensorflows_ways_agree(rng):
    frame = afdm.Frame(afdm.AFDM(8, c1=0.17), "cpp", 2)
    equalizer = afdm.BandedMMSEEqualizer(frame, precision="double")
    sources = dense.gaussian(rng, 3, 10), dense.gaussian(rng, 3, 10, 3), np.full(3, 0.2)
    sources = [tf.constant(x) for x in sources]
    unknown_batch = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in sources]

    def loss(*inputs):
        x_hat, no_eff = equalizer(*inputs)
        return tf.reduce_sum(tf.math.real(x_hat) / no_eff)

    def by_tape(function, *inputs, persistent=False):
        with tf.GradientTape(persistent) as tape:
            tape.watch(inputs)
            value = function(*inputs)
        return tape.gradient(value, inputs)

    def in_a_loop(*inputs):
        start = tf.zeros([], tf.float64)
        return tf.while_loop(lambda _: True, lambda x: [x + loss(*inputs)], [start], None, 1,
                             maximum_iterations=1)[0]  # fmt: skip

    expected = by_tape(loss, *sources)
    for found in (
        by_tape(tf.function(loss), *sources),
        by_tape(tf.function(loss), *sources, persistent=True),
        by_tape(xla(loss), *sources),
        tf.function(lambda *x: by_tape(loss, *x), unknown_batch)(*sources),
        tf.function(lambda *x: tf.gradients(loss(*x), x))(*sources),
        xla(lambda *x: by_tape(in_a_loop, *x))(*sources),
    ):
        for mine, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(mine, theirs, atol=1e-9)


@pytest.mark.ci
def test_the_jacobian_of_the_mmse_is_its_matrix(rng):
    frame, h = afdm.Frame(afdm.AFDM(4, c1=0.17), "zp", 1), dense.gaussian(rng, 5, 2)
    equalizer = afdm.BandedMMSEEqualizer(frame, unbiased=False, precision="double")
    with tf.GradientTape() as tape:
        tape.watch(r := tf.ones(5, tf.float64))
        x = tf.math.real(equalizer(r, h, 0.1)[0])
    a = dense.daft(4, 0.17, frame.waveform.c2)
    expected = dense.mmse(dense.model(h, 4, "zp")[0], a, np.eye(5), 0.1)[0].real
    np.testing.assert_allclose(tape.jacobian(x, r), expected, atol=1e-9)


@pytest.mark.parametrize("axis", [0, -1])
def test_the_slope_of_a_maximum_survives_xlas_rounding(rng, axis):
    a, b, c = (tf.constant(rng.normal(size=shape)) for shape in ((8, 37), (8, 1), (37,)))

    def slope(a, c):
        with tf.GradientTape() as tape:
            tape.watch(c)
            top = kernels.largest((2 * a - b) * b / c, axis)
        return tape.gradient(top, c)

    values = np.array((2 * a - b) * b / c)
    expected = np.sum((values == values.max(axis, keepdims=True)) * -values / c, 0)
    np.testing.assert_allclose(xla(slope)(a, c), expected)


@pytest.mark.ci
def test_a_second_derivative_is_refused(rng):
    r, h = dense.gaussian(rng, 2, 36), dense.gaussian(rng, 2, 36, 3)
    with tf.GradientTape() as outer:
        outer.watch(no := tf.constant(0.1))
        with tf.GradientTape() as inner:
            inner.watch(no)
            no_eff = afdm.BandedMMSEEqualizer(FRAME)(r, h, no)[1]
        slope = inner.gradient(no_eff, no)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        outer.gradient(slope, no)


def program_of(link):
    """What XLA makes of a step of training."""

    def step():
        with tf.GradientTape() as tape:
            loss = cross_entropy(*link(4, 10.0, soft=True))
        return tape.gradient(loss, link.trainable_weights)

    return xla(step).experimental_get_compiler_ir()("optimized_hlo")


@pytest.mark.ci
def test_a_step_through_the_mmse_takes_one_more_solve_and_forms_no_taps():
    if afdm.get_backend() != "native":
        pytest.skip("the native kernels do not run here")
    for (frame, paths), solver in ((reference(), "banded"), (wide(), "iterative")):
        program = program_of(
            afdm.Link(frame, paths, rx_front_end=Window(frame.num_samples), distortion="ignored")
        )
        calls = re.findall(r'custom_call_target="sionna_afdm_(\w+)_float"', program)
        assert calls.count(f"{solver}_solve") == 1
        assert not {"error_gradient", "correlate", "path_taps", "expand_taps"} & set(calls)
        assert f"[4,{frame.num_samples},{paths.max_delay + 1}]" not in program


@pytest.mark.ci
@pytest.mark.parametrize("antennas", [{}, {"num_tx_ant": 2, "num_rx_ant": 2}])
def test_the_iterative_solver_trains_a_wide_link_as_cholesky_does(antennas):
    frame, paths = wide(**antennas)

    def gradient(solver):
        window, equalizer = Window(frame.num_samples), afdm.EPEqualizer(frame, 2, 2, solver=solver)
        link, config.seed = afdm.Link(frame, paths, equalizer, tx_front_end=window), 3
        with tf.GradientTape() as tape:
            loss = cross_entropy(*link(4, 4.0, soft=True))
        return tape.gradient(loss, window.gains)

    mine, exact = gradient("iterative"), gradient("cholesky")
    # Its no_eff has a deviation of 5%, and scales the LLRs.
    assert np.linalg.norm(mine - exact) < 0.05 * np.linalg.norm(exact)


@pytest.mark.ci
def test_a_gradient_that_is_not_found_is_an_error(monkeypatch, rng):
    monkeypatch.setattr(iterative, "MOST_STEPS", 1)
    frame = afdm.Frame(afdm.AFDM(37, max_doppler=1), "zp", 2)
    equalizer = afdm.BandedMMSEEqualizer(frame, solver="iterative")
    with tf.GradientTape() as tape:
        tape.watch(r := tf.constant(dense.gaussian(rng, 2, 39), tf.complex64))
        loss = abs(equalizer(r, dense.gaussian(rng, 2, 39, 3), 0.1)[0])
    with pytest.raises(ValueError, match="gradient of a frame was not found"):
        tape.gradient(loss, r)
