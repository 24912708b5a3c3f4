"""Each option of a link with a few values, the combinations that are refused, and their links.

A new option gets a row in ``OPTIONS`` and a line in ``arguments``. ``test_pairs`` then runs it with
each value of each other option.
"""

import keras
import numpy as np
import tensorflow as tf
from scipy.stats import unitary_group
from sionna.phy import config
from sionna.phy.channel import CIRDataset
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec import conv, interleaving

import sionna_afdm as afdm

N = 64
WAVEFORMS = {
    "AFDM": lambda: afdm.AFDM(N, max_doppler=1),
    "OFDM": lambda: afdm.OFDM(N),
    "OCDM": lambda: afdm.OCDM(N - 1),
    "OTFS": lambda: afdm.OTFS(16, 4),
    "single carrier": lambda: afdm.SingleCarrier(N),
    "DFT-s-OFDM": lambda: afdm.DFTsOFDM(N, 16),
    "unitary": lambda: afdm.UnitaryWaveform(unitary_group.rvs(N, random_state=0)),
}
NO_BITS = {"num_bits_per_symbol": None}
RECEIVERS = {
    "MMSE": lambda frame, sent: afdm.BandedMMSEEqualizer(frame),
    "exact MMSE": lambda frame, sent: afdm.BandedMMSEEqualizer(frame, sinr="exact"),
    "iterative MMSE": lambda frame, sent: afdm.BandedMMSEEqualizer(frame, solver="iterative"),
    "dense MMSE": lambda frame, sent: afdm.DenseMMSEEqualizer(frame),
    "MRC-TD": lambda frame, sent: afdm.MRCTDEqualizer(frame, 30),
    "EP": lambda frame, sent: afdm.EPEqualizer(frame, num_iter=2, **sent),
    "ML": lambda frame, sent: afdm.MLDetector(frame, **sent),
    "K-best": lambda frame, sent: afdm.KBestDetector(frame, k=4, **NO_BITS | sent),
    "message passing": lambda frame, sent: afdm.MessagePassingDetector(
        frame, num_iter=30, damping=0.5, **NO_BITS | sent
    ),
    "ZF": lambda frame, sent: afdm.ZFEqualizer(frame),
    "one tap": lambda frame, sent: afdm.OneTapEqualizer(frame),
}
#: A slot has a receiver of its own. These stand for its interpolations.
SLOTS = {"slot": "lin", "slot with LMMSE": "lmmse"}
OPTIONS = {
    "receiver": [*RECEIVERS, *SLOTS],
    "waveform": list(WAVEFORMS),
    "model": ["paths", "taps", "Rice", "continuous", "TDL", "data set", "uplink"],
    "front end": ["none", "amplifier", "oscillators", "known", "function"],
    "code": ["none", "LDPC", "long LDPC", "rounds", "convolutional", "transport block"],
    "HARQ": [None, (0, 0), (0, 2)],
    "blocks": ["one", "slot", "spread"],
    "csi": ["perfect", "noisy", "estimated", "refined"],
    "antennas": ["none", "1 x 2", "2 x 2", "2 words"],
    "pilots": ["none", "embedded", "sparse", "own", "blocks", "superimposed"],
    "guard": ["zp", "cp", "cpp"],
    "overlap": [False, True],
    "bits": [1, 2, 4],
    "modulation": ["points", "index", "spread index"],
    "phases": ["none", "candidates", "secret"],
    "interleaver": ["none", "shared", "by word"],
    "mode": [None, "graph", "xla"],
    "copy": ["none", "saved", "on a worker"],
    "precision": ["single", "double"],
}
#: The data symbols that the pilots "own" leave, which are few enough for ML.
FEW_SYMBOLS = 2


def _streams(c):
    return 2 if c["antennas"].startswith("2") else 1


def _is_link(c):
    return c["receiver"] not in SLOTS


#: Each refused combination, by the words of its error, in the order in which they are checked.
REFUSALS = {
    "no segment is free for pilots": lambda c: c["pilots"] == "blocks" and c["blocks"] != "slot",
    # These waveforms do not keep the echoes of one pilot apart from the data.
    "has no pilot layout": lambda c: (
        c["pilots"] in ("embedded", "sparse") and c["waveform"] not in ("AFDM", "OFDM", "OTFS")
    ),
    # The users of an uplink are the frame's transmit antennas.
    "num_tx_ant=1": lambda c: c["model"] == "uplink" and c["antennas"] == "none",
    # It estimates each symbol's SINR by frequency, and needs a fast transform for the pilots.
    "the iterative solver": lambda c: (
        c["receiver"] == "iterative MMSE"
        and (
            c["waveform"] in ("DFT-s-OFDM", "single carrier")
            or (c["waveform"], c["blocks"]) == ("OFDM", "spread")
            or ((c["waveform"], c["pilots"]) == ("unitary", "own") and c["blocks"] != "spread")
        )
    ),
    "detects each symbol on its own": lambda c: (
        c["modulation"] != "points" and c["receiver"] in ("K-best", "message passing")
    ),
    "has no ChirpPhases": lambda c: not _is_link(c) and c["phases"] != "none",
    # The search grows with 2 to the power of a frame's bits.
    "ML would search": lambda c: c["receiver"] == "ML" and c["pilots"] != "own",
    "serves only OFDM with one transmit antenna": lambda c: (
        c["receiver"] == "one tap"
        and (c["waveform"] != "OFDM" or _streams(c) == 2 or c["blocks"] == "spread")
    ),
    "no pilots to estimate from": lambda c: (
        _is_link(c) and c["csi"] in ("estimated", "refined") and c["pilots"] == "none"
    ),
    "the data disturb superimposed pilots": lambda c: (
        _is_link(c) and (c["csi"], c["pilots"]) == ("estimated", "superimposed")
    ),
    # Each MCS has a QAM, and none has BPSK.
    "the code is made for": lambda c: (
        c["code"] == "transport block" and (c["bits"] == 1 or c["modulation"] != "points")
    ),
    # Only EP takes the decoder's LLRs as a prior.
    "prior": lambda c: c["code"] == "rounds" and c["receiver"] != "EP",
    "pilots of its own": lambda c: not _is_link(c) and c["csi"] == "refined",
    "rv needs a code": lambda c: bool(c["HARQ"]) and c["code"] == "none",
    "no redundancy versions": lambda c: c["HARQ"] == (0, 2) and c["code"] == "convolutional",
    "rv cannot be combined": lambda c: (
        bool(c["HARQ"]) and (c["antennas"] == "2 words" or c["code"] == "rounds")
    ),
    # At such a low rate, two data symbols carry no more than the choice of a candidate.
    "the choice of the phases takes": lambda c: (
        (c["pilots"], c["phases"]) == ("own", "candidates")
        and c["code"] != "none"
        and c["bits"] <= (2 if c["code"] == "transport block" else 1)
    ),
    # A data set is a Python generator.
    "cannot be saved": lambda c: c["model"] == "data set" and c["copy"] == "saved",
    "Pass a function without arguments that builds it": lambda c: (
        c["model"] == "data set" and c["copy"] == "on a worker"
    ),
}


def refusal(choices):
    """The words of the error that these choices must give, or None if they must work."""
    return next((words for words, applies in REFUSALS.items() if applies(choices)), None)


@keras.saving.register_keras_serializable("options")
def mostly_pilots(waveform, num_tx_ant):
    shape = num_tx_ant, waveform.num_subcarriers
    symbols = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    symbols[:, :FEW_SYMBOLS] = 0
    return symbols, np.arange(FEW_SYMBOLS)


@keras.saving.register_keras_serializable("options")
def turned(samples):
    return samples * tf.constant(0.8j, samples.dtype)


def frame_of(c):
    pilots = {
        "embedded": afdm.EmbeddedPilots(3, 0.05),
        "sparse": afdm.SparsePilots(3, 0.05),
        "own": afdm.Pilots.from_function(mostly_pilots, 3, 0.05),
        "blocks": afdm.BlockPilots(3, 0.05, [0]),
        "superimposed": afdm.SuperimposedPilots(3, 0.05, energy_share=0.9),
    }
    phases = {"candidates": afdm.ChirpPhases(2), "secret": afdm.ChirpPhases(secret=True)}
    tx, rx = (None, None) if c["antennas"] == "none" else (_streams(c), 2)
    options = {"pilots": pilots.get(c["pilots"]), "num_tx_ant": tx, "num_rx_ant": rx}
    waveform, count = WAVEFORMS[c["waveform"]](), 1
    if c["blocks"] == "slot":
        waveform, count = afdm.BlockWaveform(waveform, 2), 2
    if c["blocks"] == "spread":
        count = 3 if c["waveform"] == "OCDM" else 4
    options["bandwidth"] = 15e3 * waveform.num_subcarriers
    guard, options["allow_overlap"] = (c["guard"], 1 if c["overlap"] else 8), c["overlap"]
    return afdm.Frame(waveform, *guard, num_blocks=count, phases=phases.get(c["phases"]), **options)


def _model(name, frame):
    rx, tx = frame.antenna_shape or (1, 1)
    apart = np.array([[1, 1], [1, -1]])[:rx, :tx, None] * np.array([1, 0.2j]) / np.hypot(1, 0.2)
    gains = apart if frame.antenna_shape else apart[0, 0]
    if name == "paths":
        return afdm.FixedPaths(gains, [0, 0.5], [0.01, -0.02], afdm.RaisedCosine(0.5, 1))
    if name == "taps":
        return afdm.FixedTaps(gains[None, ..., None, :])
    if name == "Rice":
        return afdm.RayleighPaths([0, 2], [0, -10], 0.02, k_factor_db=0, jakes_spectrum=True)
    if name == "continuous":
        weak = afdm.FixedPaths(1e-3 * gains, [0, 2], [0.01, -0.02])
        return afdm.DoublySelectiveChannel(frame, weak, continuous=True, normalize="mean")
    if name == "uplink":
        users = [afdm.FixedPaths(apart[:, i : i + 1], [0, 1 + i], [0.01, 0]) for i in range(tx)]
        return afdm.Uplink(frame, users, [0, -3][:tx])
    if name == "TDL":
        model = TDL("A", 1e-8, 3.5e9, min_speed=10.0, num_rx_ant=rx, num_tx_ant=tx)
    else:
        row = apart.reshape(1, rx, tx, 1, 2, 1), np.tile([0, 2 / frame.bandwidth], (1, tx, 1))
        model = CIRDataset(lambda: iter([row] * 2), 2, 1, rx, tx, 1, 2, 1)
    return afdm.DoublySelectiveChannel(frame, model, l_min=-1, l_max=2, normalize=True)


def _front_ends(name, frame):
    if name == "amplifier":
        return {
            "tx_front_end": afdm.RappAmplifier(15),
            "rx_front_end": afdm.ADC(12),
            "distortion": "ignored",
        }
    if name == "oscillators":
        offsets = afdm.FrequencyOffset(frame, [1e-3, -1e-3][: frame.num_streams])
        masked = afdm.PhaseNoise(frame, mask={1e4: -100, 1e5: -120})
        return {"tx_front_end": [offsets, masked], "rx_front_end": afdm.PhaseNoise(frame, 1.0)}
    if name == "known":
        return {"tx_front_end": afdm.RappAmplifier(6), "rx_front_end": afdm.ADC(5)}
    if name == "function":
        return {"tx_front_end": turned, "rx_front_end": turned}
    return {}


def _code(name, bits):
    if name == "transport block":
        return {"code": afdm.TransportBlock(10 if bits == 4 else 4, 96 // bits)}
    if name == "convolutional":
        encoder = conv.ConvEncoder(rate=1 / 2, constraint_length=3, terminate=True)
        return {
            "encoder": encoder,
            "decoder": conv.ViterbiDecoder(encoder=encoder),
            "num_info_bits": 14,
        }
    if name == "none":
        return {}
    encoder = afdm.LDPC5GEncoder(*((80, 160) if name == "long LDPC" else (20, 48)))
    rounds = 2 if name == "rounds" else 1
    return {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder), "num_turbo_iter": rounds}


def _symbols(c):
    if c["modulation"] == "points":
        return {"num_bits_per_symbol": c["bits"]}
    options = {"spread": c["modulation"] == "spread index", "allow_leftover": True}
    return {"modulation": afdm.IndexModulation(2, 1, c["bits"], **options)}


def arguments(c):
    """The class of the link that these choices describe, and its arguments."""
    config.precision, frame = c["precision"], frame_of(c)
    given = {"frame": frame, "model": _model(c["model"], frame)} | (sent := _symbols(c))
    given |= _front_ends(c["front end"], frame) | _code(c["code"], c["bits"]) | {"rv": c["HARQ"]}
    given["csi"] = afdm.NoisyCSI(frame, 1e-5) if c["csi"] == "noisy" else c["csi"]
    given["per_stream"] = c["antennas"] == "2 words"
    if c["interleaver"] != "none":
        is_shared = c["interleaver"] == "shared"
        given["interleaver"] = interleaving.RandomInterleaver(1, keep_batch_constant=is_shared)
    if _is_link(c):
        return afdm.Link, given | {"equalizer": RECEIVERS[c["receiver"]](frame, sent)}
    grid = {"fft_size": 14, "cyclic_prefix_length": 3, "pilot_symbols": [1]}
    return afdm.OFDMSlot, given | grid | {"interpolation": SLOTS[c["receiver"]]}


def build(choices):
    kind, given = arguments(choices)
    return kind(**given)
