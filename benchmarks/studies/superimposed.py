"""Superimposed pilots, against perfect knowledge and against embedded pilots."""

from typing import Any

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import needed, with_margin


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
