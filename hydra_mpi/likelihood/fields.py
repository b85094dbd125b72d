"""Compiled sums over (time, channel) fields, each in one pass where NumPy would take several."""

import numpy as np

from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.numerics import Complex, Index, Mask, Real


@compiled
def misfit(vis: Complex, weights: Real, gain: Complex, sky: Complex) -> float:
    """Return `Σ w |d − y s|²`."""
    sums = np.zeros(vis.shape[1])
    for time in range(len(vis)):
        for channel in range(len(sums)):
            residual = vis[time, channel] - gain[time, channel] * sky[time, channel]
            sums[channel] += weights[time, channel] * (residual.real**2 + residual.imag**2)
    return sums.sum()


@compiled
def weighted_residual(vis: Complex, weights: Real, gain: Complex, sky: Complex) -> Complex:
    """Return `ȳ w (d − y s)`."""
    out = np.empty_like(vis)
    for time in range(len(vis)):
        for channel in range(vis.shape[1]):
            y = gain[time, channel]
            residual = y.conjugate() * (vis[time, channel] - y * sky[time, channel])
            out[time, channel] = weights[time, channel] * residual
    return out


@compiled
def subtract_weighted(target: Complex, weights: Real, field: Complex) -> None:
    for time in range(len(target)):
        for channel in range(target.shape[1]):
            target[time, channel] -= weights[time, channel] * field[time, channel]


@compiled
def gain_gradient(
    vis: Complex, weights: Real, gain: Complex, sky: Complex, variance: Real, group: Index
) -> Complex:
    """Return `w [s conj(d − y s) − ȳ v]`, where `v` is `variance[group]`."""
    out = np.empty_like(vis)
    for time in range(len(vis)):
        spread = variance[group[time]]
        for channel in range(len(spread)):
            y, s = gain[time, channel], sky[time, channel]
            unweighted = (
                s * (vis[time, channel] - y * s).conjugate() - y.conjugate() * spread[channel]
            )
            out[time, channel] = weights[time, channel] * unweighted
    return out


@compiled
def squares_by_delay(coefficients: Complex, counted: Mask) -> Real:
    """Return `Σ |Z|²` of each delay, over the elements that are `counted`."""
    rank = counted.shape[1]
    sums = np.zeros(coefficients.shape[1] // rank)
    for vector in range(len(counted)):
        for row in range(rank):
            for delay in range(len(sums) if counted[vector, row] else 0):
                value = coefficients[vector, delay * rank + row]
                sums[delay] += value.real**2 + value.imag**2
    return sums
