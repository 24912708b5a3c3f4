"""The 5G LDPC code that ``LDPC5GEncoder.for_frame`` chooses."""

import pytest

import sionna_afdm as afdm
from sionna_afdm.coding.fec.base_graph import BaseGraph, choose_graph
from sionna_afdm.coding.fec.sizes import fitting_sizes


@pytest.mark.parametrize("rate", [1 / 5, 1 / 4, 0.3, 1 / 3, 2 / 3, 0.95])
def test_every_frame_gets_a_word_of_the_standard(rate):
    for symbols in [*range(1, 70), *range(70, 50_000, 1985)]:
        k, n = fitting_sizes(rate, symbols, 2)
        BaseGraph(k, n, choose_graph(k, n, None), 2)
        assert abs(k - rate * n) < 1
        if (200 if rate > 0.9 else 13) <= rate * 2 * symbols <= 3800:
            assert n == 2 * symbols


@pytest.mark.parametrize(
    ("size", "rate", "options", "expected"),
    [
        (256, 1 / 5, {}, (103, 512, 2)),
        (4, 1 / 2, {}, (12, 24, 2)),
        (4096, 1 / 2, {"num_bits_per_symbol": 6}, (6144, 12288, 6)),
        (64, 1 / 2, {"modulation": afdm.IndexModulation(4, 1, 1)}, (24, 48, None)),
    ],
)
def test_sizes(size, rate, options, expected):
    encoder = afdm.LDPC5GEncoder.for_frame(afdm.Frame(afdm.OFDM(size), "zp", 0), rate, **options)
    assert (encoder.k, encoder.n, encoder.num_bits_per_symbol) == expected


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("size", [7, 26, 51, 82])
def test_short_words_of_the_highest_rate_decode_without_noise(size, rng):
    encoder = afdm.LDPC5GEncoder.for_frame(afdm.Frame(afdm.OFDM(size), "zp", 0), 0.95)
    bits = rng.integers(2, size=(32, encoder.k)).astype("float32")
    assert (afdm.LDPC5GDecoder(encoder)(20 * (2 * encoder(bits) - 1)).numpy() == bits).all()


@pytest.mark.parametrize(
    ("rate", "options", "argument"),
    [
        (0.1, {}, "coderate"),
        (1, {}, "coderate"),
        (0.5, {"modulation": afdm.IndexModulation(16, 1, 1, allow_leftover=True)}, "group_size"),
        (
            0.5,
            {"modulation": afdm.IndexModulation(4, 1, 1), "num_bits_per_symbol": 2},
            "modulation",
        ),
    ],
)
def test_refusals_name_their_argument(rate, options, argument):
    with pytest.raises(ValueError, match=argument) as caught:
        afdm.LDPC5GEncoder.for_frame(afdm.Frame(afdm.OFDM(8), "zp", 0), rate, **options)
    assert caught.value.argument == argument
