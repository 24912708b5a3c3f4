"""The frame: a waveform with its guard, its pilots and its time scale."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Description, as_tensor, checks, limits, pad_last_axis, register, sizes
from sionna_afdm.core.compat import tapes
from sionna_afdm.core.tensors import dtypes
from sionna_afdm.frame.blocks import Blocks
from sionna_afdm.frame.phases import ChirpPhases
from sionna_afdm.frame.pilots import Pilots, checked_layout
from sionna_afdm.frame.sample_powers import SamplePowers
from sionna_afdm.frame.waveforms import Waveform
from sionna_afdm.frame.waveforms.transform import Transform

_USUAL_SPACING = 15e3


class Antennas(NamedTuple):
    """The number of antennas at each end."""

    rx: int
    tx: int


def _spacing(spacing: float | None, bandwidth: float | None, n: int) -> float:
    if bandwidth is None:
        spacing = _USUAL_SPACING if spacing is None else spacing
        return checks.real("subcarrier_spacing", spacing, positive=True)
    if spacing is not None:
        raise checks.ArgumentError(
            "give either subcarrier_spacing or bandwidth, which is N times the spacing. For OTFS "
            "or a slot, give the bandwidth: the subcarrier spacing of one segment times its number "
            "of samples.",
            "bandwidth",
        )
    return checks.real("bandwidth (in Hz)", bandwidth, positive=True) / n


def _checked_blocks(num_blocks: Any, waveform: Waveform) -> int:
    count, n = checks.integer("num_blocks", num_blocks, 1), waveform.num_subcarriers
    if (form := waveform.block_form()) is not None and form[1] != count:
        raise checks.ArgumentError(
            f"the waveform has {form[1]} segments, but the frame has num_blocks={count}. Give the "
            f"frame num_blocks={form[1]}, so that each segment has its guard.",
            "num_blocks",
        )
    if n % count:
        raise checks.ArgumentError(
            f"num_blocks is {count}, which is not a divisor of the frame's {n} symbols. For a slot "
            f"of {count} such waveforms, use BlockWaveform(waveform, {count}).",
            "num_blocks",
        )
    return count


@register
class Frame(Description):
    """The frame format that transmitter and receiver share: waveform, guard and pilots.

    A frame holds N symbols, pilots included. It is sent as T samples, guard included.

    Args:
        waveform: ``AFDM``, or any other ``Waveform``.
        guard: ``"zp"`` appends zeros. ``"cpp"`` prepends the chirp-periodic prefix, and ``"cp"``
            the plain cyclic prefix. The two differ only for AFDM.
        guard_length: The length L of the guard, in samples. It is required, and must cover the
            channel's longest delay, unless you give ``allow_overlap``.
        subcarrier_spacing: The subcarrier spacing in Hz, by default 15 kHz. The sample rate is N
            times the spacing.
        pilots: ``EmbeddedPilots`` or any other ``Pilots``, for channel estimation. The frame fills
            in what they and the waveform leave open, such as a Doppler margin. Its attributes
            ``waveform`` and ``pilots`` hold the results.
        num_tx_ant: The number of transmit antennas. Each sends a separate data stream.
        num_rx_ant: The number of receive antennas. If you give either number of antennas, the other
            defaults to 1, and signals get antenna axes: ``x [..., tx, N]``, ``s [..., tx, T]``,
            ``r [..., rx, T]`` and ``h [..., rx, tx, T, Q+1]``. These are the symbols, the sent
            samples, the received samples and the Q+1 channel taps.
        num_blocks: The number of equal segments into which the N samples are cut. Each has its
            own guard. The unit of Doppler shifts is still ``bandwidth / N``.
        bandwidth: The sample rate in Hz, in place of ``subcarrier_spacing``. Use it for OTFS and
            for slots, because papers on these quote the subcarrier spacing of one segment.
        phases: ``ChirpPhases``, which rotate the data symbols by different phases in each frame.
        allow_overlap: Let the channel be longer than the guard. The echoes of each segment then
            reach into the next, and the receivers count them as noise.

    Attributes:
        num_subcarriers: N, the number of symbols, pilots included.
        num_data_symbols: The number of symbols that carry data.
        num_samples: T, the number of samples with the guard: N + L, or N + ``num_blocks`` L.
        duration: The length of a frame with its guard, in seconds.
        block_size: The number of samples in one segment, without its guard.
        prefix_length: The index of the first sample after the prefix.
        num_active: The number of samples per segment in which the transmitter is not silent.
        num_sent: That number for the whole frame.
        pilot_symbols: The symbols of a frame that carries no data: ``[N]``, or ``[tx, N]``.
        data_indices: The positions of the data among the N symbols.
        data_power: The mean energy of a sent data symbol. It is 1, or less with superimposed
            pilots.

    >>> frame = afdm.Frame(afdm.AFDM(256, max_doppler=1.0), guard="cpp", guard_length=64)
    >>> frame.num_samples, frame.bandwidth, frame.energy
    (320, 3840000.0, 320.0)
    """

    alternative_arguments = ((("subcarrier_spacing",), ("bandwidth",)),)

    def __init__(
        self,
        waveform: Waveform,
        guard: str = "zp",
        guard_length: int | None = None,
        subcarrier_spacing: float | None = None,
        *,
        pilots: Pilots | None = None,
        num_tx_ant: int | None = None,
        num_rx_ant: int | None = None,
        num_blocks: int = 1,
        bandwidth: float | None = None,
        phases: ChirpPhases | None = None,
        allow_overlap: bool = False,
    ) -> None:
        self.allow_overlap = checks.flag("allow_overlap", allow_overlap)
        self._set_antennas(num_tx_ant, num_rx_ant)
        checks.instance("waveform", waveform, Waveform, "a Waveform, such as AFDM")
        self.waveform, self.transform = waveform, Transform(waveform)
        self.guard = checks.choice("guard", guard, ("zp", "cpp", "cp"))
        if guard_length is None:
            raise TypeError("guard_length is required: at least the longest delay, in samples.")
        self.guard_length = checks.bounded(
            "guard_length (in samples)", guard_length, limits.GUARD, 0
        )
        self.num_subcarriers = n = waveform.num_subcarriers
        self.subcarrier_spacing = _spacing(subcarrier_spacing, bandwidth, n)
        self.num_blocks = _checked_blocks(num_blocks, waveform)
        self._given_bandwidth = float(bandwidth) if bandwidth and self.num_blocks > 1 else None
        self.bandwidth = self._given_bandwidth or n * self.subcarrier_spacing
        self.block_size = n // self.num_blocks
        self.prefix_length = 0 if self.guard == "zp" else self.guard_length
        self.num_active = self.prefix_length + self.block_size
        self.num_sent = self.num_blocks * self.num_active
        self.num_samples = n + self.num_blocks * self.guard_length
        self.duration = self.num_samples / self.bandwidth
        if self.prefix_length > self.block_size:
            raise checks.ArgumentError(
                f"a prefix of {guard_length} samples is longer than the {self.block_size} that it "
                f"repeats. Use guard_length <= {self.block_size}, more subcarriers, or guard='zp'.",
                "guard_length",
            )
        self._given_parts = {"waveform": waveform, "pilots": pilots}
        layout = np.zeros((self.num_streams, n), complex), np.arange(n)
        if pilots is not None:
            checks.instance("pilots", pilots, Pilots, "Pilots, such as EmbeddedPilots")
            name = "the pilots' max_delay"
            self.check_delay(checks.integer(name, pilots.max_delay), name)
            pilots, self.waveform = pilots.fitted(waveform, self.num_streams)
            if self.waveform is not waveform:
                self.transform = Transform(self.waveform)
            layout = checked_layout(pilots, self.waveform, self.num_streams)
        self.pilots, self.data_power = pilots, getattr(pilots, "data_power", 1.0)
        self.pilot_symbols, self.data_indices = layout[0].reshape(*self.stream_shape, n), layout[1]
        self.pilot_symbols.flags.writeable = self.data_indices.flags.writeable = False
        self.num_data_symbols = len(self.data_indices)
        #: 1 for each of the N symbols that carries data, and the same for all streams in a row.
        self.data_mask = np.isin(np.arange(n), self.data_indices).astype(float)
        self.joint_data_mask = np.tile(self.data_mask, self.num_streams)
        self.has_reserved_symbols = self.num_data_symbols < n
        self.has_superimposed_pilots = pilots is not None and pilots.is_superimposed
        self.phases = checks.instance("phases", phases, ChirpPhases | None, "ChirpPhases")
        if phases is not None:
            phases.turns(n)
        self.blocks = Blocks(self, self._of_one_block) if self.num_blocks > 1 else None

    def _set_antennas(self, tx: int | None, rx: int | None) -> None:
        has_axes = tx is not None or rx is not None
        tx = checks.bounded("num_tx_ant", 1 if tx is None else tx, limits.ANTENNAS)
        rx = checks.bounded("num_rx_ant", 1 if rx is None else rx, limits.ANTENNAS)
        self.num_tx_ant = tx if has_axes else None
        self.num_rx_ant = rx if has_axes else None
        # Samples and taps have axes of antennas.
        self.antennas, self.num_pairs = Antennas(rx, tx), rx * tx
        self.antenna_shape: tuple[int, ...] = (rx, tx) if has_axes else ()
        self.rx_shape, self.tx_shape = self.antenna_shape[:1], self.antenna_shape[1:]
        # Bits, symbols and LLRs have an axis of streams. Each transmit antenna sends one stream.
        self.num_streams = tx
        self.stream_shape: tuple[int, ...] = self.tx_shape

    def _of_one_block(self, waveform: Waveform, pilots: Pilots | None) -> "Frame":
        guard = self.guard, self.guard_length
        antennas: dict[str, Any] = {"num_tx_ant": self.num_tx_ant, "num_rx_ant": self.num_rx_ant}
        return Frame(waveform, *guard, pilots=pilots, bandwidth=self.bandwidth, **antennas)

    def arguments(self) -> dict[str, Any]:
        """The arguments, with the spacing if there is one segment, and otherwise the bandwidth."""
        values = super().arguments()
        if values.keys() >= {"bandwidth", "subcarrier_spacing"}:  # A subclass may take only one.
            del values["bandwidth" if self.num_blocks == 1 else "subcarrier_spacing"]
        return values

    def _kept_arguments(self) -> dict[str, Any]:
        kept = super()._kept_arguments()
        return kept | {name: x for name, x in self._given_parts.items() if name in kept}

    def check_bandwidth(self) -> None:
        """Refuse a frame of segments without a ``bandwidth``, as its spacing may mean two things.

        Call this method before you convert seconds or hertz to the frame's units.
        """
        if self.num_blocks > 1 and self._given_bandwidth is None:
            checks.refuse(
                f"seconds and hertz need the sample rate of this frame of {self.num_blocks} "
                f"segments. For a spacing of {self.subcarrier_spacing:g} Hz in each segment, give "
                f"the frame bandwidth={self.bandwidth / self.num_blocks:.10g} in place of "
                "subcarrier_spacing. If that is the spacing of all segments together, give it "
                f"bandwidth={self.bandwidth:.10g}.",
                "bandwidth",
            )

    @property
    def num_side_bits(self) -> int:
        """The number of bits that tell the receiver which ``phases`` one transmit antenna chose."""
        if self.phases is None:
            return 0
        choices = len(np.unique(self.data_indices // self.unit.num_subcarriers))
        return choices * self.phases.bits_per_choice

    @functools.cached_property
    def energy(self) -> float:
        """The mean energy that one antenna sends per frame, prefix and pilots included."""
        is_fixed = not self.prefix_length and not self.has_superimposed_pilots
        if self.phases is not None and self.phases.bits_per_choice and not is_fixed:
            return self.phases.measured_energy(self)
        n, length = self.num_subcarriers, self.prefix_length
        if self.pilots is None:
            return float(self.num_sent)
        pilots = self.pilot_symbols.reshape(-1, n)
        energy = self.data_power * self.num_data_symbols + np.sum(abs(pilots) ** 2) / len(pilots)
        if not length:
            return float(energy)
        repeated = np.arange(self.block_size - length, self.block_size)
        sent = self.transform.evaluate(pilots, inverse=True).reshape(-1, self.block_size)
        energy += np.sum(abs(sent[:, repeated]) ** 2) / len(pilots)
        if self.blocks is not None and (groups := self.blocks.with_data):
            of_data = sum(len(i) * x.data_energy(repeated) for i, x in groups)
        else:
            of_data = sum(self.data_energy(i + repeated) for i in range(0, n, self.block_size))
        return float(energy + self.data_power * of_data)

    def shares_of(self, samples: np.ndarray) -> np.ndarray:
        """``[N]``: the share of each symbol's energy in the samples with these indices."""
        rows = self.transform.evaluate(samples[:, None] == np.arange(self.num_subcarriers))
        return np.sum(abs(rows) ** 2, 0)

    def data_energy(self, samples: np.ndarray) -> float:
        """The mean energy that unit-energy data symbols put into the samples with these indices."""
        return float(self.shares_of(samples) @ self.data_mask)

    def ebnodb2no(
        self,
        ebno_db: Any,
        num_bits_per_symbol: int,
        coderate: float = 1.0,
        precision: str | None = None,
    ) -> tf.Tensor:
        """The complex noise variance ``no`` at which the link has this Eb/N0, in dB.

        Eb is the total sent energy per information bit, prefix and pilots included. The frame's
        ``num_side_bits`` are subtracted from its information bits.

        >>> frame = afdm.Frame(afdm.OFDM(256), guard="cp", guard_length=64)
        >>> float(frame.ebnodb2no(10.0, num_bits_per_symbol=2))
        0.0625
        """
        bits = checks.bits_per_symbol(num_bits_per_symbol)
        if checks.real("coderate", coderate, positive=True) > 1:
            raise checks.ArgumentError(
                f"coderate is {coderate}, but a code rate k / n is at most 1.", "coderate"
            )
        return self.noise_variance(ebno_db, bits * float(coderate), precision)

    # The methods below are for use by the layers.

    def net_bits(self, information_bits: float) -> float:
        """The number of information bits per antenna and frame, minus any side bits."""
        if information_bits <= self.num_side_bits:
            raise ValueError(
                f"the choice of the phases takes {self.num_side_bits} bits, but a frame carries "
                f"only {information_bits:g}. Use fewer candidates, or a larger frame."
            )
        return information_bits - self.num_side_bits

    def noise_variance(self, ebno_db: Any, rate: float, precision: str | None) -> tf.Tensor:
        """``ebnodb2no`` for a ``rate`` of information bits per data symbol."""
        ebno_db = as_tensor(ebno_db, tf.float64)
        known = tf.get_static_value(ebno_db)
        if known is not None and not np.all(known > -np.inf):
            raise checks.ArgumentError(
                f"ebno_db must be a number of dB, but it is {known}.", "ebno_db"
            )
        energy_per_bit = self.energy / self.net_bits(self.num_data_symbols * rate)
        is_constant = known is not None and not tapes.is_watched(ebno_db)
        linear = 10 ** (-known / 10) if is_constant else tf.exp(ebno_db * (-np.log(10) / 10))
        return as_tensor(linear * energy_per_bit, dtypes(precision)[0])

    def with_antennas(self, num_tx_ant: int | None, num_rx_ant: int | None) -> "Frame":
        """A copy of this frame with other numbers of antennas, and without pilots or phases."""
        return self.replace(num_tx_ant=num_tx_ant, num_rx_ant=num_rx_ant, pilots=None, phases=None)

    def shares_channels_with(self, other: "Frame") -> bool:
        """Whether both frames have the same timing and antennas, so that one channel fits both."""

        def outline(frame: Frame) -> tuple[Any, ...]:
            samples = (
                frame.num_subcarriers,
                frame.num_blocks,
                frame.guard_length,
                frame.prefix_length,
            )
            return *samples, frame.subcarrier_spacing, frame.antennas

        return outline(self) == outline(other)

    @property
    def block(self) -> "Frame":
        """The frame of one segment. The kernels work on one segment at a time."""
        return self if self.blocks is None else self.blocks.whole.frame

    @property
    def unit(self) -> "Frame":
        """The part that a receiver can detect alone: a segment of a slot, or else the frame."""
        return self.block if self.blocks is None or self.blocks.are_independent else self

    def by_block(self, x: tf.Tensor) -> tf.Tensor:
        """Split the last axis of ``x`` into ``[num_blocks, length of a segment]``."""
        return tf.reshape(x, [*sizes(x)[:-1], self.num_blocks, x.shape[-1] // self.num_blocks])

    def on_blocks(self, function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
        """Apply ``function`` to each segment of the last axis."""
        if self.num_blocks == 1:
            return function(x)
        y = function(self.by_block(x))
        return tf.reshape(y, [*sizes(x)[:-1], self.num_blocks * y.shape[-1]])

    def check_delay(self, delay: int, name: str = "the channel's longest delay") -> None:
        """Refuse a delay, in samples, that the frame does not allow."""
        if self.allow_overlap:
            limits.TAPS.check("the number of taps", delay + 1, "num_subcarriers")
        else:
            self.check_guard(delay, name, " To simulate the overlap, give allow_overlap=True.")

    def check_guard(
        self, delay: int, name: str = "the channel's longest delay", other_fix: str = ""
    ) -> None:
        """Refuse a delay, in samples, that the guard does not cover."""
        if delay > self.guard_length:
            if self.allow_overlap:
                other_fix = " allow_overlap is for simulating links, and does not apply here."
            raise checks.ArgumentError(
                f"{name} is {delay} samples but guard_length is {self.guard_length}, so frames "
                f"would overlap. Use guard_length >= {delay}. Delays count samples, not seconds "
                f"or nanoseconds.{other_fix}",
                "guard_length",
            )
        self._check_band(delay, name)

    def _check_band(self, delay: int, name: str) -> None:
        if self.guard != "zp" and delay >= self.block_size:
            raise checks.ArgumentError(
                f"{name} is {delay} samples, which a prefix cannot tell from 0. Use more than "
                f"{delay} subcarriers{' in a segment' * (self.num_blocks > 1)}, or guard='zp'.",
                "guard",
            )
        limits.TAPS.check("the number of taps", delay + 1, "num_subcarriers")
        entries = self.num_subcarriers * (delay + 1) * self.num_streams**2
        limits.BAND.check("the size of the band, N times the taps times tx²,", entries)

    def covering(self, delay: int) -> "Frame":
        """This frame, with its guard lengthened to ``delay`` if it is shorter."""
        self.check_delay(delay)
        if delay <= self.guard_length:
            return self
        if delay not in self._longer:
            self._check_band(delay, "the channel's longest delay")
            with tf.init_scope():
                self._longer[delay] = self.replace(guard_length=delay)
        return self._longer[delay]

    @functools.cached_property
    def _longer(self) -> dict[int, "Frame"]:
        return {}

    @functools.cached_property
    def sample_powers(self) -> SamplePowers:
        """The mean power of each of the T samples."""
        powers = SamplePowers.of(
            self.transform, self.data_power * self.data_mask, self.pilot_symbols
        )
        with tf.init_scope():
            return SamplePowers(*np.abs(self.add_guard(as_tensor(np.array(powers), tf.complex128))))

    def prefix_phasors(self, n: np.ndarray, dtype: tf.DType) -> tf.Tensor:
        """``s[n] / s[N + n]`` for times ``n < 0``."""
        if self.guard == "cpp":
            return as_tensor(self.block.waveform.prefix_phasors(n), dtype)
        return kernels.small_constant([1 + 0j] * len(n), dtype)

    def add_guard(self, s: tf.Tensor) -> tf.Tensor:
        """Add the guard of each segment: ``[..., N]`` to ``[..., T]``."""
        length = self.guard_length
        if self.guard == "zp":
            return self.on_blocks(lambda x: pad_last_axis(x, after=length), s)
        phasors, first = (
            self.prefix_phasors(np.arange(-length, 0), s.dtype),
            self.block_size - length,
        )
        return self.on_blocks(lambda x: tf.concat([x[..., first:] * phasors, x], -1), s)

    def remove_guard(self, r: tf.Tensor) -> tf.Tensor:
        """Remove the guard of each segment: ``[..., T]`` to ``[..., N]``."""
        return self.on_blocks(lambda x: x[..., self.prefix_length : self.num_active], r)

    def spread(self, data: tf.Tensor, axis: int = -1) -> tf.Tensor:
        """Place one value per data symbol at its position among the N, with zeros elsewhere."""
        if not self.has_reserved_symbols:
            return data
        index = np.zeros(self.num_subcarriers, int)
        index[self.data_indices] = 1 + np.arange(self.num_data_symbols)
        widths = [(int(i == axis % data.shape.rank), 0) for i in range(data.shape.rank)]
        return tf.gather(tf.pad(data, widths), index, axis=axis)

    def insert_pilots(self, data: tf.Tensor) -> tf.Tensor:
        """All symbols ``[..., N]``, from unit-energy data symbols ``[..., data symbols]``."""
        return self.add_pilots(self.spread(data))

    def add_pilots(self, x: tf.Tensor) -> tf.Tensor:
        """``insert_pilots`` for data that are already at their positions among the N symbols."""
        if self.pilots is None:
            return x
        x = x if self.data_power == 1 else x * self.data_power**0.5
        return x + as_tensor(self.pilot_symbols, x.dtype)

    def samples_of(self, x: tf.Tensor) -> tf.Tensor:
        """The samples ``[B, T]`` that are sent for the symbols ``[..., N]``, one frame per row."""
        rows = kernels.reshape(x, [-1, self.num_subcarriers])
        return self.add_guard(self.transform.modulate(rows))

    def pilot_samples(self, dtype: tf.DType) -> tf.Tensor:
        """The samples ``[T]`` or ``[tx, T]`` of a frame that carries no data."""
        s = self.samples_of(as_tensor(self.pilot_symbols, dtype))
        return kernels.reshape(s, [*self.tx_shape, self.num_samples])

    def rows(self, num_taps: int, use_tail: bool = True) -> np.ndarray:
        """The indices of the received samples that correspond to the channel matrix's rows."""
        tail = num_taps - 1 if use_tail and self.guard == "zp" else 0
        in_a_block = np.arange(self.prefix_length, self.num_active + tail)
        return (np.arange(self.num_blocks)[:, None] * self.block.num_samples + in_a_block).ravel()

    def band(self, h: tf.Tensor | kernels.Taps, use_tail: bool) -> kernels.Band:
        """How the taps ``h`` form the channel matrix of this frame."""
        n, q, cyclic = self.block_size, h.shape[-1] - 1, self.guard != "zp"
        self.check_guard(q)
        rows = n + q if use_tail and not cyclic else n
        wrap = self.prefix_phasors(np.arange(-q, 1), h.dtype)
        return kernels.Band(
            n, self.prefix_length, rows, cyclic, wrap, self.antenna_shape, self.num_blocks
        )
