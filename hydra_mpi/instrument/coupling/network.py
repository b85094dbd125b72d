"""The feeds that couple on one night, and how their visibilities are cut into pieces of work."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.constants import speed_of_light
from scipy.spatial import KDTree

from hydra_mpi.data import Catalog, Layout
from hydra_mpi.data.baseline import SIDEREAL_RATE_RAD_S
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.numerics import Index, Mask, Real

#: A night is cut into so many pieces, whatever the number of ranks, within these numbers of
#: samples. Smaller pieces waste time, and a rank holds about eight copies of one.
PIECES, PIECE_SAMPLES = 64, (2_000_000, 40_000_000)
#: The autocorrelations change in at most so many ways that matter, and one for every eight times.
MOST_CHANGES = 3
#: Baselines this close see one sky. Only the weights and the absent pairs depend on it.
REDUNDANCY_M = 1.0
#: An antenna without data is modelled if it is within this many of the shortest spacings of one
#: with data. Coupling falls with distance, and headers list antennas that were never built.
NEIGHBOURHOOD = 2.1
#: The beam spreads the sky's fringe rates by less than this, for any dish under 30 wavelengths.
BEAM_RATE_HZ = 1e-3
#: Single precision resolves nothing under this share of a visibility's power.
ROUND_OFF = 1e-12

Single = NDArray[np.complex64]


class PairGroup(NamedTuple):
    """Pairs of feeds that have one baseline vector and polarisation."""

    #: Its rows among the network's pairs.
    rows: slice
    length_m: float


@dataclass(frozen=True)
class Network:
    #: (feed,) the antenna, and the polarisation number of the feed's autocorrelation.
    antennas: Index
    pols: Index
    #: (feed, 3) east, north and up.
    positions_m: Real
    #: (feed,) whether it has data. The others couple, but their visibilities are their groups'.
    live: Mask
    #: (pair, 2) feeds. Each pair is there once, autocorrelations too, pointing as its group does.
    pairs: Index
    #: Runs of whole groups, each of which is one piece of work.
    bundles: list[list[PairGroup]]
    freq_Hz: Real
    lst_rad: Real
    #: (mode, time) orthonormal: a constant, the autocorrelations' changes, and then cosines.
    modes: Real
    #: (template,) the autocorrelations' mean power in each of the modes before the cosines.
    auto_power: Real
    piece_samples: int

    @property
    def groups(self) -> list[PairGroup]:
        return [group for bundle in self.bundles for group in bundle]

    @property
    def distance_m(self) -> Real:
        """(feed, feed)"""
        return np.linalg.norm(self.positions_m[:, None] - self.positions_m, axis=-1)

    @property
    def templates(self) -> Real:
        """(time, template) the modes in which the autocorrelations lie."""
        return self.modes[: len(self.auto_power)].T

    def rows(self, bundle: int) -> slice:
        return slice(self.bundles[bundle][0].rows.start, self.bundles[bundle][-1].rows.stop)

    def blocks(self, count: int) -> list[slice]:
        """Cut so many times or modes into pieces that hold every pair."""
        samples = count * len(self.antennas) ** 2 * len(self.freq_Hz)
        edges = np.linspace(0, count, min(-(-samples // self.piece_samples), count) + 1).astype(int)
        return [slice(*ends) for ends in pairwise(edges.tolist())]

    def matrix(self, values: NDArray[Any]) -> NDArray[Any]:
        """Turn (channel, pair, time) into (channel, feed, feed, time), which is Hermitian."""
        feeds, (first, second) = len(self.antennas), self.pairs.T
        place = np.empty((feeds, feeds), np.intp)
        place[second, first] = np.arange(len(first)) + len(first)
        place[first, second] = np.arange(len(first))
        return np.take(np.concatenate([values, values.conj()], axis=1), place, axis=1)

    def listed(self, matrix: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        """Turn (channel, feed, feed, time) into (channel, pair, time)."""
        first, second = self.pairs.T[::-1] if transposed else self.pairs.T
        flat = matrix.reshape(len(matrix), -1, matrix.shape[-1])
        return np.take(flat, first * len(self.antennas) + second, axis=1)


def make_network(
    catalog: Catalog, layout: Layout, pols: list[int], autos: dict[tuple[int, int], Real]
) -> Network:
    """`autos` has the (time, channel) power of each live (antenna, polarisation)."""
    known = catalog.files[0].header(np.zeros(0, np.int64)).antennas
    for file in catalog.files[1:]:
        if np.isin([antenna for antenna, _ in autos], known.numbers).all():
            break
        known = file.header(np.zeros(0, np.int64)).antennas
    heard = np.unique([antenna for antenna, _ in autos])
    numbers = np.union1d(heard, _neighbours(known.numbers, known.positions_m, known.places(heard)))
    antennas, feed_pols = np.repeat(numbers, len(pols)), np.tile(pols, len(numbers))
    positions_m = known.positions_m[known.places(antennas)]
    pairs, groups = _grouped(positions_m, feed_pols)
    assert layout.lst_rad is not None
    longest = max(group.length_m for group in groups) * catalog.freq_Hz[-1] / speed_of_light
    modes, auto_power = _time_modes(list(autos.values()), layout.time_s, longest)
    feeds = zip(antennas.tolist(), feed_pols.tolist(), strict=True)
    samples = layout.shape[0] * layout.shape[1]
    piece_samples = int(np.clip(samples * len(antennas) ** 2 // PIECES, *PIECE_SAMPLES))
    return Network(
        antennas=antennas,
        pols=feed_pols,
        positions_m=positions_m,
        live=np.array([feed in autos for feed in feeds]),
        pairs=pairs,
        bundles=_bundled(groups, piece_samples // samples),
        freq_Hz=catalog.freq_Hz,
        lst_rad=layout.lst_rad,
        modes=modes,
        auto_power=auto_power,
        piece_samples=piece_samples,
    )


def _neighbours(numbers: Index, positions_m: Real, heard: Index) -> Index:
    """Return the antennas near those at these places, if most of their baselines have a group."""
    apart_m = np.linalg.norm(positions_m[:, None] - positions_m[heard], axis=-1)
    spacing_m = np.min(apart_m[heard], where=apart_m[heard] > 0, initial=np.inf)
    nearest_m = apart_m.min(axis=1)
    near = (nearest_m > spacing_m / 2) & (nearest_m < NEIGHBOURHOOD * spacing_m)
    measured = KDTree((positions_m[heard, None] - positions_m[heard]).reshape(-1, 3))
    unlike_m = measured.query(positions_m[near, None] - positions_m[heard])[0]
    return numbers[near][np.mean(unlike_m < REDUNDANCY_M, axis=1) > 0.5]


def _grouped(positions_m: Real, pols: Index) -> tuple[Index, list[PairGroup]]:
    pairs = np.column_stack(np.triu_indices(len(pols)))
    vectors_m = positions_m[pairs[:, 1]] - positions_m[pairs[:, 0]]
    apart = vectors_m.any(axis=1)
    crosses = np.flatnonzero(apart)
    clusters = [crosses[rows] for rows in redundant_groups(vectors_m[crosses], REDUNDANCY_M)]
    ordered: list[Index] = []
    groups: list[PairGroup] = []
    for rows in [np.flatnonzero(~apart), *clusters]:
        against = vectors_m[rows] @ vectors_m[rows[0]] < 0
        own = np.where(against[:, None], pairs[rows, ::-1], pairs[rows])
        length_m = float(np.linalg.norm(vectors_m[rows], axis=1).max())
        kinds = pols[own] @ [100, 1]
        for kind in np.unique(kinds):
            start = groups[-1].rows.stop if groups else 0
            ordered.append(own[kinds == kind])
            groups.append(PairGroup(slice(start, start + len(ordered[-1])), length_m))
    return np.concatenate(ordered), groups


def _bundled(groups: list[PairGroup], most_pairs: int) -> list[list[PairGroup]]:
    bundles: list[list[PairGroup]] = []
    for group in groups:
        if not bundles or group.rows.stop - bundles[-1][0].rows.start > most_pairs:
            bundles.append([])
        bundles[-1].append(group)
    return bundles


def _time_modes(autos: list[Real], time_s: Real, longest: float) -> tuple[Real, Real]:
    """Return `modes`, out to the fringe rate of `longest` wavelengths, and `auto_power`."""
    times = len(time_s)
    changes = [each - each.mean(axis=0) for each in autos]
    values, vectors = np.linalg.eigh(sum(each @ each.T for each in changes))
    # A change under 10⁻³ of the first couples less than the cross-correlations do.
    least = 1e-6 * values[-1] + ROUND_OFF * sum(np.sum(each**2) for each in autos)
    count = min(int(np.sum(values > least)), MOST_CHANGES, times // 8)
    leading = np.vstack([np.full(times, times**-0.5), vectors[:, ::-1][:, :count].T])
    fastest_Hz = SIDEREAL_RATE_RAD_S * longest + BEAM_RATE_HZ
    cosines = fft.dct(np.eye(times), axis=0, norm="ortho")
    cosines = cosines[1 : int(2 * fastest_Hz * np.ptp(time_s)) + 9]
    auto_power = np.mean([np.mean((leading @ each) ** 2, axis=1) for each in autos], axis=0)
    return np.concatenate([leading, cosines - cosines @ leading.T @ leading]), auto_power
