"""Keras's ``compile``, ``fit`` and ``evaluate`` for a link, which draws its own data."""

import numbers
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, checks, trial_run, weights_of
from sionna_afdm.core.compat.keras_state import MinimizedMean, layers_in
from sionna_afdm.core.inspection.graphs import fastest_mode
from sionna_afdm.link.agreement import unshared_constellation
from sionna_afdm.link.base import LinkBase
from sionna_afdm.link.trial import check_trained_energy, sent_energy
from sionna_afdm.receiver.estimation.estimator import FIXED_WAVEFORM, ChannelEstimator

_USUAL_STEPS, _VALIDATION_STEPS, _USUAL_BATCH = 100, 10, 256
#: The multiples of this number, modulo 1, cover [0, 1) evenly over any run of them.
_GOLDEN = (5**0.5 - 1) / 2
_HOW = "Give ebno_db=(lowest, highest). For one Eb/N0 per block, pass an array as x."
_SHAPE = f"x must come in batches of the shape [blocks], as the link draws the bits. {_HOW}"


@keras.saving.register_keras_serializable("sionna_afdm")
class BitErrorRate(MinimizedMean):
    """The share of the bits whose LLR has the wrong sign."""

    def __init__(self, name: str = "ber", dtype: Any = None) -> None:
        super().__init__(name, dtype)

    def update_state(self, bits: tf.Tensor, llr: tf.Tensor, sample_weight: Any = None) -> Any:
        """Count a batch."""
        is_wrong = tf.cast((llr > 0) != (bits > 0.5), self.dtype)
        return super().update_state(tf.reduce_mean(is_wrong, -1), sample_weight)


def _loss_on_llrs(loss: Any) -> Any:
    """The loss, set up for LLRs. By default, Keras's cross-entropy expects probabilities."""
    if loss is None or loss in ("binary_crossentropy", "bce", keras.losses.binary_crossentropy):
        return keras.losses.BinaryCrossentropy(from_logits=True)
    if isinstance(loss, keras.losses.BinaryCrossentropy) and not loss.from_logits:
        raise ValueError("a link gives LLRs. Leave out the loss, or give it from_logits=True.")
    return loss


def _metric_on_llrs(metric: Any) -> Any:
    """The metric, set up for LLRs. Their decision threshold is 0, and not 0.5."""
    is_accuracy = metric in ("accuracy", "acc", "binary_accuracy")
    return keras.metrics.BinaryAccuracy(metric, threshold=0.0) if is_accuracy else metric


def _is_range(value: Any) -> bool:
    """Whether ``value`` is one number or a plain pair, rather than an array of Eb/N0 per block."""
    is_pair = isinstance(value, list | tuple) and len(value) <= 2
    return all(isinstance(x, numbers.Real) for x in (value if is_pair else [value]))


def _checked_levels(x: Any) -> Any:
    """An array of Eb/N0, checked. A data set stays as it is."""
    if not isinstance(x, list | tuple | range | np.ndarray | tf.Tensor):
        return x
    if np.shape(x)[1:] not in ((), (1,)):
        raise ValueError(_SHAPE)
    return checks.vector("x, the Eb/N0 of each block,", np.ravel(x))


def _levels(ebno_db: Any, count: int) -> np.ndarray:
    """An Eb/N0 for each of ``count`` blocks, spread evenly over the range ``ebno_db``, in dB."""
    ends = checks.vector("ebno_db", np.atleast_1d(ebno_db))
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"ebno_db must be a number or a range, not {ebno_db!r:.60}. {_HOW}")
    return ends[0] + (ends[-1] - ends[0]) * ((0.5 + _GOLDEN * np.arange(count)) % 1)


def _reached(gradients: list[Any], weights: list[Any]) -> list[tuple[Any, Any]]:
    """The pairs ``(gradient, weight)`` that have a gradient. Missing gradients are reported."""
    pairs = list(zip(gradients, weights, strict=True))
    if missed := [weight.path for gradient, weight in pairs if gradient is None]:
        problem = (
            f"no gradient reaches the weight {missed[0]!r}, so it cannot be trained. Gradients do "
            "not pass through NumPy, a layout of pilots, a decoder, or K-best on frames of up to "
            "24 symbols. Freeze the weight, or use another part."
        )
        if len(missed) == len(pairs):
            raise ValueError(problem)
        checks.warn(problem)
    return [pair for pair in pairs if pair[0] is not None]


class TrainableLink(LinkBase, keras.Model):
    """A link as a Keras model. The input is each block's Eb/N0, and the labels are its bits."""

    final_methods: ClassVar = dict.fromkeys(
        ("train_step", "test_step"), "Write a training loop around link(..., soft=True)."
    )
    _chooses_mode = False
    #: What could be trained, and the backend, when the steps were last traced.
    _traced_for: object = None
    #: The energy that the link sent before its first ``fit``.
    _untrained_energy: float | None = None

    def compile(
        self,
        optimizer: Any = "adam",
        loss: Any = None,
        loss_weights: Any = None,
        metrics: Any = None,
        weighted_metrics: Any = None,
        run_eagerly: bool = False,
        steps_per_execution: int = 1,
        jit_compile: bool | str = "auto",
        auto_scale_loss: bool = True,
    ) -> None:
        """Set the optimizer, the loss and the metrics for ``fit``, as in Keras.

        Losses and metrics get the sent bits, and their LLRs before any decoder. The default loss is
        the binary cross-entropy in nats, and the default metric is the bit error rate ``ber``.
        ``jit_compile="auto"`` takes the fastest mode that all parts of the link allow.
        """
        if metrics is None:
            metrics = [BitErrorRate()]
        elif isinstance(metrics, list):
            metrics = [_metric_on_llrs(metric) for metric in metrics]
        keras.Model.compile(
            self,
            optimizer,
            _loss_on_llrs(loss),
            loss_weights,
            metrics,
            weighted_metrics,
            run_eagerly,
            steps_per_execution,
            jit_compile,
            auto_scale_loss,
        )
        self._chooses_mode = jit_compile == "auto" and not run_eagerly
        self._traced_for = None

    def get_compile_config(self) -> dict[str, Any]:
        """Keras's method. With ``jit_compile="auto"``, the mode is chosen again after loading."""
        config = keras.Model.get_compile_config(self)
        return config | {"jit_compile": "auto"} if self._chooses_mode else config

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile a loaded link. Keras's version would skip a model that overrides ``compile``."""
        TrainableLink.compile(self, **keras.saving.deserialize_keras_object(config))
        self.optimizer.build(self.trainable_variables)

    def fit(self, x: Any = None, *args: Any, ebno_db: Any = None, **kwargs: Any) -> Any:
        """Train the link's weights on new bits, channels and noise in each step.

        Args:
            x: The Eb/N0 of each block in dB: an array, or a data set of batches.
            *args: Further arguments of Keras's ``fit``.
            ebno_db: In place of ``x``, one Eb/N0 in dB, or a range ``(lowest, highest)`` that each
                batch covers evenly. An epoch is then 100 steps of 256 blocks, unless you set
                ``steps_per_epoch`` or ``batch_size``.
            **kwargs: Further arguments of Keras's ``fit``, such as ``epochs``, ``callbacks`` and
                ``validation_data``. ``validation_data`` is a number, a range or an array of Eb/N0
                in dB.

        Returns:
            Keras's ``History``.
        """
        if not self.trainable_weights:
            fix = "Give it a TrainableConstellation, AFDM(..., trainable=True) or a Keras layer."
            if any("complex" not in weight.dtype for weight in self.weights):
                fix = "Set trainable=True on the link or a part."
            raise ValueError(f"the link has no trainable weights. {fix}")
        self._check_receiver_follows()
        if ebno_db is not None:
            kwargs.setdefault("shuffle", False)
        x = self._blocks(x, ebno_db, kwargs, "steps_per_epoch")
        if _is_range(validation := kwargs.get("validation_data")):
            size = kwargs.get("validation_batch_size") or kwargs.get("batch_size")
            sizes = {"batch_size": size, "steps": kwargs.pop("validation_steps", _VALIDATION_STEPS)}
            kwargs["validation_data"] = self._blocks(None, validation, sizes, "steps")
            kwargs["validation_batch_size"] = sizes["batch_size"]
        if not self.optimizer.built:  # Else the step would be traced twice.
            self.optimizer.build(self.trainable_weights)
        transmitter = self.signal_path.transmitter
        if self._untrained_energy is None:
            self._untrained_energy = sent_energy(transmitter)
        history = keras.Model.fit(self, x, *args, **kwargs)
        check_trained_energy(self._untrained_energy, sent_energy(transmitter))
        return history

    def _check_receiver_follows(self) -> None:
        """Refuse a receiver that would not follow what the transmitter learns."""
        receiver = self.signal_path.receiver
        for part in (receiver.equalizer, receiver.estimator):
            if problem := unshared_constellation(part, receiver.constellation):
                raise ValueError(problem)
        is_trained = any(x.trainable for x in weights_of(receiver.frame.waveform))
        if is_trained and isinstance(receiver.estimator, ChannelEstimator):
            raise ValueError(FIXED_WAVEFORM)

    def evaluate(self, x: Any = None, *args: Any, ebno_db: Any = None, **kwargs: Any) -> Any:
        """Measure the loss and metrics on new blocks. ``x`` and ``ebno_db`` are as in ``fit``."""
        return keras.Model.evaluate(
            self, self._blocks(x, ebno_db, kwargs, "steps"), *args, **kwargs
        )

    def _blocks(self, x: Any, ebno_db: Any, options: dict[str, Any], steps_name: str) -> Any:
        """The ``x`` for Keras. For a range, also set the batch size and steps in ``options``."""
        if not self.compiled:
            raise ValueError("the link is not compiled. Call link.compile(optimizer) first.")
        if "esno_db" in options:
            raise TypeError(f"training takes Eb/N0, and no esno_db. {_HOW}")
        if (x is None) == (ebno_db is None) or _is_range(x):
            raise ValueError(f"the link takes its Eb/N0 in exactly one of two ways. {_HOW}")
        if any(options.get(name) is not None for name in ("sample_weight", "class_weight")):
            raise ValueError(
                "Keras drops the weights of data without labels. Give as x a tf.data.Dataset of "
                "(ebno_db, None, weights)."
            )
        if ebno_db is None:
            return _checked_levels(x)
        steps, size = options.pop(steps_name, None), options.get("batch_size")
        steps = checks.integer(steps_name, _USUAL_STEPS if steps is None else steps, 1)
        size = self._batch_size(_USUAL_BATCH) if size is None else size
        options["batch_size"] = checks.integer("batch_size", size, 1)
        return _levels(ebno_db, steps * size)

    def _batch_size(self, wanted: int) -> int:
        """``wanted``, unless the channel model fixes the batch size or the memory is too small."""
        return self.signal_path.fixed_batch_size or min(wanted, self.default_batch_size())

    def _refresh(self) -> None:
        """If a weight was frozen or released, or a setting changed, trace the steps again."""
        state = (
            repr(self.signal_path.channel.settings_key),
            tuple(layer.trainable for layer in layers_in(self)),
            tuple(weight.trainable for weight in self.weights),
            kernels.get_backend(),
        )
        if state == self._traced_for:
            return
        self.train_function = self.test_function = None
        self.__dict__["_traced_for"] = state
        if self._chooses_mode:
            mode, reason = fastest_mode(self._try_mode)
            self.jit_compile, self.run_eagerly = mode == "xla", mode is None
            if mode is None:
                self._try_mode(None)  # If the link itself is at fault, it fails here too.
                checks.warn(f"the link trains eagerly, which is slow, as {reason}.")

    def _try_mode(self, mode: str | None) -> None:
        def send(ebno_db: tf.Tensor) -> Any:
            return self(self._batch_size(2), ebno_db, soft=True)

        with trial_run():
            level, function = tf.constant(10.0), tf.function(send, jit_compile=mode == "xla")
            # Lowering to HLO finds unsupported operations much faster than a full compilation.
            if mode == "xla":
                function.experimental_get_compiler_ir(level)("hlo")
            else:
                (function.get_concrete_function(level) if mode else send)(level)

    def make_train_function(self, force: bool = False) -> Any:
        """Keras's method."""
        self._refresh()
        return keras.Model.make_train_function(self, force)

    def make_test_function(self, force: bool = False) -> Any:
        """Keras's method."""
        self._refresh()
        return keras.Model.make_test_function(self, force)

    def _simulate(self, data: Any, training: bool) -> tuple[tf.Tensor, tuple[Any, ...]]:
        """The loss of one batch, and the arguments of ``compute_metrics``."""
        ebno_db, labels, weights = keras.utils.unpack_x_y_sample_weight(data)
        if labels is not None:
            raise ValueError(f"the link draws its own bits, so it takes no y. {_HOW}")
        shapes = [None], [None, 1]
        if not tf.is_tensor(ebno_db) or not any(map(ebno_db.shape.is_compatible_with, shapes)):
            raise ValueError(_SHAPE)
        ebno_db = tf.reshape(ebno_db, [-1])
        (count,) = Batch(ebno_db, 0).shape
        bits, llr = self(count, ebno_db, soft=True, training=training)
        if weights is not None:  # A block may have a codeword for each antenna.
            weights = tf.reshape(weights, [-1] + [1] * (bits.shape.rank - 2))
        loss = self.compute_loss(ebno_db, bits, llr, weights, training)
        for tracker in self.metrics:
            if tracker.name == "loss":
                tracker.update_state(loss, sample_weight=count)
        return loss, (ebno_db, bits, llr, weights)

    def _check_owns(self, variables: Any) -> None:
        own = {id(weight.value) for weight in self.weights}
        if others := [x.name.removesuffix(":0") for x in variables if id(x) not in own]:
            checks.warn(
                f"a part reads the variable {others[0]!r}, which the link does not hold, and so "
                "does not train. The link cannot find the layers inside a function. Use a layer "
                "as the part."
            )

    def predict_step(self, data: object) -> None:
        """Keras's method, which does not apply to a link."""
        raise ValueError("a link predicts nothing. Call link(batch_size, ebno_db), or sweep.")

    def train_step(self, data: Any) -> Any:
        """Keras's method: one update of the weights, from one batch of Eb/N0."""
        with tf.GradientTape() as tape:
            loss, results = self._simulate(data, training=True)
            loss = self.optimizer.scale_loss(loss)
        self._check_owns(tape.watched_variables())
        weights = self.trainable_weights
        self.optimizer.apply_gradients(_reached(tape.gradient(loss, weights), weights))
        return self.compute_metrics(*results)

    def test_step(self, data: Any) -> Any:
        """Keras's method: the loss and the metrics of one batch of Eb/N0."""
        return self.compute_metrics(*self._simulate(data, training=False)[1])
