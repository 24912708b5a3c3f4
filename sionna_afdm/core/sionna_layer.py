"""Sionna's blocks as Keras layers."""

from typing import Any, ClassVar

import keras
from sionna.phy import Block, channel, mapping
from sionna.phy.fec import interleaving

from sionna_afdm.core import checks
from sionna_afdm.core.inspection.graphs import guarded
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.part import final
from sionna_afdm.core.saving import register


@register
class SionnaLayer(Layer):
    """Any Sionna block as a Keras layer, with its variables as the layer's weights.

    The layer has the same inputs and outputs as ``block``, and computes in the block's precision.

    >>> from sionna.phy.mapping import Mapper
    >>> afdm.SionnaLayer(Mapper("qam", 2))(tf.zeros([3, 8])).shape
    TensorShape([3, 4])
    """

    final_methods: ClassVar = final("Wrap the layer in a function, or in a layer of your own.")

    def __init__(self, block: Block, precision: str | None = None, **kwargs: Any) -> None:
        checks.instance("block", block, Block, "one of Sionna's blocks, such as a Mapper")
        if precision not in (None, block.precision):
            raise ValueError(
                f"the block computes in {block.precision} precision. "
                f"Build the block with precision={precision!r}."
            )
        on_bits = isinstance(block, mapping.Mapper) or ".fec." in type(block).__module__
        super().__init__(block.precision, takes_complex=not on_bits, **kwargs)
        self._takes_complex = isinstance(block, channel.AWGN | mapping.Demapper)
        self.block = block
        self._call_block = guarded(block)
        self.keeps_dtype = type(block).__module__ == interleaving.__name__
        self._track_weights(block)

    def _convert(self, value: Any, name: str = "") -> Any:
        """Blocks take shapes as Python integers, and convert everything else themselves."""
        if isinstance(value, float | complex | keras.Variable):
            return super()._convert(value)
        return value

    def call(self, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        """Run the block."""
        first_call = not self.block.built
        outputs = self._call_block(inputs, *args, **kwargs)
        if first_call:  # The block may have created variables in its first call.
            self._track_weights(self.block)
        return outputs


def unwrapped(part: Any) -> Any:
    """The block that a ``SionnaLayer`` runs, or else ``part`` itself."""
    return part.block if isinstance(part, SionnaLayer) else part
