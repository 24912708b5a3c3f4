"""What users wrote and stored with release 0.2. Its checkpoints have 128 frames at 0 and 10 dB."""

import json
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
from links_of_0_2 import (
    CORRECTED,
    SAVED,
    SWEPT,
    run,
    seeded_llrs,
    with_functions,
)
from support import TESTS, reference_names

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
STORED = TESTS / "stored" / "0.2"
RESULTS = json.loads((STORED / "results.json").read_text())
RESULTS["bit_errors"] |= json.loads((STORED / "more_bit_errors.json").read_text())


@pytest.mark.parametrize("name", SWEPT)
def test_a_checkpoint_resumes_with_the_counts_of_that_release(name, tmp_path):
    path = shutil.copy(STORED / f"sweep_{name}.json", tmp_path)
    resumed = run(SWEPT[name](), 192, checkpoint=path)
    assert resumed.num_frames.tolist() == [192, 192]
    np.testing.assert_allclose(resumed.bit_errors, RESULTS["bit_errors"][name], atol=1)


def test_a_checkpoint_refuses_another_function(tmp_path):
    path = shutil.copy(STORED / "sweep_functions.json", tmp_path)
    with pytest.raises(afdm.CheckpointError, match="another configuration"):
        run(with_functions(level=5.0), 192, checkpoint=path)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_corrected_link_opens_but_does_not_grow(name, tmp_path):
    (build, words), stored = CORRECTED[name], STORED / f"sweep_{name}.json"
    path = Path(shutil.copy(stored, tmp_path))
    with pytest.raises(afdm.CheckpointError, match=f"before a correction.*{words}"):
        run(build(), 192, checkpoint=path)
    assert path.read_bytes() == stored.read_bytes()
    assert afdm.SweepResult.load(path).num_frames.tolist() == [128, 128]


def test_a_function_around_a_corrected_link_does_not_grow_either(tmp_path):
    link, path = (
        CORRECTED["close_paths"][0](),
        shutil.copy(STORED / "sweep_function.json", tmp_path),
    )
    with pytest.raises(afdm.CheckpointError, match="before a correction"):
        run(lambda batch_size, ebno_db: link(64, ebno_db), 192, checkpoint=path, description="own")


@pytest.mark.parametrize("name", [*SAVED, "halves"])
def test_a_model_loads_with_its_weights(name):
    model = keras.models.load_model(STORED / f"{name}.keras")
    expected = seeded_llrs(SAVED[name]()) if name in CORRECTED else RESULTS["llrs"][name]
    np.testing.assert_allclose(seeded_llrs(model), expected, rtol=2e-3, atol=2e-3)


PAGES = json.loads((STORED / "examples.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize("blocks", PAGES.values(), ids=PAGES)
def test_the_examples_of_its_docs_run_unchanged(blocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = reference_names()
    for block in blocks:
        exec(block, names)
        b, b_hat = names["link"](4, 20.0)
        assert b.shape == b_hat.shape == (4, names["link"].num_info_bits)
