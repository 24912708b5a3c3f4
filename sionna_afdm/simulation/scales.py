"""The constants of a link that convert its results to Es/N0 and to bit/s/Hz."""

import math

from sionna_afdm.link import LinkBase

#: Keys in a run's description: Es/N0 minus Eb/N0 in dB, and the peak spectral efficiency.
ESNO_OFFSET, PEAK = "esno_offset_db", "peak_spectral_efficiency"
NEEDS_LINK = "needs a Link or an OFDMSlot, as another callable does not tell its rate"


def scales_of(link: object) -> dict[str, float]:
    """The Es/N0 offset and the peak spectral efficiency, or ``{}`` if the link is another callable.

    A data symbol has the energy Es = 1, so Es/N0 is ``1 / no``.
    """
    if not isinstance(link, LinkBase):
        return {}
    # Rounding gives the same points on all machines.
    offset = round(-10 * math.log10(float(link.ebnodb2no(0.0))), 5)
    return {ESNO_OFFSET: offset, PEAK: link.peak_spectral_efficiency}
