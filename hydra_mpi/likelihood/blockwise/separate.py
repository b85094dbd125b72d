"""The delays away from the foregrounds, one bin at a time, given the rest of the sky.

The bin's own coefficients are integrated out, so its band power has the density in `one_delay`. Its
precision never changes but for a scale, and is diagonalised once.
"""

from math import exp, log, sqrt

import numpy as np
from numpy.random import Generator

from hydra_mpi.likelihood import lapack, one_delay
from hydra_mpi.likelihood.blockwise.precision import DelayPrecision
from hydra_mpi.likelihood.compiled import compiled
from hydra_mpi.likelihood.lapack import at
from hydra_mpi.likelihood.sweep import HUGE, TINY
from hydra_mpi.model.model import BandpowerPrior
from hydra_mpi.numerics import Complex, Index, Mask, Real, complex_normal


class SeparateBins:
    def __init__(self, precision: DelayPrecision, bins: Index, chosen: Mask) -> None:
        # Outwards from zero delay, so that the delays that have changed lie in one range.
        outwards = np.argsort(abs(np.arange(len(bins)) - len(bins) // 2), kind="stable")
        order = dict.fromkeys(bins[outwards[chosen[outwards]]])
        members = [np.flatnonzero(bins == one) for one in order]
        self._toeplitz = precision.toeplitz
        self._delays = np.concatenate([np.zeros(0, np.intp), *members])
        # Bins whose delays are spaced alike, as all single ones are, have the same precision.
        spacings = [tuple(delays - delays[0]) for delays in members]
        values, axes, places = np.zeros(0), np.zeros(0, complex), {}
        for spacing in dict.fromkeys(spacings):
            found = np.linalg.eigh(precision.given_foregrounds(spacing))
            places[spacing] = len(values), len(axes)
            values = np.append(values, found.eigenvalues.clip(0))
            axes = np.append(axes, found.eigenvectors)
        self._values, self._axes = values, axes
        #: For each bin: how many delays it has, and where its eigenvalues and eigenvectors begin.
        self._bins = np.array([(len(one), *places[one]) for one in spacings], np.intp).reshape(
            -1, 3
        )

    def sweep(
        self,
        coefficients: Complex,
        gradient: Complex,
        scale: float,
        bandpower: Real,
        prior: BandpowerPrior,
        rng: Generator,
    ) -> Complex:
        """Draw `bandpower` in place, and return the change in the (segment, delay, rank) `Z`.

        The likelihood's precision is `scale` times the stored one, and likewise its `gradient`,
        which is overwritten.
        """
        change = np.zeros_like(coefficients)
        _sweep(
            self._delays, self._bins, self._values, self._axes, self._toeplitz,
            coefficients, change, gradient, scale, bandpower,
            np.array([np.maximum(prior.low, TINY), np.minimum(prior.high, HUGE)]),
            np.where(prior.log_uniform, 0.0, 1.0), complex_normal(rng, change.shape), rng,
        )  # fmt: skip
        return change


@compiled
def _sweep(
    delays: Index,
    bins: Index,
    all_values: Real,
    all_axes: Complex,
    toeplitz: Complex,
    coefficients: Complex,
    change: Complex,
    gradient: Complex,
    scale: float,
    bandpower: Real,
    limits: Real,
    slope: Real,
    noise: Complex,
    rng: Generator,
) -> None:
    segments, channels, rank = coefficients.shape
    lowest, end, done = channels, 0, 0
    for count, first_value, first_axis in bins:
        members, size, done = delays[done : done + count], count * rank, done + count
        values = all_values[first_value:][: segments * size].reshape(segments, size)
        axes = all_axes[first_axis:][: segments * size * size].reshape(segments, size, size)
        # In the bin's eigenvectors: its present coefficients, and what the data say of them.
        present = np.zeros((segments, size), np.complex128)
        information, modes = np.zeros_like(present), np.empty((4, segments * size))
        for segment in range(segments):
            for place in range(count):
                delay = members[place]
                if end > lowest:  # The changes so far have moved the gradient.
                    lapack.subtract_rows_times(
                        rank, (end - lowest) * rank,
                        at(toeplitz, (segment, 0, lowest - delay + channels - 1, 0)),
                        toeplitz.shape[2] * rank, at(change, (segment, lowest, 0)),
                        at(gradient, (segment, delay, 0)),
                    )  # fmt: skip
                for i in range(rank):
                    for j in range(size):
                        weight = axes[segment, place * rank + i, j].conjugate()
                        present[segment, j] += weight * coefficients[segment, delay, i]
                        information[segment, j] += weight * gradient[segment, delay, i]
            for j in range(size):
                q = scale * values[segment, j]
                h = scale * information[segment, j] + q * present[segment, j] if q > 0 else 0j
                information[segment, j] = h
                one_delay.set_mode(modes, segment * size + j, q, 1, h.real**2 + h.imag**2)

        low, high = limits[0, members[0]], limits[1, members[0]]
        here = log(min(max(bandpower[members[0]], low), high))
        here = one_delay.draw(here, modes, slope[members[0]], log(low), log(high), rng)
        drawn = min(max(exp(here), low), high)

        for segment in range(segments):
            for place in range(count):
                for i in range(rank):
                    j = place * rank + i
                    variance = 1 / (scale * values[segment, j] + 1 / drawn)
                    scatter = noise[segment, members[place], i] * sqrt(variance)
                    step = information[segment, j] * variance + scatter - present[segment, j]
                    for row in range(count):
                        for k in range(rank):
                            weight = axes[segment, row * rank + k, j]
                            change[segment, members[row], k] += weight * step
        for delay in members:
            bandpower[delay], lowest, end = drawn, min(lowest, delay), max(end, delay + 1)
