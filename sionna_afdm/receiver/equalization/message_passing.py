"""Message passing on the sparse effective channel."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_afdm import kernels
from sionna_afdm.coding.modulation.constellation import points_and_axes
from sionna_afdm.core import checks, limits, register
from sionna_afdm.frame import Frame
from sionna_afdm.receiver.equalization import alphabet, solvers
from sionna_afdm.receiver.equalization.banded_mmse import resolve_sinr
from sionna_afdm.receiver.equalization.detector import Detector
from sionna_afdm.receiver.equalization.linear import mmse_quality
from sionna_afdm.receiver.equalization.reception import Reception

_ENTRIES_AT_ONCE = 2**22
#: Messages that have not settled after this many iterations oscillate.
_MOST_ITERATIONS = 200
#: A symbol has converged once one point has this probability. A frame that ends at the authors'
#: value has the right decisions, but its LLRs are still far too small.
_SURE, _AUTHORS_SURE = 0.9999, 0.99
#: The messages contradict a frame if their means leave more residual energy than the noise does at
#: this many standard deviations, plus this multiple of what their variances admit.
_DEVIATIONS, _ADMITTED = 4.0, 2.0


@register
class MessagePassingDetector(Detector):
    """Detect the bits by message passing on the sparse effective channel, for any waveform.

    This is the detector of Raviteja, Phan, Hong and Viterbo (2018). ``H_eff`` is the channel matrix
    from the sent symbols to the demodulated ones. Each received symbol is connected to its
    neighbours, the sent symbols with the strongest entries in its row of ``H_eff``. The other
    entries count as noise. The message to one neighbour treats the other neighbours as Gaussian,
    with the means and variances of their messages.

    For each frame, the detector returns the iteration in which the most symbols had converged. A
    frame ends early when all its symbols have converged, or when its messages have settled. The
    tail of a zero-padded frame is added to the start of the frame.

    The sparse graph is built directly, so the cost grows with N times the number of neighbours. The
    dense ``H_eff`` is formed, in O(N² log N), only for DFT-s-OFDM and for a waveform of your own.

    Called ``(r, h, no)``, like ``MLDetector``. Where the graph has short cycles, as it has with
    fractional Doppler shifts, the messages can settle on wrong symbols and be sure of them. So by
    default, the detector checks them against the samples. If they leave more residual energy than
    the noise and their own variances explain, the frame gets the LLRs of the MMSE.

    Args:
        frame: The frame. With pilots, only the data symbols are returned.
        num_bits_per_symbol: The number m of bits per symbol. One bit is BPSK, and more are square
            QAM.
        num_iter: The largest number of iterations. With it, the detector is exactly that of the
            authors, and does not check its result. Without it, the limit is 200.
        num_neighbors: The largest number of entries that are kept in each row of ``H_eff``. A path
            with a fractional Doppler shift needs about 20. Entries far below the noise are left
            out.
        damping: The share of the old message that an update keeps. The authors use 0.4, which
            is faster, but lets some frames of 16-QAM oscillate.
        hard_out: Return bits instead of LLRs.
        constellation: Any other Sionna ``Constellation``.
    """

    takes_phases = True

    weighs_samples = False

    def __init__(
        self,
        frame: Frame,
        num_bits_per_symbol: int,
        num_iter: int | None = None,
        *,
        num_neighbors: int = 256,
        damping: float = 0.8,
        hard_out: bool = False,
        constellation: Constellation | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = (constellation, True, hard_out, "app", precision)
        super().__init__(frame, num_bits_per_symbol, *options, **kwargs)
        if num_iter is not None:
            num_iter = checks.bounded("num_iter", num_iter, limits.ITERATIONS)
        self.num_iter = num_iter
        self.num_neighbors = checks.integer("num_neighbors", num_neighbors, 1)
        self.damping = checks.damping(damping)
        unit, rx = frame.unit, frame.num_rx_ant or 1
        with tf.init_scope():
            form = unit.transform.chirp_form(self.cdtype)
        self._is_sparse = kernels.has_sparse_form(form, unit.num_blocks)
        rows, columns = rx * unit.num_subcarriers, frame.num_streams * unit.num_subcarriers
        edges = rows * min(self.num_neighbors, columns)
        limits.EDGES.check("the number of edges, N times rx times num_neighbors,", edges)
        if not self._is_sparse:
            side = limits.DENSE_GRAPH._replace(most=limits.DENSE_SIDE.most)
            side.check("N, the side of this waveform's dense H_eff,", unit.num_subcarriers)
            limits.DENSE_GRAPH.check("the size of this waveform's H_eff", rows * columns)
        self._entries = edges if self._is_sparse else rows * columns
        self._mmse_options = solvers.MMSEOptions.of(resolve_sinr(None, frame), frame)

    def _graph(self, rx: Reception) -> kernels.Graph:
        transform, inputs = rx.frame.transform, (rx.r, rx.h, rx.no, rx.band)
        sizes = rx.frame.data_mask, self.num_neighbors
        if self._is_sparse and (form := transform.chirp_form(self.cdtype)):
            return kernels.sparse_graph(*inputs, form, *sizes)
        return kernels.dense_graph(*inputs, transform.demodulate, *sizes)

    def _pass_messages(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        """What the messages say of each symbol: an estimate ``[B tx, N]`` and its variance."""
        points, axes = points_and_axes(self.constellation, self.cdtype)
        count, graph = len(rx.frame.joint_data_mask), self._graph(rx)
        if rx.phases is not None:
            phases = tf.reshape(rx.phases, [-1, count])
            of_edges = tf.gather(phases, graph.neighbors, batch_dims=1)
            graph = graph._replace(gains=graph.gains * of_edges)
        num_iter = self.num_iter or _MOST_ITERATIONS
        sure = _SURE if self.num_iter is None else _AUTHORS_SURE
        sums = kernels.pass_messages(graph, count, points, axes, num_iter, self.damping, sure)
        u, w = (tf.reshape(x, [-1, rx.frame.num_subcarriers]) for x in sums)
        no_eff = 1 / kernels.as_divisor(w + kernels.tiny(self.rdtype) ** 0.5)
        return kernels.scale(u, no_eff), no_eff

    def _is_contradicted(self, rx: Reception, x: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        """Whether each frame's samples rule out what the messages say."""
        mean, variance = alphabet.posterior(self.constellation, rx.frame, x, no_eff, None)
        by_frame = tf.reshape(variance, [-1, len(rx.frame.joint_data_mask)])
        share = tf.reduce_sum(by_frame, 1) / rx.frame.joint_data_mask.sum()
        noise = rx._replace(no=kernels.resolved_noise(rx.taps, rx.no)).noise_energy(_DEVIATIONS)
        return rx.residual_energy(rx.turn(mean)) > noise + _ADMITTED * share * rx.energy

    def _mmse(self, rx: Reception) -> tuple[tf.Tensor, tf.Tensor]:
        x, error = solvers.mmse(rx, "auto", self._mmse_options)
        gain, no_eff = mmse_quality(error)
        x_hat = rx.turn(kernels.scale(x, 1 / gain), back=True)
        return x_hat, no_eff + tf.zeros_like(x_hat, no_eff.dtype)

    def _llrs(self, rx: Reception) -> tf.Tensor:
        if kernels.get_backend() == "native":  # Each native thread takes a whole frame.
            at_once = max(_ENTRIES_AT_ONCE // self._entries, 2)
        else:
            at_once = _ENTRIES_AT_ONCE // (self._entries << self.num_bits_per_symbol)
        size, n = len(rx.frame.joint_data_mask), rx.frame.num_subcarriers

        def by_frame(part: Reception) -> list[tf.Tensor]:
            return [tf.reshape(y, [-1, size]) for y in self._pass_messages(part)]

        x, no_eff = (tf.reshape(y, [-1, n]) for y in rx.map_in_chunks(by_frame, at_once))
        if self.num_iter is None:
            has_failed = self._is_contradicted(rx, x, no_eff)
            x, no_eff = solvers.solve_again(self._mmse, rx, has_failed, (x, no_eff))
        data = np.flatnonzero(rx.frame.joint_data_mask)
        x, no_eff = (tf.gather(tf.reshape(y, [-1, size]), data, axis=1) for y in (x, no_eff))
        points, axes = points_and_axes(self.constellation, self.cdtype)
        symbols = tf.reshape(x, [-1]), tf.reshape(no_eff, [-1])
        llr = kernels.demap(*symbols, None, points, axes, False, False)
        return kernels.reshape(llr, [-1, len(data) * self.num_bits_per_symbol])

    def detect(self, rx: Reception) -> tf.Tensor:
        """The LLRs of the iteration in which most symbols had converged."""
        return rx.block_by_block(self._llrs)
