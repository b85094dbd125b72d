"""Check a kernel against the drift of the data, which the bright foregrounds dominate.

Foregrounds are a few bright things off the beam's centre, so they drift only roughly as the EoR
does. This catches gross errors, such as a wrong sign, and is no way to fit the kernel.
"""

from typing import NamedTuple

import numpy as np

from hydra_mpi.data.baseline import Baseline
from hydra_mpi.model.kernel import BaselineGeometry, Kernel, centre_Hz
from hydra_mpi.numerics import Complex, Index, power

#: Rates may differ by this many of the kernel's standard deviations in fringe rate,
RATE_SIGMAS = 3.5
#: or by this fraction of the sky's fastest rate, which a source in a sidelobe can bring about.
RATE_FRACTION = 0.4
#: A sum of products counts as a detection at this many times its scatter.
SIGNIFICANT = 5.0
#: Data contradict the width if they lose coherence as a kernel this many times shorter would,
FASTER = 5.0
#: and lose at least this much of it.
LEAST_LOSS = 0.1


class Drift(NamedTuple):
    #: At the band's centre. None where nothing is bright enough to show it.
    fringe_rate_Hz: float | None = None
    wrong_rate: bool = False
    too_wide: bool = False


def check_drift(baseline: Baseline, kernel: Kernel) -> Drift:
    times = np.flatnonzero(baseline.weights.any(axis=1))
    if len(times) < 2:
        return Drift()
    steps_s = np.diff(baseline.time_s[times])
    step_s = float(np.median(steps_s))
    near = steps_s < 1.5 * step_s
    adjacent = times[:-1][near], times[1:][near]
    earlier, later = _pairs(baseline, kernel.fringe_rate_Hz, *adjacent)
    products = earlier.conj() * later
    total, plain = products.sum(), np.vdot(*_pairs(baseline, 0.0, *adjacent))
    if max(abs(total), abs(plain)) <= SIGNIFICANT * np.sqrt(power(products).sum()):
        return Drift()
    if abs(total) < abs(plain) / 2:
        # A rate that is wrong by orders of magnitude winds the channels out of step.
        return Drift(float(np.angle(plain)) / (2 * np.pi * step_s), wrong_rate=True)

    offset_Hz = float(np.angle(total)) / (2 * np.pi * step_s)
    error_Hz = np.linalg.norm((products / total).imag) / (2 * np.pi * step_s)
    rate_Hz = kernel.fringe_rate_Hz + offset_Hz
    geometry = BaselineGeometry.of(baseline)
    tolerance_Hz = max(
        RATE_SIGMAS / (2 * np.pi * kernel.width_s),
        RATE_FRACTION * (geometry.fastest_rate_Hz if geometry else abs(rate_Hz)),
        SIGNIFICANT * error_Hz,
    )
    too_wide = _too_wide(baseline, kernel, times, step_s, _coherence(earlier, later))
    return Drift(rate_Hz, bool(abs(offset_Hz) > tolerance_Hz), too_wide)


def _pairs(
    baseline: Baseline, rate_Hz: float, earlier: Index, later: Index
) -> tuple[Complex, Complex]:
    """Return weighted samples of pairs of times, with a fringe between them removed."""
    lag_s = baseline.time_s[later] - baseline.time_s[earlier]
    rates_Hz = rate_Hz * baseline.freq_Hz / centre_Hz(baseline)
    roots = np.sqrt(np.minimum(baseline.weights[earlier], baseline.weights[later]))
    unwound = baseline.vis[later] * np.exp(-2j * np.pi * np.outer(lag_s, rates_Hz))
    return roots * baseline.vis[earlier], roots * unwound


def _coherence(earlier: Complex, later: Complex) -> float:
    """Return the coherence of pairs, with a free phase in each channel, or NaN with no pairs."""
    norm = np.sqrt(power(earlier).sum(axis=0) * power(later).sum(axis=0)).sum()
    return float(np.abs(np.vecdot(earlier.T, later.T)).sum() / norm) if norm else np.nan


def _too_wide(
    baseline: Baseline, kernel: Kernel, times: Index, step_s: float, adjacent: float
) -> bool:
    """Test the coherence at a longer lag against that of `adjacent` times, which noise sets."""
    time_s = baseline.time_s[times]
    lag_s = step_s * (min(kernel.width_s / 4, (time_s[-1] - time_s[0]) / 2) // step_s)
    partner = np.searchsorted(time_s, time_s + lag_s - step_s / 2).clip(max=len(times) - 1)
    found = np.abs(time_s[partner] - time_s - lag_s) < step_s / 2
    coherence = _coherence(
        *_pairs(baseline, kernel.fringe_rate_Hz, times[found], times[partner[found]])
    )
    least = min(1 - LEAST_LOSS, np.exp(-((FASTER * lag_s / kernel.width_s) ** 2) / 2))
    return bool(coherence < least * adjacent)
