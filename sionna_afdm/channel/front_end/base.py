"""The base of all front ends."""

import abc
import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import tensorflow as tf

from sionna_afdm.channel.front_end import placement
from sionna_afdm.core import (
    Batch,
    Layer,
    check_size,
    checked_output,
    checks,
    final,
    name_of,
    reshape,
    sizes,
)
from sionna_afdm.core.inspection.parts import accepted, parameters_of
from sionna_afdm.frame import Frame

CONTRACT = (
    "a front end asks for complex samples [..., T] in and out. Within a list, only the last "
    "part has to return T samples"
)


class StreamStage(NamedTuple):
    """How a front end works on a stream.

    Attributes:
        run: ``run(x, first, outputs)`` returns the output samples with the indices in the range
            ``outputs``. ``x`` holds the input samples from the index ``first`` on.
        memory: How many input samples ``x`` must hold before the new ones.
        latency: By how many input samples the output is later than that of a direct call.
        rate: The number of output samples per input sample.
    """

    run: Callable[[tf.Tensor, int, range], tf.Tensor]
    memory: int = 0
    latency: float = 0
    rate: Fraction = Fraction(1)


class FrontEnd(Layer, abc.ABC):
    """The base of all hardware impairments, which act on the samples before or after the channel.

    A subclass defines ``apply``. The layer takes samples ``[..., T]`` with any leading axes.

    Args:
        frame: The frame, for a front end that works on whole frames at their sample rate.

    Attributes:
        distorts: Whether the front end is nonlinear or random. A link finds that out by itself,
            unless one function joins this front end with a linear one.
        memory: On how many earlier samples an output sample depends, as in a filter.
    """

    distorts = False
    memory = 0
    #: The factor by which the front end raises the oversampling.
    rate_change = Fraction(1)
    shortcuts: ClassVar = dict.fromkeys(("distorts", "on_stream"), ("apply",))
    final_methods: ClassVar = final("Override apply, or wrap the layer in a function.")

    _always_double = ("start",)
    _unconverted = ("num_active", "num_devices", "num_blocks", "oversampling")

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

        If it accepts ``start``, or the front end has a ``memory``, then ``x`` may have any length.
        A link passes the consecutive frames of a block as one signal.
        """

    @property
    def has_clock(self) -> bool:
        """Whether the output depends on the time at which the samples are sent."""
        return "start" in parameters_of(self.apply)

    def on_stream(self, oversampling: int) -> StreamStage:
        """The front end as a part of one stream, which has this ``oversampling``."""

        def run(x: tf.Tensor, first: int, outputs: range) -> tf.Tensor:
            y = self(x, start=first / oversampling, oversampling=oversampling)
            return y[..., self.memory :]

        return StreamStage(run, self.memory)

    def _on_rows(self, x: tf.Tensor, **options: Any) -> tf.Tensor:
        """``apply``, for any leading axes."""
        item_rank = min(2 if self.frame and self.frame.antenna_shape else 1, x.shape.rank)
        rows = Batch(x, item_rank).flatten(x, item_rank)
        y = self.apply(rows, **accepted(self.apply, **options))
        y = checked_output(y, self, CONTRACT, [*rows.shape[:-1], None], self.cdtype)
        return reshape(y, [*sizes(x)[:-1], sizes(y)[-1]])

    def call(
        self,
        x: tf.Tensor,
        *,
        num_active: int | None = None,
        num_devices: int | None = None,
        num_blocks: int | None = None,
        start: tf.Tensor | None = None,
        oversampling: int | None = None,
    ) -> tf.Tensor:
        """Impair the samples ``[..., T]``. A link fills in the keywords that you leave out.

        Args:
            x: The samples.
            num_active: How many consecutive samples carry the signal, if the guard is zero padding.
            num_devices: The number of users among whom the antennas are divided, if there are
                several.
            num_blocks: The number of segments in the frame, each with a guard. ``num_active``
                counts the samples of one segment.
            start: The time of the first sample, in samples at the frame's rate, as float64.
            oversampling: The sample rate of ``x``, divided by that of the frame.
        """
        where, x = placement.current.get(), self._complex(x)
        if self.distorts and where is not None and where.only_filters:
            return x
        options: dict[str, Any] = {"num_blocks": 1}
        if where is not None and x.shape.rank and x.shape[-1] is not None:
            options |= where.keywords(x.shape[-1])
        given = {"num_active": num_active, "num_devices": num_devices, "num_blocks": num_blocks}
        options |= {name: value for name, value in given.items() if value is not None}
        runs_on = bool(self.memory) or self.has_clock
        if runs_on and (start is not None or oversampling is not None):
            factor = 1 if oversampling is None else checks.integer("oversampling", oversampling, 1)
            return self._on_rows(x, start=start, oversampling=factor, **options)
        if runs_on and where is not None and (y := self._in_link(x, where, options)) is not None:
            return y
        if self.frame is not None:
            fix = "Apply it to whole frames, at the frame's sample rate."
            fix += " For a stream, use StreamFrontEnd." * runs_on
            check_size("x", x, self.frame.num_samples, "the frame with its guard", fix)
        return self._on_rows(x, **options) if x.shape.rank else self._on_rows(x[None], **options)[0]

    def _in_link(
        self, x: tf.Tensor, where: placement.Placement, options: dict[str, Any]
    ) -> tf.Tensor | None:
        """The output for a link's consecutive frames, or ``None`` if ``x`` is something else."""
        apply = functools.partial(self._on_rows, **options)
        with placement.placed(None):  # Any front ends inside this one get the joined signal.
            y = where.run_on(self, self.rate_change, apply, x)
        if y is None and (where.clock.num_frames > 1 or where.clock.keys is not None):
            raise ValueError(
                f"{name_of(self)} must run on from frame to frame, but it got samples of the shape "
                f"{list(x.shape)}, which are not the link's frames. Give it whole frames, or use "
                "DoublySelectiveChannel(frame, model, continuous=False)."
            )
        return y
