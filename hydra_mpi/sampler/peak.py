"""The posterior's peak in `b` and `P`, found from the data alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hydra_mpi.likelihood import Conditional, System
from hydra_mpi.likelihood.gain_fit import Point, in_real_parts, levenberg_marquardt
from hydra_mpi.model.model import LOW_FACTOR
from hydra_mpi.numerics import Real
from hydra_mpi.sampler.proposal import log_target, newton
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps.draw_crosstalk import crosstalk_given_sky
from hydra_mpi.sampler.steps.draw_systematics import systematics_given_sky

#: The gain in log density at which to stop climbing, to start a chain and to report the peak.
ROUGH, FINE = 1.0, 1e-4
#: The most rounds of climbing, likewise, and the most of the costly ones that end it.
ROUGH_ROUNDS, FINE_ROUNDS, POLISHING_ROUNDS = 3, 500, 30
MOST_NEWTON_STEPS = 30


def find_peak(system: System, precisely: bool) -> State:
    """Climb in `b` and `P` by turns, with the sky integrated out, and put the sky at its mean.

    Each band power goes to the peak in the variable in which its prior is flat, `P` or `ln P`.
    """
    model = system.model
    fixed, prior, noise = model.fixed, model.bandpower_prior, model.baseline.noise_variance
    # A band power of exactly 0 could never leave it.
    floor = LOW_FACTOR * np.minimum(noise, prior.high)
    prior = replace(prior, low=np.where(prior.low > 0, prior.low, floor))
    point = system.given(
        np.zeros(len(system.modes), complex) if fixed.systematics is None else fixed.systematics,
        np.clip(noise, prior.low, prior.high) if fixed.bandpower is None else fixed.bandpower,
    )
    free_systematics = fixed.systematics is None and len(system.modes) > 0
    if fixed.eor is not None and fixed.foreground is not None:
        sky = system.sky_from_fields(fixed.eor, fixed.foreground)
        if free_systematics:
            fitted = systematics_given_sky(model, sky.total).mean
            point = point.with_systematics(fitted[: len(system.modes)])
        if model.crosstalk:
            sky = replace(sky, crosstalk=crosstalk_given_sky(model, point.gain * sky.total).mean)
        if fixed.bandpower is None:
            mean = prior.sum_by_bin(sky.beta) / (system.samples * prior.bin_sizes)
            point = point.with_bandpower(np.clip(mean[prior.bin_of_delay], prior.low, prior.high))
        return State(point, sky)

    tolerance = FINE if precisely else ROUGH
    stages: list[tuple[Callable[[Conditional, float], Conditional], int]]
    stages = [(climb, FINE_ROUNDS if precisely else ROUGH_ROUNDS)]
    if precisely and free_systematics:
        stages.append((_polish, POLISHING_ROUNDS))
    for improve, rounds in stages:
        for _ in range(rounds):
            before = log_target(point)
            if free_systematics:
                point = improve(point, tolerance)
            if fixed.bandpower is None:
                point = point.swept(prior, None)
            if not log_target(point) - before > tolerance:
                break
    return State(point, point.mean)


def climb(point: Conditional, tolerance: float = ROUGH) -> Conditional:
    """Fit `b` given `P`, with the sky integrated out."""
    return levenberg_marquardt(_Marginal(point), tolerance / 10, MOST_NEWTON_STEPS).at


@dataclass
class _Marginal(Point):
    at: Conditional

    @property
    def normal_equations(self) -> tuple[Real, Real]:
        ahead = newton(self.at)
        vectors = ahead.precision.vectors
        hessian = (vectors * ahead.precision.values) @ vectors.conj().T
        return in_real_parts(hessian, hessian @ (ahead.mean - self.at.systematics))

    def moved(self, step: Real) -> Self:
        return type(self)(self.at.with_systematics(self.at.systematics + step.view(complex)))

    def is_better_than(self, before: Self) -> bool:
        return log_target(self.at) > log_target(before.at)


def _polish(point: Conditional, tolerance: float) -> Conditional:
    """Climb in `b` by finite differences, which see the determinant that `gradient` leaves out."""
    from scipy.optimize import minimize

    precision = newton(point).precision
    axes = precision.vectors / np.sqrt(precision.values)

    def moved(sigmas: Real) -> Conditional:
        return point.with_systematics(point.systematics + axes @ sigmas.copy().view(complex))

    best = minimize(
        lambda sigmas: -log_target(moved(sigmas)),
        np.zeros(2 * len(axes)),
        method="BFGS",
        options={"eps": 1e-3, "gtol": np.sqrt(tolerance), "maxiter": MOST_NEWTON_STEPS},
    )
    return moved(best.x) if -best.fun > log_target(point) else point
