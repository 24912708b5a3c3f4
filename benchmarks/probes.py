"""Print the peak memory of one case, in MB: ``python -m benchmarks.probes CASE``."""

import sys
from collections.abc import Callable
from pathlib import Path

import sionna_afdm as afdm
from benchmarks import training
from benchmarks.common import Job, link_job, reference
from benchmarks.wide import carrier

CASES: dict[str, Callable[[], Job]] = {
    "The imports alone": lambda: Job(lambda: None, 0),
    "The reference link, batch 1,024": lambda: link_job(afdm.Link(*reference())),
    "The wide link, batch 64": lambda: link_job(afdm.Link(*carrier()), frames=64),
    "Training through EP, batch 256": lambda: training.link_step(training.LINKS["EP"]()),
}


def _peak_megabytes() -> float:
    kibibytes = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return int(kibibytes) * 1024 / 1e6


if __name__ == "__main__":
    case = CASES[sys.argv[1]]()
    for _ in range(3):
        case.run()
    print(_peak_megabytes())
