"""The Gauss–Newton proposal for the systematics amplitudes."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import Conditional, Sketch
from hydra_mpi.numerics import Complex, Real, complex_normal, power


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

    def divergence(self, other: "Precision") -> float:
        """Return the Kullback–Leibler divergence of `CN(0, Q⁻¹)` from the same with `other`."""
        overlaps = power(other.vectors.conj().T @ self.vectors)
        trace = other.values @ overlaps @ (1 / self.values)
        return float(trace - np.sum(1 + np.log(other.values / self.values)))


@dataclass(frozen=True)
class ComplexNormal:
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

    #: The share of the Newton step to take. Above 1 the move is over-relaxed.
    step: float = 1.0
    #: Gives a `Q` that depends on `P` alone. Without it `Q` is computed at both ends of a move.
    sketch: Sketch | None = None


def newton(
    point: Conditional, step: float = 1.0, precision: Precision | None = None
) -> ComplexNormal:
    """Return `CN(b + h Q⁻¹ g, h (2 − h) Q⁻¹)`, exact for a Gaussian target at any step `h`."""
    prior_std = point.system.model.systematics.prior_std
    precision = precision or Precision.of(point.curvature, prior_std)
    gradient = point.gradient - point.systematics / prior_std**2
    return ComplexNormal(
        point.systematics + step * precision.solve(gradient),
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
