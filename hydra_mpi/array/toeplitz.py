"""Real symmetric Toeplitz matrices over channels, each kept as its first column.

Whatever is only ever traced against one is kept as its sums along diagonals, its *lags*, so that
`tr(Q M) = Q[:, 0] @ lags(M)`. Lags do not depend on the bins.
"""

import numpy as np
from scipy import fft

from hydra_mpi.numerics import Complex, Real, power


def bin_covariances(edges: Real, channels: int) -> Real:
    """Return the (bin, lag) `Q_b` for edges in `|τ| Δν`, which is 1/2 at the Nyquist delay."""
    below = 2 * edges[:, None] * np.sinc(2 * np.outer(edges, np.arange(channels)))
    return np.diff(below, axis=0)


def matrices(columns: Real) -> Real:
    """Return the (..., channel, channel) matrices of (..., lag) first columns."""
    return columns[..., _distances(columns.shape[-1])]


def lags(matrix: Complex | Real) -> Real:
    """Return the (lag,) sums of a Hermitian matrix's two diagonals at each distance."""
    return np.bincount(_distances(len(matrix)).ravel(), matrix.real.ravel()).astype(float)


def power_lags(spectra: Complex) -> Real:
    """Return the lags of `Σ x x†`, over (..., channel) spectra `x`."""
    channels = spectra.shape[-1]
    total = power(fft.fft(spectra.reshape(-1, channels), 2 * channels)).sum(axis=0)
    return _folded(fft.ifft(total).real, channels)


def product_lags(blocks: Complex) -> Real:
    """Return (lag, lag) `Φ`, with `tr(W Q_a W Q_b) = Q_a Φ Q_b`.

    `W` is Hermitian and (mode, channel, mode, channel), and each `Q` acts on the channels.
    """
    modes, channels = blocks.shape[:2]
    size = fft.next_fast_len(2 * channels - 1)
    total = np.zeros((size, size))
    for row in range(modes):
        # A block below the diagonal gives the transpose of its mirror image's term.
        upper = power(fft.fft2(blocks[row, :, row:].swapaxes(0, 1), (size, size)))
        total += upper[0] + 2 * upper[1:].sum(axis=0)
    folded = _folded(_folded(fft.ifft2(total).real, channels).T, channels)
    return (folded + folded.T) / 2


def _distances(channels: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(channels), np.arange(channels)))


def _folded(circular: Real, channels: int) -> Real:
    """Add the negative lags of the first axis to the positive ones."""
    folded = circular[:channels].copy()
    folded[1:] += circular[:-channels:-1]
    return folded
