"""How often the limits hold, over small arrays that each have their own sky and coupling."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from benchmarks.coupled import SMALL, SMALL_EDGES_NS, analysed, errors, listed, mock
from benchmarks.timing import Row

SKIES = 50


def campaign(name: str, change: dict[str, Any], seeds: Iterable[int]) -> Iterator[Row]:
    truth = SMALL["eor"]["bandpower"]
    spectra = [analysed(mock(SMALL, change, seed=seed), True, SMALL_EDGES_NS, 15) for seed in seeds]
    limits = np.array([each.upper_limit for each in spectra]) / truth
    quotable = np.array([each.quotable for each in spectra])
    held, count = int(np.sum(limits[quotable] >= 1)), int(quotable.sum())
    measured = f"{held} of {count}; of all {limits.size}, {np.sum(limits >= 1)}"
    yield Row(f"{name}: quotable limits that hold", measured, "94%", held >= 0.94 * count)
    yield Row("Limits that hold, by bin", listed(np.sum(limits >= 1, axis=0), "d"))
    yield Row("Median limit over the truth, by bin", listed(np.median(limits, axis=0), ".1f"))
    estimates = np.array([each.estimate for each in spectra]) / truth
    means = estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / np.sqrt(len(spectra))
    yield Row("Mean estimate over the truth, and its error", " ± ".join(map(listed, means)))
    pulls = (estimates - 1) * truth / [errors(each) for each in spectra]
    yield Row("Scatter of the estimates over their errors", listed(pulls.std(axis=0, ddof=1)))


def measure() -> Iterator[Row]:
    yield from campaign(f"{SKIES} coupled skies", {}, range(100, 100 + SKIES))
