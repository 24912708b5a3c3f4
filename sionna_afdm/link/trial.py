"""Sends a few blocks through a link, to build its layers and to find mistakes in its parts."""

import math
from collections.abc import Collection

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.core import checks
from sionna_afdm.core.compat.keras_state import layers_in
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.link.base import SignalPath
from sionna_afdm.link.layout import random_bits
from sionna_afdm.link.probes import recording

#: With this many symbols, the measured energy of any QAM is well within the tolerance.
_SYMBOLS, _MOST_UNANNOUNCED_DB = 8192, 0.3


def build_layers(path: SignalPath) -> None:
    """Send one block, if a Keras layer among the parts makes its weights in its first call."""
    transmitter, channel, layout = path.transmitter, path.channel_layer, path.transmitter.layout
    stations = (transmitter, channel, path.receiver)
    if all(layer.built for station in stations for layer in layers_in(station)):
        return
    frames = channel.source.model.fixed_batch_size or layout.num_frames
    with trial_run():
        no = tf.constant(0.1, transmitter.rdtype)
        bits = tf.zeros([frames // layout.num_frames, *layout.word_shape, transmitter.code.k])
        s, phases = transmitter(bits, return_phases=True)
        r, h = path.channel(s, no)
        path.receiver(r, h.to_tensor(), no, phases=phases)


def check_stages(path: SignalPath, stages: Collection[str], assumed: Constellation | None) -> None:
    """Warn if the user's ``stages`` change the energy, or send points not in ``assumed``."""
    if not {"mapper", "inserter", "modulator", "guard"} & set(stages):
        return
    transmitter, layout = path.transmitter, path.transmitter.layout
    blocks = math.ceil(_SYMBOLS / (layout.num_frames * layout.num_data_symbols))
    with trial_run(), recording() as outputs:
        words = blocks * math.prod(layout.word_shape)
        transmitter.modulate(random_bits(words, layout.n, transmitter.rdtype))
        x, s = (np.asarray(outputs[stage]) for stage in ("mapper", "modulator"))
        points = None if assumed is None else np.asarray(assumed())
    gain = np.mean(np.sum(abs(s) ** 2, -1)) / layout.energy
    if gain and abs(level := 10 * math.log10(gain)) > _MOST_UNANNOUNCED_DB:
        checks.warn(
            f"the link's stages change the sent energy by {level:+.1f} dB, and Eb/N0 does not "
            "count that. Keep the symbols at unit mean energy, or use a Modulation."
        )
    if points is not None:
        points = points / np.sqrt(np.mean(abs(points) ** 2))
        if abs(x.ravel()[:256, None] - points).min(1).max() > 1e-3:
            checks.warn(
                "the link's mapper sends other points than its receiver searches. Give those "
                "points as the constellation, or use BandedMMSEEqualizer and csi='estimated'."
            )


def sent_energy(path: SignalPath) -> float:
    """The energy that enters the channel after any front end, for a fixed set of random bits."""
    transmitter, layout = path.transmitter, path.transmitter.layout
    blocks = math.ceil(_SYMBOLS / (layout.num_frames * layout.num_data_symbols))
    with trial_run():
        bits = random_bits(blocks * math.prod(layout.word_shape), layout.n, transmitter.rdtype)
        return float(np.sum(np.abs(transmitter.emit(bits)[0]) ** 2))


def check_trained_energy(before: float, after: float) -> None:
    """Warn if training has raised the sent energy, which would make its gain unfair."""
    if before and after and (level := 10 * math.log10(after / before)) > _MOST_UNANNOUNCED_DB:
        checks.warn(
            f"training has raised the sent energy by {level:.1f} dB, and Eb/N0 does not count "
            "that. For a fair gain, have the trained part keep the energy of its input."
        )
