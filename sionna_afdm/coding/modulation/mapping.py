"""Bits to symbols, and symbols to LLRs."""

from typing import Any, ClassVar

import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation.constellation import (
    SYMBOL_ARGUMENTS,
    points_and_axes,
    points_of,
    resolve_constellation,
)
from sionna_afdm.core import Batch, Layer, checks, final, register
from sionna_afdm.core.batch import check_variance


class _ConstellationLayer(Layer):
    alternative_arguments = (SYMBOL_ARGUMENTS,)

    def _set_constellation(
        self, kind: str | None, bits: int | None, constellation: Constellation | None
    ) -> None:
        self.constellation = resolve_constellation(kind, bits, constellation, self.precision)
        self.constellation_type = self.constellation.constellation_type
        self.num_bits_per_symbol = self.constellation.num_bits_per_symbol
        self._track_weights(self.constellation)


@register
class Mapper(_ConstellationLayer):
    """Map bits to constellation points. This is Sionna's ``Mapper`` as a faster Keras layer.

    Input: bits ``[..., n m]``, for n symbols of m bits each. Output: complex ``[..., n]``.

    >>> afdm.Mapper("pam", 1)([0, 1]).numpy().real
    array([ 1., -1.], dtype=float32)
    """

    def __init__(
        self,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        self._set_constellation(constellation_type, num_bits_per_symbol, constellation)

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        """Map each group of m bits to its point."""
        m = self.num_bits_per_symbol
        if not bits.shape.rank or bits.shape[-1] is None or bits.shape[-1] % m:
            raise ValueError(
                f"bits has the shape {list(bits.shape)}. Its last axis must have a fixed length "
                f"that is a multiple of num_bits_per_symbol = {m}."
            )
        x = kernels.map_bits(
            kernels.reshape(bits, [-1, m]), points_of(self.constellation, self.cdtype)
        )
        return kernels.reshape(x, [*Batch(bits).shape, bits.shape[-1] // m])


@register
class Demapper(_ConstellationLayer):
    """Compute the log-likelihood ratios (LLRs) ``log P(1) / P(0)`` of received symbols.

    The arguments and the results are the same as for Sionna's ``Demapper``.

    PAM and QAM are demapped one axis at a time. A custom constellation is used as Sionna's
    ``Mapper`` sends it, after centring and normalisation.

    Inputs: the symbols ``y``, complex ``[..., n]``; the noise variance ``no``, which broadcasts to
    ``y``; optionally ``prior``, LLRs that broadcast to ``[..., n, m]``. Output: LLRs
    ``[..., n m]``, which include the prior.

    Args:
        demapping_method: ``"app"`` for exact LLRs, or ``"maxlog"``.
        constellation_type: ``"qam"`` or ``"pam"``.
        num_bits_per_symbol: m, the number of bits per symbol.
        constellation: A Sionna ``Constellation``, in place of ``constellation_type`` and
            ``num_bits_per_symbol``.
        hard_out: Return bits instead of LLRs.

    >>> afdm.Demapper("app", "pam", 1)([0.5], 1.0).numpy()
    array([-2.], dtype=float32)
    """

    final_methods: ClassVar = final("Wrap the layer in a function, or in a layer of your own.")

    def __init__(
        self,
        demapping_method: str,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.demapping_method = checks.choice(
            "demapping_method", demapping_method, ("app", "maxlog")
        )
        self.hard_out = checks.flag("hard_out", hard_out)
        self._set_constellation(constellation_type, num_bits_per_symbol, constellation)

    def call(
        self, y: tf.Tensor, no: tf.Tensor, prior: tf.Tensor | None = None, *, soft: bool = False
    ) -> tf.Tensor:
        """Demap ``y``. With ``soft`` it returns LLRs, whatever ``hard_out`` is."""
        m = self.num_bits_per_symbol
        if not y.shape.rank:
            raise ValueError("y must have the shape [..., n], but it is a scalar. Pass [y].")
        if no.dtype.is_complex or tf.get_static_value(no) is not None:
            check_variance("no", no)  # In a graph, the kernel notices a NaN at no cost.
        symbols = Batch(y, 0)
        if prior is not None:
            if not prior.shape.rank or prior.shape[-1] != m:
                raise ValueError(
                    f"prior must have the shape [{m}] or [..., n, {m}], but it has "
                    f"{list(prior.shape)}. Reshape it to one row of LLRs per symbol."
                )
            prior = symbols.flatten(prior, 1, "prior")
        points, axes = points_and_axes(self.constellation, self.cdtype)
        flat, no = kernels.reshape(self._complex(y), [-1]), symbols.flatten(no, 0, "no")
        maxlog = self.demapping_method == "maxlog"
        llr = kernels.demap(flat, no, prior, points, axes, maxlog, self.hard_out and not soft)
        return kernels.reshape(llr, [*symbols.shape[:-1], symbols.shape[-1] * m])
