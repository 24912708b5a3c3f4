"""Superimposed pilots, against perfect knowledge and against embedded pilots."""

from typing import Any

import numpy as np

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import curve, needed, with_margin

#: The bits of a symbol, and the code rate.
_SCHEMES = ((2, 1 / 3), (2, 1 / 2), (2, 3 / 4), (4, 1 / 2), (4, 3 / 4), (6, 3 / 4))
_ESNO_DB = np.arange(0, 31, 5)


def coded_link(frame: afdm.Frame, paths: Any, bits: int = 2, rate: float = 0.5, **more: Any) -> Any:
    """A link whose LDPC word fills the frame."""
    n = bits * frame.num_data_symbols
    encoder = afdm.LDPC5GEncoder(round(rate * n), n, bits)
    code = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
    return afdm.Link(frame, paths, num_bits_per_symbol=bits, **code, **more)


def gap() -> str:
    """The Eb/N0 for a BLER of 1e-2, with rate-1/2 QPSK."""
    rows, perfect = [], None
    for share in (None, 0.2, 0.4):
        frame, paths = reference(pilots=share and afdm.SuperimposedPilots(10, 1.0, share))
        link = coded_link(frame, paths, csi="refined" if share else "perfect")
        found = needed(link, 10 if share else 7, 1e-2, 2**14)
        perfect = perfect or found
        name = f"`energy_share={share}`" if share else "Perfect, no pilots"
        rows.append((name, with_margin(found), f"{found[0] - perfect[0]:.2f}" if share else ""))
    return table(["Channel knowledge", "Eb/N0", "Gap"], rows)


def _embedded(margin: int) -> tuple[afdm.Frame, Any]:
    waveform = afdm.AFDM(256, max_doppler=1.0, doppler_margin=margin)
    return reference(waveform, pilots=afdm.EmbeddedPilots(10, 1.0))


def _csi(frame: afdm.Frame, bits: int) -> Any:
    """All pilots get rounds with the decoder, also in the schemes that have an error floor."""
    if frame.has_reserved_symbols:
        return afdm.ChannelEstimator(frame, 1, bits, num_decoder_rounds=4)
    if frame.pilots is None:
        return "perfect"
    return afdm.ChannelEstimator(frame, 0, bits, num_decoder_rounds=100)


def efficiency() -> str:
    """The best spectral efficiency of several schemes."""
    setups = {
        "Perfect, no pilots": reference(),
        "Superimposed": reference(pilots=afdm.SuperimposedPilots(10, 1.0, 0.2)),
        "Embedded, ξ = 0": _embedded(0),
        "Embedded, ξ = 1": _embedded(1),
    }
    rows = []
    for name, (frame, paths) in setups.items():
        links = (coded_link(frame, paths, *x, csi=_csi(frame, x[0])) for x in _SCHEMES)
        options = {"esno_db": _ESNO_DB, "early_stop": False}
        results = [curve(link, None, 512, 512, **options) for link in links]
        best = np.max([result.spectral_efficiency for result in results], 0)
        rows.append((name, frame.num_data_symbols, *(f"{x:.2f}" for x in best)))
    return table(["Pilots", "Data symbols", *(f"{level} dB" for level in _ESNO_DB)], rows)
