"""Integrating out each time's foreground through one basis that all times share.

A basis for each time, as `ForegroundSpace` keeps, is the size of the data times the modes. Here a
time has only a small matrix, unless its flags make that too ill-conditioned.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydra_mpi.likelihood import stacks
from hydra_mpi.likelihood.foregrounds import ForegroundSpace, Whitened
from hydra_mpi.likelihood.groups import Groups
from hydra_mpi.likelihood.lapack import ADJOINT, PLAIN
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Real, power

#: A time whose `N` has a condition number above this, in the shared basis, keeps its own basis.
WORST_CONDITION = 1e4


def _space_of(model: Model, weights: Real) -> ForegroundSpace:
    """Return the foregrounds of times with these weights, each a group of its own."""
    times = replace(model, baseline=replace(model.baseline, weights=weights))
    times = replace(times, informative=np.logical_or(weights.any(axis=1), model.informative.all()))
    return ForegroundSpace(times, Groups.from_labels(np.arange(len(weights))))


class SharedSpace(ForegroundSpace):
    def __init__(self, model: Model) -> None:
        weights = model.baseline.weights
        mean = weights[model.informative].mean(axis=0, keepdims=True)
        space = _space_of(model, mean)
        common, self.prior_root = space.whiten(mean), space.prior_root
        #: (mode, channel) and (mode, mode): as in `Whitened`, for the times' mean weights.
        self.basis, self.to_amplitudes = common.basis[0], common.to_amplitudes[0]
        self.times = Groups.from_labels(np.arange(len(weights)))
        count = len(self.basis)
        products = np.einsum("if,jf->fij", self.basis, self.basis.conj(), order="C")
        self.products = products.reshape(-1, count**2).view(float)
        in_sigmas = self.to_amplitudes @ self.prior_root.T
        self._prior = in_sigmas @ in_sigmas.conj().T + np.diag(~self.basis.any(axis=1))
        values = np.linalg.eigvalsh(self._normal(weights))
        #: The times that keep their own basis.
        self.apart = np.flatnonzero(
            ~model.informative | (values[:, -1] >= WORST_CONDITION * values[:, 0])
        )
        self._own = _space_of(model, weights[self.apart]) if len(self.apart) else None
        self._plain_determinant = 0.0
        self._plain_determinant = self.whiten(weights).log_determinant

    def _normal(self, effective: Real) -> Complex:
        sums = (effective @ self.products).view(complex)
        return sums.reshape(-1, *self._prior.shape) + self._prior

    def whiten(self, effective: Real) -> "SharedWhitened":  # type: ignore[override]
        count, normal = len(self.basis), self._normal(effective)
        normal[self.apart] = np.eye(count)
        factors = stacks.factors_at(normal, np.full(count, np.inf))
        mixing = np.tile(np.eye(count, dtype=complex), (len(normal), 1, 1))
        stacks.solve(factors, self.times.starts * count, ADJOINT, mixing.reshape(-1, count))
        logs = stacks.log_determinant(factors, self.times.starts, np.ones(count))
        own = self._own.whiten(effective[self.apart]) if self._own else None
        logs += own.log_determinant if own else 0
        return SharedWhitened(self, mixing, own, logs - self._plain_determinant)


@dataclass(frozen=True)
class SharedWhitened:
    """Does what `Whitened` does. The basis of a time is its `mixing` times the shared one."""

    space: SharedSpace
    #: (time, mode, mode)
    mixing: Complex
    #: Of the times that are `apart`.
    own: Whitened | None
    log_determinant: float

    def project(self, weighted: Complex) -> Complex:
        return self._multiply("basis", ADJOINT, weighted)

    def project_amplitudes(self, gradient: Complex) -> Complex:
        """Apply the adjoint of `amplitudes`."""
        return self._multiply("to_amplitudes", ADJOINT, gradient)

    def field(self, coordinates: Complex) -> Complex:
        return self._multiply("basis", PLAIN, coordinates)

    def amplitudes(self, coordinates: Complex) -> Complex:
        return self._multiply("to_amplitudes", PLAIN, coordinates)

    def basis_at(self, times: slice) -> Complex:
        """Return the (time, mode, channel) basis of some times."""
        basis = self.mixing[times] @ self.space.basis
        if self.own:
            apart = self.space.apart
            inside = (times.start <= apart) & (apart < times.stop)
            basis[apart[inside] - times.start] = self.own.basis[inside]
        return basis

    @cached_property
    def variance(self) -> Real:
        inverse = (self.mixing.conj().mT @ self.mixing).reshape(len(self.mixing), -1)
        variance = inverse.view(float) @ self.space.products.T
        if self.own:
            variance[self.space.apart] = power(self.own.basis).sum(axis=1)
        return variance

    def _multiply(self, matrix: str, form: int, values: Complex) -> Complex:
        """Apply each time's `basis` or `to_amplitudes`, or its adjoint."""
        space, shared = self.space, getattr(self.space, matrix)
        if form == PLAIN:
            out = _times(space.times.multiply(self.mixing, form, values), shared)
        else:
            out = space.times.multiply(self.mixing, form, _times(values, shared.conj().T))
        if self.own:
            own = getattr(self.own, matrix)
            out[space.apart] = self.own.groups.multiply(own, form, values[space.apart])
        return out


def _times(values: Complex, matrix: Complex) -> Complex:
    """Multiply the last axis by a matrix, in one call of BLAS."""
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)
