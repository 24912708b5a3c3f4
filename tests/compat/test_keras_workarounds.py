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


def test_a_model_keeps_a_layer_that_was_replaced():
    old, new = Plain(), Plain()
    plain, mended = keras.Model(), keras.Model()
    plain.part = mended.part = old
    plain.part = new
    keras_state.replace_attributes(mended, {"part": new})
    assert (plain.layers, mended.layers) == ([old, new], [new])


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
