"""Each test shows that Keras still has the fault, and then that the workaround mends it."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from sionna_afdm.core.compat import keras_state


class Plain(keras.layers.Layer):
    def call(self, x):
        return x


def test_a_model_drops_the_imaginary_part():
    def passed(mend):
        x = keras.Input([1])
        mend(x)
        return np.asarray(
            keras.Model(x, Plain(autocast=False)(x))(tf.constant([[1j]], "complex64"))
        )

    assert passed(lambda x: None) == 0
    assert passed(keras_state.make_input_complex) == 1j


def test_a_layer_refuses_a_python_number():
    layer = Plain()
    with pytest.raises(ValueError, match="Only input tensors"):
        layer(3)
    keras_state.accept_any_arguments(layer)
    assert layer(3) == 3
    assert isinstance(layer(np.ones(1)), np.ndarray)


def test_keras_sets_only_the_attributes_that_a_built_link_lets_it_set():
    class Spy(keras.Model):
        def __setattr__(self, name, value):
            names.add(name)
            super().__setattr__(name, value)

        def call(self, x):
            return x * self.weights[0]

    names = set()
    model = Spy()
    model.add_weight((), "ones")
    model.compile("sgd", "mse", run_eagerly=True)
    x = tf.ones([2, 1])
    model.fit(x, x, validation_data=(x, x), callbacks=[keras.callbacks.EarlyStopping()], verbose=0)
    public = {name for name in names if name[0] != "_" and not hasattr(keras.Model, name)}
    assert "history" in public
    assert [name for name in public if not keras_state.is_set_by_keras(model, name)] == []


def test_only_a_model_lists_its_layers():
    outer, outer.inner, outer.inner.inner = Plain(), Plain(), Plain()
    assert not hasattr(outer, "layers")
    assert list(keras_state.layers_in(outer)) == [outer, outer.inner, outer.inner.inner]


def test_a_layer_ignores_tensorflows_variables():
    layer = Plain()
    layer.gain = tf.Variable(2.0)
    assert layer.weights == []
    layer.weight = keras_state.as_weight(layer.gain)
    layer.weights[0].assign(3.0)
    assert float(layer.gain) == 3
    assert keras_state.as_weight(layer.gain) is layer.weights[0]


def test_keras_keeps_the_losses_of_a_dropped_trace():
    class Penalised(keras.layers.Layer):
        def call(self, x):
            self.add_loss(x)
            return x

    layer = Penalised()
    layer(first := tf.constant(1.0))
    with keras_state.preserved_losses([layer]):
        tf.function(layer).get_concrete_function(first)
        assert tf.is_symbolic_tensor(layer.losses[0])
    assert layer.losses == [first]


def test_callbacks_know_the_direction_of_a_mean_only_if_it_is_stated():
    ones = np.ones((1, 1))

    def scoring(base):
        class Score(base):
            def update_state(self, labels, outputs, sample_weight=None):
                super().update_state(outputs)

        return Score("value")

    def direction(metric):
        model, callback = keras.Sequential([Plain()]), keras.callbacks.EarlyStopping("value")
        model.compile(loss="mse", metrics=[metric], run_eagerly=True)
        callback.set_model(model)
        callback.on_epoch_end(0, model.test_on_batch(ones, ones, return_dict=True))
        return callback.monitor_op

    with pytest.raises(ValueError, match="maximized or minimized"):
        direction(scoring(keras.metrics.Mean))
    assert direction(scoring(keras_state.MinimizedMean))(0, 1)


def test_a_model_cannot_add_a_penalty_of_another_type():
    def loss(*bases):
        model = type("Penalised", (*bases, keras.Model), {})()
        model.compile(loss="mae")
        model.add_loss(tf.constant(2.0, tf.float64))
        return model.compute_loss(None, tf.zeros([1, 1]), tf.ones([1, 1]))

    with pytest.raises((TypeError, ValueError, tf.errors.InvalidArgumentError)):
        loss()
    assert loss(keras_state.MixedPenalties) == 3


def test_a_wrapper_hides_its_function():
    metric = keras.metrics.MeanMetricWrapper(lambda a, b, factor: factor * (a + b), factor=2)
    assert not hasattr(metric, "fn")
    assert keras_state.function_in(metric)(1, 2) == 6
