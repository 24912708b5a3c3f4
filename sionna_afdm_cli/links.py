"""Builds the links of all curves by running their script, so that the library can refuse them."""

import functools
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import tensorflow as tf

import sionna_afdm as afdm
from sionna_afdm.link.batch_size import batch_shape
from sionna_afdm_cli import cautions, messages, parts, script

#: The guard length of the letter, in samples.
_USUAL_GUARD_LENGTH = 64
#: The variables that a script has made, such as ``paths`` and ``link``.
Scope = dict[str, Any]


class Built(NamedTuple):
    """The variables of each curve, and the warnings about all curves."""

    scopes: dict[script.Curve, Scope]
    warnings: list[str]


def _default_guard_length(args: Namespace, paths: afdm.RayleighPaths) -> int:
    """A prefix cannot be longer than the N samples that it repeats, so a short frame gets N / 4."""
    n = args.num_subcarriers
    if parts.has_prefix(args) and paths.max_delay > n:
        rounding = "" if args.round_delays else ", --round-delays"
        raise ValueError(
            f"the channel's longest delay is {paths.max_delay} samples, but a prefix repeats at "
            f"most the frame's {n}. Use --guard zp{rounding}, or a larger --num-subcarriers."
        )
    is_too_long = parts.has_prefix(args) and n < _USUAL_GUARD_LENGTH
    return max(n // 4 if is_too_long else _USUAL_GUARD_LENGTH, paths.max_delay)


def _words_per_frame(link: afdm.Link) -> int:
    """How many of the link's codewords a frame holds. It is 1 if a codeword takes several."""
    layout = link.signal_path.scheme.layout
    return 1 + layout.num_spare // layout.n


def _run_curves(args: Namespace, shared: Scope) -> dict[script.Curve, Scope]:
    scopes = {curve: dict(shared) for curve in script.curves(args)}
    for curve, scope in scopes.items():
        exec(curve.code, scope)
    return scopes


def _run_scripts(args: Namespace) -> dict[script.Curve, Scope]:
    """A link sends one codeword in a frame. If a frame holds more, they are joined into one."""
    shared: Scope = parts.points(args)
    exec(script.preamble(args), shared)
    if args.guard_length is None:
        args.guard_length = _default_guard_length(args, shared["paths"])
    scopes = _run_curves(args, shared)
    counts = {curve.label: _words_per_frame(scope["link"]) for curve, scope in scopes.items()}
    if max(counts.values()) == 1:
        return scopes
    args.num_words = counts
    return _run_curves(args, shared)


def _check_waveform(name: str, frame: afdm.Frame) -> None:
    """Refuse a grid that is too narrow to be the named waveform."""
    waveform, n = frame.waveform, frame.num_subcarriers
    has_one_row = isinstance(waveform, afdm.OTFS) and waveform.num_doppler_bins == 1
    has_one_dft = isinstance(waveform, afdm.DFTsOFDM) and waveform.spread_size == n
    if has_one_row or has_one_dft:
        raise ValueError(
            f"with --num-subcarriers {n}, {name} would be the same as a single carrier. Use "
            f"--num-subcarriers {max(2 ** n.bit_length(), 4)}, or another product of two large "
            "factors."
        )


def build(args: Namespace) -> Built:
    """Build all links. In ``args``, fill in the guard length, batch size and words per frame."""
    with warnings.catch_warnings(record=True) as caught:
        scopes = _run_scripts(args)
    links = [scope["link"] for scope in scopes.values()]
    if args.batch_size is None:
        args.batch_size = min(link.default_batch_size() for link in links)
    found = [messages.with_flags(warning.message) for warning in caught]
    for curve, link in zip(scopes, links, strict=True):
        batch_shape(args.batch_size, link.bytes_per_block)
        _check_waveform(parts.WAVEFORMS[curve.chosen.waveform].label, link.frame)
        found += cautions.of_curve(args, curve.chosen, link)
    return Built(scopes, list(dict.fromkeys(found)))


def try_out(built: Built) -> None:
    """Trace each link, as a receiver meets the size of the channel only when it is called."""
    for scope in built.scopes.values():
        call = functools.partial(scope["link"], 1, 0.0)
        tf.function(call, autograph=False).get_concrete_function()
