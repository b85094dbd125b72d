"""The likeliest next feature of a whitened residual. Delays and fringe rates are in bins."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from hydra_mpi.numerics import Complex, power
from hydra_mpi.search.continuum import DelayScores
from hydra_mpi.search.matched import (
    OVERSAMPLING,
    Filter,
    WhiteResidual,
    spectra_over,
)

#: A candidate needs this log likelihood ratio against the level, after its price.
WORTH_TRYING = 4.5
#: The widths of range that are tried first. The best is then adjusted at both ends.
WIDTHS = (2, 4, 8, 16, 32)
#: No range covers more than this share of the delays, or this many, which bounds the cost.
WIDEST, MOST_BINS = 0.25, 48
#: What a range must gain over a tone, in log likelihood, for the freedom of its two ends.
RANGE_PRICE = 1.5
#: The modes that are fitted out reach this far past a candidate.
MARGIN = 0.1
#: Of the polynomial in time that cross-talk may follow.
HIGHEST_DEGREE = 6
#: Delays this many times brighter than the level at all fringe rates are held to their own level.
WHITE_EXCESS = 3.0
#: The log likelihood ratios that favour one of two causes, and that decide between them.
LIKELY, DECISIVE = 2.0, 5.0
#: A reflection with this many times the power of a range's other bins is fitted by itself.
SHARP = 5.0
#: A range narrower than this could be one tone.
NARROW = 0.6
#: The filters are approximate: this share of a feature's power may be error.
FILTER_ERROR = 3e-4


@dataclass(frozen=True)
class Carrier:
    """What a feature's spectrum multiplies: a constant or the foreground, at some fringe rate."""

    additive: bool
    rate: float = 0.0

    def field(self, data: WhiteResidual) -> Complex:
        """(time, channel)."""
        return data.times.tone(self.rate)[:, None] * (
            data.root if self.additive else data.foreground
        )

    def price(self, data: WhiteResidual) -> float:
        """The log of how many more trials a search in fringe rate makes."""
        return float(np.log(4 * data.times.length)) if self.rate else 0.0


REFLECTION = Carrier(additive=False)


class _Range(NamedTuple):
    #: The log likelihood ratio against the level.
    evidence: float
    low: float
    high: float


class _Choice(NamedTuple):
    carrier: Carrier
    low: float
    high: float
    margin: float


@dataclass(frozen=True)
class Candidate:
    carrier: Carrier
    low: float
    high: float
    #: Of tones one bin apart across the range.
    scores: DelayScores
    #: The drop in chi-square, and what chance gives for one tone there.
    power: float
    level: float
    #: Its rms over the foreground's.
    amplitude: float
    #: The log likelihood ratio by which it beats the best carrier of the other kind.
    margin: float
    #: How far it reaches on each side of its carrier's fringe rate.
    rate_margin: float = 0.0

    @property
    def narrow(self) -> bool:
        return self.high - self.low < NARROW

    @property
    def is_reflection(self) -> bool:
        """Whether it is one tone, and likely to be of the gain."""
        return self.narrow and self.carrier == REFLECTION and self.margin >= LIKELY

    def series(self, data: WhiteResidual, transform: Complex) -> Complex:
        """Return its (time, delay) form under a (channel, delay) transform.

        A range has its carrier's leading pattern in time at every delay.
        """
        field = self.carrier.field(data)
        if self.narrow:
            return data.filled(field) * data.channels.tone((self.low + self.high) / 2) @ transform
        spectrum = np.linalg.svd(field, full_matrices=False)[2][0]
        # Flags must not dent it: they dent each delay of the data differently.
        seen = (data.root > 0) @ power(spectrum)
        pattern = (field @ spectrum.conj() / np.where(seen > 0, seen, 1))[:, None]
        return np.broadcast_to(pattern, (len(field), transform.shape[1]))

    def fit_out(self, data: WhiteResidual) -> "Candidate":
        """Take it out of the data, with any slow change in time. Return it with that change."""
        field, x = self.carrier.field(data), 2 * data.times.centred[:, None]
        ends = self.low - MARGIN, self.high + MARGIN
        spectra = spectra_over(*ends, data.channels)[1]
        # A moving carrier's rate is only approximate.
        degree = int(bool(self.carrier.rate))
        data.fit_out(field * x**n * spectrum for n in range(degree + 1) for spectrum in spectra)
        bar = (3 * len(spectra) + 12) * self.level + FILTER_ERROR * self.power
        while self.carrier.additive and degree < min(HIGHEST_DEGREE, data.drift.times - 1):
            slow = [field * x**n for n in (degree + 1, degree + 2)]
            if max(data.filter(each).fitted(*ends)[0] for each in slow) < bar:
                break
            degree += 1
            data.fit_out(slow[0] * spectrum for spectrum in spectra)
        return replace(self, rate_margin=degree / 2)


def next_candidate(data: WhiteResidual, fewest_bins: int) -> Candidate | None:
    """Return the range and carrier that explain most, if any is worth trying."""
    kinds = (True, False) if data.foreground.any() else (True,)
    carriers = [Carrier(additive, rate) for additive in kinds for rate in _rates(data, additive)]
    filters = {carrier: data.filter(carrier.field(data)) for carrier in carriers}
    filters = {c: each for c, each in filters.items() if each.counted.sum() >= fewest_bins}
    peaks = {carrier: _peak(each, data.nearest) for carrier, each in filters.items()}
    worth = [c for c in filters if peaks[c][0] - c.price(data) > WORTH_TRYING]
    if not worth:
        return None
    leader = max(worth, key=lambda carrier: peaks[carrier][0] - carrier.price(data))
    _, low, high = peaks[leader]
    # A strong feature raises the level until it is fitted out, so the range is chosen twice.
    level = _level_beside(filters[leader], low, high)
    _, low, high = _best_range(filters[leader], low, high, level, data.nearest)
    level = _level_beside(filters[leader], low, high)
    doubt = level + FILTER_ERROR * filters[leader].fitted(low, high)[0]
    ranges = {c: _best_range(each, low, high, doubt, data.nearest) for c, each in filters.items()}
    leader, low, high, margin = _choice(data, filters, ranges, doubt)
    drop = filters[leader].fitted(low, high)[0]
    if high - low > NARROW and REFLECTION in filters:
        # A reflection must not be lost in a range that it shares with fainter cross-talk.
        tones = {
            c: _best_tone(filters[c], low, high, doubt, data.nearest) for c in filters if not c.rate
        }
        sharp = _choice(data, filters, tones, doubt)
        own = filters[sharp.carrier].fitted(sharp.low, sharp.high)[0]
        rest = max((drop - own) / (high - low), level)
        if sharp.carrier == REFLECTION and sharp.margin >= LIKELY and own > SHARP * rest:
            (leader, low, high, margin), drop = sharp, own

    best = filters[leader]
    scores = best.tone_scores(np.arange(low + (high - low) % 1 / 2, high + 1e-9, dtype=float))
    if (white := data.white_level(scores.delay)) > WHITE_EXCESS * level:
        scores, level = DelayScores(scores.delay, scores.value * level / white), white
    sky = max(power(data.foreground).sum(), power(data.plain).sum())
    amplitude = float(np.sqrt(drop / best.total * power(leader.field(data)).sum() / sky))
    return Candidate(leader, low, high, scores, drop, level, amplitude, margin)


def _choice(
    data: WhiteResidual, filters: dict[Carrier, Filter], ranges: dict[Carrier, _Range], level: float
) -> _Choice:
    """Choose among the carriers' best ranges."""
    evidence = {c: found.evidence - c.price(data) for c, found in ranges.items()}
    leader = max(evidence, key=evidence.__getitem__)
    _, low, high = ranges[leader]
    # A steady carrier of one kind looks like a moving one of the other, so those are no rivals.
    rivals = [c for c in ranges if c.additive != leader.additive and (leader.rate or not c.rate)]
    # Cross-talk may have any spectrum, so the change in time must agree: free spectra test that.
    drops = {c: filters[c].fitted(low - 1, high + 1)[0] / level - c.price(data) for c in ranges}
    leads = [each[leader] - each[c] for each in (evidence, drops) for c in rivals]
    margin = min(leads, default=np.inf)
    return _Choice(leader, low, high, margin)


def _rates(data: WhiteResidual, additive: bool) -> set[float]:
    """Return 0, and the fringe rate of the strongest tone that stands out at another."""
    times = data.times
    if times.length < 4:
        return {0.0}
    carrier = data.root if additive else data.foreground.conj()
    spectra = fft.fft(carrier * data.twice_whitened())[:, data.visible > 0.1]
    filled = np.zeros((2 * times.length, spectra.shape[1]), complex)
    filled[np.rint(times.position).astype(int)] = spectra
    score = power(fft.fft(filled, axis=0, overwrite_x=True))
    level = np.maximum(np.median(score, axis=1, keepdims=True), np.median(score)) / np.log(2)
    score[score < (np.log(score.size) + 2) * level] = 0
    row, column = np.unravel_index(score.argmax(), score.shape)
    if not score[row, column]:
        return {0.0}
    trials = fft.fftfreq(len(score), 1 / times.length)[row] + np.linspace(-0.4, 0.4, 17)
    rate = float(trials[power(times.tone(-trials) @ spectra[:, column]).argmax()])
    return {0.0, rate if abs(rate) > 0.25 else 0.0}


def _peak(matched: Filter, nearest: float) -> tuple[float, float, float]:
    """Return a rough log likelihood ratio for the most prominent tone or range, and its ends."""
    delay, level = matched.delay, matched.level(matched.delay)
    ratio = matched.score / level
    best = (0.0, 0.0, 0.0)
    for width in (0, *(w for w in WIDTHS if w <= WIDEST * matched.channels.length)):
        steps = OVERSAMPLING * np.arange(-(width // 2), width // 2 + 1)
        window = (np.arange(len(delay))[:, None] + steps) % len(delay)
        mean = np.maximum(ratio[window].mean(axis=1), 1)
        gain = len(steps) * (mean - 1 - np.log(mean)) - RANGE_PRICE * bool(width)
        # A range stays on one side of the foregrounds, and inside the Nyquist delay.
        gain[(np.abs(delay) - width / 2 < nearest) | (np.abs(delay) + width / 2 > -delay.min())] = 0
        centre = float(delay[gain.argmax()])
        best = max(best, (float(gain.max()), centre - width / 2, centre + width / 2))
    return best


def _level_beside(matched: Filter, low: float, high: float) -> float:
    rest = matched.fitted(low - 2 * MARGIN, high + 2 * MARGIN)[1]
    source = rest if rest.counted.sum() >= 4 else matched
    level = source.level(np.array([low, high])).mean()
    return float(max(level, 1e-9 * matched.score.max()))


def _best_tone(matched: Filter, low: float, high: float, level: float, nearest: float) -> _Range:
    """Return the best tone in or beside a range."""
    nyquist, side, step = matched.channels.length / 2, np.sign(low + high), 1 / OVERSAMPLING
    trials = np.arange(low - 1, high + 1.01, step)
    for _ in range(4):
        trials = side * np.maximum(side * trials, nearest)
        centre = float(trials[matched.tone_scores(trials).value.argmax()])
        trials, step = centre + np.linspace(-step, step, 11), step / 5
    centre = (centre + nyquist) % (2 * nyquist) - nyquist
    return _Range(matched.evidence(centre, centre, level), centre, centre)


def _best_range(matched: Filter, low: float, high: float, level: float, nearest: float) -> _Range:
    """Return the best tone or range near a first guess."""
    nyquist, side = matched.channels.length / 2, np.sign(low + high)

    @cache
    def evidence(ends: tuple[float, float]) -> float:
        width, inner = ends[1] - ends[0], min(side * end for end in ends)
        fits = (
            0 < width <= min(2 * WIDEST * nyquist, MOST_BINS)
            and nearest <= inner <= nyquist - width
        )
        return matched.evidence(*ends, level) - RANGE_PRICE if fits else -np.inf

    half = round(max(high - low, 0.5) * 2) / 4
    ends = ((low + high) / 2 - half, (low + high) / 2 + half)
    while True:
        steps = np.array([-2, -1, -0.5, 0.5, 1, 2]) * max(1, (ends[1] - ends[0]) // 8)
        moves = [move for step in steps.tolist() for move in ((step, 0), (0, step))]
        better = max(((ends[0] + a, ends[1] + b) for a, b in moves), key=evidence)
        if evidence(better) <= evidence(ends):
            return max(
                _best_tone(matched, low, high, level, nearest), _Range(evidence(ends), *ends)
            )
        ends = better
