"""A smooth change of the noise with time, which the stated weights lack."""

import numpy as np

from hydra_mpi.numerics import Real

#: The log of the variance is a polynomial of up to this order, with four times for each term.
HIGHEST_ORDER, TIMES_PER_TERM = 8, 4
#: Each term must lower the deviance by this much. Steady noise then gets a trend once in 10⁴.
DEVIANCE_PER_TERM = 15.0
NEWTON_STEPS = 8


def noise_trend(chisq: Real, freedom: Real, time_s: Real) -> Real | None:
    """Return the (time,) variance over its mean, or None if the noise is steady.

    `chisq` is each time's summed power, of `freedom` complex samples.
    """
    known = (freedom >= 1) & (chisq > 0)
    highest = min(HIGHEST_ORDER, known.sum() // TIMES_PER_TERM - 1)
    if highest < 1:
        return None
    start, end = time_s[known][[0, -1]]
    along = np.clip(2 * (time_s - start) / (end - start) - 1, -1, 1)
    terms = np.polynomial.legendre.legvander(along, highest)
    counts = freedom[known]
    levels = chisq[known] / counts / (chisq[known].sum() / counts.sum())
    fits, costs = [], []
    for order in range(highest + 1):
        design = terms[known, : order + 1]
        solver = np.linalg.pinv(np.sqrt(counts)[:, None] * design) * np.sqrt(counts)
        weights = solver @ np.log(levels)
        for _ in range(NEWTON_STEPS):  # Fisher scoring, for a gamma distribution.
            weights += solver @ np.minimum(levels / np.exp(design @ weights) - 1, 3)
        ratios = levels / np.exp(design @ weights)
        fits.append(np.exp(terms[:, : order + 1] @ weights))
        costs.append(2 * counts @ (ratios - 1 - np.log(ratios)))
    # Noise that scatters from time to time by more than chance makes a trend less certain.
    scatter = max(1.0, costs[-1] / (known.sum() - highest - 1))
    best = int(np.argmin(np.array(costs) / scatter + DEVIANCE_PER_TERM * np.arange(highest + 1)))
    return fits[best] if best else None
