"""Draw the band powers given the EoR: the paper's Eq. 9, as the inverse gamma of Eq. 15."""

from dataclasses import replace
from math import exp, expm1, log, log1p

import numpy as np
from numpy.random import Generator
from scipy import special

from hydra_mpi.model.model import Model
from hydra_mpi.numerics import Real
from hydra_mpi.sampler.state import State


def draw_bandpowers(model: Model, state: State, rng: Generator) -> State:
    prior, conditional = model.bandpower_prior, state.conditional
    each, beta = prior.first_delays, prior.sum_by_bin(state.sky.beta)
    alpha = conditional.system.samples * prior.bin_sizes - np.where(prior.log_uniform[each], 0, 1.0)
    of_bins = truncated_inverse_gamma(alpha, beta, prior.low[each], prior.high[each], rng)
    return replace(state, conditional=conditional.with_bandpower(of_bins[prior.bin_of_delay]))


def truncated_inverse_gamma(alpha: Real, beta: Real, low: Real, high: Real, rng: Generator) -> Real:
    """Draw from `P^(−α−1) exp(−β/P)` between the bounds, by inverting the CDF of `x = β/P`."""
    beta = np.maximum(beta, 1e-200)
    with np.errstate(divide="ignore", over="ignore"):
        ends = np.array([beta / high, beta / low])
    # Count from the nearer tail, where small probabilities keep their digits.
    upper = ends[0] > alpha
    tails = np.where(upper, special.gammaincc(alpha, ends), special.gammainc(alpha, ends))
    level = tails[0] + (tails[1] - tails[0]) * rng.random(len(beta))
    x = np.where(upper, special.gammainccinv(alpha, level), special.gammaincinv(alpha, level))
    mass = np.abs(tails[1] - tails[0])
    resolved = (alpha > 0) & (mass > 1e-250) & (mass > 1e-6 * tails.max(axis=0))
    for k in np.flatnonzero(~resolved):
        x[k] = _under_tangent(alpha[k], ends[0, k], ends[1, k], rng)
    return np.clip(beta / x, low, high)


def _under_tangent(alpha: float, first: float, last: float, rng: Generator) -> float:
    """Draw a truncated gamma by rejection, where its CDF underflows or does not exist.

    `ln x` has the concave log density `α ln x − x`, so the tangent at the likeliest allowed point
    bounds it.
    """
    top = min(max(alpha, first), last)
    slope = alpha - top
    # Beyond this the density is below the smallest float.
    last = min(last, 2 * top + 1500)
    left, right = log(max(first / top, 1e-300)), log(last / top)
    while True:
        if abs(slope) * (right - left) < 1e-12:
            offset = rng.uniform(left, right)
        else:
            distance = log1p(rng.random() * expm1(-abs(slope) * (right - left))) / slope
            offset = (right if slope > 0 else left) + distance
        if rng.standard_exponential() >= top * (expm1(offset) - offset):
            return top * exp(offset)
