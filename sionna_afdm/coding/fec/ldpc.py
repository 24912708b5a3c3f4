"""The 5G LDPC code as Keras layers."""

from typing import Any, ClassVar

import keras
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.coding.fec.base_graph import choose_graph
from sionna_afdm.coding.fec.rate_matching import RateMatchedCode, checked_versions
from sionna_afdm.coding.fec.sizes import FrameSizes, fitting_sizes
from sionna_afdm.coding.fec.stopping_sets import check_decodable
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.core import (
    Batch,
    Layer,
    as_tensor,
    check_size,
    checks,
    final,
    limits,
    register,
    require,
    small_constant,
)
from sionna_afdm.core.compat import sionna_codes

#: The arguments of Sionna's decoder that this library's decoder cannot vary, each with the values
#: that are accepted.
_SIONNAS_OPTIONS = {
    "cn_update": ("boxplus-phi", "boxplus"),
    "vn_update": ("sum",),
    "cn_schedule": ("layered",),
    "llr_max": (20.0,),
    "v2c_callbacks": (None,),
    "c2v_callbacks": (None,),
    "prune_pcm": (True,),
    "return_state": (False,),
}
_USE_SIONNAS = "Use Sionna's, sionna.phy.fec.ldpc.LDPC5GDecoder, which Link takes too."


def _iteration_count(num_iter: Any, words: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The call's ``num_iter`` as the kernels take it, and ``words``, which carry its check."""
    limit = limits.ITERATIONS
    if tf.is_tensor(num_iter) or isinstance(num_iter, keras.Variable):
        num_iter = tf.convert_to_tensor(num_iter)
        known = tf.get_static_value(num_iter)
        if known is None:
            if num_iter.shape.rank or not num_iter.dtype.is_integer:
                raise TypeError(f"num_iter must be one integer, but it is {num_iter!r}.")
            is_allowed = (num_iter >= 1) & (num_iter <= limit.most)
            message = f"num_iter must be from 1 to {limit.most}, but it is {{}}."
            count = tf.where(is_allowed, num_iter, tf.ones_like(num_iter))
            return tf.cast(count, tf.int32)[None], require(words, is_allowed, message, num_iter)
        num_iter = known
    if checks.integer("num_iter", num_iter) == 0:
        raise ValueError(f"this decoder does not offer num_iter=0. {_USE_SIONNAS}")
    return small_constant([checks.bounded("num_iter", num_iter, limit)], tf.int32), words


@register
@sionna_codes.pass_for_sionnas_encoder
class LDPC5GEncoder(Layer):
    """The 5G LDPC encoder with rate matching. It gives the same codewords as Sionna's encoder.

    Input: bits ``[..., k]``. Output: bits ``[..., n]``. The encoder has no gradient. Sionna's
    decoder accepts it in place of Sionna's encoder.

    ``encoder(bits, rv=[0, 2])`` gives those redundancy versions, as ``[..., len(rv), n]``.

    Args:
        k: The number of information bits, from 12 to 8448.
        n: The number of sent bits, for a rate k / n of at most 0.95. Below the rate of the base
            graph, 1/3 or 1/5, bits are repeated.
        num_bits_per_symbol: Apply the standard's bit interleaver for symbols of this many bits.
        bg: ``"bg1"`` or ``"bg2"``, the base graph. The default is the one that the standard
            chooses.

    Attributes:
        coderate: k / n.
        z: The lifting size.

    >>> afdm.LDPC5GEncoder(100, 200)(tf.ones([3, 100])).shape
    TensorShape([3, 200])
    """

    final_methods: ClassVar = final("Wrap the layer in a function, or in a layer of your own.")

    _unconverted = ("rv",)

    def __init__(
        self,
        k: int,
        n: int,
        num_bits_per_symbol: int | None = None,
        bg: str | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        self.k, self.n = checks.integer("k", k, 1), checks.bounded("n", n, limits.CODEWORD)
        self.bg, self.coderate = choose_graph(self.k, self.n, bg), self.k / self.n
        bits = num_bits_per_symbol
        self.num_bits_per_symbol = None if bits is None else checks.bits_per_symbol(bits)
        if self.n % (self.num_bits_per_symbol or 1):
            raise ValueError(
                f"n is {n}. The interleaver needs a multiple of num_bits_per_symbol = {bits}."
            )
        self._code = RateMatchedCode(*self.ldpc_settings)
        self.z = self._code.z

    @classmethod
    def for_frame(
        cls,
        frame: FrameSizes,
        coderate: float,
        num_bits_per_symbol: int | None = None,
        *,
        modulation: Modulation | None = None,
        precision: str | None = None,
    ) -> "LDPC5GEncoder":
        """The encoder whose codeword fills the data symbols of a frame, over all its streams.

        If the standard has no such code that can be decoded, a codeword takes several short frames,
        or an equal share of a long frame. k is less than one bit away from ``coderate * n``.

        Args:
            frame: The ``Frame``.
            coderate: The rate, from 1/5 to 0.95.
            num_bits_per_symbol: The bits per symbol, by default 2. The code has the standard's bit
                interleaver for them.
            modulation: A ``Modulation``, in place of ``num_bits_per_symbol``. The code then has no
                bit interleaver, as that is made for QAM.

        >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard_length=64)
        >>> encoder = afdm.LDPC5GEncoder.for_frame(frame, 1 / 2)
        >>> encoder.k, encoder.n
        (256, 512)
        """
        checks.instance("frame", frame, FrameSizes, "a Frame")
        if modulation is None:
            bits = checks.bits_per_symbol(2 if num_bits_per_symbol is None else num_bits_per_symbol)
            k, n = fitting_sizes(coderate, frame.num_streams * frame.num_data_symbols, bits)
            return cls(k, n, bits, precision=precision)
        checks.instance("modulation", modulation, Modulation, "a Modulation")
        if num_bits_per_symbol is not None:
            message = "give the modulation alone, without num_bits_per_symbol."
            raise checks.ArgumentError(message, "modulation")
        modulation.check_num_symbols(frame.num_data_symbols)
        num_groups = frame.num_streams * (frame.num_data_symbols // modulation.group_size)
        if not num_groups:
            raise checks.ArgumentError(
                f"a group has {modulation.group_size} symbols, but the frame has only "
                f"{frame.num_data_symbols} for data. Use a smaller group_size or a larger frame.",
                "group_size",
            )
        k, n = fitting_sizes(coderate, num_groups * modulation.bits_per_group, 1)
        return cls(k, n, precision=precision)

    @property
    def ldpc_settings(self) -> tuple[int, int, str, int]:
        """The values that identify this code: k, n, the base graph and the bits per symbol."""
        return self.k, self.n, self.bg, self.num_bits_per_symbol or 1

    def call(self, bits: tf.Tensor, rv: Any = None) -> tf.Tensor:
        """Encode."""
        check_size("bits", bits, self.k, "the information bits", "Pass k bits per word.")
        batch = Batch(bits)
        words = as_tensor(batch.flatten(bits), self.rdtype)
        if rv is None:
            return batch.restore(kernels.reshape(self._code.encode(words, (0,)), [-1, self.n]))
        return batch.restore(self._code.encode(words, checked_versions(rv)))


@register
class LDPC5GDecoder(Layer):
    """Layered sum-product decoding of the 5G LDPC code. Each word stops once it is a codeword.

    Input: LLRs ``log P(1) / P(0)``, ``[..., n]``. Output: the information bits ``[..., k]``, or the
    codeword ``[..., n]``. Output LLRs have the same scale as the input.

    The decoder computes in integers: it clips the LLRs to ±21.7 and rounds them to steps of 0.02. A
    word whose LLRs are too small for these steps, such as hard decisions, is decoded again with
    larger LLRs. The decoder has no gradient. To train through a decoder, use Sionna's.

    As in Sionna, ``decoder(llr, num_iter=5)`` sets the iterations of one call. The decoder keeps no
    state between calls, so ``msg_v2c`` must be ``None``.

    ``decoder(llr, rv=[0, 2])`` takes those redundancy versions, as ``[..., len(rv), n]``, and adds
    the LLRs of each bit's copies. With ``return_infobits=False``, the output then has that shape
    too.

    In a few short codes of a very high rate, belief propagation can never find all bits from
    version 0 alone. The decoder refuses such a call.

    Args:
        encoder: An ``LDPC5GEncoder``, from this library or from Sionna.
        cn_update: As in Sionna. Only the sum-product rule is offered.
        vn_update: As in Sionna. Only ``"sum"`` is offered.
        cn_schedule: Only ``"layered"`` is offered.
        hard_out: Return bits instead of LLRs.
        return_infobits: Return the information bits, instead of the whole codeword.
        num_iter: The largest number of iterations in each attempt to decode a word.

    >>> encoder = afdm.LDPC5GEncoder(100, 200)
    >>> llr = 4 * (2 * encoder(tf.ones([100])) - 1)
    >>> int(tf.reduce_sum(afdm.LDPC5GDecoder(encoder)(llr)))
    100
    """

    final_methods: ClassVar = final("Wrap the layer in a function, or in a layer of your own.")

    _unconverted = ("rv", "num_iter", "msg_v2c")

    def __init__(
        self,
        encoder: Any,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        cn_schedule: str = "layered",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = {"cn_update": cn_update, "vn_update": vn_update, "cn_schedule": cn_schedule}
        options |= {name: kwargs.pop(name) for name in _SIONNAS_OPTIONS if name in kwargs}
        for name, value in options.items():
            if not any(
                isinstance(value, str | float | int | None) and value == x
                for x in _SIONNAS_OPTIONS[name]
            ):
                raise ValueError(f"this decoder does not offer {name}={value!r}. {_USE_SIONNAS}")
        super().__init__(precision, takes_complex=False, **kwargs)
        self.cn_update, self.vn_update, self.cn_schedule = cn_update, vn_update, cn_schedule
        settings = sionna_codes.ldpc_settings(encoder)
        if settings is None:
            raise TypeError(
                f"encoder must be an LDPC5GEncoder, but it is of type {type(encoder).__name__}."
            )
        self.encoder = encoder
        self.hard_out = checks.flag("hard_out", hard_out)
        self.return_infobits = checks.flag("return_infobits", return_infobits)
        self.num_iter = checks.bounded("num_iter", num_iter, limits.ITERATIONS)
        self._code = RateMatchedCode(*settings)

    def _decode(
        self, llr: tf.Tensor, rv: Any, num_iter: Any, hard: bool, whole: bool
    ) -> list[tf.Tensor]:
        check_size("llr", llr, self._code.n, "one per sent bit", "Pass n LLRs per word.")
        versions, n = (0,) if rv is None else checked_versions(rv), self._code.n
        if not any(versions):
            check_decodable(self.encoder)
        if rv is not None and llr.shape[-2:] != (len(versions), n):
            raise ValueError(
                f"llr has the shape {list(llr.shape)}. Give [..., {len(versions)}, {n}]: a word "
                "for each redundancy version."
            )
        batch = Batch(llr, 1 if rv is None else 2)
        words = tf.reshape(as_tensor(llr, self.rdtype), [-1, len(versions), n])
        count, words = _iteration_count(num_iter, words)
        outputs = self._code.decode(words, versions, count, hard, whole)
        if whole and rv is None:
            outputs[2] = outputs[2][:, 0]
        return [batch.restore(x) for x in outputs]

    def call(
        self, llr: tf.Tensor, rv: Any = None, *, num_iter: Any = None, msg_v2c: Any = None
    ) -> tf.Tensor:
        """Decode."""
        if msg_v2c is not None:
            raise ValueError(f"this decoder cannot start from a state msg_v2c. {_USE_SIONNAS}")
        num_iter = self.num_iter if num_iter is None else num_iter
        outputs = self._decode(llr, rv, num_iter, self.hard_out, whole=not self.return_infobits)
        return outputs[0 if self.return_infobits else 2]

    def extrinsic(self, llr: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The extrinsic LLRs, the information bits, and whether each word was decoded."""
        llr, limit = as_tensor(llr, self.rdtype), kernels.LDPC_LLR_MAX
        info, is_valid, posterior = self._decode(llr, None, self.num_iter, hard=False, whole=True)
        added = posterior - tf.stop_gradient(tf.clip_by_value(llr, -limit, limit))
        return added, kernels.decide(info), is_valid > 0
