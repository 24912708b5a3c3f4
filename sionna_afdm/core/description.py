"""The base of the objects that describe a link: waveforms, frames, pilots and paths."""

from typing import Any

import numpy as np

from sionna_afdm.core.saving import Configurable


class Description(Configurable):
    """Compares and prints by its arguments, and cannot be changed.

    Layers compile a description's values in, so a later change would be silently ignored.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot be changed. Build a new {kind}.")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)) or type(other) is not type(self):
            return False
        theirs = other._arguments()
        return all(np.array_equal(value, theirs[name]) for name, value in self._arguments().items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in self._arguments().items()
            if value is not None
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"
