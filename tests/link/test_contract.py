"""Our parts, and the examples of docs/guides/extending.md, keep one contract."""

import inspect

import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.utils import sim_ber
from support import DOCS, deviation, examples, measure, reference_names

pytestmark = pytest.mark.ci
#: One of ours for each kind, in the order of the page.
OURS = {
    "waveform": "link = afdm.Link(afdm.Frame(afdm.OTFS(16, 16), 'zp', 64), paths)",
    "pilots": """
waveform, pilots = afdm.AFDM(256, max_doppler=1, doppler_margin=1), afdm.EmbeddedPilots(10, 1)
link = afdm.Link(afdm.Frame(waveform, 'zp', 64, pilots=pilots), paths, csi='estimated')""",
    "model": "link = afdm.Link(frame, afdm.RandomPaths(4, 10, 1.0))",
    "equalizer": "link = afdm.Link(frame, paths, afdm.EPEqualizer(frame, 2, 2))",
    "detector": "link = afdm.Link(frame, paths, afdm.KBestDetector(frame, 2, 4))",
    "estimator": "link = afdm.Link(frame, paths, csi=afdm.NoisyCSI(frame, 1e-3))",
    "front_end": "link = afdm.Link(frame, paths, rx_front_end=afdm.PhaseNoise(frame, 5))",
    "modulation": "link = afdm.Link(frame, paths, num_bits_per_symbol=1)",
    "code": """
encoder = afdm.LDPC5GEncoder(400, 512)
link = afdm.Link(frame, paths, None, 2, encoder, afdm.LDPC5GDecoder(encoder))""",
}
NAMES = [f"{kind}-{way}" for kind in OURS for way in ("function", "subclass")]
# The page's first two examples introduce it. Each of the others builds one link.
SOURCES = dict(zip(NAMES, examples(DOCS / "guides" / "extending.md")[2:], strict=True))
SOURCES |= {f"{kind}-ours": source for kind, source in OURS.items()}
IN_NUMPY = ["model-subclass"]


def build(name):
    """The link, with its classes and functions registered as the page tells."""
    exec(SOURCES[name], names := reference_names())
    for value in list(names.values()):
        is_definition = inspect.isclass(value) or inspect.isfunction(value)
        if is_definition and value.__module__ == "__main__":
            keras.saving.register_keras_serializable(name)(value)
    return names["link"]


def seeded_llrs(link):
    config.seed = 9
    np.random.seed(9)
    return np.asarray(link(4, 5.0, soft=True)[1])


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, **options) as cluster, cluster.get_client() as one:
        yield one


@pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * ("subclass" not in x)) for x in SOURCES]
)
@pytest.mark.seconds(12)
def test_the_contract(name, tmp_path, client, monkeypatch):
    link, checkpoint = build(name), tmp_path / "run.json"

    # It resumes, compiled unless it is NumPy's, with the counts that a worker finds.
    measure(link, [5, 20], 64, 64, checkpoint=checkpoint)
    result = measure(link, [5, 20], 256, 64, checkpoint=checkpoint)
    assert result.run["graph_mode"] == (None if name in IN_NUMPY else "xla")
    on_worker = measure(link, [5, 20], 256, 64, client=client)
    assert result.bit_errors.tolist() == on_worker.bit_errors.tolist()
    assert result.ber[1] < 3e-3 < result.ber[0] < 0.15

    # Sionna's eager loop finds the same BER.
    ber, _ = sim_ber(link, [5.0], 64, 4, verbose=False)
    assert float(ber[0]) == pytest.approx(result.ber[0], abs=6 * deviation(result)[0])

    link.save(tmp_path / "link.keras")
    loaded = keras.models.load_model(tmp_path / "link.keras")
    np.testing.assert_array_equal(seeded_llrs(loaded), seeded_llrs(link))

    # In double precision, its two ends take any batch axes, and treat each block on its own.
    monkeypatch.setattr(config, "precision", "double")
    link = build(name)
    bits = np.random.default_rng(0).integers(0, 2, (2, 2, link.num_info_bits))
    no = link.ebnodb2no([-10.0, 30.0])
    wrong = np.asarray(link.receiver(*link.channel(link.transmitter(bits), no), no)) != bits
    assert wrong[0].mean() > 0.15 > 0.02 > wrong[1].mean()
    assert seeded_llrs(link).dtype == np.float64
