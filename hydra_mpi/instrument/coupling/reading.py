"""A night's autocorrelations and visibilities, as the fit needs them."""

from collections.abc import Iterable

import numpy as np

from hydra_mpi.data import Baseline, Catalog, Key
from hydra_mpi.data.noise.autos import auto_power
from hydra_mpi.data.polarisation import FEEDS, NAMES
from hydra_mpi.data.waterfall import Waterfall
from hydra_mpi.errors import UnusableBaseline
from hydra_mpi.instrument.coupling.job import FitJob
from hydra_mpi.numerics import Index, Real

#: The stored polarisation of two feeds.
PRODUCTS = {feeds: number for number, feeds in FEEDS.items()} | {(1, 1): 1}
#: Two LSTs that are this close are one: a tenth of a second.
SAME_RAD = 7e-6


def read_autos(
    catalog: Catalog, antennas: Iterable[int], pols: list[int], lst_rad: Real
) -> dict[tuple[int, int], Real]:
    """Return the (time, channel) power, without gaps, of each (antenna, pol) that has any."""
    feeds = ((antenna, pol) for antenna in antennas for pol in pols)
    found = ((feed, _auto(catalog, *feed, lst_rad)) for feed in feeds)
    return {feed: values for feed, values in found if values is not None}


def time_places(lst_rad: Real, among_rad: Real) -> Index | None:
    """Return where a baseline's LSTs are among the night's, or None if some are not there."""
    same_turn = (lst_rad - among_rad[0] + SAME_RAD) % (2 * np.pi) + among_rad[0] - SAME_RAD
    places = among_rad.searchsorted(same_turn - SAME_RAD).clip(max=len(among_rad) - 1)
    return places if np.abs(among_rad[places] - same_turn).max() <= SAME_RAD else None


def read_bundle(job: FitJob, bundle: int) -> int:
    """Store some pairs' visibilities and relative weights. Return how many pairs have data."""
    network = job.network
    pairs = network.pairs[network.rows(bundle)]
    shape = len(network.freq_Hz), len(pairs), len(network.lst_rad)
    vis, weights = np.zeros(shape, np.complex64), np.zeros(shape, np.float16)
    for row, feeds in enumerate(pairs):
        (ant1, ant2), (pol1, pol2) = network.antennas[feeds].tolist(), network.pols[feeds].tolist()
        if not network.live[feeds].all():
            continue
        if feeds[0] == feeds[1]:
            vis[:, row] = read_autos(job.catalog, [ant1], [pol1], network.lst_rad)[ant1, pol1].T
            weights[:, row] = 1
        elif baseline := _cross(job.catalog, Key(ant1, ant2, NAMES[PRODUCTS[pol1, pol2]])):
            assert baseline.lst_rad is not None
            if (places := time_places(baseline.lst_rad, network.lst_rad)) is not None:
                usual = np.median(baseline.weights[baseline.weights > 0])
                vis[:, row, places] = baseline.vis.T
                weights[:, row, places] = np.minimum(baseline.weights.T / usual, 1)
    job.put_bundle("read", bundle, vis, job.time_blocks)
    job.scratch[f"weights-{bundle}"] = weights
    job.scratch[f"absent-{bundle}"] = absent = weights.max(axis=(0, 2)) == 0
    return int(np.count_nonzero(~absent))


def _auto(catalog: Catalog, antenna: int, pol: int, lst_rad: Real) -> Real | None:
    auto = catalog.load_auto(antenna, NAMES[pol], noise=False)
    if auto is None or auto.lst_rad is None:
        return None
    unused = [auto.weights] * (len(Waterfall._fields) - 2)
    found = auto_power(Waterfall(auto.vis, auto.weights == 0, *unused), auto.lst_rad)
    return None if found is None else found.at(lst_rad)


def _cross(catalog: Catalog, key: Key) -> Baseline | None:
    try:
        return catalog.load(key, noise=False) if catalog.pieces(*key[:2]) else None
    except UnusableBaseline:
        return None
