"""The README's speed-ups. Each is the lowest of three runs, in three new processes."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import sionna_afdm as afdm
from benchmarks import features, peers, training, wide
from benchmarks.common import (
    Pair,
    equalizer_job,
    job,
    link_job,
    race,
    reference,
    table,
    write_table,
)

_RUNS = 3


def _pairs() -> Iterator[Pair]:
    mmse, (frame, paths) = equalizer_job(afdm.BandedMMSEEqualizer), reference()
    yield "The MMSE equalizer, 10 taps", mmse, "Sionna's `lmmse_equalizer`", peers.sionna_lmmse()
    yield "The MMSE equalizer, 10 taps", mmse, "LAPACK's banded solver", peers.numpy_lapack()
    yield (
        "A whole fading link",
        link_job(afdm.Link(frame, paths)),
        "Sionna's link with noise alone",
        peers.sionna_awgn_link(),
    )
    tdl = features.three_gpp(frame)["Sionna's TDL-C"]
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
    yield "A training step through the equalizer", *training.step_pairs()[0][1:]
    encoder = afdm.LDPC5GEncoder(512, 1024)
    llr = peers.awgn_llrs(encoder, 1024, 2.0)
    yield (
        "The 5G LDPC decoder, 1,024 bits",
        job(afdm.LDPC5GDecoder(encoder), llr),
        "Sionna's `LDPC5GDecoder`",
        peers.sionna_decoder(512, llr),
    )


def _one_run() -> dict[tuple[str, str], float]:
    return {(pair[0], pair[2]): race(*pair)[-1] for pair in _pairs()}


def _rounded_down(speed_up: float) -> str:
    """Two significant digits."""
    unit = 10.0 ** (len(str(int(speed_up))) - 2)
    return f"{speed_up // unit * unit:,.{int(speed_up < 10)}f}×"


def headlines() -> str:
    """All runs for the docs. The lowest go into the README."""
    runs = []
    for _ in range(_RUNS):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(_one_run).result())
    found = {names: [run[names] for run in runs] for names in runs[0]}
    lowest = [(*names, _rounded_down(min(each))) for names, each in found.items()]
    write_table("lowest_headlines", table(["Ours", "Against", "Faster by"], lowest))
    header = ["Ours", "Against", *(f"Run {i + 1}" for i in range(_RUNS))]
    return table(header, [(*names, *each) for names, each in found.items()])
