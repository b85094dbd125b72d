"""The Gauss–Newton proposal for the systematics amplitudes."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hydra_mpi.arrays import Complex, Real, power
from hydra_mpi.sampler.linear import Conditional
from hydra_mpi.sampler.random import complex_normal


@dataclass(frozen=True)
class Precision:
    """`Q`, the data's curvature plus the prior's, diagonalised."""

    values: Real
    vectors: Complex

    @classmethod
    def of(cls, curvature: Complex, prior_std: float) -> "Precision":
        values, vectors = np.linalg.eigh(curvature)
        # Where modes are degenerate, rounding can outweigh the prior and have either sign.
        return cls(np.maximum(values, 1e-15 * abs(values[-1])) + prior_std**-2, vectors)

    def solve(self, vector: Complex) -> Complex:
        return self.vectors @ (vector @ self.vectors.conj() / self.values)


@dataclass(frozen=True)
class Gaussian:
    """`CN(mean, Q⁻¹)`"""

    mean: Complex
    precision: Precision

    def draw(self, rng: Generator) -> Complex:
        scatter = complex_normal(rng, self.mean.shape) / np.sqrt(self.precision.values)
        return self.mean + self.precision.vectors @ scatter

    def log_density(self, point: Complex) -> float:
        offsets = (point - self.mean) @ self.precision.vectors.conj()
        return float(np.sum(np.log(self.precision.values) - self.precision.values * power(offsets)))


@dataclass(frozen=True)
class Proposal:
    """What burn-in tunes."""

    #: The share of the Newton step to take, if it is under 1.
    step: float = 1.0
    #: One `Q` for all states, or None to compute it at each.
    frozen: Precision | None = None

    def around(self, conditional: Conditional, step: float) -> Gaussian:
        """Return `CN(b + h Q⁻¹ g, h (2 − h) Q⁻¹)`, exact for a Gaussian target at any step `h`."""
        prior_std = conditional.system.model.systematics.prior_std
        precision = self.frozen or Precision.of(conditional.curvature, prior_std)
        gradient = conditional.gradient - conditional.systematics / prior_std**2
        return Gaussian(
            conditional.systematics + step * precision.solve(gradient),
            Precision(precision.values / (step * (2 - step)), precision.vectors),
        )


def log_target(conditional: Conditional) -> float:
    """Return `ln p(b | P, d)` up to a constant, or −∞ where the algebra breaks down."""
    prior_std = conditional.system.model.systematics.prior_std
    try:
        value = conditional.log_likelihood - power(conditional.systematics).sum() / prior_std**2
    except np.linalg.LinAlgError:
        return -np.inf
    return float(value) if np.isfinite(value) else -np.inf
