"""Writes the Python script for the flags. The command runs the same code that it prints."""

from argparse import Namespace
from typing import Any, NamedTuple

from sionna_afdm_cli import channel, codewords, frames, groups, parts
from sionna_afdm_cli.parts import RECEIVERS, WAVEFORMS, Combination


class Curve(NamedTuple):
    """The code of one curve.

    ``code`` defines the variable ``link``. ``theory`` is an expression in ``link`` and ``ebno_db``.
    """

    label: str
    code: str
    theory: str
    theory_label: str


def _call(name: str, *arguments: Any, **keywords: Any) -> str:
    """The code that calls ``afdm.<name>``. Keywords whose value is ``None`` are left out."""
    given = (f"{key}={value}" for key, value in keywords.items() if value is not None)
    return f"afdm.{name}({', '.join([*map(str, arguments), *given])})"


def preamble(args: Namespace) -> str:
    """The code that makes ``paths``."""
    grid = _call(
        "Frame",
        f"afdm.OFDM({args.num_subcarriers})",
        '"zp"',
        args.guard_length,
        args.subcarrier_spacing,
    )
    paths = _call(
        "RayleighPaths.from_profile",
        f'"{args.profile}"',
        "grid",
        max_doppler=channel.terminal_doppler(args) if args.speed is None else None,
        speed=args.speed,
        carrier_frequency=args.carrier_frequency,
        delay_spread=args.delay_spread,
        altitude=args.altitude,
        elevation_deg=args.elevation,
    )
    backend = f'afdm.set_backend("{args.backend}")\n' if args.backend else ""
    grid += "  # It sets the sample rate."
    return f"import sionna_afdm as afdm\n\n{backend}grid = {grid}\npaths = {paths}\n"


def _covered_doppler(args: Namespace, csi: str) -> str:
    """The code for the Doppler shift that a frame is built for.

    Only a frame with pilots must also cover the satellite's shift.
    """
    if args.altitude is None or csi == "perfect":
        return "paths.max_doppler"
    return "max(map(abs, paths.doppler_range))"


def _waveform(args: Namespace, name: str, csi: str) -> str:
    n = args.num_subcarriers
    has_margin = csi != "perfect" and frames.doppler_margin(args)
    delay_bins, doppler_bins = frames.otfs_grid(args)
    return "afdm." + WAVEFORMS[name][1].format(
        n=n,
        doppler=_covered_doppler(args, csi),
        margin=", doppler_margin=1" if has_margin else "",
        delay_bins=delay_bins,
        doppler_bins=doppler_bins,
        spread=frames.most_equal_factors(n)[0],
    )


def _pilots(args: Namespace, csi: str) -> str | None:
    if csi == "perfect":
        return None
    bounds = "paths.max_delay", _covered_doppler(args, csi)
    if args.pilots == "superimposed":
        return _call("SuperimposedPilots", *bounds, energy_share=args.pilot_share)
    return _call("SparsePilots" if frames.has_sparse_pilots(args) else "EmbeddedPilots", *bounds)


def _frame(args: Namespace, chosen: Combination) -> str:
    tx, rx = args.antennas or (None, None)
    waveform, pilots = _waveform(args, chosen.waveform, chosen.csi), _pilots(args, chosen.csi)
    settings = (waveform, f'"{chosen.guard}"', args.guard_length, args.subcarrier_spacing)
    return _call("Frame", *settings, pilots=pilots, num_tx_ant=tx, num_rx_ant=rx)


def _modulation(args: Namespace, chosen: Combination) -> str:
    return _call(
        "IndexModulation",
        *args.index_modulation,
        args.num_bits_per_symbol,
        spread=args.spread_groups or None,
        allow_leftover=True if groups.leftover(args, chosen) else None,
    )


def _encoder(args: Namespace, chosen: Combination) -> list[str]:
    """The lines that make ``encoder``."""
    word, bits = codewords.of_curve(args, chosen), args.num_bits_per_symbol
    tx = parts.antennas(args)[0]
    if args.index_modulation:
        n = f"frame.num_data_symbols // {groups.size(args)} * modulation.bits_per_group"
        n += f" * {tx * word.frames}" if tx * word.frames > 1 else ""
        n += f" // {word.per_frame}" if word.per_frame > 1 else ""
    elif word.per_frame > 1:
        n = f"frame.num_data_symbols * {tx} // {word.per_frame} * {bits}"
    else:
        n = f"frame.num_data_symbols * {bits * tx * word.frames}"
    k = f"round({args.code_rate} * n)" + {0: "", 1: " + 1", -1: " - 1"}[word.extra_bits]
    interleaved = [] if args.index_modulation else [bits]
    return [f"n = {n}", f"encoder = {_call('LDPC5GEncoder', k, 'n', *interleaved)}"]


def _link(args: Namespace, chosen: Combination) -> str:
    _, kind, takes = RECEIVERS[chosen.receiver]
    modulation = "modulation" if args.index_modulation else None
    bits = None if modulation else args.num_bits_per_symbol
    precision = '"double"' if args.precision == "double" else None
    equalizer = _call(
        kind,
        *(["frame", bits] if bits and "bits" in takes else ["frame"]),
        modulation=modulation if "bits" in takes else None,
        num_iter=args.num_iter if "iterations" in takes else None,
        use_tail=False if args.no_tail else None,
        precision=precision,
    )
    lines = [f"modulation = {_modulation(args, chosen)}"] if modulation else []
    lines.append(f"receiver = {equalizer}")
    code = {}
    if args.code_rate:
        lines += _encoder(args, chosen)
        code = {"encoder": "encoder", "decoder": "afdm.LDPC5GDecoder(encoder)"}
    csi = None if chosen.csi == "perfect" else f'"{chosen.csi}"'
    options = {"csi": csi, "precision": precision, "rv": args.rv and tuple(args.rv)}
    if modulation:
        link = _call("Link", "frame", "paths", "receiver", modulation=modulation, **code, **options)
    else:
        link = _call("Link", "frame", "paths", "receiver", bits, *code.values(), **options)
    return "\n".join([*lines, f"link = {link}"])


def _theory(args: Namespace, receiver: str, csi: str) -> tuple[str, str]:
    known = "" if csi == "perfect" else " with true taps"
    if args.code_rate:
        return "afdm.theory.outage_probability(link, ebno_db)", "outage"
    function, label = (
        ("mmse_ber", "MMSE theory")
        if receiver in ("mmse", "mrc-td")
        else ("matched_filter_ber", "bound")
    )
    inputs = ("link.frame", "paths", "ebno_db", args.num_bits_per_symbol)
    return _call(
        f"theory.{function}", *inputs, use_tail=False if args.no_tail else None
    ), label + known


def curves(args: Namespace) -> list[Curve]:
    """One curve for each combination of the flags that take a list."""
    combinations = parts.combinations(args)
    return [
        Curve(
            label,
            f"frame = {_frame(args, chosen)}\n{_link(args, chosen)}\n",
            *_theory(args, chosen.receiver, chosen.csi),
        )
        for label, chosen in zip(args.label or combinations, combinations.values(), strict=True)
    ]


def sweep_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``sweep``."""
    return {
        "batch_size": args.batch_size,
        "max_frames": args.batch_size * args.max_mc_iter,
        "target_frame_errors": args.target_block_errors,
        "early_stop": False,
        "seed": args.seed,
    } | ({"rare": True} if args.rare else {})


def whole(args: Namespace) -> str:
    """The script, with the sweeps and the plot."""
    options = ", ".join(f"{name}={value}" for name, value in sweep_options(args).items())
    axis = parts.axis(args)
    points = axis if axis == "ebno_db" else f"{axis}={axis}"
    pieces = [
        f"import matplotlib.pyplot as plt\n\n{preamble(args)}{axis} = {getattr(args, axis)}\n"
        f"options = dict({options})\nplt.style.use(afdm.plots.PAPER_STYLE)\nresults = {{}}\n"
    ]
    for curve in curves(args):
        drawing = f"label={curve.label!r}, metric={args.metric!r}"
        if args.theory:
            drawing += (
                f", theory={curve.theory}, theory_label={f'{curve.label}, {curve.theory_label}'!r}"
            )
        result = f"results[{curve.label!r}]"
        levels = f"ebno_db = {result}.ebno_db\n" if args.theory and axis != "ebno_db" else ""
        pieces.append(
            f"{curve.code}{result} = afdm.sweep(link, {points}, "
            f"**options)\n{levels}{result}.plot({drawing})\n"
        )
    return "\n".join([*pieces, f"plt.savefig({str(args.output)!r})\n"])
