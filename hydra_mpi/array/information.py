"""What some times of one member say of the EoR, once all that is its own is integrated out."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.array.projection import Projection
from hydra_mpi.array.sums import Gaussian
from hydra_mpi.arrays import Complex, Index, Real, power

#: Times are taken this many at once, so that their (channel, channel) matrices stay in the cache.
CHUNK = 48
#: A free amplitude's prior is this weak against the data, which keeps dependent templates finite.
RIDGE = 1e-12


@dataclass(frozen=True)
class Templates:
    """`J`: patterns in the data whose amplitudes are not known."""

    #: (time, channel, template)
    values: Complex
    #: (template,) of their amplitudes' prior, or 0 for a flat one.
    precision: Real

    def __getitem__(self, times: Index) -> "Templates":
        return Templates(self.values[times], self.precision)

    def whitened(self, projection: Projection) -> Complex:
        """Return (time, channel, template) `Y`, with `Y Y† = J N⁻¹ J†` for the whitened data."""
        columns = projection.roots[..., None] * self.values
        if not columns.size:
            return columns
        ridge = RIDGE * power(columns).sum(axis=(0, 1))
        prior = np.diag(np.sqrt(np.maximum(self.precision + ridge, 1e-300)))
        stacked = np.vstack([projection.clean(columns).reshape(-1, len(prior)), prior])
        return np.linalg.qr(stacked).Q[: -len(prior)].reshape(columns.shape)


def without(whitened: Complex, cleaned: Complex) -> Complex:
    """Take the best fit of whitened templates from (time, channel) whitened data."""
    return cleaned - whitened @ np.tensordot(cleaned, whitened.conj(), 2)


def integrate(
    cleaned: Complex, projection: Projection, templates: Templates, basis: Real, phase: Complex
) -> Gaussian:
    """Return `K` and `h` for the EoR `phase ∘ U Z`, with `U` the (time, mode) `basis`.

    `cleaned` holds the whitened data less their foregrounds. `phase` is (time, 1 or channel).
    """
    precision = _precision(projection, basis, phase)
    unwound = projection.roots * phase.conj()
    whitened = templates.whitened(projection)
    if whitened.size:
        coupling = np.tensordot(basis.T, unwound[..., None] * whitened, 1)
        coupling = coupling.reshape(len(precision), -1)
        precision = precision - coupling @ coupling.conj().T
        cleaned = without(whitened, cleaned)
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
