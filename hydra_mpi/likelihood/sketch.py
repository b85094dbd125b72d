"""The curvature in `b` as a cheap function of `P`, with `b` and the sky held where they were."""

from dataclasses import dataclass

import numpy as np

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.lapack import PLAIN
from hydra_mpi.numerics import Complex, Index, Real, power, to_delay

#: The share of the curvature that may be lost by keeping only the leading patterns in time.
LOST = 0.003


@dataclass(frozen=True)
class Sketch:
    """`direct − Σ c† (A + 1/P)⁻¹ c`: what the data say of `b`, less what the EoR can mimic."""

    #: (mode, mode)
    direct: Complex
    #: `A`, as a stack.
    precision: Complex
    #: (block + 1,) each block's first vector.
    starts: Index
    #: (vector, mode, element) `c`.
    couplings: Complex

    def curvature(self, bandpower: Real) -> Complex:
        return self.through(stacks.factors_at(self.precision, bandpower))

    def through(self, factors: Complex) -> Complex:
        """Return the curvature, given the Cholesky factors of `A + 1/P`."""
        hidden = self.couplings.copy()
        rows = hidden.reshape(-1, hidden.shape[-1])
        stacks.solve(factors, self.starts * len(self.direct), PLAIN, rows)
        return self.direct - gram(hidden)


def condensed(response: Complex, precision: Complex, bandpower: Real) -> Sketch:
    """Sketch independent times as one block, and as a few patterns in time.

    `response` is (time, mode, channel): the change of sky that would mimic each mode. `precision`
    is the times' mean `A`, as one matrix of a stack.
    """
    lower = np.tril(precision.T)
    matrix = lower + np.tril(lower, -1).conj().T
    shifts = to_delay(response)
    # The patterns are ranked by their part in each mode's curvature, at these band powers.
    kernel = matrix @ np.linalg.solve(matrix + np.diag(1 / bandpower), np.diag(1 / bandpower))
    values, vectors = np.linalg.eigh(kernel)
    parts = shifts @ (vectors.conj() * np.sqrt(values.clip(0)))
    parts /= np.sqrt(power(parts).sum(axis=(0, 2)).clip(1e-300))[:, None]
    patterns, sizes, _ = np.linalg.svd(parts.reshape(len(parts), -1), full_matrices=False)
    count = 1 + np.searchsorted(np.cumsum(sizes**2), (1 - LOST) * np.sum(sizes**2))
    leading = np.tensordot(patterns[:, :count].conj(), shifts, (0, 0))
    couplings = leading @ matrix.T
    direct = (leading.conj() @ couplings.mT).sum(axis=0)
    return Sketch(direct, precision[None], np.array([0, len(couplings)]), couplings)


def gram(columns: Complex) -> Complex:
    """Return the inner products between the modes of a (any, mode, any) array."""
    return (columns.conj() @ columns.mT).sum(axis=0)
