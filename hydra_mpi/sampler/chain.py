"""One chain of one baseline: its steps, its random stream, and what is kept of each state."""

from dataclasses import replace

import numpy as np

from hydra_mpi.config import Config
from hydra_mpi.likelihood import SkyDraw
from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Arrays, power
from hydra_mpi.parameters import PARAMETERS
from hydra_mpi.sampler.moments import Moments
from hydra_mpi.sampler.random import restore_stream, save_stream, stream
from hydra_mpi.sampler.solvers import Solver, solver_of
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps import move_systematics
from hydra_mpi.sampler.tuning import Tuner

_SKY_PARTS = ("eor", "foreground", "amplitudes", "beta", "crosstalk")


class Chain:
    """A chain that goes on from its `snapshot` bit for bit."""

    def __init__(
        self, model: Model, config: Config, index: int, snapshot: Arrays | None = None
    ) -> None:
        settings = config.sampler
        if settings.seed is None:
            raise ValueError("a chain needs sampler.seed")
        solver = solver_of(model, settings)
        self.model, self.iteration, self.accepted = model, 0, 0
        self._burn_in, self._fields_every = settings.burn_in, config.output.fields_every
        self._steps, self._keeps_sky = solver.steps, solver.keeps_sky
        self._rng = stream(settings.seed, model.baseline, index)
        self._moments = Moments(model.informative, model.baseline.shape[1])
        self._unflagged = np.count_nonzero(model.baseline.weights)
        self._tuner = Tuner(solver.system, settings.burn_in)
        self.state = (
            solver.start(self._rng) if snapshot is None else self._restore(solver, snapshot)
        )
        first = {one.name: one.start(model) for one in PARAMETERS if one.start}
        others = {
            name: np.array((snapshot or {}).get(name, value))
            for name, value in first.items()
            if value is not None
        }
        self.state = replace(self.state, others=others)

    @property
    def kept(self) -> int:
        return self._moments.count

    def advance(self) -> Arrays | None:
        """Do one iteration, and return its draw unless it belongs to burn-in."""
        for step in self._steps:
            self.state = step(self.model, self.state, self._rng)
        self.iteration += 1
        if self.iteration <= self._burn_in:
            if move_systematics in self._steps:
                self.state = self._tuner.adapt(self.state, self.iteration)
            return None
        draw = self._describe(self.state)
        self._moments.add(self.state)
        self.accepted += self.state.accepted
        return draw

    def snapshot(self) -> Arrays:
        state = self.state
        saved = {
            "iteration": self.iteration,
            "accepted": self.accepted,
            "proposed": self.kept if move_systematics in self._steps else 0,
            "stream": save_stream(self._rng),
            **state.parameters,
            "step": state.proposal.step,
            **self._tuner.save(),
        }
        if self._keeps_sky:
            saved |= {f"sky_{part}": getattr(state.sky, part) for part in _SKY_PARTS}
        saved |= state.conditional.latent
        copies = {name: np.array(value, order="C") for name, value in saved.items()}
        return copies | self._moments.save()

    def _restore(self, solver: Solver, snapshot: Arrays) -> State:
        saved = {name: np.array(value, order="C") for name, value in snapshot.items()}
        self.iteration, self.accepted = int(saved["iteration"]), int(saved["accepted"])
        restore_stream(self._rng, saved["stream"])
        self._tuner.restore(saved)
        self._moments.restore(saved)
        state = State(
            solver.restore(saved),
            proposal=self._tuner.proposal(float(saved["step"]), self.iteration),
        )
        if self._keeps_sky:
            parts = (saved[f"sky_{part}"] for part in _SKY_PARTS if f"sky_{part}" in saved)
            return replace(state, drawn=SkyDraw(*parts))
        return state

    def _describe(self, state: State) -> Arrays:
        model, sky, system = self.model, state.sky, state.conditional.system
        misfit, prior = state.conditional.misfit(sky), model.bandpower_prior
        shared_by = prior.bin_sizes[prior.bin_of_delay]
        log_posterior = -(
            misfit
            + np.sum(sky.beta / state.bandpower)
            + (system.samples + prior.log_uniform / shared_by) @ np.log(state.bandpower)
            + power(sky.crosstalk).sum()
            + system.foregrounds.penalty(sky.amplitudes)
            - state.conditional.log_flat_prior
            + power(state.systematics).sum() / model.systematics.prior_std**2
        )
        if not np.isfinite(log_posterior):
            raise FloatingPointError("the chain reached a state that is not finite")
        draw = state.parameters | {
            "chisq": np.array(misfit / self._unflagged),
            "log_posterior": np.array(log_posterior),
        }
        if self._fields_every and self.kept % self._fields_every == 0:
            draw["eor"] = sky.eor
            draw["foreground_amplitudes"] = np.where(
                model.informative[:, None], sky.amplitudes, np.nan
            )
        if model.crosstalk:
            draw["crosstalk"] = sky.crosstalk
        return draw
