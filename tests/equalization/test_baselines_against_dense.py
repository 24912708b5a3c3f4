import dense
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import channel, mapping, mimo, ofdm
from sionna.phy.channel.tr38901 import TDL
from support import AWGN, assert_agrees, deviation, measure, small

import sionna_afdm as afdm

N, NO = 10, 0.2
F, A = dense.daft(N, 0, 0), dense.daft(N, 0.15, 0.07)


def scene(rng, guard, waveform):
    h = dense.taps(dense.gaussian(rng, 3), [0, 1, 2], [0.2, -0.1, 0.3], N, range(N + 2))
    r = dense.gaussian(rng, N + 2)
    matrix, rows = dense.model(h, N, guard, waveform.c1)
    return afdm.Frame(waveform, guard, 2), r, h, matrix, r[rows]


def folded(matrix, y):
    add = np.eye(N, len(y)) + np.eye(N, len(y), N)
    return add @ matrix, add @ y, NO * len(y) / N


@pytest.mark.parametrize("guard", ["zp", "cpp"])
def test_zero_forcing(guard, rng, backend):
    frame, r, h, matrix, y = scene(rng, guard, afdm.AFDM(N, c1=0.15, c2=0.07))
    inverse = A @ np.linalg.pinv(matrix)
    x_hat, no_eff = afdm.ZFEqualizer(frame, sinr="exact", precision="double")(r, h, NO)
    np.testing.assert_allclose(x_hat, inverse @ y, atol=1e-9)
    np.testing.assert_allclose(no_eff, NO * np.sum(abs(inverse) ** 2, 1), rtol=1e-9)
    assert all(np.isfinite(x).all() for x in afdm.ZFEqualizer(frame)(r, 0 * h, NO))


@pytest.mark.parametrize("guard", ["zp", "cp"])
def test_one_tap(guard, rng):
    frame, r, h, *model = scene(rng, guard, afdm.OFDM(N))
    matrix, y, noise = folded(*model)
    effective = F @ matrix @ F.conj().T
    taps = np.diag(effective)
    leaked = np.sum(abs(effective - np.diag(taps)) ** 2) / N
    x_hat, no_eff = afdm.OneTapEqualizer(frame, "double")(r, h, NO)
    np.testing.assert_allclose(x_hat, F @ y / taps, atol=1e-9)
    np.testing.assert_allclose(no_eff, (noise + leaked) / abs(taps) ** 2, rtol=1e-9)


def test_signs_alone_give_the_same_decisions():
    frame, paths = small("cp", afdm.OFDM(32))
    equalizer = afdm.BandedMMSEEqualizer(frame)
    links = (afdm.Link(frame, paths, x) for x in (equalizer, lambda r, h, no: equalizer(r, h, no)))
    assert len({measure(x, [5], 256, 256, graph_mode=None).bit_errors[0] for x in links}) == 1


def test_refusals():
    with pytest.raises(ValueError, match="only OFDM"):
        afdm.OneTapEqualizer(small()[0])
    with pytest.raises(ValueError, match="cannot separate"):
        afdm.ZFEqualizer(small(num_tx_ant=2)[0])
    with pytest.raises(ValueError, match="smaller fft_size"):
        afdm.OFDMSlot(*small(), fft_size=16, cyclic_prefix_length=2)


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.slow
def test_the_slot_has_the_ber_of_sionnas_chain(antennas):
    counts = {"num_tx_ant": antennas, "num_rx_ant": antennas}
    frame = afdm.Frame(afdm.AFDM(256, max_doppler=1), "zp", 32, 3750.0, **counts)
    model = TDL("A", 1e-7, 3.5e9, min_speed=60.0, **counts)
    slot = afdm.OFDMSlot(frame, model, fft_size=32, cyclic_prefix_length=16, pilot_symbols=[1, 4])
    grid = ofdm.ResourceGrid(6, 32, 30e3, 1, antennas, 16, (0, 0), False, "kronecker", [1, 4])
    time_channel = channel.TimeChannel(model, grid.bandwidth, 288, l_min=-6, l_max=7)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    place, modulate = ofdm.ResourceGridMapper(grid), ofdm.OFDMModulator(16)
    demodulate, estimate = ofdm.OFDMDemodulator(32, -6, 16), ofdm.LSChannelEstimator(grid, "lin")
    equalize = ofdm.LMMSEEqualizer(grid, mimo.StreamManagement(np.array([[1]]), antennas))
    demap = mapping.Demapper("app", "qam", 2, hard_out=True)

    def sionnas(batch_size, ebno_db):
        b, no = source([batch_size, 1, antennas, 256]), 288 / 256 / 10 ** (ebno_db / 10)
        y = demodulate(time_channel(modulate(place(mapper(b))), no))
        return b, demap(*equalize(y, *estimate(y, no), no))

    theirs, ours = (measure(x, [5, 12], 1024, 256, graph_mode="graph") for x in (sionnas, slot))
    assert_agrees(ours, theirs.ber, deviation(theirs))


@pytest.mark.ci
def test_a_coded_slot_runs_compiled_and_from_its_config(tmp_path):
    encoder = afdm.LDPC5GEncoder(20, 40)
    options = {"fft_size": 8, "cyclic_prefix_length": 1, "pilot_symbols": [0]}
    slot = afdm.OFDMSlot(small()[0], AWGN, 2, encoder, afdm.LDPC5GDecoder(encoder), **options)
    copy, path = afdm.OFDMSlot.from_config(slot.get_config()), tmp_path / "slot.json"
    result = measure(copy, [0, 25], 64, 64, checkpoint=path)
    assert result.run["graph_mode"] == "xla"
    assert result.run["link"]["config"]["fft_size"] == 8
    assert result.bit_errors[0] > result.bit_errors[1] == 0
    sent = slot.transmitter(np.random.default_rng(0).integers(0, 2, (8000, 20)))
    energy = np.mean(np.sum(np.abs(sent) ** 2, 1))
    assert float(slot.ebnodb2no(tf.constant(0.0))) == pytest.approx(energy / 24, rel=3e-3)


@pytest.mark.slow
def test_lmmse_interpolation_beats_linear_on_a_static_channel():
    setting = afdm.Frame(afdm.OFDM(256), "zp", 4), afdm.RayleighPaths([0, 2], max_doppler=0)
    layout = {"fft_size": 16, "cyclic_prefix_length": 2}
    linear, lmmse = (
        measure(afdm.OFDMSlot(*setting, **layout, interpolation=x), [5, 40], 256, 256).ber
        for x in ("lin", "lmmse")
    )
    assert lmmse[0] < 0.8 * linear[0]
    assert lmmse[1] < 1e-3
