"""Weigh time kernels by the marginal likelihood of the clean delays."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from hydra_mpi.fitting.kernel.residual import Residual
from hydra_mpi.model.kernel import Kernel
from hydra_mpi.numerics import Complex, Real, power, to_delay

#: The data are taken in at most so many stretches of so many times, which bounds the cost.
MAX_STRETCHES, STRETCH_TIMES = 4, 160
#: A kernel must beat noise alone by this much in ln L before anything is learnt from it.
DETECTED = 12.0
#: Kernels within this of the best, in ln L, are allowed: about 95% for one parameter.
ALLOWED = 2.0
#: The width is measured if the allowed ones span less than this factor.
MEASURED = 1.5
#: The ratios of band power to noise that are tried.
_RATIOS = np.geomspace(1e-4, 1e10, 281)[:, None]

Modes = list[tuple[Real, Real]]


class KernelLikelihood:
    """All clean delays share one band power and one white floor, both at their best values.

    Their mean covariance has the kernel's shape whatever the spectrum is. The free floor takes up
    an error in the noise level, and the signal that moving flags scatter.
    """

    def __init__(self, residual: Residual) -> None:
        self.residual = residual
        times = len(residual.time_s)
        stretches = np.array_split(np.arange(times), -(-times // STRETCH_TIMES))
        self._stretches = stretches[:: -(-len(stretches) // MAX_STRETCHES)]
        self.step_s = float(np.median(np.diff(residual.time_s)))
        self.span_s = max(float(np.ptp(residual.time_s[rows])) for rows in self._stretches)

    def __call__(self, kernel: Kernel) -> float:
        """Return ln L above that of noise alone."""
        return self.given(self.modes(kernel), self.stopped(kernel.fringe_rate_Hz))

    def modes(self, kernel: Kernel) -> Modes:
        """Return each stretch's eigenvalues and eigenvectors, for whitened data."""
        modes = []
        for rows in self._stretches:
            roots = np.sqrt(self.residual.weights[rows] / self.residual.weights.mean())
            envelope = kernel.envelope(self.residual.time_s[rows])
            values, vectors = np.linalg.eigh(envelope * np.outer(roots, roots))
            modes.append((np.where(values > 1e-14 * values[-1], values, 0), vectors))
        return modes

    def stopped(self, fringe_rate_Hz: float) -> list[Complex]:
        """Return each stretch's whitened (time, clean delay) data, with the fringe taken out."""
        residual, spectra = self.residual, []
        for rows in self._stretches:
            time_s = residual.time_s[rows] - residual.time_s[rows].mean()
            phase = np.exp(-2j * np.pi * fringe_rate_Hz * np.outer(time_s, residual.stretch))
            spectrum = to_delay(residual.values[rows] * phase)[:, residual.clean]
            spectra.append(np.sqrt(residual.weights[rows, None]) * spectrum)
        return spectra

    def given(self, modes: Modes, spectra: list[Complex]) -> float:
        return -_lowest(self._cost(modes, spectra)) * spectra[0].shape[1]

    def signal_to_noise(self, kernel: Kernel) -> float:
        """Return the best band power over the floor, or 0 if the data show no signal."""
        modes, spectra = self.modes(kernel), self.stopped(kernel.fringe_rate_Hz)
        best = _RATIOS[self._cost(modes, spectra).argmin(), 0]
        return float(best) if self.given(modes, spectra) >= DETECTED else 0.0

    def _cost(self, modes: Modes, spectra: list[Complex]) -> Real:
        """Return −ln L of one delay at each of the ratios."""
        values = np.concatenate([values for values, _ in modes])
        parts = zip(modes, spectra, strict=True)
        powers = np.concatenate([power(vectors.T @ x).sum(axis=1) for (_, vectors), x in parts])
        variance = 1 + _RATIOS * values[values > 0]
        floor = ((1 / variance) @ powers[values > 0] + powers[values == 0].sum()) / powers.sum()
        return len(values) * np.log(floor) + np.log(variance).sum(axis=1)

    def strongest_rate_Hz(self) -> float:
        """Return the peak of the periodogram, among the rates that the cadence resolves."""
        count = min(int(4 * self.span_s / self.step_s), 16 * STRETCH_TIMES) + 4
        rates_Hz = np.fft.fftfreq(count, self.step_s)
        periodogram = np.zeros(count)
        for rows, spectrum in zip(self._stretches, self.stopped(0), strict=True):
            waves = np.exp(-2j * np.pi * np.outer(rates_Hz, self.residual.time_s[rows]))
            periodogram += power(waves @ spectrum).sum(axis=1)
        return float(rates_Hz[periodogram.argmax()])


def _lowest(cost: Real) -> float:
    """Return the minimum of a curve sampled evenly, from a parabola through the lowest point."""
    at = int(cost.argmin())
    if not 0 < at < len(cost) - 1:
        return float(cost[at])
    before, here, after = cost[at - 1 : at + 2]
    return float(here - (after - before) ** 2 / (8 * (before - 2 * here + after)))


class WidthFit(NamedTuple):
    best_s: float
    #: The range that the data allow, from 0 or to infinity where they set no limit.
    shortest_s: float
    longest_s: float

    @property
    def measured(self) -> bool:
        return self.longest_s < MEASURED * self.shortest_s


def fit_width(likelihood: KernelLikelihood, fringe_rate_Hz: float) -> WidthFit | None:
    """Return None if the data show no signal that is correlated in time."""
    spectra = likelihood.stopped(fringe_rate_Hz)

    def score(ln_width: float) -> float:
        return likelihood.given(likelihood.modes(Kernel(np.exp(ln_width), 0)), spectra)

    grid = np.arange(np.log(likelihood.step_s / 4), np.log(100 * likelihood.span_s), 0.5)
    scores = np.array([score(ln_width) for ln_width in grid])
    around = grid[scores.argmax()] + np.array([-0.5, 0.5])
    peak = minimize_scalar(lambda x: -score(x), bounds=around, options={"xatol": 0.005})
    if -peak.fun < DETECTED:
        return None

    def edge(outward: int, unlimited: float) -> float:
        beyond = grid[(outward * (grid - peak.x) > 0) & (scores < -peak.fun - ALLOWED)]
        if not len(beyond):
            return unlimited
        ends = sorted([peak.x, beyond[::outward][0]])
        return float(np.exp(brentq(lambda x: score(x) + peak.fun + ALLOWED, *ends, xtol=0.01)))

    return WidthFit(float(np.exp(peak.x)), edge(-1, 0.0), edge(1, np.inf))


def width_errors(likelihood: KernelLikelihood, kernel: Kernel) -> tuple[bool, bool]:
    """Return whether a bright EoR shows the width to be far too long, and far too short.

    A faint excess over the noise could be anything, so it shows neither.
    """
    if not likelihood.residual.bright:
        return False, False
    enough = likelihood(kernel) + DETECTED
    trials_s = kernel.width_s / 2, 2 * max(kernel.width_s, likelihood.step_s)
    shorter, longer = (likelihood(Kernel(one, kernel.fringe_rate_Hz)) for one in trials_s)
    return shorter > enough, longer > enough


def fit_fringe_rate(likelihood: KernelLikelihood, width_s: float | None) -> float | None:
    """Return the best rate in Hz, at the best width if none is given, or None with no signal."""
    rate_Hz = likelihood.strongest_rate_Hz()
    # The Gaussian is symmetric, so the two hardly trade and a second round settles them.
    for _ in range(1 if width_s else 2):
        if width_s:
            trial_s = width_s
        elif fit := fit_width(likelihood, rate_Hz):
            trial_s = fit.best_s
        else:
            return None
        rate_Hz, score = _refine_rate(likelihood, Kernel(trial_s, rate_Hz))
    return rate_Hz if score >= DETECTED else None


def _refine_rate(likelihood: KernelLikelihood, kernel: Kernel) -> tuple[float, float]:
    modes = likelihood.modes(kernel)
    reach_Hz = 0.25 / min(kernel.width_s, likelihood.span_s)
    peak = minimize_scalar(
        lambda rate_Hz: -likelihood.given(modes, likelihood.stopped(rate_Hz)),
        bounds=(kernel.fringe_rate_Hz - reach_Hz, kernel.fringe_rate_Hz + reach_Hz),
        options={"xatol": 1e-3 * reach_Hz},
    )
    return float(peak.x), float(-peak.fun)
