"""The array's spectrum of real HERA nights, beside that of hera_pspec on the same files.

hera_pspec is given each group's weighted mean over baselines and times, and multiplies the even
nights by the odd under a Blackman-Harris taper. Its groups are then averaged with inverse-variance
weights. Its unit and its thermal error are measured by passing known signals through it.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.reference import reference
from benchmarks.timing import Row
from hydra_mpi import open_spectrum
from hydra_mpi.data.offline import offline
from hydra_mpi.numerics import Complex, Real, complex_normal, power
from hydra_mpi.results import Spectrum

CHANNELS, BAND_MHZ = 96, [158.5, 167.9]
EDGES_NS = np.linspace(400, 5120, 12)
#: The cross-talk lies near ±1000 ns.
CROSSTALK, BESIDE, CLEAN = 1, [0, 2], slice(3, None)
MODELLED = [{"delay_ns": [-1300, -800]}, {"delay_ns": [800, 1300]}]
NOISE_DRAWS = 2000


def night_files() -> list[str]:
    return [str(reference(f"hera/nights-{name}.uvh5")) for name in ("even", "odd")]


def ours(**settings: object) -> Spectrum:
    settings |= {"data.freq_MHz": BAND_MHZ, "spectrum.delay_edges_ns": EDGES_NS.tolist()}
    # Only the estimate is compared, and it needs no draws.
    settings |= {"sampler.chains": 1, "sampler.draws": 8}
    options = [f"--set={key}={value}" for key, value in settings.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hydra_mpi", "spectrum", *night_files(), "-o", folder]
        subprocess.run([*command, *options], stdout=subprocess.DEVNULL, timeout=1800, check=True)
        return open_spectrum(folder)


def group_means(uvdata, groups: list[list[int]]) -> tuple[Complex, Real]:
    """Return each group's (channel,) mean over baselines and times, and its noise variance."""
    means, variances = [], []
    for group in groups:
        vis = np.array([uvdata.get_data(baseline) for baseline in group])
        samples = np.array([uvdata.get_nsamples(baseline) for baseline in group])
        # Differences in both time and frequency hold only the noise, of four samples.
        double = np.diff(np.diff(vis, axis=1), axis=2)
        level = power(double).mean(axis=(1, 2)) / 4 / (1 / samples).mean(axis=(1, 2))
        # One weight for each spectrum, so that the mean of smooth spectra is smooth.
        weights = 1 / (level[:, None] * (1 / samples).mean(axis=2))
        means.append(np.tensordot(weights, vis) / weights.sum())
        variances.append(1 / weights.sum())
    return np.array(means), np.array(variances)


def cross_power(like, left: Complex, right: Complex) -> tuple[Real, Real]:
    """Return hera_pspec's (row, delay) power of (row, channel) spectra, and the delays in ns."""
    import hera_pspec
    from pyuvdata import UVData

    pair, shape = like.get_antpairs()[1], (*left.shape, 1)
    sets = [
        UVData.new(
            freq_array=like.freq_array,
            polarization_array=np.array([-5]),  # xx
            times=like.time_array[0] + 1e-4 * np.arange(len(vis)),
            antpairs=[pair],
            do_blt_outer=True,
            telescope=like.telescope,
            data_array=vis.reshape(shape).astype(complex),
            flag_array=np.zeros(shape, bool),
            nsample_array=np.ones(shape),
            vis_units="Jy",
        )
        for vis in (left, right)
    ]
    estimator = hera_pspec.PSpecData(dsets=sets, wgts=[None, None])
    uvp = estimator.pspec(
        [pair],
        [pair],
        (0, 1),
        ("xx", "xx"),
        taper="blackman-harris",
        store_window=False,
        verbose=False,
    )
    return uvp.get_data(uvp.get_all_keys()[0]).real, 1e9 * abs(uvp.get_dlys(0))


class GroupPowers(NamedTuple):
    #: (group, delay) in Jy², and (draw, delay) the same of noise, for a group of unit weight.
    of_groups: Real
    of_noise: Real
    #: (delay,) without their signs.
    delay_ns: Real
    #: (group,)
    weights: Real
    lengths_m: Real


def group_powers() -> GroupPowers:
    from pyuvdata import UVData

    nights = [UVData.from_file(path, freq_chans=range(CHANNELS)) for path in night_files()]
    for night in nights:
        night.select(ant_str="cross")
        night.conjugate_bls("u>0")
    groups, _, lengths_m = nights[0].get_redundancies(tol=1.0, include_conjugates=False)
    (even, even_variance), (odd, odd_variance) = (group_means(night, groups) for night in nights)

    # The channels' unit vectors add up to white noise of unit band power.
    unit, noise = (
        np.eye(CHANNELS),
        complex_normal(np.random.default_rng(0), (2, NOISE_DRAWS, CHANNELS)),
    )
    rows, delay_ns = cross_power(
        nights[0], np.vstack([even, unit, noise[0]]), np.vstack([odd, unit, noise[1]])
    )
    of_groups, of_unit, of_noise = np.split(rows, [len(groups), len(groups) + CHANNELS])
    weights, scale = 1 / (even_variance * odd_variance), of_unit.sum(axis=0)
    return GroupPowers(of_groups / scale, of_noise / scale, delay_ns, weights, np.array(lengths_m))


def theirs() -> tuple[Real, Real]:
    """Return hera_pspec's (bin,) band powers and thermal errors, in Jy²."""
    of_groups, of_noise, delay_ns, weights, _ = group_powers()
    bins = np.array([(a < delay_ns) & (delay_ns <= b + 1e-6) for a, b in pairwise(EDGES_NS)])
    means = bins.T / bins.sum(axis=1)
    estimate = np.average(of_groups, axis=0, weights=weights) @ means
    return estimate, (of_noise @ means).std(axis=0) / np.sqrt(weights.sum())


def listed(values: Real, style: str = ".1f") -> str:
    """Write band powers in 10⁻³ Jy²."""
    return ", ".join(format(1e3 * value, style) for value in np.atleast_1d(values))


def span(values: Real) -> str:
    return f"{listed(values.min())} to {listed(values.max())}"


def measure() -> Iterator[Row]:
    with offline(), warnings.catch_warnings(action="ignore"):
        peer, peer_error = theirs()
    yield Row("hera_pspec, 400 to 1,690 ns, in 10⁻³ Jy²", listed(peer[:3]))
    yield Row("hera_pspec, clean bins", f"{span(peer[CLEAN])}, ± {span(peer_error[CLEAN])}")

    plain = ours()
    yield from describe(plain, "hydra-mpi")
    # hera_pspec's error is thermal. Ours also has the sample variance of a positive estimate.
    for name, error in (("Thermal error", plain.noise_bandpower), ("Whole error", plain.error)):
        ratios = (error / peer_error)[CLEAN]
        measured = f"{ratios.mean():.2f} (worst bin {ratios.max():.2f})"
        yield Row(f"{name} over hera_pspec's, clean bins", measured, "≤ 0.6", ratios.mean() <= 0.6)
    beside = plain.estimate[BESIDE]
    yield Row("Beside the cross-talk", listed(beside), "< 30", bool((beside < 0.03).all()))
    worst = abs(plain.estimate / plain.error)[CLEAN].max()
    yield Row("Clean bins' departure from zero, worst", f"{worst:.1f} σ", "< 3 σ", worst < 3)
    suspects = np.flatnonzero(plain.suspect).tolist()
    yield Row("Suspect bins, from 0", str(suspects), f"[{CROSSTALK}]", suspects == [CROSSTALK])

    yield from describe(ours(**{"systematics.crosstalk": MODELLED}), "With steady `crosstalk`")


def describe(spectrum: Spectrum, name: str) -> Iterator[Row]:
    near = (
        f"{listed(spectrum.estimate[index])} ± {listed(spectrum.error[index])}"
        + " (suspect)" * int(spectrum.suspect[index])
        + " (detected)" * int(spectrum.detected[index] and not spectrum.suspect[index])
        + " (foreground-dominated)" * int(spectrum.foreground_dominated[index])
        for index in range(3)
    )
    yield Row(f"{name}, 400 to 1,690 ns", "; ".join(near))
    yield Row(
        f"{name}, clean bins", f"{span(spectrum.estimate[CLEAN])}, ± {span(spectrum.error[CLEAN])}"
    )
