"""Oversized inputs and long loops, in a child process with a cap on memory and time."""

import sys

import pytest
from support import output_of, start_python

pytestmark = [pytest.mark.ci, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]
START = """
import gc, os, resource, signal, sys, tempfile, numpy as np, tensorflow as tf
from support import afdm, small, measure
frame, paths = small()
link = afdm.Link(frame, paths)
link(2, 5.0)
resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30, 6 * 2**30))
def status(name):
    return int(open("/proc/self/status").read().split(name + ":")[1].split()[0]) / 1e3
def written(text, size=None):
    path = tempfile.mkdtemp() + "/c.json"
    with open(path, "w") as file:
        file.write(text)
        file.truncate(size)
    return path
def wide(n, length=64, **options):
    return afdm.Frame(afdm.AFDM(n, max_doppler=1), "zp", length, **options)
"""
OVERSIZED = [
    *(f"afdm.Link(frame, paths, None, {bits})" for bits in (16, 28, 64)),
    "afdm.Demapper('app', 'qam', 64)",
    "afdm.theory.mmse_ber(frame, paths, 5, 64)",
    "wide(256_000_000)",
    "afdm.OTFS(16_000, 16_000)",
    "wide(256, 640_000)",
    "wide(256, num_rx_ant=10**6)",
    "afdm.Link(wide(8192, 5000), afdm.RayleighPaths([0, 5000], max_doppler=1))",
    "afdm.MRCTDEqualizer(wide(4096, 2510))(np.ones(6606), np.ones((6606, 2511), np.float32), 1)",
    "afdm.Link(wide(256), afdm.RayleighPaths(range(65), max_doppler=1))(10**6, 5.0)",
    "measure(link, [5], 10**9, 10**9)",
    "afdm.MRCTDEqualizer(frame, 10**9)",
    "afdm.EPEqualizer(frame, 2, 10**9)",
    "afdm.LDPC5GDecoder(afdm.LDPC5GEncoder(50, 100), num_iter=10**9)",
    "afdm.matrices.daft_matrix(wide(25_600))",
    "afdm.Link(wide(25_600), paths, afdm.DenseMMSEEqualizer(wide(25_600)))(1, 5.0)",
    "afdm.ChannelEstimator(wide(2**20, pilots=afdm.SparsePilots(5, 100)))",
    "afdm.KBestDetector(frame, 2, 10**9)",
    "afdm.KBestDetector(wide(25_600), 2)",
    "afdm.MessagePassingDetector(wide(25_600), 2, num_neighbors=25_600)",
    "afdm.RandomPaths(10**8, 3, 1)",
    "afdm.RaisedCosine(0.2, 10**8)",
    "afdm.PulseShaper(afdm.RaisedCosine(0.2, 4), 10**8)",
    "afdm.theory.mmse_ber(frame, paths, 5, num_draws=10**12)",
    "afdm.sweep(link, np.linspace(0, 20, 20_000_000))",
    "afdm.SweepResult.load(written('', 4 * 10**9))",
    "afdm.SweepResult.load(written('[' * 200_000))",
]


def test_oversized_inputs_are_refused_with_a_fix():
    script = f"""
for code in {OVERSIZED!r}:
    signal.alarm(20)
    try:
        eval(code)
    except (ValueError, afdm.CheckpointError) as error:
        print(code) if ". " not in str(error) else None
    else:
        print(code)
print(status("VmHWM") < 2000)
"""
    assert output_of(start_python(START + script)) == "True\n"


@pytest.mark.slow
@pytest.mark.seconds(30)
@pytest.mark.parametrize(
    "count", [1000, pytest.param(10_000, marks=[pytest.mark.slow, pytest.mark.seconds(60)])]
)
def test_discarded_links_leave_nothing_behind(count):
    script = f"""
def run(count):
    for i in range(count):
        fixed = afdm.FixedPaths(np.random.randn(2), [0, 2], np.random.rand(2))
        model = fixed if i % 3 else afdm.RayleighPaths([0, 2], None, np.random.rand())
        afdm.DoublySelectiveChannel(frame, model)(np.zeros((1, 36)), 0.1)
        if i % 10 == 0:
            measure(afdm.Link(frame, model), [5], 1, 1, graph_mode=None)
        if i % 500 == 0:  # Keras layers are cycles, and Python seldom makes a full collection.
            gc.collect()
    gc.collect()
    return status("VmRSS"), len(open("/proc/self/maps").readlines()), sys.getallocatedblocks()
before = run(100)
print(*np.subtract(run({count}), before))
"""
    megabytes, maps, objects = map(float, output_of(start_python(START + script)).split())
    assert megabytes < 5  # One compiled program each would be far more.
    assert objects < 1000  # Some caches fill. One object for each link would be more.
    assert maps < 20


def test_a_forked_process_is_told_to_spawn():
    script = """
if os.fork():
    os.wait()
else:
    signal.alarm(20)
    try:
        link(2, 5.0)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
"""
    assert "spawn" in output_of(start_python(START + script))
