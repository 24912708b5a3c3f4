"""Redundancy versions against a plain circular buffer, and transport blocks against Sionna's."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.fec import ldpc
from support import small, xla

import sionna_afdm as afdm

#: TS 38.212, table 5.4.2.1-2: the buffer's columns, the information columns, and the starts.
GRAPHS = {"bg1": (66, 22, (0, 17, 33, 56)), "bg2": (50, 10, (0, 13, 25, 43))}


def places_in_the_buffer(encoder, rv):
    """Sections 5.4.2.1 and 5.4.2.2, bit by bit. A place counts the fillers too."""
    (columns, info, starts), z, chosen = GRAPHS[encoder.bg], encoder.z, []
    place = starts[rv] * z
    while len(chosen) < encoder.n:
        is_filler = encoder.k - 2 * z <= place % (columns * z) < (info - 2) * z
        chosen += [] if is_filler else [place % (columns * z)]
        place += 1
    bits = encoder.num_bits_per_symbol or 1
    return [
        chosen[i * encoder.n // bits + j] for j in range(encoder.n // bits) for i in range(bits)
    ]


def whole_buffer(encoder, b):
    """The one word that starts with ``b`` and that passes all checks of Sionna's matrix."""
    pcm = ldpc.LDPC5GEncoder(encoder.k, 2 * encoder.k, bg=encoder.bg).pcm.toarray().astype(bool)
    first = pcm.shape[1] - len(pcm)
    rows = np.hstack([pcm[:, first:], pcm[:, : encoder.k] @ b.T.astype(int) % 2 > 0])
    for i in range(len(rows)):  # Gauss-Jordan, modulo 2.
        pivot = i + np.argmax(rows[i:, i])
        rows[[i, pivot]] = rows[[pivot, i]]
        rows[rows[:, i] & (np.arange(len(rows)) != i)] ^= rows[i]
    fillers = np.full((len(b), first - encoder.k), np.nan)
    return np.hstack([b, fillers, rows[:, len(rows) :].T])[:, 2 * encoder.z :]


@pytest.mark.parametrize(
    "code",
    [
        (100, 240, 4),
        (40, 1002, 6),
        pytest.param((300, 400, 2, "bg1"), marks=pytest.mark.ci),
        pytest.param((13, 90, None, "bg1"), marks=pytest.mark.ci),
    ],
    ids=str,
)
def test_each_version_is_read_from_the_buffer_and_added_to_it(code, rng):
    encoder, rv = afdm.LDPC5GEncoder(*code), (0, 2, 3, 1)
    b = rng.integers(0, 2, (3, encoder.k)).astype(np.float32)
    buffer, places = (
        whole_buffer(encoder, b),
        np.array([places_in_the_buffer(encoder, x) for x in rv]),
    )
    words = encoder(b, rv)
    np.testing.assert_array_equal(words, buffer[:, places])
    np.testing.assert_array_equal(encoder(b), words[:, 0])

    # The decoder of a code that sends the whole buffer once must see the same sums.
    llr = np.round(8 * rng.normal(0.8 * np.array(words) - 0.4, 1)) / 8
    sums, is_sent = np.zeros(buffer.shape), ~np.isnan(buffer[0])
    np.add.at(sums, (slice(None), places), llr)
    mother = afdm.LDPC5GEncoder(encoder.k, int(is_sent.sum()), bg=encoder.bg)
    ours, plain = (
        afdm.LDPC5GDecoder(x, hard_out=False, return_infobits=False) for x in (encoder, mother)
    )
    sums[:, is_sent] = plain(sums[:, is_sent])
    np.testing.assert_allclose(ours(llr, rv=rv), sums[:, places], atol=1e-5)


@pytest.mark.parametrize(
    ("rv", "error"), [(2, TypeError), ([], ValueError), ([0, 4], ValueError), ([0.5], ValueError)]
)
def test_wrong_versions_are_refused(rv, error):
    with pytest.raises(error, match="version"):
        afdm.LDPC5GEncoder(20, 40)(np.ones(20), rv)


def test_the_decoder_needs_a_word_for_each_version():
    with pytest.raises(ValueError, match=r"\[\.\.\., 2, 40\]"):
        afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(20, 40))(np.ones((3, 40)), [0, 2])


@pytest.mark.parametrize(
    ("mcs", "symbols", "size", "words"),
    [
        # TS 38.521-4, table A.2.2.1.1-1.
        (19, 3300, 9992, 2),
        (19, 6864, 21000, 3),
        (19, 35640, 108552, 13),
        # By hand: (4,440 - 24) / 128 is 34.5, which the standard rounds up.
        (0, 18944, 4488, 2),
    ],
)
def test_the_standards_sizes(mcs, symbols, size, words):
    block = afdm.TransportBlock(mcs, symbols)
    assert (block.k, block.num_code_blocks) == (size, words)


@pytest.mark.parametrize(
    ("mcs", "symbols", "table", "layers"),
    [
        (5, 100, 1, 1),
        pytest.param(16, 3601, 1, 2, marks=pytest.mark.ci),
        pytest.param(27, 2500, 2, 1, marks=pytest.mark.slow),
        pytest.param(9, 8000, 3, 1, marks=pytest.mark.slow),
    ],
)
def test_transport_blocks_are_sionnas(mcs, symbols, table, layers, rng):
    block = afdm.TransportBlock(mcs, symbols, table=table, num_layers=layers)
    sizes = block.k, block.n, block.target_coderate, block.qam_bits, layers
    b = rng.integers(0, 2, (2, block.k)).astype(np.float32)
    words = np.reshape(
        nr.TBEncoder(*sizes, use_scrambler=False)(tf.constant(b)), (2, -1, block.qam_bits)
    )
    by_layer = nr.LayerMapper(layers)(tf.constant(words.transpose(0, 2, 1)))
    expected = np.transpose(by_layer, (0, 2, 3, 1)).reshape(2, -1)
    np.testing.assert_array_equal(block.encode(b), expected)
    np.testing.assert_array_equal(block.decode(8 * expected - 4), b)


@pytest.mark.ci
@pytest.mark.parametrize("sizes", [(0, 300), (16, 3601)])
def test_the_crc_tells_which_blocks_are_right(sizes, rng):
    block, rv = afdm.TransportBlock(*sizes), (0, 2)
    b = tf.constant(rng.integers(0, 2, (32, block.k)), tf.float32)
    means = np.append(0, np.geomspace(0.02, 8, 31))[:, None, None]
    signs = 2 * np.array(block.encode_versions(b, rv)) - 1
    llr = tf.constant(rng.normal(means * signs, np.sqrt(2 * means)), tf.float32)
    bits, has_decoded = xla(lambda x: block.decode_versions(x, rv))(llr)
    np.testing.assert_array_equal(has_decoded, np.all(bits == b, 1))
    assert 3 < np.sum(has_decoded) < 29
    added, bits, has_decoded = map(np.array, block.extrinsic(llr[:, 0]))
    np.testing.assert_array_equal(bits, block.decode(llr[:, 0]))
    posterior = (added + llr[:, 0])[has_decoded]
    assert np.mean(posterior * signs[has_decoded, 0] > 0) > 0.999


@pytest.mark.parametrize(
    "sizes",
    [(5, 256), *(pytest.param(x, marks=pytest.mark.slow) for x in [(28, 300), (16, 3600)])],
)
def test_zeros_pass_the_crc_only_if_they_were_received(sizes, backend):
    block = afdm.TransportBlock(*sizes)
    zeros = np.full((block.n,), -10.0, np.float32)
    a_few = np.where(np.arange(block.n) < 8, zeros, 0)
    llr = np.stack([zeros, 0 * zeros, a_few])
    bits, has_decoded = block.decode_versions(llr[:, None], (0,))
    assert not np.any(bits)
    np.testing.assert_array_equal(has_decoded, [True, False, False])
    np.testing.assert_array_equal(block.extrinsic(llr)[2], [True, False, False])


def test_parity_bits_that_tell_nothing_do_not_pass_the_crc(rng):
    block = afdm.TransportBlock(27, 200)
    b = rng.integers(0, 2, (4, block.k))
    bits, has_decoded = block.decode_versions(20 * block.encode_versions(b, (2,)) - 10, (2,))
    assert np.mean(bits != b) > 0.4
    assert not np.any(has_decoded)


@pytest.mark.slow
def test_schemes_of_each_table_decode(rng):
    for table, count in {1: 29, 2: 28, 3: 29, 4: 27}.items():
        for mcs in range(0, count, 4):
            block = afdm.TransportBlock(mcs, int(rng.integers(300, 6000)), table=table, num_iter=50)
            b = rng.integers(0, 2, (1, block.k)).astype(np.float32)
            np.testing.assert_array_equal(block.decode(16 * block.encode(b) - 8), b)
            assert block.k / block.n == pytest.approx(block.target_coderate, rel=0.1, abs=0.01)


def test_a_link_sends_the_qam_of_its_block():
    frame, paths = small()
    link = afdm.Link(frame, paths, code=afdm.TransportBlock(10, 32))
    assert (link.num_bits_per_symbol, link.num_frames) == (4, 1)
    with pytest.raises(ValueError, match="num_bits_per_symbol=4"):
        link = link.replace(equalizer=afdm.EPEqualizer(frame))
    link = afdm.Link.from_config(link.get_config())
    link = link.replace(code=afdm.TransportBlock(6, 32))
    assert link.num_bits_per_symbol == 2


@pytest.mark.parametrize("is_copy", [False, True])
def test_a_block_never_replaces_a_users_points(is_copy):
    points = np.exp(2j * np.pi * np.arange(16) / 16)
    link = afdm.Link(*small(), constellation=afdm.TrainableConstellation(points))
    link = afdm.Link.from_config(link.get_config()) if is_copy else link
    with pytest.raises(ValueError, match="an MCS for 4 bits"):
        link = link.replace(code=afdm.TransportBlock(6, 32))
    link = link.replace(code=afdm.TransportBlock(10, 32))
    np.testing.assert_allclose(link.constellation.points, points, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "words"), [((29, 100), "no MCS 29"), ((28, 10), "too few"), ((3, 8), "too few")]
)
def test_blocks_that_do_not_exist(arguments, words):
    with pytest.raises(ValueError, match=words):
        afdm.TransportBlock(*arguments)
