"""The transport block of 5G's shared channels: 3GPP TS 38.212 and 38.214."""

import collections
import math
from typing import Any

import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy.nr import utils

from sionna_afdm import kernels
from sionna_afdm.coding.fec import crc
from sionna_afdm.coding.fec.base import Code
from sionna_afdm.coding.fec.base_graph import standard_graph
from sionna_afdm.coding.fec.rate_matching import RateMatchedCode, Versions, checked_versions
from sionna_afdm.coding.fec.stopping_sets import has_stopping_set
from sionna_afdm.core import Description, checks, limits, register, small_constant
from sionna_afdm.core.tensors import as_real_tensor

_HIGHEST_MCS = {1: 28, 2: 27, 3: 28, 4: 26}
_LARGEST_CODE_BLOCK = {"bg1": 8448, "bg2": 3840}
#: Up to this size, a block has the short CRC, and its size comes from a table.
_SMALL = 3824
#: For larger blocks, the standard rounds halves up, and Sionna to the even number. Adding this
#: amount makes Sionna round halves up too.
_TIE = 1e-6
#: The resource elements of a resource block in a slot, and the most that count towards the size.
_ELEMENTS_PER_PRB, _MOST_COUNTED_PER_PRB = 12 * 14, 156
_MOST_LAYERS = 4


def _scheme(mcs: int, table: int) -> tuple[int, float]:
    """The bits per symbol and the target code rate."""
    if table not in _HIGHEST_MCS or mcs > _HIGHEST_MCS[table]:
        raise ValueError(
            f"there is no MCS {mcs} in table {table}. The tables are 1 to 4, and their highest "
            f"indices are {list(_HIGHEST_MCS.values())}."
        )
    with tf.init_scope():
        bits, rate = utils.decode_mcs_index(mcs, table, is_pusch=False)
        return int(bits), float(rate)


def _checked_prbs(num_prbs: int, num_symbols: int) -> int:
    count = checks.integer("num_prbs", num_prbs, 1)
    if not count <= num_symbols <= count * _ELEMENTS_PER_PRB:
        raise checks.ArgumentError(
            f"num_prbs is {count} and num_symbols is {num_symbols}, but a resource block holds 1 "
            f"to {_ELEMENTS_PER_PRB} symbols of each layer. num_symbols counts the resource "
            "elements with data in all resource blocks, and not the OFDM symbols.",
            "num_prbs",
        )
    return count


def _checked_words(name: str, value: ArrayLike, shape: list[int]) -> tf.Tensor:
    """``value`` as a tensor with one batch axis before this ``shape``."""
    words = as_real_tensor(value)
    if not words.shape.is_compatible_with([None, *shape]):
        wanted = ", ".join(map(str, shape))
        raise checks.ArgumentError(
            f"{name} has the shape {list(words.shape)}. Give [batch_size, {wanted}].", name
        )
    return words


def _block_size(bits: int, rate: float, n: int) -> int:
    """The size that TS 38.214, section 5.1.3.2, gives a block for which ``n`` sent bits count."""
    unquantized = rate * n
    if unquantized > _SMALL:
        unquantized += _TIE
    with tf.init_scope():
        sizes = utils.calculate_tb_size(
            bits,
            tf.constant(rate, tf.float64),
            target_tb_size=tf.constant(unquantized, tf.float64),
            num_coded_bits=n,
            return_cw_length=False,
            precision="double",
        )
        return int(sizes[0])


@register
class TransportBlock(Description, Code):
    """A 5G transport block: a CRC, segmentation into code blocks with CRCs, and LDPC coding.

    Pass the block to a link as its ``code``. The link then sends the QAM of the block's modulation
    and coding scheme (MCS). There is no scrambler, because random data do not need one. With
    several layers, the symbols are sorted by layer, which is the order in which a link assigns them
    to its antennas.

    Args:
        mcs: The index in the MCS table.
        num_symbols: The number of data symbols per layer, such as ``frame.num_data_symbols``.
        table: The MCS table of TS 38.214, section 5.1.3.1. Table 1 goes up to 64-QAM, table 2 to
            256-QAM and table 4 to 1024-QAM. Table 3 has the low rates.
        num_layers: The number of streams that share the block, such as ``frame.num_tx_ant``. 5G
            allows 1 to 4.
        num_prbs: The number of physical resource blocks that hold the symbols. At most 156 symbols
            of each count towards the block's size, as in TS 38.214. By default all symbols count.
        num_iter: The largest number of the decoder's iterations.

    Attributes:
        k: The transport block size in bits, without any CRC.
        n: The number of sent bits.
        qam_bits: The number of bits per symbol.
        target_coderate: The rate in the MCS table.
        num_code_blocks: The number of LDPC codewords.

    >>> block = afdm.TransportBlock(19, 3300)
    >>> block.k, block.n, block.qam_bits, block.num_code_blocks
    (9992, 19800, 6, 2)
    """

    hard_out = fills_frame = True
    qam_bits: int

    def __init__(
        self,
        mcs: int,
        num_symbols: int,
        *,
        table: int = 1,
        num_layers: int = 1,
        num_prbs: int | None = None,
        num_iter: int = 20,
    ) -> None:
        self.mcs, self.table = checks.integer("mcs", mcs), checks.integer("table", table)
        self.num_symbols = checks.bounded("num_symbols", num_symbols, limits.SUBCARRIERS)
        self.num_layers = checks.integer("num_layers", num_layers, 1)
        if self.num_layers > _MOST_LAYERS:
            checks.refuse(
                f"num_layers is {self.num_layers}, but the limit is {_MOST_LAYERS}. 5G gives "
                "further layers a second block. Give the link per_stream=True, with num_layers=1.",
                "num_layers",
            )
        self.num_prbs = None if num_prbs is None else _checked_prbs(num_prbs, self.num_symbols)
        self.num_iter = checks.bounded("num_iter", num_iter, limits.ITERATIONS)
        self.qam_bits, self.target_coderate = _scheme(self.mcs, self.table)
        step = self.num_layers * self.qam_bits
        self.n = self.num_symbols * step
        num_counted = self.num_symbols
        if self.num_prbs is not None:
            num_counted = min(num_counted, self.num_prbs * _MOST_COUNTED_PER_PRB)
        self.k = _block_size(self.qam_bits, self.target_coderate, num_counted * step)

        self._crc = crc.CRC24A if self.k > _SMALL else crc.CRC16
        total, graph = self.k + crc.length(self._crc), standard_graph(self.k, self.target_coderate)
        most, extra = _LARGEST_CODE_BLOCK[graph], crc.length(crc.CRC24B)
        self.num_code_blocks = count = 1 if total <= most else math.ceil(total / (most - extra))
        size = total // count + extra * (count > 1)
        lengths = collections.Counter((self.num_symbols + i) // count * step for i in range(count))
        if size >= min(lengths) or has_stopping_set(size, min(lengths), graph):
            raise ValueError(
                f"{self.num_symbols} symbols are too few for MCS {self.mcs}: with its CRC, a "
                f"codeword would carry {size} bits in {min(lengths)}, and could not be decoded. "
                "Use more symbols or a lower MCS."
            )
        #: The shorter codewords come first. Each entry holds a code and the number of codewords
        #: that use it.
        self._codes = [
            (RateMatchedCode(size, n, graph, self.qam_bits), x) for n, x in lengths.items()
        ]

    def _swapped(self, words: tf.Tensor, first: int, second: int) -> tf.Tensor:
        """The layers take the symbols in turn. This sorts them by layer, or undoes that."""
        if self.num_layers == 1:
            return words
        symbols = tf.reshape(words, [-1, first, second, self.qam_bits])
        return tf.reshape(tf.transpose(symbols, [0, 2, 1, 3]), [-1, *words.shape[1:]])

    def _joined(self, words: list[tf.Tensor]) -> tf.Tensor:
        """``[B, versions, n]``, from the words ``[B number, versions, length]`` of each code."""
        runs = []
        for (code, number), x in zip(self._codes, words, strict=True):
            by_word = tf.transpose(tf.reshape(x, [-1, number, *x.shape[1:]]), [0, 2, 1, 3])
            runs.append(tf.reshape(by_word, [-1, x.shape[1], number * code.n]))
        return self._swapped(tf.concat(runs, 2), self.num_symbols, self.num_layers)

    def _split(self, llr: tf.Tensor) -> list[tf.Tensor]:
        """The inverse of ``_joined``."""
        llr, versions, words = (
            self._swapped(llr, self.num_layers, self.num_symbols),
            llr.shape[1],
            [],
        )
        runs = tf.split(llr, [code.n * number for code, number in self._codes], 2)
        for (code, number), x in zip(self._codes, runs, strict=True):
            by_word = tf.transpose(tf.reshape(x, [-1, versions, number, code.n]), [0, 2, 1, 3])
            words.append(tf.reshape(by_word, [-1, versions, code.n]))
        return words

    def _decode(self, llr: tf.Tensor, rv: Versions, whole: bool) -> list[list[tf.Tensor]]:
        """The results of each code's decoder, as LLRs."""
        num_iter = small_constant([self.num_iter], tf.int32)
        pairs = zip(self._codes, self._split(llr), strict=True)
        return [code.decode(x, rv, num_iter, hard=False, whole=whole) for (code, _), x in pairs]

    def _without_crcs(self, found: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        """The block's bits, and whether all CRCs hold, from each code's information LLRs."""
        count, size = self.num_code_blocks, found[0].shape[1]
        pairs = zip(self._codes, found, strict=True)
        llr = tf.concat([tf.reshape(x, [-1, number, size]) for (_, number), x in pairs], 1)
        llr = tf.reshape(llr, [-1, size])
        words = kernels.decide(llr)
        # An erased bit has the LLR 0 and is decided as 0. So an erased word would pass every CRC.
        is_received = tf.reduce_sum(tf.abs(tf.sign(llr)), 1) > size / 2
        if count > 1:
            words, passes_own_crc = crc.remove(words, crc.CRC24B)
            is_received &= passes_own_crc
        are_received = tf.reduce_all(tf.reshape(is_received, [-1, count]), 1)
        bits, passes_crc = crc.remove(tf.reshape(words, [-1, count * words.shape[1]]), self._crc)
        return bits, passes_crc & are_received

    def encode_versions(self, bits: tf.Tensor, rv: Versions) -> tf.Tensor:
        """The redundancy versions ``[B, len(rv), n]`` of ``bits [B, k]``."""
        bits, rv = _checked_words("bits", bits, [self.k]), checked_versions(rv)
        words, count = crc.attach(bits, self._crc), self.num_code_blocks
        if count > 1:
            words = crc.attach(tf.reshape(words, [-1, words.shape[1] // count]), crc.CRC24B)
        size = words.shape[1]
        groups = tf.split(tf.reshape(words, [-1, count, size]), [x for _, x in self._codes], 1)
        pairs = zip(self._codes, groups, strict=True)
        return self._joined([code.encode(tf.reshape(x, [-1, size]), rv) for (code, _), x in pairs])

    def decode_versions(self, llr: tf.Tensor, rv: Versions) -> tuple[tf.Tensor, tf.Tensor]:
        """The bits ``[B, k]`` from all versions together, and whether all CRCs hold."""
        rv = checked_versions(rv)
        llr = _checked_words("llr", llr, [len(rv), self.n])
        return self._without_crcs([x[0] for x in self._decode(llr, rv, whole=False)])

    def extrinsic(self, llr: tf.Tensor) -> Any:
        """The extrinsic LLRs, the block's bits, and whether all CRCs hold."""
        llr = _checked_words("llr", llr, [self.n])
        results, limit = self._decode(llr[:, None], (0,), whole=True), kernels.LDPC_LLR_MAX
        added = self._joined([x[2] for x in results])[:, 0] - tf.clip_by_value(llr, -limit, limit)
        return added, *self._without_crcs([x[0] for x in results])

    def encode_words(self, bits: tf.Tensor) -> Any:
        """Redundancy version 0."""
        return self.encode_versions(bits, (0,))[:, 0]

    def decode_words(self, llr: tf.Tensor) -> Any:
        """The bits, from redundancy version 0."""
        return self.decode_versions(llr[:, None], (0,))[0]
