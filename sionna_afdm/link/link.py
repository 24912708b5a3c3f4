"""A whole link, from random bits to decisions."""

import math
from typing import Any, ClassVar

import keras
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.adapters.code import Code
from sionna_afdm.adapters.front_end import as_chain
from sionna_afdm.compat.keras_state import layers_in, replace_attributes
from sionna_afdm.compat.processes import check_not_forked
from sionna_afdm.core import checks, limits
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.contracts import check_callable
from sionna_afdm.core.layer import HasPrecision
from sionna_afdm.core.precision import as_tensor, dtypes
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.equalization import BandedMMSEEqualizer
from sionna_afdm.estimation import ChannelEstimator
from sionna_afdm.frame import Frame
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.inspection.members import is_foreign
from sionna_afdm.link import compatibility, sharing
from sionna_afdm.link.batch_size import batch_shape
from sionna_afdm.link.layout import Layout, capacity, random_bits
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.modulation import (
    AFDMModulator,
    DataExtractor,
    Demapper,
    Mapper,
    PilotInserter,
    Prefixer,
    ZeroPadder,
)
from sionna_afdm.propagation import DoublySelectiveChannel
from sionna_afdm.saving import register, weights_of

_STAGES = ("mapper", "inserter", "modulator", "guard", "extractor", "demapper")
#: Attributes that hold an argument of another name.
_ARGUMENTS = {"channel": "model", "estimator": "csi"}
_DERIVED = ("coderate", "num_frames", "precision", "rdtype", "cdtype")


@register
class Link(HasPrecision, keras.Model):
    """Source, code, mapper, waveform, channel and receiver, ready for ``sim_ber`` and ``sweep``.

    Called ``(batch_size, ebno_db) -> b, b_hat``: the information bits and the decisions, both
    ``[batch_size, k]``. A block is one codeword, or one frame if there is no code. ``batch_size``
    may also be a shape, and ``ebno_db`` may vary along its leading axes. With ``soft=True`` it
    returns the sent bits and their LLRs before any decoder, both ``[batch_size, n]``, for training.

    A codeword takes as many frames as it needs. Random bits fill the rest of the last one. They
    stand for other codewords, so Eb/N0 does not charge this one for them. Eb is the energy that
    enters ``tx_front_end``, and N0 the noise that enters ``rx_front_end``.

    Assigning a part, as in ``link.decoder = other``, rebuilds and checks the link.

    Args:
        frame: The frame.
        model: A channel model, or a ``DoublySelectiveChannel`` to set its options.
        equalizer: Any receiver ``(r, h, no)``. The default is ``BandedMMSEEqualizer``.
        num_bits_per_symbol: One bit is BPSK, and more are square QAM. The default is 2, or that of
            the constellation or the equalizer.
        encoder: ``LDPC5GEncoder``, one of Sionna's encoders, or your own.
        decoder: Its decoder.
        interleaver: One of Sionna's interleavers, over the bits of a codeword.
        num_info_bits: k, for codes of any length. By default the codeword fills one frame.
        constellation: Any other Sionna ``Constellation``. It is sent at unit mean energy.
        csi: ``"perfect"`` gives the receiver the true taps. ``"estimated"`` estimates them from
            the frame's pilots, and ``"refined"`` from the detected data too. Or give an
            estimator, such as ``NoisyCSI``.
        num_turbo_iter: The number of rounds between the receiver and the decoder.
        precision: ``"single"`` or ``"double"``.
        tx_front_end: A callable on the samples ``[..., T]``, or a list of them, just before the
            channel. The receiver does not know of it.
        rx_front_end: The same, just after the channel and its noise.
        per_stream: Give each transmit antenna a codeword of its own, as each user has. The
            outputs are then ``[batch_size, tx, k]``. By default one codeword spans all antennas.
        stages: Layers in place of the link's own, by the names ``"mapper"``, ``"inserter"``,
            ``"modulator"``, ``"guard"``, ``"extractor"`` and ``"demapper"``.

    Attributes:
        coderate: k / n, with any termination bits.
        num_frames: The number of frames in a block.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> b, b_hat = afdm.Link(frame, afdm.RayleighPaths([0, 2], max_doppler=1))(10, 60.0)
    >>> b.shape, bool(tf.reduce_all(b == b_hat))
    (TensorShape([10, 128]), True)
    """

    later_arguments: ClassVar = {
        "tx_front_end": None,
        "rx_front_end": None,
        "per_stream": False,
        "stages": None,
    }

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
        csi: Any = "perfect",
        num_turbo_iter: int = 1,
        precision: str | None = None,
        tx_front_end: Any = None,
        rx_front_end: Any = None,
        per_stream: bool = False,
        stages: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        given = {
            name: value
            for name, value in locals().items()
            if name not in ("self", "kwargs", "precision")
        }
        known = {key: kwargs[key] for key in ("name", "trainable") if key in kwargs}
        keras.Model.__init__(self, dtype=dtypes(precision)[0].name, autocast=False, **known)
        self._set_precision(precision, kwargs)
        self._assemble(given)
        # Keras would otherwise refuse a Python number as the batch size.
        self._allow_non_tensor_positional_args, self._convert_input_args = True, False
        self.built = True

    def _parts(self, given: dict[str, Any]) -> dict[str, Any]:
        """The attributes for these arguments. Their order is that of the weights in a file."""
        frame = checks.instance(
            "frame", given["frame"], Frame, "a Frame, as in Frame(waveform, ...)"
        )
        model, equalizer, precision = given["model"], given["equalizer"], self.precision
        points = compatibility.choose_constellation(
            given["num_bits_per_symbol"], given["constellation"], equalizer, precision
        )
        if not isinstance(model, DoublySelectiveChannel):
            model = DoublySelectiveChannel(frame, model, precision=precision)
        if equalizer is None:
            equalizer = BandedMMSEEqualizer(frame, precision=precision)
        stages = dict(given["stages"] or {})
        for name, stage in stages.items():
            check_callable(checks.choice("a stage", name, _STAGES), stage, "the one it replaces")
        has_pilots, hard_out = frame.pilots is not None, given["encoder"] is None
        layers = {
            "mapper": Mapper(constellation=points, precision=precision),
            "inserter": PilotInserter(frame, precision) if has_pilots else None,
            "modulator": AFDMModulator(frame, precision),
            "guard": (ZeroPadder if frame.guard == "zp" else Prefixer)(frame, precision),
            "channel": model,
            "estimator": self._estimator_for(given["csi"], frame, points),
            "equalizer": check_callable("equalizer", equalizer, "BandedMMSEEqualizer(frame)"),
            "extractor": DataExtractor(frame, precision) if has_pilots else None,
            "demapper": Demapper("app", None, None, points, hard_out, precision),
        }
        return (
            {
                "frame": frame,
                "constellation": points,
                "num_bits_per_symbol": points.num_bits_per_symbol,
            }
            | layers
            | stages
            | {name: given[name] for name in ("encoder", "decoder", "interleaver")}
            | {name: as_chain(name, given[name]) for name in ("tx_front_end", "rx_front_end")}
            | {
                "num_turbo_iter": checks.bounded(
                    "num_turbo_iter", given["num_turbo_iter"], limits.ROUNDS
                ),
                "per_stream": checks.flag("per_stream", given["per_stream"]),
            }
        )

    def _estimator_for(self, csi: Any, frame: Frame, points: Constellation) -> Any:
        if not isinstance(csi, str):
            return check_callable(
                "csi", csi, "ChannelEstimator(frame), or 'perfect', 'estimated' or 'refined'"
            )
        csi = checks.choice("csi", csi, ("perfect", "estimated", "refined"))
        if csi == "perfect":
            return None
        refine: dict[str, Any] = {"num_refinements": 2, "constellation": points}
        return ChannelEstimator(
            frame, precision=self.precision, **(refine if csi == "refined" else {})
        )

    def _assemble(self, given: dict[str, Any]) -> None:
        """Become the link of these arguments. If they do not fit, nothing changes."""
        found = self._parts(given)
        parts = sharing.Parts(**found, stages=dict(given["stages"] or {}))
        compatibility.check_link(parts)
        room = capacity(parts.frame, parts.num_bits_per_symbol, parts.per_stream)
        code = Code(parts.encoder, parts.decoder, parts.interleaver, given["num_info_bits"], room)
        if parts.num_turbo_iter > 1:
            code.check_feedback()
        layout = Layout(
            parts.frame,
            parts.num_bits_per_symbol,
            code.n,
            parts.per_stream,
            parts.channel.continuous,
        )
        shared = (layout, code, parts.constellation)
        stages = [x for x in (parts.inserter, parts.modulator, parts.guard) if x is not None]
        transmitter = Transmitter(*shared, parts.mapper, stages, parts.tx_front_end, self.precision)
        detectors = (parts.estimator, parts.equalizer, parts.extractor, parts.demapper)
        receiver = Receiver(
            *shared, parts.rx_front_end, *detectors, parts.num_turbo_iter, self.precision
        )
        self._build_users_layers(transmitter, parts.channel, receiver)

        others = [x for x in tf.nest.flatten(list(found.values())) if is_foreign(x) and callable(x)]
        others = [
            x
            for x in (parts.encoder, parts.decoder, *others)
            if not isinstance(x, keras.layers.Layer)
        ]
        found |= {
            "num_info_bits": code.k,
            "coderate": code.k / code.n,
            "num_frames": layout.num_frames,
        }
        replace_attributes(self, found | {"_code_weights": weights_of(others)})
        # These stay hidden from Keras, which has the parts already.
        self.__dict__.update(
            _given=given, _transmitter=lambda: transmitter, _receiver=lambda: receiver
        )

    def _build_users_layers(
        self, transmitter: Transmitter, channel: Any, receiver: Receiver
    ) -> None:
        """Send one block, if a Keras layer makes its weights in its first call."""
        layers = [layer for end in (transmitter, channel, receiver) for layer in layers_in(end)]
        if all(layer.built for layer in layers):
            return
        with trial_run():
            layout, no = transmitter.layout, tf.constant(0.1, self.rdtype)
            count = (
                channel.source.model.fixed_batch_size or layout.num_frames
            ) // layout.num_frames
            s = transmitter(tf.zeros([count, *layout.word_shape, transmitter.code.k]))
            receiver(*channel(s, no), no)

    def __setattr__(self, name: str, value: Any) -> None:
        given = vars(self).get("_given")
        argument = _ARGUMENTS.get(name, name)
        if given is not None and name in _DERIVED:
            raise AttributeError(f"Link.{name} cannot be set. Build a new Link.")
        is_part = (
            given is not None and name in vars(self) and (name in _STAGES or argument in given)
        )
        if given is None or not is_part:
            super().__setattr__(name, value)
            return
        change = (
            {"stages": (given["stages"] or {}) | {name: value}}
            if name in _STAGES
            else {argument: value}
        )
        if name == "estimator" and value is None:
            change = {"csi": "perfect"}
        # Parts that the link built keep what was set on them since, and their weights.
        kept = {"model": self.channel, "equalizer": self.equalizer}
        self._assemble(given | kept | change)

    @property
    def transmitter(self) -> Transmitter:
        """The layer from information bits ``[..., k]`` to the samples that enter the channel."""
        return self._transmitter()

    @property
    def receiver(self) -> Receiver:
        """The layer ``(r, h, no, soft=False)`` from the channel's output to bits, or to LLRs."""
        return self._receiver()

    def ebnodb2no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at which this link has an Eb/N0, in dB."""
        return self.frame.ebnodb2no(
            ebno_db, self.num_bits_per_symbol, self.coderate, self.precision
        )

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build an equal link."""
        special = {
            "model": self.channel,
            "csi": self.estimator or "perfect",
            "stages": self._given["stages"] or None,
        }
        names = [name for name in self._parameters() if name not in special]
        if missing := [name for name in names if not hasattr(self, name)]:
            raise TypeError(
                f"{type(self).__name__} cannot be saved. Keep its argument {missing[0]!r} in an "
                "attribute."
            )
        values = {name: getattr(self, name) for name in (*names, "name", "trainable")} | special
        return {name: x for name, x in values.items() if not self._is_unused(name, x)}

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data. The parts leave out the frame they share."""
        return sharing.without_frames(super().get_config())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Link":
        """The link that ``get_config`` describes."""
        return cls(**sharing.decode_with_frames(config))

    def _bytes_per_block(self) -> int:
        """The taps, and about eight signals an antenna."""
        frame = self.frame
        signals = self.channel.num_taps * frame.num_pairs + 8 * max(frame.antenna_shape or [1])
        return self.num_frames * frame.num_samples * signals * self.cdtype.size

    def call(
        self, batch_size: Any, ebno_db: Any, soft: bool = False, training: bool | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Simulate ``batch_size`` blocks. ``training`` reaches the Keras layers among the parts."""
        check_not_forked()
        transmitter, receiver = self.transmitter, self.receiver
        shape = batch_shape(batch_size, self._bytes_per_block())
        word_shape, code = [*shape, *transmitter.layout.word_shape], transmitter.code
        b = random_bits(math.prod(word_shape), code.k, self.rdtype)
        no = self.ebnodb2no(as_tensor(ebno_db, tf.float64))
        if no.shape.rank:
            no = Batch(tf.zeros(shape), 0).variance(no, "ebno_db")
        c = code.encode(b)
        r, h = call_part(self.channel, transmitter.send(c), no)
        outputs = (c if soft else b, receiver.receive(as_tensor(r, self.cdtype), h, no, soft))
        sent, found = (kernels.reshape(x, [*word_shape, x.shape[-1]]) for x in outputs)
        return sent, found
