"""The problems that the benchmarks sample, and how a chain's rate is measured."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.timing import seconds
from hydra_mpi import data
from hydra_mpi.build import build_model
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data import Baseline
from hydra_mpi.model import Model
from hydra_mpi.sampler import Chain

PAPER_MODES = {
    1: [(delay, 0) for delay in range(3, 7)],
    2: [(delay, 0) for delay in range(10, 14)],
    3: [(delay, 20) for delay in range(3, 7)],
}
STRETCHES = 10
Problem = tuple[Model, Config]


def data_folder() -> Path:
    if "HYDRA_MPI_DATA" not in os.environ:
        raise SystemExit("Set HYDRA_MPI_DATA to the folder of reference data.")
    return Path(os.environ["HYDRA_MPI_DATA"]).resolve()


def with_moving_flags(baseline: Baseline, share: float = 0.05) -> Baseline:
    seen = np.random.default_rng(0).random(baseline.shape) >= share
    return replace(baseline, vis=baseline.vis * seen, weights=baseline.weights * seen)


def from_file(name: str, flags: bool = False, **sections: dict) -> Problem:
    sections["data"] = {"files": name, **sections.get("data", {})}
    sections["sampler"] = {"seed": 1, **sections.get("sampler", {})}
    config = validate(sections, data_folder())
    catalog = data.survey(config)
    baseline = catalog.load(catalog.keys[0])
    return build_model(with_moving_flags(baseline) if flags else baseline, config), config


def paper(case: int, time_model: str = "independent", flags: bool = False, **sampler) -> Problem:
    return from_file(
        f"paper/case{case}.uvh5",
        flags,
        noise={"variance": 6.47e-4},
        foregrounds={"basis": "legendre", "modes": 10},
        eor={"bounds": [1e-7, 1e-1], "time_model": time_model},
        beam={"type": "dish", "diameter_m": 14},
        systematics={"modes": PAPER_MODES[case]},
        sampler=sampler,
    )


def hera(time_model: str, **sections: dict) -> Problem:
    sections["eor"] = {"time_model": time_model, **sections.get("eor", {})}
    return from_file("hera/phase1-53-54.uvh5", data={"freq_MHz": [150.3, 167.8]}, **sections)


def burnt_in(model: Model, config: Config) -> Chain:
    chain = Chain(model, config, 0)
    while not chain.kept:
        chain.advance()
    return chain


def correlation_times(draws: np.ndarray) -> np.ndarray:
    """Return the draws per effective sample of each column of a real (draw, parameter) array.

    Over-relaxed draws can beat independent ones for a mean, but none counts as more than one.
    """
    sizes = array_stats.ess(draws[None], chain_axis=0, draw_axis=1, method="mean")
    return np.maximum(len(draws) / sizes, 1)


@dataclass(frozen=True)
class Rate:
    iteration_s: float
    #: The longest correlation time of a real or imaginary part of `b`, and of a `ln P`.
    systematics: float
    bandpower: float

    def __str__(self) -> str:
        times = " and ".join(f"{time:.1f}" for time in (self.systematics, self.bandpower) if time)
        return f"{1e3 * self.iteration_s:.1f} ms an iteration, τ {times}"

    @property
    def slowest_s(self) -> float:
        """Seconds per effective sample of the slowest parameter."""
        return self.iteration_s * max(self.systematics, self.bandpower)


def rate(chain: Chain, draws: int) -> Rate:
    """Time the chain by its median stretch, as the peer is by its median iteration."""
    kept: list[dict] = []
    stretch = draws // STRETCHES
    times = [
        seconds(lambda: kept.extend(chain.advance() for _ in range(stretch)))
        for _ in range(STRETCHES)
    ]
    iteration_s = median(times) / stretch
    amplitudes = np.array([draw["systematics"] for draw in kept]).view(float)
    bandpowers = np.log([draw["bandpower"] for draw in kept])
    return Rate(
        iteration_s,
        correlation_times(amplitudes).max() if amplitudes.size else 0.0,
        correlation_times(bandpowers).max(),
    )
