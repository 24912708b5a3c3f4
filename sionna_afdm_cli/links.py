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
    is_too_long = parts.has_prefix(args) and n < _USUAL_GUARD_LENGTH
    return max(n // 4 if is_too_long else _USUAL_GUARD_LENGTH, paths.max_delay)


def _run_scripts(args: Namespace) -> dict[script.Curve, Scope]:
    shared: Scope = parts.points(args)
    exec(script.preamble(args), shared)
    if args.guard_length is None:
        args.guard_length = _default_guard_length(args, shared["paths"])
    scopes = {curve: dict(shared) for curve in script.curves(args)}
    for curve, scope in scopes.items():
        exec(curve.code, scope)
    return scopes


def _check(args: Namespace, link: afdm.Link) -> None:
    batch_shape(args.batch_size, link.bytes_per_block)
    if args.theory and (count := cautions.words_per_frame(link)) > 1:
        raise ValueError(
            "with a code, --theory gives the outage probability, which needs a codeword that "
            f"fills its frame. At this --code-rate a frame holds {count} words. Drop --theory."
        )


def build(args: Namespace) -> Built:
    """Build all links. In ``args``, fill in the guard length and the batch size that they share."""
    with warnings.catch_warnings(record=True) as caught:
        scopes = _run_scripts(args)
    links = [scope["link"] for scope in scopes.values()]
    if args.batch_size is None:
        args.batch_size = min(link.default_batch_size() for link in links)
    found = [messages.with_flags(warning.message) for warning in caught]
    for curve, link in zip(scopes, links, strict=True):
        _check(args, link)
        found += cautions.of_curve(args, curve.chosen, link)
    return Built(scopes, list(dict.fromkeys(found)))


def try_out(built: Built) -> None:
    """Trace each link, as a receiver meets the size of the channel only when it is called."""
    for scope in built.scopes.values():
        call = functools.partial(scope["link"], 1, 0.0)
        tf.function(call, autograph=False).get_concrete_function()
