"""The one step that brings the saved models of earlier releases up to date.

A file names only public classes and their arguments. An argument that a file lacks takes its
default. To change the arguments of a class, or what a default means, add a step here.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras

Config = dict[str, Any]
#: The name of the layer around the bare model of a stored slot. Its weights keep their old place.
SLOTS_OWN_CHANNEL = "slots_own_channel"


def _shared_arguments(config: Config) -> Config:
    """Up to release 0.3, both ends stored the internal classes ``Layout`` and ``Code``."""
    layout, code = config["layout"]["config"], config["code"]["config"]
    kept = ("precision", "name", "trainable", "modulation", "num_devices")
    found = {name: config[name] for name in kept if name in config}
    found |= {name: layout[name] for name in ("frame", "per_stream", "continuous")}
    found |= {name: x for name, x in code.items() if name != "capacity"}
    if config.get("modulation") is None:
        found["constellation"] = config["constellation"]
    return _without_block_size(found)


def _present(stages: Config) -> Config:
    return {name: stage for name, stage in stages.items() if stage is not None}


def _transmitter(config: Config) -> Config:
    if "layout" not in config:
        return config
    names = ["inserter", "modulator", "guard"][-len(config["stages"]) :]
    stages = {"mapper": config["mapper"]} | dict(zip(names, config["stages"], strict=True))
    own = {"tx_front_end": config["front_end"], "stages": _present(stages)}
    return _shared_arguments(config) | own


def _receiver(config: Config) -> Config:
    if "layout" not in config:
        return config
    transmitter = config.get("transmitter")
    return _shared_arguments(config) | {
        "equalizer": config["equalizer"],
        "csi": config["estimator"] or "perfect",
        "num_turbo_iter": config["num_turbo_iter"],
        "rx_front_end": config["front_end"],
        "stages": _present({name: config[name] for name in ("extractor", "demapper")}),
        "distortion": "ignored" if transmitter is None else "known",
        "transmitter": transmitter,
    }


def _without_block_size(config: Config) -> Config:
    """A ``Code`` has its own k. Release 0.3 stored a wrong one for some transport blocks."""
    return config | {"num_info_bits": None} if config.get("code") else config


def _link(config: Config) -> Config:
    """Up to release 0.3, a link ignored all distortion, unless the file says otherwise.

    Its retransmissions had independent channels.
    """
    config = _without_block_size(config)
    if config.get("rv") is not None:
        config = {"harq_interval": math.inf} | config
    may_distort = any(map(config.get, ("tx_front_end", "rx_front_end", "stages")))
    return {"distortion": "ignored"} | config if may_distort else config


def _is_channel_layer(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("class_name") == "DoublySelectiveChannel"


def _slot(config: Config) -> Config:
    """Up to release 0.3, the slots of a codeword were independent on a bare model."""
    model, is_coded = config["model"], config.get("encoder") or config.get("code")
    if "harq_interval" in config or _is_channel_layer(model) or not is_coded:
        return _link(config)
    layer = {"frame": config["frame"], "model": model, "precision": config["precision"]}
    layer |= {"continuous": False, "normalize": False, "name": SLOTS_OWN_CHANNEL}
    entry = {"class_name": "DoublySelectiveChannel", "module": None, "config": layer}
    return _link(
        config | {"model": entry | {"registered_name": "sionna_afdm>DoublySelectiveChannel"}}
    )


def _uplink(config: Config) -> Config:
    """Up to release 0.3, a user's channel layer stored ``continuous=False``, to no effect."""

    def without_choice(model: Any) -> Any:
        return (
            model | {"config": model["config"] | {"continuous": None}}
            if _is_channel_layer(model)
            else model
        )

    return config | {"models": list(map(without_choice, config["models"]))}


def _channel_estimator(config: Config) -> Config:
    """Up to release 0.3, the estimator assumed a flat spectrum, and was not calibrated."""
    return {"doppler_spectrum": "flat", "calibrated": False} | config


def _embedded_pilots(config: Config) -> Config:
    """Up to release 0.3, OFDM's pilots had no Doppler margin."""
    return {"doppler_margin": 0} | config


_STEPS: dict[str, Callable[[Config], Config]] = {
    "sionna_afdm>Link": _link,
    "sionna_afdm>OFDMSlot": _slot,
    "sionna_afdm>Uplink": _uplink,
    "sionna_afdm>Transmitter": _transmitter,
    "sionna_afdm>Receiver": _receiver,
    "sionna_afdm>ChannelEstimator": _channel_estimator,
    "sionna_afdm>EmbeddedPilots": _embedded_pilots,
}


def current_config(registered_name: str, config: Config) -> Config:
    """A stored config, with the arguments that its class takes today."""
    step = _STEPS.get(registered_name)
    return config if step is None else step(config)


def load_own_weights(layer: keras.layers.Layer, store: Any, oldest: Sequence[Any]) -> None:
    """Keras's ``load_own_variables``, for a layer of which a file may hold only some weights.

    An earlier release stored only the ``oldest`` weights. And a file has none for a layer that it
    holds twice, whose copies share their weights.
    """
    if len(store.keys()) not in (0, len(oldest)):
        return keras.layers.Layer.load_own_variables(layer, store)
    stored = [weight for weight in layer.weights if any(weight is x for x in oldest)]
    for index, weight in enumerate(stored[: len(store.keys())]):
        weight.assign(store[str(index)])
