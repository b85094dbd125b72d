"""Draw `b` given the sky: the paper's Eqs. 10 and 14, whose mean is Eq. 12."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Complex, Real
from hydra_mpi.sampler.proposal import ComplexNormal, Precision
from hydra_mpi.sampler.state import State


def systematics_given_sky(model: Model, sky: Complex) -> ComplexNormal:
    """Return `CN(Q⁻¹ J† w (d − s), Q⁻¹)`, with `J_m = h_m ∘ s` and `Q = B⁻¹ + J† w J`.

    The amplitudes of any cross-talk follow `b`, scaled to the same prior. Dropping them from a
    draw integrates them out.
    """
    templates, prior_std = model.systematics.modes * sky, model.systematics.prior_std
    if model.crosstalk:
        templates = np.concatenate([templates, model.crosstalk.modes / prior_std])
    return linear_fit(templates, model.baseline.vis - sky, model.baseline.weights, prior_std)


def linear_fit(
    templates: Complex, target: Complex, weights: Real, prior_std: float
) -> ComplexNormal:
    """Return the posterior of the amplitudes of (mode, time, channel) templates in a field."""
    columns = np.concatenate([templates, [target]]) * np.sqrt(weights)
    # By QR: forming `J† w J` would round away the prior of a degenerate combination of modes.
    triangle = np.asarray(np.linalg.qr(columns.reshape(-1, target.size).T, mode="r"))
    left, values, right = np.linalg.svd(triangle[:, :-1])
    values = np.pad(values, (0, len(right) - len(values)))
    fit = np.pad(triangle[:, -1] @ left.conj(), (0, len(right)))[: len(right)]
    precision = Precision(values**2 + prior_std**-2, right.conj().T)
    return ComplexNormal(precision.vectors @ (values * fit / precision.values), precision)


def draw_systematics(model: Model, state: State, rng: Generator) -> State:
    here = state.conditional
    drawn = systematics_given_sky(model, state.sky.total).draw(rng)
    there = here.with_systematics(drawn[: len(here.systematics)])
    if model.foregrounds.flat_as_seen:
        # That Gaussian leaves out the foregrounds' prior, so it serves as a Metropolis proposal.
        log_ratio = there.log_flat_prior - here.log_flat_prior
        if log_ratio < -rng.standard_exponential():
            return state
    return replace(state, conditional=there)
