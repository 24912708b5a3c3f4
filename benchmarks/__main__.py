"""Measure speed and memory: all sections, or those named. It needs Linux, g++ and two cores."""

import sys

from benchmarks import (
    features,
    headlines,
    machine,
    ratios,
    scaling,
    sensing,
    slots,
    stages,
    sweeps,
    training,
    variants,
    wide,
)
from benchmarks.common import run_sections
from benchmarks.studies import fair

SECTIONS = {
    "hardware": machine.hardware,
    "headlines": headlines.headlines,
    "first_command": machine.first_command,
    "peers": ratios.against_peers,
    "options": ratios.among_ours,
    "stages": stages.stages,
    "front_ends": features.front_ends,
    "channels": features.channels,
    "channel_peers": features.channel_peers,
    "receiver_times": features.receivers,
    "codes": features.codes,
    "code_peers": features.code_peers,
    "antennas": features.antennas,
    "antenna_peers": features.antenna_peers,
    "index_times": variants.index_modulation,
    "superimposed_times": variants.superimposed,
    "phase_times": variants.phases,
    "wide_links": wide.links,
    "wide_peers": wide.wide_peers,
    "solvers": wide.solvers,
    "wide_memory": machine.wide_memory,
    "blocks": slots.blocks,
    "messages": slots.messages,
    "fair_times": fair.times,
    "harq": slots.harq,
    "training_steps": training.steps,
    "training_peers": training.step_peers,
    "sensing": sensing.sensing,
    "scaling": scaling.scaling,
    "threads": machine.threads,
    "footprint": machine.footprint,
    "sweeps": sweeps.sweeps,
}

if __name__ == "__main__":
    run_sections(SECTIONS, sys.argv[1:])
