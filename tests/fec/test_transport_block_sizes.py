"""The size of a transport block, against TS 38.214 in exact arithmetic and against Sionna."""

import math
from fractions import Fraction

import pytest
from sionna.phy.nr.utils import calculate_tb_size

import sionna_afdm as afdm

#: The end of table 5.1.3.2-1.
LARGEST_SMALL_SIZES = (3496, 3624, 3752, 3824)


def standard_size(n_info, rate):
    """Steps 3 and 4 of section 5.1.3.2, for ``n_info`` above 3,400: the size and the codewords."""
    if n_info <= 3824:
        step = 2 ** (math.floor(math.log2(n_info)) - 6)
        return next(x for x in LARGEST_SMALL_SIZES if x >= n_info // step * step), 1
    step = 2 ** (math.floor(math.log2(n_info - 24)) - 5)
    quantized = max(3840, step * math.floor((n_info - 24) / step + Fraction(1, 2)))
    count = math.ceil((quantized + 24) / (3816 if rate <= 1 / 4 else 8424))
    return 8 * count * math.ceil((quantized + 24) / (8 * count)) - 24, count


@pytest.mark.parametrize(
    "n_info",
    [
        3824,  # The last size from the table.
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (3776, 3896, 4120, 4440, 7640, 8216, 8344, 8600, 16408)
        ),
    ],
)
@pytest.mark.parametrize(("mcs", "table", "bits", "rate"), [(3, 3, 2, 64), (3, 2, 2, 449)])
def test_sizes_around_the_standards_boundaries(n_info, mcs, table, bits, rate):
    rate = Fraction(rate, 1024)
    nearest = round(n_info / (bits * rate))
    for symbols in range(nearest - 1, nearest + 2):
        block = afdm.TransportBlock(mcs, symbols, table=table)
        assert (block.k, block.num_code_blocks) == standard_size(symbols * bits * rate, rate)


@pytest.mark.parametrize(("num_dmrs", "layers"), [(6, 1), (6, 4), (24, 1)])
def test_at_most_156_elements_of_a_resource_block_count(num_dmrs, layers):
    symbols = 52 * (168 - num_dmrs)
    block = afdm.TransportBlock(16, symbols, num_layers=layers, num_prbs=52)
    allocation = {"num_prbs": 52, "num_ofdm_symbols": 14, "num_dmrs_per_prb": num_dmrs}
    size, _, count, *_ = calculate_tb_size(4, 658 / 1024, num_layers=layers, **allocation)
    assert (block.k, block.num_code_blocks, block.n) == (size, count, 4 * layers * symbols)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"num_layers": 5}, "limit is 4.*per_stream"), ({"num_prbs": 5}, "1 to 168 symbols")],
)
def test_allocations_that_do_not_exist(options, message):
    with pytest.raises(ValueError, match=message):
        afdm.TransportBlock(5, 1000, **options)
