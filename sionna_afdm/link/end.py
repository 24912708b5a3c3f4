"""What the transmitter and the receiver share."""

from collections.abc import Iterable
from typing import Any

import keras

from sionna_afdm.channel.front_end.chain import FrontEndChain
from sionna_afdm.channel.front_end.placement import Clock, Mounting
from sionna_afdm.core import Layer, weights_of
from sionna_afdm.core.inspection.parts import users_objects
from sionna_afdm.core.saving import migration
from sionna_afdm.frame import Frame
from sionna_afdm.link import agreement
from sionna_afdm.link.options import HasOptions, Options, take
from sionna_afdm.link.scheme import ALTERNATIVES, Scheme, Stage, as_stored


class LinkEnd(HasOptions, Layer):
    """One end of a link. A link builds both its ends on one ``Scheme``, in place of a frame.

    Attributes:
        stages: The layers that the end runs, by the names that ``stages`` takes.
        front_end: The parts of the end's front end.
    """

    alternative_arguments = ALTERNATIVES
    stages: dict[str, Stage]
    front_end: tuple[Stage, ...] | None

    def __init__(
        self,
        frame: Frame | Scheme,
        precision: str | None,
        takes_complex: bool,
        equalizer: Stage | None,
        options: Options,
    ) -> None:
        Layer.__init__(self, precision, takes_complex, **self._split_keras(options))
        if isinstance(frame, Scheme):
            self._restate(dict.fromkeys(frame.given, ...))
            scheme = frame
        else:
            scheme = Scheme(frame, self.precision, equalizer, None, **take(options, Scheme))
        self.scheme, self.frame, self.layout = scheme, scheme.frame, scheme.layout

    def _chain_of(
        self, parts: tuple[Stage, ...] | None, num_devices: int, antenna_shape: tuple[int, ...]
    ) -> FrontEndChain | None:
        if parts is None:
            return None
        frame, layout, samples = self.frame, self.layout, self.scheme.outer.num_samples
        active, blocks = frame.num_active, frame.num_blocks
        if samples > frame.num_samples:  # The slot is followed by silence.
            active, blocks = frame.num_samples, 1
        mounting = Mounting(samples, active, num_devices, blocks, antenna_shape)
        clock = Clock(layout.num_frames if layout.is_continuous else 1)
        return FrontEndChain(parts, self.precision, mounting, clock)

    def _adopt(self, parts: Iterable[Stage | None], options: Options) -> None:
        """Check and track the ``parts``, the front end and the user's stages. Close the end."""
        scheme, code = self.scheme, self.scheme.code
        given_stages = [x for name, x in scheme.stages.items() if name in self.stages]
        given_parts = [part for part in parts if part is not None]
        for part in (*given_parts, *given_stages):
            agreement.check_part(part, scheme.frame, scheme.constellation)
        for part in self.front_end or ():
            agreement.check_part(part, scheme.outer, scheme.constellation)
        present = [*given_parts, *(self.front_end or ()), *given_stages]
        others = [code.encoder, code.decoder, code.interleaver, *without_layers(present)]
        self._track_weights([scheme.modulation, code.code, *others])
        self._close(scheme.options | options)

    def load_own_variables(self, store: Any) -> None:
        """Keras's method. Up to release 0.3, an end had the weights of only two of its parts."""
        oldest = weights_of([self.scheme.modulation, self.scheme.code.code])
        migration.load_own_weights(self, store, oldest)

    def arguments(self) -> Options:
        """What the constructor needs to build an equal layer."""
        return as_stored(super().arguments())

    def _kept_arguments(self) -> Options:
        kept = super()._kept_arguments()
        return kept | {"stages": self.scheme.stages} if "stages" in kept else kept


def without_layers(parts: Iterable[Any]) -> list[Any]:
    """The user's own objects among ``parts`` whose weights Keras does not find by itself."""
    return [part for part in users_objects(parts) if not isinstance(part, keras.layers.Layer)]
