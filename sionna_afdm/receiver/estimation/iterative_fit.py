"""The taps' coefficients by conjugate gradients, for hundreds of taps. No matrix is formed.

The echoes of one pilot at different delays are nearly orthogonal, and so are those of random data.
So the normal equations are nearly diagonal, and a few steps solve them. The diagonal also gives
each coefficient's error variance, and from these variances the power of each tap.
"""

import math

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import Batch, as_tensor, weights_of
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.estimation.equations import Equations
from sionna_afdm.receiver.estimation.fit import Estimate, PilotNoise, Rows

#: The most random frames that are sent to measure the echoes in the reserved symbols, and the
#: number of samples that is enough. Long frames need fewer trials.
_TRIALS, _TRIAL_SAMPLES = 32, 2**17


def _axes_of_pilots(frame: Frame, basis: np.ndarray) -> np.ndarray:
    """A rotation of the basis that makes it orthogonal over the segments that hold the pilots."""
    if frame.num_blocks == 1:
        return np.eye(basis.shape[1])
    s = np.asarray(frame.samples_of(as_tensor(frame.pilot_symbols, tf.complex64)))
    powers = np.sum(abs(s) ** 2, 0)
    return np.linalg.eigh(basis.T @ (basis * powers[:, None]))[1][:, ::-1]


class IterativeFit:
    """Like ``DenseFit``, but treats the data's leakage into the reserved symbols as white noise."""

    def __init__(self, frame: Frame, basis: np.ndarray, rows: Rows, num_taps: int) -> None:
        self._frame, self._basis, self._rows, self._num_taps = frame, basis, rows, num_taps
        self._is_reserved, self._axes = 1 - frame.data_mask, _axes_of_pilots(frame, basis)
        self._pilot_basis = basis @ self._axes
        # A tail that is added to the start with this phase looks like the echo of a prefix.
        phase = complex(np.asarray(frame.block.waveform.prefix_phasors(np.array([-1])))[0])
        self._phases = phase ** (np.arange(frame.block_size + rows.tail) // frame.block_size)
        if not frame.has_superimposed_pilots:
            self._measure_pilots()

    def _echoes(self, s: tf.Tensor, c: tf.Tensor, basis: np.ndarray | None = None) -> tf.Tensor:
        """``[B, rows]``, for ``s [B, tx, T]``. The default basis is that of the pilots."""
        basis = as_tensor(self._pilot_basis if basis is None else basis, c.dtype.real_dtype)
        h = kernels.expand_taps(kernels.reshape(c, [-1, *c.shape[2:]]), basis)
        return self._rows.of(kernels.propagate(s, h.split_pairs((1, c.shape[1])))[:, 0])

    def _correlate(self, s: tf.Tensor, y: tf.Tensor, basis: np.ndarray) -> tf.Tensor:
        """The adjoint of ``_echoes``."""
        r, functions = self._rows.restore(y), as_tensor(basis, y.dtype.real_dtype)
        return kernels.correlate(s, r[:, None], functions, self._num_taps)

    def _symbols(self, y: tf.Tensor) -> tf.Tensor:
        frame = self._frame
        if self._rows.tail:
            y = frame.on_blocks(
                lambda x: kernels.overlap_add(x * self._phases, frame.block_size), y
            )
        return frame.transform.demodulate(y)

    def _samples(self, x: tf.Tensor) -> tf.Tensor:
        """The adjoint of ``_symbols``."""
        frame, length = self._frame, len(self._phases)

        def with_tail(y: tf.Tensor) -> tf.Tensor:
            repeated = tf.concat([y] * math.ceil(length / frame.block_size), -1)
            return repeated[..., :length] * self._phases.conj()

        y = frame.transform.modulate(x)
        return frame.on_blocks(with_tail, y) if self._rows.tail else y

    def _pilots_like(self, y: tf.Tensor) -> tf.Tensor:
        frame = self._frame
        s = frame.samples_of(as_tensor(frame.pilot_symbols, y.dtype))
        return Batch(y, y.shape.rank - 1).broadcast(s, s.shape)

    def _match_pilots(self, y: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        weighted = self._samples(kernels.scale(self._symbols(y), weights))
        return self._correlate(self._pilots_like(y), weighted, self._pilot_basis)

    def _pilot_gram(self, c: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        return self._match_pilots(self._echoes(self._pilots_like(c), c), weights)

    def _match_data(self, y: tf.Tensor, s: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        return self._correlate(s, kernels.scale(y, 1 / noise[:, None]), self._basis)

    def _data_gram(
        self, c: tf.Tensor, s: tf.Tensor, noise: tf.Tensor, loading: tf.Tensor
    ) -> tf.Tensor:
        return self._match_data(self._echoes(s, c, self._basis), s, noise) + kernels.scale(
            c, loading
        )

    def _pilot_equations(self, y: tf.Tensor, weights: tf.Tensor) -> Equations:
        """The pilots' equations for the samples ``y``, with ``weights [B, N]`` on the symbols."""
        real = weights.dtype

        diagonal = tf.tensordot(weights, as_tensor(self._energies, real), 1)[..., None]
        information = diagonal * as_tensor(self._unexplained[:, None], real)
        matched, has_weights = self._match_pilots(y, weights), bool(weights_of(self._frame))
        return Equations(self._pilot_gram, (weights,), matched, diagonal, information, has_weights)

    def _measure_pilots(self) -> None:
        """Send random frames, to measure the data's leakage and each basis function's echoes."""
        frame, rng, terms = self._frame, np.random.RandomState(0), self._basis.shape[1]
        tx, n = frame.num_streams, frame.num_subcarriers
        count = int(np.clip(_TRIAL_SAMPLES // n, 4, _TRIALS))

        def phases(*shape: int) -> np.ndarray:
            return np.exp(2j * np.pi * rng.uniform(size=shape)).astype(np.complex64)

        def power(s: tf.Tensor, c: np.ndarray) -> np.ndarray:
            x = self._symbols(self._echoes(s, as_tensor(c, s.dtype)))
            return np.mean(np.abs(x) ** 2, 0) * self._is_reserved / self._num_taps

        c = phases(count, tx, terms, self._num_taps)
        data = frame.samples_of(as_tensor(phases(count, tx, n) * frame.data_mask, tf.complex64))
        self._leakage = power(tf.reshape(data, [count, tx, -1]), c) / tx
        s, units = self._pilots_like(as_tensor(c, tf.complex64)), np.eye(tx * terms)
        energies = [power(s, c * unit.reshape(tx, terms, 1)) for unit in units]
        self._energies = np.transpose(energies).reshape(n, tx, terms)
        self._unexplained = np.ones(terms)
        self._unexplained = self._unexplained_shares(c[0])

    def _unexplained_shares(self, c: np.ndarray) -> np.ndarray:
        """For each basis function, the share of its echoes that earlier functions cannot fit."""
        order = np.arange(c.shape[1])
        own = as_tensor(c * (order[:, None, None, None] == order[:, None]), tf.complex64)
        s = self._pilots_like(own)
        y = self._echoes(s, own)
        x = np.asarray(self._symbols(y)) * self._is_reserved
        totals = np.sum(abs(x) ** 2, 1, keepdims=True) + 1e-20
        # Each function is fitted as if its echoes were 30 dB above the noise.
        weights = as_tensor(1e3 * c[:, 0].size * self._is_reserved / totals, tf.float32)
        is_before = (order[:, None, None, None] > order[:, None]) + 0 * abs(c)
        fit = self._pilot_equations(y, weights).solve(as_tensor(is_before + 1e-20, tf.float32))
        rest = x - np.asarray(self._symbols(self._echoes(s, fit))) * self._is_reserved
        return np.sum(abs(rest) ** 2, 1) / totals[:, 0]

    def _by_tap(self, x: tf.Tensor) -> tf.Tensor:
        """From the order of an ``Estimate`` to ``[B, tx, D or 1, Q+1]``."""
        shape = [-1, self._num_taps, self._frame.num_streams]
        size = x.shape[1] // (shape[1] * shape[2])
        return tf.transpose(tf.reshape(x, [*shape, size]), [0, 2, 3, 1])

    def _estimate(
        self,
        equations: Equations,
        basis: np.ndarray,
        prior: tf.Tensor,
        start: tf.Tensor | None = None,
    ) -> Estimate:
        """Solve for the coefficients in this basis, learn the taps' powers, and solve again."""
        c = equations.solve(prior, start)
        powers = equations.learn_powers(c, prior)
        new, old = (x / (1 + equations.diagonal * x) for x in (powers, prior))
        c = equations.solve(powers, kernels.scale(c, tf.minimum(new / old, 1)))
        errors = tf.reduce_sum(equations.variances(powers), [1, 3])
        err_var = errors @ as_tensor(basis.T**2, errors.dtype)

        def flat(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(tf.transpose(x, [0, 3, 1, 2]), [-1, x.shape[1:].num_elements()])

        return Estimate(flat(c), err_var, flat(powers))

    def _pilot_weights(self, pilots: PilotNoise) -> tf.Tensor:
        """``[B, N]``: the inverse of the noise and the leakage at each reserved symbol."""
        real = pilots.noise.dtype
        with_tail = pilots.noise[:, None] * (1 + self._rows.tail / self._frame.block_size)
        disturbance = with_tail + pilots.power[:, None] * as_tensor(self._leakage, real)
        return as_tensor(self._is_reserved, real) / disturbance

    def to_pilots(
        self, y: tf.Tensor, noise: tf.Tensor, power: tf.Tensor, powers: tf.Tensor
    ) -> Estimate:
        """As in ``DenseFit``."""
        equations = self._pilot_equations(y, self._pilot_weights(PilotNoise(noise, power)))
        found = self._estimate(equations, self._pilot_basis, self._by_tap(powers))
        if self._frame.num_blocks == 1:
            return found
        c = tf.reshape(found.coefficients, [-1, len(self._axes)])
        c = kernels.real_product(c, as_tensor(self._axes.T, noise.dtype))
        return found._replace(coefficients=tf.reshape(c, [-1, found.coefficients.shape[1]]))

    def to_data(
        self, y: tf.Tensor, noise: tf.Tensor, start: Estimate, s: tf.Tensor, variance: tf.Tensor
    ) -> Estimate:
        """As in ``DenseFit``."""
        equations = self._data_equations(y, noise, s, variance)
        prior, c = self._by_tap(start.powers), self._by_tap(start.coefficients)
        return self._estimate(equations, self._basis, prior, c)

    def to_frame(
        self, y: tf.Tensor, noise: tf.Tensor, start: Estimate, s: tf.Tensor, pilots: PilotNoise
    ) -> Estimate:
        """As in ``DenseFit``."""
        weights = tf.nn.relu(self._pilot_weights(pilots) - 1 / noise[:, None])
        of_data = self._data_equations(y, noise, s, tf.zeros_like(s[..., 0], noise.dtype))
        of_pilots = self._pilot_equations(y, weights)
        shares = as_tensor(self._axes**2, noise.dtype)
        equations = Equations(
            self._frame_gram,
            (weights, *of_data.operands),
            of_data.matched + self._rotate(of_pilots.matched, self._axes),
            of_data.diagonal + shares @ of_pilots.diagonal,
            of_data.information + shares @ of_pilots.information,
            of_pilots.has_weights,
        )
        prior, c = self._by_tap(start.powers), self._by_tap(start.coefficients)
        return self._estimate(equations, self._basis, prior, c)

    def _rotate(self, c: tf.Tensor, axes: np.ndarray) -> tf.Tensor:
        """Change the basis of ``c [B, tx, D, Q+1]``. With one segment, there is only one basis."""
        return c if self._frame.num_blocks == 1 else as_tensor(axes, c.dtype) @ c

    def _frame_gram(self, c: tf.Tensor, weights: tf.Tensor, *of_data: tf.Tensor) -> tf.Tensor:
        of_pilots = self._pilot_gram(self._rotate(c, self._axes.T), weights)
        return self._data_gram(c, *of_data) + self._rotate(of_pilots, self._axes)

    def _data_equations(
        self, y: tf.Tensor, noise: tf.Tensor, s: tf.Tensor, variance: tf.Tensor
    ) -> Equations:
        s, variance = (tf.repeat(x, self._frame.num_rx_ant or 1, 0) for x in (s, variance))
        sent = self._rows.indices[~self._rows.is_tail]
        energies = as_tensor(np.sum(self._basis[sent] ** 2, 0), noise.dtype)
        per_power = energies[:, None] / noise[:, None, None, None]
        loading = variance[..., None, None] * per_power
        known = tf.reduce_mean(kernels.abs2(self._frame.remove_guard(s)), 2)
        diagonal = known[..., None, None] * per_power + loading

        matched = self._match_data(y, s, noise)
        return Equations(self._data_gram, (s, noise, loading), matched, diagonal, diagonal)
