"""Fit the coupling to 77 s of real HERA Phase II data, and predict the next 77 s.

The data are hera_cal's: all pairs of 15 antennas, uncalibrated, and averaged for longer on shorter
baselines. Each antenna is divided by the root of its autocorrelation and by the delay of hera_cal's
redundant gains. For the fit, a longer integration is repeated on the finest times, with the noise
that such samples would have. The chi-square is that of each file's mean, beyond the foregrounds.
"""

import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.coupled import FITTED
from benchmarks.timing import Row
from hydra_mpi.config.values import validate
from hydra_mpi.data.formats.files import held_in_memory
from hydra_mpi.data.nights import survey_nights
from hydra_mpi.data.offline import offline
from hydra_mpi.instrument.coupling.fit import fit_coupling
from hydra_mpi.instrument.coupling.night import night_jobs
from hydra_mpi.numerics import complex_normal, power

STEM = "data/zen.2459122.{}.sum.bda.downsampled."
FINEST_S = 9.66367642
#: This channel holds interference that is not flagged. Its neighbours' mean replaces it.
RFI = 17


def read() -> list[Any]:
    from pyuvdata import UVCal, UVData

    paths = [files("hera_cal") / f"{STEM.format(time)}uvh5" for time in (30030, 30119)]
    both = [UVData.from_file(path, run_check=False) for path in paths]
    gains = UVCal.from_file(
        files("hera_cal") / f"{STEM.format(30030)}downsample_in_time.omni.calfits"
    )
    for each in both:
        each.select(antenna_nums=np.intersect1d(each.get_ants(), gains.ant_array), run_check=False)
    freq_Hz, delays_s, factors = both[0].freq_array, 1e-9 * np.arange(-2000, 2000), {}
    waves = np.exp(2j * np.pi * np.outer(delays_s, freq_Hz))
    for antenna in both[0].get_ants():
        phases = np.exp(1j * np.angle(gains.get_gains(antenna)[:, 0]))
        level = both[0].get_data(antenna, antenna).real.mean(axis=0)
        factors[antenna] = np.sqrt(level) * waves[abs(waves.conj() @ phases).argmax()]
    for each in both:
        each.data_array[:, RFI] = each.data_array[:, [RFI - 1, RFI + 1]].mean(axis=1)
        ends = zip(each.ant_1_array, each.ant_2_array, strict=True)
        each.data_array /= np.array([factors[i] * factors[j].conj() for i, j in ends])[..., None]
    return both


def noise_of(first: Any, second: Any) -> float:
    """Return the variance of a file's mean, from the two files' difference at high delays."""
    antennas = first.get_ants().tolist()
    change = mean_matrix(first, antennas) - mean_matrix(second, antennas)
    crosses = change[:, *np.triu_indices(len(antennas), 1)]
    return float(power(np.diff(crosses, 4, axis=0)).mean() / 70 / 2)


def on_finest_times(data: Any, variance: float) -> Any:
    rng = np.random.default_rng(0)
    finest = data.copy()
    finest.upsample_in_time(FINEST_S * 1.001, allow_drift=True)
    for pair in (pair for pair in data.get_antpairs() if pair[0] != pair[1]):
        rows, repeats = finest.antpair2ind(pair), 8 // len(data.get_times(pair))
        noise = complex_normal(rng, (8 // repeats, repeats, data.Nfreqs, 1))
        noise -= noise.mean(axis=1, keepdims=True)
        finest.data_array[rows] += noise.reshape(8, -1, 1) * np.sqrt(8 * variance)
    times = np.sort(finest.time_array).reshape(8, -1).mean(axis=1)
    finest.time_array = times[abs(finest.time_array[:, None] - times).argmin(axis=1)]
    finest.Ntimes = 8
    finest.set_lsts_from_time_array()
    return finest


def mean_matrix(data: Any, antennas: list[int]) -> Any:
    """Return the (channel, antenna, antenna) mean over time, which is 0 for absent antennas."""
    held, nothing = set(data.get_ants()), np.zeros(data.Nfreqs)
    rows = [
        [data.get_data(i, j).reshape(-1, data.Nfreqs).mean(0) if {i, j} <= held else nothing
         for j in antennas]
        for i in antennas
    ]  # fmt: skip
    return np.moveaxis(rows, 2, 0)


def chi_square(job: Any, matrix: Any, variance: float) -> float:
    """Return it for each degree of freedom, within the delays that the coupling reaches."""
    network, total, expected = job.network, 0.0, 0.0
    for group in (group for group in network.groups if group.length_m):
        pairs = network.pairs[group.rows]
        pairs = pairs[network.live[pairs].all(axis=1)]
        near = abs(np.fft.fftfreq(len(matrix))) <= job.cycles(group, job.tail_ns)
        transform = np.fft.fft(job.foregrounds(group, 1e8).whitening, axis=0)[near]
        total += power(transform @ matrix[:, *pairs.T]).sum()
        expected += power(transform).sum() * len(pairs) * variance
    return total / expected


def measure() -> Iterator[Row]:
    with offline(), warnings.catch_warnings(action="ignore"):
        first, second = read()
        noise = noise_of(first, second)
        held = [held_in_memory(on_finest_times(first, noise), "first")]
    config = validate({"systematics": FITTED}, Path.cwd())
    ((night, catalog),) = survey_nights(config, held=held).catalogs.items()
    (job,) = night_jobs(catalog, night, lambda _: ({}, {}))
    state = fit_coupling(job, lambda work, count: [work(job, piece) for piece in range(count)])
    unmixing = job.response.signed(state.sign).unmixing(state.amplitudes)
    work = f"The coupling of {len(first.get_ants())} antennas, at the shortest spacing"
    yield Row(work, f"{job.response.size(state.amplitudes):.2%}, after {state.steps} steps")

    fitted, other = (mean_matrix(each, job.network.antennas.tolist()) for each in (first, second))
    for name, matrix, variance in (
        ("the fitted times", fitted, noise),
        ("the other times", other, noise),
        ("their difference, which has nothing steady", other - fitted, 2 * noise),
    ):
        both = matrix, unmixing @ matrix @ unmixing.conj().mT
        measured = " → ".join(f"{chi_square(job, each, variance):.3f}" for each in both)
        yield Row(f"Chi-square for each degree of freedom, of {name}", measured)
