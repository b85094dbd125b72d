"""Tapered transforms to delay and fringe rate, for display only."""

import numpy as np
from scipy.signal.windows import blackmanharris

from hydra_mpi.numerics import Complex, Index, Real, power, to_delay

#: A step in time of more than this many cadences is a gap.
GAP = 1.5
#: Gaps refine the grid of fringe rates, up to this many rates for each time.
MOST_RATES_PER_TIME = 4


def taper(length: int) -> Real:
    """Return a Blackman–Harris window that keeps the power of white noise."""
    window = blackmanharris(length + 2)[1:-1]
    return window / np.sqrt(np.mean(window**2))


def cadence_s(time_s: Real) -> float:
    """Return the usual step between times. A single time is given one second."""
    return float(np.median(np.diff(time_s))) if len(time_s) > 1 else 1.0


def stretches(time_s: Real) -> list[Index]:
    """Split the times at the gaps."""
    breaks = np.flatnonzero(np.diff(time_s) > GAP * cadence_s(time_s)) + 1
    return np.split(np.arange(len(time_s)), breaks)


def delay_power(field: Complex) -> Real:
    """Return the tapered (delay,) power of a (time, channel) field, averaged over finite times."""
    rows = field[np.isfinite(field).all(axis=1)]
    if not len(rows):
        return np.full(field.shape[1], np.nan)
    return power(to_delay(rows * taper(field.shape[1]))).mean(axis=0)


def fringe_rates_mHz(time_s: Real) -> Real:
    """Return ascending fringe rates: the FFT's on an even grid, and finer ones with gaps."""
    step = cadence_s(time_s)
    count = min(round((time_s[-1] - time_s[0]) / step) + 1, MOST_RATES_PER_TIME * len(time_s))
    return 1e3 * np.fft.fftshift(np.fft.fftfreq(count, step))


def to_delay_fringe(field: Complex, time_s: Real) -> Complex:
    """Take (..., time, channel) to (..., fringe rate, delay), tapered on both axes.

    `exp(+2πi (ντ + f t))` lands at `+τ` and `+f`. Each stretch between gaps has its own taper,
    or the edges of a gap would smear the foregrounds over all fringe rates. For the same reason,
    times that are NaN are interpolated from their neighbours.
    """
    known = np.isfinite(field).all(axis=-1).reshape(-1, len(time_s)).all(axis=0)
    window = np.concatenate([taper(len(part)) for part in stretches(time_s)])
    phases = np.exp(-2e-3j * np.pi * np.outer(fringe_rates_mHz(time_s), time_s))
    transform = phases * window / np.sqrt(len(time_s))
    if known.any() and not known.all():
        shares = [np.interp(time_s, time_s[known], unit) for unit in np.eye(known.sum())]
        transform, field = transform @ np.transpose(shares), field[..., known, :]
    return transform @ to_delay(field * taper(field.shape[-1]))
