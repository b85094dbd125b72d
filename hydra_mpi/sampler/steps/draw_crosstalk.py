"""Draw the cross-talk's amplitudes given the sky and `b`."""

from dataclasses import replace

from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex
from hydra_mpi.sampler.proposal import ComplexNormal
from hydra_mpi.sampler.state import State
from hydra_mpi.sampler.steps.draw_systematics import linear_fit


def crosstalk_given_sky(model: Model, seen: Complex) -> ComplexNormal:
    """Return `CN(Q⁻¹ X† w (d − y s), Q⁻¹)`, with `Q = I + X† w X`. `seen` is `y s`."""
    assert model.crosstalk is not None
    return linear_fit(model.crosstalk.modes, model.baseline.vis - seen, model.baseline.weights, 1.0)


def draw_crosstalk(model: Model, state: State, rng: Generator) -> State:
    if model.crosstalk is None:
        return state
    amplitudes = crosstalk_given_sky(model, state.conditional.gain * state.sky.total).draw(rng)
    return replace(state, drawn=replace(state.sky, crosstalk=amplitudes))
