"""Simulate all studies, or those named."""

import sys

from benchmarks.common import run_sections
from benchmarks.studies import (
    baselines,
    clock,
    coded,
    decoders,
    diversity,
    estimation,
    fair,
    index,
    phases,
    pictures,
    published,
    rare,
    receivers,
    superimposed,
)

SECTIONS = {
    "receivers": receivers.receivers,
    "ep_iterations": receivers.ep_iterations,
    "floors": receivers.floors,
    "rounding": receivers.rounding,
    "no_eff": receivers.no_eff,
    "tdl": receivers.tdl,
    "nmse": estimation.nmse,
    "wide_nmse": estimation.wide_nmse,
    "estimation": estimation.estimation,
    "superimposed_gap": superimposed.gap,
    "index_modulation": index.index_modulation,
    "papr": phases.papr,
    "amplifier": phases.amplifier,
    "secret": phases.secret,
    "coded": coded.coded,
    "harq_speed": clock.harq_speed,
    "guard_length": clock.guard_length,
    "fair": fair.comparison,
    "fair_iterative": fair.iterative,
    "defaults": baselines.defaults,
    "raviteja_qpsk": published.raviteja_qpsk,
    "raviteja_16qam": published.raviteja_16qam,
    "bemani_slopes": published.bemani_slopes,
    "bemani_otfs": published.bemani_otfs,
    "pusch": published.pusch,
    "decoders": decoders.decoders,
    "pictures": pictures.pictures,
    "letter": pictures.letter,
    "deep": receivers.deep,
    "rare_coverage": rare.coverage,
    "rare_agreement": rare.agreement,
    "rare_depth": rare.depth,
    "diversity": diversity.diversity,
}

if __name__ == "__main__":
    run_sections(SECTIONS, sys.argv[1:])
