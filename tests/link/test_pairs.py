"""Each value of each option meets each value of each other option, in about a hundred links."""

import functools
import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from options import OPTIONS, REFUSALS, arguments, build, refusal
from sionna.phy import config
from support import Window, deviation, measure

import sionna_afdm as afdm
from sionna_afdm.link.replay import Replay
from sionna_afdm.simulation import identity, shipping
from sionna_afdm.simulation.rare.walkers import BlockSender

pytestmark = [
    pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning"),
    pytest.mark.filterwarnings("ignore:the code sends"),
    pytest.mark.usefixtures("default_precision"),
]
ALL_PAIRS = [
    ((first, a), (second, b))
    for first, second in itertools.combinations(OPTIONS, 2)
    for a, b in itertools.product(OPTIONS[first], OPTIONS[second])
]


def pairs_in(choices):
    return set(itertools.combinations(((name, choices[name]) for name in OPTIONS), 2))


def completions(pair, rng):
    """Random choices that hold this pair."""
    for picks in rng.integers([len(x) for x in OPTIONS.values()], size=(2000, len(OPTIONS))):
        yield {name: x[i] for (name, x), i in zip(OPTIONS.items(), picks, strict=True)} | dict(pair)


def mostly_eager(rows):
    """The same rows, where only those keep their graph mode that its pairs need."""
    compiled = {
        index: {pair for pair in pairs_in(choices) if ("mode", choices["mode"]) in pair}
        for index, choices in enumerate(rows)
        if choices["mode"]
    }
    missing, kept = set().union(*compiled.values()), set()
    while missing:
        best = max(compiled, key=lambda index: len(compiled[index] & missing))
        kept.add(best)
        missing -= compiled[best]
    return [c if index in kept else c | {"mode": None} for index, c in enumerate(rows)]


@functools.cache
def design():
    """Choices that work and together hold all pairs that can, and the pairs that cannot."""
    rng, missing, rows, refused = np.random.default_rng(1), set(ALL_PAIRS), [], []
    for pair in ALL_PAIRS:
        if pair not in missing:
            continue
        working = itertools.islice((c for c in completions(pair, rng) if not refusal(c)), 40)
        best = max(working, key=lambda c: len(pairs_in(c) & missing), default=None)
        if best is None:
            refused.append(pair)
        else:
            rows.append(best)
            missing -= pairs_in(best)
    return mostly_eager(rows), refused


def num_blocks(link, least, most):
    """A batch of about 128 frames. With the pilots "own", one codeword can take more than that."""
    return int(np.clip(128 // link.signal_path.transmitter.layout.num_frames, least, most))


def seeded(link):
    config.seed = 2
    return np.asarray(link(num_blocks(link, 2, 4), 3.0, soft=True)[1])


def copy_of(link, kind, path):
    if kind == "on a worker":
        return shipping.unpack(shipping.pack(link))
    link.save(path)
    return keras.models.load_model(path)


def run_a_copy(choices, path):
    link = build(choices)
    if choices["copy"] != "none":
        link = copy_of(link, choices["copy"], path)
    measure(link, [10], 2, 2, graph_mode=choices["mode"])


def changed_into(choices):
    """A plain link on the same frame, to which the other choices are added one by one."""
    kind, wanted = arguments(choices)
    later = ["model", "csi", "interleaver", "tx_front_end", "rx_front_end", "distortion"]
    later = [name for name in (*later, "num_turbo_iter") if name in wanted]
    plain = afdm.RayleighPaths([0], max_doppler=0)
    link = kind(**{name: x for name, x in wanted.items() if name not in later}, model=plain)
    for name in later:
        link = link.replace(**{name: wanted[name]})
    return link


def test_few_pairs_are_refused_whatever_the_other_options():
    rows, refused = design()
    assert set().union(*map(pairs_in, rows)) == set(ALL_PAIRS) - set(refused)
    assert len(refused) < 0.03 * len(ALL_PAIRS)


@pytest.mark.ci
def test_each_refused_pair_gives_its_reason(tmp_path):
    rng, reasons = np.random.default_rng(2), set()
    only_together = [
        [("pilots", "own"), ("phases", "candidates"), ("code", "LDPC"), ("bits", 1)],
        [("receiver", "MMSE"), ("pilots", "superimposed"), ("csi", "estimated")],
    ]
    for values in [*design()[1], *only_together]:
        applying = lambda c: sum(applies(c) for applies in REFUSALS.values())  # noqa: E731
        choices = min(completions(values, rng), key=applying)
        reasons.add(refusal(choices))
        with pytest.raises((ValueError, TypeError), match=refusal(choices)):
            run_a_copy(choices, tmp_path / "link.keras")
    assert reasons == set(REFUSALS)


def row(choices):
    seconds = 9 if choices["mode"] or choices["csi"] == "refined" else 3
    marks = [pytest.mark.slow, pytest.mark.seconds(seconds)]
    return pytest.param(choices, marks=marks, id=", ".join(map(str, choices.values())))


each_row = pytest.mark.parametrize("choices", [row(choices) for choices in design()[0]])


@each_row
def test_a_link_gains_from_less_noise_and_equals_its_copies(choices, tmp_path):
    link, changed = build(choices), changed_into(choices)
    llr = seeded(link)
    np.testing.assert_array_equal(seeded(changed), llr)
    assert identity.describe(changed, None) == identity.describe(link, None)
    if choices["copy"] != "none":
        copy = copy_of(link, choices["copy"], tmp_path / "link.keras")
        np.testing.assert_array_equal(seeded(copy), llr)

    blocks = num_blocks(link, 8, 64)
    result = measure(link, [-10, 10, 25, 45], blocks, blocks, graph_mode=choices["mode"])
    for metric in ("ber", "bler"):
        rates, errors = getattr(result, metric), deviation(result, metric)
        assert np.all(np.diff(rates) < 3 * np.hypot(errors[1:], errors[:-1])), result
    assert result.ber[-1] < result.ber[0] / 4, result


def is_refused_as_rare(choices):
    if choices["model"] in ("TDL", "data set") or choices["HARQ"]:
        return True
    return choices["interleaver"] == "by word"


@each_row
def test_given_random_numbers_make_the_errors_of_the_link(choices):
    if choices["HARQ"] and not refusal(choices | {"HARQ": None}):
        choices = choices | {"HARQ": None}
    link, blocks = build(choices), 64
    if is_refused_as_rare(choices):
        with pytest.raises(ValueError, match="rare=True"):
            Replay(link)
        return
    plain, replay = measure(link, [4], blocks, blocks, graph_mode=None), Replay(link)
    replay.check_blocks_are_apart()
    wrong = BlockSender(replay, link.rdtype, blocks, choices["mode"]).new_wrong_blocks(4.0, 1)
    rates = np.pad(wrong.errors[:, 0], (0, blocks - wrong.size)) / replay.sizes.bits
    spread = np.hypot(rates.std() / blocks**0.5, deviation(plain))
    assert abs(rates.mean() - plain.ber) < 4 * spread


@each_row
def test_a_gradient_reaches_the_transmitter(choices):
    kind, given = arguments(choices)
    window = Window(given["frame"].num_samples, config.tf_rdtype.name)
    link = kind(**given | {"tx_front_end": [window, *np.ravel(given.get("tx_front_end", []))]})
    # The tape holds each round of a refinement, which takes up to 2 GB for one block.
    blocks = 1 if choices["csi"] == "refined" else num_blocks(link, 1, 4)

    def gradient(ebno_db):
        with tf.GradientTape() as tape:
            loss = tf.nn.sigmoid_cross_entropy_with_logits(*link(blocks, ebno_db, soft=True))
        return tape.gradient(loss, window.gains)

    if choices["mode"]:
        gradient = tf.function(gradient, jit_compile=choices["mode"] == "xla", autograph=False)
    if (choices["receiver"], choices["pilots"]) == ("K-best", "own"):  # Each frame is searched.
        assert gradient(tf.constant(0.0)) is None
        return
    noisy, clean = (gradient(tf.constant(level)) for level in (0.0, 45.0))
    assert np.any(noisy)
    assert np.isfinite([noisy, clean]).all()
