"""Superimposed pilots: their energy, their echoes, and the estimator's rounds."""

import re

import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from support import deviation, measure, reference, small

import sionna_afdm as afdm

PILOTS = afdm.SuperimposedPilots(3, 1.0, energy_share=0.3)
ENCODER = afdm.LDPC5GEncoder(256, 512)
CODE = {"encoder": ENCODER, "decoder": afdm.LDPC5GDecoder(ENCODER)}


@pytest.mark.parametrize(("guard", "n"), [("zp", 32), ("cp", 33)])
def test_the_frame_keeps_its_symbols_and_its_energy(guard, n):
    frame, paths = small(guard, afdm.AFDM(n, max_doppler=1), pilots=PILOTS, num_tx_ant=2)
    assert frame.num_data_symbols == n
    assert frame.energy == pytest.approx(frame.num_sent)
    s = afdm.Link(frame, paths).transmitter(config.np_rng.integers(0, 2, (4000, 4 * n)))
    assert np.mean(np.sum(np.abs(s) ** 2, -1)) == pytest.approx(frame.energy, rel=0.01)
    samples = frame.pilot_symbols @ dense.daft(n, frame.waveform.c1, frame.waveform.c2).conj()
    echoes = np.vstack([np.roll(samples, lag, 1) for lag in range(4)])
    np.testing.assert_allclose(echoes @ echoes.conj().T, 0.3 * n * np.eye(8), atol=1e-9)


@pytest.mark.parametrize("kind", [afdm.BandedMMSEEqualizer, afdm.EPEqualizer])
def test_with_true_taps_they_only_cost_their_energy(kind):
    llrs = []
    for pilots, ebno_db in ((None, 8.0), (PILOTS, 8 - 10 * np.log10(0.7))):
        frame, paths = small(pilots=pilots)
        config.seed = 3
        llrs.append(afdm.Link(frame, paths, kind(frame))(8, ebno_db, soft=True)[1])
    np.testing.assert_allclose(*llrs, rtol=2e-3, atol=2e-3)


def errors_of(estimator, link, with_bits, count=256):
    """The squared error of the taps, and the error that the estimator states."""
    bits = config.np_rng.integers(0, 2, (count, link.num_info_bits)) * 1.0
    r, h = link.channel(link.transmitter(bits), 0.01)
    h_hat, err_var = estimator(r, 0.01, prior=40 * bits - 20 if with_bits else None)
    body = slice(link.frame.num_subcarriers)
    return np.mean(np.sum(np.abs(h_hat - h) ** 2, -1)[:, body]), np.mean(err_var[:, body])


@pytest.mark.ci
def test_the_estimator_knows_its_error_with_and_without_the_data():
    frame, paths = small(waveform=afdm.AFDM(128, max_doppler=1), pilots=PILOTS)
    link, estimator = (
        afdm.Link(frame, paths),
        afdm.ChannelEstimator(frame, 0, 2, num_decoder_rounds=1),
    )
    (alone, stated), (aided, aided_stated) = (errors_of(estimator, link, x) for x in (False, True))
    assert aided < alone / 50
    np.testing.assert_allclose([stated, aided_stated], [alone, aided], rtol=0.3)


def test_rounds_that_cannot_run_are_refused():
    frame, paths = small(pilots=PILOTS)
    with pytest.raises(ValueError, match="need a decoder"):
        afdm.Link(frame, paths, csi=afdm.ChannelEstimator(frame, 0, 2, num_decoder_rounds=2))


def test_any_estimator_can_join_the_rounds_and_hears_of_the_spare_bits():
    class Listener(afdm.Estimator):
        needs_true_taps, num_decoder_rounds, priors = True, 2, []

        def estimate(self, r, no, h, prior=None):
            self.priors.append(prior)
            return h

    (frame, paths), encoder = small(), afdm.LDPC5GEncoder(20, 48)
    link = afdm.Link(
        frame, paths, None, 2, encoder, afdm.LDPC5GDecoder(encoder), csi=Listener(frame)
    )
    link(4, -15.0)
    first, *later = Listener.priors
    assert first is None
    assert [x.shape[1] for x in later] == [64, 64]
    assert np.all(np.asarray(later[0])[:, 48:] != 0)


@pytest.mark.slow
def test_rounds_with_the_decoder_come_near_perfect_knowledge():
    frame, paths = reference(pilots=afdm.SuperimposedPilots(10, 1.0, 0.2))
    found = measure(afdm.Link(frame, paths, csi="refined", **CODE), [12], 8192)
    perfect = measure(afdm.Link(*reference(), **CODE), [12 - 3.5], 8192)
    spread = np.hypot(deviation(found, "bler"), deviation(perfect, "bler"))
    assert found.bler + 3 * spread < perfect.bler


@pytest.mark.slow
def test_modest_llrs_do_not_make_the_taps_collapse():
    """EP's LLRs of index modulation are modest while the taps are poor."""
    frame, paths = reference(pilots=afdm.SuperimposedPilots(10, 1.0))
    encoder, modulation = afdm.LDPC5GEncoder(192, 384), afdm.IndexModulation(4, 2, 2)
    code = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder), "modulation": modulation}
    linear, ep = (
        measure(afdm.Link(frame, paths, x, csi="refined", **code), [12], 2048)
        for x in (None, afdm.EPEqualizer(frame, modulation=modulation))
    )
    assert ep.bler < linear.bler + 3 * np.hypot(deviation(ep, "bler"), deviation(linear, "bler"))


@pytest.mark.slow
def test_less_noise_does_not_make_the_rounds_overconfident():
    frame, paths = reference(pilots=afdm.SuperimposedPilots(10, 1.0))
    encoder = afdm.LDPC5GEncoder(512, 1024, 4)
    link = afdm.Link(frame, paths, None, 4, encoder, afdm.LDPC5GDecoder(encoder), csi="refined")
    result = measure(link, [15, 40], 512, 512)
    assert result.bler[1] < result.bler[0]


@pytest.mark.slow
@pytest.mark.seconds(40)
def test_without_a_code_16_qam_nears_perfect_knowledge():
    frame, paths = reference(pilots=afdm.SuperimposedPilots(10, 1.0))
    perfect, refined = (
        measure(afdm.Link(frame, paths, None, 4, csi=csi), [30], 512, 512)
        for csi in ("perfect", "refined")
    )
    assert refined.ber < 5 * perfect.ber


def test_weak_pilots_are_refused_with_a_share_or_a_size_that_suffices():
    def build(n, share, bits):
        frame, paths = small("zp", afdm.OFDM(n), pilots=afdm.SuperimposedPilots(3, 1.0, share))
        return afdm.Link(frame, paths, None, bits, csi="refined")

    with pytest.raises(ValueError, match="error floor") as error:
        build(128, 0.05, 2)
    build(128, float(re.search(r"energy_share=([\d.]+)", str(error.value))[1]), 2)
    with pytest.raises(ValueError, match="error floor") as error:
        build(128, 0.4, 6)
    build(int(re.search(r"a frame of (\d+)", str(error.value))[1]), 0.4, 6)


class WithoutChecks(afdm.Code):
    """A repetition code, which cannot tell whether a word has decoded."""

    k, n = 32, 64

    def encode_words(self, bits):
        return tf.tile(bits, [1, 2])

    def decode_words(self, llr):
        return llr[:, :32] + llr[:, 32:]

    def extrinsic(self, llr):
        return tf.roll(llr, 32, 1)


@pytest.mark.ci
@pytest.mark.parametrize("has_checks", [True, False])
def test_rounds_with_the_decoder_end_when_they_bring_nothing(has_checks):
    class Counter(afdm.Estimator):
        needs_true_taps, num_decoder_rounds, calls = True, 100, []

        def estimate(self, r, no, h, prior=None):
            self.calls.append(prior)
            return h

    (frame, paths), encoder = small(), afdm.LDPC5GEncoder(32, 64)
    ldpc = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
    code = ldpc if has_checks else {"code": WithoutChecks()}
    link = afdm.Link(frame, paths, csi=Counter(frame), **code)
    Counter.calls.clear()
    link(4, -15.0)
    assert 2 < len(Counter.calls) < 20


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: afdm.SuperimposedPilots(3, 1, 20), "such as 0.2"),
        (lambda: small(pilots=afdm.SuperimposedPilots(4, 3)), "at least 35 symbols"),
        (lambda: afdm.ChannelEstimator(small(pilots=PILOTS)[0], num_decoder_rounds=2), "give num_"),
    ],
)
def test_bad_input_names_a_value_that_fits(build, words):
    with pytest.raises(ValueError, match=words):
        build()
