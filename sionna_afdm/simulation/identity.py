"""Recognises a link by its configs and its weights."""

import hashlib
import json
import textwrap
from typing import Any

import keras
import numpy as np

from sionna_afdm.core.saving import Configurable, encode
from sionna_afdm.link import Link, LinkBase, OFDMSlot

#: These keys differ between two builds of one link, or do not affect its results.
_INCIDENTAL = ("name", "trainable", "shared_object_id", "module", "registered_name", "build_config")
#: A checkpoint with the key ``parts`` has the configs of these attributes in it.
_STORED_PARTS = ("frame", "channel", "equalizer", "estimator", "encoder", "decoder")


def _essential(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _essential(value) for key, value in data.items() if key not in _INCIDENTAL}
    if isinstance(data, str) and len(data) > 1000:
        return hashlib.sha256(data.encode()).hexdigest()
    return [_essential(item) for item in data] if isinstance(data, list) else data


def _config_of(value: Any) -> Any:
    """The config of ``value``, or ``None`` if it has none, like some Sionna and user parts."""
    try:
        data = value.get_config() if isinstance(value, Configurable) else encode(value)
        return _essential(json.loads(json.dumps(data)))
    except (TypeError, NotImplementedError):
        return None


def _weights_hash(link: LinkBase) -> str:
    """A hash of the weights, without those of an uplink's users. The stage outputs cover those."""
    left_out = set(map(id, link.signal_path.channel_layer.weights_of_users()))
    weights = b"".join(np.asarray(x).tobytes() for x in link.weights if id(x) not in left_out)
    return hashlib.sha256(weights).hexdigest()


def describe(link: Any, description: Any) -> dict[str, Any] | None:
    """The link's whole config, with the user's description. ``None`` if there is neither."""
    found: dict[str, Any] = {}
    if description is not None:
        try:
            found["description"] = json.loads(json.dumps(description, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"description must be JSON data, such as a dict: {error}") from error
    # The config of a subclass may not describe all that the subclass does.
    if type(link) in (Link, OFDMSlot) and (config := _config_of(link)) is not None:
        found |= {"config": config, "weights": _weights_hash(link)}
    return found or None


def _outline(value: Any) -> Any:
    """Like a config, but with ``None`` for each piece that has none."""
    if isinstance(value, list | tuple):
        return [_outline(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _outline(x) for name, x in value.items() if name not in _INCIDENTAL}
    if not isinstance(value, Configurable):
        # The config of a Keras layer may hold code, which changes with its place in a file.
        return None if isinstance(value, keras.layers.Layer) else _config_of(value)
    try:
        return {"class_name": type(value).__name__, "config": _outline(value.arguments())}
    except TypeError:
        return None


def part_configs(link: Any) -> dict[str, Any]:
    """The config of each part that has one, and the hash of the weights."""
    if not isinstance(link, LinkBase):
        return {}
    return (_outline(link) or {}).get("config", {}) | {"weights": _weights_hash(link)}


def difference_from_parts(stored: dict[str, Any], link: Any) -> str | None:
    """Where the link differs from the configs among a checkpoint's ``parts``."""
    if not isinstance(link, Link):
        return None
    now = {name: _config_of(getattr(link, name)) for name in _STORED_PARTS}
    now["weights"] = _weights_hash(link)
    names = [name for name in now if stored.get(name) is not None]
    return first_difference({x: stored[x] for x in names}, {x: now[x] for x in names})


def _shown(value: Any) -> str:
    return textwrap.shorten(repr(value), 80, placeholder=" ...")


def first_difference(stored: Any, given: Any, path: str = "") -> str | None:
    """Where two pieces of JSON data differ, in words."""
    if stored == given:
        return None
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        stored, given = dict(enumerate(stored)), dict(enumerate(given))
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            inner = path if key in ("config", "arguments") else f"{path}.{key}".lstrip(".")
            if difference := first_difference(stored.get(key), given.get(key), inner):
                return difference
        return None
    return f"{path} is {_shown(stored)} in the file, but {_shown(given)} now"
