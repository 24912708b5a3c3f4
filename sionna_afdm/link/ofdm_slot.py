"""The system that AFDM has to beat: a slot of short OFDM symbols, from Sionna's blocks."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from sionna_afdm.adapters.code import LinkCode
from sionna_afdm.core import checks
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.frame import OFDM, Frame
from sionna_afdm.link.base import LinkBase, SignalPath
from sionna_afdm.link.layout import Layout
from sionna_afdm.link.ofdm_grid import OFDMEnds, resource_grid
from sionna_afdm.link.receiver import Receiver
from sionna_afdm.link.record import PART_NAMES
from sionna_afdm.link.transmitter import Transmitter
from sionna_afdm.modulation import Demapper, Mapper
from sionna_afdm.modulation.constellation import default_constellation
from sionna_afdm.propagation import DoublySelectiveChannel
from sionna_afdm.saving import register


@register
class OFDMSlot(LinkBase, Layer):
    """A 5G-like link on a frame's channel, bandwidth, duration and antennas.

    Called ``(batch_size, ebno_db) -> b, b_hat``, like a ``Link``. The frame's T samples hold
    CP-OFDM symbols, some of which are pilots (DMRS). Sionna's ``LSChannelEstimator`` and
    ``LMMSEEqualizer`` receive them. Eb includes the prefixes and the pilots. The receiver's timing
    is the one at which the prefix covers most of the channel's power.

    Args:
        frame: The frame to compare with. Its waveform and pilots play no part.
        model: Any channel model.
        num_bits_per_symbol: One bit is BPSK, and more are square QAM.
        encoder: As in ``Link``. A codeword must fit one slot, which has ``capacity`` bits.
        decoder: Its decoder.
        fft_size: The number of subcarriers. Their spacing is ``frame.bandwidth / fft_size``.
        cyclic_prefix_length: In samples. It may be shorter than the channel.
        pilot_symbols: The indices of the OFDM symbols that are pilots.
        interpolation: Sionna's ``"lin"``, ``"nn"`` or ``"lin_time_avg"``. Or ``"lmmse"``, which is
            slower, and knows the channel's covariance in time and frequency.
        precision: ``"single"`` or ``"double"``.

    Attributes:
        resource_grid: Sionna's, with as many symbols as fit the frame.
        capacity: The number of coded bits in a slot.
    """

    def __init__(
        self,
        frame: Frame,
        model: Any,
        num_bits_per_symbol: int = 2,
        encoder: Any = None,
        decoder: Any = None,
        *,
        fft_size: int,
        cyclic_prefix_length: int,
        pilot_symbols: Sequence[int] = (2, 11),
        interpolation: str = "lin",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, takes_complex=False, **kwargs)
        self.frame, self.model = checks.instance("frame", frame, Frame, "a Frame"), model
        self.fft_size = checks.integer("fft_size", fft_size, 1)
        self.cyclic_prefix_length = checks.integer("cyclic_prefix_length", cyclic_prefix_length)
        self.pilot_symbols = [checks.integer("a pilot symbol", x) for x in pilot_symbols]
        kinds = ("lin", "nn", "lin_time_avg", "lmmse")
        self.interpolation = checks.choice("interpolation", interpolation, kinds)
        self.encoder, self.decoder, precision = encoder, decoder, self.precision
        points = default_constellation(num_bits_per_symbol, None, precision)
        self.num_bits_per_symbol = bits = points.num_bits_per_symbol

        timing = (frame.guard, frame.guard_length, frame.subcarrier_spacing)
        plain = Frame(OFDM(frame.num_subcarriers), *timing)
        plain = plain.with_antennas(frame.num_streams, frame.num_rx_ant or 1)
        self._channel = DoublySelectiveChannel(plain, model, precision=precision)
        with trial_run():
            symbols = (self.fft_size, self.cyclic_prefix_length, self.pilot_symbols)
            self.resource_grid = grid = resource_grid(frame, *symbols, precision)
            ends = OFDMEnds(plain, grid, self.interpolation, self._channel.trial_taps())
        self._length, num_symbols = ends.length, int(grid.num_data_symbols)
        self.capacity = num_symbols * frame.num_streams * bits
        code = LinkCode(encoder, decoder, None, None, self.capacity)
        if code.n > self.capacity:
            raise ValueError(
                f"a codeword has {code.n} bits, but a slot holds {self.capacity}. Use a shorter "
                "one."
            )
        self.coderate = code.k / code.n

        shared = (Layout(plain, bits, code.n, False, False, num_symbols=num_symbols), code, points)
        mapper = Mapper(constellation=points, precision=precision)
        demapper = Demapper("app", None, None, points, encoder is None, precision)
        signals = (self._channel.num_taps + 64) * frame.num_pairs
        self._signal_path = SignalPath(
            Transmitter(*shared, mapper, [ends.modulate], None, precision),
            self._channel,
            Receiver(*shared, None, None, ends.equalize, None, demapper, 1, precision),
            frame.num_samples * signals * self.cdtype.size,
        )
        names = [*OFDMSlot._parameters(), *PART_NAMES, "capacity", "coderate"]
        self._make_read_only(names, "Build a new OFDMSlot.")

    def ebnodb2no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at which this link has an Eb/N0, in dB."""
        energy = self.frame.num_streams * self._length
        linear = 10 ** (as_tensor(ebno_db, self.rdtype) / 10)
        return energy / (self.capacity * self.coderate * linear)

    @tf.autograph.experimental.do_not_convert
    def __call__(
        self, batch_size: Any, ebno_db: Any, soft: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Simulate ``batch_size`` slots. ``soft`` is as in a ``Link``."""
        return self.call(batch_size, ebno_db, soft)
