"""Time runs on over a block's frames and its retransmissions, for every kind of model."""

import math

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import j0
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import TDL

import sionna_afdm as afdm

ci, slow = pytest.mark.ci, pytest.mark.slow
FRAME = afdm.Frame(afdm.AFDM(16, max_doppler=1), "zp", 12)
T, SHIFT = FRAME.num_samples, 0.02
HERTZ = SHIFT * FRAME.subcarrier_spacing
JAKES = afdm.RayleighPaths([0], max_doppler=SHIFT, jakes_spectrum=True)


class Frames(afdm.Code):
    """The bits of so many frames, without any redundancy."""

    def __init__(self, num_frames):
        self.k = self.n = 32 * num_frames

    def encode_words(self, bits):
        return bits

    def decode_words(self, llr):
        return llr


def seen(model, num_frames=1, count=2000, frame=FRAME, **options):
    """The samples and the strongest tap, ``[blocks, transmissions, frames, T]``, that a link sees.

    The link sends ones, so without noise the samples show the front ends.
    """
    calls = []

    def spy(r, h, no):
        calls.append((np.asarray(r), np.asarray(h)))
        return 0 * r[..., :16], 1.0  # No block decodes, so each is sent every time.

    stages = {"guard": lambda s: tf.ones_like(tf.concat([s, s[..., : T - 16]], -1))}
    options |= {"code": Frames(num_frames), "stages": stages, "distortion": "ignored"}
    link = afdm.Link(frame, model, spy, **options)
    calls.clear()
    link(count, 200.0)
    shape = len(options.get("rv", [0])), count, num_frames, T
    r, h = (np.concatenate(x) for x in zip(*calls, strict=True))
    tap = h[..., np.mean(abs(h.reshape(-1, h.shape[-1])) ** 2, 0).argmax()]
    return r.reshape(shape).swapaxes(0, 1), tap.reshape(shape).swapaxes(0, 1)


def assert_correlation(first, second, expected):
    products = first * second.conj()
    assert abs(products.mean() - expected) < 4 * products.std() / len(products) ** 0.5 + 1e-6


def one_sinusoid(frame, batch_size, start_time=0.0, tf_rng=None):
    parts = tf.cast((tf_rng or config.tf_rng).uniform([batch_size, 2, 1]), tf.float64)
    seconds = start_time + np.arange(frame.num_samples) / frame.bandwidth
    turns = HERTZ * tf.cos(np.pi * parts[:, 0]) * seconds + parts[:, 1]
    return tf.exp(tf.complex(0 * turns, 2 * np.pi * turns))[..., None]


def in_numpy(frame, batch_size, start_time=0.0):
    angles, phases = np.random.uniform(0, 2 * np.pi, (2, int(batch_size), 1))
    seconds = start_time + np.arange(frame.num_samples) / frame.bandwidth
    return np.exp(2j * np.pi * HERTZ * np.cos(angles) * seconds + 1j * phases)[..., None]


def recording(step=1):
    """Long rows of many sinusoids, whose correlation over time is J0."""
    shifts = SHIFT / 16 * np.cos(np.pi * (np.arange(256) + 0.5) / 256)[:, None]
    phases = np.random.default_rng(0).random((256, 1))
    return np.exp(2j * np.pi * (shifts * np.arange(0, 2000, step) + phases))[..., None]


def data_set():
    rows = [(x.reshape(1, 1, 1, 1, 1, -1), np.zeros((1, 1, 1))) for x in recording()]
    return CIRDataset(lambda: iter(rows), 1, 1, 1, 1, 1, 1, 2000)


def tdl():
    return TDL("A", 0.0, 3e9, min_speed=HERTZ * 299_792_458 / 3e9)


MODELS = {
    "paths": lambda: afdm.RayleighPaths([0], max_doppler=SHIFT),
    "Jakes": lambda: JAKES,
    "random paths": lambda: afdm.RandomPaths(1, 0, SHIFT),
    "TDL": tdl,
    "recording": lambda: afdm.FixedTaps(recording()),
    "snapshots": lambda: afdm.FixedTaps(recording(50), FRAME.bandwidth / 50),
    "data set": data_set,
    "function": lambda: one_sinusoid,
    "NumPy": lambda: in_numpy,
}


@pytest.mark.filterwarnings("ignore::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("name", [pytest.param(x, marks=[ci] * (x != "Jakes")) for x in MODELS])
def test_the_correlation_across_frames_and_retransmissions_is_j0(name):
    _, h = seen(MODELS[name](), 3, rv=(0, 0, 0), harq_interval=7 * FRAME.duration)
    for transmission, frame in [(0, 0), (0, 2), (1, 0), (2, 1)]:
        samples = (7 * transmission + frame) * T
        expected = j0(2 * np.pi * SHIFT / 16 * samples)
        assert_correlation(h[:, 0, 0, 0], h[:, transmission, frame, 0], expected)
    assert_correlation(h[0::2, 0, 0, 0], h[1::2, 0, 0, 0], 0)
    steps = abs(np.diff(h[:, 2].reshape(len(h), -1))) ** 2
    assert steps.mean(0).max() < (2 * np.pi * SHIFT / 16) ** 2


@ci
def test_the_default_interval_is_eight_blocks_and_the_two_ways_out():
    _, h = seen(JAKES, 2, rv=(0, 0))
    assert_correlation(h[:, 0, 0, 0], h[:, 1, 0, 0], j0(2 * np.pi * SHIFT / 16 * 16 * T))
    still = JAKES.replace(max_doppler=0)
    _, h = seen(still, 2, rv=(0, 0), harq_interval=math.inf)
    np.testing.assert_array_equal(h[:, :, 0], h[:, :, 1])
    assert_correlation(h[:, 0, 0, 0], h[:, 1, 0, 0], 0)
    _, h = seen(afdm.DoublySelectiveChannel(FRAME, still, continuous=False), 2, rv=(0, 0))
    assert_correlation(h[:, 0, 0, 0], h[:, 0, 1, 0], 0)
    assert_correlation(h[:, 0, 0, 0], h[:, 1, 0, 0], 0)


@ci
@pytest.mark.filterwarnings("ignore::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("model", [lambda: JAKES, tdl])
def test_an_hour_later_the_channel_is_still_smooth_and_has_its_power(model):
    _, h = seen(model(), rv=(0, 0), harq_interval=3600.0)
    assert_correlation(h[:, 1, 0, 0], h[:, 1, 0, -1], j0(2 * np.pi * SHIFT / 16 * (T - 1)))
    assert np.mean(abs(np.diff(h[:, 1, 0], 2)) ** 2) < (2 * np.pi * SHIFT / 16) ** 4 + 1e-9


@pytest.mark.parametrize(
    ("mode", "is_numpy"),
    [
        pytest.param("xla", False, marks=ci),
        pytest.param("graph", False, marks=slow),
        pytest.param(None, True, marks=slow),
    ],
)
def test_four_repeats_on_a_static_channel_equal_one_with_6_db_more(mode, is_numpy):
    def static(frame, batch_size, start_time=0.0):
        return np.random.normal(0, 0.5**0.5, (int(batch_size), 1, 1, 2)) @ [1, 1j]

    model = static if is_numpy else afdm.RayleighPaths([0], max_doppler=0)
    encoder = afdm.LDPC5GEncoder(32, 64)
    once = afdm.Link(FRAME, model, encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder))
    options = {"max_frames": 8192, "target_frame_errors": 10**6, "seed": 1, "progress": False}
    repeated = afdm.sweep(once.replace(rv=(0,) * 4), [2], 2048, graph_mode=mode, **options)
    louder = afdm.sweep(once, [2 + 10 * np.log10(4)], 2048, graph_mode=None, **options)
    # A block that decodes early stops, so HARQ can only be slightly better.
    assert abs(repeated.bler - louder.bler) < 4 * np.sqrt(2 * louder.bler / 8192)


def test_the_default_follows_the_link_through_replace_and_saving():
    long = afdm.Link(FRAME, JAKES, code=Frames(2), rv=(0, 0))
    assert (long.channel.continuous, long.harq_interval) == (True, 16 * FRAME.duration)
    short = long.replace(code=Frames(1))
    assert (short.channel.continuous, short.harq_interval) == (None, 8 * FRAME.duration)
    assert long.replace(harq_interval=1.0).replace(rv=None).harq_interval is None
    encoder = afdm.LDPC5GEncoder(32, 64)
    link = afdm.Link(FRAME, JAKES, encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder), rv=(0, 2))
    copy = afdm.Link.from_config(link.get_config())
    assert (copy.channel.continuous, copy.model) == (True, JAKES)
    short = copy.replace(num_bits_per_symbol=4)
    assert (short.channel.continuous, short.harq_interval) == (None, 8 * FRAME.duration)


def block_fading(frame, batch_size):
    return np.ones((int(batch_size), 1, 1), complex)


def ignores_the_time(frame, batch_size, start_time=0.0):
    return in_numpy(frame, batch_size)


def unseeded(frame, batch_size, start_time=0.0):
    return np.exp(2j * np.pi * np.random.default_rng().random((int(batch_size), 1, 1)))


class FromZero(ChannelModel):
    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        gains = tf.ones([batch_size, 1, 1, 1, 1, 1, num_time_steps], tf.complex64)
        return gains, tf.zeros([batch_size, 1, 1, 1])


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (block_fading, {"code": Frames(2)}, "a block has 2 frames, but block_fading"),
        (block_fading, {"rv": (0, 0)}, "harq_interval=math.inf, but block_fading"),
        (ignores_the_time, {"rv": (0, 0)}, "does not continue"),
        (unseeded, {"code": Frames(2)}, "does not continue"),
        (FromZero(), {"rv": (0, 0)}, "always starts at time 0"),
        (afdm.FixedTaps(np.ones((1, T, 1))), {"code": Frames(2)}, "takes 56 samples"),
        (afdm.FixedTaps(np.ones((1, 8 * T, 1))), {"rv": (0, 0)}, "takes 252 samples"),
    ],
)
def test_a_model_that_cannot_run_on_is_refused_with_the_way_out(model, options, words):
    options = {"code": Frames(1)} | options
    with pytest.raises(ValueError, match=f"{words}.*continuous=False"):
        afdm.Link(FRAME, model, **options)
    afdm.Link(FRAME, afdm.DoublySelectiveChannel(FRAME, model, continuous=False), **options)


@pytest.mark.parametrize(
    ("continuous", "options", "words"),
    [
        (None, {"harq_interval": 1.0}, "Give rv too"),
        (None, {"rv": (0, 0), "harq_interval": 1e-6}, "a block itself takes"),
        (False, {"rv": (0, 0), "harq_interval": 1.0}, "no effect"),
    ],
)
def test_a_wrong_interval_is_refused(continuous, options, words):
    channel = afdm.DoublySelectiveChannel(FRAME, JAKES, continuous=continuous)
    with pytest.raises(ValueError, match=words):
        afdm.Link(FRAME, channel, code=Frames(1), **options)


AWGN = afdm.FixedPaths([1], [0], [0])
TIMES = T * (5 * np.arange(3)[:, None, None] + np.arange(2)[:, None]) + np.arange(T)
LATER = {"rv": (0, 0, 0), "harq_interval": 5 * FRAME.duration}


@pytest.mark.parametrize("end", ["tx_front_end", pytest.param("rx_front_end", marks=ci)])
def test_a_frequency_offset_runs_on_however_it_is_wrapped(end):
    offset = afdm.FrequencyOffset(FRAME, 0.13)
    r, _ = seen(AWGN, 2, 4, **LATER, **{end: lambda x: offset(x)})
    np.testing.assert_allclose(r[0], np.exp(2j * np.pi * 0.13 / 16 * TIMES), atol=1e-4)


@ci
@pytest.mark.parametrize("options", [LATER, {}])
def test_phase_noise_is_one_wiener_process(options):
    r, _ = seen(AWGN, 2, 4000, rx_front_end=afdm.PhaseNoise(FRAME, 150), **options)
    r, times = r.reshape(len(r), -1), TIMES[: r.shape[1]].ravel()
    for first, last in [(0, T), (T - 1, T), (2 * T - 1, -1), (3, -T), (-T - 1, -T)]:
        lag = abs(times[last] - times[first])
        assert_correlation(r[:, first], r[:, last], np.exp(-np.pi * 150 * lag / FRAME.bandwidth))


@ci
@pytest.mark.parametrize("rv", [pytest.param(None, marks=slow), (0, 0)])
def test_all_front_ends_that_run_on_can_be_traced(rv):
    pulse, mask = afdm.RaisedCosine(0.5, 2), afdm.PhaseNoise(FRAME, mask={1e3: -80, 1e5: -110})
    parts = [afdm.PulseShaper(pulse, 2), mask, afdm.ClockOffset(9), afdm.MatchedFilter(pulse, 2)]
    parts += [afdm.FrequencyOffset(FRAME, 0.01), afdm.TimingOffset(0.01)]
    link = afdm.Link(FRAME, JAKES, code=Frames(2), rv=rv, tx_front_end=parts, rx_front_end=mask)
    sizes = tf.TensorSpec([], tf.int32), tf.TensorSpec([], tf.float32)
    np.testing.assert_array_equal(*tf.function(link).get_concrete_function(*sizes)(2, 60.0))


@ci
def test_a_clock_drifts_through_the_frames_of_each_transmission():
    parts = [afdm.FrequencyOffset(FRAME, 0.5), afdm.ClockOffset(9000)]
    r, _ = seen(AWGN, 4, 2, rx_front_end=parts, rv=(0, 0), harq_interval=7.3 * FRAME.duration)
    times = np.arange(4 * T) / 1.009 + [[0], [7.3 * T]]
    expected = np.exp(2j * np.pi * 0.5 / 16 * times)
    np.testing.assert_allclose(r[0].reshape(2, -1)[:, 32:-32], expected[:, 32:-32], atol=2e-3)


@ci
def test_filters_run_on_from_frame_to_frame(rng):
    frame, pulse = FRAME.replace(guard="cp"), afdm.RaisedCosine(0.3, 6)
    parts = [afdm.PulseShaper(pulse, 8), afdm.Clipper(1), afdm.FrequencyOffset(frame, 0.1)]
    parts += [afdm.TimingOffset(2.5), afdm.MatchedFilter(pulse, 8), afdm.TimingOffset(3)]
    plain = afdm.Transmitter(frame, code=Frames(3))
    bits = rng.integers(0, 2, (2, 96))
    x = tf.reshape(plain(bits), [2, -1])
    for part in parts:
        x = part(x, start=-6, oversampling=8) if part is parts[2] else part(x)
    found = plain.replace(tx_front_end=parts)(bits)
    np.testing.assert_allclose(np.reshape(found, x.shape), x, atol=1e-4)


@ci
@pytest.mark.parametrize("csi", ["perfect", "estimated"])
def test_the_receiver_follows_the_phase_of_the_transmitters_oscillators(csi):
    waveform, pilots = afdm.AFDM(64, max_doppler=0.1), afdm.EmbeddedPilots(1, 0.1)
    frame = afdm.Frame(waveform, "zp", 1, pilots=pilots)
    encoder = afdm.LDPC5GEncoder(600, 800)
    link = afdm.Link(
        frame,
        afdm.FixedPaths([0.8, 0.6], [0, 1], [0, 0]),
        encoder=encoder,
        decoder=afdm.LDPC5GDecoder(encoder),
        tx_front_end=[afdm.FrequencyOffset(frame, 0.06), afdm.PhaseNoise(frame, 30)],
        csi=csi,
        rv=(0, 2, 3, 1),
    )
    b, b_hat, counts = link(32, 2.0, count_transmissions=True)
    assert np.min(counts) > 1
    np.testing.assert_array_equal(b, b_hat)
    np.testing.assert_array_equal(link(32, 20.0, count_transmissions=True)[2], 1)


def test_a_block_starts_anywhere_in_a_recording():
    ramp = afdm.FixedTaps(np.arange(T + 9.0).reshape(1, -1, 1))
    h = np.real(afdm.DoublySelectiveChannel(FRAME, ramp, normalize=False).draw_taps(2000))[..., 0]
    np.testing.assert_array_equal(h - h[:, :1], np.tile(np.arange(T), (2000, 1)))
    assert abs(np.bincount(h[:, 0].astype(int)) - 200).max() < 4 * 200**0.5


def test_theory_reads_a_whole_recording():
    fades = np.sqrt(2) * np.cos(np.pi * np.arange(100 * T) / (50 * T))
    models = afdm.FixedTaps(fades.reshape(1, -1, 1)), afdm.FixedTaps(fades.reshape(100, T, 1))
    long, cut = (afdm.theory.matched_filter_ber(FRAME, x, 5.0) for x in models)
    assert long == pytest.approx(cut, rel=0.15)


@pytest.mark.parametrize(("step", "error"), [(40, 1e-4), (160, 1e-2)])
def test_snapshots_are_interpolated(step, error):
    model = afdm.FixedTaps(recording(step)[3:4], FRAME.bandwidth / step)
    channel = afdm.DoublySelectiveChannel(FRAME, model, continuous=True)
    _, h = channel(np.zeros((20, T)), start_time=500 / FRAME.bandwidth)
    np.testing.assert_allclose(np.ravel(h), recording()[3, 500 : 500 + 20 * T, 0], atol=error)
    with pytest.raises(ValueError, match="frames end at sample 2060"):
        channel(np.zeros((20, T)), start_time=1500 / FRAME.bandwidth)


@pytest.mark.parametrize("count", [5, 40])
def test_snapshots_are_as_accurate_at_their_ends(count):
    def taps(seconds):
        return np.exp(2j * np.pi * seconds[:, None] * [1200, -300] * min(count / 40, 1))

    model = afdm.FixedTaps(taps(np.arange(count) / 5e3)[None], 5e3)
    channel = afdm.DoublySelectiveChannel(FRAME, model, normalize=False)
    for first in (0, 48 * (count - 1) - T):
        _, h = channel(np.zeros(T), start_time=first / FRAME.bandwidth)
        assert np.mean(abs(h - taps((first + np.arange(T)) / FRAME.bandwidth)) ** 2) < 1e-3


def test_snapshots_that_are_too_far_apart_are_refused(rng):
    h = np.exp(2j * np.pi * np.cos(rng.uniform(0, np.pi, (64, 1, 1))) * np.arange(40)[:, None])
    afdm.FixedTaps(recording(100) + 0.1 * rng.normal(size=(256, 20, 1)), 1e3)
    with pytest.raises(ValueError, match="too far apart"):
        afdm.FixedTaps(h, 1e3)


@pytest.mark.parametrize("errors", [None, [0, 2, -9]])
def test_users_are_aligned_whatever_their_pulses(errors):
    frame = afdm.Frame(afdm.OFDM(32), "zp", 32, num_tx_ant=3, num_rx_ant=1)
    pulsed = afdm.FixedPaths([1], [0], [0], afdm.RaisedCosine(0.25, 4))
    uplink = afdm.Uplink(frame, [AWGN, pulsed, tdl()], timing_errors=errors)
    h = afdm.DoublySelectiveChannel(frame, uplink).draw_taps(4)
    peaks = np.mean(np.abs(h), (0, 1, 3)).argmax(-1)
    np.testing.assert_array_equal(peaks - peaks[0], errors or 0)


def test_a_stored_uplink_keeps_its_timing():
    frame = afdm.Frame(afdm.OFDM(32), "zp", 8, num_tx_ant=2, num_rx_ant=1)
    late = afdm.FixedPaths([1], [0], [0], afdm.RaisedCosine(0.25, 4))
    stored = afdm.Uplink(frame, [afdm.FixedPaths([1], [8], [0]), late]).get_config()
    del stored["timing_errors"]
    h = afdm.DoublySelectiveChannel(frame, afdm.Uplink.from_config(stored)).draw_taps(1)
    np.testing.assert_array_equal(np.abs(h[0, 0, :, 0]).argmax(-1), [8, 4])
