"""3GPP's profiles, against their tables, and on other frames than the one they were built for."""

import json

import numpy as np
import pytest
from scipy import special

import sionna_afdm as afdm
from sionna_afdm.channel.profiles import NAMES

FRAME = afdm.Frame(afdm.OFDM(256), "zp", 64)
#: TS 36.104, annex B.2: the delays in ns, and the powers in dB.
EPA = [0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]
EVA = (
    [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
    [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
)
TRAIN = {"speed": 500 / 3.6, "carrier_frequency": 4e9}
profile = afdm.RayleighPaths.from_profile


def assert_mean(values, expected, slack=0.0):
    error = values.std() / len(values) ** 0.5
    assert abs(values.mean() - expected) < 4 * error + slack


@pytest.mark.parametrize(("name", "table"), [("EPA", EPA), ("EVA", EVA)])
def test_lte_has_the_frequency_correlation_of_its_table(name, table):
    seconds, powers = np.array(table[0]) * 1e-9, 10 ** (np.array(table[1]) / 10)
    frame = afdm.Frame(afdm.OFDM(8), "zp", 22, bandwidth=3.84e6)
    h = np.asarray(profile(name, frame, 0).draw_taps(frame, 4096)[:, 0])
    lags = np.arange(h.shape[1]) - 6
    for share in (0.25, 0.75):
        high, low = (h @ np.exp(-1j * np.pi * x * lags) for x in (share, -share))
        turns = share * frame.bandwidth * seconds
        expected = np.average(np.exp(-2j * np.pi * turns), weights=powers)
        assert_mean(high * low.conj(), expected, slack=0.05)  # The ripple of the truncated sinc.


@pytest.mark.ci
def test_an_lte_path_has_the_classical_doppler_spectrum():
    """A single sinusoid has the same autocorrelation, but a constant magnitude."""
    frame = afdm.Frame(afdm.OFDM(16), "zp", 20, bandwidth=1e6)
    h = np.asarray(profile("ETU", frame, 1.0).draw_taps(frame, 8192))[..., 11]  # The last path.
    power, correlation = np.mean(abs(h) ** 2), special.j0(2 * np.pi * 6 / 16)
    assert_mean(h[:, 6] * h[:, 0].conj() / power, correlation)
    assert_mean(abs(h[:, 6] * h[:, 0]) ** 2 / power**2, 1 + correlation**2)


def test_all_profiles_have_one_default():
    for name in NAMES:
        spread = 1e-7 if name[-2] == "-" else None
        paths = profile(name, FRAME, 0.1, delay_spread=spread)
        assert (paths.pulse, paths.jakes_spectrum) == (afdm.RaisedCosine(0, 6), True)


def test_without_a_pulse_eva_is_the_letters_channel():
    letters = afdm.RayleighPaths([0, 0, 1, 1, 1, 3, 4, 7, 10], EVA[1], max_doppler=1)
    assert profile("EVA", FRAME, 1, pulse=None) == letters
    assert profile("EVA", FRAME, 1).replace(pulse=None) == letters


def copy_of(part):
    return type(part).from_config(json.loads(json.dumps(part.get_config())))


OTHER = afdm.Frame(afdm.OFDM(128), "zp", 64, 60e3)
USES = {
    "layer": lambda paths: afdm.DoublySelectiveChannel(OTHER, paths),
    "replaced layer": lambda paths: afdm.DoublySelectiveChannel(FRAME, paths).replace(frame=OTHER),
    "replaced link": lambda paths: afdm.Link(FRAME, paths).replace(frame=OTHER).channel,
    "loaded paths": lambda paths: afdm.Link(OTHER, copy_of(paths)).channel,
    "loaded link": lambda paths: copy_of(afdm.Link(FRAME, paths)).replace(frame=OTHER).channel,
    "link loaded later": lambda paths: copy_of(afdm.Link(OTHER, paths)).channel,
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_profile_keeps_its_seconds_and_hertz(use):
    paths = use(profile("EVA", FRAME, **TRAIN)).model
    np.testing.assert_allclose(paths.delays / OTHER.bandwidth * 1e9, EVA[0])
    assert paths.max_doppler * 60e3 == pytest.approx(500 / 3.6 * 4e9 / 299_792_458)


@pytest.mark.parametrize(
    "setting",
    [
        {"name": "EVA", "max_doppler": 0.5, "pulse": None},
        {"name": "EPA", "dopplers": np.linspace(-1, 1, 7)},
        {"name": "TDL-D", "delay_spread": 1e-7, "max_doppler_hz": 900, "k_factor_db": 3},
        {"name": "NTN-TDL-C", "delay_spread": 3e-8, "altitude": 6e5, "elevation_deg": 50} | TRAIN,
    ],
    ids=lambda setting: setting["name"],
)
def test_a_profile_on_another_frame_is_the_profile_of_that_frame(setting):
    given, right = (profile(frame=frame, **setting) for frame in (FRAME, OTHER))
    assert copy_of(given).in_units_of(OTHER) == right
    assert given.draw_taps(OTHER, 1).shape[-1] == right.max_delay + 1
    np.testing.assert_array_equal(given.moments(OTHER), right.moments(OTHER))


def test_fixed_shifts_can_replace_the_motion_of_a_profile():
    moving, shifts = profile("EVA", FRAME, **TRAIN), np.linspace(-1, 1, 9)
    fixed = moving.replace(dopplers=shifts)
    assert fixed.in_units_of(OTHER) == profile("EVA", OTHER, dopplers=shifts)
    assert fixed.replace(**TRAIN) == moving


def test_the_users_of_an_uplink_keep_their_seconds_and_hertz():
    built, used = (frame.with_antennas(2, 2) for frame in (FRAME, OTHER))
    given, right = (profile("EVA", frame, **TRAIN) for frame in (FRAME, OTHER))
    for frame in (built, used):
        channel = afdm.DoublySelectiveChannel(used, afdm.Uplink(frame, [given, given]))
        assert (channel.num_taps, channel.doppler_range) == (33, right.doppler_range)


def test_a_profile_refuses_to_vouch_for_another_frame():
    with pytest.raises(ValueError, match="in_units_of"):
        profile("EVA", FRAME, **TRAIN).check_frame(OTHER)


def test_an_oscillator_of_another_frame_is_refused():
    for part in (afdm.PhaseNoise(FRAME, 100), afdm.FrequencyOffset(FRAME, 0.1)):
        with pytest.raises(ValueError, match=r"replace\(frame=frame\)"):
            afdm.Link(
                FRAME.replace(subcarrier_spacing=60e3), profile("EPA", FRAME, 0), tx_front_end=part
            )
