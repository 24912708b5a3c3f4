"""Writes the Python script for the flags. The command runs the same code that it prints."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from sionna_afdm_cli import parts
from sionna_afdm_cli.parts import RECEIVERS, WAVEFORMS, Combination


class Curve(NamedTuple):
    """The code of one curve.

    ``code`` defines the variable ``link``. ``theory`` is an expression in ``link`` and ``ebno_db``.
    """

    label: str
    chosen: Combination
    code: str
    theory: str
    theory_label: str


def _call(name: str, *arguments: object, **keywords: object) -> str:
    """The code that calls ``afdm.<name>``. Keywords whose value is ``None`` are left out."""
    given = (f"{key}={value}" for key, value in keywords.items() if value is not None)
    return f"afdm.{name}({', '.join([*map(str, arguments), *given])})"


def _paths(args: Namespace) -> str:
    has_motion = any(x is not None for x in (args.max_doppler, args.max_doppler_hz, args.speed))
    usual_doppler = 1.0 if args.altitude is None else 0.0
    return _call(
        "RayleighPaths.from_profile",
        f'"{args.profile}"',
        "grid",
        max_doppler=args.max_doppler if has_motion else usual_doppler,
        max_doppler_hz=args.max_doppler_hz,
        speed=args.speed,
        carrier_frequency=args.carrier_frequency,
        delay_spread=args.delay_spread,
        altitude=args.altitude,
        elevation_deg=args.elevation,
        pulse="None" if args.round_delays else None,
    )


def preamble(args: Namespace) -> str:
    """The code that makes ``paths``."""
    grid = _call("Frame", _call("OFDM", args.num_subcarriers), '"zp"', 0, args.subcarrier_spacing)
    lines = ["import sionna_afdm as afdm", ""]
    if args.backend:
        lines.append(f'afdm.set_backend("{args.backend}")')
    lines += [f"grid = {grid}  # It sets the sample rate.", f"paths = {_paths(args)}", ""]
    return "\n".join(lines)


def _pilots(args: Namespace) -> str:
    if args.pilots == "superimposed":
        return _call("SuperimposedPilots.for_channel", "paths", energy_share=args.pilot_share)
    return _call("EmbeddedPilots.for_channel", "paths")


def _waveform(args: Namespace, chosen: Combination) -> str:
    """The code for a waveform. For a fair comparison, all OTFS curves have the same grid."""
    kind, n = WAVEFORMS[chosen.waveform].kind, args.num_subcarriers
    tx, _ = args.antennas or (None, None)
    if chosen.waveform == "otfs" and parts.has_embedded_pilots(args):
        return _call(kind, n, _pilots(args) if chosen.csi == "perfect" else "pilots", num_tx_ant=tx)
    if chosen.waveform != "afdm":
        return _call(kind, n)
    if chosen.csi == "perfect":
        return _call(kind, n, max_doppler="paths.max_doppler")
    return _call(kind, n, max_doppler="pilots.max_doppler")


def _frame(args: Namespace, chosen: Combination) -> list[str]:
    """The lines that make ``frame``."""
    tx, rx = args.antennas or (None, None)
    pilots = None if chosen.csi == "perfect" else "pilots"
    timing = (f'"{chosen.guard}"', args.guard_length, args.subcarrier_spacing)
    waveform = _waveform(args, chosen)
    frame = _call("Frame", waveform, *timing, pilots=pilots, num_tx_ant=tx, num_rx_ant=rx)
    return [f"pilots = {_pilots(args)}", f"frame = {frame}"] if pilots else [f"frame = {frame}"]


def _modulation(args: Namespace, chosen: Combination) -> str:
    """Symbols may be left over with embedded pilots, as no flag sets the number of data symbols."""
    return _call(
        "IndexModulation",
        *args.index_modulation,
        args.num_bits_per_symbol,
        spread=args.spread_groups or None,
        allow_leftover=parts.reserves_symbols(args, chosen.csi) or None,
    )


def _link(args: Namespace, chosen: Combination, num_words: int) -> list[str]:
    """The lines that make ``link``, whose frame holds ``num_words`` codewords."""
    lines, receiver = [], RECEIVERS[chosen.receiver]
    modulation, bits = None, [args.num_bits_per_symbol]
    if args.index_modulation:
        lines.append(f"modulation = {_modulation(args, chosen)}")
        modulation, bits = "modulation", []
    precision = '"double"' if args.precision == "double" else None
    equalizer = _call(
        receiver.kind,
        "frame",
        *(bits if "bits" in receiver.takes else []),
        modulation=modulation if "bits" in receiver.takes else None,
        num_iter=args.num_iter if "iterations" in receiver.takes else None,
        use_tail=False if args.no_tail else None,
        precision=precision,
    )
    lines.append(f"receiver = {equalizer}")
    code = {}
    if (rate := args.code_rate) is not None:
        encoder = _call(
            "LDPC5GEncoder.for_frame",
            "frame",
            rate,
            *bits,
            modulation=modulation,
            precision=precision,
        )
        lines.append(f"encoder = {encoder}")
        decoder = _call("LDPC5GDecoder", "encoder", precision=precision)
        code = {"encoder": "encoder", "decoder": decoder}
    if num_words > 1:
        lines.append("from sionna_afdm_cli.segments import Segments")
        code = {"code": f"Segments(encoder, {num_words})"}
    link = _call(
        "Link",
        "frame",
        "paths",
        "receiver",
        *bits,
        modulation=modulation,
        **code,
        csi=None if chosen.csi == "perfect" else f'"{chosen.csi}"',
        precision=precision,
        rv=args.rv and tuple(args.rv),
    )
    return [*lines, f"link = {link}"]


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
    found = []
    for label, chosen in zip(args.label or combinations, combinations.values(), strict=True):
        link = _link(args, chosen, args.num_words.get(label, 1))
        code = "\n".join([*_frame(args, chosen), *link, ""])
        found.append(Curve(label, chosen, code, *_theory(args, chosen.receiver, chosen.csi)))
    return found


def sweep_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``sweep``."""
    return {
        "batch_size": args.batch_size,
        "max_frames": args.batch_size * args.max_mc_iter,
        "target_frame_errors": args.target_block_errors,
        "early_stop": False,
        "seed": args.seed,
    } | ({"rare": True} if args.rare else {})


def _saving(plot: Path) -> str:
    """The code that saves the plot where the command does."""
    if plot.parent == Path():
        return f"plt.savefig({str(plot)!r})\n"
    return (
        f"import os\n\npath = os.path.expanduser({str(plot)!r})\n"
        "os.makedirs(os.path.dirname(path), exist_ok=True)\nplt.savefig(path)\n"
    )


def whole(args: Namespace) -> str:
    """The script, with the sweeps and the plot. ``links.build`` must have completed ``args``."""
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
    return "\n".join([*pieces, _saving(args.output)])
