"""The trials' estimates to the share of the added power that was recovered, and its verdict."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from hydra_mpi.commands.inject.trials import FEWEST_SKIES, Trial
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Mask, Real
from hydra_mpi.results.spectrum.injection import Injection, with_injection
from hydra_mpi.results.spectrum.spectrum import Spectrum

#: A smaller loss lowers a limit on the brightness temperature by under 2.5%.
TOLERATED_LOSS = 0.05
#: The chance that an analysis which loses nothing fails any test, as for the null tests.
FALSE_ALARMS = 0.02
#: An added sky changes the weights, and so what the data's own noise gives, alike for every sky.
#: Over one sky's scatter, that is twice the relative spread of the modes' strengths, weighted by
#: their squares: 0.49 for a Gaussian kernel and a faint sky, and less for a bright one.
REWEIGHTING = 0.5

LOSS = Notice(
    "injected_loss",
    Severity.TOO_LOW,
    "In {count} of the bins the analysis loses part of an added sky: as little as {least:.0%} is "
    "recovered.",
    "Do not quote those bins. Model fewer systematics at their delays, and run inject again.",
)


class Share(NamedTuple):
    """The (bin,) share that is recovered, and the two parts of its error."""

    value: Real
    #: From the finite number of skies, and from what all skies share.
    random: Real
    common: Real
    #: The degrees of freedom with which the error is known.
    freedom: float

    @property
    def error(self) -> Real:
        return np.hypot(self.random, self.common)

    def pooled(self) -> "Share":
        """Return the mean over the bins, as one bin."""
        weights = self.error**-2 / np.sum(self.error**-2)
        random, common = np.sqrt(np.square([[self.random], [self.common]]) @ weights**2)
        return Share(np.array([weights @ self.value]), random, common, self.freedom)


def thermal_error(spectrum: Spectrum) -> float:
    """Return the band power of a sky at level 1."""
    return float(np.median(spectrum.noise_bandpower[~spectrum.foreground_dominated]))


def with_recovery(spectrum: Spectrum, estimates: Mapping[Trial, Real]) -> Spectrum:
    """Return the spectrum with what all these trials show, in place of what any earlier did."""
    clean, by_level = ~spectrum.foreground_dominated, _by_sky(spectrum, estimates)
    shares = [_of_level(spectrum, level, skies) for level, skies in by_level.items()]
    shares.append(_over_levels(shares))
    values, errors = np.full((2, len(shares), len(clean) + 1), np.nan)
    for row, share in enumerate(shares):
        values[row, :-1][clean], errors[row, :-1][clean] = share.value, share.error
        values[row, -1:], errors[row, -1:] = share.pooled().value, share.pooled().error
    counts = np.array([len(skies) for skies in by_level.values()])
    injection = Injection(np.array(list(by_level)), counts, values, errors)
    findings = [one for one in spectrum.findings if one.kind != LOSS.kind]
    return with_injection(spectrum, injection, [*findings, *_judge(shares, clean)])


def _by_sky(spectrum: Spectrum, estimates: Mapping[Trial, Real]) -> dict[float, Real]:
    """Return for each level the (sky, bin) shares, in the bins outside the foregrounds.

    The product of the sky with the data changes sign with the sky, so it cancels in the mean of
    the two signs. What the weights make of that product does not, and that is the loss.
    """
    # The estimate is divided by this, although the added sky was not in-painted.
    kept = 1 - spectrum.signal_losses.get("inpainting", 0.0)
    found: dict[float, list[Real]] = {}
    for trial in sorted(estimates):
        if trial.sign > 0 and (other := trial._replace(sign=-1)) in estimates:
            gained = (estimates[trial] + estimates[other]) / 2 - spectrum.estimate
            share = kept * gained / (trial.level * thermal_error(spectrum))
            found.setdefault(trial.level, []).append(share[~spectrum.foreground_dominated])
    return {level: np.array(rows) for level, rows in found.items() if len(rows) >= FEWEST_SKIES}


def _of_level(spectrum: Spectrum, level: float, skies: Real) -> Share:
    """A few skies may agree by chance, so a bin's scatter is at least what the others suggest."""
    clean, freedom = ~spectrum.foreground_dominated, len(skies) - 1
    thermal, own = spectrum.noise_bandpower[clean], skies.var(axis=0, ddof=1)
    typical = np.median(own / thermal**2) * freedom / stats.chi2.median(freedom)
    scatter = np.sqrt(np.maximum(own, typical * thermal**2))
    # Power that is not the sky's may change with the weights by as much as itself.
    excess = (spectrum.suspect * np.maximum(spectrum.estimate, 0))[clean]
    common = np.hypot(REWEIGHTING * scatter, excess / (level * thermal_error(spectrum)))
    # A median is worth about half as many bins as a mean.
    pooled = freedom * max(1, len(own) / 2)
    return Share(skies.mean(axis=0), scatter / np.sqrt(len(skies)), common, pooled)


def _over_levels(shares: Sequence[Share]) -> Share:
    """The levels have skies of their own, but the same data."""
    values, random, common, freedom = map(np.array, zip(*shares, strict=True))
    weights = np.array([share.error**-2 for share in shares])
    weights /= weights.sum(axis=0)
    # The weights are themselves uncertain, and favour a level whose skies happen to agree.
    widening = np.sqrt(1 + 4 * (1 / freedom) @ (weights * (1 - weights)))
    return Share(
        np.sum(weights * values, axis=0),
        widening * np.linalg.norm(weights * random, axis=0),
        widening * np.sum(weights * common, axis=0),
        float(freedom.sum()),
    )


def _judge(shares: Sequence[Share], clean: Mask) -> Iterator[Notice]:
    """A bin fails by its own loss, or by that of all the bins unless it is clearly better."""
    tests = len(shares) * (clean.sum() + 1)
    least = np.full(clean.sum(), np.inf)
    for share in shares:
        threshold, pooled = stats.t.isf(FALSE_ALARMS / tests, share.freedom), share.pooled()
        is_free = share.value - threshold * share.error > pooled.value
        for one, concerned in ((share, True), (pooled, ~is_free)):
            fails = concerned & (1 - one.value > np.maximum(threshold * one.error, TOLERATED_LOSS))
            least = np.where(fails, np.minimum(least, one.value), least)
    if bins := np.flatnonzero(clean)[np.isfinite(least)].tolist():
        yield LOSS(count=len(bins), least=max(0.0, float(least.min())), bins=bins)
