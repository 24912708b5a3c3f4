"""The Python script that the flags stand for. The command runs this very code."""

import itertools
import math
from argparse import Namespace
from typing import Any, NamedTuple

#: The label, and the constructor.
WAVEFORMS = {
    "afdm": ("AFDM", "AFDM({n}, max_doppler=paths.max_doppler{margin})"),
    "ofdm": ("OFDM", "OFDM({n})"),
    "otfs": ("OTFS", "OTFS({large}, {small})"),
    "ocdm": ("OCDM", "OCDM({n})"),
    "single-carrier": ("SC", "SingleCarrier({n})"),
    "dft-s-ofdm": ("DFT-s-OFDM", "DFTsOFDM({n}, {large})"),
}
#: The label, the class, and which of the bits, the iterations and the tail it takes.
RECEIVERS = {
    "mmse": ("MMSE", "BandedMMSEEqualizer", "tail"),
    "mrc-td": ("MRC-TD", "MRCTDEqualizer", "iterations tail"),
    "ep": ("EP", "EPEqualizer", "bits iterations tail"),
    "k-best": ("K-best", "KBestDetector", "bits tail"),
    "ml": ("ML", "MLDetector", "bits tail"),
    "zf": ("ZF", "ZFEqualizer", "tail"),
    "one-tap": ("one tap", "OneTapEqualizer", ""),
    "mp": ("MP", "MessagePassingDetector", "bits iterations"),
}


class Curve(NamedTuple):
    """One link. ``code`` makes ``link``, and ``theory`` is an expression of it and ``ebno_db``."""

    label: str
    code: str
    theory: str
    theory_label: str


def _call(name: str, *arguments: Any, **keywords: Any) -> str:
    """Keywords that are ``None`` are left out."""
    given = (f"{key}={value}" for key, value in keywords.items() if value is not None)
    return f"afdm.{name}({', '.join([*map(str, arguments), *given])})"


def _check(args: Namespace) -> None:
    takes = [RECEIVERS[name][2] for name in args.equalizer]
    if args.num_iter is not None and not any("iterations" in x for x in takes):
        raise ValueError("this receiver does not iterate. Add --equalizer mrc-td, ep or mp.")
    if args.no_tail and not all("tail" in x for x in takes):
        raise ValueError("one-tap and mp always use the tail. Drop --no-tail.")
    if (args.speed is None) != (args.carrier_frequency is None):
        raise ValueError("--speed and --carrier-frequency belong together. Give both.")
    if args.speed is not None and args.max_doppler is not None:
        raise ValueError("--speed sets the Doppler shift. Drop --max-doppler.")
    if ("TDL" in args.profile) != (args.delay_spread is not None):
        raise ValueError("the TDL profiles, and only they, take --delay-spread, as in 300ns.")
    if args.code_rate is not None and not 0.2 <= args.code_rate <= 0.95:
        raise ValueError(f"--code-rate is {args.code_rate:g}. The 5G code takes 1/5 to 0.95.")
    if args.theory and args.metric != ("bler" if args.code_rate else "ber"):
        raise ValueError("--theory gives the BLER with a code, and the BER without. Drop --metric.")
    if args.theory and args.code_rate and args.csi != ["perfect"]:
        raise ValueError("the outage probability is for frames without pilots. Drop --theory.")
    for name in ("num_subcarriers", "batch_size", "max_mc_iter", "target_block_errors"):
        if getattr(args, name) < 1:
            raise ValueError(f"--{name.replace('_', '-')} must be at least 1.")


def preamble(args: Namespace) -> str:
    """The code that makes ``paths``."""
    _check(args)
    motion = {"speed": args.speed, "carrier_frequency": args.carrier_frequency}
    if args.speed is None:
        motion = {"max_doppler": 1.0 if args.max_doppler is None else args.max_doppler}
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
        **motion,
        delay_spread=args.delay_spread,
    )
    backend = f'afdm.set_backend("{args.backend}")\n' if args.backend else ""
    grid += "  # It sets the sample rate."
    return f"import sionna_afdm as afdm\n\n{backend}grid = {grid}\npaths = {paths}\n"


def _frame(args: Namespace, waveform: str, guard: str, csi: str) -> str:
    n, (tx, rx) = args.num_subcarriers, args.antennas or (None, None)
    small = max(x for x in range(1, math.isqrt(min(n, 2**20)) + 1) if n % x == 0)
    # The pilot alone needs the margin. Curves that are compared share one frame.
    margin = ", doppler_margin=1" * ("estimated" in args.csi and csi != "perfect")
    made = "afdm." + WAVEFORMS[waveform][1].format(
        n=n, margin=margin, small=small, large=n // small
    )
    pilots = None if csi == "perfect" else "afdm.EmbeddedPilots(paths.max_delay, paths.max_doppler)"
    settings = (made, f'"{guard}"', args.guard_length, args.subcarrier_spacing)
    return _call("Frame", *settings, pilots=pilots, num_tx_ant=tx, num_rx_ant=rx)


def _link(args: Namespace, receiver: str, csi: str) -> str:
    (_, kind, takes), bits = RECEIVERS[receiver], args.num_bits_per_symbol
    precision = '"double"' if args.precision == "double" else None
    equalizer = _call(
        kind,
        *(["frame", bits] if "bits" in takes else ["frame"]),
        num_iter=args.num_iter if "iterations" in takes else None,
        use_tail=False if args.no_tail else None,
        precision=precision,
    )
    lines, code = [f"receiver = {equalizer}"], []
    if args.code_rate:
        lines.append(f"n = frame.num_data_symbols * {bits * (args.antennas or [1])[0]}")
        lines.append(f"encoder = afdm.LDPC5GEncoder(round({args.code_rate} * n), n, {bits})")
        code = ["encoder", "afdm.LDPC5GDecoder(encoder)"]
    options = {"csi": None if csi == "perfect" else f'"{csi}"', "precision": precision}
    return "\n".join(
        [*lines, f"link = {_call('Link', 'frame', 'paths', 'receiver', bits, *code, **options)}"]
    )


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
    """One for each combination of the lists."""
    found = {}
    for waveform, guard, receiver, csi in itertools.product(
        args.waveform, args.guard, args.equalizer, args.csi
    ):
        if receiver == "one-tap" and waveform != "ofdm" and "ofdm" in args.waveform:
            continue
        guard = "cp" if guard == "cpp" and waveform != "afdm" else guard
        label = f"{guard.upper()}-{WAVEFORMS[waveform][0]}"
        label += f", {RECEIVERS[receiver][0]}" * (len(args.equalizer) > 1) + f", {csi}" * (
            len(args.csi) > 1
        )
        code = f"frame = {_frame(args, waveform, guard, csi)}\n{_link(args, receiver, csi)}\n"
        found[label] = (code, *_theory(args, receiver, csi))
    labels = args.label or list(found)
    if len(set(labels)) != len(labels) or len(labels) != len(found):
        raise ValueError(f"--label needs {len(found)} different names, for: {'; '.join(found)}.")
    return [Curve(label, *parts) for label, parts in zip(labels, found.values(), strict=True)]


def sweep_options(args: Namespace) -> dict[str, Any]:
    """The keywords of ``sweep``."""
    return {
        "batch_size": args.batch_size,
        "max_frames": args.batch_size * args.max_mc_iter,
        "target_frame_errors": args.target_block_errors,
        "early_stop": False,
        "seed": args.seed,
    }


def whole(args: Namespace) -> str:
    """The script, with the sweeps and the plot."""
    options = ", ".join(f"{name}={value}" for name, value in sweep_options(args).items())
    parts = [
        f"import matplotlib.pyplot as plt\n\n{preamble(args)}ebno_db = {args.ebno_db}\n"
        f"options = dict({options})\nplt.style.use(afdm.plots.PAPER_STYLE)\nresults = {{}}\n"
    ]
    for curve in curves(args):
        drawing = f"label={curve.label!r}, metric={args.metric!r}"
        if args.theory:
            drawing += (
                f", theory={curve.theory}, theory_label={f'{curve.label}, {curve.theory_label}'!r}"
            )
        result = f"results[{curve.label!r}]"
        parts.append(
            f"{curve.code}{result} = afdm.sweep(link, ebno_db, "
            f"**options)\n{result}.plot({drawing})\n"
        )
    return "\n".join([*parts, f"plt.savefig({str(args.output)!r})\n"])
