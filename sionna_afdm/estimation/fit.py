"""What the two ways to fit the taps' coefficients share."""

from typing import NamedTuple

import tensorflow as tf


class Estimate(NamedTuple):
    """A row for each receive antenna.

    Attributes:
        coefficients: In the order of delay, transmit antenna and basis function.
        err_var: The variance of their error at each of the T samples.
        powers: That of each tap, in the order of delay and transmit antenna.
    """

    coefficients: tf.Tensor
    err_var: tf.Tensor
    powers: tf.Tensor
