"""Fits the taps' coefficients with dense normal equations, at a cost cubic in their number."""

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.estimation.data_model import DataModel
from sionna_afdm.receiver.estimation.fit import Estimate, PilotNoise, Rows
from sionna_afdm.receiver.estimation.pilot_model import PilotModel

#: The number of solves per estimate. Between two solves, the power of each tap is learnt anew.
_PILOT_SOLVES, _DATA_SOLVES = 3, 2
#: With superimposed pilots there are no solves on the pilots alone, so the powers are learnt in the
#: solves on the data.
_SUPERIMPOSED_SOLVES = 4
#: On a wide, slow channel the iterative fit is as good, and far faster.
_MANY_TAPS, _FEW_TERMS = 64, 3
_MOST_UNKNOWNS = 768
#: The most multiplications allowed for building the pilots' model, and the multiplications per
#: sample of a transform.
_MOST_PRODUCTS, _TRANSFORM_COST = 1e11, 200


class DenseFit:
    """Fits ``basis [T, D]`` to the samples ``rows``, on the pilots and perhaps on the data too."""

    def __init__(
        self, frame: Frame, basis: np.ndarray, rows: Rows, num_taps: int, uses_data: bool
    ) -> None:
        self._basis, self._num_rx = basis, frame.num_rx_ant or 1
        self._data_solves = _SUPERIMPOSED_SOLVES if frame.has_superimposed_pilots else _DATA_SOLVES
        if not frame.has_superimposed_pilots:
            self._pilots = PilotModel(frame, basis, rows, num_taps)
        if uses_data or frame.has_superimposed_pilots:
            self._data = DataModel(frame, basis, rows, num_taps)

    @staticmethod
    def suits(frame: Frame, basis: np.ndarray, rows: Rows, num_taps: int) -> bool:
        """Whether a dense fit can be built in seconds, and is worth its cost."""
        n, unknowns = frame.num_subcarriers, num_taps * frame.num_streams * basis.shape[1]
        observations = len(rows.indices) - frame.num_data_symbols
        products = num_taps * basis.shape[1] * observations * n * (observations + _TRANSFORM_COST)
        products *= frame.num_blocks  # Over many segments, the iterative fit is nearly as good.
        is_wide_and_slow = num_taps > _MANY_TAPS and basis.shape[1] <= _FEW_TERMS
        return not is_wide_and_slow and unknowns <= _MOST_UNKNOWNS and products <= _MOST_PRODUCTS

    def _solve(
        self, gram: tf.Tensor, matched: tf.Tensor, powers: tf.Tensor, count: int
    ) -> Estimate:
        coefficients, errors, powers = kernels.sparse_bayes(gram, matched, powers, count)
        products = self._basis[:, :, None] * self._basis[:, None, :]
        err_var = errors @ as_tensor(products.reshape(len(products), -1).T, errors.dtype)
        return Estimate(coefficients, tf.nn.relu(err_var), powers)

    def to_pilots(
        self, y: tf.Tensor, noise: tf.Tensor, power: tf.Tensor, powers: tf.Tensor
    ) -> Estimate:
        """Fit to the pilots in ``y [B rx, rows]``, given the total ``power`` and each tap's."""
        return self._solve(*self._pilots.normal_equations(y, noise, power), powers, _PILOT_SOLVES)

    def to_data(
        self, y: tf.Tensor, noise: tf.Tensor, start: Estimate, s: tf.Tensor, variance: tf.Tensor
    ) -> Estimate:
        """A step of expectation-maximisation, for ``s [B, tx, T]`` with ``variance [B, tx]``."""
        equations = self._data_equations(y, 1 / noise, s, variance)
        return self._solve(*equations, start.powers, self._data_solves)

    def to_frame(
        self, y: tf.Tensor, noise: tf.Tensor, start: Estimate, s: tf.Tensor, pilots: PilotNoise
    ) -> Estimate:
        """Fit to ``s [B, tx, T]`` in white ``noise``, and to reserved symbols that have less."""
        gram, matched = self._data_equations(y, 1 / noise, s, tf.zeros_like(s[..., 0], noise.dtype))
        more_gram, more_matched = self._pilots.normal_equations(y, *pilots, counted=1 / noise)
        return self._solve(gram + more_gram, matched + more_matched, start.powers, _PILOT_SOLVES)

    def _data_equations(
        self, y: tf.Tensor, weight: tf.Tensor, s: tf.Tensor, variance: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        by_frame = tf.reshape(y, [-1, self._num_rx, y.shape[1]])
        gram, matched = self._data.normal_equations(by_frame, s, variance)
        weights = weight[:, None]
        return tf.repeat(gram, self._num_rx, 0) * weights, kernels.scale(matched, weights)
