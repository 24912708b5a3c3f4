"""What a subclass of a public base gets from it."""

import io

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import measure, small

import sionna_afdm as afdm
from sionna_afdm.simulation import shipping

FRAME, PATHS = small()


class Own(afdm.Equalizer):
    def equalize(self, rx):
        x, error = rx.data_mmse()
        return x / tf.cast(1 - error, x.dtype), error / (1 - error)


def seeded(link, **options):
    config.seed = 9
    return np.asarray(link(8, 8.0, **options)[1])


@pytest.mark.ci
def test_an_equalizer_gets_pilots_antennas_and_the_estimators_error():
    options = {"pilots": afdm.EmbeddedPilots(3, 1.0), "num_tx_ant": 2, "num_rx_ant": 2}
    frame, paths = small("cp", afdm.OTFS(16, 4), **options)
    links = [afdm.Link(frame, paths, x, 2, csi="estimated") for x in (Own(frame), None)]
    np.testing.assert_allclose(*(seeded(x, soft=True) for x in links), rtol=1e-3, atol=1e-3)


def test_a_reception_takes_plain_numbers():
    class Assuming(Own):
        def equalize(self, rx):
            return super().equalize(rx.replace(no=0.25))

    r, h = np.ones((3, 36)), np.ones((36, 2))
    np.testing.assert_array_equal(Assuming(FRAME)(r, h, 1.0)[1], Own(FRAME)(r, h, 0.25)[1])


def test_an_equalizer_gets_the_compact_taps_and_the_shortcut_for_signs():
    seen = []

    class Fast(Own):
        def equalize_signs(self, rx):
            seen.append(type(rx.taps.compact).__name__)
            return rx.data_mmse()

    link = afdm.Link(FRAME, PATHS, Fast(FRAME))
    np.testing.assert_array_equal(seeded(link), seeded(link, soft=True) > 0)
    afdm.Link(FRAME, PATHS, Fast(FRAME), 4)(2, 5.0)
    assert seen == ["PathParameters"]


def test_an_override_is_never_bypassed_by_a_shortcut():
    class Inverted(afdm.BandedMMSEEqualizer):
        def equalize(self, rx):
            x_hat, no_eff = super().equalize(rx)
            return -x_hat, no_eff

    assert np.mean(np.not_equal(*afdm.Link(FRAME, PATHS, Inverted(FRAME))(8, 30.0))) > 0.95


@pytest.mark.ci
def test_a_detectors_own_llrs_make_its_decisions():
    class Inverted(afdm.MLDetector):
        def detect(self, rx):
            return -super().detect(rx)

    frame = afdm.Frame(afdm.OFDM(4), "zp", 4)
    link = afdm.Link(frame, PATHS, Inverted(frame, 1, hard_out=True))
    assert np.mean(np.not_equal(*link(16, 40.0))) == 1


@pytest.mark.ci
def test_a_changed_path_model_leaves_the_analysis():
    class Renamed(afdm.RayleighPaths):
        pass

    class Weaker(afdm.RayleighPaths):
        def draw_taps(self, frame, batch_size):
            return super().draw_taps(frame, batch_size) / 2

    frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), "zp", 1)
    assert afdm.theory.diversity_order(frame, Renamed([0, 1], max_doppler=0), 1) == 2
    with pytest.raises(ValueError, match="mmse_ber"):
        afdm.theory.diversity_order(frame, Weaker([0, 1], max_doppler=0), 1)


@pytest.mark.parametrize(("stated", "mode"), [(None, "xla"), (True, "xla"), (False, None)])
@pytest.mark.ci
def test_runs_in_graph(stated, mode):
    traces = io.StringIO()  # Unlike a list, it does not count as the part's own state.

    class Stating(afdm.FrontEnd):
        runs_in_graph = stated

        def apply(self, x):
            traces.write("" if tf.executing_eagerly() else "x")
            return x

    result = measure(afdm.Link(FRAME, PATHS, rx_front_end=Stating()), [5], 8, 8)
    assert result.run["graph_mode"] == mode
    assert traces.tell() == {None: 3, True: 1, False: 0}[stated]


@keras.saving.register_keras_serializable("tests")
class Gains(afdm.FrontEnd):
    def __init__(self, start):  # It passes on no keywords.
        super().__init__()
        self.start = start

    def build(self, shape):
        self.gains = self.add_weight(
            shape[-1:], keras.initializers.Constant(self.start), self.rdtype
        )

    def apply(self, x):
        return x * tf.cast(self.gains, x.dtype)


@pytest.mark.ci
def test_weights_from_build_are_found_and_saved(tmp_path):
    link = afdm.Link(FRAME, PATHS, tx_front_end=Gains(2.0))
    (weight,) = link.trainable_weights
    weight.assign(np.arange(36))
    link.save(tmp_path / "link.keras")
    np.testing.assert_array_equal(*keras.models.load_model(tmp_path / "link.keras").weights, weight)


def test_a_complex_weight_is_refused():
    with pytest.raises(ValueError, match="dtype=self.rdtype"):
        Own(FRAME).add_weight((), "ones")


def test_weights_from_build_reach_a_worker():
    pytest.importorskip("cloudpickle")
    link = afdm.Link(FRAME, PATHS, tx_front_end=Gains(2.0))
    link.weights[0].assign(np.arange(36))
    np.testing.assert_array_equal(seeded(shipping.unpack(shipping.pack(link))), seeded(link))


def test_a_front_end_takes_any_shape():
    clip = afdm.Clipper(0)
    for shape in [(), (3,), (2, 0, 3), (2, 4, 3)]:
        np.testing.assert_allclose(clip(np.full(shape, 2.0)), np.ones(shape))
    traced = tf.function(clip, input_signature=[tf.TensorSpec([None, None, None])])
    assert traced(tf.ones([2, 3, 4])).shape == (2, 3, 4)


def subclass(base, *arguments, **members):
    return type("Wrong", (base,), members)(*arguments)


def with_pilots(symbols, data):
    pilots = afdm.Pilots.from_function(lambda waveform, num_tx_ant: (symbols, data), 3, 1.0)
    return {"frame": small(pilots=pilots)[0]}


def equalizer(function):
    return {"equalizer": subclass(afdm.Equalizer, FRAME, equalize=lambda _, rx: function(rx))}


WRONG = {
    "contract of an Equalizer": lambda: equalizer(lambda rx: (rx.r, 1.0)),
    r"shape \[32\].*an Equalizer": lambda: equalizer(lambda rx: (rx.mmse()[0], rx.no)),
    "no_eff of Wrong is negative": lambda: equalizer(lambda rx: (rx.mmse()[0], -1.0)),
    "no has the batch shape": lambda: equalizer(lambda rx: rx.replace(no=[1.0, 2.0]).mmse()),
    r"super\(\).__init__": lambda: {
        "rx_front_end": subclass(afdm.FrontEnd, apply=None, __init__=lambda self: None)
    },
    "Pass an instance": lambda: {"modulation": afdm.Modulation},
    "inverts the bits": lambda: {
        "encoder": tf.identity,
        "decoder": tf.negative,
        "num_info_bits": 64,
    },
    "contract of a Detector": lambda: {
        "equalizer": subclass(afdm.Detector, FRAME, 2, detect=lambda _, rx: rx.mmse()[0])
    },
    "contract of an estimator": lambda: {
        "csi": subclass(afdm.Estimator, FRAME, estimate=lambda _, r, no, h: r)
    },
    "contract of a front end": lambda: {
        "rx_front_end": subclass(afdm.FrontEnd, apply=lambda _, x: abs(x))
    },
    "contract of a Modulation": lambda: {
        "modulation": subclass(afdm.Modulation, bits_per_group=2, map_groups=lambda _, b: b)
    },
    "contract of a code": lambda: {
        "code": subclass(afdm.Code, k=4, n=8, encode_words=lambda _, b: b, decode_words=None)
    },
    "contract of a channel model": lambda: {"model": lambda frame, count: tf.ones([count, 3])},
    "a pilot at an index of the data": lambda: with_pilots(np.ones(32), np.arange(8)),
    "each given once": lambda: with_pilots(np.eye(32)[0], [8, 8, 9]),
    "no pilot for some antenna": lambda: with_pilots(np.zeros(32), np.arange(8)),
    "is not unitary": lambda: {
        "frame": afdm.Frame(
            afdm.Waveform.from_functions(32, tf.signal.ifft, tf.signal.fft), "zp", 4
        )
    },
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_output_hears_the_contract(message):
    with pytest.raises((TypeError, ValueError), match=message):
        afdm.Link(**{"frame": FRAME, "model": PATHS} | WRONG[message]())(32, 5.0)


def test_an_encoder_that_forgets_the_modulo():
    with pytest.raises(ValueError, match="zeros and ones"):
        afdm.Link(FRAME, PATHS, None, 2, lambda b: 2 * b, tf.identity, num_info_bits=64)


def test_an_uplink_passes_on_what_its_users_state():
    class Fixed(afdm.FixedTaps):
        fixed_batch_size = 3

    frame, plain = FRAME.with_antennas(2, 1), afdm.FixedTaps([[[1.0]]])
    assert not afdm.Uplink(frame, [plain, plain]).is_random
    assert afdm.Uplink(frame, [plain, PATHS]).is_random
    assert afdm.Uplink(frame, [plain, Fixed([[[1.0]]])]).fixed_batch_size == 3
    with pytest.raises(ValueError, match=r"\+6.0 dB"):
        afdm.Link(frame, afdm.Uplink(frame, [plain, afdm.FixedTaps([[[2.0]]])]))
