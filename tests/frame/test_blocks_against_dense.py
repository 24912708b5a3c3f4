"""Frames with a guard for each block, against dense matrices for the whole frame."""

import itertools

import dense
import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import block_diag
from scipy.special import logsumexp
from sionna.phy.mapping import qam
from support import AWGN, assert_agrees, assert_gradient_of_taps, measure, transmit, xla

import sionna_afdm as afdm

M, K, L, NO = 8, 4, 3, 0.05
N, C1, C2 = M * K, 0.17, 0.03
#: Each waveform, its matrix, and the c1 that its chirp-periodic prefix follows.
WAVEFORMS = {
    "OTFS": (afdm.OTFS(M, K), dense.zak(M, K), 0),
    "AFDM slot": (
        afdm.BlockWaveform(afdm.AFDM(M, c1=C1, c2=C2), K),
        np.kron(np.eye(K), dense.daft(M, C1, C2)),
        C1,
    ),
    "OFDM slot": (afdm.BlockWaveform(afdm.OFDM(M), K), np.kron(np.eye(K), dense.daft(M, 0, 0)), 0),
    "one long chirp": (afdm.AFDM(N, c1=C1, c2=C2), dense.daft(N, C1, C2), 0),
}
DOUBLE = {"precision": "double"}


def some_reserved(places):
    def layout(waveform, num_tx_ant):
        symbols = np.zeros((num_tx_ant, N), complex)
        symbols[:, places[0]] = 2
        return symbols, np.setdiff1d(np.arange(N), places)

    return afdm.Pilots.from_function(layout, 2, 0.5)


class Case:
    """Two frames, with their H and the samples that it explains."""

    def __init__(self, name, guard, pilots=None, antennas=(None, None)):
        waveform, self.a, c1 = WAVEFORMS[name]
        rng, (rx, tx) = np.random.default_rng(0), (x or 1 for x in antennas)
        ends = dict(zip(("num_rx_ant", "num_tx_ant"), antennas, strict=True))
        self.frame = frame = afdm.Frame(waveform, guard, L, num_blocks=K, pilots=pilots, **ends)
        self.guard = np.kron(np.eye(K), dense.guard_matrix(M, guard, L, c1))
        h = dense.gaussian(rng, 2, rx, tx, K * (M + L), 3) / 3**0.5
        self.x = qam(2).astype(complex)[rng.integers(0, 4, (2, tx, N))] * frame.data_mask
        rows = np.flatnonzero(np.arange(K * (M + L)) % (M + L) >= (0 if guard == "zp" else L))
        sending = self.guard @ self.a.conj().T
        whole = np.array(
            [np.block([[dense.convolution(y) @ sending for y in x] for x in z]) for z in h]
        )
        r = (whole @ self.x.reshape(2, -1, 1)).reshape(2, rx, -1)
        r += NO**0.5 * dense.gaussian(rng, *r.shape)
        self.y = r[..., rows].reshape(2, -1)
        self.data = np.flatnonzero(frame.joint_data_mask)
        by_antenna = whole.reshape(2, rx, -1, tx * N)
        self.matrix = by_antenna[:, :, rows].reshape(2, -1, tx * N)[..., self.data]
        r += by_antenna @ frame.pilot_symbols.ravel()
        self.inputs = (r, h, NO) if frame.antenna_shape else (r[:, 0], h[:, 0, 0], NO)

    def mmse(self):
        identity = np.eye(len(self.data))
        found = [dense.mmse(h, identity, y, NO) for h, y in zip(self.matrix, self.y, strict=True)]
        x, gain = map(np.array, zip(*found, strict=True))
        return x / gain, 1 / gain - 1

    def of_data(self, outputs):
        return [np.reshape(x, (2, -1))[:, self.data] for x in outputs]


@pytest.mark.parametrize(
    "guard",
    ["zp", pytest.param("cp", marks=pytest.mark.slow), pytest.param("cpp", marks=pytest.mark.ci)],
)
@pytest.mark.parametrize("name", WAVEFORMS)
def test_the_samples_and_the_mmse(name, guard):
    case = Case(name, guard)
    frame, x = case.frame, case.x[:, 0]
    s = transmit(frame, x, "double")
    np.testing.assert_allclose(s, x @ (case.guard @ case.a.conj().T).T, atol=1e-9)
    np.testing.assert_allclose(afdm.GuardRemover(frame, "double")(s), x @ case.a.conj(), atol=1e-9)
    equalizer = afdm.BandedMMSEEqualizer(frame, sinr="exact", **DOUBLE)
    np.testing.assert_allclose(case.of_data(equalizer(*case.inputs)), case.mmse(), atol=1e-8)


#: Whole delay bins, which are whole samples of OTFS; and one block with a few other symbols.
RESERVED = {"bins": np.arange(N)[np.arange(N) % M < 3], "scattered": np.r_[8:16, 1, 2, 17, 18, 29]}


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "guard", "reserved", "antennas"),
    [
        ("OTFS", "cp", "bins", (2, 2)),
        ("OTFS", "zp", "scattered", (None, None)),
        ("AFDM slot", "cpp", "scattered", (2, 2)),
        ("one long chirp", "zp", "bins", (2, 1)),
    ],
)
def test_pilots_and_antennas(name, guard, reserved, antennas):
    case = Case(name, guard, some_reserved(RESERVED[reserved]), antennas)
    frame, expected = case.frame, case.mmse()
    for equalizer in (
        afdm.BandedMMSEEqualizer(frame, sinr="exact", **DOUBLE),
        afdm.DenseMMSEEqualizer(frame, **DOUBLE),
    ):
        np.testing.assert_allclose(case.of_data(equalizer(*case.inputs)), expected, atol=1e-7)
    sending = case.guard @ case.a.conj().T
    pilots = np.mean(np.sum(abs(np.atleast_2d(frame.pilot_symbols) @ sending.T) ** 2, 1))
    assert frame.energy == pytest.approx(np.sum(abs(sending) ** 2 * frame.data_mask) + pilots)


@pytest.mark.parametrize(("name", "parts"), [("OTFS", 1), ("AFDM slot", K)])
def test_the_mean_sinr_is_that_of_the_blocks_that_a_symbol_lies_in(name, parts):
    case = Case(name, "cp")
    errors = 1 - 1 / (1 + case.mmse()[1])
    mean = np.repeat(errors.reshape(2, parts, -1).mean(2), N // parts, 1)
    _, no_eff = afdm.BandedMMSEEqualizer(case.frame, sinr="mean", **DOUBLE)(*case.inputs)
    np.testing.assert_allclose(no_eff, mean / (1 - mean), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OTFS", "AFDM slot"])
def test_the_other_linear_receivers(name):
    case = Case(name, "zp")
    raw = case.mmse()[0] / (1 + case.mmse()[1])
    for equalizer, tolerance in (
        (afdm.MRCTDEqualizer(case.frame, 600, unbiased=False, **DOUBLE), 1e-4),
        (afdm.BandedMMSEEqualizer(case.frame, unbiased=False, solver="iterative", **DOUBLE), 0.05),
    ):
        np.testing.assert_allclose(equalizer(*case.inputs)[0], raw, atol=tolerance)
    forced = (np.linalg.pinv(case.matrix) @ case.y[..., None])[..., 0]
    x_hat, _ = afdm.ZFEqualizer(case.frame, **DOUBLE)(*case.inputs)
    np.testing.assert_allclose(x_hat, forced, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["OTFS", "AFDM slot"])
def test_the_searches_give_the_llrs_of_all_frames(name):
    case = Case(name, "cp", some_reserved(np.setdiff1d(np.arange(N), [3, 4, 19, 27])))
    bits = np.array(list(itertools.product((0, 1), repeat=8)))
    frames = qam(2).astype(complex)[bits.reshape(-1, 4, 2) @ [2, 1]]
    logits = -np.sum(abs(case.y[..., None] - case.matrix @ frames.T) ** 2, 1) / NO
    expected = [logsumexp(logits[:, x == 1], 1) - logsumexp(logits[:, x == 0], 1) for x in bits.T]
    for detector in (
        afdm.MLDetector(case.frame, 2, **DOUBLE),
        afdm.KBestDetector(case.frame, 2, 256, **DOUBLE),
    ):
        np.testing.assert_allclose(detector(*case.inputs), np.transpose(expected), 1e-4, 1e-4)


@pytest.mark.ci
@pytest.mark.parametrize(
    "receiver",
    [
        afdm.OneTapEqualizer,
        lambda frame: afdm.EPEqualizer(frame, 2, 2),
        lambda frame: afdm.MessagePassingDetector(frame, 2),
    ],
)
def test_a_slot_is_received_as_its_blocks_are_alone(receiver):
    case = Case("OFDM slot", "cp", afdm.BlockPilots(2, 0.1, [1]))
    (r, h, no), blocks = case.inputs, [0, 2, 3]
    slot, block = receiver(case.frame), receiver(afdm.Frame(afdm.OFDM(M), "cp", L))
    prior = np.random.default_rng(1).normal(size=(2, 3, 2 * M))
    priors = [{"prior": x} if slot.takes_prior else {} for x in (prior.reshape(2, -1), prior)]
    alone = block(
        r.reshape(2, K, -1)[:, blocks], h.reshape(2, K, -1, 3)[:, blocks], no, **priors[1]
    )
    together = slot(r, h, no, **priors[0])
    if isinstance(together, tuple):
        together = tuple(case.of_data(together))
    for found, expected in zip(*map(tf.nest.flatten, (together, alone)), strict=True):
        np.testing.assert_allclose(found, np.reshape(expected, (2, -1)), 1e-3, 1e-3)


@pytest.mark.ci
@pytest.mark.parametrize("pulse", [None, afdm.RaisedCosine(0.5, 1)])
def test_taps_that_are_never_formed_give_the_results_of_the_tensor(pulse):
    frame = afdm.Frame(afdm.OTFS(64, 8), "cp", 4, num_blocks=8, num_rx_ant=2)
    link = afdm.Link(frame, afdm.RayleighPaths([0, 2], max_doppler=1.5, pulse=pulse), **DOUBLE)
    taps = link.channel.draw_for([3])
    r = link.channel.apply(link.transmitter(np.ones((3, 1024))), taps, NO)
    err_var = np.random.default_rng(0).random(r.shape) / 10
    compact, formed = (link.equalizer(r, h, NO, err_var) for h in (taps, np.array(taps.dense)))
    np.testing.assert_allclose(compact, formed, atol=1e-9)


def test_doppler_phases_run_on_through_the_guards():
    frame = afdm.Frame(afdm.OTFS(M, K), "cp", L, num_blocks=K)
    h = afdm.DoublySelectiveChannel(frame, afdm.FixedPaths([1], [0], [0.7])).draw_taps(1)
    times = np.arange(K * (M + L)) - L
    np.testing.assert_allclose(h[0], dense.taps([1], [0], [0.7], N, times), atol=1e-5)


@pytest.mark.ci
def test_the_gradient_of_the_taps():
    case = Case("OTFS", "cpp")
    r, h, _ = case.inputs
    direction = dense.gaussian(np.random.default_rng(1), *h.shape)
    equalizer = afdm.BandedMMSEEqualizer(case.frame, **DOUBLE)
    assert_gradient_of_taps(equalizer, r, h, direction, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning")
@pytest.mark.parametrize("name", ["OTFS", "AFDM slot", "one long chirp"])
def test_the_analysis(name):
    case, gains, delays, shifts = Case(name, "zp"), [0.8, 0.6j], [0, 2], [0.3, -1.1]
    frame, paths = case.frame, afdm.FixedPaths(gains, delays, shifts)
    h = dense.taps(gains, delays, shifts, N, np.arange(frame.num_samples))
    matrix = dense.convolution(h) @ case.guard @ case.a.conj().T
    no = float(frame.ebnodb2no(3.0, 2, precision="double"))
    snr = np.sum(abs(matrix) ** 2, 0) / no
    bound = afdm.theory.matched_filter_ber(frame, paths, 3.0, **DOUBLE)
    assert bound == pytest.approx(np.mean(afdm.theory.awgn_ber(snr, 2)))
    rate = np.linalg.slogdet(np.eye(N) + matrix.conj().T @ matrix / no)[1] / np.log(2) / N
    assert afdm.theory.achievable_rate(afdm.Link(frame, paths, **DOUBLE), 3.0) == pytest.approx(
        rate
    )
    error = np.eye(N)[3] - np.eye(N)[20]
    expected = afdm.theory.awgn_ber(np.sum(abs(matrix @ error) ** 2) / (4 * no), 1)
    assert afdm.theory.conditional_pep(frame, paths, error, no) == pytest.approx(expected)
    blocks = block_diag(*(dense.model(x, M, "zp")[0][: M + 2] for x in np.split(h, K)))
    np.testing.assert_allclose(afdm.matrices.channel_matrix(frame, h, True), blocks, atol=1e-12)


@pytest.mark.slow
def test_a_saved_slot_has_the_ber_of_the_analysis(tmp_path):
    slot = afdm.BlockWaveform(afdm.AFDM(32, max_doppler=0.25), 4)
    frame = afdm.Frame(
        slot, "cpp", 4, num_blocks=4, bandwidth=1e6, pilots=afdm.BlockPilots(3, 0.4, [1])
    )
    paths = afdm.RayleighPaths([0, 1, 3], max_doppler=0.4)
    afdm.Link(frame, paths).save(tmp_path / "slot.keras")
    link = keras.models.load_model(tmp_path / "slot.keras")
    assert link.frame == frame
    assert link.frame.bandwidth == 1e6
    assert_agrees(
        measure(link, [6], 4096), *afdm.theory.mmse_ber(frame, paths, [6], return_std=True)
    )


def estimation_frames():
    for size, marks in ((32, pytest.mark.ci), (256, pytest.mark.slow)):
        delay, slot = size // 12, afdm.BlockWaveform(afdm.AFDM(size, max_doppler=0.1), 14)
        for guard, waveform, pilots, tx in (
            ("cpp", slot, afdm.BlockPilots(delay, 0.4, [2, 7, 11]), 2),
            ("zp", afdm.OTFS(size, 14), afdm.EmbeddedPilots(delay, 0.4), 1),
            ("zp", slot, afdm.SparsePilots(delay, 0.4), 1),
        ):
            ends = {"num_tx_ant": tx, "num_rx_ant": tx}
            frame = afdm.Frame(waveform, guard, delay, num_blocks=14, pilots=pilots, **ends)
            name = f"{type(pilots).__name__}, {size}"
            yield pytest.param(frame, marks=marks if tx == 2 else pytest.mark.slow, id=name)


@pytest.mark.parametrize("frame", estimation_frames())
def test_the_estimator_is_far_below_the_noise_and_knows_its_error(frame):
    paths = afdm.RayleighPaths([0, 1, frame.guard_length], max_doppler=0.4)
    link, no, errors = afdm.Link(frame, paths), 0.01, []
    bits = np.random.default_rng(0).integers(0, 2, (64, link.num_info_bits))
    r, h = link.channel(link.transmitter(bits), no)
    for rounds in (0, 1):
        h_hat, err_var = xla(afdm.ChannelEstimator(frame, rounds, 2))(r, no)
        errors.append(np.mean(np.sum(np.abs(h_hat - h) ** 2, (2, 4))))
        assert 0.4 < errors[-1] / np.mean(err_var) < 2.5
    assert errors[1] < errors[0] < no


@pytest.mark.slow
def test_blocks_of_pilots_tell_a_doppler_shift_from_a_delay():
    slot, pilots = afdm.BlockWaveform(afdm.OFDM(256), 15), afdm.BlockPilots(22, 1.85, [1, 5, 9, 13])
    frame = afdm.Frame(slot, "cp", 22, num_blocks=15, bandwidth=3.84e6, pilots=pilots)
    link = afdm.Link(frame, afdm.RayleighPaths.from_profile("TDL-C300", frame, 1.85))
    r, h = link.channel(link.transmitter(np.ones((32, link.num_info_bits))), 0.03)
    h_hat, err_var = afdm.ChannelEstimator(frame)(r, 0.03)
    assert np.mean(np.sum(np.abs(h_hat - h) ** 2, -1)) < 1.5 * np.mean(err_var) < 0.03


def test_the_gain_control_leaves_out_the_padding_of_each_block():
    frame = afdm.Frame(afdm.SingleCarrier(N), "zp", M, num_blocks=K)
    link = afdm.Link(frame, afdm.FixedPaths([1], [0], [0]), tx_front_end=afdm.ADC(1, 2.0))
    np.testing.assert_allclose(np.abs(link.transmitter(np.ones(2 * N))), 1, 1e-5)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: afdm.Frame(afdm.OTFS(M, K), "cp", L, num_blocks=5), "divisor"),
        (lambda: afdm.Frame(afdm.OTFS(M, K), "cp", M + 1, num_blocks=K), "guard_length <= 8"),
        (lambda: afdm.Frame(WAVEFORMS["OFDM slot"][0], "cp", L), "num_blocks=4"),
        (lambda: afdm.Frame(afdm.OFDM(M), "cp", L, 15e3, bandwidth=1e6), "either"),
        (lambda: Case("OTFS", "cp", afdm.BlockPilots(2, 0.1, [1])), "Use a BlockWaveform"),
        (lambda: Case("OFDM slot", "cp", afdm.BlockPilots(2, 0.1, [4])), "from 0 to 3"),
        (lambda: Case("OFDM slot", "cp", afdm.EmbeddedPilots(2, 0.1)), "use BlockPilots"),
        (lambda: afdm.OneTapEqualizer(Case("OTFS", "cp").frame), "only OFDM"),
    ],
)
def test_refusals(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_a_count_of_pilot_blocks_is_not_taken_for_an_index():
    with pytest.raises(TypeError, match="list of indices"):
        afdm.BlockPilots(2, 0.1, 2)


def slot_of(**options):
    return afdm.Frame(afdm.BlockWaveform(afdm.OFDM(64), 14), "cp", 40, num_blocks=14, **options)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: afdm.Link(slot_of(), afdm.RayleighPaths([0], max_doppler=100)), "in Hz"),
        (lambda: afdm.Frame(afdm.OTFS(M, K), "cp", L, num_blocks=M), "num_blocks=4"),
        (
            lambda: afdm.Link(slot_of(), AWGN, code=afdm.TransportBlock(5, 1000)),
            "for 896 symbols, with num_layers=1",
        ),
    ],
)
def test_slips(build, words):
    with pytest.warns(afdm.SimulationWarning, match=words):
        build()


def test_seconds_need_the_bandwidth_of_a_slot():
    with pytest.raises(ValueError, match=r"bandwidth=960000 .* bandwidth=13440000\."):
        afdm.RayleighPaths.from_profile("EVA", slot_of(), 0.1, pulse=None)


def test_a_frame_keeps_its_bandwidth():
    frame = slot_of(bandwidth=1e6 / 3)
    for copy in (afdm.Frame.from_config(frame.get_config()), frame.with_antennas(None, None)):
        assert (copy, copy.bandwidth) == (frame, 1e6 / 3)


def test_a_subclass_keeps_a_bandwidth_of_its_own():
    class Carrier(afdm.Frame):
        def __init__(self, bandwidth):
            super().__init__(afdm.OFDM(M), "cp", L, bandwidth / M)

    assert Carrier.from_config(Carrier(8e3).get_config()) == Carrier(8e3) != Carrier(4e3)
