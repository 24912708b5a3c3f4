"""Whole links, drawn at random. Each refuses clearly, or decodes and equals its saved copy."""

import keras
import numpy as np
import pytest
from scipy.stats import unitary_group
from support import measure

import sionna_afdm as afdm

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
N = 48
WAVEFORMS = [
    lambda: afdm.AFDM(N, max_doppler=0),
    lambda: afdm.AFDM(64, max_doppler=1),
    lambda: afdm.OFDM(N),
    lambda: afdm.OCDM(N - 1),
    lambda: afdm.OTFS(12, 4),
    lambda: afdm.SingleCarrier(N),
    lambda: afdm.DFTsOFDM(N, 12),
    lambda: afdm.UnitaryWaveform(unitary_group.rvs(N, random_state=0)),
]
RECEIVERS = [
    lambda frame, bits: afdm.BandedMMSEEqualizer(frame),
    lambda frame, bits: afdm.BandedMMSEEqualizer(frame, sinr="exact"),
    lambda frame, bits: afdm.DenseMMSEEqualizer(frame),
    lambda frame, bits: afdm.MRCTDEqualizer(frame, 30),
    lambda frame, bits: afdm.EPEqualizer(frame, bits, 2),
    lambda frame, bits: afdm.MLDetector(frame, bits),
    lambda frame, bits: afdm.KBestDetector(frame, bits, 4),
    lambda frame, bits: afdm.MessagePassingDetector(frame, bits),
    lambda frame, bits: afdm.ZFEqualizer(frame),
    lambda frame, bits: afdm.OneTapEqualizer(frame),
]


def clean_channel(rng, frame):
    """A strong first path, and for several antennas no crosstalk."""
    gains = np.array([1, 0.2j]) / np.hypot(1, 0.2)
    if frame.antenna_shape:
        gains = np.eye(*frame.antenna_shape)[..., None] * gains
    models = [
        lambda: afdm.FixedPaths(gains, [0, 2], [0.01, -0.02]),
        lambda: afdm.FixedPaths(gains, [0, 0.5], [0, 0], afdm.RaisedCosine(0.5, 1)),
        lambda: afdm.FixedTaps(gains[None, ..., None, :]),
    ]
    model = models[rng.integers(3)]()
    return afdm.DoublySelectiveChannel(
        frame, model, continuous=rng.random() < 0.2, normalize="mean"
    )


def draw_link(rng):
    def pick(options):
        return options[rng.integers(len(options))]

    tx, rx = pick([(None, None), (None, None), (1, 2), (2, 2)])
    pilots = pick([None, None, afdm.EmbeddedPilots(3, 0.05, num_zeros=pick([None, 3]))])
    guard = pick(["zp", "cp", "cpp"])
    frame = afdm.Frame(pick(WAVEFORMS)(), guard, 4, pilots=pilots, num_tx_ant=tx, num_rx_ant=rx)
    bits, options = pick([1, 2, 4]), {"per_stream": tx == 2 and rng.random() < 0.5}
    if rng.random() < 0.5:
        encoder = afdm.LDPC5GEncoder(60, pick([120, 300]))
        options |= {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
        options["num_turbo_iter"] = pick([1, 1, 1, 2])
    csi = ["estimated", "refined"] if pilots else ["perfect", afdm.NoisyCSI(frame, 1e-6)]
    options |= {"csi": pick(csi), "tx_front_end": pick([None, afdm.RappAmplifier(20)])}
    options["rx_front_end"] = pick([None, [afdm.PhaseNoise(frame, 1.0), afdm.ADC(12)]])
    return afdm.Link(
        frame, clean_channel(rng, frame), pick(RECEIVERS)(frame, bits), bits, **options
    )


def check(seed, path):
    """Whether the link was accepted."""
    rng = np.random.default_rng(seed)
    try:
        link = draw_link(rng)
    except ValueError as error:
        message = str(error)
        assert any(f" {verb} " in message for verb in ("Use", "Give", "Build", "use")), message
        return False
    mode = [None, "graph", "xla"][rng.integers(3)]
    link.save(path)
    own, saved = (
        measure(x, [-8, 45], 8, 8, graph_mode=mode) for x in (link, keras.models.load_model(path))
    )
    assert own.bit_errors.tolist() == saved.bit_errors.tolist()
    assert own.bit_errors[0] > own.bit_errors[1] == 0
    return True


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(5, 50, 5))]
)
@pytest.mark.ci
def test_random_links(first, tmp_path):
    seeds = iter(range(100 * first, 100 * first + 100))
    for _ in range(3):
        assert any(check(seed, tmp_path / "link.keras") for seed in seeds)
