"""Whole links, drawn at random. Each is built, or refused for a known reason."""

import numpy as np
import pytest
from options import OPTIONS, REFUSALS, build

pytestmark = [
    pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning"),
    pytest.mark.usefixtures("default_precision"),
]


@pytest.mark.parametrize(
    "count",
    [
        pytest.param(10, marks=pytest.mark.ci),
        pytest.param(50, marks=[pytest.mark.slow, pytest.mark.seconds(40)]),
    ],
)
def test_only_the_known_combinations_are_refused(count):
    rng, built, refused = np.random.default_rng(count), 0, 0
    for _ in range(20 * count):  # Most draws are refused.
        choices = {name: x[rng.integers(len(x))] for name, x in OPTIONS.items()}
        choices |= {"copy": "none", "mode": None}  # The links are only built.
        if reasons := [words for words, applies in REFUSALS.items() if applies(choices)]:
            with pytest.raises(ValueError, match="|".join(reasons)):
                build(choices)
            refused += 1
        else:
            assert build(choices).coderate > 0
            built += 1
        if built == count:
            break
    assert built == count
    assert refused > 0
