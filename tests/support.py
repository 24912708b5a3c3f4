"""Links and statistics that several test files share."""

import os
import re
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

import sionna_afdm as afdm

TESTS = Path(__file__).parent
DOCS = TESTS.parent / "docs"
AWGN = afdm.FixedPaths([1], [0], [0])
#: The options of the estimator that the releases up to 0.3 had.
FIRST_ESTIMATOR = {"doppler_spectrum": "flat", "calibrated": False}
TOLERANCE = {"single": 1e-4, "double": 1e-9}


def reference(waveform=None, guard="zp", **options):
    frame = afdm.Frame(waveform or afdm.AFDM(256, max_doppler=1.0), guard, 64, **options)
    return frame, afdm.RayleighPaths.from_profile("EVA", frame, max_doppler=1.0, pulse=None)


def small(guard="zp", waveform=None, **options):
    frame = afdm.Frame(waveform or afdm.AFDM(32, max_doppler=1.0), guard, 4, **options)
    return frame, afdm.RayleighPaths([0, 1, 3], max_doppler=1.0)


def wide(waveform=None, guard="zp", max_doppler=0.054, **options):
    """A quarter of the band of a 100 MHz carrier, which has 93 taps."""
    frame = afdm.Frame(waveform or afdm.AFDM(1024, max_doppler=1.0), guard, 96, 30e3, **options)
    return frame, afdm.RayleighPaths.from_profile("TDL-C", frame, max_doppler, delay_spread=3e-7)


@keras.saving.register_keras_serializable("tests")
class Window(keras.layers.Layer):
    """A front end with one trainable gain a sample."""

    def __init__(self, size, dtype="float32", **kwargs):
        super().__init__(dtype=dtype, autocast=False, **kwargs)
        self.size, self.gains = size, self.add_weight((size,), "ones")

    def call(self, s):
        return s * tf.complex(self.gains * 1, self.gains * 0)

    def get_config(self):
        return {"size": self.size, "dtype": self.dtype}


def transmit(frame, x, precision=None):
    guard = afdm.ZeroPadder if frame.guard == "zp" else afdm.Prefixer
    return guard(frame, precision=precision)(afdm.AFDMModulator(frame, precision=precision)(x))


def xla(function):
    return tf.function(function, jit_compile=True, autograph=False)


def measure(link, ebno_db, frames, batch_size=1024, seed=1, **options):
    """A fixed number of frames at each point."""
    limits = {"max_frames": frames, "target_frame_errors": 10**9, "early_stop": False}
    return afdm.sweep(link, ebno_db, batch_size, seed=seed, progress=False, **limits, **options)


def deviation(result, metric="ber"):
    """The standard error, from the variance between frames."""
    return (getattr(result, f"{metric}_high") - getattr(result, f"{metric}_low")) / (2 * 1.96)


def assert_agrees(result, expected, expected_deviation=0.0, metric="ber"):
    spread = np.hypot(deviation(result, metric), expected_deviation)
    assert np.all(spread < 0.2 * np.asarray(expected)), "too few errors to tell"
    np.testing.assert_array_less(abs(getattr(result, metric) - expected), 4 * spread)


def assert_gradient_of_taps(equalizer, r, h, direction, tolerance):
    def loss(taps):
        x_hat, no_eff = equalizer(r, taps, 0.1)
        return tf.reduce_sum(tf.math.real(x_hat) + no_eff)

    with tf.GradientTape() as tape:
        tape.watch(taps := tf.constant(h))
        value = loss(taps)
    slope = (loss(h + 1e-6 * direction) - loss(h - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(
        np.vdot(tape.gradient(value, taps), direction).real, slope, tolerance
    )


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def reference_names():
    """The usual imports and the reference link, in a module such as a user's script."""
    frame, paths = reference()
    names = {"__name__": "__main__", "np": np, "tf": tf, "afdm": afdm}
    return names | {"frame": frame, "paths": paths, "link": afdm.Link(frame, paths)}


def start_python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=TESTS,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    out, err = process.communicate(timeout=280)
    assert process.returncode == 0, err[-3000:]
    return out


def assert_links_work(values):
    """The links among the values of an example make few errors at 20 dB."""
    for link in (x for x in values if isinstance(x, afdm.Link)):
        # Learnt points merge on purpose, which only a code can resolve.
        if isinstance(link.constellation, afdm.TrainableConstellation):
            continue
        # The reference link has a BER of 2e-5, and the others at most 3e-4. Uncoded OFDM has no
        # diversity, and the slot's pilots leave an error of 2% of the channel, so it has 1e-2.
        most = 2e-2 if isinstance(link, afdm.OFDMSlot) else 1e-3
        assert np.mean(np.not_equal(*link(128, 20.0))) < most
