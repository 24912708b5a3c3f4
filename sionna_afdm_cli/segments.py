"""The code of a frame that is too long for one word of 5G's LDPC code."""

import tensorflow as tf

import sionna_afdm as afdm


class Segments(afdm.Code):
    """``count`` words of one LDPC code in a row. They form one block, so all their errors count."""

    hard_out = True

    def __init__(self, encoder: afdm.LDPC5GEncoder, count: int) -> None:
        self.encoder, self.count = encoder, count
        self.decoder = afdm.LDPC5GDecoder(encoder, precision=encoder.precision)
        self.k, self.n = count * encoder.k, count * encoder.n

    def encode_versions(self, bits: tf.Tensor, rv: tuple[int, ...]) -> tf.Tensor:
        """The redundancy versions ``[B, len(rv), n]`` of ``bits [B, k]``."""
        words = self.encoder(tf.reshape(bits, [-1, self.count, self.encoder.k]), rv)
        by_version = tf.transpose(words, [0, 2, 1, 3])
        return tf.reshape(by_version, [-1, len(rv), self.n])

    def decode_versions(self, llr: tf.Tensor, rv: tuple[int, ...]) -> tuple[tf.Tensor, None]:
        """The bits ``[B, k]`` from all versions together. There is no CRC."""
        by_version = tf.reshape(llr, [-1, len(rv), self.count, self.encoder.n])
        bits = self.decoder(tf.transpose(by_version, [0, 2, 1, 3]), rv)
        return tf.reshape(bits, [-1, self.k]), None

    def encode_words(self, bits: tf.Tensor) -> tf.Tensor:
        """Redundancy version 0."""
        return self.encode_versions(bits, (0,))[:, 0]

    def decode_words(self, llr: tf.Tensor) -> tf.Tensor:
        """The bits, from redundancy version 0."""
        bits, _ = self.decode_versions(llr[:, None], (0,))
        return bits

    def extrinsic(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The extrinsic LLRs, the bits, and whether all words of each block were decoded."""
        words = tf.reshape(llr, [-1, self.count, self.encoder.n])
        added, bits, has_decoded = self.decoder.extrinsic(words)
        all_have_decoded = tf.reduce_all(has_decoded, 1)
        return tf.reshape(added, [-1, self.n]), tf.reshape(bits, [-1, self.k]), all_have_decoded
