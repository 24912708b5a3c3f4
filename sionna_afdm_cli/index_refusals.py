"""The checks of ``--index-modulation``. Each error suggests a value that works."""

from argparse import Namespace

from sionna_afdm_cli import frames, groups, parts

#: The library's limits. ``MOST_GROUP_BITS`` holds only for a receiver that tries all values of a
#: group.
MOST_GROUP_SIZE, MOST_INDEX_BITS, MOST_GROUP_BITS = 1024, 14, 14


def check_flags(args: Namespace) -> None:
    """Refuse impossible group sizes, and flags that cannot work with index modulation."""
    if args.index_modulation is None:
        if args.spread_groups:
            raise ValueError(
                "--spread-groups needs groups. Add --index-modulation 4 1, for example."
            )
        return
    size, active = args.index_modulation
    if not 1 <= active <= size <= MOST_GROUP_SIZE:
        raise ValueError(
            "--index-modulation takes two numbers: the size of a group, up to "
            f"{MOST_GROUP_SIZE:,}, and how many symbols of each group are sent, from 1 to that "
            "size. Use --index-modulation 4 1, for example."
        )
    if (bits := groups.index_bits(size, active)) > MOST_INDEX_BITS:
        raise ValueError(
            f"the choice of {active} among {size} symbols carries {bits} bits, and the limit is "
            f"{MOST_INDEX_BITS}. Use --index-modulation {size} {_most_active(size, active)}, or "
            "smaller groups."
        )
    if unsuited := [name for name in args.equalizer if name in ("k-best", "mp")]:
        raise ValueError(
            f"--receiver {unsuited[0]} detects each symbol on its own, but --index-modulation "
            "ties a group together: its symbols must be detected jointly. Use --receiver ep."
        )
    if args.theory and args.code_rate is None:
        raise ValueError(
            "the analysis of the BER does not cover --index-modulation. Drop --theory."
        )


def _most_active(size: int, wanted: int) -> int:
    """The largest number of active symbols, up to ``wanted``, that a group of this size allows."""
    counts = range(min(wanted, size), 0, -1)
    return next(k for k in counts if groups.index_bits(size, k) <= MOST_INDEX_BITS)


def _fits(args: Namespace, chosen: parts.Combination, size: int) -> bool:
    """Whether groups of this size fit the data symbols of a curve's frame.

    Symbols may be left over only in a frame with embedded pilots, because no flag sets the number
    of data symbols there.
    """
    symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi)
    return size <= symbols if parts.reserves_symbols(args, chosen.csi) else not symbols % size


def _other_groups(args: Namespace) -> list[str]:
    """The flag with the nearest group size that suits all curves, in a list that may be empty."""
    (wanted, active), curves = args.index_modulation, parts.combinations(args).values()
    sizes = sorted(range(2, MOST_GROUP_SIZE + 1), key=lambda size: abs(size - wanted))
    for size in sizes:
        if all(_fits(args, chosen, size) for chosen in curves):
            return [f"--index-modulation {size} {_most_active(size, min(active, size - 1))}"]
    return []


def _check_ml(args: Namespace, chosen: parts.Combination, most_bits: int) -> None:
    bits = groups.bits_per_stream(args, chosen) * parts.antennas(args)[0]
    if bits > most_bits:
        problem = f"searches frames of up to {most_bits} bits, and this one has {bits:,}"
    elif (bits := groups.bits_per_group(args)) > MOST_GROUP_BITS:
        problem = f"searches groups of up to {MOST_GROUP_BITS} bits, and these have {bits}"
    elif groups.leftover(args, chosen):
        problem = "needs whole groups, and with these pilots some data symbols are left over"
    else:
        return
    raise ValueError(f"--receiver ml {problem}. Use --receiver ep, which is close to ML.")


def check_curve(args: Namespace, chosen: parts.Combination, most_ml_bits: int) -> None:
    """Refuse groups that do not suit one curve's frame or receiver."""
    if not _fits(args, chosen, size := groups.size(args)):
        symbols = frames.num_data_symbols(args, chosen.waveform, chosen.csi)
        n = args.num_subcarriers
        is_crowded = parts.reserves_symbols(args, chosen.csi)
        other = "a larger --num-subcarriers" if is_crowded else f"--num-subcarriers {n + -n % size}"
        raise ValueError(
            f"groups of {size} do not divide the frame's {symbols} data symbols. "
            f"Use {', or '.join([*_other_groups(args), other])}."
        )
    if chosen.receiver == "ml":
        _check_ml(args, chosen, most_ml_bits)
