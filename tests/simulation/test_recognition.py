"""A checkpoint knows its link by the parts' configs, and by what each stage does."""

import functools
import json
import os

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from support import AWGN, measure, small

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
FRAME, PATHS = small()
MMSE = afdm.BandedMMSEEqualizer(FRAME)
SETTINGS = {"label": "first"}


@pytest.fixture
def run(tmp_path):
    options = {"batch_size": 32, "graph_mode": None, "checkpoint": tmp_path / "c.json"}
    return lambda link, frames=32: measure(link, [-5, 40], frames, **options)


def affine(gain, offset):
    return afdm.Link(FRAME, PATHS, tx_front_end=lambda s: gain * s + offset)


def at_high_snr(factor):
    return afdm.Link(FRAME, PATHS, lambda r, h, no: MMSE(r, h, tf.maximum(no, factor * 0.02)))


def quantised(bits):
    """A function around a link has no config at all."""
    link = afdm.Link(FRAME, PATHS, rx_front_end=afdm.ADC(bits))
    return lambda batch_size, ebno_db: link(batch_size, ebno_db)


def on_cdl(speed=10.0, bits=7):
    array = AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
    model = CDL("D", 100e-9, 3.5e9, array, array, "uplink", min_speed=speed)
    frame = afdm.Frame(afdm.AFDM(128, max_doppler=1), "zp", 24)
    return afdm.Link(frame, model, rx_front_end=afdm.ADC(bits))


@pytest.mark.parametrize(
    ("build", "first", "second", "cause"),
    [
        (affine, (2, 0.5), (0.5, -2), "'tx_front_end'"),
        (affine, (1, 0), (1.0001, 0), "'tx_front_end'"),
        (at_high_snr, (1,), (2,), "'equalizer'"),
        (quantised, (9,), (10,), "'rx_front_end'"),
        (on_cdl, (10.0, 7), (10.0, 8), "0.num_bits is 7"),
        (on_cdl, (10.0,), (10.5,), "'taps'"),
    ],
)
def test_a_change_is_refused_by_its_place(build, first, second, cause, run):
    run(build(*first))
    with pytest.raises(afdm.CheckpointError, match=cause):
        run(build(*second))
    assert run(build(*first), 64).num_frames.tolist() == [64, 64]


def test_what_changes_no_output_does_not_count(run, monkeypatch):
    def labelled(s):
        return tf.identity(s, SETTINGS["label"])

    run(afdm.Link(FRAME, PATHS, tx_front_end=labelled))
    monkeypatch.setitem(SETTINGS, "label", "second")
    for same in (labelled, functools.partial(tf.multiply, y=1)):
        assert run(afdm.Link(FRAME, PATHS, tx_front_end=same), 64).num_frames[0] == 64


@pytest.mark.parametrize("csi", ["perfect", "refined"])
def test_the_other_kernels_round_differently_but_resume(csi, run):
    waveform = afdm.AFDM(64, max_doppler=1, doppler_margin=1)
    frame, paths = small("cpp", waveform, pilots=afdm.EmbeddedPilots(3, 1.0))
    encoder = afdm.LDPC5GEncoder(60, 120)
    parts = afdm.EPEqualizer(frame, 4), 4, encoder, afdm.LDPC5GDecoder(encoder)
    link = afdm.Link(frame, paths, *parts, csi=csi, rx_front_end=[lambda r: r, afdm.ADC(6)])
    run(link)
    with afdm.use_backend("portable"):
        assert run(link, 64).num_frames[0] == 64


def test_randomness_beyond_the_seed_is_named(run, tmp_path):
    def noisy(r):
        return r + np.frombuffer(os.urandom(36), np.uint8) / 100

    def build(gain):
        return afdm.Link(FRAME, PATHS, tx_front_end=lambda s: gain * s, rx_front_end=noisy)

    run(build(1))
    stored = json.loads((tmp_path / "c.json").read_text())["run"]["stages"][0]["outputs"]
    assert list(stored)[-1] == "channel"
    with pytest.warns(afdm.SimulationWarning, match="seed does not reach"):
        run(build(1), 64)
    with pytest.raises(afdm.CheckpointError, match="tx_front_end"):
        run(build(2), 96)


def test_points_that_come_later_are_tried_too(tmp_path):
    options = {"graph_mode": None, "checkpoint": tmp_path / "c.json"}
    for levels in ([0], [0, 16]):
        measure(at_high_snr(1), levels, 32, 32, **options)
    with pytest.raises(afdm.CheckpointError, match="'equalizer'"):
        measure(at_high_snr(5), [0, 16], 64, 32, **options)


def test_a_decoder_that_differs_only_in_the_waterfall(tmp_path):
    encoder = afdm.LDPC5GEncoder(256, 512)

    def run(num_iter):
        decoder = afdm.LDPC5GDecoder(encoder, num_iter=num_iter)
        link = afdm.Link(FRAME, AWGN, None, 2, encoder, lambda llr: decoder(llr))
        measure(link, [-8, 2, 8], 128, 128, graph_mode=None, checkpoint=tmp_path / "c.json")

    run(20)
    with pytest.raises(afdm.CheckpointError, match="another configuration"):
        run(4)
