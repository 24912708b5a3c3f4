"""The parts that the flags name, and their combinations."""

import itertools
from argparse import Namespace
from typing import Any, NamedTuple

#: The label, and the constructor.
WAVEFORMS = {
    "afdm": ("AFDM", "AFDM({n}, max_doppler={doppler}{margin})"),
    "ofdm": ("OFDM", "OFDM({n})"),
    "otfs": ("OTFS", "OTFS({delay_bins}, {doppler_bins})"),
    "ocdm": ("OCDM", "OCDM({n})"),
    "single-carrier": ("SC", "SingleCarrier({n})"),
    "dft-s-ofdm": ("DFT-s-OFDM", "DFTsOFDM({n}, {spread})"),
}
#: The label, the class, and which of the bits, the iterations and the tail it takes.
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
    """One for each curve, by its label. The one-tap receiver goes to OFDM alone."""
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
    """The numbers of transmit and receive antennas, also where no flag gives them."""
    return args.antennas or (1, 1)


def has_prefix(args: Namespace) -> bool:
    """Whether any curve has a prefix for its guard."""
    return args.guard != ["zp"]


def has_pilots(args: Namespace) -> bool:
    """Whether any curve has pilots."""
    return args.csi != ["perfect"]


def has_embedded_pilots(args: Namespace) -> bool:
    """Whether any curve has pilots that take the place of data symbols."""
    return has_pilots(args) and args.pilots != "superimposed"


def reserves_symbols(args: Namespace, csi: str) -> bool:
    """Whether the curves with this ``csi`` have such pilots."""
    return csi != "perfect" and has_embedded_pilots(args)


def axis(args: Namespace) -> str:
    """The flag that holds the points, by its name in ``args`` and in ``sweep``."""
    return "ebno_db" if args.esno_db is None else "esno_db"


def points(args: Namespace) -> dict[str, Any]:
    """The points, under that name."""
    return {axis(args): getattr(args, axis(args))}
