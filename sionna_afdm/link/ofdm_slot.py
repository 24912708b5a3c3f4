"""The system that AFDM has to beat: a slot of short OFDM symbols, from Sionna's blocks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import mimo, ofdm

from sionna_afdm.adapters.code import Code
from sionna_afdm.core import checks
from sionna_afdm.core.batch import Batch
from sionna_afdm.core.layer import Layer
from sionna_afdm.core.precision import as_tensor
from sionna_afdm.core.randomness import trial_run
from sionna_afdm.core.tensors import pad_last_axis
from sionna_afdm.frame import OFDM, Frame
from sionna_afdm.inspection.graphs import call_part
from sionna_afdm.link.batch_size import batch_shape
from sionna_afdm.link.layout import random_bits
from sionna_afdm.modulation import Demapper, Mapper
from sionna_afdm.modulation.constellation import default_constellation
from sionna_afdm.propagation import DoublySelectiveChannel
from sionna_afdm.saving import register

#: A slow or flat channel has a singular covariance, and trial draws show it only roughly.
_LOADING = 1e-4


@register
class OFDMSlot(Layer):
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
        self.num_bits_per_symbol = points.num_bits_per_symbol
        self._mapper = Mapper(constellation=points, precision=precision)
        self._demapper = Demapper("app", None, None, points, encoder is None, precision)

        antennas: dict[str, Any] = {
            "num_tx_ant": frame.num_streams,
            "num_rx_ant": frame.num_rx_ant or 1,
        }
        timing = (frame.guard, frame.guard_length, frame.subcarrier_spacing)
        plain = Frame(OFDM(frame.num_subcarriers), *timing, **antennas)
        self._channel = DoublySelectiveChannel(plain, model, precision=precision)
        with trial_run():
            self.resource_grid = grid = self._grid()
            self._build_blocks(self._channel.trial_taps())
        self.capacity = int(grid.num_data_symbols) * frame.num_streams * self.num_bits_per_symbol
        self._code = Code(encoder, decoder, None, None, self.capacity)
        if self._code.n > self.capacity:
            raise ValueError(
                f"a codeword has {self._code.n} bits, but a slot holds {self.capacity}. Use a "
                "shorter one."
            )
        self.coderate = self._code.k / self._code.n

    def _grid(self) -> ofdm.ResourceGrid:
        frame, pilots = self.frame, self.pilot_symbols
        count = frame.num_samples // (self.fft_size + self.cyclic_prefix_length)
        if not pilots or max(pilots) >= count or len(set(pilots)) >= count:
            raise ValueError(
                f"the frame's {frame.num_samples} samples hold {count} OFDM symbols, which leaves "
                f"no room for data and pilot_symbols={pilots}. Use a smaller fft_size, or other "
                "pilots."
            )
        if self.fft_size % frame.num_streams or self.cyclic_prefix_length > self.fft_size:
            raise ValueError(
                f"fft_size is {self.fft_size}. Use a multiple of the number of transmit antennas "
                "that is no shorter than the prefix."
            )
        return ofdm.ResourceGrid(
            count,
            self.fft_size,
            frame.bandwidth / self.fft_size,
            num_streams_per_tx=frame.num_streams,
            cyclic_prefix_length=self.cyclic_prefix_length,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=sorted(set(pilots)),
            precision=self.precision,
        )

    def _interpolator(self, h: np.ndarray, delays: np.ndarray) -> ofdm.LMMSEInterpolator:
        """From the covariances of trial taps ``h``, which the receiver sees at these ``delays``."""
        grid, powers = self.resource_grid, np.mean(abs(h) ** 2, (0, 1))
        tones = np.exp(-2j * np.pi * np.outer(np.arange(self.fft_size), delays) / self.fft_size)
        of_symbols = h[:, :: self.fft_size + self.cyclic_prefix_length][:, : grid.num_ofdm_symbols]
        in_time = np.einsum("bil,bjl->ij", of_symbols, of_symbols.conj()) / len(h)
        matrices = (
            as_tensor(x + _LOADING * powers.sum() * np.eye(len(x)), self.cdtype)
            for x in (in_time, tones * powers @ tones.conj().T)
        )
        # In the other order, Sionna's interpolator loses the first subcarrier.
        return ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order="t-f")

    def _build_blocks(self, h: np.ndarray) -> None:
        grid, prefix, options = (
            self.resource_grid,
            self.cyclic_prefix_length,
            {"precision": self.precision},
        )
        powers = np.mean(abs(h) ** 2, (0, 1))
        covered = np.array(
            [powers[first : first + prefix + 1].sum() for first in range(len(powers))]
        )
        self._timing = int(np.argmax(covered >= covered.max() * (1 - 1e-6)))
        strongest = max(int(powers.argmax()), self._timing)
        choice: dict[str, Any] = {"interpolation_type": self.interpolation}
        if self.interpolation == "lmmse":
            choice = {"interpolator": self._interpolator(h, np.arange(len(powers)) - strongest)}
        streams = mimo.StreamManagement(np.array([[1]]), self.frame.num_streams)
        self._place = ofdm.ResourceGridMapper(grid, **options)
        self._modulate = ofdm.OFDMModulator(prefix, **options)
        self._demodulate = ofdm.OFDMDemodulator(
            self.fft_size, self._timing - strongest, prefix, **options
        )
        self._estimate = ofdm.LSChannelEstimator(grid, **choice, **options)
        self._equalize = ofdm.LMMSEEqualizer(grid, streams, **options)
        self._length = grid.num_ofdm_symbols * (self.fft_size + prefix)
        self._detect(tf.zeros([1, self.frame.num_streams, grid.num_data_symbols], self.cdtype), 1.0)

    def ebnodb2no(self, ebno_db: Any) -> tf.Tensor:
        """The noise variance at which this link has an Eb/N0, in dB."""
        energy = self.frame.num_streams * self._length
        linear = 10 ** (as_tensor(ebno_db, self.rdtype) / 10)
        return energy / (self.capacity * self.coderate * linear)

    def _detect(self, x: tf.Tensor, no: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Send the symbols ``[B, tx, data]`` over the channel, and equalize them."""
        s = call_part(self._modulate, call_part(self._place, x[:, None]))[:, 0]
        r, _ = self._channel(pad_last_axis(s, after=self.frame.num_samples - self._length), no)
        r = pad_last_axis(r, after=self._timing)[..., self._timing :][..., : self._length]
        y = call_part(self._demodulate, r[:, None])
        h_hat, err_var = call_part(self._estimate, y, no)
        return call_part(self._equalize, y, h_hat, err_var, no)

    @tf.autograph.experimental.do_not_convert
    def __call__(self, batch_size: Any, ebno_db: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Simulate ``batch_size`` slots."""
        frame, code = self.frame, self._code
        signals = self._channel.num_taps * frame.num_pairs + 64 * frame.num_pairs
        shape = batch_shape(batch_size, frame.num_samples * signals * self.cdtype.size)
        count, no = math.prod(shape), self.ebnodb2no(ebno_db)
        if no.shape.rank:
            no = Batch(tf.zeros(shape), 0).variance(no, "ebno_db")
        b = random_bits(count, code.k, self.rdtype)
        bits = code.encode(b)
        if code.n < self.capacity:  # As in a Link, the rest stands for other codewords.
            bits = tf.concat([bits, random_bits(count, self.capacity - code.n, self.rdtype)], 1)
        x = self._mapper(
            tf.reshape(bits, [-1, frame.num_streams, self.capacity // frame.num_streams])
        )
        llr = tf.reshape(self._demapper(*self._detect(x, no)), [-1, self.capacity])
        b_hat = code.decode(llr[:, : code.n])
        return tf.reshape(b, [*shape, code.k]), tf.reshape(b_hat, [*shape, code.k])
