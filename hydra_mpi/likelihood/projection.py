"""A baseline's whitened data, with each time's foreground integrated out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hydra_mpi.numerics import Complex, Index, Real


@dataclass(frozen=True)
class Projection:
    """`K_t = √w (I − B_t B_t†) √w`, for orthonormal `B_t` that span `√w G`."""

    #: (time, channel) `√w`.
    roots: Real
    #: (time, channel, mode) `B`. It is real if `G` is.
    span: Complex

    @classmethod
    def of(cls, weights: Real, basis: Complex) -> Self:
        """Take (time, channel) weights and the (channel, mode) `G`.

        Nothing is left of a time that has no more unflagged channels than `G` has modes.
        """
        roots = np.sqrt(weights)
        if not basis.imag.any():
            basis = basis.real  # type: ignore[assignment]
        # Flagged channels go last, where Householder's QR leaves them zero however ill-conditioned
        # the flags make the modes.
        order = np.argsort(weights == 0, axis=1, kind="stable")
        span = np.zeros((*weights.shape, basis.shape[1]), basis.dtype)
        ordered = np.linalg.qr(np.take_along_axis(roots, order, 1)[..., None] * basis[order]).Q
        span[np.arange(len(order))[:, None], order] = ordered
        return cls(roots, span)

    def __getitem__(self, times: Index | slice) -> "Projection":
        return Projection(self.roots[times], self.span[times])

    def clean(self, whitened: Complex) -> Complex:
        """Apply `I − B B†` to (time, channel) or (time, channel, column) whitened values."""
        columns = np.ascontiguousarray(whitened, complex).reshape(*self.roots.shape, -1)
        if np.isrealobj(self.span):
            fitted = (self.span @ (self.span.mT @ columns.view(float))).view(complex)
        else:
            fitted = self.span @ (self.span.mT.conj() @ columns)
        return (columns - fitted).reshape(whitened.shape)

    def total(self, shares: Real) -> Complex:
        """Return the (channel, channel) `Σ_t share_t K_t`."""
        roots = self.roots * np.sqrt(shares)[:, None]
        low_rank = (roots[..., None] * self.span).swapaxes(0, 1).reshape(roots.shape[1], -1)
        return np.diag(np.sum(roots**2, axis=0)) - low_rank @ low_rank.conj().T
