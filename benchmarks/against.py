"""This checkout beside another commit: ``python -m benchmarks.against COMMIT [LINK ...]``.

Each runs in a process of its own. The two take turns, so that both meet the same load.
"""

import functools
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parent.parent
_BATCH_SIZE, _ROUNDS, _ROUND_SECONDS = 1024, 30, 0.03


def _links() -> dict[str, tuple[Callable[..., Any], int]]:
    """Each link with its batch size."""
    import tensorflow as tf
    from sionna.phy.channel.tr38901 import TDL
    from sionna.phy.mapping import BinarySource

    import sionna_afdm as afdm

    def on(waveform: Any, guard: str = "zp", **options: Any) -> tuple[Any, Any]:
        frame = afdm.Frame(waveform, guard, 64, **options)
        return frame, afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0, pulse=None)

    chirps = afdm.AFDM(256, max_doppler=1.0)
    frame, paths = on(chirps)
    encoder, source, link = afdm.LDPC5GEncoder(256, 512), BinarySource(), afdm.Link(frame, paths)
    code = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}

    def by_layer(batch_size: int, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        b, no = source([batch_size, 512]), frame.ebnodb2no(ebno_db, 2)
        r, h = link.channel(link.guard(link.modulator(link.mapper(b))), no)
        return b, link.demapper(*link.equalizer(r, h, no))

    piloted = on(afdm.AFDM(256, max_doppler=1, doppler_margin=1), pilots=afdm.EmbeddedPilots(10, 1))
    ends = {"tx_front_end": afdm.RappAmplifier(6), "rx_front_end": afdm.ADC(6)}
    wide = afdm.Frame(afdm.AFDM(4096, max_doppler=1.0), "zp", 352, 30e3)
    wide_paths = afdm.RayleighPaths.from_profile("TDL-C", wide, 0.054, delay_spread=3e-7)
    grid = {"fft_size": 32, "cyclic_prefix_length": 10, "pilot_symbols": [1, 5]}
    usual = {
        "reference": link,
        "coded": afdm.Link(frame, paths, **code),
        "layer by layer": by_layer,
        "prefix": afdm.Link(*on(chirps, "cpp"), num_bits_per_symbol=4),
        "MRC-TD": afdm.Link(frame, paths, afdm.MRCTDEqualizer(frame)),
        "TDL": afdm.Link(frame, TDL("C", 3e-7, 3.5e9, min_speed=100.0)),
        "front ends": afdm.Link(frame, paths, distortion="known", **ends),
        "index": afdm.Link(frame, paths, modulation=afdm.IndexModulation(4, 2, 2)),
        "HARQ": afdm.Link(frame, paths, code=afdm.TransportBlock(20, 256), rv=(0, 2, 3, 1)),
    }
    heavy = {
        "turbo": afdm.Link(frame, paths, afdm.EPEqualizer(frame), num_turbo_iter=3, **code),
        "refined": afdm.Link(*piloted, csi="refined"),
        "antennas": afdm.Link(*on(chirps, num_tx_ant=2, num_rx_ant=2)),
        "slot": afdm.OFDMSlot(frame, paths, **grid),
    }
    links = {name: (x, _BATCH_SIZE) for name, x in usual.items()}
    links |= {name: (x, 256) for name, x in heavy.items()}
    return links | {"small batch": (link, 16), "wide": (afdm.Link(wide, wide_paths), 16)}


def _jobs() -> dict[str, tuple[Callable[[], Any], int]]:
    """A call of each link in both modes, with its batch size."""
    import tensorflow as tf

    jobs = {}
    for name, (link, size) in _links().items():
        eager = functools.partial(link, size)
        modes = {"XLA": tf.function(eager, jit_compile=True, autograph=False), "eager": eager}
        for mode, call in modes.items():
            jobs[f"{name}, {mode}"] = functools.partial(call, tf.constant(10.0)), size
    return jobs


def _serve(root: str, pipe: Any) -> None:
    """Time the link whose name comes down the pipe, with the package in ``root``."""
    sys.path.insert(0, root)
    jobs = _jobs()
    pipe.send(list(jobs))
    while name := pipe.recv():
        call, size = jobs[name]
        call()
        calls, start = 0, time.perf_counter()
        while (seconds := time.perf_counter() - start) < _ROUND_SECONDS:
            call()
            calls += 1
        pipe.send(seconds / calls / size * 1e6)


def main(commit: str, *wanted: str) -> None:
    """Print the median time of a frame on each side, and the median of their ratios."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "other.tar"
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=_ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        pipes = []
        for root in (folder, str(_ROOT)):
            ours, theirs = context.Pipe()
            context.Process(target=_serve, args=(root, theirs), daemon=True).start()
            theirs.close()  # So that a side that fails ends the run.
            pipes.append(ours)
        names, _ = (pipe.recv() for pipe in pipes)
        print(f"{'µs a frame':24}{commit:>10}{'here':>10}{'ratio':>10}")
        for name in (x for x in names if not wanted or x.split(",")[0] in wanted):
            rounds = [[pipe.send(name) or pipe.recv() for pipe in pipes] for _ in range(_ROUNDS)]
            other, here = map(statistics.median, zip(*rounds, strict=True))
            ratio = statistics.median(new / old for old, new in rounds)
            print(f"{name:24}{other:10.2f}{here:10.2f}{ratio:10.3f}")
        for pipe in pipes:
            pipe.send(None)


if __name__ == "__main__":
    main(*sys.argv[1:])
