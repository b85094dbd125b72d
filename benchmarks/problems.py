"""The problems that the benchmarks sample, and how a chain's rate is measured."""

from dataclasses import dataclass, replace
from statistics import median

import numpy as np
from arviz_stats.base import array_stats

from benchmarks.reference import reference
from benchmarks.timing import seconds
from hydra_mpi import data
from hydra_mpi.config import Config
from hydra_mpi.config.values import validate
from hydra_mpi.data import Baseline
from hydra_mpi.model import Model
from hydra_mpi.numerics import complex_normal
from hydra_mpi.sampler import Chain
from hydra_mpi.search.modelling import build_model
from hydra_mpi.simulate import SimulationSettings, make_baselines

PAPER_MODES = {
    1: [(delay, 0) for delay in range(3, 7)],
    2: [(delay, 0) for delay in range(10, 14)],
    3: [(delay, 20) for delay in range(3, 7)],
}
STRETCHES = 10
Problem = tuple[Model, Config]


def with_moving_flags(baseline: Baseline, share: float = 0.05) -> Baseline:
    seen = np.random.default_rng(0).random(baseline.shape) >= share
    return replace(baseline, vis=baseline.vis * seen, weights=baseline.weights * seen)


def from_file(name: str, flags: bool = False, **sections: dict) -> Problem:
    sections["data"] = {"files": str(reference(name)), **sections.get("data", {})}
    sections["sampler"] = {"seed": 1, **sections.get("sampler", {})}
    config = validate(sections)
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


def long_track(bandpower: float, times: int = 3300) -> Baseline:
    """Return nine hours of a 58 m baseline, as averaged over nights, with noise of about 1e-3.

    The noise follows the sky's temperature in time and frequency, and the nights that each sample
    has. Flags take single samples, three whole channels, and a wide gap at a few times.
    """
    sky = SimulationSettings(
        seed=1,
        array={"antennas": [(0, 0), (58.4, 0)]},
        band={"start_MHz": 150, "channels": 120, "spacing_kHz": 122.07},
        times={"count": times, "step_s": 9.66},
        eor={"bandpower": bandpower},
        foregrounds={"sources": 30},
        systematics={"reflections": []},
    )
    baseline, truth = make_baselines(sky)[0]
    rng, shape = np.random.default_rng(1), baseline.shape
    temperature = np.outer(
        1 + 0.3 * np.sin(baseline.time_s / 5e3), (baseline.freq_Hz / 157e6) ** -2.5
    )
    weights = 1e3 * rng.binomial(14, 0.8, shape) / 11 / temperature**2 * (baseline.weights > 0)
    weights[:, [31, 32, 87]] = weights[rng.random(times) < 0.01, 50:90] = 0
    noise = complex_normal(rng, shape) / np.sqrt(np.where(weights > 0, weights, 1))
    return replace(
        baseline, vis=(truth.eor + truth.foreground + noise) * (weights > 0), weights=weights
    )


def bright_with_gaps(moving: bool, channels: int = 90, ratio: float = 100) -> Baseline:
    """Return an EoR `ratio` times the noise, with 40% flagged in two gaps that may move."""
    sky = SimulationSettings(
        seed=1,
        array={"antennas": 2, "beam": "gaussian"},
        band={"channels": channels, "spacing_kHz": 100},
        times={"count": 60, "step_s": 30},
        eor={"bandpower": 1e-3 * ratio},
        foregrounds={"sources": 30},
        systematics={"reflections": []},
    )
    baseline = make_baselines(sky)[0][0]
    place = np.arange(channels) / channels - 0.1 * moving * (np.arange(60)[:, None] // 20)
    seen = (abs(place - 0.2) >= 0.1) & (abs(place - 0.6) >= 0.1)
    return replace(baseline, vis=baseline.vis * seen, weights=baseline.weights * seen)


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
