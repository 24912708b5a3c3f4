"""Stops a Keras model from casting complex data to a real input, which drops the imaginary part."""

import keras

_COMPLEX = {"float32": "complex64", "float64": "complex128"}


def make_input_complex(x: keras.KerasTensor) -> None:
    """Give the model's input behind ``x`` a complex type. Real data fit that too.

    Layers with a true ``keeps_dtype``, such as interleavers, may stand between the two. An input
    that other layers already read stays as it is.
    """
    chain = [x]
    while chain[-1].dtype in _COMPLEX and hasattr(chain[-1], "_keras_history"):
        layer, node, _ = chain[-1]._keras_history
        if isinstance(layer, keras.layers.InputLayer):
            if len(layer._outbound_nodes) < len(chain[:2]):
                layer._dtype = _COMPLEX[chain[-1].dtype]
                for tensor in chain:
                    tensor._dtype = _COMPLEX[tensor.dtype]
            return
        if not getattr(layer, "keeps_dtype", False):
            return
        chain.append(layer._inbound_nodes[node].input_tensors[0])
