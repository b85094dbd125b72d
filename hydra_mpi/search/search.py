"""Search one baseline: for cross-talk and broad features, and for the tones of its gain."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import fft

from hydra_mpi.config.systematics import SearchSettings
from hydra_mpi.data.baseline import Baseline
from hydra_mpi.model.systematics.grid import channel_axis, time_axis
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex, Real, power
from hydra_mpi.search.candidates import DECISIVE
from hydra_mpi.search.economy import Price
from hydra_mpi.search.features import Feature, find_features
from hydra_mpi.search.listed import fit_additive
from hydra_mpi.search.matched import Leftover, spectra_over
from hydra_mpi.search.outliers import fit_without_outliers
from hydra_mpi.search.score import FEWEST_BINS, ScoreMap
from hydra_mpi.search.tone_search import (
    FOREGROUND_SHARE,
    Detection,
    best_tones,
    detections_of,
)
from hydra_mpi.search.tones import Fit, Problem, Tones

#: No tone is sought within this many bins of cross-talk, whose modes have emptied those delays.
BESIDE_CROSSTALK = 1.5
#: One tone's delay is known to this many bins, over its significance.
DELAY_ERROR = np.sqrt(1.5) / np.pi
#: The user is told if more than this share of the samples is left out.
NOTABLE_LOSS = 0.002

NOT_MADE = Notice("no_search", Severity.NOTE, "No search for systematics was made: {obstacle}.")
AMBIGUOUS = Notice(
    "search_ambiguous",
    Severity.NOTE,
    "Systematics were found at the foregrounds' delays, where they are ambiguous: other modes, "
    "with other foregrounds, would fit as well.",
)
EXHAUSTED = Notice(
    "search_exhausted",
    Severity.NOTE,
    "The search for systematics left significant peaks:",
    "raise systematics.search.max_detections, or cover them with systematics.boxes.",
)
LEFT_OUT = Notice(
    "search_left_out",
    Severity.NOTE,
    "The search for systematics left out unflagged samples that look like interference or dead "
    "band edges. The sampler does not:",
    "flag them, or narrow data.freq_MHz.",
)


@dataclass(frozen=True)
class Picture:
    """The amplitude of the best single tone at each place, over the noise of the whole map."""

    #: (fringe rate, delay), both ascending.
    significance: Real
    delay_ns: Real
    fringe_rate_mHz: Real


@dataclass(frozen=True)
class Search:
    #: Ascending in delay.
    detections: tuple[Detection, ...] = ()
    #: The largest |delay| that the foregrounds absorb.
    foreground_ns: float = 0.0
    #: The share of the unflagged samples that were left out, as interference or dead band edges.
    left_out: float = 0.0
    #: Whether significant peaks remain, as when `max_detections` is reached.
    exhausted: bool = False
    #: Why no search could be made.
    obstacle: str | None = None
    #: The map before the tones were fitted, and after.
    pictures: tuple[Picture, ...] = ()
    #: What no tone of the gain explains: cross-talk, broad features, and what may be sky.
    features: tuple[Feature, ...] = ()
    #: The warnings that came with the data.
    warnings: tuple[Notice, ...] = ()
    #: What templates of cross-talk would cost it, if a scan has worked that out.
    price: Price | None = None

    @property
    def systematics(self) -> list[Feature]:
        """The features that are not sky."""
        return [feature for feature in self.features if feature.cause != "sky"]

    @property
    def significance(self) -> float:
        """That of the most significant systematic, or 0."""
        found: list[Detection | Feature] = [*self.detections, *self.systematics]
        return max((one.significance for one in found), default=0.0)

    def notices(self) -> tuple[Notice, ...]:
        """What the user should know of this search."""
        applies = {
            NOT_MADE(obstacle=self.obstacle or ""): self.obstacle,
            AMBIGUOUS: any(detection.ambiguous for detection in self.detections),
            EXHAUSTED: self.exhausted,
            LEFT_OUT: self.left_out > NOTABLE_LOSS,
        }
        return tuple(notice for notice, holds in applies.items() if holds)


def search(baseline: Baseline, basis: Complex, settings: SearchSettings) -> Search:
    """Search one baseline, given its (channel, mode) foreground basis. Nothing here is random.

    The weights may be off by any factor. An autocorrelation gives each tone at both signs.
    """
    times, channels = time_axis(baseline), channel_axis(baseline)
    if not basis.shape[1]:
        return Search(obstacle="there are no foreground modes for a gain to multiply")
    problem = Problem(baseline.vis, baseline.weights, np.linalg.qr(basis)[0], times, channels)
    fit = fit_without_outliers(problem)
    if not (fit.sky.any() and fit.chisq):
        return Search(obstacle="the foreground modes leave nothing of the unflagged data")
    auto = baseline.key.ant1 == baseline.key.ant2
    first = ScoreMap(fit, auto)
    if len(first.reference) < FEWEST_BINS:
        return Search(obstacle="too few delays are free of foregrounds")

    features = before = () if auto else _features(baseline, fit, settings)
    scores = best_tones(_without_crosstalk(first, before), settings)
    if len(scores.fit.tones) and not auto:
        features = _features(baseline, Fit(fit.problem, scores.fit.tones), settings)
    remaining = scores.score > scores.thresholds(settings.false_alarm)[:, None] * scores.level
    foreground = np.abs(first.delay[first.visible < 1 - FOREGROUND_SHARE]).max(initial=0)
    tones = detections_of(scores, foreground)
    detections = [one if auto else _with_doubt(one, before, fit) for one in tones]
    faint = [_as_tone(one, times.bin) for one in features if _is_tone(one)]
    detections += faint[: settings.max_detections - len(detections)]
    return Search(
        tuple(sorted(detections, key=lambda one: one.delay_ns)),
        float(foreground * channels.bin),
        float(1 - np.count_nonzero(fit.problem.weights) / np.count_nonzero(baseline.weights)),
        # With few tones, a peak that remains is one that a full fit showed to be insignificant.
        bool(remaining.any()) and 2 * len(scores.fit.tones) >= settings.max_detections,
        pictures=(_picture(first, scores.thermal), _picture(scores, scores.thermal)),
        features=tuple(one for one in features if not _is_tone(one)),
    )


def _features(baseline: Baseline, fit: Fit, settings: SearchSettings) -> tuple[Feature, ...]:
    leftover = Leftover(baseline, fit.weights, fit.problem.basis, fit.residual, fit.sky)
    listed = fit.responses if len(fit.tones) else ()
    return find_features(leftover, settings.false_alarm, listed) or ()


def _without_crosstalk(scores: ScoreMap, features: tuple[Feature, ...]) -> ScoreMap:
    """Fit out what no gain explains, and keep the search for tones away from its delays."""
    fit, additive = scores.fit, [one for one in features if one.additive]
    if not additive:
        return scores
    times, channels = fit.problem.times, fit.problem.channels

    def modes(one: Feature) -> list[Complex]:
        low, high = one.low_ns / one.bin_ns - 0.5, one.high_ns / one.bin_ns + 0.5
        slowest, fastest = (rate / times.bin for rate in one.fringe_rate_mHz)
        in_time = spectra_over(slowest, fastest, times)[1]
        return [np.outer(*pair) for pair in product(in_time, spectra_over(low, high, channels)[1])]

    # The gain's features are fitted alongside, or the cross-talk would take part of them.
    gains = [fit.sky * mode for one in features if not one.additive for mode in modes(one)]
    added = np.array([mode for one in additive for mode in modes(one)])
    vis = fit.problem.vis - fit_additive(fit, added, [*map(fit.unabsorbed, gains)])
    delay_ns = scores.delay * channels.bin
    skipped = np.array(
        [any(one.reaches(d, BESIDE_CROSSTALK) for one in additive) for d in delay_ns]
    )
    rest = ScoreMap(Fit(replace(fit.problem, vis=vis), Tones.none()), skipped=skipped)
    return rest if len(rest.reference) >= FEWEST_BINS else scores


def _is_tone(feature: Feature) -> bool:
    return feature.narrow and feature.steady and feature.cause in ("reflection", "either")


def _as_tone(feature: Feature, bin_mHz: float) -> Detection:
    """Features allow for the sky's drift, and so include tones too faint for the tones' search."""
    std_ns = float(DELAY_ERROR * feature.bin_ns / feature.significance)
    measured = feature.delay_ns, std_ns, 0.0, 0.0, feature.amplitude, feature.significance
    return Detection(*measured, False, feature.bin_ns, bin_mHz, feature.cause == "either")


def _with_doubt(tone: Detection, features: tuple[Feature, ...], fit: Fit) -> Detection:
    """Say if cross-talk would fit as well. A tone that is no feature is judged by time alone."""
    if causes := {one.cause for one in features if one.reaches(tone.delay_ns, 1)}:
        return replace(tone, may_be_crosstalk="reflection" not in causes)
    carrier = fit.sky * fit.problem.times.tone(tone.fringe_rate_mHz / tone.bin_mHz)[:, None]
    sums, weights = (np.sqrt(fit.weights) * carrier).sum(axis=0), fit.weights.sum(axis=0)
    steady = (power(sums)[weights > 0] / weights[weights > 0]).sum() / power(carrier).sum()
    return replace(tone, may_be_crosstalk=bool(tone.significance**2 * (1 - steady) < DECISIVE))


def _picture(scores: ScoreMap, thermal: float) -> Picture:
    problem = scores.fit.problem
    return Picture(
        np.sqrt(fft.fftshift(scores.score) / thermal),
        fft.fftshift(scores.delay) * problem.channels.bin,
        fft.fftshift(scores.rate) * problem.times.bin,
    )
