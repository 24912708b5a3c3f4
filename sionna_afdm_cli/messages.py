"""Tells which flags the library's errors and warnings are about."""

import re

from sionna_afdm_cli.parts import RECEIVERS

#: The flag for each of the library's arguments, and for the other names that its messages use.
FLAGS = {
    "allow_leftover=True": "offered only in Python",
    "allow_overlap=True": "offered only in Python",
    "altitude": "--altitude",
    "batch_size": "--batch-size",
    "carrier_frequency": "--carrier-frequency",
    "coderate": "--code-rate",
    "csi='estimated'": "--csi estimated",
    "csi='refined'": "--csi refined",
    "delay_spread": "--delay-spread",
    "ebno_db": "--ebno-db",
    "effort": "--effort",
    "elevation_deg": "--elevation",
    "energy_share": "--pilot-share",
    "equalizer": "--receiver",
    "esno_db": "--esno-db",
    "group_size": "--index-modulation",
    "guard": "--guard",
    "guard='zp'": "--guard zp",
    "guard_length": "--guard-length",
    "max_doppler": "--max-doppler",
    "max_doppler_hz": "--max-doppler",
    "max_frames": "--batch-size times --max-mc-iter",
    "modulation": "--index-modulation",
    "N": "--num-subcarriers",
    "num_active": "--index-modulation",
    "num_bits_per_symbol": "--num-bits-per-symbol",
    "num_iter": "--num-iter",
    "num_rx_ant": "--antennas",
    "num_subcarriers": "--num-subcarriers",
    "num_tx_ant": "--antennas",
    "pilots": "--pilots",
    "'portable'": "--backend portable",
    "pulse=None": "--round-delays",
    "rare=True": "--rare",
    "refinement": "--csi refined",
    "rv": "--rv",
    "seed": "--seed",
    "speed": "--speed",
    "subcarrier_spacing": "--subcarrier-spacing",
} | {receiver.kind: f"--receiver {name}" for name, receiver in RECEIVERS.items()}


def _original(error: BaseException) -> BaseException:
    """Keras replaces an error in a layer's call by one that also lists the layer's inputs."""
    earlier = error.__context__
    is_replaced = type(earlier) is type(error) and "Exception encountered when" in str(error)
    return _original(earlier) if earlier is not None and is_replaced else error


def with_flags(problem: BaseException | str) -> str:
    """The library's own message, after the flag at fault and before the flags that it names."""
    if isinstance(problem, OSError):  # It holds a path, whose words mean no flag.
        return str(problem)
    problem = problem if isinstance(problem, str) else _original(problem)
    text = str(problem)
    at_fault = FLAGS.get(getattr(problem, "argument", None) or "")
    meanings = [
        f"{name} is {flag}"
        for name, flag in FLAGS.items()
        if flag not in (at_fault, f"--{name}")
        and re.search(rf"(?<![\w/-]){re.escape(name)}(?![\w/-])", text)
    ]
    if meanings:
        text += f" (Here, {', '.join(meanings)}.)"
    return f"{at_fault}: {text}" if at_fault else text
