"""Least squares for `d ≈ y ∘ G a`, where `y` is 1 plus a few tones of any delay and fringe rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hydra_mpi.likelihood.gain_fit import ForegroundFit, Point, levenberg_marquardt
from hydra_mpi.model.systematics.grid import Axis
from hydra_mpi.numerics import Complex, Mask, Real, power

#: The scale of a weak prior on each amplitude, which keeps degenerate tones from running away.
AMPLITUDE_SCALE = 0.3
#: The furthest that one step moves a tone, in bins. The linearisation holds no further.
LONGEST_STEP = 0.3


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


class Fit(ForegroundFit, Point):
    """The best foregrounds under given tones."""

    def __init__(self, problem: Problem, tones: Tones) -> None:
        self.problem, self.tones = problem, tones
        self.in_channel = np.exp(2j * np.pi * np.outer(tones.place[:, 0], problem.channels.centred))
        self.in_time = np.exp(2j * np.pi * np.outer(tones.place[:, 1], problem.times.centred))
        gain = 1 + (self.in_time.T * tones.amplitude) @ self.in_channel
        super().__init__(problem.vis, problem.weights, problem.basis, gain)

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
        columns = np.vstack([self.in_channel, in_channel])[:, None] * self.sky
        return self.unabsorbed(columns) * np.vstack([self.in_time, in_time])[:, :, None]

    @cached_property
    def normal_equations(self) -> tuple[Real, Real]:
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

    def moved(self, step: Real) -> Self:
        return type(self)(self.problem, self.tones.moved(step))

    def is_better_than(self, before: Self) -> bool:
        growth = power(self.tones.amplitude).sum() - power(before.tones.amplitude).sum()
        return bool(self.chisq + before.variance * growth / AMPLITUDE_SCALE**2 < before.chisq)

    def reach(self) -> Real:
        return np.repeat([np.inf, LONGEST_STEP], [2 * len(self.tones), self.tones.free.sum()])

    def may_stop(self) -> bool:
        return bool(self.tones.amplitude.all())


def refine(fit: Fit, tolerance: float) -> Fit:
    """Improve the tones until a step would gain less than `tolerance` in chi-square."""
    return levenberg_marquardt(fit, tolerance) if len(fit.tones) else fit
