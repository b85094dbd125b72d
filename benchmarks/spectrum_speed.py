"""The cost of the array's spectrum on HERA's long tracks, and how it grows."""

import resource
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.redundant import Member, estimate, nights_of
from benchmarks.timing import Row, show
from hydra_mpi.array.solve.spectrum import solve
from hydra_mpi.data.baseline import Baseline, Key
from hydra_mpi.data.redundancy import redundant_groups
from hydra_mpi.model.kernel import SIDEREAL_RATE_RAD_S
from hydra_mpi.numerics import complex_normal
from hydra_mpi.sampler import one_thread
from hydra_mpi.workflow.spectrum import in_memory

LENGTHS_M = (15, 58, 150)
TIMES, CHANNELS, STEP_S = 3300, 120, 9.7
#: The draws' cost is the whole array's and not each group's, so few are made.
SAMPLER = {"chains": 2, "draws": 12}


class Cost(NamedTuple):
    """In seconds of one core."""

    #: Reading them, measuring their gains, and making and adding up their sums.
    members: float
    #: The nulls, the estimate and the posterior.
    rest: float

    @property
    def total(self) -> float:
        return self.members + self.rest


def member(length_m: float, number: int, times: int, channels: int) -> Baseline:
    """Noise under a bright foreground, with weights that vary in time and frequency, and flags.

    A 1% reflection is left unmodelled. Real data have such a bright bin, which needs more modes.
    """
    rng, shape = np.random.default_rng(number), (times, channels)
    time_s, freq_Hz = STEP_S * np.arange(times), 150e6 + 122e3 * np.arange(channels)
    weights = np.outer(1.5 + np.sin(time_s / 4000), rng.uniform(0.5, 1, channels))
    weights *= rng.integers(5, 15, shape) * (rng.random(shape) > 0.05)
    east_m = length_m * 0.87
    rates_Hz = freq_Hz * east_m / 3e8 * SIDEREAL_RATE_RAD_S * np.cos(0.536)
    vis = 100 * np.exp(-2j * np.pi * time_s[:, None] * np.full(channels, rates_Hz.mean()))
    vis *= 1 + 0.01 * np.exp(2j * np.pi * (1200e-9 * freq_Hz + rng.random()))
    vis += complex_normal(rng, shape) / np.sqrt(np.where(weights, weights, 1))
    return Baseline(
        key=Key(0, 1, "pI"),
        freq_Hz=freq_Hz,
        time_s=time_s,
        lst_rad=1 + SIDEREAL_RATE_RAD_S * time_s,
        uvw_m=np.array([east_m, length_m / 2, 0.0]),
        latitude_deg=-30.7215,
        dish_diameter_m=14.0,
        vis=vis * (weights > 0),
        weights=weights,
    )


def timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def cost(
    lengths_m: list[float], members: int, times: int = TIMES, channels: int = CHANNELS
) -> Cost:
    """Time `estimate_spectrum` on whole groups, each with so many members on two nights."""
    positions_m, observed, solving = [], [], []
    for place, length_m in enumerate(lengths_m):
        for number in range(members):
            baseline = member(length_m, 1000 * place + number, times, channels)
            if number % 2 == 0:
                start_m = np.array([0, 3.0 * len(positions_m), 0])
                positions_m += [start_m, start_m + baseline.uvw_m]
            key = Key(len(positions_m) - 2, len(positions_m) - 1, "pI")
            observed.append(Member(number % 2, replace(baseline, key=key)))
    nights = nights_of(observed, np.array(positions_m))

    def timed_solve(*arguments: object, **options: object) -> object:
        took, result = timed(lambda: solve(*arguments, **options))
        solving.append(took)
        return result

    with patch.object(in_memory, "solve", timed_solve):
        total = timed(lambda: estimate(nights, sampler=SAMPLER))[0]
    return Cost(total - sum(solving), sum(solving))


def hera_groups(longest_m: float = 150) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths and sizes of the groups of HERA's split core of 320 dishes."""
    from hera_sim.antpos import hex_array

    positions = np.array(list(hex_array(11, split_core=True, outriggers=0).values()))
    first, second = np.triu_indices(len(positions), 1)
    vectors_m = positions[second] - positions[first]
    vectors_m = vectors_m[np.linalg.norm(vectors_m, axis=1) <= longest_m]
    groups = redundant_groups(vectors_m, 1.0)
    lengths_m = np.linalg.norm([vectors_m[rows[0]] for rows in groups], axis=1)
    return lengths_m, np.array([len(rows) for rows in groups])


def projection() -> Iterator[Row]:
    alone = [cost([length_m], 1) for length_m in LENGTHS_M]
    four = [cost([length_m], 4) for length_m in LENGTHS_M]
    for length_m, one, more in zip(LENGTHS_M, alone, four, strict=True):
        measured = (
            f"{one.total:.1f} s; {more.total:.1f} s, of which a member {more.members / 4:.1f} s"
        )
        yield Row(f"A group of {length_m} m at {TIMES:,} × {CHANNELS}: one member; four", measured)
    peak_GB = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    yield Row("Peak memory", f"{peak_GB:.2f} GB", "under 2 GB", peak_GB < 2)

    lengths_m, sizes = hera_groups()
    hours = np.interp(lengths_m, LENGTHS_M, [each.total for each in alone]).sum() / 3600
    work = f"HERA's {len(sizes)} groups to 150 m, one averaged member each"
    yield Row(work, f"{hours:.1f} core-hours", "under 100", hours < 100)
    per_member = np.interp(lengths_m, LENGTHS_M, [each.members / 4 for each in four])
    rest = np.interp(lengths_m, LENGTHS_M, [each.rest for each in four])
    hours = (sizes @ per_member + rest.sum()) / 3600 / 64
    work = f"Their {sizes.sum():,} baselines as separate members, on 64 cores"
    yield Row(work, f"{hours:.2f} hours", "under 12", hours < 12)


def growth() -> Iterator[Row]:
    def small(groups: int = 1, members: int = 4, times: int = 500) -> float:
        return cost(list(15.0 + 1.5 * np.arange(groups)), members, times, 60).total

    base = np.median([small() for _ in range(3)])
    for name, change in {
        "members": {"members": 40},
        "groups": {"groups": 10},
        "span": {"times": 5000},
    }.items():
        ratio = small(**change) / base
        yield Row(
            f"The spectrum's time at 10 × the {name}", f"{ratio:.1f} ×", "at most 12", ratio <= 12
        )


def measure() -> Iterator[Row]:
    with one_thread():
        yield from projection()
        yield from growth()


if __name__ == "__main__":
    show(measure())
