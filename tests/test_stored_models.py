"""The models that release 0.3 saved open with their weights, and compute what they did."""

import json
import re
import zipfile

import keras
import numpy as np
import pytest
from links_of_0_3 import MODELS, outputs
from support import TESTS

STORED = TESTS / "stored" / "0.3"
EXPECTED = dict(np.load(STORED / "outputs.npz"))
QUICK = ("trained", "halves_trained", "slot", "others")


def expected(prefix):
    return [x for key, x in EXPECTED.items() if key.rpartition(".")[0] == prefix]


def assert_computes_the_same(name, model):
    weights = zip(model.get_weights(), expected(f"{name}.weight"), strict=True)
    assert all(np.array_equal(*pair) for pair in weights)
    found = outputs(name, model, EXPECTED[f"{name}.shape"])
    for value, stored in zip(found, expected(f"{name}.output"), strict=True):
        np.testing.assert_allclose(value, stored, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.ci] * (x not in QUICK)) for x in MODELS]
)
def test_a_model_opens_whole_and_can_be_saved_again(name, tmp_path):
    model = keras.models.load_model(STORED / f"{name}.keras")
    assert_computes_the_same(name, model)
    model.save(tmp_path / "again.keras")
    assert_computes_the_same(name, keras.models.load_model(tmp_path / "again.keras"))


def test_the_state_of_the_optimizer_stays_with_its_weights():
    link = keras.models.load_model(STORED / "trained.keras")
    pairs = zip(link.optimizer.variables, expected("optimizer"), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.filterwarnings("ignore:Skipping variable loading for optimizer")
def test_a_file_of_weights_fits_the_link_built_in_code():
    link = MODELS["trained"]()
    link.load_weights(STORED / "trained.weights.h5")
    assert_computes_the_same("trained", link)


def test_each_class_that_can_be_saved_is_in_a_stored_file():
    configs = [zipfile.ZipFile(x).read("config.json") for x in TESTS.glob("stored/**/*.keras")]
    text = json.dumps([json.loads(config) for config in configs])
    registered = {x for x in keras.saving.get_custom_objects() if x.startswith("sionna_afdm>")}
    assert registered - set(re.findall(r"sionna_afdm>\w+", text)) == set()
