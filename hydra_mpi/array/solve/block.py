"""One segment's likelihood of the band powers, with the EoR integrated out.

With `S = I ⊗ Σ θ_b Q_b`: `A = I + K S`, `u = A⁻¹ h`, `W = A⁻¹ K`, and `ln L = h†Su − ln det A`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hydra_mpi.array.reduce.sums import Gaussian
from hydra_mpi.array.toeplitz import matrices, power_lags, product_lags
from hydra_mpi.numerics import Complex, Real, eigh, power

#: Eigenvalues of `Q_b` under this share of the largest are left out.
FAINTEST_DELAY_MODE = 1e-10
#: An element of `F` under this share of the largest would be spoilt by the rounding of FFTs.
ROUNDED = 1e-10


class Filtered(NamedTuple):
    log_likelihood: float
    #: (mode, channel) `u`.
    data: Complex
    #: (mode, channel, mode, channel) `W`, which is the covariance of `u`.
    weights: Complex


def signal_root(bandpowers: Real, covariances: Real) -> Real:
    """Return (channel, channel) `R`, with `R Rᵀ = Σ θ_b Q_b`."""
    covariance = matrices(bandpowers @ covariances)
    try:
        return np.asarray(np.linalg.cholesky(covariance), float)
    except np.linalg.LinAlgError:  # Some band powers are zero.
        values, vectors = eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


def low_rank_root(covariance: Real) -> Real:
    """Return (channel, rank) `R`, with `R Rᵀ = Q_b`."""
    values, vectors = eigh(covariance)
    kept = values > max(FAINTEST_DELAY_MODE * values[-1], 0)
    return vectors[:, kept] * np.sqrt(values[kept])


def over_channels(matrix: Real, values: Complex) -> Complex:
    """Apply `I ⊗ matrixᵀ` to the first axis, which runs over modes and then channels."""
    rows = np.ascontiguousarray(values).reshape(len(values) // len(matrix), len(matrix), -1)
    return (matrix.T @ rows.view(float)).view(values.dtype).reshape(-1, *values.shape[1:])


def log_likelihood(gaussian: Gaussian, root: Real) -> float:
    return _factorise(gaussian, root)[0]


def filtered(gaussian: Gaussian, root: Real) -> Filtered:
    channels = len(root)
    value, data, weights = 0.0, gaussian.information, gaussian.precision
    if root.any():
        value, factor, coupling, projected = _factorise(gaussian, root)
        shared = linalg.solve_triangular(factor, coupling, lower=True, check_finite=False)
        adjoint = shared.conj().T
        data, weights = data - adjoint @ projected, weights - adjoint @ shared
    modes = len(data) // channels
    return Filtered(value, data.reshape(modes, channels), weights.reshape((modes, channels) * 2))


def fisher_lags(result: Filtered, covariances: Real) -> Real:
    """Return the (bin, lag) rows whose product with any `Q_b` is `F_ab = tr(W Q_a W Q_b)`."""
    rows = covariances @ product_lags(result.weights)
    diagonal = np.sum(rows * covariances, axis=1)
    # `F_aa` falls as `1 / θ_a²`. Taking a bright bin's delays out of `W` first keeps its digits.
    for number in np.flatnonzero((diagonal < ROUNDED * diagonal.max()) & covariances.any(axis=1)):
        root = low_rank_root(matrices(covariances[number]))
        seen = over_channels(root, result.weights.reshape(result.data.size, -1))
        rows[number] = power_lags(seen.reshape(-1, len(root)))
    return rows


def _factorise(gaussian: Gaussian, root: Real) -> tuple[float, Complex, Complex, Complex]:
    """Return `ln L`, the Cholesky factor `C` of `I + RᵀKR`, `RᵀK` and `C⁻¹Rᵀh`."""
    coupling = over_channels(root, gaussian.precision)
    inner = over_channels(root, coupling.conj().T)
    inner[np.diag_indices(len(inner))] += 1
    factor = linalg.cholesky(inner, lower=True, overwrite_a=True, check_finite=False)
    data = over_channels(root, gaussian.information)
    projected = linalg.solve_triangular(factor, data, lower=True, check_finite=False)
    value = power(projected).sum() - 2 * np.log(factor.diagonal().real).sum()
    return float(value), factor, coupling, projected
