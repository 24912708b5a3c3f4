"""What the channel's clock costs: retransmissions, overlapping frames and streams."""

import functools
import json
import os
import subprocess
from pathlib import Path

import numpy as np

import sionna_afdm as afdm
from benchmarks import peers
from benchmarks.common import Job, fastest, gaussian, link_job, microseconds, reference, table
from benchmarks.options import three_gpp
from benchmarks.studies.superimposed import coded_link

#: GNU Radio's usual number of sinusoids per path. Our streams have 32, and Sionna has 20.
_THEIR_SINUSOIDS = 8


def _independent(link: afdm.Link) -> afdm.Link:
    channel = afdm.DoublySelectiveChannel(link.frame, link.model, continuous=False)
    return link.replace(model=channel, harq_interval=None)


def _covered(link: afdm.Link) -> afdm.Link:
    return link.replace(frame=link.frame.replace(guard_length=link.channel.num_taps - 1))


def links() -> str:
    """Each link against itself with independent frames, or with a guard that covers the channel."""
    frame, eva = reference()
    ours, sionnas, _ = three_gpp(frame).values()
    harq = functools.partial(coded_link, frame, rv=(0, 2, 3, 1))
    encoder = afdm.LDPC5GEncoder(1024, 2048)
    long = afdm.Link(frame, ours, encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder))

    def overlapping(guard: str, model: afdm.RayleighPaths) -> afdm.Link:
        return afdm.Link(frame.replace(guard=guard, guard_length=4, allow_overlap=True), model)

    cases = {
        "HARQ": (harq(eva), 10.0),
        "HARQ, 2 dB": (harq(eva), 2.0),
        "HARQ, an hour apart, 2 dB": (harq(eva, harq_interval=3600), 2.0),
        "HARQ on our TDL-C": (harq(ours), 10.0),
        "HARQ on our TDL-C, 2 dB": (harq(ours), 2.0),
        "HARQ on Sionna's TDL-C, 2 dB": (harq(sionnas), 2.0),
        "A codeword over 4 frames, on our TDL-C": (long, 10.0),
        "4 zeros": (overlapping("zp", eva), 10.0),
        "A prefix of 4": (overlapping("cpp", eva), 10.0),
        "4 zeros, on our TDL-C": (overlapping("zp", ours), 10.0),
        "A prefix of 4, on our TDL-C": (overlapping("cpp", ours), 10.0),
    }
    rows = []
    for name, (link, ebno_db) in cases.items():
        plain = _covered(link) if link.channel.overlaps else _independent(link)
        own, other = microseconds([link_job(x, ebno_db) for x in (link, plain)], 5)
        rows.append((name, own, other, own / other))
        print(rows[-1], flush=True)
    return table(["Link", "µs a block", "With independent frames", "Ratio"], rows)


def _gnuradio(paths: afdm.RayleighPaths, frame: afdm.Frame) -> float:
    """Its samples a second. ``GNURADIO_PYTHON`` names a Python that has GNU Radio."""
    channel = {
        "sinusoids": _THEIR_SINUSOIDS,
        "shift": paths.doppler_range[1] / frame.num_subcarriers,
        "delays": (paths.delays + paths.num_precursors).tolist(),
        "gains": np.sqrt(paths.powers).tolist(),
        "taps": paths.max_delay + 1,
    }
    script = Path(__file__).with_name("gnuradio_peer.py")
    command = [os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3"), script, json.dumps(channel)]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.split()[-1])


def streams() -> str:
    """Samples a second through TDL-C, with noise."""
    frame = reference()[0]
    ours, sionnas, _ = three_gpp(frame).values()

    def stream(model: object, size: int) -> Job:
        channel, x = afdm.StreamChannel(frame, model), gaussian(size)
        calls = max(2**19 // size, 1)  # So many that each round also draws taps.
        return Job(lambda: [channel(x, 0.1) for _ in range(calls)], calls * size)

    theirs = fastest(peers.sionna_time_channel(frame, sionnas))
    jobs = {
        "`StreamChannel`, our TDL-C, 1,000,000 samples a call": stream(ours, 10**6),
        "`StreamChannel`, our TDL-C, 32,768 samples a call": stream(ours, 2**15),
        "`StreamChannel`, our TDL-C, 1,024 samples a call": stream(ours, 2**10),
        "`StreamChannel`, Sionna's TDL-C, 1,000,000 samples a call": stream(sionnas, 10**6),
        "Sionna's `TimeChannel`": theirs._replace(frames=theirs.frames * frame.num_samples),
    }
    speeds = {
        name: 1 / x for name, x in zip(jobs, microseconds(list(jobs.values()), 3), strict=True)
    }
    speeds["GNU Radio's `selective_fading_model`"] = _gnuradio(ours, frame) / 1e6
    best = max(list(speeds.values())[-2:])
    rows = [(name, x, x / best) for name, x in speeds.items()]
    return table(["Channel", "Million samples a second", "Over the faster peer"], rows)
