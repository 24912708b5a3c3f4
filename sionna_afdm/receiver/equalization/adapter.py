"""Wraps any callable ``(r, h, no)`` as a receiver. Its output shows if it equalizes or detects."""

import inspect
from typing import Any

import tensorflow as tf

from sionna_afdm.coding.modulation.base import modulation_of
from sionna_afdm.core.contracts import checked_output, name_of
from sionna_afdm.core.inspection.graphs import guarded
from sionna_afdm.core.inspection.parts import constellation_of, keeps_call_of, needs_adapter
from sionna_afdm.core.inspection.signatures import parameters_of
from sionna_afdm.core.runtime import require_numbers
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.equalization.base import ReceiverLayer, checked_no_eff, needs_phases

_CONTRACT = (
    "a receiver asks for (r, h, no) -> x_hat, no_eff, with complex x_hat [..., N] and real no_eff "
    "of that shape, or for one real tensor of LLRs [..., data symbols × bits per symbol]"
)


def _has_fourth_place(parameters: list[inspect.Parameter]) -> bool:
    """Whether the callable can take the error variance as its fourth positional argument."""
    if any(p.kind == p.VAR_POSITIONAL for p in parameters):
        return True
    return any(
        p.kind == p.POSITIONAL_OR_KEYWORD
        and p.default is p.empty
        and p.name not in ("prior", "phases")
        for p in parameters[3:4]
    )


class CallableReceiver(ReceiverLayer):
    """Adapts a callable ``(r, h, no)`` to the interface of a ``ReceiverLayer``.

    The callable gets ``err_var``, ``prior`` and ``phases`` only if it has parameters for them. It
    returns either the LLRs of the ``num_bits`` bits of each stream, or symbol estimates and their
    noise variances. The estimates cover all N symbols of the frame, or only the ``num_symbols``
    data symbols.
    """

    def __init__(
        self, frame: Frame, part: Any, num_symbols: int, num_bits: int, precision: str
    ) -> None:
        super().__init__(frame, True, precision)
        self._part, self._call_part, self.__name__ = part, guarded(part), name_of(part)
        self._num_symbols, self._num_bits = num_symbols, num_bits
        parameters = parameters_of(part)
        has_base_call = isinstance(part, ReceiverLayer) and part.inherits(ReceiverLayer, "call")
        self.takes_prior = part.takes_prior if has_base_call else "prior" in parameters
        self.takes_phases = part.takes_phases if has_base_call else "phases" in parameters
        self.constellation, self.modulation = constellation_of(part), modulation_of(part)
        self.hard_out = bool(getattr(part, "hard_out", False))
        self.is_linear = getattr(part, "is_linear", False) is True
        self.needs_taps = getattr(part, "needs_taps", True) is not False
        self._takes_signs_only = has_plain_call = keeps_call_of(part, ReceiverLayer)
        self._takes_compact_taps = (
            has_plain_call or getattr(part, "takes_compact_taps", False) is True
        )
        self._names_err_var = "err_var" in parameters
        self._has_fourth_place = _has_fourth_place(list(parameters.values()))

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
    ) -> Any:
        """Pass the inputs on to the callable with all their axes, and without cancelling pilots."""
        h = Taps.of(h) if self._takes_compact_taps else Taps.of(h).to_tensor()
        inputs, options = [r, h, no], {} if prior is None else {"prior": prior}
        if err_var is not None and self._names_err_var:
            options["err_var"] = err_var
        elif err_var is not None and self._has_fourth_place:
            inputs.append(err_var)
        if phases is not None and self.takes_phases:
            options["phases"] = phases
        if self._takes_signs_only:
            options["signs_only"] = signs_only
        leading = [*r.shape[: -1 - len(self.frame.rx_shape)], *self.frame.tx_shape]
        return self._checked(self._call_part(*inputs, **options), leading)

    def _checked(self, result: Any, leading: list[Any]) -> Any:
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
    part: Any, frame: Frame, num_symbols: int, num_bits: int, precision: str
) -> ReceiverLayer:
    """``part`` as a receiver, for streams of ``num_symbols`` data symbols and ``num_bits`` bits."""
    if needs_adapter(part, ReceiverLayer):
        return CallableReceiver(frame, part, num_symbols, num_bits, precision)
    return part
