"""Adapting the systematics proposal. It happens during burn-in only, so the chain is exact."""

from dataclasses import replace

import numpy as np

from hydra_mpi.likelihood import Sketch, System
from hydra_mpi.numerics import Arrays
from hydra_mpi.sampler.proposal import Precision, Proposal
from hydra_mpi.sampler.state import State

#: The step shrinks while fewer proposals than this are accepted: below a step of 1, and above it.
WANTED_ACCEPTANCE, WANTED_TO_OVERRELAX = 0.6, 0.9
#: The most that is ever taken is less. The rest is credit against a few chance rejections.
LEAST_STEP, MOST_STEP = 1e-4, 2.0
#: A sketch is compared with the true curvature over this many iterations before it is used.
WINDOW = 20
#: The mean Kullback–Leibler divergence between the two that allows it.
#: Computing `Q` costs more with more modes, so more rejections are then worth the saving.
DIVERGENCE_PER_MODE, DIVERGENCE_RANGE = 0.02, (0.1, 0.8)


class Tuner:
    """Fits the step to how Gaussian the target is, and adopts a sketch of `Q` if it is close."""

    def __init__(self, system: System, burn_in: int) -> None:
        self._system, self._first = system, burn_in // 4
        self._last = self._first + WINDOW if self._first + WINDOW <= burn_in else -1
        # Where the sketch was made. The band powers are zero while there is none.
        self._systematics = np.zeros(len(system.modes), complex)
        self._bandpower = np.zeros(system.model.baseline.shape[1])
        self._sketch: Sketch | None = None
        self._divergence = 0.0

    def adapt(self, state: State, done: int) -> State:
        """Learn from the state after `done` iterations of burn-in."""
        step = state.proposal.step
        surplus = state.accepted - (WANTED_ACCEPTANCE if step < 1 else WANTED_TO_OVERRELAX)
        step = float(np.clip(step * np.exp(2 * surplus / np.sqrt(done)), LEAST_STEP, MOST_STEP))
        if done == self._first + 1 <= self._last:
            self._systematics, self._bandpower = state.systematics, state.bandpower
            self._make_sketch()
        if self._sketch and done <= self._last:
            prior_std = self._system.model.systematics.prior_std
            true = Precision.of(state.conditional.curvature, prior_std)
            sketched = Precision.of(self._sketch.curvature(state.bandpower), prior_std)
            self._divergence += true.divergence(sketched) / WINDOW
            allowed = np.clip(DIVERGENCE_PER_MODE * len(true.values), *DIVERGENCE_RANGE)
            if not self._divergence < allowed:
                self._sketch, self._bandpower = None, np.zeros_like(self._bandpower)
        return replace(state, proposal=self.proposal(step, done))

    def proposal(self, step: float, done: int) -> Proposal:
        return Proposal(step, self._sketch if done >= self._last else None)

    def save(self) -> Arrays:
        return {
            "sketch_systematics": self._systematics,
            "sketch_bandpower": self._bandpower,
            "sketch_divergence": np.array(self._divergence),
        }

    def restore(self, saved: Arrays) -> None:
        self._systematics, self._bandpower = saved["sketch_systematics"], saved["sketch_bandpower"]
        self._divergence = float(saved["sketch_divergence"])
        if self._bandpower.any():
            self._make_sketch()

    def _make_sketch(self) -> None:
        # From a new factorisation, so that a resumed chain gets the same bits.
        self._sketch = self._system.given(self._systematics, self._bandpower).sketch()
