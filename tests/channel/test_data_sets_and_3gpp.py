"""Sionna's data sets, its system-level models, and its profiles sampled at a few instants."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy import special
from sionna.phy import config
from sionna.phy.channel import (
    ChannelModel,
    CIRDataset,
    cir_to_time_channel,
    gen_single_sector_topology,
    tr38901,
)
from support import assert_agrees, measure, xla

import sionna_afdm as afdm
from sionna_afdm.core.randomness import tf_rng

pytestmark = pytest.mark.ci
FRAME = afdm.Frame(afdm.OFDM(64), "zp", 16, subcarrier_spacing=15e3)


def element(pattern="omni"):
    return tr38901.Antenna("single", "V", pattern, 3.5e9)


def cdl(pattern="omni", speed=140.0):
    return tr38901.CDL("C", 3e-7, 3.5e9, element(), element(pattern), "uplink", min_speed=speed)


def data_set(rows, batch_size=8, paths=1, steps=1):
    """``rows`` holds gains ``[paths, steps]`` and delays in samples, or makes them."""

    def generate():
        for gains, delays in rows() if callable(rows) else rows:
            tau = np.reshape(delays, (1, 1, paths)) / FRAME.bandwidth
            yield np.reshape(gains, (1, 1, 1, 1, paths, steps)) + 0j, tau

    return CIRDataset(generate, batch_size, 1, 1, 1, 1, paths, steps)


@pytest.mark.filterwarnings("ignore:the speed is")
@pytest.mark.parametrize(("n", "speed"), [(64, 0.0), (256, 140.0), (64, 9000.0), (2048, 1500.0)])
@pytest.mark.parametrize("kind", ["TDL", "CDL"])
def test_few_instants_give_sionnas_taps(kind, n, speed):
    frame = afdm.Frame(afdm.OFDM(n), "cp", 40, subcarrier_spacing=min(60e3, 4e6 / n))
    model = cdl(speed=speed) if kind == "CDL" else tr38901.TDL("D", 3e-7, 3.5e9, min_speed=speed)
    channel = afdm.DoublySelectiveChannel(frame, model)
    config.seed = 2**50
    tf_rng()
    state = config.tf_rng.state.numpy()
    h = channel.draw_taps(2)
    config.tf_rng.reset(state)
    responses = model(2, frame.num_samples, frame.bandwidth)
    expected = cir_to_time_channel(frame.bandwidth, *responses, channel.l_min, channel.l_max)
    turns = 1 + speed * 3.5e9 / 3e8 * frame.duration  # Sionna's own phases round with their size.
    np.testing.assert_allclose(h, expected[:, 0, 0, 0, 0], atol=5e-6 * turns)


@pytest.mark.parametrize("batch_size", [3, 8, 50])
def test_every_row_counts_equally(batch_size):
    powers = np.repeat([1.3, 0.1], [9, 3])  # The weak ones come last.
    link = afdm.Link(FRAME, data_set([(p**0.5, 0) for p in powers]))
    result = measure(link, [2, 8], 1200, batch_size)
    assert result.run["graph_mode"] == "xla"
    assert_agrees(result, [special.erfc((powers * 10**x) ** 0.5).mean() / 2 for x in (0.2, 0.8)])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (lambda: itertools.repeat((1, 0)), "more than 100 rows"),
        (lambda: [(1, 0)] * 101, "more than 100 rows"),
        (lambda: ((np.random.normal(), 0) for _ in itertools.count()), "more than 100 rows"),
        (lambda: [(x, 0) for x in np.random.normal(size=10)], "other rows on each call"),
    ],
)
def test_no_row_is_left_out(rows, message, monkeypatch):
    monkeypatch.setattr("sionna_afdm.channel.sionna_models.data_rows._MOST_ROWS", 100)
    with pytest.raises(ValueError, match=f"{message}.*islice"):
        afdm.Link(FRAME, data_set(rows))


def test_a_shuffled_data_set_is_read_whole():
    gains = np.arange(1.0, 21)
    model = data_set(lambda: [(x, 0) for x in np.random.permutation(gains)])
    channel = afdm.DoublySelectiveChannel(FRAME, model, normalize=False)
    assert channel.mean_power == pytest.approx(np.mean(gains**2))
    np.testing.assert_array_equal(np.unique(np.round(abs(channel.draw_taps(512)[:, 0, 6]))), gains)


def test_the_doppler_of_a_data_set_is_measured():
    pilots = afdm.EmbeddedPilots(12, 0.01, num_zeros=0)
    frame = afdm.Frame(afdm.OFDM(64), "zp", 16, pilots=pilots)
    slow, fast = (
        afdm.DoublySelectiveChannel(
            frame, data_set([(np.exp(2j * np.pi * nu * np.arange(80) / 64), 0)], steps=80), l_max=6
        )
        for nu in (0.005, 0.8)
    )
    assert fast.doppler_range is None
    afdm.Link(frame, slow, csi="estimated")
    with pytest.raises(ValueError, match="larger max_doppler"):
        afdm.Link(frame, fast, csi="estimated")


def test_the_window_is_judged_for_each_row_and_without_empty_paths():
    afdm.Link(FRAME, data_set([([1, 0], [0, 5000])], paths=2))
    with pytest.raises(ValueError, match="drops"):
        afdm.DoublySelectiveChannel(FRAME, data_set([(1, 0)] * 50 + [(1e-3, 9)]), l_max=6)


class Sometimes(ChannelModel):
    """One response in a hundred arrives far too late."""

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        is_late = (tf.range(batch_size) % 100 == 99)[:, None, None, None]
        gains = tf.ones([batch_size, 1, 1, 1, 1, 1, num_time_steps], tf.complex64)
        return gains, tf.cast(is_late, tf.float32) * 40 / FRAME.bandwidth


@pytest.mark.parametrize("graph_mode", [None, "graph", "xla"])
def test_the_window_is_judged_in_every_mode(graph_mode):
    with pytest.raises(ValueError, match="drops"):
        measure(afdm.Link(FRAME, Sometimes()), [0], 128, 128, graph_mode=graph_mode)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, tau: (a[:, 0], tau), "contract"),
        (lambda a, tau: (tf.concat([a[..., :1]] * 5, -1), tau), "time steps"),
        (lambda a, tau: (a * np.nan, tau), "NaN"),
    ],
)
def test_bad_models(change, message):
    class Bad(Sometimes):
        def __call__(self, *arguments):
            return change(*super().__call__(*arguments))

    with pytest.raises(ValueError, match=message):
        afdm.Link(FRAME, Bad())(4, 0.0)


def test_an_antennas_gain_is_refused_or_removed():
    with pytest.raises(ValueError, match="mean power"):
        afdm.Link(FRAME, cdl("38.901"))
    h = afdm.DoublySelectiveChannel(FRAME, cdl("38.901"), normalize="mean").draw_taps(1024)
    powers = np.sum(abs(h[:, 0]) ** 2, 1)
    assert abs(powers.mean() - 1) < 5 * powers.std() / 32
    assert powers.std() > 0.3


def test_a_setter_takes_effect_or_is_refused():
    model = tr38901.TDL("A", 3e-7, 3.5e9)
    channel = afdm.DoublySelectiveChannel(FRAME, model)
    model.delay_spread = 1e-8
    assert np.mean(abs(channel.draw_taps(256)[:, 0, 7]) ** 2) < 1e-3
    model.delay_spread = 9e-6
    with pytest.raises(ValueError, match="drops"):
        channel.draw_taps(2)


@pytest.mark.parametrize(
    "name", ["UMa", *(pytest.param(x, marks=pytest.mark.slow) for x in ("UMi", "RMa"))]
)
def test_system_level_models(name):
    options = {} if name == "RMa" else {"o2i_model": "low"}
    arrays = {"ut_array": element(), "bs_array": element(), "direction": "uplink"}
    model = getattr(tr38901, name)(3.5e9, **options, **arrays, enable_pathloss=False)
    model.set_topology(*gen_single_sector_topology(16, 1, name.lower(), max_ut_velocity=30.0))
    frame = afdm.Frame(afdm.SingleCarrier(128), "zp", 64)
    link = afdm.Link(frame, afdm.DoublySelectiveChannel(frame, model, normalize=True))
    eager, graph = (measure(link, [2], 64, 16, graph_mode=mode) for mode in (None, "graph"))
    assert 0.03 < eager.ber[0] < 0.12  # Between the unfaded and the Rayleigh channel.
    assert eager.ber_low[0] < graph.ber_high[0]
    assert graph.ber_low[0] < eager.ber_high[0]
    with pytest.raises(ValueError, match="set_topology"):
        link(5, 0.0)


def test_a_profile_compiles_with_a_changing_batch():
    channel = afdm.DoublySelectiveChannel(FRAME, tr38901.TDL("A", 3e-7, 3.5e9, min_speed=30.0))
    assert xla(channel.draw_taps)(tf.constant(3)).shape == (3, 80, channel.num_taps)
