"""Wraps any callable ``(r, h, no)`` as a receiver. Its output shows if it equalizes or detects."""

import inspect
from collections.abc import Callable

import tensorflow as tf

from sionna_afdm.coding.modulation.base import modulation_of
from sionna_afdm.core import checked_output, guarded, name_of, require_numbers
from sionna_afdm.core.inspection.members import layers_of
from sionna_afdm.core.inspection.parts import constellation_of, parameters_of
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.equalization.base import (
    Output,
    ReceiverLayer,
    checked_no_eff,
    needs_phases,
)

_CONTRACT = (
    "a receiver asks for (r, h, no) -> x_hat, no_eff, with complex x_hat [..., N] and real no_eff "
    "of that shape, or for one real tensor of LLRs [..., data symbols × bits per symbol]"
)


def _takes_err_var(part: Callable[..., object]) -> bool | None:
    """Whether a callable takes the keyword ``err_var``. ``None`` if it expects it by position."""
    parameters = parameters_of(part)
    kinds = {p.kind for p in parameters.values()}
    if "err_var" in parameters:
        return True
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return True if inspect.Parameter.VAR_KEYWORD in kinds else None
    others = [p for name, p in list(parameters.items())[3:] if name not in ("prior", "phases")]
    is_required = (p.default is p.empty and p.kind != p.VAR_KEYWORD for p in others)
    return None if any(is_required) else False


class CallableReceiver(ReceiverLayer):
    """Adapts a callable ``(r, h, no)`` to the interface of a ``ReceiverLayer``.

    The callable gets ``err_var``, ``prior`` and ``phases`` only if it has parameters for them.
    Without the first, the error of estimated taps is part of ``no``. The callable
    returns either the LLRs of the ``num_bits`` bits of each stream, or symbol estimates and their
    noise variances. The estimates cover all N symbols of the frame, or only the ``num_symbols``
    data symbols.
    """

    def __init__(
        self,
        frame: Frame,
        part: Callable[..., object],
        num_symbols: int,
        num_bits: int,
        precision: str,
    ) -> None:
        super().__init__(frame, True, precision)
        self._part = part
        self._call_part = guarded(part)
        self.__name__ = name_of(part)
        self._num_symbols, self._num_bits = num_symbols, num_bits
        parameters = parameters_of(part)
        self.takes_prior = "prior" in parameters
        self.takes_phases = "phases" in parameters
        self._takes_err_var = _takes_err_var(part)
        self.constellation = constellation_of(part)
        self.modulation = modulation_of(part)
        self.hard_out = bool(getattr(part, "hard_out", False))
        self.is_linear = getattr(part, "is_linear", False) is True
        inner = (x for x in layers_of(part) if isinstance(x, ReceiverLayer))
        self.follows_timing = any(x.frame == frame for x in inner)

    def call(
        self,
        r: tf.Tensor,
        h: tf.Tensor,
        no: tf.Tensor,
        err_var: tf.Tensor | None = None,
        *,
        prior: tf.Tensor | None = None,
        signs_only: bool = False,
        phases: tf.Tensor | None = None,
        decisions_only: bool = False,
        sent_distortion: tf.Tensor | None = None,
    ) -> Output:
        """Pass the inputs on to the callable with all their axes, and without cancelling pilots."""
        h = Taps.of(h).to_tensor()
        if err_var is not None and self._takes_err_var is None:
            raise TypeError(
                f"{self.__name__} would miss the error variance of the estimated taps, which "
                "comes as a keyword. Give it the parameters (r, h, no, err_var=None)."
            )
        if err_var is not None and not self._takes_err_var:
            no = no + self._mean_error(err_var)
        keywords = {
            "err_var": err_var if self._takes_err_var else None,
            "prior": prior,
            "phases": phases if self.takes_phases else None,
        }
        options = {name: x for name, x in keywords.items() if x is not None}
        leading = [*r.shape[: -1 - len(self.frame.rx_shape)], *self.frame.stream_shape]
        return self._checked(self._call_part(r, h, no, **options), leading)

    def check_delay(self, delay: int) -> None:
        """The callable gets the samples as they are, so any delay will do."""

    def _mean_error(self, err_var: tf.Tensor) -> tf.Tensor:
        """For each frame, the noise that the error of the estimated taps causes."""
        frame = self.frame
        used = frame.on_blocks(
            lambda x: x[..., frame.prefix_length :][..., : frame.block_size], err_var
        )
        mean = tf.reduce_mean(used, [-1, -2] if frame.rx_shape else -1)
        return mean * (frame.num_data_symbols / frame.num_subcarriers)

    def _checked(self, result: object, leading: list[int | None]) -> Output:
        part = self._part
        if not isinstance(result, tuple | list) or len(result) != 2:
            if self.frame.phases is not None and not self.takes_phases:
                raise ValueError(needs_phases(part))
            llr = checked_output(result, part, _CONTRACT, [*leading, self._num_bits], self.rdtype)
            return require_numbers(llr, "the receiver's LLRs")
        x_hat, no_eff = result
        only_data = tuple(getattr(x_hat, "shape", ())[-1:]) == (self._num_symbols,)
        size = self._num_symbols if only_data else self.frame.num_subcarriers
        x_hat = checked_output(x_hat, part, _CONTRACT, [*leading, size], self.cdtype)
        return x_hat, checked_no_eff(no_eff, x_hat, part, _CONTRACT)


def as_receiver(
    part: Callable[..., object], frame: Frame, num_symbols: int, num_bits: int, precision: str
) -> ReceiverLayer:
    """``part`` as a receiver, for streams of ``num_symbols`` data symbols and ``num_bits`` bits."""
    if isinstance(part, ReceiverLayer):
        return part
    return CallableReceiver(frame, part, num_symbols, num_bits, precision)
