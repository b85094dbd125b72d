"""How much one more tone would improve a fit, and how much chance alone gives near it."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, optimize

from hydra_mpi.numerics import Complex, Index, Mask, Real, power
from hydra_mpi.search.tones import Fit

#: Trial places per bin, on both axes.
OVERSAMPLING = 2
#: Delay bins in the two medians that give the level of chance.
WIDE, NARROW = 48, 16
#: With fewer delay bins free of foregrounds than this, there is no level to compare with.
FEWEST_BINS = 4
#: A tone that the model could absorb but for this share of its power is not tried.
LEAST_VISIBLE = 1e-5
#: Under this share, a tone is held to the level of the brightest row.
HIDDEN = 0.5
#: Up to this many bins past the hidden delays the level comes from higher delays alone, where a
#: sky is fainter, and so it is raised by this factor.
EDGE_BINS, EDGE_FACTOR = 2.0, 2.5
#: Independent trials per bin in a continuous search, from the density of a Gaussian field's peaks.
TRIALS_PER_DELAY, TRIALS_PER_CELL = 3.5, 14.0


class ScoreMap:
    """The drop in chi-square from a tone at each (fringe rate, delay), both in FFT order.

    A bright EoR or a calibration error is steady in time, and raises whole rows of this map far
    above the thermal noise. So each score is compared with the median of its own row.
    """

    def __init__(self, fit: Fit, auto: bool = False, skipped: Mask | None = None) -> None:
        """In an `auto`, negative delays repeat the positive, and low ones are the bandpass.

        The `skipped` delays are neither tried nor counted in the level.
        """
        self.fit, self._auto, self._skipped = fit, auto, skipped
        times, channels = fit.problem.times, fit.problem.channels
        rows = OVERSAMPLING * times.length if times.length > 1 else 1
        columns = OVERSAMPLING * channels.length
        self.rate = fft.fftfreq(rows, 1 / times.length)
        self.delay = fft.fftfreq(columns, 1 / channels.length)

        total = power(fit.sky).sum()
        absorbed = power(fft.fft(fit.span * fit.sky.conj()[:, None, :], columns)).sum(axis=(0, 1))
        #: (delay,) the share of a tone's power that the foregrounds cannot absorb.
        self.visible = 1 - absorbed / total
        information = np.tile(total - absorbed, (rows, 1))
        residual = fit.residual
        for direction in self._directions():
            information -= power(self._transform(direction))
            residual = residual - np.vdot(direction, residual) * direction
        information[information < LEAST_VISIBLE * total] = np.inf
        if auto:
            information[:, self.visible < HIDDEN] = np.inf
        tried = np.ones(columns, bool) if skipped is None else ~skipped
        information[:, ~tried] = np.inf
        self.score = power(self._transform(residual)) / information

        whole = np.arange(0, columns, OVERSAMPLING)[tried[::OVERSAMPLING]]
        whole = whole[(self.visible[whole] > 0.5) & ((self.delay[whole] > 0) | (not auto))]
        #: The columns that the levels are taken from.
        self.reference: Index = whole
        #: (fringe rate, reference) whether a fitted tone has emptied that cell.
        self._emptied: Mask = np.nan_to_num(information[:, whole], posinf=0) < 0.25 * total
        inner = np.abs(self.delay[self.visible < HIDDEN]).max(initial=0) + EDGE_BINS
        self._caution = np.where(np.abs(self.delay) <= inner, EDGE_FACTOR, 1.0)
        # Rounding is the only noise in data that have none.
        self._least = 1e-15 * total / np.count_nonzero(fit.problem.weights)

    def of(self, fit: Fit) -> "ScoreMap":
        """Return the map of another fit to the same data."""
        return ScoreMap(fit, self._auto, self._skipped)

    def _directions(self) -> Complex:
        """Return an orthonormal basis of what the present tones' amplitudes can absorb."""
        if not len(self.fit.tones):
            return np.zeros((0, 0, 0), complex)
        responses = self.fit.responses[: len(self.fit.tones)]
        flat = responses.reshape(len(responses), -1)
        strength, axes = np.linalg.eigh(flat @ flat.conj().T)
        real = strength > 1e-12 * strength[-1]
        rows = (axes[:, real] / np.sqrt(strength[real])).conj().T @ flat
        return rows.reshape(-1, *responses.shape[1:])

    def _transform(self, field: Complex) -> Complex:
        position = self.fit.problem.times.position
        spectra = fft.fft(self.fit.sky.conj() * field, len(self.delay))
        if (position % 1).any():
            return self.fit.problem.times.tone(-self.rate) @ spectra
        filled = np.zeros((len(self.rate), len(self.delay)), complex)
        filled[position.astype(int)] = spectra
        return fft.fft(filled, axis=0, overwrite_x=True)

    @cached_property
    def thermal(self) -> float:
        """The level of the map as a whole."""
        return max(float(np.median(self.score[:, self.reference])) / np.log(2), self._least)

    @cached_property
    def row_level(self) -> Real:
        """(fringe rate, delay) the mean score by chance, from the nearest delays in the row."""
        level = np.maximum(self._median(WIDE), self.thermal)
        # What the foregrounds leave of a tone among them is spread over other fringe rates.
        return np.where(self.visible < HIDDEN, level.max(axis=0), level) * self._caution

    @cached_property
    def level(self) -> Real:
        """As `row_level`, but raised where the power is steep in delay or fills a whole column."""
        level = np.maximum(self.row_level, self._median(NARROW) * self._caution)
        if len(self.rate) >= OVERSAMPLING * NARROW:
            level = np.maximum(level, np.median(self.score, axis=0) / np.log(2))
        return level

    def _median(self, count: int) -> Real:
        """Take medians over the bins nearest in |delay|: the sky's power is even in delay."""
        stride = count // 8
        centres, block = np.unique(np.rint(np.abs(self.delay) / stride), return_inverse=True)
        distance = np.abs(np.abs(self.delay[self.reference]) - stride * centres[:, None])
        nearest = np.argsort(distance, axis=1, kind="stable")[:, :count]
        scores = np.where(self._emptied, np.inf, self.score[:, self.reference])
        ordered = np.sort(scores[:, nearest], axis=-1)
        middle = np.isfinite(ordered).sum(axis=-1, keepdims=True) // 2
        median = np.take_along_axis(ordered, middle, axis=-1)[..., 0]
        return np.nan_to_num(median, posinf=0)[:, block] / np.log(2)

    def thresholds(self, false_alarm: float) -> Real:
        """(fringe rate,) the ratio of score to level that chance passes that rarely in the map.

        Half of the false alarms are allowed at fringe rate 0, where reflections lie.
        """
        count = min(WIDE, len(self.reference))
        delays = self.fit.problem.channels.length
        trials = TRIALS_PER_DELAY * delays, TRIALS_PER_CELL * delays * self.fit.problem.times.length
        static, moving = (_threshold(false_alarm / 2 / each, count) for each in trials)
        return np.where(self.rate == 0, static, moving)

    def cell(self, place: Real) -> tuple[int, int]:
        """Return the row and column nearest to a (delay, fringe rate) in bins."""
        column, row = np.rint(OVERSAMPLING * place).astype(int)
        return row % len(self.rate), column % len(self.delay)


@lru_cache(maxsize=64)
def _threshold(chance: float, count: int) -> float:
    """Return the ratio to a level from `count` exponential scores that one more passes by `chance`.

    The tail of an exponential over an order statistic is exact, and allows for the level's error.
    """
    remaining = count - np.arange(count // 2 + 1)

    def excess(log_ratio: float) -> float:
        return np.log1p(np.exp(log_ratio) / np.log(2) / remaining).sum() + np.log(chance)

    return float(np.exp(optimize.brentq(excess, -5, 60)))
