"""Move `b` by Metropolis–Hastings with the sky integrated out, in place of Eqs. 10 and 14."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.proposal import Precision, log_target, newton
from hydra_mpi.sampler.state import State

#: How often to take a short step, and how short. Full Newton steps can stick far out in a tail.
SHORT_CHANCE, SHORT_STEP = 0.05, 0.1
#: Over-relaxing offsets the memory that `b` has through `P`. More would slow its variance.
LONGEST_STEP = 1.3


def move_systematics(model: Model, state: State, rng: Generator) -> State:
    here, proposal = state.conditional, state.proposal
    step = min(proposal.step, LONGEST_STEP) * (SHORT_STEP if rng.random() < SHORT_CHANCE else 1)
    shared = None
    if proposal.sketch:
        curvature = proposal.sketch.curvature(here.bandpower)
        shared = Precision.of(curvature, model.systematics.prior_std)
    forward = newton(here, step, shared)
    there = here.with_systematics(forward.draw(rng))
    log_ratio = log_target(there) - log_target(here)
    if np.isfinite(log_ratio):
        backward = newton(there, step, shared)
        log_ratio += backward.log_density(here.systematics) - forward.log_density(there.systematics)
    accepted = bool(-rng.standard_exponential() < log_ratio)
    return replace(state, conditional=there if accepted else here, drawn=None, accepted=accepted)
