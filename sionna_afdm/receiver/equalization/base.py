"""What equalizers and detectors share, and the base of the equalizers."""

import abc
from typing import Any, ClassVar, TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.coding.modulation.constellation import SYMBOL_ARGUMENTS
from sionna_afdm.core import (
    Batch,
    check_size,
    checked_output,
    checks,
    final,
    name_of,
    require,
)
from sionna_afdm.core.batch import check_variance
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.receiver.equalization.alphabet import Alphabet, bits_per_stream
from sionna_afdm.receiver.equalization.reception import Reception
from sionna_afdm.receiver.overlap import Window, echoes_of

_CONTRACT = (
    "an Equalizer asks for equalize(rx) -> x_hat, no_eff, with complex x_hat [B tx, N] and real "
    "no_eff [B tx, N] or [B tx, 1]"
)
#: With less noise than this share of the channel's power, the samples that hold the echoes of other
#: segments would get so little weight that rounding hides them.
_LEAST_NOISE_BESIDE_ECHOES = 1e-10
#: An equalizer's ``x_hat`` and ``no_eff``, or a detector's LLRs or bits.
Output: TypeAlias = tuple[tf.Tensor, tf.Tensor] | tf.Tensor


def checked_no_eff(
    no_eff: tf.Tensor | float, x_hat: tf.Tensor, part: object, contract: str
) -> tf.Tensor:
    """The error variances that ``part`` returned with ``x_hat``, in the shape of ``x_hat``."""
    real = x_hat.dtype.real_dtype
    no_eff = tf.constant(no_eff, real) if isinstance(no_eff, float | int) else no_eff
    shape = tuple(getattr(no_eff, "shape", [0]))
    pairs = zip(shape[::-1], x_hat.shape[::-1], strict=False)
    broadcasts = len(shape) <= x_hat.shape.rank and all(own in (1, full) for own, full in pairs)
    no_eff = checked_output(no_eff, part, contract, shape if broadcasts else x_hat.shape, real)
    message = f"the no_eff of {name_of(part)} is negative. It must be a variance."
    known = tf.get_static_value(no_eff)  # In eager mode, NumPy is faster than TensorFlow.
    is_negative = tf.reduce_any(no_eff < -1e-6) if known is None else np.any(known < -1e-6)
    no_eff = require(no_eff, ~is_negative, message)
    return Batch(x_hat, 0).broadcast(no_eff)


def needs_phases(part: object) -> str:
    """The error for a receiver that would ignore the frame's ``ChirpPhases``."""
    return (
        f"the frame has ChirpPhases, which {name_of(part)} would ignore. If it is a function, give "
        "it a parameter phases. In a subclass, use rx.phases and set takes_phases = True."
    )


class ReceiverLayer(FrameLayer):
    """A layer from the channel's output to symbols or LLRs. It checks and flattens its inputs."""

    alternative_arguments = (SYMBOL_ARGUMENTS,)
    final_methods: ClassVar = final("Override equalize or detect, or wrap the layer in a function.")

    takes_prior = False
    takes_phases = False
    constellation: Constellation | None = None
    modulation: Modulation | None = None
    hard_out = False
    is_linear = False
    takes_distortion = False
    #: Whether the receiver reads ``h``. A receiver that estimates the channel itself does not.
    needs_taps = True
    #: Whether the receiver gains if samples that hold the echoes of other segments get less weight.
    #: One that works on subcarriers loses, as unequal weights make those interfere.
    weighs_samples = True
    #: Whether a link may cut the frames late, which it tells with ``overlap.timed``.
    follows_timing = True

    def __init__(
        self, frame: Frame, use_tail: bool = True, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(frame, precision, **kwargs)
        self.use_tail = checks.flag("use_tail", use_tail)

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
        """Estimate the symbols, or detect the bits, from the received samples.

        A frame has N symbols and T samples, and Q is the longest delay in samples. With antennas,
        ``r`` and ``err_var`` have an axis rx for the receive antennas. ``prior`` and the results
        have an axis tx for the transmit antennas, and ``h`` has both axes.

        Args:
            r: The received samples, complex ``[..., T]``. Sionna's ``[..., T+Q]`` is cropped.
            h: The taps, complex ``[..., T, Q+1]``.
            no: The noise variance: one number for all frames, or a tensor over the batch axes.
            err_var: The error variance of estimated taps at each sample, summed over the taps,
                ``[..., T]``.
            prior: LLRs ``[..., data bits]``, for a receiver that ``takes_prior``.
            signs_only: Only the signs of the real and imaginary parts of ``x_hat`` are needed.
            phases: The phasors ``[..., data symbols]`` of any ``ChirpPhases``, for a receiver that
                ``takes_phases``. An equalizer's ``x_hat`` still includes them.
            decisions_only: Only hard decisions follow, so ``no_eff`` need not be accurate.
            sent_distortion: The power ``[..., 1]`` of the transmitter's distortion in each symbol,
                for an equalizer that ``takes_distortion``. Its ``no_eff`` then includes it.

        Returns:
            From an equalizer: ``x_hat``, complex ``[..., N]``, and the error variance ``no_eff`` of
            the unbiased estimate, ``[..., N]``. From a detector: ``[..., data bits]``.
        """
        self.check_phases()
        frame = self.frame
        taps = self._taps(h)
        r = self._received(r, taps.shape[-1] - 1)
        item_rank = 1 + len(frame.rx_shape)
        batch = Batch(r, item_rank)
        if err_var is not None:
            err_var = check_variance("err_var", err_var)
            check_size("err_var", err_var, frame.num_samples, "one per sample", "Broadcast it.")
            self._check_antennas("err_var", err_var, frame.rx_shape)
            err_var = batch.flatten(err_var, item_rank, "err_var")
        r, taps = batch.flatten(r, item_rank), self._flat_taps(batch, taps)
        rx = self._reception(r, taps, batch.variance(no), err_var)
        rx = rx._replace(
            prior=self._flat_prior(batch, prior), decisions_only=decisions_only or signs_only
        )
        if sent_distortion is not None:
            by_stream = batch.flatten(sent_distortion, 1 + len(frame.stream_shape))
            by_stream = tf.reshape(by_stream, [-1, frame.num_streams])
            rx = rx._replace(sent_distortion=by_stream / frame.data_power)
        if self.takes_phases and (phases := self._flat_phases(batch, phases)) is not None:
            rx = rx._replace(phases=frame.spread(phases - 1) + 1)
        if (power := frame.data_power) != 1:  # A subclass works on symbols of unit energy.
            rx = rx._replace(r=rx.r * power**-0.5, no=rx.no / power)
        return self._outputs(batch, rx, signs_only)

    def _reception(
        self, r: tf.Tensor, taps: kernels.Taps, no: tf.Tensor, err_var: tf.Tensor | None
    ) -> Reception:
        """The frames without the pilots' echoes, and with all that disturbs them as white noise."""
        frame, is_received, reach = self.frame, None, taps.shape[-1] - 1
        extra = (
            None if err_var is None else frame.num_data_symbols / frame.num_subcarriers * err_var
        )
        if reach > frame.guard_length:
            window = Window(frame, reach)
            no = tf.maximum(no, _LEAST_NOISE_BESIDE_ECHOES * taps.rough_power())
            interference, is_received = window.interference(taps), window.is_received
            if not self.weighs_samples:
                total = tf.reduce_sum(interference, list(range(1, r.shape.rank)))
                no += total / (frame.antennas.rx * is_received.sum())
                interference *= 0
            # Such an error does not fall with the noise, so it counts as at the data's own places.
            extra = interference if err_var is None else interference + window.rows(err_var)
            frame, r, taps = window.covering, window.rows(r), window.own_taps(taps)
        if frame.pilots is not None:
            r -= echoes_of(frame.pilot_samples(r.dtype), taps)
        rx = Reception(r, taps, no, frame.band(taps, self.use_tail), frame)
        return rx if extra is None else rx.whiten(extra, is_received)

    def check_delay(self, delay: int) -> None:
        """Refuse a channel that is too long for the receiver."""
        self.frame.covering(delay)

    def check_phases(self) -> None:
        """Refuse a frame with ``ChirpPhases`` if the receiver's decisions would ignore them."""
        is_searching = self.constellation is not None or isinstance(self.modulation, Modulation)
        if self.frame.phases is not None and is_searching and not self.takes_phases:
            raise ValueError(needs_phases(self))

    def _outputs(self, batch: Batch, rx: Reception, signs_only: bool) -> Output:
        """What ``call`` returns."""
        raise NotImplementedError

    def _flat_prior(self, batch: Batch, prior: tf.Tensor | None) -> tf.Tensor | None:
        if prior is None:
            return None
        if not self.takes_prior:
            raise TypeError(f"{type(self).__name__} takes no prior. Use EPEqualizer.")
        if isinstance(alphabet := self.constellation or self.modulation, Alphabet):
            size = bits_per_stream(alphabet, self.frame)
            check_size("prior", prior, size, "one LLR per data bit", "Use the demapper's layout.")
        self._check_antennas("prior", prior, self.frame.stream_shape)
        return batch.flatten(prior, 1 + len(self.frame.stream_shape), "prior")

    def _num_rows(self, rx: Reception) -> int | None:
        """The batch size B times the number of transmit antennas, if B is known."""
        return rx.r.shape[0] and rx.r.shape[0] * self.frame.num_streams

    def _by_frame(self, batch: Batch, rows: tf.Tensor) -> tf.Tensor:
        """Reshape ``rows``, one per stream, to the batch axes and any transmit antenna axis."""
        return kernels.reshape(rows, [*batch.shape, *self.frame.stream_shape, rows.shape[-1]])


class Equalizer(ReceiverLayer, abc.ABC):
    """The base of the receivers that estimate symbols: ``(r, h, no) -> x_hat, no_eff``.

    A subclass implements ``equalize``. The base class checks the inputs, subtracts the echoes of
    the pilots, counts the error of estimated taps as noise, and handles any batch axes.

    Args:
        use_tail: Also use the Q samples that fall in the zero padding.

    Attributes:
        takes_prior: Whether the equalizer uses ``rx.prior``, which is needed to iterate with the
            decoder. The outputs must then be extrinsic: they leave out each symbol's own prior.
        takes_phases: Whether the equalizer takes ``rx.phases`` into account. On a frame with
            ``ChirpPhases``, an equalizer that assumes a constellation or a modulation must do so.
        constellation: The constellation that the equalizer assumes, if any. A link must send the
            same constellation.
        modulation: The ``Modulation`` whose groups the equalizer assumes, if any. A link must send
            the same modulation.
        is_linear: Whether ``x_hat`` is linear in ``r``. A link then adds the transmitter's
            distortion to ``no_eff``, and not to ``no``.
        takes_distortion: Whether the equalizer itself allows for ``rx.sent_distortion``, which is
            then not part of ``no`` either.
    """

    is_linear = takes_phases = takes_distortion = False
    shortcuts: ClassVar = dict.fromkeys(
        ("equalize_signs", "is_linear", "takes_phases", "takes_distortion"), ("equalize",)
    )

    @abc.abstractmethod
    def equalize(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """The unbiased estimate ``x_hat [B tx, N]``, and its error variance ``no_eff``.

        ``no_eff`` is ``[B tx, N]``, or ``[B tx, 1]`` if it is the same for all symbols.
        """

    def equalize_signs(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """Like ``equalize``, but only the signs in ``x_hat`` need to be right.

        An uncoded BPSK or QPSK link calls this method. Override it if the signs alone can be
        computed faster.
        """
        return self.equalize(rx)

    def _outputs(
        self, batch: Batch, rx: Reception, signs_only: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        frame = self.frame
        result = self.equalize_signs(rx) if signs_only else self.equalize(rx)
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        x_hat, no_eff = result if is_pair else (result, None)
        shape = [self._num_rows(rx), frame.num_subcarriers]
        x_hat = checked_output(x_hat, self, _CONTRACT, shape, self.cdtype)
        if len(getattr(no_eff, "shape", ())) == 1:  # Such as rx.no, which has one entry per frame.
            checked_output(no_eff, self, _CONTRACT, shape, self.rdtype)
        no_eff = checked_no_eff(no_eff, x_hat, self, _CONTRACT)
        x_hat, no_eff = self._by_frame(batch, x_hat), self._by_frame(batch, no_eff)
        no_eff = no_eff if frame.data_power == 1 else no_eff * frame.data_power
        return frame.add_pilots(x_hat), no_eff
