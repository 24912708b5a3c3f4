"""Measure speed and memory: all sections, or those named. It needs Linux."""

import sys

from benchmarks import clock, headlines, machine, options, sensing, training, wide
from benchmarks.common import run_sections

SECTIONS = {
    "hardware": machine.hardware,
    "headlines": headlines.headlines,
    "graph_modes": options.graph_modes,
    "receiver_times": options.receivers,
    "pilot_times": options.pilots,
    "channel_times": options.channels,
    "code_times": options.codes,
    "clock_times": clock.links,
    "stream_times": clock.streams,
    "other_times": options.others,
    "wide_links": wide.links,
    "solvers": wide.solvers,
    "training_steps": training.steps,
    "sensing": sensing.sensing,
    "memory": machine.memory,
    "first_command": machine.first_command,
}

if __name__ == "__main__":
    run_sections(SECTIONS, sys.argv[1:])
