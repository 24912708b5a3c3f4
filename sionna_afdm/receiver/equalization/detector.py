"""The base of the receivers that return LLRs or bits."""

import abc
from typing import Any, ClassVar

import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import default_constellation, points_of
from sionna_afdm.core import Batch, checked_output, checks, require_numbers
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.alphabet import bits_per_stream, checked_modulation
from sionna_afdm.receiver.equalization.base import ReceiverLayer
from sionna_afdm.receiver.equalization.reception import Reception

_CONTRACT = "a Detector asks for detect(rx) -> real LLRs [B, tx × data symbols × bits a symbol]"


def joint_symbols(frame: Frame) -> int:
    """The most data symbols, over all transmit antennas, that are detected together."""
    masks = frame.data_mask.reshape(-1, frame.unit.num_subcarriers)
    return frame.num_streams * int(masks.sum(1).max())


class Detector(ReceiverLayer, abc.ABC):
    """The base of the receivers that search a constellation: ``(r, h, no) -> llr``.

    A subclass implements ``detect``. The base class checks the inputs, subtracts the echoes of the
    pilots, counts the error of estimated taps as noise, and handles any batch axes.

    Args:
        num_bits_per_symbol: The number m of bits per symbol. One bit is BPSK, and more are square
            QAM.
        constellation: Any other Sionna ``Constellation``.
        use_tail: Also use the Q samples that fall in the zero padding.
        hard_out: Return bits instead of LLRs.
        demapping_method: How ``combine`` merges probabilities: ``"app"`` sums them, and
            ``"maxlog"`` takes the largest.
        modulation: A ``Modulation``, in place of ``num_bits_per_symbol`` and ``constellation``,
            for a detector that ``searches_groups``.

    Attributes:
        num_symbols: The number of data symbols per frame, over all transmit antennas.
        num_bits: The number of bits that these symbols carry.
        takes_prior: Whether the detector uses ``rx.prior``. Each LLR must then leave out its own
            prior.
        takes_phases: Whether the detector takes ``rx.phases`` into account. A frame with
            ``ChirpPhases`` needs this.
        searches_groups: Whether the detector can search the groups of a ``modulation``.
    """

    constellation: Constellation
    searches_groups = takes_phases = False
    shortcuts: ClassVar = dict.fromkeys(("decide", "searches_groups", "takes_phases"), ("detect",))

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        use_tail: bool = True,
        hard_out: bool = False,
        demapping_method: str = "app",
        precision: str | None = None,
        modulation: Modulation | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(frame, use_tail, precision, **kwargs)
        if modulation is not None and not self.searches_groups:
            raise checks.ArgumentError(
                f"{type(self).__name__} detects each symbol on its own, so it takes no modulation. "
                "Use EPEqualizer or MLDetector.",
                "modulation",
            )
        bits, points = num_bits_per_symbol, constellation
        self.modulation = checked_modulation(modulation, frame, bits, points)
        points = None if modulation else default_constellation(bits, points, self.precision)
        self.constellation = points
        self.num_bits_per_symbol: Any = None if points is None else points.num_bits_per_symbol
        self.hard_out = checks.flag("hard_out", hard_out)
        self.demapping_method = checks.choice(
            "demapping_method", demapping_method, ("app", "maxlog")
        )
        self._track_weights([frame, points, modulation])
        self.num_symbols = frame.num_streams * frame.num_data_symbols
        self.num_bits = frame.num_streams * bits_per_stream(modulation or points, frame)

    @abc.abstractmethod
    def detect(self, rx: Reception) -> tf.Tensor:
        """The LLRs ``log P(1) / P(0)``, ``[B, num_bits]``, one antenna after another."""

    def decide(self, rx: Reception) -> tf.Tensor:
        """The bits ``[B, num_bits]``, for ``hard_out``. The default is the signs of the LLRs."""
        return kernels.decide(self._checked(self.detect(rx), rx))

    @property
    def points(self) -> tf.Tensor:
        """The constellation, ``[2^m]``. Point i carries the bits of i, most significant first."""
        return points_of(self.constellation, self.cdtype)

    def combine(self, logits: tf.Tensor, axis: int) -> tf.Tensor:
        """The logarithm of the sum of ``exp(logits)``, or for ``"maxlog"`` the largest logit."""
        reduce = kernels.logsumexp if self.demapping_method == "app" else kernels.largest
        return reduce(logits, axis)

    def _checked(self, values: object, rx: Reception) -> tf.Tensor:
        shape = [rx.r.shape[0], self.num_bits]
        values = checked_output(values, self, _CONTRACT, shape, self.rdtype)
        return require_numbers(values, "the detector's metrics")

    def _outputs(self, batch: Batch, rx: Reception, signs_only: bool) -> tf.Tensor:
        values = self._checked(self.decide(rx) if self.hard_out else self.detect(rx), rx)
        rows = kernels.reshape(values, [-1, self.num_bits // self.frame.num_streams])
        return self._by_frame(batch, rows)
