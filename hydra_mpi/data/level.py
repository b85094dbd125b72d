"""Measure the level of the noise under a sky that may be many orders of magnitude brighter.

The sky drifts slowly and noise does not, so in a stretch of time the sky's waterfall has low
rank, whatever its fringe rate and its reflections. Terms are fitted one by one until what is left
looks white, and that is the noise. The fit is weighted, so flags and gaps leak nothing.
"""

from typing import NamedTuple

import numpy as np

from hydra_mpi.arrays import Complex, Mask, Real, power

MIN_TIMES = 8
MIN_CHANNELS = 4
#: Stretches are about as long as the band is wide, within these numbers of times.
STRETCH = 24, 64
#: The share of the samples that the fit must leave free.
MIN_FREEDOM = 0.2
#: Rounds of alternating least squares after each new term.
ROUNDS = 2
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
        factor = float(power(whitened).sum() / freedom)
        if factor < floor:
            return Level(floor, freedom, resolved=False)
        # Uneven noise looks like structure unless rows and channels are levelled first.
        levelled = _levelled(whitened)
        strengths, vectors = np.linalg.eigh(levelled @ levelled.conj().T)
        if strengths[-1] <= _white_edge(*np.subtract(vis.shape, rank)) * strengths.sum():
            return Level(factor, freedom, resolved=True)
        if _freedom(present, rank + 1) < MIN_FREEDOM * present.sum():
            return Level(factor, freedom, resolved=False)
        term = residual @ (levelled.conj().T @ vectors[:, -1])
        in_time, residual = _refit(vis, weights, np.column_stack([in_time, term]))


def _freedom(present: Mask, rank: int) -> float:
    """Samples less parameters. A row or channel takes no more parameters than it has samples."""
    taken = sum(np.minimum(present.sum(axis), rank).sum() for axis in (0, 1))
    return float(present.sum() - taken + rank**2) if rank < min(present.shape) else 0.0


def _white_edge(rows: int, columns: int) -> float:
    """The largest share of white noise's power in one singular value, 99 times in 100.

    This is the Marchenko-Pastur edge: the Tracy-Widom law puts about 3% beyond it, and
    levelling removes most of those.
    """
    return (np.sqrt(rows) + np.sqrt(columns)) ** 2 / (rows * columns)


def _levelled(values: Complex) -> Complex:
    for axis in (0, 1):
        norms = np.sqrt(power(values).sum(axis, keepdims=True))
        values = values / np.where(norms > 0, norms, 1)
    return values


def _refit(vis: Complex, weights: Real, in_time: Complex) -> tuple[Complex, Complex]:
    """Improve the (time, rank) factor of a weighted low-rank fit. Return it and the residual."""
    for _ in range(ROUNDS):
        in_time = np.linalg.qr(in_time).Q
        in_channel = np.linalg.qr(_solve(in_time, vis, weights)).Q
        in_time = _solve(in_channel, vis.T, weights.T)
    return in_time, np.where(weights > 0, vis - in_time @ in_channel.T, 0)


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
