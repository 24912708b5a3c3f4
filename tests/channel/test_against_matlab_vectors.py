"""Outputs of two public MATLAB packages. The files are not part of this project."""

import json

import numpy as np
import pytest
from support import TESTS, transmit

import sionna_afdm as afdm

FILES = sorted((TESTS.parent.parent / "shared" / "vectors").glob("*.json"))
pytestmark = pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_vector(path):
    def as_complex(entry):
        return np.array(entry["re"]) + 1j * np.array(entry["im"]) if "re" in entry else entry

    data = json.loads(path.read_text(), object_hook=as_complex)
    given, expected = data["inputs"] | data.get("paper_equivalent", {}), data["outputs"]
    padded, length = path.name.startswith("thaj_zp"), given["prefix_length"]
    waveform = afdm.AFDM(given["N"], c1=given["c1"], c2=given["c2"])
    frame = afdm.Frame(waveform, "zp" if padded else "cpp", length)
    paths = afdm.FixedPaths(given["gains"], given["delays"], given["dopplers"])
    r, h = afdm.DoublySelectiveChannel(frame, paths, precision="double")(
        transmit(frame, given["x"], "double")
    )
    assert_close(afdm.AFDMModulator(frame, precision="double")(given["x"]), expected["s"])
    assert_close(r if padded else r[length:], expected["r"])
    assert_close(afdm.matrices.effective_channel_matrix(frame, h), expected["H_eff"])

    def estimate(equalizer, **options):
        noisy = given["r_noisy"] if padded else np.pad(given["r_noisy"], (length, 0))
        layer = equalizer(frame, unbiased=False, precision="double", **options)
        return layer(noisy, h, given["n0"])[0]

    for equalizer in (afdm.BandedMMSEEqualizer, afdm.DenseMMSEEqualizer):
        if padded:
            assert_close(estimate(equalizer, use_tail=False), expected["x_lmmse_square"])
        assert_close(estimate(equalizer), expected["x_lmmse_tall" if padded else "x_lmmse"])
    for i, count in enumerate(given.get("mrc_iterations", [])):
        square = estimate(afdm.MRCTDEqualizer, num_iter=count, use_tail=False)
        assert_close(square, expected["x_mrc_square"][i])
        tall = afdm.matrices.daft_matrix(frame) @ expected["s_mrc_tall"][i]
        assert_close(estimate(afdm.MRCTDEqualizer, num_iter=count), tall)
