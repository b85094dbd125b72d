"""Draw the EoR and the foregrounds together, given `b` and `P`."""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.state import State


def draw_sky(model: Model, state: State, rng: Generator) -> State:
    return replace(state, drawn=state.conditional.draw(rng))
