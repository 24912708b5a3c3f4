"""Refuses flags that cannot work together.

Each error names the flags and a fix. The checks run without importing the library.
"""

import math
from argparse import Namespace
from collections.abc import Callable

from sionna_afdm_cli import batches, channel, codewords, frames, index_refusals, parts, values
from sionna_afdm_cli.parts import RECEIVERS

#: The smallest and the largest value of each flag. docs/reference/limits.md has the library's.
RANGES = {
    "num_subcarriers": (1, 2**20),
    "guard_length": (0, 2**16),
    "num_bits_per_symbol": (1, 14),
    "num_iter": (1, 10_000),
    "max_doppler": (0, math.inf),
    "speed": (0, math.inf),
    "elevation": (0, 180),
    "batch_size": (1, math.inf),
    "max_mc_iter": (1, math.inf),
    "target_block_errors": (1, math.inf),
    "seed": (0, math.inf),
}
MOST_ANTENNAS, MOST_TAPS, MOST_EP_ITERATIONS, MOST_TRANSMISSIONS = 256, 4096, 100, 64
MOST_BAND_ENTRIES, MOST_FACTORED_ENTRIES = 2**27, 2**23
MOST_ML_BITS, MOST_K_BEST_SYMBOLS, MOST_GRAPH_ENTRIES = 20, 8192, 2**28
MOST_DENSE_SIDE, MP_NEIGHBORS = 8192, 256


def _check_ranges(args: Namespace) -> None:
    for name, (least, most) in RANGES.items():
        flag, value = f"--{name.replace('_', '-')}", getattr(args, name)
        if value is not None and not least <= value <= most:
            bound = f"{least} or more" if value < least else f"{most} or less"
            raise ValueError(f"{flag} is {value}, which is out of range. Use {flag} {bound}.")
    if (bits := args.num_bits_per_symbol) > 1 and bits % 2:
        raise ValueError(
            f"--num-bits-per-symbol is {bits}, but square QAM needs an even number of bits. Use "
            f"--num-bits-per-symbol {bits + 1}."
        )
    if not all(1 <= count <= MOST_ANTENNAS for count in parts.antennas(args)):
        raise ValueError(
            f"--antennas takes 1 to {MOST_ANTENNAS} antennas at each end of the link. Use "
            "--antennas 2x2, for example."
        )
    rate = args.code_rate
    if rate is not None and not codewords.LOWEST_RATE <= rate <= codewords.HIGHEST_RATE:
        raise ValueError(
            f"--code-rate is {rate:g}, but it must be from 1/5 to 0.95. Use --code-rate 1/2, for "
            "example."
        )
    flag, count = f"--{parts.axis(args).replace('_', '-')}", len(getattr(args, parts.axis(args)))
    if count > values.MOST_POINTS:
        raise ValueError(
            f"{flag} has {count:,} points, and the limit is {values.MOST_POINTS:,}. "
            f"Use {flag} 0:2:20, for example."
        )


def _check_harq(args: Namespace) -> None:
    if args.rv[0] or not all(0 <= x <= 3 for x in args.rv) or len(args.rv) > MOST_TRANSMISSIONS:
        raise ValueError(
            f"--rv takes up to {MOST_TRANSMISSIONS} redundancy versions, each from 0 to 3, and "
            "the first must be 0. Use --rv 0 2 3 1, for example."
        )
    if args.code_rate is None:
        raise ValueError(
            "--rv retransmits codewords, so it needs a code. Add --code-rate 1/2, for example."
        )
    if args.theory:
        raise ValueError(
            "with a code, --theory gives the outage probability. That is for one transmission, "
            "and does not cover --rv. Drop --theory."
        )


def _check_rare(args: Namespace) -> None:
    if args.rv:
        raise ValueError(
            "--rare does not work with --rv, because retransmissions draw their own channels. "
            "Drop --rare."
        )
    if args.metric == "spectral_efficiency":
        raise ValueError("rare errors do not change --metric spectral-efficiency. Drop --rare.")
    if args.theory:
        raise ValueError(
            "--theory averages over too few channels to include the deep fades that --rare "
            "finds, so the theory curve would be far too low. Drop --theory."
        )


def _check_units(args: Namespace) -> None:
    if not 0 < args.subcarrier_spacing <= 1e15:
        raise ValueError(
            f"--subcarrier-spacing is {args.subcarrier_spacing:g} Hz, but it must be above 0 and "
            "at most 1e15 Hz. Use --subcarrier-spacing 15kHz, for example."
        )
    if args.carrier_frequency is not None and args.carrier_frequency < 1e6:
        raise ValueError(
            f"--carrier-frequency is {args.carrier_frequency:g} Hz, which is below 1 MHz. The "
            "unit may be missing. Use --carrier-frequency 3.5GHz, for example."
        )
    if args.delay_spread is not None and not 0 <= args.delay_spread <= 1e-3:
        raise ValueError(
            f"--delay-spread is {args.delay_spread:g} seconds, but it must be from 0 to 1 ms. The "
            "unit may be missing. Use --delay-spread 300ns, for example."
        )


def _check_satellite(args: Namespace) -> None:
    if args.altitude is None or args.elevation is None:
        missing = "--altitude 600km" if args.altitude is None else "--elevation 50"
        raise ValueError(f"--altitude and --elevation belong together. Add {missing}, for example.")
    if args.altitude < 100e3:
        raise ValueError(
            f"--altitude is {args.altitude:g} m, but an orbit must be at least 100 km high. The "
            "unit may be missing. Use --altitude 600km, for example."
        )
    if args.carrier_frequency is None:
        raise ValueError(
            "the satellite's Doppler shift depends on the carrier frequency. Add "
            "--carrier-frequency 2GHz, for example."
        )
    if not args.profile.startswith("NTN"):
        raise ValueError(
            f"--altitude works only with the NTN profiles, not with {args.profile}. Use --profile "
            "ntn-tdl-a, or another NTN profile up to ntn-tdl-d."
        )


def _check_channel_flags(args: Namespace) -> None:
    if args.altitude is not None or args.elevation is not None:
        _check_satellite(args)
    elif (args.speed is None) != (args.carrier_frequency is None):
        missing = "--speed 120km/h" if args.speed is None else "--carrier-frequency 3.5GHz"
        raise ValueError(
            f"--speed and --carrier-frequency belong together. Give both. Add {missing}, "
            "for example."
        )
    if args.speed is not None and args.max_doppler is not None:
        raise ValueError(
            "--speed sets the Doppler shift, so --max-doppler cannot set it too. Drop "
            "--max-doppler."
        )
    if channel.takes_delay_spread(args) and args.delay_spread is None:
        raise ValueError(
            f"--profile {args.profile} needs a delay spread, which scales its delays. Add "
            "--delay-spread 300ns, for example."
        )
    if not channel.takes_delay_spread(args) and args.delay_spread is not None:
        raise ValueError(
            f"--profile {args.profile} has fixed delays. Drop --delay-spread, or choose one of "
            "TDL-A to TDL-E."
        )


def _check_receiver_flags(args: Namespace) -> None:
    takes, (tx, rx) = [RECEIVERS[name][2] for name in args.equalizer], parts.antennas(args)
    if args.num_iter is not None and not any("iterations" in x for x in takes):
        raise ValueError(
            "--num-iter needs a receiver that iterates. Use --equalizer mrc-td, ep or mp."
        )
    if "ep" in args.equalizer and (args.num_iter or 0) > MOST_EP_ITERATIONS:
        raise ValueError(
            "--receiver ep compiles each iteration separately, so their number is limited. Use "
            f"--num-iter {MOST_EP_ITERATIONS} or less."
        )
    if args.no_tail and not all("tail" in x for x in takes):
        raise ValueError(
            "--receiver one-tap and mp always use the tail, which is the samples that arrive "
            "during the zero padding. Drop --no-tail."
        )
    if "one-tap" in args.equalizer and "ofdm" not in args.waveform:
        raise ValueError("--receiver one-tap serves only OFDM. Use --waveform ofdm.")
    if "one-tap" in args.equalizer and tx > 1:
        raise ValueError(
            f"--receiver one-tap cannot separate {tx} transmit antennas. Use --antennas 1x{rx}, "
            "or --receiver mmse."
        )
    if "zf" in args.equalizer and tx > rx:
        raise ValueError(
            f"--receiver zf needs a receive antenna for each transmit antenna. Use --antennas "
            f"{tx}x{tx}, or --receiver mmse."
        )


def _check_pilot_flags(args: Namespace) -> None:
    if args.pilot_share is not None and not 0 < args.pilot_share < 1:
        raise ValueError(
            f"--pilot-share is {args.pilot_share:g}, but a share of the energy must lie between 0 "
            "and 1. Use --pilot-share 0.2, for example."
        )
    if args.pilot_share is not None and args.pilots != "superimposed":
        raise ValueError(
            "--pilot-share applies only to pilots that are added to the data. Use --pilots "
            "superimposed."
        )
    if args.pilots is not None and not parts.has_pilots(args):
        fix = "Use --csi refined" if args.pilots == "superimposed" else "Drop --pilots"
        raise ValueError(f"with --csi perfect, a frame has no pilots. {fix}.")
    unsuited = [name for name in args.waveform if name not in ("afdm", "ofdm", "otfs")]
    if parts.has_embedded_pilots(args) and unsuited:
        raise ValueError(
            f"--waveform {unsuited[0]} has no pilots to estimate the channel from, unless they "
            "are superimposed. Use --csi perfect, or --pilots superimposed with --csi refined, "
            "or --waveform afdm, ofdm or otfs."
        )


def _check_result_flags(args: Namespace) -> None:
    if args.esno_db is not None and args.ebno_db is not None:
        raise ValueError("--esno-db and --ebno-db both set the points. Drop --ebno-db.")
    if args.theory and args.metric != ("bler" if args.code_rate else "ber"):
        raise ValueError(
            "--theory gives only the BLER with a code, and only the BER without a code. Drop "
            "--metric."
        )
    if args.theory and args.code_rate and parts.has_pilots(args):
        raise ValueError(
            "with a code, --theory gives the outage probability, which covers only frames "
            "without pilots. Drop --theory."
        )
    curves = parts.combinations(args)
    if args.label and not len(set(args.label)) == len(args.label) == len(curves):
        raise ValueError(
            f"--label needs {len(curves)} different names, one for each of these curves: "
            f"{'; '.join(curves)}."
        )


def check_flags(args: Namespace) -> None:
    """Refuse values that are out of range, and flags that contradict each other."""
    _check_ranges(args)
    _check_units(args)
    _check_channel_flags(args)
    _check_receiver_flags(args)
    _check_pilot_flags(args)
    index_refusals.check_flags(args)
    _check_result_flags(args)
    if args.rv:
        _check_harq(args)
    if args.rare:
        _check_rare(args)


def _size_that_works(args: Namespace, works: Callable[[Namespace], bool]) -> int | None:
    """The power of two nearest to N that passes the channel's limits and the test ``works``."""
    sizes = sorted(
        (2**i for i in range(21)), key=lambda n: abs(math.log2(n / args.num_subcarriers))
    )
    others = (Namespace(**vars(args) | {"num_subcarriers": n}) for n in sizes)
    fitting = (x for x in others if _taps_fit(x) and _doppler_fits(x) and works(x))
    return next((x.num_subcarriers for x in fitting), None)


def _fix(args: Namespace, works: Callable[[Namespace], bool], otherwise: str) -> str:
    """A sentence that suggests another N if there is one that works, and then ``otherwise``."""
    n = _size_that_works(args, works)
    return f"Use --num-subcarriers {n}, or {otherwise}." if n else f"Use {otherwise}."


def _most_entries(args: Namespace) -> int:
    """The limit on the number of entries in the band of the channel's equations.

    Most receivers store the band. The iterative solver does not, so its limit is higher.
    """
    is_stored = set(args.equalizer) - {"mmse", "ep", "one-tap"}
    return MOST_FACTORED_ENTRIES if is_stored else MOST_BAND_ENTRIES


def _taps_fit(args: Namespace) -> bool:
    taps = channel.max_delay(args) + 1
    entries = args.num_subcarriers * taps * parts.antennas(args)[0] ** 2
    return taps <= MOST_TAPS and entries <= _most_entries(args)


def _doppler_fits(args: Namespace) -> bool:
    return channel.largest_doppler(args) <= max(2, args.num_subcarriers / 4)


def _prefix_fits(args: Namespace) -> bool:
    return channel.max_delay(args) < args.num_subcarriers


def _fix_for_taps(args: Namespace) -> str:
    n, taps, (tx, rx) = args.num_subcarriers, channel.max_delay(args) + 1, parts.antennas(args)
    if taps <= MOST_TAPS and (most_tx := math.isqrt(_most_entries(args) // (n * taps))):
        return f"Use --antennas {most_tx}x{rx}, or a smaller --num-subcarriers."
    longest_delay = min(MOST_TAPS, _most_entries(args) // (n * tx**2)) - 1 - 2 * channel.PULSE_SPAN
    if channel.takes_delay_spread(args) and longest_delay > 0:
        seconds = longest_delay / (n * args.subcarrier_spacing)
        nanoseconds = math.floor(1e9 * seconds / channel.LONGEST_DELAYS[args.profile])
        return f"Use --delay-spread {nanoseconds}ns or less, or a smaller --num-subcarriers."
    if tx > 1:
        return f"Use --antennas 1x{rx}, or a smaller --num-subcarriers."
    return _fix(args, _taps_fit, "a narrower --subcarrier-spacing")


def _check_channel(args: Namespace) -> None:
    n = args.num_subcarriers
    if not _doppler_fits(args):
        shift, most = channel.largest_doppler(args), max(2, n / 4)
        cause = (
            f"the Doppler shift is {shift:.4g} subcarrier spacings, and the limit for "
            f"--num-subcarriers {n} is {most:g}."
        )
        if args.carrier_frequency is None:
            raise ValueError(
                f"{cause} Use --max-doppler {most:g} or less. A shift in Hz needs its unit, as in "
                "400Hz."
            )
        slower = "a wider --subcarrier-spacing"
        if args.max_doppler is not None:
            slower = "--max-doppler 1, or " + slower
        raise ValueError(f"{cause} {_fix(args, _doppler_fits, slower)}")
    if not _taps_fit(args):
        raise ValueError(
            f"--profile {args.profile} has {channel.max_delay(args) + 1:,} taps with "
            f"--num-subcarriers {n}. The limits are {MOST_TAPS:,} taps, and "
            f"{_most_entries(args):,} for N × taps × (transmit antennas)² with this --receiver. "
            f"{_fix_for_taps(args)}"
        )


def _check_guard(args: Namespace) -> None:
    n, delay, length = args.num_subcarriers, channel.max_delay(args), args.guard_length
    longest = f"the longest delay of --profile {args.profile} is {delay} samples"
    longest += " with the pulse's tails" if channel.has_pulse(args) else ""
    if parts.has_prefix(args) and not _prefix_fits(args):
        raise ValueError(
            f"{longest}, and with a prefix the number of subcarriers must be larger than that. "
            f"{_fix(args, _prefix_fits, '--guard zp')}"
        )
    if length < delay:
        raise ValueError(
            f"{longest}, so frames with --guard-length {length} would overlap. "
            f"Use --guard-length {delay} or more."
        )
    if parts.has_prefix(args) and length > n:
        raise ValueError(
            f"a prefix of --guard-length {length} is longer than the {n} samples that it repeats. "
            f"Use --guard-length {n} or less, or --guard zp."
        )


def _crowded_waveforms(args: Namespace) -> list[str]:
    return [x for x in args.waveform if not frames.num_data_symbols(args, x, "estimated")]


def _check_pilots(args: Namespace) -> None:
    used = dict.fromkeys(x.waveform for x in parts.combinations(args).values())
    args = Namespace(**vars(args) | {"waveform": list(used)})
    if crowded := _crowded_waveforms(args):
        tx = parts.antennas(args)[0]
        otherwise = "--csi perfect" + (" without --pilots" if args.pilots else "")
        otherwise += " and --pilot-share" if args.pilot_share else ""
        problem = f"the pilots of --waveform {crowded[0]} leave no room for data"
        if args.pilots == "superimposed":
            problem = "the echoes of --pilots superimposed cannot be told apart"
        raise ValueError(
            f"{problem} in "
            f"--num-subcarriers {args.num_subcarriers}. They must cover delays of "
            f"{channel.max_delay(args)} samples and Doppler shifts of "
            f"{channel.largest_doppler(args):.3g} spacings"
            f"{f', for each of {tx} transmit antennas' if tx > 1 else ''}. "
            f"{_fix(args, lambda other: not _crowded_waveforms(other), otherwise)}"
        )


def _check_search(args: Namespace, chosen: parts.Combination) -> None:
    """Refuse frames that are too large for the ML, K-best or message-passing detector."""
    n, bits, (tx, rx) = args.num_subcarriers, args.num_bits_per_symbol, parts.antennas(args)
    symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi) * tx
    if chosen.receiver == "ml" and not args.index_modulation and symbols * bits > MOST_ML_BITS:
        most = MOST_ML_BITS // (bits * tx)
        smaller = f", or --num-subcarriers {most}" if most and not parts.has_pilots(args) else ""
        raise ValueError(
            f"--receiver ml searches frames of up to {MOST_ML_BITS} bits, and this one has "
            f"{symbols * bits:,}. Use --receiver k-best, which is close to ML{smaller}."
        )
    if chosen.receiver == "k-best" and n * tx > MOST_K_BEST_SYMBOLS:
        raise ValueError(
            f"--receiver k-best takes up to {MOST_K_BEST_SYMBOLS:,} symbols per frame, counted "
            f"over all transmit antennas, but this frame has {n * tx:,}. Use --receiver ep."
        )
    if chosen.receiver != "mp":
        return
    is_dense = chosen.waveform == "dft-s-ofdm"
    entries = n * rx * (n * tx if is_dense else min(MP_NEIGHBORS, n * tx))
    if entries > MOST_GRAPH_ENTRIES or (is_dense and n > MOST_DENSE_SIDE):
        raise ValueError(
            "the graph of --receiver mp is too large for this --num-subcarriers, --waveform "
            "and --antennas. Use --receiver ep."
        )


def check_links(args: Namespace) -> None:
    """Refuse links that cannot be built or run. ``args.guard_length`` must already be set."""
    _check_channel(args)
    _check_guard(args)
    if parts.has_pilots(args):
        _check_pilots(args)
    for chosen in parts.combinations(args).values():
        if args.index_modulation:
            index_refusals.check_curve(args, chosen, MOST_ML_BITS)
        _check_search(args, chosen)
        if args.theory and (count := codewords.of_curve(args, chosen).per_frame) > 1:
            raise ValueError(
                "with a code, --theory gives the outage probability, which needs a codeword that "
                f"fills its frame. At this --code-rate a frame holds {count} words. Drop "
                "--theory."
            )
    if (args.batch_size or 0) > batches.largest_size(args):
        raise ValueError(
            f"--batch-size {args.batch_size} would take over half of this machine's memory. "
            f"Use --batch-size {batches.default_size(args)}, or at most "
            f"{batches.largest_size(args)}."
        )
