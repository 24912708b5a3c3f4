"""Stored models open with their arguments and weights, and compute what they did."""

import json
import re
import zipfile

import keras
import links_of_0_4
import numpy as np
import pytest
from links_of_0_3 import MODELS, outputs
from support import FIRST_ESTIMATOR, TESTS

import sionna_afdm as afdm

STORED = TESTS / "stored" / "0.3"
EXPECTED = dict(np.load(STORED / "outputs.npz"))
QUICK = ("trained", "halves_trained", "slot", "others")


def expected(prefix):
    return [x for key, x in EXPECTED.items() if key.rpartition(".")[0] == prefix]


def assert_computes_the_same(name, model):
    weights = zip(model.get_weights(), expected(f"{name}.weight"), strict=True)
    assert all(np.array_equal(*pair) for pair in weights)
    found = outputs(name, model, EXPECTED[f"{name}.shape"])
    wanted = expected(f"{name}.output")
    if name.endswith("estimated"):  # The detector in its refinement has been corrected since.
        link = MODELS["estimated"]()
        link = link.replace(csi=afdm.ChannelEstimator(link.frame, 2, 2, **FIRST_ESTIMATOR))
        link.set_weights(expected(f"{name}.weight")[: len(link.weights)])
        wanted[1] = outputs("estimated", link, EXPECTED[f"{name}.shape"])[1]
    for value, stored in zip(found, wanted, strict=True):
        np.testing.assert_allclose(value, stored, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.ci] * (x not in QUICK)) for x in MODELS]
)
def test_a_model_opens_whole_and_can_be_saved_again(name, tmp_path):
    model = keras.models.load_model(STORED / f"{name}.keras")
    assert_computes_the_same(name, model)
    model.save(tmp_path / "again.keras")
    assert_computes_the_same(name, keras.models.load_model(tmp_path / "again.keras"))


@pytest.mark.ci
def test_the_clock_and_the_streams_of_release_0_4_open():
    model = keras.models.load_model(STORED.parent / "0.4" / "timed.keras")
    stored = np.load(STORED.parent / "0.4" / "outputs.npz").values()
    assert model.items[0].harq_interval == 1e-3
    for value, wanted in zip(links_of_0_4.outputs(model), stored, strict=True):
        np.testing.assert_allclose(value, wanted, rtol=5e-3, atol=5e-3)


def test_a_stored_link_keeps_its_independent_frames_and_retransmissions():
    link = keras.models.load_model(STORED / "blocks.keras")
    assert (link.harq_interval, link.channel.continuous) == (np.inf, False)
    assert keras.models.load_model(STORED / "slot.keras").items[0].channel.continuous is False


def test_the_state_of_the_optimizer_stays_with_its_weights():
    link = keras.models.load_model(STORED / "trained.keras")
    pairs = zip(link.optimizer.variables, expected("optimizer"), strict=True)
    assert all(np.array_equal(*pair) for pair in pairs)


@pytest.mark.filterwarnings("ignore:Skipping variable loading for optimizer")
def test_a_file_of_weights_fits_the_link_built_in_code():
    link = MODELS["trained"]().replace(distortion="ignored")
    link.load_weights(STORED / "trained.weights.h5")
    assert_computes_the_same("trained", link)


def test_each_class_that_can_be_saved_is_in_a_stored_file():
    configs = [zipfile.ZipFile(x).read("config.json") for x in TESTS.glob("stored/**/*.keras")]
    text = json.dumps([json.loads(config) for config in configs])
    registered = {x for x in keras.saving.get_custom_objects() if x.startswith("sionna_afdm>")}
    assert registered - set(re.findall(r"sionna_afdm>\w+", text)) == set()


def leaves(config, path=""):
    """Each value in a config, by its path. Keras numbers the names anew in each process."""
    if isinstance(config, list):
        config = dict(enumerate(config))
    if not isinstance(config, dict):
        return {path: config}
    kept = config.keys() - {"name", "module", "shared_object_id"}
    return {x: y for key in kept for x, y in leaves(config[key], f"{path}.{key}").items()}


@pytest.mark.ci
@pytest.mark.parametrize("path", sorted(TESTS.glob("stored/link_*.keras")), ids=lambda x: x.stem)
def test_a_link_of_an_earlier_release_keeps_all_its_arguments(path):
    stored = leaves(json.loads(zipfile.ZipFile(path).read("config.json"))["config"])
    link = keras.models.load_model(path)
    found = leaves(json.loads(json.dumps(link.get_config())))
    stored = {key: x for key, x in stored.items() if x is not None}
    for key, value in stored.items():
        assert found[key] == (
            pytest.approx(value, abs=1e-6) if isinstance(value, float) else value
        ), key
    assert np.mean(np.not_equal(*link(16, 20.0))) < 0.1
