"""What front ends, 3GPP channels, codes and antennas cost."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import tr38901
from sionna.phy.mapping import Constellation

import sionna_afdm as afdm
from benchmarks import peers
from benchmarks.common import against, gaussian, job, link_job, over_reference, reference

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


def front_ends() -> str:
    """Links with a front end."""
    frame, paths = reference()
    chains = {
        "Front ends that do nothing": (tf.identity, tf.identity),
        "A frequency offset": (None, afdm.FrequencyOffset(frame, 0.1)),
        "An amplifier, phase noise and an ADC": (
            afdm.RappAmplifier(6),
            [afdm.PhaseNoise(frame, 50), afdm.ADC(6)],
        ),
    }
    links = {
        name: link_job(afdm.Link(frame, paths, tx_front_end=tx, rx_front_end=rx))
        for name, (tx, rx) in chains.items()
    }
    return over_reference(links)


def channels() -> str:
    """Whole links at 300 ns, 500 km/h and 3.5 GHz."""
    frame = reference()[0]
    models = three_gpp(frame)
    return over_reference({name: link_job(afdm.Link(frame, x)) for name, x in models.items()})


def channel_peers() -> str:
    """Our whole links against Sionna's channel alone."""
    frame = reference()[0]
    models = three_gpp(frame)
    pairs = []
    for name, model in models.items():
        theirs = peers.sionna_time_channel(frame, models[name.replace("Our", "Sionna's")])
        pairs.append(
            (
                f"A link on {name.replace('Our', 'our')}",
                link_job(afdm.Link(frame, model)),
                "`TimeChannel`",
                theirs,
            )
        )
    return against(pairs)


def receivers() -> str:
    """The reference link with other receivers, estimated channels and other frames."""
    frame, paths = reference()
    wide = afdm.AFDM(256, max_doppler=1, doppler_margin=1)
    piloted = reference(wide, pilots=afdm.EmbeddedPilots(10, 1))
    psk = Constellation(
        "custom", 3, np.exp(2j * np.pi * np.argsort(np.arange(8) ^ np.arange(8) >> 1) / 8)
    )
    links = {
        "With pilots, true taps": afdm.Link(*piloted),
        '`csi="estimated"`': afdm.Link(*piloted, csi="estimated"),
        '`csi="refined"`': afdm.Link(*piloted, csi="refined"),
        "CP-OFDM": afdm.Link(*reference(afdm.OFDM(256), "cp")),
        "CP-OFDM, 16-QAM": afdm.Link(*reference(afdm.OFDM(256), "cp"), None, 4),
        "8-PSK": afdm.Link(frame, paths, constellation=psk),
    }
    jobs = {name: link_job(link) for name, link in links.items()}
    for name, kind in (("EP", afdm.EPEqualizer), ("K-best", afdm.KBestDetector)):
        for bits in (6, 8):
            link = afdm.Link(frame, paths, kind(frame, bits))
            jobs[f"{name}, {2**bits}-QAM at 40 dB"] = link_job(link, 40.0)
    return over_reference(jobs)


def code_peers() -> str:
    """Our LDPC layers against Sionna's, for one word."""
    pairs = []
    for k, ebno_db in ((32, 3.0), (512, 2.0), (6144, 1.5), (512, -5.0)):
        encoder = afdm.LDPC5GEncoder(k, 2 * k)
        llr = peers.awgn_llrs(encoder, 2**19 // k, ebno_db)
        ours = job(afdm.LDPC5GDecoder(encoder), llr, frames=len(llr))
        name = f"Decoder, n = {2 * k}, k = {k}, {ebno_db:g} dB"
        pairs.append((name, ours, "Sionna's", peers.sionna_decoder(k, llr)))
    ours = job(afdm.LDPC5GEncoder(512, 1024), tf.ones([1024, 512]))
    return against([*pairs, ("Encoder, n = 1024", ours, "Sionna's", peers.sionna_encoder(512))])


def codes() -> str:
    """The reference link at 10 dB, with k = 256 and n = 512."""
    frame, paths = reference()
    encoder = afdm.LDPC5GEncoder(256, 512)
    coded = functools.partial(afdm.Link, encoder=encoder, decoder=afdm.LDPC5GDecoder(encoder))
    links = {
        "Coded": coded(frame, paths),
        "Coded, EP, two rounds": coded(frame, paths, afdm.EPEqualizer(frame), num_turbo_iter=2),
    }
    return over_reference({name: link_job(link) for name, link in links.items()})


def antennas() -> str:
    """The reference link, transmit × receive."""
    links = {
        f"{tx} × {rx}": link_job(afdm.Link(*reference(num_tx_ant=tx, num_rx_ant=rx)), frames=size)
        for tx, rx, size in ((1, 4, 1024), (2, 2, 1024), (4, 4, 256), (2, 16, 256))
    }
    return over_reference(links)


def antenna_peers() -> str:
    """The 2 × 2 banded MMSE, on taps in memory."""
    equalizer = afdm.BandedMMSEEqualizer(reference(num_tx_ant=2, num_rx_ant=2)[0])
    ours = job(
        equalizer,
        gaussian(256, 2, 320),
        gaussian(256, 2, 2, 320, 10),
        tf.constant(0.05),
        frames=256,
    )
    name = "2 × 2 `BandedMMSEEqualizer`, Q = 9"
    return against(
        [
            (name, ours, "Sionna's `lmmse_equalizer`", peers.sionna_lmmse(2)),
            ("the same", ours, "NumPy with LAPACK's `cpbsv`", peers.numpy_lapack_antennas()),
        ]
    )
