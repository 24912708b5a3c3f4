"""The iterative solver against dense NumPy, and against Cholesky's solver."""

from typing import NamedTuple

import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from support import assert_agrees, measure, reference, small, wide, xla

import sionna_afdm as afdm
from sionna_afdm.core import limits
from sionna_afdm.receiver.equalization import solvers

#: 0.01 dB of the MMSE's own squared error.
MOST_EXCESS = 10**0.001 - 1
DEEP_NULLS = afdm.FixedPaths([0.5**0.5, 0.5**0.5], [0, 16], [0, 0])


def fading(max_doppler, **options):
    return afdm.RayleighPaths([0, 2.5, 9, 16], [0, -2, -4, -6], max_doppler, **options)


SLOW = fading(0.05, pulse=afdm.RaisedCosine(0.2, 4))
FAST = afdm.RayleighPaths([0, 1, 5], max_doppler=1.0)


class Case(NamedTuple):
    waveform: afdm.Waveform
    guard: str
    model: afdm.ChannelModel
    frame: dict = {}  # noqa: RUF012
    use_tail: bool = True
    is_stored: bool = False


CASES = {
    "slow": Case(afdm.AFDM(256, max_doppler=1), "zp", SLOW),
    "slow, stored taps, no tail": Case(afdm.AFDM(200, max_doppler=1), "zp", SLOW, {}, False, True),
    "slow, odd prefix": Case(afdm.AFDM(301, c1=0.0071), "cpp", SLOW),
    "fast": Case(afdm.OTFS(32, 8), "cp", FAST),
    "deep nulls": Case(afdm.AFDM(256, max_doppler=0), "cpp", DEEP_NULLS),
    "deep nulls, padded": Case(afdm.AFDM(256, max_doppler=0), "zp", DEEP_NULLS),
    "antennas": Case(
        afdm.AFDM(128, max_doppler=1), "cpp", SLOW, {"num_tx_ant": 2, "num_rx_ant": 3}
    ),
    "pilots": Case(
        afdm.AFDM(250, max_doppler=1), "zp", SLOW, {"pilots": afdm.SparsePilots(24, 0.05)}
    ),
    "OTFS pilots": Case(afdm.OTFS(60, 4), "cp", FAST, {"pilots": afdm.EmbeddedPilots(5, 1)}),
    "OFDM": Case(afdm.OFDM(256), "cp", SLOW),
    "OFDM pilots": Case(afdm.OFDM(240), "zp", SLOW, {"pilots": afdm.SparsePilots(24, 0.05)}),
}


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(solvers, "_LEAST_STEPS", 8000)
    monkeypatch.setattr(solvers, "_factored", lambda *_: pytest.fail("a frame was not solved"))


def received(frame, model, no, count, rng, precision=None):
    symbols = rng.choice([1, 1j, -1, -1j], (count, *frame.tx_shape, frame.num_subcarriers))
    x = symbols * frame.data_mask + frame.pilot_symbols
    s = tf.reshape(frame.samples_of(tf.constant(x)), [count, *frame.tx_shape, -1])
    return x, *afdm.DoublySelectiveChannel(frame, model, precision=precision)(s, no)


def dense_mmse(case, frame, r, h, no):
    """The biased estimate of the data, and each one's error variance."""
    n, c1 = frame.num_subcarriers, getattr(case.waveform, "c1", 0)
    r, h = np.asarray(r, complex), np.asarray(h, complex)
    if frame.antenna_shape:
        matrix, y = dense.antenna_model(h, r, n, case.guard, c1)
    else:
        matrix, rows = dense.model(h, n, case.guard, c1, case.use_tail)
        y = r[rows]
    if isinstance(case.waveform, afdm.OTFS):
        a = dense.zak(case.waveform.num_delay_bins, case.waveform.num_doppler_bins)
    else:
        a = dense.daft(n, c1, case.waveform.c2)
    effective = matrix @ np.kron(np.eye(frame.num_streams), a).conj().T
    y, effective = (
        y - effective @ frame.pilot_symbols.ravel(),
        effective[:, frame.joint_data_mask > 0],
    )
    x, gains = dense.mmse(effective, np.eye(effective.shape[1]), y, no)
    return x, 1 - gains


def compare(case, snr_db, precision, rng):
    frame, no = afdm.Frame(case.waveform, case.guard, 24, **case.frame), 10 ** (-snr_db / 10)
    _, r, h = received(frame, case.model, no, 2, rng, precision)
    options = {"use_tail": case.use_tail, "unbiased": False, "precision": precision}
    equalizer = afdm.BandedMMSEEqualizer(frame, solver="iterative", **options)
    outputs = equalizer(r, h + 0 if case.is_stored else h, no)
    for i in range(2):
        x_hat, no_eff = (np.asarray(y)[i][..., frame.data_indices].ravel() for y in outputs)
        (x, errors), found = dense_mmse(case, frame, r[i], h[i], no), no_eff / (1 + no_eff)
        assert np.mean(abs(x_hat - x) ** 2) < MOST_EXCESS * errors.mean()
        yield found, errors


@pytest.mark.parametrize("name", CASES)
def test_it_is_within_a_hundredth_of_a_db(backend, no_fallback, name, rng):
    for snr_db in (-10, 10, 30):
        for found, errors in compare(CASES[name], snr_db, "single", rng):
            # Four standard deviations of the probes, or of 16 probes on a single null.
            tolerance = 0.2 if snr_db < 30 else 0.5
            assert found.mean() == pytest.approx(errors.mean(), rel=tolerance)
            assert 1 - found.mean() == pytest.approx(1 - errors.mean(), rel=0.2)
            if "OFDM" in name and snr_db < 30:
                assert np.std(np.log(found / errors)) < 0.1


@pytest.mark.ci
@pytest.mark.parametrize("name", ["slow", "fast", "deep nulls", "deep nulls, padded", "antennas"])
@pytest.mark.parametrize(("snr_db", "precision"), [(50, "single"), (60, "double")])
def test_it_is_at_high_snr_too(no_fallback, name, snr_db, precision, rng):
    assert len(list(compare(CASES[name], snr_db, precision, rng))) == 2


@pytest.mark.parametrize("name", ["slow", "fast", "deep nulls"])
@pytest.mark.parametrize("no", [1e-6, 0])
def test_without_noise_it_is_as_good_as_the_exact_solver(name, no, rng):
    frame = afdm.Frame(CASES[name].waveform, CASES[name].guard, 24)
    x, r, h = received(frame, CASES[name].model, no, 32, rng)
    errors = [
        np.mean(abs(afdm.BandedMMSEEqualizer(frame, solver=solver)(r, h, no)[0] - x) ** 2)
        for solver in ("iterative", "cholesky")
    ]
    assert errors[0] < 1.05 * errors[1] + 1e-7


@pytest.mark.parametrize(("snr_db", "max_doppler"), [(10, 0.054), (30, 0.054), (20, 1)])
def test_no_eff_is_calibrated(no_fallback, snr_db, max_doppler, rng):
    (frame, paths), no = wide(max_doppler=max_doppler), 10 ** (-snr_db / 10)
    x, r, h = received(frame, paths, no, 96, rng)
    x_hat, no_eff = afdm.BandedMMSEEqualizer(frame)(r, h, no)
    ratios = np.mean(abs(x_hat - x) ** 2 / no_eff, 1)
    assert abs(ratios.mean() - 1) < 0.01 + 4 * ratios.std() / 96**0.5 < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["AFDM", "OFDM", "EP", "coded OFDM"])
def test_the_same_frames_give_the_same_error_counts(kind):
    frame, paths = wide(afdm.OFDM(1024), "cp") if "OFDM" in kind else wide()
    encoder = afdm.LDPC5GEncoder(2048, 4096, 4)
    code = (encoder, afdm.LDPC5GDecoder(encoder)) if "coded" in kind else ()
    errors = []
    for solver in ("iterative", "cholesky"):
        equalizer = afdm.BandedMMSEEqualizer(frame, solver=solver)
        equalizer = afdm.EPEqualizer(frame, 4, solver=solver) if kind == "EP" else equalizer
        levels = [4, 7] if code else [6, 12]
        errors.append(
            measure(afdm.Link(frame, paths, equalizer, 4, *code), levels, 128, 128).bit_errors
        )
    assert errors[1].min() > 1000
    np.testing.assert_allclose(*errors, rtol=0.01)


@pytest.mark.slow
def test_no_subcarrier_loses_all_its_gain(rng):
    """The error that the probes find in a null must not be taken for a dead subcarrier."""
    frame, paths = wide(afdm.OFDM(1024), "cp")
    _, r, h = received(frame, paths, 1e-4, 8, rng)
    assert np.max(afdm.BandedMMSEEqualizer(frame, solver="iterative")(r, h, 1e-4)[1]) < 1e3


@pytest.mark.parametrize("compiled", [lambda f: f, tf.function, xla], ids=["eager", "graph", "xla"])
def test_frames_that_are_not_solved_go_to_the_exact_solver(backend, compiled, monkeypatch, rng):
    monkeypatch.setattr(solvers, "_LEAST_STEPS", 12)
    frame, paths = small("cpp", num_tx_ant=2, num_rx_ant=2)
    no = np.tile([10, 1e-4], 20).astype("f4")
    _, r, h = received(frame, paths, no, 40, rng)
    found = compiled(afdm.BandedMMSEEqualizer(frame, solver="iterative"))(r, h, no)
    exact = afdm.BandedMMSEEqualizer(frame, sinr="mean")(r, h, no)
    np.testing.assert_allclose(found[0][1::2], exact[0][1::2], atol=2e-3)
    np.testing.assert_allclose(found[1][1::2], exact[1][1::2], rtol=2e-3)
    assert 1e-8 < np.mean((abs(found[0] - exact[0]) ** 2 / exact[1])[::2]) < MOST_EXCESS


def test_an_unsolved_frame_that_is_too_large_to_factor_is_an_error(monkeypatch):
    monkeypatch.setattr(limits, "FACTORED_BAND", limits.FACTORED_BAND._replace(most=100))
    monkeypatch.setattr(solvers, "_LEAST_STEPS", 12)
    link = afdm.Link(*small())
    assert link(4, -10.0)[1].shape == [4, 64]
    with pytest.raises(ValueError, match="not solved in 12 steps"):
        link(4, 40.0)
    link = link.replace(equalizer=link.equalizer.replace(solver="cholesky"))
    with pytest.raises(ValueError, match="with the iterative solver"):
        link(4, 40.0)


def test_a_frame_depends_on_neither_its_batch_nor_the_scale(backend, rng):
    frame, paths = wide()
    no = np.array([1e-3, 0.1, 1], "f4")
    _, r, h = received(frame, paths, no, 3, rng)
    equalizer = afdm.BandedMMSEEqualizer(frame)
    whole, alone = (
        equalizer(r, h + 0, no),
        equalizer(r[1:2] * 2**-20, h[1:2] * 2**-20, no[1] * 2**-40),
    )
    for mine, theirs in zip(alone, whole, strict=True):
        np.testing.assert_allclose(mine[0], theirs[1], atol=1e-4)


def test_dead_frames_stay_finite_and_nan_stays_in_its_frame(backend, rng):
    frame, paths = small()
    _, r, h = (np.array(x) for x in received(frame, paths, 0.1, 5, rng))
    r[0], h[0], h[1, 7, 0], r[2, 3] = 0, 0, np.nan, np.nan
    x_hat, no_eff = afdm.BandedMMSEEqualizer(frame, solver="iterative")(
        r, h, [0, 0.1, 0.1, 0.1, 0.1]
    )
    assert np.isnan(x_hat).any(1).tolist() == [False, True, True, False, False]
    assert 1e5 < no_eff[0, 0] < np.inf


@pytest.mark.parametrize(
    ("n", "taps", "guard", "tx", "iterates"),
    [
        (256, 65, "cp", None, False),
        (4096, 11, "cp", None, False),
        (1024, 93, "zp", None, True),
        (1024, 20, "cp", 2, True),
        (16384, 11, "zp", None, False),
        (16384, 20, "cp", None, True),
    ],
)
def test_auto_chooses_by_the_sizes(n, taps, guard, tx, iterates, monkeypatch):
    def chosen(name):
        return lambda *_: (_ for _ in ()).throw(LookupError(f"it took {name}"))

    monkeypatch.setattr(solvers, "_iterated", chosen("steps"))
    monkeypatch.setattr(solvers, "_factored", chosen("the factor"))
    frame = afdm.Frame(afdm.AFDM(n, max_doppler=0), guard, taps, num_tx_ant=tx)
    r = tf.zeros([*frame.rx_shape, n + taps])
    h = tf.zeros([*frame.antenna_shape, n + taps, taps])
    for equalizer in (afdm.BandedMMSEEqualizer(frame), afdm.EPEqualizer(frame)):
        with pytest.raises(
            LookupError, match="it took steps" if iterates else "it took the factor"
        ):
            equalizer(r, h, 0.1)


def test_auto_warns_where_it_has_to_be_very_slow(monkeypatch):
    monkeypatch.setattr(solvers, "SLOW_WORK", 512**2 * 64)
    link = afdm.Link(*wide(afdm.DFTsOFDM(512, 128), "cp"), None, 4)
    with pytest.warns(afdm.SimulationWarning, match="Use sinr='mean'"):
        link(1, 10.0)


@pytest.mark.ci
def test_theory_follows_a_wide_link():
    frame = afdm.Frame(afdm.AFDM(2048, max_doppler=1), "zp", 172, 30e3)
    paths = afdm.RayleighPaths.from_profile("TDL-C", frame, 0.054, delay_spread=3e-7)
    expected = afdm.theory.mmse_ber(frame, paths, [4], num_draws=256, return_std=True)
    assert_agrees(measure(afdm.Link(frame, paths), [4], 1024, 256), *expected)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="its own SINR only for OFDM"):
        afdm.EPEqualizer(reference()[0], sinr="exact", solver="iterative")
    with pytest.raises(ValueError, match="cholesky"):
        afdm.BandedMMSEEqualizer(reference()[0], solver="cg")


@pytest.mark.ci
@pytest.mark.parametrize("compiled", [lambda f: f, xla], ids=["eager", "xla"])
def test_it_has_the_gradients_of_the_exact_solver(compiled, rng):
    frame = afdm.Frame(afdm.AFDM(256, c1=0.006, trainable=True), "cpp", 56)
    model = afdm.RayleighPaths([0, 47.5], max_doppler=0.05, pulse=afdm.RaisedCosine(0.2, 4))
    weights, r, h = received(frame, model, 0.1, 2, rng)

    def gradients(solver):
        equalizer = afdm.BandedMMSEEqualizer(frame, unbiased=False, solver=solver)

        def step(r, no):
            with tf.GradientTape() as tape:
                tape.watch([r, h, no])
                loss = tf.reduce_sum(tf.math.real(equalizer(r, h, no)[0] * weights))
            return tape.gradient(loss, [r, h, no, *equalizer.trainable_weights])

        return compiled(step)(r, tf.constant(0.1))

    for mine, theirs in zip(gradients("iterative"), gradients("cholesky"), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.ci
def test_the_solver_and_the_pilots_are_saved(tmp_path):
    frame, paths = wide(pilots=afdm.SparsePilots(92, 0.06, energy=100))
    link = afdm.Link(frame, paths, afdm.EPEqualizer(frame, solver="iterative"), csi="estimated")
    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    assert (loaded.equalizer.solver, loaded.frame) == ("iterative", frame)
    assert afdm.EPEqualizer(frame).get_config()["solver"] == "auto"
