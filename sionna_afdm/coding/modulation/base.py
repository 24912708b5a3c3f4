"""The base of all modulations."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.core import (
    Batch,
    Part,
    as_tensor,
    checked_output,
    limits,
    name_of,
    require,
    require_numbers,
    sizes,
)
from sionna_afdm.core.batch import check_variance, map_in_chunks
from sionna_afdm.core.tensors import as_complex_tensor, as_real_tensor

_CONTRACT = (
    "a Modulation asks for map_groups from bits [G, bits_per_group] to complex symbols "
    "[G, group_size], and for demap_groups from those symbols to LLRs of the bits' shape"
)
_LOGITS_AT_ONCE = 2**22
#: The logits of a smaller variance would overflow in single precision.
_LEAST_VARIANCE = 1e-20


def _swapped(x: tf.Tensor, rows: int) -> tf.Tensor:
    """The last axis, written into a matrix of ``rows`` rows and read out by columns."""
    matrices = tf.reshape(x, [-1, rows, x.shape[-1] // rows])
    return kernels.reshape(tf.linalg.matrix_transpose(matrices), sizes(x))


def _groups(name: str, x: tf.Tensor, size: int, is_spread: bool = False) -> tf.Tensor:
    if not x.shape.rank or x.shape[-1] is None or x.shape[-1] % size:
        raise ValueError(
            f"{name} has the shape {list(x.shape)}. Give a last axis of whole groups of {size}."
        )
    return kernels.reshape(_swapped(x, size) if is_spread else x, [-1, size])


def _ungrouped(groups: tf.Tensor, like: tf.Tensor, size: int) -> tf.Tensor:
    """Undo ``_groups``: restore the leading axes of ``like``, whose groups have this ``size``."""
    return kernels.reshape(groups, [*sizes(like)[:-1], like.shape[-1] // size * groups.shape[1]])


class Modulation(Part, abc.ABC):
    """The base of all modulations, which map bits to symbols, and symbol estimates to LLRs.

    A subclass defines ``bits_per_group`` and ``map_groups``. The base class then finds exact
    log-likelihood ratios (LLRs) and posteriors by trying all patterns of a group's bits, and scales
    the symbols to unit energy.

    Attributes:
        bits_per_group: The number of bits that are mapped together, as one group.
        group_size: The number of data symbols that carry one group.
        has_spread_groups: With G groups in a frame, whether group g takes the symbols g, g + G,
            g + 2G and so on. By default a group's symbols are adjacent.
        mean_energy: The mean of ``|x|²`` over the outputs of ``map_groups``. With ``None`` it is
            computed from all patterns.
        constellation: Sionna's ``Constellation``, if each symbol is one of its points and carries
            its own bits. Receivers that search over a constellation need this attribute.
        decides_by_sign: Whether the decisions depend only on the signs of the estimates' real and
            imaginary parts. An equalizer can then use a faster method.
        hard_out: Whether the modulation gives only hard decisions, and no LLRs.
        takes_prior: Whether ``demap`` takes a prior, which is needed for iterations between the
            demapper and the decoder.
    """

    bits_per_group: int
    group_size = 1
    has_spread_groups = False
    mean_energy: float | None = None
    constellation: Constellation | None = None
    decides_by_sign = False
    hard_out = False
    takes_prior = True
    shortcuts: ClassVar = {
        "decides_by_sign": ("map_groups", "demap_groups"),
        "decide_groups": ("map_groups", "demap_groups", "demap"),
        "posterior_groups": ("map_groups",),
    }
    #: A method ``(x_hat, no_eff)`` that gives the bits of groups faster than ``demap_groups``.
    decide_groups: Any = None

    @abc.abstractmethod
    def map_groups(self, bits: tf.Tensor) -> Any:
        """Complex symbols ``[G, group_size]`` for G groups of bits ``[G, bits_per_group]``."""

    def demap_groups(self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None) -> Any:
        """The LLRs ``log P(1) / P(0)``, ``[G, bits_per_group]``, which include any ``prior``.

        The symbol estimates ``x_hat`` and their noise variances ``no_eff`` are ``[G, group_size]``,
        at the scale of ``map_groups``. Override this method if you know a faster way than trying
        all bit patterns.
        """
        zeros, ones = np.split(np.argsort(self._patterns.T, 1, kind="stable"), 2, 1)

        def llrs(logits: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
            sums = [kernels.logsumexp(tf.gather(logits, i, axis=1), -1) for i in (ones, zeros)]
            return sums[0] - sums[1]

        return self._from_logits(llrs, x_hat, no_eff, prior)

    def posterior_groups(self, x_hat: tf.Tensor, no_eff: tf.Tensor, prior: tf.Tensor | None) -> Any:
        """The mean and the variance of each symbol, for the inputs of ``demap_groups``."""

        def moments(logits: tf.Tensor, symbols: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            weights = kernels.softmax(logits)
            mean = kernels.as_complex(weights) @ symbols
            return mean, tf.nn.relu(weights @ kernels.abs2(symbols) - kernels.abs2(mean))

        return self._from_logits(moments, x_hat, no_eff, prior)

    def check_num_symbols(self, count: int) -> None:
        """Raise an error if a frame with ``count`` data symbols does not suit this modulation."""
        return None

    def map(self, bits: Any) -> tf.Tensor:
        """Symbols of unit mean energy, ``[..., groups × group_size]``, for ``[..., bits]``."""
        bits = as_real_tensor(bits)
        x = self._mapped(_groups("bits", bits, self.bits_per_group))
        if (amplitude := self.amplitude(x.dtype)) is not None:
            x = kernels.scale(x, 1 / amplitude)
        return self._placed(_ungrouped(x, bits, self.bits_per_group))

    def demap(self, x_hat: Any, no_eff: Any, prior: Any = None) -> tf.Tensor:
        """LLRs ``[..., bits]`` from estimates of what ``map`` sent. They include any ``prior``."""
        x_hat = as_complex_tensor(x_hat)
        inputs = self._inputs(x_hat, no_eff, prior)
        shape, real = [inputs[0].shape[0], self.bits_per_group], x_hat.dtype.real_dtype
        llr = checked_output(self.demap_groups(*inputs), self, _CONTRACT, shape, real)
        return _ungrouped(require_numbers(llr, "the LLRs"), x_hat, self.group_size)

    def decide(self, x_hat: Any, no_eff: Any) -> tf.Tensor:
        """Hard decisions ``[..., bits]``. By default they follow the signs of the LLRs."""
        if self.decide_groups is None:
            return kernels.decide(self.demap(x_hat, no_eff))
        x_hat = as_complex_tensor(x_hat)
        bits = self.decide_groups(*self._inputs(x_hat, no_eff, None)[:2])
        return _ungrouped(bits, x_hat, self.group_size)

    def posterior(self, x_hat: Any, no_eff: Any, prior: Any = None) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the variance of each sent symbol, given the inputs of ``demap``."""
        x_hat = as_complex_tensor(x_hat)
        mean, variance = self.posterior_groups(*self._inputs(x_hat, no_eff, prior))
        if (amplitude := self.amplitude(x_hat.dtype)) is not None:
            mean, variance = kernels.scale(mean, 1 / amplitude), variance / amplitude**2
        return tuple(self._placed(_ungrouped(x, x_hat, self.group_size)) for x in (mean, variance))

    def group_positions(self, count: int) -> np.ndarray:
        """``[groups, group_size]``: the places of each group's symbols among ``count`` symbols."""
        places = np.arange(count - count % self.group_size)
        if self.has_spread_groups:
            return places.reshape(self.group_size, -1).T
        return places.reshape(-1, self.group_size)

    def all_groups(self, real: tf.DType) -> tf.Tensor:
        """``[2^bits, group_size]``: what ``map`` sends for each value of a group's bits."""
        return self.map(as_tensor(self._patterns, real))

    def amplitude(self, dtype: tf.DType) -> tf.Tensor | None:
        """The RMS amplitude of the outputs of ``map_groups``, or ``None`` if known to be 1."""
        if self.mean_energy is not None:
            stated = tf.constant(self.mean_energy**0.5, dtype.real_dtype)
            return None if self.mean_energy == 1 else stated
        energy = tf.reduce_mean(kernels.abs2(self._all_symbols(dtype.real_dtype)))
        message = f"the symbols of {name_of(self)} have no energy, or hold NaN. Check map_groups."
        return tf.sqrt(require(energy, energy > 0, message))

    @functools.cached_property
    def _patterns(self) -> np.ndarray:
        """All values of a group's bits, ``[2^bits, bits]``."""
        count = limits.GROUP_BITS.check("bits_per_group", self.bits_per_group, "modulation")
        return np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1

    def _placed(self, x: tf.Tensor) -> tf.Tensor:
        """Move symbols that are ordered group after group to their positions in the frame."""
        return _swapped(x, x.shape[-1] // self.group_size) if self.has_spread_groups else x

    def _mapped(self, bits: tf.Tensor) -> tf.Tensor:
        dtype = tf.complex64 if bits.dtype == tf.float32 else tf.complex128
        shape = [bits.shape[0], self.group_size]
        return checked_output(self.map_groups(bits), self, _CONTRACT, shape, dtype)

    def _all_symbols(self, real: tf.DType) -> tf.Tensor:
        return self._mapped(as_tensor(self._patterns, real))

    def _inputs(self, x_hat: tf.Tensor, no_eff: Any, prior: Any) -> tuple[Any, Any, Any]:
        """The arguments of ``demap_groups``."""
        real, size = x_hat.dtype.real_dtype, self.group_size
        no_eff = as_tensor(no_eff, real)
        if tf.get_static_value(no_eff) is not None:
            check_variance("no_eff", no_eff)
        no_eff = Batch(x_hat, 0).broadcast(no_eff)
        if (amplitude := self.amplitude(x_hat.dtype)) is not None:
            x_hat, no_eff = kernels.scale(x_hat, amplitude), no_eff * amplitude**2
        if prior is not None:
            prior = _groups("prior", as_tensor(prior, real), self.bits_per_group)
        grouping = size, self.has_spread_groups
        return _groups("x_hat", x_hat, *grouping), _groups("no_eff", no_eff, *grouping), prior

    def _from_logits(
        self, reduce: Callable[..., Any], x_hat: tf.Tensor, no_eff: tf.Tensor, prior: Any
    ) -> Any:
        """``reduce(logits [G, patterns], symbols [patterns, group_size])``, in chunks of groups."""
        symbols, patterns = self._all_symbols(no_eff.dtype), as_tensor(self._patterns, no_eff.dtype)

        def of_chunk(x: tf.Tensor, variance: tf.Tensor, *known: tf.Tensor) -> Any:
            distances = kernels.abs2(x[:, None] - symbols)
            logits = -tf.reduce_sum(distances / tf.maximum(variance, _LEAST_VARIANCE)[:, None], -1)
            if known:
                logits += tf.matmul(known[0], patterns, transpose_b=True)
            return reduce(logits, symbols)

        per_group = len(self._patterns) * max(self.group_size, self.bits_per_group)
        inputs = [x for x in (x_hat, no_eff, prior) if x is not None]
        return map_in_chunks(of_chunk, inputs, _LOGITS_AT_ONCE // per_group)


def modulation_of(part: Any) -> Modulation | None:
    """The ``Modulation`` that a part assumes, if it states one."""
    found = getattr(part, "modulation", None)
    return found if isinstance(found, Modulation) else None
