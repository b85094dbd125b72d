"""Whether the array's errors, intervals and null tests are honest, over simulated skies."""

import argparse
from collections.abc import Iterator

import numpy as np

from benchmarks.redundant import EDGES_NS, Survey, estimate, nights_of
from benchmarks.timing import Row, show
from hydra_mpi.sampler import one_thread
from hydra_mpi.simulate.instrument import Instrument

#: The EoR's band power over the noise variance of a sample.
LEVELS = (0.001, 0.1, 100.0)
SETTINGS = {"spectrum": {"delay_edges_ns": EDGES_NS}, "sampler": {"chains": 2, "draws": 200}}
SURVEYS = {
    "hexagon": Survey(),
    "long": Survey(antennas=4, times=64, step_s=300, channels=32),
}


def measure(
    skies: int = 100, survey: Survey = SURVEYS["hexagon"], levels: tuple[float, ...] = LEVELS
) -> Iterator[Row]:
    results = {level: [] for level in levels}
    positions_m = Instrument.of(survey.settings()).positions_m
    with one_thread():
        for seed in range(skies):
            rng = np.random.default_rng(seed)
            eor, foreground = survey.skies(rng)
            for level in levels:
                members = survey.members(np.sqrt(level) * eor + foreground, rng)
                results[level].append(estimate(nights_of(members, positions_m), **SETTINGS))
    for level, spectra in results.items():
        yield from rows(f"P = {level:g} σ²", level, spectra)


def rows(name: str, truth: float, spectra: list) -> Iterator[Row]:
    clean = ~np.any([each.foreground_dominated for each in spectra], axis=0)
    scores = np.array([((each.estimate - truth) / each.error)[clean] for each in spectra])
    draws = np.array([each.bandpower[..., clean] for each in spectra])
    low, limit, high = np.quantile(draws, [0.025, 0.95, 0.975], axis=(1, 2))
    detected = np.mean([each.detected[clean] for each in spectra])
    ratio = np.mean([each.estimate[clean] for each in spectra]) / truth
    mean, spread = scores.mean(), scores.std()
    yield Row(f"{name}: estimate over truth; bins detected", f"{ratio:.3f}; {detected:.0%}")
    yield Row(f"{name}: mean offset in σ", f"{mean:+.2f}", "±0.15", abs(mean) < 0.15)
    yield Row(f"{name}: its scatter", f"{spread:.2f}", "0.85 to 1.15", abs(spread - 1) < 0.15)
    if detected > 0.5:
        held = np.mean((low < truth) & (truth < high))
        yield Row(f"{name}: 95% intervals", f"{held:.1%}", "92 to 98%", 0.92 <= held <= 0.98)
    held = np.mean(truth < limit)
    yield Row(f"{name}: 95% limits", f"{held:.1%}", "at least 94%", held >= 0.94)
    suspect = np.mean([each.suspect[clean].any() for each in spectra])
    yield Row(f"{name}: runs with a suspect bin", f"{suspect:.0%}", "at most 5%", suspect <= 0.05)
    quotable = np.mean([each.quotable[clean] for each in spectra])
    yield Row(f"{name}: bins that are quotable", f"{quotable:.0%}")
    scatter = np.max([each.facts["scatter"] for each in spectra])
    yield Row(f"{name}: the approximation's largest scatter in ln L", f"{scatter:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100)
    parser.add_argument("--survey", choices=SURVEYS, default="hexagon")
    parser.add_argument("--levels", type=float, nargs="+", default=LEVELS)
    arguments = parser.parse_args()
    show(measure(arguments.skies, SURVEYS[arguments.survey], tuple(arguments.levels)))
