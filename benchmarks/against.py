"""This checkout beside another commit: ``python -m benchmarks.against COMMIT``.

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
_BATCH_SIZE, _ROUNDS, _CALLS = 1024, 60, 8


def _links() -> dict[str, Callable[..., Any]]:
    import tensorflow as tf
    from sionna.phy.mapping import BinarySource

    import sionna_afdm as afdm

    frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), "zp", 64)
    paths = afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0)
    encoder, source, link = afdm.LDPC5GEncoder(256, 512), BinarySource(), afdm.Link(frame, paths)

    def by_layer(batch_size: int, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        b, no = source([batch_size, 512]), frame.ebnodb2no(ebno_db, 2)
        r, h = link.channel(link.guard(link.modulator(link.mapper(b))), no)
        return b, link.demapper(*link.equalizer(r, h, no))

    coded = afdm.Link(frame, paths, None, 2, encoder, afdm.LDPC5GDecoder(encoder))
    jobs = {}
    for name, each in {"reference": link, "coded": coded, "layer by layer": by_layer}.items():
        eager = functools.partial(each, _BATCH_SIZE)
        for mode, call in {
            "XLA": tf.function(eager, jit_compile=True, autograph=False),
            "eager": eager,
        }.items():
            jobs[f"{name}, {mode}"] = functools.partial(call, tf.constant(10.0))
    return jobs


def _serve(root: str, pipe: Any) -> None:
    """Time the link whose name comes down the pipe, with the package in ``root``."""
    sys.path.insert(0, root)
    jobs = _links()
    pipe.send(list(jobs))
    while name := pipe.recv():
        jobs[name]()
        start = time.perf_counter()
        for _ in range(_CALLS):
            jobs[name]()
        pipe.send((time.perf_counter() - start) / _CALLS / _BATCH_SIZE * 1e6)


def main(commit: str) -> None:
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
            pipes.append(ours)
        names, _ = (pipe.recv() for pipe in pipes)
        print(f"{'µs a frame':24}{commit:>10}{'here':>10}{'ratio':>10}")
        for name in names:
            rounds = [[pipe.send(name) or pipe.recv() for pipe in pipes] for _ in range(_ROUNDS)]
            other, here = map(statistics.median, zip(*rounds, strict=True))
            ratio = statistics.median(new / old for old, new in rounds)
            print(f"{name:24}{other:10.2f}{here:10.2f}{ratio:10.3f}")
        for pipe in pipes:
            pipe.send(None)


if __name__ == "__main__":
    main(sys.argv[1])
