"""All code that reads the private state of Sionna's codes, and prepares their decoders' input."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec import conv, ldpc, polar, turbo

#: Sionna's BCJR decoder exponentiates LLRs. LLRs above this size overflow, which would cause block
#: errors at a high SNR.
_BCJR_LLR_MAX = 20.0
_TRELLIS_CODES = conv.ConvEncoder | conv.ViterbiDecoder | conv.BCJRDecoder
_TURBO_CODES = turbo.TurboEncoder | turbo.TurboDecoder
_POLAR_DECODERS = polar.PolarSCDecoder | polar.PolarSCLDecoder | polar.PolarBPDecoder


@functools.lru_cache(maxsize=8)
def _twin(k: int, n: int, graph: str, bits: int) -> ldpc.LDPC5GEncoder:
    with tf.init_scope():
        return ldpc.LDPC5GEncoder(k, n, bits, graph)


def pass_for_sionnas_encoder(kind: type) -> type:
    """Make Sionna's LDPC decoder accept encoders of the class ``kind``.

    That decoder checks the encoder's type and reads its parity-check matrix. The matrix comes from
    a Sionna encoder with the same settings.
    """

    def from_twin(name: str) -> property:
        return property(lambda encoder: getattr(_twin(*encoder.ldpc_settings), name))

    for name in ("pcm", "k_ldpc", "n_ldpc", "_n_ldpc", "out_int", "out_int_inv"):
        setattr(kind, name, from_twin(name))
    return ldpc.LDPC5GEncoder.register(kind)


def ldpc_settings(encoder: object) -> tuple[int, int, str, int] | None:
    """k, n, the base graph and the interleaver's bits per symbol of a 5G LDPC encoder.

    The encoder may be this package's or Sionna's. Any other encoder gives ``None``.
    """
    if isinstance(encoder, ldpc.LDPC5GEncoder) and not hasattr(encoder, "ldpc_settings"):
        return encoder.k, encoder.n, encoder._bg, encoder.num_bits_per_symbol or 1
    return getattr(encoder, "ldpc_settings", None)


def num_info_bits(encoder: object, capacity: int) -> int | None:
    """The encoder's number of information bits k.

    A convolutional or turbo code takes any length. For those, it is the largest k whose codeword
    fits into ``capacity`` bits.
    """
    # The attribute k of these encoders is only the length of their last input.
    if isinstance(encoder, conv.ConvEncoder | turbo.TurboEncoder):
        tail = 0
        if encoder.terminate:
            is_turbo = isinstance(encoder, turbo.TurboEncoder)
            tail = encoder.turbo_term.get_num_term_syms() if is_turbo else encoder._mu
        return max(capacity // round(1 / encoder._coderate_desired) - int(tail), 1)
    return getattr(encoder, "k_target", None) or getattr(encoder, "k", None)


def code_of(block: Any, k: int) -> object:
    """A value that identifies the code of an encoder or a decoder, or ``None`` if it is unknown."""
    if settings := ldpc_settings(getattr(block, "encoder", block)):
        return "LDPC", settings
    if isinstance(block, polar.Polar5GDecoder):
        block = block._enc_polar
    if isinstance(block, polar.PolarEncoder | _POLAR_DECODERS):
        standard = getattr(block, "_channel_type", None), getattr(block, "n_target", None)
        return "Polar", np.sort(block.frozen_pos).tolist(), standard
    if isinstance(block, _TRELLIS_CODES | _TURBO_CODES):
        trellis = tuple(block.gen_poly), block.trellis.rsc, block._terminate
        if isinstance(block, _TRELLIS_CODES):
            return "convolutional", trellis
        order = block.internal_interleaver(tf.range(k, dtype=tf.float32)[None])
        return "turbo", trellis, np.asarray(order).tolist()
    return None


def decoder_input(decoder: object, llr: tf.Tensor) -> tf.Tensor:
    """``llr`` in the form that the decoder can take."""
    if isinstance(decoder, conv.ViterbiDecoder) and decoder._method == "hard":
        return tf.cast(llr > 0, llr.dtype)
    if isinstance(decoder, conv.BCJRDecoder | turbo.TurboDecoder):
        return tf.clip_by_value(llr, -_BCJR_LLR_MAX, _BCJR_LLR_MAX)
    return llr
