"""A line of sight with each other option, against Rice's law, TR 38.901 and TR 38.811."""

import numpy as np
import pytest
from scipy import stats

import sionna_afdm as afdm

CORRELATION = np.array([[1, 0.9j], [-0.9j, 1]])
WIDE = afdm.Frame(afdm.AFDM(256, max_doppler=4), "zp", 128)
ANTENNAS = afdm.Frame(afdm.OFDM(8), "zp", 4, num_tx_ant=2, num_rx_ant=2)


def matrices(count, **options):
    """``[count, rx, tx]``, of a path that is flat or that the pulse leaves in one tap."""
    paths = afdm.RayleighPaths([0], max_doppler=0.1, **options)
    return afdm.DoublySelectiveChannel(ANTENNAS, paths).draw_taps(count).numpy()[..., 5, :].sum(-1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rx_corr": CORRELATION, "tx_corr": CORRELATION.real + 0.5 * (1 - np.eye(2))},
        {"pulse": afdm.RaisedCosine(0.3, 2), "jakes_spectrum": True, "tx_corr": CORRELATION},
        {"integer_doppler": True, "doppler_offset": 1.0, "doppler_rate": 100.0},
    ],
)
def test_each_pair_of_antennas_follows_rices_law(options):
    k_factor, sizes = 4, abs(matrices(4000, k_factor_db=10 * np.log10(4), **options))
    rice = stats.rice((2 * k_factor) ** 0.5, scale=(2 * (k_factor + 1)) ** -0.5)
    assert min(stats.kstest(x, rice.cdf).pvalue for x in sizes.reshape(-1, 4).T) > 1e-4


@pytest.mark.parametrize("options", [{}, {"rx_corr": CORRELATION}, {"tx_corr": CORRELATION}])
def test_the_line_of_sight_has_rank_one(options):
    values = np.linalg.svd(matrices(4000, k_factor_db=100, **options), compute_uv=False)
    np.testing.assert_allclose(values, np.broadcast_to([2, 0], values.shape), atol=1e-3)


def test_it_comes_from_the_direction_of_the_correlation():
    h = matrices(4000, k_factor_db=0, rx_corr=CORRELATION, tx_corr=CORRELATION)
    found = np.mean(h[:, 0, 0] * h[:, 1, 0].conj()), np.mean(h[:, 0, 0].conj() * h[:, 0, 1])
    np.testing.assert_allclose(found, 0.5 * 0.9j + 0.5j, atol=0.06)


@pytest.mark.parametrize("name", ["TDL-A", "TDL-D", "TDL-E", "NTN-TDL-C"])
@pytest.mark.parametrize("k_factor_db", [-3.0, 15.0, None])
def test_the_delay_spread_holds_under_any_k_factor(name, k_factor_db):
    options = {"delay_spread": 300e-9, "k_factor_db": k_factor_db}
    paths = afdm.RayleighPaths.from_profile(name, WIDE, 1.0, **options)
    powers, seconds = np.append(paths.powers, 1 - paths.powers.sum()), np.append(paths.delays, 0)
    seconds = seconds / WIDE.bandwidth
    assert np.sqrt(powers @ seconds**2 - (powers @ seconds) ** 2) == pytest.approx(300e-9, rel=1e-3)


def test_whole_shifts_reach_the_line_of_sight():
    options = {"delay_spread": 1e-7, "integer_doppler": True}
    dopplers = afdm.RayleighPaths.from_profile("TDL-D", WIDE, 2.5, **options).draw(8)[1]
    np.testing.assert_array_equal(dopplers, np.round(dopplers))


def satellite(**options):
    setting = {"carrier_frequency": 2e9, "delay_spread": 1e-7, "speed": 0.0, "altitude": 600e3}
    return afdm.RayleighPaths.from_profile("NTN-TDL-A", WIDE, **setting | options)


@pytest.mark.parametrize("elevation", [10, 50, 90, 140])
def test_a_satellites_shift_is_the_rate_of_its_distance(elevation):
    """In the plane of the orbit, at the speed that TR 38.811 gives for 600 km."""
    earth, orbit, alpha = 6371e3, 6971e3, np.radians(elevation)
    angle = np.arccos(earth / orbit * np.cos(alpha)) - alpha
    distances = abs(orbit * np.exp(1j * (angle - 7562.2 / orbit * np.array([-0.01, 0.01]))) - earth)
    hertz = np.diff(distances)[0] / 0.02 / 299792458 * 2e9
    paths = satellite(elevation_deg=elevation)
    assert paths.doppler_range == pytest.approx((hertz / 15e3,) * 2, abs=1e-3)


def test_the_terminal_spreads_the_shifts_around_the_satellites():
    still, moving = satellite(elevation_deg=30), satellite(elevation_deg=30, speed=300)
    spread = 300 / 299792458 * 2e9 / 15e3
    assert moving.doppler_range == pytest.approx(still.doppler_offset + np.array([-1, 1]) * spread)
    with pytest.raises(ValueError, match="altitude.*max_doppler_hz"):
        satellite(speed=7560, altitude=None)
    assert satellite(elevation_deg=30, speed=None, max_doppler_hz=3e3).max_doppler == 0.2
    with pytest.raises(ValueError, match="the terminal's motion"):
        satellite(elevation_deg=30, speed=None)
    for slip in ({"altitude": 600, "elevation_deg": 30}, {}, {"elevation_deg": 200}):
        with pytest.raises(ValueError, match="altitude|elevation_deg"):
            satellite(**slip)
