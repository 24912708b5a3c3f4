"""The base of all channel estimators."""

import abc
from typing import Any, ClassVar

import tensorflow as tf

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.core import Batch, checked_output, final, name_of
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.kernels import Taps

_CONTRACT = (
    "an estimator asks for h_hat, err_var, with complex h_hat [..., T, Q+1] and real err_var "
    "[..., T]. It may return h_hat alone. A subclass gets the true taps only if it sets "
    "needs_true_taps"
)


def checked_estimate(
    result: tf.Tensor | tuple[tf.Tensor, tf.Tensor | None], part: object, frame: Frame, r: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor | None]:
    """What ``part`` returned for the samples ``r``: the taps, and any error variance."""
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    h_hat, err_var = result if is_pair else (result, None)
    shape = [*r.shape[:-1], *frame.tx_shape, frame.num_samples, None]
    h_hat = checked_output(h_hat, part, _CONTRACT, shape, r.dtype)
    if err_var is None:
        return h_hat, None
    return h_hat, checked_output(err_var, part, _CONTRACT, r.shape, r.dtype.real_dtype)


class Estimator(FrameLayer, abc.ABC):
    """The base of the channel estimators: ``(r, no) -> h_hat, err_var``.

    A subclass implements ``estimate``. The base class checks the inputs and the outputs, and
    handles any batch axes.

    Attributes:
        needs_true_taps: Whether the estimator reads the true taps, in order to add a modelled error
            to them. It is then called ``(r, no, h)``.
        num_decoder_rounds: The most times that a coded link decodes and then estimates again. A
            block ends sooner if it decodes, or makes no more progress. In those rounds ``estimate``
            gets the keyword ``prior``: the decoder's LLRs of the data bits, ``[B, bits]`` or
            ``[B, tx, bits]``.
        relaxation: The step size in the decoder rounds. The link updates the taps to
            ``old + relaxation * (new - old)``, where ``new`` is the new estimate.
        takes_phases: Whether ``estimate`` gets the keyword ``phases`` on a frame with
            ``ChirpPhases``. An estimator that detects the data needs the phases.
    """

    final_methods: ClassVar = final("Override estimate, or wrap the layer in a function.")

    needs_true_taps = takes_phases = False
    num_decoder_rounds = 0
    relaxation = 1.0
    #: A method like ``estimate`` that takes and returns the library's ``Taps``.
    estimate_compact: Any = None
    shortcuts: ClassVar = {"estimate_compact": ("estimate",)}

    @abc.abstractmethod
    def estimate(self, r: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None) -> Any:
        """``h_hat [B, T, Q+1]`` and optionally ``err_var [B, T]``, from ``r [B, T]``, ``no [B]``.

        ``err_var`` is the error variance at each sample, summed over the taps. ``h`` is ``None``
        unless the estimator ``needs_true_taps``. With antennas, ``r`` and ``err_var`` have an axis
        rx after the batch axis B, and the taps have the axes rx and tx.
        """

    def check_channel(self, channel: DoublySelectiveChannel) -> None:
        """Raise an error if a link's ``DoublySelectiveChannel`` does not suit this estimator."""
        return None

    @property
    def follows_timing(self) -> bool:
        """Whether a link may cut the frames late, which it tells with ``overlap.timed``."""
        return self.needs_true_taps

    @property
    def cost_of_lateness(self) -> float:
        """The error per sample of that timing, as a share of the channel's power."""
        return 0.0

    def check_taps_given(self, h: tf.Tensor | None) -> None:
        """Refuse a call without the true taps, if they are needed."""
        if self.needs_true_taps and h is None:
            raise ValueError(f"{name_of(self)} needs the true taps. Pass h.")

    def call(
        self,
        r: tf.Tensor,
        no: tf.Tensor,
        h: tf.Tensor | None = None,
        *,
        prior: tf.Tensor | None = None,
        phases: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Estimate the taps of the frames ``r [..., T]``."""
        h_hat, err_var = self._run(r, no, h, prior, phases)
        return h_hat.to_tensor(), err_var

    def for_link(
        self,
        r: tf.Tensor,
        no: tf.Tensor,
        h: Taps | None,
        prior: tf.Tensor | None = None,
        phases: tf.Tensor | None = None,
    ) -> tuple[Taps, tf.Tensor | None]:
        """Like ``call``, but returns ``Taps``, so that a link forms their tensor only if needed."""
        if self.built:
            return self._run(*map(self._convert, (r, no, h, prior, phases)))
        h_hat, err_var = self(r, no, h, prior=prior, phases=phases)
        return Taps.of(h_hat), err_var

    def _of_data(
        self, batch: Batch, prior: tf.Tensor | None, phases: tf.Tensor | None
    ) -> dict[str, tf.Tensor]:
        """The keyword arguments of ``estimate`` that hold what is known about the data."""
        known = {}
        if prior is not None:
            if not self.num_decoder_rounds:
                raise TypeError(f"{name_of(self)} takes no prior. Give it num_decoder_rounds.")
            self._check_antennas("prior", prior, self.frame.stream_shape)
            known["prior"] = batch.flatten(prior, 1 + len(self.frame.stream_shape), "prior")
        if self.takes_phases and (phases := self._flat_phases(batch, phases)) is not None:
            known["phases"] = phases
        return known

    def _run(
        self, r: tf.Tensor, no: tf.Tensor, h: Any, prior: tf.Tensor | None, phases: tf.Tensor | None
    ) -> tuple[Taps, tf.Tensor | None]:
        self.check_taps_given(h)
        frame, item_rank = self.frame, 1 + len(self.frame.rx_shape)
        taps = self._taps(h) if self.needs_true_taps else None
        pilots_delay = frame.pilots.max_delay if frame.pilots else 0
        r = self._received(r, pilots_delay if taps is None else taps.shape[-1] - 1)
        batch = Batch(r, item_rank)
        r, no = batch.flatten(r, item_rank), batch.variance(no)
        taps, known = taps and self._flat_taps(batch, taps), self._of_data(batch, prior, phases)
        if self.estimate_compact is not None:
            h_hat, err_var = self.estimate_compact(r, no, taps, **known)
        else:
            result = self.estimate(r, no, taps and taps.to_tensor(), **known)
            h_hat, err_var = checked_estimate(result, self, frame, r)
        h_hat = Taps.of(h_hat).rebatch(lambda x, _: batch.restore(x))
        return h_hat, None if err_var is None else batch.restore(err_var)
