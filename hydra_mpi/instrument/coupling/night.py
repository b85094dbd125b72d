"""Which fits a night needs, and what they take from each of its baselines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydra_mpi.data import Catalog, Key, Layout
from hydra_mpi.data.polarisation import FEEDS, NAMES
from hydra_mpi.instrument.coupling.fit import SETTLED, FitState
from hydra_mpi.instrument.coupling.job import FitJob, Shelf
from hydra_mpi.instrument.coupling.network import Network, make_network
from hydra_mpi.instrument.coupling.reading import read_autos, time_places
from hydra_mpi.notices import Notice, Severity
from hydra_mpi.numerics import Complex

#: With fewer, the modes in time leave nothing from which to measure the noise.
FEWEST_TIMES = 4
#: The polarisations of two feeds and of their products.
BOTH_FEEDS = ([-5, -6, -7, -8], [-1, -2, -3, -4])

FITTED = Notice(
    "coupling_fitted",
    Severity.NOTE,
    "The coupling between {antennas:,} antennas was fitted and removed. At the shortest spacing it "
    "is {size:.2%}.",
)
NOT_FITTED = Notice(
    "coupling_not_fitted",
    Severity.NOTE,
    "The coupling between antennas was not fitted, because {reason}. It stays in the visibilities.",
)
UNSETTLED = Notice(
    "coupling_unsettled",
    Severity.TOO_HIGH,
    "The fit of the coupling had not settled after {steps} steps, so some of it remains.",
    "Look for antennas that are dead or badly calibrated, and name them in data.exclude_antennas.",
)
WITHOUT_DATA = Notice(
    "coupling_without_data",
    Severity.NOTE,
    "{count:,} antennas beside the others have no data. Their coupling was fitted with their "
    "groups' visibilities in place of their own, which is less exact.",
)
REVERSED = Notice(
    "coupling_reversed",
    Severity.NOTE,
    "The coupling fits better at negative delays, as it does in data that are conjugated.",
)


@dataclass(frozen=True)
class Removal:
    """What one fit found that the coupling added."""

    network: Network
    kept: Shelf

    @cached_property
    def _rows(self) -> dict[tuple[int, ...], tuple[int, int]]:
        """The bundle and row of each (antenna, antenna, pol, pol)."""
        network = self.network
        names = np.hstack([network.antennas[network.pairs], network.pols[network.pairs]])
        return {
            tuple(name): (bundle, row)
            for bundle in range(len(network.bundles))
            for row, name in enumerate(names[network.rows(bundle)].tolist())
        }

    def added(self, layout: Layout, pol: int) -> Complex | None:
        """Return (time, channel) values for a stored polarisation, if the fit holds them."""
        antennas, pols = layout.key[:2], FEEDS.get(pol, (pol, pol))
        assert layout.lst_rad is not None
        times = time_places(layout.lst_rad, self.network.lst_rad)
        for way in (1, -1) if times is not None else ():
            if place := self._rows.get((*antennas[::way], *pols[::way])):
                added = self.kept[f"added-{place[0]}"][place[1]][times].astype(complex)
                return added if way == 1 else added.conj()
        return None


@dataclass(frozen=True)
class Uncoupling:
    """A night's `Catalog.subtracted`."""

    removals: tuple[Removal, ...]
    notices: tuple[Notice, ...]

    def __call__(self, layout: Layout, terms: dict[int, complex]) -> tuple[Complex, list[Notice]]:
        total, notices = np.zeros(layout.shape, complex), list(self.notices)
        for pol, factor in terms.items():
            found = [
                added for one in self.removals if (added := one.added(layout, pol)) is not None
            ]
            total += factor * sum(found)
            if self.removals and not found:
                reason = "this baseline lacks its autocorrelations or the others' times"
                notices = [NOT_FITTED(reason=reason)]
        return total, notices


def night_jobs(
    catalog: Catalog, night: int, shelves: Callable[[str], tuple[Shelf, Shelf]]
) -> Iterator[FitJob | Notice]:
    """Yield the fits for a catalog of all of a night's baselines, or why there is none.

    `shelves` gives the scratch and the kept arrays of a fit with some name.
    """
    config = catalog.config
    assert config.systematics.coupling is not None
    axes = np.bincount(catalog.schedule_of_pair).argsort()[::-1]
    layout = _longest(catalog, axes[:2].tolist())
    assert layout.lst_rad is not None
    for pols in _feed_sets(catalog) or [[]]:
        autos = read_autos(catalog, catalog.antennas, pols, layout.lst_rad)
        if reason := _obstacle(catalog, layout, pols, {antenna for antenna, _ in autos}):
            yield NOT_FITTED(reason=reason)
            continue
        yield FitJob(
            catalog,
            make_network(catalog, layout, pols, autos),
            config.systematics.coupling.tail_ns,
            config.foregrounds.buffer_ns,
            *shelves(f"{night}-{'-'.join(NAMES[pol] for pol in pols)}"),
            seed=(night, abs(pols[0])),
        )


def fit_notices(job: FitJob, state: FitState) -> list[Notice]:
    network = job.network
    live = len(set(network.antennas[network.live].tolist()))
    missing = len(set(network.antennas.tolist())) - live
    return [
        FITTED(antennas=live, size=job.response.size(state.amplitudes)),
        *[WITHOUT_DATA(count=missing)] * (missing > 0),
        *[UNSETTLED(steps=state.steps - 1)] * (state.gain > SETTLED),
        *[REVERSED] * (state.sign < 0),
    ]


def _longest(catalog: Catalog, schedules: list[int]) -> Layout:
    """Return a baseline with the most times, among those of these schedules."""
    pairs, pol = catalog.pairs, next(iter(catalog.products))
    rows = (int(np.argmax(catalog.schedule_of_pair == number)) for number in schedules)
    return max((catalog.layout(Key(*pairs[row], pol)) for row in rows), key=lambda one: one.shape)


def _feed_sets(catalog: Catalog) -> list[list[int]]:
    """Return the feeds that are fitted together: both if the files have all four products."""
    stored = frozenset().union(*(schedule.pols for schedule in catalog.schedules))
    wanted = {pol for product in catalog.products.values() for pol in product.terms}
    for four in BOTH_FEEDS:
        if stored >= set(four) >= wanted:
            return [four[:2]]
    return [[pol] for pol in sorted(wanted) if FEEDS.get(pol, (1, 1)) == (pol, pol)]


def _obstacle(catalog: Catalog, layout: Layout, pols: list[int], heard: set[int]) -> str:
    if not pols:
        return "the files hold neither Stokes I nor a feed's own polarisation"
    if len(heard) < 3:
        return "fewer than three antennas have autocorrelations"
    if layout.shape[0] < FEWEST_TIMES:
        return f"the night has fewer than {FEWEST_TIMES} times"
    assert layout.lst_rad is not None
    shares_times = [
        time_places(each.axis.lst_rad, layout.lst_rad) is not None for each in catalog.schedules
    ]
    pairs = np.array(catalog.pairs)
    usable = np.isin(pairs, list(heard)).all(axis=1) & (pairs[:, 0] != pairs[:, 1])
    if 4 * usable.sum() <= len(heard) * (len(heard) - 1):
        return "the files lack at least half of their pairs, as averages over groups do"
    if 2 * np.sum(usable & np.take(shares_times, catalog.schedule_of_pair)) <= usable.sum():
        return "the baselines do not share their times"
    return ""
