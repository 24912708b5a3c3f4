"""Adding and removing the guard."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core.saving import register
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layers.base import FrameLayer


class _GuardAdder(FrameLayer):
    _guards: tuple[str, ...]

    def __init__(self, frame: Frame, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(frame, precision, **kwargs)
        if frame.guard not in self._guards:
            raise ValueError(
                f"{type(self).__name__} does not fit a frame with guard={frame.guard!r}. Use "
                f"{'ZeroPadder' if frame.guard == 'zp' else 'Prefixer'}, or a frame with "
                f"guard={self._guards[0]!r}."
            )

    def call(self, s: tf.Tensor) -> tf.Tensor:
        """Add the guard."""
        return self.frame.add_guard(self._symbols("s", s, "Pass the modulator's output."))


@register
class ZeroPadder(_GuardAdder):
    """Append ``frame.guard_length`` zeros, in which the echoes of a frame die out.

    Input: ``s``, complex ``[..., N]``. Output: complex ``[..., T]``.

    >>> afdm.ZeroPadder(afdm.Frame(afdm.OFDM(2), "zp", 1))([1, 2]).numpy().real
    array([1., 2., 0.], dtype=float32)
    """

    _guards = ("zp",)


@register
class Prefixer(_GuardAdder):
    """Prepend the frame's prefix: ``s[n] = s[N + n] φ[n]`` for ``n = -L ... -1``.

    For ``"cpp"`` on AFDM, ``φ[n] = exp(-j2π c1 (N² + 2Nn))``. Otherwise ``φ[n] = 1``. L is
    ``frame.guard_length``.

    Input: ``s``, complex ``[..., N]``. Output: complex ``[..., T]``.

    >>> afdm.Prefixer(afdm.Frame(afdm.OFDM(2), "cp", 1))([1, 2]).numpy().real
    array([2., 1., 2.], dtype=float32)
    """

    _guards = ("cpp", "cp")


@register
class GuardRemover(FrameLayer):
    """Drop the prefix, or the samples in the zero padding.

    Input: ``r``, complex ``[..., T]``, or up to ``frame.guard_length`` samples longer, as the
    output of Sionna's channels is. Output: complex ``[..., N]``. Do not use this layer before an
    equalizer: the equalizers take ``r`` with its guard.
    """

    def call(self, r: tf.Tensor) -> tf.Tensor:
        """Remove the guard."""
        frame = self.frame
        extra = (r.shape[-1] or 0) - frame.num_samples if r.shape.rank else 0
        r = self._received(r, min(max(extra, 0), frame.guard_length))
        return frame.remove_guard(r)
