"""The letter's equations with dense NumPy matrices. It uses nothing of the package."""

import numpy as np


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def daft(n, c1, c2):
    k = np.arange(n)
    turns = c2 * k[:, None] ** 2 + np.outer(k, k) / n + c1 * k**2
    return np.exp(-2j * np.pi * turns) / np.sqrt(n)


def fresnel(n):
    k = np.arange(n)
    return np.exp(1j * np.pi * ((k[:, None] - k + n % 2 / 2) ** 2 / n - 1 / 4)) / np.sqrt(n)


def zak(delay_bins, doppler_bins):
    return np.kron(daft(doppler_bins, 0, 0), np.eye(delay_bins))


def guard_matrix(n, guard, length, c1=0.0):
    if guard == "zp":
        return np.eye(n + length, n)
    k = np.arange(-length, 0)
    phases = np.exp(-2j * np.pi * (c1 if guard == "cpp" else 0) * (n**2 + 2 * n * k))
    return np.vstack([phases[:, None] * np.eye(n)[n - length :], np.eye(n)])


def taps(gains, delays, dopplers, n, times):
    h = np.zeros((len(times), max(delays) + 1), complex)
    for gain, delay, doppler in zip(gains, delays, dopplers, strict=True):
        h[:, delay] += gain * np.exp(-2j * np.pi * doppler * np.asarray(times) / n)
    return h


def convolution(h):
    matrix = np.zeros((len(h), len(h)), complex)
    for row, lag in np.ndindex(h.shape):
        if row >= lag:
            matrix[row, row - lag] = h[row, lag]
    return matrix


def model(h, n, guard, c1=0.0, use_tail=True):
    """H, and the received samples that it explains."""
    length = len(h) - n
    rows = slice(length, None) if guard != "zp" else slice(None if use_tail else n)
    return (convolution(h) @ guard_matrix(n, guard, length, c1))[rows], rows


def mmse(matrix, a, r, no):
    """The raw estimate and T(i,i)."""
    gram = matrix.conj().T @ matrix
    inverse = np.linalg.inv(gram + no * np.eye(len(a)))
    return a @ inverse @ matrix.conj().T @ r, np.diag(a @ inverse @ gram @ a.conj().T).real


def mrc_sweeps(matrix, r, no, count):
    """Algorithm 2, line by line: s after each sweep."""
    s, residual, history = np.zeros(matrix.shape[1], complex), r.astype(complex), []
    for _ in range(count):
        for n, column in enumerate(matrix.T):
            d = np.vdot(column, column).real
            new = (np.vdot(column, residual) + d * s[n]) / (d + no)
            residual -= column * (new - s[n])
            s[n] = new
        history.append(s.copy())
    return history


def antenna_model(h, r, n, guard, c1=0.0):
    """For taps ``[rx, tx, T, Q+1]``: H with a block a pair, and the samples that it explains."""
    blocks = [[model(pair, n, guard, c1) for pair in row] for row in h]
    matrix = np.block([[block for block, _ in row] for row in blocks])
    return matrix, r[:, blocks[0][0][1]].ravel()
