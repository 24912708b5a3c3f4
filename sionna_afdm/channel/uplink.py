"""Several users who send at once."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.channel.doubly_selective import DoublySelectiveChannel
from sionna_afdm.channel.keyed_rng import Rng
from sionna_afdm.channel.layer_model import LayerModel
from sionna_afdm.channel.models.adapter import TapSource
from sionna_afdm.channel.models.base import ChannelModel
from sionna_afdm.core import Size, checks, pad_last_axis, register
from sionna_afdm.core.given_normals import GivenNormals
from sionna_afdm.frame import Frame
from sionna_afdm.kernels import Taps
from sionna_afdm.kernels.compact_taps import BasisCoefficients


def _as_model(model: Any) -> Any:
    """Wrap a user's channel layer as a model. Any other ``model`` is returned unchanged."""
    if not isinstance(model, DoublySelectiveChannel):
        return model
    if model.continuous is not None:
        raise ValueError(
            "a user's channel in an Uplink cannot set continuous, as all users share one clock. "
            "Wrap the whole Uplink in a DoublySelectiveChannel, and give that layer the argument."
        )
    return LayerModel(model)


def _checked_errors(errors: ArrayLike | None, count: int) -> np.ndarray:
    name = "timing_errors (in samples, one per user)"
    given = checks.vector(name, np.zeros(count) if errors is None else errors, count)
    if np.any(given != np.round(given)):
        raise checks.ArgumentError(
            f"timing_errors must be whole samples, but they are {given}. Add the fraction to the "
            "delays of that user's paths, and give the paths a pulse.",
            "timing_errors",
        )
    return checks.vector(name, given, dtype=int)


def _later(h: Taps, count: int) -> Taps:
    """The taps, delayed by ``count`` samples."""
    if not count:
        return h
    if not h.suits_fft:
        return Taps(pad_last_axis(h.dense, before=count))
    return h.smallest().rebatch(lambda x, _: pad_last_axis(x, before=count))


@register
class Uplink(ChannelModel):
    """A multi-user uplink: each transmit antenna is a user with its own channel model and power.

    Each user is a separate device. So the channel layer's ``normalize`` scales each user's channel
    separately, and keeps ``powers_db``. ``PhaseNoise`` at the transmitter gives each user a
    separate oscillator.

    The users are aligned in time: a path of delay 0 arrives at the same tap for all of them,
    whatever pulse or lag window their models have.

    Args:
        frame: The frame, with one transmit antenna per user.
        models: One channel model per user, for one transmit antenna and the frame's receive
            antennas. To set options such as ``normalize`` for one user, give a
            ``DoublySelectiveChannel`` that is built for
            ``frame.with_antennas(1, frame.num_rx_ant)``.
        powers_db: Each user's received power in dB, which is 0 by default. Eb/N0 refers to a user
            at 0 dB.
        timing_errors: How late each user's signal arrives, in whole samples, which is 0 by default.
            A negative error makes it early.
    """

    def __init__(
        self,
        frame: Frame,
        models: Sequence[Any],
        powers_db: Any = None,
        timing_errors: ArrayLike | None = None,
    ) -> None:
        self.frame = checks.instance("frame", frame, Frame, "a Frame")
        self.models = tuple(checks.instance("models", models, Iterable, "a list, one per user"))
        if len(self.models) != frame.num_tx_ant:
            raise ValueError(
                f"there are {len(self.models)} users, but the frame has "
                f"num_tx_ant={frame.num_tx_ant}. Use Frame(..., "
                f"num_tx_ant={len(self.models)})."
            )
        powers_db = np.zeros(len(self.models)) if powers_db is None else powers_db
        self.powers_db = checks.vector("powers_db (one per user)", powers_db, len(self.models))
        self.device_powers = 10 ** (self.powers_db[None] / 10)
        # The channel layer checks the guard, against the delays of the aligned users.
        single = frame.with_antennas(1, frame.num_rx_ant).replace(allow_overlap=True)
        self.user_sources = users = tuple(TapSource(single, _as_model(x)) for x in self.models)
        self.timing_errors = _checked_errors(timing_errors, len(users))
        precursors = np.array([user.model.num_precursors for user in users])
        self.num_precursors = int(max(precursors.max(), (precursors - self.timing_errors).max()))
        self._shifts = (self.num_precursors - precursors + self.timing_errors).tolist()
        self.max_delay = max(x.num_taps + n for x, n in zip(users, self._shifts, strict=True)) - 1
        latest = max(x.delay_spread + n for x, n in zip(users, self.timing_errors, strict=True))
        self.delay_spread = int(latest - self.timing_errors.min())
        ranges = [user.doppler_range for user in users if user.doppler_range]
        is_known = len(ranges) == len(users)
        self.doppler_range = (float(np.min(ranges)), float(np.max(ranges))) if is_known else None
        self.is_random = any(user.is_random for user in users)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Uplink":
        """Restore an uplink. Up to release 0.3, each user was late by its own precursors."""
        uplink = super().from_config(config)
        precursors = np.array([user.model.num_precursors for user in uplink.user_sources])
        if "timing_errors" in config or not np.ptp(precursors):
            return uplink
        return uplink.replace(timing_errors=precursors - precursors.max())

    @property
    def fixed_batch_size(self) -> int | None:  # type: ignore[override]
        """The largest fixed batch size among the users. Each model checks it when it draws."""
        return max(user.model.fixed_batch_size or 0 for user in self.user_sources) or None

    @property
    def settings_key(self) -> Any:  # type: ignore[override]
        """A value that changes with any user's settings."""
        return [user.model.settings_key for user in self.user_sources]

    @property
    def mean_power(self) -> float:  # type: ignore[override]
        """The mean power, averaged over the users."""
        return float(self.power_on(self.frame, 1).mean())

    def power_on(self, frame: Frame, num_frames: int) -> np.ndarray:
        """The mean power of each user, including ``powers_db``."""
        powers = [user.mean_powers(num_frames).mean() for user in self.user_sources]
        return np.array(powers) * self.device_powers

    def in_units_of(self, frame: Frame) -> "Uplink":
        """The same users, with their models in the units of this frame."""
        checks.instance("frame", frame, Frame, "a Frame")
        if frame.shares_channels_with(self.frame):
            return self
        single = frame.with_antennas(1, frame.num_rx_ant)
        models = [
            x.replace(frame=single) if isinstance(x, DoublySelectiveChannel) else x
            for x in self.models
        ]
        return self.replace(frame=frame, models=models)

    def check_frame(self, frame: Frame) -> None:
        """Refuse a frame whose timing or antennas differ from those of the uplink's frame."""
        if not frame.shares_channels_with(self.frame):
            raise ValueError(
                "the Uplink was built for another frame. Use uplink.in_units_of(frame)."
            )

    def draw_taps(self, frame: Frame, batch_size: Size, *args: Any, **options: Any) -> tf.Tensor:
        """The users' taps side by side. The options are those of ``draw_compact``."""
        uplink = self.in_units_of(frame)
        return Uplink.draw_compact(uplink, frame, batch_size, *args, **options).to_tensor()

    def draw_compact(
        self,
        frame: Frame,
        batch_size: Any,
        dtype: tf.DType = tf.complex64,
        num_frames: int | None = None,
        start_time: tf.Tensor | None = None,
        tf_rng: Rng | None = None,
        duration: float | None = None,
    ) -> Taps:
        """``draw_taps``, without a dense tensor if all users' channels have many taps."""
        if isinstance(tf_rng, GivenNormals) and any(x != self.models[0] for x in self.models):
            raise ValueError(
                "rare=True concentrates on the user with the most errors at a low Eb/N0, and "
                "could miss a user with another kind of channel. Give all users the same model. "
                "Their powers may differ."
            )
        options = dtype, num_frames, start_time, tf_rng, duration
        drawn = [x.draw(batch_size, *options) for x in self.user_sources]
        users = list(map(_later, drawn, self._shifts))
        amplitudes, width = (10 ** (self.powers_db / 20)).tolist(), max(x.shape[-1] for x in users)

        def side_by_side(parts: Iterable[tf.Tensor]) -> tf.Tensor:
            scaled = (x * amplitude for x, amplitude in zip(parts, amplitudes, strict=True))
            return tf.concat([pad_last_axis(x, after=width - x.shape[-1]) for x in scaled], 2)

        if not all(user.suits_fft for user in users):
            return Taps(side_by_side(user.dense for user in users))
        # The users' basis functions are interleaved, so that the weak terms of all users come last.
        terms = max(user.operands[1].shape[1] for user in users)
        coefficients, bases = [], []
        for own, (c, basis) in zip(np.eye(len(users)), (x.operands for x in users), strict=True):
            c = tf.pad(c, [(0, 0)] * 3 + [(0, terms - basis.shape[1]), (0, 0)])
            spread = c[..., None, :] * own[:, None]
            coefficients.append(
                tf.reshape(spread, [-1, *c.shape[1:3], terms * len(users), c.shape[-1]])
            )
            bases.append(pad_last_axis(basis, after=terms - basis.shape[1]))
        basis = tf.reshape(tf.stack(bases, 2), [frame.num_samples, -1])
        return Taps(None, BasisCoefficients(side_by_side(coefficients), None, basis))
