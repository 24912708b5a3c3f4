"""A receiver behind front ends, against Bussgang's closed forms."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from scipy.special import erfc
from support import AWGN, measure

import sionna_afdm as afdm

FRAME = afdm.Frame(afdm.AFDM(128, max_doppler=1), "cpp", 16)
PATHS = afdm.RayleighPaths([0, 1, 3], max_doppler=1)


def coded(**options):
    encoder = afdm.LDPC5GEncoder(256, 512, 4)
    return afdm.Link(FRAME, PATHS, None, 4, encoder, afdm.LDPC5GDecoder(encoder), **options)


@pytest.mark.parametrize("end", ["tx_front_end", "rx_front_end"])
def test_the_llrs_behind_a_clipper_have_bussgangs_snr(end):
    gain = 1 - np.exp(-1) + np.sqrt(np.pi) / 2 * erfc(1)
    snr = gain**2 / (1 - np.exp(-1) - gain**2)
    link = afdm.Link(FRAME, AWGN, distortion="known", **{end: [afdm.Clipper(0), lambda x: 2j * x]})
    bits, llr = link(256, 60.0, soft=True)
    signed = np.ravel((2 * bits - 1) * llr)
    # Calibrated LLRs of QPSK have the mean 2 snr, and twice that as their variance.
    assert signed.mean() == pytest.approx(2 * snr, rel=0.12)
    assert signed.var() / signed.mean() == pytest.approx(2, rel=0.6)


@pytest.mark.ci
@pytest.mark.parametrize(
    "ends", [{"rx_front_end": afdm.ADC(4)}, {"tx_front_end": afdm.RappAmplifier(0)}]
)
def test_less_noise_does_no_harm_where_the_distortion_is_known(ends):
    with pytest.warns(afdm.SimulationWarning, match="distortion='known'"):
        ignored = measure(coded(**ends), [45], 256, 256, graph_mode=None)
    known = measure(coded(**ends, distortion="known"), [20, 45], 256, 256, graph_mode=None)
    assert known.bler[1] <= known.bler[0] < 0.05 < 0.2 < ignored.bler[0]


@pytest.mark.ci
def test_the_warning_comes_only_where_it_matters():
    link = coded(rx_front_end=(adc := afdm.ADC(4)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", afdm.SimulationWarning)
        measure(link, [0, 15], 4, 4)
        afdm.Link(FRAME, PATHS, None, 4, rx_front_end=adc)(4, 40.0)
        adc.num_bits = 10
        link(4, 40.0)
    adc.num_bits = 3
    with pytest.warns(afdm.SimulationWarning, match="distortion is -14 dB"):
        tf.function(link).get_concrete_function(4, tf.TensorSpec([]))


@pytest.mark.ci
def test_an_estimator_is_left_the_offsets_that_it_can_learn():
    waveform, pilots = afdm.AFDM(64, max_doppler=1, doppler_margin=1), afdm.EmbeddedPilots(2, 1.0)
    frame = afdm.Frame(waveform, "zp", 4, pilots=pilots)
    ends = {"tx_front_end": afdm.TimingOffset(1), "rx_front_end": afdm.FrequencyOffset(frame, 0.9)}
    link = afdm.Link(frame, AWGN, csi="estimated", distortion="known", **ends)
    bits, llr = link(16, 25.0, soft=True)
    assert np.min((2 * bits - 1) * llr) > 10
