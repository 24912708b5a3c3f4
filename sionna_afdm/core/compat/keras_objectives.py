"""Sets up Keras's losses and metrics for LLRs. By default most of them expect probabilities."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from sionna_afdm.core import checks
from sionna_afdm.core.compat.keras_state import MinimizedMean, function_in
from sionna_afdm.core.compat.packages import package_of
from sionna_afdm.core.contracts import name_of

#: A loss or a metric: a function ``(bits, llr)``, or an object of Keras.
Objective = Callable[..., Any]
#: Keras's bases that a user fills with a formula of their own.
_BASES = ("Loss", "Metric", "Mean", "Sum", "MeanMetricWrapper", "LossFunctionWrapper")
#: These take any real score whose sign is the decision.
_ON_SCORES = ("hinge", "squaredhinge")
_ON_LOGITS = ("binarycrossentropy", "binaryfocalcrossentropy", "auc")
_ON_DECISIONS = (
    *("binaryaccuracy", "binaryiou", "precision", "recall"),
    *("truepositives", "truenegatives", "falsepositives", "falsenegatives"),
)


@keras.saving.register_keras_serializable("sionna_afdm")
class BitErrorRate(MinimizedMean):
    """The share of the bits whose LLR has the wrong sign."""

    def __init__(self, name: str = "ber", dtype: str | None = None) -> None:
        super().__init__(name, dtype)

    def update_state(
        self, bits: tf.Tensor, llr: tf.Tensor, sample_weight: tf.Tensor | None = None
    ) -> None:
        """Count a batch."""
        is_wrong = tf.cast((llr > 0) != (bits > 0.5), self.dtype)
        super().update_state(tf.reduce_mean(is_wrong, -1), sample_weight)


def _entries(spelling: object) -> list[Any]:
    """The entries of nested lists and dicts. A link has one output, to which they all apply."""
    if isinstance(spelling, dict) and "class_name" not in spelling:
        spelling = list(spelling.values())
    if isinstance(spelling, list | tuple):
        return [entry for item in spelling for entry in _entries(item)]
    return [] if spelling is None else [spelling]


def _changes(name: str, settings: dict[str, Any], argument: str) -> dict[str, Any]:
    """The ``settings`` that must change for Keras's loss or metric ``name`` to take LLRs."""
    kind = name.replace("_", "").lower()
    if kind in _ON_SCORES:
        return {}
    if kind in _ON_LOGITS:
        return {} if settings.get("from_logits") else {"from_logits": True}
    key = "thresholds" if "thresholds" in settings else "threshold"
    if kind in _ON_DECISIONS and not settings.get("top_k"):
        if settings.get(key) in (0, [0]):
            return {}
        if settings.get(key) in (None, 0.5, [0.5]):
            return {key: 0.0}
    raise checks.ArgumentError(
        f"{argument} holds Keras's {name}, which as given does not apply to bits and their LLRs. "
        "Use 'binary_crossentropy' or 'accuracy', or give a function (bits, llr) of your own. "
        "There, tf.sigmoid(llr) is the probability of a 1.",
        argument,
    )


def _function_on_llrs(function: Objective, name: str, argument: str) -> Objective:
    """A function, with any keywords from ``functools.partial``, set up for LLRs."""
    plain, settings = function, {}
    if isinstance(function, functools.partial):
        plain, settings = function.func, function.keywords
    if package_of(plain) != "keras":
        return function
    changes = _changes(name_of(plain), settings, argument)
    if not changes:
        return function
    if argument != "loss":
        return keras.metrics.MeanMetricWrapper(plain, name=name, **settings | changes)
    kind = getattr(keras.losses, plain.__name__.title().replace("_", ""), None)
    if kind is None:
        raise checks.ArgumentError(f"{name} is a metric. Use it in metrics.", argument)
    return kind(**settings | changes)


def _on_llrs(objective: Objective, name: str, argument: str) -> Objective:
    """``objective`` itself if it takes LLRs, and otherwise a copy that does."""
    if not isinstance(objective, keras.losses.Loss | keras.metrics.Metric):
        return _function_on_llrs(objective, name, argument)
    if type(objective) is keras.metrics.MeanMetricWrapper:
        function = function_in(objective)
        changed = _on_llrs(function, objective.name, argument)
        return objective if changed is function else changed
    base: type[keras.metrics.Metric | keras.losses.Loss]
    base = next(x for x in type(objective).__mro__ if package_of(x) == "keras")
    if base.__name__ in _BASES and base is not type(objective):
        return objective
    settings = base.get_config(objective)
    changes = _changes(base.__name__, settings, argument)
    if changes and base is not type(objective):
        ((key, value),) = changes.items()
        raise checks.ArgumentError(
            f"{name_of(objective)} expects probabilities, but gets LLRs. Give it {key}={value}.",
            argument,
        )
    return base.from_config(settings | changes) if changes else objective


def loss_on_llrs(spelling: object) -> Objective:
    """The one loss that ``spelling`` names, by default the binary cross-entropy."""
    loss, *others = _entries(spelling) or ["bce"]
    if others:
        raise checks.ArgumentError(
            f"loss has {1 + len(others)} entries, but a link has one output. Give one function "
            "(bits, llr) that adds the terms.",
            "loss",
        )
    is_generic = isinstance(loss, str) and loss.lower() in ("crossentropy", "ce")
    loss = keras.losses.get("bce" if is_generic else loss)
    if isinstance(loss, keras.metrics.Metric):
        raise checks.ArgumentError(f"{name_of(loss)} is a metric. Use it in metrics.", "loss")
    return _on_llrs(loss, name_of(loss), "loss")


def loss_weight(spelling: object) -> float | None:
    """The weight of the one loss, if ``spelling`` gives one."""
    weights = _entries(spelling)
    return float(checks.vector("loss_weights", weights, 1)[0]) if weights else None


def metrics_on_llrs(spelling: object, argument: str) -> list[Objective]:
    """The metrics that ``spelling`` names, under the names that Keras would give them."""

    def metric(entry: Any) -> Objective:
        if not isinstance(entry, str):
            found = keras.metrics.get(entry)
            return _on_llrs(found, name_of(getattr(found, "func", found)), argument)
        if entry == "ber":
            return BitErrorRate()
        is_accuracy = entry.lower() in ("accuracy", "acc")
        found = keras.metrics.get("BinaryAccuracy" if is_accuracy else entry)
        if inspect.isfunction(found):
            found = keras.metrics.MeanMetricWrapper(found)
        found.name = entry
        return _on_llrs(found, entry, argument)

    return [metric(entry) for entry in _entries(spelling)]
