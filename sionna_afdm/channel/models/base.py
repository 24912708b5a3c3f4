"""The contract of a channel model."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import tensorflow as tf

from sionna_afdm.core import Part
from sionna_afdm.frame import Frame

CONTRACT = (
    "a channel model asks for complex taps [batch_size, T or 1, Q+1], with the axes rx and tx "
    "after the first if the frame has antennas. Q is the model's max_delay"
)


class ChannelModel(Part, abc.ABC):
    """The base of all channel models. A model draws the channel taps of each frame.

    A subclass defines ``draw_taps``, in TensorFlow or NumPy, and sets the attributes whose values
    it knows. An attribute that stays ``None`` is measured from trial draws, or treated as unknown.
    The channel layer refuses a model whose trial draws contradict what it states.

    Attributes:
        max_delay: Q, the longest delay in samples: the number of taps minus 1.
        doppler_range: The lowest and the highest Doppler shift, in subcarrier spacings.
        mean_power: The mean of ``Σ_l |h[n, l]|²``. Here h[n, l] is tap l at sample n. A model that
            states its mean power may have any. Otherwise the power must be 1, unless the channel
            layer is given ``normalize``.
    """

    max_delay: int | None = None
    doppler_range: tuple[float, float] | None = None
    mean_power: float | None = None
    #: The span of the paths' delays, in samples. With a pulse, the taps span more than this.
    delay_spread: int | None = None
    #: The tap at which a path of delay 0 arrives. The taps before it hold the rise of a pulse.
    num_precursors = 0
    #: The only batch size that the model can draw, or ``None`` if it can draw any.
    fixed_batch_size: int | None = None
    #: Whether the taps differ from draw to draw.
    is_random = True
    #: ``[receivers, transmitters]``: the power that ``normalize`` gives the channel between each
    #: pair of devices. The antennas are divided equally among the devices.
    device_powers: Any = ((1.0,),)
    #: Any value that changes when a setter changes the model. The model's power is then measured
    #: again.
    settings_key: Any = None
    #: For a model that combines the models of several users, the source of each user's taps.
    user_sources: Sequence[Any] = ()
    #: For a model that only passes on the taps of a channel layer, the source of those taps.
    wrapped_source: Any = None
    #: Whether ``draw_taps`` can start at any time, at a cost that does not grow with that time.
    starts_anywhere = True
    #: Whether ``draw_taps`` can draw from a given ``tf_rng``, if it has that keyword.
    takes_rng = True
    #: Whether ``rare=True`` may steer the channel through that ``tf_rng``.
    can_be_steered = True
    #: A method like ``draw_taps`` that returns the library's ``Taps``, and builds no dense tensor.
    draw_compact: Any = None
    shortcuts: ClassVar = {"draw_compact": ("draw_taps",)}

    @abc.abstractmethod
    def draw_taps(self, frame: Frame, batch_size: Any) -> Any:
        """Draw the taps of independent frames: complex ``[batch_size, T, Q+1]``.

        For a static channel, the time axis may have length 1 in place of T. If the frame has
        antennas, the axes rx and tx follow the batch axis. The method also receives each of these
        keywords that its signature accepts:

        - ``dtype``: the complex TensorFlow type that is wanted.
        - ``start_time``: the time of the first sample in seconds. It is a NumPy float64, or in a
          graph a tensor of that type. With this keyword, the model says that it runs on in time. It
          is then called again with the same random numbers, and must give the same channels at the
          new time.
        - ``num_frames``: how many consecutive frames each draw spans. The method then returns
          ``batch_size * num_frames`` frames, with the frames of each draw next to each other.
          Without this keyword, the model is called once for each frame.
        - ``duration``: the seconds from time 0 within which all calls for these channels stay, if
          that is known and there may be several calls.
        - ``tf_rng``: a stand-in for ``config.tf_rng`` with the methods ``normal`` and ``uniform``.
          Draw all random numbers from it, with the batch as their first axis. ``rare=True`` needs
          this keyword. It also lets HARQ draw only the blocks that it sends again.
        """

    def in_units_of(self, frame: Frame) -> "ChannelModel":
        """The model to use on this frame. The channel layer calls this before any other method.

        A model that has converted seconds or hertz to the units of another frame returns a copy
        that is converted for this one.
        """
        return self

    def check_frame(self, frame: Frame) -> None:
        """Raise an error if the model does not suit this frame."""
        return None

    def length_on(self, frame: Frame) -> float:
        """The number of samples for which a draw can last."""
        return math.inf

    @property
    def states_power(self) -> bool:
        """Whether the user has chosen the power, so that it need not be 1."""
        return self.mean_power is not None

    def power_on(self, frame: Frame, num_frames: int) -> Any:
        """The exact mean power over ``num_frames`` consecutive frames, or ``None`` if unknown.

        It is one number, or one for each entry of ``device_powers``.
        """
        return self.mean_power


def check_antennas(
    name: str, shape: tuple[int, ...], frame: Frame, fix: str = "change the model"
) -> None:
    """Raise an error if the antenna ``shape``, ``(rx, tx)`` or empty, differs from the frame's."""
    if (shape or (1, 1)) != (frame.antenna_shape or (1, 1)):
        rx, tx = shape or (1, 1)
        wanted = "is a single-antenna one"
        if frame.antenna_shape:
            wanted = f"has {frame.num_rx_ant} and {frame.num_tx_ant}"
        raise ValueError(
            f"{name} has {rx} receive and {tx} transmit antennas, but the frame {wanted}. Use "
            f"Frame(..., num_tx_ant={tx}, num_rx_ant={rx}), or {fix}. Each polarization "
            "counts as an antenna."
        )


def samples_spanned(
    frame: Frame, num_frames: int | None, start_time: tf.Tensor | None, duration: float | None
) -> float:
    """For how many samples from time 0 a draw must be valid. It is infinite if that is unknown."""
    if duration is not None:
        return math.ceil(duration * frame.bandwidth - 1e-6)
    return (num_frames or 1) * frame.num_samples if start_time is None else math.inf
