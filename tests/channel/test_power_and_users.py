"""The mean power that ``normalize`` divides by, and users as devices of their own."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel import CIRDataset, cir_to_time_channel
from sionna.phy.channel.tr38901 import TDL, PanelArray, UMi
from support import small

import sionna_afdm as afdm

FRAME, PATHS = small()
TWO = FRAME.with_antennas(2, 2)
ONE_USER = TWO.with_antennas(1, 2)


def powers(h):
    """Of each frame and pair of antennas."""
    return np.sum(np.abs(h) ** 2, -1).mean(-1)


@pytest.mark.parametrize("guard", ["zp", "cp"])
@pytest.mark.parametrize("num_frames", [None, 3])
def test_fixed_paths_interfere_as_long_as_they_are_sent(guard, num_frames):
    frame = small(guard)[0]
    paths = afdm.FixedPaths([1, 0.8j], [1.2, 1.3], [0.1, 0.3], afdm.RaisedCosine(0, 1))
    options = {"continuous": num_frames is not None, "normalize": "mean"}
    _, h = afdm.DoublySelectiveChannel(frame, paths, **options)(tf.zeros([num_frames or 1, 36]))
    assert powers(h).mean() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("normalize", [True, "mean"])
@pytest.mark.parametrize("continuous", [False, True])
def test_each_user_is_normalised_and_keeps_its_power(normalize, continuous):
    models = [afdm.FixedPaths(np.full((2, 1, 1), gain), [0], [0.1]) for gain in (5, 1e-3)]
    users = afdm.Uplink(TWO, models, [0, -10])
    channel = afdm.DoublySelectiveChannel(TWO, users, normalize=normalize, continuous=continuous)
    for levels in ([0, -10], [3, 0]):
        channel = channel.replace(model=users.replace(powers_db=levels))
        found = powers(channel(tf.zeros([2, 3, 2, 36]))[1])
        np.testing.assert_allclose(
            10 * np.log10(found), np.broadcast_to(levels, found.shape), atol=1e-4
        )


def test_a_user_can_have_a_channel_layer():
    weak = afdm.FixedTaps(np.full((1, 2, 1, 1, 1), 1e-4))
    own = afdm.DoublySelectiveChannel(ONE_USER, weak, normalize="mean")
    link = afdm.Link(TWO, afdm.Uplink(TWO, [own, PATHS], [-3, 0]))
    link = afdm.Link.from_config(link.get_config())
    np.testing.assert_allclose(powers(link.channel.draw_taps(2))[..., 0], 10**-0.3, 1e-5)
    assert link.channel.mean_power == pytest.approx((1 + 10**-0.3) / 2)
    with pytest.raises(ValueError, match="with_antennas"):
        afdm.Uplink(TWO, [link.channel, PATHS])


@keras.saving.register_keras_serializable("users")
class Gain(afdm.ChannelModel):
    mean_power = 1.0

    def __init__(self):
        self.gain = tf.Variable(1.0)

    def draw_taps(self, frame, batch_size):
        return tf.complex(self.gain, 0.0) * flat(frame, batch_size)


def test_a_users_weights_are_trained_and_saved(tmp_path, monkeypatch):
    models = [Gain(), afdm.DoublySelectiveChannel(ONE_USER, Gain())]
    with monkeypatch.context() as patch:  # Release 0.2 saved none of them.
        patch.setattr(afdm.DoublySelectiveChannel, "save_own_variables", lambda *_: None)
        afdm.Link(TWO, afdm.Uplink(TWO, [Gain(), PATHS])).save(tmp_path / "without.keras")
    assert keras.models.load_model(tmp_path / "without.keras").get_weights() == [1]
    link = afdm.Link(TWO, afdm.Uplink(TWO, models))
    assert len(link.trainable_weights) == 2
    link.set_weights([np.float32(2), np.float32(3)])
    link.save(tmp_path / "with.keras")
    h = keras.models.load_model(tmp_path / "with.keras").channel.draw_taps(1)
    np.testing.assert_allclose(powers(h)[0, 0], [4, 9])


def test_theory_and_links_check_each_user():
    loud = afdm.Uplink(TWO, [PATHS, afdm.FixedTaps(np.full((1, 2, 1, 1, 1), 2))])
    with pytest.raises(ValueError, match=r"a user's mean power is about \+6"):
        afdm.theory.matched_filter_ber(TWO, loud, 0, num_draws=2)
    unknown = afdm.FixedTaps(np.ones((1, 2, 1, 36, 1)))
    with pytest.warns(afdm.SeparabilityWarning):
        afdm.Link(TWO, afdm.Uplink(TWO, [unknown, afdm.RayleighPaths([0, 1], max_doppler=3)]))


@pytest.mark.parametrize("normalize", [True, "mean"])
def test_sionnas_links_are_normalised_one_by_one(normalize, rng):
    frame = afdm.Frame(afdm.OFDM(16), "zp", 12, num_tx_ant=4, num_rx_ant=2)
    a = rng.normal(size=(2, 1, 2, 2, 1, 1)) * np.array([1, 0.03])[:, None, None, None] + 0j
    tau = np.zeros((2, 2, 1))
    data = CIRDataset(lambda: iter([(a, tau)] * 2), 2, 2, 1, 2, 2, 1, 1)
    h = afdm.DoublySelectiveChannel(frame, data, l_max=6, normalize=normalize).draw_taps(1)
    expected = cir_to_time_channel(frame.bandwidth, a[None], tau[None], -6, 6, normalize=True)
    np.testing.assert_allclose(h[..., 0, :], np.reshape(expected, (1, 2, 4, 13)), atol=1e-5)


@pytest.mark.slow
def test_the_mean_power_follows_a_new_topology():
    arrays = [PanelArray(1, 1, "single", "V", "omni", 3.5e9) for _ in range(2)]
    model = UMi(3.5e9, "low", *arrays, "uplink", enable_shadow_fading=False)

    def place(metres):
        rows = [metres, 0, 1.5], [0, 0, 10], [0, 0, 0]
        user, station, zeros = (tf.tile(tf.constant([[x]], "float32"), [512, 1, 1]) for x in rows)
        model.set_topology(user, station, zeros, zeros, zeros, tf.zeros([512, 1], bool), los=True)

    place(20)
    channel = afdm.DoublySelectiveChannel(
        afdm.Frame(afdm.OFDM(4), "zp", 14), model, normalize="mean"
    )
    near = channel.mean_power
    place(200)
    found = powers(channel.draw_taps(512))
    assert channel.mean_power < near / 50
    assert abs(found.mean() - 1) < 5 * found.std() / 512**0.5
    with pytest.raises(ValueError, match="outside the graph"):
        tf.function(lambda: [place(30), channel.draw_taps(512)][1])()


def flat(frame, batch_size):
    return tf.ones([batch_size, *frame.antenna_shape, 1, 1], tf.complex64)


JAKES = afdm.RayleighPaths([0, 1], max_doppler=0.5, jakes_spectrum=True, k_factor_db=0)
LONG = afdm.Frame(afdm.OFDM(32), "zp", 14, num_tx_ant=2, num_rx_ant=1)


@pytest.mark.parametrize(
    "model",
    [
        lambda: JAKES,
        lambda: afdm.RandomPaths(2, 3, 0.5),
        lambda: afdm.Uplink(LONG, [JAKES, flat]),
        pytest.param(
            lambda: TDL("A", 1e-7, 3e9, min_speed=99.0, num_tx_ant=2), marks=pytest.mark.ci
        ),
    ],
)
def test_one_key_is_one_channel_however_it_is_asked_for(model):
    apart, joined = (
        afdm.DoublySelectiveChannel(LONG, model(), continuous=x) for x in (False, True)
    )
    key, s = apart.draw_key(), tf.zeros([3, 2, 46])
    first = apart(s, key=key)[1]
    np.testing.assert_array_equal(first, apart(s, key=key, start_time=0.0)[1])
    if not isinstance(apart.model, afdm.Uplink):  # A function draws independent frames only.
        both = joined(tf.zeros([3, 2, 2, 46]), key=key)[1]
        second = apart(s, key=key, start_time=LONG.duration)[1]
        np.testing.assert_allclose(both, np.stack([first, second], 1), atol=1e-4)


@pytest.mark.parametrize("in_uplink", [False, True])
@pytest.mark.parametrize(
    ("model", "normalize"),
    [(JAKES, True), (afdm.FixedPaths([[[1, 1]]], [0, 0], [0, 0.3]), "mean")],
)
def test_one_key_has_one_scale(model, normalize, in_uplink):
    frame = LONG.with_antennas(1, 1)
    options = {"continuous": None if in_uplink else True, "normalize": normalize}
    channel = afdm.DoublySelectiveChannel(frame, model, **options)
    if in_uplink:
        channel = afdm.DoublySelectiveChannel(frame, afdm.Uplink(frame, [channel]), continuous=True)
    key, s = channel.draw_key(), tf.zeros([3, 3, 1, 46])
    whole = channel(s, key=key)[1].numpy()
    rest = channel(s[:, 1:], key=key, start_time=frame.duration)[1]
    np.testing.assert_allclose(whole[:, 1:], rest, atol=1e-4)
    np.testing.assert_allclose(np.sum(abs(whole[:, 0]) ** 2, -1).mean(-1), 1, rtol=1e-4)
