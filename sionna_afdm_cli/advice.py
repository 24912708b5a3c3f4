"""Warnings about links whose results may surprise, and the library's advice reworded for flags."""

import re
from argparse import Namespace
from collections.abc import Iterator

from sionna_afdm_cli import channel, codewords, frames, groups, parts

#: From this Doppler shift on, in subcarrier spacings, the channel changes strongly within a frame.
_FAST_FADING = 0.25
_DENSE_QAM_BITS = 10
#: The library's default for the share of the energy that goes into superimposed pilots.
USUAL_PILOT_SHARE = 0.2
#: With superimposed pilots, uncoded QPSK on EVA keeps a BER of several percent in two cases: N is
#: below the first number, or the pilots are weak. They are weak if the power of the first channel
#: estimate, divided by the error that the data cause in it, is below the second number.
_SHORT_FRAME, _WEAK_PILOTS = 128, 1.5
#: Maps each piece of the library's advice that names Python code to the same advice for the
#: command.
_TRANSLATIONS = {
    r"Use AFDM\(\.\.\., doppler_margin=1\), or refinement": (
        "AFDM's Doppler margin would prevent that, but the frame is too small for the margin. "
        "Use --csi refined, or a larger --num-subcarriers"
    ),
    r"Use csi='refined'": "Use --csi refined",
    r"Use csi='estimated', or more receive antennas": "Use --csi estimated, or other --antennas",
    r"Use sinr='mean', or solver='cholesky' to wait.*": (
        "Use another --waveform, or a smaller --num-subcarriers."
    ),
    r"Use N >= \S+\.$": "Use a larger --num-subcarriers, or a smaller Doppler shift.",
    r"Use AFDM\(\d+, max_doppler=[^)]*\)": "Use a larger --num-subcarriers",
    r"Use a (shorter frame, or a )?smaller max_doppler for the pilots.*": (
        "Use --csi perfect, or a smaller --num-subcarriers or --max-doppler."
    ),
    r"Check that subcarrier_spacing is in Hz, as in 15e3, or use more subcarriers": (
        "Check the unit of --subcarrier-spacing, as in 15kHz, or use a larger --num-subcarriers"
    ),
    r"If it was meant in km/h, divide it by 3\.6": "Check the unit of --speed, as in 500km/h",
    r"give its altitude and elevation_deg, .*": (
        "give its --altitude and --elevation. Also check the unit of --speed, as in 500km/h."
    ),
    r"Or use the 'portable' backend": "Or use --backend portable",
    r"set_backend\('portable'\)": "--backend portable",
    r"Raise max_frames or max_seconds": "Use a larger --max-mc-iter",
    r"\brare=True": "--rare",
    r"^(ebno|esno)_db\b": r"--\1-db",
    r"^(effort|seed)\b": r"--\1",
}


def in_flags(message: object) -> str:
    """Reword an error or a warning of the library, so that its advice names the command's flags."""
    text = str(message)
    for pattern, replacement in _TRANSLATIONS.items():
        text = re.sub(pattern, replacement, text)
    return text


def _departures(args: Namespace, chosen: parts.Combination) -> Iterator[str]:
    """Yield a warning for each way in which a curve's frame or codeword is unusual."""
    n, name = args.num_subcarriers, parts.WAVEFORMS[chosen.waveform][0]
    if (data := frames.num_data_symbols(args, chosen.waveform, chosen.csi)) < n / 4:
        yield (
            f"the pilots of {name} leave only {data} of {n} symbols for data, and the energy of "
            "the pilots counts towards Eb/N0. A larger --num-subcarriers may leave more symbols "
            "for data."
        )
    if leftover := groups.leftover(args, chosen):
        yield (
            f"the pilots of {name} leave {data} data symbols. With this --index-modulation, the "
            f"last {leftover} make no group of full size, so they carry no bits."
        )
    if chosen.waveform == "otfs":
        is_single_carrier = frames.otfs_grid(args)[1] == 1
    else:
        is_single_carrier = chosen.waveform == "dft-s-ofdm" and frames.most_equal_factors(n)[1] == 1
    if is_single_carrier:
        yield (
            f"with --num-subcarriers {n}, {name} is the same as a single carrier. Use a number of "
            "subcarriers that is the product of two large factors."
        )
    word, subject = codewords.of_curve(args, chosen), f"at this --code-rate, a frame of {name}"
    if word.frames > 1:
        yield (
            f"{subject} is too short for a 5G LDPC word. Each word takes {word.frames} frames, "
            "which fade independently."
        )
    if word.per_frame > 1:
        yield (
            f"{subject} is too long for one 5G LDPC word. It holds {word.per_frame} words, and "
            "only the errors of the first word are counted."
        )


def _floors_of_superimposed_pilots(args: Namespace) -> Iterator[str]:
    """Yield a warning if superimposed pilots are likely to cause an error floor.

    The data disturb the channel estimate. Refinement can remove that disturbance only if the first
    estimate is good enough to detect some of the data.
    """
    n, share = args.num_subcarriers, args.pilot_share or USUAL_PILOT_SHARE
    is_weak = share / (1 - share) * n / frames.num_echoes(args) < _WEAK_PILOTS
    if args.num_bits_per_symbol > 2:
        cause = "with a --modulation denser than qpsk"
    elif n < _SHORT_FRAME:
        cause = f"in a frame of only {n} symbols"
    elif is_weak:
        cause = f"with {frames.num_echoes(args)} echoes to estimate from {n} symbols"
    else:
        return
    yield (
        f"{cause}, --pilots superimposed may have a high error floor, because the data disturb "
        "the channel estimate. A larger --pilot-share or a low --code-rate helps."
    )


def floors(args: Namespace, chosen: parts.Combination) -> Iterator[str]:
    """Yield the reasons why a correctly simulated curve will stay high at any usual Eb/N0."""
    (tx, rx), shift = parts.antennas(args), channel.largest_doppler(args)
    if tx > rx:
        yield (
            f"--antennas {tx}x{rx} sends more streams than there are receive antennas, so expect "
            f"a high error floor. --antennas {rx}x{tx} gives receive diversity."
        )
    if args.pilots == "superimposed" and chosen.csi != "perfect":
        yield from _floors_of_superimposed_pilots(args)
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


def _waits(args: Namespace, chosen: parts.Combination) -> Iterator[str]:
    """Yield the reasons why a curve will take far longer to simulate than usual."""
    if chosen.receiver == "mp" and args.num_bits_per_symbol >= _DENSE_QAM_BITS:
        yield (
            "--receiver mp evaluates every amplitude level of this --modulation on every edge of "
            "its graph, so a batch can take hours. Use --receiver ep, or a small --batch-size."
        )


def cautions(args: Namespace) -> list[str]:
    """All warnings about the curves that the flags ask for, without duplicates."""
    found: list[str] = []
    for chosen in parts.combinations(args).values():
        found += [*_departures(args, chosen), *floors(args, chosen), *_waits(args, chosen)]
    return list(dict.fromkeys(found))
