"""A tree search for the frames that expectation propagation gets wrong."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation import Demapper
from sionna_afdm.core import checks, limits, register
from sionna_afdm.core.batch import update_selected
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization.banded_mmse import BandedMMSEEqualizer
from sionna_afdm.receiver.equalization.detector import Detector, joint_symbols
from sionna_afdm.receiver.equalization.ep import EPEqualizer
from sionna_afdm.receiver.equalization.linear import mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception, take

#: Frames of up to this many symbols are too short for the noise test, and are all searched.
_ALWAYS_SEARCHED = 24
_MOST_FRAMES_AT_ONCE, _ENTRIES_AT_ONCE = 32, 2**23
_COPIED_TAPS_AT_ONCE = 2**25
#: Two thresholds on the residual energy, in standard deviations above the mean noise energy. A
#: frame above the first is searched. The search has succeeded if it ends below the second.
_SUSPECT, _EXPLAINED = 2.0, 4.0
#: If a receiver without interference expects more symbol errors per frame than this, even the most
#: likely frame is wrong, and a search does not help.
_MOST_EXPECTED_ERRORS = 1.0
_MATCHED_LOADING = 30


def _solve(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """``a⁻¹ b`` for complex matrices ``[B, n, n]`` and ``[B, n, m]``. XLA solves only real ones."""
    real, imag = tf.math.real, tf.math.imag
    matrix = tf.concat([tf.concat([real(a), -imag(a)], 2), tf.concat([imag(a), real(a)], 2)], 1)
    return tf.complex(*tf.split(tf.linalg.solve(matrix, tf.concat([real(b), imag(b)], 1)), 2, 1))


def _data_of(rx: Reception) -> np.ndarray:
    return np.flatnonzero(rx.frame.joint_data_mask)


@register
class KBestDetector(Detector):
    """Detect the bits by a K-best tree search, which comes close to ML for frames of any size.

    The detector approximates ``argmin_x ‖r - H Aᴴ x‖²``. It first runs expectation propagation
    (EP). It then searches a frame, in O(N³), if two conditions hold: the decisions of EP leave more
    residual energy than the noise would, and the SNR is high enough for a frame without errors.
    Frames of up to 24 symbols are always searched.

    The search uses the MMSE's error covariance to decide one symbol after another, the most
    reliable symbol first. At each step it keeps the k best paths through the tree.

    Called ``(r, h, no)``, like ``MLDetector``. The LLRs of a searched frame come from its k paths.
    Each LLR is limited to the magnitude that it would have if all other symbols were known. Frames
    that are not searched, and frames where the search fails, keep the LLRs of EP.

    Args:
        frame: The frame. With pilots, only the data symbols are searched and returned.
        num_bits_per_symbol: The number m of bits per symbol. One bit is BPSK, and more are square
            QAM.
        k: The number of paths through the tree that the search keeps.
        use_tail: Also use the Q samples that fall in the zero padding.
        hard_out: Return bits instead of LLRs.
        demapping_method: ``"app"`` sums over the paths, and ``"maxlog"`` takes the best.
        constellation: Any other Sionna ``Constellation``. The first stage is then the MMSE instead
            of EP.

    >>> frame = afdm.Frame(afdm.AFDM(64, max_doppler=1), guard_length=4)
    >>> paths = afdm.RayleighPaths([0, 2], max_doppler=1)
    >>> b, b_hat = afdm.Link(frame, paths, afdm.KBestDetector(frame, 6))(8, 50.0)
    >>> bool(tf.reduce_all(b == b_hat))
    True
    """

    takes_phases = True

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int,
        k: int = 16,
        *,
        use_tail: bool = True,
        hard_out: bool = False,
        demapping_method: str = "app",
        constellation: Constellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = (constellation, use_tail, hard_out, demapping_method, precision)
        super().__init__(frame, num_bits_per_symbol, *options, **kwargs)
        self.k, m = checks.integer("k", k, 1), self.num_bits_per_symbol
        size, bits = frame.num_streams * frame.unit.num_subcarriers, joint_symbols(frame) * m
        side = limits.DENSE_SIDE._replace(
            fix="Use a smaller frame, or EPEqualizer.", argument="equalizer"
        )
        side.check("the side of the search's dense matrix, N times tx,", size)
        entries = min(self.k, 2**bits) * max(bits, 2**m)
        limits.SEARCH.check("k times the bits of a frame, or times the points,", entries)
        self._at_once = int(
            np.clip(_ENTRIES_AT_ONCE // (size**2 + entries), 1, _MOST_FRAMES_AT_ONCE)
        )
        shared: dict[str, Any] = {"use_tail": use_tail, "precision": self.precision}
        is_square = self.constellation.constellation_type == ("pam" if m == 1 else "qam")
        self._first = (
            EPEqualizer(frame, m, **shared) if is_square else BandedMMSEEqualizer(frame, **shared)
        )
        self._demapper = Demapper(
            self.demapping_method, None, None, self.constellation, False, self.precision
        )

    def _of_data(self, rx: Reception, rows: tf.Tensor) -> tf.Tensor:
        """The data symbols, ``[B, data symbols]``, of ``rows``, which has one row per stream."""
        joined = kernels.reshape(rows, [-1, rx.frame.num_streams * rows.shape[1]])
        return tf.gather(joined, _data_of(rx), axis=1) if rx.frame.has_reserved_symbols else joined

    def _llrs(self, rx: Reception, x_hat: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        no_eff = tf.broadcast_to(no_eff, tf.shape(x_hat))
        return self._demapper(
            self._of_data(rx, rx.turn(x_hat, back=True)), self._of_data(rx, no_eff)
        )

    def _mapped(self, rx: Reception, bits: tf.Tensor) -> tf.Tensor:
        """The symbols that carry these bits, with one row per stream."""
        rows = kernels.reshape(bits, [-1, self.num_bits_per_symbol])
        x = kernels.map_bits(rows, self.points)
        return rx.turn(rx.frame.spread(kernels.reshape(x, [-1, rx.frame.num_data_symbols])))

    def _is_clean(self, rx: Reception) -> tf.Tensor:
        """Whether a receiver without interference would get most such frames right."""
        points = self.points
        itself = tf.eye(points.shape[0], dtype=self.rdtype) * 1e30
        nearest = tf.reduce_min(kernels.abs2(points - points[:, None]) + itself)
        snr = rx.energy / (joint_symbols(rx.frame) * rx.no + kernels.tiny(self.rdtype))
        wrong_symbols = 2 * joint_symbols(rx.frame) * tf.math.erfc(tf.sqrt(snr * nearest / 4))
        return wrong_symbols < _MOST_EXPECTED_ERRORS

    def _posterior(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """The MMSE's error covariance over the data, transposed, and its estimate."""
        transform, data = rx.frame.transform, _data_of(rx)
        # The paths' metrics are right for any loading, which only changes the order of the search.
        rx = rx._replace(no=kernels.factorable_noise(rx.taps, rx.no))
        rows = kernels.error_covariance(
            rx.system, transform.subcarriers(self.cdtype), transform.demodulate
        )
        x = tf.reshape(rx.turn(rx.mmse(exact=False)[0], back=True), [-1, rows.shape[1]])
        if rx.phases is not None:
            phases = tf.reshape(rx.phases, [-1, rows.shape[1]])
            rows *= phases[..., None] * tf.math.conj(phases)[:, None]
        if not rx.frame.has_reserved_symbols:
            return rows, x
        known = np.setdiff1d(np.arange(rows.shape[1]), data)
        extended = tf.concat([rows, tf.math.conj(x)[..., None]], 2)
        of_known, wanted = tf.gather(extended, known, axis=1), np.append(data, rows.shape[1])
        slopes = _solve(*(tf.gather(of_known, i, axis=2) for i in (known, wanted)))
        of_data = tf.gather(extended, data, axis=1)
        rest = tf.gather(of_data, wanted, axis=2) - tf.gather(of_data, known, axis=2) @ slopes
        return rest[..., :-1], tf.math.conj(rest[..., -1])

    def _alone(self, rx: Reception, x: tf.Tensor) -> tf.Tensor:
        """Each bit's LLR, given that all other symbols equal ``x``.

        With a large diagonal loading, the MMSE acts as a matched filter.
        """
        loading = _MATCHED_LOADING * (rx.energy / rx.band.shape[1] + rx.no) + kernels.tiny(
            self.rdtype
        )
        rest = rx.cancel(x).replace(no=loading)
        step, error = rest.mmse(exact=not rx.frame.transform.spreads)
        gain, relative = mmse_quality(error)
        # Inside a loop, XLA cannot differentiate ``tf.repeat``.
        variance = tf.reshape(tf.stack([rx.no / loading] * rx.band.streams, 1), [-1, 1])
        return self._llrs(rx, x + kernels.scale(step, 1 / gain), relative * variance)

    def _path_metrics(self, rx: Reception, bits: tf.Tensor) -> tf.Tensor:
        """``‖r - H Aᴴ x‖² / no`` of the paths ``[B, k, bits]``, less that of the first path."""
        paths = bits.shape[1]
        each = take(rx, tf.range(tf.shape(bits)[0] * paths) // paths)
        energies = tf.reshape(each.residual_energy(self._mapped(each, bits)), [-1, paths])
        no = kernels.resolved_noise(rx.taps, rx.no) + kernels.tiny(self.rdtype)
        return (energies - energies[:, :1]) / kernels.as_divisor(no)[:, None]

    def _search(self, rx: Reception, hard: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """The LLRs or bits of the search, and the residual energy of its best path."""
        points, m = self.points, self.num_bits_per_symbol
        num_bits = joint_symbols(rx.frame) * m
        paths = min(self.k, 2**num_bits)
        _, symbols = kernels.tree_search(*self._posterior(rx), points, paths)
        digits = tf.bitwise.right_shift(symbols[..., None], np.arange(m, dtype=np.int32)[::-1]) & 1
        bits = tf.reshape(digits, [-1, paths, num_bits])
        best = tf.cast(bits[:, 0], self.rdtype)
        x = self._mapped(rx, best)
        if hard:
            return best, rx.residual_energy(x)
        metrics = self._path_metrics(rx, tf.cast(bits, self.rdtype))
        never = tf.constant(-1 / kernels.tiny(self.rdtype), self.rdtype)
        ones, zeros = (
            self.combine(tf.where(bits == b, -metrics[..., None], never), 1) for b in (1, 0)
        )
        llr = ones - zeros
        if paths < 2**num_bits:  # The best path with the opposite bit may not be in the list.
            most = tf.abs(self._alone(rx, x))
            llr = tf.clip_by_value(llr, -most, most)
        return llr, rx.residual_energy(x)

    def _improve_on_ep(self, rx: Reception, hard: bool) -> tf.Tensor:
        llr = self._llrs(rx, *self._first.equalize(rx))
        bits = kernels.decide(llr)
        first, residual = bits if hard else llr, rx.residual_energy(self._mapped(rx, bits))
        is_tiny = joint_symbols(rx.frame) <= _ALWAYS_SEARCHED
        is_suspect = ((residual > rx.noise_energy(_SUSPECT)) & self._is_clean(rx)) | is_tiny

        def search(rows: tf.Tensor) -> list[tf.Tensor]:
            some = take(rx, rows)
            found, left = self._search(some, hard)
            if is_tiny:
                return [found, tf.ones_like(left, tf.bool)]
            # At a very high SNR, rounding errors leave more residual energy than the noise does. So
            # a residual far below that of EP is accepted too.
            before = tf.gather(residual, rows)
            explains = left < tf.maximum(some.noise_energy(_EXPLAINED), 1e-3 * before)
            return [found, (left < before) & explains]

        start = [first, tf.zeros_like(is_suspect)]
        copied_taps = 1 if hard else self.k * rx.taps.shape[1:].num_elements()
        at_once = int(np.clip(_COPIED_TAPS_AT_ONCE // copied_taps, 1, self._at_once))
        found, is_better = update_selected(search, is_suspect, start, at_once)
        return found if is_tiny else tf.where(is_better[:, None], found, first)

    def detect(self, rx: Reception) -> tf.Tensor:
        """The LLRs of the search, or of EP."""
        return rx.block_by_block(lambda part: self._improve_on_ep(part, hard=False))

    def decide(self, rx: Reception) -> tf.Tensor:
        """The bits of the best path, or the decisions of EP."""
        return rx.block_by_block(lambda part: self._improve_on_ep(part, hard=True))
