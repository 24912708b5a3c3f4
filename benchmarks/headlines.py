"""The speed-ups over other tools. The README gets the lowest of three measurements."""

from collections.abc import Iterable, Iterator

import tensorflow as tf

import sionna_afdm as afdm
from benchmarks import options, peers, training, wide
from benchmarks.common import (
    Job,
    fastest,
    gaussian,
    job,
    link_job,
    microseconds,
    reference,
    table,
    write_table,
)

_REPEATS, _ROUNDS = 3, 5


def _pairs() -> Iterator[tuple[str, Job, str, Iterable[Job]]]:
    """Our job with its name, and a peer's name with its settings."""
    frame, paths = reference()
    r = gaussian(1024, frame.num_samples)
    h = gaussian(1024, frame.num_samples, peers.Q + 1) / (peers.Q + 1) ** 0.5
    mmse = job(afdm.BandedMMSEEqualizer(frame), r, h, tf.constant(peers.NO))
    yield "The MMSE equalizer, 10 taps", mmse, "Sionna's `lmmse_equalizer`", peers.sionna_lmmse()
    yield "The MMSE equalizer, 10 taps", mmse, "LAPACK's banded solver", peers.numpy_lapack()
    yield (
        "A whole fading link",
        link_job(afdm.Link(frame, paths)),
        "Sionna's link with noise alone",
        peers.sionna_awgn_link(),
    )
    tdl = options.three_gpp(frame)["Sionna's TDL-C"]
    yield (
        "A whole link on Sionna's TDL-C",
        link_job(afdm.Link(frame, tdl)),
        "Sionna's `TimeChannel` alone",
        peers.sionna_time_channel(frame, tdl),
    )
    yield (
        "A whole link at 100 MHz: N = 4,096, 332 taps",
        link_job(afdm.Link(*wide.carrier()), frames=64),
        "Sionna's OFDM link",
        wide.sionnas_ofdm(4096),
    )
    step, sionnas = training.equalizer_steps()
    yield "A training step through the equalizer", step, "Sionna's `lmmse_equalizer`", sionnas
    encoder = afdm.LDPC5GEncoder(512, 1024)
    llr = peers.awgn_llrs(encoder, 1024, 2.0)
    yield (
        "The 5G LDPC decoder, 1,024 bits",
        job(afdm.LDPC5GDecoder(encoder), llr),
        "Sionna's `LDPC5GDecoder`",
        peers.sionna_decoder(512, llr),
    )


def _rounded_down(speed_up: float) -> str:
    """Two significant digits."""
    unit = 10.0 ** (len(str(int(speed_up))) - 2)
    return f"{speed_up // unit * unit:,.{int(speed_up < 10)}f}×"


def headlines() -> str:
    """Each peer runs in its fastest setting. The whole list of pairs is timed three times."""
    pairs = {(name, peer): [ours, fastest(settings)] for name, ours, peer, settings in _pairs()}
    repeats = [
        {names: microseconds(jobs, _ROUNDS) for names, jobs in pairs.items()}
        for _ in range(_REPEATS)
    ]
    rows, lowest = [], []
    for names in pairs:
        times = [repeat[names] for repeat in repeats]
        ours, theirs = min(times, key=lambda pair: pair[1] / pair[0])
        rows.append((names[0], ours, names[1], theirs, theirs / ours))
        lowest.append((*names, _rounded_down(theirs / ours)))
    write_table("lowest_headlines", table(["Ours", "Against", "Faster by"], lowest))
    return table(["Ours", "µs", "Against", "µs", "Speed-up"], rows)
