"""What a front end learns from its link: the users, and the silence of the guard."""

import itertools

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import quad
from support import small

import sionna_afdm as afdm


@pytest.mark.parametrize("delay", [0, 20])
def test_gain_control_leaves_out_the_zero_padding(delay, rng):
    seen = []

    def record(r):
        seen.append(np.asarray(r)[:, delay : delay + 128])
        return r

    frame, paths = afdm.Frame(afdm.OFDM(128), "zp", 128), afdm.FixedPaths([1], [delay], [0])
    afdm.Link(frame, paths, None, 6, rx_front_end=[record, afdm.ADC(4), record])(256, 60.0)
    # Max's table gives 0.01154 for the best uniform quantiser of 16 levels.
    assert np.mean(abs(seen[-1] - seen[-2]) ** 2) == pytest.approx(0.01154, rel=0.06)


def phases(frame, model, front_end):
    """``[frames, tx, T]``."""
    links = (afdm.Link(frame, model, tx_front_end=x) for x in (None, front_end))
    bits = np.random.default_rng(1).integers(0, 2, (64, 128))
    clean, turned = (link.transmitter(bits).numpy() for link in links)
    return np.unwrap(np.angle(turned / clean))


def test_users_have_oscillators_of_their_own_and_antennas_share_one():
    frame, paths = small("cpp", num_tx_ant=2, num_rx_ant=2)
    users, noise = afdm.Uplink(frame, [paths] * 2), afdm.PhaseNoise(frame, 500)
    for model, expected in ((users, 0), (paths, 1)):
        steps = np.diff(phases(frame, model, noise)).swapaxes(0, 1).reshape(2, -1)
        assert np.corrcoef(steps)[0, 1] == pytest.approx(expected, abs=4 / steps.shape[1] ** 0.5)
        assert steps.var() == pytest.approx(2 * np.pi * 500 / frame.bandwidth, rel=0.1)
    slopes = np.diff(phases(frame, users, afdm.FrequencyOffset(frame, [0.1, -0.3]))).mean((0, 2))
    np.testing.assert_allclose(slopes * 32 / (2 * np.pi), [0.1, -0.3], 1e-4)
    with pytest.raises(ValueError, match="3 offsets for 2 antennas"):
        phases(frame, users, afdm.FrequencyOffset(frame, [0, 0, 0]))


@pytest.mark.parametrize(
    "mask", [{1e3: -70, 3e4: -75, 1e5: -100, 1e6: -120}, [(10, -10), (1e7, -130)], [(1e3, -100)]]
)
def test_a_mask_gives_the_variance_of_the_phase_over_any_time(mask):
    frame = afdm.Frame(afdm.OFDM(256), "zp", 0)
    turned = afdm.PhaseNoise(frame, mask=mask)(tf.ones([4000, 256]))
    found, (offsets, levels) = np.unwrap(np.angle(turned)), np.transpose(list(dict(mask).items()))
    for lag in (1, 16, 255):

        def density(f, lag=lag):
            level = np.interp(np.log(f), np.log(offsets), levels)
            return 2 * 10 ** (level / 10) * 4 * np.sin(np.pi * f * lag / frame.bandwidth) ** 2

        edges = np.geomspace(1, frame.bandwidth / 2, 200)
        expected = sum(quad(density, *x)[0] for x in itertools.pairwise(edges))
        assert np.mean(found[:, lag] ** 2) == pytest.approx(expected, rel=4 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize(
    "slip",
    [
        {},
        {"mask": [-80, -90]},
        {"mask": {-80: 1e3}},
        {"mask": {1e3: 80}},
        {"mask": {1: -9}, "linewidth": 1},
    ],
)
def test_slips_in_a_mask(slip):
    with pytest.raises(ValueError, match="dBc/Hz"):
        afdm.PhaseNoise(small()[0], **slip)
