"""The band of the time-domain channel matrix H, and the received samples of its rows."""

import tensorflow as tf

from sionna_afdm.kernels.portable.split import Split, concat, settle


def extend(x: Split, length: int, cyclic: bool) -> Split:
    """Lengthen the first axis: by repeating its beginning if ``cyclic``, or else with zeros."""
    extra = length - x.re.shape[0]
    return concat([x, x.at(slice(extra))]) if cyclic else x.pad((0, extra))


def received(r: tf.Tensor, length: int, offset: int, rows: int, cyclic: bool) -> Split:
    """``[length, B]``: the samples of the rows of H, continued past its last row."""
    return extend(Split.batch_last(r[:, offset : offset + rows]), length, cyclic)


def diagonals(
    h: tf.Tensor, wrap: tf.Tensor, n: int, offset: int, rows: int, cyclic: bool
) -> list[Split]:
    """For each delay l, ``H(j + l, j)`` as ``[n, B]``, with the row modulo n if H is cyclic."""
    q = h.shape[2] - 1
    taps = Split.of(tf.transpose(h[:, offset : offset + rows], [2, 1, 0]))
    result = []
    for lag in range(q + 1):
        tap = taps.at(lag)
        if cyclic and lag:
            corner = tap.at(slice(lag)).times(Split.of(wrap[q - lag : q, None]))
            result.append(concat([tap.at(slice(lag, None)), corner]))
        else:
            result.append(extend(tap, n + q, False).at(slice(lag, lag + n)))
    return settle(result)
