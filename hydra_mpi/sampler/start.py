"""Where a chain starts: near the posterior's peak, found from the data alone."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hydra_mpi.model.priors import LOW_FACTOR
from hydra_mpi.sampler.linear import Conditional, Sky, System
from hydra_mpi.sampler.proposal import Gaussian, Proposal, log_target
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps.draw_systematics import systematics_given_sky

#: The gain in log density at which to stop climbing, to start a chain and to report the peak.
ROUGH, FINE = 1.0, 1e-4
#: The most rounds of climbing, likewise.
ROUGH_ROUNDS, FINE_ROUNDS = 3, 500
MOST_NEWTON_STEPS, MOST_HALVINGS = 30, 12
#: Starting amplitudes are this many times as scattered as their posterior.
DISPERSION = 2.0


def dispersed_start(system: System, held: list[str], at_peak: bool, rng: Generator) -> State:
    """Return a random state around the peak, wider than the posterior so that R-hat can tell.

    `at_peak` says that something is held at its best fit, which must then be found precisely.
    """
    state = find_peak(system) if at_peak else find_peak(system, ROUGH, ROUGH_ROUNDS)
    if "sky" in held:
        return state
    point, prior = state.conditional, system.model.bandpower_prior
    if "bandpower" not in held:
        drawn = point.swept(prior, rng).bandpower
        scattered = drawn * np.exp(rng.standard_normal(len(drawn)) / np.sqrt(system.samples))
        point = point.with_bandpower(np.clip(scattered, prior.low, prior.high))
    if "systematics" not in held:
        point = _climb(point, ROUGH)
        near = Gaussian(point.systematics, Proposal().around(point, 1.0).precision)
        offset = DISPERSION * (near.draw(rng) - point.systematics)
        # Where the posterior is far from Gaussian, its curvature promises too much room.
        floor = log_target(point) - 3 * DISPERSION**2 * (len(offset) + 2)
        for halving in range(MOST_HALVINGS):
            trial = point.with_systematics(point.systematics + offset / 2**halving)
            if log_target(trial) > floor:
                return State(trial)
    return State(point)


def find_peak(system: System, tolerance: float = FINE, rounds: int = FINE_ROUNDS) -> State:
    """Climb to the peak in `b` and `P` by turns, with the sky integrated out, then at its mean.

    Each band power goes to the peak in the variable in which its prior is flat, `P` or `ln P`.
    """
    model = system.model
    fixed, prior, noise = model.fixed, model.bandpower_prior, model.baseline.noise_variance
    # A band power of exactly 0 could never leave it.
    prior = replace(
        prior, low=np.where(prior.low > 0, prior.low, LOW_FACTOR * np.minimum(noise, prior.high))
    )
    point = system.given(
        np.zeros(len(system.modes), complex) if fixed.systematics is None else fixed.systematics,
        np.clip(noise, prior.low, prior.high) if fixed.bandpower is None else fixed.bandpower,
    )
    free_systematics = fixed.systematics is None and len(system.modes) > 0
    if fixed.eor is not None and fixed.foreground is not None:
        sky: Sky = system.sky_from_fields(fixed.eor, fixed.foreground)
        if free_systematics:
            point = point.with_systematics(systematics_given_sky(model, sky.total).mean)
        if fixed.bandpower is None:
            point = point.with_bandpower(np.clip(sky.beta / system.samples, prior.low, prior.high))
        return State(point, sky)
    for _ in range(rounds):
        before = log_target(point)
        if free_systematics:
            point = _climb(point, tolerance)
        if fixed.bandpower is None:
            point = point.swept(prior, None)
        if not log_target(point) - before > tolerance:
            break
    return State(point, point.mean)


def _climb(point: Conditional, tolerance: float) -> Conditional:
    """Take Gauss–Newton steps in `b`, each halved until it gains."""
    for _ in range(MOST_NEWTON_STEPS):
        newton = Proposal().around(point, 1.0)
        step = newton.mean - point.systematics
        if newton.log_density(newton.mean) - newton.log_density(point.systematics) < tolerance / 10:
            break
        for halving in range(MOST_HALVINGS):
            trial = point.with_systematics(point.systematics + step / 2**halving)
            gain = log_target(trial) - log_target(point)
            if gain > 0:
                point = trial
                break
        if not gain > tolerance:
            break
    return point
