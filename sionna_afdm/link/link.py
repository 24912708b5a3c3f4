"""A whole link, from random bits to decisions."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import keras
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm.coding.fec import Code
from sionna_afdm.coding.modulation import Modulation
from sionna_afdm.core import checks
from sionna_afdm.core.compat.keras_state import accept_any_arguments, replace_attributes
from sionna_afdm.core.precision import dtypes
from sionna_afdm.core.saving import register
from sionna_afdm.frame import Frame
from sionna_afdm.link import sharing
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.record import STAGES, Arguments, Record, bits_of_code, build_record
from sionna_afdm.link.training import TrainableLink
from sionna_afdm.link.transmitter import Transmitter

_ARGUMENTS = {field.name for field in dataclasses.fields(Arguments)}
_DERIVED = ("coderate", "num_frames", "precision", "rdtype", "cdtype")
#: The types that make an assignment to these names change the link. A value of another type is only
#: stored, because a program may use the same names for its own labels.
_KINDS = {"modulation": Modulation | None, "code": Code | tuple | None, "stages": Mapping | None}


@register
class Link(TrainableLink):
    """Simulates a whole link: random bits, code, mapper, waveform, channel and receiver.

    ``link(batch_size, ebno_db)`` sends ``batch_size`` blocks at an Eb/N0 in dB. A block is one
    codeword, or one frame if there is no code. The call returns ``b, b_hat``: the k information
    bits of each block and the receiver's decisions on them, both ``[batch_size, k]``. So a link can
    be passed to ``sweep`` and to Sionna's ``sim_ber``. ``batch_size`` may also be a shape, and
    ``ebno_db`` may vary along the leading axes of that shape.

    With ``soft=True``, the call returns the n sent bits of each block and their LLRs before any
    decoder, both ``[batch_size, n]``. ``compile`` and ``fit`` train the link's weights on these two
    outputs.

    A codeword takes as many frames as it needs, and random bits fill the rest of the last frame.
    These bits stand for other codewords, so their energy does not count towards Eb. Eb is measured
    at the input of ``tx_front_end``, and N0 at the input of ``rx_front_end``.

    Assigning an argument or a stage, as in ``link.model = other``, rebuilds the link. If the new
    part does not fit, the assignment raises an error and the link stays as it was. To change an
    encoder and its decoder together, assign ``link.code = encoder, decoder``.

    Args:
        frame: The ``Frame``, which sets the waveform, the guard, the pilots and the antennas.
        model: A channel model. To set the channel's options, give a ``DoublySelectiveChannel``.
        equalizer: An ``Equalizer``, a ``Detector`` or any callable ``(r, h, no)``. The default is
            ``BandedMMSEEqualizer``.
        num_bits_per_symbol: 1 is BPSK, and larger values are square QAM. The default comes from the
            constellation, the equalizer or the ``code``, and is otherwise 2.
        encoder: ``LDPC5GEncoder``, one of Sionna's encoders, or your own.
        decoder: The decoder that matches ``encoder``.
        interleaver: One of Sionna's interleavers, over the bits of a codeword.
        num_info_bits: The number k of information bits per block, for an encoder that takes any
            length. By default the codeword fills one frame.
        constellation: A Sionna ``Constellation``, in place of BPSK or QAM. It is sent at unit mean
            energy.
        csi: The receiver's channel state information. ``"perfect"`` gives the receiver the true
            taps. ``"estimated"`` estimates them from the frame's pilots. ``"refined"`` also uses
            the detected data and, with superimposed pilots, iterates with the decoder. You can also
            give an estimator, such as ``NoisyCSI``.
        num_turbo_iter: The number of rounds of detection and decoding. With 1, the decoder gives no
            feedback to the equalizer.
        precision: ``"single"`` or ``"double"``.
        tx_front_end: A callable on the frame's T samples ``[..., T]``, or a list of such callables.
            It runs just before the channel.
        rx_front_end: Like ``tx_front_end``, but it runs just after the channel and its noise.
        per_stream: If true, each transmit antenna sends its own codeword, as separate users do. The
            outputs are then ``[batch_size, tx, k]``, for tx transmit antennas. By default one
            codeword spans all antennas.
        stages: A dict of layers that replace the link's built-in stages. Its keys may be
            ``"mapper"``, ``"inserter"``, ``"modulator"``, ``"guard"``, ``"extractor"`` and
            ``"demapper"``.
        modulation: A ``Modulation``, in place of the constellation, its mapper and its demapper.
            The default is the equalizer's modulation, if the equalizer has one.
        code: A ``Code``, in place of ``encoder`` and ``decoder``.
        distortion: With ``"ignored"``, the receiver knows nothing about the front ends. With
            ``"known"``, it corrects for their gain, and treats their remaining distortion as noise.
        rv: For hybrid ARQ (HARQ), the redundancy version of each transmission, such as
            ``(0, 2, 3, 1)``. The first must be 0. A block is sent until it decodes or the versions
            run out, each time over a new draw of the channel. Eb, ``soft``, ``transmitter`` and
            ``receiver`` refer to the first transmission.

    Attributes:
        coderate: k / n, where n includes any termination bits.
        num_frames: The number of frames in a block.
        peak_spectral_efficiency: The spectral efficiency in bit/s/Hz if no block is lost. It
            includes the overhead of guards and pilots.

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
        "modulation": None,
        "code": None,
        "distortion": "ignored",
        "rv": None,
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
        modulation: Modulation | None = None,
        code: Code | None = None,
        distortion: str = "ignored",
        rv: Sequence[int] | None = None,
        **kwargs: Any,
    ) -> None:
        known = {key: kwargs[key] for key in ("name", "trainable") if key in kwargs}
        keras.Model.__init__(self, dtype=dtypes(precision)[0].name, autocast=False, **known)
        self._set_precision(precision, kwargs)
        accept_any_arguments(self)
        arguments = Arguments(
            frame=frame,
            model=model,
            equalizer=equalizer,
            num_bits_per_symbol=num_bits_per_symbol,
            encoder=encoder,
            decoder=decoder,
            interleaver=interleaver,
            num_info_bits=num_info_bits,
            constellation=constellation,
            csi=csi,
            num_turbo_iter=num_turbo_iter,
            tx_front_end=tx_front_end,
            rx_front_end=rx_front_end,
            per_stream=per_stream,
            stages=stages,
            modulation=modulation,
            code=code,
            distortion=distortion,
            rv=rv,
        )
        self._become(build_record(arguments, self.precision))
        self.built = True

    def _become(self, record: Record) -> None:
        replace_attributes(self, record.attributes())
        self._record, self._signal_path = record, record.path

    def _change_for(self, name: str, value: Any) -> dict[str, Any] | None:
        """The arguments that an assignment changes, or ``None`` if ``name`` is not a part."""
        if name in STAGES:
            return {"stages": dict(self._record.arguments_now().stages or {}) | {name: value}}
        if name == "channel":
            return {"model": value}
        if name == "estimator":
            return {"csi": "perfect" if value is None else value}
        if name == "modulation" and value is not None:
            return {name: value, "num_bits_per_symbol": None, "constellation": None}
        if name == "code" and value is not None:
            encoder, decoder, code = (
                (*value, None) if isinstance(value, tuple) else (None, None, value)
            )
            change = {"encoder": encoder, "decoder": decoder, "code": code, "num_info_bits": None}
            # The code may bring another QAM. Other points stay, and are refused if they do not fit.
            points = self._record.arguments.constellation
            is_plain = points is None or points.constellation_type == "qam"
            if is_plain and bits_of_code(code) not in (None, self.num_bits_per_symbol):
                change |= {"num_bits_per_symbol": None, "constellation": None}
            return change
        return {name: value} if name in _ARGUMENTS else None

    def __setattr__(self, name: str, value: Any) -> None:
        change = None
        if "_record" in vars(self):
            if name in _DERIVED:
                raise AttributeError(f"Link.{name} cannot be set. Build a new Link.")
            if isinstance(value, _KINDS.get(name, object)):
                change = self._change_for(name, value)
            else:
                checks.warn(
                    f"link.{name} = {value!r:.40} is not a part, so the link stays as it is."
                )
        if change is None:
            return super().__setattr__(name, value)
        arguments = dataclasses.replace(self._record.arguments_now(), **change)
        self._become(build_record(arguments, self.precision, self._record))
        if name in _KINDS:
            self.__dict__.pop(name, None)

    def __getattr__(self, name: str) -> Any:
        """Look up arguments that are not attributes. As attributes, Keras would save them twice."""
        if name in _ARGUMENTS and "_record" in vars(self):
            return getattr(self._record.arguments, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def transmitter(self) -> Transmitter:
        """The layer from information bits ``[..., k]`` to the samples that enter the channel."""
        return self._signal_path.transmitter

    @property
    def receiver(self) -> Receiver:
        """The layer ``(r, h, no, soft=False)`` from the channel's output to bits, or to LLRs."""
        return self._signal_path.receiver

    def ebnodb2no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance ``no`` that gives this link the Eb/N0 ``ebno_db``, in dB."""
        rate = self.num_bits_per_symbol * self.coderate
        no, ratio = (
            self.frame.noise_variance(ebno_db, rate, self.precision),
            self._record.energy_ratio,
        )
        return no if ratio == 1 else ratio * no

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to build an equal link."""
        given = self._record.arguments_now()
        built = {"model": self.channel, "csi": self.estimator or "perfect"}
        # A subclass's constructor may give these arguments other meanings.
        if self.inherits(Link, "__init__"):
            stages = dict(given.stages) if given.stages else None
            built |= {"stages": stages, "modulation": given.modulation, "code": given.code}
        elif isinstance(self.stages, Mapping):
            built["stages"] = dict(self.stages) or None
        if given.modulation is not None:
            built |= {"num_bits_per_symbol": None, "constellation": None}
        values = super().arguments() | {x: built[x] for x in built if self._takes(x)}
        return {name: x for name, x in values.items() if not self._is_unused(name, x)}

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data. The parts' shared frame is stored once."""
        return sharing.without_frames(super().get_config())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Link":
        """The link that ``get_config`` describes."""
        return cls(**sharing.decode_with_frames(config))
