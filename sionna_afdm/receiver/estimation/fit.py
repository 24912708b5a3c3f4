"""What the two ways to fit the taps' coefficients share."""

from typing import NamedTuple

import tensorflow as tf


class Estimate(NamedTuple):
    """A channel estimate, with one row for each receive antenna of each frame.

    Attributes:
        coefficients: The taps' coefficients, ordered by delay, transmit antenna and basis function.
        err_var: The error variance of the taps at each of the T samples.
        powers: The power of each tap, ordered by delay and transmit antenna.
    """

    coefficients: tf.Tensor
    err_var: tf.Tensor
    powers: tf.Tensor
