"""Whole links, drawn at random. Each is refused for a known reason, or decodes and is saved."""

import itertools
from typing import NamedTuple

import keras
import numpy as np
import pytest
from scipy.stats import unitary_group
from support import measure

import sionna_afdm as afdm

pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
N = 48
WAVEFORMS = {
    "AFDM": lambda: afdm.AFDM(N, max_doppler=0),
    "AFDM for Doppler": lambda: afdm.AFDM(64, max_doppler=1),
    "OFDM": lambda: afdm.OFDM(N),
    "OCDM": lambda: afdm.OCDM(N - 1),
    "OTFS": lambda: afdm.OTFS(12, 4),
    "single carrier": lambda: afdm.SingleCarrier(N),
    "DFT-s-OFDM": lambda: afdm.DFTsOFDM(N, 12),
    "unitary": lambda: afdm.UnitaryWaveform(unitary_group.rvs(N, random_state=0)),
}
RECEIVERS = {
    "MMSE": lambda frame, bits: afdm.BandedMMSEEqualizer(frame),
    "exact MMSE": lambda frame, bits: afdm.BandedMMSEEqualizer(frame, sinr="exact"),
    "dense MMSE": lambda frame, bits: afdm.DenseMMSEEqualizer(frame),
    "MRC-TD": lambda frame, bits: afdm.MRCTDEqualizer(frame, 30),
    "EP": lambda frame, bits: afdm.EPEqualizer(frame, bits, 2),
    "ML": lambda frame, bits: afdm.MLDetector(frame, bits),
    "K-best": lambda frame, bits: afdm.KBestDetector(frame, bits, 4),
    "message passing": lambda frame, bits: afdm.MessagePassingDetector(frame, bits),
    "ZF": lambda frame, bits: afdm.ZFEqualizer(frame),
    "one tap": lambda frame, bits: afdm.OneTapEqualizer(frame),
}


class Choices(NamedTuple):
    waveform: str
    guard: str
    tx: int | None
    rx: int | None
    has_pilots: bool
    num_zeros: int | None
    receiver: str
    bits: int
    n: int | None
    rounds: int


def draw_choices(rng):
    def pick(options):
        return list(options)[rng.integers(len(options))]

    antennas, n = pick([(None, None), (None, None), (1, 2), (2, 2)]), pick([None, None, 120, 300])
    frame = pick(WAVEFORMS), pick(["zp", "cp", "cpp"]), *antennas
    pilots, rounds = (pick([False, False, True]), pick([None, 3])), pick([1, 1, 1, 2]) if n else 1
    return Choices(*frame, *pilots, pick(RECEIVERS), pick([1, 2, 4]), n, rounds)


def num_data_symbols(c):
    """From the layouts in EmbeddedPilots's docstring, for 4 taps and a Doppler shift below 1."""
    size = WAVEFORMS[c.waveform]().num_subcarriers
    if not c.has_pilots:
        return size
    zeros, runs = {"AFDM for Doppler": (11, 1), "OFDM": (2, 4), "OTFS": (3, 4)}[c.waveform]
    zeros = c.num_zeros or zeros
    return size - runs * ((c.tx or 1) * (zeros + 1) + zeros)


def refusal(c):
    """The message of the first reason to refuse these choices, or None if they must work."""
    if c.has_pilots and c.waveform in ("OCDM", "single carrier", "DFT-s-OFDM", "unitary"):
        return "has no pilot layout"
    if c.has_pilots and c.waveform == "AFDM":  # Its c1 leaves no room for any Doppler shift.
        return "echoes overlap"
    if c.receiver == "ML" and num_data_symbols(c) * (c.tx or 1) * c.bits > 20:
        return "ML would search"
    if c.receiver == "one tap" and (c.waveform != "OFDM" or c.tx == 2):
        return "serves only OFDM with one transmit antenna"
    if c.rounds > 1 and c.receiver != "EP":
        return "needs an equalizer that takes prior"
    return None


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


def build(c, rng):
    def pick(options):
        return options[rng.integers(len(options))]

    pilots = afdm.EmbeddedPilots(3, 0.05, num_zeros=c.num_zeros) if c.has_pilots else None
    antennas = {"num_tx_ant": c.tx, "num_rx_ant": c.rx}
    frame = afdm.Frame(WAVEFORMS[c.waveform](), c.guard, 4, pilots=pilots, **antennas)
    options = {"per_stream": c.tx == 2 and rng.random() < 0.5, "num_turbo_iter": c.rounds}
    if c.n:
        encoder = afdm.LDPC5GEncoder(60, c.n)
        options |= {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
    csi = ["estimated", "refined"] if pilots else ["perfect", afdm.NoisyCSI(frame, 1e-6)]
    options |= {"csi": pick(csi), "tx_front_end": pick([None, afdm.RappAmplifier(20)])}
    options["rx_front_end"] = pick([None, [afdm.PhaseNoise(frame, 1.0), afdm.ADC(12)]])
    receiver = RECEIVERS[c.receiver](frame, c.bits)
    return afdm.Link(frame, clean_channel(rng, frame), receiver, c.bits, **options)


def built_or_refused(seed):
    """The link of a seed, or None after the refusal that is expected for it."""
    choices = draw_choices(rng := np.random.default_rng(seed))
    if refusal(choices) is None:
        return build(choices, rng)
    with pytest.raises(ValueError, match=refusal(choices)):
        build(choices, rng)
    return None


@pytest.mark.ci
def test_only_the_known_combinations_are_refused():
    seeds = range(300)
    reasons = {refusal(draw_choices(np.random.default_rng(seed))) for seed in seeds}
    assert len(reasons) == 6, "the seeds must reach each reason, and links that work"
    assert sum(built_or_refused(seed) is not None for seed in seeds) > 100


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in range(5, 50, 5))]
)
@pytest.mark.ci
def test_random_links(first, tmp_path):
    links = filter(None, map(built_or_refused, itertools.count(100 * first)))
    for index, link in enumerate(itertools.islice(links, 3)):
        link.save(tmp_path / "link.keras")
        loaded, mode = (
            keras.models.load_model(tmp_path / "link.keras"),
            [None, "graph", "xla"][index],
        )
        own, saved = (measure(x, [-8, 45], 8, 8, graph_mode=mode) for x in (link, loaded))
        assert own.bit_errors.tolist() == saved.bit_errors.tolist()
        assert own.bit_errors[0] > own.bit_errors[1] == 0
