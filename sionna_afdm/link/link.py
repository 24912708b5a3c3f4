"""A whole link, from random bits to decisions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from sionna_afdm.channel.models.adapter import AnyModel
from sionna_afdm.coding.fec.rate_matching import checked_versions
from sionna_afdm.core import register
from sionna_afdm.frame import Frame
from sionna_afdm.frame.energy import energy_ratio
from sionna_afdm.link import sharing
from sionna_afdm.link.options import Options, takes_options_of
from sionna_afdm.link.path import SET_BY_LINK, as_channel, connect
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.scheme import Scheme, Stage
from sionna_afdm.link.training import TrainableLink
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.receiver.equalization import BandedMMSEEqualizer


@register
@takes_options_of(Scheme, Transmitter, Receiver, without=SET_BY_LINK)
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
    at the input of ``tx_front_end``, or at its output if that has more energy. N0 is measured at
    the input of ``rx_front_end``.

    A link is a ``Transmitter``, a ``DoublySelectiveChannel`` and a ``Receiver``, which it shows as
    ``transmitter``, ``channel`` and ``receiver``. It does not change once it is built:
    ``link.replace(equalizer=other)`` returns a new link.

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
        tx_front_end: A callable on the frame's T samples ``[..., T]``, or a list of such callables.
            It runs just before the channel.
        rx_front_end: Like ``tx_front_end``, but it runs just after the channel and its noise.
        per_stream: If true, each stream carries its own codeword, as separate users do. The
            outputs are then ``[batch_size, streams, k]``. By default one codeword spans all
            streams.
        stages: A dict of layers that replace the link's built-in stages. Its keys may be
            ``"mapper"``, ``"inserter"``, ``"modulator"``, ``"guard"``, ``"extractor"`` and
            ``"demapper"``.
        modulation: A ``Modulation``, in place of the constellation, its mapper and its demapper.
            The default is the equalizer's modulation, if the equalizer has one.
        code: A ``Code``, in place of ``encoder`` and ``decoder``.
        distortion: With ``"known"``, the default, the receiver corrects for the gain of the front
            ends, and counts their distortion as noise. With ``"ignored"``, it does neither.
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

    final_methods: ClassVar = {"__call__": "Override call, or wrap the link in a function."}

    def __init__(
        self,
        frame: Frame,
        model: AnyModel,
        equalizer: Stage | None = None,
        num_bits_per_symbol: int | None = None,
        encoder: Stage | None = None,
        decoder: Stage | None = None,
        *,
        rv: Sequence[int] | None = None,
        precision: str | None = None,
        **options: Any,
    ) -> None:
        self._start_keras(keras.Model, precision, False, self._split_keras(options))
        options |= {
            "equalizer": equalizer,
            "num_bits_per_symbol": num_bits_per_symbol,
            "encoder": encoder,
            "decoder": decoder,
        }
        versions = None if rv is None else checked_versions(rv)
        channel = as_channel(frame, model, self.precision)
        path = connect(frame, channel, self.precision, options, has_harq=rv is not None)
        self._use(path, versions)
        self.frame, self.coderate = frame, path.scheme.coderate
        self.num_frames = path.scheme.layout.num_frames
        for name, part in self._parts().items():
            setattr(self, name, part)
        self._outer_weights = self._weights_outside_layers()
        self._energy_ratio = energy_ratio(frame, path.scheme.modulation)
        self.built = True
        self._close(self._options_of_path() | {"model": model, "rv": versions})

    @property
    def transmitter(self) -> Transmitter:
        """The layer from information bits ``[..., k]`` to the samples that enter the channel."""
        return self.signal_path.transmitter

    @property
    def receiver(self) -> Receiver:
        """The layer ``(r, h, no, soft=False)`` from the channel's output to bits, or to LLRs."""
        return self.signal_path.receiver

    def _nominal_no(self, ebno_db: ArrayLike) -> tf.Tensor:
        rate = self.num_bits_per_symbol * self.coderate
        no = self.frame.noise_variance(ebno_db, rate, self.precision)
        return no if self._energy_ratio == 1 else self._energy_ratio * no

    def arguments(self) -> Options:
        """What the constructor needs to build an equal link."""
        built = {"model": self.channel, "csi": self.estimator or "perfect"}
        values = super().arguments()
        return values | {name: part for name, part in built.items() if name in values}

    def get_config(self) -> dict[str, Any]:
        """The constructor arguments, as JSON data. The parts' shared frame is stored once."""
        return sharing.without_frames(super().get_config())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Link":
        """The link that ``get_config`` of this or an earlier release describes."""
        link = super().from_config(sharing.with_frames(config))
        link._forget_defaults(is_recorded="as_given" in config)  # noqa: SLF001
        return link

    def _forget_defaults(self, is_recorded: bool) -> None:
        """Let ``replace`` treat a loaded link like the one that was saved."""
        if not is_recorded:  # Files up to release 0.3 do not say which arguments were given.
            self._restate(dict.fromkeys(self._defaults()))
        if not (is_recorded or self.tx_front_end or self.rx_front_end or self.stages):
            self._restate({"distortion": "known"})
        if self.channel.has_default_options:
            self._close(dict(self._options) | {"model": self.channel.model})

    def _defaults(self) -> set[str]:
        """The arguments that have the values of their defaults, although a file spells them out."""
        scheme = self.signal_path.scheme
        points, usual = scheme.constellation, BandedMMSEEqualizer(self.frame)
        is_usual = type(self.equalizer) is type(usual) and all(
            getattr(self.equalizer, name) == getattr(usual, name)
            for name in ("use_tail", "unbiased", "solver")
        )
        is_usual = is_usual and (self.equalizer.sinr == "exact") == (usual.sinr == "exact")
        kind = "pam" if scheme.bits_per_symbol == 1 else "qam"
        is_default = {
            "equalizer": is_usual,
            "constellation": points is not None and points.constellation_type == kind,
            "num_bits_per_symbol": scheme.bits_per_symbol == (scheme.qam_bits or 2),
            "num_info_bits": scheme.code.k == scheme.code.own_k,
        }
        return {name for name, holds in is_default.items() if holds}
