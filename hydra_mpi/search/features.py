"""Find what stands out in delay, narrow or broad, and tell reflections, cross-talk and sky apart.

A feature must pass two tests. It must rise above a smooth spectrum, and it must be unlike a sky,
whose power is the same at both signs of delay, changes little from bin to bin, and drifts in time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.sparse.csgraph import connected_components

from hydra_mpi.numerics import Complex, power
from hydra_mpi.search.candidates import DECISIVE, NARROW, Candidate, next_candidate
from hydra_mpi.search.continuum import DelayScores, prominence
from hydra_mpi.search.drifting import FeatureSeries
from hydra_mpi.search.matched import COUNTED, Leftover, WhiteResidual

#: With fewer delay bins free of the model than this, there is no level to compare with.
FEWEST_BINS = 8
#: Candidates are fitted out in turn before any is judged, since several can hide one another.
MOST_CANDIDATES = 8
#: The filters are approximate, so a feature with less of the first one's amplitude may be false.
DYNAMIC_RANGE = 0.02
#: Chance passes a log likelihood ratio `x` about this many times `exp(−x)` in each delay bin.
#: `benchmarks/unlisted.py` checks it.
TRIALS_PER_BIN = 0.4
#: A sky's band power is taken to be level over this many bins.
SKY_BINS, PIECE_BINS = 5, 3
#: What one more free power adds to a log likelihood by chance.
CHANCE_GAIN = 0.5
#: Candidates this near in delay may be parts of one feature.
NEIGHBOURING_BINS = 2

Cause = Literal["reflection", "crosstalk", "either", "sky"]


@dataclass(frozen=True)
class Feature:
    """An excess of power over a range of delays."""

    #: "either" if a reflection and cross-talk fit equally well, and "sky" if a sky fits too.
    cause: Cause
    #: The middle of its power.
    delay_ns: float
    #: The ends of its range, which are equal for a single tone.
    low_ns: float
    high_ns: float
    #: The ends of its range. A reflection's is relative to the sky's fringe rate.
    fringe_rate_mHz: tuple[float, float]
    #: Its rms over the foreground's.
    amplitude: float
    #: Its amplitude over what chance gives one delay there.
    significance: float
    #: The size of a delay bin.
    bin_ns: float
    #: The Julian day, in a scan of several nights.
    night: int | None = None

    @property
    def narrow(self) -> bool:
        """Whether it could be one tone."""
        return self.high_ns - self.low_ns < NARROW * self.bin_ns

    @property
    def steady(self) -> bool:
        return self.fringe_rate_mHz == (0, 0)

    @property
    def additive(self) -> bool:
        """Whether to model it as cross-talk. If either model would do, only a tone is not."""
        return self.cause == "crosstalk" or (self.cause != "reflection" and not self.narrow)

    def within(self, delay_ns: Sequence[float], fringe_rate_mHz: Sequence[float] = (0, 0)) -> bool:
        """Whether a range would model it. A range's modes reach a little past its ends."""
        slack_ns = 0 if self.narrow else self.bin_ns / 2
        low, high = self.fringe_rate_mHz
        in_delay = delay_ns[0] - slack_ns <= self.low_ns and self.high_ns <= delay_ns[1] + slack_ns
        slack_mHz = (high - low) / 4
        return (
            in_delay
            and fringe_rate_mHz[0] - slack_mHz <= low
            and high <= fringe_rate_mHz[1] + slack_mHz
        )

    def reaches(self, delay_ns: float, margin_bins: float) -> bool:
        margin_ns = margin_bins * self.bin_ns
        return self.low_ns - margin_ns <= delay_ns <= self.high_ns + margin_ns


def find_features(
    leftover: Leftover, false_alarm: float, listed: Iterable[Complex] = ()
) -> tuple[Feature, ...] | None:
    """Return the features, the most significant first, or None if too few delays are free.

    `listed` are the (time, channel) templates that the model already has, weighted like `leftover`.
    """
    if not leftover.residual.any():
        return None
    data = WhiteResidual(leftover)
    data.fit_out(listed)
    free = data.filter(data.root + 0j).counted
    if free.sum() < FEWEST_BINS:
        return None
    candidates: list[Candidate] = []
    while len(candidates) < MOST_CANDIDATES and (one := next_candidate(data, FEWEST_BINS)):
        if candidates and one.amplitude < _least_amplitude(candidates[0]):
            break
        candidates.append(one.fit_out(data))
    bar = np.log(TRIALS_PER_BIN * free.sum() / false_alarm)
    features = []
    for group in _neighbours(_prominent(candidates, data, bar), mirrored=True):
        like_sky = _unlike_sky(group, data) < DECISIVE
        features += [_feature(parts, data, like_sky) for parts in _neighbours(group)]
    return tuple(sorted(features, key=lambda feature: -feature.significance))


def _least_amplitude(first: Candidate) -> float:
    """A large gain also spoils the fitted foreground, at second order."""
    second_order = 0 if first.carrier.additive else first.amplitude / 2
    return first.amplitude * max(DYNAMIC_RANGE, second_order)


def _prominent(candidates: list[Candidate], data: WhiteResidual, bar: float) -> list[Candidate]:
    """Drop candidates, the least prominent first, and count their delays in the level again."""
    filters = [data.filter(one.carrier.field(data)) for one in candidates]
    pools = [[each.scores(each.counted)] for each in filters]
    kept = list(range(len(candidates)))

    def margin(index: int) -> float:
        one, others = candidates[index], DelayScores.joined(pools[index])
        if len(others.value) < FEWEST_BINS / 2:
            return -np.inf
        return prominence(one.scores, others) - one.carrier.price(data) - bar

    while kept:
        least, weakest = min((margin(index), -index) for index in kept)
        if least > 0:
            break
        kept.remove(-weakest)
        for index in kept:
            if candidates[index].carrier.rate == candidates[-weakest].carrier.rate:
                pools[index].append(candidates[-weakest].scores)
    return [candidates[index] for index in kept]


def _neighbours(candidates: list[Candidate], mirrored: bool = False) -> list[list[Candidate]]:
    """Group those that adjoin in delay and have one cause, or if `mirrored` adjoin in |delay|."""

    def adjoin(one: Candidate, other: Candidate) -> bool:
        ends = [(other.low, other.high)] + [(-other.high, -other.low)] * mirrored
        gap = min(max(low - one.high, one.low - high) for low, high in ends)
        if mirrored or gap > NEIGHBOURING_BINS:
            return gap <= NEIGHBOURING_BINS
        weaker, stronger = sorted((one, other), key=lambda each: each.power)
        if one.is_reflection or other.is_reflection:
            # Only what its own fit has left belongs to it.
            return gap < NARROW and not weaker.carrier.additive and stronger.is_reflection
        # A weak range beside a strong feature is more likely its remainder than another cause.
        remainder = not weaker.narrow and 4 * weaker.power < stronger.power
        undecided = min(one.margin, other.margin) < DECISIVE
        alike = one.carrier.additive == other.carrier.additive or undecided or remainder
        return alike and abs(one.carrier.rate - other.carrier.rate) <= 2 * NEIGHBOURING_BINS

    if not candidates:
        return []
    links = [[adjoin(one, other) for other in candidates] for one in candidates]
    count, group = connected_components(np.array(links), directed=False)
    return [[candidates[i] for i in np.flatnonzero(group == g)] for g in range(count)]


def _unlike_sky(group: list[Candidate], data: WhiteResidual) -> float:
    """Compare candidates at one |delay| with a sky that is bright at both signs of it."""
    ends = np.abs([(one.low, one.high) for one in group])
    first = group[0]
    # The bins are shifted so that a tone lies in one of them.
    origin = abs(first.low + first.high) / 2 if first.narrow else 0.0
    spare = max(0.5, (SKY_BINS - np.ptp(ends)) / 2)
    delay = origin + np.arange(
        np.ceil(ends.min() - spare - origin), ends.max() + spare - origin + 1e-9
    )
    delay = np.r_[delay, -delay][np.tile((delay > 0) & (delay <= data.channels.length / 2), 2)]
    tones = data.channels.tone(delay) @ data.projector
    visible = power(tones).mean(axis=1)
    owner = np.full(len(delay), -1)
    for index, one in reversed(list(enumerate(group))):
        owner[(delay >= one.low - 0.5) & (delay <= one.high + 0.5)] = index
    used = (visible > COUNTED) | (owner >= 0)
    transform, owner = tones[used].conj().T / np.sqrt(visible[used]), owner[used]
    series, templates = data.plain @ transform, [one.series(data, transform) for one in group]
    # Over a wide range the sky's power may change, so it is cut into pieces.
    bins, place = np.unique(np.abs(delay[used]), return_inverse=True)
    piece = place * max(1, len(bins) // PIECE_BINS) // len(bins)
    gain = CHANCE_GAIN
    for inside in piece == np.unique(piece)[:, None]:
        parts = []
        for index in np.unique(owner[inside & (owner >= 0)]):
            delays = np.eye(inside.sum(), dtype=bool)[:, owner[inside] == index]
            if group[index].narrow:
                delays = np.ones((inside.sum(), 1), bool)
            parts.append(FeatureSeries(templates[index][:, inside], delays))
        gain += data.drift.unlike_sky(series[:, inside], parts) - CHANCE_GAIN * len(parts)
    return gain


def _feature(parts: list[Candidate], data: WhiteResidual, like_sky: bool) -> Feature:
    first, bin_ns = parts[0], data.channels.bin
    cause: Cause = "crosstalk" if first.carrier.additive else "reflection"
    if like_sky or first.margin < DECISIVE:
        cause = "sky" if like_sky else "either"
    rates = np.array(
        [one.carrier.rate + side * one.rate_margin for one in parts for side in (-1, 1)]
    )
    middles = [np.average(one.scores.delay, weights=one.scores.value) for one in parts]
    return Feature(
        cause,
        float(np.average(middles, weights=[one.power for one in parts])) * bin_ns,
        min(one.low for one in parts) * bin_ns,
        max(one.high for one in parts) * bin_ns,
        (float(rates.min() * data.times.bin), float(rates.max() * data.times.bin)),
        float(np.linalg.norm([one.amplitude for one in parts])),
        float(np.sqrt(sum(one.power / one.level for one in parts))),
        bin_ns,
    )
