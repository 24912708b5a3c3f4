"""What the choice among chirp phases gains."""

import numpy as np
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import reference, table
from benchmarks.studies import curve, rate

_CANDIDATES = (1, 4, 16)
_SHARE_ABOVE, _FRAMES_AT_ONCE, _CALLS = 1e-3, 10_000, 5
#: An oversampled signal has about the peaks of so many times its samples (van Nee and de Wild).
_INDEPENDENT_SAMPLES = {1: 1.0, 4: 2.8}


def papr() -> str:
    """The PAPR that one frame in a thousand exceeds, and the closed form."""
    rows = []
    for count in _CANDIDATES:
        config.seed, cells = 1, []
        for factor, samples in _INDEPENDENT_SAMPLES.items():
            frame = reference(phases=afdm.ChirpPhases(count, oversampling=factor))[0]
            options = {"num_frames": _FRAMES_AT_ONCE, "oversampling": factor}
            levels = [afdm.plots.papr(frame, **options) for _ in range(_CALLS)]
            each_below = (1 - _SHARE_ABOVE ** (1 / count)) ** (1 / (256 * samples))
            expected = 10 * np.log10(-np.log(1 - each_below))
            cells += [f"{np.quantile(levels, 1 - _SHARE_ABOVE):.2f}", f"{expected:.2f}"]
        rows.append((count, *cells))
    return table(
        ["Candidates", "At the sample rate", "Closed form", "Oversampled by 4", "Closed form"], rows
    )


def amplifier() -> str:
    """The BER of 64-QAM at 20 dB, with the amplifier on the oversampled signal."""
    pulse, backoffs, rows = afdm.RaisedCosine(0.1, 16), (3, 4, 5, 6), []
    awgn = afdm.FixedPaths([1], [0], [0])
    for count in _CANDIDATES:
        frame, cells = reference(phases=afdm.ChirpPhases(count))[0], []
        for backoff_db in backoffs:
            rapp = afdm.RappAmplifier(backoff_db, smoothness=10)
            chain = [afdm.PulseShaper(pulse, 4), rapp, afdm.MatchedFilter(pulse, 4)]
            link = afdm.Link(frame, awgn, None, 6, tx_front_end=chain, distortion="ignored")
            cells.append(rate(curve(link, [20], 8192, graph_mode=None), 0))
        rows.append((count, *cells))
    return table(["Candidates", *(f"{x} dB" for x in backoffs)], rows)


def secret() -> str:
    """The BER at 20 dB of a receiver with the phases, and of one without."""
    rows = []
    for bits in (1, 2, 4, 6):
        config.seed = 1
        link, plain = (
            afdm.Link(*reference(phases=x), None, bits)
            for x in (afdm.ChirpPhases(secret=True), None)
        )
        b, no = config.np_rng.integers(0, 2, (4096, 256 * bits)), link.ebnodb2no(20.0)
        s, phases = link.transmitter(b, return_phases=True)
        r, h = link.channel(s, no)
        errors = [
            np.mean(x != b)
            for x in (link.receiver(r, h, no, phases=phases), plain.receiver(r, h, no))
        ]
        rows.append((bits, f"{errors[0]:.1e}", f"{errors[1]:.3f}"))
    return table(["Bits a symbol", "With the phases", "Without"], rows)
