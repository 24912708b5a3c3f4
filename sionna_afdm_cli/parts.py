"""The parts that the flags name, and their combinations."""

import itertools
from argparse import Namespace
from typing import Any, NamedTuple

#: For each waveform: its label, and the code that constructs it.
WAVEFORMS = {
    "afdm": ("AFDM", "AFDM({n}, max_doppler={doppler}{margin})"),
    "ofdm": ("OFDM", "OFDM({n})"),
    "otfs": ("OTFS", "OTFS({delay_bins}, {doppler_bins})"),
    "ocdm": ("OCDM", "OCDM({n})"),
    "single-carrier": ("SC", "SingleCarrier({n})"),
    "dft-s-ofdm": ("DFT-s-OFDM", "DFTsOFDM({n}, {spread})"),
}
#: For each receiver: its label, its class, and the settings that it takes. Those can be the bits
#: per symbol, the number of iterations, and whether to use the tail.
RECEIVERS = {
    "mmse": ("MMSE", "BandedMMSEEqualizer", "tail"),
    "mrc-td": ("MRC-TD", "MRCTDEqualizer", "iterations tail"),
    "ep": ("EP", "EPEqualizer", "bits iterations tail"),
    "k-best": ("K-best", "KBestDetector", "bits tail"),
    "ml": ("ML", "MLDetector", "bits tail"),
    "zf": ("ZF", "ZFEqualizer", "tail"),
    "one-tap": ("one tap", "OneTapEqualizer", ""),
    "mp": ("MP", "MessagePassingDetector", "bits iterations"),
}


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
        label = f"{guard.upper()}-{WAVEFORMS[waveform][0]}"
        label += f", {RECEIVERS[receiver][0]}" if len(args.equalizer) > 1 else ""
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


def axis(args: Namespace) -> str:
    """``"ebno_db"`` or ``"esno_db"``: the name of the SNR points in ``args`` and in ``sweep``."""
    return "ebno_db" if args.esno_db is None else "esno_db"


def points(args: Namespace) -> dict[str, Any]:
    """The SNR points in dB, as a keyword argument for ``sweep``."""
    return {axis(args): getattr(args, axis(args))}
