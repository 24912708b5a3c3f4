"""Checks on values that exist only while a link runs. They work in every graph mode."""

import re

import numpy as np
import tensorflow as tf

from sionna_afdm.core.compat import xla, xla_errors

#: Marks this package's messages among TensorFlow's. The C++ kernels use the same mark.
_MARK = "sionna_afdm: "


def require(
    x: tf.Tensor, ok: tf.Tensor | bool, template: str, *values: tf.Tensor | float
) -> tf.Tensor:
    """Return ``x``, or raise the error ``template.format(*values)`` if the scalar ``ok`` is false.

    The error is a ``ValueError`` if the value of ``ok`` is already known, as in eager mode.
    Otherwise it is TensorFlow's ``InvalidArgumentError``. Where XLA cannot raise an error, as on a
    GPU, ``x`` becomes NaN instead.
    """
    known = tf.get_static_value(ok)
    if known is not None:
        if not known:
            shown = [tf.get_static_value(value) for value in values]
            texts = ("unknown" if value is None else f"{float(value):.4g}" for value in shown)
            raise ValueError(template.format(*texts))
    elif not xla.is_compiling():
        numbers = [tf.strings.as_string(tf.cast(v, tf.float64), 4, shortest=True) for v in values]
        words = (_MARK + template).split("{}")
        pieces = [piece for pair in zip(words, [*numbers, ""], strict=True) for piece in pair]
        tf.debugging.Assert(ok, [tf.strings.join(pieces)])
    elif xla_errors.is_available():
        xla_errors.fail_unless(ok, _MARK + template, list(values))
    elif x.dtype.is_floating or x.dtype.is_complex:
        return tf.where(ok, x, tf.cast(np.nan, x.dtype))
    return x


def require_numbers(x: tf.Tensor, name: str, source: tf.Tensor | None = None) -> tf.Tensor:
    """Return the real ``x``, or raise an error if it holds NaN, or if its ``source`` does.

    Call this before any decision that would turn NaN into an ordinary value.
    """
    return require(
        x,
        ~tf.reduce_any(tf.math.is_nan(x if source is None else source)),
        f"{name} hold NaN. Look for non-finite values in the samples, the taps or a part of yours.",
    )


def carry_nan(x: tf.Tensor, source: tf.Tensor) -> tf.Tensor:
    """Return ``x``, which was computed from the real ``source``, without hiding a failed check.

    Where XLA cannot raise an error, a failed check leaves NaN, which a decoder would turn into
    ordinary bits. So there ``x`` becomes NaN if ``source`` holds any. Elsewhere this costs nothing.
    """
    if xla.is_compiling() and not xla_errors.is_available():
        return require_numbers(x, "the inputs", source)
    return x


def own_error(error: tf.errors.OpError) -> ValueError | None:
    """The ``ValueError`` inside a TensorFlow error, if a check of this package raised it."""
    found = re.search(_MARK + r"(.*\.)(\]|\s\[Op:|\s*$)", error.message, re.MULTILINE)
    return ValueError(found[1]) if found else None
