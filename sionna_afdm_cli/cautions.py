"""Warnings about built links whose results may surprise someone who has given only flags."""

from argparse import Namespace
from collections.abc import Iterator

import sionna_afdm as afdm
from sionna_afdm_cli import parts

#: From this Doppler shift on, in subcarrier spacings, the channel changes strongly within a frame.
_FAST_FADING = 0.25
_DENSE_QAM_BITS = 10


def _departures(name: str, link: afdm.Link) -> Iterator[str]:
    """Yield a warning for each way in which the frame or the codeword is unusual."""
    n, data = link.frame.num_subcarriers, link.frame.num_data_symbols
    if data < n / 4:
        yield (
            f"the pilots of {name} leave only {data} of {n} symbols for data, and the energy of "
            "the pilots counts towards Eb/N0. A larger --num-subcarriers may leave more symbols "
            "for data."
        )
    if leftover := link.signal_path.scheme.layout.num_spare_symbols:
        yield (
            f"the pilots of {name} leave {data} data symbols. With this --index-modulation, the "
            f"last {leftover} make no group of full size, so they carry no bits."
        )
    if link.num_frames > 1:
        yield (
            f"at this --code-rate, a frame of {name} is too short for a 5G LDPC word. Each word "
            f"takes {link.num_frames} consecutive frames."
        )


def floors(args: Namespace, chosen: parts.Combination, link: afdm.Link) -> Iterator[str]:
    """Yield the reasons why a correctly simulated curve will stay high at any usual Eb/N0."""
    tx, rx = parts.antennas(args)
    if tx > rx:
        yield (
            f"--antennas {tx}x{rx} sends more streams than there are receive antennas, so expect "
            f"a high error floor. --antennas {rx}x{tx} gives receive diversity."
        )
    if args.no_tail and not args.round_delays:
        yield (
            "the pulse of the true delays moves the last samples of a frame into its tail, so "
            "--no-tail has an error floor. --round-delays sends no pulse."
        )
    shift = max(map(abs, link.channel.doppler_range))
    if shift < _FAST_FADING:
        return
    cause = f"at a Doppler shift of {shift:.3g} subcarrier spacings,"
    if chosen.receiver == "one-tap":
        yield (
            f"{cause} OFDM's subcarriers leak into each other, so --receiver one-tap has a high "
            "error floor. --receiver mmse removes the leakage."
        )
    elif chosen.receiver == "zf" and tx == rx:
        yield (
            f"{cause} the channel can be nearly singular, so --receiver zf may have a high error "
            "floor. --receiver mmse does not amplify the noise."
        )
    elif args.num_bits_per_symbol >= _DENSE_QAM_BITS and tx == rx:
        yield (
            f"{cause} the channel can be nearly singular, so a --modulation with this many points "
            "may have an error floor. More receive --antennas help."
        )


def of_curve(args: Namespace, chosen: parts.Combination, link: afdm.Link) -> Iterator[str]:
    """Yield all warnings about one curve."""
    yield from _departures(parts.WAVEFORMS[chosen.waveform].label, link)
    yield from floors(args, chosen, link)
    if chosen.receiver == "mp" and args.num_bits_per_symbol >= _DENSE_QAM_BITS:
        yield (
            "--receiver mp evaluates every amplitude level of this --modulation on every edge of "
            "its graph, so a batch can take hours. Use --receiver ep, or a small --batch-size."
        )
