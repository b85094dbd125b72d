"""Integrating out each time's foreground amplitudes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.groups import Groups
from hydra_mpi.likelihood.lapack import ADJOINT, PLAIN
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Real, power

#: A combination of modes this much weaker than the strongest is lost in rounding.
LEAST_SEEN = 1e-13


@dataclass(frozen=True)
class Whitened:
    """A basis `G X` in which `N = F⁻¹ + G† |y|² w G` is the identity, for each group of times.

    Its coordinates `α` have unit variance given the EoR, and `a = X α`.
    """

    groups: Groups
    #: (group, mode, channel) the columns of `G X`. Zero for times that are left out.
    basis: Complex
    #: (group, mode, mode) the columns of `X`.
    to_amplitudes: Complex
    #: `Σ_t ln det N_t`, less its value at `y = 1`.
    log_determinant: float

    def project(self, weighted: Complex) -> Complex:
        """Return `(G X)†` times a (time, ..., channel) field."""
        return self.groups.multiply(self.basis, ADJOINT, weighted)

    def field(self, coordinates: Complex) -> Complex:
        return self.groups.multiply(self.basis, PLAIN, coordinates)

    @cached_property
    def variance(self) -> Real:
        """(group, channel) the foreground's, given the EoR."""
        return power(self.basis).sum(axis=1)

    def amplitudes(self, coordinates: Complex) -> Complex:
        return self.groups.multiply(self.to_amplitudes, PLAIN, coordinates)


class ForegroundSpace:
    """The foreground modes, whitened once for `y = 1` and from there for any `y`.

    Flags can make `N` nearly singular. The first whitening is by QR and SVD, which do not square
    its condition number, and leave the second a matrix close to the identity.
    """

    def __init__(self, model: Model, groups: Groups) -> None:
        basis, precision = model.foregrounds.basis, model.foregrounds.precision
        channels, count = basis.shape
        #: (mode, mode) `R` with `R† R = F⁻¹`. It has no rows under the flat prior.
        self.prior_root: Complex = np.zeros((0, count), complex)
        if precision is not None:
            self.prior_root = np.linalg.cholesky(precision).conj().T.astype(complex)
        self._groups = groups
        norms = np.linalg.norm(basis, axis=0)
        self._basis = np.zeros((len(groups.leaders), count, channels), complex)
        self._to_amplitudes = np.zeros((len(groups.leaders), count, count), complex)
        self._prior = np.tile(np.eye(count, dtype=complex), (len(groups.leaders), 1, 1))
        for group, time in enumerate(groups.leaders):
            if model.informative[time]:
                root = np.sqrt(model.baseline.weights[time])
                seen = root > 0
                q, r = np.linalg.qr(np.vstack([root[seen, None] * basis[seen], self.prior_root]))
                # Wide flags can hide a combination of modes altogether. It is left at zero.
                left, values, right = np.linalg.svd(r / norms)
                kept = np.count_nonzero(values > LEAST_SEEN * values.max(initial=0))
                data_part, prior_part = np.split(q @ left[:, :kept], [seen.sum()])
                self._to_amplitudes[group, :kept] = (
                    right[:kept].conj() / values[:kept, None] / norms
                )
                self._basis[group] = self._to_amplitudes[group] @ basis.T
                self._basis[group][:kept, seen] = data_part.T / root[seen]
                self._prior[group, :kept, :kept] = prior_part.T @ prior_part.conj()

    def whiten(self, effective: Real) -> Whitened:
        """Whiten for the (group, channel) weights `|y|² w`."""
        basis, to_amplitudes = self._basis.copy(), self._to_amplitudes.copy()
        logs = stacks.whiten(basis, to_amplitudes, effective, self._prior)
        if np.isnan(logs).any():
            raise np.linalg.LinAlgError("the foregrounds' precision is not positive definite")
        return Whitened(self._groups, basis, to_amplitudes, float(logs @ self._groups.sizes))

    def penalty(self, amplitudes: Complex) -> float:
        """Return `Σ_t a† F⁻¹ a`."""
        in_prior_sigmas = amplitudes @ self.prior_root.T
        return float(np.vdot(in_prior_sigmas, in_prior_sigmas).real)
