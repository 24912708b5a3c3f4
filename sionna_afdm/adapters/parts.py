"""What the adapters of all kinds share."""

from collections.abc import Iterable
from typing import Any

from sionna_afdm.compat.packages import is_known


def users_objects(parts: Iterable[Any]) -> list[Any]:
    """The parts whose variables are weights. Those in Sionna's models, say, hold a topology."""
    return [part for part in parts if not is_known(part)]
