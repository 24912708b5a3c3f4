"""Refuses to train a link in which some weight would not learn, or some part would not follow."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from sionna_afdm.core import weights_of
from sionna_afdm.core.inspection import members
from sionna_afdm.core.inspection.parts import constellation_of
from sionna_afdm.link.agreement import unshared_constellation
from sionna_afdm.link.path import SignalPath
from sionna_afdm.receiver.estimation.estimator import FIXED_WAVEFORM, ChannelEstimator

Gradients = Sequence[tf.Tensor | None]


def _is_trained(part: object) -> bool:
    return any(weight.trainable for weight in weights_of(part))


def check_weights(link: keras.Model) -> None:
    """Refuse a link that has no trainable weights, or a complex variable that is not frozen."""
    for weight in link.weights:
        if "complex" in weight.dtype and weight.value.trainable:
            raise ValueError(
                f"the weight {weight.path!r} is complex, which Keras's optimizers cannot train. "
                "Keep its real and imaginary parts in two real weights, as TrainableConstellation "
                "does, or create it with trainable=False."
            )
    if not link.trainable_weights:
        fix = "Give it a TrainableConstellation, AFDM(..., trainable=True) or a Keras layer."
        if any("complex" not in weight.dtype for weight in link.weights):
            fix = "Set trainable=True on the link or a part."
        raise ValueError(f"the link has no trainable weights. {fix}")


def check_receiver_follows(path: SignalPath) -> None:
    """Refuse a receiver that would not follow what the transmitter learns."""
    receiver = path.receiver
    sent = constellation_of(path.transmitter.mapper) or receiver.constellation
    for part in (receiver.equalizer, receiver.estimator, receiver.demapper):
        problem = unshared_constellation(part, sent)
        if problem and _is_trained([sent, constellation_of(part)]):
            raise ValueError(problem)
    if _is_trained(receiver.frame.waveform) and isinstance(receiver.estimator, ChannelEstimator):
        raise ValueError(FIXED_WAVEFORM)


def left_out(link: keras.Model, read: Sequence[tf.Variable]) -> list[tf.Variable]:
    """Those of the variables ``read`` that are neither weights of the link nor frozen weights."""
    own = {id(weight.value) for weight in link.weights}
    others = [variable for variable in read if id(variable) not in own]
    layers = members.layers_of(link) if others else []
    frozen = {id(weight.value) for layer in layers for weight in layer.non_trainable_weights}
    return [variable for variable in others if id(variable) not in frozen]


def check_none_left_out(gradients: Gradients, variables: Sequence[tf.Variable]) -> None:
    """Refuse a loss that depends on any of these ``variables``, which the link does not hold."""
    for gradient, variable in zip(gradients, variables, strict=True):
        if gradient is not None:
            raise ValueError(
                f"a part reads the variable {variable.name.removesuffix(':0')!r}, which the link "
                "does not hold, and so would not train. To train it, make it a Keras weight of a "
                "layer, and use that layer as the part, not inside a function. Otherwise create it "
                "with trainable=False."
            )


def check_all_reached(gradients: Gradients, weights: Sequence[keras.Variable]) -> None:
    """Refuse trainable ``weights`` that have no gradient."""
    for gradient, weight in zip(gradients, weights, strict=True):
        if gradient is None:
            raise ValueError(
                f"no gradient reaches the weight {weight.path!r}, so it cannot be trained. "
                "Gradients do not pass through NumPy, a layout of pilots or a decoder. Set its "
                "trainable to False, or use another part."
            )
