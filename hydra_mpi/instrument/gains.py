"""Antennas' gains, from what their baselines show: redundant calibration (Liu et al. 2010).

A *feed* here is one antenna's one polarisation, in one night and one window of LST. The
measurements are of baselines, each known only relative to the others of its set.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import lsmr

from hydra_mpi.numerics import Complex, Index, Mask, Real

#: The prior's width in `ln |g|`. Any measurement outweighs it, so it only fills in what none shows.
PRIOR_WIDTH = 0.5
#: A value is an outlier beyond this many of its population's standard deviations.
OUTLIER_SIGMAS = 3.5
#: No gain that is within this share of the median is an outlier. A few antennas give their
#: scatter only roughly, and leaving out an ordinary one would move the overall scale.
ORDINARY = 0.15
#: A baseline's noise follows its antennas' to about this share.
LEAST_SCATTER = 0.02
REWEIGHTINGS, PHASE_ROUNDS = 4, 400


class Measurements(NamedTuple):
    """Each is (measurement,), and says that `value = g[first] g[second]* f[set]`."""

    first: Index
    second: Index
    sets: Index
    values: Complex
    #: Of `ln value`.
    variances: Real


class Gains(NamedTuple):
    #: (feed,)
    gains: Complex
    #: (measurement,) each value over the model's, and whether that is an outlier.
    departures: Complex
    outliers: Mask
    #: The share by which the feeds' scatter leaves their mean amplitude uncertain.
    scale_error: float


def amplitudes_from_noise(
    first: Index, second: Index, noise_std: Real, errors: Real, feeds: int
) -> Real:
    """Return the (feed,) `ln |g|` that the noise of one night's baselines shows.

    A gain scales the noise with the sky. But a noisy receiver raises the noise alone, and taking
    it for a high gain would lose signal. So a feed whose noise stands out above keeps a gain of 1.
    So do all, if the noise differs by no more than its relative `errors` allow.
    """
    levels = np.log(noise_std) - np.median(np.log(noise_std))
    if special.chdtrc(len(levels), np.sum((levels / errors) ** 2)) > special.ndtr(-OUTLIER_SIGMAS):
        return np.zeros(feeds)
    variances = errors**2 + LEAST_SCATTER**2
    found = _robust_fit(_design(first, second, feeds), levels, variances, np.zeros(feeds))
    present = np.isin(np.arange(feeds), (first, second))
    found -= _mean_level(found[present])[0]
    is_high = np.zeros(feeds, bool)
    is_high[present] = ~_inliers(found[present]) & (found[present] > 0)
    return np.where(present & ~is_high, found, 0.0)


def solve_gains(measured: Measurements, prior: Real, live: Mask, antennas: int) -> Gains:
    """Fit the feeds' gains. `prior` is their `ln |g|` from the noise.

    The mean amplitude of the `live` feeds, outliers apart, is 1: the array's overall scale stays
    as the calibration gave it. `antennas` is how many of the feeds may be taken as independent.
    """
    feeds, count = len(prior), len(measured.values)
    amplitudes, gains = prior, np.exp(prior).astype(complex)
    departures = np.ones(count, complex)
    if count:
        of_sets = sparse.coo_array((np.ones(count), (np.arange(count), measured.sets)))
        design = sparse.hstack([_design(measured.first, measured.second, feeds), of_sets])
        levels = np.log(np.abs(measured.values))
        solution = _robust_fit(design.tocsr(), levels, measured.variances, prior)
        amplitudes = solution[:feeds]
        phases, left = _fit_phases(measured, feeds)
        gains, departures = np.exp(amplitudes) * phases, np.exp(levels - design @ solution) * left
    level, scatter = _mean_level(amplitudes[live])
    sizes = np.abs(np.log(departures)) / np.sqrt(measured.variances)
    typical = max(1.0, float(np.median(sizes))) if count else 1.0
    return Gains(
        gains / np.exp(level), departures, sizes > OUTLIER_SIGMAS * typical, scatter / antennas**0.5
    )


def _design(first: Index, second: Index, feeds: int) -> sparse.csr_array:
    rows = np.tile(np.arange(len(first)), 2)
    entries = np.ones(len(rows)), (rows, np.concatenate([first, second]))
    return sparse.csr_array(entries, shape=(len(first), feeds))


def _robust_fit(design: sparse.csr_array, values: Real, variances: Real, prior: Real) -> Real:
    """Least squares under Cauchy's weights. The first parameters have means of `prior`."""
    ties = sparse.eye_array(len(prior), design.shape[1]) / PRIOR_WIDTH
    roots = variances**-0.5
    for _ in range(REWEIGHTINGS):
        matrix = sparse.vstack([sparse.diags_array(roots) @ design, ties]).tocsc()
        norms = np.sqrt(matrix.power(2).sum(axis=0))
        target = np.concatenate([roots * values, prior / PRIOR_WIDTH])
        scaled = matrix @ sparse.diags_array(1 / norms)
        solution = lsmr(scaled, target, atol=1e-10, btol=1e-10, maxiter=2000)[0] / norms
        roots = np.sqrt(_cauchy_weights(values - design @ solution, variances))
    return solution


def _cauchy_weights(residuals: Real, variances: Real) -> Real:
    squares = residuals**2 / variances
    # 2.385 keeps 95% of the efficiency of least squares, and 0.455 is the median of a chi-square.
    return 1 / variances / (1 + squares / (2.385**2 * max(1.0, np.median(squares) / 0.455)))


def _fit_phases(measured: Measurements, feeds: int) -> tuple[Complex, Complex]:
    """Return the feeds' phasors and what they leave of each measurement's.

    Each round moves a phasor half-way to the mean that its baselines ask for, which unlike a fit
    of angles has no trouble with an antenna whose sign is reversed.
    """
    first, second, sets, values, variances = measured
    seen, weights = values / np.abs(values), 1 / variances
    phases = np.ones(feeds, complex)
    for number in range(PHASE_ROUNDS):
        pairs = phases[first] * phases[second].conj()
        model = pairs * _unit(_sum(sets, weights * seen * pairs.conj(), sets.max() + 1))[sets]
        left = seen * model.conj()
        pulls = _sum(first, weights * left, feeds) + _sum(second, weights * left.conj(), feeds)
        steps = np.angle(pulls + PRIOR_WIDTH**-2 * phases.conj())
        phases *= np.exp(0.5j * steps)
        if number % (PHASE_ROUNDS // REWEIGHTINGS) == 50:
            weights = _cauchy_weights(np.angle(left), variances)
    return phases, left


def _sum(index: Index, values: Complex, size: int) -> Complex:
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


def _unit(values: Complex) -> Complex:
    return np.exp(1j * np.angle(values))


def _inliers(levels: Real) -> Mask:
    apart = np.abs(levels - np.median(levels))
    return apart <= max(OUTLIER_SIGMAS * 1.4826 * float(np.median(apart)), ORDINARY)


def _mean_level(levels: Real) -> tuple[float, float]:
    """Return the log of the mean amplitude, and the scatter of the logs, without the outliers."""
    kept = levels[_inliers(levels)]
    return float(np.log(np.exp(kept).mean())), float(kept.std())
