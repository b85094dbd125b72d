"""Draw `b` given the sky."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hydra_mpi.arrays import Complex
from hydra_mpi.model.model import Model
from hydra_mpi.sampler.proposal import Gaussian, Precision
from hydra_mpi.sampler.state import State


def systematics_given_sky(model: Model, sky: Complex) -> Gaussian:
    """Return `CN(Q⁻¹ J† w (d − s), Q⁻¹)`, with `J_m = h_m ∘ s` and `Q = B⁻¹ + J† w J`."""
    root = np.sqrt(model.baseline.weights)
    response = (model.systematics.modes * (root * sky)).reshape(-1, sky.size)
    adjoint = response.conj()
    precision = Precision.of(adjoint @ response.T, model.systematics.prior_std)
    return Gaussian(
        precision.solve(adjoint @ (root * (model.baseline.vis - sky)).ravel()), precision
    )


def draw_systematics(model: Model, state: State, rng: Generator) -> State:
    systematics = systematics_given_sky(model, state.sky.total).draw(rng)
    return replace(state, conditional=state.conditional.with_systematics(systematics))
