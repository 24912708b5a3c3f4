import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import channel, config, mapping, ofdm
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna
from sionna.phy.utils import sim_ber
from support import assert_agrees, deviation, measure, reference, transmit

import sionna_afdm as afdm

FRAME, _ = reference()
SPEED = 500 / 3.6
Channel = afdm.DoublySelectiveChannel


def tdl(name="A", delay_spread=300e-9, **options):
    return TDL(name, delay_spread, 3.5e9, min_speed=SPEED, **options)


def dataset(a, delays, batch_size=3):
    """Responses with gains ``a [paths, steps]``, and delays in samples."""

    def generate():
        for tau in np.atleast_2d(delays):
            yield a[None, None, None, None], tau[None, None] / FRAME.bandwidth

    return channel.CIRDataset(generate, batch_size, 1, 1, 1, 1, *a.shape)


def cdl(polarization=("single", "V")):
    antenna = Antenna(*polarization, "omni", 3.5e9)
    return CDL("C", 300e-9, 3.5e9, antenna, antenna, "uplink", min_speed=SPEED)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kind", ["tdl", "cdl", "dataset"])
def test_output_equals_sionnas_time_channel(rng, kind, normalize):
    recorded = dense.gaussian(rng, 2, 320), [0.4, 7.3]
    model = {"tdl": tdl, "cdl": cdl, "dataset": lambda: dataset(*recorded)}[kind]()
    layer, s = Channel(FRAME, model, normalize=normalize), dense.gaussian(rng, 3, 320)
    config.seed = 3
    r, h = layer(s)
    config.seed = 3
    a, tau = model(3, 320, FRAME.bandwidth)
    lags = layer.l_min, layer.l_max
    taps = channel.cir_to_time_channel(FRAME.bandwidth, a[..., :320], tau, *lags, normalize)
    longer = tf.pad(taps, [(0, 0)] * 5 + [(0, layer.num_taps - 1), (0, 0)])
    expected = channel.ApplyTimeChannel(320, layer.num_taps)(s[:, None, None], longer)
    np.testing.assert_allclose(h, np.squeeze(taps), atol=1e-5)
    np.testing.assert_allclose(r, expected[:, 0, 0, :320], atol=1e-5)


def test_consecutive_frames_and_start_time():
    layer = Channel(FRAME, tdl(), continuous=True)
    config.seed = 3
    _, three = layer(np.ones((2, 3, 320)))
    config.seed = 3
    _, last = layer(np.ones((2, 1, 320)), start_time=2 * FRAME.duration)
    np.testing.assert_allclose(last[:, 0], three[:, 2], atol=1e-5)
    assert np.abs(three[:, 1, 0] - three[:, 0, -1]).max() < 0.02


def test_building_the_layer_leaves_the_random_numbers_alone():
    model, before = tdl(), config.tf_rng.state.numpy()
    Channel(FRAME, model)
    np.testing.assert_array_equal(config.tf_rng.state, before)


@pytest.mark.parametrize("name", "ABCDE")
def test_noise_free_frames_decode_at_500_kmh(name):
    b, b_hat = afdm.Link(FRAME, tdl(name))(128, np.inf)
    np.testing.assert_array_equal(b, b_hat)


@pytest.mark.parametrize(
    ("kind", "graph_mode"),
    [("tdl", "xla"), pytest.param("cdl", "xla", marks=pytest.mark.slow), ("data", "graph")],
)
def test_links_compile(kind, graph_mode):
    models = {"tdl": tdl, "cdl": cdl, "data": lambda: dataset(np.ones((1, 1), complex), [2.5])}
    link = afdm.Link(FRAME, models[kind]())
    ber, _ = sim_ber(link, [0.0, 30.0], 16, 1, graph_mode=graph_mode, verbose=False)
    assert ber[0] > 0.05
    assert ber[1] < 1e-3


@pytest.mark.ci
def test_static_cp_ofdm_has_the_ber_of_sionnas_chain():
    frame, model = afdm.Frame(afdm.OFDM(64), "cp", 16), TDL("A", 300e-9, 3.5e9, num_sinusoids=2)
    grid = ofdm.ResourceGrid(1, 64, 15e3, cyclic_prefix_length=16)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 4)
    demapper = mapping.Demapper("app", "qam", 4, hard_out=True)
    modulator, demodulator = ofdm.OFDMModulator(16), ofdm.OFDMDemodulator(64, -6, 16)
    fading = channel.TimeChannel(model, grid.bandwidth, 80, l_min=-6, l_max=9, return_channel=True)

    def sionna_link(batch_size, ebno_db):
        no = 80 / 64 / 4 * 10 ** (-ebno_db / 10)
        b = source([batch_size, 1, 1, 1, 256])
        y, h = fading(modulator(mapper(b)), no)
        response = channel.time_to_ofdm_channel(h, grid, -6)[:, :, :, 0, 0]
        return b, demapper(demodulator(y) / response, no / tf.abs(response) ** 2)

    theirs = measure(sionna_link, [5, 12], 2048, 256, graph_mode="xla")
    ours = measure(afdm.Link(frame, model, None, 4), [5, 12], 2048, 256, seed=2)
    assert_agrees(ours, theirs.ber, deviation(theirs))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Channel(afdm.Frame(FRAME.waveform, "zp", 16), tdl()), "guard_length >= 24"),
        (lambda: Channel(FRAME, tdl(), l_max=3), "drops .*% of the channel's energy"),
        (lambda: Channel(FRAME, tdl(), l_min=0), "drops"),
        (lambda: Channel(FRAME, tdl(num_rx_ant=2)), "single-antenna"),
        (lambda: Channel(FRAME, cdl(("dual", "VH"))), "single-antenna"),
        (
            lambda: Channel(FRAME, dataset(np.ones((1, 14), complex), [1.0])).draw_taps(1),
            "Give 320",
        ),
    ],
)
def test_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_late_response_in_a_dataset_is_noticed():
    model = dataset(np.ones((1, 1), complex), [[1.0]] * 99 + [[90.0]], batch_size=1)
    with pytest.raises(ValueError, match="drops"):
        Channel(FRAME, model, l_max=20).draw_taps(200)


def test_equalizers_take_sionnas_output_as_it_is(rng):
    x = afdm.Mapper("qam", 2)(rng.integers(0, 2, (4, 512)))
    fading = channel.TimeChannel(tdl(), FRAME.bandwidth, 320, return_channel=True)
    y, h = fading(transmit(FRAME, x)[:, None, None])
    x_hat, _ = afdm.BandedMMSEEqualizer(FRAME)(y[:, 0, 0], h[:, 0, 0, 0, 0], 1e-6)
    np.testing.assert_allclose(x_hat, x, atol=0.1)
