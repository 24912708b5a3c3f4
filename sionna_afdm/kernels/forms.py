"""The forms in which the kernels take a transform and a channel matrix."""

from typing import NamedTuple

import tensorflow as tf

from sionna_afdm.core import limits, sizes


class Basis(NamedTuple):
    """The unitary matrix ``A = diag(post) (F ⊗ I_stride) diag(pre)``, with F the DFT."""

    pre: tf.Tensor
    post: tf.Tensor
    stride: int = 1

    @property
    def is_radix_2(self) -> bool:
        """Whether the length of F is a power of two, as the native transform needs."""
        return (int(self.pre.shape[0]) // self.stride).bit_count() == 1


class Band(NamedTuple):
    """Describes how the taps form the channel matrix H, which has ``n`` columns.

    The rows of H belong to the ``rows`` received samples from sample ``offset`` on. If H is
    ``cyclic``, the frame has the prefix ``s[-k] = wrap[Q - k] s[n - k]``. ``wrap`` has Q + 1
    entries, so that it is never empty.

    With ``antennas``, which is (rx, tx), each pair of antennas has such a matrix. With several
    ``blocks``, the other fields describe one segment, and H is block diagonal.

    A caller that magnifies the solvers' rounding errors gives that factor as ``margin``. The
    solvers then change to double precision at a lower SNR.
    """

    n: int
    offset: int
    rows: int
    cyclic: bool
    wrap: tf.Tensor
    antennas: tuple[int, ...] = ()
    blocks: int = 1
    margin: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of H for one pair of antennas."""
        return self.blocks * self.rows, self.blocks * self.n

    @property
    def streams(self) -> int:
        """The number of transmit antennas."""
        return self.antennas[1] if self.antennas else 1

    @property
    def size(self) -> int:
        """About the number of entries that the Cholesky solver stores: N × taps × tx²."""
        return self.n * int(self.wrap.shape[0]) * self.streams**2

    @property
    def can_be_factored(self) -> bool:
        """Whether ``size`` is within the limit of the Cholesky solver."""
        return self.size <= limits.FACTORED_BAND.most

    def explained(self, r: tf.Tensor) -> tf.Tensor:
        """The samples of ``r [..., T]`` that belong to the rows of H."""
        if self.blocks == 1:
            return r[..., self.offset : self.offset + self.rows]
        blocks = tf.reshape(r, [-1, r.shape[-1] // self.blocks])
        return tf.reshape(
            self._replace(blocks=1).explained(blocks), [*sizes(r)[:-1], self.shape[0]]
        )

    def options(self) -> dict[str, int]:
        """The fields that are constants when a kernel is compiled."""
        assert self.blocks == 1, "the kernels take segments as a batch"
        shape = {"n": self.n, "offset": self.offset, "rows": self.rows, "cyclic": self.cyclic}
        return shape | dict(zip(("rx", "tx"), self.antennas, strict=False))

    def joint_options(self) -> dict[str, int]:
        """``options`` for a kernel that takes ``rx`` and ``tx`` even for single antennas."""
        return {"rx": 1, "tx": 1} | self.options()
