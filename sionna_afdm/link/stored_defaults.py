"""Recognises the defaults in a file of release 0.3 or earlier, which spells out every argument."""

from sionna_afdm.link.options import Options
from sionna_afdm.link.path import SignalPath
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer


def _is_usual(path: SignalPath) -> bool:
    """Whether the link has the default equalizer."""
    own, usual = path.receiver.equalizer, BandedMMSEEqualizer(path.scheme.frame)
    if type(own) is not BandedMMSEEqualizer:
        return False
    is_alike = (own.use_tail, own.unbiased, own.solver) == (
        usual.use_tail,
        usual.unbiased,
        usual.solver,
    )
    return is_alike and (own.sinr == "exact") == (usual.sinr == "exact")


def of_link(path: SignalPath) -> Options:
    """The arguments that ``replace`` should treat as defaults, with the values that say so."""
    scheme, points = path.scheme, path.scheme.constellation
    kind = "pam" if scheme.bits_per_symbol == 1 else "qam"
    is_default = {
        "equalizer": _is_usual(path),
        "constellation": points is not None and points.constellation_type == kind,
        "num_bits_per_symbol": scheme.bits_per_symbol == (scheme.qam_bits or 2),
        "num_info_bits": scheme.code.k == scheme.code.own_k,
    }
    found: Options = {name: None for name, holds in is_default.items() if holds}
    may_distort = path.transmitter.front_end or path.receiver.front_end or scheme.stages
    return found if may_distort else found | {"distortion": "known"}
