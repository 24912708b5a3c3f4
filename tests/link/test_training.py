"""``compile``, ``fit`` and ``evaluate`` of a link."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, stats
from sionna.phy import config
from sionna.phy.mapping import Constellation, qam
from support import AWGN, Window, measure, small

import sionna_afdm as afdm

QUIET = {"verbose": 0}


class Scaled(keras.layers.Layer):
    """The MMSE, with LLRs that are a trainable factor too large."""

    def __init__(self, frame, start=3.0):
        super().__init__()
        self.mmse, self.demapper = afdm.BandedMMSEEqualizer(frame), afdm.Demapper("app", "qam", 2)
        self.factor, self.modes = self.add_weight((), keras.initializers.Constant(start)), set()

    def call(self, r, h, no, training=None):
        self.modes.add(training)
        return self.factor * self.demapper(*self.mmse(r, h, no))


def scaled_link(model=AWGN, **options):
    frame = small()[0]
    return afdm.Link(frame, model, Scaled(frame), **options)


@pytest.mark.ci
def test_fit_finds_the_factor_that_makes_the_llrs_exact():
    link, seen = scaled_link(), []
    link.compile(keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.1, 240)))
    callback = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: seen.append(logs))
    stopper = keras.callbacks.EarlyStopping("val_ber", patience=5)
    options = {"steps_per_epoch": 80, "batch_size": 128, "validation_data": (0, 2)}
    link.fit(ebno_db=(-2, 4), epochs=3, callbacks=[callback, stopper], **options, **QUIET)
    assert float(link.equalizer.factor.numpy()) == pytest.approx(1, abs=0.02)
    assert [set(logs) for logs in seen] == [{"loss", "ber", "val_loss", "val_ber"}] * 3
    assert (int(link.optimizer.iterations.numpy()), link.jit_compile) == (240, True)
    assert True in link.equalizer.modes


@pytest.mark.ci
def test_evaluate_gives_the_closed_forms_over_the_range():
    link = afdm.Link(small()[0], AWGN)
    link.compile()
    found = link.evaluate(ebno_db=(-2, 4), return_dict=True, **QUIET)
    ebno = 10 ** (np.linspace(-2, 4, 121) / 10)
    llr = 4 * ebno[:, None] + np.sqrt(8 * ebno[:, None]) * (z := np.linspace(-8, 8, 401))
    entropy = integrate.trapezoid(np.logaddexp(0, -llr) * stats.norm.pdf(z), z)
    expected = {"loss": entropy.mean(), "ber": stats.norm.sf(np.sqrt(2 * ebno)).mean()}
    assert found == pytest.approx(expected, rel=4 / np.sqrt(25_600 * 64 * expected["ber"]))


@pytest.mark.ci
@pytest.mark.parametrize("mode", [{"run_eagerly": True}, {"jit_compile": False}, {}])
def test_fit_takes_the_steps_of_a_loop_by_hand(mode):
    levels, links = np.linspace(0, 8, 21), [scaled_link(small()[1]) for _ in range(2)]
    links[0].compile(keras.optimizers.SGD(0.5), **mode)
    config.seed = 5
    links[0].fit(levels, batch_size=8, shuffle=False, **QUIET)

    def step(ebno_db):
        with tf.GradientTape() as tape:
            loss = tf.nn.sigmoid_cross_entropy_with_logits(*links[1](len(ebno_db), ebno_db, True))
            loss = tf.reduce_mean(loss)
        factor.assign_sub(0.5 * tape.gradient(loss, factor))

    config.seed, factor = 5, links[1].equalizer.factor
    step = step if "run_eagerly" in mode else tf.function(step, jit_compile=not mode)
    for batch in np.split(levels, [8, 16]):
        step(tf.constant(batch))
    assert float(factor.numpy()) < 2.95
    np.testing.assert_allclose(links[0].equalizer.factor.numpy(), factor.numpy(), rtol=1e-4)


@pytest.mark.ci
def test_a_numpy_part_trains_eagerly_with_a_warning():
    def taps(frame, batch_size):
        return np.exp(2j * np.pi * np.random.rand(batch_size, 1, 1)) * np.ones((36, 1))

    link = scaled_link(taps)
    link.compile(keras.optimizers.SGD(1.0))
    with pytest.warns(UserWarning, match="trains eagerly"):
        link.fit(ebno_db=0, steps_per_epoch=3, **QUIET)
    assert link.equalizer.factor.numpy() < 2.9


@pytest.mark.ci
def test_a_replaced_link_has_compiled_steps_of_its_own():
    def ber(link):
        link.compile()
        return link.evaluate(ebno_db=20, steps=2, return_dict=True, **QUIET)["ber"]

    frame, paths = small()
    link = afdm.Link(frame, paths, afdm.MRCTDEqualizer(frame, 1))
    first, better = ber(link), link.replace(equalizer=link.equalizer.replace(num_iter=30))
    assert first > 5 * ber(better) > ber(better.replace(model=AWGN)) == 0


@pytest.mark.slow
@pytest.mark.seconds(20)
def test_a_trained_link_is_saved_with_its_optimizer_and_still_sweeps(tmp_path):
    frame, paths = small()
    link = afdm.Link(frame, paths, tx_front_end=Window(frame.num_samples))
    before = measure(link, [5], 64, 32, checkpoint=tmp_path / "sweep.json")
    link.compile("adam")
    link.evaluate(ebno_db=5, steps=1, **QUIET)
    assert measure(link, [5], 64, 32, checkpoint=tmp_path / "sweep.json").seconds == before.seconds
    saver = keras.callbacks.ModelCheckpoint(tmp_path / "link.keras")
    link.fit(ebno_db=5, steps_per_epoch=3, callbacks=[saver], **QUIET)
    loaded = keras.models.load_model(tmp_path / "link.keras")
    for each in (link, loaded):
        config.seed = 2
        each.fit(ebno_db=5, steps_per_epoch=3, **QUIET)
    assert (int(loaded.optimizer.iterations.numpy()), loaded.jit_compile) == (6, True)
    np.testing.assert_allclose(loaded.get_weights(), link.get_weights(), rtol=1e-6)
    assert np.all(np.abs(link.get_weights()[0][:32] - 1) > 0)


class Penalised(Window):
    def call(self, s):
        self.add_loss(100 * tf.reduce_sum((self.gains - 0.5) ** 2))
        return super().call(s)


@pytest.mark.parametrize("mode", [{}, {"run_eagerly": True}])
@pytest.mark.ci
def test_the_penalty_of_a_part_counts_once(mode):
    link = afdm.Link(small()[0], AWGN, tx_front_end=Penalised(36))
    link.compile(keras.optimizers.SGD(1 / 200), **mode)
    losses = link.fit(ebno_db=30, steps_per_epoch=1, epochs=2, **QUIET).history["loss"]
    assert losses == pytest.approx([100 * 36 / 4, 0], abs=1e-3)


@pytest.mark.ci
def test_a_layer_that_hides_in_a_function_is_refused_unless_it_is_frozen():
    window = Window(36)
    link = scaled_link(rx_front_end=lambda r: window(r))
    link.compile(run_eagerly=True)
    with pytest.raises(ValueError, match="does not hold"):
        link.train_on_batch([0, 0])
    window.trainable = False
    link.train_on_batch([0, 0])
    assert link.equalizer.factor.numpy() < 3


def test_complex_weights_are_refused():
    with pytest.warns(afdm.SimulationWarning, match="fit refuses"):
        link = scaled_link(constellation=Constellation("custom", 2, tf.Variable(qam(2))))
    for each in (link, scaled_link(rx_front_end=ComplexGain(dtype="complex64"))):
        each.compile()
        with pytest.raises(ValueError, match="is complex"):
            each.fit(ebno_db=0)


class ComplexGain(keras.layers.Layer):
    def build(self):
        self.gain = self.add_weight((), "ones")

    def call(self, r):
        return r * self.gain.value


class Scheduled(Window):
    steps = 0

    def call(self, r, training=None):
        self.steps += bool(training)
        return super().call(r) * (1 if self.steps < 1000 else 2)


@pytest.mark.ci
def test_state_that_changes_in_training_runs_eagerly_and_not_in_a_graph():
    link = afdm.Link(small()[0], AWGN, rx_front_end=(part := Scheduled(36)))
    options = {"ebno_db": 0, "steps_per_epoch": 3, "batch_size": 2, **QUIET}
    link.compile(jit_compile=False)
    with pytest.raises(ValueError, match="only once.*run_eagerly=True"):
        link.fit(**options)
    link.compile()
    with pytest.warns(afdm.SimulationWarning, match="trains eagerly"):
        link.fit(**options)
    before = part.steps
    link.fit(**options)
    assert part.steps == before + 3


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((), {}, "ebno_db="),
        (((0, 10),), {}, "ebno_db="),
        ((np.zeros(4),), {"ebno_db": 3}, "ebno_db="),
        ((), {"ebno_db": (10, 0)}, "a number or a range"),
        ((), {"ebno_db": [0, 5, 10]}, "a number or a range"),
        ((), {"ebno_db": np.nan}, "ebno_db"),
        ((), {"ebno_db": 3, "steps_per_epoch": 0}, "steps_per_epoch"),
        (([0, 1, np.nan],), {}, "Eb/N0 of each block"),
        ((tf.data.Dataset.range(4),), {}, "in batches"),
        ((np.zeros(4),), {"sample_weight": np.ones(3)}, "4 entries"),
        ((), {"ebno_db": 3, "sample_weight": np.ones(4)}, "array as x"),
        ((np.zeros(4),), {"class_weight": {0: 1, 1: 2}}, "no class_weight"),
        ((np.zeros(4),), {"validation_data": (np.zeros(4), np.zeros(4))}, "no y"),
        ((np.zeros(4), np.zeros(4)), {}, "no y"),
        ((np.zeros((4, 64)),), {}, "draws the bits"),
    ],
)
def test_slips(args, options, message):
    link = scaled_link()
    link.compile(run_eagerly=True)
    with pytest.raises(ValueError, match=message):
        link.fit(*args, **options, **QUIET)


def test_a_link_needs_compile_and_weights():
    with pytest.raises(ValueError, match="link.compile"):
        scaled_link().fit(ebno_db=3)
    link = afdm.Link(*small())
    link.compile()
    with pytest.raises(ValueError, match="no trainable weights"):
        link.fit(ebno_db=3)
    link = scaled_link(trainable=False)
    link.compile()
    with pytest.raises(ValueError, match="Set trainable=True"):
        link.fit(ebno_db=3)
    link.compile(optimizer=None)
    with pytest.raises(ValueError, match="no optimizer"):
        link.fit(ebno_db=3)


@pytest.mark.filterwarnings("ignore::sionna_afdm.SimulationWarning")
def test_a_receiver_that_would_not_follow_the_transmitter_is_refused():
    slot = afdm.BlockWaveform(afdm.AFDM(8, max_doppler=0, trainable=True), 2)
    frame = afdm.Frame(slot, "cp", 1, num_blocks=2, pilots=afdm.BlockPilots(0, 0, [0]))
    points, demapper = afdm.TrainableConstellation(qam(2)), afdm.Demapper("app", "qam", 2)
    for options, words in (
        ({"csi": "estimated"}, "not follow a waveform"),
        ({"equalizer": afdm.EPEqualizer(frame), "constellation": points}, "move the two apart"),
        ({"stages": {"demapper": demapper}, "constellation": points}, "move the two apart"),
    ):

        def train(options=options):
            link = afdm.Link(frame, AWGN, **options)
            link.compile()
            link.fit(ebno_db=3)

        with pytest.raises(ValueError, match=words):
            train()


def test_weights_are_those_of_the_blocks_and_not_of_the_users():
    frame, paths = small(num_tx_ant=2, num_rx_ant=4)
    link = afdm.Link(frame, paths, per_stream=True)
    link.compile(run_eagerly=True)
    noisy, clean = (
        link.evaluate(tf.data.Dataset.from_tensors(([-20.0, 40.0], None, weights)), **QUIET)[0]
        for weights in ([1.0, 0.0], [0.0, 1.0])
    )
    assert noisy > 0.2
    assert clean < 1e-3


@pytest.mark.slow
@pytest.mark.seconds(12)
def test_frozen_points_stay():
    frame, points = small()[0], afdm.TrainableConstellation(qam(2) + np.arange(4) / 9)
    link = afdm.Link(frame, AWGN, constellation=points, rx_front_end=Window(36))
    link.compile(keras.optimizers.SGD(0.1))
    link.fit(ebno_db=0, steps_per_epoch=1, **QUIET)
    before, points.trainable = np.array(points.points), False
    link.fit(ebno_db=0, steps_per_epoch=1, **QUIET)
    np.testing.assert_array_equal(points.points, before)
    assert len(afdm.Link.from_config(link.get_config()).trainable_weights) == 1


@pytest.mark.ci
def test_a_weight_that_no_gradient_reaches_is_named():
    frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), "zp", 0)
    link = afdm.Link(frame, AWGN, tx_front_end=[Window(4), tf.stop_gradient])
    link.compile(run_eagerly=True)
    with pytest.raises(ValueError, match="no gradient reaches the weight 'window"):
        link.fit(ebno_db=3, steps_per_epoch=1, batch_size=2, **QUIET)
    with pytest.raises(TypeError, match="no esno_db"):
        link.fit(esno_db=3)
