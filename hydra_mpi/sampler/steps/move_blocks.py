"""Draw the band powers with the EoR, a few delays at a time, in place of Eqs. 8, 9, 13 and 15."""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.likelihood.blockwise import GivenEor
from hydra_mpi.model.model import Model
from hydra_mpi.sampler.state import State


def move_blocks(model: Model, state: State, rng: Generator) -> State:
    assert isinstance(state.conditional, GivenEor)
    return replace(state, conditional=state.conditional.swept_from(state.sky, rng), drawn=None)
