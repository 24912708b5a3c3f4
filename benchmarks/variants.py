"""What index modulation, superimposed pilots and chirp phases cost."""

import sionna_afdm as afdm
from benchmarks.common import link_job, over_reference, reference
from benchmarks.studies.superimposed import coded_link, turbo


def index_modulation() -> str:
    """The reference link with groups of four."""
    (frame, paths), two = reference(), afdm.IndexModulation(4, 2, 2)
    encoder = afdm.LDPC5GEncoder(192, 384)
    code = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
    modulations = {
        "(4, 2, 2)": two,
        "(4, 2, 2), spread": afdm.IndexModulation(4, 2, 2, spread=True),
        "(4, 3, 4)": afdm.IndexModulation(4, 3, 4),
    }
    links = {name: afdm.Link(frame, paths, modulation=x) for name, x in modulations.items()}
    links["(4, 2, 2), coded at rate 1/2"] = afdm.Link(frame, paths, modulation=two, **code)
    links["(4, 2, 2), EP"] = afdm.Link(frame, paths, afdm.EPEqualizer(frame, modulation=two))
    return over_reference({name: link_job(link) for name, link in links.items()})


def superimposed() -> str:
    """The coded links near a BLER of 1e-2, and where all blocks fail. Then an uncoded one."""
    frame, paths = reference(pilots=afdm.SuperimposedPilots(10, 1.0))
    plain, with_prior = (coded_link(frame, paths, csi="refined", **x) for x in ({}, turbo(frame)))
    return over_reference(
        {
            "MMSE, 12 dB": link_job(plain, 12.0),
            "MMSE with the decoder's prior, 12 dB": link_job(with_prior, 12.0),
            "MMSE, 0 dB": link_job(plain, 0.0),
            "Without a code": link_job(afdm.Link(frame, paths, csi="refined")),
        }
    )


def phases() -> str:
    """The reference link with phases."""
    choices = {f"{count} candidates": afdm.ChirpPhases(count) for count in (4, 16)}
    choices["Secret"] = afdm.ChirpPhases(secret=True)
    return over_reference(
        {name: link_job(afdm.Link(*reference(phases=x))) for name, x in choices.items()}
    )
