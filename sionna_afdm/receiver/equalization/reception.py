"""A batch of received frames, with the algebra that receivers need on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor
from sionna_afdm.core.batch import map_in_chunks
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.receiver.equalization import blockwise

#: The most steps of conjugate gradients on the known symbols, unless the exact result is wanted.
#: The exact result takes one step per known symbol.
_STEPS_ON_ZEROS = 12
#: What is left of an error variance after the known symbols is at least this many rounding errors.
_ROUNDING_ERRORS = 4
#: That rest is a small difference, so for a single symbol it needs this many times the accuracy.
_MARGIN_FOR_ZEROS = 32
_DENSE_ENTRIES_AT_ONCE = 2**22
Signals = TypeVar("Signals", bound=NamedTuple)


def take(signals: Signals, rows: tf.Tensor) -> Signals:
    """Select ``rows`` of each tensor and of the taps. A scalar applies to all rows and is kept."""

    def gather(x: Any) -> Any:
        if isinstance(x, Taps):
            return x.rebatch(lambda part, _: tf.gather(part, rows))
        return tf.gather(x, rows) if tf.is_tensor(x) and x.shape.rank else x

    return signals._make(map(gather, signals))


class Reception(NamedTuple):
    """What an ``Equalizer`` or a ``Detector`` works on: B frames ``r = H Aᴴ x + w``.

    x holds the N symbols of a frame, Aᴴ modulates them, H is the channel matrix, and w is the
    noise. The echoes of any pilots are already subtracted from r. The noise is white, and includes
    the error of any estimated taps. Symbols have the shape ``[B tx, N]``, with one row for each
    transmit antenna of each frame.

    Attributes:
        r: The samples, ``[B, T]`` or ``[B, rx, T]``.
        no: The noise variance, ``[B]``.
        prior: LLRs of the data bits from the decoder, ``[B, bits]`` or ``[B, tx, bits]``, or
            ``None``.
        phases: The phasors by which the sent symbols differ from the mapped ones, ``[B, N]`` or
            ``[B, tx, N]``, or ``None``. The methods take and return symbols as they were sent.
        sent_distortion: The power ``[B, tx]`` of the distortion that the transmitter has added to
            each symbol, or ``None``. Only an equalizer that ``takes_distortion`` gets it.
        decisions_only: Whether only hard decisions follow, which need no accurate ``no_eff``.
    """

    r: tf.Tensor
    taps: Taps
    no: tf.Tensor
    band: kernels.Band
    frame: Frame
    prior: tf.Tensor | None = None
    phases: tf.Tensor | None = None
    sent_distortion: tf.Tensor | None = None
    decisions_only: bool = False

    @property
    def h(self) -> tf.Tensor:
        """The taps, ``[B, T, Q+1]`` or ``[B, rx, tx, T, Q+1]``."""
        return self.taps.to_tensor()

    @property
    def system(self) -> tuple[tf.Tensor, Taps, tf.Tensor, kernels.Band]:
        """The first arguments of the equalizers' kernels."""
        return self.r, self.taps, self.no, self.band

    @property
    def num_observations(self) -> int:
        """The number of rows of the channel matrix H, over all receive antennas."""
        return self.band.shape[0] * self.frame.antennas.rx

    @property
    def energy(self) -> tf.Tensor:
        """The energy of ``r``, ``[B]``, without any prefix, or padding that no echo reaches."""
        explained = self.band.explained(self.r)
        return tf.reduce_sum(kernels.abs2(explained), list(range(1, explained.shape.rank)))

    def noise_energy(self, deviations: float) -> tf.Tensor:
        """The mean noise energy in the samples of ``energy``, plus ``deviations`` sigmas."""
        return self.no * (self.num_observations + deviations * self.num_observations**0.5)

    def replace(
        self,
        *,
        r: tf.Tensor | None = None,
        h: tf.Tensor | None = None,
        no: tf.Tensor | None = None,
    ) -> "Reception":
        """The same frames with other samples, taps or noise variances.

        ``r`` and ``h`` keep their shapes. ``no`` may also be one number for all frames.
        """
        changes, dtype = {}, self.r.dtype
        if r is not None:
            changes["r"] = tf.ensure_shape(as_tensor(r, dtype), self.r.shape)
        if h is not None:
            changes["taps"] = Taps(tf.ensure_shape(as_tensor(h, dtype), self.taps.shape))
        if no is not None:
            changes["no"] = Batch(self.no, 0).flatten(as_tensor(no, self.no.dtype), 0, "no")
        return self._replace(**changes)

    def turn(self, x: tf.Tensor, back: bool = False) -> tf.Tensor:
        """Multiply the symbols ``[B tx, N]`` by any ``phases``. With ``back``, undo this."""
        if self.phases is None:
            return x
        phases = kernels.reshape(self.phases, [-1, x.shape[-1]])
        return x * (tf.math.conj(phases) if back else phases)

    def cancel(self, x: tf.Tensor) -> "Reception":
        """The frames without the echoes of the symbols ``x``: ``r - H Aᴴ x``."""
        frame = self.frame
        s = kernels.reshape(frame.samples_of(x), [-1, *frame.tx_shape, frame.num_samples])
        return self._replace(r=self.r - kernels.propagate(s, self.taps))

    def residual_energy(self, x: tf.Tensor) -> tf.Tensor:
        """``‖r - H Aᴴ x‖²``, as ``[B]``. Like ``energy``, it leaves out any prefix."""
        return self.cancel(x).energy

    def mmse(self, exact: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """The biased MMSE estimate of N unit-energy symbols, and its error variance ``1 - G(i,i)``.

        With ``exact``, each symbol has its own variance. Otherwise the variance is the mean over
        the symbols, ``[B tx, 1]``, and in a slot each symbol gets the mean of its segment.
        """
        if self.band.blocks > 1:
            return blockwise.mmse(self, Reception.data_mmse, exact, knows_zeros=False)
        transform, dtype = self.frame.transform, self.r.dtype
        if form := transform.chirp_form(dtype):
            return kernels.banded_mmse(*self.system, form, exact)
        s, error = kernels.banded_mmse(*self.system, None, exact=False)
        if exact:
            error = kernels.symbol_errors(*self.system, transform.subcarriers(dtype))
        return transform.demodulate(s), error

    def data_mmse(self, exact: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """``mmse`` for a receiver that knows that only the data positions carry symbols."""
        if not self.frame.has_reserved_symbols:
            return self.mmse(exact)
        rx = self._replace(band=self.band._replace(margin=_MARGIN_FOR_ZEROS)) if exact else self
        if self.band.blocks > 1:
            return blockwise.mmse(rx, Reception.data_mmse, exact, knows_zeros=True)
        return rx.given_zeros(*rx.mmse(exact), exact)

    def _times_covariance(self, x: tf.Tensor) -> tf.Tensor:
        """For a frame of segments: the MMSE's error covariance times ``x [B, tx N]``."""
        transform, count = self.frame.transform, self.band.blocks
        s = transform.modulate(tf.reshape(x, [-1, self.frame.num_subcarriers]))
        by_stream = kernels.reshape(s, [-1, *self.frame.tx_shape, s.shape[1]])
        segments = kernels.take_blocks(by_stream, tuple(range(count)), count)

        def of_segments(part: Reception) -> list[tf.Tensor]:
            return [kernels.times_covariance(tf.reshape(segments, [-1, part.band.n]), part.system)]

        (errors,) = blockwise.over_samples(self, of_segments)
        return tf.reshape(transform.demodulate(errors), [-1, x.shape[1]])

    def given_zeros(
        self, x: tf.Tensor, error: tf.Tensor, exact: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The results of ``data_mmse``, from those of ``mmse``."""
        frame = self.frame
        n, transform = frame.num_subcarriers, frame.transform
        known = np.flatnonzero(frame.joint_data_mask == 0)
        steps = len(known) if exact else min(len(known), _STEPS_ON_ZEROS)
        waveform = (transform.chirp_form(x.dtype), transform.modulate, transform.demodulate)
        streams = kernels.reshape(x, [-1, frame.num_streams * n])
        if self.band.blocks > 1:
            results: Any = kernels.condition(
                self._times_covariance, streams, tf.constant(known), steps
            )
        else:
            results = kernels.condition_on_zeros(self.system, waveform, streams, known, steps)
        x, decrease = (kernels.reshape(result, [-1, n]) for result in results)
        rounding = _ROUNDING_ERRORS * np.finfo(error.dtype.as_numpy_dtype).eps * error
        if exact:
            return x * frame.data_mask, tf.maximum(error - decrease, rounding) * frame.data_mask
        # Each step leaves one dimension without error. The other dimensions share the remaining
        # error.
        total = n * error - tf.reduce_sum(decrease, 1, keepdims=True)
        return x * frame.data_mask, tf.maximum(total / (n - steps / frame.num_streams), rounding)

    def dense_mmse(self, knows_zeros: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """With dense matrices: the exact ``data_mmse`` if ``knows_zeros``, otherwise ``mmse``."""
        frame, (rows, n) = self.frame, self.band.shape
        is_data = frame.joint_data_mask if knows_zeros and frame.has_reserved_symbols else None

        def of_model(_: Taps, no: tf.Tensor, *model: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            gram, matched = kernels.normal_equations(*model)
            if is_data is not None:  # Known symbols do not take part.
                gram, matched = gram * np.outer(is_data, is_data), matched * is_data
            return kernels.dense_mmse(gram, matched, no)

        def solve(some: Reception) -> tuple[tf.Tensor, tf.Tensor]:
            model = kernels.linear_model(some.r, some.h, self.band, frame.transform.demodulate)
            margin = size**0.5  # An entry of the Gram matrix has N rounding errors.
            return kernels.with_enough_precision(
                of_model, some.taps, some.no, *model, margin=margin
            )

        size = n * frame.num_streams
        at_once = _DENSE_ENTRIES_AT_ONCE // (size * max(size, rows * frame.num_pairs))
        x, error = (kernels.reshape(y, [-1, n]) for y in self.map_in_chunks(solve, at_once))
        return x, error if is_data is None else error * frame.data_mask

    def block_by_block(self, function: Callable[["Reception"], Any]) -> Any:
        """Return ``function(self)``, or in a slot its joined results for the segments with data.

        ``function`` gets each segment as a frame of its own. It must return what ``equalize`` or
        ``detect`` would return for the ``frame`` of its argument.
        """
        return blockwise.each_alone(self, function)

    def map_in_chunks(self, function: Callable[["Reception"], Any], limit: int) -> Any:
        """``function(self)``, on at most ``limit`` frames at a time, to bound the memory."""

        optional = {"prior": self.prior, "phases": self.phases}
        given = {name: x for name, x in optional.items() if x is not None}

        def of_chunk(r: tf.Tensor, h: tf.Tensor, no: tf.Tensor, *others: tf.Tensor) -> Any:
            named = dict(zip(given, others, strict=True))
            return function(Reception(r, Taps(h), no, self.band, self.frame, **named))

        return map_in_chunks(of_chunk, [self.r, self.taps.dense, self.no, *given.values()], limit)

    def whiten(self, extra: tf.Tensor, is_received: np.ndarray | None = None) -> "Reception":
        """Add the variances ``extra``, shaped like ``r``, to the noise, and scale it to be white.

        The samples at which ``is_received`` is 0 get no weight.
        """
        own_axes = list(range(1, extra.shape.rank))
        noise = tf.reshape(self.no, [-1] + [1] * len(own_axes)) + extra
        noise += kernels.tiny(noise.dtype)
        if is_received is None:
            no = tf.reduce_mean(noise, own_axes, keepdims=True)
            weights = tf.sqrt(no / noise)
        else:  # The cleanest samples keep their scale, so the solvers see what precision they need.
            no = tf.reduce_min(tf.where(is_received > 0, noise, np.inf), own_axes, keepdims=True)
            weights = tf.sqrt(no) * tf.math.rsqrt(noise) * is_received
        of_taps = weights[..., None, :, None] if self.band.antennas else weights[..., None]
        r, taps = kernels.scale(self.r, weights), self.taps.scale_rows(of_taps)
        return self._replace(r=r, taps=taps, no=tf.reshape(no, [-1]))
