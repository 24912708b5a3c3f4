"""The parts that the flags name, and their combinations."""

import itertools
from argparse import Namespace
from typing import Any, NamedTuple


class Waveform(NamedTuple):
    """A waveform's label, and the library's name for what builds it from N."""

    label: str
    kind: str


class Receiver(NamedTuple):
    """A receiver's label, its class, and which of bits, iterations and tail it takes."""

    label: str
    kind: str
    takes: str


WAVEFORMS = {
    "afdm": Waveform("AFDM", "AFDM"),
    "ofdm": Waveform("OFDM", "OFDM"),
    "otfs": Waveform("OTFS", "OTFS.of_size"),
    "ocdm": Waveform("OCDM", "OCDM"),
    "single-carrier": Waveform("SC", "SingleCarrier"),
    "dft-s-ofdm": Waveform("DFT-s-OFDM", "DFTsOFDM"),
}
RECEIVERS = {
    "mmse": Receiver("MMSE", "BandedMMSEEqualizer", "tail"),
    "mrc-td": Receiver("MRC-TD", "MRCTDEqualizer", "iterations tail"),
    "ep": Receiver("EP", "EPEqualizer", "bits iterations tail"),
    "k-best": Receiver("K-best", "KBestDetector", "bits tail"),
    "ml": Receiver("ML", "MLDetector", "bits tail"),
    "zf": Receiver("ZF", "ZFEqualizer", "tail"),
    "one-tap": Receiver("one tap", "OneTapEqualizer", ""),
    "mp": Receiver("MP", "MessagePassingDetector", "bits iterations"),
}
PROFILES = ["EPA", "EVA", "ETU", "TDL-A30", "TDL-B100", "TDL-C300"]
PROFILES += [f"TDL-{x}" for x in "ABCDE"] + [f"NTN-TDL-{x}" for x in "ABCD"]


class Combination(NamedTuple):
    """One value from each of the flags that take a list."""

    waveform: str
    guard: str
    receiver: str
    csi: str


def combinations(args: Namespace) -> dict[str, Combination]:
    """The combination of each curve, by the curve's label.

    The one-tap receiver is combined only with OFDM.
    """
    found = {}
    for waveform, guard, receiver, csi in itertools.product(
        args.waveform, args.guard, args.equalizer, args.csi
    ):
        if receiver == "one-tap" and waveform != "ofdm" and "ofdm" in args.waveform:
            continue
        guard = "cp" if guard == "cpp" and waveform != "afdm" else guard
        label = f"{guard.upper()}-{WAVEFORMS[waveform].label}"
        label += f", {RECEIVERS[receiver].label}" if len(args.equalizer) > 1 else ""
        label += f", {csi}" if len(args.csi) > 1 else ""
        found[label] = Combination(waveform, guard, receiver, csi)
    return found


def antennas(args: Namespace) -> tuple[int, int]:
    """The numbers of transmit and receive antennas, which are (1, 1) without ``--antennas``."""
    return args.antennas or (1, 1)


def has_prefix(args: Namespace) -> bool:
    """Whether any curve uses a prefix as its guard."""
    return args.guard != ["zp"]


def has_pilots(args: Namespace) -> bool:
    """Whether any curve has pilots."""
    return args.csi != ["perfect"]


def has_embedded_pilots(args: Namespace) -> bool:
    """Whether any curve has pilots that take the place of data symbols."""
    return has_pilots(args) and args.pilots != "superimposed"


def reserves_symbols(args: Namespace, csi: str) -> bool:
    """Whether the curves with this ``csi`` have pilots that take the place of data symbols."""
    return csi != "perfect" and has_embedded_pilots(args)


def flag_of(name: str) -> str:
    """The flag that sets this attribute of ``args``."""
    return f"--{name.replace('_', '-')}"


def axis(args: Namespace) -> str:
    """``"ebno_db"`` or ``"esno_db"``: the name of the SNR points in ``args`` and in ``sweep``."""
    return "ebno_db" if args.esno_db is None else "esno_db"


def points(args: Namespace) -> dict[str, Any]:
    """The SNR points in dB, as a keyword argument for ``sweep``."""
    return {axis(args): getattr(args, axis(args))}
