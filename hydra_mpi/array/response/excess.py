"""Each member's excess power `Φ`, from what the members of each group disagree on.

`Φ` is a sum of terms. Each belongs to a cause that some members share, such as an antenna or a
night, and to a range of delays. Terms that the data do not need are exactly zero, as in sparse
Bayesian learning (Tipping 2001).
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, sparse, special

from hydra_mpi.array.reduce.excess import excess_covariance
from hydra_mpi.array.reduce.group import Group
from hydra_mpi.array.response.disagreement import Disagreement, Slopes, taper
from hydra_mpi.array.response.probe import Probe
from hydra_mpi.array.solve.estimate import in_sigma
from hydra_mpi.numerics import Complex, Mask, Real, power

#: The chance that clean data give any member an excess.
FALSE_ALARM = 0.01
#: Each range of delays is this many times as wide as the last, from one delay bin to all.
WIDER = 4
#: A term has the prior `φ^−α`, so it stays only if it is `√(2α)` σ above the rest, given the taper.
#: The whole array's needs 2.5 σ. `α` rises with the log of the number of causes of a kind, twice as
#: fast as chance alone asks, so that what all antennas share is not laid to a few.
SPARSITY, PER_LOG = 3.0, 2.0
#: In so many rounds the prior is brought in; it then acts; and the terms left are fitted freely.
ROUNDS = 40
#: Where a member is set aside its excess is taken as this much larger, which leaves under 1% of
#: its weight. A larger factor would cost more at the delays on either side.
SET_ASIDE = 100.0


class Who(NamedTuple):
    name: str
    group: int
    pol: str
    antennas: tuple[int, int]
    night: int


@dataclass(frozen=True)
class Compared:
    members: list[Who]
    disagreement: Disagreement

    @classmethod
    def of(cls, place: int, group: Group, probes: Sequence[Probe], gains: Complex) -> "Compared":
        """`gains` are (member, window)."""
        order = sorted(range(len(probes)), key=lambda at: (probes[at].antennas, probes[at].night))
        probes = [probes[at] for at in order]
        baselines = np.unique([one.antennas for one in probes], axis=0, return_inverse=True)[1]
        return cls(
            [Who(one.name, place, group.pol, one.antennas, one.night) for one in probes],
            Disagreement.of([one.delays for one in probes], gains[order], baselines.ravel()),
        )

    @property
    def baselines(self) -> list[Who]:
        """A member of each."""
        return list({one.antennas: one for one in self.members}.values())


def find_excess(groups: Sequence[Compared]) -> dict[str, Real]:
    """Return by name the (delay,) band powers, in FFT order, of each member that has any."""
    if not groups:
        return {}
    model = _Model(groups)
    terms = model.candidates()
    if not terms.any():
        return {}
    for share in np.r_[np.linspace(0, 1, ROUNDS), np.ones(ROUNDS), np.zeros(ROUNDS)]:
        (found, mean), sparsity = model.slopes(terms), share * model.sparsity[:, None]
        # MacKay's update. A term that settles has `φ found` above the prior's power.
        needed = terms * found > sparsity / 2 + 1e-9
        terms = needed * terms**2 * found / np.where(needed, terms * mean + sparsity, 1)
    excess = model.of_members(terms)
    weights = np.concatenate([group.disagreement.weights.max(axis=1) for group in groups])
    excess *= np.where(_dispensable(excess, weights[:, None]), SET_ASIDE, 1)
    names = (one.name for group in groups for one in group.members)
    return {name: own for name, own in zip(names, excess, strict=True) if own.any()}


def _dispensable(excess: Real, weights: Real) -> Mask:
    """Return (member, delay) where the excess leaves under half its own weight, and the usual one.

    There a member adds little, and an error in the excess's level or its shape in time would matter
    more. If all members are bad, the usual weight is low, and the better ones stay.
    """
    left = weights / (1 + weights * excess)
    usual = np.sum(left**2, axis=0) / left.sum(axis=0)
    return left < np.minimum(weights, usual) / 2


class _Cause(NamedTuple):
    kind: str
    which: Hashable = None


class _Model:
    """Terms are (cause, range). Rows are each group's members, and then its baselines."""

    def __init__(self, groups: Sequence[Compared]) -> None:
        self.groups = groups
        channels = len(groups[0].disagreement.by_delay)
        self.ranges = np.array(list(_ranges(channels)), float)
        self.opposite = -np.arange(channels)
        #: (range, delay) what a unit of power in each range adds to a tapered spectrum.
        self.seen = self.ranges @ _tapered(channels)
        nights = len({one.night for group in groups for one in group.members})
        causes: list[list[tuple[_Cause, bool]]] = []
        for group in groups:
            # With one night, a nightly cause is the steady one over again.
            causes += [_nightly_causes(one) if nights > 1 else [] for one in group.members]
            causes += [_causes(one) for one in group.baselines]
        distinct = list(dict.fromkeys(cause for own in causes for cause, _ in own))
        self.direct, self.mirrored = _incidence(causes, distinct)
        counts = Counter(cause.kind for cause in distinct)
        self.sparsity = SPARSITY + PER_LOG * np.log([counts[cause.kind] for cause in distinct])
        sizes = [len(rows) for group in groups for rows in (group.members, group.baselines)]
        self.cuts = np.cumsum(sizes)[:-1]

    def candidates(self) -> Real:
        """Return a first estimate of the terms that are significant by themselves, and 0 if not."""
        found, mean, variance = self._slopes(np.zeros((self.direct.shape[1], len(self.ranges))))
        correlation = linalg.circulant(power(fft.fft(taper(len(self.opposite)) ** 2)))
        curvature = self._summed(variance, self.seen**2)
        variance = self._summed(variance, self.seen * (self.seen @ correlation))
        found, mean = self._summed(found, self.seen), self._summed(mean, self.seen)
        # A comparison holds at least half a mode. Where there is none, only rounding is left.
        tested: Mask = mean**2 > 0.1 * variance
        mean, variance, curvature = (np.where(tested, x, 1) for x in (mean, variance, curvature))
        sigma = in_sigma(found / mean - 1, mean**2 / variance)
        significant = tested & (sigma > -special.ndtri(FALSE_ALARM / max(tested.sum(), 1)))
        return np.where(significant, (found - mean) / curvature, 0)

    def slopes(self, terms: Real) -> tuple[Real, Real]:
        found, mean, _ = self._slopes(terms)
        return self._summed(found, self.seen), self._summed(mean, self.seen)

    def of_members(self, terms: Real) -> Real:
        """Return the (member, delay) excess."""
        excesses = []
        for group, nightly, steady in self._by_group(terms @ self.ranges):
            # The sums take nights to be independent. This gives their mean the steady excess.
            compared = group.disagreement
            excesses.append(nightly + steady[compared.baselines] * compared.nights[:, None])
        return np.concatenate(excesses)

    def _by_group(self, of_causes: Real) -> Iterator[tuple[Compared, Real, Real]]:
        rows = self.direct @ of_causes + self.mirrored @ of_causes[:, self.opposite]
        parts = np.split(rows, self.cuts)
        return zip(self.groups, parts[::2], parts[1::2], strict=True)

    def _slopes(self, terms: Real) -> Slopes:
        parts = (
            part
            for group, nightly, steady in self._by_group(terms @ self.seen)
            for part in group.disagreement.slopes(nightly, steady)
        )
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _summed(self, of_rows: Real, weights: Real) -> Real:
        return (self.direct.T @ of_rows + self.mirrored.T @ of_rows[:, self.opposite]) @ weights.T


def _causes(one: Who) -> list[tuple[_Cause, bool]]:
    """Return a baseline's causes, each with whether its delays are reversed.

    A baseline holds the conjugate of its second antenna's voltage, which reverses the delays.
    """
    first, second = one.antennas
    return [
        (_Cause("array"), False),
        (_Cause("group", one.group), False),
        (_Cause("antenna", (first, one.pol)), False),
        (_Cause("antenna", (second, one.pol)), True),
        (_Cause("baseline", (one.antennas, one.pol)), False),
    ]


def _nightly_causes(one: Who) -> list[tuple[_Cause, bool]]:
    """Each cause may be new every night, and may act on one night alone."""
    return [
        (_Cause(f"{cause.kind}, {when}", (cause.which, night)), mirrored)
        for cause, mirrored in _causes(one)
        for when, night in (("every night", None), ("one night", one.night))
    ]


def _incidence(
    causes: Sequence[Iterable[tuple[_Cause, bool]]], distinct: Sequence[_Cause]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return (row, cause) which causes act on a row as they are, and which reversed."""
    places = {cause: place for place, cause in enumerate(distinct)}
    rows, columns, mirrored = np.transpose(
        [(row, places[cause], reverse) for row, own in enumerate(causes) for cause, reverse in own]
    )
    shape = len(causes), len(places)
    return (
        sparse.csr_array((1.0 - mirrored, (rows, columns)), shape),
        sparse.csr_array((1.0 * mirrored, (rows, columns)), shape),
    )


def _ranges(channels: int) -> Iterator[Mask]:
    """Yield each range of delays: at either sign, and at both."""
    delays, width = np.rint(fft.fftfreq(channels, 1 / channels)), 1
    while width < WIDER * (channels // 2 + 1):
        for block in np.unique(blocks := np.abs(delays) // width):
            sides = [(blocks == block) & side for side in (delays >= 0, delays < 0)]
            yield blocks == block
            yield from (sides if all(side.any() for side in sides) else ())
        width *= WIDER


def _tapered(channels: int) -> Real:
    """Return (delay, delay) how the taper spreads the power of one delay bin."""
    window = taper(channels)
    covariance = excess_covariance(np.eye(channels)[0]) * np.outer(window, window)
    spread = fft.ifft(fft.fft(covariance, axis=0), norm="forward").diagonal().real
    return linalg.circulant(spread.clip(0))
