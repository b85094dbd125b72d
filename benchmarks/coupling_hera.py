"""The mock's lowest limit on Δ², beside that of HERA's filters and hera_pspec.

HERA's steps follow its `h6c_pspec_14band.toml`: in-paint to 1,000 ns, average each group over
baselines and nights, notch ±0.01 mHz, keep the 5 to 95% fringe rates of the beam, and multiply four
interleaves under a Blackman-Harris taper. The filters are hera_filters', which hera_cal calls, and
the fringe rates are hera_cal's. The signal loss is measured on the mock's own EoR, and the error is
the thermal one alone. Both choices favour HERA's side.
"""

import warnings
from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from benchmarks.coupled import MOCK, analysed, described, listed, settings
from benchmarks.hera_pspec import cross_power
from benchmarks.timing import Row
from hydra_mpi.data import Key
from hydra_mpi.data.offline import offline
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.numerics import complex_normal
from hydra_mpi.results import Spectrum
from hydra_mpi.simulate import simulate_nights

INPAINTED_NS, NOTCH_MHZ, INTERLEAVES, BUFFER_NS, MOST_LOSS = 1000, 0.01, 4, 500, 0.1
#: Four delay bins of 80 ns each.
EDGES_NS = 280 + 320 * np.arange(8)
NOISE_DRAWS = 6


def fitted(x: Any, data: Any, weights: Any, centre: float, half_width: float) -> Any:
    """Return hera_filters' DPSS model of (row, x) data."""
    from hera_filters import dspec

    options = {"eigenval_cutoff": [1e-9], "max_contiguous_edge_flags": len(x)}
    return dspec.fourier_filter(x, data, weights, [centre], [half_width], "dpss_solve", **options)[
        0
    ]


def in_painted(night: Any, pair: tuple[int, int]) -> Any:
    seen = ~night.get_flags(pair)
    vis = night.get_data(pair) * seen
    return np.where(seen, vis, fitted(night.freq_array, vis, 1.0 * seen, 0, 1e-9 * INPAINTED_NS))


def main_lobes(night: Any, pairs: list[tuple[int, int]]) -> list[tuple[float, float]]:
    """Return the centre and the half width in mHz of each pair's fringe rates."""
    from hera_cal import frf
    from pyuvdata import AiryBeam

    some = night.select(bls=pairs, inplace=False, freq_chans=[31, 32], run_check=False)
    some.polarization_array = np.array([-5])
    beam = AiryBeam(diameter=14, include_cross_pols=False).to_uvbeam(
        some.freq_array, beam_type="power", pixel_coordinate_system="healpix", nside=64
    )
    keys = [(*pair, some.get_pols()[0]) for pair in pairs]
    centres, widths = frf.get_fringe_rate_limits(some, beam, keys=keys, dfr=0.01, nfr=1024)
    return [(centres[key], widths[key]) for key in keys]


def filtered(time_ks: Any, vis: Any, centre: float, half_width: float) -> Any:
    """Return (interleave, set, time, channel), phased to the first interleave's times."""
    streams = []
    for start in range(INTERLEAVES):
        times, own = time_ks[start::INTERLEAVES], vis[:, start::INTERLEAVES]
        rows = own.swapaxes(1, 2).reshape(-1, len(times))
        rows = rows - fitted(times, rows, np.ones(rows.shape), 0, NOTCH_MHZ)
        phasor = np.exp(2j * np.pi * centre * times)
        rows = fitted(times, rows / phasor, np.ones(rows.shape), 0, half_width)
        streams.append(rows.reshape(len(vis), -1, len(times)).swapaxes(1, 2))
    return np.array(streams)


def binned_power(like: Any, left: Any, right: Any) -> Any:
    values, delay_ns = cross_power(like, left, right)
    bins = ((low < delay_ns) & (delay_ns <= high) for low, high in pairwise(EDGES_NS))
    return np.transpose([values[:, inside].mean(axis=1) for inside in bins])


def powers(like: Any, streams: Any) -> Any:
    """Return the (set, bin) mean product of different interleaves."""
    ends = np.array(list(combinations(range(len(streams)), 2))).T
    left, right = (streams[end].reshape(-1, streams.shape[-1]) for end in ends)
    found = binned_power(like, left, right)
    return found.reshape(ends.shape[1], *streams.shape[1:3], -1).mean(axis=(0, 2))


def by_group(nights: list[Any], truth: Any) -> Any:
    """Return each group's (bin,) band powers and errors, its loss, and its horizon in ns."""
    like, rng = nights[0], np.random.default_rng(0)
    positions_m = like.telescope.get_enu_antpos()
    pairs = np.array([pair for pair in like.get_antpairs() if pair[0] != pair[1]])
    vectors_m = positions_m[pairs[:, 1]] - positions_m[pairs[:, 0]]
    groups = [
        [tuple(pairs[row, :: 1 if vectors_m[row] @ vectors_m[rows[0]] > 0 else -1]) for row in rows]
        for rows in redundant_groups(vectors_m, 1.0)
        if np.linalg.norm(vectors_m[rows[0]]) < 30
    ]
    time_ks = 1e-3 * MOCK["times"]["step_s"] * np.arange(like.Ntimes)
    unit = binned_power(like, np.eye(like.Nfreqs), np.eye(like.Nfreqs)).sum(axis=0)
    found = []
    for group, lobe in zip(groups, main_lobes(like, [each[0] for each in groups]), strict=True):
        mean = np.mean([in_painted(night, pair) for night in nights for pair in group], axis=0)
        eor = truth.baselines[Key(*group[0], "pI")].eor
        sigma = np.sqrt(MOCK["noise"]["variance"] / len(group) / len(nights))
        sets = np.array([mean, eor, *sigma * complex_normal(rng, (NOISE_DRAWS, *mean.shape))])
        data, signal, *noise = powers(like, filtered(time_ks, sets, *lobe)) / unit
        kept = signal.sum() / (powers(like, np.array([[eor], [eor]]))[0] / unit).sum()
        length_m = np.linalg.norm(np.subtract(*positions_m[list(group[0])]))
        found.append((data / kept, np.sqrt(np.mean(np.square(noise))) / kept, 1 - kept, length_m))
    estimate, error, loss, length_m = map(np.array, zip(*found, strict=True))
    return estimate, error, loss, length_m / 0.2998


def their_limits(groups: Any, ours: Spectrum, buffer_ns: float, most_loss: float) -> Any:
    """Return (bin,) `max(Δ², 0) + 2σ` in mK², on our conversion. A bin that is cut is infinite."""
    estimate, error, loss, horizon_ns = groups
    usable = (EDGES_NS[:-1] + 40 >= horizon_ns[:, None] + buffer_ns) & (loss <= most_loss)[:, None]
    weights = usable / error[:, None] ** 2
    total = weights.sum(axis=0).clip(1e-300)
    limit = np.maximum(np.sum(weights * estimate, axis=0) / total, 0) + 2 / np.sqrt(total)
    centres_ns = (EDGES_NS[:-1] + EDGES_NS[1:]) / 2
    k = np.sqrt(np.polyval(np.polyfit(ours.delay_ns**2, ours.k**2, 1), centres_ns**2))
    return np.where(usable.any(axis=0), limit * ours.mK2_factor * k**3 / (2 * np.pi**2), np.inf)


def measure() -> Iterator[Row]:
    for amplitude in (0.003, 0.01):
        nights, truth = simulate_nights(settings({"coupling": {"amplitude": amplitude}}))
        with offline(), warnings.catch_warnings(action="ignore"):
            groups = by_group(nights, truth)
        ours = analysed(nights)
        best = ours.upper_limit_delta2_mK2[ours.quotable].min()
        yield Row(f"Coupling of {amplitude:.1%}: our band powers", described(ours))
        yield Row("Our limits on Δ² in mK²", listed(ours.upper_limit_delta2_mK2, ".3g"))
        yield Row("HERA's signal loss, by group", listed(groups[2]))
        for name, *rules in (
            ("as HERA cuts", BUFFER_NS, MOST_LOSS),
            ("with every group", BUFFER_NS, 1),
            ("with every group and delay", 0, 1),
        ):
            limits = their_limits(groups, ours, *rules)
            if np.isinf(limits).all():
                yield Row(f"HERA's limits, {name}", "none, since no group is left")
                continue
            ratio = float(best / limits.min())
            measured = f"{listed(limits, '.3g')}. Our lowest is {ratio:.2f} of the lowest"
            yield Row(f"HERA's limits, {name}", measured, "0.5", ratio <= 0.5)
