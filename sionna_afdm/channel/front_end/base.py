"""The base of all front ends."""

import abc
import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import tensorflow as tf

from sionna_afdm.core import Batch, Layer, check_size, checked_output, checks, final, reshape, sizes
from sionna_afdm.core.inspection.parts import accepted
from sionna_afdm.frame import Frame

CONTRACT = (
    "a front end asks for complex samples [..., T] in and out. Within a list, only the last "
    "part has to return T samples"
)


class Placement(NamedTuple):
    """What a link knows about the samples at one of its ends, as in ``FrontEnd.call``.

    With ``only_filters``, the front ends that state ``distorts`` pass their input on unchanged.
    """

    num_samples: int
    num_active: int
    num_devices: int
    num_blocks: int
    only_filters: bool

    def keywords(self, length: int) -> dict[str, int]:
        """The keywords for ``length`` samples, which may be oversampled or only a part."""
        if length < self.num_samples:
            return {"num_devices": self.num_devices}
        return {
            "num_active": length // self.num_samples * self.num_active,
            "num_devices": self.num_devices,
            "num_blocks": self.num_blocks,
        }


_placement = contextvars.ContextVar[Placement | None]("placement", default=None)


@contextlib.contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Tell every front end that runs in the body where it is, however it is wrapped."""
    token = _placement.set(placement)
    try:
        yield
    finally:
        _placement.reset(token)


class FrontEnd(Layer, abc.ABC):
    """The base of all hardware impairments, which act on the samples before or after the channel.

    A subclass defines ``apply``. The layer takes samples ``[..., T]`` with any leading axes.

    Args:
        frame: The frame, for a front end that works on whole frames at their sample rate.

    Attributes:
        distorts: Whether the front end is nonlinear or random. A link finds that out by itself,
            unless one function joins this front end with a linear one.
    """

    distorts = False
    shortcuts: ClassVar = {"distorts": ("apply",)}
    final_methods: ClassVar = final("Override apply, or wrap the layer in a function.")

    _unconverted = ("num_active", "num_devices", "num_blocks")

    def __init__(
        self, frame: Frame | None = None, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.frame: Any = frame
        if frame is not None:
            checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
            self._track_weights(frame)

    @abc.abstractmethod
    def apply(self, x: tf.Tensor) -> Any:
        """The impaired samples, for complex ``x [B, T]``. The output length may differ from T.

        If the front end has a frame with antennas, ``x`` is ``[B, antennas, T]``. Otherwise each
        antenna is a separate row. The method also receives each keyword of ``call`` that its
        signature accepts.
        """

    def call(
        self,
        x: tf.Tensor,
        *,
        num_active: int | None = None,
        num_devices: int | None = None,
        num_blocks: int | None = None,
    ) -> tf.Tensor:
        """Impair the samples ``[..., T]``. A link fills in the keywords that you leave out.

        Args:
            x: The samples.
            num_active: How many consecutive samples carry the signal, if the guard is zero padding.
            num_devices: The number of users among whom the antennas are divided, if there are
                several.
            num_blocks: The number of segments in the frame, each with a guard. ``num_active``
                counts the samples of one segment.
        """
        if self.frame is not None:
            fix = "Apply it to whole frames, at the frame's sample rate."
            check_size("x", x, self.frame.num_samples, "the frame with its guard", fix)
        placement = _placement.get()
        if self.distorts and placement is not None and placement.only_filters:
            return self._complex(x)
        if not x.shape.rank:
            return FrontEnd.call(self, x[None])[0]
        item_rank = min(2 if self.frame and self.frame.antenna_shape else 1, x.shape.rank)
        rows = Batch(x, item_rank).flatten(self._complex(x), item_rank)
        options = {"num_blocks": 1}
        if placement is not None and x.shape[-1] is not None:
            options |= placement.keywords(x.shape[-1])
        options = accepted(self.apply, **options) | accepted(
            self.apply, num_active=num_active, num_devices=num_devices, num_blocks=num_blocks
        )
        y = checked_output(
            self.apply(rows, **options), self, CONTRACT, [*rows.shape[:-1], None], self.cdtype
        )
        return reshape(y, [*sizes(x)[:-1], sizes(y)[-1]])
