"""What a channel model states, or leaves unstated, against the taps that it draws."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import small

import sionna_afdm as afdm

FRAME, _ = small()


def model(power=1.0, shift=0.0, **stated):
    """One Rayleigh path of this mean power and Doppler shift, whatever the model states."""

    def draw_taps(self, frame, batch_size):
        parts = config.tf_rng.normal([2, batch_size, 1, 1], stddev=(power / 2) ** 0.5)
        turns = shift * np.arange(frame.num_samples)[:, None] / frame.num_subcarriers
        h = tf.complex(parts[0], parts[1]) * np.exp(-2j * np.pi * turns)
        return tf.reshape(h, [-1, *frame.antenna_shape, frame.num_samples, 1])

    return type("Own", (afdm.ChannelModel,), stated | {"draw_taps": draw_taps})()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"power": 2}, r"about \+[23]\.\d dB.*normalize=False"),
        ({"power": 0.5}, r"about -[23]\.\d dB"),
        ({"power": 2, "mean_power": 1}, "states a mean power of 1"),
        ({"shift": 0.3, "doppler_range": (0, 0)}, "as fast as a shift of 0.3"),
        ({"doppler_range": 1.0}, "lowest and its highest"),
        ({"is_random": False}, "differ from draw to draw"),
    ],
)
@pytest.mark.parametrize("in_uplink", [False, True])
def test_a_model_that_would_mislead_is_refused(settings, message, in_uplink):
    frame, own = FRAME.with_antennas(1, 1), model(**settings)
    with pytest.raises(ValueError, match=message):
        afdm.DoublySelectiveChannel(frame, afdm.Uplink(frame, [own]) if in_uplink else own)


def test_true_statements_are_accepted():
    own = model(4, 0.7, mean_power=4, doppler_range=(0.7, 0.7))
    assert afdm.DoublySelectiveChannel(FRAME, own).mean_power == 4


def test_a_gain_that_was_asked_for_is_kept():
    channel = afdm.DoublySelectiveChannel(FRAME, afdm.FixedTaps([[[2.0]]]), normalize=False)
    copy = type(channel).from_config(channel.get_config()).replace(continuous=None)
    np.testing.assert_allclose(copy.draw_taps(1), 2)
    assert not copy.has_default_options
    assert copy.replace(model=afdm.FixedTaps([[[1.0]]])).has_default_options


def test_a_subclass_that_changes_the_draws_does_not_inherit_their_power():
    class Weaker(afdm.FixedPaths):
        def draw_taps(self, frame, batch_size):
            return super().draw_taps(frame, batch_size) / 2

    channel = afdm.DoublySelectiveChannel(FRAME, Weaker([1], [0], [0]), normalize="mean")
    np.testing.assert_allclose(channel.draw_taps(1), 1, rtol=1e-5)
