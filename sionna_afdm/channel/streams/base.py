"""What the layers on streams share."""

import abc

import tensorflow as tf

from sionna_afdm.core import Layer, checks, name_of
from sionna_afdm.core.inspection.graphs import GraphError


class StreamLayer(Layer, abc.ABC):
    """A layer that keeps its place in a stream from one call to the next.

    The leading axes of the samples are separate streams. They must stay the same in all calls.
    """

    runs_in_graph = False
    _batch_shape: tuple[int, ...] | None = None
    _position = 0

    @property
    def position(self) -> int:
        """The number of samples that the stream has taken so far."""
        return self._position

    def reset(self) -> None:
        """Start a new stream at time 0, with new random numbers. It may have another shape."""
        self._batch_shape, self._position = None, 0
        self._forget()

    def skip(self, num_samples: int) -> None:
        """Let the time of so many samples pass in silence. The cost does not grow with the time."""
        count = checks.integer("num_samples", num_samples)
        self._pass_silence(count)
        self._position += count

    @abc.abstractmethod
    def _forget(self) -> None:
        """Drop all that belongs to the last stream."""

    @abc.abstractmethod
    def _pass_silence(self, count: int) -> None:
        """Move on by ``count`` zeros."""

    def _checked(self, x: tf.Tensor) -> tf.Tensor:
        """The next samples, if they continue the stream."""
        if not tf.executing_eagerly():
            raise GraphError(
                f"{name_of(self)} keeps its place between calls, which a graph cannot do. Call it "
                "eagerly, with graph_mode=None. It compiles its own work."
            )
        if not x.shape.rank:
            raise ValueError("x is one number. Give samples [..., n].")
        shape = tuple(x.shape[:-1])
        if self._batch_shape not in (None, shape):
            raise ValueError(
                f"x has the shape {list(x.shape)}, but the stream began with the leading axes "
                f"{list(self._batch_shape or ())}. Keep those, or call reset() to start anew."
            )
        self._batch_shape = shape
        return self._complex(x)
