"""What users wrote and stored with earlier releases."""

import json
import re

import keras
import numpy as np
import pytest
from links_of_0_2 import seeded_llrs, with_front_ends
from support import FIRST_ESTIMATOR, TESTS, assert_links_work, examples

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
STORED = TESTS / "stored"
LLRS = json.loads((STORED / "0.2" / "results.json").read_text())["llrs"]


@pytest.mark.parametrize("name", LLRS)
def test_a_model_of_release_0_2_loads_with_its_weights(name):
    model = keras.models.load_model(STORED / "0.2" / f"{name}.keras")
    # The ADC's gain control has been corrected since.
    expected = (
        seeded_llrs(with_front_ends().replace(distortion="ignored"))
        if name == "front_ends"
        else LLRS[name]
    )
    if name == "pilots":  # The detector in its refinement has been corrected too.
        np.testing.assert_array_equal(np.sign(seeded_llrs(model)), np.sign(expected))
        estimator = afdm.ChannelEstimator(model.frame, 2, 2, **FIRST_ESTIMATOR)
        expected = seeded_llrs(model.replace(csi=estimator))
    np.testing.assert_allclose(seeded_llrs(model), expected, rtol=2e-3, atol=2e-3)


PAGES = json.loads((STORED / "0.3" / "examples.json").read_text())
#: The changelog's upgrade step for assignments, by the lines that it changes. The test also
#: applies that for rounded delays.
UPGRADES = {
    "link.equalizer = afdm.EPEqualizer(frame)": (
        "link = link.replace(equalizer=afdm.EPEqualizer(frame))"
    ),
    "adc.num_bits = 8": "adc = adc.replace(num_bits=8)",
}


def is_unchanged(page, blocks):
    """Whether today's manual has the same code, which ``test_documents`` runs."""
    path = TESTS.parent / page
    today = [x.replace(", pulse=None", "") for x in examples(path)] if path.exists() else []
    return today[: len(blocks)] == blocks


@pytest.mark.slow
@pytest.mark.seconds(12)
@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("page", [x for x in PAGES if not is_unchanged(x, PAGES[x])])
def test_the_examples_of_the_last_release_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in PAGES[page]:
        for old, new in UPGRADES.items():
            code = code.replace(old, new)
        code = re.sub(r'(from_profile\("EVA"[^()]*)\)', r"\1, pulse=None)", code)
        exec(code, names)
    assert_links_work(names.values())
