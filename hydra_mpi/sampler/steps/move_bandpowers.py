"""Draw each band power with the sky integrated out, in place of the paper's Eqs. 9 and 15."""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.sampler.state import State


def move_bandpowers(model: Model, state: State, rng: Generator) -> State:
    return replace(
        state, conditional=state.conditional.swept(model.bandpower_prior, rng), drawn=None
    )
