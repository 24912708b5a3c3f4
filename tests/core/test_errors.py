"""Bad input gets an error that names the fix."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from support import AWGN, output_of, reference, small, start_python, xla

import sionna_afdm as afdm

FRAME, PATHS = small()
PREFIXED, _ = small("cpp")
R, H = np.ones((2, 36), complex), np.ones((2, 36, 3), complex)
Channel, Rayleigh = afdm.DoublySelectiveChannel, afdm.RayleighPaths


def equalize(*inputs):
    return afdm.BandedMMSEEqualizer(FRAME)(*inputs)


def piloted(max_delay=3, max_doppler=1.0, waveform=None):
    waveform = waveform or afdm.AFDM(64, max_doppler=1, doppler_margin=1)
    return afdm.Frame(waveform, "zp", 12, pilots=afdm.EmbeddedPilots(max_delay, max_doppler))


def mismatched_code():
    decoder = LDPC5GDecoder(LDPC5GEncoder(20, 64))
    return afdm.Link(FRAME, PATHS, encoder=LDPC5GEncoder(32, 64), decoder=decoder)


CASES = {
    "Use guard_length >= 9": lambda: Channel(FRAME, Rayleigh([0, 9], max_doppler=0)),
    "Use guard_length >= 5": lambda: equalize(R, np.ones((2, 36, 6)), 0.1),
    "guard_length is required": lambda: afdm.Frame(afdm.OFDM(8)),
    "Use guard_length <= 8": lambda: afdm.Frame(afdm.OFDM(8), "cp", 9),
    "'zp', 'cpp', 'cp'": lambda: afdm.Frame(afdm.OFDM(8), "zero", 1),
    "must be a Frame": lambda: afdm.AFDMModulator(afdm.OFDM(8)),
    r"\[\.\.\., 32\]": lambda: afdm.AFDMModulator(FRAME)(R),
    "Apply GuardRemover": lambda: afdm.AFDMDemodulator(FRAME)(R),
    "Apply ZeroPadder or Prefixer": lambda: Channel(FRAME, PATHS)(R[:, :32]),
    "with the guard": lambda: equalize(R[:, :32], H, 0.1),
    "taps that the channel returned": lambda: equalize(R, H[:, :32], 0.1),
    "h has the batch shape": lambda: equalize(R, np.ones((3, 36, 3)), 0.1),
    "no has the batch shape": lambda: equalize(R, H, [0.1, 0.2, 0.3]),
    "Use Prefixer": lambda: afdm.ZeroPadder(PREFIXED),
    "Use ZeroPadder": lambda: afdm.Prefixer(FRAME),
    "delays must be integers": lambda: afdm.FixedPaths([1], [1.5], [0]),
    "EVA has its own powers_db": lambda: Rayleigh.from_profile("EVA", FRAME, 0, powers_db=[0] * 9),
    "EVA has its own delays": lambda: reference()[1].replace(delays=range(9)),
    "needs the terminal's motion": lambda: Rayleigh.from_profile("EVA", FRAME),
    "input no of Demapper": lambda: afdm.Demapper("app", "qam", 2)(R, None),
    "input s of DoublySelectiveChannel must be a tensor": lambda: Channel(FRAME, PATHS)(
        "samples.npy"
    ),
    "models must be a list": lambda: afdm.Uplink(FRAME.with_antennas(1, 1), PATHS),
    "frame must be a Frame.*type int": lambda: PATHS.draw_taps(2, FRAME),
    "frame must be a Frame.*type float": lambda: afdm.LDPC5GEncoder.for_frame(0.5, FRAME),
    "frame must be a Frame.*type ndarray": lambda: afdm.matrices.channel_matrix(H, FRAME),
    "the class IndexModulation": lambda: afdm.LDPC5GEncoder.for_frame(
        FRAME, 0.5, modulation=afdm.IndexModulation
    ),
    r"\[batch_size, 1, 64\]": lambda: afdm.TransportBlock(5, 32).decode_versions([0] * 64, [0]),
    "zeros and ones, such as -1": lambda: afdm.Link(
        FRAME, PATHS, encoder=lambda b: 2 * b - 1, decoder=tf.identity, num_info_bits=64
    ),
    "delays must be >= 0": lambda: Rayleigh([-1, 0], max_doppler=0),
    "look like seconds": lambda: Rayleigh([0, 3e-7], max_doppler=0),
    "must have 2 entries": lambda: afdm.FixedPaths([1], [0, 1], [0, 0]),
    "500 subcarrier.*in Hz": lambda: afdm.AFDM(256, max_doppler=500),
    "900 subcarrier.*in Hz": lambda: Channel(FRAME, afdm.FixedPaths([1], [0], [900])),
    "300 subcarrier.*in Hz": lambda: Rayleigh.from_profile("EVA", reference()[0], 300),
    r"carrier_frequency \(in Hz": lambda: Rayleigh.from_profile(
        "EVA", FRAME, speed=30, carrier_frequency=3.5
    ),
    "either max_doppler": lambda: afdm.AFDM(8),
    "c1 must be finite": lambda: afdm.AFDM(8, c1=np.nan),
    "tol must be >= 0": lambda: afdm.MRCTDEqualizer(FRAME, tol=-1),
    "holds -0.1": lambda: equalize(R, H, -0.1),
    "holds nan": lambda: Channel(FRAME, PATHS)(R, tf.constant(np.nan)),
    "holds inf": lambda: afdm.Demapper("app", "qam", 2)(R, np.inf),
    "holds -2": lambda: xla(lambda: equalize(R, H, -2.0))(),
    "ebno_db must be": lambda: afdm.Link(FRAME, PATHS)(2, np.nan),
    "batch_size must be": lambda: afdm.Link(FRAME, PATHS)(0, 1.0),
    "no keyword 'iterations'.*num_iter": lambda: afdm.MRCTDEqualizer(FRAME, iterations=3),
    "no keyword 'equaliser'": lambda: afdm.Link(FRAME, PATHS, equaliser=None),
    "'single', 'double'": lambda: afdm.ZeroPadder(FRAME, precision="half"),
    "BPSK is 'pam'": lambda: afdm.Demapper("app", "qam", 1),
    r"limit is 2\^20.*EPEqualizer": lambda: afdm.MLDetector(FRAME, 2),
    "limit is 2\\^23": lambda: afdm.theory.ml_ber_bound(FRAME, PATHS, 0, 2),
    "from the same Frame": lambda: afdm.Link(FRAME, PATHS, afdm.MRCTDEqualizer(PREFIXED)),
    "same num_bits_per_symbol": lambda: afdm.Link(FRAME, PATHS, afdm.EPEqualizer(FRAME, 2), 4),
    "both an encoder and its decoder": lambda: afdm.Link(
        FRAME, PATHS, encoder=abs, num_info_bits=64
    ),
    "Build the decoder from this encoder": mismatched_code,
    "Use EPEqualizer": lambda: afdm.Link(FRAME, PATHS, num_turbo_iter=2),
    "no pilots": lambda: afdm.Link(FRAME, PATHS, csi="estimated"),
    "no room for data": lambda: piloted(12),
    "OCDM has no pilot layout": lambda: piloted(waveform=afdm.OCDM(64)),
    "echoes overlap": lambda: piloted(max_doppler=3),
    "Use max_delay >= 3": lambda: afdm.Link(piloted(2), PATHS, csi="estimated"),
    "returns a new Frame": lambda: setattr(FRAME, "guard_length", 8),
    "'native', 'portable'": lambda: afdm.set_backend("gpu"),
}


@pytest.mark.parametrize("message", CASES)
def test_error(message):
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        CASES[message]()


def test_native_kernels_refuse_a_bad_no_inside_a_compiled_graph():
    if afdm.get_backend() != "native":
        pytest.skip("the portable kernels cannot check values in a graph")
    equalizer = afdm.BandedMMSEEqualizer(FRAME)
    with pytest.raises(tf.errors.InvalidArgumentError, match="no must be finite"):
        xla(lambda no: equalizer(R, H, no))(tf.constant(-1.0))


@pytest.mark.parametrize(
    ("waveform", "model", "message"),
    [
        (afdm.AFDM(11, max_doppler=1), PATHS, "Use AFDM(12, max_doppler=1)"),
        (afdm.AFDM(32, max_doppler=0), PATHS, "max_doppler=1"),
        (afdm.AFDM(12, max_doppler=1), PATHS, None),
        (afdm.AFDM(2, max_doppler=1), AWGN, None),
        (afdm.AFDM(32, max_doppler=1), Rayleigh([0, 1], max_doppler=1, doppler_offset=4), None),
        (afdm.OFDM(8), PATHS, None),
        (afdm.OCDM(8), PATHS, None),
        (afdm.OTFS(4, 2), PATHS, None),
    ],
)
def test_one_warning_when_paths_cannot_be_separated(waveform, model, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        afdm.Link(afdm.Frame(waveform, "zp", 4), model)(1, 10.0)
    found = [str(w.message) for w in caught if w.category is afdm.SeparabilityWarning]
    assert [message in text for text in found] == ([True] if message else [])


def test_sionna_2_is_refused(tmp_path):
    (tmp_path / "sionna.py").write_text("__version__ = '2.0.0'")
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
        "try: import sionna_afdm\nexcept ImportError as error: print(error)"
    )
    assert 'pip install "sionna-no-rt>=1.2,<2"' in output_of(start_python(code))
