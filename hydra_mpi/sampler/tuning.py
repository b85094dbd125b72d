"""Adapting the systematics proposal. It happens during burn-in only, so the chain is exact."""

from dataclasses import dataclass, replace

import numpy as np

from hydra_mpi.arrays import Complex
from hydra_mpi.sampler.proposal import Precision, Proposal
from hydra_mpi.sampler.state import State

#: The step shrinks while fewer proposals than this are accepted.
WANTED_ACCEPTANCE = 0.6
#: Above 1 is only credit, so that a few chance rejections do not shorten a good step.
LEAST_STEP, MOST_STEP = 1e-4, 1.5
#: The curvature is watched over this many iterations before it may be frozen.
WINDOW = 20
#: The mean Kullback–Leibler divergence, of one curvature from their mean, that allows it.
#: Computing `Q` costs more with more modes, so more rejections are then worth the saving.
DIVERGENCE_PER_MODE, DIVERGENCE_RANGE = 0.02, (0.2, 0.8)


@dataclass
class Tuner:
    """Shortens the step where the target is not Gaussian, and freezes a `Q` that hardly varies."""

    burn_in: int
    #: (mode, mode) the sum of the curvatures seen in the window.
    curvatures: Complex
    #: The sum of `ln det Q` over the same.
    log_determinants: float = 0.0

    def adapt(self, state: State, iteration: int) -> State:
        """Learn from the burn-in iteration, counted from 0, that ended in `state`."""
        change = (state.accepted - WANTED_ACCEPTANCE) * 2 / np.sqrt(1 + iteration)
        step = float(np.clip(state.proposal.step * np.exp(change), LEAST_STEP, MOST_STEP))
        frozen = state.proposal.frozen
        first = self.burn_in // 4
        if first <= iteration < first + WINDOW:
            prior_std = state.conditional.system.model.systematics.prior_std
            curvature = state.conditional.curvature
            self.curvatures = self.curvatures + curvature
            self.log_determinants += np.log(Precision.of(curvature, prior_std).values).sum()
            if iteration == first + WINDOW - 1:
                mean = Precision.of(self.curvatures / WINDOW, prior_std)
                divergence = np.log(mean.values).sum() - self.log_determinants / WINDOW
                if divergence < np.clip(DIVERGENCE_PER_MODE * len(curvature), *DIVERGENCE_RANGE):
                    frozen = mean
        return replace(state, proposal=Proposal(step, frozen))
