"""A waveform as the layers use it: checked, and with its fast chirp form if that form is valid."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_afdm import kernels
from sionna_afdm.core import as_tensor, checked_output, checks, guarded, limits
from sionna_afdm.frame.waveforms.base import Waveform

_CONTRACT = (
    "a waveform asks for modulate(x) = Aᴴ x and demodulate(s) = A s on complex [B, N], with A "
    "unitary"
)
#: Loose enough for a matrix that was computed in single precision.
_TOLERANCE = 1e-4
#: A symbol is spread if no half of the frame or of the band holds more of its energy than this.
_MOST_IN_ONE_HALF = 0.75
#: The transform that is inside ``one_form``, and the chirp form that it uses there.
_held: contextvars.ContextVar[Any] = contextvars.ContextVar("held_form", default=(None, None))


def _checked(waveform: Waveform, method: Callable[..., Any], x: tf.Tensor) -> tf.Tensor:
    return checked_output(method(x), waveform, _CONTRACT, x.shape, x.dtype)


def _probes(n: int, dtype: tf.DType) -> tf.Tensor:
    """Three random frames of unit energy, and a complex combination of the first two."""
    x = np.random.default_rng(0).normal(size=(3, n, 2)) @ [1, 1j]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    return as_tensor(np.vstack([x, x[0] + 1j * x[1]]), dtype)


def _widest_type(waveform: Waveform) -> tf.DType:
    """Double precision, unless the waveform's code holds single-precision constants."""
    try:
        waveform.demodulate(waveform.modulate(_probes(waveform.num_subcarriers, tf.complex128)))
    except (TypeError, ValueError, tf.errors.InvalidArgumentError):
        return tf.complex64
    return tf.complex128


def check_unitary(waveform: Waveform, dtype: tf.DType = tf.complex128) -> None:
    """Refuse a waveform that breaks the contract on random frames."""
    with tf.init_scope():
        probes = _probes(waveform.num_subcarriers, dtype)
        sent = _checked(waveform, waveform.modulate, probes)
        received = _checked(waveform, waveform.demodulate, sent)
        x, s, back = map(np.asarray, (probes, sent, received))
    errors = {
        "modulate is not linear": np.linalg.norm(s[0] + 1j * s[1] - s[3]),
        "modulate changes the energy": abs(s @ s.conj().T - x @ x.conj().T).max(),
        "demodulate does not undo modulate": np.linalg.norm(back - x, axis=1).max(),
    }
    for fault, error in errors.items():
        if not error < _TOLERANCE:
            raise ValueError(
                f"{type(waveform).__name__} is not unitary: {fault} (an error of {error:.2g}). "
                f"The contract of {_CONTRACT}. An FFT needs the factor 1 / √N, for example."
            )


class Transform:
    """A and Aᴴ on tensors ``[B, N]``.

    Attributes:
        widest_type: The complex type of the highest precision that the waveform can compute in.
        keeps_frequencies: Whether symbol i stays on frequency i.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self.widest_type = waveform, tf.complex128
        n = getattr(waveform, "num_subcarriers", None)
        self._size = checks.bounded("the waveform's num_subcarriers", n, limits.SUBCARRIERS)
        self._modulate, self._demodulate = guarded(waveform.modulate), guarded(waveform.demodulate)
        self._statements_hold = True
        if not waveform.is_unitary:
            with tf.init_scope():
                self.widest_type = _widest_type(waveform)
                check_unitary(waveform, self.widest_type)
                self._statements_hold = self._form_holds()
        self.keeps_frequencies = self._statements_hold and waveform.keeps_frequencies

    def _form_holds(self) -> bool:
        """Whether the chirp form agrees with ``demodulate``, which a subclass may have changed."""
        form = self._waveform.chirp_form(self.widest_type)
        if form is None:
            return True
        x = _probes(self._size, self.widest_type)
        expected = self.demodulate(x)
        return bool(np.abs(kernels.transform(x, form) - expected).max() < 1e-6)

    def chirp_form(self, dtype: tf.DType) -> kernels.Basis | None:
        """The chirp form of A for the fused kernels, or ``None`` if A has no such form."""
        if form := self._held_form(dtype):
            return form
        return self._waveform.chirp_form(dtype) if self._statements_hold else None

    @contextlib.contextmanager
    def one_form(self, dtype: tf.DType) -> Iterator[None]:
        """Within this context, compute trainable chirps once, so they are differentiated once."""
        token = _held.set((self, self.chirp_form(dtype)))
        try:
            yield
        finally:
            _held.reset(token)

    def _held_form(self, dtype: tf.DType) -> kernels.Basis | None:
        owner, form = _held.get()
        return form if owner is self and form and form.pre.dtype == dtype else None

    def _run(self, method: Callable[..., Any], x: tf.Tensor) -> tf.Tensor:
        if x.dtype.size > self.widest_type.size:
            raise TypeError(
                f"{type(self._waveform).__name__} fails on complex128. Cast its constants to the "
                "type of its input, or use precision='single'."
            )
        return _checked(self._waveform, method, x)

    def modulate(self, x: tf.Tensor) -> tf.Tensor:
        """``Aᴴ x``."""
        form = self._held_form(x.dtype)
        return kernels.transform(x, form, inverse=True) if form else self._run(self._modulate, x)

    def demodulate(self, s: tf.Tensor) -> tf.Tensor:
        """``A s``."""
        form = self._held_form(s.dtype)
        return kernels.transform(s, form) if form else self._run(self._demodulate, s)

    def evaluate(self, x: Any, inverse: bool = False) -> np.ndarray:
        """``A x``, or ``Aᴴ x`` with ``inverse``, computed eagerly as a NumPy array."""
        with tf.init_scope():
            apply = self.modulate if inverse else self.demodulate
            return np.asarray(apply(as_tensor(x, self.widest_type)), complex)

    def subcarriers(self, dtype: tf.DType) -> tf.Tensor:
        """``[N, N]``: row i holds the samples of symbol i. This matrix is the conjugate of A."""
        limits.DENSE_SIDE.check("N, the side of a dense matrix,", self._size)
        return self.modulate(tf.eye(self._size, dtype=dtype))

    @functools.cached_property
    def spreads(self) -> bool:
        """Whether each symbol fills the frame and the band, so that all SINRs are nearly equal."""
        if self._statements_hold and self._waveform.spreads is not None:
            return self._waveform.spreads
        n = self._size
        chosen = np.random.default_rng(0).permutation(n)[: max(2**21 // n, 8)]
        s = self.evaluate(chosen[:, None] == np.arange(n), inverse=True)
        for power in (abs(s) ** 2, abs(np.fft.fft(s, norm="ortho")) ** 2):
            sums = np.cumsum(np.hstack([power, power]), 1)
            if (sums[:, n // 2 : n // 2 + n] - sums[:, :n]).max() > _MOST_IN_ONE_HALF:
                return False
        return True
