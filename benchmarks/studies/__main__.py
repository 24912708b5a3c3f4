"""Simulate all studies, or those named."""

import sys

from benchmarks.common import run_sections
from benchmarks.studies import coded, decoders, estimation, pictures, receivers

SECTIONS = {
    "receivers": receivers.receivers,
    "floors": receivers.floors,
    "rounding": receivers.rounding,
    "no_eff": receivers.no_eff,
    "tdl": receivers.tdl,
    "nmse": estimation.nmse,
    "wide_nmse": estimation.wide_nmse,
    "estimation": estimation.estimation,
    "coded": coded.coded,
    "five_g": coded.five_g,
    "decoders": decoders.decoders,
    "pictures": pictures.pictures,
    "letter": pictures.letter,
    "deep": receivers.deep,
}

if __name__ == "__main__":
    run_sections(SECTIONS, sys.argv[1:])
