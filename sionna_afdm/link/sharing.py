"""Stores the frame only once in a link's config, although many of the parts hold it."""

from collections.abc import Callable
from typing import Any

from sionna_afdm.core.saving import decode


def _map_parts(config: dict[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """``config``, with ``change`` applied to the frame of each part, at any depth."""

    def visit(entry: Any) -> Any:
        if isinstance(entry, list):
            return [visit(item) for item in entry]
        if not isinstance(entry, dict):
            return entry
        return {key: change(x) if key == "frame" else visit(x) for key, x in entry.items()}

    return {name: entry if name == "frame" else visit(entry) for name, entry in config.items()}


def without_frames(config: dict[str, Any]) -> dict[str, Any]:
    """A link's config, with ``None`` wherever a part has the link's own frame."""
    if "frame" not in config:  # A subclass may have other arguments.
        return config

    def same(entry: Any) -> bool:
        is_object = isinstance(entry, dict) and entry.get("class_name") == "Frame"
        return is_object and entry["config"] == config["frame"]["config"]

    return _map_parts(config, lambda entry: None if same(entry) else entry)


def with_frames(config: dict[str, Any]) -> dict[str, Any]:
    """A link's config, in which the link and all its parts have the same, decoded frame."""
    if "frame" not in config:
        return config
    frame = decode(config["frame"])
    return _map_parts(config, lambda entry: frame if entry is None else entry) | {"frame": frame}
