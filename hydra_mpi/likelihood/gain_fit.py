"""Least squares for the gain: `d ≈ y ∘ G a`, with each time's amplitudes `a` solved for exactly."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from hydra_mpi.numerics import Complex, Real, power


class Point(ABC):
    """A trial gain, with a quadratic model of its cost in some real coordinates."""

    @property
    @abstractmethod
    def normal_equations(self) -> tuple[Real, Real]:
        """`H` and `g`, such that a step `x` changes the cost by `x H x − 2 g x`."""

    @abstractmethod
    def moved(self, step: Real) -> Self: ...

    @abstractmethod
    def is_better_than(self, before: Self) -> bool: ...

    def reach(self) -> Real | float:
        """Return how far one step may go in each coordinate. The nearly linear have no limit."""
        return np.inf

    def may_stop(self) -> bool:
        return True


P = TypeVar("P", bound=Point)


def levenberg_marquardt(point: P, tolerance: float, most_steps: int = 12) -> P:
    """Descend until a step would lower the cost by less than `tolerance`.

    SciPy's factorises the whole Jacobian in real numbers: for 12 modes on 3,300 × 120 samples it
    took 16 s and 910 MB, against 2 s and 350 MB. Nor can it take a cost with a determinant in it.
    """
    damping = 0.0
    for _ in range(most_steps):
        hessian, gradient = point.normal_equations
        reach = point.reach()
        scale = np.diag(hessian) * np.where(np.isfinite(reach), 1, 1e-3)
        step = np.linalg.solve(hessian + np.diag((damping + 1e-10) * scale), gradient)
        if step @ gradient < tolerance and point.may_stop():
            break
        while (np.abs(step) > reach).any():
            damping = max(4 * damping, 1e-6)
            step = np.linalg.solve(hessian + np.diag(damping * scale), gradient)
        trial = point.moved(step)
        if trial.is_better_than(point):
            point, damping = trial, damping / 10
        else:
            damping = max(30 * damping, 1e-4)
    return point


def in_real_parts(hessian: Complex, gradient: Complex) -> tuple[Real, Real]:
    """Return normal equations in complex amplitudes for steps that are `amplitudes.view(float)`."""
    rotation = np.array([[0, -1], [1, 0]])
    real = np.kron(hessian.real, np.eye(2)) + np.kron(hessian.imag, rotation)
    return real, np.ascontiguousarray(gradient).view(float)


class ForegroundFit:
    """The best foregrounds under a given gain. Fields are multiplied by the root of the weights."""

    def __init__(self, vis: Complex, weights: Real, basis: Complex, gain: Complex) -> None:
        """`basis` is (channel, mode), with orthonormal columns. The rest are (time, channel)."""
        root, count = np.sqrt(weights), basis.shape[1]
        self.weights, self.gain, self._basis, self._seen = weights, gain, basis, root * gain
        products = (basis[:, :, None] * basis.conj()[:, None, :]).reshape(len(basis), -1)
        normal = (power(self._seen) @ products).reshape(len(vis), count, count)
        # The ridge is for times whose flags leave some foreground mode unmeasured.
        ridge = 1e-13 * np.trace(normal, axis1=1, axis2=2).real
        normal += np.where(ridge > 0, ridge, 1)[:, None, None] * np.eye(count)
        self._whiten = np.linalg.inv(np.linalg.cholesky(normal))
        sky = self._smooth(root * vis)
        # A second pass recovers what the ridge and rounding leave of bright foregrounds.
        sky += self._smooth(root * vis - self._seen * sky)
        #: (time, channel) `y ∘ G a`, not weighted, and so with values under the flags.
        self.model = gain * sky
        self.sky = root * sky
        self.residual = root * (vis - self.model)
        self.chisq = float(power(self.residual).sum())

    @property
    def variance(self) -> float:
        """The mean weighted power of what is left."""
        return self.chisq / np.count_nonzero(self.weights)

    @cached_property
    def span(self) -> Complex:
        """(time, foreground mode, channel) orthonormal rows that span `y ∘ G`."""
        return (self._whiten @ self._basis.T) * self._seen[:, None]

    def unabsorbed(self, fields: Complex) -> Complex:
        """Take out of (..., time, channel) fields what the foreground amplitudes can absorb."""
        return fields - self._seen * self._smooth(fields)

    def _smooth(self, fields: Complex) -> Complex:
        sums = ((fields * self._seen.conj()) @ self._basis.conj()).conj()
        amplitudes = (self._whiten @ sums[..., None]).conj().mT @ self._whiten
        return amplitudes[..., 0, :] @ self._basis.T


class GainFit(ForegroundFit, Point):
    """`y = 1 + Σ b_m h_m`, with `b ~ CN(0, prior_std² I)`."""

    def __init__(
        self,
        vis: Complex,
        weights: Real,
        basis: Complex,
        modes: Complex,
        prior_std: float,
        amplitudes: Complex,
    ) -> None:
        super().__init__(vis, weights, basis, 1 + np.tensordot(amplitudes, modes, 1))
        self._given = vis, weights, basis, modes, prior_std
        self.amplitudes, self._modes = amplitudes, modes
        # The EoR counts as noise here, so the prior weighs more by the same factor.
        self._prior = max(1, self.variance) / prior_std**2

    @cached_property
    def responses(self) -> Complex:
        """(mode, time, channel) the model's change with each amplitude."""
        responses = self._modes * self.sky
        for response in responses:
            response[:] = self.unabsorbed(response)
        return responses

    @cached_property
    def normal_equations(self) -> tuple[Real, Real]:
        columns = self.responses.reshape(len(self._modes), -1)
        conjugate = columns.conj()
        hessian = conjugate @ columns.T + self._prior * np.eye(len(columns))
        gradient = conjugate @ self.residual.ravel() - self._prior * self.amplitudes
        # In units of the level that is left, whatever the weights' scale.
        return in_real_parts(hessian / self.variance, gradient / self.variance)

    def moved(self, step: Real) -> Self:
        return type(self)(*self._given, self.amplitudes + step.view(complex))

    def is_better_than(self, before: Self) -> bool:
        growth = power(self.amplitudes).sum() - power(before.amplitudes).sum()
        return bool(self.chisq + before._prior * growth < before.chisq)


def fit_gain(
    vis: Complex, weights: Real, basis: Complex, modes: Complex, prior_std: float
) -> GainFit:
    """Fit (mode, time, channel) `modes` of the gain, and (channel, mode) foregrounds `basis`.

    The result has the `amplitudes`, the `gain` and the `residual`.
    """
    start = np.zeros(len(modes), complex)
    fit = GainFit(vis, weights, np.linalg.qr(basis)[0], modes, prior_std, start)
    return levenberg_marquardt(fit, 0.01, 30) if len(modes) and fit.chisq else fit
