"""Measure the level of the noise under a sky that may be many orders of magnitude brighter.

The sky drifts slowly and noise does not, so in a stretch of time the sky's waterfall has low
rank, whatever its fringe rate and its reflections. Terms are fitted one by one until what is left
looks white, and that is the noise. The fit is weighted, so flags and gaps leak nothing.
"""

from typing import NamedTuple

import numpy as np

from hydra_mpi.numerics import Complex, Mask, Real, power

MIN_TIMES = 8
MIN_CHANNELS = 4
#: Stretches are about as long as the band is wide, within these numbers of times.
STRETCH = 24, 64
#: The share of the samples that the fit must leave free.
MIN_FREEDOM = 0.2
#: A residual with this many times the median's power is interference. Noise never gets there.
OUTLIER = 100.0
#: Alternating least squares stops when a round gains less than this share, or after so many.
LEAST_GAIN, MOST_ROUNDS = 0.01, 12
#: The level is at least this share of the mean power, which double precision can bear.
FLOOR = 1e-12


class Level(NamedTuple):
    #: The noise variance, over the one that the weights stand for.
    factor: float
    #: The complex degrees of freedom behind it. Its relative error is their inverse root.
    freedom: float
    #: False if the residual never became white, so that `factor` is an upper limit.
    resolved: bool


def measure_level(vis: Complex, weights: Real) -> Level | None:
    """Measure from (time, channel) arrays that are 0 where flagged. None if they are too few."""
    times = np.flatnonzero(weights.any(axis=1))
    length = int(np.clip(weights.any(axis=0).sum(), *STRETCH))
    levels = []
    for stretch in np.array_split(times, max(1, round(len(times) / length))):
        channels = np.flatnonzero(weights[stretch].any(axis=0))
        if len(stretch) >= MIN_TIMES and len(channels) >= MIN_CHANNELS:
            part = np.ix_(stretch, channels)
            levels.append(_fit_stretch(vis[part], weights[part]))
    resolved = [level for level in levels if level.resolved]
    if 2 * len(resolved) > len(levels):  # The sky may outrun the fit in a few stretches.
        levels = resolved
    if not levels:
        return None
    factors, freedoms, _ = np.array(levels).T
    factor = float(np.average(factors, weights=freedoms))
    return Level(factor, float(freedoms.sum()), levels is resolved)


def _fit_stretch(vis: Complex, weights: Real) -> Level:
    present = weights > 0
    in_time = np.empty((len(vis), 0), complex)
    residual = vis
    floor = FLOOR * float((weights * power(vis)).sum() / present.sum())
    while True:
        rank = in_time.shape[1]
        whitened = np.sqrt(weights) * residual
        freedom = _freedom(present, rank)
        factor = _clipped_mean(power(whitened[present])) * present.sum() / freedom
        if factor < floor:
            return Level(floor, freedom, resolved=False)
        # Uneven noise looks like structure unless it is levelled, and levelling distorts what
        # the fit has left. So structure must show both ways.
        share, pattern = _strongest(whitened)
        edge = _white_edge(*np.subtract(vis.shape, rank))
        if share <= edge or _strongest(_levelled(whitened))[0] <= edge:
            return Level(factor, freedom, resolved=True)
        if _freedom(present, rank + 1) < MIN_FREEDOM * present.sum():
            return Level(factor, freedom, resolved=False)
        in_time, residual = _refit(vis, weights, np.column_stack([in_time, residual @ pattern]))


def _clipped_mean(powers: Real) -> float:
    return float(powers[powers <= OUTLIER * np.median(powers)].mean())


def _freedom(present: Mask, rank: int) -> float:
    """Samples less parameters. A row or channel takes no more parameters than it has samples."""
    taken = sum(np.minimum(present.sum(axis), rank).sum() for axis in (0, 1))
    return float(present.sum() - taken + rank**2) if rank < min(present.shape) else 0.0


def _white_edge(rows: int, columns: int) -> float:
    """The largest share of white noise's power that one singular value takes.

    This is the Marchenko-Pastur edge, less one unit of the Tracy-Widom law: noise passes it
    now and then, which costs less than a term of the sky left behind.
    """
    roots = np.sqrt([rows, columns])
    edge = roots.sum() ** 2 - roots.sum() * (1 / roots).sum() ** (1 / 3)
    return float(edge / (rows * columns))


def _strongest(values: Complex) -> tuple[float, Complex]:
    """Return the first singular value's share of the power, and its (channel,) vector, scaled."""
    strengths, vectors = np.linalg.eigh(values @ values.conj().T)
    return float(strengths[-1] / strengths.sum()), values.conj().T @ vectors[:, -1]


def _levelled(values: Complex) -> Complex:
    for axis in (0, 1):
        norms = np.sqrt(power(values).sum(axis, keepdims=True))
        values = values / np.where(norms > 0, norms, 1)
    return values


def _refit(vis: Complex, weights: Real, in_time: Complex) -> tuple[Complex, Complex]:
    """Improve the (time, rank) factor of a weighted low-rank fit. Return it and the residual."""
    misfit = np.inf
    for _ in range(MOST_ROUNDS):
        in_time = np.linalg.qr(in_time).Q
        in_channel = np.linalg.qr(_solve(in_time, vis, weights)).Q
        in_time = _solve(in_channel, vis.T, weights.T)
        residual = np.where(weights > 0, vis - in_time @ in_channel.T, 0)
        before, misfit = misfit, (weights * power(residual)).sum()
        if misfit >= (1 - LEAST_GAIN) * before:
            break
    return in_time, residual


def _solve(basis: Complex, values: Complex, weights: Real) -> Complex:
    """Fit a (row, rank) basis to each column with its own weights. Return (column, rank)."""
    rank = basis.shape[1]
    products = np.ascontiguousarray(basis.conj()[:, :, None] * basis[:, None, :])
    products = products.reshape(len(basis), -1)
    normal = (weights.T @ products.view(float)).view(complex).reshape(-1, rank, rank)
    # A column with fewer samples than the rank is fitted exactly, by the smallest amplitudes.
    normal += 1e-13 * weights.max(axis=0)[:, None, None] * np.eye(rank)
    projected = (weights * values).T @ basis.conj()
    return np.asarray(np.linalg.solve(normal, projected[..., None])[..., 0], complex)
