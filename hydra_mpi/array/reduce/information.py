"""What some times of one member say of the EoR, once all that is its own is integrated out."""

import numpy as np

from hydra_mpi.array.reduce.sums import Gaussian
from hydra_mpi.likelihood.projection import Projection
from hydra_mpi.numerics import Complex, Real, power

#: Times are taken this many at once, so that their (channel, channel) matrices stay in the cache.
CHUNK = 48
#: A combination of templates is left free if its prior gives it this share of the noise's power,
NOTABLE = 0.1
#: and if it is not lost in the rounding of the strongest.
ROUND_OFF = 1e-20


def free_patterns(templates: Complex, projection: Projection) -> Complex:
    """Return (time, channel, pattern) orthonormal columns that span the whitened templates.

    `templates` is (time, channel, template), scaled to amplitudes of unit variance. A pattern is
    either wholly free or absent. Under a finite prior that is wider than the truth, the estimate
    would subtract power that is not there.
    """
    columns = projection.roots[..., None] * templates
    if not columns.size:
        return columns
    cleaned = projection.clean(columns).reshape(-1, columns.shape[2])
    patterns, roots, _ = np.linalg.svd(cleaned, full_matrices=False)
    free = roots**2 > max(NOTABLE, ROUND_OFF * power(columns).sum())
    return patterns[:, free].reshape(*columns.shape[:2], np.count_nonzero(free))


def without(patterns: Complex, cleaned: Complex) -> Complex:
    """Take the best fit of `free_patterns` from (time, channel) whitened data."""
    return cleaned - patterns @ np.tensordot(cleaned, patterns.conj(), 2)


def integrate(
    cleaned: Complex, projection: Projection, templates: Complex, basis: Real, phase: Complex
) -> Gaussian:
    """Return `K` and `h` for the EoR `phase ∘ U Z`, with `U` the (time, mode) `basis`.

    `cleaned` holds the whitened data less their foregrounds. `phase` is (time, 1 or channel).
    """
    precision = _precision(projection, basis, phase)
    unwound = projection.roots * phase.conj()
    patterns = free_patterns(templates, projection)
    if patterns.size:
        coupling = np.tensordot(basis.T, unwound[..., None] * patterns, 1)
        coupling = coupling.reshape(len(precision), -1)
        precision = precision - coupling @ coupling.conj().T
        cleaned = without(patterns, cleaned)
    return Gaussian(precision, (basis.T @ (unwound * cleaned)).ravel())


def _precision(projection: Projection, basis: Real, phase: Complex) -> Complex:
    """Return `Σ_t (U_tᵀ U_t) ⊗ K_t`. A phase that is the same in all channels cancels."""
    modes, channels = basis.shape[1], projection.roots.shape[1]
    rows, columns = np.triu_indices(modes)
    products = (basis[:, rows] * basis[:, columns]).T
    scale = projection.roots * phase.conj() if phase.shape[1] > 1 else projection.roots
    dtype = np.result_type(scale, projection.span)
    blocks = np.zeros((len(rows), channels, channels), dtype)
    flat = blocks.reshape(len(rows), -1).view(float)
    for start in range(0, len(basis), CHUNK):
        times = slice(start, start + CHUNK)
        low_rank = scale[times, :, None] * projection.span[times]
        # With a copy for the second factor, NumPy calls the faster of BLAS's two routines.
        outer = low_rank @ np.conj(low_rank).mT
        flat -= products[:, times] @ outer.reshape(len(outer), -1).view(float)
    blocks[:, np.arange(channels), np.arange(channels)] += products @ projection.roots**2
    precision = np.empty((modes, channels, modes, channels), dtype)
    precision[rows, :, columns] = precision[columns, :, rows] = blocks
    return precision.reshape(modes * channels, -1)
