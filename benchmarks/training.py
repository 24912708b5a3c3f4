"""What a step of training costs, over the same loss without its gradient."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mimo import lmmse_equalizer

import sionna_afdm as afdm
from benchmarks.common import Job, job, microseconds, reference, table
from benchmarks.wide import carrier

BATCH = 256


class Window(keras.layers.Layer):
    """One trainable gain a sample."""

    def __init__(self, size: int) -> None:
        super().__init__(autocast=False)
        self.gains = self.add_weight((size,), "ones")

    def call(self, s: tf.Tensor) -> tf.Tensor:
        """Scale the samples."""
        return s * tf.complex(self.gains * 1, self.gains * 0)


def _link(parts: Any, ep: bool = False, **options: Any) -> afdm.Link:
    frame = parts[0]
    equalizer = afdm.EPEqualizer(frame) if ep else None
    return afdm.Link(*parts, equalizer, tx_front_end=Window(frame.num_samples), **options)


def _pilots() -> Any:
    waveform = afdm.AFDM(256, max_doppler=1, doppler_margin=1)
    return reference(waveform, pilots=afdm.EmbeddedPilots(10, 1))


LINKS: dict[str, Callable[[], afdm.Link]] = {
    "MMSE": lambda: _link(reference()),
    "EP": lambda: _link(reference(), ep=True),
    'MMSE, `csi="estimated"`': lambda: _link(_pilots(), csi="estimated"),
    "The wide link": lambda: _link(carrier()),
}


def _cross_entropy(bits: tf.Tensor, llr: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llr))


def _with_gradient(loss: Callable[..., tf.Tensor], weights: Any) -> Callable[..., Any]:
    def step(*inputs: tf.Tensor) -> Any:
        with tf.GradientTape() as tape:
            value = loss(*inputs)
        return value, tape.gradient(value, weights)

    return step


def link_step(link: afdm.Link, has_gradient: bool = True) -> Job:
    """The loss of a link at 10 dB, and perhaps its gradient."""

    def loss(ebno_db: tf.Tensor) -> tf.Tensor:
        return _cross_entropy(*link(BATCH, ebno_db, soft=True))

    function = _with_gradient(loss, link.trainable_weights) if has_gradient else loss
    return job(function, tf.constant(10.0), frames=BATCH)


def steps() -> str:
    """Whole links that train one gain for each sent sample."""
    rows = []
    for name, build in LINKS.items():
        link = build()
        forward, step = microseconds([link_step(link, False), link_step(link)], 5)
        rows.append((name, forward, step, step / forward))
    return table(["Link", "Loss, µs", "With its gradient, µs", "Ratio"], rows)


def equalizer_steps() -> tuple[Job, Iterator[Job]]:
    """A window on the received samples, trained through our MMSE and through Sionna's."""
    frame, paths = reference()
    link, demapper = afdm.Link(frame, paths), afdm.Demapper("app", "qam", 2)
    bits, no = np.random.default_rng(0).integers(0, 2, (BATCH, 512)), link.ebnodb2no(10.0)
    r, h = link.channel(link.transmitter(bits), no)
    bits, window = tf.constant(bits, tf.float32), Window(frame.num_samples)
    matrix = afdm.matrices.channel_matrix(frame, h, use_tail=True)
    matrix = tf.constant(matrix @ afdm.matrices.daft_matrix(frame).conj().T, tf.complex64)
    rows = matrix.shape[1]

    def step(equalize: Any, channel: tf.Tensor, frames: int, mode: str = "xla") -> Job:
        def loss(bits: tf.Tensor, r: tf.Tensor, channel: tf.Tensor) -> tf.Tensor:
            return _cross_entropy(bits, demapper(*equalize(window(r), channel, no)))

        inputs = (tf.constant(x[:frames].numpy()) for x in (bits, r, channel))
        return job(_with_gradient(loss, window.gains), *inputs, frames=frames, mode=mode)

    def sionnas(whiten: bool, y: tf.Tensor, channel: tf.Tensor, no: tf.Tensor) -> Any:
        covariance = tf.cast(no, y.dtype) * tf.eye(rows, dtype=y.dtype)
        return lmmse_equalizer(y[:, :rows], channel, covariance, whiten)

    def settings() -> Iterator[Job]:
        for whiten, frames, mode in itertools.product((False, True), (8, 32), ("graph", "xla")):
            yield step(functools.partial(sionnas, whiten), matrix, frames, mode)

    mean, exact = (afdm.BandedMMSEEqualizer(frame, sinr=x) for x in ("mean", "exact"))
    mine, theirs = step(exact, h, 8).run()[1], next(settings()).run()[1]
    np.testing.assert_allclose(mine, theirs, atol=1e-3 * np.abs(theirs).max())
    return step(mean, h, BATCH), settings()
