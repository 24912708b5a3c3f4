"""A whole link, from random bits to decisions."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.channel import DoublySelectiveChannel
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.layer import Precise
from sionna_afdm.core.precision import as_tensor, dtypes
from sionna_afdm.core.randomness import random_words
from sionna_afdm.core.saving import decode, register, weights_of
from sionna_afdm.equalization import BandedMMSEEqualizer, EPEqualizer, MLDetector
from sionna_afdm.estimation import ChannelEstimator, DataExtractor, PilotInserter
from sionna_afdm.fec.code import Code
from sionna_afdm.frame import Frame
from sionna_afdm.frame.layer import FrameLayer
from sionna_afdm.modulation import AFDMModulator, Prefixer, ZeroPadder
from sionna_afdm.modulation.constellation import default_constellation
from sionna_afdm.modulation.mapping import Demapper, Mapper

_PARTS = ("model", "equalizer", "csi")


def _random_bits(count: Any, length: int, dtype: tf.DType) -> tf.Tensor:
    """``[count, length]``. It uses every bit of the generator's words."""
    words = random_words([count, math.ceil(length / 32)], tf.int32)
    return kernels.unpack_bits(words, length, dtype)


@register
class Link(Precise, keras.Model):
    """Source, code, mapper, waveform, channel and receiver, ready for ``sim_ber`` and ``sweep``.

    Called ``(batch_size, ebno_db) -> b, b_hat``: the information bits and the decisions, both
    ``[batch_size, k]``. A block is one codeword, or one frame if there is no code. ``batch_size``
    may also be a shape, and ``ebno_db`` may vary along its leading axes.

    A codeword takes as many frames as it needs. Random bits fill the rest of the last one. They
    stand for other codewords, so Eb/N0 does not charge this one for them.

    Args:
        frame: The frame.
        model: A channel model, or a ``DoublySelectiveChannel`` to set its options.
        equalizer: Any equalizer, or an ``MLDetector``. The default is ``BandedMMSEEqualizer``.
        num_bits_per_symbol: One bit is BPSK, and more are square QAM. The default is 2, or that of
            the constellation or the equalizer.
        encoder: One of Sionna's encoders.
        decoder: Its decoder.
        interleaver: One of Sionna's interleavers, over the bits of a codeword.
        num_info_bits: k, for codes of any length. By default the codeword fills one frame.
        constellation: Any other Sionna ``Constellation``.
        csi: ``"perfect"`` gives the receiver the true taps. ``"estimated"`` estimates them from
            the frame's pilots, and ``"refined"`` from the detected data too. Or give a
            ``ChannelEstimator``.
        num_turbo_iter: The number of rounds of an ``EPEqualizer`` and an ``LDPC5GDecoder``.
        precision: ``"single"`` or ``"double"``.

    Attributes:
        coderate: k / n, with any termination bits.
        num_frames: The number of frames in a block.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> b, b_hat = afdm.Link(frame, afdm.RayleighPaths([0, 2], max_doppler=1))(10, 60.0)
    >>> b.shape, bool(tf.reduce_all(b == b_hat))
    (TensorShape([10, 128]), True)
    """

    def __init__(
        self,
        frame: Frame,
        model: Any,
        equalizer: Any = None,
        num_bits_per_symbol: int | None = None,
        encoder: Any = None,
        decoder: Any = None,
        *,
        interleaver: Any = None,
        num_info_bits: int | None = None,
        constellation: Constellation | None = None,
        csi: str | ChannelEstimator = "perfect",
        num_turbo_iter: int = 1,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        known = {key: kwargs[key] for key in ("name", "trainable") if key in kwargs}
        keras.Model.__init__(self, dtype=dtypes(precision)[0].name, autocast=False, **known)
        self._set_precision(precision, kwargs)
        self.frame = checks.instance("frame", frame, Frame, "a Frame, as in Frame(waveform, ...)")
        shared: dict[str, Any] = {"precision": self.precision}
        self._choose_constellation(num_bits_per_symbol, constellation, equalizer)
        self.mapper = Mapper(constellation=self.constellation, **shared)
        if frame.pilots is not None:
            self.inserter = PilotInserter(frame, **shared)
        self.modulator = AFDMModulator(frame, **shared)
        self.guard = (ZeroPadder if frame.guard == "zp" else Prefixer)(frame, **shared)
        given = isinstance(model, DoublySelectiveChannel)
        self.channel = model if given else DoublySelectiveChannel(frame, model, **shared)
        self.estimator = self._choose_estimator(csi)
        self.equalizer = BandedMMSEEqualizer(frame, **shared) if equalizer is None else equalizer
        if not isinstance(equalizer, MLDetector):
            if frame.pilots is not None:
                self.extractor = DataExtractor(frame, **shared)
            hard_out = encoder is None
            self.demapper = Demapper("app", None, None, self.constellation, hard_out, **shared)

        self.encoder, self.decoder, self.interleaver = encoder, decoder, interleaver
        self._capacity = frame.num_data_symbols * self.num_bits_per_symbol
        self._code = Code(encoder, decoder, interleaver, num_info_bits, self._capacity)
        self.num_info_bits, self.coderate = self._code.k, self._code.k / self._code.n
        self.num_frames = math.ceil(self._code.n / self._capacity)
        self.num_turbo_iter = checks.integer("num_turbo_iter", num_turbo_iter, 1)
        self._code_weights = weights_of([encoder, decoder])
        self._check_parts()
        # Keras would otherwise refuse a Python number as the batch size.
        self._allow_non_tensor_positional_args, self._convert_input_args = True, False
        self.built = True

    def _choose_constellation(
        self, bits: int | None, constellation: Constellation | None, equalizer: Any
    ) -> None:
        expected = getattr(equalizer, "constellation", None)
        if constellation is None and (bits is None or isinstance(equalizer, MLDetector)):
            constellation = expected
        if constellation is None and bits is None:
            bits = 2
        self.constellation = default_constellation(bits, constellation, self.precision)
        self.num_bits_per_symbol = self.constellation.num_bits_per_symbol
        if expected is not None:
            self._check_constellation("equalizer", expected)

    def _check_constellation(self, owner: str, expected: Constellation) -> None:
        if expected.num_bits_per_symbol != self.num_bits_per_symbol or not np.allclose(
            expected(), self.constellation(), atol=1e-6
        ):
            raise ValueError(
                f"the {owner} expects a {expected.constellation_type} constellation with "
                f"{expected.num_bits_per_symbol} bits, but the link sends another, with "
                f"{self.num_bits_per_symbol}. Give both the same num_bits_per_symbol."
            )

    def _choose_estimator(self, csi: str | ChannelEstimator) -> ChannelEstimator | None:
        if isinstance(csi, ChannelEstimator):
            return csi
        if checks.choice("csi", csi, ("perfect", "estimated", "refined")) == "perfect":
            return None
        refine: dict[str, Any] = {"num_refinements": 2, "constellation": self.constellation}
        options = refine if csi == "refined" else {}
        return ChannelEstimator(self.frame, precision=self.precision, **options)

    def _check_parts(self) -> None:
        if not callable(self.equalizer) or isinstance(self.equalizer, type):
            raise TypeError("equalizer must be a layer, such as BandedMMSEEqualizer(frame).")
        for part in (self.channel, self.estimator, self.equalizer):
            if isinstance(part, FrameLayer) and (
                part.frame != self.frame
                or list(map(id, weights_of(part.frame))) != list(map(id, weights_of(self.frame)))
            ):
                raise ValueError(
                    f"the {type(part).__name__} was built for {part.frame}, but the link has "
                    f"{self.frame}. Build both from the same Frame."
                )
        if self.decoder is not None and getattr(self.equalizer, "hard_out", False):
            raise ValueError("the decoder needs LLRs. Build the detector with hard_out=False.")
        if self.estimator is not None:
            self._check_estimator(self.estimator)
        if self.num_turbo_iter > 1:
            if not isinstance(self.equalizer, EPEqualizer):
                raise ValueError("num_turbo_iter needs an equalizer with priors. Use EPEqualizer.")
            _ = self._code.soft_decoder

    def _check_estimator(self, estimator: ChannelEstimator) -> None:
        pilots, taps = estimator.frame.pilots, self.channel._taps
        assert pilots is not None
        if taps.num_taps - 1 > pilots.max_delay or taps.max_doppler > pilots.max_doppler + 1e-6:
            raise ValueError(
                f"the channel exceeds the bounds of {pilots}, which would cause an error floor. "
                f"Use max_delay >= {taps.num_taps - 1} and max_doppler >= {taps.max_doppler:.4g}."
            )
        if estimator.num_refinements:
            self._check_constellation("estimator", estimator.constellation)

    def _arguments(self) -> dict[str, Any]:
        own = [name for name in self._parameters() if name not in ("model", "csi")]
        parts = {"model": self.channel, "csi": self.estimator or "perfect"}
        return {name: getattr(self, name) for name in (*own, "name", "trainable")} | parts

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data. The parts leave out the frame they share."""
        config = super().get_config()
        for name in _PARTS:
            if isinstance(config[name], dict) and "frame" in config[name]["config"]:
                config[name]["config"]["frame"] = None
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Link":
        """The link that ``get_config`` describes."""
        arguments = {name: decode(value) for name, value in config.items() if name not in _PARTS}
        for name in _PARTS:
            entry = config[name]
            if isinstance(entry, dict) and "frame" in entry["config"]:
                entry = entry | {"config": entry["config"] | {"frame": arguments["frame"]}}
            arguments[name] = decode(entry)
        return cls(**arguments)

    def _to_frames(self, codewords: tf.Tensor, filler: tf.Tensor | None) -> tf.Tensor:
        bits = codewords if filler is None else tf.concat([codewords, filler], 1)
        if self.num_frames == 1 and not self.channel.continuous:
            return bits  # A lone frame needs no axis, which saves each layer two reshapes.
        return kernels.reshape(bits, [-1, self.num_frames, self._capacity])

    def _transmit(self, bits: tf.Tensor) -> tf.Tensor:
        x = self.mapper(bits)
        return self.guard(self.modulator(x if self.frame.pilots is None else self.inserter(x)))

    def _detect(self, received: tuple[tf.Tensor, ...], prior: tf.Tensor | None) -> tf.Tensor:
        """For each bit of the codeword its extrinsic LLR, or its value if there is no code."""
        if isinstance(self.equalizer, MLDetector):
            llr = self.equalizer(*received)
            llr = tf.cast(llr > 0 if self.encoder is None else llr, self.rdtype)
        else:
            outputs = self.equalizer(*received, **({} if prior is None else {"prior": prior}))
            if self.frame.pilots is not None:
                outputs = [self.extractor(x) for x in outputs]
            if prior is None:
                llr = self.demapper(*outputs)
            else:
                shape = [*Batch(prior).shape, self.frame.num_data_symbols, self.num_bits_per_symbol]
                llr = self.demapper(*outputs, kernels.reshape(prior, shape)) - prior
        llr = kernels.reshape(llr, [-1, self.num_frames * self._capacity])
        return llr if llr.shape[1] == self._code.n else llr[:, : self._code.n]

    def call(self, batch_size: Any, ebno_db: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Simulate ``batch_size`` blocks."""
        if tf.is_tensor(batch_size) and tf.get_static_value(batch_size) is None:
            shape = tf.unstack(kernels.reshape(tf.cast(batch_size, tf.int32), [-1]))
        else:
            sizes = np.ravel(tf.get_static_value(batch_size))
            shape = [checks.integer("batch_size", size, 1) for size in sizes]
        count, spare = math.prod(shape), self.num_frames * self._capacity - self._code.n
        b = _random_bits(count, self._code.k, self.rdtype)
        blocks = kernels.reshape(b, [*shape, self._code.k])
        ebno_db = as_tensor(ebno_db, tf.float64)
        no = self.frame.ebnodb2no(ebno_db, self.num_bits_per_symbol, self.coderate, self.precision)
        no = Batch(blocks).variance(no, "ebno_db") if no.shape.rank else no

        filler = _random_bits(count, spare, self.rdtype) if spare else None
        r, h = self.channel(self._transmit(self._to_frames(self._code.encode(b), filler)), no)
        received: tuple[tf.Tensor, ...] = (r, h, no)
        if self.estimator is not None:
            h_hat, err_var = self.estimator(r, no)
            received = (r, h_hat, no, err_var)
        llr = self._detect(received, None)
        for _ in range(self.num_turbo_iter - 1):
            prior = self._to_frames(
                self._code.extrinsic(llr), None if filler is None else 0 * filler
            )
            llr = self._detect(received, prior)
        return blocks, kernels.reshape(self._code.decode(llr), [*shape, self._code.k])
