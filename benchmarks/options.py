"""What each option of a link costs."""

from typing import Any

from sionna.phy.channel import tr38901

import sionna_afdm as afdm
from benchmarks.common import link_job, over_reference, reference
from benchmarks.studies.superimposed import coded_link

_PROFILE = {"delay_spread": 300e-9, "carrier_frequency": 3.5e9}
_SPEED = 500 / 3.6


def three_gpp(frame: afdm.Frame) -> dict[str, Any]:
    """Our TDL-C model, and Sionna's TDL-C and CDL-C."""
    element = tr38901.Antenna("single", "V", "omni", 3.5e9)
    arrays = {"ut_array": element, "bs_array": element, "direction": "uplink"}
    return {
        "Our TDL-C": afdm.RayleighPaths.from_profile("TDL-C", frame, speed=_SPEED, **_PROFILE),
        "Sionna's TDL-C": tr38901.TDL("C", min_speed=_SPEED, **_PROFILE),
        "Sionna's CDL-C": tr38901.CDL("C", min_speed=_SPEED, **_PROFILE, **arrays),
    }


def graph_modes() -> str:
    """The reference link in each mode, in a small batch and on the portable kernels."""
    link = afdm.Link(*reference())
    jobs = {
        "XLA": link_job(link),
        "A plain graph": link_job(link, mode="graph"),
        "Eager": link_job(link, mode="eager"),
        "XLA, batch 16": link_job(link, frames=16),
        "Eager, batch 16": link_job(link, frames=16, mode="eager"),
    }
    with afdm.use_backend("portable"):
        jobs["XLA, portable kernels"] = link_job(afdm.Link(*reference()))
    return over_reference(jobs)


def receivers() -> str:
    """The reference link with other receivers."""
    frame, paths = reference()
    otfs = reference(afdm.OTFS(32, 8))[0]

    def with_receiver(receiver: Any, bits: int = 2) -> afdm.Link:
        return afdm.Link(receiver.frame, paths, receiver, bits)

    sparse = afdm.RayleighPaths([0, 5, 17, 32], max_doppler=1.0)
    exact = with_receiver(afdm.BandedMMSEEqualizer(frame, sinr="exact"), 4)
    messages = with_receiver(afdm.MessagePassingDetector(otfs, 2))
    dense = with_receiver(afdm.DenseMMSEEqualizer(frame))
    return over_reference(
        {
            "MMSE, with a prefix": link_job(afdm.Link(*reference(guard="cpp"))),
            "MMSE, 16-QAM": link_job(with_receiver(afdm.BandedMMSEEqualizer(frame), 4)),
            'MMSE, 16-QAM, `sinr="exact"`': link_job(exact),
            "MRC-TD": link_job(with_receiver(afdm.MRCTDEqualizer(frame))),
            "MMSE, 4 paths in 33 taps": link_job(afdm.Link(frame, sparse)),
            "MRC-TD, 4 paths in 33 taps": link_job(
                afdm.Link(frame, sparse, afdm.MRCTDEqualizer(frame))
            ),
            "EP": link_job(with_receiver(afdm.EPEqualizer(frame))),
            "K-best": link_job(with_receiver(afdm.KBestDetector(frame, 2))),
            "K-best, 64-QAM, 40 dB": link_job(with_receiver(afdm.KBestDetector(frame, 6), 6), 40.0),
            "Message passing on OTFS, batch 32": link_job(messages, frames=32),
            "Dense MMSE, a plain graph, batch 32": link_job(dense, frames=32, mode="graph"),
        }
    )


def pilots() -> str:
    """The reference link with estimated channels."""
    waveform = afdm.AFDM(256, max_doppler=1, doppler_margin=1)
    embedded = reference(waveform, pilots=afdm.EmbeddedPilots(10, 1))
    jobs = {
        f'Embedded pilots, `csi="{csi}"`': link_job(afdm.Link(*embedded, csi=csi))
        for csi in ("perfect", "estimated", "refined")
    }
    superimposed = coded_link(
        *reference(pilots=afdm.SuperimposedPilots(10, 1.0, 0.2)), csi="refined"
    )
    jobs["Superimposed pilots, LDPC, 12 dB"] = link_job(superimposed, 12.0)
    return over_reference(jobs)


def channels() -> str:
    """Whole links at 300 ns, 500 km/h and 3.5 GHz."""
    frame = reference()[0]
    models = three_gpp(frame)
    return over_reference({name: link_job(afdm.Link(frame, x)) for name, x in models.items()})


def codes() -> str:
    """The reference link with k = 256 and n = 512."""
    frame, paths = reference()
    turbo = coded_link(frame, paths, equalizer=afdm.EPEqualizer(frame), num_turbo_iter=2)
    harq = coded_link(frame, paths, rv=(0, 2, 3, 1))
    return over_reference(
        {
            "LDPC": link_job(coded_link(frame, paths)),
            "LDPC, EP, two rounds": link_job(turbo),
            "LDPC, HARQ": link_job(harq),
            "LDPC, HARQ, 2 dB": link_job(harq, 2.0),
        }
    )


def others() -> str:
    """The reference link with antennas, front ends and variants of AFDM."""
    frame, paths = reference()
    amplifier, receiver = afdm.RappAmplifier(6), [afdm.PhaseNoise(frame, 50), afdm.ADC(6)]
    impaired = afdm.Link(frame, paths, tx_front_end=amplifier, rx_front_end=receiver)
    indexed = afdm.Link(frame, paths, modulation=afdm.IndexModulation(4, 2, 2))
    jobs = {
        f"{tx} × {rx} antennas, batch 256": link_job(
            afdm.Link(*reference(num_tx_ant=tx, num_rx_ant=rx)), frames=256
        )
        for tx, rx in ((1, 4), (2, 2), (4, 4))
    }
    jobs["An amplifier, phase noise and an ADC"] = link_job(impaired)
    jobs["Index modulation, 2 of 4 active"] = link_job(indexed)
    jobs["`ChirpPhases(16)`"] = link_job(afdm.Link(*reference(phases=afdm.ChirpPhases(16))))
    slot = afdm.BlockWaveform(frame.waveform, 14)
    segments = afdm.Frame(slot, "zp", 64, num_blocks=14, bandwidth=frame.bandwidth)
    moving = afdm.RayleighPaths.from_profile("EVA", segments, max_doppler=14.0, pulse=None)
    jobs["A slot of 14 segments, batch 64"] = link_job(afdm.Link(segments, moving), frames=64)
    return over_reference(jobs)
