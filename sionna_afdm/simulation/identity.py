"""Tells whether a checkpoint was made with the same link."""

import hashlib
import json
from typing import Any

import numpy as np

from sionna_afdm.compat.packages import package_of
from sionna_afdm.inspection import members
from sionna_afdm.link import Link, OFDMSlot
from sionna_afdm.simulation.counts import Counts

#: These differ between two builds of one link, or do not affect its results.
_INCIDENTAL = ("name", "trainable", "shared_object_id", "module", "registered_name", "build_config")
#: Another CPU rounds differently, and flips at most this share of the errors.
_MOST_FLIPPED = 5e-4


def _essential(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _essential(value) for key, value in data.items() if key not in _INCIDENTAL}
    if isinstance(data, str) and len(data) > 1000:
        return hashlib.sha256(data.encode()).hexdigest()
    return [_essential(item) for item in data] if isinstance(data, list) else data


def _config_of(part: Any) -> Any:
    """``None`` for a part that has none, as some of Sionna's blocks and of the user's."""
    try:
        return _essential(json.loads(json.dumps(part.get_config())))
    except (TypeError, NotImplementedError):
        return None


def _weights_hash(link: Link) -> str:
    weights = b"".join(np.asarray(weight).tobytes() for weight in link.weights)
    return hashlib.sha256(weights).hexdigest()


def describe(link: Any, description: Any) -> dict[str, Any] | None:
    """The link as JSON data, with the user's description. ``None`` if there is neither."""
    found: dict[str, Any] = {}
    if description is not None:
        try:
            found["description"] = json.loads(json.dumps(description, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"description must be JSON data, such as a dict: {error}") from error
    if type(link) in (Link, OFDMSlot) and (config := _config_of(link)) is not None:
        found |= {"config": config, "weights": _weights_hash(link)}
    return found or None


def is_fully_described(link: Any, described: dict[str, Any] | None) -> bool:
    """Whether the user vouches for the link, or its config is all that there is to know."""
    if described is None:
        return False
    return "description" in described or not members.holds_users_code(link)


def fingerprint(link: Any) -> dict[str, Any]:
    """What a config does not show of a ``Link``: the settings inside the user's parts."""
    if not isinstance(link, Link):
        return {}
    inner = members.library_parts_in(link)
    own = {"frame": link.frame, "channel": link.channel, "equalizer": link.equalizer}
    own |= {"estimator": link.estimator, "encoder": link.encoder, "decoder": link.decoder}
    own = {name: x for name, x in own.items() if package_of(x) == "sionna_afdm"}
    configs = {path: _config_of(part) for path, part in (own | inner).items()}
    return members.settings_in(link) | configs | {"weights": _weights_hash(link)}


def counts_agree(stored: Counts, found: Counts) -> bool:
    """Whether two runs of the same batches are the same, up to rounding."""
    pairs = [(stored.bit_errors, found.bit_errors), (stored.block_errors, found.block_errors)]
    return stored[:4] == found[:4] and all(abs(a - b) <= _MOST_FLIPPED * a for a, b in pairs)


def first_difference(stored: Any, given: Any, path: str = "") -> str | None:
    """Where two pieces of JSON data differ, in words."""
    if stored == given:
        return None
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            inner = path if key in ("config", "arguments") else f"{path}.{key}".lstrip(".")
            if difference := first_difference(stored.get(key), given.get(key), inner):
                return difference
        return None
    return f"{path} is {stored!r:.80} in the file, but {given!r:.80} now"
