"""Recognises a link by its config and its weights."""

import hashlib
import json
import textwrap
from typing import Any

import numpy as np

from sionna_afdm.link import Link, OFDMSlot

#: These keys differ between two builds of one link, or do not affect its results.
_INCIDENTAL = {"name", "trainable", "shared_object_id", "module", "registered_name"}
_INCIDENTAL |= {"build_config", "as_given", "profile"}


def _essential(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _essential(value) for key, value in data.items() if key not in _INCIDENTAL}
    if isinstance(data, str) and len(data) > 1000:
        return hashlib.sha256(data.encode()).hexdigest()
    return [_essential(item) for item in data] if isinstance(data, list) else data


def _config_of(link: Link) -> Any:
    """The link's config, or ``None`` if a part has none, like some of Sionna's and the user's."""
    try:
        return _essential(json.loads(json.dumps(link.get_config())))
    except (TypeError, NotImplementedError):
        return None


def describe(link: Any, description: object) -> dict[str, Any] | None:
    """The link's whole config, with the user's description. ``None`` if there is neither."""
    found: dict[str, Any] = {}
    if description is not None:
        try:
            found["description"] = json.loads(json.dumps(description, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"description must be JSON data, such as a dict: {error}") from error
    # The config of a subclass may not describe all that the subclass does.
    if type(link) in (Link, OFDMSlot) and (config := _config_of(link)) is not None:
        weights = b"".join(np.asarray(x).tobytes() for x in link.weights)
        found |= {"config": config, "weights": hashlib.sha256(weights).hexdigest()}
    return found or None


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
