"""Find the tones in a baseline's gain: add the best, refit, then drop what is not needed."""

from dataclasses import dataclass, replace

import numpy as np

from hydra_mpi.config.systematics import SearchSettings
from hydra_mpi.numerics import Real, power
from hydra_mpi.search.score import OVERSAMPLING, ScoreMap
from hydra_mpi.search.tones import Fit, refine

#: Tones are added down to this share of the threshold, since several can hide one another.
LOOK_AHEAD = 0.6
#: A place is put on its bin if it is within this many standard deviations of it ...
SNAP_SIGMA = 4.0
#: ... and is measured to this fraction of a bin, with the others held, so is not there by chance.
SNAP_PRECISION = 0.01
#: A delay is the foregrounds' if they can absorb this share of a tone there.
FOREGROUND_SHARE = 0.25
#: Tones this near to such a delay, or to another tone that is, are ambiguous. In bins.
AMBIGUOUS_REACH = 2.5


@dataclass(frozen=True)
class Detection:
    """One tone of the gain, `amplitude · exp(2πi (τ ν + f t))`."""

    delay_ns: float
    #: 0 if the tone lies on a delay bin.
    delay_std_ns: float
    fringe_rate_mHz: float
    #: 0 if the tone lies on a fringe-rate bin.
    fringe_rate_std_mHz: float
    amplitude: float
    #: The amplitude over what chance gives at that delay and fringe rate.
    significance: float
    #: Whether it trades with the foregrounds, so that other tones would fit as well.
    ambiguous: bool
    #: The size of a bin on each axis.
    bin_ns: float
    bin_mHz: float
    #: Whether additive cross-talk would fit as well.
    may_be_crosstalk: bool = False
    #: The Julian day, in a scan of several nights.
    night: int | None = None

    @property
    def steady(self) -> bool:
        """Whether it is constant in time, as a reflection is."""
        return self.fringe_rate_mHz == 0

    @property
    def index(self) -> tuple[int, int] | None:
        """The index mode that it is, if it lies on a bin."""
        if self.delay_std_ns or self.fringe_rate_std_mHz:
            return None
        return round(self.delay_ns / self.bin_ns), round(self.fringe_rate_mHz / self.bin_mHz)


def best_tones(first: ScoreMap, settings: SearchSettings) -> ScoreMap:
    """Search the bins, and then, unless that explains the data, search between them too.

    Neighbouring tones on bins look like one between them, and lead a free search astray.
    """
    on_bins = _prune(_grow(first, settings, on_bins=True), settings.false_alarm)
    released = _released(on_bins.fit)
    if len(released.tones):
        hessian, gradient = released.normal_equations
        gain = gradient @ np.linalg.solve(hessian, gradient) / _levels(on_bins).max()
        room = len(released.tones) < settings.max_detections
        if room and gain < SNAP_SIGMA**2 / 2 + released.tones.free.sum():
            return _finish(first.of(released), settings)
    between = _finish(first, settings)
    if not (len(on_bins.fit.tones) and len(between.fit.tones)):
        return between
    price = first.thresholds(settings.false_alarm)[0] * _levels(between).min()
    return min(between, on_bins, key=lambda s: s.fit.chisq + price * len(s.fit.tones))


def _finish(scores: ScoreMap, settings: SearchSettings) -> ScoreMap:
    scores = _prune(_grow(scores, settings, on_bins=False), settings.false_alarm)
    return _prune(_snap(scores), settings.false_alarm)


def _released(fit: Fit) -> Fit:
    free = np.ones_like(fit.tones.free)
    free[:, 1] = fit.problem.times.length > 1
    return Fit(fit.problem, replace(fit.tones, free=free))


def _grow(scores: ScoreMap, settings: SearchSettings, on_bins: bool) -> ScoreMap:
    """Add the strongest tone that stands out of its row, until none does or there are too many."""
    bar = LOOK_AHEAD * scores.thresholds(settings.false_alarm)[:, None]
    whole = np.outer(scores.rate % 1 == 0, scores.delay % 1 == 0)
    while len(scores.fit.tones) < settings.max_detections:
        allowed = (scores.score > bar * scores.row_level) & (whole | (not on_bins))
        if not allowed.any():
            break
        row, column = np.unravel_index((scores.score * allowed).argmax(), allowed.shape)
        place = np.array([scores.delay[column], scores.rate[row]])
        free = np.array([not on_bins, not on_bins and len(scores.rate) > 1])
        fit = Fit(scores.fit.problem, scores.fit.tones.plus(place, free))
        # While much is unmodelled a rough fit will do; it tightens as the level falls.
        scores = scores.of(refine(fit, float(scores.row_level[row, column])))
    return scores


def _levels(scores: ScoreMap) -> Real:
    return np.array([scores.level[scores.cell(place)] for place in scores.fit.tones.place])


def _evidence(scores: ScoreMap) -> Real:
    """(tone,) the rise in chi-square if it went and the others adjusted, over its level."""
    tones = scores.fit.tones
    covariance = np.linalg.inv(scores.fit.normal_equations[0])
    rises = []
    for tone, amplitude in enumerate(tones.amplitude):
        pair, parts = [tone, tone + len(tones)], np.array([amplitude.real, amplitude.imag])
        rises.append(parts @ np.linalg.solve(covariance[np.ix_(pair, pair)], parts))
    return np.array(rises) / _levels(scores)


def _prune(scores: ScoreMap, false_alarm: float) -> ScoreMap:
    """Drop the tones that the fit can do without, weakest first."""
    thresholds = scores.thresholds(false_alarm)
    while len(tones := scores.fit.tones):
        levels = _levels(scores)
        needed = thresholds[[scores.cell(place)[0] for place in tones.place]]
        margin = _evidence(scores) / needed
        for tone in map(int, np.argsort(margin, kind="stable")[: np.count_nonzero(margin < 1)]):
            # The quadratic estimate is poor for tones that nearly coincide, so check by a fit.
            trial = refine(Fit(scores.fit.problem, tones.without(tone)), 0.1 * levels[tone])
            if trial.chisq - scores.fit.chisq < needed[tone] * levels[tone]:
                scores = scores.of(trial)
                break
        else:
            break
    return scores


def _snap(scores: ScoreMap) -> ScoreMap:
    """Put places on their bins where the data show that they are, and rates at 0 if they may be."""
    if not len(scores.fit.tones):
        return scores
    fit = refine(scores.fit, 0.01 * _levels(scores).min())
    tones, first = fit.tones, 2 * len(fit.tones)
    tone, along = np.nonzero(tones.free)
    # Moving a tone in fringe rate borrows from the rows on either side.
    around = np.max([np.roll(scores.level, k * OVERSAMPLING, axis=0) for k in (-1, 0, 1)], axis=0)
    half_level = np.array([around[scores.cell(place)] for place in tones.place[tone]]) / 2
    # Among the foregrounds a delay means little, and a bin is the cheapest way to model it.
    hidden = scores.visible[[scores.cell(p)[1] for p in tones.place[tone]]] < 1 - FOREGROUND_SHARE
    hessian = fit.normal_equations[0]
    sharp = half_level / np.diag(hessian)[first:] < SNAP_PRECISION**2
    covariance = np.linalg.inv(hessian)
    step, loose = np.zeros(len(covariance)), np.ones(len(tone), bool)
    while True:
        place = tones.place[tones.free] + step[first:]
        std = np.sqrt(np.maximum(np.diag(covariance)[first:], 1e-300) * half_level)
        offset = np.rint(place) - place
        likely = sharp | np.where(along == 1, np.rint(place) == 0, hidden)
        likely &= (along == 1) | (np.rint(place) != 0)  # No index mode can have zero delay.
        ready = loose & likely & (np.abs(offset) < SNAP_SIGMA * std)
        if not ready.any():
            break
        # Each one that is fixed sharpens its neighbours, so take the best measured first.
        chosen = np.where(ready, std, np.inf).argmin()
        regression = covariance[:, first + chosen] / covariance[first + chosen, first + chosen]
        step += regression * offset[chosen]
        covariance = covariance - np.outer(regression, covariance[first + chosen])
        loose[chosen] = False
    moved = tones.moved(step)
    free = tones.free.copy()
    free[tones.free] = loose
    snapped = replace(moved, place=np.where(free, moved.place, np.rint(moved.place)), free=free)
    trial = refine(Fit(fit.problem, snapped), 0.01 * _levels(scores).min())
    allowed = SNAP_SIGMA**2 * half_level[~loose].sum()
    return scores.of(trial if trial.chisq - fit.chisq <= allowed else fit)


def detections_of(scores: ScoreMap, foreground: float) -> tuple[Detection, ...]:
    tones, problem = scores.fit.tones, scores.fit.problem
    if not len(tones):
        return ()
    levels = _levels(scores)
    variance = np.zeros(tones.place.shape)
    variance[tones.free] = np.diag(np.linalg.inv(scores.fit.normal_equations[0]))[2 * len(tones) :]
    lengths = np.array([problem.channels.length, problem.times.length])
    bins = np.array([problem.channels.bin, problem.times.bin])
    std = np.sqrt(variance * levels[:, None] / 2) * bins
    place = (tones.place + lengths / 2) % lengths - lengths / 2
    # Against the others held still: tones that nearly coincide are real, if not each by itself.
    alone = power(tones.amplitude) * power(scores.fit.responses[: len(tones)]).sum(axis=(1, 2))
    reach = foreground
    for delay in np.sort(np.abs(place[:, 0])):
        if delay <= reach + AMBIGUOUS_REACH:
            reach = max(reach, delay)
    return tuple(
        Detection(
            float(place[tone, 0] * bins[0]),
            float(std[tone, 0]),
            float(place[tone, 1] * bins[1]),
            float(std[tone, 1]),
            float(abs(tones.amplitude[tone])),
            float(np.sqrt(alone[tone] / levels[tone])),
            bool(abs(place[tone, 0]) <= reach),
            problem.channels.bin,
            problem.times.bin,
        )
        for tone in np.argsort(place[:, 0], kind="stable")
    )
