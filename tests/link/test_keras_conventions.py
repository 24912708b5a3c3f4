"""Keras's losses, metrics, sample weights and dtype policies on a link, against NumPy."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import qam
from support import AWGN, small

import sionna_afdm as afdm

FRAME = small()[0]
LEVELS, WEIGHTS = np.linspace(-6, 2, 8), np.arange(8.0)
losses, metrics = keras.losses, keras.metrics


@pytest.fixture(scope="module")
def link():
    return afdm.Link(FRAME, AWGN)


@pytest.fixture(scope="module")
def batch(link):
    config.seed = 1
    return [np.asarray(x, float) for x in link(8, LEVELS, soft=True)]


def entropies(bits, llr):
    return np.logaddexp(0, (1 - 2 * bits) * llr).mean(1)


def measured(link, sample_weight=None, **options):
    link.compile(run_eagerly=True, **options)
    config.seed = 1
    return link.test_on_batch(LEVELS, sample_weight=sample_weight, return_dict=True)


def test_all_spellings_of_the_cross_entropy(link, batch):
    for loss in [
        *("BCE", "BinaryCrossentropy", "crossentropy", ["bce"], ("bce",), {"llr": "bce"}),
        losses.binary_crossentropy,
        losses.BinaryCrossentropy,
        losses.BinaryCrossentropy(),
        losses.serialize(losses.BinaryCrossentropy()),
        functools.partial(losses.binary_focal_crossentropy, gamma=0),
    ]:
        assert measured(link, loss=loss)["loss"] == pytest.approx(entropies(*batch).mean(), 1e-5)
    found = measured(link, loss=["bce"], loss_weights=[3])["loss"]
    assert found == pytest.approx(3 * entropies(*batch).mean(), 1e-5)


@pytest.mark.ci
@pytest.mark.parametrize("argument", ["metrics", "weighted_metrics"])
def test_all_spellings_of_the_metrics(link, batch, argument):
    bits, llr = batch
    weights = WEIGHTS if argument == "weighted_metrics" else np.ones(8)

    def mean(values):
        return np.average(np.reshape(values, (8, -1)).mean(1), weights=weights)

    entropy, accuracy = mean(entropies(bits, llr)), mean((llr > 0) == bits)
    hits = mean((llr > 0) * bits)
    for metric, expected in [
        ("bce", entropy),
        (metrics.binary_crossentropy, entropy),
        (metrics.BinaryCrossentropy(), entropy),
        (metrics.MeanMetricWrapper(metrics.binary_crossentropy), entropy),
        ("Accuracy", accuracy),
        ("BinaryAccuracy", accuracy),
        (metrics.binary_accuracy, accuracy),
        (metrics.serialize(metrics.BinaryAccuracy()), accuracy),
        ("ber", 1 - accuracy),
        ("precision", hits / mean(llr > 0)),
        (metrics.Recall(), hits / mean(bits)),
        ("hinge", mean(np.maximum(1 - (2 * bits - 1) * llr, 0))),
    ]:
        found = measured(link, WEIGHTS, **{"metrics": [], argument: {"llr": (metric,)}})
        assert found.pop("loss") == pytest.approx(np.mean(WEIGHTS * entropies(*batch)), 1e-5)
        assert list(found.values()) == [pytest.approx(expected, 1e-5)], metric


def test_the_area_under_the_curve(link, batch):
    bits, llr = batch
    pairs = llr[bits == 1][:, None] > llr[bits == 0]
    assert measured(link, metrics=["auc"])["auc"] == pytest.approx(pairs.mean(), abs=1e-3)


def test_what_does_not_apply_to_llrs_is_refused(link):
    class Own(losses.BinaryCrossentropy):
        pass

    for options, words in [
        ({"loss": "mse"}, "does not apply"),
        ({"loss": losses.CategoricalCrossentropy(from_logits=True)}, "does not apply"),
        ({"loss": ["bce", "hinge"]}, "one output"),
        ({"loss": metrics.BinaryCrossentropy()}, "is a metric"),
        ({"loss": Own()}, "from_logits=True"),
        ({"metrics": [metrics.Accuracy()]}, "does not apply"),
        ({"metrics": [metrics.BinaryAccuracy(threshold=0.9)]}, "does not apply"),
        ({"weighted_metrics": ["mae"]}, "weighted_metrics holds"),
    ]:
        with pytest.raises(ValueError, match=words):
            link.compile(**options)


@keras.saving.register_keras_serializable("tests")
class Factor(keras.layers.Layer):
    """The MMSE's LLRs times a weight w, with the penalty w² / 8 + w / 4."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.mmse, self.demapper = afdm.BandedMMSEEqualizer(FRAME), afdm.Demapper("app", "qam", 2)
        self.factor = self.add_weight((), "ones", regularizer=keras.regularizers.L2(1 / 8))

    def call(self, r, h, no):
        self.add_loss(self.factor / 4)
        return keras.ops.cast(self.demapper(*self.mmse(r, h, no)), self.compute_dtype) * self.factor


@pytest.mark.ci
def test_sample_weights_in_fit_and_in_its_validation(batch):
    link = afdm.Link(FRAME, AWGN, Factor())
    link.compile(keras.optimizers.SGD(0.0), run_eagerly=True)

    class Seeder(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            config.seed = 1

        on_test_begin = on_train_begin

    logs = link.fit(
        LEVELS,
        sample_weight=WEIGHTS,
        validation_data=(LEVELS, None, WEIGHTS[::-1]),
        callbacks=Seeder(),
        shuffle=False,
        verbose=0,
    ).history
    expected = [np.mean(x * entropies(*batch)) + 3 / 8 for x in (WEIGHTS, WEIGHTS[::-1])]
    assert logs["loss"] + logs["val_loss"] == pytest.approx(expected, 1e-5)


@pytest.fixture
def keras_settings():
    yield
    keras.config.set_floatx("float32")
    keras.config.set_dtype_policy("float32")


@pytest.mark.parametrize(
    ("policy", "floatx", "tolerance"),
    [
        pytest.param("mixed_float16", "float32", 2e-3, marks=pytest.mark.ci),
        pytest.param("mixed_bfloat16", "float32", 2e-2, marks=pytest.mark.ci),
        pytest.param("float64", "float32", 1e-6, marks=pytest.mark.slow),
        pytest.param("float64", "float64", 1e-9, marks=pytest.mark.slow),
        pytest.param("float32", "float64", 1e-5, marks=pytest.mark.ci),
    ],
)
def test_a_step_under_a_dtype_policy(keras_settings, policy, floatx, tolerance):
    keras.config.set_floatx(floatx)
    keras.config.set_dtype_policy(policy)
    link = afdm.Link(FRAME, AWGN, Factor())
    assert link.precision == ("double" if policy == "float64" else "single")
    config.seed = 1
    bits, llr = (np.asarray(x, float) for x in afdm.Link(FRAME, AWGN)(8, LEVELS, soft=True))
    slope = np.mean((1 / (1 + np.exp(-llr)) - bits) * llr) + 1 / 2

    link.compile(keras.optimizers.SGD(1.0), run_eagerly=True)
    is_scaled = isinstance(link.optimizer, keras.optimizers.LossScaleOptimizer)
    assert is_scaled == (policy == "mixed_float16")
    config.seed = 1
    loss, _ = link.train_on_batch(LEVELS)
    assert loss == pytest.approx(entropies(bits, llr).mean() + 3 / 8, abs=tolerance)
    assert link.equalizer.factor.numpy() == pytest.approx(1 - slope, abs=tolerance)


@pytest.mark.slow
def test_mixed_precision_in_compiled_steps_and_after_loading(keras_settings, tmp_path):
    keras.config.set_dtype_policy("mixed_float16")
    points = afdm.TrainableConstellation(qam(2))
    link = afdm.Link(FRAME, AWGN, Factor(), constellation=points)
    link.compile(
        keras.optimizers.SGD(0.1),
        metrics=["acc", metrics.binary_crossentropy],
        steps_per_execution=3,
    )
    options = {"ebno_db": 0, "steps_per_epoch": 4, "batch_size": 8, "verbose": 0}
    link.fit(**options, validation_data=[0, 1, 2])
    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    logs = []
    for each in (link, loaded):
        config.seed = 2
        logs.append(each.fit(**options).history)
        assert (int(each.optimizer.iterations.numpy()), each.jit_compile) == (8, True)
    assert logs[0] == logs[1]
    assert link.equalizer.factor.numpy() < 0.9


def test_llrs_beyond_float16_are_refused():
    link = afdm.Link(FRAME, AWGN, Factor(dtype="mixed_float16"))
    link.compile(run_eagerly=True)
    with pytest.raises(ValueError, match="mixed_bfloat16"):
        link.test_on_batch([50.0, 50.0])


def test_half_precision_sums_are_refused(keras_settings, link):
    keras.config.set_floatx("float16")
    with pytest.raises(ValueError, match="floatx"):
        link.compile()


def test_dtype_sets_the_precision():
    layer = afdm.AFDMModulator(FRAME, dtype="float64")
    for each in (layer, layer.replace(name="copy"), type(layer).from_config(layer.get_config())):
        assert each(np.ones(32)).dtype == tf.complex128
    assert layer.replace(precision="single").cdtype == tf.complex64
    assert layer.replace(dtype="float32").cdtype == tf.complex64
    assert afdm.Link(FRAME, AWGN, dtype=keras.DTypePolicy("float64")).mapper.precision == "double"
    for options in ({"dtype": "mixed_float16"}, {"dtype": "float32", "precision": "double"}):
        with pytest.raises(ValueError, match="dtype is"):
            afdm.AFDMModulator(FRAME, **options)
    with pytest.raises(AttributeError, match=r"replace\(precision="):
        layer.dtype_policy = "float32"
