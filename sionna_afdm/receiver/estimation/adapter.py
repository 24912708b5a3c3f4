"""Any callable ``(r, no)`` as an ``Estimator``."""

from collections.abc import Callable

import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import checks, guarded, name_of
from sionna_afdm.core.inspection.graphs import needs_guard
from sionna_afdm.core.inspection.members import layers_of
from sionna_afdm.core.inspection.parts import parameters_of
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.estimation.base import Estimator, checked_estimate


class CallableEstimator(Estimator):
    """Adapts a callable ``(r, no)`` to the interface of an ``Estimator``.

    The callable gets the true taps if it has a parameter ``h``, and the phases if it has a
    parameter ``phases``. It gets a ``prior`` if it states ``num_decoder_rounds``.
    """

    def __init__(self, frame: Frame, part: Callable[..., object], precision: str) -> None:
        super().__init__(frame, precision)
        self._part = part
        self._call_part = guarded(part)
        self.__name__ = name_of(part)
        if isinstance(part, Estimator):
            self.needs_true_taps, self.takes_phases = part.needs_true_taps, part.takes_phases
        else:
            parameters = parameters_of(part)
            self.needs_true_taps = "h" in parameters
            self.takes_phases = "phases" in parameters
        self.num_decoder_rounds = getattr(part, "num_decoder_rounds", 0)
        self.relaxation = getattr(part, "relaxation", 1.0) if self.num_decoder_rounds else 1.0

    def _estimators(self) -> list[Estimator]:
        """The estimators for this frame that the callable holds."""
        return [
            x for x in layers_of(self._part) if isinstance(x, Estimator) and x.frame == self.frame
        ]

    @property
    def follows_timing(self) -> bool:
        """Whether the callable reads the true taps, or holds an estimator that follows."""
        return self.needs_true_taps or any(x.follows_timing for x in self._estimators())

    @property
    def cost_of_lateness(self) -> float:
        """That of the estimators inside the callable."""
        return max((x.cost_of_lateness for x in self._estimators()), default=0.0)

    def check_channel(self, channel: DoublySelectiveChannel) -> None:
        """Let the callable check the channel, or else the estimators inside it."""
        if hasattr(self._part, "check_channel"):
            self._part.check_channel(channel)
            return
        for estimator in self._estimators():
            try:
                estimator.check_channel(channel)
            except ValueError as error:
                checks.refuse(str(error), "csi")

    def estimate(
        self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None, **known: tf.Tensor
    ) -> object:
        """What the callable returns."""
        if self.needs_true_taps:
            known["h"] = h
        return self._call_part(r, no, **known)

    def for_link(
        self,
        r: tf.Tensor,
        no: tf.Tensor,
        h: Taps | None,
        prior: tf.Tensor | None = None,
        phases: tf.Tensor | None = None,
    ) -> tuple[Taps, tf.Tensor | None]:
        """Estimate the taps. The callable gets and returns dense tensors, and not ``Taps``."""
        taps = h.to_tensor() if h and self.needs_true_taps else None
        self.check_taps_given(taps)
        known = {"prior": prior, "phases": phases if self.takes_phases else None}
        known = {name: x for name, x in known.items() if x is not None}
        r, no, taps = map(self._convert, (r, no, taps))
        result = self.estimate(r, no, taps, **known)
        h_hat, err_var = checked_estimate(result, self._part, self.frame, r)
        return Taps.of(h_hat), err_var


def as_estimator(
    part: Callable[..., object] | None, frame: Frame, precision: str
) -> Estimator | None:
    """``part`` as an ``Estimator``, or ``None`` if ``part`` is ``None``."""
    if part is None or (isinstance(part, Estimator) and not needs_guard(part)):
        return part
    return CallableEstimator(frame, part, precision)
