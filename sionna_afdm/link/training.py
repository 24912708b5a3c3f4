"""Keras's ``compile``, ``fit`` and ``evaluate`` for a link, which draws its own data."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import keras
import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, checks, require, trial_run
from sionna_afdm.core.compat import keras_objectives as objectives
from sionna_afdm.core.compat.keras_state import MixedPenalties, layers_in
from sionna_afdm.core.inspection.graphs import fastest_mode
from sionna_afdm.core.inspection.parts import parameters_of
from sionna_afdm.link import trainability
from sionna_afdm.link.options import HasOptions
from sionna_afdm.link.path import SignalPath

_USUAL_STEPS, _VALIDATION_STEPS, _USUAL_BATCH = 100, 10, 256
#: The multiples of this number, modulo 1, cover [0, 1) evenly over any run of them.
_GOLDEN = (5**0.5 - 1) / 2
_HOW = "Give ebno_db=(lowest, highest). For one Eb/N0 per block, pass an array as x."
_SHAPE = f"x must come in batches of the shape [blocks], as the link draws the bits. {_HOW}"
_NO_LABELS = f"the link draws its own bits, so it takes no y and no class_weight. {_HOW}"
_OVERFLOW = (
    "the LLRs are not finite, and a layer computes in float16, which ends at 65504. Use the dtype "
    "policy mixed_bfloat16, or a lower Eb/N0."
)
#: Keras drops the sample weights of data without labels. So they travel in x, under these keys.
_WEIGHTED = ("ebno_db", "sample_weight")


def _by_name(method: Callable[..., Any], args: Sequence[Any]) -> dict[str, Any]:
    """The positional ``args`` after ``x`` of one of Keras's methods, as keywords."""
    _, _, *names = parameters_of(method)
    return dict(zip(names[: len(args)], args, strict=True))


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


def _with_weights(levels: Any, weights: Any) -> Any:
    """The ``x`` for Keras, from the Eb/N0 and any sample weights."""
    if weights is None:
        return levels
    if not isinstance(levels, np.ndarray):
        raise ValueError("with a data set, give the weights in it: (ebno_db, None, weights).")
    weights = checks.vector("sample_weight (one per block)", np.ravel(weights), len(levels))
    return dict(zip(_WEIGHTED, (levels, weights), strict=True))


def _levels(ebno_db: Any, count: int) -> np.ndarray:
    """An Eb/N0 for each of ``count`` blocks, spread evenly over the range ``ebno_db``, in dB."""
    ends = checks.vector("ebno_db", np.atleast_1d(ebno_db))
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"ebno_db must be a number or a range, not {ebno_db!r:.60}. {_HOW}")
    return ends[0] + (ends[-1] - ends[0]) * ((0.5 + _GOLDEN * np.arange(count)) % 1)


class TrainableLink(HasOptions, MixedPenalties, keras.Model):
    """A link as a Keras model. The input is each block's Eb/N0, and the labels are its bits."""

    final_methods: ClassVar = dict.fromkeys(
        ("train_step", "test_step"), "Write a training loop around link(..., soft=True)."
    )
    weights: list[keras.Variable]
    default_batch_size: Callable[[], int]
    _chooses_mode = False
    #: What could be trained, and the backend, when the steps were last traced.
    _traced_for: object = None

    @property
    def signal_path(self) -> SignalPath:
        """The link's transmitter, channel and receiver."""
        raise NotImplementedError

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

        Losses and metrics get the sent bits, and their LLRs before any decoder. Those of Keras are
        set up for LLRs, or refused. The default loss is the binary cross-entropy in nats, and the
        default metric is the bit error rate ``ber``. ``jit_compile="auto"`` takes the fastest mode
        that all parts of the link allow.
        """
        if (floatx := keras.config.floatx()) not in ("float32", "float64"):
            raise ValueError(
                f"Keras's floatx is {floatx!r}, which is too coarse for its sums of losses and "
                "errors. Use set_floatx('float32'), with a mixed dtype policy for your layers."
            )
        optimizer = keras.optimizers.get(optimizer)
        is_scaled = isinstance(optimizer, keras.optimizers.LossScaleOptimizer)
        if auto_scale_loss and self._has_float16() and optimizer is not None and not is_scaled:
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        keras.Model.compile(
            self,
            optimizer,
            objectives.loss_on_llrs(loss),
            objectives.loss_weight(loss_weights),
            objectives.metrics_on_llrs("ber" if metrics is None else metrics, "metrics"),
            objectives.metrics_on_llrs(weighted_metrics, "weighted_metrics") or None,
            run_eagerly,
            checks.integer("steps_per_execution", steps_per_execution, 1),
            jit_compile,
            auto_scale_loss,
        )
        self._chooses_mode = jit_compile == "auto" and not run_eagerly
        self._traced_for = None

    def _has_float16(self) -> bool:
        return any(layer.compute_dtype == "float16" for layer in layers_in(self))

    def get_compile_config(self) -> dict[str, Any]:
        """Keras's method. With ``jit_compile="auto"``, the mode is chosen again after loading."""
        config = keras.Model.get_compile_config(self)
        return config | {"jit_compile": "auto"} if self._chooses_mode else config

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile a loaded link. Keras's version would skip a model that overrides ``compile``."""
        options = keras.saving.deserialize_keras_object(config)
        TrainableLink.compile(self, **options, auto_scale_loss=False)  # Any scaling is stored.
        if self.optimizer is not None:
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
                in dB, or ``(array, None, sample_weight)``.

        Returns:
            Keras's ``History``.
        """
        kwargs = dict(**_by_name(keras.Model.fit, args), **kwargs)
        if ebno_db is not None:
            kwargs.setdefault("shuffle", False)
        x = self._blocks(x, ebno_db, kwargs, "steps_per_epoch")
        self._set_validation(kwargs)
        self._check_trainable()
        callbacks = kwargs.get("callbacks")
        if not isinstance(callbacks, keras.callbacks.CallbackList):
            for callback in tf.nest.flatten(callbacks):
                checks.instance(
                    "a callback", callback, keras.callbacks.Callback | None, "a Callback"
                )
        return keras.Model.fit(self, x, **kwargs)

    def train_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """One step of ``fit``, for the Eb/N0 ``x`` of each block."""
        self._check_trainable()
        return keras.Model.train_on_batch(self, _checked_levels(x), *args, **kwargs)

    def test_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """One step of ``evaluate``, for the Eb/N0 ``x`` of each block."""
        return keras.Model.test_on_batch(self, _checked_levels(x), *args, **kwargs)

    def _check_trainable(self) -> None:
        if not self.compiled or self.optimizer is None:
            raise ValueError("the link has no optimizer. Call link.compile(optimizer) first.")
        trainability.check_weights(self)
        trainability.check_receiver_follows(self.signal_path)
        if not self.optimizer.built:  # Else the step would be traced twice.
            self.optimizer.build(self.trainable_weights)

    def _set_validation(self, options: dict[str, Any]) -> None:
        """Turn any ``validation_data`` in the ``options`` of ``fit`` into data for Keras."""
        data = options.get("validation_data")
        if _is_range(data):
            size = options.get("validation_batch_size") or options.get("batch_size")
            steps = options.pop("validation_steps", None)
            sizes = {"batch_size": size, "steps": _VALIDATION_STEPS if steps is None else steps}
            options["validation_data"] = self._blocks(None, data, sizes, "steps")
            options["validation_batch_size"] = sizes["batch_size"]
        elif data is not None:
            is_packed = isinstance(data, list | tuple) and not isinstance(data[0], numbers.Real)
            x, y, weights = keras.utils.unpack_x_y_sample_weight(data if is_packed else (data,))
            others = {"y": y, "sample_weight": weights}
            options["validation_data"] = self._blocks(x, None, others, "steps")

    def evaluate(self, x: Any = None, *args: Any, ebno_db: Any = None, **kwargs: Any) -> Any:
        """Measure the loss and metrics on new blocks. ``x`` and ``ebno_db`` are as in ``fit``."""
        kwargs = dict(**_by_name(keras.Model.evaluate, args), **kwargs)
        x = self._blocks(x, ebno_db, kwargs, "steps")
        return keras.Model.evaluate(self, x, **kwargs)

    def _blocks(self, x: Any, ebno_db: Any, options: dict[str, Any], steps_name: str) -> Any:
        """The ``x`` for Keras. It replaces some ``options``, and a range sets the batch size."""
        if not self.compiled:
            raise ValueError("the link is not compiled. Call link.compile(optimizer) first.")
        if "esno_db" in options:
            raise TypeError(f"training takes Eb/N0, and no esno_db. {_HOW}")
        if (x is None) == (ebno_db is None) or _is_range(x):
            raise ValueError(f"the link takes its Eb/N0 in exactly one of two ways. {_HOW}")
        if any(options.get(name) is not None for name in ("y", "class_weight")):
            raise ValueError(_NO_LABELS)
        weights = options.pop("sample_weight", None)
        if ebno_db is None:
            return _with_weights(_checked_levels(x), weights)
        if weights is not None:
            raise ValueError("sample_weight needs the Eb/N0 of each block. Pass an array as x.")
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
        if self._chooses_mode:
            mode, reason = fastest_mode(self._try_mode)
            self.jit_compile, self.run_eagerly = mode == "xla", mode is None
            if mode is None:
                self._try_mode(None)  # If the link itself is at fault, it fails here too.
                checks.warn(f"the link trains eagerly, which is slow, as {reason}.")
        self.__dict__["_traced_for"] = state

    def _try_mode(self, mode: str | None) -> None:
        # A part may do more while it trains. An eager trial would then change its state.
        training = mode is not None and bool(self.trainable_weights)

        def send(ebno_db: tf.Tensor) -> Any:
            return self(self._batch_size(2), ebno_db, soft=True, training=training)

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

    def _simulate(self, data: Any, training: bool) -> tuple[Any, ...]:
        """The Eb/N0, the bits, the LLRs and the sample weights of one batch."""
        ebno_db, labels, weights = keras.utils.unpack_x_y_sample_weight(data)
        if labels is not None:
            raise ValueError(_NO_LABELS)
        if isinstance(ebno_db, dict) and ebno_db.keys() == set(_WEIGHTED):
            ebno_db, weights = (ebno_db[key] for key in _WEIGHTED)
        is_array = tf.is_tensor(ebno_db) or isinstance(ebno_db, np.ndarray)
        shapes = tf.TensorShape([None]), tf.TensorShape([None, 1])
        if not is_array or not any(shape.is_compatible_with(ebno_db.shape) for shape in shapes):
            raise ValueError(_SHAPE)
        ebno_db = tf.reshape(ebno_db, [-1])
        (count,) = Batch(ebno_db, 0).shape
        bits, llr = self(count, ebno_db, soft=True, training=training)
        if self._has_float16():
            llr = require(llr, tf.reduce_all(tf.math.is_finite(llr)), _OVERFLOW)
        if weights is not None:  # A block may have a codeword for each antenna.
            weights = tf.reshape(weights, [count] + [1] * (bits.shape.rank - 2))
        return ebno_db, bits, llr, weights

    def _tracked_loss(self, results: tuple[Any, ...], training: bool) -> tf.Tensor:
        """The loss for the ``results`` of ``_simulate``, which also goes into the logs."""
        loss = self.compute_loss(*results, training)
        for tracker in self.metrics:
            if tracker.name == "loss":
                tracker.update_state(loss, sample_weight=tf.size(results[0]))
        return loss

    def predict_step(self, data: object) -> None:
        """Keras's method, which does not apply to a link."""
        raise ValueError("a link predicts nothing. Call link(batch_size, ebno_db), or sweep.")

    def train_step(self, data: Any) -> Any:
        """Keras's method: one update of the weights, from one batch of Eb/N0."""
        weights = self.trainable_weights
        with tf.GradientTape() as tape:
            results = self._simulate(data, training=True)
            read = tape.watched_variables()
            loss = self.optimizer.scale_loss(self._tracked_loss(results, training=True))
        others = trainability.left_out(self, read)
        gradients, of_others = tape.gradient(loss, (weights, others))
        trainability.check_none_left_out(of_others, others)
        trainability.check_all_reached(gradients, weights)
        self.optimizer.apply(gradients, weights)
        return self.compute_metrics(*results)

    def test_step(self, data: Any) -> Any:
        """Keras's method: the loss and the metrics of one batch of Eb/N0."""
        results = self._simulate(data, training=False)
        self._tracked_loss(results, training=False)
        return self.compute_metrics(*results)
