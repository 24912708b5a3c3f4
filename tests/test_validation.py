"""A cheap point of each published result in ``docs/results/validation.md``."""

import numpy as np
import pytest
from support import assert_agrees, deviation, measure

import sionna_afdm as afdm
from benchmarks.studies import published

pytestmark = pytest.mark.ci


@pytest.mark.slow
@pytest.mark.seconds(20)
@pytest.mark.parametrize(
    ("grid", "kmh", "bits", "esno_db", "frames"),
    [
        ((128, 16), 120, 4, 20, 96),
        # An eighth of the paper's Doppler bins.
        ((512, 16), 500, 2, 10, 48),
    ],
)
def test_ravitejas_curves(grid, kmh, bits, esno_db, frames):
    link = published.raviteja_link(grid, kmh, bits, num_iter=30, damping=0.4)
    result = measure(link, None, frames, frames, esno_db=[esno_db])
    expected = (published.RAVITEJA_QPSK | published.RAVITEJA_16QAM)[esno_db]
    assert abs(result.ber - expected) < 3 * deviation(result) < 0.8 * expected


@pytest.mark.slow
def test_afdm_with_ml_has_the_diversity_of_its_paths():
    frame, paths = published.bemani_frame(16), published.bemani_paths(3)
    link = afdm.Link(frame, paths, afdm.MLDetector(frame, 1, hard_out=True), 1)
    result = measure(link, None, 8192, esno_db=[10], graph_mode=None)
    assert published.combining_ber(10, 3) < result.ber_high < published.combining_ber(10, 2)


def test_afdm_equals_otfs():
    links = published.bemani_links()
    chirps, otfs = (measure(links[x], [12], 2048, graph_mode=None) for x in ("AFDM", "OTFS"))
    assert_agrees(chirps, otfs.ber, deviation(otfs))


@pytest.mark.parametrize(
    "case",
    [published.PUSCH[1], *(pytest.param(x, marks=pytest.mark.slow) for x in published.PUSCH[::2])],
)
def test_the_uplink_meets_its_requirement_but_not_by_far(case):
    link, required = published.pusch_link(*case[:3]), case[3]
    result = measure(link, None, 64, 64, esno_db=[required - 7, required], graph_mode=None)
    shares = np.array(result.curve("spectral_efficiency")[2:]) / link.peak_spectral_efficiency
    assert shares[1, 0] < 0.7 < shares[0, 1]
