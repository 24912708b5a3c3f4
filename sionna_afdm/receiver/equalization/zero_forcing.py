"""Zero forcing, as the MMSE's limit for vanishing noise."""

from typing import Any

import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import checks, register
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.banded_mmse import BandedMMSEEqualizer, resolve_sinr
from sionna_afdm.receiver.equalization.base import Equalizer
from sionna_afdm.receiver.equalization.reception import Reception

#: The diagonal loading, relative to the channel's power at its strongest sample. It is a few
#: rounding errors in double precision.
_LOADING = 1e-13
#: With pilots, the error variance is a difference of two that can be far larger. It keeps its
#: digits only with this loading.
_LOADING_WITH_PILOTS = 1e-8


@register
class ZFEqualizer(Equalizer):
    """Compute the zero-forcing estimate of the symbols, ``A (Hᴴ H)⁻¹ Hᴴ r``, in O(N Q²).

    H is the channel matrix in the time domain, and A is the waveform's demodulation matrix. The
    error variance is ``no_eff = no diag(A (Hᴴ H)⁻¹ Aᴴ)``.

    Called ``(r, h, no) -> x_hat, no_eff``. A fading H is often nearly singular, so the equalizer
    always computes in double precision. Where H is singular, ``no_eff`` is huge but finite.

    Args:
        frame: The frame, with no more streams than receive antennas.
        use_tail: Also use the Q samples that fall in the zero padding.
        sinr: As in ``BandedMMSEEqualizer``.
    """

    is_linear = True

    def __init__(
        self,
        frame: Frame,
        *,
        use_tail: bool = True,
        sinr: str | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        if frame.num_streams > frame.antennas.rx:
            raise checks.ArgumentError(
                f"zero forcing cannot separate {frame.num_streams} streams with "
                f"{frame.num_rx_ant} receive antennas. Use BandedMMSEEqualizer.",
                "equalizer",
            )
        self.sinr = resolve_sinr(sinr, frame)
        # Conjugate gradients need many steps on such an ill-conditioned matrix.
        mode = "exact" if frame.has_reserved_symbols else self.sinr
        self._solver = BandedMMSEEqualizer(
            frame, use_tail=use_tail, sinr=mode, precision="double", solver="cholesky"
        )

    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Run the MMSE with a negligible diagonal loading in place of the noise variance."""
        r, h = tf.cast(rx.r, tf.complex128), tf.cast(rx.h, tf.complex128)
        powers = tf.reduce_sum(kernels.abs2(h), -1)
        strongest = tf.reduce_max(powers, list(range(1, powers.shape.rank)))
        share = _LOADING_WITH_PILOTS if rx.frame.has_reserved_symbols else _LOADING
        loading = tf.stop_gradient(share * self.frame.num_pairs * strongest + 1e-30)
        band = rx.frame.band(h, self.use_tail)
        x_hat, relative = self._solver.equalize(
            Reception(r, kernels.Taps(h), loading, band, rx.frame, decisions_only=rx.decisions_only)
        )
        scale = tf.repeat(tf.cast(rx.no, tf.float64) / loading, band.streams)[:, None]
        no_eff = tf.minimum(relative * scale, 1e30)
        return tf.cast(x_hat, self.cdtype), tf.cast(no_eff, self.rdtype)
