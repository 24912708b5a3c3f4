"""Files that earlier releases wrote. The checkpoints have up to 128 frames at 0 and 10 dB."""

import functools
import shutil

import keras
import numpy as np
import pytest
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation, qam
from support import TESTS, measure, small, wide

import sionna_afdm as afdm

pytestmark = pytest.mark.ci
STORED = TESTS / "stored"


class Scaled(keras.layers.Layer):
    """A receiver whose config hides its setting."""

    def __init__(self, frame, scale=1.0):
        super().__init__(autocast=False)
        self.inner, self.scale = afdm.BandedMMSEEqualizer(frame), scale

    def call(self, r, h, no):
        return self.inner(r, h, no * self.scale)

    def get_config(self):
        return {}


def coded():
    encoder = LDPC5GEncoder(40, 100)
    code = {"encoder": encoder, "decoder": LDPC5GDecoder(encoder, num_iter=3)}
    return afdm.Link(*small(), **code, interleaver=RandomInterleaver(seed=5))


def with_receiver(kind, *arguments):
    frame, paths = small()
    return afdm.Link(frame, paths, kind(frame, *arguments))


def with_pilots():
    waveform = afdm.AFDM(64, max_doppler=1, doppler_margin=1)
    return afdm.Link(*small("cpp", waveform, pilots=afdm.EmbeddedPilots(3, 1.0)), csi="estimated")


def wide_with_a_front_end():
    return afdm.Link(*wide(), None, 4, rx_front_end=lambda r: r * 1.01)


LINKS = {
    "trained": lambda: keras.models.load_model(STORED / "link_trained.keras"),
    "eager": lambda: afdm.Link(
        small()[0], afdm.RayleighPaths([0, 2], [0, -3], 0.4, k_factor_db=3, doppler_offset=1)
    ),
    "coded": coded,
    "tdl": lambda: afdm.Link(
        afdm.Frame(small()[0].waveform, "zp", 16), TDL("C", 1e-7, 3e9, min_speed=9.0)
    ),
    "pilots": with_pilots,
    "ep": lambda: with_receiver(afdm.EPEqualizer, 4),
    "0.2": lambda: keras.models.load_model(STORED / "link_0.2.keras"),
    "harq": lambda: keras.models.load_model(STORED / "link_harq.keras"),
    "variants": lambda: keras.models.load_model(STORED / "link_variants.keras"),
    "own_receiver": lambda: with_receiver(Scaled),
    "wide_pilots": lambda: afdm.Link(*wide(pilots=afdm.EmbeddedPilots(92, 0.06)), csi="estimated"),
    "messages": lambda: with_receiver(
        functools.partial(afdm.MessagePassingDetector, num_neighbors=32, damping=0.4), 2, 20
    ),
    "energy": lambda: afdm.Link(*small(), constellation=Constellation("custom", 2, 2 * qam(2))),
}
CORRECTED = ["energy", "pilots", "ep", "wide_pilots", "messages"]


def run(link, frames, **options):
    return measure(link, [0, 10], frames, 64, seed=3, **options)


@pytest.mark.parametrize("name", [name for name in LINKS if name not in CORRECTED])
def test_resumes_with_the_counts_of_an_unbroken_run(name, tmp_path):
    path = shutil.copy(STORED / f"sweep_{name}.json", tmp_path)
    resumed = run(LINKS[name](), 192, checkpoint=path)
    unbroken = run(LINKS[name](), 192, graph_mode=resumed.run["graph_mode"])
    assert resumed.num_frames.tolist() == [192, 192]
    np.testing.assert_array_equal(afdm.SweepResult.load(path).esno_db, unbroken.esno_db)
    assert np.isfinite(resumed.spectral_efficiency).all()
    np.testing.assert_allclose(resumed.bit_errors, unbroken.bit_errors, atol=1)


@pytest.mark.parametrize("name", CORRECTED)
def test_a_corrected_link_opens_but_does_not_grow(name, tmp_path):
    path = shutil.copy(STORED / f"sweep_{name}.json", tmp_path / "old.json")
    with pytest.raises(afdm.CheckpointError, match="before a correction"):
        run(LINKS[name](), 192, checkpoint=path)
    assert path.read_bytes() == (STORED / f"sweep_{name}.json").read_bytes()
    assert afdm.SweepResult.load(path).num_frames[1] == 128


def test_a_wide_link_goes_on_with_the_solver_that_it_began_with(tmp_path):
    path, link = shutil.copy(STORED / "sweep_wide.json", tmp_path), wide_with_a_front_end()
    resumed = run(link, 192, checkpoint=path)
    link.equalizer.solver = "cholesky"
    np.testing.assert_allclose(resumed.bit_errors, run(link, 192).bit_errors, atol=2)


def test_another_part_of_the_users_is_refused(tmp_path):
    path = shutil.copy(STORED / "sweep_own_receiver.json", tmp_path)
    with pytest.raises(afdm.CheckpointError, match="another configuration"):
        run(with_receiver(Scaled, 30.0), 192, checkpoint=path)
