"""Draw each band power given the others and `b`, with the sky integrated out."""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.state import State


def move_bandpowers(model: Model, state: State, rng: Generator) -> State:
    return replace(
        state, conditional=state.conditional.swept(model.bandpower_prior, rng), drawn=None
    )
