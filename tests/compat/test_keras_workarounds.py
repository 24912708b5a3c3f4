"""Each test shows that Keras still has the fault, and then that the workaround mends it."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from sionna_afdm.compat import keras_state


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
