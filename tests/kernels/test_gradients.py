import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config, mapping
from support import Window, small, transmit, xla

import sionna_afdm as afdm

DOUBLE = {"precision": "double"}
slow = pytest.mark.slow


def assert_matches_finite_differences(rng, function, variables, compiled=False):
    """Along one random direction for each variable."""

    def loss():
        config.tf_rng.reset([1, 2, 3])
        outputs = [tf.cast(y, tf.complex128) for y in tf.nest.flatten(function())]
        return sum(tf.reduce_sum(tf.sin(tf.math.real(y) + 2 * tf.math.imag(y))) for y in outputs)

    def gradients():
        with tf.GradientTape() as tape:
            value = loss()
        return tape.gradient(value, variables)

    value = xla(loss) if compiled else loss
    for variable, gradient in zip(
        variables, (xla(gradients) if compiled else gradients)(), strict=True
    ):
        start, step = variable.numpy(), dense.gaussian(rng, *variable.shape) * 1e-7
        step = step if np.iscomplexobj(start) else np.real(step)
        ends = []
        for sign in (1, -1, 0):
            variable.assign(start + sign * step)
            ends.append(float(value()))
        slope = np.vdot(tf.convert_to_tensor(gradient), step).real
        assert slope / (ends[0] - ends[1]) * 2 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("guard", "receiver", "options"),
    [
        ("zp", afdm.BandedMMSEEqualizer, {}),
        pytest.param("cpp", afdm.BandedMMSEEqualizer, {"sinr": "exact"}, marks=slow),
        pytest.param("zp", afdm.MRCTDEqualizer, {"num_iter": 3, "tol": 1e-3}, marks=slow),
        pytest.param("cpp", afdm.MRCTDEqualizer, {"num_iter": 2}, marks=slow),
        ("cpp", afdm.DenseMMSEEqualizer, {}),
        pytest.param("zp", afdm.EPEqualizer, {"num_iter": 2}, marks=slow),
    ],
)
@pytest.mark.ci
def test_equalizers(backend, rng, guard, receiver, options):
    frame = afdm.Frame(afdm.AFDM(8, c1=0.17, trainable=True), guard, 2)
    inputs = [dense.gaussian(rng, 2, 10), dense.gaussian(rng, 2, 10, 3), np.array([0.2, 0.4])]
    inputs, layer = list(map(tf.Variable, inputs)), receiver(frame, **options, **DOUBLE)
    assert_matches_finite_differences(rng, lambda: layer(*inputs), inputs + layer.trainable_weights)


def piloted(guard, **options):
    """More symbols are reserved than the MMSE takes steps."""
    waveform = afdm.AFDM(64, max_doppler=1, doppler_margin=1)
    return afdm.Frame(waveform, guard, 2, pilots=afdm.EmbeddedPilots(1, 0.3), **options)


ANTENNAS, MMSE, EP = {"num_tx_ant": 2, "num_rx_ant": 2}, afdm.BandedMMSEEqualizer, afdm.EPEqualizer
LINKS = {
    "pilots": lambda: (piloted("zp"), MMSE, "perfect"),
    "estimated": lambda: (piloted("cpp"), MMSE, "estimated"),
    "refined": lambda: (piloted("zp"), MMSE, "refined"),
    "estimated, antennas": lambda: (piloted("zp", **ANTENNAS), MMSE, "estimated"),
    "EP, antennas, prefix": lambda: (
        afdm.Frame(afdm.AFDM(16, max_doppler=1, trainable=True), "cpp", 2, **ANTENNAS),
        EP,
        "perfect",
    ),
    "EP, OFDM, estimated": lambda: (
        afdm.Frame(afdm.OFDM(16), "cp", 2, pilots=afdm.EmbeddedPilots(1, 0.3)),
        EP,
        "estimated",
    ),
    "zero forcing": lambda: (small()[0], afdm.ZFEqualizer, "perfect"),
}


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "path"),
    [(x, "auto") for x in LINKS] + [pytest.param(x, "portable", marks=slow) for x in LINKS],
)
def test_links(rng, name, path):
    (frame, receiver, csi), ebno_db = LINKS[name](), tf.Variable(np.float64(6))
    with afdm.use_backend(path):
        parts = frame, afdm.RayleighPaths([0, 1], None, 0.3), receiver(frame, **DOUBLE)
        link = afdm.Link(
            *parts, csi=csi, tx_front_end=Window(frame.num_samples, "float64"), **DOUBLE
        )
        variables = [ebno_db, *link.trainable_weights]
        assert_matches_finite_differences(
            rng, lambda: tf.tanh(link(3, ebno_db * 1, soft=True)[1] / 4), variables
        )


@pytest.mark.parametrize(
    "csi", [pytest.param("perfect", marks=pytest.mark.ci), pytest.param("refined", marks=slow)]
)
def test_the_points_through_ep(backend, rng, csi):
    frame = piloted("zp") if csi == "refined" else small()[0]
    points = afdm.TrainableConstellation(dense.gaussian(rng, 8), **DOUBLE)
    equalizer = EP(frame, num_iter=2, constellation=points, **DOUBLE)
    link = afdm.Link(frame, afdm.RayleighPaths([0, 1], None, 0.3), equalizer, csi=csi, **DOUBLE)
    assert_matches_finite_differences(
        rng, lambda: tf.tanh(link(3, 9.0, soft=True)[1] / 4), link.trainable_weights
    )


@pytest.mark.ci
def test_the_priors_of_ep(backend, rng):
    frame = afdm.Frame(afdm.AFDM(8, c1=0.17), "zp", 2)
    r, h = dense.gaussian(rng, 2, 10), dense.gaussian(rng, 2, 10, 3)
    prior, layer = tf.Variable(rng.normal(size=(2, 16))), afdm.EPEqualizer(frame, 2, 2, **DOUBLE)
    assert_matches_finite_differences(rng, lambda: layer(r, h, 0.3, prior=prior), [prior])


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=slow)])
@pytest.mark.ci
def test_whole_link(backend, rng, compiled):
    frame = afdm.Frame(afdm.AFDM(8, c1=0.2, trainable=True), "cpp", 1)
    points = afdm.TrainableConstellation(dense.gaussian(rng, 4), **DOUBLE)
    mapper = afdm.Mapper(constellation=points, **DOUBLE)
    modulator, prefixer = afdm.AFDMModulator(frame, **DOUBLE), afdm.Prefixer(frame, **DOUBLE)
    channel = afdm.DoublySelectiveChannel(frame, afdm.RayleighPaths([0, 1], None, 1), **DOUBLE)
    equalizer = afdm.BandedMMSEEqualizer(frame, **DOUBLE)
    demapper = afdm.Demapper("app", constellation=points, **DOUBLE)
    bits, no = rng.integers(0, 2, (3, 16)), tf.Variable(np.float64(0.3))
    offset = tf.Variable(dense.gaussian(rng, 8) / 10)

    def link():
        return demapper(*equalizer(*channel(prefixer(modulator(mapper(bits) + offset)), no), no))

    variables = [offset, no, *frame.waveform.weights, *mapper.trainable_weights]
    assert_matches_finite_differences(rng, link, variables, compiled)


@pytest.mark.parametrize("method", ["app", "maxlog"])
@pytest.mark.ci
def test_demapper(backend, rng, method):
    inputs = list(map(tf.Variable, [dense.gaussian(rng, 5), np.float64(0.3), rng.normal(size=4)]))
    layer = afdm.Demapper(method, "qam", 4, **DOUBLE)
    assert_matches_finite_differences(rng, lambda: layer(*inputs[:2]), inputs[:2])
    assert_matches_finite_differences(rng, lambda: layer(*inputs), inputs)


@slow
def test_gradient_reaches_the_taps_that_the_channel_returned(rng):
    frame = afdm.Frame(afdm.AFDM(8, c1=0.17), "zp", 2)
    channel = afdm.DoublySelectiveChannel(frame, afdm.RayleighPaths([0, 2], None, 0), **DOUBLE)
    r, h = channel(transmit(frame, dense.gaussian(rng, 2, 8), "double"), 0.1)

    def gradient(taps):
        with tf.GradientTape() as tape:
            tape.watch(taps)
            loss = tf.abs(afdm.BandedMMSEEqualizer(frame, **DOUBLE)(r, taps, [0.2, 0.4])[0])
        return tape.gradient(loss, taps)

    np.testing.assert_allclose(gradient(h), gradient(tf.constant(h.numpy())), atol=1e-9)


@slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_fit_trains_a_constellation(rng, jit_compile):
    frame, paths = small()
    points = afdm.TrainableConstellation(mapping.pam(2) + 0.05 * dense.gaussian(rng, 4))
    bits = keras.Input([64])
    s = transmit(frame, afdm.SionnaLayer(mapping.Mapper(constellation=points))(bits))
    outputs = afdm.BandedMMSEEqualizer(frame)(
        *afdm.DoublySelectiveChannel(frame, paths)(s, 0.1), 0.1
    )
    model = keras.Model(bits, afdm.Demapper("app", constellation=points)(*outputs))
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.05), loss, jit_compile=jit_compile)
    data = rng.integers(0, 2, (1000, 64)).astype("float32")
    history = model.fit(data, data, batch_size=64, epochs=4, verbose=0).history["loss"]
    assert history[-1] < 0.8 * history[0]


RECEIVERS_OF_POINTS = {
    "EP": lambda frame, **options: afdm.EPEqualizer(frame, **options),
    "K-best": lambda frame, **options: afdm.KBestDetector(frame, 4, 4, **options),
    "message passing": lambda frame, **options: afdm.MessagePassingDetector(frame, 4, **options),
    "MRC-TD": lambda frame, constellation, **options: afdm.MRCTDEqualizer(frame, **options),
}


@slow
@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "xla"])
@pytest.mark.parametrize("name", RECEIVERS_OF_POINTS)
def test_default_receivers_on_frames_that_they_check_or_search(name, compiled, rng):
    """The second frame is noisier than the receiver is told, so its decisions fail the checks."""
    frame, points = small(waveform=afdm.OFDM(8))[0], mapping.qam(4)
    constellation = afdm.TrainableConstellation(points, **DOUBLE)
    layer = RECEIVERS_OF_POINTS[name](frame, constellation=constellation, **DOUBLE)
    s = transmit(frame, rng.choice(points, (2, 8)), "double")
    r, h = afdm.DoublySelectiveChannel(frame, small()[1], **DOUBLE)(s, [0.1, 0.2])
    inputs = [tf.Variable(x) for x in (r, h, np.array([0.3, 0.01]))]
    variables = inputs + layer.trainable_weights
    assert_matches_finite_differences(rng, lambda: layer(*inputs), variables, compiled)
