"""Least squares for `d ≈ y ∘ G a`, where `y` is 1 plus a few tones of any delay and fringe rate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydra_mpi.arrays import Complex, Mask, Real, power
from hydra_mpi.model.systematics.grid import Axis

#: The scale of a weak prior on each amplitude, which keeps degenerate tones from running away.
AMPLITUDE_SCALE = 0.3
#: The furthest that one step moves a tone, in bins. The linearisation holds no further.
LONGEST_STEP = 0.3
MOST_STEPS = 12


@dataclass(frozen=True)
class Problem:
    """What is fitted. Every time has more unflagged channels than foreground modes, or none."""

    #: (time, channel)
    vis: Complex
    #: (time, channel) known up to a factor.
    weights: Real
    #: (channel, mode) `G`.
    basis: Complex
    times: Axis
    channels: Axis


@dataclass(frozen=True)
class Tones:
    """`y = 1 + Σ amplitude · exp(2πi (delay · x_ν + rate · x_t))`, with each `x` centred."""

    #: (tone,)
    amplitude: Complex
    #: (tone, 2) delay and fringe rate, in bins.
    place: Real
    #: (tone, 2) which of them are fitted.
    free: Mask

    @staticmethod
    def none() -> "Tones":
        return Tones(np.zeros(0, complex), np.zeros((0, 2)), np.zeros((0, 2), bool))

    def __len__(self) -> int:
        return len(self.amplitude)

    def plus(self, place: Real, free: Mask) -> "Tones":
        return Tones(
            np.append(self.amplitude, 0),
            np.vstack([self.place, place]),
            np.vstack([self.free, free]),
        )

    def without(self, tone: int) -> "Tones":
        keep = np.arange(len(self)) != tone
        return Tones(self.amplitude[keep], self.place[keep], self.free[keep])

    def moved(self, step: Real) -> "Tones":
        """Add a step in the real parts, the imaginary parts, and the free places, in that order."""
        count = len(self)
        place = self.place.copy()
        place[self.free] += step[2 * count :]
        change = step[:count] + 1j * step[count : 2 * count]
        return replace(self, amplitude=self.amplitude + change, place=place)


class Fit:
    """The best foregrounds under given tones. Fields are multiplied by the root of the weights."""

    def __init__(self, problem: Problem, tones: Tones) -> None:
        self.problem, self.tones = problem, tones
        self.in_channel = np.exp(2j * np.pi * np.outer(tones.place[:, 0], problem.channels.centred))
        self.in_time = np.exp(2j * np.pi * np.outer(tones.place[:, 1], problem.times.centred))
        gain = 1 + (self.in_time.T * tones.amplitude) @ self.in_channel
        root = np.sqrt(problem.weights)
        design = (root * gain)[:, None, :] * problem.basis.T
        normal = design @ design.conj().mT
        # The ridge is for times whose flags leave some foreground mode unmeasured.
        ridge = 1e-13 * np.trace(normal, axis1=1, axis2=2).real
        normal += np.where(ridge > 0, ridge, 1)[:, None, None] * np.eye(normal.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(normal))
        #: (time, foreground mode, channel) orthonormal rows that span `y ∘ G`.
        self.span = whiten @ design
        data = root * problem.vis
        along = data.conj()[:, None, :] @ self.span.mT
        #: (time, channel) `y ∘ G a`, not weighted, and so with values under the flags.
        sky = (along.conj() @ whiten)[:, 0] @ problem.basis.T
        self.model = gain * sky
        self.sky = root * sky
        self.residual = data - root * self.model
        self.chisq = float(power(self.residual).sum())

    @property
    def variance(self) -> float:
        """The mean weighted power of what is left."""
        return self.chisq / np.count_nonzero(self.problem.weights)

    @cached_property
    def responses(self) -> Complex:
        """(column, time, channel) the model's change with each amplitude and each free place.

        What the foreground amplitudes can absorb is taken out.
        """
        tone, along = np.nonzero(self.tones.free)
        slope = 2j * np.pi * self.tones.amplitude[tone, None]
        x_channel, x_time = self.problem.channels.centred, self.problem.times.centred
        in_channel = slope * self.in_channel[tone] * np.where(along[:, None] == 0, x_channel, 1)
        in_time = self.in_time[tone] * np.where(along[:, None] == 1, x_time, 1)
        columns = np.vstack([self.in_channel, in_channel]) * self.sky[:, None, :]
        columns -= (columns @ self.span.conj().mT) @ self.span
        return np.multiply(
            columns.swapaxes(0, 1), np.vstack([self.in_time, in_time])[:, :, None], order="C"
        )

    @cached_property
    def normal_equations(self) -> tuple[Real, Real]:
        """Return `H` and `g`, such that a step `x` changes the cost by `x H x − 2 g x`."""
        count = len(self.tones)
        columns = self.responses.reshape(len(self.responses), -1)
        which = np.r_[:count, : len(columns)]
        unit = np.ones(len(which), complex)
        unit[count : 2 * count] = 1j
        conjugate = columns.conj()
        gram = (conjugate @ columns.T)[np.ix_(which, which)]
        hessian = (unit.conj()[:, None] * gram * unit).real
        gradient = (unit.conj() * (conjugate @ self.residual.ravel())[which]).real
        amplitude = self.tones.amplitude
        prior_precision = self.variance / AMPLITUDE_SCALE**2
        # A tone of no amplitude has no place: the second term holds it to about a bin.
        hessian += np.diag(
            np.where(np.arange(len(which)) < 2 * count, prior_precision, self.variance)
        )
        gradient[: 2 * count] -= prior_precision * np.r_[amplitude.real, amplitude.imag]
        return hessian, gradient

    def cost(self, variance: float) -> float:
        return self.chisq + variance * power(self.tones.amplitude).sum() / AMPLITUDE_SCALE**2


def refine(fit: Fit, tolerance: float) -> Fit:
    """Run Levenberg–Marquardt until a step would gain less than `tolerance` in chi-square."""
    damping = 0.0
    for _ in range(MOST_STEPS if len(fit.tones) else 0):
        hessian, gradient = fit.normal_equations
        places = np.arange(len(gradient)) >= 2 * len(fit.tones)
        # The amplitudes are nearly linear, so it is mostly the places that need holding back.
        scale = np.diag(hessian) * np.where(places, 1, 1e-3)
        step = np.linalg.solve(hessian + np.diag((damping + 1e-10) * scale), gradient)
        if step @ gradient < tolerance and fit.tones.amplitude.all():
            break
        while np.abs(step[places]).max(initial=0) > LONGEST_STEP:
            damping = max(4 * damping, 1e-6)
            step = np.linalg.solve(hessian + np.diag(damping * scale), gradient)
        trial = Fit(fit.problem, fit.tones.moved(step))
        if trial.cost(fit.variance) < fit.cost(fit.variance):
            fit, damping = trial, damping / 10
        else:
            damping = max(30 * damping, 1e-4)
    return fit
