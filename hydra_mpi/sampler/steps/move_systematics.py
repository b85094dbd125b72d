"""Move `b` given `P`, with the sky integrated out, by Metropolis–Hastings."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.proposal import log_target
from hydra_mpi.sampler.state import State

#: How often to take a short step, and how short. Full Newton steps can stick far out in a tail.
SHORT_CHANCE, SHORT_STEP = 0.05, 0.1


def move_systematics(model: Model, state: State, rng: Generator) -> State:
    here, proposal = state.conditional, state.proposal
    step = min(proposal.step, 1) * (SHORT_STEP if rng.random() < SHORT_CHANCE else 1)
    forward = proposal.around(here, step)
    there = here.with_systematics(forward.draw(rng))
    log_ratio = log_target(there) - log_target(here)
    if np.isfinite(log_ratio):
        backward = proposal.around(there, step)
        log_ratio += backward.log_density(here.systematics) - forward.log_density(there.systematics)
    accepted = bool(-rng.standard_exponential() < log_ratio)
    return replace(state, conditional=there if accepted else here, drawn=None, accepted=accepted)
