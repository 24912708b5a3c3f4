"""The banded MMSE equalizer, which is the letter's Algorithm 1."""

from typing import Any

import tensorflow as tf

from sionna_afdm.core import checks, register
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import solvers
from sionna_afdm.receiver.equalization.linear import LinearEqualizer, mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception


@register
class BandedMMSEEqualizer(LinearEqualizer):
    """Compute the MMSE estimate of the symbols, ``A Ψ⁻¹ Hᴴ r`` with ``Ψ = Hᴴ H + no I``.

    H is the channel matrix in the time domain, A is the waveform's demodulation matrix, and ``no``
    is the noise variance. Ψ is a band matrix whose width grows with the longest delay Q. The
    equalizer works on that band only, for zero-padded and prefixed frames alike.

    Called ``(r, h, no) -> x_hat, no_eff``. The error variance of symbol i is
    ``no_eff = 1 / G(i,i) - 1``, where G(i,i) is the symbol's gain and ``G = I - no A Ψ⁻¹ Aᴴ``.

    With pilots, the equalizer estimates only the data symbols, and treats the others as known. The
    Cholesky solver does this exactly with ``sinr="exact"``. Otherwise it approximates the result
    with at most 12 steps of conjugate gradients on the known symbols.

    Args:
        use_tail: Also use the Q samples that fall in the zero padding. The letter does not.
        unbiased: Divide ``x_hat`` by G(i,i). Without this, the estimate is too small for the
            decision thresholds of QAM.
        sinr: ``"mean"`` gives all symbols the mean G(i,i), in O(N Q²). ``"exact"`` computes G(i,i)
            for each symbol, in O(N² Q). ``"auto"`` does so only in frames that are nearly singular.
            The default is ``"auto"`` for a waveform that spreads its symbols, such as AFDM, and
            ``"exact"`` for others, such as OFDM.
        solver: ``"cholesky"`` factors Ψ, exactly and in O(N Q²), as the letter does.
            ``"iterative"`` comes within 0.01 dB of the exact solution, at a cost that hardly
            depends on Q. It measures ``no_eff`` to a few percent, and gives a separate value for
            each symbol only for OFDM. ``"auto"`` takes the solver that is cheaper for the sizes of
            the frame and the channel.

    >>> frame = afdm.Frame(afdm.AFDM(4, max_doppler=0), guard_length=0)
    >>> x_hat, no_eff = afdm.BandedMMSEEqualizer(frame)(tf.ones(4), 2 * tf.ones([4, 1]), 1.0)
    >>> no_eff.numpy().round(4)
    array([0.25, 0.25, 0.25, 0.25], dtype=float32)
    """

    def __init__(
        self,
        frame: Frame,
        *,
        use_tail: bool = True,
        unbiased: bool = True,
        sinr: str | None = None,
        precision: str | None = None,
        solver: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail=use_tail, unbiased=unbiased, precision=precision, **kwargs)
        self.sinr = resolve_sinr(sinr, frame)
        self._mmse_options = solvers.MMSEOptions.of(self.sinr, frame)
        self.solver = solvers.checked_solver(solver, frame, self._mmse_options)

    def _estimate(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        x_hat, error = solvers.mmse(rx, self.solver, self._mmse_options)
        return x_hat, *mmse_quality(error)

    def equalize_signs(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Equalize without computing the gain of each symbol, which does not change the signs."""
        x_hat, error = solvers.mmse(rx, self.solver, self._mmse_options._replace(signs_only=True))
        return x_hat, mmse_quality(error)[1]


def resolve_sinr(sinr: str | None, frame: Frame) -> str:
    """``sinr``, or the mode that suits the frame's waveform."""
    if sinr is None:
        return "auto" if frame.unit.transform.spreads else "exact"
    return checks.choice("sinr", sinr, ("auto", "mean", "exact"))
