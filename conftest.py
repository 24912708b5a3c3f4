"""Seeds every test and docstring example, and gives the examples their imports."""

import gc
import os
import sys

import matplotlib
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from sionna_afdm.core.compat import xla

pytest_plugins = ["plugins.memory", "plugins.shares"]

matplotlib.use("Agg")
# Tests compile far more than they run. The tutorials and the installed command keep the default.
# Without native kernels, all arithmetic is XLA's code, which must then be optimised.
if not xla.is_too_old():
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
gc.freeze()  # Spares each collection the walk over TensorFlow's modules.


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    config.seed = 1
    doctest_namespace.update(afdm=afdm, np=np, tf=tf)


@pytest.fixture(params=["native", pytest.param("portable", marks=pytest.mark.ci)])
def backend(request):
    """Run a test on each path that this machine has. The portable one is slow to compile."""
    if request.param == "native" and afdm.get_backend() != "native":
        pytest.skip("the native kernels do not run here")
    with afdm.use_backend(request.param):
        yield request.param


@pytest.fixture
def rng():
    """NumPy's generator, seeded."""
    return np.random.default_rng(1)


@pytest.fixture
def default_precision():
    """Put Sionna's precision back after a test that sets it."""
    yield
    config.precision = "single"


@pytest.fixture(autouse=True)
def _no_figure_is_left_open():
    """Plots go to the current axes, so one test's curves would be the next one's too."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
